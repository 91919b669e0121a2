"""`read_table`, the one entry point for every kind of data file."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.data import delimited
from bayes_jmcm.data.cells import Conventions, convert_cells
from bayes_jmcm.data.compact_dates import compact_dates_caution, dates_by_format
from bayes_jmcm.data.formats import excel, kinds, parquet, r_frames, readstat, stata
from bayes_jmcm.data.formats.source import Source
from bayes_jmcm.data.formats.stored import Showing, assemble
from bayes_jmcm.data.frames import find_column, is_among
from bayes_jmcm.data.layout import find_table
from bayes_jmcm.data.missing import point_out_codes, without_codes
from bayes_jmcm.data.remarks import Remarks
from bayes_jmcm.errors import DataError, check_choice, counted, suggestion

# The kinds of file whose columns come with types, and so need no interpreting.
_TYPED_READERS = {
    kinds.PARQUET: parquet.read,
    kinds.R: r_frames.read,
    kinds.STATA: stata.read,
    **dict.fromkeys(readstat.KINDS, readstat.read),
}


def read_table(
    path: str | PathLike[str],
    *,
    sheet: str | int | None = None,
    header: bool | None = None,
    skip: int | None = None,
    names: Sequence[str] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    na_values: Collection[str | float] = (),
    labels: bool = True,
    keep_codes: Collection[str] = (),
    dates: Mapping[str, str] | None = None,
    ids: Collection[str] = (),
    needed: Collection[str] | None = None,
) -> pd.DataFrame:
    """Read a table from text, Excel, Parquet, Stata, SPSS, SAS or R.

    The layout is detected. Where a file could mean two things, a `DataError` names the option
    that settles it. What was skipped or recoded is listed in ``frame.attrs["notes"]``, and is
    repeated by any fit to the frame.

    Parameters
    ----------
    path : str or path
        The file to read.
    sheet : str or int, optional
        The worksheet, or the table in an R or SAS transport file, by name or by position from 0.
    header : bool, optional
        Whether there is a row of column names. With none, the columns are ``V1``, ``V2``, ...
    skip : int, optional
        The number of lines above the table, whose next line is its header or its first row.
    names : list of str, optional
        Column names, in place of the file's.
    separator : str, optional
        One character. A space stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. By default it is inferred from the cells.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    encoding : str, optional
        The encoding of the file's text, such as ``"cp1252"``. By default it is detected.
    na_values : list
        Further codes for a missing value, such as -9.
    labels : bool
        Whether value labels replace their codes, in files from Stata, SPSS and R's haven.
    keep_codes : list of str
        Columns that keep the numbers which the file stores, in place of labels, dates or times.
    dates : dict, optional
        A `strptime` format for each column of dates that is not recognised: ``{"day": "%Y%m%d"}``.
    ids : list of str
        Columns that identify subjects, so that ``1.1`` and ``1.10`` stay distinct.
    needed : list of str, optional
        The columns that matter. An ambiguous column outside them is left as text.

    Returns
    -------
    DataFrame
        The table, with its notes in ``attrs["notes"]``.

    Examples
    --------
    >>> from importlib.resources import files
    >>> bj.read_table(files("bayes_jmcm") / "data/examples/milk.csv").shape
    (1337, 4)
    """
    path, remarks = Path(path).expanduser(), Remarks()
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if skip is not None:
        limits.check_count("skip", skip, limits.ROWS, least=0)
    na_values = [na_values] if isinstance(na_values, str | int | float) else list(na_values)
    keep_codes = [keep_codes] if isinstance(keep_codes, str) else list(keep_codes)
    if not isinstance(dates := dates or {}, Mapping):
        raise ValueError('dates must give each column its format, as in {"day": "%Y%m%d"}.')
    try:
        advice = "Save only the columns that you need."
        size = path.stat().st_size
        limits.check(size, limits.FILE_BYTES, f"Too many bytes in {path.name}", advice)
        kind = kinds.kind_of(path)
        source = Source(path, kind or "text", sheet, encoding, remarks)
        if kind in _TYPED_READERS:
            columns, index = _TYPED_READERS[kind](source)
            source.report_guesses()
            if not columns and not any(index.names):
                raise DataError(f"{path.name} has no column that can be read.")
            titles = _column_names([column.name for column in columns], names, path)
            columns = [
                replace(column, name=title) for column, title in zip(columns, titles, strict=True)
            ]
            frame = assemble(columns, index, Showing(labels, keep_codes, na_values), remarks)
        else:
            if kind:
                grid = excel.read_grid(source)
            else:
                grid = delimited.read_grid(path, separator, encoding, skip or 0, remarks)
            frame = find_table(grid, header, skip, remarks)
            conventions = Conventions(
                decimal, dayfirst, na_values, ids, needed, list(dates), kind == kinds.EXCEL
            )
            frame = frame.set_axis(_column_names(list(frame.columns), names, path), axis=1)
            frame = convert_cells(frame, conventions, remarks)
    except OSError as error:
        raise DataError(f"Can't read {path}: {error.strerror or error}.") from None
    if dates:
        frame.index = _with_dates(frame.index, dates)
    for name in (*keep_codes, *dates):
        if not is_among(name, [*frame.columns, *map(str, filter(None, frame.index.names))]):
            raise DataError(f"{path.name} has no column {name!r}. {suggestion(name, list(frame))}")
    for name in keep_codes:
        if kind not in _TYPED_READERS and find_column(frame, name).dtype.kind not in "iuf":
            remarks.caution(f"{path.name} has no codes for {name!r}, so keep_codes does nothing.")
    frame = without_codes(frame, na_values, remarks)
    point_out_codes(frame, remarks)
    for i, (name, column) in enumerate(frame.items()):
        if formats := [dates[given] for given in dates if is_among(given, [str(name)])]:
            frame.isetitem(i, dates_by_format(column, formats[0]).array)
        elif (
            not is_among(str(name), [*ids, *keep_codes])
            and (needed is None or is_among(str(name), needed))
            and (caution := compact_dates_caution(str(name), column, is_time=False))
        ):
            remarks.caution(caution)
    frame.attrs = {"notes": remarks.notes}
    return frame


def _with_dates(index: pd.Index, dates: Mapping[str, str]) -> pd.Index:
    """Parse any index levels that `dates` names, since a Parquet file's index may hold dates."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    for i, level in enumerate(levels):
        for name, date_format in dates.items():
            if level.name is not None and is_among(name, [str(level.name)]):
                parsed = dates_by_format(pd.Series(level), date_format)
                levels[i] = pd.Index(parsed, name=level.name)
    return pd.MultiIndex.from_arrays(levels) if isinstance(index, pd.MultiIndex) else levels[0]


def _column_names(in_file: list[str], given: Sequence[str] | None, path: Path) -> list[str]:
    """Return the user's column names if there are any, and otherwise the file's."""
    if given is not None and len(given) != len(in_file):
        raise DataError(
            f"{path.name} has {counted(len(in_file), 'column')}, but there are {len(given)} names."
        )
    return in_file if given is None else list(given)
