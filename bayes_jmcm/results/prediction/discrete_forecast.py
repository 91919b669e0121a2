"""Probabilities and counts forecast from a subject's history, and the probability of a history."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr, softmax

from bayes_jmcm.arrays import Data, Floats
from bayes_jmcm.design.model.response import Ranks
from bayes_jmcm.design.new_data.forecast_visits import Paths
from bayes_jmcm.design.study.schedule import Times
from bayes_jmcm.errors import DataError
from bayes_jmcm.likelihood.margins.base import Margin
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.links import LINKS
from bayes_jmcm.results.prediction import forecast
from bayes_jmcm.results.prediction.groups import Groups
from bayes_jmcm.results.prediction.latent import FEWEST_DRAWS, Latent, draws_for
from bayes_jmcm.results.prediction.predictive import COLUMNS
from bayes_jmcm.results.uncertainty.base import NormalApproximation, Uncertainty, check_probability

# Posterior draws or refits are thinned to _MOST_POINTS. The others count the latent draws at each
# point, for the delta method and for a posterior draw or a refit.
_MOST_POINTS, _DRAWS_FOR_A_SLOPE, _DRAWS_FOR_A_POINT = 256, 256, 64
# Counts at which a distribution function is evaluated. Between them it is interpolated.
_MOST_COUNTS = 200
# The draws or refits for a forecast of counts that has several nodes.
_FEW_POINTS = 64
# The counts that are considered lie within _FAR latent sds, and span at most _LONGEST_RANGE.
_FAR, _LONG_RANGE, _LONGEST_RANGE = 6.0, 2e4, 1e7


@dataclass(frozen=True)
class _Forecast:
    """One row's margin, and its latent value as a mixture of normals at each parameter point.

    The margin is the response's distribution with no history, and gives the latent thresholds
    between its values. It has the points at each of the nodes of `Groups.at_nodes` in turn.
    `weights`, `means` and `sds` have shape (nodes, points, components), with a component for each
    draw of the history's latent values. The weights sum to 1 at each point.
    """

    margin: Margin
    weights: Floats
    means: Floats
    sds: Floats

    def above(self, values: Floats) -> Floats:
        """The probability of more than each value, with shape (points, values)."""
        thresholds = self.margin.threshold(values).reshape(*self.means.shape[:2], -1)
        # One node at a time keeps the memory small.
        by_node = zip(thresholds, self.weights, self.means, self.sds, strict=True)
        return np.sum(
            [
                np.matvec(ndtr((means[:, None] - cuts[..., None]) / sds[:, None]), weights)
                for cuts, weights, means, sds in by_node
            ],
            axis=0,
        )

    def counts(self) -> tuple[Floats, Floats]:
        """Return the plausible counts, and the average probability of exceeding each."""
        # A node far out has so little weight that only its central counts can matter.
        reach = np.sqrt(np.maximum(_FAR**2 + 2 * np.log(self.weights.sum(axis=2) + 1e-300), 0))
        lowest = np.min(self.means - reach[..., None] * self.sds, axis=2).reshape(-1, 1)
        highest = np.max(self.means + reach[..., None] * self.sds, axis=2).reshape(-1, 1)
        low = self.margin.response_at(lowest)[reach.ravel() > 0].min()
        high = self.margin.response_at(highest)[reach.ravel() > 0].max()
        high = np.clip(high, low, low + _LONGEST_RANGE)
        counts = grid = np.arange(low, high + 1)
        if len(counts) > _MOST_COUNTS:
            # The cube puts the grid closest together at the low counts. In a very long range even
            # that is too coarse there, and a geometric grid is added.
            steps = (high - low) * np.linspace(0, 1, _MOST_COUNTS) ** 3
            if len(counts) > _LONG_RANGE:
                steps = np.r_[steps, np.geomspace(1, high - low, _MOST_COUNTS)]
            grid = np.unique(np.round(low + steps))
        return counts, np.interp(counts, grid, self.above(grid).mean(axis=0))


@dataclass(frozen=True)
class _Rows:
    """The rows to predict on a batch of paths."""

    groups: Groups
    paths: Paths
    process: Process

    def latents(
        self, points: Floats, count: int, shares_draws: bool = False
    ) -> Iterator[tuple[Floats, Latent, Floats]]:
        """Yield, for each path, the points at all the nodes, the latent draws and their weights.

        The weights are logs, with shape (nodes, points, draws), and their exponentials' sum over
        the nodes averages to the history's probability. The arguments are as in `Latent.of`.
        """
        nodes = self.groups.node_count
        if nodes > 1 and not shares_draws:
            # Each node has draws of its own, and their errors average out.
            count = max(count >> (nodes.bit_length() - 3), FEWEST_DRAWS // 2)
        for path in range(len(self.paths.weight)):
            at_nodes, log_weights = self.groups.at_nodes(self.process, points, self.paths, path)
            flat = np.concatenate(at_nodes)
            latent = Latent.of(self.process, flat, path, self.paths.response, count, shares_draws)
            joint = latent.log_weights.reshape(nodes, len(points), -1) + log_weights[..., None]
            if np.isfinite(joint.max(axis=(0, 2))).all():
                self.groups.check_nodes(softmax(joint, axis=(0, 2)).sum(axis=2))
            yield flat, latent, joint

    def summaries(
        self,
        points: Floats,
        count: int,
        summarise: Callable[[_Forecast], Floats],
        shares_draws: bool = False,
    ) -> Iterator[tuple[int, Floats]]:
        """Yield the position of each row to predict, and `summarise` of its forecast.

        A row whose time falls between typical visits lies on several paths, with weights that sum
        to 1. Its forecast is their mixture, so it is held back until all of them have been seen.
        """
        paths, visits = self.paths, self.paths.visits
        pending: dict[int, list[list[Floats]]] = {}
        for path, (flat, latent, joint) in enumerate(self.latents(points, count, shares_draws)):
            path_rows = visits.rows_of(path)
            if np.isneginf(joint).all(axis=(0, 2)).any():
                raise DataError("A history is too unlikely under this model to forecast from.")
            path_weights = paths.weight[path] * softmax(joint, axis=(0, 2))
            for visit in np.flatnonzero(paths.wanted[path_rows]):
                moments = np.reshape(np.broadcast_arrays(*latent.at(int(visit))), (2, *joint.shape))
                position = int(visits.position[path_rows][visit])
                pending.setdefault(position, []).append([path_weights, *moments])
                weights, means, sds = map(np.dstack, zip(*pending[position], strict=True))
                if weights[:, 0].sum() > 1 - 1e-7:
                    del pending[position]
                    margin = self.process.margin(flat, self.process.mean_rows[path_rows][[visit]])
                    yield position, summarise(_Forecast(margin, weights, means, sds))


def predict(
    groups: Groups, new: Data, history: Data, schedule: Times | None, prob: float
) -> pd.DataFrame:
    """Return the table of `JointResult.predict` for a discrete family."""
    check_probability(prob)
    index, groups, batches, _ = forecast.planned(groups, new, history, schedule)
    coding = groups.core.design.coding
    levels = coding.names if isinstance(coding, Ranks) and len(coding.names) > 2 else [""]
    table = np.full((len(index), len(levels), len(COLUMNS)), np.nan)
    summarise, most = _probabilities, forecast.most_points(groups, _MOST_POINTS)
    if not isinstance(coding, Ranks):
        # Beside a new group's effect, the error of the parameters adds little to a count's spread.
        summarise, most = _counts, most if groups.node_count == 1 else _FEW_POINTS
    uncertainty = groups.uncertainty.thinned(most)
    for paths, process in batches:
        for position, summary in summarise(_Rows(groups, paths, process), uncertainty, prob):
            table[position] = summary
    frame = pd.DataFrame(table.reshape(-1, len(COLUMNS)), index.repeat(len(levels)), COLUMNS)
    if len(levels) == 1:
        return frame
    return frame.set_index(pd.Index(levels * len(index), name="level"), append=True)


def log_density(groups: Groups, data: Data) -> pd.Series:
    """Return the log probability of each subject's responses in `data`."""

    def of_paths(groups: Groups, paths: Paths, process: Process, _: int) -> Floats:
        points = groups.uncertainty.thinned(forecast.most_points(groups, 4 * _MOST_POINTS)).typical
        latents = _Rows(groups, paths, process).latents(points, draws_for(points))
        return np.array([logsumexp(joint) - np.log(joint[0].size) for _, _, joint in latents])

    return forecast.by_history(groups, data, of_paths)


