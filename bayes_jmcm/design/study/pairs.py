"""The pairs of one subject's visits: the rows of a dependence or association design."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.arrays import Bools, Floats, Ints, offsets, ranges
from bayes_jmcm.design.columns.levels import level_name, rounding_error, snap
from bayes_jmcm.design.columns.table import Column, Table
from bayes_jmcm.design.study.visits import Rows, Visits
from bayes_jmcm.design.terms.evaluation import Scope
from bayes_jmcm.errors import DataError, listing


@dataclass(frozen=True)
class Pairs:
    """The pairs of each visit with earlier ones. As a `Scope`, it adds ``lag`` and ``pair``.

    Pairs are in order of their later visit, then their earlier one. With no `max_lag`, that is
    ``numpy.tril_indices`` order within each subject.

    ``lag`` is the time between a pair's visits, and ``pair`` is a factor with a level for each
    distinct pair of times.

    Attributes
    ----------
    widths : int array, shape (visits,)
        The number of earlier visits that each visit is paired with.
    """

    visits: Visits
    widths: Ints
    max_lag: float | None

    @classmethod
    def within(cls, visits: Visits, max_lag: float | None) -> "Pairs":
        """Return all the pairs of one subject's visits that are at most `max_lag` apart."""
        if max_lag is None:
            first = visits.starts[visits.subject]
        else:
            # Search on ranks, which can be offset by subject without losing any precision.
            times, rank = np.unique(visits.time, return_inverse=True)
            earliest_rank = np.searchsorted(times, times - max_lag - rounding_error(times))
            offset = visits.subject * len(times)
            first = np.searchsorted(offset + rank, offset + earliest_rank[rank])
        widths = np.arange(len(visits)) - first
        advice = (
            "Set max_lag, or lower it, so that only nearby visits are paired. In a JointModel "
            "that needs a parametrization such as PAC, and not a correlation structure such as "
            "exponential."
        )
        limits.check(int(widths.sum()), limits.PAIRS, "Too many pairs of visits", advice)
        return cls(visits, widths, max_lag)

    def __len__(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def starts(self) -> Ints:
        """Where each subject's pairs start."""
        return offsets(self.widths)[self.visits.starts]

    @property
    def table(self) -> Table:
        return self.visits.table

    @property
    def later(self) -> Ints:
        """The position in `visits` of each pair's later visit."""
        return np.repeat(np.arange(len(self.widths)), self.widths)

    @property
    def earlier(self) -> Ints:
        """The position in `visits` of each pair's earlier visit."""
        return ranges(np.arange(len(self.widths)) - self.widths, self.widths)

    @property
    def lag(self) -> Floats:
        return self.visits.time[self.later] - self.visits.time[self.earlier]

    @cached_property
    def rounded_lag(self) -> Floats:
        """Lags, with those that differ only by rounding made equal."""
        return snap(self.lag, rounding_error(self.visits.time))

    @property
    def band_description(self) -> str:
        """The clause that ends a model's description if it has a `max_lag`, or else no text."""
        return "" if self.max_lag is None else f", max_lag {self.max_lag:g}"

    def alike(
        self,
        subjects: Ints | None = None,
        is_observed: Bools | bool = True,
        most_cells: int = 2_000_000,
    ) -> Iterator[Ints]:
        """Yield batches of subjects who share a pattern of paired and observed visits.

        A batch's covariance matrices have at most `most_cells` cells in all, unless one subject
        alone has more.

        Subjects are given by position, and by default all are used. `is_observed` marks the visits
        that have a response. The subjects of a batch need not share their times.
        """
        # One integer for each visit encodes both its width and whether it is observed.
        pattern, groups = 2 * self.widths + is_observed, dict[bytes, list[int]]()
        for subject in range(len(self.visits.subjects)) if subjects is None else subjects:
            groups.setdefault(pattern[self.visits.rows_of(subject)].tobytes(), []).append(subject)
        for members in groups.values():
            count = max(most_cells // int(self.visits.sizes[members[0]]) ** 2, 1)
            yield from np.split(np.array(members), range(count, len(members), count))

    def of(self, subject: int) -> slice:
        """Return the slice of one subject's pairs."""
        return slice(int(self.starts[subject]), int(self.starts[subject + 1]))

    def lookup(self, name: str) -> Column:
        """Return ``lag``, ``pair``, or a column that is constant within subjects, by pair."""
        if name == "lag":
            return self.rounded_lag
        if name == "pair":
            rank, times = self._time_ranks()
            pair_key = rank[self.earlier] * len(times) + rank[self.later]
            codes, keys = pd.factorize(pair_key, sort=True)
            what = "Too many distinct pairs of times for 'pair'"
            limits.check(len(keys), limits.DESIGN_COLUMNS, what, "Use a function of lag.")
            labels = [_pair_name(*times[list(divmod(key, len(times)))]) for key in keys]
            return pd.Categorical.from_codes(codes, pd.Index(labels), ordered=True)
        column = self.visits.table.columns[name]
        values = column.codes if isinstance(column, pd.Categorical) else column
        changes = values != values[self.visits.starts[self.visits.subject]]
        if changes.any():
            subject = self.visits.subject_names[self.visits.subject[np.argmax(changes)]]
            raise DataError(
                f"{name!r} changes between the visits of subject {subject}, so a pair of visits "
                f"has two values of it. Write earlier({name}) or later({name})."
            )
        return column[self.later]

    def member(self, which: str) -> tuple[Scope, Ints]:
        """Return the scope of the visits, and each pair's "earlier" or "later" position in it."""
        return Rows(self.visits.table), self.earlier if which == "earlier" else self.later

    def where(self, rows: Bools) -> str:
        """Describe the marked pairs for a message, by their number and the first one's rows."""
        index, first = self.visits.table.index, int(np.argmax(rows))
        return (
            f"{rows.sum():,} pairs of visits, the first being rows {index[self.earlier[first]]} "
            f"and {index[self.later[first]]}"
        )

    def refuse_unseen(self, is_observed: Bools) -> None:
        """Refuse ``pair`` if some pair of times, and so its parameter, is never observed.

        `is_observed` marks the pairs that have a response at both visits.
        """
        rank, times = self._time_ranks()
        if len(times) > limits.DESIGN_COLUMNS:
            raise DataError(f"'pair' needs a common schedule, but there are {len(times):,} times.")
        lag = times - times[:, None]
        never_observed = (lag > 0) & (lag <= (self.max_lag or np.inf) + rounding_error(times))
        never_observed[rank[self.earlier[is_observed]], rank[self.later[is_observed]]] = False
        if never_observed.any():
            names = (_pair_name(*times[pair]) for pair in np.argwhere(never_observed))
            raise DataError(
                f"No subject was observed at both times of the pair {listing(names)}, so its "
                "parameter can't be estimated. If subjects start at different times, make the "
                "visit's number the time. Otherwise use a function of lag, or set max_lag, which "
                'in a JointModel goes best with covariance="pac".'
            )

    def _time_ranks(self) -> tuple[Ints, Floats]:
        """Return each visit's rank among the distinct times, up to rounding, and those times."""
        return pd.factorize(snap(self.visits.time, rounding_error(self.visits.time)), sort=True)


def checked_max_lag(max_lag: float | None) -> float | None:
    if max_lag is None:
        return None
    if not (isinstance(max_lag, int | float | np.number) and max_lag > 0):
        raise ValueError(f"max_lag must be a positive number, in the units of time: {max_lag!r}")
    return float(max_lag)


def _pair_name(earlier: float, later: float) -> str:
    return f"({level_name(earlier)}, {level_name(later)})"
