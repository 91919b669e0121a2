"""Forecasts for a new site, in a model whose sites' effects are parameters of the mean.

The forecast is a mixture over the new site's effect, by quadrature. A history reweights the nodes,
since a subject's responses say something about their site.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import log_softmax, ndtri

from bayes_jmcm.arrays import Floats
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.design.model.group_columns import GroupColumns
from bayes_jmcm.design.new_data.forecast_visits import Paths
from bayes_jmcm.design.new_data.new_rows import NewRows
from bayes_jmcm.errors import DataWarning, warn
from bayes_jmcm.likelihood.copula.rectangles import as_uniform, even_points
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.links import LINKS
from bayes_jmcm.results.prediction.groups import Groups, new_levels, with_entries
from bayes_jmcm.results.uncertainty.base import Draws, NormalApproximation, Uncertainty

# A single effect has an even grid, out to this many sds, with a step between these two.
_REACH, _LONGEST_STEP, _SHORTEST_STEP = 6.0, 0.5, 0.025
# Several effects have this many Sobol' points. Their dimension is rounded up to a multiple of the
# second number, so that one row's forecast does not depend on how many effects the others need.
_SOBOL_NODES, _SOBOL_DIMENSIONS = 512, 64
# The fewest nodes, by Kish's effective number, that may carry a history's weight in either case.
_FEWEST_ON_GRID, _FEWEST_OF_SOBOL = 2.0, 10.0


@dataclass(frozen=True)
class NewGroups(Groups):
    """New groups. The points hold each column's sd in place of the fitted groups' effects."""

    @classmethod
    def of(cls, core: JointCore, uncertainty: Uncertainty, sds: Floats) -> "NewGroups":
        """Put the `sds`, which have a row for each draw or just one, among the parameters."""
        span = core.layout.spans["effects"]
        if isinstance(uncertainty, Draws):
            return cls(core, Draws(with_entries(uncertainty.draws, span, sds)))
        # A posterior that is held at its estimate has many rows of sds, and a fit has one.
        sd = np.sqrt(np.mean(sds**2, axis=0))
        root = with_entries(uncertainty.spread.T, span, np.zeros(len(sd)))
        held = NormalApproximation(
            with_entries(uncertainty.centre, span, sd),
            np.linalg.qr(root, mode="r").T,
            sampler=lambda rng, count: with_entries(uncertainty.random(rng, count), span, sd),
        )
        return cls(core, held)

    def placed(
        self, process: Process, rows: NewRows | None, paths: Paths, is_joint: bool = False
    ) -> Process:
        """Return the process with a parameter for each new effect that acts on the paths.

        With c columns, effect number i is that of column ``i % c`` in group ``i // c``. Unless
        `is_joint`, the paths are forecast one by one, so each numbers its own groups from 0.
        """
        values, levels = [], []
        subject = paths.visits.subject[paths.has_mean]
        for effect in self.core.design.effects_in_mean:
            if rows is None:
                basis, level = effect.basis, effect.level
            else:
                basis = effect.basis_at(paths.visits)
                level = new_levels(self.core, effect, rows, paths, is_joint)
            level = level[paths.has_mean]
            if not is_joint:
                level = pd.Series(level).groupby(subject).rank("dense").to_numpy(np.int64) - 1
            values.append(basis[paths.has_mean])
            levels += [level] * effect.size
        count = len(levels)
        places = count * np.column_stack(levels) + np.arange(count)
        size = count * (int(places.max(initial=0)) // count + 1)
        return replace(process, groups=GroupColumns(np.hstack(values), places, size))

    def node_count(self, history_length: int) -> int:
        is_single = self._is_single(history_length)
        return len(self._grid(history_length)) if is_single else _SOBOL_NODES

    def at_nodes(
        self, process: Process, points: Floats, history_length: int
    ) -> tuple[Floats, Floats]:
        size, sds = process.groups.size, points[:, self._span]
        if self._is_single(history_length):
            # The first column's effects stand for the sum of them all.
            grid, is_first = self._grid(history_length), np.arange(size) % sds.shape[1] == 0
            effects = grid[:, None, None] * np.linalg.norm(sds, axis=1)[:, None] * is_first
            return with_entries(points, self._span, effects), log_softmax(-(grid**2) / 2)
        dimensions = _SOBOL_DIMENSIONS * math.ceil(size / _SOBOL_DIMENSIONS)
        nodes = ndtri(as_uniform(even_points(dimensions, _SOBOL_NODES)[:, :size]))
        effects = nodes[:, None] * np.tile(sds, size // sds.shape[1])
        return with_entries(points, self._span, effects), log_softmax(np.zeros(_SOBOL_NODES))

    def check_nodes(self, weights: Floats) -> None:
        # The grid has an odd number of nodes.
        fewest = _FEWEST_OF_SOBOL if len(weights) == _SOBOL_NODES else _FEWEST_ON_GRID
        if np.median(1 / np.sum(weights**2, axis=0), axis=0).min() < fewest:
            warn(
                "A subject's responses say so much about their new group's effects that the "
                "integral over those effects is rough, and so is this result. If the group was in "
                "the fit, give known_groups=True.",
                DataWarning,
            )

    def drawn(self, process: Process, point: Floats, rng: np.random.Generator) -> Floats:
        sds, size = point[self._span], process.groups.size
        return with_entries(point, self._span, np.resize(sds, size) * rng.standard_normal(size))

    @property
    def _span(self) -> slice:
        """The place of the sds in a point."""
        count = sum(effect.size for effect in self.core.design.effects_in_mean)
        return slice(self.core.mean.size, self.core.mean.size + count)

    def _is_single(self, history_length: int) -> bool:
        """Whether the effects act as one, whose variance is the sum of theirs.

        Random intercepts do so on a single row, and on a whole subject who stays in their groups.
        """
        effects = self.core.design.effects_in_mean
        are_constant = history_length == 0 or all(effect.holds_subjects for effect in effects)
        is_one = len(effects) == effects[0].size == 1
        return are_constant and (is_one or all(e.terms == ["Intercept"] for e in effects))

    def _grid(self, history_length: int) -> Floats:
        """Return the nodes of the trapezoid rule for a standard normal effect, nearest 0 first.

        The rule is very accurate if its step is under the width of the integrand's features. One
        response tells effects apart on the scale of its own sd, and a history does so more finely.
        """
        step = 0.8 / (self._sharpness * math.sqrt(1 + history_length) + 1e-9)
        count = math.ceil(_REACH / np.clip(step, _SHORTEST_STEP, _LONGEST_STEP))
        grid = np.linspace(-_REACH, _REACH, 2 * count + 1)
        return grid[np.argsort(np.abs(grid), kind="stable")]

    @cached_property
    def _sharpness(self) -> float:
        """How many of its own sds a response moves by, at most, for one sd of the effects."""
        core, centre = self.core, self.uncertainty.centre
        sd = np.quantile(np.linalg.norm(self.uncertainty.typical[:, self._span], axis=1), 0.9)
        response, process = core.design.response, core.process
        at_zero = with_entries(centre, self._span, np.zeros(process.groups.size))
        if process.is_discrete:
            # Each response is measured by a threshold of its latent value, near its median.
            margin = process.margin(at_zero[None])
            value = np.minimum(margin.response_at(np.zeros(1)), np.max(response) - 1)
            moved = replace(margin, predictor=margin.predictor + 0.01)
            rates = np.abs(moved.threshold(value) - margin.threshold(value)) / 0.01
        else:
            # The change between a subject's successive residuals has no group's effect in it.
            mean, link = process.mean(at_zero), LINKS[core.link]
            subject = core.study.visits.subject[core.study.observed]
            changes = np.diff(response - mean)[np.diff(subject) == 0]
            rates = link.slope(link.apply(mean)) / max(np.median(np.abs(changes)), 1e-300)
        return float(sd * np.quantile(rates, 0.99))
