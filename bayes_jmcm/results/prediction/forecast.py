"""Predictions, simulations and densities for rows that the model was not fitted to.

A *path* is the series of visits on which a forecast's covariance is built: a subject's history, the
row to predict, and the scheduled visits between them. See `design.new_data.forecast_visits`. The
*nodes* are those of `Groups.at_nodes`, and most models have only one.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from bayes_jmcm import limits
from bayes_jmcm.arrays import Bools, Data, Floats, Ints, Seed
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.data.frames import as_frame
from bayes_jmcm.design.columns.levels import level_name
from bayes_jmcm.design.new_data.forecast_visits import Paths, Planner
from bayes_jmcm.design.new_data.new_rows import NewRows
from bayes_jmcm.design.study.schedule import Times
from bayes_jmcm.errors import DataError
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.likelihood.student_t import log_t_density
from bayes_jmcm.results.prediction.groups import Groups
from bayes_jmcm.results.prediction.predictive import COLUMNS, Predictive, condition, whiten
from bayes_jmcm.results.uncertainty import estimable
from bayes_jmcm.results.uncertainty.base import NormalApproximation, Uncertainty, check_probability

# Cells of Cholesky factors that are held at once, and values of rows that are summarised at once.
_MOST_CELLS, _MOST_VALUES = 4_000_000, 1_000_000
# With several nodes, draws are thinned to make about this many points at all the nodes together,
# but to no fewer than the second number.
_POINTS_AT_NODES, _FEWEST_POINTS = 8_192, 64


@dataclass(frozen=True)
class _PathBatch:
    """Paths with one pattern of visits, at some parameter points.

    Attributes
    ----------
    points : slice
        Which of the parameter points these are.
    paths, visits : shape (paths,) and (paths, m)
        The positions of the paths, and of their m visits, in the `Paths`.
    is_observed, wanted : shape (m,)
        Which visits have a response in the history, and which are to be predicted.
    residual, mean : shape (nodes, points, paths, m)
    log_weights : shape (nodes, points)
    factor : shape (points, paths, m, m)
        The Cholesky factor of each path's covariance, or of its scale matrix under the t family.
    """

    points: slice
    paths: Ints
    visits: Ints
    is_observed: Bools
    wanted: Bools
    mean: Floats
    residual: Floats
    log_weights: Floats
    factor: Floats

    def log_densities(self, nu: Floats) -> Floats:
        """Return each node's log weight plus the history's log density, (nodes, points, paths)."""
        factor, whitened = whiten(self.factor, self.residual, self.is_observed)
        log_det = np.log(np.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)
        distance, inverse_nu = np.sum(whitened**2, axis=-1), 1 / nu[self.points, None]
        values = log_t_density(distance, int(self.is_observed.sum()), inverse_nu)
        return self.log_weights[..., None] + values - log_det


def planned(
    groups: Groups, new: Data, history: Data, schedule: Times | None
) -> tuple[pd.Index, Groups, Iterator[tuple[Paths, Process]], int]:
    """Return the index of the rows to predict, their groups, batches of paths, and a path length.

    The length only decides how far the parameter draws are thinned.
    """
    core, study = groups.core, groups.core.study
    if new is None and (history is not None or schedule is not None):
        raise ValueError("With a history or a schedule, give the rows to predict as new.")
    longest = int(study.visits.sizes.max())
    if new is None:
        paths = _fitted_paths(core)
        process = groups.placed(core.process, None, paths)
        return study.frame.index, groups, iter([(paths, process)]), longest
    rows = NewRows.read(core.design, new, history)
    planner = Planner(study, core.parametrization, rows, schedule)
    if history is None and core.parametrization.has_marginal_variances:
        longest = 1
    batches = ((paths, _process(groups, rows, paths)) for paths in planner.forecasts())
    return rows.index, groups.suited_to(rows), batches, max([longest, *map(len, rows.histories)])


def predict(
    groups: Groups, new: Data, history: Data, schedule: Times | None, prob: float
) -> pd.DataFrame:
    """Return the table of `JointResult.predict` for a continuous family."""
    check_probability(prob)
    index, groups, batches, longest = planned(groups, new, history, schedule)
    # The thinning does not depend on the new rows, so neither does any one row's forecast.
    uncertainty = groups.uncertainty.for_size(longest**2, most_points(groups, 1000))
    table = np.full((len(index), len(COLUMNS)), np.nan)
    for paths, process in batches:
        for positions, predictive in _predictives(groups, paths, process, uncertainty):
            table[positions] = predictive.summary(uncertainty, prob)
    return pd.DataFrame(table, index, COLUMNS)


def most_points(groups: Groups, usual: int) -> int:
    """Return how many draws to keep: the `usual` number, or fewer if each has several nodes."""
    nodes = groups.node_count
    return usual if nodes == 1 else max(min(usual, _POINTS_AT_NODES // nodes), _FEWEST_POINTS)


def simulate(
    groups: Groups, n: int, new: Data, schedule: Times | None, random_seed: Seed
) -> pd.DataFrame:
    """Return the table of `JointResult.simulate`, for any family."""
    limits.check_count("n", n, limits.DRAWS)
    if new is None and schedule is not None:
        raise ValueError("With a schedule, give the rows to simulate as new.")
    core, rng = groups.core, np.random.default_rng(random_seed)
    if new is None:
        index, paths = core.study.frame.index, _fitted_paths(core)
        process = groups.placed(core.process, None, paths, is_joint=True)
    else:
        rows = NewRows.read(core.design, new, None)
        index = rows.index
        paths = Planner(core.study, core.parametrization, rows, schedule).joint()
        process = _process(groups, rows, paths, is_joint=True)
    limits.check(len(index) * int(n), limits.DRAWN_VALUES, "Too many simulated values", "Lower n.")
    table, positions = np.full((len(index), n), np.nan), paths.visits.position[paths.wanted]
    for k, point in enumerate(groups.uncertainty.random(rng, n)):
        *coordinates, log_nu = groups.drawn(process, point, rng)
        table[positions, k] = process.draw(rng, np.array(coordinates), math.exp(-log_nu))
    return pd.DataFrame(core.design.coding.as_given(table), index).rename_axis(columns="draw")


def log_density(groups: Groups, data: Data) -> pd.Series:
    """Return each subject's log predictive density in `data`, for a continuous family.

    A posterior averages the density over its draws. Other results take it at the estimate.
    """

    def of_paths(groups: Groups, paths: Paths, process: Process, longest: int) -> Floats:
        points = groups.uncertainty.for_size(longest**2, most_points(groups, 4000)).typical
        totals = np.full(len(paths.weight), -np.inf)
        for batch in _path_batches(groups, paths, process, points):
            values = batch.log_densities(np.exp(points[:, -1]))
            groups.check_nodes(softmax(values, axis=0))
            totals[batch.paths] = np.logaddexp(totals[batch.paths], logsumexp(values, (0, 1)))
        return totals - np.log(len(points))

    return by_history(groups, data, of_paths)


def by_history(
    groups: Groups, data: Data, of_paths: Callable[[Groups, Paths, Process, int], Floats]
) -> pd.Series:
    """Return the log density of each subject in `data`.

    `of_paths` computes it for one batch, given the groups, the paths, their process, and the length
    of the longest history in `data`.
    """
    core, frame = groups.core, as_frame(data)
    rows = NewRows.read(core.design, frame.iloc[:0], frame)
    if np.isnan(rows.response).all():
        raise DataError("The data have no response, so they have no density.")
    groups, longest, densities = groups.suited_to(rows), max(map(len, rows.histories)), []
    for paths in Planner(core.study, core.parametrization, rows).histories():
        values = of_paths(groups, paths, _process(groups, rows, paths), longest)
        densities.append(pd.Series(values, paths.visits.subjects))
    return pd.concat(densities).rename_axis(list(core.study.formula.subject)).rename("log_density")


def _fitted_paths(core: JointCore) -> Paths:
    """Return each fitted subject's visits as a path, with every response to be predicted."""
    visits = core.study.visits
    no_responses = np.full(len(visits), np.nan)
    return Paths(visits, core.study.observed, no_responses, np.ones(len(visits.subjects)))


