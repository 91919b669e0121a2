"""The rows of a table that a formula can use, and an account of those that it can't."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import At, Bools, Data, Floats, Ints, offsets
from bayes_jmcm.data.compact_dates import compact_dates_caution
from bayes_jmcm.data.frames import as_frame, find_column
from bayes_jmcm.data.remarks import Remarks
from bayes_jmcm.data.reshape import wide_hint
from bayes_jmcm.design.columns.levels import spelled_numbers
from bayes_jmcm.design.columns.similar_labels import review_labels
from bayes_jmcm.design.columns.table import Column, Table, as_numbers
from bayes_jmcm.design.formula.legacy_rules import Edition
from bayes_jmcm.design.formula.parser import PAIR_NAMES, Formula
from bayes_jmcm.design.study.derived_columns import Ties
from bayes_jmcm.design.study.missed_visits import with_missed_visits
from bayes_jmcm.design.study.pairs import Pairs, checked_max_lag
from bayes_jmcm.design.study.schedule import IRREGULAR, Schedule, Times, given_times, shared_times
from bayes_jmcm.design.study.visits import Rows, Visits, identify_subjects
from bayes_jmcm.design.terms.evaluation import Evaluator
from bayes_jmcm.errors import (
    DataError,
    DataWarning,
    FormulaError,
    check_choice,
    counted,
    listing,
    warn,
)

# In PyMC and ArviZ, the dimension of the responses. Its labels are their positions in the input.
ROW = "response_row"


@dataclass(frozen=True)
class Study:
    """The visits and pairs of visits that a formula uses, with the data that they came from.

    Attributes
    ----------
    frame : pandas.DataFrame
        A copy of the columns that the formula uses, with all of the user's rows.
    observed : bool array, shape (visits,)
        False for a scheduled visit that has no response.
    keeps_missed_visits : bool
        Whether visits with no response are integrated out of the likelihood, and not dropped.
    notes : list of str
        Everything that was dropped or recoded.
    time : Evaluator
        Evaluates the formula's time, on the fitted rows or on new ones.
    has_stand_ins : bool array, shape (visits,)
        True for a missed visit that holds a neighbour's value of a covariate. The likelihood does
        not depend on that value, but the visit's own variance does, so it is never reported.
    """

    formula: Formula
    frame: pd.DataFrame
    visits: Visits
    pairs: Pairs
    observed: Bools
    keeps_missed_visits: bool
    notes: list[str]
    time: Evaluator
    schedule: Schedule
    has_stand_ins: Bools

    @classmethod
    def prepare(
        cls,
        formula: Formula,
        data: Data,
        max_lag: float | None,
        keep_missed_visits: bool = False,
        schedule: Times | None = None,
        needs_missed_variances: bool = True,
    ) -> "Study":
        """Read the formula's columns, drop unusable rows, and sort and pair the visits.

        With `keep_missed_visits`, visits that have no response are kept so that they can be
        integrated out, and planned visits that have no row are added.

        `schedule` is the planned times, `IRREGULAR`, or None to infer them from the data.
        `needs_missed_variances` is as in `Formula.needed_at_missed_visits`.
        """
        max_lag = checked_max_lag(max_lag)
        frame = as_frame(data)
        if len(frame) == 0:
            raise DataError("The data have no rows, so nothing can be estimated.")
        used, notes = _used_columns(frame, formula)
        if formula.edition > Edition.FIRST:
            used = review_labels(used, Remarks(notes))
        for_response = [*formula.response.columns, *formula.covariates]
        numeric_times = formula.time.measured_columns
        table = Table.learn(used, for_response, numeric_times, formula.edition, notes)
        point_out_compact_dates(table, formula, Remarks(notes))
        subject, ids = identify_subjects(used, formula.subject)

        observed = (subject >= 0) & table.complete(for_response)
        if not observed.any():
            dropped = _account_for_dropped(table, subject, observed, formula)
            raise DataError(f"{dropped} Nothing is left to estimate from.")
        # A visit needs a time, and a subject who has at least one usable response.
        is_visit = np.isin(subject, subject[observed]) & table.complete(formula.time.columns)
        has_covariance = is_visit & table.complete(formula.covariance_columns)
        keep = has_covariance if keep_missed_visits else observed
        adds_missed_visits = keep_missed_visits and formula.edition > Edition.FIRST

        time = Evaluator(formula.time)
        visits = Visits.arrange(table, time, subject, ids, is_visit if adds_missed_visits else keep)
        visits.refuse_repeats(frame, formula)
        times = _planned_times(schedule, visits, formula, time, keep_missed_visits)
        stand_ins = None
        if adds_missed_visits and times is not None:
            needed = formula.needed_at_missed_visits(needs_missed_variances)
            visits, stand_ins = with_missed_visits(visits, observed, times, formula, time, needed)
            # A row with no response is a missed visit even if it lacks a covariate, so it is not
            # reported as dropped.
            keep = keep | (is_visit & ~table.complete(formula.response.columns))
        elif adds_missed_visits:
            visits = visits.take(keep[visits.position])
        if not keep.all():
            notes.append(_account_for_dropped(table, subject, keep, formula))
            if (keep & ~observed).any():
                notes[-1] += " The other rows with no response count as missed visits."
            warn(notes[-1], DataWarning)
        # From here `observed` is by visit. An added visit has position -1, and gets the False.
        observed = np.append(observed, False)[visits.position]
        notes += _account_for_missed(observed) + _recodings(visits, observed, formula)
        pairs = Pairs.within(visits, max_lag)
        study = cls(
            formula,
            used,
            visits,
            pairs,
            observed,
            keep_missed_visits,
            notes,
            time,
            Schedule(times, visits),
            np.zeros(len(visits), dtype=bool) if stand_ins is None else stand_ins,
        )
        study._refuse_no_pairs(frame)
        return study

    def __str__(self) -> str:
        counts = self.response_counts
        each = f"{counts.min()} to {counts.max()}" if np.ptp(counts) else f"{counts.min()}"
        return f"{counted(len(counts), 'subject')}, {counts.sum():,} responses ({each} each)"

    @property
    def observed_rows(self) -> Rows:
        """The visits that have a response, as the scope in which the mean part is evaluated."""
        table = self.visits.table
        return Rows(table if self.observed.all() else table.take(np.flatnonzero(self.observed)))

    @property
    def response_counts(self) -> Ints:
        """The number of responses of each subject."""
        return np.add.reduceat(self.observed.astype(np.int64), self.visits.starts[:-1])

    @cached_property
    def input_order(self) -> Ints:
        """The positions that put the responses back in the order of the user's rows."""
        return np.argsort(self.visits.position[self.observed])

    @property
    def reference_subject(self) -> int:
        """The position of the first subject with the most visits whose covariates are known.

        A summary that shows one subject's covariance uses this subject by default.
        """
        known = np.add.reduceat(~self.has_stand_ins * 1, self.visits.starts[:-1])
        return int(np.argmax(known))

    @property
    def observed_pairs(self) -> Bools:
        """A mask of the pairs that have a response at both visits."""
        if self.observed.all():
            return np.ones(len(self.pairs), dtype=bool)
        return self.observed[self.pairs.earlier] & self.observed[self.pairs.later]

    @property
    def subject_index(self) -> pd.Index:
        return self.visits.subjects.set_names(list(self.formula.subject))

    def alike_subjects(
        self, most_cells: int, subjects: Ints | None = None
    ) -> Iterator[tuple[Ints, Bools, Ints]]:
        """Yield batches of subjects who share a pattern of paired and missed visits.

        A batch's covariance matrices have at most `most_cells` cells in all.

        Yields
        ------
        subjects : shape (n,)
        is_observed : shape (m,)
            Which of their visits have a response.
        responses : shape (n, observed visits)
            The positions of their responses among all the responses.
        """
        first_responses = offsets(self.response_counts)
        for batch in self.pairs.alike(subjects, self.observed, most_cells):
            is_observed = self.observed[self.visits.rows_of(batch[0])]
            yield batch, is_observed, first_responses[batch, None] + np.arange(is_observed.sum())

    def in_input_order(self, values: Floats) -> Any:
        """Put values at the observed visits in the user's row order, with NaN in other rows."""
        placed = np.full((len(self.frame), *values.shape[1:]), np.nan)
        placed[self.visits.position[self.observed]] = values
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(placed, self.frame.index)

    @cached_property
    def ties(self) -> Ties:
        """The rules that infer a covariate's value from the subject, the time or another column."""
        return Ties(self.visits, self.time)

    def read_at(self, at: At) -> dict[str, Column]:
        """Return the values of an ``at`` argument, in the fit's coding.

        ``at`` maps covariates to the value or values at which a mean or a curve is wanted.
        """
        coded = {}
        for name, value in at.items():
            check_choice("each key of at", name, self.formula.covariates)
            if isinstance(value, Iterable) and pd.api.types.is_list_like(value):
                values = pd.Series(list(value))
            else:
                values = pd.Series([value])
            coded[name] = self.visits.table.read(values.to_frame(name), [name]).columns[name]
            if values.empty or pd.isna(coded[name]).any():
                raise DataError(f"at has no value for {name!r}.")
        return coded

    def caution(self, sentence: str) -> None:
        """Note something that the user should check, and warn of it."""
        self.notes.append(sentence)
        warn(sentence, DataWarning)

    def _refuse_no_pairs(self, frame: pd.DataFrame) -> None:
        """Refuse data that lack the observed pairs of visits which the dependence needs.

        `frame` is the user's whole table, so that the message can say if it looks wide.
        """
        is_observed = self.observed_pairs
        if self.visits.sizes.max() == 1 or not (is_observed.any() or self.pairs.max_lag):
            raise DataError(
                "Every subject has one row, so the dependence between visits can't be estimated. "
                f"Is {':'.join(self.formula.subject)!r} the subject's id?{wide_hint(frame)}"
            )
        if not is_observed.any():
            raise DataError(
                f"No two visits lie within max_lag = {self.pairs.max_lag:g} of each other, so "
                "the dependence can't be estimated."
            )
        if self.formula.has_pair_factor:
            self.pairs.refuse_unseen(is_observed)


