"""The degrees of freedom of the t family, as a block."""

import math
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.parameters.block import Block


@dataclass(frozen=True, eq=False, kw_only=True)
class Tails(Block):
    """Log nu, which ends every joint model's vector, and is infinite unless its errors are t."""

    fixed: float | None

    is_linear = False

    @classmethod
    def of(cls, nu: float | None) -> "Tails":
        return cls(
            name="nu",
            heading="Degrees of freedom",
            terms=[] if nu == math.inf else [""],
            guess=np.zeros(1),
            spread=1.0,
            unit=1.0,
            is_positive=True,
            fixed=nu,
        )

    @property
    def is_estimated(self) -> bool:
        return self.fixed is None

    def linked(self, log_nu: Floats) -> Floats:
        """-1 / nu. The likelihood is closer to quadratic in it, and an interval can reach 0."""
        return -np.exp(-log_nu)

    def natural(self, linked: Floats, xp: ModuleType = np) -> Floats:
        """Anything past 0 is the normal limit."""
        with np.errstate(divide="ignore"):
            return 1 / np.abs(np.minimum(linked, 0))
