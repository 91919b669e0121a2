"""Trigonometry, ``exp`` and sums over arrays, in loops that compile to vector instructions.

numba calls the C library once for each element, which would be most of a kernel's time. Here each
function reduces its argument by bit arithmetic and sums a series, with no branch in the loop.
Arguments outside the range that the reduction covers send the whole array to the C library.
"""

import math
from fractions import Fraction

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled.jit import piece, reduction, use_widest_vectors

# Adding this rounds a number to an integer, and leaves that integer in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_MANTISSA_BITS = 52
# `sum_of_logs` multiplies this many numbers before it takes one log.
_LOG_BLOCK = 128


def _split(digits: str) -> tuple[float, float, float]:
    """Split a constant into three floats. The first two are so short that k times each is exact.

    Subtracting k times each in turn then keeps the remainder's digits (Cody and Waite's reduction).
    """
    exact = Fraction(digits)
    high = Fraction(round(exact * 2**32), 2**32)
    middle = Fraction(round((exact - high) * 2**65), 2**65)
    return float(high), float(middle), float(exact - high - middle)


_HALF_PI = _split("1.57079632679489661923132169163975144209858469968755")
_LOG_2 = _split("0.69314718055994530941723212145817656807550013436026")
# The ranges that the reductions cover. Beyond the second, 2^k may not be a normal double.
_LARGEST_ANGLE = 1e5
_LARGEST_EXPONENT = 708.0

# Taylor coefficients, highest power first, to below one unit in the last place.
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))
_EXP = tuple(1 / math.factorial(k) for k in range(12, 0, -1))
_ARCTANH = tuple(2 / (2 * k + 1) for k in range(11, -1, -1))
# Taking these bits from those of x makes `log_of` choose m between sqrt(1/2) and sqrt(2).
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@piece
def series(coefficients: tuple[float, ...], x: float) -> float:
    """Evaluate a polynomial whose `coefficients`, highest power first, come in groups of four.

    This is Horner's rule in x^4, with a cubic for each coefficient (Estrin's scheme). The cubics
    don't wait for one another, so the processor works on several at once.
    """
    square = x * x
    total = _cubic(coefficients, 0, x, square)
    for first in range(4, len(coefficients), 4):
        total = total * (square * square) + _cubic(coefficients, first, x, square)
    return total


@piece
def _cubic(coefficients: tuple[float, ...], first: int, x: float, square: float) -> float:
    higher = coefficients[first] * x + coefficients[first + 1]
    return higher * square + (coefficients[first + 2] * x + coefficients[first + 3])


@piece
def _all_within(x: Floats, low: float, high: float) -> bool:
    inside = 0
    for i in range(len(x)):
        inside += (x[i] >= low) & (x[i] <= high)
    return inside == len(x)


@piece
def sin_csc_cot(x: Floats, sine: Floats, cosecant: Floats, cotangent: Floats) -> None:
    """Fill in sin x, 1 / sin x and cot x, by writing x = k pi / 2 + r with |r| <= pi / 4.

    One loop computes all three, so that the slow division overlaps with the series.
    """
    use_widest_vectors()
    if not _all_within(x, -_LARGEST_ANGLE, _LARGEST_ANGLE):
        for i in range(len(x)):
            sine[i], cosecant[i], cotangent[i] = np.sin(x[i]), 1 / np.sin(x[i]), 1 / np.tan(x[i])
        return
    for i in range(len(x)):
        shifted = x[i] * (2 / math.pi) + _ROUNDER
        k, quadrant = shifted - _ROUNDER, np.float64(shifted).view(np.int64)
        r = x[i] - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2]
        square = r * r
        sin_r = r + r * square * series(_SIN, square)
        cos_r = 1 + square * series(_COS, square)
        # The two lowest bits of k give the quadrant. An odd k swaps the sine and the cosine, and
        # the next bit changes the signs of both.
        s, c = (cos_r, -sin_r) if quadrant & 1 else (sin_r, cos_r)
        inverse = 1 / s
        sine[i], cosecant[i] = (-s, -inverse) if quadrant & 2 else (s, inverse)
        cotangent[i] = c * inverse


@piece
def exp_in_place(x: Floats) -> None:
    """Replace each entry by its exponential, for any values, including infinities and NaN."""
    use_widest_vectors()
    if not _all_within(x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT):
        for i in range(len(x)):
            x[i] = np.exp(x[i])
        return
    for i in range(len(x)):
        x[i] = exp_of(x[i])


@piece
def exp_of(x: float) -> float:
    """Return exp(x) = 2^k exp(r), where x = k log 2 + r. |x| must be within `_LARGEST_EXPONENT`."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LOG_2[0] - k * (_LOG_2[1] + _LOG_2[2])
    # Build 2^k from its bits. A double stores its exponent plus 1023, above the mantissa.
    power_of_two = np.int64((np.float64(shifted).view(np.int64) + 1023) << _MANTISSA_BITS)
    return (1 + r * series(_EXP, r)) * power_of_two.view(np.float64)


@piece
def log_of(x: float) -> float:
    """Return log x = k log 2 + 2 artanh((m - 1) / (m + 1)), where x = 2^k m and m is near 1.

    x must be positive and not subnormal.
    """
    bits = np.float64(x).view(np.int64)
    k = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    m = np.int64(bits - (k << _MANTISSA_BITS)).view(np.float64)
    s = (m - 1) / (m + 1)
    return np.int32(k) * math.log(2) + s * series(_ARCTANH, s * s)


@piece
def sum_of_logs(x: Floats) -> float:
    """Return the sum of log |x|, for |x| <= 1, with one log for each block's product.

    If a block's product underflows, its logs are taken one by one.
    """
    total = 0.0
    for start in range(0, len(x), _LOG_BLOCK):
        block = x[start : start + _LOG_BLOCK]
        product = abs(_product(block))
        if product > 1e-300:
            total += np.log(product)
        else:
            for i in range(len(block)):
                total += np.log(abs(block[i]))
    return total


@reduction
def _product(x: Floats) -> float:
    product = 1.0
    for i in range(len(x)):
        product *= x[i]
    return product


@reduction
def dot(x: Floats, y: Floats) -> float:
    """Return the inner product over the length of `x`. `y` may be longer."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@reduction
def add_up(x: Floats) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i]
    return total


@piece
def add_multiple(target: Floats, factor: float, x: Floats) -> None:
    """``target += factor * x``, with no temporary array.

    It runs over the length of `target`, and `x` may be longer.
    """
    for i in range(len(target)):
        target[i] += factor * x[i]


@piece
def fill(target: Floats, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@piece
def copy(target: Floats, x: Floats) -> None:
    """Copy `x` to the start of `target`, which may be longer."""
    for i in range(len(x)):
        target[i] = x[i]
