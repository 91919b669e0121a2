"""The effects of sites under the t family, the log link and the discrete families."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayes_jmcm as bj
from bayes_jmcm.cli import main
from bayes_jmcm.inference.point import Estimate
from tests.likelihood.copula.test_copula import at

FIXED = "y | id | t ~ t"
FORMULA, QUIET = f"{FIXED} + (1 | site)", {"random_seed": 1, "progressbar": False}
# Each model's options, and its parameters besides the sites' effects.
MODELS = {
    "Poisson": ({"family": "poisson"}, {"beta": [1.0, 0.1]}),
    "t": ({"family": "t"}, {"beta": [1.0, 0.1], "lambda": [-1.0], "nu": 5.0}),
    "log link": ({"link": "log"}, {"beta": [1.0, 0.1], "lambda": [-2.0]}),
    "Bernoulli": ({"family": "bernoulli"}, {"beta": [-0.3, 0.3]}),
    "ordinal": ({"family": "ordinal"}, {"beta": [0.3], "cutpoints": [-0.5, 1.0]}),
    "large counts": ({"family": "poisson"}, {"beta": [5.0, 0.1]}),
    "beta-binomial": ({"family": bj.BetaBinomial("n")}, {"beta": [0.0, 0.3], "lambda": [-2.0]}),
    "extra zeros": ({"family": bj.Poisson(zero_inflated=True)}, {"beta": [1, 0], "zeros": [-1]}),
}


def simulated(name, subjects=60, sites=6, formula=FORMULA, sds=(0.6,)):
    options, truth = MODELS[name]
    data = pd.DataFrame({"id": np.repeat(range(subjects), 3), "t": [0, 1, 2] * subjects, "n": 12})
    data = data.assign(site=data["id"] % sites, rater=np.arange(len(data)) % 5)
    truth = truth | {"gamma": [0.0], "random": list(sds)}
    return bj.simulate(formula, truth, data, covariance="exponential", random_seed=0, **options)


def built(name, data, formula=FORMULA, **options):
    return bj.JointModel(formula, data, **{"covariance": "exponential"} | MODELS[name][0] | options)


def with_offsets(fit, name, data):
    """The fitted model with no sites, but with the column `shift` as an offset."""
    model = built(name, data.assign(shift=0.0), f"{FIXED} + offset(shift)")
    params = {block: values for block, values in fit.params.items() if block != "random"}
    point = at(model, params).estimate.parameters
    point[-1] = np.log(fit.nu)
    return bj.Fit(model, "mle", Estimate(point, np.zeros((len(point), 0)), 0.0, None, {}))


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", MODELS)
def test_a_known_site_is_an_offset(name):
    data = simulated(name)
    fit = built(name, data).fit_map()
    data["shift"] = fit.random_effects()["Intercept"][data["site"]].to_numpy()
    plain, held = with_offsets(fit, name, data), {"parameter_uncertainty": False}
    densities = plain.log_density(data)
    assert fit.loglik == pytest.approx(densities.sum(), abs=0.02)
    np.testing.assert_allclose(fit.log_density(data, known_groups=True), densities, atol=1e-6)
    new, history = data.query("t == 2 and id < 3"), data.query("t < 2 and id < 3")
    pd.testing.assert_frame_equal(
        fit.predict(new, history=history, known_groups=True, **held),
        plain.predict(new, history=history, **held),
    )
    pd.testing.assert_frame_equal(
        fit.simulate(3, known_groups=True, random_seed=0, **held),
        plain.simulate(3, data, random_seed=0, **held),
    )


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", MODELS)
def test_a_new_site_is_an_integral_over_its_effect(name):
    """Each node of a fine grid is a subject of the model with offsets."""
    data = simulated(name)
    fit = built(name, data).fit_map()
    plain, held = with_offsets(fit, name, data), {"parameter_uncertainty": False}
    grid, sd = np.linspace(-4.5, 4.5, 181), fit.params["random"].item()
    copies = pd.concat([data[:3].assign(id=i, shift=sd * z) for i, z in enumerate(grid)])
    new, history = copies.query("t == 2"), copies.query("t < 2")
    log_prior = special.log_softmax(-(grid**2) / 2)
    log_joint = log_prior + plain.log_density(history).to_numpy()
    assert fit.log_density(data[:2]).item() == pytest.approx(special.logsumexp(log_joint), abs=5e-3)
    # A history is too unlikely to forecast from at the furthest nodes, which have no weight.
    for log_weights, past in ((log_prior, None), (log_joint, data[:2])):
        weights = special.softmax(log_weights)
        kept = np.flatnonzero(weights > 1e-9)
        given = None if past is None else history[history["id"].isin(kept)]
        by_node = plain.predict(new.iloc[kept], history=given, **held)
        means, sds = (by_node[x].to_numpy().reshape(len(kept), -1) for x in ("mean", "sd"))
        forecast = fit.predict(data[2:3], history=past, **held)
        np.testing.assert_allclose(forecast["mean"], mean := weights[kept] @ means, rtol=3e-3)
        if name not in ("Bernoulli", "ordinal"):
            variance = weights[kept] @ (sds**2 + (means - mean) ** 2)
            np.testing.assert_allclose(forecast["sd"], np.sqrt(variance), rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t", "log link", "large counts"])
def test_simulated_new_sites_fall_within_the_forecasts_limits(name):
    data = simulated(name)
    fit = built(name, data).fit_map()
    new = data[:2].assign(id=[0, 1], site="new")
    draws = fit.simulate(4000, new, random_seed=0, parameter_uncertainty=False).to_numpy()
    forecast = fit.predict(new, prob=0.8, parameter_uncertainty=False)
    for limit, share in (("lower", 0.1), ("upper", 0.9)):
        below = np.mean(draws < forecast[[limit]].to_numpy(), axis=1)
        np.testing.assert_allclose(below, share, atol=4 * np.sqrt(0.09 / 4000))
    apart = fit.simulate(4000, new.drop(columns="site"), random_seed=0, parameter_uncertainty=False)
    assert stats.spearmanr(*draws, alternative="greater").pvalue < 1e-6
    assert stats.spearmanr(apart.T).pvalue > 1e-3


@pytest.mark.slow
def test_slopes_and_crossed_raters_give_the_forecast_of_the_normal_family():
    """With so many degrees of freedom, the sites' effects can be integrated out densely."""
    formula = f"{FIXED} + (1 + t || site) + (1 | rater)"
    data = simulated("t", 120, 12, formula, sds=(0.5, 0.2, 0.3))
    fit = built("t", data, formula, family=bj.StudentT(1e7)).fit_map()
    rows, (level, slope, rater) = data[:3].assign(rater=[7, 8, 7]), fit.params["random"] ** 2
    t, same_rater = rows["t"].to_numpy(), np.equal.outer(*[rows["rater"].to_numpy()] * 2)
    matrix = fit.scale().to_numpy() + level + slope * np.outer(t, t) + rater * same_rater
    mean = np.c_[np.ones(3), t] @ fit.params["beta"]
    gain = np.linalg.solve(matrix[:2, :2], matrix[:2, 2])
    expected = [
        mean[2] + gain @ (rows["y"] - mean)[:2],
        (matrix[2, 2] - gain @ matrix[:2, 2]) ** 0.5,
    ]
    forecast = fit.predict(rows[2:], history=rows[:2], parameter_uncertainty=False)
    np.testing.assert_allclose(forecast[["mean", "sd"]].iloc[0], expected, atol=0.02)
    density = stats.multivariate_normal(mean, matrix).logpdf(rows["y"])
    assert fit.log_density(rows).item() == pytest.approx(density, abs=0.05)
    among = fit.predict(data.query("t == 2"), history=data.query("t < 2"))
    np.testing.assert_allclose(fit.predict(data[2:3], history=data[:2]), among[:1])
    assert list(fit.random_effects("site")) == ["Intercept", "t"]