def _used_columns(frame: pd.DataFrame, formula: Formula) -> tuple[pd.DataFrame, list[str]]:
    """Return the columns that the formula uses, under its names, and notes on finding them."""
    names = [*formula.subject, *formula.response.columns, *formula.covariates]
    names += formula.grouping_columns
    try:
        used = pd.DataFrame({name: find_column(frame, name).array for name in names}, frame.index)
    except FormulaError as error:
        raise FormulaError(f"{error}{wide_hint(frame)}") from None
    notes = list(frame.attrs.get("notes", [])) + [
        f"The column {actual!r} was used for {name!r}."
        for name in used
        if (actual := str(find_column(frame, name).name)) != name
    ]
    part, terms = [*formula.parts.items()][-1]
    for name in PAIR_NAMES:
        if name in terms.columns and name in [*frame.columns, *frame.index.names]:
            notes.append(
                f"In the {part} part, {name!r} is the built-in name for pairs of visits, and hides "
                f"the data's column {name!r}. To use the column there, rename it."
            )
            warn(notes[-1], DataWarning)
    return used, notes


def point_out_compact_dates(table: Table, formula: Formula, remarks: Remarks) -> None:
    """Warn if a column that is used as a number looks like dates such as 20240131."""
    terms = [factor for part in formula.fixed_terms for factor in part.factors]
    measured = [name for term in (formula.time, *terms) for name in term.measured_columns]
    for name, column in table.columns.items():
        is_time = name in formula.time.columns
        # The time is checked even if it is text, because its labels are read as numbers.
        if is_time or (name in measured and not isinstance(column, pd.Categorical)):
            caution = compact_dates_caution(name, pd.Series(as_numbers(column)), is_time)
            if caution and caution not in remarks.notes:
                remarks.caution(caution)


