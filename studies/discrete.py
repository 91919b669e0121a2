"""The discrete families: calibration of the posterior, and bias under informative dropout."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from studies import calibration, dense
from studies.running import Report, Settings, mean_and_error

FORMULA, SUBJECTS, TIMES = "y | id | time ~ time", 30, np.arange(4.0)
REPLICATES = {"bernoulli": 150, "ordinal": 150, "negative_binomial": 400}
# Tighter than the default, under which a few counts would be in the millions.
PRIORS = {"negative_binomial": {"beta": bj.Prior("Normal", mu=[1.0, 0.0], sigma=[0.7, 0.2])}}
TRIAL_SUBJECTS, TRIAL_TIMES, TRIAL_TRUTH = 300, np.arange(5.0), {"Intercept": 0.3, "time": -0.3}


def responses(family: str, truth: pd.Series, uniform: Floats, times: Floats = TIMES) -> Floats:
    predictor = truth.get(("beta", "Intercept"), 0.0) + truth["beta", "time"] * times
    if family == "negative_binomial":
        size = np.exp(-truth["lambda", "Intercept"])
        return stats.nbinom.ppf(uniform, size, size / (size + np.exp(predictor)))
    cuts = truth["cutpoints"] if family == "ordinal" else [0.0]
    return np.sum([uniform > special.expit(cut - predictor) for cut in cuts], axis=0)


def latent_uniforms(
    rng: np.random.Generator, log_range: float, times: Floats, count: int
) -> Floats:
    """Return each subject's uniform values under a Gaussian copula with exponential correlation."""
    correlation = np.exp(-np.abs(times[:, None] - times) / np.exp(log_range))
    return special.ndtr(dense.errors(rng, correlation, count))


def _model(family: str, y: Floats) -> bj.JointModel:
    data = dense.long_table([TIMES] * SUBJECTS, y)
    return bj.JointModel(
        FORMULA, data, family=family, covariance="exponential", priors=PRIORS.get(family)
    )


@cache
def _template(family: str) -> bj.JointModel:
    """The default prior is centred by the responses, so one set of those fixes it."""
    levels = 2 if family == "bernoulli" else 3
    return _model(family, np.random.default_rng(0).integers(levels, size=(SUBJECTS, len(TIMES))))


def ranks(family: str, rng: np.random.Generator) -> dict[str, float]:
    """Data that lack a level are drawn again, which conditions on the data and so is harmless."""
    core = _template(family).core
    while True:
        point, truth = calibration.from_the_prior(core, rng)
        y = responses(family, truth, latent_uniforms(rng, truth["gamma"].iloc[0], TIMES, SUBJECTS))
        if len(np.unique(y)) > 1 + (family == "ordinal"):
            return calibration.ranks_under(core, _model(family, y), point, rng)


def with_dropout(rng: np.random.Generator) -> dict[str, float]:
    """After an event a subject leaves with the chance 0.4, and otherwise 0.05."""
    truth = pd.Series({("beta", term): value for term, value in TRIAL_TRUTH.items()})
    y = responses(
        "bernoulli", truth, latent_uniforms(rng, 1.5, TRIAL_TIMES, TRIAL_SUBJECTS), TRIAL_TIMES
    )
    stays = rng.random(y.shape) > np.where(y, 0.4, 0.05)
    sizes = 1 + np.cumprod(stays[:, :-1], axis=1).sum(axis=1)
    data = dense.long_table(
        [TRIAL_TIMES[:n] for n in sizes], [own[:n] for own, n in zip(y, sizes, strict=True)]
    )
    with warnings.catch_warnings(action="ignore", category=bj.DataWarning):
        fits = {
            "copula": bj.JointModel(
                FORMULA, data, family="bernoulli", covariance="exponential"
            ).fit_mle(),
            "lorelogram": bj.Lorelogram(f"{FORMULA} | lag", data).fit(),
        }
    row = {}
    for name, fit in fits.items():
        for term, value in TRIAL_TRUTH.items():
            own = fit.summary().loc["beta", term]
            row[f"{name}: bias in {term}"] = own["estimate"] - value
            row[f"{name}: coverage of {term}"] = float(own["lower"] < value < own["upper"])
    return row


def run(settings: Settings) -> Report:
    dropout = settings.replicate("discrete dropout", with_dropout, full=300, quick=20)
    ranked = {
        family: settings.replicate(
            f"discrete {family}", partial(ranks, family), full=count, quick=2
        )
        for family, count in REPLICATES.items()
    }
    tables = {"Dropout": mean_and_error(dropout).rename_axis("measure")}
    return Report(tables | calibration.summarise(ranked).tables, {"dropout": dropout} | ranked)
