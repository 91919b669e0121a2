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
PRIORS = {kind: bj.Shrinkage(kind=kind) for kind in ("ridge", "horseshoe", "smooth")}
POLYNOMIAL, SMOOTH = "y | id | time ~ 1 | 1", "y | id | time ~ time | s(time) | s(lag)"
FEW_SUBJECTS = 12


def _truth(variance_rise: float, angle_rise: float) -> Floats:
    """The log variance and the angle each rise and level off. Neither is a polynomial."""
    log_variance = variance_rise * (1 - np.exp(-(TIMES - 1) / 5))
    angle = 1.0 + angle_rise * (0.5 - np.exp(-dense.lags(TIMES) / 5))
    return dense.covariance("hpc", log_variance, angle)


# Shrinkage pulls toward constants, so its gain depends on how far from constant the truth is. The
# steep truth is a little further than the cattle data are.
TRUTHS = {"gentle": _truth(0.6, 0.2), "steep": _truth(2.4, 0.6)}
# Two that no smooth curve follows: one zigzags from visit to visit, and one jumps in each part.
TRUTHS["rough"] = dense.covariance(
    "hpc",
    0.8 * (-1.0) ** np.arange(len(TIMES)) + 0.1 * TIMES,
    1.25 + 0.2 * np.cos(np.pi * np.round(dense.lags(TIMES))),
)
TRUTHS["step"] = dense.covariance("hpc", 1.5 * (TIMES > 5), 1.45 - 0.7 * (dense.lags(TIMES) < 1.1))


def one_replicate(truth: Floats, rng: np.random.Generator) -> dict[str, float]:
    y = 10 + TIMES + dense.errors(rng, truth, SUBJECTS)
    data = dense.long_table([TIMES] * SUBJECTS, y)
    model = partial(bj.JointModel, POLYNOMIAL, data, degrees=(1, 10, 10))
    fit = converged_fit(model())
    row = {
        "sample covariance": bj.entropy_loss(truth, np.cov(y.T)),
        "MLE": bj.entropy_loss(truth, fit.covariance()) if fit else np.nan,
        "BIC search": bj.entropy_loss(truth, _lowest_bic(data).covariance()),
    }
    models = {name: model(priors={"lambda": own, "gamma": own}) for name, own in PRIORS.items()}
    models["s()"] = bj.JointModel(SMOOTH, data)
    for name, own in models.items():
        row |= _posterior_loss(name, own, truth, rng)
    with tolerating_warnings():
        for name in ("smooth", "s()"):
            row[f"{name} by fit_map"] = bj.entropy_loss(truth, models[name].fit_map().covariance())
    return row


def _lowest_bic(data: pd.DataFrame) -> bj.Fit:
    bounds = {"min_degrees": (1, 0, 0), "max_degrees": (1, 10, 10)}
    with tolerating_warnings():
        best = bj.select_degrees(POLYNOMIAL, data, progressbar=False, **bounds).iloc[0]
        return bj.JointModel(POLYNOMIAL, data, degrees=tuple(best[["p", "d", "q"]])).fit_mle()


def _posterior_loss(
    name: str, model: bj.JointModel, truth: Floats, rng: np.random.Generator
) -> dict[str, float]:
    with tolerating_warnings():
        posterior = model.sample(
            400, tune=200, chains=1, cores=1, random_seed=rng, progressbar=False
        )
    loss = bj.entropy_loss(truth, posterior.covariance())
    return {name: loss, f"{name} warned": bool(posterior.problems)}


def ledoit_wolf(y: Floats) -> Floats:
    """Their (2004) shrinkage of the sample covariance toward a multiple of the identity."""
    centred, (count, size) = y - y.mean(axis=0), y.shape
    sample = centred.T @ centred / count
    target = np.trace(sample) / size * np.eye(size)
    noise = sum(np.sum((np.outer(row, row) - sample) ** 2) for row in centred) / count**2
    weight = min(noise / np.sum((sample - target) ** 2), 1.0)
    return weight * target + (1 - weight) * sample


def with_few_subjects(truth: Floats, rng: np.random.Generator) -> dict[str, float]:
    """One more subject than visits, so that the unstructured MLE barely exists."""
    y = 10 + TIMES + dense.errors(rng, truth, FEW_SUBJECTS)
    formula, priors = f"{SMOOTH} + pair", {"gamma": {"pair": bj.Shrinkage()}}
    model = bj.JointModel(formula, dense.long_table([TIMES] * FEW_SUBJECTS, y), priors=priors)
    with tolerating_warnings():
        posterior = model.sample(500, chains=2, cores=1, random_seed=rng, progressbar=False)
    return {
        "sample covariance": bj.entropy_loss(truth, np.cov(y.T)),
        "Ledoit-Wolf": bj.entropy_loss(truth, ledoit_wolf(y)),
        "s(lag) + pair": bj.entropy_loss(truth, posterior.covariance()),
        "divergent share": posterior.diagnostics.divergences / 1000,
        "largest R-hat": posterior.diagnostics.r_hat,
    }


def summarise(replicates: pd.DataFrame) -> pd.DataFrame:
    losses = replicates.loc[:, ~replicates.columns.str.endswith(" warned")]
    paired = losses.dropna()
    ratio = paired.mean() / paired["MLE"].mean()
    # The delta method, for a ratio of means over the same data sets.
    ratio_error = (paired - np.outer(paired["MLE"], ratio)).sem() / paired["MLE"].mean()
    table = mean_and_error(losses).rename(columns={"mean": "entropy loss"})
    table.insert(2, "ratio to MLE", ratio)
    table.insert(3, "ratio error", ratio_error)
    warned = {name: int(replicates[f"{name} warned"].sum()) for name in (*PRIORS, "s()")}
    return table.assign(
        warned=[warned.get(name, 0) for name in table.index], replicates=len(losses)
    )


def run(settings: Settings) -> Report:
    replicates = {
        name: settings.replicate(
            f"shrinkage {name}", partial(one_replicate, truth), full=50, quick=3
        )
        for name, truth in TRUTHS.items()
        if name in ("gentle", "steep") or not settings.quick
    }
    tables = {name: summarise(table) for name, table in replicates.items()}
    return Report({"Shrinkage": pd.concat(tables, names=["truth", "estimator"])}, replicates)


def run_with_few_subjects(settings: Settings) -> Report:
    replicates = {
        name: settings.replicate(
            f"few subjects {name}", partial(with_few_subjects, TRUTHS[name]), full=15, quick=1
        )
        for name in ("gentle", "steep")
    }
    table = pd.DataFrame({name: own.mean() for name, own in replicates.items()}).T
    return Report({"Few subjects": table.rename_axis("truth")}, replicates)
