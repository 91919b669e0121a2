"""The copula's kernel, with the points at which it integrates.

The order of integration, the tilts and the points are chosen once, at a rough fit. The likelihood
is then a fixed smooth function, and the same on every call.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayes_jmcm.arrays import Floats, Ints, Tensor, offsets
from bayes_jmcm.errors import DataError
from bayes_jmcm.likelihood.copula.kernel import compile_likelihood
from bayes_jmcm.likelihood.copula.packing import Arrays, DistinctSubjects, with_points
from bayes_jmcm.likelihood.copula.rectangles import Rectangles, best_order
from bayes_jmcm.likelihood.engine import Total
from bayes_jmcm.likelihood.kernel_engine import KernelEngine
from bayes_jmcm.likelihood.kernels import DENSITIES, SCORES, Evaluator
from bayes_jmcm.likelihood.patterns import common_settings
from bayes_jmcm.likelihood.process import Process

# The number of points for one subject's integral.
_FEWEST_POINTS, _MOST_POINTS = 16, 2**14
# Each subject's variance of integration is estimated from this many points, in this many trials.
_TRIAL_POINTS, _TRIALS = 32, 8
# With these points, the variance of an integral falls about as this power of their number.
_RATE = 1.5
# The error of a fit is measured against this many fresh sets of points, each this much finer.
_CHECKS, _FINER = 3, 4
# A limit on memory: the entries of the correlation matrices in one batch of subjects.
_MOST_CELLS = 2_000_000


@dataclass(frozen=True)
class Effort:
    """When to stop adding points: at this `error`, or when points times visits reach `work`.

    The error is the standard deviation that integration leaves in the total log-likelihood.
    """

    error: float
    work: int


# A sampler needs 100 times the evaluations, and an error that is nearly constant does it no harm.
FOR_A_FIT, FOR_SAMPLING = Effort(0.002, 600_000), Effort(0.05, 60_000)


@dataclass(frozen=True)
class IntegrationError:
    """The error in the log-likelihood, and the most that any estimate is off by, in its sds.

    `points` is the median number of points for a subject.
    """

    loglik: float
    estimates: float
    points: int


@dataclass(frozen=True, eq=False)
class CopulaEngine(KernelEngine):
    """The likelihood of discrete responses, by quasi-Monte Carlo integration.

    Attributes
    ----------
    process : Process
        The model in NumPy, which gives the bounds and correlations for choosing order and tilts.
    distinct : DistinctSubjects
        The subjects, with those who have the same likelihood counted once.
    rough_fit : callable
        Takes a likelihood, and returns coordinates near its maximum.
    least_points : int
        The fewest points for a subject, which the user may set.
    parent : CopulaEngine, optional
        The engine whose rough fit this one shares.
    """

    process: Process
    distinct: DistinctSubjects
    rough_fit: Callable[[Total], Floats]
    least_points: int
    effort: Effort = FOR_A_FIT
    parent: "CopulaEngine | None" = None

    @cached_property
    def evaluator(self) -> Evaluator:
        arrays, variances = (self.parent or self)._tuned
        points = _allotted(variances * arrays.weights**2, self.distinct.sizes, self.effort)
        # A single response's probability is exact, and needs only one point.
        points = np.where(self.distinct.sizes > 1, np.maximum(points, self.least_points), 1)
        return self._at_points(arrays, points, seed=0)

    @property
    def subject_places(self) -> Ints:
        return self.distinct.places

    def with_response(self, packed_response: Tensor, response: Tensor) -> Tensor:
        raise DataError(
            "A discrete family's integration is fitted to its responses. For other ones, build "
            "another JointModel, or use a result's log_density."
        )

    def scores(self, coordinates: Floats, inverse_nu: float) -> Floats:
        return self.evaluator.run(coordinates, inverse_nu, SCORES)[1][self.subject_places]

    @cached_property
    def for_sampling(self) -> "CopulaEngine":
        return replace(self, effort=FOR_SAMPLING, parent=self)

    def error(self, coordinates: Floats, root: Floats) -> IntegrationError:
        """Measure the error by finer points. ``root @ root.T`` is the estimates' covariance."""
        arrays, (value, gradient) = self.evaluator.arrays, self.evaluator(coordinates, 0.0)
        finer = np.minimum(_FINER * arrays.points, max(_MOST_POINTS, int(arrays.points.max())))
        checks = [
            self._at_points(arrays, finer, seed)(coordinates, 0.0)
            for seed in range(_TRIALS + 1, _TRIALS + 1 + _CHECKS)
        ]
        # One Newton step on a change in the gradient gives the change in the estimates.
        # Its length in these units bounds the change in any estimate, over its standard error.
        shifts = np.array([(other - gradient) @ root for _, other in checks])
        return IntegrationError(
            float(np.sqrt(np.mean([(other - value) ** 2 for other, _ in checks]))),
            float(np.sqrt(np.mean(np.sum(shifts**2, axis=1)))),
            int(np.median(arrays.points[arrays.points > 1])),
        )

    def _at_points(self, arrays: Arrays, points: Ints, seed: int) -> Evaluator:
        """Return the kernel with each subject's number of `points`, scrambled by this `seed`."""
        recipes = self.parametrization.kernel_recipe, self.process.margin_type.interval
        return Evaluator(compile_likelihood, recipes, with_points(arrays, points, seed))

    @cached_property
    def _tuned(self) -> tuple[Arrays, Floats]:
        """The arrays, and the variance of each distinct subject's log probability in a trial.

        The rough fit integrates in the order of the visits, with no tilts. The order and the tilts
        are chosen there, and the trials then differ only in how their points are scrambled.
        """
        link = self.process.margin_type.links.index(self.process.link)
        settings = [*common_settings(self.design, self.parametrization), link]
        responses, few = self.distinct.responses, np.full(len(self.distinct.sizes), _TRIAL_POINTS)
        pack = partial(self.distinct.pack, serial=self.parametrization, settings=settings)
        untilted = pack(responses, np.zeros(len(responses)))
        rough = self.rough_fit(self._at_points(untilted, few, seed=0))
        arrays = pack(*self._ordered_and_tilted(np.append(rough, np.inf)))
        trials = [
            self._at_points(arrays, few, seed).run(rough, 0.0, DENSITIES)[2]
            for seed in range(1, _TRIALS + 1)
        ]
        with np.errstate(invalid="ignore"):
            return arrays, np.nan_to_num(np.var(trials, axis=0, ddof=1), nan=1.0)

    def _ordered_and_tilted(self, point: Floats) -> tuple[Ints, Floats]:
        """Return the responses in their best order of integration at a point, and their tilts."""
        [low], [high] = self.process.margin(point[None]).bounds(self.design.response)
        starts = offsets(self.distinct.sizes)
        ordered, tilts = np.zeros(starts[-1], np.int64), np.zeros(starts[-1])
        batches = self.design.study.alike_subjects(_MOST_CELLS, self.distinct.examples)
        for subjects, is_observed, responses in batches:
            [correlation] = self.process.matrices(point[None], subjects, is_observed)
            order = best_order(correlation, low[responses], high[responses])
            places = starts[self.distinct.places[subjects], None] + np.arange(responses.shape[1])
            ordered[places] = np.take_along_axis(responses, order, axis=1)
            tilts[places] = Rectangles.of(
                correlation, low[responses], high[responses], order
            ).tilts()
        return ordered, tilts


def _allotted(variances: Floats, sizes: Ints, effort: Effort) -> Ints:
    """Return each subject's number of points, which is a power of two.

    Points are doubled for the subjects where that removes the most variance for the work.

    `variances` holds what each subject adds to the total's variance at `_TRIAL_POINTS` points, and
    `sizes` their numbers of responses.
    """
    # A quarter of the work is spread evenly, as the variances hold only near the rough fit.
    even = 2 ** int(np.log2(effort.work / 4 / sizes.sum()).clip(0, 10))
    points = np.full(len(sizes), max(even, _FEWEST_POINTS))
    while True:
        left = variances * (_TRIAL_POINTS / points) ** _RATE
        gain = np.where(points < _MOST_POINTS, left / (points * sizes), 0)
        # Subjects whose gain is near the best are doubled together, which takes fewer rounds.
        chosen = np.flatnonzero((gain > 0) & (gain >= gain.max() / 1.2))
        chosen = chosen[np.cumsum((points * sizes)[chosen]) <= effort.work - points @ sizes]
        if left.sum() <= effort.error**2 or len(chosen) == 0:
            return points
        points[chosen] *= 2
