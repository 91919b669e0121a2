"""Reshape a wide table, with a row for each subject, to long form, with a row for each visit."""

import graphlib
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.arrays import Data
from bayes_jmcm.data.frames import as_frame, find_column, has_column, with_index_as_columns
from bayes_jmcm.errors import DataError, DataWarning, FormulaError, listing, suggestion, warn

# The last number in a name. A minus sign counts only where it can't be a hyphen.
_NUMBERED = re.compile(r"(?P<stem>.*?)(?P<time>(?:(?<![^\W_])-)?[0-9]+(?:\.[0-9]+)?)(?P<unit>\D*)")


def to_long(
    data: Data,
    columns: str | Sequence[str] | None = None,
    *,
    id: str | Sequence[str] | None = None,
    time: str = "time",
    value: str | None = None,
    times: Sequence[float] | None = None,
) -> pd.DataFrame:
    """Reshape a wide table, with a column for each visit, to one row for each visit.

    The other columns and the index are repeated, and an empty cell becomes a missing value. An
    index with no name becomes the column ``row_name``, unless it only numbers the rows.

    Parameters
    ----------
    data : DataFrame
        The wide table, with one row for each subject.
    columns : str or list of str, optional
        The repeated measurements: a list of columns, or the stem that their names share. By
        default, every set of names that differ only in a number, such as ``week0``, ``week4``.
    id : str or list of str, optional
        The columns that identify a row. A name that the table lacks becomes the row number. By
        default that name is ``id``.
    time, value : str
        The names of the new columns. The value's is by default the stem, or else ``value``.
    times : list of float, optional
        One for each column. By default they are the numbers in the names.

    Returns
    -------
    DataFrame
        The long table: the id and the other columns, then the time and the value.

    Examples
    --------
    >>> wide = pd.DataFrame({"arm": ["a", "b"], "week0": [1.0, 2.0], "week4": [3.0, 4.0]})
    >>> bj.to_long(wide, time="week", value="y")
       id arm  week    y
    0   1   a     0  1.0
    1   1   a     4  3.0
    2   2   b     0  2.0
    3   2   b     4  4.0
    """
    frame = as_frame(data).rename(columns=str)
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"The column {repeated!r} appears twice.")
    measures = _measures(frame, columns, value, times)
    notes = list(frame.attrs.get("notes", []))
    fixed = frame.drop(columns=[name for by_time in measures.values() for name in by_time.values()])
    fixed = _with_ids(with_index_as_columns(fixed), id, notes)
    schedule = sorted({moment for by_time in measures.values() for moment in by_time})
    rows = len(frame) * len(schedule)
    limits.check(rows, limits.ROWS, "Too many rows in long form", "Use fewer subjects or times.")
    for name in (time, *measures):
        if name in fixed or (name == time and time in measures):
            raise DataError(
                f"The long table would have two columns {name!r}. Choose other names for the "
                "time and the value."
            )
    long = fixed.loc[fixed.index.repeat(len(schedule))].reset_index(drop=True)
    long[time] = np.tile(schedule, len(frame)).astype(float if np.any(np.mod(schedule, 1)) else int)
    # The wide columns are stacked time by time below. This puts the stack in order of subject.
    by_subject = np.arange(len(long)).reshape(len(schedule), len(frame)).T.ravel()
    for name, by_time in measures.items():
        visits = [
            frame[by_time[t]] if t in by_time else pd.Series(np.nan, frame.index) for t in schedule
        ]
        if (levels := _merged_levels([frame[column] for column in by_time.values()])) is not None:
            visits = [visit.astype(object).astype(levels) for visit in visits]
        long[name] = pd.concat(visits, ignore_index=True).array.take(by_subject)
        notes.append(
            f"The columns {listing(by_time.values(), 3)} became {name!r} at {time} = "
            f"{listing((f'{t:g}' for t in by_time), 3)}."
        )
    long.attrs = {"notes": notes}
    return long


def wide_hint(frame: pd.DataFrame) -> str:
    """Return a sentence to add to an error if the table looks wide, or else an empty string."""
    sets = _numbered_sets([str(name) for name in frame.columns])
    longest = max(sets.values(), key=len, default=[])
    if longest == [f"V{i + 1}" for i in range(frame.shape[1])]:
        return " The file has no header: use these names, or give your own (names, --names)."
    if len(longest) < 2:
        return ""
    return (
        f" The columns {listing(longest, 3)} look like repeated measurements in a wide table. "
        "Reshape it with bj.to_long (--wide)."
    )


def _merged_levels(columns: list[pd.Series]) -> pd.CategoricalDtype | None:
    """Return one ordered dtype that covers the levels of all the ordered categorical `columns`.

    Return None if some column is not ordered, or if their orders conflict or do not determine a
    unique overall order.
    """
    waves = [column.dtype for column in columns if column.notna().any()]
    if not waves or not all(isinstance(w, pd.CategoricalDtype) and w.ordered for w in waves):
        return None
    sorter: graphlib.TopologicalSorter[Any] = graphlib.TopologicalSorter()
    steps = {step for wave in waves for step in pairwise(wave.categories)}
    for wave in waves:
        for position, level in enumerate(wave.categories):
            # Each level must come after the one before it in this column.
            sorter.add(level, *wave.categories[:position][-1:])
    try:
        levels = list(sorter.static_order())
    except graphlib.CycleError:
        return None
    # The order is unique only if each two neighbours in it are also neighbours in some column.
    return pd.CategoricalDtype(levels, ordered=True) if set(pairwise(levels)) <= steps else None


