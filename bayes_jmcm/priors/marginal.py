"""A prior on a few parameters as they are reported, seen from an unconstrained scale."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayes_jmcm.arrays import Floats, Tensor
from bayes_jmcm.priors.specs import Prior
from bayes_jmcm.threads import PYTENSOR


class Density(NamedTuple):
    """The values, log prior and log Jacobian at an unconstrained point, each with its slope."""

    value: Floats
    value_slope: Floats
    log_prior: float
    log_prior_slope: Floats
    log_jacobian: float
    log_jacobian_slope: Floats


class Marginal(Protocol):
    def __call__(self, free: Floats) -> Density: ...

    def unconstrain(self, guess: Floats) -> Floats:
        """The unconstrained form of a guess, or of a typical value if the prior rules it out."""
        ...

    def variable(self, name: str) -> Tensor:
        """Add it to the current PyMC model as one named number."""
        ...


class OnCoefficients(Protocol):
    """A prior on some prior coordinates, with its transform for PyMC."""

    def __call__(self, free: Floats) -> Density: ...

    def unconstrain(self, guess: Floats) -> Floats: ...

    def forward(self, value: Tensor) -> Tensor: ...

    def backward(self, free: Tensor) -> tuple[Tensor, Tensor]: ...

    def log_density(self, value: Tensor) -> Tensor: ...

    def log_densities(self, values: Floats) -> Floats: ...

    def draw(self, rng: np.random.Generator) -> Floats: ...


@dataclass(frozen=True)
class DefaultNu:
    """Gamma(2, 0.1), after Juárez and Steel (2010). Written out, so a point fit needs no PyMC."""

    shape = 2.0
    rate = 0.1

    def __call__(self, free: Floats) -> Density:
        nu = np.exp(free)
        log_prior = (self.shape - 1) * free[0] - self.rate * nu[0]
        return Density(nu, nu, log_prior, self.shape - 1 - self.rate * nu, free[0], np.ones(1))

    def unconstrain(self, guess: Floats) -> Floats:
        return np.log(guess)

    def log_densities(self, values: Floats) -> Floats:
        """At many values, with shape (..., 1)."""
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return (constant + (self.shape - 1) * np.log(values) - self.rate * values).sum(-1)

    def variable(self, name: str) -> Tensor:
        import pymc as pm

        return pm.Gamma(name, alpha=self.shape, beta=self.rate)


@dataclass(frozen=True)
class FlatNu:
    """Flat in 1 / nu. Flat in nu itself would give an improper posterior."""

    def __call__(self, free: Floats) -> Density:
        return Density(np.exp(free), np.exp(free), 0.0, np.zeros(1), -free[0], -np.ones(1))

    def unconstrain(self, guess: Floats) -> Floats:
        return np.log(guess)

    def variable(self, name: str) -> Tensor:
        import pymc as pm

        return pm.Deterministic(name, 1 / pm.HalfFlat(f"inverse_{name}"))


@dataclass(frozen=True)
class NamedMarginal:
    """A `Prior` on `size` parameters, with the transform that PyMC gives its distribution."""

    prior: Prior
    size: int

    def __post_init__(self) -> None:
        try:
            at_start = self(self.unconstrain(np.full(self.size, np.nan))).log_prior
        except (TypeError, ValueError, AssertionError) as error:
            raise ValueError(
                f"{self.prior} can't be a prior for {self.size} terms: {error}"
            ) from None
        if not np.isfinite(at_start):
            raise ValueError(f"{self.prior} has invalid parameters.")

    def __call__(self, free: Floats) -> Density:
        with PYTENSOR:
            return Density(*_compiled_density(self)(free))

    def unconstrain(self, guess: Floats) -> Floats:
        from pymc.distributions.distribution import support_point

        with PYTENSOR, np.errstate(all="ignore"):
            free, typical = (
                self.forward(_tensor(value)).eval(mode="FAST_COMPILE")
                for value in (guess, support_point(self._rv))
            )
        return np.where(np.isfinite(free), free, typical)

    def variable(self, name: str, **options: Any) -> Tensor:
        import pymc as pm

        return getattr(pm, self.prior.distribution)(name, **self.prior.parameters, **options)

    def forward(self, value: Tensor) -> Tensor:
        return (
            value
            if self._transform is None
            else self._transform.forward(value, *self._rv.owner.inputs)
        )

    def backward(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the log Jacobian."""
        if self._transform is None:
            return free, _tensor(0.0)
        inputs = self._rv.owner.inputs
        log_jacobian = self._transform.log_jac_det(free, *inputs).sum()
        return self._transform.backward(free, *inputs), log_jacobian

    def log_density(self, value: Tensor) -> Tensor:
        import pymc as pm

        return pm.logp(self._rv, value).sum()

    def log_densities(self, values: Floats) -> Floats:
        """At many values, with shape (..., size)."""
        from pytensor.graph import vectorize_graph

        with PYTENSOR:
            one = self._rv.type().astype("float64").type()
            many = vectorize_graph(self.log_density(one), {one: _tensor(values)})
            return many.eval(mode="FAST_COMPILE")

    def is_at_bound(self, values: Floats, errors: Floats) -> bool:
        """Whether a hundredth of a standard error takes some value out of the prior's support."""
        if self._transform is None:
            return False
        steps = np.diag(errors) / 100
        return bool(np.isneginf(self.log_densities(values + np.vstack([steps, -steps]))).any())

    def draw(self, rng: np.random.Generator) -> Floats:
        with PYTENSOR:
            function, generator = self._sampler
            generator.set_value(rng, borrow=True)
            return function()

    @cached_property
    def _built(self) -> tuple[Tensor, Any]:
        import pymc as pm

        with pm.Model(model=None) as model:
            rv = self.variable("prior", shape=self.size)
        transform = model.rvs_to_transforms[rv]
        if transform is not None and rv.owner.op.ndim_supp > 0:
            raise ValueError("its support ties the terms together")
        return rv, transform

    @property
    def _rv(self) -> Tensor:
        return self._built[0]

    @property
    def _transform(self) -> Any:
        return self._built[1]

    @cached_property
    def _sampler(self) -> tuple[Any, Any]:
        from pymc.pytensorf import compile, find_rng_nodes

        return compile([], self._rv, mode="FAST_COMPILE"), find_rng_nodes([self._rv])[0]


@lru_cache(256)
def _compiled_density(marginal: NamedMarginal) -> Any:
    """Models with the same prior share one function."""
    import pytensor.tensor as pt
    from pymc.pytensorf import compile

    free = pt.tensor("free", shape=(marginal.size,))
    value, log_jacobian = marginal.backward(free)
    outputs = []
    for quantity in (value, marginal.log_density(value), log_jacobian):
        outputs += [quantity, pt.grad(quantity.sum(), free, disconnected_inputs="ignore")]
    return compile([free], outputs)


def _tensor(value: Any) -> Tensor:
    import pytensor.tensor as pt

    return pt.as_tensor(value).astype("float64")
