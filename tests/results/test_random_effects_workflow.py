"""Fits with random effects: other programs' numbers, boundaries, and what follows a fit."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_jmcm as bj
from bayes_jmcm.cli import main
from benchmarks.differential import mixed

SLOPES = "distance | Subject | age ~ age * Sex + (1 + age | Subject)"
SERIAL = {"covariance": "exponential", "nugget": True}
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def slopes():
    return bj.JointModel(SLOPES, bj.datasets.load("orthodont"), covariance="independent").fit_mle(
        reml=True
    )


def test_orthodont_as_nlme_has_it(slopes):
    assert slopes.loglik == pytest.approx(-216.29083, abs=1e-5)
    components = slopes.variance_components()["estimate"]
    expected = [
        5.786433**0.5,
        -0.2896272 / (5.786433 * 0.03252447) ** 0.5,
        0.03252447**0.5,
        1.7162037**0.5,
    ]
    np.testing.assert_allclose(components, expected, rtol=1e-4)
    assert components.index[1] == ("Subject", "cor(Intercept, age)")
    assert slopes.n_parameters == 4


def test_a_zero_variance_is_a_clean_maximum():
    milk = bj.datasets.load("milk")
    milk = milk.assign(t1=milk["Time"].clip(upper=3), t2=(milk["Time"] - 3).clip(lower=0))
    formula = "protein | Cow | Time ~ Diet + t1 + t2 + I(t2^2) + (1 | Cow)"
    fit = bj.JointModel(formula, milk, **SERIAL).fit_mle(reml=True)
    assert fit.loglik == pytest.approx(26.192748, abs=1e-5)
    table = fit.variance_components()
    np.testing.assert_allclose(
        table["estimate"], [0, 0.0237765**0.5, 0.0740805**0.5, 6.766592], rtol=1e-4
    )
    assert table["lower"].iloc[0] == 0 < table["upper"].iloc[0] < 0.3
    assert "Cow: sd(Intercept) is exactly zero" in " ".join(fit.notes)
    assert not fit.random_effects().to_numpy().any()
    assert fit.random_effects(prob=0.95)["upper"].isna().all()


def test_reml_leaves_a_zero_that_maximum_likelihood_ends_at():
    """Balanced groups, whose between mean square is just above the within one."""
    within = np.random.default_rng(0).normal(size=(40, 3))
    within -= within.mean(axis=1, keepdims=True)
    between = stats.zscore(np.arange(40), ddof=1) * np.sqrt(1.003 * np.sum(within**2) / 80 / 3)
    data = pd.DataFrame({"id": np.repeat(range(40), 3), "t": [0, 1, 2] * 40})
    data["y"] = (within + between[:, None]).ravel()
    model = bj.JointModel("y | id | t ~ (1 | id)", data, covariance="independent")
    assert model.fit_mle().params["random"].iloc[0] == 0
    of_subjects, of_errors = model.fit_mle(True, starts=0).variance_components()["estimate"] ** 2
    assert of_subjects / of_errors == pytest.approx(0.001, rel=0.05)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("formula", "file", "options", "logliks"),
    [
        (
            "Reaction | Subject | Days ~ Days + (Days | Subject)",
            "sleepstudy.csv",
            {},
            (-871.814136, -875.969672),
        ),
        (
            "pixel | Dog:Side | day ~ day + I(day^2) + (day | Dog) + (1 | Dog:Side)",
            "pixel.csv",
            {},
            (-412.605097,),
        ),
        (
            "sqrt(cd4) | id | time ~ time + I(time^2) + I(time^3) + (time | id)",
            "cd4.csv",
            SERIAL,
            (-7130.216924,),
        ),
        (
            "sqrt(cd4) | id | time ~ time + I(time^2) + I(time^3) + (1 | id)",
            "cd4.csv",
            SERIAL,
            (-7141.878812,),
        ),
    ],
)
def test_the_maxima_of_nlme_and_lme4(reference_file, formula, file, options, logliks):
    model = bj.JointModel(
        formula, pd.read_csv(reference_file(file)), **{"covariance": "independent"} | options
    )
    for reml, expected in zip((True, False), logliks, strict=False):
        assert model.fit_mle(reml=reml).loglik == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("rich", "options", "plain", "plain_options"),
    [
        ("(1 | Subject)", {"covariance": "cs"}, "1", {"covariance": "cs"}),
        ("(1 | Subject)", {"covariance": "independent", "nugget": True}, "1", {"covariance": "cs"}),
        ("(1 | Subject) | C(age) | pair", {"covariance": "pac"}, "1 | C(age) | pair", {}),
    ],
)
@pytest.mark.parametrize("reml", [False, True])
def test_components_that_cannot_be_told_apart_say_so(
    orthodont, rich, options, plain, plain_options, reml, tmp_path
):
    fit, same = (
        bj.JointModel(f"distance | Subject | age ~ age * Sex + {right}", orthodont, **own).fit_mle(
            reml
        )
        for right, own in ((rich, options), (plain, plain_options))
    )
    assert fit.loglik == pytest.approx(same.loglik, abs=1e-5)
    np.testing.assert_allclose(
        fit.summary().loc["beta"], same.summary().loc["beta"], rtol=1e-3, atol=1e-6
    )
    np.testing.assert_allclose(fit.covariance(), same.covariance(), rtol=1e-3)
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    assert "can't tell some variance components apart" in " ".join(loaded.notes)
    assert loaded.variance_components()["lower"].isna().any()


@pytest.mark.slow
def test_the_same_model_however_it_is_written(orthodont):
    data = orthodont.assign(year=orthodont["age"] + 1990, child=orthodont["Subject"])

    def loglik(random, **options):
        formula = f"distance | Subject | age ~ {random}"
        return (
            bj.JointModel(formula, data, **{"covariance": "independent"} | options).fit_mle().loglik
        )

    for same in (
        ["age + (age | Subject)", "(1 + year | child) + age", "(1 + age | Sex:Subject) + age"],
        ["age + (age || Subject)", "age + (1 | Subject) + (0 + age | Subject)"],
        ["age + (1 | Sex/Subject)", "age + (1 | Subject) + (1 | Sex)"],
    ):
        assert list(map(loglik, same)) == pytest.approx([loglik(same[0])] * len(same), abs=1e-6)
    assert loglik("age + (1 | Subject)") == pytest.approx(loglik("age", covariance="cs"))
    assert loglik("age", covariance="exponential") == pytest.approx(
        loglik("age", covariance="pac", max_lag=2)
    )


def test_a_forecast_is_the_line_of_the_subjects_effects(slopes, orthodont):
    boy = orthodont[:4]
    effects, new = slopes.random_effects().loc[boy["Subject"].iloc[0]], boy[:1].assign(age=17)
    marginal = slopes.predict(new, parameter_uncertainty=False).iloc[0]
    forecast = slopes.predict(new, history=boy, parameter_uncertainty=False).iloc[0]
    assert forecast["mean"] == pytest.approx(marginal["mean"] + effects @ [1, 17])
    intercept, correlation, slope, residual = slopes.variance_components()["estimate"]
    variance = intercept**2 + 34 * correlation * intercept * slope + (17 * slope) ** 2 + residual**2
    assert marginal["sd"] ** 2 == pytest.approx(variance)
    law = stats.multivariate_normal(slopes.components().mean, slopes.covariance())
    first = orthodont[orthodont["Subject"] == slopes.subject_weights().index[0]]
    assert slopes.log_density(first).iloc[0] == pytest.approx(law.logpdf(first["distance"]))


def test_a_test_of_a_variance_allows_for_its_boundary(slopes, orthodont):
    def fit(right):
        formula = f"distance | Subject | age ~ age * Sex + {right}"
        return bj.JointModel(formula, orthodont, covariance="independent").fit_mle(reml=True)

    test = slopes.lr_test(fit("(1 | Subject)"))
    assert test.p_value == pytest.approx(np.mean(stats.chi2([1, 2]).sf(test.statistic)))
    with pytest.raises(ValueError, match="random effects of Subject are not among"):
        slopes.lr_test(fit("(0 + I(age^2) | Subject)"))


@pytest.mark.parametrize(
    ("right", "covariance"), [("1", "cs"), ("1", "exponential"), ("(age | Subject)", "independent")]
)
def test_each_is_nested_in_the_unstructured_covariance(orthodont, right, covariance):
    def fit(right, **options):
        formula = f"distance | Subject | age ~ age + {right}"
        return bj.JointModel(formula, orthodont, **options).fit_mle()

    smaller, larger = fit(right, covariance=covariance), fit("1 | C(age) | pair")
    test = smaller.lr_test(larger)
    assert test.p_value == pytest.approx(
        stats.chi2(12 - smaller.n_parameters).sf(2 * (larger.loglik - smaller.loglik))
    )
    with pytest.raises(ValueError, match="not among the other's"):
        smaller.lr_test(fit("1 | C(age) | 1", covariance="mcd"))


def test_conditional_residuals_are_about_each_subjects_line(slopes, orthodont):
    effects = slopes.random_effects().loc[orthodont["Subject"]].to_numpy()
    expected = slopes.residuals() - effects[:, 0] - effects[:, 1] * orthodont["age"]
    np.testing.assert_allclose(slopes.residuals("conditional"), expected)


def test_simulated_subjects_share_their_site():
    rows = pd.DataFrame({"id": np.repeat(range(60), 2), "t": [0, 1] * 60}).eval("site = id // 6")
    formula, options = "y | id | t ~ (1 | site)", {"covariance": "independent", "random_seed": 0}
    data = bj.simulate(formula, {"beta": [0], "lambda": [0], "random": [3]}, rows, **options)
    fit = bj.JointModel(formula, data, covariance="independent").fit_mle()
    draws = fit.simulate(3000, rows, random_seed=0, parameter_uncertainty=False).T.corr()
    assert draws.loc[0, [2, 12]].tolist() == pytest.approx(
        [fit.correlation().iloc[0, 1], 0], abs=0.07
    )


@pytest.mark.slow
def test_the_posterior_and_its_workflow(slopes, tmp_path):
    posterior = slopes.model.sample(**QUIET)
    assert posterior.diagnostics.r_hat < 1.01
    drawn, found = posterior.variance_components(), slopes.variance_components()
    assert found["estimate"].between(drawn["lower"], drawn["upper"]).all()
    effects = posterior.random_effects(prob=0.9)
    assert (
        np.abs(effects["estimate"] - slopes.random_effects().stack()) < 0.3 * effects["sd"]
    ).all()
    assert posterior.residuals("whitened").std() == pytest.approx(0.95, abs=0.07)
    assert posterior.to_arviz("visit")["log_likelihood"]["response"].shape == (4, 1000, 108)
    posterior.save(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(bj.load(tmp_path / "posterior.nc").variance_components(), drawn)
    for result in (posterior, slopes, slopes.robust(), slopes.bootstrap(30, **QUIET)):
        result.report(tmp_path / "report.html")
        text = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert "Sources of variance" in text
        assert "could not be drawn" not in text


@pytest.mark.slow
def test_smooths_and_random_effects_together(tmp_path, capsys):
    formula = "protein | Cow | Time ~ s(Time) + (1 + Time | Cow) | s(Time) | s(lag)"
    main(["fit", "milk", formula, "--nugget", "--covariance", "mcd", "--method", "map", "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert printed["converged"]
    assert [row["group"] for row in printed["variance_components"]] == ["Cow"] * 3 + ["nugget"]
    plain = bj.JointModel(
        formula.replace(" + (1 + Time | Cow)", ""), bj.datasets.load("milk"), covariance="mcd"
    )
    assert printed["aic"] < plain.fit_map().aic + 10


def test_simulated_components_are_recovered():
    formula = "y | id | t ~ t + (1 + t | id)"
    truth = {
        "beta": [1, 2],
        "lambda": [0],
        "gamma": [0.5],
        "random": [2, -0.4, 0.3],
        "nugget": [0.7],
    }
    data = bj.simulate(
        formula, truth, subjects=600, times=range(10), covariance="gaussian", random_seed=0
    )
    table = (
        bj.JointModel(formula, data, covariance="gaussian", nugget=True).fit_mle().summary(0.999)
    )
    assert (
        pd.Series(np.concatenate(list(truth.values())), table.index)
        .between(table["lower"], table["upper"])
        .all()
    )


def test_degrees_are_searched_beside_random_effects(orthodont):
    formula, options = (
        "distance | Subject | age ~ Sex + (1 | Subject)",
        {"covariance": "independent"},
    )
    bounds = {"min_degrees": (0, 0, 0), "max_degrees": (2, 1, 0)}
    best = bj.select_degrees(formula, orthodont, progressbar=False, **bounds, **options).iloc[0]
    fit = bj.JointModel(
        formula, orthodont, degrees=tuple(best[["p", "d", "q"]]), **options
    ).fit_mle()
    assert (best["p"], best["bic"]) == pytest.approx((1, fit.bic))


@pytest.mark.parametrize(
    ("right", "options", "ask", "said"),
    [
        ("age | (1 | Subject)", {}, None, "where none is allowed"),
        ("age * (1 | Subject)", {}, None, "where none is allowed"),
        ("(s(age) | Subject)", {}, None, "can't be a random effect"),
        ("(1 | Subject) + (age | Subject)", {}, None, "Intercept twice"),
        ("(C(age) || Subject)", {}, None, "depend on its coding"),
        ("(1 | Subject:age)", {}, None, "use nugget=True"),
        ("(1 | Subject)", {"link": "log"}, None, "inside a log link"),
        ("(1 | Sex)", {"engine": "graph"}, None, "not the subject's own"),
        ("Sex + (1 | Sex)", {}, None, "fixed or random, and not both"),
        ("(age | Sex)", {"family": "t"}, None, "can't be correlated"),
        ("1 | 1 | lag", {"covariance": "cs"}, None, "one number for each subject"),
        ("1 | 1 | Sex", {}, None, "no dependence part"),
        ("1", {"covariance": "exponential", "max_lag": 2}, None, "cut off at max_lag"),
        ("1", {"nugget": 0.5}, None, "True or False"),
        ("(1 | age)", {}, lambda fit: fit.robust(), "tie all the subjects together"),
        ("(1 | age)", {}, lambda fit: fit.bootstrap(), "tie all the subjects together"),
        ("(1 | Subject)", {}, lambda fit: fit.regressogram(), "Use plots.variogram"),
        ("1", {}, lambda fit: fit.random_effects(), "no random effects"),
    ],
)
def test_what_cannot_be_done_well_is_refused(orthodont, right, options, ask, said):
    def build_and_ask():
        formula = f"distance | Subject | age ~ {right}"
        model = bj.JointModel(formula, orthodont, **{"covariance": "independent"} | options)
        return ask and ask(model.fit_mle())

    with pytest.raises(ValueError, match=said):
        build_and_ask()


def test_a_ridge_that_is_not_quite_level_ends_at_nlmes_maximum():
    case = mixed.draw_case(90210, 36)
    # From lme(y ~ t, random = ~ 1 | id, correlation = corGaus(form = ~ t, nugget = TRUE)).
    assert mixed.answer(case)["loglik"] == pytest.approx(-189.763243, abs=2e-6)


def test_degrees_of_freedom_beside_a_variance_that_is_nearly_zero():
    # lmerTest gives 8.4265, and so does dense algebra.
    assert mixed.answer(mixed.draw_case(90210, 37))["df"].iloc[0] == pytest.approx(8.4265, rel=5e-3)
