"""One correlation for all of a subject's pairs of visits."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np

from bayes_jmcm.arrays import Floats, Values
from bayes_jmcm.compiled.jit import piece
from bayes_jmcm.covariance.structure import Setting, Structure


@piece
def _correlate(predictor: float, _: float, setting: Setting) -> tuple[float, float]:
    """With r = exp(predictor), rho = (r - 1) / (r + m - 1), and d rho / dr = m / (r + m - 1)^2."""
    visits = setting[0]
    ratio = np.exp(predictor)
    total = ratio + visits - 1
    return (ratio - 1) / total, visits * ratio / total**2


@dataclass(frozen=True)
class CS(Structure):
    """Compound symmetry, with the link ``log((1 + (m - 1) rho) / (1 - rho))``.

    m is `visits`, the most visits that any subject has. The link lets the correlation go down to
    -1 / (m - 1), which is the lowest value at which every subject's matrix is valid.
    """

    visits: int = 2

    correlate = staticmethod(_correlate)
    dependence_scale = 3.0
    dependence_label = "transformed correlation"
    quantity = "correlation"

    @property
    def kernel_setting(self) -> float:
        return float(self.visits)

    def correlation(self, predictor: Values, lag: Values, xp: ModuleType) -> Values:
        return (xp.exp(predictor) - 1) / (xp.exp(predictor) + self.visits - 1)

    def suited_to(self, lags: Floats, most_visits: int, max_lag: float | None) -> Self:
        return replace(super().suited_to(lags, most_visits, max_lag), visits=most_visits)
