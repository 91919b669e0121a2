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

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_LINES = 500
# Rows are parsed in batches small enough to be freed before the garbage collector promotes them.
_BATCH = 4_000


def read_grid(
    path: Path, separator: str | None, encoding: str | None, skip: int, remarks: Remarks
) -> Grid:
    """Split a delimited text file into cells, leaving out its first `skip` lines.

    The `separator` and the `encoding` are detected unless they are given.
    """
    raw = path.read_bytes()
    line_count = max(raw.count(b"\n"), raw.count(b"\r"))
    advice = "Save a sample of the subjects."
    limits.check(line_count, limits.ROWS, f"Too many lines in {path.name}", advice)
    raw = _as_utf8(raw, encoding, path.name, remarks)

    def lines() -> Iterator[str]:
        """Yield the lines, with the skipped ones left blank to preserve the line numbers."""
        whole = io.TextIOWrapper(io.BytesIO(raw), "utf-8", newline=None)
        return chain(("\n" for _ in islice(whole, skip)), whole)

    sample = list(islice(lines(), skip, skip + _SAMPLE_LINES))
    # Excel's convention lets a first line such as sep=; declare the separator.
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
                    f"values, but most lines have {median_low(lengths):,}, so the file can't be "
                    "read as a table. Remove that line, or give the separator (--separator)."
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
    """Report quoted cells that span lines, since a stray quote merges many rows into one cell."""
    if b'"' not in raw:
        return
    breaks = sum(column.str.count("\n").fillna(0) for _, column in cells.items())
    # A row is indexed by its last line, so it starts as many lines earlier as it has breaks.
    starts = (cells.index - breaks)[breaks > 0].astype(int)
    if breaks.iloc[-1] and raw.count(b'"') % 2:
        raise DataError(f"The quote that opens on line {starts.iloc[-1]} is never closed.")
    if len(starts):
        remarks.caution(
            f"A quoted cell runs over several lines, from line {listing(starts)}. If those lines "
            "are rows of data, remove the stray quote."
        )


def _as_utf8(raw: bytes, encoding: str | None, name: str, remarks: Remarks) -> bytes:
    """Re-encode a file's bytes as UTF-8, from the given encoding or else a detected one."""
    by_mark = (codec for mark, codec in _BYTE_ORDER_MARKS.items() if raw.startswith(mark))
    marked = next(by_mark, None)
    start = raw[:1000]
    # Many zero bytes mean UTF-16 without a byte-order mark. Their positions give the byte order.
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
    # Concatenated files contain extra byte-order marks, and old files end with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").encode(errors="replace")


def _reader(lines: Iterable[str], separator: str) -> Any:
    """Return a CSV reader of the lines. A space as `separator` means any run of spaces and tabs."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _detect_separator(sample: list[str]) -> str:
    """Return the separator that yields the most numbers, among those that split most lines."""
    # For each separator, `lines_alike` counts the split lines that have the commonest width.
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
            cells = (cell.strip() for row in alike for cell in row)
            numbers_found[separator] = sum(map(looks_numeric, cells))
    # Spaces also occur inside labels such as "Week 8", so any other candidate is preferred. A comma
    # may be a decimal mark, so it excludes the space only if it splits more lines evenly.
    if set(numbers_found) - {",", " "} or lines_alike[","] > lines_alike[" "]:
        numbers_found.pop(" ", None)
    return max(numbers_found, key=lambda separator: numbers_found[separator], default=",")
