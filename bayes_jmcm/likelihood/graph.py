"""The graph engine: the likelihood from a parametrization's PyTensor transform alone.

Subjects are padded to a common number of visits, with unit variance and no dependence, and factored
as one batch. A transform in which later visits change the earlier ones can't be padded, and gets a
batch for each number of visits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, node_rewriter
from pytensor.tensor.basic import AllocDiag
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.rewriting.basic import register_specialize

from bayes_jmcm import limits
from bayes_jmcm.arrays import Floats, Ints, Tensor, ranges
from bayes_jmcm.covariance.base import band_positions
from bayes_jmcm.likelihood.engine import Engine, Total


@register_specialize
@node_rewriter([Blockwise])
def compile_batched_diagonals(_: Any, node: Apply) -> list[Tensor] | None:
    """The gradient of a batched Cholesky factorisation has a step that would run in Python."""
    if not isinstance(node.op.core_op, AllocDiag) or node.op.core_op.offset:
        return None
    [values] = node.inputs
    on_diagonal = pt.eye(values.shape[-1], dtype="bool")
    return [pt.where(on_diagonal, values[..., None], 0).astype(values.dtype)]


@dataclass(frozen=True, eq=False)
class GraphEngine(Engine):
    def __post_init__(self) -> None:
        sizes = self.design.study.visits.sizes
        limits.check(
            len(sizes) * int(sizes.max()) ** 2,
            limits.PAIRS,
            "Too many matrix entries for the graph engine",
            'Use a built-in parametrization with engine="compiled".',
        )

    def total(self, weights: Floats | None = None) -> Total:
        counts = np.ones(len(self.design.study.visits.subjects)) if weights is None else weights

        def total(coordinates: Floats, inverse_nu: float) -> tuple[float, Floats]:
            value, gradient = self._compiled(coordinates, inverse_nu, counts)[:2]
            return (-np.inf if np.isnan(value) else float(value)), gradient

        return total

    def by_subject(self, coordinates: Floats, inverse_nu: float) -> tuple[Floats, Floats]:
        weights = np.ones(len(self.design.study.visits.subjects))
        return tuple(self._compiled(coordinates, inverse_nu, weights)[2:])

    def scores(self, coordinates: Floats, inverse_nu: float) -> Floats:
        count = len(self.design.study.visits.subjects)
        alone = (np.eye(1, count, i)[0] for i in range(count))
        return np.array([self._compiled(coordinates, inverse_nu, weights)[1] for weights in alone])

    def log_density(
        self, response: Tensor, coordinates: Tensor, inverse_nu: Tensor, is_data: bool
    ) -> Tensor:
        return self._graph(response, coordinates, inverse_nu)[0]

    @cached_property
    def _compiled(self) -> Any:
        coordinates, inverse_nu, weights = pt.dvector(), pt.dscalar(), pt.dvector()
        values, distances = self._graph(
            pytensor.shared(self.design.response), coordinates, inverse_nu
        )
        total = (weights * values).sum()
        gradient, slope = pytensor.grad(
            total, [coordinates, inverse_nu], disconnected_inputs="ignore"
        )
        outputs = [total, pt.concatenate([gradient, [-inverse_nu * slope]]), values, distances]
        return pytensor.function(
            [coordinates, inverse_nu, weights], outputs, allow_input_downcast=True
        )

    def predictors(self, coordinates: Tensor) -> list[Tensor]:
        """The linear predictors of the mean, the log variance and the dependence."""
        return [
            pytensor.shared(part.basis)
            @ coordinates[pytensor.shared(np.arange(span.start, span.stop))]
            for part, span in zip(
                self.design.parts.values(), self.design.spans.values(), strict=True
            )
        ]

    def _graph(
        self, response: Tensor, coordinates: Tensor, inverse_nu: Tensor
    ) -> tuple[Tensor, Tensor]:
        study = self.design.study
        mean, log_variance, dependence = self.predictors(coordinates)
        residual = response - (pt.exp(mean) if self.log_link else mean)
        sizes = study.visits.sizes
        batches = [np.arange(len(sizes))]
        if not self.parametrization.is_nested:
            batches = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        results = [
            self._batch(subjects, residual, log_variance, dependence) for subjects in batches
        ]
        rank = pytensor.shared(np.argsort(np.concatenate(batches)))
        distance, log_det = (pt.concatenate(pieces)[rank] for pieces in zip(*results, strict=True))
        size = pytensor.shared(study.response_counts.astype(float))
        normal = -0.5 * (size * np.log(2 * np.pi) + distance)
        if self.is_normal:
            return normal - log_det, distance
        # Past this, the difference of log gammas is all rounding, and t is as good as normal.
        nu = 1 / pt.maximum(inverse_nu, 1e-8)
        t = pt.gammaln((nu + size) / 2) - pt.gammaln(nu / 2) - size / 2 * pt.log(np.pi * nu)
        t -= (nu + size) / 2 * pt.log1p(distance / nu)
        return pt.where(inverse_nu > 1e-8, t, normal) - log_det, distance

    def _batch(
        self, subjects: Ints, residual: Tensor, log_variance: Tensor, dependence: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The squared distances and half log determinants of some subjects."""
        study = self.design.study
        visits, pairs = study.visits, study.pairs
        sizes = visits.sizes[subjects]
        size, rows = sizes.max(), ranges(visits.starts[subjects], sizes)
        slot, visit = np.repeat(np.arange(len(subjects)), sizes), ranges(0 * sizes, sizes)
        # Index -1 picks the padding value.
        row_at = np.full((len(subjects), size), -1)
        row_at[slot, visit] = rows
        response_of_row = np.where(study.observed, np.cumsum(study.observed) - 1, -1)
        response_at = np.append(response_of_row, -1)[row_at]
        pair_at = np.full((len(subjects), size * (size - 1) // 2), -1)
        own_pairs = ranges(pairs.starts[subjects], np.diff(pairs.starts)[subjects])
        pair_at[np.repeat(slot, pairs.widths[rows]), band_positions(visit, pairs.widths[rows])] = (
            own_pairs
        )

        def padded(values: Tensor, index: Ints, padding: float) -> Tensor:
            return pt.concatenate([values, np.array([padding])])[pytensor.shared(index)]

        factor = self.parametrization.cholesky(
            padded(log_variance, row_at, 0.0),
            padded(dependence, pair_at, self.parametrization.independence),
        )
        present = pytensor.shared((response_at >= 0).astype(float))
        if not study.observed.all():
            kept = factor * present[..., None]
            identity_where_missed = pt.eye(factor.shape[-1]) * (1 - present[..., None])
            factor = pt.linalg.cholesky(kept @ kept.mT + identity_where_missed)
        whitened = pt.linalg.solve_triangular(
            factor, padded(residual, response_at, 0.0), lower=True, b_ndim=1
        )
        log_diagonal = pt.log(pt.abs(pt.diagonal(factor, axis1=-2, axis2=-1)))
        return (present * whitened**2).sum(-1), (present * log_diagonal).sum(-1)
