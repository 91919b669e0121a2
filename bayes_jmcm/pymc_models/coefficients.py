"""A `JointPrior` as PyMC variables, on a scale where the posterior is close to standard normal."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_jmcm.arrays import Floats, Tensor
from bayes_jmcm.compiled.graph_data import as_data
from bayes_jmcm.inference.mode import Mode, Quadratic
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.learned import PENALTY, Graded, graded_precision
from bayes_jmcm.pymc_models.distribution import VectorDistribution, parameters_among
from bayes_jmcm.pymc_models.terms import times


def add_coordinates(prior: JointPrior, mode: Mode) -> tuple[Tensor, dict[str, Floats]]:
    """Add the prior to the current model.

    Returns the design's coordinates, and each value variable's value at the mode.

    A *value variable* is PyMC's unconstrained form of a free variable. A learned scale is sampled
    as a *multiple*: the scale times its group's `reach`, which is then the multiple's prior sd.
    """
    model, size = pm.modelcontext(None), len(prior.mean)
    model.add_coord("coordinate", np.arange(size))
    mean, precision = pt.as_tensor(prior.mean), pt.as_tensor(prior.precision)
    start, quadratic = dict[str, Floats](), mode.quadratic(size)
    groups = prior.split_scales(mode.log_scales)
    if graded := [(group, scales) for group, scales in groups if isinstance(group, Graded)]:
        precision, start = _add_graded(graded, quadratic, precision)
    for group, log_scales in (pair for pair in groups if not isinstance(pair[0], Graded)):
        reach = group.reach(quadratic.errors)
        sigma = np.float64(reach)
        # A horseshoe's global and local scales trade off along a ridge that is straight in logs.
        transform = pm.distributions.transforms.log if group.horseshoe else FoldedSinh()
        multiple = pm.HalfNormal(f"{group.part}_multiple", sigma, default_transform=transform)
        at_mode = transform.forward(reach * np.exp(log_scales[0]), reach).eval(mode="FAST_COMPILE")
        start[model.rvs_to_values[multiple].name] = at_mode
        scale, local_scales = multiple / sigma, None
        if group.horseshoe:
            local_scales = pm.HalfCauchy(f"{group.part}_local_scale", 1.0, shape=len(group.indices))
            start[f"{local_scales.name}_log__"] = log_scales[1:]
        strength = pm.Deterministic(f"{group.part}_strength", group.strength(scale))
        precision = precision[group.indices].set(group.precision(strength, local_scales))

    arrays = _whitening_arrays(prior, quadratic)
    _, variable = CoefficientDistribution(prior)(mean, precision, *arrays)
    value = model.register_rv(
        variable, "coordinates", dims=("coordinate",), default_transform=Whitening(prior)
    )
    start[model.rvs_to_values[value].name] = np.zeros(size)
    if prior.quantities:
        places, labels, offsets = prior.stated_means()
        model.add_coord("quantity", labels)
        pm.Deterministic("means", value[places] + offsets, dims="quantity")
    return times(as_data(prior.to_coordinates), value), start


def _add_graded(
    graded: list[tuple[Graded, Floats]], quadratic: Quadratic, precision: Tensor
) -> tuple[Tensor, dict[str, Floats]]:
    """Add the scales of the `Graded` groups. Return the new precision and the starting values.

    The scales form one vector, so that one graph serves any number of groups.
    """
    model, groups = pm.modelcontext(None), [group for group, _ in graded]
    model.add_coord(PENALTY, [group.part for group in groups])
    sigma = np.array([group.reach(quadratic.errors) for group in groups])
    units = np.array([group.unit for group in groups])
    multiple = pm.HalfNormal(
        "penalty_multiple", sigma, dims=PENALTY, default_transform=FoldedSinh()
    )
    scales = np.exp([log_scales[0] for _, log_scales in graded])
    start = {"penalty_multiple_sinh__": np.arcsinh(sigma * np.sinh(scales))}
    strength = pm.Deterministic("penalty_strength", (units * multiple / sigma) ** -2, dims=PENALTY)

    rates, rated = pt.ones(1, "float64"), [group.learns_rate for group in groups]
    if any(rated):
        model.add_coord("rated_penalty", [group.part for group in groups if group.learns_rate])
        rates = pt.concatenate([rates, pm.Exponential("penalty_rate", 1.0, dims="rated_penalty")])
        start["penalty_rate_log__"] = np.concatenate([log_scales[1:] for _, log_scales in graded])
    # `owner` is each coordinate's group. A group that learns no rate takes entry 0 of `rates`, or
    # 1.
    owner = np.repeat(np.arange(len(groups)), [len(group.indices) for group in groups])
    values = graded_precision(
        strength[owner],
        rates[np.where(rated, np.cumsum(rated), 0)[owner]],
        np.concatenate([group.grades for group in groups]),
        np.array([group.floor for group in groups])[owner],
        pt,
    )
    indices = np.concatenate([group.indices for group in groups])
    return precision[indices].set(values), start


class FoldedSinh(Transform):
    """A half-normal scale as ``sigma * asinh(|sinh(x)| / sigma)``.

    This is logarithmic from 1 to sigma, and linear outside. A plain log would stretch the region
    near zero into a long tail, which NUTS crosses slowly when the data want heavy shrinkage, and
    would turn the prior's own tail into a cliff. Both signs of x give the same model, so the
    sampler passes through zero as through any other value.

    PyMC passes the variable's parameters as `inputs`, and the last of them is sigma.
    """

    name = "sinh"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.arcsinh(inputs[-1] * pt.sinh(value / inputs[-1]))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return inputs[-1] * pt.arcsinh(pt.abs(pt.sinh(value)) / inputs[-1])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(pt.cosh(value)) - pt.log1p((pt.sinh(value) / inputs[-1]) ** 2) / 2


class Whitening(Transform):
    """Centre the coefficients at their mode, and scale them by the information there.

    With learned shrinkage, the mode and the information are those *given the current scales*.
    That is the centred form where the data dominate and the non-centred form where the prior does,
    so the sampler meets no funnel at either extreme.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, prior: JointPrior) -> None:
        self.prior = prior

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Return the whitened values of some prior coordinates, which undoes `unwhiten`."""
        mean, precision, _, *arrays = parameters_among(inputs)
        quadratic = Quadratic(*arrays)
        for indices, marginal in self.prior.marginals:
            value = value[indices].set(marginal.forward(value[indices]))
        step = pt.linalg.solve(quadratic.preconditioner, value - quadratic.centre)
        if not self.prior.learned:
            return step
        factor, shift = _conditional(quadratic, mean, precision)
        return factor.T @ step - shift

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.unwhiten(value, *parameters_among(inputs))[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.unwhiten(value, *parameters_among(inputs))[1]

    def unwhiten(
        self, step: Tensor, mean: Tensor, precision: Tensor, log_det: Tensor, *arrays: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The prior coordinates, and the log Jacobian.

        `step` holds the whitened values, and the rest are the parameters of
        `CoefficientDistribution`. ``_unwhiten`` in ``inference/density.py`` has the formulas.
        """
        quadratic = Quadratic(*arrays)
        if self.prior.learned:
            factor, shift = _conditional(quadratic, mean, precision)
            step = pt.linalg.solve_triangular(factor.T, step + shift, lower=False)
            log_det = log_det - pt.log(pt.diagonal(factor)).sum()
        value = quadratic.centre + times(quadratic.preconditioner, step)
        for indices, marginal in self.prior.marginals:
            constrained, log_jacobian = marginal.backward(value[indices])
            value, log_det = value[indices].set(constrained), log_det + log_jacobian
        return value, log_det


