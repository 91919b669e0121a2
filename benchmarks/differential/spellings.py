"""The many ways in which a user can write one factor, or the time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from benchmarks.differential.records import Term, Variable
from benchmarks.differential.trials import pick

LABELLED = ("text", "categorical", "ref", "levels")
_ANY_FACTOR = (*LABELLED, "code", "cut")
_TWO_LEVELS = ("indicator", "equals", "exceeds")
_FIRST_DAY = pd.Timestamp("2024-02-05")
# Neither names nor codes sort as text into their own order, so sorting by spelling shows.
_NAMES = ("north", "east", "west", "central")
_CODES = (2, 5, 10, 20)
_BREAKS = (30, 45, 60)


@dataclass(frozen=True)
class Spelling:
    """A column as we get it and as R does, with the term that puts it into a formula."""

    variable: Variable
    term: Term
    column: pd.Series
    plain_column: pd.Series


def any_factor(
    rng: np.random.Generator, name: str, codes: pd.Series, subjects: pd.Series
) -> Spelling:
    count = codes.nunique()
    way = pick(rng, _ANY_FACTOR + _TWO_LEVELS if count == 2 else _ANY_FACTOR)
    if way == "code":
        return coded(name, name, codes, _CODES[:count])
    if way == "indicator":
        return _factor(name, name, name, codes, codes, [0, 1], [0, 1])
    if way in ("cut", "exceeds"):
        return _binned(rng, name, codes, subjects, way)
    return labelled(rng, name, codes, _NAMES[:count], way)


def labelled(
    rng: np.random.Generator, name: str, codes: pd.Series, names: Sequence[str], way: str
) -> Spelling:
    """`way` is one of `LABELLED` or "equals", or for the time "ordered" or "ordered levels"."""
    column, text = pd.Series(np.array(names)[codes]), name
    levels = sorted(names)
    if way in ("categorical", "levels"):
        levels = rng.permutation(names).tolist()
    elif way in ("ordered", "ordered levels"):
        levels = list(names)
    elif way == "ref":
        levels.insert(0, levels.pop(rng.integers(1, len(levels))))
        text = f"C({name}, ref={levels[0]!r})"
    elif way == "equals":
        # The second level, so that the column and the comparison agree on which comes first.
        text = f"I({name} == {levels[1]!r})"
    if way in ("categorical", "ordered"):
        column = column.astype(pd.CategoricalDtype(levels, ordered=way == "ordered"))
    elif way in ("levels", "ordered levels"):
        text = f"C({name}, levels={levels})"
    return _factor(name, name, text, column, codes, list(names), [names.index(x) for x in levels])


def coded(name: str, plain: str, codes: pd.Series, values: Sequence[float]) -> Spelling:
    column = pd.Series(np.array(values)[codes])
    return _factor(name, plain, f"C({name})", column, codes, values, range(len(values)))


def covariate(name: str, column: pd.Series, values: Sequence[float], form: str = "{}") -> Spelling:
    """`form` wraps the name in a function that R spells as we do."""
    variable = Variable(name, name, tuple(values), tuple(values), is_factor=False)
    term = Term(form.format(name), form.format(name), frozenset([name]))
    return Spelling(variable, term, column, column)


def dates(weeks: pd.Series, values: Sequence[float], form: str = "{}") -> Spelling:
    """R gets days. No result that is compared depends on which day is 0."""
    days = tuple(float(round(7 * week)) for week in values)
    stamps = tuple(_FIRST_DAY + pd.Timedelta(days=day) for day in days)
    variable = Variable("date", "date", stamps, days, is_factor=False, is_labelled=False)
    term = Term(form.format("date"), form.format("date"), frozenset(["date"]))
    return Spelling(variable, term, _FIRST_DAY + pd.to_timedelta(7 * weeks, unit="D"), 7 * weeks)


def _binned(
    rng: np.random.Generator, name: str, codes: pd.Series, subjects: pd.Series, way: str
) -> Spelling:
    """Whole numbers, of which some lie exactly on a break."""
    count = codes.nunique()
    breaks, tops = list(_BREAKS[: count - 1]), 30 + 15 * np.arange(count)
    subject, ids = pd.factorize(subjects)
    column = pd.Series(tops[codes] - rng.integers(0, 15, len(ids))[subject])
    text = f"cut({name}, {breaks})" if way == "cut" else f"I({name} > {breaks[0]})"
    values = (tops - rng.choice([0, 6], count)).tolist()
    spelling = _factor(name, name, text, column, codes, values, range(count), is_labelled=False)
    return replace(spelling, variable=replace(spelling.variable, bins=text))


def _factor(
    name: str,
    plain: str,
    text: str,
    column: pd.Series,
    codes: pd.Series,
    values: Sequence[object],
    order: Sequence[int],
    is_labelled: bool = True,
) -> Spelling:
    """`values` has one value for each code, and `order` has the codes in the fit's order."""
    levels = [plain_level(code) for code in order]
    variable = Variable(
        name, plain, tuple(values[code] for code in order), tuple(levels), True, is_labelled
    )
    plain_column = codes.map(plain_level).astype(pd.CategoricalDtype(levels))
    return Spelling(variable, Term(text, plain, frozenset([plain])), column, plain_column)


def plain_level(code: int) -> str:
    return f"L{code}"
