"""Made-up rows at which to show a fit: a typical subject, or a grid of factor levels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.design.columns import Column, Table
from bayes_jmcm.design.pairs import Pairs
from bayes_jmcm.design.study import Study, covariate_names
from bayes_jmcm.design.visits import Visits
from bayes_jmcm.errors import DataError, check_choice

_GRID_POINTS = 101
_MOST_GRID_ROWS = limits.DESIGN_CELLS // limits.DESIGN_COLUMNS


def schedules(study: Study, at: Mapping[str, Any]) -> Iterator[Visits]:
    """A typical subject's visits, on ever coarser times: a fine grid, all seen, one subject's.

    A term such as ``C(time)`` has no value between its levels, so a caller takes the first that
    its terms accept.
    """
    table, time = study.observed_rows.table, study.formula.time.columns
    linked = _determined_by(table, time)
    if (
        len(time) == 1
        and not linked
        and not isinstance(seen := table.columns[time[0]], pd.Categorical)
    ):
        grid = np.linspace(seen.min(), seen.max(), _GRID_POINTS)
        yield _typical_subject(study, table, {time[0]: grid}, at)
    first_at_each_time = np.unique(study.visits.time[study.observed], return_index=True)[1]
    rows = first_at_each_time[:: -(-len(first_at_each_time) // _GRID_POINTS)]
    yield _typical_subject(
        study, table, {name: table.columns[name][rows] for name in (*time, *linked)}, at
    )
    yield reference_schedule(study, at)


def reference_schedule(study: Study, at: Mapping[str, Any]) -> Visits:
    """A typical subject, seen at the (first) times of the subject with the most visits."""
    table, time = study.observed_rows.table, study.formula.time.columns
    own = np.arange(len(study.visits))[study.visits.rows_of(study.reference_subject)][:_GRID_POINTS]
    columns = study.visits.table.take(own).columns
    linked = [name for name in _determined_by(table, time) if not pd.isna(columns[name]).any()]
    return _typical_subject(study, table, {name: columns[name] for name in (*time, *linked)}, at)


def lag_grids(study: Study, at: Mapping[str, Any]) -> Iterator[Pairs]:
    """Pairs that start at the first time: at a fine grid over the lags seen, then at those lags.

    As with `schedules`, a caller takes the first that its terms accept. The last holds only pairs
    of times that occur.
    """
    start, lags = study.visits.time.min(), np.unique(study.pairs.rounded_lag)
    first = study.visits.time[study.pairs.earlier]
    own = np.unique(study.pairs.rounded_lag[first == first.min()])
    grid = np.unique(np.linspace(lags[0], lags[-1], _GRID_POINTS))
    for origin, values in ((start, grid), (start, lags), (first.min(), own)):
        values = values[:: -(-len(values) // _GRID_POINTS)]
        yield typical_pairs(study, np.full(len(values), origin), origin + values, at)


def typical_pairs(study: Study, earlier: Floats, later: Floats, at: Mapping[str, Any]) -> Pairs:
    """One typical subject for each pair of times, seen at just those two."""
    from scipy.interpolate import make_interp_spline

    table, time = study.visits.table, study.formula.time.columns
    wanted = np.column_stack([earlier, later]).ravel()
    seen, rows = np.unique(study.visits.time, return_index=True)
    nearest = rows[pd.Index(seen).get_indexer(pd.Index(wanted), method="nearest")]
    varying = {name: table.columns[name][nearest] for name in (*time, *_determined_by(table, time))}
    for name in time:
        if not isinstance(column := table.columns[name], pd.Categorical):
            varying[name] = make_interp_spline(seen, column[rows], k=1)(wanted)
    subjects = np.arange(len(earlier))
    visits = Visits(
        _typical_table(study, table, varying, at),
        pd.Index(subjects),
        2 * np.arange(len(earlier) + 1),
        wanted,
        np.arange(len(wanted)),
    )
    return Pairs.within(visits, None)


def factor_grid(
    study: Study, factors: Sequence[str], by: Sequence[str], at: Mapping[str, Any], weights: str
) -> tuple[pd.DataFrame, Visits, Floats]:
    """The rows behind marginal means.

    Returns the combinations of `by`, the rows, and for each combination its weights over the rows.
    `factors` are the columns to average over where `by` and `at` leave them open.
    """
    check_choice("weights", weights, ("equal", "proportional"))
    table, fixed = study.observed_rows.table, _coded(study, at)
    for name in by:
        check_choice("by", name, covariate_names(study.formula))
    linked = {
        key: [n for n in _determined_by(table, [key]) if n not in (*by, *fixed)]
        for key in (*by, *fixed)
    }
    followers = {name for names in linked.values() for name in names}
    averaged = [name for name in dict.fromkeys([*fixed, *factors]) if name not in (*by, *followers)]
    values = {
        name: fixed[name] if name in fixed else _distinct(table.columns[name])
        for name in (*by, *averaged)
    }
    shape = [len(column) for column in values.values()]
    limits.check(
        math.prod(shape), _MOST_GRID_ROWS, "Too many combinations", "Choose values with at={...}."
    )
    choices = dict(
        zip(values, np.indices(shape).reshape(len(shape), math.prod(shape)), strict=True)
    )
    columns = {name: values[name][choice] for name, choice in choices.items()}
    count, cells = math.prod(shape), math.prod(shape[: len(by)])
    for key, names in linked.items():
        rows = _first_rows(table.columns[key], columns[key])
        columns |= {name: table.columns[name][rows] for name in names if np.all(rows >= 0)}
    for name, column in table.columns.items():
        centre = (
            _typical(column)
            if name in factors or isinstance(column, pd.Categorical)
            else np.array([column.mean()])
        )
        columns.setdefault(name, centre[np.zeros(count, dtype=int)])

    share: Floats = np.ones(count)
    for name in averaged if weights == "proportional" else ():
        if name not in fixed:
            share *= (
                pd.Series(np.asarray(table.columns[name]))
                .value_counts()[np.asarray(columns[name])]
                .to_numpy()
            )
    share = share.reshape(cells, -1)
    labels = pd.DataFrame(
        {name: np.asarray(columns[name])[:: count // cells] for name in by}, index=range(cells)
    )
    visits = study.as_one_subject(Table(columns, pd.RangeIndex(count), table.origins))
    return labels, visits, share / share.sum(axis=1, keepdims=True)


def _typical_subject(
    study: Study, table: Table, varying: dict[str, Column], at: Mapping[str, Any]
) -> Visits:
    return study.as_one_subject(_typical_table(study, table, varying, at))


def _typical_table(
    study: Study, table: Table, varying: dict[str, Column], at: Mapping[str, Any]
) -> Table:
    count, fixed = len(next(iter(varying.values()))), _coded(study, at)
    for name, values in fixed.items():
        if len(values) != 1 or name in study.formula.time.columns:
            raise ValueError(f"at takes one value for each column other than the time: {name!r}")
    constants = {name: _typical(column) for name, column in table.columns.items()} | fixed
    repeated = {name: value[np.zeros(count, dtype=int)] for name, value in constants.items()}
    columns = repeated | {name: values for name, values in varying.items() if name not in fixed}
    return replace(table, columns=columns, index=pd.RangeIndex(count))


def _coded(study: Study, at: Mapping[str, Any]) -> dict[str, Column]:
    coded = {}
    for name, value in at.items():
        check_choice("each key of at", name, covariate_names(study.formula))
        frame = pd.DataFrame({name: list(value) if pd.api.types.is_list_like(value) else [value]})
        if frame.empty or frame[name].isna().any():
            raise DataError(f"at has no value for {name!r}.")
        coded[name] = Table.read(frame, [name], [], like=study.visits.table).columns[name]
    return coded


def _typical(column: Column) -> Column:
    """A value that occurs: a factor's first level, or the lower median of numbers."""
    if isinstance(column, pd.Categorical):
        return _distinct(column)[:1]
    return np.quantile(column, [0.5], method="lower")


def _distinct(column: Column) -> Column:
    return (
        column.unique().sort_values() if isinstance(column, pd.Categorical) else np.unique(column)
    )


def _first_rows(column: Column, values: Column) -> Ints:
    """The first row at which the column has each value, or -1."""
    first = pd.Series(np.asarray(column)).drop_duplicates()
    found = pd.Index(first).get_indexer(pd.Index(np.asarray(values)))
    return np.where(found < 0, -1, first.index[found])


def _determined_by(table: Table, keys: Sequence[str]) -> list[str]:
    """The columns that say the same thing as `keys` in other words, as a visit's label does."""
    frame = pd.DataFrame({name: pd.factorize(column)[0] for name, column in table.columns.items()})
    groups = frame.groupby(list(keys))
    # Where a key's values hardly repeat, every column would seem to follow from it.
    if 2 * groups.ngroups > len(frame):
        return []
    return [str(name) for name, most in groups.nunique().max().items() if most == 1]
