"""Simulation-based calibration of models with random effects, under their default priors."""

from functools import cache, partial

import numpy as np
import pandas as pd

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from studies import calibration, dense
from studies.running import Report, Settings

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
    point, truth = calibration.from_the_prior(core := _template(name).core, rng)
    return calibration.ranks_under(core, _model(name, _responses(truth, rng)), point, rng)


def run(settings: Settings) -> Report:
    ranked = {
        name: settings.replicate(f"mixed {name}", partial(ranks, name), full=200, quick=3)
        for name in MODELS
    }
    return Report(calibration.summarise(ranked).tables, ranked)
