"""No correlation, beyond what random effects give."""

from dataclasses import dataclass

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled.jit import piece
from bayes_jmcm.covariance.structure import Structure


@piece
def _correlate(_: Floats, lag: Floats, __: float) -> tuple[Floats, Floats]:
    return 0 * lag, 0 * lag


@dataclass(frozen=True)
class Independent(Structure):
    """Uncorrelated errors, as lme4 has. There is no dependence part."""

    correlate = staticmethod(_correlate)
    has_dependence = False
    quantity = "correlation"

    def natural(self, predictor: Floats) -> Floats:
        return 0 * predictor
