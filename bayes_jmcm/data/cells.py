"""From columns of text to numbers, dates and truth values, as people spell them."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from bayes_jmcm.arrays import Bools
from bayes_jmcm.data.dates import parse_dates, parse_durations
from bayes_jmcm.data.frames import is_among
from bayes_jmcm.data.remarks import Remarks
from bayes_jmcm.errors import DataError, listing

# Among labels only the first kind is missing, since "None" or "-" may be a real group.
_MISSING = r"|NA|N/A|n/a|#N/A|#NA|<NA>|NaN|NULL|\.|\\N"
_MISSING_NUMBER = (
    rf"{_MISSING}|(?i:na|n\.a\.?|nan|nat|null|none|nil|missing|\.[a-z_]|[-–—?*]+|#[a-z/0]+[!?])"
)
_GROUPING_SPACES = " \u00a0\u202f\u2009'’"


def _number_pattern(point: str, thousands: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_GROUPING_SPACES}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"[-+−]?(?:{digits}|(?i:inf|infinity))"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_ANY_NUMBER = re.compile("|".join(_NUMBER.values()))
_PLAIN_NUMBER = r"^(|NA|-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?)$"
_PLAINLY_WITH_POINT = r"^-?(0|[0-9]{4,})\.|\.([0-9]{1,2}|[0-9]{4,})$"
_ANY_MISSING = re.compile(_MISSING_NUMBER)


def looks_numeric(cell: str) -> bool:
    return _ANY_NUMBER.fullmatch(cell) is not None


def looks_missing(cell: str) -> bool:
    return _ANY_MISSING.fullmatch(cell) is not None


@dataclass(frozen=True)
class Conventions:
    """The options of `read_table` that bear on single cells."""

    decimal: str | None
    dayfirst: bool | None
    na_values: Collection[str | float]
    ids: Collection[str]
    needed: Collection[str] | None
    left_as_text: Collection[str]
    # In a text file, 08:00:00 may as well name a session.
    reads_durations: bool


def convert_cells(frame: pd.DataFrame, conventions: Conventions, remarks: Remarks) -> pd.DataFrame:
    """Work on each column's distinct values, which are usually few."""
    factored = [pd.factorize(column) for _, column in frame.items()]
    distinct = [pd.Series(values, dtype="str") for _, values in factored]
    is_plain = [_matches(text, _PLAIN_NUMBER).all() for text in distinct]
    fits = {i: _fits(text) for i, text in enumerate(distinct) if not is_plain[i]}
    marks_in_file = {mark for fit in fits.values() for mark in _evident_marks(fit)}
    if any(_matches(text, _PLAINLY_WITH_POINT).any() for text in compress(distinct, is_plain)):
        marks_in_file.add(".")
    point_is_in_doubt = conventions.decimal == "," or "," in marks_in_file
    columns = {}
    for i, (name, text) in enumerate(zip(frame.columns, distinct, strict=True)):
        if is_among(name, conventions.left_as_text):
            values = text
        elif (
            is_plain[i]
            and not is_among(name, conventions.ids)
            and not (point_is_in_doubt and _matches(text, r"\.").any())
        ):
            values = _plain_numbers(text)
        else:
            fit = fits[i] if i in fits else _fits(text)
            try:
                values = _convert(name, text, fit, marks_in_file, conventions, remarks)
            except DataError:
                if conventions.needed is None or is_among(name, conventions.needed):
                    raise
                values = text
        columns[i] = values.array.take(factored[i][0])
    return pd.DataFrame(columns, frame.index).set_axis(frame.columns, axis=1)


def _matches(text: pd.Series, pattern: str) -> Bools:
    """Straight through Arrow, since pandas' overhead tells over thousands of columns."""
    return np.asarray(compute.match_substring_regex(pyarrow.array(text), pattern), bool)


def _plain_numbers(text: pd.Series) -> pd.Series:
    cells = pyarrow.array(text)
    if not _matches(text, r"^$|NA|\.").any() and len(text):
        return pd.Series(cells.cast("int64").to_numpy())
    is_missing = pyarrow.array(_matches(text, "^$|NA"))
    return pd.Series(np.asarray(compute.if_else(is_missing, None, cells).cast("float64")))


def _fits(text: pd.Series) -> pd.DataFrame:
    """Whether each cell is a number, with each decimal mark."""
    return pd.DataFrame({mark: text.str.fullmatch(pattern) for mark, pattern in _NUMBER.items()})


