"""Where a test's conclusion changes, in the table of `Imputation.tipping_point`.

That is where a limit of the interval crosses the tested value. The limits are nearly linear in the
deltas, which a p-value is not.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq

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
            is_above = rows[limit].to_numpy() > null
            for i in np.flatnonzero(is_above[:-1] != is_above[1:]):
                ends = rows[arm].iloc[[i, i + 1]]
                tips.append(brentq(partial(distance, rows, str(name), limit), *ends))
        found[str(name)] = sorted(tips)
    return found
