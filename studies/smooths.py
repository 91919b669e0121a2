"""The model with three smooths: the coverage of its bands, and its calibration."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from studies import calibration, dense
from studies.running import Report, Settings, mean_and_error, tolerating_warnings

FORMULA = "y | id | time ~ s(time) | s(time) | s(lag)"
SUBJECTS, TIMES = 30, np.arange(10.0)
CURVES = {
    "mean": lambda time: 10 + 3 * np.sin(time / 2) + time / 3,
    "log_variance": lambda time: 1.5 * (1 - np.exp(-time / 3)),
    "dependence": lambda lag: 1.35 - 0.6 * np.exp(-lag / 3),
}
FEW_SUBJECTS, FEW_TIMES = 15, np.array([0.0, 1, 2, 4, 6])


def bands(rng: np.random.Generator) -> dict[str, float]:
    log_variance, angle = CURVES["log_variance"](TIMES), CURVES["dependence"](dense.lags(TIMES))
    errors = dense.errors(rng, dense.covariance("hpc", log_variance, angle), SUBJECTS)
    model = bj.JointModel(
        FORMULA, dense.long_table([TIMES] * SUBJECTS, CURVES["mean"](TIMES) + errors)
    )
    with tolerating_warnings():
        results = {
            "sample": model.sample(500, tune=200, chains=1, random_seed=rng, progressbar=False),
            "fit_map": model.fit_map(),
        }
    row = {}
    for method, result in results.items():
        for name, curve in result.curves().groupby("curve"):
            if name in CURVES:
                truth = CURVES[name](curve["x"])
                row[f"{name}, by {method}"] = truth.between(curve["lower"], curve["upper"]).mean()
    return row


def _model(y: Floats) -> bj.JointModel:
    return bj.JointModel(FORMULA, dense.long_table([FEW_TIMES] * FEW_SUBJECTS, y), covariance="pac")


@cache
def _template() -> bj.JointModel:
    """The default prior takes its scale from the responses, so one set of those fixes it."""
    return _model(np.random.default_rng(0).standard_normal((FEW_SUBJECTS, len(FEW_TIMES))))


def ranks(rng: np.random.Generator) -> dict[str, float]:
    prior, process = _template().core.prior, _template().process
    scales = [[abs(rng.normal()), *rng.exponential(size=g.scale_count - 1)] for g in prior.learned]
    precision = prior.precision_at(np.log(np.concatenate(scales)))
    truth = prior.to_coordinates @ rng.normal(prior.mean, precision**-0.5)

    visits, size = slice(len(FEW_TIMES)), len(FEW_TIMES)
    pairs = slice(size * (size - 1) // 2)

    def predictors(points: Floats) -> list[Floats]:
        own = (process.mean, visits), (process.log_variance, visits), (process.dependence, pairs)
        return [predictor(points, rows) for predictor, rows in own]

    mean, log_variance, by_pair = predictors(truth)
    dependence = np.zeros((size, size))
    dependence[np.tril_indices(size, -1)] = by_pair
    covariance = dense.covariance("pac", log_variance, dependence)
    model = _model(mean + dense.errors(rng, covariance, FEW_SUBJECTS))
    model.core = replace(model.core, prior=prior)
    with tolerating_warnings():
        posterior = model.sample(
            calibration.KEPT * calibration.THINNING, chains=1, random_seed=rng, progressbar=False
        )
    kept = slice(None, None, calibration.THINNING)
    row = {}
    drawn = predictors(posterior.uncertainty.points[kept])
    for name, draws, value in zip(CURVES, drawn, predictors(truth), strict=True):
        row |= {f"{name}{k}": np.sum(draws[:, k] < value[k]) for k in (0, 3)}
    strengths = posterior.idata["posterior"]["penalty_strength"].to_numpy()[0, kept]
    for k, (group, own) in enumerate(zip(prior.learned, scales, strict=True)):
        row[f"strength{k}"] = np.sum(strengths[:, k] < group.strength(own[0]))
    loglik = posterior.idata["log_likelihood"]["response"].to_numpy()[0, kept].sum(axis=1)
    checks = posterior.diagnostics
    return row | {
        "loglik": np.sum(loglik < model.engine.total()(truth, 0.0)[0]),
        "warned": len(posterior.problems),
        "diverged": checks.divergences,
        "ess": checks.ess,
    }


def run(settings: Settings) -> Report:
    covered = settings.replicate("smooth bands", bands, full=100, quick=3)
    ranked = {"three smooths": settings.replicate("smooth ranks", ranks, full=200, quick=3)}
    # The prior reaches covariances that are all but singular, where a chain sticks, and warns.
    ranked["those with an ESS over 100"] = ranked["three smooths"].query("ess > 100")
    table = mean_and_error(covered).rename(columns={"mean": "coverage"}).rename_axis("band")
    tables: dict[str, pd.DataFrame] = {"Bands": table} | calibration.summarise(ranked).tables
    return Report(tables, {"bands": covered} | ranked)
