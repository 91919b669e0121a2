"""The 2 x 2 table of a pair of binary responses, given its margins and its odds ratio.

The functions that take `xp` work on NumPy arrays, and on tensors with ``xp=pytensor.tensor``.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayes_jmcm.arrays import Floats

LINKS = ("logit", "probit", "cloglog")
SMALLEST = 1e-14


def margins(link: str, predictor: Any, xp: Any = np) -> tuple[Any, Any]:
    """P(1) and P(0), each accurate when it is tiny."""
    if link == "cloglog":
        hazard = xp.exp(xp.minimum(predictor, 50.0))
        one, zero = -xp.expm1(-hazard), xp.exp(-hazard)
    elif link == "probit":
        erfc = (special if xp is np else xp).erfc
        one, zero = erfc(-predictor / 2**0.5) / 2, erfc(predictor / 2**0.5) / 2
    else:
        expit = (special if xp is np else xp).expit
        one, zero = expit(predictor), expit(-predictor)
    return xp.maximum(one, SMALLEST), xp.maximum(zero, SMALLEST)


def margin_slope(link: str, predictor: Floats) -> Floats:
    """The derivative of P(1) in the predictor."""
    one, zero = margins(link, predictor)
    if link == "probit":
        return np.maximum(np.exp(-(predictor**2) / 2) / np.sqrt(2 * np.pi), SMALLEST)
    return one * zero if link == "logit" else np.maximum(-zero * np.log(zero), SMALLEST)


def both(first: Any, second: Any, log_odds_ratio: Any, xp: Any = np) -> Any:
    """P(A and B), from P(A), P(B) and their log odds ratio (Plackett 1965).

    It is a root of a quadratic. The root and the discriminant have two forms each, and each form is
    used where it has no cancellation, so the result is exact as the odds ratio goes to 1.
    """
    excess, product = xp.expm1(log_odds_ratio), xp.exp(log_odds_ratio) * first * second
    linear = 1 + excess * (first + second)
    discordant = first * (1 - second) + second * (1 - first)
    discriminant = xp.where(
        excess < 0,
        linear**2 - 4 * excess * product,
        1 + 2 * excess * discordant + (excess * (first - second)) ** 2,
    )
    root, usual = xp.sqrt(discriminant), linear >= 0
    numerator = xp.where(usual, 2 * product, linear - root)
    return numerator / xp.where(usual, linear + root, 2 * excess)


def observed_cell(
    p: Any, q: Any, y: Any, first: Any, second: Any, log_odds_ratio: Any, xp: Any = np
) -> Any:
    """The probability of what each pair shows. `p`, `q` and `y` are by indicator.

    Swapping a response's 0 and 1 inverts the odds ratio, so every cell is a P(1, 1).
    """
    own, sign = xp.where(y > 0, p, q), 2 * y - 1
    return both(own[first], own[second], sign[first] * sign[second] * log_odds_ratio, xp)


class Table(NamedTuple):
    """P(1, 1), and its derivatives in the log odds ratio and in each margin."""

    p11: Floats
    by_association: Floats
    by_first: Floats
    by_second: Floats

    @classmethod
    def of(cls, first: Floats, second: Floats, log_odds_ratio: Floats) -> "Table":
        p11 = both(first, second, log_odds_ratio)
        cells = (p11, first - p11, second - p11, 1 - first - second + p11)
        i11, i10, i01, i00 = (1 / np.maximum(cell, 1e-30) for cell in cells)
        slope = 1 / (i11 + i10 + i01 + i00)
        return cls(p11, slope, slope * (i10 + i00), slope * (i01 + i00))
