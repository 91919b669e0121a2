"""Point estimates of a joint model, by maximum likelihood or as the posterior mode."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.inference import conflict
from bayes_jmcm.inference.conflict import Summit
from bayes_jmcm.inference.mode import Mode, find_mode
from bayes_jmcm.inference.optimise import Objective, normal_log_prior
from bayes_jmcm.inference.restarts import Peak, Restarts, search
from bayes_jmcm.inference.start import STARTING_NU, Start
from bayes_jmcm.likelihood.engine import Total
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.marginal import FlatNu, Marginal

# Log-likelihoods closer than this tie. A t fit that ties with the normal fit has nu going to
# infinity.
_NEGLIGIBLE_GAIN = 1e-6


@dataclass(frozen=True)
class Estimate:
    """A point estimate, with the covariance of its normal approximation.

    Attributes
    ----------
    parameters : shape (k + 1,)
        The coordinates, then log nu (infinite for the normal family).
    root : shape (k + 1, directions)
        ``root @ root.T`` is their covariance.
    failure : str or None
        Why the optimiser did not converge, if it did not.
    strengths : dict
        The shrinkage strength of each part that learned one.
    maxima : tuple of float
        If the starts ended at several maxima, the log-likelihood at each, this one's first.
    flat : shape (k + 1, directions), optional
        Directions in which the likelihood does not change. `root` leaves them out.
    conflicting : tuple of Summit
        If priors on means give the posterior several modes, all of them, this one first.
    """

    parameters: Floats
    root: Floats
    loglik: float
    failure: str | None
    strengths: dict[str, float]
    maxima: tuple[float, ...] = ()
    flat: Floats | None = None
    conflicting: tuple[Summit, ...] = ()


def given_nu(total: Total, nu: float) -> Objective:
    """The log-likelihood as a function of the coordinates alone."""

    def objective(coordinates: Floats) -> tuple[float, Floats]:
        value, gradient = total(coordinates, 1 / nu)
        return value, gradient[:-1]

    return objective


def joint_mode(
    total: Total, prior: JointPrior, nu: float | Marginal, start: Start, jacobian: bool = False
) -> Mode:
    """Return the mode of the coordinates, followed by nu if nu has a prior and is not fixed.

    `jacobian` is as in `find_mode`. Unless the start is close to a maximum already, a fit with nu
    begins from the normal family's mode.
    """
    if isinstance(nu, float):
        plain = given_nu(total, nu)
        return _mode_in_range(plain, prior, start.coordinates, start.spread, start, jacobian)

    def with_nu(parameters: Floats) -> tuple[float, Floats]:
        """The log-likelihood with nu itself last, whose gradient is that in log nu over nu."""
        value, gradient = total(parameters[:-1], 1 / parameters[-1])
        return value, np.append(gradient[:-1], gradient[-1] / parameters[-1])

    both = prior.followed_by(JointPrior.of_one(nu))
    guess = np.append(start.coordinates, start.nu)
    spread = np.append(start.spread, 3 * start.nu / math.sqrt(start.subjects))
    if start.is_close:
        return _mode_in_range(with_nu, both, guess, spread, start, jacobian)
    normal = joint_mode(total, prior, math.inf, start, jacobian)
    if not normal.maximum.failure:
        guess[:-1] = normal.parameters
    return find_mode(with_nu, both, guess, spread, jacobian, start.loose)


def _mode_in_range(
    plain: Objective, prior: JointPrior, guess: Floats, spread: Floats, start: Start, jacobian: bool
) -> Mode:
    """Find a mode. If its dependence is out of range, search again within the range.

    The range is `Start.in_range`, such as (0, pi) for HPC's angles. `plain` is the log-likelihood
    with no such limit.
    """

    def in_range(parameters: Floats) -> bool:
        return start.in_range(parameters[: len(start.coordinates)])

    def confined(parameters: Floats) -> tuple[float, Floats]:
        return plain(parameters) if in_range(parameters) else (-math.inf, 0 * parameters)

    mode = find_mode(plain, prior, guess, spread, jacobian, start.loose)
    if not in_range(mode.parameters):
        # A long step can jump the singularity at the edge of the range, past a better maximum.
        inside = find_mode(confined, prior, guess, spread, jacobian, start.loose)
        # Prefer the mode inside the range on a tie, which is the same matrix under other angles.
        # Prefer it under learned scales too, where the two values can't be compared.
        if _merit(inside, math.inf if prior.learned else _NEGLIGIBLE_GAIN) >= _merit(mode):
            return inside
    return mode


def _merit(mode: Mode, bonus: float = 0.0) -> tuple[bool, float]:
    """Return a key that ranks converged modes first, and then by height plus `bonus`."""
    return not mode.maximum.failure, mode.maximum.value + bonus


def sampling_mode(
    total: Total, prior: JointPrior, nu: float | Marginal, restarts: Restarts
) -> Mode:
    """Return the mode with the most mass, which need not be the highest, to centre a sampler."""

    def fit(start: Start) -> Peak[Mode]:
        mode = joint_mode(total, prior, nu, start, jacobian=True)
        return _peak(mode, start, mode.log_mass())

    return _search_modes(fit, total, prior, nu, restarts.centre, restarts)[0].result


def estimate(
    total: Total,
    prior: JointPrior,
    nu: float | Marginal,
    start: Start,
    restarts: Restarts | None = None,
) -> Estimate:
    """Return the posterior mode, which under a flat prior is the maximum likelihood estimate.

    If nu has a flat prior and no finite nu beats the normal family, return the normal fit.
    """

    def fit(prior: JointPrior, start: Start) -> Peak[Mode]:
        mode = joint_mode(total, prior, nu, start)
        if isinstance(nu, FlatNu):
            limit = joint_mode(total, prior, math.inf, start)
            if mode.maximum.value < limit.maximum.value + _NEGLIGIBLE_GAIN:
                mode = limit
        # Learned scales are chosen by their marginal posterior, so that ranks their modes too.
        return _peak(mode, start, mode.log_mass() if prior.learned else mode.maximum.value)

    def mode_near(prior: JointPrior, mode: Mode) -> Mode:
        return fit(prior, start_at(mode, prior, nu, start)).result

    unimodal = prior.without_mixtures()
    first, *others = _search_modes(partial(fit, unimodal), total, unimodal, nu, start, restarts)
    modes = conflict.find_modes(prior, first.result, mode_near)
    found = [modes[0], *(peak.result for peak in others)]
    highest = best([_as_estimate(total, prior, nu, mode) for mode in found])
    return replace(highest, conflicting=conflict.summits(modes))


def start_at(mode: Mode, prior: JointPrior, nu: float | Marginal, start: Start) -> Start:
    """Return the `start` of a search for the maximum that is nearest to a `mode`."""
    return start.at(mode.parameters[: len(prior.mean)], _nu_at(mode, prior, nu))


def _peak(mode: Mode, start: Start, height: float) -> Peak[Mode]:
    """Return the mode as a `Peak` in the coordinates, without nu, to be ranked by `height`."""
    size = len(start.coordinates)
    return Peak(mode, mode.parameters[:size], mode.root[:size], height, not mode.maximum.failure)


def _search_modes(
    fit: Callable[[Start], Peak[Mode]],
    total: Total,
    prior: JointPrior,
    nu: float | Marginal,
    start: Start,
    restarts: Restarts | None,
) -> list[Peak[Mode]]:
    """Fit from `start` and from any extra starts. Return the distinct modes, the best first."""
    first = fit(start)
    if restarts is None or restarts.count == 0:
        return [first]
    held_nu = STARTING_NU
    if first.converged or isinstance(nu, float):
        held_nu = _nu_at(first.result, prior, nu)
    likelihood = given_nu(total, held_nu)
    precision = prior.precision_at(first.result.log_scales)
    to_prior = np.linalg.inv(prior.to_coordinates)

    def guide(coordinates: Floats) -> tuple[float, Floats]:
        """The log posterior with only its normal priors, given the first fit's nu and scales."""
        value, gradient = likelihood(coordinates)
        log_prior, prior_gradient = normal_log_prior(to_prior @ coordinates - prior.mean, precision)
        return value + log_prior, gradient + prior_gradient @ to_prior

    def refit(coordinates: Floats) -> Peak[Mode]:
        return fit(start.at(coordinates, held_nu))

    return search(first, refit, guide if precision.any() else likelihood, restarts)


