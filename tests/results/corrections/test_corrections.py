"""Corrections against exact tests and clubSandwich, and through the rest of the workflow."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_jmcm as bj
from bayes_jmcm.cli import main
from bayes_jmcm.results.uncertainty.multiplicity import holm

UNSTRUCTURED = "distance | Subject | age ~ Sex * C(age) | C(age) | pair"


@pytest.fixture(scope="module")
def fit():
    return bj.JointModel(UNSTRUCTURED, bj.datasets.load("orthodont")).fit_mle(reml=True)


def by_sex(orthodont):
    wide = orthodont.pivot_table("distance", ["Sex", "Subject"], "age")
    return wide.loc["Male"].to_numpy(), wide.loc["Female"].to_numpy()


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("covariance", ["hpc", "pac", "mcd", "acd", "mac"])
def test_complete_data_give_students_and_hotellings_tests(orthodont, covariance):
    model = bj.JointModel(UNSTRUCTURED, orthodont, covariance=covariance)
    fit, (boys, girls) = model.fit_mle(reml=True, starts=0).kenward_roger(), by_sex(orthodont)
    exact = stats.ttest_ind(boys, girls)
    expected = np.column_stack([exact.df, *exact.confidence_interval(), exact.pvalue])
    found = fit.contrast("Sex", "age")[["df", "lower", "upper", "p_value"]]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)
    boys, girls = np.diff(boys), np.diff(girls)
    gap, pooled = boys.mean(0) - girls.mean(0), (15 * np.cov(boys.T) + 10 * np.cov(girls.T)) / 25
    f = gap @ np.linalg.solve(pooled, gap) / (1 / 16 + 1 / 11) * 23 / 75
    test = fit.wald_test("Sex:age")
    assert (test.statistic, test.den_df, test.p_value) == pytest.approx(
        (f, 23, stats.f(3, 23).sf(f)), rel=1e-3
    )
    assert not test.notes


def test_a_covariance_for_each_arm_gives_welchs_test(orthodont):
    formula = "distance | Subject | age ~ Sex * C(age) | Sex * C(age) | Sex * pair"
    fit = bj.JointModel(formula, orthodont, covariance="mcd").fit_mle(reml=True, starts=0)
    exact = stats.ttest_ind(*by_sex(orthodont), equal_var=False)
    found = fit.satterthwaite().contrast("Sex", "age")[["df", "p_value"]]
    np.testing.assert_allclose(found, np.c_[exact.df, exact.pvalue], rtol=1e-3)


def test_cr2_as_clubsandwich_has_it(orthodont):
    """For gls with corAR1 and varIdent, and every seventh row left out."""
    formula = "distance | Subject | age ~ Sex * age | C(age) | 1"
    data = orthodont[np.arange(len(orthodont)) % 7 > 0]
    fit = bj.JointModel(formula, data, covariance="exponential").fit_mle(reml=True).robust("CR2")
    table, test = fit.summary().loc["beta"], fit.wald_test(["Sex", "Sex:age"])
    np.testing.assert_allclose(
        table["stderr"], [0.8390629, 1.766388, 0.07090855, 0.1487048], rtol=1e-4
    )
    np.testing.assert_allclose(table["df"], [9.78298, 21.5509, 9.729611, 21.51205], rtol=1e-4)
    assert (test.statistic, test.den_df) == pytest.approx((7.951410, 20.54990), rel=1e-4)


def test_holm():
    assert holm(np.array([0.04, 0.01, 0.03, 0.6])) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_simultaneous_intervals_are_the_multivariate_ts(fit):
    corrected = fit.kenward_roger()
    table = corrected.contrast("Sex", "age", adjust="simultaneous")
    law = stats.multivariate_t(shape=np.ascontiguousarray(fit.correlation()), df=25, seed=0)

    def within(t):
        return law.cdf(np.full(4, t), lower_limit=np.full(4, -t), maxpts=100_000)

    assert within((table.eval("(upper - estimate) / sd")).iloc[0]) == pytest.approx(0.95, abs=1e-3)
    expected = [1 - within(abs(t)) for t in table.eval("estimate / sd")]
    np.testing.assert_allclose(table["p_value"], expected, atol=5e-4)
    by_holm = corrected.contrast("Sex", "age", adjust="holm")
    np.testing.assert_allclose(
        by_holm["p_value"], holm(corrected.contrast("Sex", "age")["p_value"].to_numpy())
    )
    assert (by_holm["upper"] > table["upper"]).all()


def test_all_pairs_of_equal_groups_are_tukeys():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(12), 2), "t": [0, 1] * 12, "y": rng.normal(size=24)})
    data["arm"] = np.repeat(list("abcd"), 6)
    fit = bj.JointModel("y | id | t ~ arm", data, covariance="cs").fit_mle(reml=True)
    table = fit.kenward_roger().contrast("arm", pairwise=True, adjust="simultaneous")
    exact = stats.tukey_hsd(*data["y"].to_numpy().reshape(4, 3, 2).mean(axis=2))
    np.testing.assert_allclose(table["p_value"], exact.pvalue[np.triu_indices(4, 1)], atol=1e-3)


@pytest.mark.slow
def test_a_band_of_refits_holds_them_whole(fit):
    refits = fit.bootstrap(200, random_seed=0, progressbar=False)
    table, beta = (
        refits.contrast("Sex", "age", adjust="simultaneous", prob=0.9),
        refits.replicates["beta"],
    )
    values = beta["Sex[T.Male]"].to_numpy()[:, None] + np.pad(beta.iloc[:, -3:], ((0, 0), (1, 0)))
    inside = (values > table["lower"].to_numpy() - 1e-9) & (
        values < table["upper"].to_numpy() + 1e-9
    )
    assert 0.9 <= inside.all(axis=1).mean() < 0.94
    assert list(table["p_value"] < 0.1) == list(table["lower"] > 0)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "correct",
    [
        bj.Fit.satterthwaite,
        bj.Fit.kenward_roger,
        lambda fit: fit.robust("CR2"),
        lambda fit: fit.robust().satterthwaite(),
    ],
)
def test_a_correction_reaches_every_table_and_the_saved_file(fit, orthodont, correct, tmp_path):
    corrected = correct(fit)
    corrected.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(corrected)
    means = loaded.marginal_means("age", at={"Sex": "Female"})
    np.testing.assert_allclose(
        means.eval("(upper - estimate) / sd"), stats.t.ppf(0.975, means["df"])
    )
    np.testing.assert_allclose(loaded.curves().query("curve == 'mean'")["upper"], means["upper"])
    assert loaded.stderr()["beta"]["Intercept"] == pytest.approx(means["sd"].iloc[0])
    assert loaded.wald_test("C(age)[T.10]", "lambda").den_df == np.inf
    np.testing.assert_allclose(loaded.predict(orthodont)["mean"], fit.predict(orthodont)["mean"])


@pytest.mark.parametrize(
    ("options", "ask", "said"),
    [
        ({}, lambda model: model.fit_mle().kenward_roger(), "by fit_mle.reml=True"),
        ({}, lambda model: model.fit_mle(True).robust().kenward_roger(), "follow robust"),
        ({}, lambda model: model.fit_map().satterthwaite(), "need a fit by fit_mle"),
        ({"family": "t"}, lambda model: model.fit_mle().satterthwaite(), "normal family"),
        ({"link": "log"}, lambda model: model.fit_mle().robust("CR2"), "identity link"),
        ({}, lambda model: model.fit_mle().robust("CR1"), "CR2"),
        ({}, lambda model: model.fit_mle().contrast("Sex", adjust="tukey"), "simultaneous"),
    ],
)
def test_what_has_no_correction_is_refused(orthodont, options, ask, said):
    with pytest.raises(ValueError, match=said):
        ask(bj.JointModel("distance | Subject | age ~ Sex", orthodont, **options))


def test_the_plain_test_points_to_kenward_roger(orthodont):
    few = orthodont[orthodont["Subject"].str[1:].astype(int) <= 5]
    with pytest.warns(bj.SmallSampleWarning, match="kenward_roger"):
        bj.JointModel(UNSTRUCTURED, few).fit_mle(reml=True).wald_test("Sex:age")


def test_what_would_mislead_in_a_trials_table_warns(orthodont):
    def fit(right, data):
        model = bj.JointModel(f"distance | Subject | age ~ {right}", data, covariance="cs")
        return model.fit_mle(reml=True, starts=0)

    data = orthodont.assign(dose=pd.factorize(orthodont["Subject"])[0] % 3, visit=orthodont["age"])
    with pytest.warns(bj.DataWarning, match=r"write C\(dose\)"):
        bj.trial_tables(fit("dose * C(age)", data).kenward_roger(), "DOSE")
    days = data.assign(age=data["age"] + np.random.default_rng(0).uniform(0, 1, len(data)))
    with pytest.warns(bj.DataWarning, match="every visit is taken at age"):
        bj.trial_tables(fit("Sex * age + C(visit)", days).kenward_roger(), "Sex", "visit")
    with pytest.warns(bj.SmallSampleWarning, match="as few as 1 subject"):
        fit("I(Subject == 'M01') + age", data).robust("CR2")
    with pytest.warns(bj.SmallSampleWarning, match="too few to adjust"):
        fit("C(age)", data).bootstrap(20, progressbar=False).contrast("age", adjust="holm")


def test_two_visits_have_an_unstructured_covariance(orthodont):
    data = orthodont.query("age < 11")
    fit = bj.JointModel(UNSTRUCTURED, data).fit_mle(reml=True).kenward_roger()
    exact = stats.ttest_ind(*map(np.diff, by_sex(data)))
    assert fit.anova()["p_value"].iloc[-1] == pytest.approx(exact.pvalue[0], rel=1e-4)


@pytest.mark.slow
def test_one_command_gives_sass_table_for_adam_data(reference_file, tmp_path, capsys):
    data = pd.read_csv(reference_file("antidepressant.csv"))
    data["WEEK"] = data["VISIT"].map({4: 1, 5: 2, 6: 4, 7: 12})
    data.assign(AVISIT="Week " + data["WEEK"].astype(str)).to_csv(tmp_path / "trial.csv")
    formula = "CHANGE | PATIENT | WEEK ~ BASVAL * AVISIT + THERAPY * AVISIT"
    command = [
        "trial",
        str(tmp_path / "trial.csv"),
        formula,
        "--arm",
        "THERAPY",
        "--visit",
        "AVISIT",
    ]
    assert (
        main([*command, "--reference", "PLACEBO", "--json", "--report", str(tmp_path / "r.html")])
        == 0
    )
    printed = json.loads(capsys.readouterr().out)
    last = printed["differences"][-1]
    assert (last["AVISIT"], last["contrast"]) == ("Week 12", "DRUG - PLACEBO")
    assert (last["estimate"], last["p_value"]) == pytest.approx((-2.8018, 0.0131), abs=5e-5)
    assert [row["AVISIT"] for row in printed["means"][::2]] == [f"Week {k}" for k in (1, 2, 4, 12)]
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "could not be drawn" not in page
    assert main([*command, "--adjust", "holm"]) == 0
    for text in (page, capsys.readouterr().out):
        assert "Type III tests" in text
        assert "2.802" in text


def test_kenward_roger_with_perfectly_correlated_effects_is_dense_algebra():
    """The expected information in the entries of G, as pbkrtest takes it."""
    rng, times = np.random.default_rng(0), np.arange(5.0)
    data = pd.DataFrame({"id": np.repeat(range(18), 5), "t": np.tile(times, 18)})
    # The noise has no slope within a subject, which puts the maximum on the boundary.
    noise = rng.normal(size=(18, 5))
    noise -= np.outer(noise @ (times - 2) / 10, times - 2)
    data["y"] = (rng.normal(size=(18, 1)) * (1 + 0.2 * times) + noise).ravel()
    data = data.drop([1, 7, 8, 30])
    model = bj.JointModel("y | id | t ~ t + (1 + t | id)", data, covariance="independent")
    fit = model.fit_mle(reml=True)
    level, correlation, slope, residual = fit.variance_components()["estimate"]
    assert correlation == pytest.approx(1)
    x, t = np.c_[np.ones(len(data)), data["t"]], data["t"].to_numpy()
    same = np.equal.outer(data["id"].to_numpy(), data["id"].to_numpy())
    parts = np.array([same, same * np.add.outer(t, t), same * np.outer(t, t), np.eye(len(t))])
    inverse = np.linalg.inv(
        np.tensordot([level**2, level * slope, slope**2, residual**2], parts, 1)
    )
    covariance = np.linalg.inv(x.T @ inverse @ x)
    projected = (inverse - inverse @ x @ covariance @ x.T @ inverse) @ parts
    information = np.einsum("aij,bji->ab", projected, projected) / 2
    gradient = (covariance @ x.T @ inverse @ parts @ inverse @ x @ covariance)[:, 1, 1]
    df = 2 * covariance[1, 1] ** 2 / (gradient @ np.linalg.solve(information, gradient))
    assert fit.kenward_roger().summary().loc[("beta", "t"), "df"] == pytest.approx(df, rel=1e-5)
    assert df < 18 < fit.satterthwaite().summary().loc[("beta", "t"), "df"]
    assert any("far too many" in note for note in fit.satterthwaite().notes)


def test_kenward_roger_counts_the_sites_when_their_variance_is_estimated_at_zero(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(36), 3), "t": np.tile(range(3), 36)})
    data = data.eval("site = id // 6").eval("arm = site % 2")
    data["y"] = rng.normal(size=36)[data["id"]] + rng.normal(size=len(data))
    data["y"] -= data.groupby("site")["y"].transform("mean")
    formula = "y | id | t ~ arm + t + (1 | id) + (1 | site)"
    fit = bj.JointModel(formula, data, covariance="independent").fit_mle(reml=True)
    assert fit.params["random"]["site: sd(Intercept)"] == 0
    # Six sites, less the two arms' means.
    assert fit.kenward_roger().summary().loc[("beta", "arm"), "df"] == pytest.approx(4)
    assert not any("far too many" in note for note in fit.kenward_roger().notes)
    assert any("far too many" in note for note in fit.satterthwaite().notes)
    monkeypatch.setattr("bayes_jmcm.results.corrections.whole_covariance._CLUSTER_RESPONSES", 10)
    assert any("too large to allow for it" in note for note in fit.kenward_roger().notes)


def test_degrees_of_freedom_say_that_they_take_a_subjects_zero_variance_as_known():
    data = pd.DataFrame({"id": np.repeat(range(6), 5), "t": np.tile(range(5), 6)})
    data = data.assign(arm=data["id"] % 2, y=np.random.default_rng(0).normal(size=30))
    data["y"] -= data.groupby("id")["y"].transform("mean")
    for shift, df in ((0, 28), (3, 4)):
        rows = data.eval(f"y = y + {shift} * id")
        model = bj.JointModel("y | id | t ~ arm + (1 | id)", rows, covariance="independent")
        fit = model.fit_mle(reml=True)
        for corrected in (fit.kenward_roger(), fit.satterthwaite()):
            test, tables = (
                corrected.wald_test("arm"),
                (corrected.contrast("arm"), corrected.anova()),
            )
            assert test.den_df == pytest.approx(df, rel=1e-3)
            for notes in (corrected.notes, test.notes, *(t.attrs.get("notes", []) for t in tables)):
                assert any("known to be zero" in note for note in notes) == (shift == 0)


def test_the_two_plain_sandwiches_share_a_name_only_where_they_are_equal(orthodont):
    model = bj.JointModel("distance | Subject | age ~ age | age | lag", orthodont)
    for reml in (False, True):
        robust = model.fit_mle(reml).robust()
        errors = [fit.stderr()["beta"] for fit in (robust, robust.satterthwaite())]
        assert np.allclose(*errors, rtol=1e-5) == ("CR0" in str(robust)) == reml
