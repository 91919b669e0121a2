"""Each subject's intercurrent event, and the strategy for the visits from then on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_jmcm.arrays import Bools, Data, Ints
from bayes_jmcm.data.frames import as_frame, find_column, has_column
from bayes_jmcm.design.columns.levels import level_name, match_levels, match_numbers
from bayes_jmcm.design.columns.table import name_rows, plain_dtype
from bayes_jmcm.design.study.visits import subject_name, times_of
from bayes_jmcm.errors import DataError, check_choice, listing
from bayes_jmcm.imputation.planned import PlannedVisits
from bayes_jmcm.imputation.strategies import NEED_A_REFERENCE, STRATEGIES


@dataclass(frozen=True)
class Events:
    """The events of all a trial's subjects. Each array has an entry for each subject.

    Attributes
    ----------
    first_affected : int array
        The position of the first visit that the event affects, which is also the number of visits
        before it. It is the number of planned visits for a subject with no event.
    listed : str array
        The strategy that the table of events gives, or "" to use `default`.
    default : str
    """

    first_affected: Ints
    listed: NDArray[np.str_]
    default: str
    visit_count: int

    @classmethod
    def of(cls, planned: PlannedVisits, table: Data, strategy: str) -> "Events":
        """Read a table of events. With none, each dropout has one after their last response."""
        count, visit_count = planned.response.shape
        listed = np.full(count, "", "U4")
        if table is None:
            is_seen = ~np.isnan(planned.response)
            first_affected = np.max(is_seen * np.arange(1, visit_count + 1), axis=1)
        else:
            frame, first_affected = as_frame(table), np.full(count, visit_count)
            subject = _subjects(planned, frame)
            first_affected[subject], listed[subject] = _visits(planned, frame), _strategies(frame)
        return cls(first_affected, listed, "MAR", visit_count).under(strategy)

    def under(self, strategy: str) -> "Events":
        """Return these events with another default strategy."""
        name = strategy.upper() if isinstance(strategy, str) else strategy
        check_choice("strategy", name, list(STRATEGIES))
        return replace(self, default=name)

    @property
    def has_event(self) -> Bools:
        return self.first_affected < self.visit_count

    @property
    def strategy(self) -> NDArray[np.str_]:
        """Each subject's strategy. A subject with no event is missing at random."""
        return np.where(
            self.has_event, np.where(self.listed == "", self.default, self.listed), "MAR"
        )

    @property
    def in_use(self) -> list[str]:
        """The strategies that some event has, or the default if there are no events."""
        used = self.strategy[self.has_event]
        return [name for name in STRATEGIES if name in used] or [self.default]

    @property
    def is_affected(self) -> Bools:
        """Whether each visit is at or after its subject's event, with shape (subjects, visits)."""
        return np.arange(self.visit_count) >= self.first_affected[:, None]

    @property
    def is_off_model(self) -> Bools:
        """Whether each visit is affected by an event that changes its distribution."""
        return self.is_affected & (self.strategy != "MAR")[:, None]

    def check(self, planned: PlannedVisits, has_reference: bool) -> None:
        """Refuse a strategy that lacks what it needs: a reference, or a visit before the event."""
        asked = [name for name in NEED_A_REFERENCE if name == self.default or name in self.strategy]
        if asked and not has_reference:
            raise ValueError(
                f"The strategy {asked[0]} needs the reference arm. Give reference, as one of "
                f"{listing(map(level_name, planned.arms), 12)}."
            )
        is_stuck = (self.strategy == "LMCF") & (self.first_affected == 0)
        if (is_stuck := is_stuck & np.isnan(planned.response).any(axis=1)).any():
            raise DataError(
                "LMCF has no mean to carry forward for subject "
                f"{listing(map(subject_name, planned.subjects[is_stuck]))}, whose event comes "
                "before the first visit. Give them another strategy in the table of events."
            )


def references(planned: PlannedVisits, reference: object) -> Ints:
    """Return the position of each arm's reference. With none given, it is the first arm."""
    if not isinstance(reference, Mapping):
        shared = 0 if reference is None else planned.find_arm(reference, "reference")
        return np.full(len(planned.arms), shared)
    given = {
        planned.find_arm(arm, "reference"): planned.find_arm(its_reference, "reference")
        for arm, its_reference in reference.items()
    }
    # An arm that serves as a reference need not be listed, and is then its own.
    given = {arm: arm for arm in given.values()} | given
    if lacking := [level_name(x) for arm, x in enumerate(planned.arms) if arm not in given]:
        raise DataError(f"reference gives no reference for the arm {listing(lacking)}.")
    return np.array([given[arm] for arm in range(len(planned.arms))])


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return a column that the table of events must have, with a value in every row."""
    if not has_column(frame, name):
        raise DataError(
            f"The events need the model's subject and time columns, and have no {name!r}. Their "
            f"columns are {listing(map(repr, frame.columns), 12)}."
        )
    column = find_column(frame, name)
    if (gaps := plain_dtype(column).isna().to_numpy()).any():
        raise DataError(f"The events have no {name!r} in {name_rows(frame.index, gaps)}.")
    return column


def _subjects(planned: PlannedVisits, frame: pd.DataFrame) -> Ints:
    """Return the position of each event's subject."""
    given, codes, known = [], [], []
    for level, name in enumerate(planned.study.formula.subject):
        given.append(pd.Index(plain_dtype(_column(frame, name), finds_dates=False).tolist()))
        known_codes, ids = planned.subjects.get_level_values(level).factorize()
        codes.append(match_levels(given[-1], ids) if len(frame) else np.zeros(0, np.int64))
        known.append(known_codes)
    subject = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(codes))
    names = np.array([subject_name(label) for label in zip(*given, strict=True)])
    if np.any(subject < 0):
        raise DataError(
            f"The events name the subject {listing(names[subject < 0])}, who is not in the data. "
            "A subject with no response at all needs a row there, with their arm and covariates."
        )
    if (is_repeat := pd.Index(subject).duplicated()).any():
        raise DataError(
            f"Subject {listing(pd.unique(names[is_repeat]))} has more than one event. Keep one "
            "for each subject, which is usually the first."
        )
    return subject


def _visits(planned: PlannedVisits, frame: pd.DataFrame) -> Ints:
    """Return the position of each event's first affected visit."""
    study, names = planned.study, planned.study.formula.time.columns
    given = [_column(frame, name) for name in names]
    if frame.empty:
        return np.zeros(0, np.int64)
    advice = (
        f"The planned visits are {listing(map(level_name, planned.visit_labels), 12)}. Give the "
        "first one that the event affects, which for an event before them all is the first."
    )
    try:
        times = times_of(study.time, study.visits.table.read(frame, names))
    except DataError as error:
        raise DataError(f"An event is at an unknown visit. {error} {advice}") from None
    visit = match_numbers(times, planned.times)
    if np.any(visit < 0):
        unknown = listing(map(level_name, given[0][visit < 0].unique().tolist()))
        raise DataError(f"An event is at an unknown visit, {names[0]} = {unknown}. {advice}")
    return visit


def _strategies(frame: pd.DataFrame) -> list[str]:
    """Return each event's strategy, or "" where the table gives none."""
    if not has_column(frame, "strategy"):
        return [""] * len(frame)
    given = find_column(frame, "strategy")
    names = ["" if pd.isna(name) else str(name).strip().upper() for name in given]
    for name in filter(None, names):
        check_choice("each strategy in the events", name, list(STRATEGIES))
    return names
