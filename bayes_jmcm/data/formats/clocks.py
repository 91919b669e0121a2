"""Dates and durations from the counts that each program stores, by its display formats."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats

# Raises OverflowError if a count lies outside the calendar.
type Clock = Callable[[Floats], pd.Series]

DAY = 86_400.0
_LONGEST = 10_000 * 366 * DAY
_CALENDAR = np.array(["0001-01-01", "9999-12-31T23:59:59.999999"], "datetime64[us]")
_SAS_EPOCH = _STATA_EPOCH = "1960-01-01"
_SPSS_EPOCH = "1582-10-14"

_SAS_DATES = re.compile(
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|MINGUO|NENGO"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]"
    r"|(E|B|IS|ND)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|H(EB)?DATE"
)
_SAS_MOMENTS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
    r"|(E|B|IS|ND)8601(D[NTXZ]|LX)"
)
_SAS_DURATIONS = re.compile(r"TIME|HHMM|HOUR|MMSS")
_SAS_TIMES_OF_DAY = re.compile(r"TOD|TIMEAMPM|NLTIME|NLTIMAP|(E|B|IS|ND)8601(T[MXZ]|LZ)")

_SPSS_MOMENTS = re.compile(r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS")
_SPSS_DURATIONS = re.compile(r"[DM]?TIME")

_STATA_FORMAT = re.compile(r"%?-?(?:t([cCdwmqhy])|(d))(.*)")
_STATA_CLOCK_CODES = re.compile(r"!.|[Hh][Hh]|MM|mm|SS|ss|\.s+|[Aa]\.?[Mm]\.?|[^A-Za-z]")
# The months that began after a leap second, which Stata's %tC counts.
_AFTER_LEAP_SECONDS = np.array(
    [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
    + [
        f"{year}-01"
        for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
    ],
    "datetime64[s]",
)


def durations(counts: Floats, seconds: float = 1.0) -> pd.Series:
    """Counts of units that are so many seconds long."""
    if np.any(np.abs(counts) > _LONGEST / seconds):
        raise OverflowError
    present, unit = np.nan_to_num(counts), seconds * 1e6
    whole = np.floor(present)
    rest = (present - whole) * unit
    # A large count can't hold microseconds, and its rounding must not pass for them.
    to_milliseconds = rest.round(-3)
    rest = np.where(
        np.abs(rest - to_milliseconds) <= unit * np.spacing(np.abs(present)), to_milliseconds, rest
    )
    ticks = whole.astype(np.int64) * round(unit) + np.rint(rest).astype(np.int64)
    return pd.Series(ticks.astype("timedelta64[us]")).mask(np.isnan(counts))


def moments(counts: Floats, epoch: str, seconds: float = 1.0) -> pd.Series:
    found = durations(counts, seconds) + np.datetime64(epoch, "us")
    if np.any((found.to_numpy() < _CALENDAR[0]) | (found.to_numpy() > _CALENDAR[1])):
        raise OverflowError
    return found


def months(counts: Floats, year: int, length: int = 1) -> pd.Series:
    """The first days of periods of `length` months, counted from the start of a year."""
    since_1970 = 12 * (year - 1970) + np.floor(counts) * length
    if np.any(np.abs(since_1970) > 12 * 10_000):
        raise OverflowError
    first = np.nan_to_num(since_1970).astype(np.int64).astype("datetime64[M]")
    days = first.astype("datetime64[D]").astype(np.int64)
    return moments(np.where(np.isnan(counts), np.nan, days), "1970-01-01", DAY)


def format_name(display: str | None) -> str:
    """A SAS or SPSS format without its width: ``E8601DT`` for ``e8601dt19.3``."""
    return re.sub(r"\d*\.?\d*$", "", (display or "").strip().upper())


def sas_clock(display: str | None) -> Clock | None:
    name = format_name(display)
    if _SAS_DATES.fullmatch(name):
        return partial(moments, epoch=_SAS_EPOCH, seconds=DAY)
    if _SAS_MOMENTS.fullmatch(name):
        return partial(moments, epoch=_SAS_EPOCH)
    if _SAS_TIMES_OF_DAY.fullmatch(name):
        return partial(_times_of_day, epoch=_SAS_EPOCH)
    return durations if _SAS_DURATIONS.fullmatch(name) else None


def spss_clock(display: str | None) -> Clock | None:
    if _SPSS_MOMENTS.fullmatch(format_name(display)):
        return partial(moments, epoch=_SPSS_EPOCH)
    return durations if _SPSS_DURATIONS.fullmatch(format_name(display)) else None


def stata_clock(display: str) -> Clock | None:
    match = _STATA_FORMAT.fullmatch(display)
    if match is None:
        return None
    unit, details = match[1] or match[2], match[3]
    if unit == "c" and details and not _STATA_CLOCK_CODES.sub("", details):
        return partial(_times_of_day, epoch=_STATA_EPOCH, seconds=0.001)
    clocks: dict[str, Clock] = {
        "c": partial(moments, epoch=_STATA_EPOCH, seconds=0.001),
        "C": _without_leap_seconds,
        "d": partial(moments, epoch=_STATA_EPOCH, seconds=DAY),
        "w": _stata_weeks,
        "m": partial(months, year=1960),
        "q": partial(months, year=1960, length=3),
        "h": partial(months, year=1960, length=6),
        "y": partial(months, year=0, length=12),
    }
    return clocks[unit]


def _times_of_day(counts: Floats, epoch: str, seconds: float = 1.0) -> pd.Series:
    """A format that shows only the clock is put on whole dates too."""
    if np.any(np.abs(counts) * seconds > 366 * DAY):
        return moments(counts, epoch, seconds)
    return durations(counts, seconds)


def _stata_weeks(counts: Floats) -> pd.Series:
    """Each year has 52, and the last is longer."""
    year, week = np.divmod(np.floor(counts), 52)
    return months(year, 1960, 12) + durations(week, 7 * DAY)


def _without_leap_seconds(counts: Floats) -> pd.Series:
    since_epoch = np.sort(_AFTER_LEAP_SECONDS - np.datetime64(_STATA_EPOCH)).astype(np.int64)
    starts = 1000.0 * (since_epoch + np.arange(len(since_epoch)))
    return moments(counts - 1000 * np.searchsorted(starts, counts, "right"), _STATA_EPOCH, 0.001)