def _process(groups: Groups, rows: NewRows, paths: Paths, is_joint: bool = False) -> Process:
    """Return the model on some paths, or raise if it is not estimable at one of their visits.

    `is_joint` is for simulation, in which the subjects of a group share its effects.
    """
    core = groups.core
    process = core.process.moved_to(core.design, paths.visits, paths.has_mean)
    if not (is_estimable := estimable.at_visits(core, process)).all():
        visits, first = paths.visits, int(np.argmin(is_estimable))
        raise DataError(
            f"Subject {visits.subject_names[visits.subject[first]]} has no forecast at "
            f"{core.study.formula.time.text} = {level_name(visits.time[first])}: "
            f"{estimable.REASON}."
        )
    return groups.placed(process, rows, paths, is_joint)


def held_or_varied(uncertainty: Uncertainty, parameter_uncertainty: bool) -> Uncertainty:
    """Return `uncertainty`, or a point mass at its estimate if the parameters are held fixed."""
    if not parameter_uncertainty:
        centre = uncertainty.centre
        return NormalApproximation(centre, np.zeros((len(centre), 0)))
    if np.isnan(uncertainty.points).any():
        raise ValueError(
            "A fit that did not converge has no standard errors for a forecast to allow for. "
            "Pass parameter_uncertainty=False."
        )
    return uncertainty


