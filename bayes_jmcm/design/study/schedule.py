"""When a study sees its subjects: at planned times, or irregularly at some typical gap.

Under a parametrization such as the modified Cholesky decomposition (MCD), the covariance of two
visits depends on which other visits the subject has. So the fit and its forecasts must agree on
which visits there are. A *slot* is a position among the planned times.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.arrays import Bools, Floats, Ints
from bayes_jmcm.design.columns.levels import classes, level_name, match_numbers, matching_error
from bayes_jmcm.design.columns.table import Table
from bayes_jmcm.design.study.visits import Visits, times_of
from bayes_jmcm.design.terms.evaluation import Evaluator
from bayes_jmcm.errors import DataError, listing

IRREGULAR = "irregular"
# Planned times as a user gives them: numbers, dates or labels, or else `IRREGULAR`.
type Times = Iterable[object]

# A time attended by under this share of the subjects at the adjacent time is taken as unplanned.
_STRAY = 0.1
# The share of the scheduled visits, up to their last, that subjects must have attended. A fit that
# integrates the others out is still a model of the whole schedule, so it needs fewer.
_ATTENDANCE = 1 / 2
_ATTENDANCE_IF_INTEGRATED = 1 / 4
# Visits are much denser than the data's if their gaps are under this share of the data's closest.
_DENSER = 0.6
_MOST_VISITS_BETWEEN = 10_000
# If this share of the subjects keep to other times than the rest, no one schedule is the study's.
_MANY = 0.3
# A subject keeps another pace if all their gaps are this many times the typical gap, or all are
# that many times shorter.
_OTHER_PACE = 1.5


@dataclass(frozen=True, eq=False)
class Schedule:
    """The visits that a covariance is built on, for the fit and for all that follows it.

    Attributes
    ----------
    times : float array or None
        The planned times, or None if times are irregular.
    visits : Visits
        The fitted visits, including the missed ones that are integrated out.
    """

    times: Floats | None
    visits: Visits

    @property
    def argument(self) -> list[float] | str:
        """The value of a model's ``schedule`` argument that reproduces this schedule."""
        return IRREGULAR if self.times is None else self.times.tolist()

    @cached_property
    def skipped(self) -> int:
        """The number of planned visits, before a subject's last, that the fit was built without."""
        if self.times is None:
            return 0
        last = match_numbers(self.visits.time[self.visits.starts[1:] - 1], self.times)
        return int(np.sum(last + 1 - self.visits.sizes))

    @property
    def fills_gaps(self) -> bool:
        """Whether a history's missed visits are integrated out: true if the fit skipped none.

        A history is the responses that a forecast is conditioned on. Irregular times have no missed
        visits, so this is false for them.
        """
        return self.times is not None and not self.skipped

    @cached_property
    def is_whole(self) -> bool:
        """Whether every subject of the fit has every planned visit."""
        return self.times is not None and bool(np.all(self.visits.sizes == len(self.times)))

    @cached_property
    def typical_gap(self) -> float:
        """The median time between a subject's consecutive visits."""
        return float(np.median(np.diff(self.visits.time)[np.diff(self.visits.subject) == 0]))

    @cached_property
    def typical_entry(self) -> float:
        """The median time of the subjects' first visits."""
        return float(np.median(self.visits.time[self.visits.starts[:-1]]))

    @cached_property
    def tolerance(self) -> float:
        """Times that are closer than this are the same."""
        return matching_error(self.visits.time)

    def planned(self, after: float, until: float) -> Floats:
        """Return the planned times in (`after`, `until`]. Past the end, the last gap repeats."""
        assert self.times is not None
        times, last, step = self.times, self.times[-1], self.times[-1] - self.times[-2]
        if until > last:
            count = _step_count((until + self.tolerance - last) / step)
            times = np.append(times, last + step * np.arange(1, count + 1))
        return times[(times > after + self.tolerance) & (times <= until + self.tolerance)]

    def is_planned(self, times: Floats) -> Bools:
        """Return whether each time is on the schedule, extended by repeating its last gap."""
        if self.times is None:
            return np.zeros(len(times), dtype=bool)
        last, step = self.times[-1], self.times[-1] - self.times[-2]
        steps = np.maximum(np.rint((times - last) / step), 0)
        is_continued = np.abs(times - last - steps * step) <= self.tolerance
        return is_continued | (match_numbers(times, self.times) >= 0)

    def likely_visits(self, start: float, end: float, fewest: int) -> list[tuple[float, Floats]]:
        """Return two weighted guesses at the irregular visits from `start` to `end`, inclusive.

        Each is evenly spaced, with the number of typical gaps that fit (at least `fewest`) rounded
        down or up. The weights interpolate between the two, so that a forecast is continuous in
        `end`. A guess with no weight is left out.
        """
        steps = max((end - start) / self.typical_gap, fewest)
        below = _step_count(steps + 1e-9)
        # Each run is a weight and a number of gaps. Spacing from `end` backwards makes a run with
        # no gaps hold `end` and not `start`.
        runs = [(1 + below - steps, below), (steps - below, below + 1)]
        return [
            (weight, np.linspace(end, start, count + 1)[::-1])
            for weight, count in runs
            if weight > 1e-9
        ]

    def mismatch(self, times: Floats) -> str | None:
        """Return a reason to doubt that a new subject has visits at these times, or None.

        There is one if many of the fitted subjects skipped such a visit, or kept another pace.
        """
        visits = self.visits
        if len(times) == 0 or self.fills_gaps:
            return None
        if self.times is None:
            within = np.diff(visits.subject) == 0
            gaps = pd.Series(np.diff(visits.time)[within] / self.typical_gap)
            by_subject = gaps.groupby(visits.subject[1:][within]).agg(["min", "max", "size"])
            by_subject = by_subject[by_subject["size"] > 1]
            is_other = (by_subject["min"] >= _OTHER_PACE) | (by_subject["max"] <= 1 / _OTHER_PACE)
            share = is_other.sum() / max(len(by_subject), 1)
            difference = f"are seen at intervals unlike the typical gap of {self.typical_gap:.3g}"
        else:
            slot = match_numbers(visits.time, self.times)
            # At each slot, `ended` counts the subjects whose last visit it is, and `absent` counts
            # those who lack it but have a later visit.
            ended = np.bincount(slot[visits.starts[1:] - 1], minlength=len(self.times))
            absent = np.cumsum(ended[::-1])[::-1] - np.bincount(slot, minlength=len(self.times))
            shares = absent * (match_numbers(self.times, np.unique(times)) >= 0) / ended.sum()
            share = shares.max()
            most_skipped = level_name(self.times[shares.argmax()])
            difference = f"were fitted without the visit at {most_skipped}"
        return f"{share:.0%} of the subjects {difference}" if share >= _MANY else None

    def of_some_subjects(self, schedule: Times, time: Evaluator) -> "Schedule":
        """Return the user's schedule for new rows. Refuse it if the fit imposed one schedule."""
        times = _distinct_times(schedule, self.visits.table, time)
        if self.fills_gaps:
            raise ValueError(
                "This fit built every subject's covariance on the one schedule, so new rows must "
                "keep to it too. Leave out schedule."
            )
        return _GivenSchedule(times, self.visits)

    def as_recorded(self, times: Floats) -> Floats:
        """Move synthetic times to nearby observed ones, if the study has few distinct times.

        A time moves only if the nearest observed one is within half a typical gap. A term such as
        ``C(time)`` has a value only at observed times.
        """
        recorded = self._recorded
        if len(recorded) == 0:
            return times
        nearest = recorded[np.searchsorted((recorded[1:] + recorded[:-1]) / 2, times)]
        return np.where(np.abs(nearest - times) <= self.typical_gap / 2, nearest, times)

    def is_much_denser(self, visits: Visits) -> bool:
        """Return whether 10% or more of these subjects have far closer visits than the fit had.

        A subject's mean gap is compared with the 1% quantile of the mean gaps in equally long runs
        of fitted visits, or in the longest runs that the fit has. Subjects with three visits or
        fewer, and those who keep to the schedule, never count as denser.
        """
        is_planned = np.logical_and.reduceat(self.is_planned(visits.time), visits.starts[:-1])
        spans = visits.time[visits.starts[1:] - 1] - visits.time[visits.starts[:-1]]
        crowded, fitted = 0, self.visits
        for size in np.unique(visits.sizes[~is_planned & (visits.sizes > 3)]):
            run = min(size, fitted.sizes.max()) - 1
            is_run = fitted.subject[run:] == fitted.subject[:-run]
            closest = np.quantile((fitted.time[run:] - fitted.time[:-run])[is_run], 0.01) / run
            has_size = ~is_planned & (visits.sizes == size)
            crowded += np.sum(spans[has_size] / (size - 1) < _DENSER * closest)
        return bool(10 * crowded >= len(spans))

    def __str__(self) -> str:
        if self.times is None:
            return (
                "Times are taken as irregular: no one schedule is assumed for all subjects. The "
                f"typical gap between a subject's visits is {self.typical_gap:.3g}."
            )
        names = [level_name(time) for time in self.times]
        shown = names if len(names) <= 12 else [*names[:3], "...", names[-1]]
        return f"The schedule has {len(names):,} visits, at times {', '.join(shown)}."

    @cached_property
    def _recorded(self) -> Floats:
        """The distinct fitted times if they occur five times each on average, or else none."""
        distinct = self.visits.time[classes(self.visits.time)[1]]
        return distinct if 5 * len(distinct) <= len(self.visits) else distinct[:0]


