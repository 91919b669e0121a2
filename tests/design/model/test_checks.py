"""A model that is written in the habits of lme4, mmrm or SAS says how it differs from theirs."""

import numpy as np
import pytest

import bayes_jmcm as bj
from bayes_jmcm.cli import main

LEFT = "distance | Subject | age ~ "


@pytest.fixture
def uneven(orthodont):
    return orthodont.assign(age=orthodont["age"].map({8: 2, 10: 3, 12: 5, 14: 8}))


@pytest.mark.parametrize(("variance", "ending"), [("", "| 1 | 1"), ("| Sex", "| 1")])
def test_random_effects_with_no_choice_of_covariance_warn(orthodont, variance, ending):
    formula = LEFT + f"age + (1 | Subject) {variance}"
    with pytest.warns(bj.DataWarning, match='lme4, give covariance="independent"') as caught:
        bj.JointModel(formula, orthodont)
    assert str(caught[0].message).endswith(f"with {ending}.")
    # Either way of choosing the angle is taken at its word.
    bj.JointModel(formula, orthodont, covariance="hpc")
    assert "HPC" not in str(bj.JointModel(f"{formula} {ending}", orthodont).study.notes)


@pytest.mark.filterwarnings("always::bayes_jmcm.DataWarning")
def test_the_command_line_gives_that_warning_with_its_flag(capsys):
    assert main(["fit", "orthodont", LEFT + "age + (1 | Subject)", "--method", "mle"]) == 0
    assert "is --covariance independent" in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    ("options", "is_noted"),
    [({}, True), ({"covariance": "cs"}, False), ({"degrees": (1, 1, 1)}, False)],
)
def test_one_angle_for_all_pairs_is_noted(orthodont, options, is_noted):
    notes = bj.JointModel(LEFT + "Sex", orthodont, **options).study.notes
    assert any('covariance="flexible"' in note for note in notes) == is_noted


def test_a_max_lag_that_parts_neighbouring_visits_warns(uneven):
    with pytest.warns(bj.DataWarning, match=r"more than 1 apart \(3 and 5, 5 and 8\)"):
        model = bj.JointModel(LEFT + "age | 1 | 1", uneven, covariance="pac", max_lag=1)
    assert np.allclose(model.fit_mle().correlation().loc[5, [2, 3, 8]], 0)


@pytest.mark.parametrize(
    ("times", "max_lag", "is_noted"),
    [
        ([2, 3, 5, 8], 3, True),
        ([2, 3, 5, 8], 6, False),
        ([0, 3, 7, 10], 4, False),
        ([0.1, 0.2, 0.3, 0.4], 0.2, False),
    ],
)
def test_a_max_lag_of_no_one_order_is_noted(orthodont, times, max_lag, is_noted):
    data = orthodont.assign(
        age=orthodont["age"].map(dict(zip([8, 10, 12, 14], times, strict=True)))
    )
    model = bj.JointModel(LEFT + "age | 1 | 1", data, covariance="pac", max_lag=max_lag)
    assert ("of one order" in str(model.study.notes)) == is_noted


@pytest.mark.parametrize(
    ("step", "max_lag", "note"),
    [
        (0.5, 1, "over 2 visits, and not 1"),
        (0.1, 1, "over 3 visits, and not 1"),
        (2, 2, "over 1 visit, and not 2"),
        (1, 2, None),
        (1, 9, None),
        (0.5, 0.5, None),
    ],
)
def test_a_max_lag_that_could_be_taken_for_a_count_of_visits(orthodont, step, max_lag, note):
    data = orthodont.assign(age=orthodont["age"] / 2 * step)
    model = bj.JointModel(LEFT + "age | 1 | 1", data, covariance="pac", max_lag=max_lag)
    found = [text for text in model.study.notes if "max_lag" in text]
    assert [note in text for text in found] == [True] * (note is not None)


@pytest.mark.parametrize("covariance", ["hpc", "acd", "mac", "pac", "mcd"])
def test_a_max_lag_that_ends_all_correlation_is_noted(orthodont, covariance):
    model = bj.JointModel(LEFT + "age | 1 | 1", orthodont, covariance=covariance, max_lag=2)
    fit = model.fit_mle()
    assert ("are uncorrelated" in str(fit.notes)) == np.isclose(fit.correlation().loc[8, 12], 0)


