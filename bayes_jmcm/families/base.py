"""What a distribution of the responses must supply to a joint model."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar

from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.design.formula.legacy_rules import Edition
from bayes_jmcm.design.formula.parser import Formula
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.design.model.response import Response
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.likelihood.engine import Engine
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.parameters.block import Block
from bayes_jmcm.parameters.regression import Regression
from bayes_jmcm.priors.cells import cell_prior
from bayes_jmcm.priors.defaults import Plausible


class Family(ABC):
    """A distribution of the responses.

    Each family is a frozen dataclass, whose fields are saved with a fit. Its `str` names it in a
    summary.

    Attributes
    ----------
    links : tuple of str
        The links that its mean can have. The first is the default.
    nu : float or None
        The degrees of freedom: None if they are estimated, and infinite if it has none.
    """

    links: ClassVar[tuple[str, ...]]
    is_discrete: ClassVar[bool] = False
    nu: float | None

    @property
    @abstractmethod
    def is_normal(self) -> bool:
        """Whether a subject's responses are multivariate normal."""

    def completed(self, formula: Formula) -> Formula:
        """Return the formula with any columns and terms that this family's arguments add."""
        return formula

    def response(self, study: Study) -> Response:
        """How the responses are read."""
        return Response(study.formula.response)

    def adapted(self, design: JointDesign) -> JointDesign:
        """Return the design without any part that this family has no use for."""
        return design

    def why_groupings_stay(self, link: str) -> str | None:
        """Name what keeps the effects of sites from being integrated out, if anything does.

        They are then parameters, which `blocks` must have after ``beta``.
        """
        return None

    def refuse_combination(  # noqa: B027 (a family need not refuse anything)
        self, design: JointDesign, parametrization: SerialCovariance, link: str
    ) -> None:
        """Raise an error if this family has no likelihood with the model's other features."""

    @abstractmethod
    def blocks(
        self, design: JointDesign, parametrization: SerialCovariance, link: str
    ) -> list[Block]:
        """The parameters: ``beta``, ``lambda`` and ``gamma``, and then any of its own.

        Those three are the coefficients of the mean, the variance part and the dependence part.
        """

    @abstractmethod
    def engine(
        self, name: str, design: JointDesign, parametrization: SerialCovariance, link: str
    ) -> Engine:
        """The likelihood, as a function of those blocks' coordinates.

        `name` is the user's argument `engine`, ``"compiled"`` or ``"graph"``.
        """

    @abstractmethod
    def process(self, design: JointDesign, parametrization: SerialCovariance, link: str) -> Process:
        """Return the model's distribution, which serves forecasts, residuals and simulation."""


def dependence_block(
    design: JointDesign, parametrization: SerialCovariance, title: str
) -> Regression:
    """Return the block ``gamma``, the coefficients of the dependence part.

    `title` starts the block's heading in a summary.
    """
    study, part, scale = design.study, design.dependence, parametrization.dependence_scale
    # A model that was saved under the first edition of the rules keeps the plain default prior.
    fisher_scale = None if study.formula.edition == Edition.FIRST else parametrization.fisher_scale
    count = len(study.visits.subjects if parametrization.is_structure else study.pairs)
    return Regression(
        name="gamma",
        heading=f"{title}: {parametrization.dependence_label}",
        terms=part.terms,
        part=part,
        plausible=Plausible(parametrization.usual_dependence, scale, scale),
        default=partial(cell_prior, part, study.pairs, fisher_scale),
        guess=parametrization.usual_dependence * part.constant,
        spread=1 / math.sqrt(count),
        unit=scale,
        is_regularised=parametrization.needs_priors,
    )
