"""A trial's data with a row for every subject at every planned visit."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.data.frames import find_column
from bayes_jmcm.design.columns.levels import level_name, match_levels, match_numbers
from bayes_jmcm.design.columns.table import Column, name_rows, pick, plain_dtype
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.design.study.derived_columns import Ties
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.study.visits import Visits, identify_subjects, subject_name, times_of
from bayes_jmcm.errors import DataError, listing

# An arm is set by the design, so a column with more values than this was named by mistake.
_MOST_ARMS = 20


@dataclass(frozen=True, eq=False)
class PlannedVisits:
    """Every visit that the trial planned, for all its subjects, whether or not it took place.

    Attributes
    ----------
    frame : DataFrame
        The user's columns, with a row for each subject and visit in that order. A missed visit has
        the values that follow from its subject, its time or its arm.
    subjects, arms : Index
        The ids, and the arms in the model's order. `arms` has the name of the arm's column.
    arm : int array, shape (subjects,)
        Each subject's position in `arms`.
    response : shape (subjects, visits)
        It is NaN where there is a value to impute.
    source : int array, shape (subjects, visits)
        Each visit's position in the user's table, or -1 if it has no row there.
    """

    study: Study
    frame: pd.DataFrame
    subjects: pd.Index
    arms: pd.Index
    arm: Ints
    response: Floats
    source: Ints

    @classmethod
    def of(cls, design: JointDesign, data: pd.DataFrame, arm: str) -> "PlannedVisits":
        """Lay out the model's `data`, which may have more columns than the model uses."""
        study, formula = design.study, design.study.formula
        frame = _all_columns(study, data)
        arm = arm if arm in frame else str(find_column(frame, arm).name)
        subject, subjects = identify_subjects(frame, formula.subject)
        source = _sources(study, frame, subject, subjects)
        response = np.full(len(frame) + 1, np.nan)
        response[study.visits.position[study.observed]] = design.response
        _refuse_unused_responses(study, frame, source, response)
        arms, arm_of_subject = _arms(frame, arm, subject, subjects)
        laid_out = frame.reset_index(drop=True).reindex(source.ravel()).reset_index(drop=True)
        planned = cls(study, laid_out, subjects, arms, arm_of_subject, response[source], source)
        planned = replace(planned, frame=planned._filled(frame, subject))
        planned.refuse_gaps(formula.covariates, "imputation model")
        return planned

    @property
    def times(self) -> Floats:
        assert self.study.schedule.times is not None
        return self.study.schedule.times

    @cached_property
    def visit_labels(self) -> pd.Index:
        """The planned visits as the user wrote them, under the name of the time's column."""
        time = self.study.formula.time
        if len(time.columns) > 1:
            return pd.Index(self.times, name=time.text)
        [name] = time.columns
        labels = pd.Index(self.frame[name].iloc[: len(self.times)].tolist(), name=name)
        return labels.astype(int) if labels.dtype == float and all(labels % 1 == 0) else labels

    def describe_visit(self, subject: int, visit: int) -> str:
        """Return words such as ``subject 12 at week = 4``, from the positions of the two."""
        name, label = subject_name(self.subjects[subject]), level_name(self.visit_labels[visit])
        return f"subject {name} at {self.visit_labels.name} = {label}"

    def find_arm(self, value: object, role: str) -> int:
        """Return an arm's position. `role` says what the value was given as, for the error."""
        position = int(match_levels(pd.Index([value], tupleize_cols=False), self.arms)[0])
        if position < 0:
            raise DataError(
                f"{role} names {value!r}, which is not an arm. The values of {self.arms.name} are "
                f"{listing(map(level_name, self.arms), 12)}."
            )
        return position

    def refuse_gaps(self, names: Iterable[str], user: str) -> None:
        """Refuse a column that lacks a value at some planned visit. `user` is what needs it."""
        for name in names:
            gaps = plain_dtype(find_column(self.frame, name)).isna().to_numpy()
            if gaps.any():
                first = self.describe_visit(*divmod(int(gaps.argmax()), len(self.times)))
                raise DataError(
                    f"The {user} needs {name!r} at every planned visit, but it is missing at "
                    f"{gaps.sum():,} of them, such as that of {first}. It can't be worked out "
                    "from the subject or from the visit. Give those visits rows with that value "
                    "and no response, or leave the column out."
                )

    @cached_property
    def set_by_arm(self) -> list[str]:
        """The arm's column, and any other that the arm sets, such as a dose or an indicator."""
        visit, arm = self._visit_and_arm
        return [
            name
            for name, values in self.frame.items()
            if name not in self.study.formula.response.columns
            and _has_one_value(values, [visit, arm])
            and not _has_one_value(values, [visit])
        ]

    def varying_by_arm_alone(self, names: Iterable[str], reference: int) -> list[str]:
        """Return the columns that are the same throughout an arm, but vary in another.

        Such a column may be a product of the arm and a covariate, which `in_arms` can't change.
        """
        visit, arm = self._visit_and_arm
        return [
            name
            for name in names
            if _has_one_value(self.frame[name][arm == reference], [visit[arm == reference]])
            and not _has_one_value(self.frame[name], [visit, arm])
        ]

    def in_arms(self, arm: Ints) -> pd.DataFrame:
        """Return `frame` as it would be if each subject were in the given arm."""
        examples = np.unique(self.arm, return_index=True)[1]
        rows = (examples[arm, None] * len(self.times) + np.arange(len(self.times))).ravel()
        return self.frame.assign(**{name: self.frame[name].array[rows] for name in self.set_by_arm})

    def as_visits(self, frame: pd.DataFrame) -> Visits:
        """Return a table that is laid out like `frame`, in the coding of the model's visits."""
        return self._with_table(
            self.study.visits.table.read(frame, self.study.formula.covariates).columns
        )

    @property
    def _visit_and_arm(self) -> tuple[Ints, Ints]:
        """The position of each row's visit, and of its arm."""
        count = len(self.times)
        return np.tile(np.arange(count), len(self.arm)), np.repeat(self.arm, count)

    def _with_table(self, columns: dict[str, Column]) -> Visits:
        """Return the planned visits with these columns."""
        size, count = self.source.size, len(self.times)
        table = self.study.visits.table.made_up(columns, size)
        starts, time = np.arange(0, size + 1, count), np.tile(self.times, len(self.subjects))
        return Visits(table, self.subjects, starts, time, np.arange(size))

    def _filled(self, given: pd.DataFrame, subject: Ints) -> pd.DataFrame:
        """Return `frame` with the values that follow from the subject, the time or the arm.

        `given` is the user's table, and `subject` has the position of each of its rows' subjects.
        """
        formula, filled = self.study.formula, self.frame.copy()
        measured = set(formula.response.columns) - set(formula.covariates)
        for name in (name for name in filled if name not in measured and filled[name].hasnans):
            values, original = filled[name], given[name]
            if original.dtype == object and not original.map(pd.api.types.is_hashable).all():
                continue
            if _has_one_value(original[subject >= 0], [subject[subject >= 0]]):
                # This also reads rows with no time, which may be all that a subject has.
                of_subject = original.groupby(subject).first()
                values = of_subject.loc[np.arange(len(self.arm)).repeat(len(self.times))]
            else:
                values = self._by_time(values)
                if values.hasnans and _has_one_value(values, cells := list(self._visit_and_arm)):
                    values = values.groupby(cells).transform("first")
            is_whole = not values.hasnans and np.array_equal(values, values.astype(original.dtype))
            filled[name] = (values.astype(original.dtype) if is_whole else values).array
        return filled

    def _by_time(self, values: pd.Series) -> pd.Series:
        """Fill in a column that is a function of time, or that rises with it as age does."""
        is_number = values.dtype.kind in "iuf"
        codes, levels = pd.factorize(values)
        column = pd.Categorical.from_codes(codes, pd.RangeIndex(len(levels)))
        visits = self._with_table(
            {"": values.to_numpy(float, na_value=np.nan) if is_number else column}
        )
        filled = Ties(visits, self.study.time).completed(visits, [""]).table.columns[""]
        if is_number:
            return pd.Series(filled)
        return pd.Series(pick(levels.array, pd.Categorical(filled).codes.astype(np.int64)))


