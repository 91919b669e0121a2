"""The reference grid, against emmeans and against sums of coefficients."""

import numpy as np
import pandas as pd
import pytest

import bayes_jmcm as bj

AR1 = {"covariance": "pac", "max_lag": 1, "missing": "marginalize"}


@pytest.fixture(scope="module")
def cows():
    milk = bj.datasets.load("milk").query("Time <= 6")
    n = milk["Cow"].str[-2:].astype(int)
    in_a = (n % 3 == 0) | ((milk["Diet"] == "lupins") & (n < 12))
    herd = np.where(in_a, "a", np.where(n % 3 == 1, "b", "c"))
    return milk.assign(
        herd=herd,
        old=1 * ((n > 17) | (in_a & (n > 8))),
        size=n,
        late=1 * (milk["Time"] > 2),
        base=milk.groupby("Cow")["protein"].transform("first") + milk.groupby("Cow").ngroup() / 1e4,
        dose=milk["Diet"].map({"barley": 0, "barley+lupins": 1, "lupins": 3}),
        week="w" + milk["Time"].astype(str),
    )


def fitted(cows, mean, **options):
    return bj.JointModel(f"protein | Cow | Time ~ {mean}", cows, **AR1 | options).fit_mle(
        reml="link" not in options
    )


def estimates(table):
    return table["estimate"].to_numpy()


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("mean", "at", "weights", "expected"),
    [
        ("Diet * herd + old + size + week", {}, "equal", [3.53993989, 3.47301951, 3.39851084]),
        (
            "Diet * herd + old + size + week",
            {},
            "proportional",
            [3.53676883, 3.46959063, 3.39302856],
        ),
        (
            "Diet * herd + old + size + week",
            {"herd": ["a", "b"], "size": 5},
            "equal",
            [3.55042253, 3.44748456, 3.36102191],
        ),
        (
            "Diet * herd + old + size + week",
            {"herd": ["a", "b"], "size": 5},
            "outer",
            [3.55197441, 3.45702382, 3.37048832],
        ),
        # The weeks are nested in late. R's proportional values are its predictions weighted by the
        # weeks' counts, since this spelling makes emmeans count within each diet.
        (
            "Diet + week + I(Diet == 'lupins'):late + I(Diet == 'barley'):late",
            {},
            "equal",
            [3.58901945, 3.53104921, 3.44290822],
        ),
        (
            "Diet + week + I(Diet == 'lupins'):late + I(Diet == 'barley'):late",
            {},
            "proportional",
            [3.53369706, 3.46842015, 3.39730467],
        ),
    ],
)
def test_means_are_those_of_emmeans(cows, mean, at, weights, expected):
    """emmeans 1.8.4 on the means that nlme::gls fits, with corAR1(form = ~ Time | Cow)."""
    found = fitted(cows, mean).marginal_means("Diet", at=at, weights=weights)
    np.testing.assert_allclose(estimates(found), expected, atol=1e-6)


def test_the_four_weights_where_factors_go_together(cows):
    fit = fitted(cows, "Diet + herd * old")
    cells = fit.marginal_means(["herd", "old"], at={"Diet": "lupins"})["estimate"].unstack()
    lupins = cows.query("Diet == 'lupins'")
    counts, subjects = (
        pd.crosstab(rows["herd"], rows["old"]) for rows in (lupins, cows.drop_duplicates("Cow"))
    )
    expected = {
        "equal": np.ones((3, 2)),
        "proportional": counts,
        "outer": np.outer(counts.sum(axis=1), counts.sum()),
        "counterfactual": subjects,
    }
    for weights, table in expected.items():
        found = fit.marginal_means(at={"Diet": "lupins"}, weights=weights)
        assert estimates(found) == pytest.approx(np.average(cells, weights=table))
        assert fit.reference_grid(at={"Diet": "lupins"}, weights=weights).sum() == pytest.approx(1)


def test_counterfactual_means_count_each_subject_once_under_the_log_link(cows):
    ragged = cows[(cows["Time"] < 4) | (cows["base"] > 3.8)]
    fit = fitted(ragged, "Diet * base + Time", link="log")
    subjects = ragged.drop_duplicates("Cow")
    expected = [
        fit.predict(subjects.assign(Diet=diet, Time=6))["mean"].mean()
        for diet in sorted(set(cows["Diet"]))
    ]
    found = fit.marginal_means("Diet", at={"Time": 6}, weights="counterfactual")
    np.testing.assert_allclose(estimates(found), expected)


