"""Correlation that decays with the square of the lag."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled.jit import piece
from bayes_jmcm.covariance.structure import Decaying


@piece
def _correlate(log_range: Floats, lag: Floats, _: float) -> tuple[Floats, Floats]:
    squared = (lag * np.exp(-log_range)) ** 2
    correlation = np.exp(-squared)
    return correlation, 2 * correlation * squared


@dataclass(frozen=True)
class Gaussian(Decaying):
    """``exp(-(lag / range)^2)``: a smooth process, which with close visits needs a nugget."""

    typical_lag: float | None = None

    correlate = staticmethod(_correlate)

    def suited_to(self, lags: Floats, most_visits: int) -> Self:
        """A short one, since a long range makes the matrix singular."""
        return replace(self, typical_lag=float(np.quantile(lags, 0.1)))
