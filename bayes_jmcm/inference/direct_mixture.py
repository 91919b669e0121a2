"""The compiled posterior under mixture priors, in a form that has one mode.

A mixture prior makes the posterior a mixture too, with a component for each normal prior. Those can
lie far apart or differ greatly in width, and NUTS then weighs them wrongly.

So each component k gets its own whitening T_k, which maps the sampler's point x to the parameters.
The pair (k, x) has the density p_k(x) = weight_k * posterior_k(T_k x) * |det T_k|, and every p_k is
near standard normal. NUTS samples x from the sum of the p_k. Afterwards k is drawn given each x,
and the draw of the parameters is T_k x. This is exact whatever the whitenings are, and every draw
can change component. It costs one likelihood for each component.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from scipy.special import softmax

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.compiled.jit import compile_cached, fingerprint, with_globals
from bayes_jmcm.compiled.pointers import Bound, caller
from bayes_jmcm.inference import density
from bayes_jmcm.inference.direct import Direct, Variable, nutpie_callback
from bayes_jmcm.inference.mode import Mode
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.marginal import Marginal


@dataclass(frozen=True, eq=False)
class DirectMixture:
    """The sum of the components' densities, with the methods that a sampler uses of `Direct`.

    Attributes
    ----------
    components : tuple of Direct
        The posterior under each combination of the mixtures' normal components.
    log_weights : shape (components,)
        The log of each one's prior weight times the normalising constants of its normal priors,
        which the compiled density leaves out.
    seed : int
        The seed for drawing each point's component.
    """

    components: tuple[Direct, ...]
    log_weights: Floats
    seed: int

    @classmethod
    def of(
        cls, likelihood: Bound, prior: JointPrior, nu: float | Marginal, mode: Mode, seed: int
    ) -> "DirectMixture":
        """Whiten every component by the likelihood's quadratic approximation at the one `mode`.

        The whitenings then differ only as the priors do, so the components overlap closely.
        """
        components, log_weights = [], []
        for choice in product(*(np.flatnonzero(each.weights) for _, each in prior.mixtures)):
            normal, log_weight = prior, 0.0
            for (place, mixture), k in zip(prior.mixtures, choice, strict=True):
                normal = normal.with_normal(place, mixture.means[k], mixture.sds[k])
                log_weight += math.log(mixture.weights[k] / mixture.sds[k])
            components.append(Direct.of(likelihood, normal, nu, mode))
            log_weights.append(log_weight)
        return cls(tuple(components), np.array(log_weights), seed)

    @property
    def start(self) -> Floats:
        return self.components[0].start

    def scattered_start(self, seed: int) -> Floats:
        """Return a start at which the likeliest component has a finite density."""
        likeliest = self.responsibilities(self.start[None])[0].argmax()
        return self.components[likeliest].scattered_start(seed)

    def callback(self) -> tuple[Any, Bound]:
        """Return a C function for nutpie and its `Bound` data, as `Direct.callback` does."""
        bounds = [component.bound() for component in self.components]
        tables = np.array([each.table.ctypes.data for each in bounds], np.int64)
        log_sum = _compiled(bounds[0].signature)
        bound = Bound.of(log_sum, (self.start,), tables, self._constants, kept=bounds)
        return nutpie_callback(bound.signature), bound

    def responsibilities(self, points: Floats) -> Floats:
        """Return the probability of each component at each of `points`, one point in a row."""
        logs = self._constants + [[each(x)[0] for each in self.components] for x in points]
        return softmax(np.where(np.isfinite(logs), logs, -np.finfo(float).max), axis=1)

    def variables(self, points: Floats) -> dict[str, Variable]:
        """Draw each point's component, and return its variables as `Direct.variables` does."""
        cumulative = self.responsibilities(points.reshape(-1, points.shape[-1])).cumsum(axis=1)
        uniform = np.random.default_rng(self.seed).random((len(cumulative), 1))
        chosen = np.sum(uniform > cumulative[:, :-1], axis=1).reshape(points.shape[:2])
        variables = self.components[0].variables(points)
        for k in np.unique(chosen[chosen > 0]):
            for name, variable in self.components[k].variables(points[chosen == k][None]).items():
                variables[name].values[chosen == k] = variable.values[0]
        return variables

    @property
    def _constants(self) -> Floats:
        """The `log_weights` plus the part of each log |det T_k| that the density leaves out."""
        matrices = [each.arrays.matrices[density.PRECONDITIONER] for each in self.components]
        return self.log_weights + np.linalg.slogdet(matrices)[1]


type Compiled = Direct | DirectMixture


@cache
def _compiled(signature: Any) -> Any:
    """Compile `_log_sum` for components whose density has this numba signature."""
    key = fingerprint([_log_sum, density.compiled.__wrapped__])
    return compile_cached(with_globals(_log_sum, _call=caller(signature)), key)


# `_compiled` sets this global in its copy of `_log_sum`.
_call: Any = None


def _log_sum(point: Floats, tables: Ints, constants: Floats) -> tuple[float, Floats]:
    """Return the log of the sum of the components' densities, and its gradient.

    `tables` has the address of each component's `Bound.table`. The sums are kept relative to the
    largest log density so far. A component with no finite density at the point adds nothing.
    """
    largest, total, gradient = -math.inf, 0.0, np.zeros(len(point))
    for k in range(len(tables)):
        log_density, score = _call(tables[k], (point,))
        log_density += constants[k]
        if not math.isfinite(log_density):
            continue
        new_largest = max(largest, log_density)
        rescaling, density_k = math.exp(largest - new_largest), math.exp(log_density - new_largest)
        largest, total = new_largest, rescaling * total + density_k
        for i in range(len(point)):
            gradient[i] = rescaling * gradient[i] + density_k * score[i]
    for i in range(len(point)):
        gradient[i] /= total
    return largest + math.log(total), gradient