def _evident_marks(fit: pd.DataFrame) -> set[str]:
    """The decimal marks that some cell of a mostly numeric column can only be read with."""
    if fit.any(axis=1).mean() <= 0.5:
        return set()
    return {mark for mark in _NUMBER if (fit[mark] & ~fit.all(axis=1)).any()}


def _convert(
    name: str,
    text: pd.Series,
    fit: pd.DataFrame,
    marks_in_file: set[str],
    conventions: Conventions,
    remarks: Remarks,
) -> pd.Series:
    is_number = fit.any(axis=1)
    declared = text.isin([str(code) for code in conventions.na_values]) & ~is_number
    missing = text.str.fullmatch(_MISSING_NUMBER) | declared
    present, is_id = text[~missing], is_among(name, conventions.ids)
    if is_number.sum() > len(present) / 2:
        values = _numbers(
            name, text.mask(missing), fit, marks_in_file, conventions.decimal, is_id, remarks
        )
    elif len(present) and present.str.lower().isin(["true", "false"]).all():
        values = (text.str.lower() == "true").astype("boolean").mask(missing)
    elif (
        not is_id
        and (dates := parse_dates(name, present, conventions.dayfirst, remarks)) is not None
    ):
        values = dates.reindex(text.index)
    elif conventions.reads_durations and (durations := parse_durations(present)) is not None:
        values = durations.reindex(text.index)
    else:
        missing = text.str.fullmatch(_MISSING) | declared
        values = text.mask(missing) if not missing.all() else pd.Series(np.nan, text.index)
    if len(spellings := text[missing & ~text.isin(["", "NA"])]):
        remarks.note(f"In {name!r}, {listing(map(repr, spellings))} was read as missing.")
    return values


def _numbers(
    name: str,
    text: pd.Series,
    fit: pd.DataFrame,
    marks_in_file: set[str],
    decimal: str | None,
    is_id: bool,
    remarks: Remarks,
) -> pd.Series:
    """Numbers if every cell is one. If not, text in which the numbers are spelled plainly."""
    # Leading zeros and very long integers mark codes, which must not be merged or rounded.
    if (
        text.str.fullmatch(r"0[0-9]+|[0-9]{16,}").any()
        and text.dropna().str.fullmatch("[0-9]+").all()
    ):
        return text
    mark = decimal or _decimal_mark(name, text, fit, marks_in_file)
    thousands = "." if mark == "," else ","
    plain = (
        text.str.replace(f"[{thousands}{_GROUPING_SPACES}]", "", regex=True)
        .str.replace(",", ".")
        .str.replace("−", "-")
    )
    if (fit[mark] & text.str.contains(",")).any():
        remarks.note(
            f"In {name!r}, the comma was read as "
            f"{'a decimal mark' if mark == ',' else 'a thousands separator'}."
        )
    if not (fit[mark] | text.isna()).all():
        return plain.where(fit[mark], text)
    numbers = plain.astype("float64")
    if is_id and numbers.dropna().duplicated().any():
        return text
    is_integer = plain.str.fullmatch(r"[-+]?[0-9]{1,15}").all()
    return numbers.astype("int64") if is_integer and numbers.notna().all() else numbers


def _decimal_mark(name: str, text: pd.Series, fit: pd.DataFrame, marks_in_file: set[str]) -> str:
    """The column's own evidence decides, then the file's. A lone 1.234 is taken to have a point."""
    own = _evident_marks(fit[text.notna()])
    unclear = text[fit.all(axis=1) & text.str.contains("[.,]")]
    if len(own) == 2:
        point, comma = (text[fit[mark] & ~fit.all(axis=1)].iloc[0] for mark in ".,")
        raise DataError(
            f"{name!r} mixes decimal points and commas, as in {point!r} and {comma!r}. Use one "
            "of them."
        )
    if own:
        return own.pop()
    with_comma = unclear[unclear.str.contains(",")]
    if len(unclear) == 0 or (len(with_comma) == 0 and "," not in marks_in_file):
        return "."
    if len(marks_in_file) == 1:
        return next(iter(marks_in_file))
    raise DataError(
        f"In {name!r}, {unclear.iloc[0]!r} could have a decimal mark or a thousands separator. Say "
        'which is the decimal mark: decimal="," or decimal="." (--decimal).'
    )
