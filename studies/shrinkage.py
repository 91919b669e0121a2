"""What learned shrinkage gains when the variance and dependence models are far too rich."""

from functools import partial

import numpy as np
import pandas as pd

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from studies import dense
from studies.running import (
    Report,
    Settings,
    converged_fit,
    mean_and_error,
    tolerating_warnings,
)

SUBJECTS = 30
# Eleven equal steps have only ten distinct lags, one too few for degree 10.
TIMES = np.append(np.arange(1.0, 11.0), 10.5)
PRIORS = {"ridge": bj.Shrinkage(), "horseshoe": bj.Shrinkage(kind="horseshoe")}


def _truth(variance_rise: float, angle_rise: float) -> Floats:
    """The log variance and the angle each rise and level off. Neither is a polynomial."""
    log_variance = variance_rise * (1 - np.exp(-(TIMES - 1) / 5))
    angle = 1.0 + angle_rise * (0.5 - np.exp(-dense.lags(TIMES) / 5))
    return dense.covariance("hpc", log_variance, angle)


# Shrinkage pulls toward constants, so its gain depends on how far from constant the truth is. The
# steep truth is a little further than the cattle data are.
TRUTHS = {"gentle": _truth(0.6, 0.2), "steep": _truth(2.4, 0.6)}


def one_replicate(truth: Floats, rng: np.random.Generator) -> dict[str, float]:
    y = 10 + TIMES + dense.errors(rng, truth, SUBJECTS)
    data = dense.long_table([TIMES] * SUBJECTS, y)
    model = partial(bj.JointModel, "y | id | time ~ 1 | 1", data, degrees=(1, 10, 10))
    fit = converged_fit(model())
    row = {
        "sample covariance": bj.entropy_loss(truth, np.cov(y.T)),
        "MLE": bj.entropy_loss(truth, fit.covariance()) if fit else np.nan,
    }
    for name, prior in PRIORS.items():
        with tolerating_warnings():
            posterior = model(priors={"lambda": prior, "gamma": prior}).sample(
                400, tune=200, chains=1, cores=1, random_seed=rng, progressbar=False
            )
        row[name] = bj.entropy_loss(truth, posterior.covariance())
        row[f"{name} warned"] = bool(posterior.problems)
    return row


def summarise(replicates: pd.DataFrame) -> pd.DataFrame:
    losses = replicates[["sample covariance", "MLE", *PRIORS]]
    paired = losses.dropna()
    ratio = paired.mean() / paired["MLE"].mean()
    # The delta method, for a ratio of means over the same data sets.
    ratio_error = (paired - np.outer(paired["MLE"], ratio)).sem() / paired["MLE"].mean()
    table = mean_and_error(losses).rename(columns={"mean": "entropy loss"})
    table.insert(2, "ratio to MLE", ratio)
    table.insert(3, "ratio error", ratio_error)
    warned = {name: int(replicates[f"{name} warned"].sum()) for name in PRIORS}
    return table.assign(
        warned=[warned.get(name, 0) for name in table.index], replicates=len(losses)
    )


def run(settings: Settings) -> Report:
    replicates = {
        name: settings.replicate(
            f"shrinkage {name}", partial(one_replicate, truth), full=50, quick=3
        )
        for name, truth in TRUTHS.items()
    }
    tables = {name: summarise(table) for name, table in replicates.items()}
    return Report({"Shrinkage": pd.concat(tables, names=["truth", "estimator"])}, replicates)
