"""Ratios, margins, one-sided tests and derived quantities, against exact formulas and raw draws."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import bayes_jmcm as bj

UNSTRUCTURED = "distance | Subject | age ~ Sex * C(age) | C(age) | pair"
QUICK = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def children():
    return bj.datasets.load("orthodont")


def corrected(data, formula=UNSTRUCTURED):
    return bj.JointModel(formula, data).fit_mle(reml=True, starts=0).kenward_roger()


@pytest.fixture(scope="module")
def fit(children):
    return corrected(children)


@pytest.fixture(scope="module")
def posterior(children):
    return bj.JointModel("distance | Subject | age ~ Sex * C(age)", children).sample(**QUICK)


@pytest.fixture(scope="module")
def bootstrap(children):
    model = bj.JointModel("distance | Subject | age ~ Sex * age", children, covariance="cs")
    return model.fit_mle().bootstrap(399, random_seed=0, progressbar=False)


def boys_and_girls(data, column="distance"):
    """Return each sex's responses, with a row for each child and a column for each age."""
    wide = data.pivot(index=["Sex", "Subject"], columns="age", values=column)
    return wide.loc["Male"].to_numpy(), wide.loc["Female"].to_numpy()


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_a_margin_gives_the_exact_t_test(children, fit, alternative):
    boys, girls = boys_and_girls(children)
    exact = stats.ttest_ind(boys - 2, girls, alternative=alternative)
    table = fit.contrast("Sex", "age", null=2, alternative=alternative)
    assert table["p_value"].to_numpy() == pytest.approx(exact.pvalue, rel=1e-4)
    pd.testing.assert_frame_equal(table.iloc[:, :-1], fit.contrast("Sex", "age").iloc[:, :-1])


