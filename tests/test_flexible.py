"""``covariance="flexible"``: its likelihood against dense algebra, and its whole workflow."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_jmcm as bj
from bayes_jmcm.inference import mode
from bayes_jmcm.likelihood.dense import kernel_simd
from tests import dense, mixed

GROWTH = "distance | Subject | age ~ Sex + s(age)"
QUIET = {"random_seed": 1, "progressbar": False}


def study(subjects=24):
    frame = mixed.study(subjects=subjects).eval("w = 1 + x ** 2")
    return frame.dropna().sort_values(["id", "time"], ignore_index=True)


def flexible(frame, rest="", **options):
    return bj.JointModel(
        f"y | id | time ~ time + x {rest}", frame, covariance="flexible", **options
    )


def a_point(model):
    """Negative diagonals and a curvature that is not small, so that signs and curves matter."""
    return model.start.coordinates + np.random.default_rng(3).normal(0, 0.4, model.core.layout.size)


def sources(model, point, frame):
    """The manual's covariance over a sorted frame, from the reported values and two bases."""
    values = mixed.reported(model, model.core.layout.canonical(point))
    time, same = frame["time"].to_numpy(), np.equal.outer(*[frame["id"].to_numpy()] * 2)
    sd, correlation, slope_sd = values["random"].iloc[:3]
    across = correlation * sd * slope_sd
    # The factor is triangular for the centred time, with a positive diagonal.
    to_centred = np.array([[1, time.mean()], [0, 1]])
    covariance = to_centred @ [[sd**2, across], [across, slope_sd**2]] @ to_centred.T
    level, tilt = covariance[0] / np.sqrt(covariance[0, 0])
    factor = [[level, 0], [tilt, np.sqrt(max(covariance[1, 1] - tilt**2, 0))]]
    loadings = np.c_[1 + 0 * time, time - time.mean()] @ factor
    if "curvature" in values:
        curves = model.design.effects[0].basis[:, 2:]
        loadings += curves @ values["curvature"].to_numpy().reshape(2, -1).T
    variance = np.ones(len(time))
    if not model.family.is_discrete:
        variance = np.exp(model.design_matrices()["lambda"].to_numpy() @ values["lambda"])
    weights = frame["w"].to_numpy() if model.options["weights"] else 1.0
    share, power = values["serial"]
    log_range = values["gamma"].iloc[0] + values["gamma"].get("arm", 0) * frame["arm"].to_numpy()
    decay = np.exp(-((np.abs(time[:, None] - time) / np.exp(log_range)) ** power))
    sds = np.sqrt(variance / weights)
    nugget = values.get(("nugget", "sd"), 0.0)
    result = {
        "measurement error": np.diag((share * variance + nugget**2) / weights),
        "serial": (1 - share) * decay * np.outer(sds, sds) * same,
        "between subjects": loadings @ loadings.T * same,
    }
    if (site_sd := values.get(("random", "site: sd(Intercept)"))) is not None:
        same_site = np.equal.outer(*[frame["site"].to_numpy()] * 2)
        result["between levels of site"] = site_sd**2 * same_site
    return np.c_[1 + 0 * time, time, frame["x"]] @ values["beta"], result


def log_likelihood(model, point, frame, nu):
    mean, parts = sources(model, point, frame)
    residual = frame["y"].to_numpy() - (np.exp(mean) if model.link == "log" else mean)
    scale = sum(parts.values())
    groups = frame.groupby("site" if "between levels of site" in parts else "id").indices.values()
    return sum(
        stats.multivariate_t(shape=scale[np.ix_(rows, rows)], df=nu).logpdf(residual[rows])
        for rows in groups
    )


