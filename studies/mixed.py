"""Simulation-based calibration of models with random effects, under their default priors."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from studies import calibration, dense
from studies.running import Report, Settings, tolerating_warnings

SUBJECTS, SITES, TIMES = 16, 4, np.array([0.0, 1, 2, 4, 7])
MODELS = {
    "slopes, exponential, nugget": (
        "y | id | time ~ time + (1 + time | id)",
        {"covariance": "exponential", "nugget": True},
    ),
    "intercepts, sites": (
        "y | id | time ~ time + (1 | id) + (1 | site)",
        {"covariance": "independent"},
    ),
}


def _model(name: str, y: Floats) -> bj.JointModel:
    data, (formula, options) = dense.long_table([TIMES] * SUBJECTS, y), MODELS[name]
    return bj.JointModel(formula, data.assign(site=data["id"] % SITES), **options)  # type: ignore[arg-type]


@cache
def _template(name: str) -> bj.JointModel:
    """The default prior takes its scale from the responses, so one set of those fixes it."""
    return _model(name, np.random.default_rng(0).standard_normal((SUBJECTS, len(TIMES))))


def _responses(truth: pd.Series, rng: np.random.Generator) -> Floats:
    random, lag = truth["random"], np.abs(TIMES[:, None] - TIMES)
    correlation = np.exp(-lag / np.exp(truth["gamma"].iloc[0])) if "gamma" in truth else lag == 0
    errors = dense.errors(rng, np.exp(truth["lambda"].iloc[0]) * correlation, SUBJECTS)
    errors += truth.get(("nugget", "sd"), 0.0) * rng.standard_normal(errors.shape)
    first, second = rng.standard_normal((2, SUBJECTS, 1))
    rho = random.get("id: cor(Intercept, time)", 0.0)
    level = random["id: sd(Intercept)"] * first
    slope = random.get("id: sd(time)", 0.0) * (rho * first + np.sqrt(1 - rho**2) * second)
    sites = random.get("site: sd(Intercept)", 0.0) * rng.standard_normal((SITES, 1))
    mean = truth["beta"].iloc[0] + truth["beta"].iloc[1] * TIMES
    return mean + sites[np.arange(SUBJECTS) % SITES] + level + slope * TIMES + errors


def ranks(name: str, rng: np.random.Generator) -> dict[str, float]:
    prior, layout = _template(name).core.prior, _template(name).core.layout
    point = prior.to_coordinates @ prior.draw(rng, prior.precision)
    index, [truth] = layout.reported(layout.estimated, point[None])
    model = _model(name, _responses(pd.Series(truth, index), rng))
    model.core = replace(model.core, prior=prior)
    with tolerating_warnings():
        posterior = model.sample(
            calibration.KEPT * calibration.THINNING, chains=1, random_seed=rng, progressbar=False
        )
    kept, total = posterior.uncertainty.points[:: calibration.THINNING], model.engine.total()
    below = np.sum(layout.reported(layout.estimated, kept)[1] < truth, axis=0)
    logliks = np.array([total(*layout.arguments(draw))[0] for draw in kept])
    checks = posterior.diagnostics
    return dict(zip(map(" ".join, index), below, strict=True)) | {
        "loglik": np.sum(logliks < total(point, 0.0)[0]),
        "warned": len(posterior.problems),
        "diverged": checks.divergences,
        "ess": checks.ess,
    }


def run(settings: Settings) -> Report:
    ranked = {
        name: settings.replicate(f"mixed {name}", partial(ranks, name), full=200, quick=3)
        for name in MODELS
    }
    return Report(calibration.summarise(ranked).tables, ranked)