class _GivenSchedule(Schedule):
    """Times that the user gave for some subjects, and that the fitted visits need not be among."""

    fills_gaps = is_whole = False

    def mismatch(self, times: Floats) -> None:
        return None


def shared_times(visits: Visits, are_named: bool, integrates_out: bool) -> Floats | None:
    """Return the distinct times if they form a schedule that the subjects share, or else None.

    Times that `are_named`, by labels or by a parameter for each pair, always form one. Other times
    do so if some subject attends each two consecutive ones, no time is a rarely attended stray, and
    enough of the planned visits were attended. `integrates_out` says that the fit integrates out
    missed visits, which lowers the attendance that is needed.
    """
    rank, first = classes(visits.time)
    times, attended = visits.time[first], np.bincount(rank)
    if len(times) < 2:
        return None
    if are_named:
        return times
    is_next = (np.diff(rank) == 1) & (np.diff(visits.subject) == 0)
    # Days 6 and 7 that nobody has both of are one visit with a window, and not two visits.
    neighbours_meet = len(np.unique(rank[1:][is_next])) == len(times) - 1
    steps = np.diff(times)
    # Attendance may dwindle at the end, but a stray visit there also comes too soon.
    has_stray = np.any(attended[:-1] < _STRAY * attended[1:]) or (
        attended[-1] < _STRAY * attended[-2]
        and len(steps) > 1
        and steps[-1] < 0.9 * steps[:-1].min()
    )
    attendance = len(visits) / np.sum(rank[visits.starts[1:] - 1] + 1)
    needed = _ATTENDANCE_IF_INTEGRATED if integrates_out else _ATTENDANCE
    return times if neighbours_meet and not has_stray and attendance >= needed else None


