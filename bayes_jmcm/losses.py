"""How far a fitted distribution is from the true one."""

import numpy as np
from numpy.typing import ArrayLike

from bayes_jmcm.arrays import Floats
from bayes_jmcm.covariance.base import checked_cholesky, diagonal


def entropy_loss(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Return Stein's loss of a covariance estimate, ``tr(T^-1 E) - log det(T^-1 E) - m``.

    Parameters
    ----------
    truth : array, shape (m, m)
        The true covariance matrix T.
    estimate : array, shape (m, m)
        Its estimate E.

    Returns
    -------
    float
        The loss, which is 0 only if the two are equal.
    """
    ratio = _relative_factor(truth, estimate)
    return float(np.sum(ratio**2) - 2 * np.log(diagonal(ratio)).sum() - len(ratio))


def quadratic_loss(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Return the quadratic loss of a covariance estimate, ``tr((T^-1 E - I)^2)``.

    Parameters
    ----------
    truth : array, shape (m, m)
        The true covariance matrix T.
    estimate : array, shape (m, m)
        Its estimate E.

    Returns
    -------
    float
        The loss, which is 0 only if the two are equal.
    """
    ratio = _relative_factor(truth, estimate)
    return float(np.sum((ratio @ ratio.T - np.eye(len(ratio))) ** 2))


def kl_divergence(
    mean: ArrayLike, covariance: ArrayLike, other_mean: ArrayLike, other_covariance: ArrayLike
) -> float:
    """Return the Kullback-Leibler divergence E_p log(p / q) of two normal distributions.

    Parameters
    ----------
    mean : array, shape (m,)
        The mean of p.
    covariance : array, shape (m, m)
        The covariance of p.
    other_mean : array, shape (m,)
        The mean of q.
    other_covariance : array, shape (m, m)
        The covariance of q.

    Returns
    -------
    float
        The divergence, which is 0 only if the two are equal.
    """
    shift = np.linalg.solve(checked_cholesky(other_covariance), np.subtract(mean, other_mean))
    return (entropy_loss(other_covariance, covariance) + float(shift @ shift)) / 2


def _relative_factor(truth: ArrayLike, estimate: ArrayLike) -> Floats:
    """Return R = chol(T)^-1 chol(E). R R' has the same eigenvalues as T^-1 E."""
    factors = checked_cholesky(truth), checked_cholesky(estimate)
    if factors[0].shape != factors[1].shape or factors[0].ndim != 2:
        raise ValueError(
            f"Two matrices of one size are needed, not {factors[0].shape} and {factors[1].shape}."
        )
    return np.linalg.solve(*factors)
