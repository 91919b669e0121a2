"""The notebooks, run in quick mode, with the claims of their text checked against the results."""

import json
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.examples

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
NAMES = sorted(path.stem for path in NOTEBOOKS.glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def stream(notebook, name):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == name)


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs a notebook, and gives the values of some expressions at its end."""
    monkeypatch.setenv("BAYES_JMCM_QUICK", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)

    def execute(name, **expressions):
        notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
        saved_pictures = count_pictures(notebook)
        entries = ", ".join(f"{key!r}: float({value})" for key, value in expressions.items())
        notebook.cells.append(
            nbformat.v4.new_code_cell(f"import json; print(json.dumps({{{entries}}}))")
        )
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

        assert count_pictures(notebook) == saved_pictures
        # With two chains and no refits, the package may rightly ask for more of either.
        assert set(re.findall(r"\w+Warning", stream(notebook, "stderr"))) <= {"ConvergenceWarning"}
        r_hats = re.findall(r"2 chains .* R-hat ([\d.]+)", stream(notebook, "stdout"))
        assert max(map(float, r_hats)) < 1.02
        return json.loads("".join(output.text for output in notebook.cells[-1].outputs))

    return execute


@pytest.mark.parametrize("name", NAMES)
def test_the_saved_run_is_whole_and_clean(name):
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert all(output.output_type != "error" for output in outputs(notebook))
    assert stream(notebook, "stderr") == ""
    assert "4 chains of 1,000 draws" in stream(notebook, "stdout")
    assert f"({name}.ipynb)" in (NOTEBOOKS / "README.md").read_text(encoding="utf-8")
    assert f"test_{name[3:]}" in globals()


def test_getting_started(run):
    found = run(
        "01_getting_started",
        gain="simple_fit.bic - fit.bic",
        lupins="posterior.contrast('Diet').loc['lupins - barley', 'estimate']",
        correlation="posterior.correlation().loc[10, 11]",
    )
    assert found["gain"] == pytest.approx(212, abs=0.5)
    assert found["lupins"] == pytest.approx(-0.21, abs=0.01)
    assert found["correlation"] == pytest.approx(0.68, abs=0.01)


def test_growth_curves(run):
    found = run(
        "02_growth_curves",
        p_value="fit.anova().loc['Sex:age', 'p_value']",
        log_ratio="better.params['lambda'].iloc[1]",
        gap="posterior.derived(growth_gap, ['Sex', 'age'], at={'age': [10, 11]}).iloc[0, 0]",
    )
    assert found["p_value"] == pytest.approx(0.033, abs=0.0005)
    assert found["log_ratio"] == pytest.approx(1.79, abs=0.005)
    assert found["gap"] == pytest.approx(0.28, abs=0.02)


def test_mmrm_trial(run):
    found = run(
        "03_mmrm_trial",
        high="primary.loc['High - Placebo', 'estimate']",
        adjusted="primary.loc['Low - Placebo', 'p_value']",
        too_small="covariances.loc['compound symmetry', 'standard error']",
        matters="matters.loc['Low - Placebo', 'probability']",
    )
    assert (found["high"], found["too_small"]) == pytest.approx((-5.03, 0.95), abs=0.005)
    assert found["adjusted"] == pytest.approx(0.28, abs=0.005)
    assert found["matters"] == pytest.approx(0.40, abs=0.05)


def test_pymc_model(run):
    found = run(
        "06_pymc_model",
        half_life="summary.loc['half_life', 'mean']",
        gap="gap.mean()",
        divergences="divergences",
    )
    assert found["half_life"] == pytest.approx(0.63, abs=0.03)
    assert found["gap"] == pytest.approx(-0.21, abs=0.01)
    assert found["divergences"] == 0


def test_parametrizations(run, papers_data):
    published = {"mcd": -771.0007, "acd": -747.6994, "hpc": -745.2783}
    found = run(
        "08_parametrizations",
        best="best.loc['hpc', 'jmcm_bic']",
        slope="posteriors['hpc'].params['lambda'].iloc[1]",
        **{name: f"fits[{name!r}].jmcm_loglik" for name in published},
    )
    assert {name: found[name] for name in published} == pytest.approx(published, abs=1e-3)
    assert found["best"] == pytest.approx(51.4834, abs=1e-4)
    assert found["slope"] == pytest.approx(0.16, abs=0.01)


def test_cd4_forecasts(run, papers_data):
    found = run(
        "09_cd4_forecasts",
        loglik="fit.jmcm_loglik",
        without="score(None)['RMSE']",
        given="score(history)['RMSE']",
        coverage="score(history)['inside 95%']",
    )
    assert found["loglik"] == pytest.approx(-4892.68, abs=0.005)
    assert (found["without"], found["given"]) == pytest.approx((5.6, 5.0), abs=0.06)
    assert found["coverage"] == pytest.approx(0.96, abs=0.01)


def test_outliers(run, papers_data):
    found = run(
        "10_outliers",
        nu="fits['t'].nu",
        worst="weights['weight'].idxmin()",
        weight="changes['t']['weight of the mouse']",
        gain="rivals['mac, normal'].bic - rivals['mac, t'].bic",
    )
    assert found["nu"] == pytest.approx(3.6626, abs=1e-3)
    assert found["worst"] == 18
    assert found["weight"] == pytest.approx(0.05, abs=0.005)
    assert found["gain"] == pytest.approx(28, abs=0.5)


def test_shrinkage(run):
    found = run(
        "07_shrinkage",
        plain="losses.iloc[0]",
        learned="bj.entropy_loss(true_covariance, posterior.covariance())",
        failed="study.attrs['n_failed']",
        wins="(study['shrunk'] < study['unstructured']).mean()",
    )
    assert found["plain"] == pytest.approx(4.91, abs=0.01)
    assert found["learned"] == pytest.approx(1.36, abs=0.1)
    assert found["failed"] == 0
    assert found["wins"] >= 0.9


def test_lorelogram(run, papers_data):
    found = run(
        "11_lorelogram",
        female="fit.params['beta']['female']",
        edge="fit.curve([11])['estimate'].iloc[0]",
        steadied="shrunk.curve([11])['sd'].iloc[0]",
        toss_up="posterior.prob_exceeds(8, np.log(3))",
        level="copula.lorelogram()['estimate'].loc[8]",
        relapse="copula.predict(future, history=past.assign(thought=1))['mean'].iloc[0]",
    )
    assert (found["female"], found["edge"]) == pytest.approx((-0.67361, 2.511), abs=1e-3)
    assert found["steadied"] == pytest.approx(0.85, abs=0.01)
    assert found["toss_up"] == pytest.approx(0.47, abs=0.05)
    assert found["level"] == pytest.approx(1.2, abs=0.15)
    assert found["relapse"] == pytest.approx(0.71, abs=0.03)


def test_missed_visits(run):
    found = run(
        "04_missed_visits",
        gain="fits['first order, marginalize'].loglik - dropped.loglik",
        effect="posterior.contrast('arm', at={'week': 10})['estimate'].iloc[0]",
        bias="study['marginalize', 'bias'].mean()",
        error="study['marginalize', 'bias'].sem()",
        jump="sensitivity.loc['JR', 'estimate']",
    )
    assert found["gain"] == pytest.approx(22.6, abs=0.1)
    assert found["effect"] == pytest.approx(-2.58, abs=0.1)
    assert found["jump"] == pytest.approx(-1.67, abs=0.08)
    assert abs(found["bias"]) < 3 * found["error"]


def test_borrowing(run):
    found = run(
        "05_borrowing",
        narrowing="effects(agreeing)['sd']['robust'] / effects(agreeing)['sd']['no borrowing']",
        believed="agreeing['robust'].mixture_weights().iloc[0]",
        misled="effects(conflicting)['estimate']['normal']",
        doubted="conflicting['robust'].mixture_weights().iloc[0]",
    )
    assert found["narrowing"] == pytest.approx(0.82, abs=0.08)
    assert (found["believed"], found["doubted"]) == pytest.approx((0.94, 0.01), abs=0.015)
    assert found["misled"] == pytest.approx(-6.35, abs=0.1)