def out_of_many(trials, formula):
    """A fit to binomial responses with the effects of sites and raters, and its data."""
    data = simulated("Poisson", sites=10).assign(n=trials)
    predictor = np.linspace(-1, 1, 10)[data["site"]] + np.linspace(-1, 1, 5)[data["rater"]]
    if "rater" not in formula:
        predictor = np.linspace(-1.5, 1.5, 10)[data["site"]]
    data["y"] = np.random.default_rng(0).binomial(trials, special.expit(predictor))
    options = {"family": bj.Binomial("n"), "covariance": "independent"}
    return bj.JointModel(formula, data, **options).fit_map(), data


@pytest.mark.slow
@pytest.mark.parametrize("trials", [20, 3_000, 100_000])
def test_the_fit_and_the_integral_follow_responses_that_are_very_precise(trials):
    fit, data = out_of_many(trials, "y | id | t ~ (1 | site)")
    rows, level, sd = data[:3], fit.params["beta"].item(), fit.params["random"].item()
    z = np.linspace(-7, 7, 200_001)
    p = special.expit(level + sd * z)
    log_joint = stats.binom.logpmf(rows[["y"]][:2], trials, p).sum(axis=0) + stats.norm.logpdf(z)
    density = special.logsumexp(log_joint) + np.log(z[1] - z[0])
    assert fit.log_density(rows[:2]).item() == pytest.approx(density, abs=1e-3)
    forecast = fit.predict(rows[2:], history=rows[:2], parameter_uncertainty=False).iloc[0]
    mean = trials * special.softmax(log_joint) @ p
    assert forecast["mean"] == pytest.approx(mean, abs=0.01 * forecast["sd"])


