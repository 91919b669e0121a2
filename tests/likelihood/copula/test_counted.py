"""The binomial, the beta-binomial and zero-inflated counts, against SciPy and glmmTMB."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayes_jmcm as bj
from bayes_jmcm.likelihood.margins.extra_zeros import ExtraZeros
from bayes_jmcm.likelihood.margins.successes import Successes
from tests import dense
from tests.likelihood.copula.test_copula import INVERSE, at, latent_correlation, rectangle

# Each case's family and link, and its parameters besides those of the mean and the dependence.
CASES = {
    "zero-inflated NB": (
        bj.NegativeBinomial(zero_inflated="arm"),
        "log",
        {"lambda": [-0.5, 0.4], "zeros": [-1.0, 0.7]},
    ),
    "beta-binomial": (bj.BetaBinomial(trials="n"), "logit", {"lambda": [-1.5, 0.8]}),
    "zero-inflated Poisson": (bj.Poisson(zero_inflated="arm"), "log", {"zeros": [-0.3, -0.5]}),
    "binomial": (bj.Binomial(trials="n"), "logit", {}),
    "binomial, probit": (bj.Binomial(trials="n"), "probit", {}),
    "beta-binomial, cloglog": (bj.BetaBinomial(trials="n"), "cloglog", {"lambda": [0.5, -1.0]}),
}


def distribution(link, params, rows):
    """The share of extra zeros, and SciPy's distribution of the other responses."""
    predictor = params["beta"][0] + params["beta"][1] * rows["x"].to_numpy()
    arm = np.c_[np.ones(len(rows)), rows["arm"]]
    dispersion = np.exp(arm @ params["lambda"]) if "lambda" in params else None
    if link != "log":
        p = INVERSE[link](predictor)
        if dispersion is None:
            return 0, stats.binom(rows["n"], p)
        return 0, stats.betabinom(rows["n"], p / dispersion, (1 - p) / dispersion)
    share = special.expit(arm @ params["zeros"])
    mean = np.exp(predictor) / (1 - share)
    if dispersion is None:
        return share, stats.poisson(mean)
    return share, stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


def bounds(link, params, rows):
    (share, law), y = distribution(link, params, rows), rows["y"].to_numpy()
    tails = (share * (value >= 0) + (1 - share) * law.cdf(value) for value in (y - 1, y))
    return [special.ndtri(np.minimum(tail, 1)) for tail in tails]


def formula(params):
    return f"y | id | time ~ x | {'arm' if 'lambda' in params else 1}"


def case(name):
    """Irregular times and missed visits, with responses at both ends of their range."""
    family, link, params = CASES[name]
    data, rng = dense.ragged_study(1, 14, missed=0.2), np.random.default_rng(0)
    trials = rng.integers(1, 7, len(data))
    data = data.assign(n=trials, y=np.where(data["y"].isna(), np.nan, rng.integers(trials + 1)))
    params = params | {"beta": [0.1, 0.2], "gamma": [1.0, 0.1]}
    model = bj.JointModel(
        f"{formula(params)} | lag", data, family=family, link=link, missing="marginalize"
    )
    return model, link, params, data.sort_values(["id", "time"])


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", CASES)
def test_probabilities_equal_scipys_multivariate_normal(name):
    model, link, params, data = case(name)
    fit, expected = at(model, params), []
    for _, rows in data.groupby("id"):
        seen = rows["y"].notna().to_numpy()
        correlation = latent_correlation("hpc", params, rows)[np.ix_(seen, seen)]
        expected.append(np.log(rectangle(correlation, *bounds(link, params, rows[seen]))))
    point, total = fit.estimate.parameters[:-1], model.engine.for_sampling.total()
    np.testing.assert_allclose(model.engine.by_subject(point, 0.0)[0], expected, atol=0.01)
    np.testing.assert_allclose(fit.log_density(data), expected, atol=0.01)
    by_differences = dense.gradient(lambda x: total(x, 0.0)[0], point)
    np.testing.assert_allclose(total(point, 0.0)[1][:-1], by_differences, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(CASES)[:2])
def test_a_forecast_is_a_ratio_of_two_rectangles(name):
    model, link, params, data = case(name)
    rows = data.query("id == 5").assign(n=6)
    seen = np.r_[rows["y"].notna().to_numpy()[:-1], True]
    correlation = latent_correlation("hpc", params, rows)[np.ix_(seen, seen)]
    values, masses = np.arange(45 if link == "log" else 7), []
    for value in values:
        whole = rows[seen].assign(y=np.r_[rows["y"][seen][:-1], value])
        masses.append(rectangle(correlation, *bounds(link, params, whole)))
    masses = np.array(masses) / np.sum(masses)
    mean, limits = masses @ values, np.searchsorted(np.cumsum(masses), [0.025, 0.975])
    forecast = at(model, params).predict(rows[-1:], history=rows[:-1], parameter_uncertainty=False)
    expected = [mean, np.sqrt(masses @ (values - mean) ** 2), *limits]
    np.testing.assert_allclose(forecast.iloc[0], expected, rtol=5e-3)