def assert_right(model, frame, total, nu=np.inf):
    point = a_point(model)
    value, gradient = total(point, 1 / nu)
    assert value == pytest.approx(log_likelihood(model, point, frame, nu), abs=1e-7)
    by_differences = dense.gradient(lambda x: total(x, 1 / nu)[0], point)
    np.testing.assert_allclose(gradient[:-1], by_differences, rtol=1e-5, atol=1e-4)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    ("rest", "options"),
    [
        ("", {}),
        ("| arm | arm", {"family": "t", "weights": "w", "nugget": True}),
        ("+ (1 | site)", {}),
        ("", {"link": "log"}),
        ("| arm | arm", {"family": "t", "weights": "w", "nugget": True, "engine": "graph"}),
    ],
)
def test_the_likelihood_and_its_gradient(rest, options, interpreted):
    frame = study(12)
    model = flexible(frame, rest, **options)
    assert_right(model, frame, model.engine.total(), 5.0 if "family" in options else np.inf)


@pytest.mark.slow
def test_the_vector_kernel(monkeypatch):
    frame = study(200)
    model = flexible(frame, "| arm | arm", family="t", weights="w", nugget=True)
    monkeypatch.setattr("bayes_jmcm.likelihood.dense.engine.FEWEST_PAIRS", 0)
    assert isinstance(model.engine.total().arrays, kernel_simd.Arrays)
    assert_right(model, frame, model.engine.total(), 5.0)
    by_subject = model.engine.by_subject(a_point(model), 0.2)[0]
    np.testing.assert_allclose(model.engine.log_densities(a_point(model), 0.2), by_subject)


@pytest.mark.slow
def test_a_binary_response_has_the_standardised_covariance():
    frame = study(12).assign(y=lambda table: (table["y"] > 2).astype(int))
    model = flexible(frame, family=bj.Bernoulli(points=4096), link="probit")
    point, total = a_point(model), model.engine.total()
    mean, parts = sources(model, point, frame)
    sign, latent = 2 * frame["y"].to_numpy() - 1, sum(parts.values())
    latent *= np.outer(*[sign / np.sqrt(np.diag(latent))] * 2)
    expected = sum(
        stats.multivariate_normal(cov=latent[np.ix_(rows, rows)], seed=0).logcdf(
            (sign * mean)[rows]
        )
        for rows in frame.groupby("id").indices.values()
    )
    value, gradient = total(point, 0.0)
    assert value == pytest.approx(expected, abs=0.01)
    by_differences = dense.gradient(lambda x: total(x, 0.0)[0], point)
    np.testing.assert_allclose(gradient[:-1], by_differences, rtol=1e-4, atol=1e-4)


def test_the_curves_are_orthogonal_to_a_line_so_the_effects_keep_their_meaning():
    model = flexible(study())
    basis, time = model.design.effects[0].basis, model.study.visits.time
    np.testing.assert_allclose(basis.T @ basis / len(time), np.eye(8), atol=1e-9)
    np.testing.assert_allclose(basis[:, 1], stats.zscore(time))
    np.testing.assert_allclose(
        model.design.effects[0].basis_at(model.study.visits), basis, atol=1e-9
    )


def test_the_sources_and_the_draws_have_the_dense_covariance():
    frame = study(12)
    model = flexible(frame, "+ (1 | site) | arm", weights="w", nugget=True)
    point, rng = a_point(model), np.random.default_rng(0)
    mean, parts = sources(model, point, frame)
    variances = model.process.variances(point[None], np.arange(len(frame)))
    assert list(variances) == list(parts)
    for name, matrix in parts.items():
        np.testing.assert_allclose(variances[name][0], np.diag(matrix), err_msg=name)
    draws = np.array([model.process.draw(rng, point, 0.0) for _ in range(1500)]) - mean
    whitened = np.linalg.solve(np.linalg.cholesky(sum(parts.values())), draws.T)
    np.testing.assert_allclose(whitened @ whitened.T / 1500, np.eye(len(frame)), atol=0.13)


@pytest.fixture(scope="module")
def fit():
    return flexible(study(60)).fit_map(starts=0)


