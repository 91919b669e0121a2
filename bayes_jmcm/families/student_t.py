"""Continuous responses with multivariate t errors, of which the normal is the limit."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.errors import DataError
from bayes_jmcm.families.base import Family, dependence_block
from bayes_jmcm.families.components import component_blocks
from bayes_jmcm.likelihood import choose_engine
from bayes_jmcm.likelihood.engine import Engine
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.parameters.block import Block
from bayes_jmcm.parameters.group_effects import with_group_effects
from bayes_jmcm.parameters.regression import Regression
from bayes_jmcm.priors.defaults import Plausible


@dataclass(frozen=True)
class StudentT(Family):
    """The multivariate t distribution, by subject.

    The variance and dependence parts then model the *scale* matrix. The covariance is
    nu / (nu - 2) times that, and exists only for nu > 2.

    Parameters
    ----------
    nu : float, optional
        The degrees of freedom. They are estimated if left out.
    """

    nu: float | None = None

    links: ClassVar[tuple[str, ...]] = ("identity", "log")

    def __post_init__(self) -> None:
        is_positive = isinstance(self.nu, int | float | np.number) and self.nu > 0
        if self.nu is not None and not is_positive:
            raise ValueError(f"nu must be a positive number, or None to estimate it: {self.nu!r}")

    @property
    def is_normal(self) -> bool:
        return self.nu == math.inf

    def __str__(self) -> str:
        if self.is_normal:
            return "normal"
        return "multivariate t" + ("" if self.nu is None else f" (nu fixed at {self.nu:g})")

    def blocks(
        self, design: JointDesign, parametrization: SerialCovariance, link: str
    ) -> list[Block]:
        """Return the blocks, starting at least squares with a constant variance and independence.

        The default priors are scaled by the response, so they do not depend on its units.
        """
        count = len(design.response)
        beta, sd = _least_squares(design, link)
        of_scale = "" if self.is_normal else ", of the scale matrix"
        # The variance part and the nugget are those of a weight of 1.
        error_sd = sd / np.exp(np.log(design.error_scale[design.study.observed]).mean())
        variance = Regression(
            name="lambda",
            heading=f"Variance: {parametrization.variance_label}{of_scale}",
            terms=design.variance.terms,
            part=design.variance,
            plausible=Plausible(
                2 * math.log(error_sd), 2.5, 2.5, parametrization.variance_decay_rate
            ),
            guess=2 * math.log(error_sd) * design.variance.constant,
            # The log of a variance from n independent normal values has a variance near 2 / n.
            spread=math.sqrt(2 / count),
            unit=1.0,
        )
        dependence = dependence_block(design, parametrization, "Dependence")
        mean = _mean(design, link, beta, sd)
        return [
            *with_group_effects(design, mean),
            variance,
            dependence,
            *component_blocks(design, parametrization, sd, error_sd),
        ]

    def engine(
        self, name: str, design: JointDesign, parametrization: SerialCovariance, link: str
    ) -> Engine:
        return choose_engine(
            name, design.for_engine(), parametrization, link == "log", self.is_normal
        )

    def process(self, design: JointDesign, parametrization: SerialCovariance, link: str) -> Process:
        return Process.fitted(design, parametrization, log_link=link == "log")

    def why_groupings_stay(self, link: str) -> str | None:
        if link == "log":
            return "the log link"
        return None if self.is_normal else "the t family"

    def refuse_combination(
        self, design: JointDesign, parametrization: SerialCovariance, link: str
    ) -> None:
        # The flexible covariance's own effects are on the response's scale, outside any link.
        if link == "log" and len(design.study.formula.random) > len(design.effects_in_mean):
            raise ValueError(
                "A subject's random effects inside a log link can't be integrated out exactly. "
                "Model the log of the response, or use the identity link."
            )


def _least_squares(design: JointDesign, link: str) -> tuple[Floats, float]:
    """The mean's coordinates, and the residuals' sd."""
    y, basis = design.response - design.mean.offset * (link != "log"), design.mean.basis
    # The basis has B' B = n I, so this is least squares.
    beta = basis.T @ y / len(y)
    # One step of iterative refinement removes the rounding error under a large mean.
    beta += basis.T @ (y - basis @ beta) / len(y)
    sd = float(np.sqrt(np.mean((y - basis @ beta) ** 2)))
    if sd <= 1e-13 * np.abs(design.response).max():
        raise DataError("The mean part fits the response exactly, so no variance can be estimated.")
    return beta, sd


def _mean(design: JointDesign, link: str, beta: Floats, sd: float) -> Regression:
    """Return the block ``beta``, given the least-squares coordinates and residual sd."""
    y, offset = design.response, design.mean.offset
    rest = y - offset
    plausible, unit = Plausible(rest.mean(), 2.5 * rest.std(), 5 * rest.std()), sd
    if link == "log":
        if y.mean() <= 0:
            raise DataError(
                f"The log link needs a positive mean; the response's is {y.mean():.3g}."
            )
        plausible, unit = Plausible(math.log(y.mean()) - offset.mean(), 2.5, 5.0), sd / y.mean()
        # Start from least squares on the logs. The floor gives a response of 0 or less a log.
        beta = design.mean.basis.T @ (np.log(np.maximum(y, 0.1 * y.mean())) - offset) / len(y)
    return Regression(
        name="beta",
        heading="Log mean" if link == "log" else "Mean",
        terms=design.mean.terms,
        part=design.mean,
        plausible=plausible,
        guess=beta,
        spread=unit / math.sqrt(len(y)),
        unit=unit,
    )
