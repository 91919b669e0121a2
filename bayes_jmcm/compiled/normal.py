"""The normal distribution's tail and quantile, with no branch, so that loops over them vectorise.

Each is a polynomial in a variable that makes it smooth, fitted on import. Both hold to 1e-10.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled import vectormath as vm
from bayes_jmcm.compiled.jit import piece

# A tail beyond this is under 1e-299, and counts as that.
FURTHEST = 37.0
_SMALLEST_TAIL = 1e-299
_BEND = 4.0
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _fitted(
    function: Callable[[Floats], Floats], low: float, high: float, terms: int
) -> tuple[tuple[float, ...], tuple[float, ...], float, float]:
    """The even and odd coefficients, highest first, and the map of the range to (-1, 1)."""
    series = Chebyshev.interpolate(function, terms - 1, (low, high))
    powers = Chebyshev(series.coef).convert(kind=Polynomial).coef.tolist()
    shift, scale = series.mapparms()
    return tuple(powers[-2::-2]), tuple(powers[::-2]), float(shift), float(scale)


def _mills_ratio(inverse: Floats) -> Floats:
    return special.erfcx((1 / inverse - _BEND) / math.sqrt(2)) * _ROOT_TWO_PI / 2 / inverse


def _shortfall(v: Floats) -> Floats:
    """What the quantile lacks of r = sqrt(-2 log tail), where v = 1 / sqrt(r)."""
    return v**-2 + special.ndtri_exp(-(v**-4) / 2)


_MILLS = _fitted(_mills_ratio, 1 / (_BEND + FURTHEST), 1 / _BEND, 16)
_SHORTFALL = _fitted(
    _shortfall, (-2 * math.log(_SMALLEST_TAIL)) ** -0.25, (2 * math.log(2)) ** -0.25, 20
)


@piece
def _at(fit: tuple[tuple[float, ...], tuple[float, ...], float, float], x: float) -> float:
    t = fit[2] + fit[3] * x
    return vm.series(fit[0], t * t) + t * vm.series(fit[1], t * t)


@piece
def density(x: float) -> float:
    size = min(abs(x), FURTHEST)
    return vm.exp_of(-0.5 * size * size) * (1 / _ROOT_TWO_PI)


@piece
def mills_ratio(x: float) -> float:
    """The smaller tail at x, over the density there."""
    inverse = 1 / (_BEND + min(abs(x), FURTHEST))
    return inverse * _at(_MILLS, inverse)


@piece
def quantile(below: float, above: float) -> float:
    """The point with these two tails, from the smaller of them."""
    r = np.sqrt(-2 * vm.log_of(min(max(min(below, above), _SMALLEST_TAIL), 0.5)))
    size = r - _at(_SHORTFALL, 1 / np.sqrt(r))
    return -size if below < above else size
