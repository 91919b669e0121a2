"""Groups of normal prior coordinates whose scales are learned from the data."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from bayes_jmcm.arrays import Floats, Ints, Tensor

# A point fit multiplies a scale's prior by this power of the scale, which keeps the mode just above
# zero. A search over log(scale) would never converge to a mode at zero.
_BOUNDARY_POWER = 0.1

# The name of the PyMC and ArviZ dimension that indexes the `Graded` groups.
PENALTY = "penalty"

# A log scale that gives strong shrinkage.
_RESTART_LOG_SCALE = -5.0

type Values = Floats | Tensor


@dataclass(frozen=True)
class LearnedShrinkage:
    """A group of normal prior coordinates whose sd is `unit` times a half-normal scale.

    In a regularised horseshoe, each coordinate also has a half-Cauchy local scale, and a normal
    slab keeps its sd finite.

    Attributes
    ----------
    part : str
        The block, followed by the term if the group is one term's: ``gamma[pair]``.
    indices : int array
        The positions of the group's prior coordinates.
    """

    part: str
    indices: Ints
    unit: float
    horseshoe: bool = False

    @property
    def scale_count(self) -> int:
        """The number of learned scales: the overall one, and a horseshoe's local ones."""
        return 1 + len(self.indices) if self.horseshoe else 1

    @property
    def is_of_mean(self) -> bool:
        """Whether the group is of the mean's coefficients, or of the effects that add to it."""
        return self.part.partition("[")[0] in ("beta", "effects")

    @property
    def smooth_log_scales(self) -> Floats:
        """Log scales with strong shrinkage, from which the search for the mode can restart."""
        return np.pad([_RESTART_LOG_SCALE], (0, self.scale_count - 1))

    @property
    def first_log_scales(self) -> Floats:
        """The log scales from which the search for the mode starts."""
        return np.zeros(self.scale_count)

    def strength(self, scale: Values) -> Values:
        """Return the precision 1 / (unit * scale)^2 that the overall scale implies."""
        return (self.unit * scale) ** -2

    def precision(self, strength: Values, others: Values) -> Values:
        """Return the coordinates' precision, for arrays or tensors.

        `others` holds the scales after the overall one, which in a horseshoe are the local scales.
        """
        if not self.horseshoe:
            return strength
        return strength / others**2 + self.slab_precision

    @property
    def slab_precision(self) -> float:
        """The least precision of a horseshoe's coordinate, however large its local scale is.

        It lets one coordinate have the variance that the whole group has at a scale of 1.
        """
        return 1 / (self.unit**2 * len(self.indices))

    def reach(self, errors: Floats) -> float:
        """Return the prior sd of the overall scale, in the units that the sampler uses.

        The sampler measures the scale in multiples of the smallest value that the data can tell
        from zero, which is about the coordinates' median standard error (from `errors`) over
        `unit`. The result is at least 1.
        """
        return max(self.unit / float(np.median(errors[self.indices])), 1.0)

    def log_hyperprior(self, log_scales: Floats, for_sampler: bool = False) -> float:
        """Return the log density of the log scales, with the Jacobian, up to a constant.

        The overall scale is standard half-normal, and any local scales are standard half-Cauchy.
        Only `Graded` uses `for_sampler`.
        """
        local = log_scales[1:]
        return log_scales.sum() - np.exp(2 * log_scales[0]) / 2 - np.logaddexp(0, 2 * local).sum()


@dataclass(frozen=True, kw_only=True)
class Graded(LearnedShrinkage):
    """A group whose sds decay along it: ``unit * scale * exp(-rate * grade)``.

    A coordinate's grade measures its roughness, such as its polynomial order. The rate is 1, or
    with `learns_rate` it has an exponential prior with mean 1. No sd falls below `floor`, which
    keeps the sampler's factorisation accurate.
    """

    grades: Floats
    learns_rate: bool
    floor: float

    @property
    def scale_count(self) -> int:
        return 2 if self.learns_rate else 1

    @property
    def first_log_scales(self) -> Floats:
        """Starting values with little decay.

        A search that starts from a smooth fit mistakes real roughness for noise, and stays there.
        """
        return np.array([0.0, -1.5][: self.scale_count])

    def precision(self, strength: Values, others: Values) -> Values:
        rate = others[0] if self.learns_rate else 1.0
        return graded_precision(strength, rate, self.grades, self.floor, np)

    def reach(self, errors: Floats) -> float:
        """Return the largest prior sd at a scale and rate of 1, in standard errors.

        It is used as in the base class, and is at least 1.
        """
        return max(1.0, *(self.unit * np.exp(-self.grades) / errors[self.indices]))

    def log_hyperprior(self, log_scales: Floats, for_sampler: bool = False) -> float:
        """Return the log prior of the log scale and any log rate, up to a constant.

        Maximising over log(scale) adds a Jacobian that favours large scales, and so undersmooths. A
        point fit therefore drops nearly all of that Jacobian, and finds the mode of the scale
        itself, as REML does.
        """
        scale, rate = log_scales[0], log_scales[1:]
        jacobian = scale if for_sampler else _BOUNDARY_POWER * scale
        return jacobian - np.exp(2 * scale) / 2 + np.sum(rate - np.exp(rate))


def is_plain_shrinkage(part: str) -> bool:
    """Whether the learned group with this name is a `Shrinkage`, whose strength gets a note.

    The others are smooths, such as ``beta[s(time)]``, and the effects of groups.
    """
    return "[s(" not in part and not part.startswith("effects[")


def graded_precision(
    strength: Values, rate: Values, grades: Values, floor: Values, xp: ModuleType
) -> Values:
    """Return the precision of a `Graded` group's coordinates, for arrays or tensors."""
    return 1 / (xp.exp(-2 * rate * grades) / strength + floor**2)
