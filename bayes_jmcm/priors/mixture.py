"""A mixture of normal distributions, as the prior of one prior coordinate."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr, softmax

from bayes_jmcm.arrays import Floats, Tensor
from bayes_jmcm.priors.marginal import Density
from bayes_jmcm.priors.specs import Prior

# Weights that are typed to three decimals, such as thirds, miss 1 by up to this much.
_WEIGHT_ROUNDING = 2e-3


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """A weighted sum of normal densities, with the methods of `OnCoefficients`.

    It is written in NumPy so that nothing has to be compiled. Each array has an entry for each
    component.
    """

    weights: Floats
    means: Floats
    sds: Floats

    @classmethod
    def of(cls, prior: Prior, origin: float = 0.0) -> "NormalMixture":
        """Check PyMC's parameters, and return the distribution of the quantity minus `origin`."""
        given = {name: np.array(value, float, ndmin=1) for name, value in prior.parameters.items()}
        if not {"w", "mu"} <= set(given) or ("sigma" in given) == ("tau" in given):
            raise ValueError(f"{prior} needs w, mu and sigma (or tau in place of sigma).")
        weights, spreads = given["w"], given.get("sigma", given.get("tau"))
        assert spreads is not None
        if any(
            x.ndim > 1 or len(x) not in (1, len(weights)) for x in (weights, given["mu"], spreads)
        ):
            raise ValueError(f"{prior} needs one value of each parameter for each weight in w.")
        if not np.isfinite(np.concatenate(list(given.values()))).all() or np.any(spreads <= 0):
            raise ValueError(f"{prior} needs finite parameters, and each sigma must be positive.")
        if np.any(weights < 0) or abs(weights.sum() - 1) > _WEIGHT_ROUNDING:
            raise ValueError(f"The weights w of {prior} must sum to 1, and none may be negative.")
        sds = spreads if "sigma" in given else spreads**-0.5
        return cls(*np.broadcast_arrays(weights / weights.sum(), given["mu"] - origin, sds))

    @property
    def mean(self) -> float:
        return float(self.weights @ self.means)

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.weights @ (self.sds**2 + (self.means - self.mean) ** 2)))

    def quantile(self, prob: float) -> float:
        def excess(x: float) -> float:
            return self.weights @ ndtr((x - self.means) / self.sds) - prob

        return brentq(excess, min(self.means - 40 * self.sds), max(self.means + 40 * self.sds))

    def responsibilities(self, values: Floats) -> Floats:
        """Return the probability of each component, given `values` with shape (..., 1)."""
        return softmax(self._log_terms(values), axis=-1)

    def __call__(self, free: Floats) -> Density:
        score = self.responsibilities(free) @ ((self.means - free) / self.sds**2)
        log_prior = float(self.log_densities(free))
        return Density(free, np.ones(1), log_prior, np.array([score]), 0.0, np.zeros(1))

    def unconstrain(self, guess: Floats) -> Floats:
        return guess

    def forward(self, value: Tensor) -> Tensor:
        return value

    def backward(self, free: Tensor) -> tuple[Tensor, Tensor]:
        return free, 0 * free.sum()

    def log_density(self, value: Tensor) -> Tensor:
        import pytensor.tensor as pt

        terms = self._log_terms(value, pt)
        largest = terms.max()
        return largest + pt.log(pt.exp(terms - largest).sum())

    def log_densities(self, values: Floats) -> Floats:
        return logsumexp(self._log_terms(values), axis=-1)

    def draw(self, rng: np.random.Generator) -> Floats:
        component = rng.choice(len(self.weights), size=1, p=self.weights)
        return rng.normal(self.means[component], self.sds[component])

    def _log_terms(self, values: Floats | Tensor, xp: ModuleType = np) -> Floats | Tensor:
        """Return the log of each component's weight times its density, along the last axis."""
        with np.errstate(divide="ignore"):
            constants = np.log(self.weights / self.sds / np.sqrt(2 * np.pi))
        return constants - xp.square((values - self.means) / self.sds) / 2
