"""Imputation against a dense implementation of its rules, one subject at a time."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayes_jmcm as bj
from bayes_jmcm.imputation import fitting
from bayes_jmcm.imputation.tipping import format_delta

WEEKS, ARMS = [1, 2, 4], ["high", "low", "placebo"]
MEAN = "y | id | week ~ base + arm * C(week)"
BY_ARM = f"{MEAN} | arm + C(week) | arm + lag"
REFERENCES = {"high": "low", "low": "placebo"}
MEANS = {"method": "conditional_mean", "progressbar": False}
QUICK = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
# Each event has its subject, first affected week and strategy, and the weeks with no response.
EVENTS = [
    (0, 1, "JR", [1, 2, 4]),
    (1, 1, "CIR", [2]),
    (2, 2, "CR", [2, 4]),
    (3, 2, "JR", [2]),
    (4, 4, "CIR", [1, 4]),
    (6, 4, "CR", [1, 4]),
    (7, 2, "LMCF", [4]),
    (8, 4, "LMCF", [4]),
    (9, 2, "MAR", [2]),
    (10, 2, "JR", []),
    (12, 2, "CIR", [2, 4]),
    (15, 4, "JR", [2, 4]),
]


@pytest.fixture(scope="module")
def trial():
    rng, data = np.random.default_rng(0), pd.DataFrame({"id": np.arange(45).repeat(3)})
    level = data["id"] % 3
    data = data.assign(
        week=WEEKS * 45, arm=np.array(ARMS)[level], base=rng.normal(size=45).repeat(3)
    )
    noise = rng.normal(size=45).repeat(3) + (1 + level / 2) * rng.normal(size=135)
    data["y"] = 20 + data["base"] + level * data["week"] / 2 + noise
    # Subjects 20 and 21 have a gap and a dropout, but no event.
    for subject, *_, weeks in [*EVENTS, (20, [2]), (21, [4])]:
        data.loc[(data["id"] == subject) & data["week"].isin(weeks), "y"] = np.nan
    return data.assign(sex=np.where(data["id"] % 2, "f", "m"))


@pytest.fixture(scope="module")
def events():
    return pd.DataFrame([event[:3] for event in EVENTS], columns=["id", "week", "strategy"])


def model_of(data, formula=BY_ARM, **options):
    with warnings.catch_warnings(action="ignore", category=bj.DataWarning):
        return bj.JointModel(formula, data, **{"missing": "marginalize"} | options)


def dense_moments(own, reference, strategy, k):
    (m, a), (r, b) = own, reference
    if strategy == "MAR":
        return m, a
    if strategy == "LMCF":
        return np.r_[m[:k], [m[k - 1]] * (3 - k)], a
    if strategy == "CR" or k == 0:
        return r, b
    slope = b[k:, :k] @ np.linalg.inv(b[:k, :k])
    later = b[k:, k:] - slope @ b[:k, k:] + slope @ a[:k, :k] @ slope.T
    matrix = np.block([[a[:k, :k], a[:k, :k] @ slope.T], [slope @ a[:k, :k], later]])
    return np.r_[m[:k], r[k:] + (strategy == "CIR") * (m[k - 1] - r[k - 1])], matrix


def dense_completed(data, events, delta, formula=BY_ARM, **options):
    """Fit without the responses after events, and fill in each subject's conditional means."""
    merged = data.merge(events.rename(columns={"week": "start"}), how="left")
    is_after = (merged["week"] >= merged["start"]).to_numpy()
    used = data.assign(y=data["y"].mask(is_after & (merged["strategy"] != "MAR").to_numpy()))
    fit = model_of(used, formula, **options).fit_mle(
        reml=not {"family", "link"} & set(options), starts=0
    )
    complete = data.dropna().groupby(["arm", "id"]).size().eq(3).loc[lambda x: x].reset_index()
    matrices = {
        arm: fit.scale(i).to_numpy() for arm, i in complete.groupby("arm")["id"].max().items()
    }
    references = data["arm"].replace(REFERENCES)
    own, other = (
        fit.predict(rows.drop(columns="y"), parameter_uncertainty=False)["mean"].to_numpy()
        for rows in (data, data.assign(arm=references))
    )
    y = data["y"].to_numpy(copy=True)
    for rows in np.arange(len(data)).reshape(-1, 3):
        first, gaps = merged.iloc[rows[0]], np.isnan(y[rows])
        mean, matrix = dense_moments(
            (own[rows], matrices[first["arm"]]),
            (other[rows], matrices[references.iloc[rows[0]]]),
            first["strategy"] if is_after[rows].any() else "MAR",
            np.sum(~is_after[rows]),
        )
        pull = np.linalg.solve(matrix[~gaps][:, ~gaps], (y[rows] - mean)[~gaps])
        shift = delta.get(first["arm"], 0) * is_after[rows]
        y[rows[gaps]] = (mean + shift)[gaps] + matrix[gaps][:, ~gaps] @ pull
    return data.assign(y=y)