@pytest.mark.slow
@pytest.mark.parametrize("trials", [20, 2_000])
def test_a_history_across_raters_equals_dense_quadrature(trials):
    """The history's two predictors are bivariate normal, and the third is normal given them."""
    fit, data = out_of_many(trials, "y | id | t ~ (1 | site) + (1 | rater)")
    level, (site, rater) = fit.params["beta"].item(), fit.params["random"] ** 2
    grid, covariance = np.linspace(-4.5, 4.5, 901), site + rater * np.eye(2)
    pairs = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1)
    log_prior = stats.multivariate_normal(cov=covariance).logpdf(pairs) + np.log(0.01**2)
    gain = np.linalg.solve(covariance, [site, site])
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    third = (pairs @ gain)[..., None] + np.sqrt(site + rater - site * gain.sum()) * nodes
    chance = special.expit(level + third) @ weights / weights.sum()
    for _, rows in data.query("id < 12").groupby("id"):
        log_mass = stats.binom.logpmf(rows[["y"]][:2], trials, special.expit(level + grid))
        log_joint = log_prior + np.add.outer(*log_mass)
        density = fit.log_density(rows[:2]).item()
        assert density == pytest.approx(special.logsumexp(log_joint), abs=0.03)
        forecast = fit.predict(rows[2:], history=rows[:2], parameter_uncertainty=False).iloc[0]
        mean = trials * np.sum(special.softmax(log_joint) * chance)
        assert forecast["mean"] == pytest.approx(mean, abs=0.02 * forecast["sd"])


@pytest.mark.slow
def test_an_outlying_history_that_the_nodes_miss_gets_a_warning():
    formula = f"{FIXED} + (1 + t || site)"
    data = simulated("t", 120, 12, formula, sds=(2.0, 1.0))
    with pytest.warns(bj.DataWarning, match="effects is rough for some subject"):
        built("t", data, formula).fit_map().log_density(data[:3].assign(y=[300, 0, -300]))


@pytest.mark.slow
def test_the_error_of_a_point_fit_widens_each_new_site_in_proportion():
    data = simulated("log link", sites=10)
    noise = np.random.default_rng(0).normal(size=len(data))
    data["y"] = 50 * np.exp(np.linspace(-1.5, 1.5, 10)[data["site"]]) + noise
    fit = built("log link", data, covariance="independent").fit_map()
    draws = fit.simulate(4000, data[:1], random_seed=0).iloc[0]
    limits = fit.predict(data[:1], prob=0.9)[["lower", "upper"]].iloc[0]
    np.testing.assert_allclose([np.mean(draws < x) for x in limits], [0.05, 0.95], atol=0.015)


@pytest.mark.parametrize("family", ["normal", bj.StudentT(1e7)], ids=str)
def test_a_history_from_another_site_says_nothing_of_the_new_one(family):
    data = simulated("t").eval("y = y + site")
    fit = built("t", data, family=family, covariance="independent").fit_map()
    moved, held = data[2:3].assign(site=5), {"parameter_uncertainty": False}
    forecast, alone = fit.predict(moved, history=data[:2], **held), fit.predict(moved, **held)
    np.testing.assert_allclose(forecast, alone, atol=0.05 * alone["sd"].item())
    assert fit.predict(data[2:3], history=data[:2])["sd"].item() < 0.8 * alone["sd"].item()


def poisson_glmm():
    """Independent counts, a model of them with stated priors, and each site's total."""
    data = simulated("Poisson", 30, 5)
    priors = {
        "beta": bj.Prior("Normal", mu=0, sigma=2),
        "random": bj.Prior("HalfNormal", sigma=0.7),
    }
    formula = "y | id | t ~ (1 | site)"
    model = built("Poisson", data, formula, covariance="independent", priors=priors)
    return model, data.groupby("site")["y"].sum().to_numpy()


