"""Dates as numbers of days."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.formula.legacy_rules import Edition
from bayes_jmcm.errors import DataError, listing

DAY = pd.Timedelta(days=1)
_MICROSECONDS_PER_DAY = DAY / pd.Timedelta(microseconds=1)


@dataclass(frozen=True)
class Dates:
    """The rule that converts one column's timestamps to numbers of days.

    Attributes
    ----------
    origin : pandas.Timestamp
        Day 0, with no zone: by the local clock if `by_calendar`, and otherwise in UTC.
    zone : tzinfo or None
        The column's time zone, in which new timestamps that have none are read.
    by_calendar : bool
        Whether days are counted on the local calendar, so that a day on which the clocks change
        is still one day. Otherwise they are the time that has passed.
    """

    origin: pd.Timestamp
    zone: tzinfo | None
    by_calendar: bool

    @classmethod
    def learn(cls, moments: pd.Series, edition: Edition) -> "Dates":
        """Choose the rule for a column, with its earliest timestamp as day 0.

        Timestamps that have no zone, or that all show the same local time of day, are counted on
        the calendar.
        """
        zone = moments.dt.tz
        if zone is None:
            return cls(moments.min(), None, by_calendar=True)
        local = moments.dt.tz_localize(None)
        if edition > Edition.FIRST and (local - local.dt.normalize()).nunique() == 1:
            return cls(local.min(), zone, by_calendar=True)
        zone = zone if edition > Edition.FIRST else UTC
        return cls(moments.dt.tz_convert(None).min(), zone, by_calendar=False)

    @classmethod
    def common_to(cls, columns: Mapping[str, "Dates"]) -> "Dates":
        """Return one rule for columns that share an expression, with the first one's day 0.

        A difference such as ``I(seen - born)`` is right only if both columns count from one origin.
        """
        first = next(iter(columns.values()))
        if len(columns) == 1:
            return first
        zones = {dates.zone for dates in columns.values()}
        if all(dates.by_calendar for dates in columns.values()) and len(zones - {None}) < 2:
            return cls(first.origin, next(iter(zones - {None}), None), by_calendar=True)
        if None in zones:
            raise DataError(
                f"Some of the dates {listing(map(repr, columns))} have a time zone and some have "
                "none, so they can't be compared. Give each its zone."
            )
        origin = first.moments(np.zeros(1)).dt.tz_convert(None).iloc[0]
        return cls(origin, first.zone, by_calendar=False)

    def days(self, moments: pd.Series) -> Floats:
        """Convert timestamps to days. One with no zone is taken to be in this column's zone."""
        if not self.by_calendar:
            moments = self._zoned(moments).dt.tz_convert(None)
        elif moments.dt.tz is not None:
            moments = moments.dt.tz_convert(self.zone or moments.dt.tz).dt.tz_localize(None)
        return ((moments - self.origin) / DAY).to_numpy(np.float64, na_value=np.nan)

    def moments(self, days: Floats) -> pd.Series:
        """Convert days back to timestamps."""
        elapsed = np.rint(days * _MICROSECONDS_PER_DAY).astype("timedelta64[us]")
        moments = self.origin + pd.Series(elapsed)
        if not self.by_calendar:
            return moments.dt.tz_localize(UTC)
        return moments if self.zone is None else self._zoned(moments)

    def __str__(self) -> str:
        return f"days since {str(self.origin).removesuffix(' 00:00:00')}"

    def _zoned(self, moments: pd.Series) -> pd.Series:
        """Give `zone` to timestamps that have none. Refuse a time that it skips or has twice."""
        if moments.dt.tz is not None:
            return moments
        try:
            return moments.dt.tz_localize(self.zone)
        except ValueError as error:
            message = (
                f"A time with no zone is ambiguous, or does not exist, in {self.zone}: {error}"
            )
            raise DataError(message) from None


def as_moments(objects: pd.Series) -> pd.Series:
    """Convert Python dates and times to timestamps, in UTC if their offsets from UTC differ."""
    try:
        return pd.to_datetime(objects)
    except ValueError:
        return pd.to_datetime(objects, utc=True)