def dense_ancova(last):
    """Return the arms' adjusted means under arm * base + sex, their covariance, and the df."""

    def design(rows):
        arms = pd.get_dummies(pd.Categorical(rows["arm"], ARMS)).to_numpy(float)
        return np.column_stack([arms, arms * rows[["base"]].to_numpy(), rows["sex"] == "f"])

    x = design(last)
    beta, [squares], *_ = np.linalg.lstsq(x, last["y"])
    rows, df = np.array([design(last.assign(arm=arm)).mean(axis=0) for arm in ARMS]), len(x) - 7
    return rows @ beta, squares / df * rows @ np.linalg.inv(x.T @ x) @ rows.T, df


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (BY_ARM, {}),
        (f"{MEAN} | arm + C(week) | pair", {"covariance": "mcd"}),
        (f"{MEAN} + (1 | id) | arm", {"covariance": "independent"}),
        (BY_ARM, {"family": bj.StudentT(5)}),
        (BY_ARM, {"link": "log", "covariance": "pac", "max_lag": 2}),
        (f"{MEAN} + offset(base) | arm", {"covariance": "exponential"}),
    ],
)
def test_every_imputed_value_follows_the_rules(trial, events, formula, options):
    delta = {"high": 2, "placebo": -1}
    # The missed visits have no rows, except for the subject who has no response at all.
    model = model_of(trial[trial["y"].notna() | (trial.index == 0)], formula, **options)
    imputation = bj.impute(model, "arm", reference=REFERENCES, events=events, **MEANS)
    found = imputation.datasets(delta=delta)
    expected = dense_completed(trial, events, delta, formula, **options)
    pd.testing.assert_frame_equal(found[list(trial)], expected, atol=2e-4, rtol=0)
    assert found["imputed"].tolist() == trial["y"].isna().tolist()


@pytest.mark.slow
def test_the_jackknife_refits_imputes_and_analyses_without_each_subject(trial, events):
    def adjusted_means(data):
        return dense_ancova(dense_completed(data, events, {"low": 1.5}).query("week == 4"))[0]

    without = [adjusted_means(trial[trial["id"] != subject]) for subject in range(45)]
    means = np.array([adjusted_means(trial), *without])
    imputation = bj.impute(model_of(trial), "arm", reference=REFERENCES, events=events, **MEANS)
    for method, values in [("means", means), ("analyse", -np.diff(means))]:
        table = getattr(imputation, method)("arm * base + sex", delta={"low": 1.5}).loc[4]
        assert table["estimate"].to_numpy() == pytest.approx(values[0], abs=1e-4)
        assert table["sd"].to_numpy() == pytest.approx(np.sqrt(44 * values[1:].var(0)), rel=1e-3)
    assert table.index.tolist() == ["high - low", "low - placebo"]


@pytest.fixture(scope="module")
def bayes(trial, events):
    return bj.impute(model_of(trial), "arm", reference=REFERENCES, events=events, draws=40, **QUICK)


