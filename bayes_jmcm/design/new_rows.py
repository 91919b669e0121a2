"""Rows to predict and responses already seen, merged into one schedule for each subject."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.data.frames import as_frame, find_column, has_column
from bayes_jmcm.design.columns import Table, plain_dtype
from bayes_jmcm.design.evaluation import Evaluator
from bayes_jmcm.design.levels import level_name
from bayes_jmcm.design.study import Study, covariate_names
from bayes_jmcm.design.visits import Rows, Visits, identify_subjects
from bayes_jmcm.errors import DataError, DataWarning, FormulaError, counted, warn


@dataclass(frozen=True)
class NewRows:
    """
    Attributes
    ----------
    index : pandas.Index
        The labels of the rows to predict. A wanted visit's ``position`` counts along it.
    wanted : bool array, shape (visits,)
    response : float array, shape (visits,)
        NaN except in the history.
    """

    visits: Visits
    index: pd.Index
    wanted: Bools
    response: Floats

    @classmethod
    def fitted(cls, study: Study) -> "NewRows":
        return cls(
            study.visits, study.frame.index, study.observed, np.full(len(study.visits), np.nan)
        )

    @classmethod
    def read(cls, study: Study, new: Any, history: Any) -> "NewRows":
        """Code new rows like the fitted ones. A history row with no response is a missed visit."""
        formula, names = study.formula, covariate_names(study.formula)
        new = as_frame(new)
        if history is None and not any(
            has_column(new, name) for name in formula.subject if name not in names
        ):
            new = new.assign(**{name: 0 for name in formula.subject if name not in names})
        frame = _columns(new, [*formula.subject, *names], "rows to predict")
        _refuse_gaps(frame)
        response = np.full(len(frame), np.nan)
        if history is not None:
            past, seen = _history(study, as_frame(history))
            frame = pd.concat([frame, past]) if len(frame) else past
            response = np.concatenate([response, seen])
        if len(frame) == 0:
            raise DataError("There are no rows to predict.")
        table = Table.read(frame, names, [], like=study.visits.table)
        subject, ids = identify_subjects(frame, formula.subject)

        def arranged(keep: Bools) -> Visits:
            return Visits.arrange(table, study.time, subject, ids, keep)

        # A missed visit in the history may be the very row that is to be predicted.
        keep = np.ones(len(frame), dtype=bool)
        visits = arranged(keep)
        repeats = visits.position[visits.repeats()]
        keep[repeats] = (repeats < len(new)) | ~np.isnan(response[repeats])
        visits = arranged(keep)
        if visits.repeats().any():
            row = int(np.argmax(visits.repeats()))
            raise DataError(
                f"Subject {visits.subject_names[visits.subject[row]]} is at {formula.time.text} = "
                f"{level_name(visits.time[row])} twice among the new rows and the history. Leave "
                "the rows to predict out of the history, and give each scenario its own id."
            )
        wanted = visits.position < len(new)
        if len(new) and history is not None:
            _report_strangers(visits, wanted, response[visits.position])
            for sentence in study.unlisted_visits(visits):
                warn(sentence, DataWarning)
        return cls(visits, new.index, wanted, response[visits.position])


def _history(study: Study, history: pd.DataFrame) -> tuple[pd.DataFrame, Floats]:
    """The history's rows and responses. Missed visits stay only if the fit integrated such out."""
    formula = study.formula
    responses = _columns(history, formula.response.columns, "history")
    table = Table.read(responses, formula.response.columns, [], like=study.visits.table)
    has_response = table.complete(formula.response.columns)
    seen = np.full(len(history), np.nan)
    seen[has_response] = Evaluator(formula.response).numbers(
        Rows(table.take(np.flatnonzero(has_response)))
    )
    past = _columns(history, [*formula.subject, *covariate_names(formula)], "history")
    keep = has_response | (study.keeps_missed_visits & past.notna().all(axis=1).to_numpy())
    _refuse_gaps(past[keep])
    return past[keep], seen[keep]


def _columns(frame: pd.DataFrame, names: list[str], role: str) -> pd.DataFrame:
    try:
        return pd.DataFrame(
            {name: plain_dtype(find_column(frame, name)).array for name in names}, frame.index
        )
    except FormulaError as error:
        raise DataError(f"A column of the model is absent from the {role}. {error}") from None


def _refuse_gaps(frame: pd.DataFrame) -> None:
    for name in frame:
        if (gap := frame[name].isna().to_numpy()).any():
            raise DataError(
                f"{name!r} is missing in {Rows(Table({}, frame.index, {})).where(gap)}."
            )


def _report_strangers(visits: Visits, wanted: Bools, response: Floats) -> None:
    strangers = np.setdiff1d(visits.subject[wanted], visits.subject[~np.isnan(response)])
    if len(strangers):
        warn(
            f"The history has no response for {counted(len(strangers), 'subject')}, such as "
            f"{visits.subject_names[strangers[0]]}. They are predicted as new subjects.",
            DataWarning,
        )