def _has_one_value(values: pd.Series, keys: list[Ints]) -> bool:
    """Return whether the values that are present are the same within each group of `keys`."""
    try:
        return bool(values.groupby(keys).nunique().max() <= 1)
    except TypeError:
        return False  # The column holds lists or the like, which no model can use.


def _all_columns(study: Study, data: pd.DataFrame) -> pd.DataFrame:
    """Return the model's columns as it read them, followed by the other columns of its `data`."""
    used = {find_column(data, name).name for name in study.frame}
    others = data.loc[:, ~data.columns.duplicated() & ~data.columns.isin([*used, *study.frame])]
    return study.frame.assign(**{str(name): column.array for name, column in others.items()})


def _sources(study: Study, frame: pd.DataFrame, subject: Ints, subjects: pd.Index) -> Ints:
    """Return the row of `frame` for each subject and planned visit, or -1 where there is none."""
    times, time = study.schedule.times, study.formula.time
    assert times is not None
    limits.check(len(subjects) * len(times), limits.ROWS, "Too many planned visits", "")
    table = study.visits.table.read(frame, time.columns)
    rows = np.flatnonzero((subject >= 0) & table.complete(time.columns))
    visit = match_numbers(times_of(study.time, table.take(rows)), times)
    is_repeat = pd.Index(subject[rows] * len(times) + visit).duplicated()
    for is_bad, fault in ((visit < 0, "is not a planned visit"), (is_repeat, "repeats a visit")):
        if is_bad.any():
            raise DataError(f"{time.text} {fault} in {name_rows(frame.index[rows], is_bad)}.")
    source = np.full((len(subjects), len(times)), -1)
    source[subject[rows], visit] = rows
    return source