def test_rubins_rules_pool_the_completed_data_sets(bayes):
    last = bayes.datasets(delta={"high": [0, 0, 3]}).query("week == 4")
    means, covariances, dfs = zip(
        *(dense_ancova(x) for _, x in last.groupby("imputation")), strict=True
    )
    estimates, contrast = np.array(means) @ [1, -1, 0], np.array([1, -1, 0])
    between = (1 + 1 / 40) * estimates.var(ddof=1)
    total = contrast @ np.mean(covariances, axis=0) @ contrast + between
    large_sample = 39 / (between / total) ** 2
    observed = (dfs[0] + 1) / (dfs[0] + 3) * dfs[0] * (1 - between / total)
    df = large_sample * observed / (large_sample + observed)
    pooled = stats.t(df, estimates.mean(), np.sqrt(total))
    asked = {"delta": {"high": 3}, "prob": 0.9, "null": 1, "alternative": "less"}
    row = bayes.analyse("arm * base + sex", **asked).loc[(4, "high - low")]
    expected = [estimates.mean(), np.sqrt(total), *pooled.interval(0.9), df, pooled.sf(1)]
    assert row.tolist()[:7] == pytest.approx([*expected, stats.sem(estimates)])


@pytest.mark.parametrize("nu", [np.inf, 4.0])
def test_each_draw_follows_its_conditional_distribution(trial, events, nu):
    """Subject 3 jumps to the reference at week 2, and is seen again, far from it, at week 4."""
    data = trial.assign(y=trial["y"] + 6 * (trial.index == 11))
    model = model_of(
        data, MEAN, covariance="cs", family="normal" if np.isinf(nu) else bj.StudentT(nu)
    )
    imputation = bj.impute(model, "arm", reference="placebo", events=events, draws=2000, **QUICK)
    draws = imputation.fit.idata["posterior"].to_dataset().stack(point=["chain", "draw"])
    design = model.design_matrices()["beta"]
    rows = np.array([design.loc[(42, 1)], design.loc[(44, 2)], design.loc[(44, 4)]])
    rows[:, list(design).index("base")] = data["base"][9]
    residuals = imputation.datasets().query("id == 3")["y"].to_numpy().reshape(-1, 3).T
    residuals = residuals - rows @ draws["beta"].to_numpy()
    matrices = model.process.scale(imputation.fit.uncertainty.points, 0)
    seen = matrices[:, ::2, ::2]
    slopes, pulls = (
        np.linalg.solve(seen, x[..., None])[..., 0] for x in (matrices[:, 1, ::2], residuals[::2].T)
    )
    variance = matrices[:, 1, 1] - np.sum(slopes * matrices[:, 1, ::2], axis=1)
    variance *= (1 + np.sum(pulls * residuals[::2].T, axis=1) / nu) / (1 + 2 / nu)
    scores = (residuals[1] - np.sum(slopes * residuals[::2].T, axis=1)) / np.sqrt(variance)
    assert stats.kstest(scores, stats.t(nu + 2).cdf).pvalue > 0.001


def test_the_monte_carlo_errors_are_the_spread_between_runs(trial):
    model = model_of(trial, MEAN, covariance="cs")
    whole = bj.impute(model, "arm", draws=2000, **QUICK)
    rows = []
    for part in np.split(whole._values, 50):
        whole._values = part
        rows.append(whole.analyse("arm").iloc[-1])
    runs = pd.DataFrame(rows)
    # The sd of 50 runs is known to 10%.
    for name in ("estimate", "sd"):
        assert runs[f"mcse_{name}"].mean() == pytest.approx(runs[name].std(), rel=0.3)


def spelled(trial):
    """Return the trial as ADaM might have it, with a dose and an indicator that the arm sets."""
    return trial.assign(
        site=trial["id"] // 20,
        id=(trial["id"] % 20).map("{:03}".format),
        visit=pd.Categorical("Week " + trial["week"].astype(str), ordered=True),
        dose=trial["arm"].map({"high": 10, "low": 1, "placebo": 0}),
        late_high=(trial["arm"] == "high") & (trial["week"] > 1),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * trial["week"], "D"),
        age=trial["base"] + trial["week"] / 52,
    )


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("formula", "arm", "reference", "missing"),
    [
        ("y | site:id | visit ~ base + C(dose) * visit | visit | pair", "dose", 0, "marginalize"),
        ("y | site:id | day ~ age + C(dose) * visit | visit | pair", "ARM", "placebo", "drop"),
        (
            "I(2 * y / 2) | site:id | week ~ base + arm * visit | visit | pair",
            "arm",
            "placebo",
            "drop",
        ),
    ],
)
def test_the_way_that_a_trial_is_written_changes_nothing(trial, formula, arm, reference, missing):
    data, asked = trial.query("id > 0"), {"strategy": "JR", **MEANS}
    plain = bj.impute(
        model_of(data, f"{MEAN} | C(week) | pair"), "arm", reference="placebo", **asked
    )
    rows = spelled(data).dropna().sample(frac=1, random_state=0)
    other = bj.impute(model_of(rows, formula, missing=missing), arm, reference=reference, **asked)
    tables = [
        each.analyse(f"{name} + base").sort_values("estimate")
        for each, name in [(plain, "arm"), (other, arm)]
    ]
    assert tables[1].to_numpy() == pytest.approx(tables[0].to_numpy(), abs=1e-4)
    completed = other.datasets()
    assert completed["late_high"].tolist() == spelled(data)["late_high"].tolist()
    assert completed["day"].tolist() == spelled(data)["day"].tolist()


