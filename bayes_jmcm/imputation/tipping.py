"""Where a test's conclusion changes, in the table of `Imputation.tipping_point`.

That is where a limit of the interval crosses the tested value. The estimate is linear in a delta
and its variance is quadratic, so a limit turns back at most once, and can cross twice.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize_scalar

_DECIDING_LIMITS = {"two-sided": ["lower", "upper"], "greater": ["lower"], "less": ["upper"]}


def varied_arms(table: pd.DataFrame) -> list[str]:
    """Return the names of the arms whose delta takes more than one value."""
    arms = table.columns[: list(table).index("estimate")]
    return [name for name in arms if table[name].nunique() > 1]


def deciding_limits(table: pd.DataFrame) -> list[str]:
    """Return the columns of the limits that the table's test depends on."""
    return _DECIDING_LIMITS[table.attrs.get("alternative", "two-sided")]


def tipping_deltas(
    table: pd.DataFrame, arm: str, analyse: Callable[[float], pd.DataFrame] | None = None
) -> dict[str, list[float]]:
    """Return the deltas of `arm`, within the table's range, at which each contrast's test turns.

    `analyse` gives the limits of each contrast at any delta. Without it, the table is interpolated.
    """
    null, found = table.attrs.get("null", 0), {}

    def distance(rows: pd.DataFrame, contrast: str, limit: str, delta: float) -> float:
        if analyse is None:
            return float(np.interp(delta, rows[arm], rows[limit]) - null)
        return float(analyse(delta)[limit][contrast] - null)

    for name, rows in table.groupby("contrast", sort=False):
        rows, tips = rows.iloc[np.argsort(rows[arm].to_numpy())], []
        for limit in deciding_limits(table):
            from_null = partial(distance, rows, str(name), limit)
            known = dict(zip(rows[arm], rows[limit] - null, strict=True))
            # Both crossings may lie between two neighbouring deltas, on either side of the turn.
            turn = _turning_point(from_null, min(known), max(known), is_peak=limit == "lower")
            known[turn] = from_null(turn)
            tips += [
                brentq(from_null, left, right)
                for left, right in pairwise(sorted(known))
                if (known[left] > 0) != (known[right] > 0)
            ]
        found[str(name)] = sorted(tips)
    return found


def format_delta(delta: float) -> str:
    """Return a tipping point to three significant figures, with no exponent."""
    return np.format_float_positional(delta, precision=3, fractional=False, trim="-")


def _turning_point(
    limit: Callable[[float], float], lowest: float, highest: float, *, is_peak: bool
) -> float:
    """Return the delta in a range at which a limit is highest, or if not `is_peak`, lowest."""
    sign, tolerance = -1 if is_peak else 1, {"xatol": 1e-8 * (highest - lowest)}
    found = minimize_scalar(lambda x: sign * limit(x), bounds=(lowest, highest), options=tolerance)
    return float(found.x)
