import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_jmcm as bj
from bayes_jmcm import storage
from bayes_jmcm.design.formula.parser import parse_formula
from bayes_jmcm.design.model.joint_design import PART_NAMES

GROWTH = "distance | Subject | age ~ Sex + poly(age, 2) | age | lag"
WHEEZE = "resp | id | age ~ smoke | lag"
QUIET = {"random_seed": 1, "progressbar": False}
FIXTURES = Path(__file__).with_name("formats")


def growth(**options):
    return bj.JointModel(GROWTH, bj.datasets.load("orthodont"), **options)


def wheeze():
    return bj.Lorelogram(WHEEZE, bj.datasets.load("ohio"), link="probit", max_lag=3)


RESULTS = {
    "fit": lambda: growth(
        covariance=bj.HPC(link="arctan"), family="t", link="log", max_lag=4
    ).fit_mle(),
    "robust REML": lambda: (
        growth(covariance="pac", missing="marginalize").fit_mle(reml=True).robust()
    ),
    "mode": lambda: growth(
        family=bj.StudentT(5),
        priors={"beta": {"Sex": bj.Prior("Normal", mu=0, sigma=1)}, "gamma": bj.Shrinkage()},
    ).fit_map(),
    "bootstrap": lambda: growth().fit_mle().bootstrap(20, **QUIET),
    "posterior": lambda: growth().sample(**QUIET),
    "lorelogram": lambda: wheeze().fit("mse"),
    "smooth": lambda: wheeze().fit_smooth(2.5, jackknife="one-step"),
    "lorelogram posterior": lambda: wheeze().sample(None, **QUIET),
}


@pytest.fixture
def saved(tmp_path):
    growth().fit_mle().save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_comes_back_whole(kind, tmp_path):
    result = RESULTS[kind]()
    result.save(tmp_path / "once.nc")
    bj.load(tmp_path / "once.nc").save(tmp_path / "twice.nc")
    loaded = bj.load(tmp_path / "twice.nc")
    assert (type(loaded), str(loaded)) == (type(result), str(result))
    assert loaded.model.options == result.model.options
    for method in ("summary", "curves", "predict", "curve"):
        if hasattr(result, method):
            pd.testing.assert_frame_equal(getattr(loaded, method)(), getattr(result, method)())
    if hasattr(result, "idata"):
        xr.testing.assert_equal(loaded.idata, result.idata)


def test_awkward_data_come_back(orthodont, tmp_path):
    data = orthodont.assign(
        age=pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta(orthodont["age"], "D"),
        Sex=pd.Categorical(orthodont["Sex"].replace("Male", "mâle"), ["mâle", "Female"]),
        band=pd.cut(orthodont["age"], 2),
        distance=orthodont["distance"].mask(orthodont.index == 3),
    ).set_axis(["a", "b"] * 54)
    with pytest.warns(bj.DataWarning):
        fit = bj.JointModel("distance | Sex:Subject | age ~ Sex + age + band", data).fit_mle()
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.residuals(), fit.residuals())
    pd.testing.assert_frame_equal(loaded.predict(data.tail(2)), fit.predict(data.tail(2)))
    assert loaded.notes == fit.notes


@pytest.mark.slow
def test_arviz_opens_the_file_and_a_new_process_predicts_from_it(orthodont, tmp_path):
    posterior, path = RESULTS["posterior"](), tmp_path / "posterior.nc"
    posterior.save(path)
    with az.from_netcdf(path) as opened:
        pd.testing.assert_frame_equal(az.summary(opened), az.summary(posterior.idata))
    script = """
import sys, bayes_jmcm as bj
rows = bj.datasets.load("orthodont")
print(bj.load(sys.argv[1]).predict(rows[3:4], history=rows[:3])["upper"].item())
"""
    done = subprocess.run(
        [sys.executable, "-c", script, path], capture_output=True, text=True, check=True
    )
    assert float(done.stdout) == pytest.approx(
        posterior.predict(orthodont[3:4], history=orthodont[:3])["upper"].item()
    )


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_files_of_every_format_version_open(version):
    """Each file was saved once, beside the numbers that its result gave then. Never rewrite one."""
    expected = json.loads((FIXTURES / f"{version}" / "expected.json").read_text())
    assert len(expected) == 6
    for name, tables in expected.items():
        result = bj.load(FIXTURES / f"{version}" / f"{name}.nc")
        assert type(result).__name__ == name
        for method, values in tables.items():
            np.testing.assert_allclose(getattr(result, method)().iloc[:12, :4], values, rtol=1e-6)


@pytest.mark.parametrize(
    "name",
    ["flexible_fit", "flexible_posterior", "priors_on_means", "beta_binomial", "zeros_and_sites"],
)
def test_files_with_what_was_added_to_format_2_open(name):
    """Their estimates mean something only in bases that the formula does not show."""
    result = bj.load(FIXTURES / "additions" / f"{name}.nc")
    expected = json.loads((FIXTURES / "additions" / "expected.json").read_text())[name]
    for method, values in expected.items():
        np.testing.assert_allclose(getattr(result, method)().iloc[:12, :4], values, rtol=1e-6)


