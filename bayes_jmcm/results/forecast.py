"""Predictions, simulations and densities for rows that the model was not fitted to."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr, stdtr, stdtrit

from bayes_jmcm.arrays import Bools, Floats, Seed
from bayes_jmcm.data.frames import as_frame
from bayes_jmcm.design.new_rows import NewRows
from bayes_jmcm.likelihood.family import log_t_density
from bayes_jmcm.results.uncertainty import NormalApproximation, Uncertainty, check_probability

if TYPE_CHECKING:
    from bayes_jmcm.results.joint import JointResult

_COLUMNS = ["mean", "sd", "lower", "upper"]


@dataclass(frozen=True)
class _Predictive:
    """A t distribution for each point and row. `df` has shape (points, 1)."""

    location: Floats
    scale: Floats
    df: Floats


def predict(
    result: "JointResult", new: Any, history: Any, prob: float, parameter_uncertainty: bool
) -> pd.DataFrame:
    check_probability(prob)
    model = result.model
    if new is None and history is not None:
        raise ValueError("With a history, give the rows to predict as new.")
    rows = NewRows.fitted(model.study) if new is None else NewRows.read(model.study, new, history)
    process = model.process if new is None else model.process.moved_to(model.design, rows.visits)
    uncertainty = _uncertainty(result, parameter_uncertainty).for_size(
        int(rows.visits.sizes.max(initial=1)) ** 2
    )
    points, table = uncertainty.points, np.full((len(rows.index), len(_COLUMNS)), np.nan)
    mean_starts = np.concatenate([[0], np.cumsum(process.has_mean)])[rows.visits.starts]
    for subject in np.unique(rows.visits.subject[rows.wanted]):
        own = rows.visits.rows_of(subject)
        mean = np.zeros((len(points), own.stop - own.start))
        mean[:, process.has_mean[own]] = process.mean(
            points, slice(*mean_starts[subject : subject + 2])
        )
        predictive = _condition(
            mean,
            process.factor(points, subject),
            np.exp(points[:, -1:]),
            rows.response[own],
            rows.wanted[own],
        )
        table[rows.visits.position[own][rows.wanted[own]]] = _summarise(
            predictive, uncertainty, prob
        )
    return pd.DataFrame(table, rows.index, _COLUMNS)


def simulate(
    result: "JointResult", n: int, new: Any, random_seed: Seed, parameter_uncertainty: bool
) -> pd.DataFrame:
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n must be a whole number, 1 or more: {n!r}")
    model, rng = result.model, np.random.default_rng(random_seed)
    rows = NewRows.fitted(model.study) if new is None else NewRows.read(model.study, new, None)
    process = model.process if new is None else model.process.moved_to(model.design, rows.visits)
    table = np.full((len(rows.index), n), np.nan)
    for k, point in enumerate(_uncertainty(result, parameter_uncertainty).random(rng, n)):
        table[rows.visits.position[rows.wanted], k] = process.draw(rng, point, np.exp(-point[-1]))
    return pd.DataFrame(table, rows.index).rename_axis(columns="draw")


def log_density(result: "JointResult", data: Any) -> pd.Series:
    model, frame = result.model, as_frame(data)
    rows = NewRows.read(model.study, frame.iloc[:0], frame)
    process, visits = model.process.moved_to(model.design, rows.visits), rows.visits
    points = result.uncertainty.for_size(int(visits.sizes.max()) ** 2, most=4000).typical
    densities = np.empty(len(visits.subjects))
    for subject in range(len(densities)):
        own = visits.rows_of(subject)
        seen = ~np.isnan(rows.response[own])
        residual = (rows.response[own] - process.mean(points, own))[:, seen]
        factor, whitened = _whiten(process.factor(points, subject)[:, seen], residual)
        log_det = np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
        values = (
            log_t_density(np.sum(whitened**2, axis=1), int(seen.sum()), np.exp(-points[:, -1]))
            - log_det
        )
        densities[subject] = logsumexp(values) - np.log(len(values))
    return pd.Series(
        densities, visits.subjects.set_names(list(model.study.formula.subject)), name="log_density"
    )


def _uncertainty(result: "JointResult", parameter_uncertainty: bool) -> Uncertainty:
    if not parameter_uncertainty:
        centre = result.uncertainty.centre
        return NormalApproximation(centre, np.zeros((len(centre), 0)))
    if np.isnan(result.uncertainty.points).any():
        raise ValueError(
            "A fit that did not converge has no uncertainty to use. Pass "
            "parameter_uncertainty=False."
        )
    return result.uncertainty


def _whiten(factor_rows: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """The Cholesky factor of some visits alone, and their residuals whitened by it."""
    factor = np.linalg.cholesky(factor_rows @ factor_rows.mT)
    return factor, np.linalg.solve(factor, residual[..., None])[..., 0]


def _condition(
    mean: Floats, factor: Floats, nu: Floats, response: Floats, wanted: Bools
) -> _Predictive:
    seen = ~np.isnan(response)
    location, variance = mean[:, wanted], np.sum(factor[:, wanted] ** 2, axis=-1)
    if seen.any():
        seen_factor, whitened = _whiten(factor[:, seen], (response - mean)[:, seen])
        loading = np.linalg.solve(seen_factor, factor[:, seen] @ factor[:, wanted].mT)
        location = location + np.einsum("sk,skw->sw", whitened, loading)
        # Under the t family, a history far from its mean makes the whole subject more variable.
        widening = (1 + np.sum(whitened**2, axis=1, keepdims=True) / nu) / (1 + seen.sum() / nu)
        variance = np.maximum(variance - np.sum(loading**2, axis=1), 0) * widening
    return _Predictive(location, np.sqrt(variance), nu + seen.sum())


def _summarise(predictive: _Predictive, uncertainty: Uncertainty, prob: float) -> Floats:
    """A posterior predicts by a mixture over its draws, and a fit by one widened t."""
    mean, error = uncertainty.estimate_and_sd(predictive.location)
    count = len(uncertainty.typical)
    scale, df = predictive.scale[:count], predictive.df[:count]
    # Any posterior allows nu under 2, where the variance is infinite, so average 1 / nu first.
    share = 1 - 2 * np.mean(1 / df)
    variance = (np.mean(scale**2, axis=0) / share if share > 0 else np.inf) + error**2
    mixture = predictive if count > 1 else _Predictive(mean[None], np.hypot(scale, error), df)
    limits = (_quantile(mixture, p) for p in (0.5 - prob / 2, 0.5 + prob / 2))
    return np.column_stack([mean, np.sqrt(variance), *limits])


def _quantile(mixture: _Predictive, probability: float) -> Floats:
    """By Newton's method, kept inside a bracket that the components' own quantiles start."""
    normal = np.isinf(mixture.df).all()
    own = mixture.location + mixture.scale * stdtrit(mixture.df, probability)
    low, high, x = own.min(axis=0), own.max(axis=0), np.median(own, axis=0)
    for _ in range(60 if len(own) > 1 else 0):
        z = (x - mixture.location) / mixture.scale
        excess = (ndtr(z) if normal else stdtr(mixture.df, z)).mean(axis=0) - probability
        if np.abs(excess).max() < 1e-7:
            break
        low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
        density = np.mean(np.exp(log_t_density(z**2, 1, 1 / mixture.df)) / mixture.scale, axis=0)
        newton = x - excess / np.maximum(density, 1e-300)
        x = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
    return x
