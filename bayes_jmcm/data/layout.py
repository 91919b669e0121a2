"""Find the table in a grid of cells: below any titles, above any footnotes."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Ints
from bayes_jmcm.data.cells import looks_missing, looks_numeric
from bayes_jmcm.data.dates import DATE, DURATION
from bayes_jmcm.data.remarks import Remarks
from bayes_jmcm.errors import DataError, counted, listing

_SAMPLE_ROWS = 300
_SUMMARY, _SUMMARY_ROWS = r"(?i:mean|average|median|(grand )?total|sum):?", 5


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


def find_table(grid: Grid, header: bool | None, skip: int | None, remarks: Remarks) -> pd.DataFrame:
    """The body of the table as text, under its column names."""
    cells = grid.cells.fillna("").astype("str").apply(lambda column: column.str.strip())
    cells = cells[(cells != "").any(axis=1) & (cells.index > (skip or 0))]
    if cells.empty:
        raise DataError("The file has no cells with anything in them.")
    lengths = grid.lengths[cells.index]
    heading, first = _locate_header(_Sample.of(cells.iloc[:_SAMPLE_ROWS]), header)
    if skip is not None:
        heading, first = (None, 0) if heading is None and not header else (0, 1)
    if header is None:
        _point_out_doubtful_header(cells.iloc[: first + _SAMPLE_ROWS], heading, first, remarks)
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


@dataclass(frozen=True)
class _Sample:
    """Some rows, and what each of their cells is like.

    Attributes
    ----------
    shapes : int array
        Equal for labels that differ only in their digits, as ``P07`` and ``P12`` do, and for dates.
    """

    cells: pd.DataFrame
    filled: Bools
    numeric: Bools
    missing: Bools
    shapes: Ints

    @classmethod
    def of(cls, cells: pd.DataFrame) -> "_Sample":
        codes, distinct = pd.factorize(cells.to_numpy(object).ravel())
        codes = codes.reshape(cells.shape)
        filled, numeric, missing = (
            np.array([test(cell) for cell in distinct], bool)[codes]
            for test in (bool, looks_numeric, looks_missing)
        )
        shapes = pd.factorize(np.array([_shape(cell) for cell in distinct], object))[0]
        return cls(cells, filled, numeric, missing, shapes[codes])

    @property
    def is_text(self) -> Bools:
        return ~self.numeric & ~self.missing

    def like(self, rows: Bools) -> Bools:
        """Which cells are text of a shape that their column has in another of these rows."""
        keys = self.shapes * self.shapes.shape[1] + np.arange(self.shapes.shape[1])
        _, kinds = np.unique(keys, return_inverse=True)
        counts = np.bincount(kinds[rows].ravel(), minlength=kinds.size)
        return (counts[kinds] > rows[:, None]) & self.is_text


def _shape(cell: str) -> str:
    return "\0" if DATE.fullmatch(cell) or DURATION.fullmatch(cell) else re.sub(r"\d+", "0", cell)


def _locate_header(sample: _Sample, header: bool | None) -> tuple[int | None, int]:
    """The positions of the header, if any, and of the first row of data."""
    filled, numeric, is_text = sample.filled, sample.numeric, sample.is_text
    count = len(filled)
    is_full = filled.sum(axis=1) > np.median(filled[count // 2 :].sum(axis=1)) / 2
    tail = is_full & (np.arange(count) >= min(count // 2, int(numeric.any(axis=1).argmax())))
    columns = numeric[tail].sum(axis=0) > is_text[tail].sum(axis=0)
    is_data = (numeric[:, columns].sum(axis=1) > is_text[:, columns].sum(axis=1)) & (
        filled.sum(axis=1) > 1
    )
    if not is_data.any():
        top = int(np.argmax(is_full))
        return (None, top) if header is False else (top, top + 1)
    # A slip among a row's numbers must not make it the header, so its labels and dates count too.
    familiar = sample.like(is_data).sum(axis=1)
    fitting = familiar + numeric[:, columns].sum(axis=1)
    is_data |= is_full & (familiar > 0) & (2 * fitting >= filled.sum(axis=1))
    first = int(np.argmax(is_data))
    # Prose spills past the table's last column, or stops short of it. A header fits.
    used = filled[is_data].any(axis=0)
    misfit = np.sum((filled != used) | (sample.missing & filled), axis=1)[:first]
    if header is False:
        while first and (misfit[first - 1] == 0 or familiar[first - 1]):
            first -= 1
        return None, first
    candidates = np.flatnonzero(is_full[:first] & (misfit < max(used.sum() / 2, 2)))
    if len(candidates):
        best = min(
            candidates.tolist(),
            key=lambda row: (familiar[row] > 0, misfit[row], row if header else -row),
        )
        return best, best + 1
    if (
        header
        or (is_text[first, columns].any() and not familiar[first])
        or _is_row_of_times(sample.cells.iloc[first:], numeric[first:])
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


def _point_out_doubtful_header(
    cells: pd.DataFrame, heading: int | None, first: int, remarks: Remarks
) -> None:
    """Where the top row is mostly numbers, only a label and then rising times make it a header."""
    top = first if heading is None else heading
    row = cells.iloc[top][cells.iloc[top] != ""]
    is_number = np.array([looks_numeric(cell) for cell in row], bool)
    if 2 * is_number.sum() <= len(row):
        return
    numbers = pd.to_numeric(row[is_number], errors="coerce")
    could_be_times = not is_number[0] and bool(np.all(np.diff(numbers) > 0)) and is_number[-1]
    said = f"Line {cells.index[top]} ({listing(row, 4)}) was taken as"
    if heading is not None and not could_be_times:
        remarks.caution(
            f"{said} the header, though it is mostly numbers. Say whether it is: header=True or "
            "False (--header or --no-header)."
        )
    elif heading is None and could_be_times:
        below = set(map(_shape, cells.iloc[top + 1 :][row.index[0]]))
        if _shape(row.iloc[0]) not in below and len(below) == 1:
            remarks.caution(
                f"{said} data, but could be a header of times. Say whether it is: header=True or "
                "False (--header or --no-header)."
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
    is_footnote = np.zeros(len(body), bool)
    if len(body):
        tail = _Sample.of(body.tail(_SAMPLE_ROWS))
        has_number, filled = tail.numeric.any(axis=1), tail.filled.sum(axis=1)
        # A last row with nothing but labels, dates and missing codes is still data.
        is_data = has_number | (2 * tail.like(has_number).sum(axis=1) >= filled)
        is_data |= (tail.missing & tail.filled)[:, 1:].any(axis=1) & (filled > 1)
        if has_number.any():
            is_footnote[len(body) - int(np.argmax(is_data[::-1])) :] = True
    aside = is_comment | is_repeat | is_footnote
    if aside.any():
        opening = next(filter(None, body[aside].iloc[0]))
        remarks.caution(
            f"Skipped {counted(int(aside.sum()), 'line')} of notes or repeated headers: "
            f"{listing(body.index[aside])}, starting {opening[:40]!r}."
        )
    body = body[~aside]
    first_cells = body.iloc[:, 0]
    is_summary = first_cells.tail(_SUMMARY_ROWS).str.fullmatch(_SUMMARY)
    if is_summary.any() and not first_cells.iloc[:-_SUMMARY_ROWS].str.fullmatch(_SUMMARY).any():
        line = is_summary.idxmax()
        remarks.caution(
            f"Line {line} starts with {first_cells[line]!r}, and was kept as data. If it sums up "
            "the other lines, delete it."
        )
    return body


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
