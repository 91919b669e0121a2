"""What the discrete families share: marginal regressions, joined by a Gaussian copula."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from bayes_jmcm import limits
from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.design.model.response import Ranks
from bayes_jmcm.errors import FormulaError
from bayes_jmcm.families.base import Family, dependence_block
from bayes_jmcm.families.components import component_blocks
from bayes_jmcm.families.counted import starting_effects
from bayes_jmcm.inference.optimise import climb, normal_log_prior
from bayes_jmcm.likelihood.copula.engine import CopulaEngine
from bayes_jmcm.likelihood.copula.packing import DistinctSubjects
from bayes_jmcm.likelihood.engine import Total
from bayes_jmcm.likelihood.margins.base import Margin
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.parameters.block import Block
from bayes_jmcm.parameters.group_effects import GroupEffects, with_group_effects
from bayes_jmcm.parameters.regression import Regression
from bayes_jmcm.priors.defaults import Plausible

# The most BFGS iterations of the rough fit, at which the integration is tuned.
_ROUGH_STEPS = 40


@dataclass(frozen=True)
class Dispersion:
    """What the variance part of a family models: in full, in `short`, and at its prior's centre."""

    meaning: str
    short: str
    centre: float


@dataclass(frozen=True)
class Copula(Family):
    """A discrete family. Each response has the distribution `margin`, under a Gaussian copula.

    Each response is a function of a latent standard normal value, and the model's covariance,
    standardised, is the correlation of a subject's latent values. So the mean's coefficients are
    marginal, as in a GEE, and not conditional on random effects, as in ``glmer``.
    """

    points: int | None = None

    dispersion: ClassVar[Dispersion | None] = None
    is_discrete = True

    def __post_init__(self) -> None:
        if self.points is not None:
            limits.check_count("points", self.points, limits.INTEGRATION_POINTS)

    @property
    def nu(self) -> float:  # type: ignore[override]
        return math.inf

    @property
    def is_normal(self) -> bool:
        return False

    @property
    def has_dispersion(self) -> bool:
        return self.dispersion is not None

    @property
    @abstractmethod
    def margin(self) -> type[Margin]:
        """The distribution of one response."""

    @abstractmethod
    def mean_blocks(self, design: JointDesign, link: str) -> list[Block]:
        """Return the block ``beta``, followed by any cutpoints or extra zeros."""

    @abstractmethod
    def separation_matrix(self, design: JointDesign, rows: Bools) -> Floats:
        """Return the matrix A of the separation test, for the responses at `rows`.

        If A d >= 0, moving the coefficients of `mean_blocks` along d lowers no row's likelihood.
        """

    def cautions(self, margin: Margin, design: JointDesign) -> list[str]:
        """Reasons to distrust a fit that has these margins."""
        return []

    def why_groupings_stay(self, link: str) -> str:
        return f"the {self} family"

    def refuse_combination(
        self, design: JointDesign, parametrization: SerialCovariance, link: str
    ) -> None:
        if design.study.formula.weights:
            raise ValueError(
                "Weights can't go with a discrete family, where the mean fixes each response's "
                "variance. Use offset() for an exposure."
            )
        if design.has_nugget and not parametrization.has_dependence:
            raise ValueError(
                "A nugget can't go with independent errors under a discrete family, because the "
                "latent errors are measurement error already, and their scale is not identified. "
                'Leave it out, or use a serial correlation such as covariance="exponential".'
            )

    def adapted(self, design: JointDesign) -> JointDesign:
        """Return the design with an empty variance part, unless that part models a dispersion."""
        if self.has_dispersion:
            return design
        if design.variance.terms != ["Intercept"]:
            raise FormulaError(
                f"Under the {self} family the mean fixes the variance, so the variance part must "
                "be 1, with degree 0. The dependence is the third part, as in ~ time | 1 | lag."
            )
        return replace(design, variance=design.variance.emptied())

    def blocks(
        self, design: JointDesign, parametrization: SerialCovariance, link: str
    ) -> list[Block]:
        """Return the mean, the log dispersion, the latent covariance and the family's own blocks.

        The dispersion's block is empty for a family that has none.
        """
        mean, *of_family = self.mean_blocks(design, link)
        described = self.dispersion or Dispersion("none", "none", 0.0)
        dispersion = Regression(
            name="lambda",
            heading=f"Dispersion: {described.meaning}",
            terms=design.variance.terms,
            part=design.variance,
            plausible=Plausible(described.centre, 2.5, 2.5),
            # The fit starts wide, where no response is too far out to have a probability.
            guess=(described.centre + 1) * design.variance.constant,
            spread=2 / math.sqrt(len(design.response)),
            unit=1.0,
        )
        dependence = dependence_block(design, parametrization, "Latent dependence")
        # Discrete responses say less about a covariance than continuous ones do.
        covariance = [
            replace(block, spread=2 * block.spread)
            for block in (dependence, *component_blocks(design, parametrization, 1.0, 1.0))
        ]
        of_mean = with_group_effects(design, mean)
        if design.effects_in_mean and not isinstance(design.coding, Ranks):
            of_mean[1] = replace(of_mean[1], guess=starting_effects(design, link, mean.guess))
        return [*of_mean, dispersion, *covariance, *of_family]

    def engine(
        self, name: str, design: JointDesign, parametrization: SerialCovariance, link: str
    ) -> CopulaEngine:
        if name != "compiled" or parametrization.kernel_recipe is None:
            raise ValueError(
                "A discrete family needs the compiled engine, and so a built-in covariance. Its "
                "likelihood is an integral with no closed form, which only the compiled engine "
                "computes."
            )
        rough_fit = partial(_rough_fit, self.blocks(design, parametrization, link))
        process, design = self.process(design, parametrization, link), design.for_engine()
        distinct = DistinctSubjects.of(design)
        # Sobol points are balanced only in powers of 2, so round up to one.
        points = 1 << (int(self.points or 1) - 1).bit_length()
        log_link = is_normal = False
        return CopulaEngine(
            design, parametrization, log_link, is_normal, process, distinct, rough_fit, points
        )

    def process(self, design: JointDesign, parametrization: SerialCovariance, link: str) -> Process:
        process = Process.fitted(design, parametrization, log_link=False)
        return replace(process, margin_type=self.margin, link=link)


def _rough_fit(blocks: list[Block], total: Total) -> Floats:
    """Return coordinates near the maximum of `total`, after a limited run of BFGS.

    A ridge penalty about the starting values makes the maximum exist for any data and design.
    """
    start, sizes = np.concatenate([block.guess for block in blocks]), [b.size for b in blocks]
    # A block's coordinates share the variance unit^2, except that each group has its own effect.
    shares = [1 if isinstance(block, GroupEffects) else block.size for block in blocks]
    precision = np.repeat(np.divide(shares, [block.unit**2 for block in blocks]), sizes)

    def objective(point: Floats) -> tuple[float, Floats]:
        value, gradient = total(point, 0.0)
        log_prior, prior_gradient = normal_log_prior(point - start, precision)
        return value + log_prior, gradient[:-1] + prior_gradient

    preconditioner = np.diag(np.repeat([block.spread for block in blocks], sizes))
    return climb(objective, start, preconditioner, _ROUGH_STEPS)[0]
