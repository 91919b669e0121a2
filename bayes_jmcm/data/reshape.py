"""From one row for each subject to one row for each visit."""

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
from bayes_jmcm.data.frames import as_frame, find_column, has_column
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
    """Reshape a wide table. Other columns are repeated, and an empty cell becomes a missing value.

    Parameters
    ----------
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
        raise DataError(
            f"The column {frame.columns[frame.columns.duplicated()][0]!r} appears twice."
        )
    measures = _measures(frame, columns, value, times)
    notes = list(frame.attrs.get("notes", []))
    fixed = frame.drop(columns=[name for by_time in measures.values() for name in by_time.values()])
    fixed = _with_ids(fixed.reset_index(drop=True), id, notes)
    schedule = sorted({moment for by_time in measures.values() for moment in by_time})
    limits.check(
        len(frame) * len(schedule),
        limits.ROWS,
        "Too many rows in long form",
        "Use fewer subjects or times.",
    )
    for name in (time, *measures):
        if name in fixed or (name == time and time in measures):
            raise DataError(
                f"The long table would have two columns {name!r}. Choose other names for the "
                "time and the value."
            )
    long = fixed.loc[fixed.index.repeat(len(schedule))].reset_index(drop=True)
    long[time] = np.tile(schedule, len(frame)).astype(float if np.any(np.mod(schedule, 1)) else int)
    by_subject = np.arange(len(long)).reshape(len(schedule), len(frame)).T.ravel()
    for name, by_time in measures.items():
        visits = [
            frame[by_time[t]] if t in by_time else pd.Series(np.nan, frame.index) for t in schedule
        ]
        if (levels := _one_scale([frame[column] for column in by_time.values()])) is not None:
            visits = [visit.astype(object).astype(levels) for visit in visits]
        long[name] = pd.concat(visits, ignore_index=True).array.take(by_subject)
        notes.append(
            f"The columns {listing(by_time.values(), 3)} became {name!r} at {time} = "
            f"{listing((f'{t:g}' for t in by_time), 3)}."
        )
    long.attrs = {"notes": notes}
    return long


def wide_hint(frame: pd.DataFrame) -> str:
    """A sentence to add to an error if the table looks wide, or else nothing."""
    families = _families([str(name) for name in frame.columns])
    longest = max(families.values(), key=len, default=[])
    if longest == [f"V{i + 1}" for i in range(frame.shape[1])]:
        return " The file has no header: use these names, or give your own (names, --names)."
    if len(longest) < 2:
        return ""
    return (
        f" The columns {listing(longest, 3)} look like repeated measurements in a wide table. "
        "Reshape it with bj.to_long (--wide)."
    )


def _one_scale(columns: list[pd.Series]) -> pd.CategoricalDtype | None:
    """The ordered levels that each wave's are some of, if the waves' orders leave only one way."""
    waves = [column.dtype for column in columns if column.notna().any()]
    if not waves or not all(isinstance(w, pd.CategoricalDtype) and w.ordered for w in waves):
        return None
    sorter: graphlib.TopologicalSorter[Any] = graphlib.TopologicalSorter()
    steps = {step for wave in waves for step in pairwise(wave.categories)}
    for wave in waves:
        for position, level in enumerate(wave.categories):
            sorter.add(level, *wave.categories[:position][-1:])
    try:
        levels = list(sorter.static_order())
    except graphlib.CycleError:
        return None
    return pd.CategoricalDtype(levels, ordered=True) if set(pairwise(levels)) <= steps else None


def _families(names: Sequence[str]) -> dict[str, list[str]]:
    """The sets of two or more names that differ only in a number, by their stem."""
    families = defaultdict(list)
    for name in names:
        if match := _NUMBERED.fullmatch(name.strip()):
            stem = match["stem"].strip(" _.-") or match["unit"].strip(" _.-")
            families[stem.casefold(), match["unit"].casefold()].append(name)
    stems = [stem for stem, _ in families]
    return {
        _spelled(stem, members[0]) + unit * (stems.count(stem) > 1): members
        for (stem, unit), members in families.items()
        if len(members) > 1
    }


def _spelled(stem: str, name: str) -> str:
    start = name.casefold().find(stem)
    return name[start : start + len(stem)]


def _measures(
    frame: pd.DataFrame,
    columns: str | Sequence[str] | None,
    value: str | None,
    times: Sequence[float] | None,
) -> dict[str, dict[float, str]]:
    """For each new value column, the wide column at each time."""
    if columns is None or isinstance(columns, str):
        families = _families(list(frame.columns))
        wanted = columns if columns is not None else value if len(families) > 1 else None
        chosen = {
            stem: names
            for stem, names in families.items()
            if wanted is None or stem.casefold() == wanted.strip(" _.-").casefold()
        }
        if not families:
            raise DataError(
                "No column names differ only in a number. List the repeated measurements, and "
                "give their times."
            )
        if not chosen:
            raise DataError(
                f"No set of columns has the stem {wanted!r}. "
                f"{suggestion(str(wanted), list(families))}"
            )
        if columns is None and len(families) > 1:
            chosen, value = families, None
    else:
        try:
            names = [str(find_column(frame, str(name)).name) for name in columns]
        except FormulaError as error:
            raise DataError(str(error)) from None
        stems = _families(names)
        chosen = {next(iter(stems)) if len(stems) == 1 else "": names}
    return {value or stem or "value": _by_time(names, times) for stem, names in chosen.items()}


def _by_time(names: list[str], times: Sequence[float] | None) -> dict[float, str]:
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
    """A hyphen that only some names have, as in ``day-14`` beside ``day7``, is a minus sign."""
    has_hyphen = [name["stem"].endswith("-") for name in names]
    times = [float(name["time"]) for name in names]
    if all(has_hyphen) or not any(has_hyphen):
        return times
    warn(
        f"The hyphen in {names[has_hyphen.index(True)].string!r} was read as a minus sign. If it "
        "is none, give the times with times (--times).",
        DataWarning,
    )
    return [-time if is_minus else time for time, is_minus in zip(times, has_hyphen, strict=True)]


def _with_ids(
    fixed: pd.DataFrame, id: str | Sequence[str] | None, notes: list[str]
) -> pd.DataFrame:
    names = ["id"] if id is None else [id] if isinstance(id, str) else list(id)
    absent = [name for name in names if not has_column(fixed, name)]
    if absent and len(names) > 1:
        raise DataError(
            f"There is no column {absent[0]!r}. {suggestion(absent[0], list(fixed.columns))}"
        )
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
