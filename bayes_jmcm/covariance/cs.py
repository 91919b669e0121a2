"""One correlation for all of a subject's pairs of visits."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled.jit import piece
from bayes_jmcm.covariance.structure import Structure


@piece
def _correlate(predictor: Floats, _: Floats, visits: float) -> tuple[Floats, Floats]:
    ratio = np.exp(predictor)
    total = ratio + visits - 1
    return (ratio - 1) / total, visits * ratio / total**2


@dataclass(frozen=True)
class CS(Structure):
    """Compound symmetry, with the link ``log((1 + (m - 1) rho) / (1 - rho))``.

    m is the most visits that a subject has, so the correlation is as negative as it can be.
    """

    visits: int = 2

    correlate = staticmethod(_correlate)
    dependence_scale = 3.0
    dependence_label = "log((1 + (m - 1) rho) / (1 - rho))"
    quantity = "correlation"

    @property
    def setting(self) -> float:
        return float(self.visits)

    def natural(self, predictor: Floats) -> Floats:
        return _correlate(predictor, predictor, self.setting)[0]

    def suited_to(self, lags: Floats, most_visits: int) -> Self:
        return replace(self, visits=most_visits)