@pytest.mark.parametrize("log", ["log(distance)", "I(log2(distance))", "log10(distance)"])
def test_a_logged_response_gives_ratios_of_geometric_means(children, log):
    fit = corrected(children, UNSTRUCTURED.replace("distance", log))
    table = fit.contrast("Sex", "age", ratio=True, null=1.05, alternative="greater")
    boys, girls = map(np.log, boys_and_girls(children))
    assert table.index[0] == (8, "Male / Female")
    limits = np.exp(stats.ttest_ind(boys, girls).confidence_interval())
    assert table[["lower", "upper"]].to_numpy() == pytest.approx(limits.T, rel=1e-5)
    exact = stats.ttest_ind(boys - np.log(1.05), girls, alternative="greater")
    assert table["p_value"].to_numpy() == pytest.approx(exact.pvalue, rel=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_ratio_of_means_is_symmetric_in_the_log(children, sign):
    fit = corrected(children.assign(distance=sign * children["distance"]))
    means = fit.marginal_means("Sex", at={"age": 14})
    ratio = means["estimate"]["Male"] / means["estimate"]["Female"]
    # The sexes' means are independent, and their pooled variance has 25 degrees of freedom.
    error = np.hypot(*(means["sd"] / means["estimate"]))
    limits = ratio * np.exp(stats.t(25).interval(0.95)) ** error
    p_value = 2 * stats.t(25).sf(np.log(ratio) / error)
    row = fit.contrast("Sex", at={"age": 14}, ratio=True).iloc[0]
    assert row.tolist() == pytest.approx([ratio, ratio * error, 25, *limits, p_value], rel=1e-4)


@pytest.mark.parametrize("kind", ["copula", "lorelogram"])
def test_odds_ratios_and_risk_ratios_of_a_saturated_model(ohio, kind):
    formula = "resp | id | age ~ smoke * C(age)"
    if kind == "copula":
        fit = bj.JointModel(formula, ohio, family="bernoulli", covariance="independent").fit_mle()
    else:
        fit = bj.Lorelogram(formula, ohio).fit()
    cells = ohio.query("age == 0").groupby("smoke")["resp"].agg(["mean", "size"])
    p, n = cells.to_numpy().T
    for scale, logs, variances in [
        (None, np.log(p), (1 - p) / (n * p)),
        ("link", special.logit(p), 1 / (n * p * (1 - p))),
    ]:
        row = fit.contrast("smoke", at={"age": 0}, ratio=True, scale=scale).iloc[0]
        expected = stats.norm(logs[1] - logs[0], np.sqrt(variances.sum())).ppf([0.5, 0.025, 0.975])
        assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx(
            np.exp(expected), rel=1e-3
        )


@pytest.mark.parametrize(("alternative", "null"), [("greater", 0.5), ("greater", 3), ("less", 4)])
def test_one_sided_adjustments_follow_the_multivariate_t(children, fit, alternative, null):
    boys, girls = boys_and_girls(children)
    correlation = np.corrcoef(np.vstack([boys - boys.mean(0), girls - girls.mean(0)]).T)
    t = stats.ttest_ind(boys - null, girls).statistic * (1 if alternative == "greater" else -1)
    joint = stats.multivariate_t(shape=correlation, df=25, seed=0)
    asked = {"null": null, "alternative": alternative}
    table = fit.contrast("Sex", "age", adjust="simultaneous", **asked)
    expected = [1 - joint.cdf(np.full(4, x), maxpts=100_000) for x in t]
    assert table["p_value"].to_numpy() == pytest.approx(expected, abs=1e-3)
    two_sided = fit.contrast("Sex", "age", adjust="simultaneous")
    assert table.iloc[:, :-1].to_numpy() == pytest.approx(two_sided.iloc[:, :-1].to_numpy(), 1e-3)
    holm = fit.contrast("Sex", "age", adjust="holm", **asked)["p_value"]
    assert holm.min() == pytest.approx(min(4 * stats.t(25).sf(t.max()), 1), rel=1e-4)


def test_a_bootstrap_counts_its_refits_beyond_the_margin(bootstrap):
    beta = bootstrap.replicates["beta"]
    gaps = np.outer(beta["Sex[T.Male]:age"], [8, 14]) + beta[["Sex[T.Male]"]].to_numpy()
    asked = {"at": {"age": [8, 14]}, "null": 3, "alternative": "less"}
    table = bootstrap.contrast("Sex", "age", **asked)
    assert table["p_value"].to_numpy() == pytest.approx((np.sum(gaps >= 3, axis=0) + 1) / 400)
    adjusted = bootstrap.contrast("Sex", "age", adjust="simultaneous", **asked)["p_value"]
    assert np.all((table["p_value"] <= adjusted) & (adjusted <= 2 * table["p_value"]))
    assert adjusted.iloc[1] > table["p_value"].iloc[1]


def test_a_posterior_answers_from_its_draws(posterior):
    draws = posterior.marginal_draws(["Sex", "age"])
    assert dict(draws.sizes) == {"chain": 2, "draw": 1000, "Sex": 2, "age": 4}
    beta = posterior.idata["posterior"]["beta"]
    girls = beta.sel(beta_term=["Intercept", "C(age)[T.14]"]).sum("beta_term").to_numpy()
    assert draws.sel(Sex="Female", age=14).to_numpy() == pytest.approx(girls)
    boys = draws.sel(Sex="Male", age=14).to_numpy()
    asked = {"at": {"age": 14}, "alternative": "less"}
    difference = posterior.contrast("Sex", null=3, **asked).iloc[0]
    assert difference["probability"] == np.mean(boys - girls < 3)
    assert difference["prob_positive"] == np.mean(boys > girls)
    ratio = posterior.contrast("Sex", ratio=True, null=1.1, **asked).iloc[0]
    ratios = (boys / girls).ravel()
    limits = np.quantile(ratios, [0.025, 0.975])
    expected = [ratios.mean(), ratios.std(ddof=1), *limits, np.mean(ratios < 1.1)]
    assert ratio.tolist() == pytest.approx(expected, rel=1e-6)
    assert "probability" not in posterior.contrast("Sex")
    assert posterior.marginal_draws().dims == ("chain", "draw")


def test_a_difference_of_differences_gives_the_exact_t_test(children, fit):
    def extra_growth(mean):
        growth = mean[14] - mean[8]
        return growth["Male"] - growth["Female"]

    boys, girls = (each[:, -1] - each[:, 0] for each in boys_and_girls(children))
    exact = stats.ttest_ind(boys - 0.5, girls, alternative="greater")
    table = fit.derived(extra_growth, ["age", "Sex"], null=0.5, alternative="greater")
    row = table.loc["extra_growth", ["estimate", "df", "p_value"]]
    assert row.tolist() == pytest.approx([boys.mean() - girls.mean(), 25, exact.pvalue], rel=1e-4)


@pytest.mark.parametrize("kind", ["fit", "bootstrap", "posterior"])
def test_a_derived_difference_is_the_contrast(request, kind):
    result = request.getfixturevalue(kind)
    asked = {"null": 2, "alternative": "less", "adjust": "simultaneous", "prob": 0.9}
    derived = result.derived(lambda mean: mean["Male"] - mean["Female"], ["Sex", "age"], **asked)
    expected = result.contrast("Sex", "age", **asked).droplevel("contrast")
    pd.testing.assert_frame_equal(derived, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda mean: mean["male"], "raised KeyError.*'Female', 'Male'"),
        (lambda mean: np.log(-mean), "NaN or infinity .* for Female, Male"),
        (lambda mean: np.sqrt(mean["Female"] - 22.5), r"NaN or infinity in \d+ of the 2,000"),
        (lambda mean: None, "must return a number or a Series"),
        (lambda mean: mean.to_frame(), "must return a number or a Series"),
        (lambda mean: mean[mean > 22.6], "same labels"),
        ("Sex", "must be a function"),
    ],
)
def test_a_function_that_fails_is_named(posterior, function, message):
    with pytest.raises(ValueError, match=message):
        posterior.derived(function, "Sex")


