"""Dates with no separators, such as 20230131, which a file can't tell from numbers."""

import numpy as np
import pandas as pd

from bayes_jmcm.data.cells import looks_missing
from bayes_jmcm.errors import DataError

# Date formats by their number of digits. Ordinary numbers often match the `_POSSIBLE` formats by
# chance, so those are tried only for a model's time column.
_LIKELY = {8: ["%Y%m%d"], 12: ["%Y%m%d%H%M"], 14: ["%Y%m%d%H%M%S"]}
_POSSIBLE = {8: ["%d%m%Y", "%m%d%Y"], 6: ["%Y%m", "%y%m%d", "%d%m%y", "%m%d%y"]}
# A number counts as a date only if its year lies in this range.
_YEARS = (1900, 2100)
# At most this many of a column's distinct values are tried.
_SAMPLE = 1000


def compact_dates_caution(name: str, column: pd.Series, is_time: bool) -> str | None:
    """Return a warning if a column's numbers look like dates, and otherwise None.

    `is_time` says that the column is a model's time, for which more formats are tried.
    """
    if column.dtype.kind not in "iuf":
        return None
    values = column.to_numpy(np.float64, na_value=np.nan)
    values = values[~np.isnan(values)]
    if len(values) == 0 or not 1e4 <= values.min() < values.max() < 1e14 or np.any(values % 1):
        return None
    distinct = pd.unique(values)
    sample = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _SAMPLE)).astype(int)]
    # Round the number of digits up to an even one, since a number loses a date's leading zero.
    width = 2 * -(-len(str(int(values.max()))) // 2)
    text = pd.Series(sample.astype(np.int64)).astype("str").str.zfill(width)
    forms = list(_LIKELY.get(width, []))
    if is_time:
        forms += _POSSIBLE.get(width, [])
    for form in forms:
        dates = pd.to_datetime(text, format=form, errors="coerce")
        is_date = dates.dt.year.between(*_YEARS) & (dates.dt.strftime(form) == text)
        # One code such as 99999999 must not hide the rest. That exception is made only for formats
        # that start with a four-digit year.
        if is_date.all() or ((~is_date).sum() == 1 and len(text) > 4 and form[1] == "Y"):
            return (
                f"{name!r} holds numbers such as {text[is_date].iloc[0]} that look like dates, and "
                "as numbers they jump at each new month or year. If they are dates, read them with "
                f"dates={{{name!r}: {form!r}}} (--dates {name}={form}), or with pandas.to_datetime."
            )
    return None


def dates_by_format(column: pd.Series, form: str) -> pd.Series:
    """Parse a column of text or numbers as dates in the `strptime` format `form`."""
    codes, distinct = pd.factorize(column)
    text = pd.Series(distinct.astype("str"), dtype="str").str.strip()
    text = text.str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    text = text.mask(np.array([looks_missing(cell) for cell in text], bool))
    try:
        # Restore any leading zero that was lost when the date was stored as a number.
        width = len(pd.Timestamp("2000-10-10 10:10:10").strftime(form))
        text = text.mask(text.str.fullmatch(r"\d+"), text.str.zfill(width))
        dates = pd.to_datetime(text, format=form, errors="coerce", utc=True).dt.tz_convert(None)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{form!r} is no format for the dates in {column.name!r}: {error}"
        ) from None
    if (wrong := dates.isna() & text.notna()).any():
        raise DataError(
            f"In {column.name!r}, {text[wrong].iloc[0]!r} is not a date of the form {form}. If it "
            "means missing, say so with na_values (--na-values)."
        )
    return pd.Series(dates.array.take(codes, allow_fill=True))
