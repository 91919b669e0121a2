"""Point estimates of a joint model: under the normal and t families, and by REML."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.inference.mode import Mode, find_mode
from bayes_jmcm.inference.optimise import Objective
from bayes_jmcm.inference.start import Start
from bayes_jmcm.likelihood.engine import Total
from bayes_jmcm.priors.joint import JointPrior
from bayes_jmcm.priors.marginal import FlatNu, Marginal

_STARTING_NU = 6.0
# Log-likelihoods closer than this are a tie. A t fit that ties with the normal is on its way there.
_NEGLIGIBLE_GAIN = 1e-6


@dataclass(frozen=True)
class Estimate:
    """
    Attributes
    ----------
    parameters : shape (k + 1,)
        The coordinates of the three parts, then log nu (infinite for the normal family).
    root : shape (k + 1, directions)
        ``root @ root.T`` is their covariance.
    failure : str or None
        Why the optimiser did not converge, if it did not.
    strengths : dict
        The shrinkage strength of each part that learned one.
    """

    parameters: Floats
    root: Floats
    loglik: float
    failure: str | None
    strengths: dict[str, float]


def given_nu(total: Total, nu: float) -> Objective:
    """The log-likelihood as a function of the coordinates alone."""

    def objective(coordinates: Floats) -> tuple[float, Floats]:
        value, gradient = total(coordinates, 1 / nu)
        return value, gradient[:-1]

    return objective


def joint_mode(
    total: Total, prior: JointPrior, nu: float | Marginal, start: Start, jacobian: bool = False
) -> Mode:
    """The mode of the coordinates, followed by nu if that has a prior and not a value."""
    plain = given_nu(total, nu if isinstance(nu, float) else math.inf)

    def with_nu(parameters: Floats) -> tuple[float, Floats]:
        value, gradient = total(parameters[:-1], 1 / parameters[-1])
        return value, np.append(gradient[:-1], gradient[-1] / parameters[-1])

    def confined(coordinates: Floats) -> tuple[float, Floats]:
        return plain(coordinates) if start.in_range(coordinates) else (-math.inf, 0 * coordinates)

    mode = find_mode(plain, prior, start.coordinates, start.spread, jacobian)
    if not start.in_range(mode.parameters):
        # A long step can jump the singularity at the edge of the range, past a better maximum.
        inside = find_mode(confined, prior, start.coordinates, start.spread, jacobian)
        # A tie is the same matrix under other angles. Values under different learned scales can't
        # be compared at all.
        if _merit(inside, math.inf if prior.learned else _NEGLIGIBLE_GAIN) >= _merit(mode):
            mode = inside
    if isinstance(nu, float):
        return mode
    coordinates = start.coordinates if mode.maximum.failure else mode.parameters
    return find_mode(
        with_nu,
        prior.followed_by(JointPrior.of_one(nu)),
        np.append(coordinates, _STARTING_NU),
        np.append(start.spread, 3 * _STARTING_NU / math.sqrt(start.subjects)),
        jacobian,
    )


def _merit(mode: Mode, bonus: float = 0.0) -> tuple[bool, float]:
    return not mode.maximum.failure, mode.maximum.value + bonus


def estimate(total: Total, prior: JointPrior, nu: float | Marginal, start: Start) -> Estimate:
    """The mode under a prior. If the likelihood rises all the way to nu = infinity, that limit."""
    mode = joint_mode(total, prior, nu, start)
    if isinstance(nu, FlatNu):
        limit = joint_mode(total, prior, math.inf, start)
        if mode.maximum.value < limit.maximum.value + _NEGLIGIBLE_GAIN:
            mode, nu = limit, math.inf
    if isinstance(nu, float):
        parameters = np.append(mode.parameters, math.log(nu))
        root = np.pad(mode.root, ((0, 1), (0, 0)))
    else:
        parameters, root = mode.parameters.copy(), mode.root.copy()
        root[-1] /= parameters[-1]
        parameters[-1] = math.log(parameters[-1])
    strengths = {
        group.part: float(group.strength(np.exp(own[0])))
        for group, own in prior.split_scales(mode.log_scales)
    }
    loglik = total(parameters[:-1], math.exp(-parameters[-1]))[0]
    return Estimate(parameters, root, loglik, mode.maximum.failure, strengths)


def estimate_by_reml(total: Total, start: Start, mean_size: int, log_det_terms: float) -> Estimate:
    """Maximise the normal likelihood with the mean's coefficients integrated out.

    The log-likelihood is quadratic in those coefficients, so differences of its gradient give
    their information exactly. By Fisher's identity the restricted gradient is the mean of the full
    one over their normal distribution, and for a quadratic 2p points give that mean exactly.

    `log_det_terms` is log |det| of the map from the mean's coordinates to its terms: by
    convention the restricted likelihood integrates over the terms as written.
    """
    beta = start.coordinates[:mean_size]
    steps = start.spread[:mean_size] * math.sqrt(start.subjects)

    def at(mean: Floats, covariance: Floats) -> tuple[float, Floats]:
        return total(np.concatenate([mean, covariance]), 0.0)

    def least_squares(covariance: Floats) -> tuple[Floats, Floats]:
        score = at(beta, covariance)[1][:mean_size]
        moved = np.array([at(beta + step, covariance)[1][:mean_size] for step in np.diag(steps)])
        root = np.linalg.inv(np.linalg.cholesky((score - moved) / steps[:, None])).T
        return beta + root @ (root.T @ score), root

    def restricted(covariance: Floats) -> tuple[float, Floats]:
        try:
            best, root = least_squares(covariance)
        except np.linalg.LinAlgError:
            return -math.inf, np.zeros(len(covariance))
        offsets = math.sqrt(mean_size) * np.vstack([root.T, -root.T])
        gradient = np.mean([at(best + offset, covariance)[1] for offset in offsets], axis=0)
        volume = np.log(np.diag(root)).sum() + mean_size / 2 * math.log(2 * math.pi) + log_det_terms
        return at(best, covariance)[0] + volume, gradient[mean_size:-1]

    # The cheap ML fit is a close start, if it exists.
    ml = estimate(total, JointPrior.flat(len(start.spread)), math.inf, start)
    guess = (start.coordinates if ml.failure else ml.parameters[:-1])[mean_size:]
    mode = find_mode(restricted, JointPrior.flat(len(guess)), guess, start.spread[mean_size:])
    if not np.isfinite(mode.maximum.value):
        return replace(ml, failure=mode.maximum.failure)
    best, mean_root = least_squares(mode.parameters)
    root = np.zeros(ml.root.shape)
    root[:mean_size, :mean_size], root[mean_size:-1, mean_size:] = mean_root, mode.root
    parameters = np.concatenate([best, mode.parameters, [math.inf]])
    return Estimate(parameters, root, mode.maximum.value, mode.maximum.failure, {})
