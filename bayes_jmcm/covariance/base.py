"""What every parametrization has, and the helpers that their transforms share."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_jmcm import limits
from bayes_jmcm.arrays import Floats, Ints, Tensor, offsets, ranges
from bayes_jmcm.covariance.fisher import FisherScale
from bayes_jmcm.covariance.kernel import Kernel, compile_colouring
from bayes_jmcm.errors import DataError
from bayes_jmcm.threads import PYTENSOR


class Parametrization(ABC):
    """A map from unconstrained numbers to a covariance matrix.

    A subclass needs only `cholesky`. With a `kernel` it takes the compiled path, and with
    `decompose` it has regressograms.

    Attributes
    ----------
    independence : float
        The value of the dependence predictor at which visits are uncorrelated.
    dependence_scale : float
        How far from that value the predictor plausibly goes. It sets the default prior.
    fisher_scale : FisherScale, optional
        How the predictor follows from Fisher's z, if it grows extreme as correlations near 1. A
        rich model's default prior is then stated in z.
    has_marginal_variances : bool
        Whether a visit's variance is the variance part's alone, whatever the other visits are.
    skips_later_visits : bool
        Whether a visit's covariance with the first few is the same without those in between.
        Both only save forecasts some work.
    """

    independence = 0.0
    dependence_scale = 1.0
    fisher_scale: FisherScale | None = None
    has_marginal_variances = False
    skips_later_visits = False
    variance_label = "log variance"
    dependence_label = "dependence"

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def usual_dependence(self) -> float:
        """Where a fit starts, and the default prior is centred."""
        return self.independence

    @property
    def kernel(self) -> Kernel | None:
        return None

    @abstractmethod
    def cholesky(self, log_variance: Tensor, dependence: Tensor) -> Tensor:
        """The lower Cholesky factor of the covariance, as a differentiable PyTensor graph.

        Parameters
        ----------
        log_variance : tensor, shape (..., m)
        dependence : tensor, shape (..., m (m - 1) / 2)
            Pairs are in ``numpy.tril_indices(m, -1)`` order.

        Returns
        -------
        tensor, shape (..., m, m)
        """

    def decompose(self, covariance: ArrayLike) -> tuple[Floats, Floats]:
        """The log variances and the dependence that give a covariance, shape (..., m, m)."""
        raise NotImplementedError(f"{self.name} has no decompose method.")

    def cautions(self, dependence: Floats) -> list[str]:
        """Reasons to distrust a fit with these values of the dependence predictor."""
        return []

    def explain_failure(self, dependence: Floats) -> list[str]:
        """Why a fit may have failed at these values of the predictor, where `cautions` has none."""
        return []

    def factor(
        self, log_variance: Floats, dependence: Floats, widths: Ints | None = None
    ) -> Floats:
        """`cholesky` in NumPy, for shapes (draws, m) and (draws, pairs).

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
        starts, units = size * np.arange(draws + 1), np.tile(np.eye(size), draws)
        columns = self.colour(
            units, log_variance.ravel(), dependence.ravel(), starts, np.tile(widths, draws)
        )
        factor = columns.reshape(size, draws, size).transpose(1, 2, 0)
        return factor * np.sign(np.diagonal(factor, axis1=1, axis2=2))[:, None, :]

    def colour(
        self, noise: Floats, log_variance: Floats, dependence: Floats, starts: Ints, widths: Ints
    ) -> Floats:
        """Give independent noise, shape (draws, visits), each subject's covariance."""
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
        """Whether adding a later visit leaves the covariance of the earlier ones as it was."""
        if self.kernel is not None:
            return True
        log_variance, dependence = np.linspace(-1, 1, 4), self.independence + np.arange(6) / 20
        longer = self.factor(log_variance[None], dependence[None])
        shorter = self.factor(log_variance[None, :3], dependence[None, :3])
        return np.allclose(longer[:, :3, :3], shorter)

    @cached_property
    def _compiled_transform(self) -> Any:
        import pytensor
        import pytensor.tensor as pt

        inputs = [pt.dmatrix("log_variance"), pt.dmatrix("dependence")]
        return pytensor.function(inputs, self.cholesky(*inputs), on_unused_input="ignore")


def band_positions(visit: Ints, widths: Ints) -> Ints:
    """Where each visit's pairs stand in ``tril_indices`` order. `visit` counts within subject."""
    return ranges(visit * (visit + 1) // 2 - widths, widths)


def unpack(log_variance: Tensor, dependence: Tensor, fill: float = 0.0) -> tuple[Tensor, Tensor]:
    """The standard deviations (..., m), and the dependence as a matrix with `fill` elsewhere."""
    import pytensor.tensor as pt
    from pytensor.raise_op import CheckAndRaise

    log_variance, dependence = (
        pt.as_tensor(value).astype("float64") for value in (log_variance, dependence)
    )
    size, count = log_variance.shape[-1], dependence.shape[-1]
    check = CheckAndRaise(ValueError, "m log variances need m (m - 1) / 2 dependence values")
    size = check(size, pt.eq(2 * count, size * (size - 1)))
    row, column = pt.arange(size)[:, None], pt.arange(size)[None, :]
    position = pt.where(column < row, row * (row - 1) // 2 + column, count)
    filler = pt.full(
        (*(dependence.shape[i] for i in range(dependence.ndim - 1)), 1), fill, "float64"
    )
    return pt.exp(log_variance / 2), pt.concatenate([dependence, filler], axis=-1)[..., position]


def identity_like(matrix: Tensor) -> Tensor:
    import pytensor.tensor as pt

    return pt.eye(matrix.shape[-1], dtype="float64")


def checked_cholesky(covariance: ArrayLike) -> Floats:
    """The Cholesky factor of a matrix that is about to be decomposed."""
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
    return matrix[..., *np.tril_indices(matrix.shape[-1], -1)]