def test_shares_of_the_variance_forecasts_and_predicted_effects(fit):
    frame = study(60)
    mean, parts = sources(fit.model, fit.estimate.parameters[:-1], frame)
    covariance, table = sum(parts.values()), fit.variance_components().loc["share of variance"]
    for name, matrix in parts.items():
        share = np.mean(np.diag(matrix) / np.diag(covariance))
        assert table.loc[name, "estimate"] == pytest.approx(share, abs=1e-6)
    assert ((table["lower"] >= 0) & (table["upper"] <= 1)).all()

    rows = max(frame.groupby("id").indices.values(), key=len)
    residual, past = (frame["y"] - mean).to_numpy()[rows], rows[:-1]
    gain = np.linalg.solve(covariance[np.ix_(past, past)], covariance[past, rows[-1]])
    forecast = fit.predict(
        frame.loc[rows[-1:]], history=frame.loc[past], parameter_uncertainty=False
    )
    assert forecast["mean"].item() == pytest.approx(mean[rows[-1]] + gain @ residual[:-1])
    effects = parts["between subjects"] @ np.linalg.solve(covariance, frame["y"] - mean)
    np.testing.assert_allclose(fit.residuals("conditional"), frame["y"] - mean - effects, atol=1e-8)
    assert list(fit.random_effects()) == ["Intercept", "time"]


def test_a_scheduled_visit_that_a_forecast_skips_changes_nothing(orthodont):
    fit = bj.JointModel(GROWTH, orthodont, covariance="flexible").fit_map(starts=0)
    child = orthodont.query("Subject == 'M01'")
    covariance, mean = fit.covariance("M01").to_numpy(), fit.predict(child)["mean"].to_numpy()
    residual, seen = child["distance"].to_numpy() - mean, [0, 2]
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, 3])
    forecast = fit.predict(child.tail(1), history=child.iloc[seen], parameter_uncertainty=False)
    assert forecast["mean"].item() == pytest.approx(mean[3] + gain @ residual[seen])
    expected = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(residual[seen])
    assert fit.log_density(child.iloc[seen]).item() == pytest.approx(expected)
    assert fit.simulate(2, child.tail(1).assign(age=18), random_seed=0).notna().all(axis=None)


def test_what_the_priors_settle_is_not_made_to_look_precise(fit):
    model_based, robust = fit.stderr(), fit.robust().stderr()
    assert not np.allclose(robust["beta"], model_based["beta"], rtol=0.01)
    for name in ("gamma", "serial"):
        np.testing.assert_allclose(robust[name], model_based[name])
    with pytest.raises(ValueError, match="far too precise"):
        fit.bootstrap(3)


def test_a_fit_prints_saves_pickles_and_starts_from_its_own_values(fit, tmp_path):
    assert "curvature of the random effects" in str(fit)
    assert "factor 1" not in str(fit)
    fit.save(tmp_path / "fit.nc")
    for copy in (bj.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.variance_components(), fit.variance_components())
    again = fit.model.fit_map(start=fit.params)
    assert again.loglik == pytest.approx(fit.loglik, abs=0.05)


def test_simulate_takes_a_fits_values(fit):
    formula, schedule = fit.model.formula, study(60).drop(columns="y")
    simulated = bj.simulate(formula, fit.params, schedule, covariance="flexible", random_seed=0)
    expected = fit.model.process.draw(np.random.default_rng(0), fit.estimate.parameters[:-1], 0.0)
    np.testing.assert_allclose(simulated["y"], expected, atol=1e-4)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kind", ["days", "dates", "labels"])
def test_the_model_is_the_same_for_any_coding_of_time(orthodont, kind):
    years = orthodont["age"]
    time = {
        "days": 365.25 * years + 1e4,
        "dates": pd.Timestamp("2001-01-01") + pd.to_timedelta(years, "D"),
        "labels": pd.Categorical(years.map("age {:02}".format), ordered=True),
    }[kind]
    formula = "distance | Subject | when ~ Sex + age"
    first, second = (
        bj.JointModel(formula, orthodont.assign(when=when), covariance="flexible").fit_map(starts=0)
        for when in (years, time)
    )
    pd.testing.assert_series_equal(first.params["beta"], second.params["beta"], atol=1e-3)
    np.testing.assert_allclose(first.covariance(), second.covariance(), rtol=1e-2)