def exact_posterior(totals):
    """The log posterior on a grid of the intercept and the sd, with the effects integrated out."""
    levels, sds, z = np.linspace(-2, 4, 241), np.linspace(0.005, 3, 300), np.linspace(-7, 7, 701)
    log_posterior = np.add.outer(-(levels**2) / 8, -((sds / 0.7) ** 2) / 2)
    for i, level in enumerate(levels):
        predictor = level + np.outer(sds, z)
        for total in totals:
            terms = total * predictor - 18 * np.exp(predictor) - z**2 / 2
            log_posterior[i] += special.logsumexp(terms, axis=1)
    return levels, sds, special.softmax(log_posterior)


@pytest.mark.slow
def test_the_posterior_and_its_mode_equal_numerical_integration():
    model, totals = poisson_glmm()
    levels, sds, mass = exact_posterior(totals)
    table = model.sample(2000, **QUIET).summary()
    for (_, row), grid, weights in zip(
        table.iterrows(), (levels, sds), (mass.sum(axis=1), mass.sum(axis=0)), strict=True
    ):
        mean = weights @ grid
        assert row["estimate"] == pytest.approx(mean, abs=4 * row["sd"] / row["ess_bulk"] ** 0.5)
        assert row["sd"] == pytest.approx(np.sqrt(weights @ (grid - mean) ** 2), rel=0.08)

    fit = model.fit_map()
    sd = fit.params["random"].item()
    assert sd == pytest.approx(sds[mass.sum(axis=0).argmax()], rel=0.05)

    def penalised(x):
        predictor = x[0] + x[1:]
        loglik = np.sum(totals * predictor - 18 * np.exp(predictor))
        return x[0] ** 2 / 8 + np.sum(x[1:] ** 2) / (2 * sd**2) - loglik

    best = optimize.minimize(penalised, np.zeros(6), jac="3-point", tol=1e-8).x
    effects = fit.random_effects()["Intercept"]
    np.testing.assert_allclose([fit.params["beta"].item(), *effects], best, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Bernoulli", "t"])
def test_a_posterior_through_the_workflow(name, tmp_path, interpreted):
    data = simulated(name, 48)
    data.loc[[4, 8], "y"] = np.nan
    formula = f"{FORMULA} + (1 | id)"
    model = built(name, data, formula, covariance="independent", missing="marginalize")
    posterior = model.sample(**QUIET)
    random = posterior.summary().loc["random"]
    assert list(random.index) == ["id: sd(Intercept)", "site: sd(Intercept)"]
    assert random.notna().all(axis=None)
    assert posterior.variance_components().loc["site", "estimate"].item() == random.iloc[1, 0]
    drawn = posterior.idata["posterior"]["effects"].mean(["chain", "draw"])
    np.testing.assert_allclose(posterior.random_effects("site")["Intercept"], drawn)
    assert "effects" not in posterior.vcov().index.get_level_values(0)

    posterior.save(tmp_path / "posterior.nc")
    loaded = bj.load(tmp_path / "posterior.nc")
    assert repr(loaded) == repr(posterior)
    for known in (False, True):
        forecasts = (x.predict(data[:3], known_groups=known) for x in (loaded, posterior))
        pd.testing.assert_frame_equal(*forecasts)
    posterior.report(tmp_path / "report.html")
    assert "could not be drawn" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "effects" in posterior.to_arviz(random_seed=0)["prior"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "term", "options"),
    [
        ("t", "", {"covariance": "flexible"}),
        ("t", "", {"covariance": "mcd", "priors": {"gamma": bj.Shrinkage()}}),
        ("t", "", {"engine": "graph"}),
        ("t", "", {"nugget": True, "weights": "n"}),
        ("log link", "+ s(rater)", {"priors": "flat"}),
        ("Poisson", "", {"priors": {"means": [bj.OnMean({"t": 0}, bj.Prior("Normal", sigma=9))]}}),
    ],
)
def test_other_features_leave_the_sites_effects_alike(name, term, options, interpreted):
    data = simulated(name)
    usual = built(name, data).fit_map()
    other = built(name, data, f"{FORMULA} {term}", **options).fit_map()
    np.testing.assert_allclose(other.random_effects("site"), usual.random_effects(), atol=0.15)
    forecasts = (fit.predict(data[2:3], history=data[:2])["mean"] for fit in (other, usual))
    np.testing.assert_allclose(*forecasts, rtol=0.25)


