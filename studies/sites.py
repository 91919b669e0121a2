"""A binary trial in many sites: calibration of the posterior, and the sampler's warnings."""

import time
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from studies import calibration, dense
from studies.calibration import THINNING
from studies.discrete import latent_uniforms
from studies.running import Report, Settings, tolerating_warnings

FORMULA, TIMES = "y | id | time ~ arm + (1 | site)", np.arange(3.0)
PRIORS = {
    "beta": bj.Prior("Normal", mu=0, sigma=0.7),
    "gamma": bj.Prior("Normal", mu=0, sigma=0.7),
    "random": bj.Prior("HalfNormal", sigma=0.8),
}
# The numbers of sites, and of subjects in each. A trial with each has these sds between its sites.
SIZES, SDS = {5: 40, 100: 4}, (0.0, 0.5, 1.0)


def trial(
    rng: np.random.Generator, beta: Floats, log_range: float, effects: Floats, per_site: int
) -> pd.DataFrame:
    """Return a trial whose arms alternate within each site."""
    site = np.repeat(np.arange(len(effects)), per_site)
    arm = np.arange(len(site)) % 2
    probability = special.expit(beta[0] + beta[1] * arm + effects[site])
    y = latent_uniforms(rng, log_range, TIMES, len(site)) > 1 - probability[:, None]
    data = dense.long_table([TIMES] * len(site), 1.0 * y)
    return data.assign(arm=arm[data["id"]], site=site[data["id"]])


def ranks(rng: np.random.Generator) -> dict[str, float]:
    """The ranks in a trial of 6 sites with 6 subjects each, where the priors matter."""
    beta, log_range, sd = rng.normal(0, 0.7, 2), rng.normal(0, 0.7), abs(rng.normal(0, 0.8))
    effects = rng.normal(0, sd, 6)
    data = trial(rng, beta, log_range, effects, per_site=6)
    model = bj.JointModel(
        FORMULA, data, family="bernoulli", covariance="exponential", priors=PRIORS
    )
    truth = {"beta": beta, "gamma": [log_range], "effects": effects}
    point = model.start.given(truth, model.core.layout).coordinates
    posterior = calibration.one_chain(model, rng)
    sds = posterior.idata["posterior"]["penalty_strength"].to_numpy().ravel() ** -0.5
    below = np.sum(sds[::THINNING] < sd)
    return {"sd between sites": below} | calibration.ranks_in(posterior, point)


def at_defaults(sites: int, sd: float, rng: np.random.Generator) -> dict[str, float]:
    """Sample one trial with the default priors and settings."""
    data = trial(rng, np.array([-0.5, 0.6]), 0.5, rng.normal(0, sd, sites), SIZES[sites])
    model = bj.JointModel(FORMULA, data, family="bernoulli", covariance="exponential")
    began = time.perf_counter()
    with tolerating_warnings():
        posterior = model.sample(random_seed=rng, cores=1, progressbar=False)
    checks = posterior.diagnostics
    return {
        "warnings": len(posterior.problems),
        "divergences": checks.divergences,
        "largest R-hat": checks.r_hat,
        "smallest ESS": checks.ess,
        "seconds": time.perf_counter() - began,
    }


def run(settings: Settings) -> Report:
    ranked = {"binary, with sites": settings.replicate("sites ranks", ranks, full=150, quick=3)}
    cases = [(5, 0.5)] if settings.quick else [(sites, sd) for sites in SIZES for sd in SDS]
    runs = {
        case: settings.replicate(f"sites {case}", partial(at_defaults, *case), full=2, quick=1)
        for case in cases
    }
    table = pd.concat(runs, names=["sites", "sd"])
    return Report({"Sampling": table} | calibration.summarise(ranked).tables, ranked)