def _probabilities(
    rows: _Rows, uncertainty: Uncertainty, prob: float
) -> Iterator[tuple[int, Floats]]:
    """Yield each row's position, and the summary of its event's or levels' probabilities.

    The intervals are formed on the logit scale, so that they stay between 0 and 1.
    """
    points, centre = uncertainty.points, uncertainty.typical
    logit = LINKS["logit"]
    shares_draws = isinstance(uncertainty, NormalApproximation)
    count = _DRAWS_FOR_A_SLOPE if shares_draws else _DRAWS_FOR_A_POINT
    coding = rows.groups.core.design.coding
    assert isinstance(coding, Ranks)
    cuts = np.arange(len(coding.names) - 1.0)

    def logits(row: _Forecast) -> Floats:
        above = row.above(cuts)
        if len(cuts) > 1:
            # Turn P(Y > k) into the probability of each level.
            above = -np.diff(np.pad(above, ((0, 0), (1, 1)), constant_values=(1, 0)))
        return logit.apply(np.clip(above, 1e-300, 1 - 1e-16))

    # The estimate of a fit or a bootstrap is one point, so it can have many more latent draws.
    at_estimate = {}
    if len(centre) == 1:
        at_estimate = dict(rows.summaries(centre, draws_for(centre), logits))
    for position, values in rows.summaries(points, count, logits, shares_draws):
        if at_estimate and shares_draws:
            # Moving all the values alike refines the estimate, and keeps the delta method's slopes.
            values = values + at_estimate[position] - values[0]
        elif at_estimate:
            values[0] = at_estimate[position][0]
        table = uncertainty.summarise(values, prob, logit.inverse)
        yield position, table[["estimate", *COLUMNS[1:]]].to_numpy()


