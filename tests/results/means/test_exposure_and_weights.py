"""Columns with no coefficient: an offset's exposure, weights, and values at missed visits."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import bayes_jmcm as bj


@pytest.fixture(scope="module")
def seizures():
    """A long baseline and short periods. One arm is watched twice as long as the other."""
    data = pd.DataFrame({"id": np.repeat(range(50), 3), "visit": np.tile(range(3), 50)})
    data["phase"], data["arm"] = np.where(data["visit"] == 0, "before", "during"), data["id"] % 2
    data["weeks"], data["watched"] = np.where(data["visit"] == 0, 8, 2), 1 + data["arm"]
    return data.assign(y=np.random.default_rng(1).poisson(1.5 * data["weeks"]))


def poisson_fit(mean, data):
    model = bj.JointModel(
        f"y | id | visit ~ {mean}", data, family="poisson", covariance="independent"
    )
    return model.fit_mle()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The counts vary")
@pytest.mark.parametrize(("factor", "exposure"), [("phase", "weeks"), ("arm", "watched")])
def test_means_are_compared_at_one_exposure(seizures, factor, exposure):
    fit = poisson_fit(f"{factor} + offset(log({exposure}))", seizures)
    totals = seizures.groupby(factor)[["y", exposure]].sum()
    rates = totals["y"] / totals[exposure]
    for weights in ("equal", "proportional", "counterfactual"):
        estimate = fit.contrast(factor, weights=weights)["estimate"].iloc[0]
        assert estimate == pytest.approx(np.log(rates.iloc[1] / rates.iloc[0]), abs=1e-6)
    for at, value in ((None, seizures[exposure].mean()), ({exposure: 1}, 1), ({exposure: 2}, 2)):
        means = fit.marginal_means(factor, at=at, scale="response")["estimate"]
        np.testing.assert_allclose(means, value * rates, rtol=1e-6)
    assert len(fit.reference_grid(at={exposure: 2})) == 2
    for level, rate in rates.items():
        for at, value in (({}, seizures[exposure].quantile(0.5, "lower")), ({exposure: 2}, 2)):
            curve = fit.curves(at={factor: level} | at).query("curve == 'mean'")["estimate"]
            np.testing.assert_allclose(curve, value * rate, rtol=1e-6)


@pytest.mark.slow
def test_an_exposure_that_is_the_factor_itself_is_warned_of(seizures):
    fit = poisson_fit("C(weeks) + arm + offset(log(weeks))", seizures)
    with pytest.warns(bj.DataWarning, match="different values of offset"):
        fit.contrast("weeks")
    assert not fit.contrast("arm").attrs


@pytest.mark.slow
def test_at_never_drops_a_row_in_silence(seizures):
    fit = poisson_fit("phase + offset(log(weeks))", seizures)
    with pytest.warns(bj.DataWarning, match="phase = before never occurs"):
        assert list(fit.marginal_means("phase", at={"visit": 2}).index) == ["during"]
    assert len(fit.marginal_means("phase", at={"visit": 2, "phase": "during"})) == 1


def offset_fit(mean, orthodont):
    data = orthodont.assign(
        x=np.random.default_rng(0).normal(size=108), days=1 + orthodont.index % 3
    )
    data = data.assign(span=data["age"] ** 2, visit=data["age"].astype(str) + " years")
    data["dose"] = 1 + (data["Sex"] == "Male")
    return bj.JointModel(f"distance | Subject | age ~ {mean}", data, covariance="cs").fit_mle()


@pytest.mark.parametrize(
    ("mean", "column"),
    [("visit + offset(log(age))", "age"), ("visit + x:span + offset(log(span * days))", "visit")],
)
def test_every_table_says_when_its_exposure_moves(orthodont, mean, column):
    fit = offset_fit(mean, orthodont)
    for ask in (lambda: fit.contrast(column), lambda: fit.marginal_means(column), fit.curves):
        with pytest.warns(bj.DataWarning, match="different values of offset"):
            assert ask().attrs["notes"]


def test_a_difference_in_the_offset_alone_has_no_test(orthodont):
    fit = offset_fit("Sex + offset(log(days))", orthodont)
    for adjust in (None, "holm", "simultaneous"):
        with pytest.warns(bj.DataWarning, match="different values of offset|only the offset"):
            table = fit.contrast("days", adjust=adjust)
        np.testing.assert_allclose(table["estimate"], np.log([2, 3]))
        assert table["p_value"].isna().all()
    for table in (fit.contrast("Sex"), fit.marginal_means("Sex"), fit.curves()):
        assert not table.attrs


def test_curves_that_are_drawn_together_say_when_their_exposures_differ(orthodont):
    import matplotlib.pyplot as plt

    with pytest.warns(bj.DataWarning, match="curves by dose have different values of offset"):
        bj.plots.curves(offset_fit("dose + offset(log(dose))", orthodont), by="dose")
    plt.close("all")


def test_the_scale_of_a_transformed_response_is_named(orthodont):
    fit = bj.JointModel("log(distance) | Subject | age ~ Sex", orthodont).fit_mle()
    for ask in (fit.marginal_means, fit.contrast):
        with pytest.warns(bj.DataWarning, match=r"means of log\(distance\), and not of distance"):
            on_response = ask("Sex", scale="response")
        np.testing.assert_allclose(on_response, ask("Sex"))
    change = bj.JointModel("I(distance - 20) | Subject | age ~ Sex", orthodont).fit_mle()
    assert not change.marginal_means("Sex", scale="response").attrs


def test_the_unit_of_the_weights_changes_no_variance(orthodont):
    data = orthodont.assign(w=np.random.default_rng(0).uniform(0.5, 2, 108)).drop(1)
    options = {"covariance": "cs", "weights": "w", "missing": "marginalize"}
    one, hundred = (
        bj.JointModel("distance | Subject | age ~ age", rows, **options).fit_mle()
        for rows in (data, data.eval("w = 100 * w"))
    )
    pd.testing.assert_frame_equal(one.covariance("M01"), hundred.covariance("M01"), rtol=1e-4)
    curves = [fit.curves().query("curve == 'log_variance'")["estimate"] for fit in (one, hundred)]
    np.testing.assert_allclose(*curves, atol=1e-4)
    assert np.exp(curves[0].iloc[0]) == pytest.approx(one.covariance("M01").loc[10, 10])
    at_one = hundred.curves(at={"w": 1}).query("curve == 'log_variance'")["estimate"]
    np.testing.assert_allclose(at_one, hundred.params["lambda"]["Intercept"])
    assert any(
        f"median weight, w = {100 * data['w'].median():.4g}" in note for note in hundred.notes
    )


@pytest.mark.parametrize(
    ("right", "covariance"),
    [("x + (1 + x | Subject) | 1 | lag", "mcd"), ("1 | x | lag", "hpc"), ("1 | x", "exponential")],
)
def test_a_value_that_changes_nothing_is_not_demanded(orthodont, right, covariance):
    data = orthodont.assign(x=np.random.default_rng(0).normal(size=108))
    is_missed = (data.index % 12 == 1) | (data.index == 6)
    filled = data.assign(distance=data["distance"].mask(is_missed), x=data["x"].mask(is_missed, 3))
    fit, expected = (
        bj.JointModel(
            f"distance | Subject | age ~ age + {right}",
            rows,
            covariance=covariance,
            missing="marginalize",
        ).fit_mle(starts=0)
        for rows in (data[~is_missed], filled)
    )
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)
    matrix, whole = fit.covariance("M01"), expected.covariance("M01")
    assert matrix[10].isna().all()
    np.testing.assert_allclose(*(m.drop(index=10, columns=10) for m in (matrix, whole)), rtol=1e-3)
    assert fit.covariance().notna().all(axis=None)
    forecast = fit.predict(data[3:4], history=data[:1], parameter_uncertainty=False)
    assert forecast["sd"].iloc[0] ** 2 == pytest.approx(
        matrix.loc[14, 14] - matrix.loc[14, 8] ** 2 / matrix.loc[8, 8]
    )


def test_a_note_counts_the_levels_that_responses_have(orthodont):
    data = orthodont.assign(code=(orthodont.index // 4 % 3).astype(str)).drop(1)
    model = bj.JointModel("distance | Subject | age ~ code", data, missing="marginalize")
    assert any("a factor with 3 levels" in note for note in model.study.notes)


def test_standardising_on_the_logit_scale_warns_that_the_odds_ratio_is_conditional():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(300), 2), "t": np.tile([0, 1], 300)})
    data = data.assign(arm=data["id"] % 2, x=2 * rng.normal(size=300)[data["id"]])
    data["y"] = rng.binomial(1, expit(data["arm"] + data["x"]))
    options = {"family": "bernoulli", "covariance": "independent"}
    fit = bj.JointModel("y | id | t ~ arm + x", data, **options).fit_mle()
    intercept, effect, slope = fit.summary().loc["beta", "estimate"]
    asked = {"weights": "counterfactual", "scale": "link"}
    with pytest.warns(bj.DataWarning, match="and not marginal"):
        conditional = fit.contrast("arm", ratio=True, **asked)
    assert conditional["estimate"].item() == pytest.approx(np.exp(effect))
    with pytest.warns(bj.DataWarning, match="and not marginal"):
        fit.marginal_means("arm", weights="counterfactual")

    risks = [expit(intercept + effect * arm + slope * data["x"]).mean() for arm in (0, 1)]
    marginal = fit.derived(
        lambda risk: logit(risk[1]) - logit(risk[0]), "arm", **asked | {"scale": "response"}
    )
    assert marginal["estimate"].item() == pytest.approx(logit(risks[1]) - logit(risks[0]))
    # With no other column to average over, the two odds ratios are the same.
    unadjusted = bj.JointModel("y | id | t ~ arm", data, **options).fit_mle()
    assert not unadjusted.contrast("arm", ratio=True, **asked).attrs.get("notes")
