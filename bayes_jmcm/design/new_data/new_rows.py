"""Rows to predict and responses already seen, read as the fitted data were."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Data, Floats, Ints
from bayes_jmcm.data.frames import as_frame, find_column, has_column
from bayes_jmcm.data.remarks import Remarks
from bayes_jmcm.design.columns.levels import level_name
from bayes_jmcm.design.columns.similar_labels import review_labels
from bayes_jmcm.design.columns.table import Table, as_keys, name_rows, point_out_change_of_kind
from bayes_jmcm.design.formula.legacy_rules import Edition
from bayes_jmcm.design.grid.weights import group_numbers
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.design.model.random_effects import Effect
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.study.visits import Rows, identify_subjects, subject_name, times_of
from bayes_jmcm.errors import DataError, DataWarning, FormulaError, counted, listing, warn


@dataclass(frozen=True)
class NewRows:
    """The rows to predict, in the user's order, followed by those of the history.

    The *history* holds the subjects' known responses, on which their forecasts are conditioned.

    Attributes
    ----------
    index : pandas.Index
        The labels of the rows to predict.
    subject : int array, shape (rows,)
        Each row's position in `ids`.
    response : float array, shape (rows,)
        The history's responses. It is NaN at a missed visit, and in the rows to predict.
    subjects_are_known : bool
        False if rows with no id had to be divided among several subjects.
    groups : dict
        For each grouping whose columns the rows have, each row's level, or -1 if it has none.
    frames : list of DataFrame
        The rows to predict, and those of the history, as they were given.
    """

    index: pd.Index
    table: Table
    ids: pd.Index
    subject: Ints
    time: Floats
    response: Floats
    subjects_are_known: bool
    groups: dict[str, Ints]
    frames: list[pd.DataFrame]

    @classmethod
    def read(cls, design: JointDesign, new: Data, history: Data) -> "NewRows":
        """Read the rows to predict and the optional history, and identify their subjects."""
        study = design.study
        formula, new = study.formula, as_frame(new)
        table = _read(study, new, formula.covariates, "rows to predict")
        _refuse_gaps(table, np.ones(len(new), dtype=bool))
        time, response = times_of(study.time, table), np.full(len(new), np.nan)
        frames = [new]
        # A column of the id that is also a covariate, as site may be in site:id, is always there,
        # so it does not show whether the user gave ids.
        id_columns = [name for name in formula.subject if name not in formula.covariates]
        if history is None and id_columns and not any(has_column(new, name) for name in id_columns):
            subject = _made_up_subjects(study, table, time)
            ids = pd.RangeIndex(subject.max(initial=-1) + 1)
            are_known = len(ids) == 1
        else:
            labels = _ids(study, new, "rows to predict")
            _refuse_no_id(labels, np.ones(len(new), dtype=bool))
            if history is not None:
                past, past_labels, past_y, past_rows = _history(design, as_frame(history))
                frames.append(past_rows)
                table = table.followed_by(past)
                time, response = np.r_[time, times_of(study.time, past)], np.r_[response, past_y]
                labels = pd.concat([labels, past_labels]) if len(new) else past_labels
                if formula.edition > Edition.FIRST:
                    labels = review_labels(labels, Remarks())
            subject, ids = identify_subjects(labels, formula.subject)
            are_known = True
        if len(time) == 0:
            raise DataError("There are no rows to predict.")
        groups = _groups(design, frames)
        rows = cls(new.index, table, ids, subject, time, response, are_known, groups, frames)
        if history is not None:
            rows._check_history(study)
        return rows

    @property
    def wanted(self) -> Ints:
        """The positions of the rows to predict."""
        return np.arange(len(self.index))

    @cached_property
    def histories(self) -> list[Ints]:
        """Each subject's rows of the history, in order of time."""
        return self.by_subject(np.arange(len(self.index), len(self.time)))

    def by_subject(self, rows: Ints) -> list[Ints]:
        """Split some rows into one array for each subject, in order of time."""
        rows = rows[np.lexsort((self.time[rows], self.subject[rows]))]
        return np.split(rows, np.searchsorted(self.subject[rows], np.arange(1, len(self.ids))))

    def changes_group(self, effect: Effect) -> bool:
        """Whether a subject who has a history is in more than one group of a random term."""
        if effect.group not in self.groups:
            return False
        level, has_response = self.groups[effect.group], ~np.isnan(self.response)
        counts = (has_response | (np.arange(len(level)) < len(self.index))) & (level >= 0)
        counts &= np.isin(self.subject, self.subject[has_response])
        return bool(pd.Series(level[counts]).groupby(self.subject[counts]).nunique().gt(1).any())

    def fitted_levels(self, effect: Effect) -> Ints:
        """Return each row's position among the fitted groups of a random term.

        Every row to predict, and every response of the history, must be in one of them.
        """
        names = [str(name) for name in effect.levels.names]
        if (labels := _labels(self.frames, names)) is None:
            raise DataError(
                f"With known_groups=True, the rows to predict and any history need the "
                f"{'column' if len(names) == 1 else 'columns'} {listing(map(repr, names))}."
            )
        codes, groups = identify_subjects(labels, names)
        is_needed = (np.arange(len(codes)) < len(self.index)) | ~np.isnan(self.response)
        if np.any(codes[is_needed] < 0):
            raise DataError(
                f"The grouping {effect.group} is missing in a new row or in the history."
            )
        # Groups are matched by their printed names, so that 3, 3.0 and "3" are one site.
        fitted = {subject_name(level): i for i, level in enumerate(effect.levels)}
        levels = np.array([fitted.get(subject_name(group), -1) for group in groups])
        if unknown := [groups[i] for i in np.unique(codes[is_needed]) if levels[i] < 0]:
            raise DataError(
                f"The fit has no response from {effect.group} {listing(map(subject_name, unknown))}"
                ", so its effect is not known. Predict such rows without known_groups."
            )
        return levels[codes]

    def refuse_repeats(self, study: Study, rows: Ints, among: str) -> None:
        """Refuse two of these rows at the same subject and time. `among` ends the message.

        If there is a history, a repeat between two rows to predict is allowed.
        """
        rows = rows[np.lexsort((self.time[rows], self.subject[rows]))]
        same_subject = np.diff(self.subject[rows]) == 0
        repeats = same_subject & (np.diff(self.time[rows]) <= study.schedule.tolerance)
        if len(self.time) > len(self.index):
            repeats &= np.maximum(rows[1:], rows[:-1]) >= len(self.index)
        if repeats.any():
            row = rows[np.argmax(repeats)]
            raise DataError(
                f"Subject {subject_name(self.ids[self.subject[row]])} is at "
                f"{study.formula.time.text} = {level_name(self.time[row])} twice {among}"
            )

    def _check_history(self, study: Study) -> None:
        """Refuse a repeated visit or a row to predict that has a response. Warn of new subjects."""
        responses = np.flatnonzero(~np.isnan(self.response))
        past = np.arange(len(self.index), len(self.time))
        self.refuse_repeats(study, past, "in the history. Keep one row for each visit.")
        self.refuse_repeats(
            study,
            np.r_[self.wanted, responses],
            "among the new rows and the history. Leave the rows to predict out of the history, or "
            "leave their responses empty there.",
        )
        new_subjects = np.setdiff1d(self.subject[self.wanted], self.subject[responses])
        if len(new_subjects):
            warn(
                f"The history has no response for {counted(len(new_subjects), 'subject')}, such as "
                f"{subject_name(self.ids[new_subjects[0]])}. They are predicted as new subjects.",
                DataWarning,
            )


