"""The mode of a posterior, and the quadratic approximation there.

``priors/joint_prior.py`` defines the *prior coordinates*, ``priors/learned.py`` the *learned
scales*, and ``optimise.py`` a *preconditioner*. A *root* of a covariance matrix C is any R with R
R' = C.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import minimize

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.inference.optimise import Maximum, Objective, maximise, normal_log_prior
from bayes_jmcm.inference.unidentified import maximise_on_ridges
from bayes_jmcm.priors.components import SdPrior
from bayes_jmcm.priors.joint_prior import JointPrior

# The range of a learned log scale, and the most updates of the scales in one search.
_LOG_SCALE_BOUNDS = (-12.0, 8.0)
_SCALE_UPDATES = 100
# The longest step in a log scale. The quadratic that proposes a step holds only near its own mode.
_LONGEST_STEP = 1.0
# The search ends when no log scale moves by more than this. A sampler needs only a rough centre.
_SETTLED, _SETTLED_FOR_SAMPLING = 1e-3, 0.05
# The updates of the scales take the curvature as fixed, so they may lose a little log mass.
_TOLERABLE_LOSS = 2.0
# Two differences in log mass. If a heavily shrunk fit is worse than the first fit by more than the
# former, no second search starts from it. A second search must win by more than the latter.
_OUT_OF_REACH, _SAME_MODE = 50.0, 0.1


@dataclass(frozen=True)
class Quadratic:
    """A quadratic approximation, near the mode, to the log posterior without its normal prior.

    At the unconstrained prior coordinates ``centre + preconditioner @ v``, its value is ``gradient
    @ v - v @ curvature @ v / 2``. The normal prior is left out so that `given` can add it back with
    any precision, as the learned scales change.
    """

    centre: Floats
    preconditioner: Floats
    gradient: Floats
    curvature: Floats

    @property
    def errors(self) -> Floats:
        """Each coordinate's standard error, conditional on all the other coordinates."""
        inverse = np.linalg.inv(self.preconditioner)
        return np.diag(inverse.T @ self.curvature @ inverse) ** -0.5

    def given(self, mean: Floats, precision: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and the curvature, with an independent normal prior added."""
        weighted = self.preconditioner.T * precision
        gradient = self.gradient - weighted @ (self.centre - mean)
        return gradient, self.curvature + weighted @ self.preconditioner

    def sampling_preconditioner(self, prior: JointPrior) -> Floats:
        """Return a preconditioner that whitens the approximate posterior.

        With learned scales the whitening changes from point to point, so the rough preconditioner
        is returned as it is.
        """
        return self.preconditioner if prior.learned else self.root(prior.mean, prior.precision)

    def root(self, mean: Floats, precision: Floats) -> Floats:
        """Return a root of the approximate posterior's covariance, under this normal prior."""
        factor = np.linalg.cholesky(self.given(mean, precision)[1])
        return self.preconditioner @ np.linalg.inv(factor).T


@dataclass(frozen=True)
class Mode:
    """A posterior mode, conditional on the learned scales, with its Laplace approximation.

    Attributes
    ----------
    maximum : Maximum
        The mode in unconstrained prior coordinates.
    parameters, root
        The mode and a root of its covariance, in the likelihood's parameters.
    log_scales
        The logs of the learned shrinkage scales.
    preconditioner
        The upper triangular preconditioner that the last maximisation started from.
    flat : optional
        The directions in which the objective does not change, as columns.
    """

    maximum: Maximum
    parameters: Floats
    root: Floats
    log_scales: Floats
    prior: JointPrior
    preconditioner: Floats
    flat: Floats | None = None

    def log_mass(self, for_sampler: bool = False) -> float:
        """Laplace's approximation to the posterior's mass around the mode, up to a constant.

        It is the log posterior's height plus the log determinant of the covariance's root.
        `for_sampler` is as in `Graded.log_hyperprior`.
        """
        precision = self.prior.precision_at(self.log_scales)
        scale_terms = _scale_terms(self.prior, self.log_scales, precision, for_sampler)
        with np.errstate(all="ignore"):
            return float(self.maximum.value + scale_terms + np.linalg.slogdet(self.maximum.root)[1])

    def quadratic(self, size: int | None = None) -> Quadratic:
        """Return the `Quadratic` of the first `size` parameters, with the others integrated out."""
        keep = slice(size)
        preconditioner, centre = self.preconditioner[keep, keep], self.maximum.point[keep]
        root = np.linalg.solve(preconditioner, self.maximum.root[keep])
        weighted = preconditioner.T * self.prior.precision_at(self.log_scales)[keep]
        information = np.linalg.pinv(root @ root.T, hermitian=True)
        # Take the normal prior's precision out, and keep what is left positive definite.
        eigenvalues, vectors = np.linalg.eigh(information - weighted @ preconditioner)
        curvature = (vectors * np.maximum(eigenvalues, 1e-6)) @ vectors.T
        # At the mode, the gradient of the other terms cancels the normal prior's.
        gradient = weighted @ (centre - self.prior.mean[keep])
        return Quadratic(centre, preconditioner, gradient, curvature)


def find_mode(
    likelihood: Objective,
    prior: JointPrior,
    start: Floats,
    spread: Floats,
    jacobian: bool = False,
    loose: Floats | None = None,
) -> Mode:
    """Maximise likelihood times prior, from `start`, where `spread` roughly gives standard errors.

    With `jacobian`, this is the mode of the density on the unconstrained scale, which is where a
    sampler should be centred. The joint mode of coefficients and learned scales is at zero scale
    whatever the data, so the scales are set to the mode of their Laplace-approximate marginal
    posterior, and the coefficients to their mode given those. `Start` defines `loose`.
    """
    free = np.linalg.solve(prior.to_coordinates, start)
    for indices, marginal in prior.marginals:
        free[indices] = marginal.unconstrain(free[indices])
    search = partial(_search, likelihood, prior, free, spread, jacobian, loose)
    none_held = np.zeros(len(prior.first_log_scales), bool)
    mode = search(prior.first_log_scales, none_held)
    if not prior.learned:
        return mode
    smooth = np.concatenate([group.smooth_log_scales for group in prior.learned])
    if not mode.maximum.failure:
        # With little shrinkage, a covariance can fit few subjects almost exactly. A search that
        # starts on that spike stays there, though a smoother fit has far more mass.
        of_mean = np.concatenate([[g.is_of_mean] * g.scale_count for g in prior.learned])
        smooth = np.where(of_mean, mode.log_scales, smooth)
        merit = partial(_merit, for_sampler=jacobian)
        if of_mean.all():
            return mode
        # With variance components or a structure (`loose` is then given), a rough variance curve
        # can dip at any visit that the rest of the model fits well, and each dip is a mode. A
        # search from a smooth curve avoids those modes, so it is made even if it starts badly.
        if loose is None and merit(search(smooth, ~none_held)) < merit(mode) - _OUT_OF_REACH:
            return mode
        again = search(smooth, none_held)
        return again if merit(again) > merit(mode) + _SAME_MODE else mode
    # The first search failed, so start again from heavy shrinkage. If that fails too, learn only
    # each group's overall scale: a rough curve can make the covariance singular at a pair of visits
    # that few subjects have.
    others = smooth == 0
    for is_held in [none_held, others][: 1 + others.any()]:
        if not (again := search(smooth, is_held)).maximum.failure:
            return again
    return mode


def _merit(mode: Mode, for_sampler: bool) -> float:
    """Return what modes are ranked by: their log mass, with a failed search last."""
    return -np.inf if mode.maximum.failure else mode.log_mass(for_sampler)


def _search(
    likelihood: Objective,
    prior: JointPrior,
    free: Floats,
    spread: Floats,
    jacobian: bool,
    loose: Floats | None,
    log_scales: Floats,
    is_held: Bools,
) -> Mode:
    """Alternate between maximising over the coefficients and updating the learned scales.

    The search starts at `free` and `log_scales`. The scales marked by `is_held` stay fixed.
    """
    # A group that starts heavily shrunk starts with its coefficients at zero.
    for group, group_scales in prior.split_scales(log_scales):
        if group_scales[0] < 0:
            free = free.copy()
            free[group.indices] = 0
    max_step, last_step = np.full(len(log_scales), _LONGEST_STEP), np.zeros(len(log_scales))
    has_sd_prior = any(isinstance(marginal, SdPrior) for _, marginal in prior.marginals)
    best: Mode | None = None
    quadratic: Quadratic | None = None
    for _ in range(_SCALE_UPDATES):
        precision = prior.precision_at(log_scales)
        preconditioner = _rough_preconditioner(prior, precision, free, spread)
        objective, flat = _log_posterior(likelihood, prior, precision, jacobian), None
        # Flat directions are looked for only in a point fit with no normal prior and no prior on an
        # sd. Near a bound of an sd's prior the objective levels off, and would pass for a ridge.
        if loose is None or jacobian or precision.any() or has_sd_prior:
            # The last round's curvature, under the new scales, saves most of the search's steps.
            expected = None if quadratic is None else quadratic.root(prior.mean, precision)
            maximum = maximise(objective, free, preconditioner, expected_root=expected)
        else:
            loose = np.pad(loose, (0, len(free) - len(loose)))
            maximum, flat = maximise_on_ridges(objective, free, preconditioner, loose)
        value, derivative = _constrain(prior, maximum.point)
        root = prior.to_coordinates @ derivative @ maximum.root
        parameters = prior.to_coordinates @ value
        mode = Mode(maximum, parameters, root, log_scales, prior, preconditioner, flat)
        if is_held.all() or maximum.failure:
            return mode
        quadratic = mode.quadratic()
        step = _best_scales(mode, quadratic, np.where(is_held, 0, max_step), jacobian) - log_scales
        best = max(best or mode, mode, key=partial(_merit, for_sampler=jacobian))
        if np.abs(step).max() < (_SETTLED_FOR_SAMPLING if jacobian else _SETTLED):
            loss = best.log_mass(jacobian) - mode.log_mass(jacobian)
            return best if loss > _TOLERABLE_LOSS else mode
        # Halve the step limit of a scale that oscillates, and let the other limits grow back.
        grown = np.minimum(1.2 * max_step, _LONGEST_STEP)
        max_step = np.where(step * last_step < 0, max_step / 2, grown)
        free, log_scales, last_step = maximum.point, log_scales + step, step
    return replace(mode, maximum=replace(maximum, failure="the shrinkage strength does not settle"))


def _log_posterior(
    likelihood: Objective, prior: JointPrior, precision: Floats, jacobian: bool
) -> Objective:
    """Return the log posterior as a function of the unconstrained prior coordinates."""

    def log_posterior(free: Floats) -> tuple[float, Floats]:
        densities = [(indices, marginal(free[indices])) for indices, marginal in prior.marginals]
        value = free.copy()
        for indices, density in densities:
            value[indices] = density.value
        total, gradient = likelihood(prior.to_coordinates @ value)
        log_prior, prior_gradient = normal_log_prior(value - prior.mean, precision)
        total += log_prior
        gradient = gradient @ prior.to_coordinates + prior_gradient
        for indices, density in densities:
            total += density.log_prior + jacobian * density.log_jacobian
            gradient[indices] = gradient[indices] @ density.jacobian
            gradient[indices] += density.log_prior_slope + jacobian * density.log_jacobian_slope
        return total, gradient

    return log_posterior


def _constrain(prior: JointPrior, free: Floats) -> tuple[Floats, Floats]:
    """Return the prior coordinates at `free`, and the Jacobian matrix of their transform."""
    value, derivative = free.copy(), np.eye(len(free))
    for indices, marginal in prior.marginals:
        density = marginal(free[indices])
        value[indices], derivative[np.ix_(indices, indices)] = density.value, density.jacobian
    return value, derivative


def _rough_preconditioner(
    prior: JointPrior, precision: Floats, free: Floats, spread: Floats
) -> Floats:
    """Return an upper triangular F, where (F F')^-1 is the guessed information plus the prior's.

    The guessed information is 1 / spread^2 in each of the likelihood's parameters. The curvature of
    a prior that is not normal comes from differences of its gradient at `free`.
    """
    precision = precision.copy()
    for indices, marginal in prior.marginals:
        step = 1e-6 * np.abs(free[indices]) + 1e-9
        below, above = (marginal(free[indices] + sign * step) for sign in (-1, 1))
        curvature = (below.log_prior_slope - above.log_prior_slope) / (2 * step)
        # A bounded parameter's scale flattens out near its bound, where one unit is a long step.
        precision[indices] = np.maximum(curvature, 0) + np.any(above.value_slope != 1)
    information_root = prior.to_coordinates @ _constrain(prior, free)[1] / spread[:, None]
    stacked = np.vstack([information_root, np.diag(np.sqrt(precision))])
    return np.linalg.inv(np.linalg.qr(stacked, mode="r"))


def _best_scales(mode: Mode, quadratic: Quadratic, max_step: Floats, for_sampler: bool) -> Floats:
    """Return the log scales, within `max_step` of the mode's, with the highest marginal posterior.

    The coefficients are integrated out of the mode's `Quadratic`. With the gradient b and the
    curvature L L', the log of that normal integral is |L^-1 b|^2 / 2 - log det L.
    """
    prior = mode.prior
    learned = np.concatenate([group.indices for group in prior.learned])

    def negative_log_marginal(log_scales: Floats) -> float:
        precision = prior.precision_at(log_scales)
        gradient, curvature = quadratic.given(prior.mean, precision)
        factor = np.linalg.cholesky(curvature)
        gain = np.sum(np.linalg.solve(factor, gradient) ** 2) / 2 - np.log(np.diag(factor)).sum()
        # `gain` is measured from the centre, where the learned priors' value depends on the scales.
        at_centre = -np.sum((precision * quadratic.centre**2)[learned]) / 2
        return -(gain + at_centre + _scale_terms(prior, log_scales, precision, for_sampler))

    current = mode.log_scales
    bounds = np.clip([current - max_step, current + max_step], *_LOG_SCALE_BOUNDS).T
    options = {"eps": 1e-6, "ftol": 1e-12}
    return minimize(negative_log_marginal, current, bounds=bounds, options=options).x


def _scale_terms(
    prior: JointPrior, log_scales: Floats, precision: Floats, for_sampler: bool
) -> float:
    """Return the scales' log prior, plus the log normalising constants of the priors they set."""
    return sum(
        group.log_hyperprior(scales, for_sampler) + np.log(precision[group.indices]).sum() / 2
        for group, scales in prior.split_scales(log_scales)
    )
