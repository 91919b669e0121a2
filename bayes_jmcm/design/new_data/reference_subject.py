"""Synthetic visits of a typical subject, at which fitted curves are evaluated.

A typical subject has each factor's first level and each number's lower median, except in the
columns that move with time and those that ``at`` sets or determines.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import At, Floats, Ints, offsets
from bayes_jmcm.design.columns.levels import classes
from bayes_jmcm.design.columns.table import Column, Table, as_numbers
from bayes_jmcm.design.formula.legacy_rules import Edition
from bayes_jmcm.design.study.pairs import Pairs
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.study.visits import Visits, times_of
from bayes_jmcm.design.terms.linear_predictor import Part

_GRID_POINTS = 101


def time_grids(study: Study, part: Part, at: At) -> Iterator[Visits]:
    """Yield a typical subject's visits on a fine grid, if possible, then at the observed times.

    A term such as ``C(time)`` has no value between its levels, so a caller takes the first grid
    that its terms accept.
    """
    table, time = study.observed_rows.table, study.formula.time.columns
    # Another column that follows the time, such as a visit's label, may have no value between the
    # observed times, so it rules out the fine grid.
    linked = [name for name in _functions_of_time(study) if name not in time]
    observed_times = table.columns[time[0]]
    if len(time) == 1 and not linked and not isinstance(observed_times, pd.Categorical):
        grid = np.linspace(observed_times.min(), observed_times.max(), _GRID_POINTS)
        yield _for_part(study, part, _typical_subject(study, {time[0]: grid}, at), at)
    rows = np.unique(study.visits.time[study.observed], return_index=True)[1]
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _GRID_POINTS)).round().astype(int)]
    yield _for_part(study, part, _like_rows(study, table, rows, at), at)


def courses(study: Study, at: At) -> Iterator[Visits]:
    """Yield candidate sequences of a typical subject's first visits.

    The whole schedule comes first if no subject has all of it. Then come the times of the subject
    with the most visits.

    These serve curves that depend on the sequence of visits and not only on one visit's time.
    """
    visits = study.visits
    rows = np.arange(len(visits))[visits.rows_of(study.reference_subject)]
    times = study.schedule.times
    if times is not None and study.formula.edition > Edition.FIRST:
        at_each_time = classes(visits.time)[1]
        if len(rows) < len(at_each_time) == len(times):
            yield _like_rows(study, visits.table, at_each_time[:_GRID_POINTS], at)
    yield _like_rows(study, visits.table, rows[:_GRID_POINTS], at, visits.time[rows[:_GRID_POINTS]])


def lag_grids(study: Study, at: At) -> Iterator[Pairs]:
    """Yield pairs that start at the first time: on a fine grid of lags, then at observed lags.

    As with `time_grids`, a caller takes the first that its terms accept. The last holds only pairs
    of times that occur.
    """
    start, lags = study.visits.time.min(), np.unique(study.pairs.rounded_lag)
    first = study.visits.time[study.pairs.earlier]
    lags_from_first = np.unique(study.pairs.rounded_lag[first == first.min()])
    grid = np.unique(np.linspace(lags[0], lags[-1], _GRID_POINTS))
    for origin, values in ((start, grid), (start, lags), (first.min(), lags_from_first)):
        # The step is rounded up, so that at most _GRID_POINTS lags remain.
        values = values[:: -(-len(values) // _GRID_POINTS)]
        yield typical_pairs(study, np.full(len(values), origin), origin + values, at)


def typical_pairs(study: Study, earlier: Floats, later: Floats, at: At) -> Pairs:
    """Return one typical subject for each pair of times, with just those two visits."""
    wanted = np.column_stack([earlier, later]).ravel()
    varying = {name: study.ties.at_times(name, wanted) for name in _functions_of_time(study)}
    for name in study.formula.time.columns:
        if name not in varying and not study.ties.is_of_subject(name):
            # In a time such as I(seen - born), the one column moves with the time from its start.
            varying[name] = _paced(study, name, wanted)
    table, sizes = _typical_table(study, varying, at, len(wanted)), np.full(len(earlier), 2)
    ids, positions = pd.RangeIndex(len(sizes)), np.arange(len(wanted))
    return Pairs.within(Visits(table, ids, offsets(sizes), wanted, positions), max_lag=None)


def _for_part(study: Study, part: Part, visits: Visits, at: At) -> Visits:
    """Adapt the visits to a part: let ages advance, and hold the mean's exposures constant."""
    visits, formula = _ageing(study, part, visits, at), study.formula
    held = {
        name: _typical(study.observed_rows.lookup(name))[np.zeros(len(visits), dtype=int)]
        for name in (formula.exposures if part.name == "mean" else ())
        if name not in at and name not in formula.time.columns
    }
    return visits.with_columns(held)


