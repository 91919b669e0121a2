"""Rows for the visits that subjects missed."""

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.design.columns.levels import level_name, match_numbers
from bayes_jmcm.design.formula.parser import Formula
from bayes_jmcm.design.study.derived_columns import Ties
from bayes_jmcm.design.study.schedule import with_blanks
from bayes_jmcm.design.study.visits import Visits
from bayes_jmcm.design.terms.evaluation import Evaluator
from bayes_jmcm.errors import DataError

# Visits after a subject's last response leave the likelihood as it is. They get rows so that
# dropout means the same with rows or without, unless that makes a large study much larger.
_FEW_PAIRS = 2_000_000
_MOST_GROWTH = 2


def with_missed_visits(
    visits: Visits,
    observed: Bools,
    times: Floats,
    formula: Formula,
    time: Evaluator,
    needed: list[str],
) -> tuple[Visits, Bools]:
    """Add a row for each planned visit that a subject lacks, and infer its covariates.

    `observed` marks the user's rows that are responses, `times` holds the planned times, and `time`
    evaluates the formula's time. A missed visit before a response must have the `needed` columns.
    For the covariance's other columns any value gives the same likelihood, so a neighbouring
    visit's value is copied. Return the visits, and a mask of those that hold such a copy.
    """
    slots_to_last_row = match_numbers(visits.time[visits.starts[1:] - 1], times) + 1
    sizes = np.full(len(slots_to_last_row), len(times))
    # A subject with m visits has about m^2 / 2 pairs.
    if np.sum(sizes**2) > max(2 * _FEW_PAIRS, _MOST_GROWTH * np.sum(slots_to_last_row**2)):
        sizes = slots_to_last_row
    columns = formula.covariance_columns
    if sizes.sum() == len(visits) and visits.table.complete(columns).all():
        return visits, np.zeros(len(visits), dtype=bool)
    ties = Ties(visits, time)
    filled = ties.completed(with_blanks(visits, times, sizes), [*formula.time.columns, *columns])
    if not (is_unknown := ~filled.table.complete(columns)).any():
        return filled, is_unknown
    is_response = pd.Series(np.append(observed, False)[filled.position])
    # These are the visits after each subject's last response.
    is_dropout = ~is_response[::-1].groupby(filled.subject[::-1]).cummax().to_numpy()[::-1]
    if np.any(lacks := ~is_dropout & ~filled.table.complete(needed)):
        raise DataError(
            f"{unknown_covariate(filled, int(np.argmax(lacks)), needed, formula)} Give each missed "
            'visit a row with that value and no response, or use missing="drop".'
        )
    # A subject's rows end before the first such visit that has an unknown covariate.
    is_kept = ~pd.Series(is_unknown & is_dropout).groupby(filled.subject).cummax().to_numpy()
    return ties.completed(filled.take(is_kept), [], copied=columns), is_unknown[is_kept]


def unknown_covariate(visits: Visits, row: int, needed: list[str], formula: Formula) -> str:
    """Return a message that names the first `needed` column that the visit `row` lacks."""
    name = next(name for name in needed if pd.isna(visits.table.columns[name][row]))
    return (
        f"The covariance needs {name!r} at the visit of subject "
        f"{visits.subject_names[visits.subject[row]]} at {formula.time.text} = "
        f"{level_name(visits.time[row])}, which is integrated out, and {name!r} can't be worked "
        "out from the subject or from the time."
    )