def complete_rows(study: Study, new: pd.DataFrame, names: list[str]) -> Table:
    """Return some columns of the rows to predict, in the fit's coding. None may be missing."""
    if len(new) == 0:
        raise DataError("There are no rows to predict.")
    table = _read(study, new, names, "rows to predict")
    _refuse_gaps(table, np.ones(len(new), dtype=bool))
    return table


def split_repeats(keys: pd.DataFrame, time: Floats) -> Ints:
    """Number the groups of rows with equal `keys`, split so that no group has one time twice."""
    group = group_numbers(keys)
    repeat = pd.Series(group).groupby([group, time]).cumcount()
    return group_numbers(pd.DataFrame({"group": group, "repeat": repeat}))


def _history(
    design: JointDesign, history: pd.DataFrame
) -> tuple[Table, pd.DataFrame, Floats, pd.DataFrame]:
    """Return the history's covariates, ids, responses and original rows.

    A row with no response is kept only if it has an id and a time.
    """
    study, formula = design.study, design.study.formula
    responses = _read(study, history, design.coding.columns, "history")
    has_response = responses.complete(formula.response.columns)
    response = np.full(len(history), np.nan)
    response[has_response] = design.coding(Rows(responses.take(np.flatnonzero(has_response))))
    table = _read(study, history, formula.covariates, "history")
    labels = _ids(study, history, "history")
    _refuse_gaps(table, has_response)
    _refuse_no_id(labels, has_response)
    has_id = identify_subjects(labels, formula.subject)[0] >= 0
    keep = np.flatnonzero(has_id & table.complete(formula.time.columns))
    return table.take(keep), labels.iloc[keep], response[keep], history.iloc[keep]