def test_a_skipped_visit_that_breaks_an_autoregression_warns(orthodont):
    subject = orthodont["Subject"].iloc[0]
    data = orthodont[(orthodont["Subject"] != subject) | (orthodont["age"] != 10)]
    options = {"covariance": "pac", "max_lag": 2}
    with pytest.warns(bj.DataWarning, match="not the autoregression of SAS or mmrm"):
        dropped = bj.JointModel(LEFT + "age | 1 | 1", data, **options)
    assert dropped.fit_mle().correlation(subject).loc[8, 12] == pytest.approx(0)
    whole = bj.JointModel(LEFT + "age | 1 | 1", data, missing="marginalize", **options).fit_mle()
    correlation = whole.correlation(subject)
    assert correlation.loc[8, 12] == pytest.approx(correlation.loc[12, 14] ** 2)


def test_levels_of_lag_are_toeplitz_only_with_even_gaps(orthodont, uneven):
    def is_noted(dependence, data):
        model = bj.JointModel(LEFT + f"age | 1 | {dependence}", data, covariance="pac")
        return any("not the Toeplitz" in note for note in model.study.notes)

    assert is_noted("C(lag)", uneven)
    assert not is_noted("C(lag)", orthodont)
    assert not is_noted("lag", uneven)
    assert (
        'only with covariance="pac"'
        in bj.JointModel(LEFT + "age | 1 | C(lag)", orthodont).study.notes[-1]
    )


@pytest.mark.parametrize(
    ("parts", "options", "is_unstructured"),
    [
        ("C(age) | pair", {}, True),
        ("C(age) | pair", {"covariance": "mcd"}, True),
        ("age | pair", {}, False),
        ("C(age) | pair", {"max_lag": 2}, False),
        ("Sex * C(age) | pair", {}, False),
    ],
)
def test_the_description_names_an_unstructured_model(orthodont, parts, options, is_unstructured):
    model = bj.JointModel(LEFT + f"age | {parts}", orthodont, **options)
    assert ("(unstructured)" in model.description) == is_unstructured


@pytest.mark.parametrize(
    ("formula", "covariance", "advice"),
    [
        ("distance ~ age + (1 | Subject)", "hpc", r"as in 'distance \| id \| week ~ age \+ \(1"),
        (LEFT + "age + us(age | Subject)", "hpc", r"\| C\(visit\) \| pair"),
        (LEFT + "age", "AR1", 'covariance="exponential"'),
        (LEFT + "age", "exchangeable", 'covariance="cs"'),
    ],
)
def test_the_spelling_of_other_packages_is_translated(orthodont, formula, covariance, advice):
    with pytest.raises(ValueError, match=advice):
        bj.JointModel(formula, orthodont, covariance=covariance)


def test_the_advice_for_ar1_gives_ar1(orthodont):
    visits = orthodont.assign(age=orthodont["age"] / 2 - 3)
    advised = bj.JointModel(LEFT + "age | C(age)", visits, covariance="exponential").fit_mle()
    by_pac = bj.JointModel(LEFT + "age | C(age) | 1", visits, covariance="pac", max_lag=1).fit_mle()
    assert advised.loglik == pytest.approx(by_pac.loglik, abs=1e-6)


def test_means_by_a_time_that_the_mean_lacks_warn(orthodont):
    jitter = np.random.default_rng(0).uniform(-0.4, 0.4, len(orthodont))
    data = orthodont.assign(actual=orthodont["age"] + jitter)
    fit = bj.JointModel(LEFT + "Sex * actual", data, covariance="cs").fit_mle()
    with pytest.warns(bj.DataWarning, match="actual is held at one value"):
        assert fit.contrast("Sex", by="age")["estimate"].round(9).nunique() == 1
    assert fit.contrast("Sex", by="actual", at={"actual": [8, 14]})["estimate"].nunique() == 2


def test_a_printed_fit_has_the_residual_as_nlme_gives_it(orthodont):
    fit = bj.JointModel(LEFT + "age", orthodont, covariance="cs").fit_mle()
    covariance, shown = fit.covariance().to_numpy(), fit.tables()["Residual"]["estimate"]
    assert float(shown["sd"]) == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)
    assert float(shown["correlation"]) == pytest.approx(covariance[0, 1] / covariance[0, 0], 1e-3)