def test_priors_starts_and_units_of_a_slope():
    formula = f"{FIXED} + (0 + t | site) + (1 | id)"
    data = simulated("t", formula=formula, sds=(0.3, 0.4))
    fits = []
    for unit in (1, -1000):
        priors = {"random": {"site: sd(t)": bj.Prior("HalfNormal", sigma=0.1 / abs(unit))}}
        model = built("t", data.eval(f"t = t * {unit}"), formula, priors=priors, covariance="cs")
        fits.append(model.fit_map(starts=0))
    assert "the scale 0.1 for site: sd(t)" in " ".join(fits[0].notes)
    effects = [fit.random_effects("site") for fit in fits]
    np.testing.assert_allclose(effects[0], -1000 * effects[1], atol=1e-3)
    sds = [fit.params["random"]["site: sd(t)"] for fit in fits]
    assert sds[0] == pytest.approx(1000 * sds[1], rel=1e-2)
    again = fits[0].model.fit_map(start=fits[0].params)
    assert again.loglik == pytest.approx(fits[0].loglik, abs=1e-2)


def test_a_list_gives_each_sd_its_own_scale():
    priors = {"random": bj.Prior("HalfNormal", sigma=[0.1, 0.2, 0.3])}
    model = built("t", simulated("t"), f"{FORMULA} + (1 | rater) + (1 | id)", priors=priors)
    assert [group.unit for group in model.core.prior.learned] == pytest.approx([0.2, 0.3])


def test_what_is_refused():
    data = simulated("t")
    fit, normal = built("t", data).fit_map(), built("t", data, family="normal").fit_map()
    exponential = {"random": bj.Prior("Exponential", lam=1)}
    many = simulated("t", 1100, 550, FORMULA.replace("site", "id"))
    for call, message in [
        (fit.model.fit_mle, "Under the t family, the effects of site can't be integrated out"),
        (fit.robust, "The sandwich can't go with the effects of site"),
        (fit.bootstrap, "The bootstrap can't go with the effects of site"),
        (lambda: bj.compare({"t": fit, "normal": normal}), "AIC and BIC can't be compared"),
        (lambda: built("t", data, f"{FIXED} + (t | site)"), r"Write \|\| in place of \|"),
        (lambda: built("t", data, priors=exponential), 'must be like bj.Prior."HalfNormal"'),
        (lambda: built("t", data, priors={"random": {"site": "flat"}}), "each key of priors"),
        (lambda: built("t", data, priors={"effects": "flat"}), "priors has the key 'effects'"),
        (lambda: built("t", many), "Too many random effects"),
        (lambda: built("log link", data, f"{FORMULA} + (1 | id)"), "subject's random effects"),
        (lambda: bj.impute(fit.model, "rater", reference=0), "random effects of site"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_k_fold_leaves_out_whole_sites_and_loo_keeps_them():
    data = simulated("t", sds=(1.5,))
    models = {"sites": built("t", data), "none": built("t", data, FIXED)}
    posteriors = {name: model.sample(**QUIET) for name, model in models.items()}
    assert bj.compare(posteriors).loc["none", "difference"] > 20
    fits = {name: model.fit_map() for name, model in models.items()}
    folds = bj.compare(fits, method="kfold", n_jobs=1, progressbar=False, random_seed=0)
    assert folds.loc["sites", "elpd"] < bj.compare(posteriors).loc["sites", "elpd"] - 20


@pytest.mark.slow
def test_the_command_line(tmp_path, capsys):
    data, path, saved = simulated("Poisson"), str(tmp_path / "data.csv"), str(tmp_path / "fit.nc")
    data.to_csv(path, index=False)
    options = ["--family", "poisson", "--covariance", "exponential", "--method", "map", "--json"]
    assert main(["fit", path, FORMULA, *options, "--save", saved]) == 0
    fit = built("Poisson", data).fit_map()
    [component] = json.loads(capsys.readouterr().out)["variance_components"][:1]
    assert component["estimate"] == pytest.approx(fit.params["random"].item())
    data[:6].to_csv(path, index=False)
    assert main(["predict", saved, path, "--known-groups", "--json"]) == 0
    means = [row["mean"] for row in json.loads(capsys.readouterr().out)]
    np.testing.assert_allclose(means, fit.predict(data[:6], known_groups=True)["mean"])