def test_a_denominator_near_zero_is_never_silent(children):
    centred = children.assign(distance=children["distance"] - 21.3)
    model = bj.JointModel("distance | Subject | age ~ Sex * C(age)", centred)
    for result, of_derived in [
        (model.fit_mle(), "far from linear"),
        (model.sample(**QUICK), "tails"),
    ]:
        with pytest.warns(bj.DataWarning, match=r"denominator may be zero in Male / Female \(8\)"):
            table = result.contrast("Sex", "age", at={"age": [8, 14]}, ratio=True)
        assert table.isna().all(axis=1).tolist() == [True, False]
        with pytest.warns(bj.DataWarning, match=of_derived):
            result.derived(lambda mean: mean["Male"] / mean["Female"], "Sex", at={"age": 8})
        with pytest.warns(bj.DataWarning, match="ratio may be zero or negative"):
            row = result.contrast(
                "age", at={"Sex": "Female", "age": [14, 8]}, ratio=True, reference=14
            )
        assert row["lower"].item() < 0 < row["upper"].item()


def test_a_constant_has_no_test(fit):
    table = fit.derived(lambda mean: 100 * mean / mean[8], "age", adjust="holm", null=90)
    assert table["p_value"].isna().tolist() == [True, False, False, False]


def test_a_ratio_of_roots_is_named(children):
    fit = bj.JointModel("sqrt(distance) | Subject | age ~ Sex", children).fit_mle()
    with pytest.warns(bj.DataWarning, match=r"ratios of the means of sqrt\(distance\)"):
        fit.contrast("Sex", ratio=True)


def test_the_delta_method_warns_of_a_jump(fit):
    with pytest.warns(bj.DataWarning, match="far from linear"):
        fit.derived(lambda mean: mean["Male"] - mean["Female"] > 2, "Sex")


def test_a_derived_quantity_is_blank_only_if_it_cant_be_estimated(children):
    data = children.query("not (Sex == 'Male' and age == 14)")
    priors = {"beta": {"Sex:C(age)": bj.Shrinkage(1.0)}}
    with pytest.warns(bj.DataWarning, match="can't tell"):
        model = bj.JointModel("distance | Subject | age ~ Sex * C(age)", data, priors=priors)
    with pytest.warns(bj.DataWarning, match="1 of the 2 derived"):
        table = model.fit_map().derived(lambda mean: mean.groupby("Sex").mean(), ["Sex", "age"])
    assert table["estimate"].isna().to_dict() == {"Female": False, "Male": True}


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"alternative": "larger"}, "alternative must be one of"),
        ({"null": np.nan}, "one finite number"),
        ({"null": [1, 2]}, "one finite number"),
        ({"ratio": True, "null": 0}, "must be positive"),
        ({"ratio": "odds"}, "True or False"),
    ],
)
def test_a_question_that_makes_no_sense_is_refused(fit, asked, message):
    with pytest.raises(ValueError, match=message):
        fit.contrast("Sex", **asked)


def test_a_probit_has_no_ratio(ohio):
    fit = bj.Lorelogram("resp | id | age ~ smoke", ohio, link="probit").fit()
    with pytest.raises(ValueError, match="probit is not the log"):
        fit.contrast("smoke", ratio=True, scale="link")


def test_an_ordinal_hazard_ratio_says_which_way_it_counts():
    data = bj.to_long(bj.datasets.load("respdis"), time="visit")
    options = {"family": "ordinal", "link": "cloglog", "covariance": "independent"}
    fit = bj.JointModel("y | id | visit ~ trt + C(visit)", data, **options).fit_mle()
    tables = bj.trial_tables(fit, "trt", ratio=True, scale="link")
    # Counting back, a response has "survived" past a cutpoint if it lies below it.
    above = fit.marginal_means(["trt", "visit"], scale="response")["estimate"].unstack("trt")
    cumulative_hazards = -np.log(1 - above.to_numpy())
    expected = cumulative_hazards[:, 1] / cumulative_hazards[:, 0]
    np.testing.assert_allclose(expected, tables.differences["estimate"].iloc[0])
    assert "hazard ratio, counting back from the last level" in " ".join(repr(tables).split())
    assert "Each is the risk ratio." in repr(bj.trial_tables(fit, "trt", ratio=True))


def test_a_trials_tables_from_a_posterior(posterior, tmp_path):
    asked = {"ratio": True, "null": 1.05, "alternative": "greater", "weights": "proportional"}
    tables = bj.trial_tables(posterior, "Sex", **asked)
    pd.testing.assert_frame_equal(tables.differences, posterior.contrast("Sex", "age", **asked))
    assert tables.tests is None
    assert "probability that each is above 1.05" in repr(tables)
    assert "p_value" not in repr(tables)
    assert bj.plots.trial(tables, axes=Figure().subplots(1, 2))[1].get_ylabel() == "ratio"
    tables.report(tmp_path / "trial.html")
    page = (tmp_path / "trial.html").read_text(encoding="utf-8")
    assert "Ratios" in page
    assert "Type III" not in page
    assert "could not be drawn" not in page
