"""The copula's kernel, with the points at which it integrates.

The order of integration, the tilts and the points are chosen once, at a rough fit. The likelihood
is then a fixed smooth function, and the same on every call.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_jmcm.arrays import Floats, Ints, Tensor, offsets
from bayes_jmcm.compiled.pointers import Bound
from bayes_jmcm.covariance.structure import Structure
from bayes_jmcm.errors import DataError
from bayes_jmcm.likelihood.copula import kernel
from bayes_jmcm.likelihood.copula.kernel import Kind
from bayes_jmcm.likelihood.copula.packing import Arrays, Distinct, with_points
from bayes_jmcm.likelihood.copula.process import CopulaProcess
from bayes_jmcm.likelihood.copula.rectangles import Rectangles, best_order
from bayes_jmcm.likelihood.engine import Engine, Total
from bayes_jmcm.likelihood.mixed.kernel import DENSITIES, GRADIENT, SCORES
from bayes_jmcm.likelihood.mixed.structured import recipe_of
from bayes_jmcm.likelihood.native import native, weighted

_FEWEST_POINTS, _MOST_POINTS = 16, 2**14
_TRIAL_POINTS, _TRIALS = 32, 8
# With these points, the variance of an integral falls about as this power of their number.
_RATE = 1.5
_CHECKS, _FINER = 3, 4
_MOST_CELLS = 2_000_000


@dataclass(frozen=True)
class Effort:
    """Points are added until the log-likelihood's `error` is met, or the points times visits."""

    error: float
    work: int


# A sampler needs 100 times the evaluations, and an error that is nearly constant does it no harm.
FOR_A_FIT, FOR_SAMPLING = Effort(0.002, 600_000), Effort(0.05, 60_000)


@dataclass(frozen=True)
class IntegrationError:
    """That of the log-likelihood, and the most that any estimate is off by, in its sds.

    `points` is the usual number for a subject.
    """

    loglik: float
    estimates: float
    points: int


