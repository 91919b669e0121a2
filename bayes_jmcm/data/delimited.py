"""From the bytes of a text file to a grid of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import batched, chain, islice
from pathlib import Path
from statistics import median_low
from typing import Any

import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.data.cells import looks_numeric
from bayes_jmcm.data.layout import Grid
from bayes_jmcm.data.remarks import Remarks
from bayes_jmcm.errors import DataError, listing

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_LINES = 500
# Few enough rows to be freed before the garbage collector takes them for long-lived.
_BATCH = 4_000


def read_grid(
    path: Path, separator: str | None, encoding: str | None, skip: int, remarks: Remarks
) -> Grid:
    raw = path.read_bytes()
    limits.check(
        max(raw.count(b"\n"), raw.count(b"\r")),
        limits.ROWS,
        f"Too many lines in {path.name}",
        "Save a sample of the subjects.",
    )
    raw = _as_utf8(raw, encoding, path.name, remarks)

    def lines() -> Iterator[str]:
        whole = io.TextIOWrapper(io.BytesIO(raw), "utf-8", newline=None)
        return chain(("\n" for _ in islice(whole, skip)), whole)

    sample = list(islice(lines(), skip, skip + _SAMPLE_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0]) if sample else None
    separator = {"\\t": "\t", "tab": "\t", "space": " "}.get(separator or "", separator)
    separator = separator or (declared[1] if declared else _detect_separator(sample))
    if len(separator) != 1 or separator in '"\r\n':
        raise DataError(f"The separator must be one character: {separator!r}")
    widest, filled, blocks = 0, 0, []
    line_numbers: list[int] = []
    lengths: list[int] = []
    reader = _reader(lines(), separator)
    try:
        for batch in batched(((reader.line_num, row) for row in reader if row), _BATCH):
            numbers, rows = zip(*batch, strict=True)
            lengths += map(len, rows)
            line_numbers += numbers
            widest = max(widest, *lengths[-len(rows) :])
            filled += sum(lengths[-len(rows) :])
            if limits.is_nearly_empty(len(lengths), widest, filled):
                raise DataError(
                    f"Line {line_numbers[lengths.index(widest)]} of {path.name} has {widest:,} "
                    f"values, but most lines have {median_low(lengths):,}, so it is no table. "
                    "Remove that line, or give the separator (--separator)."
                )
            limits.check_table(path.name, len(lengths), widest)
            padded = [row + [""] * (widest - len(row)) for row in rows]
            blocks.append(pd.DataFrame(padded, dtype="str"))
    except csv.Error as error:
        raise DataError(
            f"Can't read line {reader.line_num} of {path.name}: {error}. Is a quote left open?"
        ) from None
    if not blocks:
        raise DataError(f"{path.name} is empty.")
    cells = pd.concat(blocks).set_axis(line_numbers)
    _check_quotes(cells, raw, remarks)
    return Grid(cells, pd.Series(lengths, cells.index), has_empty_cells=separator != " ")


def _check_quotes(cells: pd.DataFrame, raw: bytes, remarks: Remarks) -> None:
    """A stray quote would make one cell of all the lines up to the next."""
    if b'"' not in raw:
        return
    breaks = sum(column.str.count("\n").fillna(0) for _, column in cells.items())
    starts = (cells.index - breaks)[breaks > 0].astype(int)
    if breaks.iloc[-1] and raw.count(b'"') % 2:
        raise DataError(f"The quote that opens on line {starts.iloc[-1]} is never closed.")
    if len(starts):
        remarks.caution(
            f"A quoted cell runs over several lines, from line {listing(starts)}. If those lines "
            "are rows of data, remove the stray quote."
        )


def _as_utf8(raw: bytes, encoding: str | None, name: str, remarks: Remarks) -> bytes:
    marked = next(
        (codec for mark, codec in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None
    )
    start = raw[:1000]
    if not (encoding or marked) and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}.") from None
    except UnicodeError:
        if encoding or marked:
            raise DataError(
                f"{name} is not valid {encoding or marked}. Give its encoding (--encoding)."
            ) from None
        text = raw.decode("cp1252", errors="backslashreplace")
        if "\0" not in text:
            remarks.caution(
                f"{name} is not UTF-8, and was read as Windows-1252. If its labels look wrong, "
                "give its encoding (--encoding)."
            )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"{name} has a NUL byte on line {line}, so it is neither text nor a known kind of data "
            "file. If it is compressed, unpack it."
        )
    # Files that were joined keep their marks, and old ones end with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").encode(errors="replace")


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _detect_separator(sample: list[str]) -> str:
    """The one that cuts most lines alike and finds the most numbers."""
    numbers_found, lines_alike = {}, Counter[str]()
    for separator in "\t;|, ":
        try:
            rows = [row for row in _reader(sample, separator) if any(row)]
        except csv.Error:
            continue
        split = [row for row in rows if len(row) > 1]
        if split and len(split) >= len(rows) / 2:
            width, lines_alike[separator] = Counter(map(len, split)).most_common(1)[0]
            # Rows may stop short of their last empty cells.
            alike = [row for row in split if len(row) == width or separator != " "]
            numbers_found[separator] = sum(
                looks_numeric(cell.strip()) for row in alike for cell in row
            )
    # Spaces also stand inside labels such as "Week 8". Only a decimal comma can hide them.
    if set(numbers_found) - {",", " "} or lines_alike[","] > lines_alike[" "]:
        numbers_found.pop(" ", None)
    return max(numbers_found, key=lambda separator: numbers_found[separator], default=",")
