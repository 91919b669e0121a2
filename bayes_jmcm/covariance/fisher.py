"""Maps from Fisher's z of a partial correlation to a dependence predictor that stands for one.

Each works on arrays, or on tensors with ``xp=pytensor.tensor``, and rises with z.
"""

import math
from dataclasses import dataclass
from types import ModuleType

from bayes_jmcm.arrays import Floats, Tensor

type Values = Floats | Tensor


@dataclass(frozen=True)
class FisherScale:
    """The predictor is z itself."""

    def predictor(self, z: Values, xp: ModuleType) -> Values:
        return z

    def log_slope(self, z: Values, xp: ModuleType) -> Values:
        return 0 * z

    def z(self, predictor: Values, xp: ModuleType) -> Values:
        return predictor


@dataclass(frozen=True)
class Angle(FisherScale):
    """The predictor is the angle whose cosine is the correlation."""

    def predictor(self, z: Values, xp: ModuleType) -> Values:
        return 2 * xp.arctan(xp.exp(z))

    def log_slope(self, z: Values, xp: ModuleType) -> Values:
        return -xp.log(xp.cosh(z))

    def z(self, predictor: Values, xp: ModuleType) -> Values:
        return xp.log(xp.tan(xp.clip(predictor, 1e-9, math.pi - 1e-9) / 2))


@dataclass(frozen=True)
class Ratio(FisherScale):
    """The predictor is the sd that the earlier visit explains, over the sd that is left."""

    def predictor(self, z: Values, xp: ModuleType) -> Values:
        return xp.sinh(z)

    def log_slope(self, z: Values, xp: ModuleType) -> Values:
        return xp.log(xp.cosh(z))

    def z(self, predictor: Values, xp: ModuleType) -> Values:
        return xp.arcsinh(predictor)
