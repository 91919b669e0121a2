"""The two blocks that only ``covariance="flexible"`` has."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_jmcm.arrays import Floats, Ints, Values
from bayes_jmcm.parameters.block import Block, by_term
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.learned import Graded

# The share of measurement error lies between 0 and 1, and the power between 1 and 2.
_LOWER_LIMITS = np.array([0.0, 1.0])
# No curvature's prior sd falls below this share of the block's unit.
_FLOOR = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class _Regularised(Block):
    """A block whose prior is a part of the model, because the data alone may not determine it."""

    is_regularised: bool = True

    def _refuse_other_prior(self, spec: object) -> None:
        if spec is not None:
            raise ValueError(
                f'The prior for {self.name} is a part of covariance="flexible", and can\'t be '
                "changed. To choose every prior, write the random effects in the formula, with "
                'covariance="exponential" and nugget=True.'
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class Proportions(_Regularised):
    """The residuals' share of measurement error, and the power of their correlation function.

    Each is its lower limit plus the standard normal distribution function of its coordinate. The
    coordinates have standard normal priors, so the reported values have uniform ones.
    """

    def prior(self, spec: object) -> JointPrior:
        self._refuse_other_prior(spec)
        return JointPrior(np.eye(self.size), np.zeros(self.size), np.ones(self.size))

    def natural(self, linked: Values, xp: ModuleType = np) -> Values:
        return _LOWER_LIMITS + (ndtr(linked) if xp is np else xp.erfc(-linked / np.sqrt(2)) / 2)

    def to_linked(self, reported: Values, xp: ModuleType = np) -> Values:
        proportions = reported - _LOWER_LIMITS
        return ndtri(proportions) if xp is np else -np.sqrt(2) * xp.erfcinv(2 * proportions)

    def coordinates_of(self, given: object, label: str) -> Floats:
        coordinates = self.to_linked(by_term(self.terms, given, label))
        if np.isnan(coordinates).any():
            raise ValueError(f"{label} needs an error share from 0 to 1, and a power from 1 to 2.")
        # A value at a limit has an infinite coordinate, and these are as good to 15 digits.
        return np.clip(coordinates, -8.0, 8.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Curvature(_Regularised):
    """The matrix C of a `CurvedEffect`, shrunk toward zero as a smooth term's wiggles are.

    Attributes
    ----------
    grades : shape (coordinates,)
        The roughness of each coordinate's curve.
    diagonal : int array, shape (coordinates,)
        For each coordinate, the position in the block ``random`` of the diagonal entry of its
        column in the Cholesky factor. A whole column gives the same model with either sign.
    penalty : str
        The name under which its learned strength is reported.
    """

    grades: Floats
    diagonal: Ints
    penalty: str

    curve_label = "curvature of the random effects"

    def canonical(self, by_block: Mapping[str, Floats]) -> Floats:
        """Flip each entry of C whose column in the random effects' Cholesky factor is flipped."""
        is_flipped = by_block["random"][..., self.diagonal] < 0
        return np.where(is_flipped, -1.0, 1.0) * by_block[self.name]

    def prior(self, spec: object) -> JointPrior:
        self._refuse_other_prior(spec)
        group = Graded(
            self.penalty,
            np.arange(self.size),
            self.unit,
            grades=self.grades,
            learns_rate=False,
            floor=_FLOOR * self.unit,
        )
        return replace(JointPrior.flat(self.size), learned=(group,))