def test_an_indicator_that_the_arm_sets_changes_with_it(trial):
    model = model_of(
        spelled(trial).dropna(), "y | site:id | week ~ visit + late_high", covariance="cs"
    )
    imputation = bj.impute(model, "arm", reference="placebo", strategy="CR", **MEANS)
    completed = imputation.datasets().query("site == 0 and id == '012'")["y"].to_numpy()
    fit = imputation.fit
    mean = fit.marginal_means("week", at={"late_high": False})["estimate"].to_numpy()
    correlation = fit.correlation().iloc[0, 1]
    assert completed[1:] == pytest.approx(mean[1:] + correlation * (completed[0] - mean[0]))
    assert any("The arm determines late_high" in note for note in imputation.notes)


def test_a_grid_of_deltas_costs_no_refit(bayes, monkeypatch):
    monkeypatch.setattr(bj.JointModel, "sample", None)
    table = bayes.tipping_point("arm + base", {"high": range(0, 30, 5), "low": [-5, 0, 5]})
    row = table.query("high == 10 and low == -5").drop(columns=["high", "low"])
    expected = bayes.analyse("arm + base", delta={"high": 10, "low": -5}).loc[[4]]
    pd.testing.assert_frame_equal(row, expected)
    with pytest.warns(bj.DataWarning, match="CR has no effect"):
        assert bayes.under("CR").fit is bayes.fit
    ax = bj.plots.tipping_point(table, contrast="high - low", ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("delta in high", "delta in low")
    with pytest.raises(ValueError, match="A map shows one contrast"):
        bj.plots.tipping_point(table, ax=Figure().subplots())


def test_the_plot_marks_where_the_interval_reaches_the_null(bayes):
    table = bayes.tipping_point("arm + base", {"high": np.arange(-20, 21)}, null=2)
    ax = bj.plots.tipping_point(table, contrast="high - low", ax=Figure().subplots())
    tip = next(line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--")
    upper = bayes.analyse("arm + base", delta={"high": tip}).loc[(4, "high - low"), "upper"]
    assert upper == pytest.approx(2, abs=0.01)
    assert table.attrs["tips_at"]["high - low"][0] == tip


def test_a_result_is_labelled_by_the_strategies_that_it_used(bayes):
    assert bayes.strategy == "MAR + JR + CR + CIR + LMCF"
    events = pd.DataFrame({"id": [2], "week": [2], "strategy": ["JR"]})
    listed = bj.impute(bayes.fit.model, "arm", reference="placebo", events=events, **MEANS)
    with pytest.warns(bj.DataWarning, match="MAR has no effect"):
        assert listed.under("MAR").strategy == "JR"


def test_a_visit_that_is_fitted_exactly_gets_no_test(trial):
    data = trial.query("id > 20")
    data = data.assign(first=data.groupby("id")["y"].transform("first"))
    table = bj.impute(model_of(data, MEAN), "arm", **MEANS).analyse("arm + first")
    assert table["p_value"].isna().tolist() == [True] * 2 + [False] * 4
    assert not table.loc[1, "estimate"].any()


def test_a_stored_product_with_the_arm_is_pointed_out(trial):
    model = model_of(trial.eval("product = base * (arm == 'high')"), f"{MEAN} + product")
    with pytest.warns(bj.DataWarning, match="product is the same throughout the reference"):
        bj.impute(model, "arm", reference="placebo", strategy="JR", **MEANS)


def test_a_delta_by_visit_is_matched_to_the_visits(bayes):
    expected = bayes.analyse("arm", delta={"high": [0, 1, 3]})
    for amounts in ({4: 3, 2: 1}, pd.Series([3, 1, 0], [4, 2, 1])):
        pd.testing.assert_frame_equal(bayes.analyse("arm", delta={"high": amounts}), expected)


def test_the_main_analysis_must_be_of_the_same_thing(trial):
    imputation = bj.impute(model_of(trial, MEAN), "arm", reference="placebo", **MEANS)

    def beside(formula, reference):
        main = bj.trial_tables(model_of(trial, formula).fit_mle(), "arm", reference=reference)
        return bj.sensitivity_tables(main, imputation, "arm")

    with warnings.catch_warnings(action="ignore", category=bj.SmallSampleWarning):
        assert "has 44 subjects, and the imputation has 45" in beside(MEAN, "placebo").notes[-1]
        with pytest.raises(ValueError, match="same reference"):
            beside(MEAN, "low")
        with pytest.raises(ValueError, match=r"is of log\(y\), and an imputation of y"):
            beside(MEAN.replace("y", "log(y)"), "placebo")


def test_an_imputation_says_what_it_did(bayes, trial):
    assert bayes.pattern.loc[("high", 2)].tolist() == [10, 1, 0, 4]
    page = " ".join(repr(bayes).split())
    for part in ("leaves out 6 responses", "1 subject with no response", "leave out 1 subject"):
        assert part in page
    copy = pickle.loads(pickle.dumps(bayes))
    pd.testing.assert_frame_equal(copy.analyse("arm + sex"), bayes.analyse("arm + sex"))
    with pytest.raises(ValueError, match="no saved form"):
        bayes.save("imputation.nc")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y | id | week ~ base + s(week, by=arm)", {"covariance": "flexible"}),
        (f"{MEAN} | C(week) | pair", {"priors": {"gamma": bj.Shrinkage()}, "family": "t"}),
        (MEAN, {"priors": {"means": [bj.OnMean({}, bj.Prior("Normal", mu=21, sigma=2))]}}),
    ],
)
def test_bayesian_imputation_takes_priors_and_smooths(trial, events, formula, options):
    asked = {"reference": "placebo", "events": events}
    plain = bj.impute(model_of(trial, MEAN), "arm", **asked, **MEANS).analyse("arm + base")
    with warnings.catch_warnings(action="ignore", category=bj.ConvergenceWarning):
        found = bj.impute(model_of(trial, formula, **options), "arm", **asked, **QUICK)
    gaps = (found.analyse("arm + base")["estimate"] - plain["estimate"]) / plain["sd"]
    assert gaps.abs().max() < 0.25