@pytest.mark.parametrize(
    ("variance", "has_smooth"), [("1", True), ("Sex", True), ("age", False), ("visit", False)]
)
def test_a_function_of_time_takes_the_place_of_the_variances_smooth(
    orthodont, variance, has_smooth
):
    data = orthodont.assign(visit=orthodont["age"].map("visit {}".format))
    model = bj.JointModel(f"{GROWTH} | {variance}", data, covariance="flexible")
    assert ("s(age)[1]" in model.design.variance.terms) == has_smooth


@pytest.mark.parametrize(
    ("rest", "options", "said"),
    [
        ("+ (1 | id)", {}, "already gives each subject"),
        ("+ (0 + time | id)", {}, "leave out their time"),
        ("| 1 | lag", {}, "one number for each subject"),
        ("", {"max_lag": 1}, "cut off at max_lag"),
        ("", {"priors": "flat"}, "needs proper priors"),
        ("", {"priors": {"serial": bj.Prior("Normal")}}, "can't be changed"),
    ],
)
def test_what_makes_no_sense_is_refused(rest, options, said):
    with pytest.raises(ValueError, match=said):
        flexible(study(), rest, **options)


def test_maximum_likelihood_and_hand_written_models_are_refused(fit):
    with pytest.raises(bj.FormulaError, match="Use sample or fit_map"):
        fit.model.fit_mle()
    with pytest.raises(ValueError, match="only JointModel"):
        bj.Longitudinal.dist(bj.Panel([1, 1], [0, 1]), 0, 0, 0, covariance="flexible")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_jmcm.ConvergenceWarning")
def test_a_posterior_and_its_whole_workflow(orthodont, tmp_path):
    """How often a run has no warning at all is for the studies to measure, over many seeds."""
    posterior = bj.JointModel(GROWTH, orthodont, covariance="flexible").sample(**QUIET)
    assert posterior.diagnostics.r_hat < 1.02
    assert posterior.diagnostics.divergences < 10
    # The two sexes' average distances differ by 2.32 mm, with a standard error of 0.76.
    effect = posterior.contrast("Sex").iloc[0]
    assert effect["estimate"] == pytest.approx(2.32, abs=0.4)
    assert effect["sd"] == pytest.approx(0.76, rel=0.2)
    stored = posterior.idata["posterior"]
    np.testing.assert_allclose(
        stored["curvature"].mean(("chain", "draw")), posterior.params["curvature"]
    )
    assert posterior.variance_components().loc[
        "share of variance", "estimate"
    ].sum() == pytest.approx(1)
    posterior.report(tmp_path / "report.html")
    posterior.save(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(bj.load(tmp_path / "posterior.nc").summary(), posterior.summary())


@pytest.mark.slow
def test_the_search_for_the_mode_relaxes_a_smooth_variance(monkeypatch):
    """With components, that search is made however poor a constant variance is."""
    searches, search = [], mode._search
    monkeypatch.setattr(mode, "_OUT_OF_REACH", -np.inf)
    monkeypatch.setattr(mode, "_search", lambda *args: searches.append(args) or search(*args))
    flexible(study()).fit_map(starts=0)
    first_scales, is_held = searches[-1][-2:]
    assert (len(searches), first_scales.max(), is_held.any()) == (2, -5, False)


@pytest.mark.slow
def test_the_prior_is_uniform_in_the_share_and_the_power_and_seldom_singular(orthodont):
    model = bj.JointModel(GROWTH, orthodont, covariance="flexible")
    drawn = model.sample_prior(400, random_seed=0)["prior"]
    share, power = drawn["serial"].to_numpy()[0].T
    assert min(stats.kstest(each, "uniform").pvalue for each in (share, power - 1)) > 0.001
    points = drawn["coordinates"].to_numpy()[0] @ model.core.prior.to_coordinates.T
    np.testing.assert_allclose(special.ndtr(model.core.layout.of("serial", points)[:, 0]), share)
    matrices = model.process.scale(points, 0)
    sd = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    smallest = np.linalg.eigvalsh(matrices / sd[:, None] / sd[..., None])[:, 0]
    assert np.mean(smallest < 1e-4) < 0.05
