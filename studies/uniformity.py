"""A test that ranks are uniform, from their whole distribution function.

At each threshold, the number of ranks at or below it is binomial. The statistic is the smallest
two-sided tail probability over the thresholds, and its null distribution is simulated.
"""

from functools import cached_property

import numpy as np
from scipy.stats import binom

from bayes_jmcm.arrays import Floats, Ints

_SIMULATIONS = 100_000


class UniformityTest:
    """For `count` ranks, each one of 0 to ``levels - 1``."""

    def __init__(self, count: int, levels: int) -> None:
        self.count, self.levels = count, levels
        self.expected = np.arange(1, levels) / levels
        below = np.arange(count + 1)[:, None]
        self._tails = np.minimum(
            binom.cdf(below, count, self.expected), binom.sf(below - 1, count, self.expected)
        )

    def excess(self, ranks: Ints) -> Floats:
        """The empirical distribution function less the uniform one, at each threshold."""
        return self._histogram(ranks).cumsum()[:-1] / self.count - self.expected

    def p_value(self, ranks: Ints) -> float:
        as_extreme = np.sum(self._null <= self._statistic(self._histogram(ranks)))
        return float((as_extreme + 1) / (_SIMULATIONS + 1))

    def band(self, level: float) -> tuple[Floats, Floats]:
        """Limits on `excess` that uniform ranks leave, anywhere, with probability `level`."""
        inside = self._tails >= np.quantile(self._null, level)
        lowest, highest = inside.argmax(axis=0), self.count - inside[::-1].argmax(axis=0)
        return lowest / self.count - self.expected, highest / self.count - self.expected

    def _histogram(self, ranks: Ints) -> Ints:
        return np.bincount(ranks, minlength=self.levels)

    def _statistic(self, histograms: Ints) -> Floats:
        below = histograms.cumsum(axis=-1)[..., :-1]
        return self._tails[below, np.arange(self.levels - 1)].min(axis=-1)

    @cached_property
    def _null(self) -> Floats:
        uniform = np.full(self.levels, 1 / self.levels)
        histograms = np.random.default_rng(0).multinomial(self.count, uniform, _SIMULATIONS)
        return self._statistic(histograms)
