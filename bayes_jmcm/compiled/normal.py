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
# The Mills ratio is fitted as a function of 1 / (_OFFSET + |x|).
_OFFSET = 4.0
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _fitted(
    function: Callable[[Floats], Floats], low: float, high: float, terms: int
) -> tuple[tuple[float, ...], float, float]:
    """Interpolate a function on (low, high) by a polynomial in t, which runs over (-1, 1).

    `vm.series` needs the number of `terms` to be a multiple of four.

    Return the coefficients, highest power first, and the shift and scale that give t.
    """
    series = Chebyshev.interpolate(function, terms - 1, (low, high))
    powers = Chebyshev(series.coef).convert(kind=Polynomial).coef.tolist()
    shift, scale = series.mapparms()
    return tuple(powers[::-1]), float(shift), float(scale)


def _mills_ratio(inverse: Floats) -> Floats:
    """Return the Mills ratio at x, divided by `inverse` = 1 / (_OFFSET + x)."""
    return special.erfcx((1 / inverse - _OFFSET) / math.sqrt(2)) * _ROOT_TWO_PI / 2 / inverse


def _shortfall(v: Floats) -> Floats:
    """Return r minus the upper-tail quantile, where r = sqrt(-2 log tail) and v = 1 / sqrt(r)."""
    return v**-2 + special.ndtri_exp(-(v**-4) / 2)


_MILLS = _fitted(_mills_ratio, 1 / (_OFFSET + FURTHEST), 1 / _OFFSET, 16)
_SHORTFALL = _fitted(
    _shortfall, (-2 * math.log(_SMALLEST_TAIL)) ** -0.25, (2 * math.log(2)) ** -0.25, 20
)


@piece
def _evaluate(fit: tuple[tuple[float, ...], float, float], x: float) -> float:
    """Evaluate a polynomial from `_fitted` at x."""
    return vm.series(fit[0], fit[1] + fit[2] * x)


@piece
def density(x: float) -> float:
    """Return the standard normal density. It is held constant beyond `FURTHEST`, so is never 0."""
    size = min(abs(x), FURTHEST)
    return vm.exp_of(-0.5 * size * size) * (1 / _ROOT_TWO_PI)


@piece
def mills_ratio(x: float) -> float:
    """The smaller tail at x, over the density there."""
    inverse = 1 / (_OFFSET + min(abs(x), FURTHEST))
    return inverse * _evaluate(_MILLS, inverse)


@piece
def quantile(below: float, above: float) -> float:
    """Return the z with P(Z < z) = `below` and P(Z > z) = `above`, using the smaller of the two."""
    r = np.sqrt(-2 * vm.log_of(min(max(min(below, above), _SMALLEST_TAIL), 0.5)))
    size = r - _evaluate(_SHORTFALL, 1 / np.sqrt(r))
    return -size if below < above else size
