"""Parametrizations of the serial covariance, and the helpers that their transforms share."""

from abc import abstractmethod
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_jmcm import limits
from bayes_jmcm.arrays import Floats, Ints, Tensor, Values, offsets, ranges
from bayes_jmcm.covariance.kernel import compile_colouring
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.errors import DataError
from bayes_jmcm.threads import PYTENSOR


class Parametrization(SerialCovariance):
    """A map from unconstrained numbers to a covariance matrix.

    A subclass needs only `cholesky`. With a `kernel` it takes the compiled path, and with
    `decompose` it has regressograms.

    Attributes
    ----------
    independence : float
        The value of the dependence predictor at which visits are uncorrelated.
    dependence_scale : float
        How far from that value the predictor plausibly goes. It sets the default prior.
    """

    @property
    def needs_missed_variances(self) -> bool:
        """Whether the variance part at a missed visit changes the covariance of the others.

        It does not if the sds only scale the factor's rows. With no kernel that is unknown, so it
        is assumed to.
        """
        return self.kernel is None or not self.kernel.scales_rows

    @abstractmethod
    def cholesky(self, log_variance: Tensor, dependence: Tensor) -> Tensor:
        """Return the lower Cholesky factor of the covariance, as a differentiable PyTensor graph.

        Parameters
        ----------
        log_variance : tensor, shape (..., m)
            The variance part at each of m visits.
        dependence : tensor, shape (..., m (m - 1) / 2)
            The dependence part at each pair of visits, in the order of
            ``numpy.tril_indices(m, -1)``.

        Returns
        -------
        tensor, shape (..., m, m)
            The factor C, such that the covariance is ``C @ C.T``.
        """

    def serial_factor(
        self, log_variance: Values, dependence: Values, widths: Ints | None, xp: ModuleType
    ) -> Values:
        if xp is not np:
            return self.cholesky(log_variance, dependence)
        *batch, size = log_variance.shape
        count = int(np.prod(batch))
        flat = log_variance.reshape(count, size), dependence.reshape(count, dependence.shape[-1])
        return self.factor(*flat, widths).reshape(*batch, size, size)

    def serial_matrix(
        self,
        log_variance: Values,
        dependence: Values,
        time: Values,
        widths: Ints | None,
        xp: ModuleType,
    ) -> Values:
        factor = self.serial_factor(log_variance, dependence, widths, xp)
        return factor @ factor.mT

    def serial_draw(
        self,
        noise: Floats,
        log_variance: Floats,
        dependence: Floats,
        time: Floats,
        starts: Ints,
        widths: Ints,
    ) -> Floats:
        return self.colour(noise[None], log_variance, dependence, starts, widths)[0]

    def factor(
        self, log_variance: Floats, dependence: Floats, widths: Ints | None = None
    ) -> Floats:
        """Evaluate `cholesky` on arrays with shapes (draws, m) and (draws, pairs).

        With `widths`, `dependence` holds only the pairs of each visit j with the ``widths[j]``
        visits before it.
        """
        draws, size = log_variance.shape
        what = f"Too many cells in the covariance matrices of {size:,} visits"
        limits.check(draws * size**2, limits.DESIGN_CELLS, what, "Use a shorter run of visits.")
        widths = np.arange(size) if widths is None else widths
        if self.kernel is None:
            all_pairs = np.full((draws, size * (size - 1) // 2), self.independence)
            all_pairs[:, band_positions(np.arange(size), widths)] = dependence
            with PYTENSOR:
                return self._compiled_transform(log_variance, all_pairs)
        # Colouring the unit vectors gives the factor's columns. Each draw stands as one subject.
        starts, units = size * np.arange(draws + 1), np.tile(np.eye(size), draws)
        columns = self.colour(
            units, log_variance.ravel(), dependence.ravel(), starts, np.tile(widths, draws)
        )
        factor = columns.reshape(size, draws, size).transpose(1, 2, 0)
        # A Cholesky factor has a positive diagonal, and turning a column round keeps the
        # covariance.
        return factor * np.sign(np.diagonal(factor, axis1=1, axis2=2))[:, None, :]

    def colour(
        self, noise: Floats, log_variance: Floats, dependence: Floats, starts: Ints, widths: Ints
    ) -> Floats:
        """Multiply each subject's share of `noise`, (draws, visits), by their Cholesky factor.

        This turns uncorrelated noise into residuals with the model's covariance. `starts` holds
        each subject's first visit, and then the number of visits. `widths` is as in `factor`.
        """
        if self.kernel is not None:
            arrays = (noise, np.exp(log_variance / 2), dependence, starts, widths)
            return compile_colouring(self.kernel)(*(np.array(a, order="C") for a in arrays))
        coloured, pair_starts = np.empty(noise.shape), offsets(widths)[starts]
        for i in range(len(starts) - 1):
            rows, pairs = slice(*starts[i : i + 2]), slice(*pair_starts[i : i + 2])
            factor = self.factor(log_variance[None, rows], dependence[None, pairs], widths[rows])
            coloured[:, rows] = noise[:, rows] @ factor[0].T
        return coloured

    @cached_property
    def is_nested(self) -> bool:
        """Whether later visits leave the earlier ones unchanged, by a trial on four visits."""
        if self.kernel is not None:
            return True
        log_variance, dependence = np.linspace(-1, 1, 4), self.independence + np.arange(6) / 20
        longer = self.factor(log_variance[None], dependence[None])
        shorter = self.factor(log_variance[None, :3], dependence[None, :3])
        return np.allclose(longer[:, :3, :3], shorter)

    @cached_property
    def _compiled_transform(self) -> Any:
        """`cholesky` as a function of arrays, for a parametrization that has no kernel."""
        import pytensor
        import pytensor.tensor as pt

        inputs = [pt.dmatrix("log_variance"), pt.dmatrix("dependence")]
        return pytensor.function(inputs, self.cholesky(*inputs), on_unused_input="ignore")


def band_positions(visit: Ints, widths: Ints) -> Ints:
    """Return the positions of each visit's pairs in ``tril_indices`` order.

    `visit` is the visit's number within its subject, and `widths` its number of earlier partners.
    """
    return ranges(visit * (visit + 1) // 2 - widths, widths)


def unpack(log_variance: Tensor, dependence: Tensor, fill: float = 0.0) -> tuple[Tensor, Tensor]:
    """Return the sds, and a matrix with the dependence below its diagonal and `fill` elsewhere."""
    import pytensor.tensor as pt
    from pytensor.raise_op import CheckAndRaise

    log_variance, dependence = (
        pt.as_tensor(value).astype("float64") for value in (log_variance, dependence)
    )
    size, count = log_variance.shape[-1], dependence.shape[-1]
    check = CheckAndRaise(ValueError, "m log variances need m (m - 1) / 2 dependence values")
    size = check(size, pt.eq(2 * count, size * (size - 1)))
    row, column = pt.arange(size)[:, None], pt.arange(size)[None, :]
    # The position `count` picks the filler, which is appended to the dependence below.
    position = pt.where(column < row, row * (row - 1) // 2 + column, count)
    filler = pt.full(
        (*(dependence.shape[i] for i in range(dependence.ndim - 1)), 1), fill, "float64"
    )
    return pt.exp(log_variance / 2), pt.concatenate([dependence, filler], axis=-1)[..., position]


def identity_like(matrix: Tensor) -> Tensor:
    import pytensor.tensor as pt

    return pt.eye(matrix.shape[-1], dtype="float64")


def checked_cholesky(covariance: ArrayLike) -> Floats:
    """Return the Cholesky factor of a user's matrix, or say why it is not a covariance."""
    matrix = np.asarray(covariance, dtype=np.float64)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not np.isfinite(matrix).all():
        raise DataError(f"A covariance must be finite and square; its shape is {matrix.shape}.")
    scale = np.sqrt(np.abs(diagonal(matrix)))
    if np.any(np.abs(matrix - matrix.mT) > 1e-8 * scale[..., None] * scale[..., None, :]):
        raise DataError("A covariance must be symmetric.")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise DataError("The covariance is not positive definite.") from None


def diagonal(matrix: Floats) -> Floats:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def below_diagonal(matrix: Floats) -> Floats:
    """Return the entries below the diagonal, in the pairs' order, which is ``tril_indices``."""
    return matrix[..., *np.tril_indices(matrix.shape[-1], -1)]
