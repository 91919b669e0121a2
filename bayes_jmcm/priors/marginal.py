"""Priors on parameters in their reported units, with transforms to an unconstrained scale."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayes_jmcm.arrays import Floats, Tensor
from bayes_jmcm.priors.specs import Prior
from bayes_jmcm.threads import PYTENSOR

_DRAWS_FOR_QUANTILE = 10_000


class Density(NamedTuple):
    """A prior evaluated at an unconstrained point.

    It holds the constrained values, the log prior and the transform's log Jacobian. Each ``_slope``
    field is the derivative with respect to the unconstrained point.
    """

    value: Floats
    value_slope: Floats
    log_prior: float
    log_prior_slope: Floats
    log_jacobian: float
    log_jacobian_slope: Floats

    @property
    def jacobian(self) -> Floats:
        """`value_slope` as a matrix. It is one already if the transform mixes the values."""
        return self.value_slope if self.value_slope.ndim == 2 else np.diag(self.value_slope)


class Marginal(Protocol):
    """A prior on one scalar parameter, such as nu. Call it on an unconstrained point."""

    def __call__(self, free: Floats) -> Density: ...

    def unconstrain(self, guess: Floats) -> Floats:
        """Return the unconstrained form of a guess, or of a typical value if it is ruled out."""
        ...

    def variable(self, name: str) -> Tensor:
        """Add the parameter to the current PyMC model as a named scalar."""
        ...


class OnCoefficients(Protocol):
    """A prior on some prior coordinates, with its transform for PyMC.

    `forward` maps values to the unconstrained scale, and `backward` returns the values and the log
    Jacobian. These and `log_density` build PyTensor graphs. `log_densities` evaluates the log
    density at an array of values with shape (..., size).

    Calling it, and `unconstrain`, are as in `Marginal`. `draw` gives one random vector of values.
    """

    def __call__(self, free: Floats) -> Density: ...

    def unconstrain(self, guess: Floats) -> Floats: ...

    def forward(self, value: Tensor) -> Tensor: ...

    def backward(self, free: Tensor) -> tuple[Tensor, Tensor]: ...

    def log_density(self, value: Tensor) -> Tensor: ...

    def log_densities(self, values: Floats) -> Floats: ...

    def draw(self, rng: np.random.Generator) -> Floats: ...


@dataclass(frozen=True)
class DefaultNu:
    """The Gamma(2, 0.1) prior on nu of Juárez and Steel (2010).

    The density is written out by hand so that a point fit does not need PyMC.
    """

    shape = 2.0
    rate = 0.1

    def __call__(self, free: Floats) -> Density:
        nu = np.exp(free)
        log_prior = (self.shape - 1) * free[0] - self.rate * nu[0]
        return Density(nu, nu, log_prior, self.shape - 1 - self.rate * nu, free[0], np.ones(1))

    def unconstrain(self, guess: Floats) -> Floats:
        return np.log(guess)

    def log_densities(self, values: Floats) -> Floats:
        """Return the log density at `values` with shape (..., 1)."""
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return (constant + (self.shape - 1) * np.log(values) - self.rate * values).sum(-1)

    def variable(self, name: str) -> Tensor:
        import pymc as pm

        return pm.Gamma(name, alpha=self.shape, beta=self.rate)


@dataclass(frozen=True)
class FlatNu:
    """A prior that is flat in 1 / nu. One flat in nu itself would give an improper posterior."""

    def __call__(self, free: Floats) -> Density:
        """The flat density of 1 / nu = exp(-free) has the log Jacobian -free."""
        return Density(np.exp(free), np.exp(free), 0.0, np.zeros(1), -free[0], -np.ones(1))

    def unconstrain(self, guess: Floats) -> Floats:
        return np.log(guess)

    def variable(self, name: str) -> Tensor:
        import pymc as pm

        return pm.Deterministic(name, 1 / pm.HalfFlat(f"inverse_{name}"))


@dataclass(frozen=True)
class NamedMarginal:
    """A `Prior` on `size` parameters, with the transform that PyMC gives its distribution.

    It has the methods of both `Marginal` and `OnCoefficients`. The `prior` is that of the
    parameters plus `origin`.
    """

    prior: Prior
    size: int
    origin: float = 0.0

    def __post_init__(self) -> None:
        if self.prior.distribution == "NormalMixture":
            raise ValueError(
                "A NormalMixture is a prior for a mean or a contrast, and not for coefficients. "
                'Give it as priors={"means": [bj.OnMean(...)]}, or with bj.OnContrast.'
            )
        try:
            at_start = self(self.unconstrain(np.full(self.size, np.nan))).log_prior
        except (TypeError, ValueError, AssertionError) as error:
            raise ValueError(
                f"{self.prior} can't be a prior for {self.size} terms: {error}"
            ) from None
        if not np.isfinite(at_start):
            raise ValueError(f"{self.prior} has invalid parameters.")

    def __call__(self, free: Floats) -> Density:
        return graph_density(self, free)

    def unconstrain(self, guess: Floats) -> Floats:
        """Return the unconstrained guess, or PyMC's own start where it is NaN or ruled out."""
        from pymc.distributions.distribution import support_point

        with PYTENSOR, np.errstate(all="ignore"):
            free, typical = (
                self.forward(_tensor(value)).eval(mode="FAST_COMPILE")
                for value in (guess, support_point(self._rv) - self.origin)
            )
        return np.where(np.isfinite(free), free, typical)

    def variable(self, name: str, **options: Any) -> Tensor:
        import pymc as pm

        return getattr(pm, self.prior.distribution)(name, **self.prior.parameters, **options)

    def forward(self, value: Tensor) -> Tensor:
        if self._transform is None:
            return value
        return self._transform.forward(value + self.origin, *self._rv.owner.inputs)

    def backward(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Return the constrained values, and the log Jacobian of the transform."""
        if self._transform is None:
            return free, _tensor(0.0)
        inputs = self._rv.owner.inputs
        log_jacobian = self._transform.log_jac_det(free, *inputs).sum()
        return self._transform.backward(free, *inputs) - self.origin, log_jacobian

    def log_density(self, value: Tensor) -> Tensor:
        import pymc as pm

        return pm.logp(self._rv, value + self.origin).sum()

    def log_densities(self, values: Floats) -> Floats:
        return evaluate_at_many(self.log_density, values)

    @property
    def allows_negative(self) -> bool:
        """Whether the support includes negative values."""
        # An unconstrained value of -30 is next to the support's lower bound, if there is one.
        return bool(self(np.full(self.size, -30.0)).value.min() < 0)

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
            return function() - self.origin

    def is_at_corner(self, values: Floats) -> bool:
        """Whether some value is at a corner of the density, such as a Laplace prior's peak.

        When the step is four times as long, a smooth log density's second difference is 16 times as
        large, and a corner's only 4 times.
        """
        steps = np.diag(self.quantiles(0.75) - self.quantiles(0.25)) / 100
        with np.errstate(invalid="ignore"):
            short, long = (
                2 * self.log_densities(values)
                - self.log_densities(values + np.array([h, -h])).sum(axis=0)
                for h in (steps, 4 * steps)
            )
        return bool(np.any((short > 1e-3) & (long < 8 * short)))

    def quantile(self, prob: float) -> float:
        """Return a quantile of a prior on one parameter."""
        return self.quantiles(prob).item()

    def quantiles(self, prob: float) -> Floats:
        """Return a quantile of each parameter, or NaN if the prior is improper."""
        import pymc as pm

        with PYTENSOR:
            with suppress(NotImplementedError):
                return pm.icdf(self._rv, prob).eval(mode="FAST_COMPILE") - self.origin
            with suppress(NotImplementedError):
                # PyMC has no quantile function for this distribution.
                draws = pm.draw(self._rv, _DRAWS_FOR_QUANTILE, random_seed=0, mode="FAST_COMPILE")
                return np.quantile(draws, prob, axis=0) - self.origin
        return np.full(self.size, np.nan)

    @cached_property
    def _built(self) -> tuple[Tensor, Any]:
        """The PyMC random variable, and its default transform (None if it has none)."""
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
        """A compiled function that draws from the prior, and the generator that it reads."""
        from pymc.pytensorf import compile, find_rng_nodes

        return compile([], self._rv, mode="FAST_COMPILE"), find_rng_nodes([self._rv])[0]


def graph_density(marginal: Any, free: Floats) -> Density:
    """Evaluate a prior that is defined by the graphs `backward` and `log_density`."""
    with PYTENSOR:
        return Density(*_compiled_density(marginal)(free))


def evaluate_at_many(log_density: Callable[[Tensor], Tensor], values: Floats) -> Floats:
    """Evaluate the graph of a log density at `values` with shape (..., size)."""
    import pytensor.tensor as pt
    from pytensor.graph import vectorize_graph

    with PYTENSOR, np.errstate(all="ignore"):
        one = pt.tensor(shape=values.shape[-1:], dtype="float64")
        many = vectorize_graph(log_density(one), {one: _tensor(values)})
        return many.eval(mode="FAST_COMPILE")


@lru_cache(256)
def _compiled_density(marginal: Any) -> Any:
    """Compile the fields of `Density`. Models with the same named prior share one function."""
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
