"""Converged fits that describe their data badly say so, and sound ones don't."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_jmcm as bj

QUIET = {"random_seed": 1, "progressbar": False, "chains": 2}


def table(y, times):
    count, size = y.shape
    return pd.DataFrame({"id": np.repeat(range(count), size), "t": np.tile(times, count)}).assign(
        y=y.ravel()
    )


def growth(seed, count=80, size=6):
    rng = np.random.default_rng(seed)
    return table(rng.normal(size=(count, 1)) + rng.normal(size=(count, size)), np.arange(size))


def misfits(result):
    return [
        text
        for text in result.notes
        if re.search("misses the data|[sS]ubjects' (average )?residuals", text)
    ]


@pytest.mark.parametrize("family", ["normal", "t"])
def test_a_covariance_that_misses_the_spread_between_subjects(family):
    data = growth(0)
    fit = bj.JointModel("y | id | t ~ 1", data, covariance="independent", family=family).fit_mle()
    [note] = misfits(fit)
    assert "too narrow" in note
    assert not misfits(fit.robust())
    if family == "normal":
        y = data["y"].to_numpy().reshape(80, 6)
        assert f"have {6 * y.mean(axis=1).var() / y.var():.2g} times" in note


@pytest.mark.slow
def test_with_smooths_that_is_a_warning_from_a_mode_and_from_a_posterior(tmp_path):
    model = bj.JointModel("y | id | t ~ s(t)", growth(0), covariance="independent")
    for method in (model.fit_map, lambda: model.sample(**QUIET)):
        with pytest.warns(bj.DataWarning, match="too narrow"):
            result = method()
        result.save(tmp_path / "result.nc")
        assert bj.load(tmp_path / "result.nc").problems == result.problems != []


def test_a_mean_that_misses_one_time():
    data = growth(1, count=12)
    data.loc[data["t"] == 2, "y"] += 10
    fit = bj.JointModel("y | id | t ~ t", data, covariance="cs").fit_mle()
    assert "misses the data around time 2:" in misfits(fit)[0]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("count", [6, 20, 400])
def test_a_true_model_gets_no_note_even_with_dropout_that_follows_the_response(count):
    for seed in range(10):
        data = growth(seed, count)
        has_left = data.groupby("id")["y"].transform(
            lambda y: (y > 1.5).shift(fill_value=False).cumsum()
        )
        fit = bj.JointModel("y | id | t ~ t", data[has_left == 0], covariance="cs").fit_mle(
            starts=0
        )
        assert not misfits(fit)
    # The checks are awake at this size: they speak once the first visit is far off the line.
    data.loc[data["t"] == 0, "y"] -= 100
    assert misfits(bj.JointModel("y | id | t ~ 1", data[has_left == 0], covariance="cs").fit_mle())


def test_a_learned_covariance_with_more_parameters_than_subjects():
    rng, times = np.random.default_rng(0), np.arange(12.0)
    y = rng.normal(size=(8, 12)) * np.exp(2 * (-1) ** times)
    model = bj.JointModel("y | id | t ~ 1 | s(t)", table(y, times), covariance="independent")
    with pytest.warns(bj.DataWarning, match="effective parameters for 8 subjects"):
        model.fit_map()


def test_advice_for_slips_of_a_new_user(orthodont):
    with pytest.raises(bj.DataError, match="use the bernoulli family"):
        bj.JointModel("Sex | Subject | age ~ age", orthodont)
    found = bj.select_degrees("distance | Subject | age ~ Sex", orthodont, max_degrees=(2, 2, 2))
    assert "has the highest q tried" in found.attrs["notes"][-1]


def test_an_omitted_slope_is_noted_with_the_sandwichs_ratio():
    rng, times = np.random.default_rng(0), np.arange(8) - 3.5
    y = (
        2 * rng.normal(size=(200, 1))
        + rng.normal(size=(200, 1)) * times
        + rng.normal(size=(200, 8))
    )
    fit = bj.JointModel("y | id | t ~ t", table(y, times), covariance="cs").fit_mle()
    [note] = misfits(fit)
    ratio = fit.stderr("sandwich")["beta"]["t"] / fit.stderr()["beta"]["t"]
    assert float(re.search(r"error of 't' should be about (\S+)", note)[1]) == pytest.approx(
        ratio, abs=0.06
    )


@pytest.mark.slow
def test_errors_that_are_halved_for_a_dozen_subjects_are_warned_of():
    """Angles that follow the lag alone can't make a large random intercept."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        y = 5 * rng.normal(size=(12, 1)) + rng.normal(size=(12, 10))
        data = table(y, np.arange(10)).assign(g=lambda rows: rows["id"] % 2)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = bj.JointModel("y | id | t ~ g | 1 | s(lag)", data).fit_map(starts=0)
        by_means = np.sqrt((y[::2].mean(1).var(ddof=1) + y[1::2].mean(1).var(ddof=1)) / 6)
        is_warned = any("too narrow" in str(warning.message) for warning in caught)
        assert fit.stderr()["beta"]["g"] < 0.6 * by_means
        assert is_warned