def test_a_file_with_other_curves_is_refused(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes((FIXTURES / "additions" / "flexible_fit.nc").read_bytes())
    with h5py.File(path, "r+") as file:
        file["bayes_jmcm/curvature_columns"][:, -1] *= -1
    with pytest.raises(bj.DataError, match="curvature don't belong"):
        bj.load(path)


def rewrite(path, attribute, change):
    with h5py.File(path, "r+") as file:
        file["bayes_jmcm"].attrs[attribute] = change(file["bayes_jmcm"].attrs[attribute])


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "cut off"),
        (lambda path: path.write_bytes(b""), "cut off"),
        (lambda path: path.write_text("id,y\n1,2\n"), "not a file that bayes_jmcm saved"),
        (
            lambda path: xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf"),
            "not a file that bayes_jmcm saved",
        ),
        (
            lambda path: rewrite(path, "format_version", lambda version: version + 1),
            "newer bayes_jmcm",
        ),
        (lambda path: rewrite(path, "description", lambda text: text[:-5]), "damaged"),
        (
            lambda path: rewrite(
                path, "description", lambda text: text.replace("| lag", "| log(lag)")
            ),
            "don't belong",
        ),
        (Path.unlink, "No such file"),
    ],
)
def test_a_bad_file_says_which_kind_of_bad(saved, spoil, message):
    spoil(saved)
    with pytest.raises(bj.DataError, match=message):
        bj.load(saved)


def test_a_formula_in_a_file_runs_no_code(saved):
    rewrite(saved, "description", lambda text: text.replace("~ Sex", f"~ open('{saved}.ran', 'w')"))
    with pytest.raises(bj.FormulaError, match="'open' is not allowed"):
        bj.load(saved)
    assert list(saved.parent.iterdir()) == [saved]


def test_ctrl_c_while_saving_leaves_the_old_file_whole(saved, monkeypatch):
    def interrupted(_):
        raise KeyboardInterrupt

    before, fit = saved.read_bytes(), bj.load(saved)
    monkeypatch.setattr("os.fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(saved)
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before


SINCE_CORRECTED = FIXTURES / "1" / "since_corrected"


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", sorted(path.stem for path in SINCE_CORRECTED.glob("*.nc")))
def test_a_file_keeps_its_model_where_the_same_call_now_builds_another(name, tmp_path):
    """Saved by version 0.1.0, beside the numbers that it gave. Never rewrite one."""
    expected = json.loads((SINCE_CORRECTED / "expected.json").read_text())[name]
    opened = bj.load(SINCE_CORRECTED / f"{name}.nc")
    opened.save(tmp_path / "again.nc")
    for result in (opened, bj.load(tmp_path / "again.nc")):
        assert sum("version 0.1.0" in note for note in result.notes) == 1
        for method, values in expected.items():
            found = getattr(result, method)
            found = found().iloc[:12, : len(values[0])] if callable(found) else found
            # A mean that is exactly zero was saved as the rounding error of one processor.
            np.testing.assert_allclose(found, values, rtol=1e-6, atol=1e-14)
        if getattr(result, "method", None) == "mle" and result.converged:
            assert result.log_density(result.model.study.frame).sum() == pytest.approx(
                result.loglik
            )


@pytest.mark.parametrize("name", ["Posterior.nc", "unchanged/rich_without_prior.nc"])
def test_an_old_file_whose_model_is_unchanged_gets_no_such_note(name):
    """The second has a model whose default prior has changed, which its `fit_mle` ignored."""
    assert not any("version 0.1.0" in note for note in bj.load(FIXTURES / "1" / name).notes)


def test_comparing_an_old_shrunk_fit_warns_of_its_count():
    with pytest.warns(bj.DataWarning, match="count every coefficient"):
        bj.compare({"old": bj.load(SINCE_CORRECTED / "shrunk.nc")})


def test_a_saved_model_that_would_now_be_refused_opens_and_says_so(orthodont, tmp_path):
    data = orthodont.assign(
        id=orthodont["Subject"].str[1:], age=orthodont["age"] + orthodont.index / 1000
    )
    text = "distance | id | age ~ age + (1 | Sex/id)"
    with pytest.raises(bj.DataError, match="nest the ids in Sex"):
        bj.JointModel(text, data, covariance="independent")
    as_released = replace(parse_formula(text, PART_NAMES), is_from_file=True)
    with pytest.warns(UserWarning, match="would now be refused"):
        fit = bj.JointModel(as_released, data, covariance="independent").fit_mle()
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert "write Sex:id as the subject" in loaded.problems[0]
