"""Covariances and responses from the papers' definitions, in NumPy alone.

The studies draw their data here, so that a mistake in the package can't cancel itself out.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval

from bayes_jmcm.arrays import Floats


def _hpc(sd: Floats, angle: Floats) -> Floats:
    root = np.zeros(angle.shape)
    for j in range(len(sd)):
        sines = np.cumprod(np.append(1, np.sin(angle[j, :j])))
        root[j, : j + 1] = sines * np.append(np.cos(angle[j, :j]), 1)
    return np.outer(sd, sd) * (root @ root.T)


def _pac(sd: Floats, fisher_z: Floats) -> Floats:
    matrix = np.eye(len(sd))
    for j in range(len(sd)):
        for k in reversed(range(j)):
            between, ends = slice(k + 1, j), [k, j]
            links = matrix[between, ends]
            explained = links.T @ np.linalg.solve(matrix[between, between], links)
            left = np.sqrt(np.prod(1 - np.diag(explained)))
            matrix[j, k] = matrix[k, j] = explained[0, 1] + np.tanh(fisher_z[j, k]) * left
    return np.outer(sd, sd) * matrix


def _mcd(sd: Floats, autoregressive: Floats) -> Floats:
    root = np.linalg.inv(np.eye(len(sd)) - autoregressive) * sd
    return root @ root.T


def _acd(sd: Floats, moving_average: Floats) -> Floats:
    root = sd[:, None] * (np.eye(len(sd)) + moving_average)
    return root @ root.T


_DEFINITIONS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "hpc": _hpc,
    "pac": _pac,
    "mcd": _mcd,
    "acd": _acd,
}


def lags(times: Floats) -> Floats:
    return np.abs(np.subtract.outer(times, times))


def covariance(kind: str, log_variance: Floats, dependence: Floats) -> Floats:
    """From shapes (m,) and (m, m). Only the dependence below the diagonal is used."""
    return _DEFINITIONS[kind](np.exp(log_variance / 2), np.tril(dependence, -1))


def polynomial_covariance(kind: str, times: Floats, variance: Floats, dependence: Floats) -> Floats:
    """From the coefficients of a polynomial in time and one in lag, constant first."""
    log_variance, predictor = polyval(times, variance), polyval(lags(times), dependence)
    return covariance(kind, np.asarray(log_variance, float), np.asarray(predictor, float))


def correlation(matrix: Floats) -> Floats:
    sd = np.sqrt(np.diag(matrix))
    return matrix / np.outer(sd, sd)


def errors(rng: np.random.Generator, scale: Floats, subjects: int, nu: float = np.inf) -> Floats:
    """Normal or multivariate t errors, shape (subjects, m)."""
    normal = rng.standard_normal((subjects, len(scale))) @ np.linalg.cholesky(scale).T
    return normal if np.isinf(nu) else normal / np.sqrt(rng.chisquare(nu, (subjects, 1)) / nu)


def long_table(times: Sequence[Floats], y: Sequence[Floats] | Floats) -> pd.DataFrame:
    """The columns ``id``, ``time`` and ``y``, from each subject's times and responses."""
    ids = np.repeat(np.arange(len(times)), [len(own) for own in times])
    return pd.DataFrame({"id": ids, "time": np.concatenate(times), "y": np.concatenate(y)})
