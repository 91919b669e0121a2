"""Counts and successes: calibration of the posterior, and the rate ratio under extra zeros."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from studies import calibration, dense
from studies.discrete import latent_uniforms
from studies.running import Report, Settings, mean_and_error, tolerating_warnings

SUBJECTS, TIMES, TRIALS = 30, np.arange(4.0), np.array([3, 12, 7, 20])
# The means and the sds of each block's independent normal priors.
PRIORS = {
    "beta": ([0.5, 0.0], [0.7, 0.2]),
    "gamma": ([0.0], [0.7]),
    "lambda": ([-1.5], [0.8]),
    "zeros": ([-1.0], [0.8]),
}
# Each family, and the blocks that it has besides beta and gamma.
FAMILIES: dict[str, tuple[Any, list[str]]] = {
    "Poisson": (bj.Poisson(), []),
    "binomial": (bj.Binomial(trials="n"), []),
    "beta-binomial": (bj.BetaBinomial(trials="n"), ["lambda"]),
    "zero-inflated Poisson": (bj.Poisson(zero_inflated=True), ["zeros"]),
    "zero-inflated negative binomial": (
        bj.NegativeBinomial(zero_inflated=True),
        ["lambda", "zeros"],
    ),
}
PER_ARM, LOG_RATE_RATIO, SHARES_OF_ZEROS = 100, np.log(0.7), np.array([0.25, 0.45])


def counts(uniform: Floats, mean: Floats, alpha: float | None, share: Floats | float) -> Floats:
    """Return the quantiles of counts with this overall mean, dispersion and share of zeros."""
    rest, mean = np.maximum(uniform - share, 1e-300) / (1 - share), mean / (1 - share)
    if alpha is None:
        return stats.poisson.ppf(rest, mean)
    return stats.nbinom.ppf(rest, 1 / alpha, 1 / (1 + alpha * mean))


def responses(name: str, truth: Mapping[str, Floats], uniform: Floats) -> Floats:
    predictor = truth["beta"][0] + truth["beta"][1] * TIMES
    dispersion = np.exp(truth["lambda"][0]) if "lambda" in truth else None
    if not isinstance(FAMILIES[name][0], bj.Binomial):
        share = special.expit(truth["zeros"][0]) if "zeros" in truth else 0.0
        return counts(uniform, np.exp(predictor), dispersion, share)
    p = special.expit(predictor)
    if dispersion is None:
        return stats.binom.ppf(uniform, TRIALS, p)
    return stats.betabinom.ppf(uniform, TRIALS, p / dispersion, (1 - p) / dispersion)


def ranks(name: str, rng: np.random.Generator) -> dict[str, float]:
    """Data with no zero are drawn again, which conditions on the data and so is harmless."""
    family, further = FAMILIES[name]
    chosen = {block: PRIORS[block] for block in ["beta", "gamma", *further]}
    while True:
        truth = {block: rng.normal(*moments) for block, moments in chosen.items()}
        y = responses(name, truth, latent_uniforms(rng, truth["gamma"][0], TIMES, SUBJECTS))
        if "zeros" not in truth or y.min() == 0:
            break
    model = bj.JointModel(
        "y | id | time ~ time",
        dense.long_table([TIMES] * SUBJECTS, y).assign(n=np.tile(TRIALS, SUBJECTS)),
        family=family,
        covariance="exponential",
        priors={k: bj.Prior("Normal", mu=mu, sigma=sd) for k, (mu, sd) in chosen.items()},
    )
    point = model.start.given(truth, model.core.layout).coordinates
    return calibration.ranks_in(calibration.one_chain(model, rng), point)


def rate_ratio(rng: np.random.Generator) -> dict[str, float]:
    """Fit a trial whose treated arm has more extra zeros, with the right family and a plain one."""
    is_treated = np.arange(2 * PER_ARM) >= PER_ARM
    mean = np.exp(1.2 + LOG_RATE_RATIO * is_treated[:, None] - 0.1 * TIMES)
    share = SHARES_OF_ZEROS[is_treated * 1, None]
    y = counts(latent_uniforms(rng, 1.0, TIMES, 2 * PER_ARM), mean, 0.3, share)
    data = dense.long_table([TIMES] * len(y), y)
    data["arm"] = is_treated[data["id"]] * 1
    row = {}
    for name, zeros in {"zero-inflated": "arm", "plain": False}.items():
        family = bj.NegativeBinomial(zero_inflated=zeros)
        formula = "y | id | time ~ arm + time"
        with tolerating_warnings():
            fit = bj.JointModel(formula, data, family=family, covariance="exponential").fit_mle()
        ratio = np.log(fit.contrast("arm", ratio=True).iloc[0][["estimate", "lower", "upper"]])
        row[f"{name}: bias in the log"] = ratio["estimate"] - LOG_RATE_RATIO
        row[f"{name}: coverage"] = float(ratio["lower"] < LOG_RATE_RATIO < ratio["upper"])
        row[f"{name}: warned"] = float(bool(fit.problems))
    return row


def run(settings: Settings) -> Report:
    ratios = settings.replicate("counts rate ratio", rate_ratio, full=1000, quick=10)
    ranked = {
        name: settings.replicate(f"counts {name}", partial(ranks, name), full=150, quick=2)
        for name in FAMILIES
    }
    tables: dict[str, pd.DataFrame] = {"Rate ratio": mean_and_error(ratios).rename_axis("measure")}
    return Report(tables | calibration.summarise(ranked).tables, {"rate ratio": ratios} | ranked)
