"""The columns that a formula uses, as numbers or factors whatever their dtype was."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_jmcm.arrays import Bools, Floats, Ints
from bayes_jmcm.data.frames import find_column
from bayes_jmcm.errors import DataError, listing

type Column = Floats | pd.Categorical

_DAY = pd.Timedelta(days=1)
_ISO_DATE = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?"


@dataclass(frozen=True)
class Table:
    """Named columns, each a float array or a categorical, and what is needed to name a row."""

    columns: dict[str, Column]
    index: pd.Index
    # The date that is day 0, for each column of dates.
    origins: dict[str, pd.Timestamp]

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        names: Iterable[str],
        notes: list[str],
        like: "Table | None" = None,
    ) -> "Table":
        """Take the named columns. Dates and ordered levels are coded as in `like`, if given."""
        columns, origins = {}, dict(like.origins) if like else {}
        for name in dict.fromkeys(names):
            series = plain_dtype(find_column(frame, name))
            if types.is_datetime64_any_dtype(series):
                if like and name not in origins:
                    raise DataError(f"{name!r} holds dates, but did not in the fitted data.")
                origin = origins.setdefault(name, series.min())
                notes.append(f"{name!r} is counted in days since {_short_date(origin)}.")
                series = (series - origin) / _DAY
            elif types.is_timedelta64_dtype(series):
                notes.append(f"{name!r} is counted in days.")
                series = series / _DAY
            columns[name] = _as_column(series, name)
            if like and name in like.columns:
                columns[name] = _with_fitted_order(columns[name], like.columns[name], name)
        return cls(columns, frame.index, origins)

    def take(self, rows: Ints) -> "Table":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, columns=columns, index=self.index[rows])

    def complete(self, names: Iterable[str]) -> Bools:
        """Which rows have a value in all of the named columns."""
        present = np.ones(len(self.index), dtype=bool)
        for name in names:
            present &= ~pd.isna(self.columns[name])
        return present


def plain_dtype(series: pd.Series) -> pd.Series:
    """Undo the ways in which pandas, Arrow and file formats can hide numbers and dates."""
    if isinstance(series.dtype, pd.ArrowDtype):
        import pyarrow

        series = pyarrow.array(series).to_pandas().set_axis(series.index)
    series = with_plain_levels(series)
    if series.dtype == object:
        held = types.infer_dtype(series, skipna=True)
        if held in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
            return series.map(float, na_action="ignore").astype("Float64")
        if held in ("date", "datetime", "datetime64"):
            series = pd.to_datetime(series, utc=True)
        elif held in ("timedelta", "timedelta64"):
            return pd.to_timedelta(series)
        else:
            series = series.astype("str")
    if isinstance(series.dtype, pd.StringDtype):
        series = series.str.strip().replace("", None)
        text = pd.Series(series.dropna().unique(), dtype="str")
        if len(text) and text.str.fullmatch(_ISO_DATE).all():
            dates = pd.to_datetime(series, format="ISO8601", errors="coerce")
            series = dates if dates.count() == series.count() else series
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    return series


def with_plain_levels(series: pd.Series) -> pd.Series:
    """Levels that are intervals, as ``pd.cut`` makes them, become text, which a file can hold."""
    levels = getattr(series.dtype, "categories", None)
    if isinstance(levels, pd.IntervalIndex | pd.PeriodIndex):
        return series.cat.rename_categories(list(map(str, levels)))
    return series


def _as_column(series: pd.Series, name: str) -> Column:
    if types.is_complex_dtype(series):
        raise DataError(f"{name!r} holds complex numbers.")
    if not types.is_numeric_dtype(series) and not (
        types.is_bool_dtype(series) and not isinstance(series.dtype, pd.CategoricalDtype)
    ):
        return pd.Categorical(series)
    if str(series.dtype).lower() == "float32":
        # Go through the shortest decimal, so that a stored 0.1 is 0.1 again and lags match.
        values, codes = np.unique(series.to_numpy(np.float32, na_value=np.nan), return_inverse=True)
        return values.astype(str).astype(np.float64)[codes]
    return series.to_numpy(np.float64, na_value=np.nan, copy=True)


def _with_fitted_order(column: Column, fitted: Column, name: str) -> Column:
    """An ordered level stands for its rank, so new data must use the fitted ranks."""
    if not (isinstance(fitted, pd.Categorical) and fitted.ordered):
        return column
    values = pd.Index(np.asarray(column))
    codes = fitted.categories.get_indexer(values)
    unknown = values[(codes < 0) & ~values.isna()].unique()
    if len(unknown):
        raise DataError(
            f"{name!r} has levels that the fit never saw: {listing(map(repr, unknown))}."
        )
    return pd.Categorical.from_codes(codes, dtype=fitted.dtype)


def _short_date(moment: pd.Timestamp) -> str:
    return str(moment).removesuffix(" 00:00:00")
