"""R's data frames, with each class of column as R shows it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.arrays import Floats
from bayes_jmcm.data.formats import clocks
from bayes_jmcm.data.formats.r_objects import Kind, RObject, Text, load
from bayes_jmcm.data.formats.r_stream import NA_INTEGER
from bayes_jmcm.data.formats.source import Source
from bayes_jmcm.data.formats.stored import Stored
from bayes_jmcm.errors import DataError

_EPOCH = "1970-01-01"
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": clocks.DAY, "weeks": 7 * clocks.DAY}
_CLOCKS: dict[str, clocks.Clock] = {
    "Date": partial(clocks.moments, epoch=_EPOCH, seconds=clocks.DAY),
    "ITime": clocks.durations,
    "Duration": clocks.durations,
}
# Classes that change nothing about a vector's values.
_PLAIN = {
    *("AsIs", "labelled", "avector", "ts", "noquote", "glue", "table", "matrix", "array"),
    *("numeric", "double", "integer", "character", "logical", "vctrs_vctr", "integer64"),
    *("haven_labelled", "haven_labelled_spss", "labelled_spss", "poly", "basis", "ns", "bs"),
}
_LABELLED = {"haven_labelled", "labelled", "labelled_spss"}
_UNIVERSAL = ("UTC", "GMT")


class _Unreadable(Exception):
    """What a column is, if it has no form as one column of a table."""


def read(source: Source) -> tuple[list[Stored], pd.Index]:
    with source.parsing():
        content, encoding = load(source.path)
        # In the C locale R calls its encoding ASCII, and leaves other bytes as they came.
        reader = _Reader(source, None if encoding in ("ANSI_X3.4-1968", "US-ASCII") else encoding)
        objects = reader.objects(content)
        frame = objects[source.choose(list(objects), lambda name: _is_frame(objects[name]))]
        rows = _count_rows(frame)
        limits.check_table(source.path.name, rows, frame.length)
        index = reader.row_names(frame, rows)
    with np.errstate(invalid="ignore"):
        return list(reader.columns(frame, rows)), index


@dataclass
class _Reader:
    source: Source
    encoding: str | None

    def objects(self, content: RObject | dict[Text, RObject]) -> dict[str, RObject]:
        if isinstance(content, dict):
            names = self._texts(list(content), "the objects' names")
            return dict(zip(map(str, names), content.values(), strict=True))
        if content.kind != Kind.LIST or _is_frame(content):
            return {self.source.path.stem: content}
        return dict(
            zip(self._names(content.get("names"), content.length), content.values, strict=True)
        )

    def row_names(self, frame: RObject, rows: int) -> pd.Index:
        names = frame.attributes["row.names"]
        if names.kind == Kind.CHARACTER:
            return pd.Index(self._texts(names.values, "the row names"), dtype="str")
        return pd.RangeIndex(1, rows + 1) if _is_count(names) else pd.Index(names.values, np.int64)

    def columns(self, frame: RObject, rows: int, prefix: str = "") -> Iterator[Stored]:
        names = self._names(frame.get("names"), frame.length)
        for name, column in zip(names, frame.values, strict=True):
            try:
                found = list(self._split(prefix + name, column, rows))
                if any(len(piece.values) != rows for piece in found):
                    raise _Unreadable("is of another length than the table")
                yield from found
            except _Unreadable as what:
                self.source.remarks.note(f"Skipped {prefix + name!r}, which {what}.")
            except DataError:
                raise
            except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
                self.source.remarks.note(f"Skipped {prefix + name!r}, which is malformed.")

    def _split(self, name: str, column: RObject, rows: int) -> Iterator[Stored]:
        """A matrix or a table inside the table gives several columns, named as R prints them."""
        if _is_frame(column):
            yield from self.columns(column, rows, f"{name}.")
            return
        shape = list(column.get("dim"))
        if math.prod(shape[2:]) > 1:
            raise _Unreadable(f"is an array of {len(shape)} dimensions")
        whole, width = self._column(name, column), math.prod(shape[1:])
        if width == 1:
            yield whole
            return
        limits.check_table(self.source.path.name, rows, int(width))
        titles = column.get("dimnames")
        for k, title in enumerate(self._names(titles[1].values if titles else [], width)):
            values = whole.values.iloc[k * rows : (k + 1) * rows]
            yield replace(whole, name=f"{name}.{title}", values=values)

    def _column(self, name: str, column: RObject) -> Stored:
        classes = set(column.get("class"))
        if "POSIXlt" in classes:
            return Stored(name, self._broken_down_times(name, column))
        if "Period" in classes:
            return Stored(name, _period_in_seconds(column), clocks.durations)
        values = self._values(name, column)
        if "factor" in classes:
            return Stored(name, self._factor(name, column, "ordered" in classes))
        if "POSIXct" in classes:
            return Stored(name, values, partial(_moments_in, self._zone(name, column)))
        if "nanotime" in classes:
            return Stored(name, pd.to_datetime(values, unit="ns"))
        if "difftime" in classes:
            seconds = _SECONDS[column.get("units")[0]]
            return Stored(name, values, partial(clocks.durations, seconds=seconds))
        if clock := next((_CLOCKS[known] for known in _CLOCKS if known in classes), None):
            return Stored(name, values, clock)
        if "times" in classes:
            return Stored(name, values, _chron_clock(column, "dates" in classes))
        if classes & _LABELLED:
            return self._labelled(name, column, values)
        if unknown := [own for own in column.get("class") if own not in _PLAIN]:
            self.source.remarks.note(
                f"{name!r} has R's class {unknown[0]!r}, and was read as the values that it stores."
            )
        return Stored(name, values)

    def _values(self, name: str, vector: RObject) -> pd.Series:
        values = vector.values
        match vector.kind:
            case Kind.REAL if {"integer64", "nanotime"} & set(vector.get("class")):
                whole = values.view(np.int64)
                if (is_lost := whole == np.float64(np.nan).view(np.int64)).any():
                    self.source.remarks.caution(
                        f"R lost the negative numbers of {name!r}, as it does to integer64 with "
                        "ascii = TRUE. They were read as missing."
                    )
                is_missing = is_lost | (whole == np.iinfo(np.int64).min)
                return pd.Series(pd.arrays.IntegerArray(whole, is_missing))
            case Kind.REAL:
                # R's NA is a signalling NaN, of which NumPy would warn at every use.
                return pd.Series(np.where(np.isnan(values), np.nan, values))
            case Kind.COMPLEX | Kind.RAW:
                return pd.Series(values)
            case Kind.INTEGER:
                return pd.Series(pd.arrays.IntegerArray(values, values == NA_INTEGER))
            case Kind.LOGICAL:
                return pd.Series(pd.arrays.BooleanArray(values != 0, values == NA_INTEGER))
            case Kind.CHARACTER:
                return pd.Series(self._texts(values, repr(name)), dtype="string")
        raise _Unreadable("is a list" if vector.kind == Kind.LIST else "is no vector")

    def _factor(self, name: str, column: RObject, ordered: bool) -> pd.Series:
        levels = self._values(name, column.attributes["levels"]).astype("str").fillna("<NA>")
        merged, distinct = pd.factorize(levels)
        codes = np.where(column.values > 0, column.values, 0).astype(np.int64)
        return pd.Series(pd.Categorical.from_codes(np.r_[-1, merged][codes], distinct, ordered))

    def _labelled(self, name: str, column: RObject, values: pd.Series) -> Stored:
        """As haven keeps the labels and the missing codes of Stata and SPSS."""
        is_missing = pd.Series(False, values.index)
        if "na_values" in column.attributes:
            is_missing |= values.isin(self._values(name, column.attributes["na_values"]))
        if len(span := column.get("na_range")):
            is_missing |= values.between(*span).fillna(False)
        if is_missing.any():
            self.source.remarks.note(f"The file declares missing-value codes for {name!r}.")
        labels = {}
        if (codes := column.attributes.get("labels")) and codes.get("names"):
            texts = self._texts(codes.get("names"), repr(name))
            pairs = zip(self._values(name, codes), texts, strict=True)
            labels = {code: text for code, text in pairs if pd.notna(code) and text}
        return Stored(name, values.mask(is_missing), labels=labels)

    def _zone(self, name: str, column: RObject) -> ZoneInfo | None:
        zone = next(iter(column.get("tzone")), "")
        if zone in _UNIVERSAL:
            return None
        try:
            return ZoneInfo(zone)
        except (ValueError, LookupError, OSError, TypeError):
            problem = f"the unknown time zone {zone!r}" if zone else "no time zone"
            self.source.remarks.note(f"{name!r} has {problem}, so its times are given in UTC.")
            return None

    def _broken_down_times(self, name: str, column: RObject) -> pd.Series:
        parts = {
            title: self._values(name, part).to_numpy(np.float64, na_value=np.nan)
            for title, part in zip(column.get("names"), column.values, strict=True)
            if title != "zone"
        }
        seconds = clocks.DAY * (parts["mday"] - 1) + 3600 * parts["hour"] + 60 * parts["min"]
        clock = clocks.months(12 * parts["year"] + parts["mon"], 1900)
        clock += clocks.durations(seconds + parts["sec"])
        if not any(column.get("tzone")[:1]) or (zone := self._zone(name, column)) is None:
            return clock
        return clock.dt.tz_localize(zone, ambiguous=parts["isdst"] > 0)

    def _names(self, names: Sequence[Text], count: int) -> list[str]:
        given = self._texts(names, "the column names") if len(names) == count else [None] * count
        return [name or str(i + 1) for i, name in enumerate(given)]

    def _texts(self, texts: Sequence[Text], where: str) -> list[Any]:
        raw = [text for text in set(texts) if isinstance(text, bytes)]
        if not raw:
            return list(texts)
        decoded: dict[Text, str] = dict(
            zip(raw, self.source.decode(raw, where, self.encoding), strict=True)
        )
        return [decoded.get(text, text) for text in texts]


def _is_frame(value: RObject) -> bool:
    classes = [*value.get("class"), *value.get(".S3Class")]
    return value.kind == Kind.LIST and "data.frame" in classes and "row.names" in value.attributes


def _is_count(row_names: RObject) -> bool:
    """Rows 1 to n are stored as NA and n."""
    return row_names.length == 2 and row_names.values[0] == NA_INTEGER


def _count_rows(frame: RObject) -> int:
    names = frame.attributes["row.names"]
    return abs(int(names.values[1])) if _is_count(names) else names.length


def _moments_in(zone: ZoneInfo | None, seconds: Floats) -> pd.Series:
    universal = clocks.moments(seconds, _EPOCH)
    return universal if zone is None else universal.dt.tz_localize("UTC").dt.tz_convert(zone)


def _period_in_seconds(column: RObject) -> pd.Series:
    if any(np.nan_to_num(column.get(unit)).any() for unit in ("year", "month")):
        raise _Unreadable("counts months or years, and they have no fixed length")
    units = {"day": clocks.DAY, "hour": 3600.0, "minute": 60.0}
    return pd.Series(column.values + sum(column.get(unit) * size for unit, size in units.items()))


def _chron_clock(column: RObject, has_dates: bool) -> clocks.Clock:
    if not has_dates:
        return partial(clocks.durations, seconds=clocks.DAY)
    month, day, year = map(int, column.get("origin")) if len(column.get("origin")) else (1, 1, 1970)
    return partial(clocks.moments, epoch=f"{year:04}-{month:02}-{day:02}", seconds=clocks.DAY)
