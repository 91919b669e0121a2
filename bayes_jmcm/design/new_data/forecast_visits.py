"""The visits on which the covariance of new rows is built.

What a dependence parameter means depends on the visits around its pair. So a *path* holds a
subject's history, the row to predict, and the visits that the study would have had in between,
which are integrated out. It never holds another row to predict, unless that row is just what the
path would have had there anyway.

A subject's *history* is the rows that their forecast is conditioned on. A *blank* visit has a time
but no row. A parametrization is *nested* if adding a later visit leaves the covariance of the
earlier ones unchanged.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Floats, Ints
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.design.columns.levels import level_name, match_numbers
from bayes_jmcm.design.columns.table import as_keys, pick
from bayes_jmcm.design.new_data.new_rows import NewRows, split_repeats
from bayes_jmcm.design.study.missed_visits import unknown_covariate
from bayes_jmcm.design.study.schedule import Schedule, Times
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.study.visits import Visits
from bayes_jmcm.errors import DataError, DataWarning, listing, warn

# A batch ends when its paths' squared lengths sum to this, which bounds the size of its designs.
_BATCH_CELLS = 4_000_000
_NO_TIMES = np.zeros(0)


class _Path(NamedTuple):
    """One sequence of visits. `source` is each visit's row in `NewRows`, or -1 if it has none.

    `subject` is a position in `NewRows.ids`, and `weight` is as in `Paths`.
    """

    subject: int
    time: Floats
    source: Ints
    weight: float


@dataclass(frozen=True)
class Paths:
    """A batch of paths. Each is one subject of `visits`, whose positions index the `NewRows`.

    Attributes
    ----------
    wanted, response : shape (visits,)
        Which visits are to be predicted, and the responses of the history, with NaN elsewhere.
    weight : shape (paths,)
        The forecast of a row that lies on several paths combines them with these weights.
    """

    visits: Visits
    wanted: Bools
    response: Floats
    weight: Floats

    @property
    def has_mean(self) -> Bools:
        """A mask of the visits that need a mean: those to predict, and those with a response."""
        return self.wanted | ~np.isnan(self.response)


@dataclass(frozen=True)
class Planner:
    """Chooses the paths for some new rows, given the fit's schedule and parametrization.

    `planned_times` is a schedule that the user gave for these rows, in place of the fit's.
    """

    study: Study
    parametrization: SerialCovariance
    rows: NewRows
    planned_times: Times | None = None

    def forecasts(self) -> Iterator[Paths]:
        """Return batches of paths that reach each row to predict from its subject's history."""
        asked = np.unique(self.rows.subject[self.rows.wanted])
        self._warn_if_dense([self._history_path(subject) for subject in asked], "history's")
        self._warn_if_too_soon()
        return self._batches(self._forecast_paths())

    def histories(self) -> Iterator[Paths]:
        """Return batches with a path for each subject who has a response, gaps as in the fit."""
        subjects = np.unique(self.rows.subject[~np.isnan(self.rows.response)])
        paths = [self._history_path(subject) for subject in subjects]
        self._warn_if_dense(paths, "data's")
        return self._batches(path for path in paths if path is not None)

    def joint(self) -> Paths:
        """Return one path for each subject through all their new rows, to draw these jointly."""
        advice = "among the rows to simulate. Give each scenario its own id, or leave the id out."
        self.rows.refuse_repeats(self.study, self.rows.wanted, advice)
        paths = []
        for subject_rows in self.rows.by_subject(self.rows.wanted):
            end = self._end(self.rows.time[subject_rows[-1]])
            is_irregular = self.schedule.times is None
            between = _NO_TIMES if is_irregular else self.schedule.planned(-np.inf, end)
            paths.append(self._path(subject_rows, between))
        self._warn_if_dense(paths, "new")
        return self._assemble(paths)

    @cached_property
    def schedule(self) -> Schedule:
        """The schedule that the paths follow: the user's if there is one, or else the fit's."""
        if self.planned_times is None:
            return self.study.schedule
        return self.study.schedule.of_some_subjects(self.planned_times, self.study.time)

    @cached_property
    def _needed(self) -> list[str]:
        """The columns whose values at a visit with no response affect the other visits."""
        needs_variances = self.parametrization.needs_missed_variances
        return self.study.formula.needed_at_missed_visits(needs_variances)

    @cached_property
    def _can_infer_covariates(self) -> bool:
        """Whether the subject and the time determine every `_needed` column at a blank visit."""
        return all(map(self.study.ties.is_known, self._needed))

    @cached_property
    def _kept_histories(self) -> list[Ints]:
        """Each subject's history: the responses, and the rows without one that count as visits."""
        rows, schedule = self.rows, self.schedule
        has_response = ~np.isnan(rows.response)
        keep = has_response.copy()
        if self.study.keeps_missed_visits:
            is_filled = schedule.fills_gaps & schedule.is_planned(rows.time)
            keep |= is_filled | rows.table.complete(self.study.formula.covariance_columns)
        elif not self._can_infer_covariates:
            # The fit dropped rows with no response, but only they give future visits' covariates.
            last = np.full(len(rows.ids), -np.inf)
            np.maximum.at(last, rows.subject[has_response], rows.time[has_response])
            is_ahead = schedule.fills_gaps | (rows.time > last[rows.subject])
            keep |= is_ahead & rows.table.complete(self._needed)
        return [history[keep[history]] for history in rows.histories]

    def _history_path(self, subject: int) -> _Path | None:
        """Return the path through a subject's history, or None if it has no response."""
        past = self._kept_histories[subject]
        responses = np.flatnonzero(~np.isnan(self.rows.response[past]))
        if len(responses) == 0:
            return None
        if self.parametrization.is_nested:
            past = past[: responses[-1] + 1]
        if not self.schedule.fills_gaps:
            return self._path(past, _NO_TIMES)
        return self._path(past, self.schedule.planned(-np.inf, self._end(self.rows.time[past[-1]])))

    def _forecast_paths(self) -> Iterator[_Path]:
        """Yield the paths for each group of rows to predict that can share one."""
        rows, group = self.rows, self._path_groups()
        order = np.lexsort((rows.time[rows.wanted], group))
        for targets in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            past = self._kept_histories[rows.subject[targets[0]]]
            # With no response to condition on, only each row's own variance matters. If other
            # visits don't change it, the row is a path by itself.
            if np.isnan(rows.response[past]).all() and self.parametrization.has_marginal_variances:
                yield from (self._path(targets[[i]], _NO_TIMES) for i in range(len(targets)))
            else:
                yield from self._paths_to(targets, past)

    def _paths_to(self, targets: Ints, past: Ints) -> Iterator[_Path]:
        """Yield the path through the history rows `past` to the rows `targets`.

        With irregular times there may be two weighted paths, from `Schedule.likely_visits`.
        """
        rows, schedule = self.rows, self.schedule
        # The targets are in order of time, and the path is planned for the last of them.
        target = rows.time[targets[-1]]
        response_times = rows.time[past[~np.isnan(rows.response[past])]]
        last_response = response_times.max(initial=-np.inf)
        end = max([target, *response_times[-1:]])
        is_listed = np.any(np.abs(rows.time[past] - target) <= schedule.tolerance)
        before = rows.time[past][rows.time[past] < target]
        after = response_times[response_times > target]
        if self.parametrization.is_nested:
            past = past[rows.time[past] <= end + schedule.tolerance]
        # If this holds, the visits between the last response and the target change nothing.
        skips = self.parametrization.skips_later_visits and len(targets) == 1 and not len(after)
        if skips:
            past = past[rows.time[past] <= last_response]
        path_rows = np.r_[targets, past]
        if schedule.times is not None:
            if schedule.fills_gaps:
                between = schedule.planned(-np.inf, self._end(end))
            else:
                # The fit left gaps as they were, so planned visits are added only from the response
                # before the target to the response after it, or else to the target.
                start = response_times[response_times < target].max(initial=-np.inf)
                stop = after.min() if len(after) else target
                between = schedule.planned(start, stop)
            yield self._path(path_rows, between[between < last_response] if skips else between)
        elif skips or is_listed or (len(before) and len(after)):
            # No visits are invented where they have no effect, or the history covers the target.
            yield self._path(path_rows, _NO_TIMES)
        else:
            # Invent visits from the history forward to the target, from the target forward to the
            # history, or, with no history, from a typical entry to the target.
            if len(before):
                runs = schedule.likely_visits(before[-1], target, fewest=1)
            elif len(after):
                runs = schedule.likely_visits(target, rows.time[past[0]], fewest=1)
            else:
                runs = schedule.likely_visits(min(schedule.typical_entry, target), target, fewest=0)
            # The ends of a run are rows of the path already, except for an invented entry.
            inner = slice(1 if len(before) or len(after) else 0, -1)
            paths = [
                self._path(path_rows, schedule.as_recorded(run[inner]), share)
                for share, run in runs
            ]
            # After moving to recorded times the two paths may be equally long. Then one is enough.
            is_one_path = len({len(path.time) for path in paths}) == 1
            yield from [paths[0]._replace(weight=1.0)] if is_one_path else paths

    def _path_groups(self) -> Ints:
        """Number the rows to predict, so that rows with the same number can share a path.

        Rows can share one if the parametrization is nested, and each is a planned visit with the
        covariates that the path would have had at that time anyway.
        """
        rows, ties, wanted = self.rows, self.study.ties, self.rows.wanted
        time, subject = rows.time[wanted], rows.subject[wanted]
        can_share = self.schedule.is_planned(time) & self.parametrization.is_nested
        past = np.concatenate([np.zeros(0, dtype=np.int64), *self._kept_histories])
        if not self.schedule.fills_gaps:
            last = np.full(len(rows.ids), -np.inf)
            np.maximum.at(last, rows.subject[past], rows.time[past])
            can_share &= time > last[subject]
        traits = {"subject": subject * 1.0}
        for name in self._needed:
            values = as_keys(rows.table.columns[name])
            if ties.is_of_subject(name):
                traits[f"column {name}"] = values[wanted]
                # The row must agree with the history. With no value there, the bounds pass any row.
                low, high = np.full(len(rows.ids), np.inf), np.full(len(rows.ids), -np.inf)
                np.fmin.at(low, rows.subject[past], values[past])
                np.fmax.at(high, rows.subject[past], values[past])
                can_share &= (values[wanted] <= low[subject]) & (values[wanted] >= high[subject])
            elif ties.to_time(name):
                can_share &= values[wanted] == as_keys(ties.at_times(name, time))
                follows_time = values[past] == as_keys(ties.at_times(name, rows.time[past]))
                deviating = rows.subject[past[~follows_time & ~np.isnan(values[past])]]
                can_share &= ~np.isin(subject, deviating)
            else:
                can_share[:] = False
        # Any row that can't share a path gets a key of its own, and so a path of its own.
        keys = pd.DataFrame(traits).assign(alone=np.where(can_share, -1, wanted))
        # Two rows at one time, up to rounding, can't lie on one path.
        return split_repeats(keys, np.rint(time / (4 * self.schedule.tolerance)))

    def _end(self, last: float) -> float:
        """Return the time at which a path should end, given the `last` time that it needs.

        If later visits change the covariance of earlier ones, and every fitted subject had the
        whole schedule, the path runs to the end of the schedule too.
        """
        if self.parametrization.is_nested or not self.schedule.is_whole:
            return last
        return max(last, self.schedule.visits.time.max())

    def _path(self, rows: Ints, between: Floats, weight: float = 1.0) -> _Path:
        """Merge some rows with blank visits at the times `between`, in order of time.

        If several have the same time, the first given is kept, so a row replaces a blank visit.
        """
        time = np.concatenate([self.rows.time[rows], between])
        source = np.concatenate([rows, np.full(len(between), -1)])
        order = np.argsort(time, kind="stable")
        is_new_time = np.concatenate([[True], np.diff(time[order]) > self.schedule.tolerance])
        kept = np.minimum.reduceat(order, np.flatnonzero(is_new_time))
        return _Path(self.rows.subject[rows[0]], time[kept], source[kept], weight)

    def _batches(self, paths: Iterator[_Path]) -> Iterator[Paths]:
        """Assemble the paths in batches of about `_BATCH_CELLS` covariance entries."""
        batch, cells = [], 0
        for path in paths:
            batch.append(path)
            cells += len(path.time) ** 2
            if cells >= _BATCH_CELLS:
                yield self._assemble(batch)
                batch, cells = [], 0
        if batch:
            yield self._assemble(batch)

    def _gathered(self, paths: list[_Path]) -> Visits:
        """Return the paths as `Visits`, with each path as a subject and blank visits left empty."""
        subjects, times, sources, _ = zip(*paths, strict=True)
        sizes, ids = np.array([len(time) for time in times]), self.rows.ids[list(subjects)]
        time, source = np.concatenate(times), np.concatenate(sources)
        return Visits.gather(self.rows.table, ids, sizes, time, source)

    def _assemble(self, paths: list[_Path]) -> Paths:
        """Join paths into a batch, and fill in the covariates of their blank visits."""
        formula, needed = self.study.formula, self._needed
        irrelevant = [name for name in formula.covariance_columns if name not in needed]
        visits = self.study.ties.completed(self._gathered(paths), needed, copied=irrelevant)
        if not visits.table.complete(needed).all():
            visits = self._with_listed_covariates(visits)
        if not (is_known := visits.table.complete(needed)).all():
            raise DataError(
                f"{unknown_covariate(visits, int(np.argmin(is_known)), needed, formula)} List the "
                "subject's visits in the history, up to and with those to predict, as rows with no "
                "response."
            )
        # Under a structure, the visits in between change nothing.
        mismatch = self.schedule.mismatch(visits.time[visits.position < 0])
        if mismatch and not self.parametrization.is_structure:
            warn(
                "This forecast assumes the visits that the study would have had in between, but "
                f"{mismatch}. For subjects like those it can be far from right. Give their "
                'planned times as schedule=[...], or fit with missing="marginalize" on one '
                "schedule.",
                DataWarning,
            )
        wanted = (visits.position >= 0) & (visits.position < len(self.rows.index))
        response = np.append(self.rows.response, np.nan)[visits.position]
        return Paths(visits, wanted, response, np.array([path.weight for path in paths]))

    def _with_listed_covariates(self, visits: Visits) -> Visits:
        """Fill a visit's unknown covariates from the row to predict at that subject and time."""
        rows, wanted = self.rows, self.rows.wanted
        if not rows.subjects_are_known:
            return visits
        times = np.unique(rows.time[wanted])
        # Look up the rows to predict by subject and time. Two rows with one key give no answer.
        listed = pd.Series(wanted, [rows.subject[wanted], match_numbers(rows.time[wanted], times)])
        subject = rows.ids.get_indexer(visits.subjects)[visits.subject]
        keys = pd.MultiIndex.from_arrays([subject, match_numbers(visits.time, times)])
        source = listed[~listed.index.duplicated(keep=False)].reindex(keys, fill_value=-1)
        columns = dict(visits.table.columns)
        for name in self._needed:
            empty = pd.isna(columns[name])
            columns[name] = columns[name].copy()
            columns[name][empty] = pick(rows.table.columns[name], source.to_numpy()[empty])
        return visits.with_columns(columns)

    def _warn_if_too_soon(self) -> None:
        """Warn of unscheduled rows that come very soon after a scheduled visit.

        Under a parametrization such as the modified Cholesky decomposition, each visit adds to the
        variance of the next, so an extra visit adds too much. A row is too soon if it follows a
        scheduled visit by less than half the schedule's shortest gap.
        """
        times = self.schedule.times
        if times is None or self.parametrization.has_marginal_variances:
            return
        wanted = np.unique(self.rows.time[self.rows.wanted])
        wanted = wanted[~self.schedule.is_planned(wanted) & (wanted > times[0])]
        planned = self.schedule.planned(-np.inf, wanted.max(initial=times[-1]))
        lag = wanted - planned[np.searchsorted(planned, wanted) - 1]
        if len(early := wanted[lag < np.diff(times).min() / 2 - self.schedule.tolerance]):
            warn(
                f"Rows at {self.study.formula.time.text} = {listing(map(level_name, early), 3)} "
                "follow a scheduled visit much sooner than any visit did in the data. Under "
                f"{self.parametrization.name} they count as extra visits, so their forecasts can "
                "be far from those at scheduled times. Keep to the schedule, or use HPC or PAC.",
                DataWarning,
            )

    def _warn_if_dense(self, paths: Sequence[_Path | None], whose: str) -> None:
        """Warn if the paths' visits are much closer together than the fitted ones.

        `whose` names the visits in the message, as in "The history's visits".
        """
        present = [path for path in paths if path is not None]
        if present and self.schedule.is_much_denser(self._gathered(present)):
            planned = "" if self.schedule.times is None else ", with the scheduled ones,"
            warn(
                f"The {whose} visits{planned} are much denser than those that were fitted, whose "
                f"typical gap is {self.schedule.typical_gap:.3g}. Under this parametrization a "
                "correlation depends on the visits in between, so it can be far from the fitted "
                "one. Keep to the spacing of the fitted data.",
                DataWarning,
            )