@dataclass(frozen=True, eq=False)
class CopulaEngine(Engine):
    """
    Attributes
    ----------
    rough_fit : callable
        From a likelihood to coordinates near its maximum.
    least_points : int
    parent : CopulaEngine, optional
        The engine whose rough fit this one shares.
    """

    process: CopulaProcess
    distinct: Distinct
    rough_fit: Callable[[Total], Floats]
    least_points: int
    effort: Effort = FOR_A_FIT
    parent: "CopulaEngine | None" = None

    def total(self, weights: Floats | None = None) -> Total:
        return _Evaluator(self.kind, self.arrays._replace(weights=self.distinct.weights(weights)))

    def native(self) -> Bound:
        function = kernel.compile_likelihood(self.kind)
        return native(function, (GRADIENT, self.arrays), self.arrays.weights, weighted)

    def by_subject(self, coordinates: Floats, inverse_nu: float) -> tuple[Floats, Floats]:
        """Discrete responses have no distances."""
        values = _Evaluator(self.kind, self.arrays).run(coordinates, DENSITIES)[0]
        return values[self.distinct.kind], np.full(len(self.distinct.kind), np.nan)

    def scores(self, coordinates: Floats, inverse_nu: float) -> Floats:
        return _Evaluator(self.kind, self.arrays).run(coordinates, SCORES)[1][self.distinct.kind]

    def log_density(
        self, response: Tensor, coordinates: Tensor, inverse_nu: Tensor, is_data: bool
    ) -> Tensor:
        from bayes_jmcm.likelihood.copula import ops

        if not is_data:
            raise DataError(
                "A discrete family's integration is fitted to its responses. For other ones, build "
                "another JointModel, or use a result's log_density."
            )
        return ops.log_density(self.kind, self.arrays, self.distinct.kind, coordinates, inverse_nu)

    @cached_property
    def for_sampling(self) -> "CopulaEngine":
        return replace(self, effort=FOR_SAMPLING, parent=self)

    def error(self, coordinates: Floats, root: Floats) -> IntegrationError:
        """From fresh and finer points. ``root @ root.T`` is the covariance of the estimates."""
        points, (value, gradient) = self.arrays.points, self.total()(coordinates, 0.0)
        finer = np.minimum(_FINER * points, max(_MOST_POINTS, int(points.max())))
        others = [
            _Evaluator(self.kind, with_points(self.arrays, finer, seed))(coordinates, 0.0)
            for seed in range(_TRIALS + 1, _TRIALS + 1 + _CHECKS)
        ]
        shifts = np.array([(other - gradient) @ root for _, other in others])
        return IntegrationError(
            float(np.sqrt(np.mean([(other - value) ** 2 for other, _ in others]))),
            float(np.sqrt(np.mean(np.sum(shifts**2, axis=1)))),
            int(np.median(points[points > 1])),
        )

    @property
    def kind(self) -> Kind:
        return recipe_of(self.parametrization), self.process.kind.interval

    @cached_property
    def arrays(self) -> Arrays:
        arrays, variances = (self.parent or self)._tuned
        points = _allotted(variances * arrays.weights**2, self.distinct.sizes, self.effort)
        points = np.where(self.distinct.sizes > 1, np.maximum(points, self.least_points), 1)
        return with_points(arrays, points, seed=0)

    @cached_property
    def _tuned(self) -> tuple[Arrays, Floats]:
        """The arrays, and the variance of each distinct subject's log probability in a trial."""
        structure, responses = self.parametrization, self.distinct.responses
        setting = structure.setting if isinstance(structure, Structure) else 0.0
        settings = [setting, self.process.kind.links.index(self.process.link)]
        few = np.full(len(self.distinct.examples), _TRIAL_POINTS)
        plain = self.distinct.pack(responses, np.zeros(len(responses)), settings)
        near = self.rough_fit(_Evaluator(self.kind, with_points(plain, few, seed=0)))
        arrays = self.distinct.pack(*self._ordered_and_tilted(np.append(near, np.inf)), settings)
        trials = [
            _Evaluator(self.kind, with_points(arrays, few, seed)).run(near, DENSITIES)[0]
            for seed in range(1, _TRIALS + 1)
        ]
        with np.errstate(invalid="ignore"):
            return arrays, np.nan_to_num(np.var(trials, axis=0, ddof=1), nan=1.0)

    def _ordered_and_tilted(self, point: Floats) -> tuple[Ints, Floats]:
        study, examples, responses = (
            self.design.study,
            self.distinct.examples,
            self.distinct.responses,
        )
        [low], [high] = self.process.margin(point[None]).bounds(self.design.response)
        starts, tilts = offsets(self.distinct.sizes), np.zeros(len(responses))
        for own in study.pairs.alike(examples, study.observed, _MOST_CELLS):
            seen = np.flatnonzero(study.observed[study.visits.rows_of(own[0])])
            places = starts[self.distinct.kind[own], None] + np.arange(len(seen))
            rows = responses[places]
            given = (
                self.process.matrices(point[None], own)[0][:, seen[:, None], seen],
                low[rows],
                high[rows],
            )
            order = best_order(*given)
            responses[places] = np.take_along_axis(rows, order, axis=1)
            tilts[places] = Rectangles.of(*given, order).tilts()
        return responses, tilts


def _allotted(variances: Floats, sizes: Ints, effort: Effort) -> Ints:
    """Powers of two, doubled where that takes most from the variance for the work."""
    # A quarter of the work is spread evenly, as the variances hold only near the rough fit.
    even = 2 ** int(np.log2(effort.work / 4 / sizes.sum()).clip(0, 10))
    points = np.full(len(sizes), max(even, _FEWEST_POINTS))
    while True:
        left = variances * (_TRIAL_POINTS / points) ** _RATE
        gain = np.where(points < _MOST_POINTS, left / (points * sizes), 0)
        chosen = np.flatnonzero((gain > 0) & (gain >= gain.max() / 1.2))
        chosen = chosen[np.cumsum((points * sizes)[chosen]) <= effort.work - points @ sizes]
        if left.sum() <= effort.error**2 or len(chosen) == 0:
            return points
        points[chosen] *= 2


@dataclass(frozen=True, eq=False)
class _Evaluator:
    """It holds only arrays, so it is cheap to send to a worker."""

    kind: Kind
    arrays: Arrays

    def run(self, coordinates: Floats, wanted: int) -> tuple[Floats, Floats]:
        function = kernel.compile_likelihood(self.kind)
        return function(np.array(coordinates, np.float64), 0.0, wanted, self.arrays)

    def __call__(self, coordinates: Floats, inverse_nu: float) -> tuple[float, Floats]:
        values, [gradient] = self.run(coordinates, GRADIENT)
        is_possible = np.isfinite(values).all()
        return float(values @ self.arrays.weights) if is_possible else -np.inf, gradient