def independent_data(link):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.repeat(range(120), 3), "time": [0, 1, 2] * 120})
    data = data.assign(arm=data["id"] % 2, x=rng.normal(size=360), n=rng.integers(2, 40, 360))
    if link != "log":
        return data.assign(y=rng.binomial(data["n"], rng.beta(4 * np.exp(0.3 * data["x"]), 6)))
    counts = rng.poisson(rng.gamma(4, np.exp(0.3 * data["x"])))
    return data.assign(y=counts * (rng.random(360) > 0.2 + 0.2 * data["arm"]))


@pytest.mark.slow_after(2)
@pytest.mark.filterwarnings("ignore:The counts vary")
@pytest.mark.parametrize("name", CASES)
def test_under_independence_the_maximum_is_scipys(name):
    family, link, params = CASES[name]
    data, names = independent_data(link), ["beta", *params]

    def negative_loglik(values):
        given = dict(zip(names, values.reshape(-1, 2), strict=True))
        share, law = distribution(link, given, data)
        with np.errstate(divide="ignore"):
            extra = np.log(share * (data["y"] == 0).to_numpy())
        return -np.mean(np.logaddexp(extra, np.log1p(-share) + law.logpmf(data["y"])))

    options = {"family": family, "link": link, "covariance": "independent"}
    fit = bj.JointModel(formula(params), data, **options).fit_mle()
    estimates = np.concatenate([fit.params[block] for block in names])
    best = optimize.minimize(negative_loglik, estimates + 0.05, jac="3-point", tol=1e-8)
    assert fit.loglik == pytest.approx(-best.fun * len(data), abs=1e-5)
    np.testing.assert_allclose(estimates, best.x, atol=1e-4)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("family", "variance", "loglik", "estimates", "errors"),
    [
        (
            bj.NegativeBinomial(zero_inflated=True),
            "arm",
            -769.94304,
            [0.319420, -1.833259, 0.620262, -0.955757],
            [0.0442233, 0.3524406, 0.4770255, 0.1477753],
        ),
        (
            bj.BetaBinomial(trials="n"),
            "arm",
            -904.07359,
            [0.267248, -2.191929, -0.121858],
            [0.0435084, 0.1573651, 0.2328937],
        ),
    ],
)
def test_under_independence_the_maximum_is_glmmtmbs(family, variance, loglik, estimates, errors):
    """From glmmTMB 1.1.5, whose dispersion has the other sign.

    Its mean leaves the extra zeros out, which with a constant share changes only the intercept.
    """
    data = independent_data(family.links[0])
    options = {"family": family, "covariance": "independent"}
    fit = bj.JointModel(f"y | id | time ~ x | {variance}", data, **options).fit_mle()
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    table = fit.summary().drop(("beta", "Intercept"))
    np.testing.assert_allclose(table["estimate"], estimates, atol=1e-4)
    np.testing.assert_allclose(table["stderr"], errors, rtol=1e-3)


@pytest.mark.parametrize(
    ("trials", "p", "theta"),
    [(5000, 0.3, None), (40, 0.999, None), (2000, 0.02, 1e-4), (300, 0.5, 20.0), (1, 0.2, 0.5)],
)
def test_both_tails_of_successes_keep_their_digits(trials, p, theta):
    values = np.arange(trials + 1.0)
    law = stats.betabinom(trials, p / theta, (1 - p) / theta) if theta else stats.binom(trials, p)
    mass = law.pmf(values)
    log_theta = np.log([[theta]]) if theta else None
    margin = Successes("logit", special.logit([[p]]), log_theta, np.zeros((1, 0)), trials=trials)
    [below], [above] = margin.tails(values)
    is_representable = mass > 1e-250
    for tail, expected in ((below, np.cumsum(mass)), (above, np.cumsum(mass[::-1])[::-1] - mass)):
        np.testing.assert_allclose(tail[is_representable], expected[is_representable], rtol=2e-5)
    assert (margin.mean.item(), margin.variance.item()) == pytest.approx(law.stats())
    latent = np.linspace(-4, 4, 32)
    np.testing.assert_array_equal(margin.response_at(latent)[0], law.ppf(special.ndtr(latent)))


def test_the_moments_and_quantiles_of_counts_with_extra_zeros():
    margin = ExtraZeros("log", np.log([[3.0]]), np.log([[0.5]]), np.zeros((1, 0)), np.zeros((1, 1)))
    values = np.arange(400)
    mass = (values == 0) / 2 + stats.nbinom.pmf(values, 2, 1 / (1 + 0.5 * 6)) / 2
    assert mass @ values == pytest.approx(margin.mean.item())
    assert mass @ (values - 3) ** 2 == pytest.approx(margin.variance.item())
    latent = np.linspace(-4, 4, 32)
    expected = np.searchsorted(np.cumsum(mass), special.ndtr(latent))
    np.testing.assert_array_equal(margin.response_at(latent)[0], expected)
