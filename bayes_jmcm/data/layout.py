"""Find the table in a grid of cells: below any titles, above any footnotes."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools
from bayes_jmcm.data.cells import looks_missing, looks_numeric
from bayes_jmcm.data.remarks import Remarks
from bayes_jmcm.errors import DataError, counted, listing

_SAMPLE_ROWS = 300


@dataclass(frozen=True)
class Grid:
    """Cells as text, indexed by line number.

    Attributes
    ----------
    lengths : Series
        How many cells each line had.
    has_empty_cells : bool
        False where spaces separate cells, so that a short line could lack any of them.
    """

    cells: pd.DataFrame
    lengths: pd.Series
    has_empty_cells: bool = True


def find_table(grid: Grid, header: bool | None, remarks: Remarks) -> pd.DataFrame:
    """The body of the table as text, under its column names."""
    cells = grid.cells.fillna("").astype("str").apply(lambda column: column.str.strip())
    cells = cells[(cells != "").any(axis=1)]
    if cells.empty:
        raise DataError("The file has no cells with anything in them.")
    lengths = grid.lengths[cells.index]
    heading, first = _locate_header(cells.iloc[:_SAMPLE_ROWS], header)
    if skipped := first if heading is None else heading:
        remarks.note(f"Skipped {counted(skipped, 'line')} above the table.")
    body = _without_asides(
        cells.iloc[first:], None if heading is None else cells.iloc[heading], remarks
    )
    width = int(lengths[body.index].mode().max()) if len(body) else int(lengths.iloc[heading or 0])
    if heading is None:
        remarks.note(f"The file has no header, so its columns are V1 to V{width}.")
        names = [f"V{i + 1}" for i in range(width)]
    else:
        names = [re.sub(r"\s+", " ", name) for name in cells.iloc[heading, : lengths.iloc[heading]]]
        names[0] = names[0].lstrip("# ") or names[0]
        if (
            len(names) == width - 1
            and (body.iloc[:, width - 1] != "").any()
            and body.iloc[:, 0].is_unique
        ):
            names.insert(0, "")
    _check_widths(body, lengths[body.index], names, grid.has_empty_cells, remarks)
    return _named(body.iloc[:, : len(names)], names, remarks)


def _locate_header(sample: pd.DataFrame, header: bool | None) -> tuple[int | None, int]:
    """The positions of the header, if any, and of the first row of data."""
    filled = (sample != "").to_numpy(bool)
    numeric, missing = (sample.map(test).to_numpy(bool) for test in (looks_numeric, looks_missing))
    is_text = ~numeric & ~missing
    is_full = filled.sum(axis=1) > np.median(filled[len(sample) // 2 :].sum(axis=1)) / 2
    tail = is_full & (
        np.arange(len(sample)) >= min(len(sample) // 2, int(numeric.any(axis=1).argmax()))
    )
    columns = numeric[tail].sum(axis=0) > is_text[tail].sum(axis=0)
    is_data = (numeric[:, columns].sum(axis=1) > is_text[:, columns].sum(axis=1)) & (
        filled.sum(axis=1) > 1
    )
    if not is_data.any():
        top = int(np.argmax(is_full))
        return (None, top) if header is False else (top, top + 1)
    # A slip among a row's numbers must not make it the header, so its labels count too.
    recurs = sample.apply(lambda column: column.isin(column[is_data])).to_numpy(bool) & is_text
    is_data |= is_full & (2 * recurs.sum(axis=1) >= filled.sum(axis=1))
    first = int(np.argmax(is_data))
    # Prose spills past the table's last column, or stops short of it. A header fits.
    used = filled[is_data].any(axis=0)
    misfit = np.sum(filled[:first] != used, axis=1) + np.sum(
        missing[:first] & filled[:first], axis=1
    )
    candidates = np.flatnonzero(is_full[:first] & (misfit < max(used.sum() / 2, 2)))
    if header is False:
        return None, first
    if len(candidates):
        best = int(candidates[misfit[candidates] == misfit[candidates].min()][-1])
        return best, best + 1
    if (
        header
        or is_text[first, columns].any()
        or _is_row_of_times(sample.iloc[first:], numeric[first:])
    ):
        return first, first + 1
    return None, first


def _is_row_of_times(rows: pd.DataFrame, numeric: Bools) -> bool:
    """Whether the first row is a label and then times, as a wide table's header is."""
    labels = rows.loc[:, ~numeric[0] & (rows.iloc[0] != "").to_numpy()]
    values = rows.loc[:, numeric[0]].apply(pd.to_numeric, errors="coerce")
    if labels.empty or values.shape[1] < 2 or (labels.iloc[1:] == labels.iloc[0]).any(axis=None):
        return False
    rises = (values.diff(axis=1).iloc[:, 1:] > 0).all(axis=1).to_numpy()
    whole = (values % 1 == 0).all(axis=1).to_numpy()
    return (
        bool(rises[0] and np.mean(rises[1:] & (whole[1:] >= whole[0])) < 0.5)
        if len(rows) > 1
        else False
    )


