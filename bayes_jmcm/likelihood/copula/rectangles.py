"""Normal vectors that are known to lie in a rectangle, by the GHK sampler, in NumPy.

The narrowest intervals go first (Genz 1992), and each draw is tilted toward those to come, by the
minimax shifts of Botev (2017). Any order and any tilt give an unbiased probability.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from bayes_jmcm.arrays import Floats, Ints

BITS = 30
_NEWTON_STEPS, _HALVINGS, _SOLVED = 40, 12, 1e-9


@lru_cache(32)
def even_points(dimensions: int, count: int) -> Ints:
    """Sobol's, as whole numbers of `BITS` bits, with shape (count, dimensions)."""
    from scipy.stats import qmc

    sobol = qmc.Sobol(dimensions, bits=BITS, seed=0)
    return (sobol.random_base2((count - 1).bit_length())[:count] * 2**BITS).astype(np.int32)


def as_uniform(points: Ints) -> Floats:
    return (points + 0.5) / 2**BITS


def best_order(correlation: Floats, low: Floats, high: Floats) -> Ints:
    """For shapes (n, m, m), (n, m) and (n, m)."""
    left, mean, each = correlation.copy(), np.zeros(low.shape), np.arange(len(low))
    order, is_taken = np.zeros(low.shape, np.int64), np.zeros(low.shape, bool)
    for step in range(low.shape[1]):
        sd = np.sqrt(np.maximum(np.diagonal(left, axis1=1, axis2=2), 1e-12))
        log_mass, centre, _ = _truncated((low - mean) / sd, (high - mean) / sd)
        # Rounded, so that a tie goes the same way on any processor.
        key = np.where(is_taken, np.inf, np.nan_to_num(log_mass).clip(-1e300).round(5))
        order[:, step] = chosen = np.argmin(key, axis=1)
        column = left[each, :, chosen] / sd[each, chosen, None]
        mean += column * np.nan_to_num(centre[each, chosen, None])
        left -= column[:, :, None] * column[:, None]
        is_taken[each, chosen] = True
    return order


@dataclass(frozen=True)
class Rectangles:
    """The Cholesky factors, shape (n, m, m), and bounds, shape (n, m), in the order of drawing."""

    factor: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, correlation: Floats, low: Floats, high: Floats, order: Ints) -> "Rectangles":
        each = np.arange(len(low))[:, None]
        ordered = correlation[each[..., None], order[:, :, None], order[:, None]]
        factor = np.linalg.cholesky(ordered + 1e-12 * np.eye(low.shape[1]))
        return cls(factor, low[each, order], high[each, order])

    def tilts(self) -> Floats:
        """The saddle point has s = (U U' - I) t(s), where t are the means of intervals less s."""
        scale, identity = np.diagonal(self.factor, axis1=1, axis2=2), np.eye(self.low.shape[1])
        unit, low, high = self.factor / scale[..., None], self.low / scale, self.high / scale
        coupling = unit @ unit.mT - identity

        def state(shift: Floats) -> tuple[Floats, Floats, Floats]:
            _, mean, variance = _truncated(low - shift, high - shift)
            return shift - np.matvec(coupling, mean), mean, variance

        shift = np.zeros(low.shape)
        excess, mean, variance = state(shift)
        for _ in range(_NEWTON_STEPS):
            size = np.linalg.norm(excess, axis=1)
            if not np.any(size > _SOLVED):
                break
            jacobian = identity + coupling * (1 - np.nan_to_num(variance, nan=1.0))[:, None]
            step = np.linalg.solve(jacobian, np.nan_to_num(excess)[..., None])[..., 0]
            for _ in range(_HALVINGS):
                excess, mean, variance = state(shift - step)
                is_worse = ~(np.linalg.norm(excess, axis=1) <= size) & (size > _SOLVED)
                if not is_worse.any():
                    break
                step[is_worse] /= 2
            shift = shift - step
        tilt = np.vecmat(mean, unit - identity)
        return np.where(np.linalg.norm(excess, axis=1, keepdims=True) < 1e-2, tilt, 0.0)

    def draws(self, uniform: Floats) -> tuple[Floats, Floats]:
        """Latent vectors and their log weights, whose exponentials average to the probability.

        `uniform` and the vectors have shape (n, draws, m).
        """
        tilt, noise = self.tilts(), np.zeros((len(self.low), *uniform.shape[1:]))
        log_weight = np.zeros(noise.shape[:2])
        for j in range(noise.shape[2]):
            centre, own = np.matvec(noise[..., :j], self.factor[:, j, :j]), tilt[:, j, None]
            low, high = (
                (bound[:, j, None] - centre) / self.factor[:, j, j, None] - own
                for bound in (self.low, self.high)
            )
            # In the lower tail, where probabilities keep their digits.
            sign = np.where(low + high > 0, -1.0, 1.0)
            start, end = ndtr(sign * low), ndtr(sign * high)
            drawn = sign * ndtri(np.maximum(start + uniform[..., j] * (end - start), 1e-300))
            with np.errstate(divide="ignore"):
                log_weight += np.log(np.abs(end - start)) - own * (drawn + own / 2)
            noise[..., j] = drawn + own
        return noise @ self.factor.mT, log_weight


def _truncated(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """A standard normal's log probability of each interval, and its mean and variance there."""
    is_upper = low + high > 0
    start, end = np.where(is_upper, -high, low), np.where(is_upper, -low, high)
    with np.errstate(all="ignore"):
        log_mass = log_ndtr(end) + np.log(-np.expm1(log_ndtr(start) - log_ndtr(end)))
        at_low, at_high = (np.exp(-(x**2) / 2 - log_mass) / np.sqrt(2 * np.pi) for x in (low, high))
        mean = at_low - at_high
        return log_mass, mean, np.clip(1 + low * at_low - high * at_high - mean**2, 1e-10, 1)
