"""Variance components as blocks: the random effects' sds and correlations, and the nugget.

Their coordinates are the entries of Cholesky factors, with either sign. So a variance of zero is an
ordinary point, at which an optimiser can stop and through which a sampler can pass.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from bayes_jmcm.arrays import Bools, Floats, Ints, Tensor
from bayes_jmcm.parameters.block import Block, by_term

# An entry on the diagonal that is within this many standard errors of zero is zero.
_AT_ZERO = 1e-2

type Values = Floats | Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Components(Block):
    """The reported covariance is ``to_terms @ L @ L.T @ to_terms.T``, for one triangular L.

    Attributes
    ----------
    entries : int array, shape (coordinates, 2)
        Each coordinate's row and column in L. The reported values have the same places: an sd on
        the diagonal, and a correlation below it.
    labels : list of (str, str)
        Each reported value's grouping and name.
    """

    entries: Ints
    to_terms: Floats
    labels: list[tuple[str, str]]
    is_positive: bool = True

    is_linear = False

    @property
    def is_sd(self) -> Bools:
        return self.entries[:, 0] == self.entries[:, 1]

    @property
    def prior_centre(self) -> Floats:
        return np.zeros(self.size)

    def reported(self, coordinates: Values, xp: ModuleType = np) -> Values:
        """For shape (..., coordinates). Plain arithmetic, for arrays and tensors alike."""
        root = (coordinates[..., :, None, None] * (self.to_terms @ self._units)).sum(axis=-3)
        sd, (row, column) = xp.sqrt((root**2).sum(axis=-1)), self.entries.T
        covariance = (root[..., row, :] * root[..., column, :]).sum(axis=-1)
        with np.errstate(invalid="ignore"):
            return xp.where(self.is_sd, sd[..., row], covariance / (sd[..., row] * sd[..., column]))

    def from_reported(self, values: Values, xp: ModuleType = np) -> Values:
        sd, (row, column) = values[np.flatnonzero(self.is_sd)], self.entries.T
        covariance = xp.where(self.is_sd, 0.5, values) * sd[row] * sd[column]
        half = (covariance[:, None, None] * self._units).sum(axis=0)
        back = np.linalg.inv(self.to_terms)
        # The addition lets an sd be zero, or a correlation be 1.
        inner = back @ (half + half.T) @ back.T
        floor = (1e-13 * inner.max() + 1e-200) * np.eye(len(back))
        return xp.linalg.cholesky(inner + floor)[row, column]

    def linked(self, coordinates: Floats) -> Floats:
        values = self.reported(coordinates)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.is_sd, np.log(values), np.arctanh(np.clip(values, -1, 1)))

    def natural(self, linked: Values, xp: ModuleType = np) -> Values:
        with np.errstate(over="ignore"):
            return np.where(self.is_sd, np.exp(linked), np.tanh(linked))

    def coordinates_of(self, given: object, label: str) -> Floats:
        values = by_term(self.terms, given, label)
        try:
            if np.any(values[self.is_sd] < 0):
                raise np.linalg.LinAlgError
            return self.from_reported(values)
        except np.linalg.LinAlgError:
            raise ValueError(
                f"{label} needs sds of 0 or more, and a valid correlation matrix."
            ) from None

    def canonical(self, coordinates: Floats) -> Floats:
        """Each column of L with the sign that makes its diagonal entry positive."""
        diagonal = coordinates[..., self.is_sd]
        return coordinates * np.where(diagonal < 0, -1.0, 1.0)[..., self.entries[:, 1]]

    def settled(self, coordinates: Floats, errors: Floats) -> Floats:
        """An estimate, with exact zeros where the search only came close."""
        is_near = np.abs(coordinates) <= np.minimum(_AT_ZERO * errors, 1e-3 * self.unit)
        is_zero = is_near & is_near[self.is_sd][self.entries[:, 1]]
        return self.canonical(np.where(is_zero, 0.0, coordinates))

    def typical(self, draws: Floats) -> Floats:
        """The factor of the mean covariance. The mean factor's would be too small."""
        factors = np.einsum("ni,ijk->njk", draws, self._units)
        covariance = np.mean(factors @ factors.mT, axis=0)
        floor = (1e-7 * self.unit) ** 2 * np.eye(len(covariance))
        return np.linalg.cholesky(covariance + floor)[*self.entries.T]

    @property
    def _units(self) -> Floats:
        """For each coordinate, the matrix with a 1 in its place."""
        units = np.zeros((self.size, *self.to_terms.shape))
        units[np.arange(self.size), *self.entries.T] = 1
        return units
