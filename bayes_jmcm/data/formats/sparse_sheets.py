"""Workarounds for calamine, the spreadsheet reader, that act on an xlsx file's XML.

Calamine allocates a sheet's whole rectangle, so one distant cell can exhaust the memory. Such
sheets are first rewritten without their empty rows and wide gaps.
"""

import io
import re
import zipfile
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

from bayes_jmcm import limits
from bayes_jmcm.errors import DataError

# This matches a cell's opening tag. The groups are the text before its reference, the column's
# letters, the row's number, and the rest of the tag.
_CELL = re.compile(rb"""(<(?:\w+:)?c\s(?:[^>]*?\s)?r=["'])([A-Z]{1,3})(\d+)([^>]*>)""")
# Some programs write <v> 41</v>, which Excel reads and calamine does not.
_PADDED_VALUE = re.compile(rb"<v> +([-+.0-9eE]+) *</v>")
# This matches a cell with a formula and no value, unless its result is text, which may be empty.
_UNSAVED_FORMULA = re.compile(
    rb'<c (?![^>]*t="str")[^>]*><f[^<]*(?:</f>|/>)(?:<v ?/>|<v></v>)?</c>'
)
# Columns keep their positions, and so their default names, across gaps as wide as this.
_WIDEST_GAP = 50


@dataclass(frozen=True)
class Places:
    """The sheet's original row and column numbers, from 0, for those of a compacted grid."""

    rows: list[int]
    columns: list[int]


def close_up(path: Path) -> tuple[io.BytesIO | None, dict[str, Places | DataError]]:
    """Return a copy of the workbook with its sparse sheets compacted, or None if none is needed.

    Also return, for each sparse sheet, its `Places`, or an error if it is too scattered for a
    table.
    """
    outcomes: dict[str, Places | DataError] = {}
    rewritten = {}
    with zipfile.ZipFile(path) as archive:
        for name, part in _sheet_parts(archive).items():
            content, padded = _PADDED_VALUE.subn(rb"<v>\1</v>", archive.read(part))
            if padded:
                rewritten[part] = content
            rows, columns, filled = _survey(content)
            if not limits.is_nearly_empty(max(rows, default=0), max(columns, default=0), filled):
                continue
            places = Places(sorted(rows), without_wide_gaps(columns))
            if limits.is_nearly_empty(len(places.rows), len(places.columns), filled):
                places, outcomes[name] = Places([], []), _too_scattered(name, places, filled)
            outcomes.setdefault(name, places)
            rewritten[part] = (
                _moved(content, places) if places.rows else b"<worksheet><sheetData/></worksheet>"
            )
        if not rewritten:
            return None, {}
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as smaller:
            for part in archive.namelist():
                smaller.writestr(part, rewritten.get(part) or archive.read(part))
    copy.seek(0)
    return copy, outcomes


def unsaved_formulas(path: Path, sheet: str) -> int:
    """Return the number of cells whose formula has no saved value."""
    with zipfile.ZipFile(path) as archive:
        part = _sheet_parts(archive).get(sheet)
        return len(_UNSAVED_FORMULA.findall(archive.read(part))) if part else 0


def without_wide_gaps(used: Collection[int]) -> list[int]:
    """Return the `used` columns, with the empty ones in gaps no wider than `_WIDEST_GAP`."""
    kept: list[int] = []
    for column in sorted(used):
        start = kept[-1] + 1 if kept else 0
        kept += range(start if column - start <= _WIDEST_GAP else column, column + 1)
    return kept


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return each sheet's entry in an xlsx archive. Other zipped formats give an empty dict."""
    index, links = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    entries = {name.lower(): name for name in archive.namelist()}
    if index not in entries or links not in entries:
        return {}
    targets = {
        link.get("Id"): str(PurePosixPath("/xl", link.get("Target", "")))[1:].lower()
        for link in ElementTree.fromstring(archive.read(entries[links]))
    }
    return {
        sheet.get("name", ""): entries[targets[value]]
        for sheet in ElementTree.fromstring(archive.read(entries[index])).iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id") and targets.get(value) in entries
    }


def _survey(content: bytes) -> tuple[set[int], set[int], int]:
    """Return the rows and the columns that have a filled cell, and the number of filled cells."""
    letters, numbers, filled = set(), set(), 0
    for cell in _CELL.finditer(content):
        # A tag that closes itself is an empty cell.
        if not cell[4].endswith(b"/>"):
            letters.add(cell[2])
            numbers.add(cell[3])
            filled += 1
    return {int(number) - 1 for number in numbers}, set(map(_position, letters)), filled


def _moved(content: bytes, places: Places) -> bytes:
    """Return a sheet's XML with each cell's reference changed to its compacted position."""
    rows = {old: new for new, old in enumerate(places.rows)}
    columns = {old: _letters(new) for new, old in enumerate(places.columns)}

    def move(cell: re.Match[bytes]) -> bytes:
        # Only an empty cell can lie in a row or column that was removed, and it goes to the first.
        column, row = columns.get(_position(cell[2]), b"A"), rows.get(int(cell[3]) - 1, 0)
        return b"%s%s%d%s" % (cell[1], column, row + 1, cell[4])

    return _CELL.sub(move, content)


def _position(letters: bytes) -> int:
    """Convert column letters to a position from 0: A is 0, and AA is 26."""
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1])) - 1


def _letters(position: int) -> bytes:
    """Convert a position from 0 to column letters, as the inverse of `_position`."""
    before, last = divmod(position, 26)
    return (_letters(before - 1) if before else b"") + bytes([65 + last])


def _too_scattered(name: str, places: Places, filled: int) -> DataError:
    return DataError(
        f"The sheet {name!r} is not a table: its {filled:,} cells are scattered over "
        f"{len(places.rows):,} rows and {len(places.columns):,} columns."
    )