def event(subject, week, **more):
    return {"events": pd.DataFrame({"id": subject, "week": week, **more})}


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (event([99], [2]), "subject 99, who is not in the data"),
        (event([1], [3]), "unknown visit, week = 3"),
        (event([1], [0]), "for an event before them all is the first"),
        (event([1, 1], [2, 4]), "Subject 1 has more than one event"),
        (event([1], [np.nan]), "no 'week' in row 0"),
        (event([1], [2], strategy="J2R"), "each strategy in the events must be one of"),
        ({"events": pd.DataFrame({"id": [1]})}, "have no 'week'"),
        ({"strategy": "LMCF"}, "no mean to carry forward for subject 0"),
        ({"strategy": "JR", "reference": None}, "JR needs the reference arm"),
        ({"reference": "control"}, "'control', which is not an arm"),
        ({"reference": {"low": "placebo"}}, "no reference for the arm high"),
        ({"arm": "week"}, "Each subject needs one arm"),
        ({"arm": "sex", "reference": "f"}, "mean does not depend on 'sex'"),
        ({"arm": "base", "reference": None}, "2 to 20 arms"),
        ({"method": "mice"}, "method must be one of"),
        ({"chains": 2}, "takes no chains"),
        ({"draws": 1}, "two or more draws"),
    ],
)
def test_bad_arguments_are_named(trial, asked, message):
    with pytest.raises(ValueError, match=message):
        bj.impute(model_of(trial), **{"arm": "arm", "reference": "placebo", **MEANS} | asked)


