"""Forecasts for a new site, in a model whose sites' effects are parameters of the mean.

The forecast is a mixture over the new site's effect, by quadrature. A subject's responses say
something about their site, so a history reweights the nodes. They are first placed where a normal
approximation expects that weight to be.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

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

# A single effect has a grid out to this many sds, with a step between the other two numbers.
_REACH, _LONGEST_STEP, _SHORTEST_STEP = 6.0, 0.5, 0.025
# With a history the grid is stretched from the centre outward, and needs this many nodes.
_NODES_FOR_A_HISTORY = 61
# Several effects have this many Sobol' points. Their dimension is rounded up to a multiple of the
# second number, so that one row's forecast does not depend on how many effects the others need.
_SOBOL_NODES, _SOBOL_DIMENSIONS = 1024, 64
# The nodes are spread as if a history held this share of its information, to cover the tails.
_CAUTION = 0.5
# The fewest nodes, by Kish's effective number, that may carry a history's weight in either case.
_FEWEST_ON_GRID, _FEWEST_OF_SOBOL = 3.0, 100.0


@dataclass(frozen=True)
class NewGroups(Groups):
    """New groups. The points hold each column's sd in place of the fitted groups' effects.

    `has_history` says that the forecast is conditional on responses, and `are_nested` that each of
    those subjects stays in their groups.
    """

    has_history: bool = False
    are_nested: bool = True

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

    def suited_to(self, rows: NewRows) -> "NewGroups":
        if np.isnan(rows.response).all():
            return self
        effects = self.core.design.effects_in_mean
        are_nested = all(e.holds_subjects and not rows.changes_group(e) for e in effects)
        return replace(self, has_history=True, are_nested=are_nested)

    @cached_property
    def node_count(self) -> int:
        """The number of nodes. A grid's step must be under the sd of one response."""
        if not self._is_single:
            return _SOBOL_NODES
        step = np.clip(0.8 / (self._sharpness + 1e-9), _SHORTEST_STEP, _LONGEST_STEP)
        return max(2 * math.ceil(_REACH / step) + 1, _NODES_FOR_A_HISTORY * self.has_history)

    def at_nodes(
        self, process: Process, points: Floats, paths: Paths, path: int
    ) -> tuple[Floats, Floats]:
        size, sds = process.groups.size, points[:, self._span]
        # This maps standard normal values to the effects, and has shape (points, effects, values).
        if self._is_single:
            # The first column's effects stand for the sum of them all.
            is_first = np.arange(size) % sds.shape[1] == 0
            to_effects = (np.linalg.norm(sds, axis=1)[:, None] * is_first)[..., None]
        else:
            to_effects = np.tile(sds, size // sds.shape[1])[..., None] * np.eye(size)
        at_zero = with_entries(points, self._span, np.zeros(size))
        centre, root = _rough_posterior(process, at_zero, to_effects, paths, path)
        nodes, log_weights = (self._grid if self._is_single else self._sobol)(centre, root)
        return with_entries(points, self._span, np.matvec(to_effects, nodes)), log_weights

    def check_nodes(self, weights: Floats) -> None:
        fewest = _FEWEST_ON_GRID if self._is_single else _FEWEST_OF_SOBOL
        if np.median(1 / np.sum(weights**2, axis=0), axis=0).min() < fewest:
            warn(
                "The integral over a new group's effects is rough for some subject, and so is "
                "their result. Their responses may be far from anything that the model expects, so "
                "check them. If their group was in the fit, give known_groups=True.",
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

    @property
    def _is_single(self) -> bool:
        """Whether the effects act as one, whose variance is the sum of theirs.

        Random intercepts do so on a single row, and on a whole subject who stays in their groups.
        """
        effects = self.core.design.effects_in_mean
        is_one = len(effects) == effects[0].size == 1
        return self.are_nested and (is_one or all(e.terms == ["Intercept"] for e in effects))

    def _grid(self, centre: Floats, root: Floats) -> tuple[Floats, Floats]:
        """Return the trapezoid rule's nodes for one standard normal value, and their log weights.

        The rule is very accurate for a smooth integrand. With a history it is applied to u, where
        the value is centre + width * sinh(u). That resolves a narrow peak, and still reaches the
        tails. The node at the centre comes first.
        """
        even = np.linspace(-1, 1, self.node_count)
        even = even[np.argsort(np.abs(even), kind="stable"), None]
        nodes, lengths = _REACH * even * np.ones(len(centre)), np.array(2 * _REACH)
        if self.has_history:
            width = 2 * root[:, 0, 0]
            reach = np.arcsinh((_REACH + np.abs(centre[:, 0])) / width)
            nodes = centre[:, 0] + width * np.sinh(reach * even)
            lengths = 2 * reach * width * np.cosh(reach * even)
        weights = lengths / (self.node_count - 1) / math.sqrt(2 * math.pi)
        return nodes[..., None], np.log(weights) - nodes**2 / 2

    def _sobol(self, centre: Floats, root: Floats) -> tuple[Floats, Floats]:
        """Return quasi-random nodes for several standard normal values, and their log weights.

        This is importance sampling from the normal distribution with this `centre` and `root`.
        """
        size = centre.shape[1]
        dimensions = _SOBOL_DIMENSIONS * math.ceil(size / _SOBOL_DIMENSIONS)
        noise = ndtri(as_uniform(even_points(dimensions, _SOBOL_NODES)[:, None, :size]))
        nodes = centre + np.matvec(root, noise)
        log_ratio = np.sum(noise**2 - nodes**2, axis=-1) / 2 + np.linalg.slogdet(root)[1]
        return nodes, log_ratio - math.log(_SOBOL_NODES)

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


def _rough_posterior(
    process: Process, at_zero: Floats, to_effects: Floats, paths: Paths, path: int
) -> tuple[Floats, Floats]:
    """Return a rough mean of the standardised effects given a path's responses, and a wide root.

    `at_zero` has the parameter points with the effects at zero. Each response is turned into a
    guess at its linear predictor, as in a GLM's working response, which makes the model linear.
    """
    visits, size = paths.visits.rows_of(path), to_effects.shape[-1]
    is_observed = ~np.isnan(paths.response[visits])
    if not is_observed.any():
        return np.zeros((len(at_zero), size)), np.tile(np.eye(size), (len(at_zero), 1, 1))
    y, rows = paths.response[visits][is_observed], process.mean_rows[visits][is_observed]
    matrix = process.matrices(at_zero, np.array([path]), is_observed)[:, 0]
    if process.is_discrete:
        margin = process.margin(at_zero, rows)
        guess, variance = margin.working_response(y)
        residual, scale = guess - margin.predictor, np.sqrt(variance) + 0 * margin.predictor
    elif process.link == "log":
        level = np.maximum(y, np.sqrt(np.diagonal(matrix, axis1=1, axis2=2)))
        residual, scale = np.log(level / process.mean(at_zero, rows)) + y / level - 1, 1 / level
    else:
        residual = y - process.mean(at_zero, rows)
        scale = np.ones(residual.shape)
    loadings = process.groups.predictor(to_effects.mT, rows) / scale[:, None]
    weighted = np.linalg.solve(matrix + 1e-10 * matrix * np.eye(len(y)), loadings.mT).mT
    information, score = weighted @ loadings.mT, np.matvec(weighted, residual / scale)
    centre = np.linalg.solve(np.eye(size) + information, score[..., None])[..., 0]
    return centre, np.linalg.inv(np.linalg.cholesky(np.eye(size) + _CAUTION * information)).mT
