"""What a distribution of the responses must supply to a joint model."""

from abc import ABC, abstractmethod
from typing import ClassVar

from bayes_jmcm.covariance.base import Parametrization
from bayes_jmcm.design.joint import JointDesign
from bayes_jmcm.likelihood.engine import Engine
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.parameters.block import Block


class Family(ABC):
    """A frozen dataclass, whose fields are saved with a fit. Its `str` names it in a summary.

    Attributes
    ----------
    links : tuple of str
        The links that its mean can have.
    nu : float or None
        The degrees of freedom: None if they are estimated, and infinite if it has none.
    """

    links: ClassVar[tuple[str, ...]]
    nu: float | None

    @property
    @abstractmethod
    def is_normal(self) -> bool:
        """Whether a subject's responses are multivariate normal."""

    @abstractmethod
    def blocks(
        self, design: JointDesign, parametrization: Parametrization, link: str
    ) -> list[Block]:
        """The parameters: ``beta``, ``lambda`` and ``gamma``, and then any of its own."""

    @abstractmethod
    def engine(
        self, name: str, design: JointDesign, parametrization: Parametrization, link: str
    ) -> Engine:
        """The likelihood, as a function of those blocks' coordinates."""

    @abstractmethod
    def process(self, design: JointDesign, parametrization: Parametrization, link: str) -> Process:
        """The same distribution on any visits, for forecasts, residuals and simulation."""
