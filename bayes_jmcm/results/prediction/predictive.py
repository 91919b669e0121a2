"""The distribution of some of a subject's responses given others, and its summary."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.covariance.subject import observed_factor
from bayes_jmcm.likelihood.student_t import log_t_density
from bayes_jmcm.results.uncertainty.base import Uncertainty

COLUMNS = ["mean", "sd", "lower", "upper"]
# The most steps that `Predictive.quantile` takes.
_NEWTON_STEPS = 60


@dataclass(frozen=True)
class Predictive:
    """A mixture of t distributions over some nodes, for each parameter point and each row.

    Each array has shape (nodes, points, rows), and the `weights` sum to 1 over the nodes.
    """

    location: Floats
    scale: Floats
    df: Floats
    weights: Floats

    def summary(self, uncertainty: Uncertainty, prob: float) -> Floats:
        """Return the `COLUMNS` for each row.

        A posterior's limits are those of the mixture over its draws. A point fit's are those at
        its estimate, with each node's scale widened by the standard error of its location.
        """
        by_point = np.sum(self.weights * self.location, axis=0)
        mean, error = uncertainty.estimate_and_sd(by_point)
        # A posterior uses every draw's scale. Other results use the first, at the estimate.
        count = len(uncertainty.typical)
        location, scale, df, weights = (array[:, :count] for array in vars(self).values())
        # A t variance is scale^2 / (1 - 2 / df). Every posterior gives some probability to df <= 2,
        # where that is infinite, so 1 / df is averaged first.
        share = np.maximum(1 - 2 * np.mean(1 / df[0], axis=0), 0)
        within = np.sum(weights * scale**2, axis=(0, 1)) / count
        between = np.sum(weights * (location - by_point[:count]) ** 2, axis=(0, 1)) / count
        mixture, error_variance = self, error**2
        if count == 1:
            errors = uncertainty.estimate_and_sd(self.location.swapaxes(0, 1))[1][:, None]
            mixture = Predictive(location, np.hypot(scale, errors), df, weights)
            error_variance = np.sum(weights * errors**2, axis=(0, 1))
        with np.errstate(divide="ignore"):
            variance = within / share + between + error_variance
        limits = (mixture.quantile(p) for p in (0.5 - prob / 2, 0.5 + prob / 2))
        return np.column_stack([mean, np.sqrt(variance), *limits])

    def quantile(self, probability: float) -> Floats:
        """Return a quantile of each row's mixture over the nodes and the points.

        It lies between the lowest and the highest of the components' quantiles. Newton's method
        finds it, with bisection whenever a step would leave that bracket.
        """
        rows = self.location.shape[-1]
        location, scale, df, weights = (array.reshape(-1, rows) for array in vars(self).values())
        weights, is_normal = weights / weights.sum(axis=0), np.isinf(df).all()
        distinct, which = np.unique(df, return_inverse=True)
        which = which.reshape(df.shape)
        quantiles = location + scale * stdtrit(distinct, probability)[which]
        low, high, x = quantiles.min(axis=0), quantiles.max(axis=0), np.median(quantiles, axis=0)
        if len(quantiles) == 1:
            return x
        # This is the log of each standard t density's normalising constant.
        constant = log_t_density(np.zeros(len(distinct)), 1, 1 / distinct)[which]
        for _ in range(_NEWTON_STEPS):
            z = (x - location) / scale
            below = ndtr(z) if is_normal else stdtr(df, z)
            excess = np.sum(weights * below, axis=0) - probability
            # A row that has converged is frozen, so its result does not depend on the other rows.
            is_active = np.abs(excess) >= 1e-9
            if not is_active.any():
                break
            low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
            # A huge finite df lets the t formula give the normal density too.
            nu = np.minimum(df, 1e300)
            density = np.exp(constant - (nu + 1) / 2 * np.log1p(z**2 / nu)) / scale
            newton = x - excess / np.maximum(np.sum(weights * density, axis=0), 1e-300)
            step = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
            x = np.where(is_active, step, x)
        return x


def whiten(factor: Floats, residual: Floats, is_observed: Bools) -> tuple[Floats, Floats]:
    """Return the Cholesky factor of the observed visits, and their residuals whitened by it."""
    lower = observed_factor(factor, is_observed)
    return lower, np.linalg.solve(lower, residual[..., is_observed, None])[..., 0]


def condition(
    factor: Floats, residual: Floats, is_observed: Bools, wanted: Bools, nu: Floats
) -> tuple[Floats, Floats]:
    """Return the conditional distribution of the `wanted` visits, given the observed ones.

    The two arrays are the shifts of their locations from their means, and their squared scales.
    `factor` is the Cholesky factor of all the visits' scale matrix, and `nu` is infinite for the
    normal family.
    """
    rows, count = factor[..., wanted, :], int(is_observed.sum())
    if count == 0:
        return np.zeros(rows.shape[:-1]), np.sum(rows**2, axis=-1)
    observed_root, whitened = whiten(factor, residual, is_observed)
    if is_observed[:count].all():
        # The history comes first, so the factor's own columns give the conditional distribution.
        loading, variance = rows[..., :count].mT, np.sum(rows[..., count:] ** 2, axis=-1)
    else:
        loading = np.linalg.solve(observed_root, factor[..., is_observed, :] @ rows.mT)
        variance = np.maximum(np.sum(rows**2, axis=-1) - np.sum(loading**2, axis=-2), 0)
    # Under the t family, a history far from its mean makes the whole subject more variable.
    widening = (1 + np.sum(whitened**2, axis=-1, keepdims=True) / nu) / (1 + count / nu)
    return np.einsum("...k,...kw->...w", whitened, loading), variance * widening
