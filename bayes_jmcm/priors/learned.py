"""Groups of normal prior coordinates whose scales are learned from the data."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from bayes_jmcm.arrays import Floats, Ints, Tensor

# This power of a scale keeps its mode just off zero, where a search on its log would never end.
_OFF_THE_BOUNDARY = 0.1

# In PyMC and ArviZ, the dimension of the graded groups.
PENALTY = "penalty"

_MUCH_SHRINKAGE = -5.0

type Values = Floats | Tensor


@dataclass(frozen=True)
class LearnedShrinkage:
    """Normal prior coordinates whose sd is `unit` times a half-normal scale.

    In a horseshoe each also has a half-Cauchy scale of its own, and a slab keeps its sd finite.

    Attributes
    ----------
    part : str
        The block, followed by the term if the group is one term's: ``gamma[pair]``.
    """

    part: str
    indices: Ints
    unit: float
    horseshoe: bool = False

    @property
    def scale_count(self) -> int:
        return 1 + len(self.indices) if self.horseshoe else 1

    @property
    def is_of_mean(self) -> bool:
        return self.part.partition("[")[0] == "beta"

    @property
    def smooth_log_scales(self) -> Floats:
        """Where a search starts again, if the likelihood is singular with so little shrinkage."""
        return np.pad([_MUCH_SHRINKAGE], (0, self.scale_count - 1))

    @property
    def first_log_scales(self) -> Floats:
        """Where the search for them starts."""
        return np.zeros(self.scale_count)

    def strength(self, scale: Values) -> Values:
        return (self.unit * scale) ** -2

    def precision(self, strength: Values, others: Values) -> Values:
        """Given the scales that follow the first. Plain arithmetic, for arrays and tensors."""
        if not self.horseshoe:
            return strength
        return strength / others**2 + self.slab_precision

    @property
    def slab_precision(self) -> float:
        return 1 / (self.unit**2 * len(self.indices))

    def reach(self, errors: Floats) -> float:
        """A sampler takes the scale as a multiple of the least that the data can tell from zero.

        This is the sd of that multiple, given all the coordinates' standard errors.
        """
        return max(self.unit / float(np.median(errors[self.indices])), 1.0)

    def log_hyperprior(self, log_scales: Floats, for_sampler: bool = False) -> float:
        """The density of the log scales, up to a constant."""
        local = log_scales[1:]
        return log_scales.sum() - np.exp(2 * log_scales[0]) / 2 - np.logaddexp(0, 2 * local).sum()


@dataclass(frozen=True, kw_only=True)
class Graded(LearnedShrinkage):
    """The sd of each coordinate falls further by ``exp(-rate * grade)``.

    The rate is 1, or else it is learned, and has an exponential prior with a mean of 1. No sd falls
    below `floor`, which keeps the sampler's factorisation accurate.
    """

    grades: Floats
    learns_rate: bool
    floor: float

    @property
    def scale_count(self) -> int:
        return 2 if self.learns_rate else 1

    @property
    def first_log_scales(self) -> Floats:
        """With little decay. A fit that starts smooth takes a rough truth for noise, and stays."""
        return np.array([0.0, -1.5][: self.scale_count])

    def precision(self, strength: Values, others: Values) -> Values:
        rate = others[0] if self.learns_rate else 1.0
        return graded_precision(strength, rate, self.grades, self.floor, np)

    def reach(self, errors: Floats) -> float:
        return max(1.0, *(self.unit * np.exp(-self.grades) / errors[self.indices]))

    def log_hyperprior(self, log_scales: Floats, for_sampler: bool = False) -> float:
        """A point fit takes the mode of the scale itself, as REML does. Its log's is too wiggly."""
        scale, rate = log_scales[0], log_scales[1:]
        jacobian = scale if for_sampler else _OFF_THE_BOUNDARY * scale
        return jacobian - np.exp(2 * scale) / 2 + np.sum(rate - np.exp(rate))


def graded_precision(
    strength: Values, rate: Values, grades: Values, floor: Values, xp: ModuleType
) -> Values:
    return 1 / (xp.exp(-2 * rate * grades) / strength + floor**2)