def _refuse_unused_responses(
    study: Study, frame: pd.DataFrame, source: Ints, response: Floats
) -> None:
    """Refuse a response that the model dropped, since a value that was seen is never imputed."""
    formula = study.formula
    table = study.visits.table.read(frame, [*formula.response.columns, *formula.covariates])
    is_dropped = table.complete(formula.response.columns) & np.isnan(response[:-1])
    is_dropped &= np.isin(np.arange(len(frame)), source)
    for name in formula.covariates:
        if (gaps := is_dropped & ~table.complete([name])).any():
            raise DataError(
                f"The covariate {name!r} is missing in {name_rows(frame.index, gaps)}, beside a "
                "response. Only responses are imputed, so fill that value in, or drop the subject."
            )


def _arms(
    frame: pd.DataFrame, name: str, subject: Ints, subjects: pd.Index
) -> tuple[pd.Index, Ints]:
    """Return the arms, and each subject's position among them."""
    column = pd.Categorical(plain_dtype(frame[name], finds_dates=False)).remove_unused_categories()
    codes = pd.Series(column.codes).where(column.codes >= 0).groupby(subject).agg(["min", "max"])
    codes = codes.loc[0:]
    if (is_unclear := (codes["min"] != codes["max"]).to_numpy()).any():
        raise DataError(
            f"Each subject needs one arm, but {name!r} is missing or changes for subject "
            f"{listing(map(subject_name, subjects[is_unclear]))}."
        )
    used, arm = np.unique(codes["min"].to_numpy(np.int64), return_inverse=True)
    if not 2 <= len(used) <= _MOST_ARMS:
        raise DataError(
            f"A trial has 2 to {_MOST_ARMS} arms, and {name!r} has {len(used):,} values."
        )
    return pd.Index(column.categories[used], name=name), arm
