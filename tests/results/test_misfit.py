"""Converged fits that describe their data badly say so, and sound ones don't."""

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
    return [text for text in result.notes if "residuals" in text]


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


def test_a_learned_covariance_with_more_parameters_than_subjects():
    rng, times = np.random.default_rng(0), np.arange(12.0)
    y = rng.normal(size=(8, 12)) * np.exp(2 * (-1) ** times)
    model = bj.JointModel("y | id | t ~ 1 | s(t)", table(y, times), covariance="independent")
    with pytest.warns(bj.DataWarning, match="effective parameters for 8 subjects"):
        model.fit_map()


def test_advice_for_slips_of_a_new_user(orthodont):
    with pytest.raises(bj.DataError, match="use the bernoulli family"):
        bj.JointModel("Sex | Subject | age ~ age", orthodont)
    with pytest.raises(bj.FormulaError, match=r"write 3\.14159"):
        bj.JointModel("distance | Subject | age ~ sin(pi * age)", orthodont)
    found = bj.select_degrees("distance | Subject | age ~ Sex", orthodont, max_degrees=(2, 2, 2))
    assert "has the highest q tried" in found.attrs["notes"][-1]