def test_a_baseline_fixes_no_other_column(cows):
    fit = fitted(cows, "base + Diet * week")
    np.testing.assert_allclose(
        fit.marginal_means("week", at={"base": cows["base"].mean()}), fit.marginal_means("week")
    )
    low, high = cows["base"].iloc[[0, -1]]
    found = fit.contrast("base", at={"base": [low, high]})
    assert estimates(found) == pytest.approx(fit.params["beta"]["base"] * (high - low))


def test_the_fev_effect_is_the_same_at_any_baseline(reference_file):
    data = pd.read_csv(reference_file("fev.csv")).dropna()
    formula = (
        "FEV1 | USUBJID | VISITN ~ FEV1_BL + RACE + SEX * ARMCD + ARMCD * AVISIT | AVISIT | pair"
    )
    fit = bj.JointModel(formula, data, covariance="pac", missing="marginalize").fit_mle(reml=True)
    np.testing.assert_allclose(
        estimates(fit.marginal_means("ARMCD", at={"FEV1_BL": 40})), [40.787, 44.692], atol=5e-4
    )
    for baseline in (40, data["FEV1_BL"].iloc[0]):
        found = fit.contrast("ARMCD", at={"FEV1_BL": baseline}).iloc[0]
        np.testing.assert_allclose(found[["estimate", "sd"]], [3.905, 0.627], atol=5e-4)


def test_a_column_that_the_time_fixes_goes_with_it(cows):
    fit = fitted(cows.assign(days=7 * cows["Time"]), "days + late")
    beta = fit.params["beta"]
    found = fit.marginal_means("Time", at={"Time": [1.5, 4.5, 6]})
    np.testing.assert_allclose(
        estimates(found), np.array([[1, 10.5, 0], [1, 31.5, 1], [1, 42, 1]]) @ beta
    )
    with pytest.raises(bj.DataError, match=r"'late' is determined by 'Time'.* at Time = 2.5"):
        fit.marginal_means("Time", at={"Time": [2.5, 6]})
    assert estimates(fit.marginal_means(at={"Time": 2.5, "late": 1})) == pytest.approx(
        beta @ [1, 17.5, 1]
    )
    assert estimates(fit.contrast("late", at={"days": 14})) == pytest.approx(beta["late"])


def test_a_phase_goes_with_an_irregular_time(cows):
    jittered = cows.assign(
        Time=cows["Time"] + np.random.default_rng(0).uniform(-0.4, 0.4, len(cows))
    )
    fit = bj.JointModel("protein | Cow | Time ~ Time + late", jittered).fit_mle()
    found = fit.marginal_means("Time", at={"Time": [1, 5]})
    np.testing.assert_allclose(
        estimates(found), np.array([[1, 1, 0], [1, 5, 1]]) @ fit.params["beta"]
    )


def test_a_dose_goes_with_its_arm(cows):
    fit = fitted(cows, "Diet + Time + dose:Time")
    rows = cows.drop_duplicates("Diet").sort_values("Diet").assign(Time=6)
    for by in ("Diet", "dose", ["Diet", "dose"]):
        np.testing.assert_allclose(
            estimates(fit.marginal_means(by, at={"Time": 6})), fit.predict(rows)["mean"]
        )
    curve = fit.curves(at={"Diet": "lupins"}).query("curve == 'mean'")
    assert curve["estimate"].iloc[-1] == pytest.approx(fit.predict(rows)["mean"].iloc[-1])


def test_bins_are_levels(cows):
    binned = fitted(cows, "Diet * cut(size, [8, 20])")
    labelled = fitted(cows.assign(band=pd.cut(cows["size"], [0, 8, 20, 99])), "Diet * band")
    found = binned.marginal_means("cut(size, [8, 20])")
    assert list(found.index) == ["(-inf, 8]", "(8, 20]", "(20, inf]"]
    np.testing.assert_allclose(found, labelled.marginal_means("band"), rtol=1e-5)
    chosen = {"band": list(labelled.marginal_means("band").index[[0, 2]])}
    np.testing.assert_allclose(
        binned.marginal_means("Diet", at={"size": [3, 25.5]}, weights="proportional"),
        labelled.marginal_means("Diet", at=chosen, weights="proportional"),
        rtol=1e-5,
    )