def _without_asides(
    body: pd.DataFrame, heading: pd.Series | None, remarks: Remarks
) -> pd.DataFrame:
    """Drop comments, footnotes and repeats of the header."""
    is_comment = body.iloc[:, 0].str.match(r"#(\s|$)").to_numpy(bool)
    is_repeat = (
        (body == heading).all(axis=1).to_numpy()
        if heading is not None
        else np.zeros(len(body), bool)
    )
    has_number = [any(map(looks_numeric, row)) for row in body.tail(_SAMPLE_ROWS).to_numpy()]
    is_footnote = np.zeros(len(body), bool)
    if any(has_number):
        is_footnote[len(body) - has_number[::-1].index(True) :] = True
        # A last subject with nothing but labels and missing codes is still data.
        sparse = (body[is_footnote] != "").sum(axis=1) == 1
        is_footnote[is_footnote] = sparse | ~body[is_footnote].iloc[:, 1:].map(
            lambda cell: cell != "" and looks_missing(cell)
        ).any(axis=1)
    aside = is_comment | is_repeat | is_footnote
    if aside.any():
        remarks.caution(
            f"Skipped {counted(int(aside.sum()), 'line')} of notes or repeated headers: "
            f"{listing(body.index[aside])}, starting {body[aside].iloc[0, 0][:40]!r}."
        )
    return body[~aside]


def _check_widths(
    body: pd.DataFrame,
    lengths: pd.Series,
    names: list[str],
    has_empty_cells: bool,
    remarks: Remarks,
) -> None:
    too_long = (body.iloc[:, len(names) :] != "").any(axis=1)
    too_short = lengths < max((i + 1 for i, name in enumerate(names) if name), default=0)
    wrong = too_long if has_empty_cells else too_long | too_short
    if wrong.any():
        line = wrong.idxmax()
        raise DataError(
            f"Line {line} has {counted(lengths[line], 'value')}, but the table has "
            f"{counted(len(names), 'column')}. Quote text that holds the separator and write NA "
            "for a missing value, or give the separator (--separator)."
        )
    if too_short.any():
        remarks.caution(
            f"Some lines stop short ({listing(body.index[too_short])}). Their last columns are "
            "missing."
        )


def _named(body: pd.DataFrame, names: list[str], remarks: Remarks) -> pd.DataFrame:
    """Drop unnamed empty columns, and make R's unnamed first column the index."""
    keep = [i for i, name in enumerate(names) if name or (body.iloc[:, i] != "").any()]
    index: pd.Index = pd.RangeIndex(len(body))
    if len(keep) > 1 and not names[keep[0]] and body.iloc[:, keep[0]].is_unique:
        index = pd.Index(body.iloc[:, keep.pop(0)]).rename(None)
        remarks.note("The unnamed first column was taken as row names.")
    return (
        body.iloc[:, keep].set_axis([names[i] or f"V{i + 1}" for i in keep], axis=1).set_axis(index)
    )