def _ageing(study: Study, part: Part, visits: Visits, at: At) -> Visits:
    """If a part depends on time only through a column such as age, advance it with time."""
    names, ties = part.coder.terms.columns, study.ties
    if part.powers.degree > 0 or any(map(ties.to_time, names)):
        return visits
    moving = [name for name in names if name not in at and ties.pace(name)]
    return visits.with_columns({name: _paced(study, name, visits.time) for name in moving})


def _paced(study: Study, name: str, times: Floats) -> Floats:
    """Return a column such as age at some times, for a subject with the median starting value."""
    pace = study.ties.pace(name) or np.nan
    start = as_numbers(study.visits.table.columns[name]) - pace * study.visits.time
    return np.asarray(_typical(start[study.observed])) + pace * times


def _functions_of_time(study: Study) -> list[str]:
    """Return the covariates that the time determines, such as a visit's label."""
    return [name for name in study.formula.covariates if study.ties.to_time(name)]


def _like_rows(
    study: Study, table: Table, rows: Ints, at: At, time: Floats | None = None
) -> Visits:
    """Return a typical subject with visits at the times of some rows."""
    names = dict.fromkeys([*study.formula.time.columns, *_functions_of_time(study)])
    return _typical_subject(study, {name: table.columns[name][rows] for name in names}, at, time)


def _typical_subject(
    study: Study, varying: dict[str, Column], at: At, time: Floats | None = None
) -> Visits:
    """Return one typical subject, with a visit for each value of the `varying` columns.

    The visits' `time` is computed from those columns unless it is given.
    """
    count = len(next(iter(varying.values())))
    table = _typical_table(study, varying, at, count)
    time = times_of(study.time, table) if time is None else time
    order = np.argsort(time)
    return Visits(table.take(order), pd.RangeIndex(1), np.array([0, count]), time[order], order)


def _typical_table(study: Study, varying: dict[str, Column], at: At, count: int) -> Table:
    """Return `count` rows in which covariates not in `varying` or `at` have typical values."""
    table, fixed = study.observed_rows.table, study.read_at(at)
    for name, values in fixed.items():
        if len(values) != 1 or name in study.formula.time.columns:
            raise ValueError(f"at takes one value for each column other than the time: {name!r}")
    constants = {name: _typical(table.columns[name]) for name in study.formula.covariates} | fixed
    # Columns that a chosen value determines are set to match, as an arm determines its dose.
    for key, value in fixed.items():
        if key in (*study.formula.exposures, *study.formula.option_columns):
            continue
        for name in constants.keys() - fixed.keys() - varying.keys():
            parts = study.formula.fixed_terms
            are_rivals = any({key, name} <= set(terms.columns) for terms in parts)
            is_factor = isinstance(value, pd.Categorical)
            tied = study.ties.follow(key, value, name, is_factor, are_rivals)
            if tied is not None and not pd.isna(tied).any():
                constants[name] = tied
    repeated = {name: value[np.zeros(count, dtype=int)] for name, value in constants.items()}
    columns = repeated | {name: values for name, values in varying.items() if name not in fixed}
    return table.made_up(columns, count)


def _typical(column: Column) -> Column:
    """Return a value that occurs: a factor's first level, or the lower median of numbers."""
    if isinstance(column, pd.Categorical):
        return column.unique().sort_values()[:1]
    return np.quantile(column, [0.5], method="lower")
