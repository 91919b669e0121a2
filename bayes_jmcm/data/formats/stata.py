"""Stata's dta files. pandas reads the cells, and the header says what each column means."""

import io
import struct
import warnings
from dataclasses import dataclass
from mmap import ACCESS_READ, mmap

import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.data.formats.clocks import stata_clock
from bayes_jmcm.data.formats.source import Source
from bayes_jmcm.data.formats.stored import Stored
from bayes_jmcm.errors import DataError

_FIRST_UNICODE, _NEWEST = 118, 119
_LONGEST_PADDING = 4096


@dataclass(frozen=True)
class _Header:
    """pandas gives neither each column's format nor the name of its set of labels."""

    version: int
    rows: int
    formats: list[str]
    label_sets: list[str]


def read(source: Source) -> tuple[list[Stored], pd.Index]:
    with source.parsing():
        with source.path.open("rb") as file, mmap(file.fileno(), 0, access=ACCESS_READ) as mapped:
            header = _tagged(mapped, source) if mapped[:1] == b"<" else _plain(mapped)
            if header.rows * len(header.formats) > len(mapped):
                raise source.damaged("it is too short for its rows")
        limits.check_table(source.path.name, header.rows, len(header.formats))
        # In memory, a false length in the file can't ask for more than the file has.
        content = io.BytesIO(source.path.read_bytes())
        with (
            warnings.catch_warnings(record=True, action="always") as raised,
            pd.read_stata(
                content, convert_dates=False, convert_categoricals=False, iterator=True
            ) as reader,
        ):
            frame, label_sets = reader.read(), reader.value_labels()
        described = list(zip(frame.items(), header.formats, header.label_sets, strict=True))
    if any(issubclass(warning.category, UnicodeWarning) for warning in raised):
        source.remarks.caution("Some text in the file is not UTF-8, and was read as Latin-1.")
    columns = []
    for (name, values), display, label_set in described:
        column = Stored(str(name), values, stata_clock(display), label_sets.get(label_set, {}))
        columns.append(column if header.version >= _FIRST_UNICODE else column.decoded(source))
        if label_set and label_set not in label_sets:
            source.remarks.note(
                f"{name!r} names the value labels {label_set!r}, which the file lacks, so it keeps "
                "its codes."
            )
        if display.replace("-", "").startswith("%tb"):
            source.remarks.note(f"{name!r} counts the days of a business calendar, and keeps them.")
    return columns, frame.index


def _tagged(content: mmap, source: Source) -> _Header:
    """From Stata 13 on, each part of the header stands between tags."""

    def after(tag: bytes, start: int = 0) -> int:
        if (found := content.find(tag, start)) < 0:
            raise source.damaged(f"it has no {tag.decode()}")
        return found + len(tag)

    after(b"</stata_dta>", max(len(content) - _LONGEST_PADDING, 0))
    release = after(b"<release>")
    version = int(content[release : release + 3])
    if version > _NEWEST:
        raise DataError(
            f"{source.path.name} is in Stata's format {version}, and {_NEWEST} is the newest that "
            "can be read. Save it with saveold, and without alias variables."
        )
    order = "<" if content[after(b"<byteorder>")] == ord("L") else ">"
    (count,) = struct.unpack_from(order + "HI"[version == 119], content, after(b"<K>"))
    (rows,) = struct.unpack_from(order + "QI"[version == 117], content, after(b"</K><N>"))
    (format_size, name_size), encoding = (
        ((57, 129), "utf-8") if version >= _FIRST_UNICODE else ((49, 33), "latin-1")
    )
    formats = after(b"</sortlist><formats>")
    label_sets = after(b"<value_label_names>", formats)
    limits.check_table(source.path.name, 0, count)
    return _Header(
        version,
        rows,
        _fields(content, formats, count, format_size, encoding),
        _fields(content, label_sets, count, name_size, encoding),
    )


def _plain(content: mmap) -> _Header:
    """Before Stata 13, the parts follow each other at fixed sizes."""
    version, order = content[0], ">" if content[1] == 1 else "<"
    if not 102 <= version <= 115:
        raise ValueError("it does not start as one")
    layout = order + ("HH" if version == 102 else "HI")
    count, rows = struct.unpack_from(layout, content, 4)
    title_size = (81 if version > 105 else 32) + (18 if version > 104 else 0)
    name_size = 33 if version > 108 else 9
    format_size = 49 if version > 113 else 12 if version > 104 else 7
    types = 4 + struct.calcsize(layout) + title_size
    formats = types + count * (1 + name_size) + 2 * (count + 1)
    return _Header(
        version,
        rows,
        _fields(content, formats, count, format_size, "latin-1"),
        _fields(content, formats + count * format_size, count, name_size, "latin-1"),
    )


def _fields(content: mmap, start: int, count: int, size: int, encoding: str) -> list[str]:
    fields = (content[at : at + size] for at in range(start, start + count * size, size))
    return [field.partition(b"\0")[0].decode(encoding, "replace") for field in fields]