def test_a_mean_that_is_off_by_under_two_sds_in_complete_data():
    data = growth(1, count=40)
    data.loc[data["t"] == 2, "y"] += 2
    fit = bj.JointModel("y | id | t ~ t", data, covariance="cs").fit_mle()
    assert "misses the data around time 2:" in misfits(fit)[0]


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("kind", ["most drop out", "an effect of each visit", "fixed subjects"])
def test_designs_whose_raw_residuals_mislead_get_no_note(kind):
    data, right = growth(0, count=200), "t + (1 | id)"
    if kind == "most drop out":
        data["y"] += np.repeat(np.random.default_rng(1).normal(0, 4, 200), 6)
        data = data[(data["t"] == 0) | (data.groupby("id")["y"].transform("first") < -3)]
    elif kind == "an effect of each visit":
        data["y"] += np.tile([5, -6, 0, 7, -4, 1], 200)
        data, right = data.assign(visit=data["t"]), f"{right} + (1 | visit)"
    else:
        right = "t + C(id)"
    model = bj.JointModel(f"y | id | t ~ {right}", data, covariance="independent")
    assert not misfits(model.fit_mle(reml=True))
    # The checks are awake on these data: they speak once the model has only a line.
    assert misfits(bj.JointModel("y | id | t ~ t", data, covariance="independent").fit_mle())


@pytest.mark.slow
def test_a_smooth_of_a_subjects_covariate_counts_only_its_effective_coefficients():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(16), 4), "t": np.tile(range(4), 16)})
    data["arm"], data["x"] = data["id"] % 2, rng.normal(size=16)[data["id"]]
    counts = []
    for _ in range(10):
        data["y"] = data["x"] + rng.normal(size=16)[data["id"]] + rng.normal(size=len(data))
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = bj.JointModel("y | id | t ~ arm + s(x)", data, covariance="cs").fit_map()
            fit.wald_test("arm")
        counts.append(len(caught))
    assert np.count_nonzero(counts) <= 3


def test_an_exchangeable_correlation_that_understates_a_binary_trend():
    rng, times = np.random.default_rng(0), np.arange(8)
    correlation = 0.9 ** np.abs(times - times[:, None])
    data = table(1 * (rng.multivariate_normal(np.zeros(8), correlation, 400) > 0), times)
    fits = {
        name: bj.JointModel("y | id | t ~ t", data, family="bernoulli", covariance=name).fit_mle()
        for name in ("cs", "exponential")
    }
    assert not misfits(fits["exponential"])
    robust = fits["cs"].robust()
    assert not misfits(robust)
    ratio = (robust.summary() / fits["cs"].summary()).loc[("beta", "t"), "stderr"]
    [note] = misfits(fits["cs"])
    assert f"'t' should be about {ratio:.2g} times" in note


@pytest.mark.parametrize(
    "mean", ["arm * C(t)", "arm * C(t) + x", "C(t) + arm:C(t)", "0 + C(arm):C(t)"]
)
def test_independence_that_understates_an_average_effect_over_the_visits(mean):
    rng, times = np.random.default_rng(0), np.arange(6)
    correlation = 0.9 ** np.abs(times - times[:, None])
    data = table(1 * (rng.multivariate_normal(np.zeros(6), correlation, 200) > 0), times)
    data = data.assign(arm=data["id"] % 2, x=1e9 * rng.normal(size=len(data)))
    fits = {
        name: bj.JointModel(f"y | id | t ~ {mean}", data, family="bernoulli", covariance=name)
        for name in ("independent", "exponential")
    }
    assert not misfits(fits["exponential"].fit_mle())
    fit = fits["independent"].fit_mle()
    ratio = (fit.robust().contrast("arm") / fit.contrast("arm"))["sd"].item()
    [note] = misfits(fit)
    assert f"the average effect of 'arm' should be about {ratio:.2g} times" in note


@pytest.mark.parametrize("mean", ["arm * C(t)", "0 + arm:C(t)", "arm * t"])
def test_a_common_intercept_that_understates_the_average_effect_of_a_small_arm(mean):
    rng, is_treated = np.random.default_rng(0), np.arange(300) % 5 == 0
    y = np.where(is_treated, 0.9, 0.15)[:, None] * rng.normal(size=(300, 1))
    y = y + rng.normal(size=(300, 10))
    data = table(y, np.arange(10)).assign(arm=np.repeat(np.where(is_treated, "b", "a"), 10))
    fit = bj.JointModel(f"y | id | t ~ {mean} + (1 | id)", data, covariance="independent").fit_mle()
    welch = np.sqrt(
        sum(y[arm].mean(1).var(ddof=1) / arm.sum() for arm in (is_treated, ~is_treated))
    )
    [note] = misfits(fit)
    ratio = float(re.search(r"average effect of 'arm' should be about (\S+)", note)[1])
    assert ratio == pytest.approx(welch / fit.contrast("arm")["sd"].item(), abs=0.06)
