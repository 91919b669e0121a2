"""Ordered levels, of which binary ones are two: link(P(Y > c)) is the predictor plus a shift."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled import normal
from bayes_jmcm.compiled.jit import routine
from bayes_jmcm.likelihood.margins.base import UNBOUNDED, Margin, Predictors
from bayes_jmcm.links import LINKS

_LOGIT, _PROBIT, _CLOGLOG = range(3)


@routine
def event_probability(predictor: float, link: int) -> tuple[float, float, float]:
    """Return 1 - G, G and the derivative G' at the predictor, where G is the inverse link.

    G' is G (1 - G) for the logit, and exp(x - exp(x)) at x for the complementary log-log.
    """
    if link == _PROBIT:
        scaled = predictor / math.sqrt(2)
        return math.erfc(scaled) / 2, math.erfc(-scaled) / 2, normal.density(predictor)
    # Under the complementary log-log link this is the cumulative hazard, and not the odds.
    odds = np.exp(predictor)
    if link == _CLOGLOG:
        return np.exp(-odds), -math.expm1(-odds), np.exp(predictor - odds)
    below, above = 1 / (1 + odds), 1 / (1 + 1 / odds)
    return below, above, below * above


@routine
def _threshold(predictor: float, link: int) -> tuple[float, float]:
    """Return the latent threshold z = Phi^-1(1 - G(predictor)), and its derivative -G' / phi(z)."""
    if link == _PROBIT:
        return -predictor, -1.0
    below, above, density = event_probability(predictor, link)
    latent = normal.quantile(below, above)
    return latent, -density / normal.density(latent)


@routine
def _interval(y: float, _: float, at: Predictors, shifts: Floats, link: int) -> tuple[float, ...]:
    """Return the latent bounds of the level y and their derivatives, as `Margin.interval` does."""
    rank, low, high, d_low, d_high = int(y), -UNBOUNDED, UNBOUNDED, 0.0, 0.0
    if rank > 0:
        low, d_low = _threshold(at[0] + (shifts[rank - 2] if rank > 1 else 0.0), link)
    if rank <= len(shifts):
        high, d_high = _threshold(at[0] + (shifts[rank - 1] if rank else 0.0), link)
    return low, high, d_low, d_high, 0.0, 0.0, 0.0, 0.0


@dataclass(frozen=True)
class Levels(Margin):
    """The distribution of an ordinal or binary response, whose levels are coded 0, 1, ...."""

    interval = staticmethod(_interval)
    links = ("logit", "probit", "cloglog")

    @property
    def mean(self) -> Floats:
        """The mean of the codes, which is the sum of P(Y > c) over the cuts c."""
        return np.sum([self.tails(cut)[1] for cut in self._cuts], axis=0)

    @property
    def variance(self) -> Floats:
        """The variance of the codes, from E(Y^2) = sum of (2 c + 1) P(Y > c) over the cuts c."""
        return sum((2 * cut + 1) * self.tails(cut)[1] for cut in self._cuts) - self.mean**2

    def tails(self, value: Floats) -> tuple[Floats, Floats]:
        # The first cut has no shift, and the top level's shift of -inf leaves nothing above it.
        shifts = np.pad(self.shifts, ((0, 0), (1, 1)), constant_values=(0, -np.inf))
        cut = np.atleast_2d(np.minimum(value, len(self._cuts))).astype(int)
        predictor = self.predictor + np.take_along_axis(shifts, cut, axis=1)
        above = LINKS[self.link].inverse(predictor)
        if self.link == "cloglog":
            return np.exp(-np.exp(np.minimum(predictor, 50))), above
        return (ndtr if self.link == "probit" else LINKS[self.link].inverse)(-predictor), above

    def response_at(self, latent: Floats) -> Floats:
        return np.sum([latent > self.threshold(cut) for cut in self._cuts], axis=0, dtype=float)

    @property
    def _cuts(self) -> Floats:
        """The codes of all the levels but the highest. Cut c separates Y <= c from Y > c."""
        return np.arange(self.shifts.shape[1] + 1.0)
