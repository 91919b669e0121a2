"""Dates with no separators, such as 20230131, which a file can't tell from numbers."""

import numpy as np
import pandas as pd

from bayes_jmcm.data.cells import looks_missing
from bayes_jmcm.errors import DataError

# By their number of digits. Ordinary numbers fall among the doubtful ones too often, so those are
# looked for only in a model's time.
_LIKELY = {8: ["%Y%m%d"], 12: ["%Y%m%d%H%M"], 14: ["%Y%m%d%H%M%S"]}
_DOUBTFUL = {8: ["%d%m%Y", "%m%d%Y"], 6: ["%Y%m", "%y%m%d", "%d%m%y", "%m%d%y"]}
_YEARS = (1900, 2100)
_SAMPLE = 1000


def compact_dates_caution(name: str, column: pd.Series, is_time: bool) -> str | None:
    """What to say of a column whose numbers are all dates in some format."""
    if column.dtype.kind not in "iuf":
        return None
    values = column.to_numpy(np.float64, na_value=np.nan)
    values = values[~np.isnan(values)]
    if len(values) == 0 or not 1e4 <= values.min() < values.max() < 1e14 or np.any(values % 1):
        return None
    distinct = pd.unique(values)
    spread = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _SAMPLE)).astype(int)]
    width = 2 * -(-len(str(int(values.max()))) // 2)
    text = pd.Series(spread.astype(np.int64)).astype("str").str.zfill(width)
    forms = list(_LIKELY.get(width, []))
    if is_time:
        forms += _DOUBTFUL.get(width, [])
    for form in forms:
        found = pd.to_datetime(text, format=form, errors="coerce")
        # One code such as 99999999 must not hide the rest.
        is_date = found.dt.year.between(*_YEARS) & (found.dt.strftime(form) == text)
        if is_date.all() or ((~is_date).sum() == 1 and len(text) > 4 and form[1] == "Y"):
            return (
                f"{name!r} holds numbers such as {text[is_date].iloc[0]} that look like dates, and "
                "as numbers they jump at each new month or year. If they are dates, read them with "
                f"dates={{{name!r}: {form!r}}} (--dates {name}={form}), or with pandas.to_datetime."
            )
    return None


def dates_by_format(column: pd.Series, form: str) -> pd.Series:
    codes, distinct = pd.factorize(column)
    text = pd.Series(distinct.astype("str"), dtype="str").str.strip()
    text = text.str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    text = text.mask(np.array([looks_missing(cell) for cell in text], bool))
    try:
        # A number has lost the zero that it began with.
        width = len(pd.Timestamp("2000-10-10 10:10:10").strftime(form))
        text = text.mask(text.str.fullmatch(r"\d+"), text.str.zfill(width))
        dates = pd.to_datetime(text, format=form, errors="coerce", utc=True).dt.tz_convert(None)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{form!r} is no format for the dates in {column.name!r}: {error}"
        ) from None
    if (wrong := dates.isna() & text.notna()).any():
        raise DataError(
            f"In {column.name!r}, {text[wrong].iloc[0]!r} is no date of the form {form}. If it "
            "means missing, say so with na_values (--na-values)."
        )
    return pd.Series(dates.array.take(codes, allow_fill=True))
