"""Variance components as blocks: the random effects' sds and correlations, and the nugget.

Their coordinates are the entries of Cholesky factors, with either sign. So a variance of zero is an
ordinary point, at which an optimiser can stop and through which a sampler can pass.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from bayes_jmcm.arrays import Bools, Floats, Ints, Values
from bayes_jmcm.errors import check_choice
from bayes_jmcm.parameters.block import Block, by_term
from bayes_jmcm.priors.components import SdPrior
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.marginal import NamedMarginal
from bayes_jmcm.priors.specs import Prior

# An entry on the diagonal that is within this many standard errors of zero is zero.
_AT_ZERO = 1e-2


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
    to_terms : shape (rows of L, rows of L)
        The matrix from the effects in the basis that the fit uses to those of the formula's terms.
    """

    entries: Ints
    to_terms: Floats
    labels: list[tuple[str, str]]
    is_positive: bool = True

    is_linear = False

    @property
    def is_sd(self) -> Bools:
        """Whether each reported value is an sd, and not a correlation."""
        return self.entries[:, 0] == self.entries[:, 1]

    @property
    def prior_centre(self) -> Floats:
        return np.zeros(self.size)

    @property
    def axes(self) -> Floats:
        """The coordinates' own directions, sorted by the name of their grouping."""
        by_grouping = np.argsort([group for group, _ in self.labels], kind="stable")
        return np.eye(self.size)[:, by_grouping]

    def prior(self, spec: object) -> JointPrior:
        """Return the prior on L. A `Prior` is on each sd, and a dict holds priors by term."""
        if spec is None or (isinstance(spec, str) and spec == "flat"):
            return super().prior(spec)
        positions = np.arange(len(self.to_terms))
        if isinstance(spec, Mapping):
            by_sd = self._priors_by_sd(spec)
            priors = [(np.array([i]), self._checked(by_sd[i], 1)) for i in positions]
        else:
            priors = [(positions, self._checked(spec, len(positions)))]
        marginal = SdPrior(tuple(priors), self.entries, self.to_terms)
        return replace(JointPrior.flat(self.size), marginals=((np.arange(self.size), marginal),))

    def _priors_by_sd(self, spec: Mapping[object, object]) -> list[object]:
        """Return a prior for each sd. One that `spec` leaves out gets the default half-normal."""
        names = [term for term, is_sd in zip(self.terms, self.is_sd, strict=True) if is_sd]
        for term in spec:
            if term in self.terms and term not in names:
                raise ValueError(
                    f"priors[{self.name!r}] names {term!r}, but only an sd takes a prior. "
                    "Correlations are uniform."
                )
            check_choice(f"each key of priors[{self.name!r}]", term, names)
        # Row i of `to_terms` turns effects of sd `unit` in the basis into this sd for term i.
        scales = self.unit * np.linalg.norm(self.to_terms, axis=1)
        return [
            spec.get(name, Prior("HalfNormal", sigma=scale))
            for name, scale in zip(names, scales, strict=True)
        ]

    def _checked(self, spec: object, count: int) -> NamedMarginal:
        """Return `spec` as the prior of `count` sds, or say why it can't be one."""
        if not isinstance(spec, Prior):
            raise ValueError(
                f'The prior for {self.name} must be "flat", a bj.Prior for its sds, or a dict with '
                f"a bj.Prior for some of them: {spec!r}"
            )
        if (marginal := NamedMarginal(spec, count)).allows_negative:
            raise ValueError(
                f"The prior for {self.name} is on an sd, but {spec} allows negative values. Use a "
                "distribution such as HalfNormal or Exponential."
            )
        return marginal

    def reported(self, coordinates: Values, xp: ModuleType = np) -> Values:
        """Return the sds and correlations, for arrays or tensors of shape (..., coordinates)."""
        # This is `to_terms @ L`, in operations that arrays and tensors share.
        root = (coordinates[..., :, None, None] * (self.to_terms @ self._units)).sum(axis=-3)
        sd, (row, column) = xp.sqrt((root**2).sum(axis=-1)), self.entries.T
        covariance = (root[..., row, :] * root[..., column, :]).sum(axis=-1)
        with np.errstate(invalid="ignore"):
            return xp.where(self.is_sd, sd[..., row], covariance / (sd[..., row] * sd[..., column]))

    def from_reported(self, values: Values, xp: ModuleType = np) -> Values:
        """Return the entries of L for one vector of sds and correlations. See `reported`."""
        sd, (row, column) = values[np.flatnonzero(self.is_sd)], self.entries.T
        # The variances are halved, since adding the transpose below counts the diagonal twice.
        covariance = xp.where(self.is_sd, 0.5, values) * sd[row] * sd[column]
        half = (covariance[:, None, None] * self._units).sum(axis=0)
        back = np.linalg.inv(self.to_terms)
        inner = back @ (half + half.T) @ back.T
        # This jitter lets the factorisation work when an sd is zero or a correlation is 1.
        floor = (1e-13 * inner.max() + 1e-200) * np.eye(len(back))
        return xp.linalg.cholesky(inner + floor)[row, column]

    def linked(self, coordinates: Floats) -> Floats:
        """Return the log of each sd, and Fisher's z of each correlation."""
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

    def canonical(self, by_block: Mapping[str, Floats]) -> Floats:
        """Return L's entries, with each column's sign set to make its diagonal entry positive."""
        coordinates = by_block[self.name]
        diagonal = coordinates[..., self.is_sd]
        return coordinates * np.where(diagonal < 0, -1.0, 1.0)[..., self.entries[:, 1]]

    def settled(self, coordinates: Floats, errors: Floats) -> Floats:
        """Return the estimate, with exact zeros for the variances that are nearly zero."""
        is_near = np.abs(coordinates) <= np.minimum(_AT_ZERO * errors, 1e-3 * self.unit)
        # An entry becomes zero only if the diagonal entry of its column does too.
        is_zero = is_near & is_near[self.is_sd][self.entries[:, 1]]
        return self.canonical({self.name: np.where(is_zero, 0.0, coordinates)})

    def typical(self, draws: Floats) -> Floats:
        """Return the factor of the mean covariance. The mean factor would understate variances."""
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