def _nu_at(mode: Mode, prior: JointPrior, nu: float | Marginal) -> float:
    """Return a mode's nu: estimated, fixed, or infinite if the mode is that of the normal limit."""
    if len(mode.parameters) > len(prior.mean):
        return float(mode.parameters[-1])
    return nu if isinstance(nu, float) else math.inf


def best(estimates: list[Estimate]) -> Estimate:
    """Return the first estimate. If there are several, record all their log-likelihoods in it."""
    if len(estimates) == 1:
        return estimates[0]
    return replace(estimates[0], maxima=tuple(float(each.loglik) for each in estimates))


def _as_estimate(total: Total, prior: JointPrior, nu: float | Marginal, mode: Mode) -> Estimate:
    """Convert a mode to an `Estimate`, whose last parameter is log nu, by the delta method."""
    if len(mode.parameters) == len(prior.mean):
        parameters = np.append(mode.parameters, math.log(_nu_at(mode, prior, nu)))
        root = np.pad(mode.root, ((0, 1), (0, 0)))
    else:
        parameters, root = mode.parameters.copy(), mode.root.copy()
        root[-1] /= parameters[-1]
        parameters[-1] = math.log(parameters[-1])
    strengths = {
        group.part: float(group.strength(np.exp(log_scales[0])))
        for group, log_scales in prior.split_scales(mode.log_scales)
    }
    loglik = total(parameters[:-1], math.exp(-parameters[-1]))[0]
    if (flat := mode.flat) is not None:
        flat = np.pad(flat, ((0, len(root) - len(flat)), (0, 0)))
    return Estimate(parameters, root, loglik, mode.maximum.failure, strengths, flat=flat)
