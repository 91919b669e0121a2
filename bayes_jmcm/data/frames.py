"""Tables in memory, and their columns by name."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.errors import DataError, FormulaError, listing, suggestion


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow table, or from a dict of columns."""
    if isinstance(data, dict):
        data = pd.DataFrame(data)
    elif hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"The data must be a DataFrame, not {type(data).__name__}. bj.read_table reads a file."
        )
    limits.check(len(data), limits.ROWS, "Too many rows", "Fit a sample of the subjects.")
    return data


def find_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column of that name, or else the only one that differs in case or outer spaces."""
    if frame.columns.nlevels == 1 and frame.columns.is_unique and name in frame.columns:
        return frame[name]
    labels = [str(label) for label in frame.columns]
    loose = name.strip().casefold()
    found = [i for i, label in enumerate(labels) if label == name] or [
        i for i, label in enumerate(labels) if label.strip().casefold() == loose
    ]
    if len(found) > 1:
        raise DataError(
            f"{name!r} could be any of the columns {listing(repr(labels[i]) for i in found)}. "
            "Rename all but one."
        )
    if found:
        return frame.iloc[:, found[0]]
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    raise FormulaError(f"The data have no column {name!r}. {suggestion(name, labels)}")


def is_among(name: str, names: Collection[str]) -> bool:
    return name.strip().casefold() in {other.strip().casefold() for other in names}


def has_column(frame: pd.DataFrame, name: str) -> bool:
    try:
        find_column(frame, name)
    except FormulaError:
        return False
    return True