def _predictives(
    groups: Groups, paths: Paths, process: Process, uncertainty: Uncertainty
) -> Iterator[tuple[Ints, Predictive]]:
    """Yield blocks of rows: their positions, and their predictive distributions at each point.

    A row that lies on several paths gets the weighted average of their locations, and of their
    squared scales.
    """
    visits, is_point_fit = paths.visits, len(uncertainty.typical) == 1
    points = uncertainty.points
    nu_values, nodes, count = np.exp(points[:, -1]), groups.node_count, len(points)
    # A row's paths are adjacent and their weights sum to 1, so a new row starts wherever the
    # running total is a whole number. Blocks are split only there.
    is_first = np.r_[True, np.abs(np.cumsum(paths.weight)[:-1] % 1 - 0.5) > 0.5 - 1e-7]
    work = np.cumsum(np.add.reduceat(paths.wanted * 1, visits.starts[:-1])) * nodes * count
    block = np.maximum.accumulate(np.where(is_first, work // _MOST_VALUES, 0))
    for chosen in np.split(np.arange(len(block)), np.flatnonzero(np.diff(block)) + 1):
        rows = slice(visits.starts[chosen[0]], visits.starts[chosen[-1] + 1])
        positions = np.unique(visits.position[rows][paths.wanted[rows]])
        location, variance, df, weights = np.zeros((4, nodes, count, len(positions)))
        for batch in _path_batches(groups, paths, process, points, chosen, is_point_fit):
            nu = nu_values[batch.points, None, None]
            is_observed, wanted = batch.is_observed, batch.wanted
            shift, squared_scale = condition(batch.factor, batch.residual, is_observed, wanted, nu)
            node_weights = softmax(batch.log_weights, axis=0)[..., None]
            if nodes > 1 and is_observed.any():
                node_weights = softmax(batch.log_densities(nu_values), axis=0)
                groups.check_nodes(node_weights)
            slots = np.searchsorted(positions, visits.position[batch.visits[:, wanted]])
            weight, cells = paths.weight[batch.paths, None], (slice(None), batch.points, slots)
            # A row's paths differ in length, so a batch repeats no slot, and += is safe.
            location[cells] += weight * (batch.mean[..., wanted] + shift)
            variance[cells] += weight * squared_scale
            weights[cells] += weight * node_weights[..., None]
            df[cells] = nu + is_observed.sum()
        yield positions, Predictive(location, np.sqrt(variance), df, weights)


def _path_batches(
    groups: Groups,
    paths: Paths,
    process: Process,
    points: Floats,
    chosen: Ints | None = None,
    is_point_fit: bool = False,
) -> Iterator[_PathBatch]:
    """Yield batches of paths that have one pattern of visits, small enough to fit in memory.

    `chosen` has the positions of the paths to include, by default all. With no history, the
    Cholesky factor affects only the predictive scale. A point fit takes that scale at its estimate,
    which is the first point, so only that point is factored.
    """
    visits, has_response = paths.visits, ~np.isnan(paths.response)
    # One integer for each visit encodes its number of pairs and its two flags.
    pattern = 4 * process.pairs.widths + 2 * has_response + paths.wanted
    alike: dict[bytes, list[int]] = {}
    for path in range(len(visits.subjects)) if chosen is None else chosen:
        alike.setdefault(pattern[visits.rows_of(path)].tobytes(), []).append(path)
    nodes, count = groups.node_count, len(points)
    for members in alike.values():
        first, size = visits.rows_of(members[0]), visits.sizes[members[0]]
        observed, wanted = has_response[first], paths.wanted[first]
        cells = size * max(size, nodes)
        point_count = min(max(_MOST_CELLS // cells, 1), count)
        path_count = max(_MOST_CELLS // (point_count * cells), 1)
        if nodes > 1 and observed.any():
            # Each history has nodes of its own.
            path_count = 1
        for i in range(0, len(members), path_count):
            batch = np.array(members[i : i + path_count])
            rows = visits.starts[batch, None] + np.arange(size)
            for j in range(0, count, point_count):
                chunk = slice(j, j + point_count)
                at_nodes, log_weights = groups.at_nodes(process, points[chunk], paths, batch[0])
                mean = process.mean(np.concatenate(at_nodes), process.mean_rows[rows].ravel())
                mean = mean.reshape(nodes, -1, *rows.shape)
                # The covariance is the same at every node.
                factored = at_nodes[0, : 1 if is_point_fit and not observed.any() else None]
                residual, factor = paths.response[rows] - mean, process.factors(factored, batch)
                yield _PathBatch(
                    chunk, batch, rows, observed, wanted, mean, residual, log_weights, factor
                )
