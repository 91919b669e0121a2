"""The rows of a table that a formula can use, and an account of those that it can't."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Floats, Ints
from bayes_jmcm.data.frames import as_frame, find_column
from bayes_jmcm.data.reshape import wide_hint
from bayes_jmcm.design.columns import Table
from bayes_jmcm.design.evaluation import Evaluator, level_numbers
from bayes_jmcm.design.formula import Formula
from bayes_jmcm.design.levels import rounding_error, snap
from bayes_jmcm.design.pairs import PAIR_NAMES, Pairs
from bayes_jmcm.design.visits import Rows, Visits, identify_subjects
from bayes_jmcm.errors import DataError, DataWarning, FormulaError, counted, listing, warn


@dataclass(frozen=True)
class Study:
    """A formula's visits and pairs. The formula's first part is the mean; its last is on pairs.

    Attributes
    ----------
    frame : pandas.DataFrame
        A copy of the columns that the formula uses, with all of the user's rows.
    observed : bool array, shape (visits,)
        False for a scheduled visit that has no response.
    notes : list of str
        Everything that was dropped or recoded.
    """

    formula: Formula
    frame: pd.DataFrame
    visits: Visits
    pairs: Pairs
    observed: Bools
    keeps_missed_visits: bool
    notes: list[str]
    time: Evaluator

    @classmethod
    def prepare(
        cls, formula: Formula, data: Any, max_lag: float | None, keep_missed_visits: bool = False
    ) -> "Study":
        if max_lag is not None and not (
            isinstance(max_lag, int | float | np.number) and max_lag > 0
        ):
            raise ValueError(
                f"max_lag must be a positive number, in the units of time: {max_lag!r}"
            )
        frame = as_frame(data)
        if len(frame) == 0:
            raise DataError("The data have no rows, so nothing can be estimated.")
        for_response = [*formula.response.columns, *next(iter(formula.parts.values())).columns]
        names = [*formula.subject, *formula.response.columns, *covariate_names(formula)]
        try:
            used = pd.DataFrame(
                {name: find_column(frame, name).array for name in names}, frame.index
            )
        except FormulaError as error:
            raise FormulaError(f"{error}{wide_hint(frame)}") from None
        notes = list(frame.attrs.get("notes", [])) + [
            f"The column {found!r} was used for {name!r}."
            for name in used
            if (found := str(find_column(frame, name).name)) != name
        ]
        table = Table.read(used, [*formula.response.columns, *covariate_names(formula)], notes)
        subject, ids = identify_subjects(used, formula.subject)

        scheduled = (subject >= 0) & table.complete(covariate_names(formula, mean=False))
        observed = scheduled & table.complete(for_response)
        has_response = np.isin(subject, subject[observed])
        keep = scheduled & has_response if keep_missed_visits else observed
        if not keep.all():
            notes.append(_account_for_dropped(table, subject, keep, formula))
            if not keep.any():
                raise DataError(f"{notes[-1]} Nothing is left to estimate from.")
            warn(notes[-1], DataWarning)
        if missed := int(np.sum(keep & ~observed)):
            notes.append(f"Integrated out {counted(missed, 'visit')} with no usable response.")

        time = Evaluator(formula.time)
        visits = Visits.arrange(table, time, subject, ids, keep)
        visits.refuse_repeats(frame, formula)
        notes += _recodings(visits, formula)
        pairs = Pairs.within(visits, None if max_lag is None else float(max_lag))
        study = cls(
            formula, used, visits, pairs, observed[visits.position], keep_missed_visits, notes, time
        )
        study._refuse_no_pairs(frame)
        notes += study.unlisted_visits(visits)
        return study

    def __str__(self) -> str:
        counts = self.response_counts
        each = f"{counts.min()}" + f" to {counts.max()}" * bool(np.ptp(counts))
        return f"{counted(len(counts), 'subject')}, {counts.sum():,} responses ({each} each)"

    @property
    def observed_rows(self) -> Rows:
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
        """The first of the subjects with the most visits."""
        return int(np.argmax(self.visits.sizes))

    @property
    def observed_pairs(self) -> Bools:
        if self.observed.all():
            return np.ones(len(self.pairs), dtype=bool)
        return self.observed[self.pairs.earlier] & self.observed[self.pairs.later]

    @property
    def subject_index(self) -> pd.Index:
        return self.visits.subjects.set_names(list(self.formula.subject))

    def in_input_order(self, values: Floats) -> Any:
        """A Series or frame of values at the observed visits, with NaN in the user's other rows."""
        placed = np.full((len(self.frame), *values.shape[1:]), np.nan)
        placed[self.visits.position[self.observed]] = values
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(placed, self.frame.index)

    def unlisted_visits(self, visits: Visits) -> list[str]:
        """A sentence, if missed visits are integrated out but some on the schedule have no row."""
        if not self.keeps_missed_visits:
            return []
        schedule = np.unique(snap(self.visits.time, rounding_error(self.visits.time)))
        if len(schedule) > self.visits.sizes.max():
            return []
        slots = pd.Index(schedule).get_indexer(pd.Index(visits.time), method="nearest")
        skipped = np.maximum(np.diff(slots) - 1, 0)[np.diff(visits.subject) == 0].sum()
        sentence = (
            f"The rows skip {counted(int(skipped), 'visit')} that other subjects have. A missed "
            "visit is integrated out only if it has a row with no response."
        )
        return [sentence] if skipped else []

    def as_one_subject(self, table: Table) -> Visits:
        """Made-up rows, already coded like the fitted ones, as the visits of one subject."""
        count = len(table.index)
        return Visits.arrange(
            table, self.time, np.zeros(count, dtype=int), pd.Index([0]), np.ones(count, dtype=bool)
        )

    def _refuse_no_pairs(self, frame: pd.DataFrame) -> None:
        seen = self.observed_pairs
        if self.visits.sizes.max() == 1 or not (seen.any() or self.pairs.max_lag):
            raise DataError(
                "Every subject has one row, so the dependence between visits can't be estimated. "
                f"Is {':'.join(self.formula.subject)!r} the subject's id?{wide_hint(frame)}"
            )
        if not seen.any():
            raise DataError(
                f"No two visits lie within max_lag = {self.pairs.max_lag:g} of each other, so "
                "the dependence can't be estimated."
            )
        if "pair" in [*self.formula.parts.values()][-1].columns:
            self.pairs.refuse_unseen(seen)


def covariate_names(formula: Formula, mean: bool = True) -> list[str]:
    """The columns behind the time and the right-hand side, with or without the mean part's."""
    *on_visits, on_pairs = formula.parts.values()
    names = [name for terms in on_visits[0 if mean else 1 :] for name in terms.columns]
    names += [name for name in on_pairs.columns if name not in PAIR_NAMES]
    return list(dict.fromkeys([*formula.time.columns, *names]))


def _account_for_dropped(table: Table, subject: Ints, keep: Bools, formula: Formula) -> str:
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


def _recodings(visits: Visits, formula: Formula) -> list[str]:
    notes = []
    bare = {factor.text.strip("`") for terms in formula.parts.values() for factor in terms.factors}
    for name, column in visits.table.columns.items():
        if isinstance(column, pd.Categorical):
            spells_numbers = not np.isnan(level_numbers(column)).any()
            if name in formula.time.columns and column.ordered and not spells_numbers:
                notes.append(f"The levels of {name!r} are times 1 to {len(column.categories)}.")
            elif name in bare and spells_numbers:
                notes.append(
                    f"{name!r} is not a numeric column, so it is a factor with "
                    f"{counted(len(column.unique()), 'level')}."
                )
    return notes