def _groups(design: JointDesign, frames: list[pd.DataFrame]) -> dict[str, Ints]:
    """Return each row's level of every other grouping whose columns all the frames have."""
    groups = {}
    for effect in design.groupings:
        # For a grouping nested in the subject, such as id:period, only the other columns are
        # needed, so rows with no id still have a level.
        names = [str(name) for name in effect.levels.names]
        if set(design.study.formula.subject) < set(names):
            names = [name for name in names if name not in design.study.formula.subject]
        if (labels := _labels(frames, names)) is not None:
            groups[effect.group] = identify_subjects(labels, names)[0]
    return groups


def _labels(frames: list[pd.DataFrame], names: list[str]) -> pd.DataFrame | None:
    """Return some columns of the frames one under another, or None if a frame lacks one."""
    frames = [frame for frame in frames if len(frame)]
    if not (frames and all(has_column(frame, name) for frame in frames for name in names)):
        return None
    columns = {name: [_plain_ids(find_column(frame, name)) for frame in frames] for name in names}
    return pd.DataFrame({name: pd.concat(pieces).array for name, pieces in columns.items()})


def _made_up_subjects(study: Study, table: Table, time: Floats) -> Ints:
    """Assign rows that have no id to subjects.

    If no time repeats, they are one subject's. Otherwise they are grouped by their subject-level
    covariates, and each group is split into as few subjects as its repeated times allow.
    """
    if len(np.unique(time)) == len(time):
        return np.zeros(len(time), dtype=np.int64)
    traits = [name for name in table.columns if study.ties.is_of_subject(name)]
    keys = pd.DataFrame({name: as_keys(table.columns[name]) for name in traits}, range(len(time)))
    return split_repeats(keys, time)


def _read(study: Study, frame: pd.DataFrame, names: list[str], role: str) -> Table:
    """Read columns in the fit's coding. `role` names the table in messages, as "history" does."""
    try:
        table = study.visits.table.read(frame, names)
    except FormulaError as error:
        raise DataError(f"A column of the model is absent from the {role}. {error}") from None
    for name in table.columns:
        point_out_change_of_kind(find_column(frame, name), name, table.codings[name])
    return table


def _ids(study: Study, frame: pd.DataFrame, role: str) -> pd.DataFrame:
    """Return the columns that identify the subject. `role` names the table in messages."""
    try:
        columns = {name: find_column(frame, name) for name in study.formula.subject}
    except FormulaError as error:
        raise DataError(f"A column of the model is absent from the {role}. {error}") from None
    return pd.DataFrame({name: _plain_ids(ids).array for name, ids in columns.items()}, frame.index)


def _plain_ids(ids: pd.Series) -> pd.Series:
    """Convert categorical ids to their values, so that those of different tables can be joined."""
    return ids.astype(object).infer_objects() if isinstance(ids.dtype, pd.CategoricalDtype) else ids


def _refuse_no_id(labels: pd.DataFrame, rows: Bools) -> None:
    for name in labels:
        if (gap := rows & (identify_subjects(labels, [str(name)])[0] < 0)).any():
            raise DataError(f"{name!r} is missing in {name_rows(labels.index, gap)}.")


def _refuse_gaps(table: Table, rows: Bools) -> None:
    """Raise `DataError` if any column has a missing value in the marked `rows`."""
    for name in table.columns:
        if (gap := rows & ~table.complete([name])).any():
            raise DataError(f"{name!r} is missing in {name_rows(table.index, gap)}.")