def _planned_times(
    schedule: Times | None, visits: Visits, formula: Formula, time: Evaluator, integrates_out: bool
) -> Floats | None:
    """Return the planned times, as given or as inferred, or None if times are irregular.

    `integrates_out` is as in `shared_times`.
    """
    if isinstance(schedule, str) and schedule == IRREGULAR:
        return None
    if schedule is not None:
        return given_times(schedule, visits, time)
    value = time(Rows(visits.table))
    are_labels = isinstance(value, pd.Categorical) and bool(np.isnan(as_numbers(value)).any())
    return shared_times(visits, are_labels or formula.has_pair_factor, integrates_out)


def _account_for_missed(observed: Bools) -> list[str]:
    if observed.all():
        return []
    return [f"Integrated out {counted(int(np.sum(~observed)), 'visit')} with no usable response."]


def _account_for_dropped(table: Table, subject: Ints, keep: Bools, formula: Formula) -> str:
    """Return a note on how many rows were dropped, and which columns they lacked."""
    gaps = {name: ~table.complete([name]) for name in table.columns}
    gaps[":".join(formula.subject)] = subject < 0
    causes = [f"{name} in {n:,}" for name, gap in gaps.items() if (n := np.sum(gap & ~keep))]
    note = (
        f"Dropped {np.sum(~keep):,} of {counted(len(keep), 'row')} with missing values "
        f"({listing(causes, most=10)})."
    )
    if lost := len(np.setdiff1d(subject[subject >= 0], subject[keep])):
        note += f" That left {counted(lost, 'subject')} with no rows."
    return note


def _recodings(visits: Visits, observed: Bools, formula: Formula) -> list[str]:
    """Return notes on columns and ``cut`` calls that may not be read as the user expects."""
    notes = []
    # These are the terms' variables as written. A column is among them if it is used as it is.
    bare = {factor.text.strip("`") for terms in formula.fixed_terms for factor in terms.factors}
    for name, column in visits.table.columns.items():
        if isinstance(column, pd.Categorical):
            spells_numbers = not np.isnan(spelled_numbers(column.categories)).any()
            if name in formula.time.columns and column.ordered and not spells_numbers:
                notes.append(f"The levels of {name!r} are times 1 to {len(column.categories)}.")
            elif name in bare and spells_numbers:
                notes.append(
                    f"{name!r} is not a numeric column, so it is a factor with "
                    f"{counted(len(column[observed].dropna().unique()), 'level')}."
                )
    if formula.edition > Edition.FIRST:
        notes += [
            f"In {expression.text}, as in R, the one number counts bins of equal width. For a "
            "break at that number, put it in a list."
            for expression in formula.expressions
            if expression.counts_bins
        ]
    return notes
