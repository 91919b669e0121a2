"""Columns of dates, in the usual spellings."""

import pandas as pd

from bayes_jmcm.data.remarks import Remarks
from bayes_jmcm.errors import DataError

_OFFSET = r"(?:Z|UTC|[-+]\d\d(?::?\d\d)?)"
_CLOCK = rf"(?:[ T:,]+\d{{1,2}}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?i:[ap]m)?\s*{_OFFSET}?)?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*\.?"
_YEAR_FIRST = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}"
_NAMED_MONTH = rf"\d{{1,2}}[- ./]*{_MONTH}[- /,]*(?:\d\d){{1,2}}|{_MONTH} \d{{1,2}},? \d{{4}}"
_YEAR_LAST = r"\d{1,2}[-/.]\d{1,2}[-/.]\d{4}|\d{1,2}/\d{1,2}/\d\d|\d\d\.\d\d\.\d\d"


def parse_dates(
    name: str, text: pd.Series, dayfirst: bool | None, remarks: Remarks
) -> pd.Series | None:
    """The dates, or None unless every cell is one. Times with an offset become UTC."""
    if (
        len(text) == 0
        or not text.str.fullmatch(rf"(?:{_YEAR_FIRST}|{_NAMED_MONTH}|{_YEAR_LAST}){_CLOCK}").all()
    ):
        return None
    year_last = text.str.fullmatch(rf"(?:{_YEAR_LAST}){_CLOCK}")
    if year_last.any():
        is_day_first = _is_day_first(name, text[year_last], dayfirst)
        remarks.note(
            f"The dates in {name!r} were read with the {'day' if is_day_first else 'month'} first."
        )
        reordered = text.str.replace(
            r"^(\d+)\D(\d+)\D", r"\2/\1/" if is_day_first else r"\1/\2/", regex=True
        )
        text = reordered.where(year_last, text)
    # SAS joins a time to its date with a colon.
    text = text.str.replace(r"^(\d+[A-Za-z]{3}\d+):", r"\1 ", regex=True)
    # One time of day under changing offsets marks local dates, which are whole days apart.
    local = text.str.replace(rf"(:\d\d(?:[.,]\d+)?)\s*{_OFFSET}$", r"\1", regex=True)
    if local.str.extract(r"(\d+:\d\d.*)$")[0].nunique(dropna=False) == 1 and (
        text.str.extract(rf":\d\d\s*({_OFFSET})$")[0].nunique() > 1
    ):
        text = local
    dates = pd.to_datetime(text, format="mixed", utc=True, errors="coerce").dt.tz_convert(None)
    if dates.isna().any():
        raise DataError(
            f"{name!r} holds dates, but {text[dates.isna()].iloc[0]!r} is not a valid one."
        )
    return dates


def _is_day_first(name: str, text: pd.Series, dayfirst: bool | None) -> bool:
    first, second = (
        numbers.astype(int) for _, numbers in text.str.extract(r"^(\d+)\D(\d+)").items()
    )
    possible = {order for order, month in ((True, second), (False, first)) if month.max() <= 12}
    possible &= {True, False} if dayfirst is None else {dayfirst}
    if not possible:
        order = "one order of day and month" if dayfirst is None else f"dayfirst={dayfirst}"
        raise DataError(
            f"The dates in {name!r} don't all fit {order}: see "
            f"{text[(first > 12) | (second > 12)].iloc[0]!r}."
        )
    # Nobody writes the month first with dots.
    if len(possible) == 2 and (first != second).any() and not text.str.match(r"\d+\.").all():
        raise DataError(
            f"In {name!r}, {text[first != second].iloc[0]!r} could have the day or the month "
            "first. Say which: dayfirst=True or False (--dayfirst or --monthfirst)."
        )
    return max(possible)
