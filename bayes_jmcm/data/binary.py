"""Spreadsheets and statistics packages' files, each read by a library made for it."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.data.layout import Grid
from bayes_jmcm.data.remarks import Remarks
from bayes_jmcm.errors import DataError, listing

_BY_SIGNATURE = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1": "Parquet",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
}
_BY_SUFFIX = {
    **{".parquet": "Parquet", ".dta": "Stata", ".sav": "SPSS", ".sas7bdat": "SAS"},
    **{".xpt": "SAS transport", ".rda": "R", ".rdata": "R", ".rds": "R"},
}
# The kinds whose columns come with types, and so need no interpreting.
TYPED = set(_BY_SUFFIX.values())


def kind_of(first_bytes: bytes, suffix: str) -> str | None:
    """None for text, which is what many files called .xls really are."""
    return _BY_SIGNATURE.get(first_bytes[:4]) or _BY_SUFFIX.get(suffix.lower())


def read_sheet(path: Path, sheet: str | int | None, remarks: Remarks) -> Grid:
    from python_calamine import CalamineWorkbook

    with _reading(path, "Excel"):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                unpacked = sum(entry.file_size for entry in archive.infolist())
            limits.check(
                unpacked,
                limits.FILE_BYTES,
                f"Too many bytes in {path.name} once unpacked",
                "Save it as CSV.",
            )
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
            sheets = {name: workbook.get_sheet_by_name(name) for name in workbook.sheet_names}
            rows = _choose(
                sheets, sheet, lambda s: s.height > 1 and s.width > 1, path, remarks
            ).to_python(skip_empty_area=False)
    cells = pd.DataFrame(
        [[_cell_text(cell) for cell in row] for row in rows], range(1, len(rows) + 1), dtype="str"
    )
    return Grid(cells, pd.Series(cells.shape[1], cells.index))


def read_typed(
    path: Path,
    kind: str,
    sheet: str | int | None,
    labels: bool,
    encoding: str | None,
    remarks: Remarks,
) -> pd.DataFrame:
    with _reading(path, kind):
        if kind == "Parquet":
            from pyarrow.parquet import read_metadata

            metadata = read_metadata(path)
            _check_size(path, metadata.num_rows, metadata.num_columns)
            return pd.read_parquet(path)
        if kind == "R":
            return _read_r(path, sheet, encoding, remarks)
        frame, value_labels = (
            _read_stata(path)
            if kind == "Stata"
            else _read_with_readstat(path, kind, encoding, remarks)
        )
    for name, mapping in value_labels.items() if labels else ():
        codes = np.sort(frame[name].dropna().unique())
        if (
            len(codes)
            and set(codes) <= set(mapping)
            and len({mapping[code] for code in codes}) == len(codes)
        ):
            # An ordered level stands for its rank, which is right only if the codes have no gaps.
            factor = pd.Categorical(frame[name], codes, ordered=bool(np.all(np.diff(codes) == 1)))
            frame[name] = factor.rename_categories([mapping[code] for code in codes])
            remarks.note(
                f"The codes of {name!r} were replaced by their labels (labels=False, or "
                "--no-labels, keeps them)."
            )
    return frame


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"{path.name} is damaged, or is not a {kind} file: {error}") from None


def _check_size(path: Path, rows: int, columns: int) -> None:
    limits.check(
        rows, limits.ROWS, f"Too many rows in {path.name}", "Save a sample of the subjects."
    )
    limits.check(
        rows * columns,
        limits.FILE_CELLS,
        f"Too many cells in {path.name}",
        "Save only the columns that you need.",
    )


def _choose(
    items: dict[str, Any],
    wanted: str | int | None,
    is_table: Callable[[Any], bool],
    path: Path,
    remarks: Remarks,
) -> Any:
    tables = [name for name, item in items.items() if is_table(item)]
    if wanted is None and len(tables) == 1:
        if len(items) > 1:
            remarks.note(f"Read {tables[0]!r}, the only table in {path.name}.")
        return items[tables[0]]
    by_position = {str(i): name for i, name in enumerate(items)}
    name = (
        str(wanted) if isinstance(wanted, str) and wanted in items else by_position.get(str(wanted))
    )
    if name in tables:
        return items[str(name)]
    if not tables:
        raise DataError(f"{path.name} holds no table.")
    raise DataError(
        f"{path.name} holds the tables {listing(map(repr, tables), 12)}. Choose one with sheet "
        "(--sheet)."
    )


def _cell_text(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if cell.is_integer():
        return str(int(cell))
    # The exponent keeps a stored 1.234 from being taken for a number with thousands.
    return repr(cell) + "e0" * bool(re.fullmatch(r"-?\d+\.\d{3}", repr(cell)))


def _read_r(
    path: Path, sheet: str | int | None, encoding: str | None, remarks: Remarks
) -> pd.DataFrame:
    import rdata

    def dates(unit: str) -> Callable[[Any, Any], Any]:
        return lambda values, _: pd.to_datetime(
            np.ma.filled(np.ma.asarray(values, float), np.nan), unit=unit
        )

    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates("D"), "POSIXct": dates("s")}
    # rdata warns of each class that it has no special reader for, such as a tibble's.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        parsed = rdata.parser.parse_file(path)
        objects = rdata.conversion.convert(
            parsed, constructors, default_encoding=encoding or "utf_8"
        )
    objects = (
        {str(k): v for k, v in objects.items()}
        if isinstance(objects, dict)
        else {path.stem: objects}
    )
    frame = _choose(objects, sheet, lambda item: isinstance(item, pd.DataFrame), path, remarks)
    return frame.rename(columns=str)


def _read_stata(path: Path) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    frame = pd.read_stata(path, convert_categoricals=False)
    try:
        labelled = pd.read_stata(path).select_dtypes("category")
    except ValueError:  # two codes share a label, so only the codes tell them apart
        return frame, {}
    pairs = {name: set(zip(frame[name], labelled[name], strict=True)) for name in labelled}
    return frame, {
        str(name): {code: label for code, label in own if isinstance(label, str)}
        for name, own in pairs.items()
    }


def _read_with_readstat(
    path: Path, kind: str, encoding: str | None, remarks: Remarks
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    try:
        import pyreadstat
    except ImportError:
        raise DataError(
            f"Reading {kind} files needs the 'files' extra of bayes-jmcm: pip install pyreadstat"
        ) from None
    read: Any = {
        "SPSS": pyreadstat.read_sav,
        "SAS": pyreadstat.read_sas7bdat,
        "SAS transport": pyreadstat.read_xport,
    }[kind]
    options = {"user_missing": True} if kind == "SPSS" else {}
    declared = read(str(path), metadataonly=True, encoding=encoding, **options)[1]
    _check_size(path, declared.number_rows or 0, declared.number_columns)
    if declared.missing_ranges:
        remarks.note(
            "The file declares missing-value codes for "
            f"{listing(map(repr, declared.missing_ranges))}."
        )
    frame, metadata = read(str(path), dates_as_pandas_datetime=True, encoding=encoding)
    return frame, metadata.variable_value_labels