def _conditional(quadratic: Quadratic, mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Return L and L^-1 b, for the curvature L L' and the gradient b under this normal prior."""
    gradient, curvature = quadratic.given(mean, precision)
    factor = pt.linalg.cholesky(curvature)
    return factor, pt.linalg.solve_triangular(factor, gradient, lower=True)


def _whitening_arrays(prior: JointPrior, quadratic: Quadratic) -> list[Tensor]:
    """Return the preconditioner's log determinant and the fields of the `Quadratic`.

    A PyMC transform sees only its variable's parameters, so these are passed as parameters.
    """
    quadratic = replace(quadratic, preconditioner=quadratic.sampling_preconditioner(prior))
    arrays = np.linalg.slogdet(quadratic.preconditioner)[1], *vars(quadratic).values()
    return [pt.constant(np.asarray(array)) for array in arrays]


@dataclass(frozen=True, eq=False)
class CoefficientDistribution(VectorDistribution):
    """The `JointPrior` of the prior coordinates, given the learned scales.

    Its parameters are the normal prior's mean and precision, and then the `_whitening_arrays`.
    """

    prior: JointPrior
    name = "JointPrior"
    signature = "(k),(k),(),(k),(k,k),(k),(k,k)->(k)"

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        mean, precision, *_ = parameters
        # A coordinate with a precision of 0 is flat or has its own prior, and adds nothing here.
        constant = pt.log(pt.where(precision > 0, precision / (2 * np.pi), 1.0))
        normal = 0.5 * (constant - precision * (value - mean) ** 2).sum()
        return normal + sum(
            marginal.log_density(value[indices]) for indices, marginal in self.prior.marginals
        )

    def draw(self, rng: np.random.Generator, *parameters: Any) -> Floats:
        return self.prior.draw(rng, parameters[1])

    def support_point(self, *parameters: Tensor) -> Tensor:
        """Return the point at which the whitened values are 0, which is the mode."""
        return Whitening(self.prior).unwhiten(pt.zeros_like(parameters[0]), *parameters)[0]