@pytest.mark.parametrize("term", ["C(Sex, ref='Male')", "C(Sex, levels=['Male', 'Female'])"])
def test_a_contrast_follows_the_fits_reference_level(orthodont, term):
    fit = bj.JointModel(f"distance | Subject | age ~ {term} + age", orthodont).fit_mle()
    assert fit.contrast("Sex").loc["Female - Male", "estimate"] == pytest.approx(
        fit.params["beta"].iloc[1]
    )


def test_dates_are_asked_for_as_dates(orthodont):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(orthodont["age"], "D")
    fit = bj.JointModel("distance | Subject | age ~ age", orthodont.assign(age=days)).fit_mle()
    found = fit.contrast("age", reference="2024-01-15", at={"age": ["2024-01-10", "2024-01-15"]})
    assert estimates(found) == pytest.approx(-5 * fit.params["beta"]["age"])


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (
            lambda f: f.contrast("Diet", by="Time", at={"Time": [6, 7]}),
            "'week' is determined by 'Time'",
        ),
        (lambda f: f.marginal_means(at={"Diet": "hay"}), "level 'hay', which the fit never saw"),
        (lambda f: f.marginal_means(at={"week": "w1", "Time": 6}), "never occur together"),
        (
            lambda f: f.marginal_means("week", at={"Time": 6, "week": ["w1", "w6"]}),
            "week = w1 never occurs",
        ),
        (lambda f: f.contrast("week", by="Time"), "never occurs with Time = 1"),
        (lambda f: f.contrast("herd"), "'herd' is not in the mean part"),
        (lambda f: f.contrast("Diet", at={"Diet": "lupins"}), "and one more"),
        (lambda f: f.marginal_means(weights="cells"), "weights must be one of"),
    ],
)
def test_what_cannot_be_estimated_is_refused(cows, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fitted(cows, "Diet * week | herd"))


def test_a_covariate_of_clusters_does_not_set_their_treatment(cows):
    """Each pen has one diet and one size, and the model tells their effects apart."""
    pen = cows.groupby(["Diet", cows["size"] % 3]).ngroup()
    fit = fitted(
        cows.assign(area=np.array([21, 35, 27, 22, 30, 39, 25, 33, 29])[pen]), "Diet + area"
    )
    slope = fit.params["beta"]["area"]
    for areas in ([21, 22], [23, 24]):
        for weights in ("equal", "counterfactual"):
            found = fit.contrast("area", at={"area": areas}, weights=weights)
            assert estimates(found) == pytest.approx(slope)
    one, other = (fit.curves(at={"area": area})["estimate"][0] for area in (21, 22))
    assert other - one == pytest.approx(slope)


@pytest.mark.parametrize(
    ("term", "column", "error"),
    [("I(Time^2)", lambda t: t**2, 1e-7), ("abs(Time - 3)", lambda t: abs(t - 3), 1e-3)],
)
def test_a_column_computed_from_irregular_times_goes_with_them(cows, term, column, error):
    data = cows.assign(Time=cows["Time"] + np.random.default_rng(0).uniform(0, 0.9, len(cows)))
    data["computed"] = column(data["Time"])
    written, computed = (
        fitted(data, f"Time + {own}", missing="drop") for own in (term, "computed")
    )
    times = {"Time": [1.5, 3, 6.5]}
    np.testing.assert_allclose(
        *(estimates(fit.marginal_means("Time", at=times)) for fit in (written, computed)), error
    )
    curves = [fit.curves().query("curve == 'mean'") for fit in (written, computed)]
    np.testing.assert_allclose(*(estimates(curve)[[0, -1]] for curve in curves), error)


def test_a_mean_that_moves_with_time_only_through_age(cows):
    fit = fitted(cows.assign(age=cows["size"] + cows["Time"]), "age")
    curve = fit.curves().query("curve == 'mean'")
    slope = np.diff(curve["estimate"]) / np.diff(curve["x"])
    np.testing.assert_allclose(slope, fit.params["beta"]["age"])
    with pytest.raises(bj.DataError, match="only through 'age'"):
        fit.marginal_means("Time")
