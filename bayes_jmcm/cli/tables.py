"""Read the command line's input tables, and print its output as CSV or JSON."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm import datasets
from bayes_jmcm.cli.encodings import utf8_output
from bayes_jmcm.data.frames import with_index_as_columns
from bayes_jmcm.data.reading import read_table
from bayes_jmcm.data.reshape import to_long
from bayes_jmcm.design.formula.parser import Formula, with_pi_settled
from bayes_jmcm.errors import DataError, listing
from bayes_jmcm.files import write_whole

# The flags that go to `read_table` under their own names.
_READING_OPTIONS = (
    "sheet",
    "header",
    "skip",
    "names",
    "separator",
    "decimal",
    "dayfirst",
    "encoding",
    "na_values",
    "labels",
    "keep_codes",
)


def read(source: str, arguments: Namespace, **purpose: Any) -> pd.DataFrame:
    """Read the file `source`, or else load the example data set of that name.

    `purpose` holds the `ids` and `needed` of `read_table`: the columns that are labels, and those
    that will be used.
    """
    if Path(source).is_file():
        options = {name: getattr(arguments, name) for name in _READING_OPTIONS}
        return read_table(source, dates=dict(arguments.dates), **options, **purpose)
    if source not in datasets.NAMES:
        raise DataError(
            f"There is no file {source!r}, and the examples are {listing(datasets.NAMES, 12)}."
        )
    return datasets.load(source)


def read_for(formula: Formula, source: str, arguments: Namespace) -> pd.DataFrame:
    """Read a formula's data in long form, with the rows numbered from 1 for messages."""
    is_wide = arguments.wide is not None or arguments.times is not None
    # A wide file's columns don't yet have the formula's names, so all of them count as needed.
    needed = None if is_wide else [*formula.response.columns, *formula.covariates]
    groupings = [name for name in formula.grouping_columns if name not in formula.covariates]
    frame = read(source, arguments, ids=[*formula.subject, *groupings], needed=needed)
    if is_wide:
        formula = with_pi_settled(formula, frame)
        time, response = formula.time.columns[0], formula.response.columns[0]
        frame = reshaped(frame, arguments, formula.subject, time, response)
    return with_index_as_columns(frame).set_axis(pd.RangeIndex(1, len(frame) + 1))


def reshaped(
    frame: pd.DataFrame,
    arguments: Namespace,
    id: str | Sequence[str] | None,
    time: str,
    value: str | None,
) -> pd.DataFrame:
    """Convert a wide table to long form, as --wide and --times describe it.

    `id` names the subject's columns. `time` and `value` name the two new columns.
    """
    columns = arguments.wide or None
    # A single word after --wide is the stem that the columns' names share.
    stem_or_names = columns[0] if columns and len(columns) == 1 else columns
    return to_long(frame, stem_or_names, id=id, time=time, value=value, times=arguments.times)


def print_notes(notes: list[str]) -> None:
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)


def print_table(frame: pd.DataFrame, arguments: Namespace) -> None:
    (print_json if arguments.json else print_csv)(frame)


def print_csv(frame: pd.DataFrame) -> None:
    with utf8_output() as output:
        _for_spreadsheets(frame).to_csv(output, index=False, lineterminator="\n")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    write_whole(path, _for_spreadsheets(frame).to_csv(index=False, lineterminator="\n").encode())
    print(f"Wrote {path}", file=sys.stderr)


def _for_spreadsheets(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table with a quote mark before text that a spreadsheet would execute."""
    escaped = []

    def as_text(cell: Any) -> Any:
        if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")):
            escaped.append(cell)
            return f"'{cell}"
        return cell

    safe = frame.apply(
        lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(as_text)
    ).rename(columns=as_text)
    if escaped:
        note = f"Text such as {escaped[0]!r} got a leading ', so that no spreadsheet runs it."
        print_notes([note])
    return safe


def print_json(value: Any) -> None:
    with utf8_output() as output:
        print(json.dumps(_json_ready(value), indent=2, allow_nan=False, default=str), file=output)


def _json_ready(value: Any) -> Any:
    """Convert a value to plain Python types. NaN and infinity, which JSON lacks, become None."""
    if isinstance(value, pd.DataFrame):
        return [_json_ready(row) for row in value.to_dict("records")]
    if isinstance(value, dict | pd.Series):
        return {str(key): _json_ready(item) for key, item in value.items()}
    if isinstance(value, np.generic):
        value = value.item()
    if value is pd.NA or value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value