def _numbered_sets(names: Sequence[str]) -> dict[str, list[str]]:
    """Return the sets of two or more names that differ only in a number, keyed by their stem.

    The stem is the text before the number, or else the text after it, which is the *unit*. If names
    share a stem but differ in their unit, the unit is added to the key.
    """
    sets = defaultdict(list)
    for name in names:
        if match := _NUMBERED.fullmatch(name.strip()):
            stem = match["stem"].strip(" _.-") or match["unit"].strip(" _.-")
            sets[stem.casefold(), match["unit"].casefold()].append(name)
    stems = [stem for stem, _ in sets]
    return {
        _original_case(stem, members[0]) + unit * (stems.count(stem) > 1): members
        for (stem, unit), members in sets.items()
        if len(members) > 1
    }


def _original_case(stem: str, name: str) -> str:
    """Return a case-folded `stem` as it is spelt in `name`."""
    start = name.casefold().find(stem)
    return name[start : start + len(stem)]


def _measures(
    frame: pd.DataFrame,
    columns: str | Sequence[str] | None,
    value: str | None,
    times: Sequence[float] | None,
) -> dict[str, dict[float, str]]:
    """Return, for each new value column, a dict from each time to the wide column that holds it.

    The arguments are those of `to_long`.
    """
    if columns is None or isinstance(columns, str):
        sets = _numbered_sets(list(frame.columns))
        # With several sets and no `columns`, a `value` must be one of their stems. All the sets are
        # then reshaped, each under its own stem.
        wanted = columns if columns is not None else value if len(sets) > 1 else None
        chosen = {
            stem: names
            for stem, names in sets.items()
            if wanted is None or stem.casefold() == wanted.strip(" _.-").casefold()
        }
        if not sets:
            raise DataError(
                "No column names differ only in a number. List the repeated measurements, and "
                "give their times."
            )
        if not chosen:
            hint = suggestion(str(wanted), list(sets))
            raise DataError(f"No set of columns has the stem {wanted!r}. {hint}")
        if columns is None and len(sets) > 1:
            chosen, value = sets, None
    else:
        try:
            names = [str(find_column(frame, str(name)).name) for name in columns]
        except FormulaError as error:
            raise DataError(str(error)) from None
        stems = _numbered_sets(names)
        chosen = {next(iter(stems)) if len(stems) == 1 else "": names}
    return {value or stem or "value": _by_time(names, times) for stem, names in chosen.items()}


def _by_time(names: list[str], times: Sequence[float] | None) -> dict[float, str]:
    """Return a dict from time to column name. By default the times are read from the names."""
    if times is None:
        matches = [_NUMBERED.fullmatch(name.strip()) for name in names]
        if None in matches:
            raise DataError(
                f"The name {names[matches.index(None)]!r} holds no time. Give one for each "
                "column with times (--times)."
            )
        times = _times_in([match for match in matches if match])
    if len(set(times)) != len(names) or len(times) != len(names) or not names:
        raise DataError(
            f"The columns {listing(names)} need one distinct time each, not {listing(times)}. "
            "Give them with times (--times)."
        )
    return dict(zip(times, names, strict=True))


def _times_in(names: list[re.Match[str]]) -> list[float]:
    """Return the times in the column names.

    A hyphen that only some names have, as in ``day-14`` beside ``day7``, is read as a minus sign.
    """
    has_hyphen = [name["stem"].endswith("-") for name in names]
    times = [float(name["time"]) for name in names]
    if all(has_hyphen) or not any(has_hyphen):
        return times
    warn(
        f"The hyphen in {names[has_hyphen.index(True)].string!r} was read as a minus sign. If it "
        "is only a separator, give the times with times (--times).",
        DataWarning,
    )
    return [-time if is_minus else time for time, is_minus in zip(times, has_hyphen, strict=True)]


def _with_ids(
    fixed: pd.DataFrame, id: str | Sequence[str] | None, notes: list[str]
) -> pd.DataFrame:
    """Check that the id columns identify the rows, or add row numbers if a lone id is absent.

    `fixed` holds the columns that are not repeated measurements. Repeated ids are refused only if
    the user named the `id`.
    """
    names = ["id"] if id is None else [id] if isinstance(id, str) else list(id)
    absent = [name for name in names if not has_column(fixed, name)]
    if absent and len(names) > 1:
        hint = suggestion(absent[0], list(fixed.columns))
        raise DataError(f"There is no column {absent[0]!r}. {hint}")
    if absent:
        notes.append(
            f"The table has no column {absent[0]!r}, so each row is a subject, numbered from 1."
        )
        return pd.concat([pd.Series(fixed.index + 1, name=absent[0]), fixed], axis=1)
    keys = pd.concat([find_column(fixed, name) for name in names], axis=1).dropna()
    if id is not None and keys.duplicated().any():
        raise DataError(
            f"Two rows have the id {':'.join(map(str, keys[keys.duplicated()].iloc[0]))}. If ids "
            f"restart in each group, name both columns, as in group:{names[0]} or "
            f"id=['group', {names[0]!r}]."
        )
    return fixed
