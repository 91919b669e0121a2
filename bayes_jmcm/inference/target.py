"""A model's posterior, as the sampler asks for it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled.pointers import Bound
from bayes_jmcm.inference.direct import Direct, Variable
from bayes_jmcm.inference.direct_mixture import Compiled, DirectMixture
from bayes_jmcm.inference.mode import Mode
from bayes_jmcm.parameters.components import Components
from bayes_jmcm.parameters.layout import Layout
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.marginal import Marginal

if TYPE_CHECKING:
    import pymc as pm

# The number of responses from which a study is large.
_LARGE_STUDY = 4_000


@dataclass(frozen=True)
class Target:
    """A posterior in the two forms that can be sampled: compiled directly, or as a PyMC model.

    The callables put off costly work until it is needed.

    Attributes
    ----------
    layout : Layout
        The position of each block, or named group of parameters, in the parameter vector.
    nu : float or Marginal
        The t family's degrees of freedom if they are fixed, or their prior if they are estimated.
    mode : callable
        Returns the posterior mode and its Laplace approximation, which whitens the coordinates.
        If the prior has mixtures, it is the mode under `JointPrior.without_mixtures`.
    mode_near : callable
        Takes another prior and a mode, and returns the nearest mode under that prior.
    likelihood : callable
        Returns the compiled likelihood, or None if only the PyMC model has the whole posterior.
    in_pymc : callable
        Returns the PyMC model, and its value variables at the mode. Those are PyMC's
        unconstrained forms of the free variables.
    observed : dict
        The data to store beside the draws, as ArviZ's ``observed_data``.
    orthogonal_size : int
        The number of leading coordinates whose expected information with the others is zero, as
        that of the mean's with the covariance's is for normal and t responses.
    """

    layout: Layout
    prior: JointPrior
    nu: float | Marginal
    mode: Callable[[], Mode]
    mode_near: Callable[[JointPrior, Mode], Mode]
    likelihood: Callable[[], Bound | None]
    in_pymc: Callable[[], tuple["pm.Model", dict[str, Floats]]]
    observed: dict[str, Variable] = field(default_factory=dict)
    orthogonal_size: int = 0

    @property
    def names(self) -> Collection[str]:
        """The names of the blocks, which are the variables that a result reports."""
        return self.layout.spans

    @property
    def is_large(self) -> bool:
        """Whether the study has so many responses that the pilot runs should be frugal."""
        return sum(each.values.size for each in self.observed.values()) >= _LARGE_STUDY

    @property
    def needs_pilot_runs(self) -> bool:
        """Whether the model has learned scales or variance components. See ``tuning.py``."""
        has_components = any(isinstance(block, Components) for block in self.layout.blocks)
        return bool(self.prior.learned) or has_components

    def monitored(self, variables: dict[str, Variable]) -> Floats:
        """Return what a posterior's diagnostics cover, with shape (chains, draws, values).

        `variables` are those of `Direct.variables`.
        """
        coordinates = variables["coordinates"].values @ self.prior.to_coordinates.T
        others = [each for name, each in variables.items() if name == "nu" or "_strength" in name]
        chosen = [*self.reported(coordinates).values(), *others]
        return np.concatenate([np.atleast_3d(variable.values) for variable in chosen], axis=-1)

    def direct(self, seed: int = 0) -> Compiled | None:
        """Return the compiled posterior, or None if this model must be sampled through PyMC.

        The `seed` is for drawing the components of any mixture priors.
        """
        is_compiled = Direct.can_hold(self.prior.without_mixtures(), self.nu)
        if not is_compiled or (likelihood := self.likelihood()) is None:
            return None
        if self.prior.mixtures:
            return DirectMixture.of(likelihood, self.prior, self.nu, self.mode(), seed)
        return Direct.of(likelihood, self.prior, self.nu, self.mode())

    def reported(self, coordinates: Floats) -> dict[str, Variable]:
        """Transform draws from the unconstrained scale to the one that the user sees, by block.

        For example, a log sd becomes an sd. `coordinates` has shape (chains, draws, k), and each
        block's values have shape (chains, draws, terms).
        """
        points = self.layout.canonical(coordinates.reshape(-1, coordinates.shape[-1]))
        return {
            block.name: Variable(
                self.layout.reported([block], points)[1].reshape(*coordinates.shape[:2], -1),
                f"{block.name}_term",
                block.terms,
            )
            for block in self.layout.blocks
            if block.terms
        }
