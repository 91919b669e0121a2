"""Tables in memory, and their columns by name."""

from collections.abc import Callable, Collection
from typing import Any

import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.arrays import Data
from bayes_jmcm.errors import DataError, FormulaError, listing, suggestion

LARGEST_EXACT_INTEGER = 2**53


def as_frame(data: Data) -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow table, or from a dict of columns."""
    frame = data
    if isinstance(data, dict):
        frame = pd.DataFrame(data)
    elif hasattr(data, "to_pandas"):
        frame = with_exact_integers(data.to_pandas(), lambda name: data[name])
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"The data must be a DataFrame, not {type(data).__name__}. bj.read_table reads a file."
        )
    limits.check(len(frame), limits.ROWS, "Too many rows", "Fit a sample of the subjects.")
    return frame


def with_exact_integers(frame: pd.DataFrame, stored: Callable[[Any], Any]) -> pd.DataFrame:
    """Arrow's whole numbers come as floats if one is missing, which would merge long ids."""
    import pyarrow

    for i, (name, column) in enumerate(frame.items()):
        if column.dtype == float and column.abs().max() >= LARGEST_EXACT_INTEGER:
            exact = pyarrow.chunked_array(stored(name))
            if pyarrow.types.is_integer(exact.type):
                nullable = "Int64" if pyarrow.types.is_signed_integer(exact.type) else "UInt64"
                frame.isetitem(i, pd.array(exact.to_pylist(), nullable))
    return frame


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
    advice = (
        "For the number, write 3.141592653589793." if name == "pi" else suggestion(name, labels)
    )
    raise FormulaError(f"The data have no column {name!r}. {advice}")


def is_among(name: str, names: Collection[str]) -> bool:
    return name.strip().casefold() in {other.strip().casefold() for other in names}


def has_column(frame: pd.DataFrame, name: str) -> bool:
    try:
        find_column(frame, name)
    except FormulaError:
        return False
    return True
