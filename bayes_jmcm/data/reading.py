"""`read_table`: one way in for every kind of file."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from os import PathLike
from pathlib import Path

import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.data import binary, delimited
from bayes_jmcm.data.cells import Conventions, convert_cells
from bayes_jmcm.data.layout import find_table
from bayes_jmcm.data.remarks import Remarks
from bayes_jmcm.errors import DataError, check_choice, counted, listing


def read_table(
    path: str | PathLike[str],
    *,
    sheet: str | int | None = None,
    header: bool | None = None,
    names: Sequence[str] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    na_values: Collection[str | float] = (),
    labels: bool = True,
    ids: Collection[str] = (),
    needed: Collection[str] | None = None,
) -> pd.DataFrame:
    """Read a table from text, Excel, Parquet, Stata, SPSS, SAS or R.

    The layout is detected. Where a file could mean two things, a `DataError` names the option
    that settles it. What was skipped or recoded is listed in ``frame.attrs["notes"]``, and is
    repeated by any fit to the frame.

    Parameters
    ----------
    sheet : str or int, optional
        The worksheet, or the object in an R file, by name or by position from 0.
    header : bool, optional
        Whether there is a row of column names. With none, the columns are ``V1``, ``V2``, ...
    names : list of str, optional
        Column names, in place of the file's.
    separator : str, optional
        One character. A space stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    encoding : str, optional
    na_values : list
        Further codes for a missing value, such as -9.
    labels : bool
        Whether Stata's and SPSS's value labels replace their codes.
    ids : list of str
        Columns that identify subjects, so that ``1.1`` and ``1.10`` stay distinct.
    needed : list of str, optional
        The columns that matter. An ambiguous column outside them is left as text.
    """
    path, remarks = Path(path).expanduser(), Remarks()
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    na_values = [na_values] if isinstance(na_values, str | int | float) else list(na_values)
    try:
        limits.check(
            path.stat().st_size,
            limits.FILE_BYTES,
            f"Too many bytes in {path.name}",
            "Save only the columns that you need.",
        )
        with path.open("rb") as file:
            kind = binary.kind_of(file.read(8), path.suffix)
        if kind in binary.TYPED:
            frame = binary.read_typed(path, kind, sheet, labels, encoding, remarks)
        else:
            grid = (
                binary.read_sheet(path, sheet, remarks)
                if kind
                else delimited.read_grid(path, separator, encoding, remarks)
            )
            frame = find_table(grid, header, remarks)
    except OSError as error:
        raise DataError(f"Can't read {path}: {error.strerror or error}.") from None
    if names is not None:
        if len(names) != frame.shape[1]:
            raise DataError(
                f"{path.name} has {counted(frame.shape[1], 'column')}, but there are "
                f"{len(names)} names."
            )
        frame = frame.set_axis(list(names), axis=1)
    if kind not in binary.TYPED:
        frame = convert_cells(
            frame, Conventions(decimal, dayfirst, na_values, ids, needed), remarks
        )
    frame = _with_missing_codes(frame, na_values, remarks)
    frame.attrs = {"notes": remarks.notes}
    return frame


def _with_missing_codes(
    frame: pd.DataFrame, na_values: list[str | float], remarks: Remarks
) -> pd.DataFrame:
    text = pd.Series(na_values, dtype="str")
    codes = [*text, *pd.to_numeric(text, errors="coerce").dropna()]
    recoded, suspects = {}, defaultdict(list)
    for i, (name, column) in enumerate(frame.items()):
        if codes and (coded := column.isin(codes)).any():
            recoded[name] = coded.sum()
            frame.isetitem(i, column := column.mask(coded))
        if pd.api.types.is_numeric_dtype(column):
            negatives = column[column < 0].unique()
            if len(negatives) == 1 and negatives[0] in (-9, -99, -999, -9999):
                suspects[int(negatives[0])].append(repr(name))
    if recoded:
        counts = listing((f"{name} in {count:,}" for name, count in recoded.items()), most=10)
        remarks.note(f"Values that match a missing-value code were set to missing ({counts}).")
    for code, names in suspects.items():
        remarks.caution(
            f"The only negative value in {listing(names)} is {code}. If that means missing, say "
            f"so with na_values (--na-values {code})."
        )
    return frame
