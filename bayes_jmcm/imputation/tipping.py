"""Where a test's conclusion changes, in the table of `Imputation.tipping_point`."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_jmcm.arrays import Floats


def varied_arms(table: pd.DataFrame) -> list[str]:
    """Return the names of the arms whose delta takes more than one value."""
    arms = table.columns[: list(table).index("estimate")]
    return [name for name in arms if table[name].nunique() > 1]


def significance_level(table: pd.DataFrame) -> float:
    """Return the level of the table's tests. A one-sided test has half, to match the interval."""
    is_two_sided = table.attrs.get("alternative", "two-sided") == "two-sided"
    return float(1 - table.attrs.get("prob", 0.95)) / (1 if is_two_sided else 2)


def excess(p_values: pd.Series | pd.DataFrame, level: float) -> Floats:
    """Return each test's distance from the `level` as a normal score, which is nearly linear."""
    return ndtri(np.clip(p_values.to_numpy(), 1e-300, 1) / 2) - ndtri(level / 2)


def tipping_deltas(table: pd.DataFrame, arm: str) -> dict[str, list[float]]:
    """Return the deltas of `arm` at which each contrast's test reaches its level.

    They are interpolated between the table's rows.
    """
    found = {}
    for contrast, rows in table.groupby("contrast", sort=False):
        rows = rows.iloc[np.argsort(rows[arm].to_numpy())]
        delta, score = rows[arm].to_numpy(), excess(rows["p_value"], significance_level(table))
        before = np.flatnonzero((score[:-1] < 0) != (score[1:] < 0))
        share = score[before] / (score[before] - score[before + 1])
        found[str(contrast)] = (delta[before] + share * np.diff(delta)[before]).tolist()
    return found