def common_times_with_gaps(visits: Visits) -> Floats:
    """Return the times that many subjects share, if irregular times are nearly a schedule.

    The result is empty unless most visits are at those times and some subject skips one of them.
    """
    rank, first = classes(visits.time)
    is_common = np.bincount(rank) >= max(_STRAY * len(visits.subjects), 3)
    attended = np.bincount(visits.subject, is_common[rank])
    # This is the number of common times up to each subject's last visit.
    due = np.cumsum(is_common)[rank[visits.starts[1:] - 1]]
    is_nearly_a_schedule = 2 * attended.sum() > len(visits) and np.any(attended < due)
    return visits.time[first][is_common & is_nearly_a_schedule]


def given_times(schedule: Times, visits: Visits, time: Evaluator) -> Floats:
    """Return the user's planned times as numbers. Every visit must be at one of them."""
    times = _distinct_times(schedule, visits.table, time)
    slot = match_numbers(visits.time, times)
    if np.any(slot < 0):
        stray = map(level_name, np.unique(visits.time[slot < 0]))
        raise DataError(
            f"The data have visits at {time.expression.text} = {listing(stray)}, which the "
            f"schedule ({listing(map(level_name, times), 12)}) lacks. Add them to it, give each "
            "its planned time, or drop those rows."
        )
    # Use the data's exact floating-point values, so that no lag differs by rounding.
    times[slot] = visits.time
    return times


def _distinct_times(schedule: Times, table: Table, time: Evaluator) -> Floats:
    """Return the user's schedule as sorted numbers. It must have two or more distinct times."""
    is_list = pd.api.types.is_list_like(schedule)
    if not is_list or any(map(pd.api.types.is_list_like, values := list(schedule))):
        raise ValueError(f"schedule must be a list of times, or {IRREGULAR!r}: {schedule!r}")
    times = _as_times(pd.Series(values), table, time)
    if len(times) < 2 or not np.isfinite(times).all() or len(classes(times)[1]) < len(times):
        raise ValueError(
            f"schedule needs two or more distinct, finite times: {listing(values, 12)}"
        )
    return np.sort(times)


def _as_times(values: pd.Series, table: Table, time: Evaluator) -> Floats:
    """Convert dates or labels to times as the fit does. Numbers are taken to be times already."""
    if pd.api.types.is_numeric_dtype(values) or len(values) == 0:
        return values.to_numpy(np.float64, na_value=np.nan)
    if len(time.expression.columns) > 1:
        raise ValueError(f"schedule must hold numbers, as values of {time.expression.text}.")
    [name] = time.expression.columns
    return times_of(time, table.read(values.to_frame(name), [name]))


def with_blanks(visits: Visits, times: Floats, sizes: Ints) -> Visits:
    """Give subject i the first ``sizes[i]`` planned times, with blank rows for missed visits."""
    starts = np.cumsum(sizes) - sizes
    total = int(sizes.sum())
    limits.check(total, limits.ROWS, "Too many scheduled visits", "Shorten the schedule.")
    time = times[np.arange(total) - np.repeat(starts, sizes)]
    attended = starts[visits.subject] + match_numbers(visits.time, times)
    source = np.full(total, -1)
    source[attended], time[attended] = np.arange(len(visits)), visits.time
    filled = Visits.gather(visits.table, visits.subjects, sizes, time, source)
    return replace(filled, position=np.append(visits.position, -1)[source])


def _step_count(steps: float) -> int:
    """Round a number of steps down, and refuse one that is implausibly large."""
    advice = "Is the time in the units of the fitted data?"
    count = math.floor(min(steps, 1e18))
    limits.check(count, _MOST_VISITS_BETWEEN, "Too many visits lie before a row to predict", advice)
    return count