@pytest.mark.parametrize(
    ("change", "formula", "options", "message"),
    [
        (
            {"x": lambda d: d["y"] * 0 + np.sin(d.index)},
            f"{MEAN} + x",
            {},
            "needs 'x' at every.*subject 0 at week = 1",
        ),
        (
            {"base": lambda d: d["base"].mask(d["id"] == 30)},
            MEAN,
            {},
            "'base' is missing in rows 90",
        ),
        ({"week": lambda d: d["week"] + d["id"] / 99}, "y | id | week ~ arm", {}, "irregular"),
        ({"y": lambda d: d["y"].round()}, MEAN, {"family": "poisson"}, "not the Poisson family"),
        ({"site": lambda d: d["id"] // 9}, f"{MEAN} + (1 | site)", {}, "random effects of site"),
        ({}, "y | id | week ~ arm + s(week)", {}, "relies on priors"),
        ({}, f"{MEAN} + I(id == 30)", {}, "without subject 30, who alone"),
    ],
)
def test_a_model_that_cant_be_imputed_from_is_refused(trial, change, formula, options, message):
    with pytest.raises(ValueError, match=message):
        bj.impute(model_of(trial.assign(**change), formula, **options), "arm", **MEANS)


def test_a_failed_refit_stops_the_jackknife(trial, monkeypatch):
    refit = fitting._without_subject

    def failing(*arguments):
        if arguments[-1] == 4:
            raise bj.ConvergenceWarning("the gradient is not zero")
        return refit(*arguments)

    monkeypatch.setattr(fitting, "_without_subject", failing)
    with pytest.raises(bj.DataError, match=r"1 failed: without subject 5. .*gradient"):
        bj.impute(model_of(trial), "arm", **MEANS)


@pytest.mark.parametrize(
    ("terms", "delta", "message"),
    [
        ("base", None, "need the arm"),
        ("y ~ arm", None, "right-hand side"),
        ("arm + (1 | sex)", None, "no random effects"),
        ("arm + s(base)", None, r"takes ns\(\)"),
        ("arm + week", None, "Each visit is analysed by itself"),
        ("arm + y", None, "'y' is the response"),
        ("arm + weight", None, "no column 'weight'"),
        ("arm", 2, "must be a dict"),
        ("arm", {"drug": 2}, "not an arm"),
        ("arm", {"high": [1, 2]}, "one for each of the 3"),
    ],
)
def test_a_bad_analysis_is_named(bayes, terms, delta, message):
    with pytest.raises(ValueError, match=message):
        bayes.analyse(terms, delta=delta)


@pytest.mark.parametrize(("alternative", "count"), [("two-sided", 2), ("greater", 1), ("less", 1)])
def test_tipping_points_are_exact_on_a_grid_of_two_deltas(bayes, alternative, count):
    question = {"null": 2, "alternative": alternative}
    table = bayes.tipping_point("arm + base", {"high": [-60, 60], "low": [3]}, **question)
    tips = table.attrs["tips_at"]["high - low"]
    assert len(tips) == count
    for tip in tips:
        at_tip = bayes.analyse("arm + base", delta={"high": tip, "low": 3}, **question)
        assert at_tip.loc[(4, "high - low"), "p_value"] == pytest.approx(0.025 * count)


def test_two_tipping_points_between_neighbouring_deltas_are_both_found(bayes):
    # Deltas in a third arm leave this contrast's estimate nearly alone, and widen its interval.
    at_zero = bayes.analyse("arm + base").loc[4].iloc[0]
    contrast, null = at_zero.name, at_zero["upper"] + 0.2 * at_zero["sd"]
    [other] = set(ARMS) - set(contrast.split(" - "))
    coarse, fine = (
        bayes.tipping_point("arm + base", {other: deltas}, null=null)
        for deltas in ([-500, 300], np.linspace(-500, 300, 161))
    )
    assert (coarse.xs(contrast, level="contrast")["p_value"] > 0.05).all()
    assert len(coarse.attrs["tips_at"][contrast]) == 2
    assert coarse.attrs["tips_at"][contrast] == pytest.approx(fine.attrs["tips_at"][contrast])


def test_a_tipping_point_is_printed_to_three_figures():
    printed = {125.2: "125", 10.501: "10.5", -0.11234: "-0.112", 4326.0: "4330"}
    assert {delta: format_delta(delta) for delta in printed} == printed