def _counts(rows: _Rows, uncertainty: Uncertainty, prob: float) -> Iterator[tuple[int, Floats]]:
    """Yield each row's position, and the mean, sd and limits of its predicted count.

    For a point fit or a bootstrap, the mean is taken at the estimate. The sd and the limits come
    from a mixture over random parameters, so that they allow for the estimate's uncertainty.
    """

    def summary(row: _Forecast) -> Floats:
        counts, above = row.counts()
        # The lowest and the highest count take the tails beyond them, so the masses sum to 1.
        mass = -np.diff(np.r_[1, above[:-1], 0])
        ends = np.searchsorted(np.cumsum(mass), [0.5 - prob / 2, 0.5 + prob / 2])
        mean = mass @ counts
        sd = np.sqrt(mass @ (counts - mean) ** 2)
        return np.array([mean, sd, *counts[np.minimum(ends, len(counts) - 1)]])

    points = uncertainty.typical
    summaries = dict(rows.summaries(points, draws_for(points) // 2, summary))
    if len(points) == 1 and uncertainty.spread.size:
        points = uncertainty.random(np.random.default_rng(0), _MOST_POINTS // 2)
        count = draws_for(points) // 2
        for position, values in rows.summaries(points, count, summary):
            summaries[position][1:] = values[1:]
    return iter(summaries.items())
