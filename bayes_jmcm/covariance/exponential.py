"""Correlation that decays exponentially with the lag."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled.jit import piece
from bayes_jmcm.covariance.structure import Decaying


@piece
def _correlate(log_range: Floats, lag: Floats, _: float) -> tuple[Floats, Floats]:
    ranges = lag * np.exp(-log_range)
    correlation = np.exp(-ranges)
    return correlation, correlation * ranges


@dataclass(frozen=True)
class Exponential(Decaying):
    """``exp(-lag / range)``: AR(1) in continuous time."""

    typical_lag: float | None = None

    correlate = staticmethod(_correlate)

    def suited_to(self, lags: Floats, most_visits: int) -> Self:
        return replace(self, typical_lag=float(np.median(lags)))
