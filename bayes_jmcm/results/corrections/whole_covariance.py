"""The covariance V of all the responses, and its derivatives, without a matrix of that size.

V = B + U U', where B has a block for each subject and U holds the effects of other groupings, such
as sites. U is called the *loadings*, and plays the part of sigma Z Lambda in lme4.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bayes_jmcm import limits
from bayes_jmcm.arrays import Floats, Ints, offsets
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.likelihood.patterns import covariance_signatures

# The step of the central differences of V, in standard errors.
_STEP = 1e-3
# The most cells of B, over all directions, that `derivatives` computes in one step.
_CELLS_AT_ONCE = 5_000_000
# A cluster's dense matrix costs the cube of its responses.
_CLUSTER_RESPONSES, _CLUSTER_CELLS = 3_000, 100_000_000


@dataclass(frozen=True)
class Batch:
    """The subjects, or the clusters of subjects, that have m responses.

    Attributes
    ----------
    rows : shape (units, m)
        The positions of each subject's or cluster's responses among all the responses.
    cells : shape (units, m, m)
        Where their blocks of B lie among the cells of the distinct matrices. The entries between
        two subjects have -1.
    """

    rows: Ints
    cells: Ints


class WholeCovariance:
    """Products with V, with its inverse and with its derivatives, at the parameters `point`.

    Subjects with the same design have the same block of B, so it is computed once, for one example
    subject. The distinct blocks are flattened into one vector of *cells*, which each `Batch`
    indexes.
    """

    def __init__(self, core: JointCore, point: Floats) -> None:
        self.core, self.point = core, point
        study, visits = core.study, core.study.visits
        limits.check(
            int(np.sum(visits.sizes**2)),
            limits.DESIGN_CELLS,
            "Too many cells in the subjects' covariance matrices",
            "With this much data, the plain tests hold.",
        )
        signatures = covariance_signatures(core.design, *core.design.variance.basis.T)
        _, examples, kind = np.unique(signatures, return_index=True, return_inverse=True)
        # Examples whose visits are paired alike can be computed in one batch.
        alike: dict[bytes, list[int]] = {}
        for i, subject in enumerate(examples):
            alike.setdefault(study.pairs.widths[visits.rows_of(subject)].tobytes(), []).append(i)
        order = np.concatenate(list(alike.values()))
        self._examples = [examples[members] for members in alike.values()]
        starts = offsets(visits.sizes[examples[order]] ** 2)
        # `first_cell` is where each subject's block starts among the cells.
        first_cell, self._cell_count = starts[np.argsort(order)][kind], int(starts[-1])

        observed = np.flatnonzero(study.observed)
        self._subject = subject = visits.subject[observed]
        # Each response's place among its subject's visits, and where its row of cells starts.
        self._within = observed - visits.starts[subject]
        self._row_start = first_cell[subject] + visits.sizes[subject] * self._within
        self.batches = self._batched(subject)

    @cached_property
    def roots(self) -> list[Floats]:
        """For each batch, the Cholesky factors of its blocks of B."""
        [cells] = self._cells(self.point[None])
        return [np.linalg.cholesky(cells[batch.cells]) for batch in self.batches]

    def has_room_for(self, count: int) -> bool:
        """Whether `traces` can hold the clusters' dense derivatives in `count` directions."""
        clusters = self.core.clusters
        sizes = np.bincount(clusters.of_subject[self._subject])
        return clusters.are_subjects or bool(
            sizes.max() <= _CLUSTER_RESPONSES and count * (sizes @ sizes) <= 3 * _CLUSTER_CELLS
        )

    def by_cluster(self, job: str, instead: str) -> list[Batch]:
        """Batches of the independent clusters, for a `job` that needs their dense matrices.

        If those would be too large, the error names the `job` and advises `instead`.
        """
        clusters = self.core.clusters
        if clusters.are_subjects:
            return self.batches
        cluster = clusters.of_subject[self._subject]
        sizes = np.bincount(cluster)
        what = f"responses in the {clusters.in_words()} for {job}"
        largest = int(sizes.max())
        limits.check(largest, _CLUSTER_RESPONSES, f"One group has too many {what}", instead)
        limits.check(int(sizes @ sizes), _CLUSTER_CELLS, f"Too many pairs of {what}", instead)
        return self._batched(cluster)

    def matrices(self, batches: list[Batch], point: Floats) -> Iterator[Floats]:
        """For each batch of clusters, its blocks of V, with shape (clusters, m, m)."""
        # The index -1, between two subjects, picks the zero that is appended.
        cells = np.append(self._cells(point[None])[0], 0.0)
        loadings = list(self._loadings_by_term(point))
        for batch in batches:
            blocks = cells[batch.cells]
            for values, level in loadings:
                is_shared = level[batch.rows][:, :, None] == level[batch.rows][:, None]
                blocks += values[batch.rows] @ values[batch.rows].mT * is_shared
            yield blocks

    def solve(self, columns: Floats) -> Floats:
        """Return V^-1 times some columns, by Woodbury's identity.

        V^-1 = B^-1 - B^-1 U (I + U' B^-1 U)^-1 U' B^-1.
        """
        within = self._block_product(self._inverses, columns)
        if not self.core.design.other_groupings:
            return within
        # A symmetric ordering and no pivoting keep the factor of nested groupings sparse.
        factor = splu(self._effect_precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        effects = factor.solve(self._loadings.T @ within)
        return within - self._block_product(self._inverses, self._loadings @ effects)

    def standardised_effects(self, residual: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the dense precision of the effects that U multiplies, given the data.

        They are in order of term, then of level, and then of the term's column.
        """
        precision = self._effect_precision.toarray()
        within = self._block_product(self._inverses, residual[:, None])[:, 0]
        return np.linalg.solve(precision, self._loadings.T @ within), precision

    def derivatives(self, point: Floats, directions: Floats, columns: Floats) -> Iterator[Floats]:
        """V's derivative at a `point` along each row of `directions`, times some columns."""
        count = max(_CELLS_AT_ONCE // self._cell_count, 1)
        for start in range(0, len(directions), count):
            steps = _STEP * directions[start : start + count]
            changes = self._cells(point + steps) - self._cells(point - steps)
            for step, change in zip(steps, changes, strict=True):
                blocks = [change[batch.cells] for batch in self.batches]
                product = self._block_product(blocks, columns)
                if self.core.design.other_groupings:
                    above, below = (self._loadings_at(point + s) for s in (step, -step))
                    product += above @ (above.T @ columns) - below @ (below.T @ columns)
                yield product / (2 * _STEP)

    def traces(self, point: Floats, directions: Floats) -> Floats:
        """The matrix of tr(V^-1 V_i V^-1 V_j), for the derivatives V_i that `derivatives` has."""
        batches = self._batched(self.core.clusters.of_subject[self._subject])
        changes = [
            [self.matrices(batches, point + sign * _STEP * direction) for sign in (1, -1)]
            for direction in directions
        ]
        traces = np.zeros((len(directions), len(directions)))
        for blocks in self.matrices(batches, self.point):
            inverse = np.linalg.inv(np.linalg.cholesky(blocks))
            differences = (next(up) - next(down) for up, down in changes)
            whitened = np.array([(inverse @ each @ inverse.mT).ravel() for each in differences])
            traces += whitened @ whitened.T / (2 * _STEP) ** 2
        return traces

    def _cells(self, points: Floats) -> Floats:
        """Return the distinct blocks of B at each point, flattened to shape (points, cells)."""
        process = self.core.process.given_groups()
        matrices = [process.matrices(points, subjects) for subjects in self._examples]
        return np.hstack([batch.reshape(len(points), -1) for batch in matrices])

    def _block_product(self, blocks: list[Floats], columns: Floats) -> Floats:
        """Multiply `columns` by the block-diagonal matrix that has `blocks` for each batch."""
        product = np.empty(columns.shape)
        for batch, matrices in zip(self.batches, blocks, strict=True):
            product[batch.rows] = matrices @ columns[batch.rows]
        return product

    @cached_property
    def _inverses(self) -> list[Floats]:
        """For each batch, the inverses of its blocks of B."""
        return [inverse.mT @ inverse for inverse in map(np.linalg.inv, self.roots)]

    @cached_property
    def _loadings(self) -> sparse.csr_array:
        return self._loadings_at(self.point)

    @cached_property
    def _effect_precision(self) -> sparse.csc_array:
        """I + U' B^-1 U, the precision of the standardised group effects given the responses."""
        precision = sparse.eye_array(self._loadings.shape[1])
        for batch, blocks in zip(self.batches, self._inverses, strict=True):
            loadings, places = self._loadings[batch.rows.ravel()], np.arange(len(blocks) + 1)
            precision += loadings.T @ (sparse.bsr_array((blocks, places[:-1], places)) @ loadings)
        return sparse.csc_array(precision)

    def _loadings_at(self, point: Floats) -> sparse.csr_array:
        """Return U, with a row for each response and a column for each effect of each group."""
        pieces = []
        for values, level in self._loadings_by_term(point):
            size = values.shape[1]
            columns = size * level[:, None] + np.arange(size)
            parts = values.ravel(), columns.ravel(), size * np.arange(len(values) + 1)
            pieces.append(sparse.csr_array(parts, (len(values), size * (level.max() + 1))))
        return sparse.hstack(pieces, "csr")

    def _loadings_by_term(self, point: Floats) -> Iterator[tuple[Floats, Ints]]:
        """For each term of another grouping, each response's row of U and its level."""
        process, is_observed = self.core.process, self.core.study.observed
        for effect, factor in zip(process.effects, process.effect_factors(point), strict=True):
            if not effect.is_subject:
                yield effect.basis[is_observed] @ factor, effect.level[is_observed]

    def _batched(self, unit: Ints) -> list[Batch]:
        """Batch the units by size. `unit` is each response's subject or cluster."""
        order, sizes = np.argsort(unit, kind="stable"), np.bincount(unit)
        batches = []
        for size in np.unique(sizes):
            rows = order[offsets(sizes)[:-1][sizes == size, None] + np.arange(size)]
            cells = self._row_start[rows][:, :, None] + self._within[rows][:, None]
            cells[self._subject[rows][:, :, None] != self._subject[rows][:, None]] = -1
            batches.append(Batch(rows, cells))
        return batches
