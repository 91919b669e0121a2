"""Twins among labels, and dates and durations that come as numbers or text."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import bayes_jmcm as bj

FORMULA = "y | id | t ~ arm"


@pytest.fixture
def trial():
    subject = np.repeat(np.arange(12), 4)
    return pd.DataFrame(
        {
            "id": [f"Zoé {i:02}" for i in subject],
            "t": np.tile([0, 14, 28, 56], 12),
            "arm": np.where(subject < 6, "dose légère", "Placebo"),
            "y": np.random.default_rng(0).normal(size=48),
        }
    )


def fitted(data, formula=FORMULA):
    return bj.JointModel(formula, data).fit_mle(starts=0)


def with_slip(data, column, slip, row=1):
    data = data.astype({column: "str"})
    data.loc[row, column] = slip(data.loc[row, column])
    return data


UNSEEN = {
    "decomposed accent": lambda label: unicodedata.normalize("NFD", label),
    "no-break space": lambda label: label.replace(" ", "\u00a0"),
    "two spaces": lambda label: label.replace(" ", "  "),
    "zero-width space": lambda label: f"\u200b{label}",
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("dtype", ["str", object, "category"])
@pytest.mark.parametrize("slip", UNSEEN.values(), ids=UNSEEN)
def test_labels_that_look_the_same_are_the_same(trial, slip, dtype, tmp_path):
    slipped = with_slip(with_slip(trial, "id", slip), "arm", slip)
    fit, clean = fitted(slipped.astype({"id": dtype, "arm": dtype})), fitted(trial)
    pd.testing.assert_frame_equal(fit.summary(), clean.summary())
    assert sum("look the same count as one" in note for note in fit.notes) == 2
    clean.save(tmp_path / "clean.nc")
    fit.save(tmp_path / "fit.nc")
    expected = clean.predict(trial.iloc[[1]], history=trial.iloc[[0]])
    for name in ("clean.nc", "fit.nc"):
        found = bj.load(tmp_path / name).predict(slipped.iloc[[1]], history=trial.iloc[[0]])
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("column", "twin", "named"),
    [
        ("id", "zoé 00", "'Zoé 00' in 3 rows and 'zoé 00' in 1 row"),
        ("id", "Zoé_00", "'Zoé_00'"),
        ("id", "Zoé 0", "'Zoé 0'"),
        ("arm", "dose legere", "'dose legere'"),
        ("arm", "Dose-Légère", "'Dose-Légère'"),
        ("arm", "Pl\u0430cebo", r"'Pl\\u0430cebo'"),
    ],
)
def test_near_twins_are_named_and_kept_apart(trial, column, twin, named):
    data = with_slip(trial, column, lambda _: twin)
    with pytest.warns(bj.DataWarning, match=f"'{column}' has labels that differ.*{named}"):
        model = bj.JointModel(FORMULA, data)
    assert len(model.study.response_counts) + model.design.mean.size == 15
    with pytest.warns(bj.DataWarning, match=named):
        bj.Lorelogram(FORMULA, data.assign(y=data["y"] > 0))


@pytest.mark.parametrize(
    "pair",
    [
        ("Day -1", "Day 1"),
        ("A-", "A"),
        ("A+", "A-"),
        ("s1-11", "s11-1"),
        ("x1.05", "x1.5"),
        ("<5", ">5"),
    ],
)
def test_labels_that_differ_in_earnest_are_no_twins(trial, pair):
    model = bj.JointModel(FORMULA, trial.assign(arm=np.repeat(pair, 24)))
    assert not any("labels" in note for note in model.study.notes)


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y", "%y%m%d", "%Y%m%d%H%M%S"])
def test_a_time_of_compact_dates_warns(trial, form):
    dates = pd.Timestamp("2023-01-24") + pd.to_timedelta(trial["t"], "D")
    with pytest.warns(bj.DataWarning, match=f"look like dates.*'{form}'"):
        bj.JointModel(FORMULA, trial.assign(t=dates.dt.strftime(form).astype(int)))
    in_seconds = trial.assign(t=86_400 * trial["t"])
    assert len(bj.JointModel(FORMULA, in_seconds, covariance="cs").study.notes) == 1


@pytest.mark.parametrize("stray", ["UNK", "2023-02-30", "2023-02"])
@pytest.mark.parametrize(
    "formula", ["y | id | day ~ 1", "y | id | t ~ day", "y | id | t ~ I(day / 7)"]
)
def test_text_among_dates_is_named_with_its_row(trial, formula, stray):
    data = trial.assign(day=pd.Timestamp("2023-01-24") + pd.to_timedelta(trial["t"], "D"))
    slipped = with_slip(data, "day", lambda _: stray, row=9)
    message = f"holds dates, but has the text '{stray}' in row 9"
    with pytest.raises(bj.DataError, match=message):
        bj.JointModel(formula, slipped)
    with pytest.raises(bj.DataError, match=message):
        fitted(data, formula).predict(slipped)


SPELLINGS = {
    "hours": lambda t: [f"{hours}:00:00" for hours in t],
    "pandas": lambda t: pd.to_timedelta(t, "h").astype("str"),
    "negative": lambda t: pd.to_timedelta(t - 20, "h").astype("str"),
    "times of day": lambda t: (pd.Timestamp("2020-01-01") + pd.to_timedelta(t, "min")).dt.time,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelled_durations_serve_as_time(trial, spelling, tmp_path):
    data = trial.assign(t=SPELLINGS[spelling](trial["t"]))
    fit, numbers = (fitted(own, "y | id | t ~ t | 1 | lag") for own in (data, trial))
    each_day = 24 * 60 if spelling == "times of day" else 24
    assert fit.params["beta"]["t"] == pytest.approx(each_day * numbers.params["beta"]["t"], 1e-5)
    fit.save(tmp_path / "fit.nc")
    found = bj.load(tmp_path / "fit.nc").predict(data.head(3))
    pd.testing.assert_frame_equal(found, numbers.predict(trial.head(3)), atol=1e-5)
