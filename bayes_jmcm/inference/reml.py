"""REML: the maximum of the normal likelihood, with the mean's coefficients integrated out."""

import math
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy.linalg import block_diag

from bayes_jmcm.arrays import Floats
from bayes_jmcm.inference import point
from bayes_jmcm.inference.optimise import climb, is_level, maximise
from bayes_jmcm.inference.point import Estimate
from bayes_jmcm.inference.restarts import Peak, Restarts, search
from bayes_jmcm.inference.start import Start
from bayes_jmcm.inference.unidentified import maximise_on_ridges
from bayes_jmcm.likelihood.engine import Curvature, Restricted, Total
from bayes_jmcm.priors.joint_prior import JointPrior

# The most steps of `nearby`, and the gradient at which it stops, in standard errors.
_MOST_NEARBY_STEPS, _NEARBY_TOLERANCE = 30, 1e-6


def estimate(
    total: Total,
    restricted: Restricted | None,
    curvature: Curvature | None,
    start: Start,
    log_det_terms: float,
    restarts: Restarts,
) -> Estimate:
    """Return the REML estimate. Extra starts first climb the full likelihood, which is cheaper.

    `log_det_terms` is log |det| of the map from the mean's coordinates to its terms: by convention
    the restricted likelihood integrates over the terms as written.
    """
    restricted = restricted or partial(through_total, total, start)

    def fit(start: Start) -> Peak[Estimate]:
        reml = _fit_from(total, restricted, curvature, start)
        reml = replace(reml, loglik=reml.loglik + log_det_terms)
        return Peak(reml, reml.parameters[:-1], reml.root[:-1], reml.loglik, not reml.failure)

    guide = point.given_nu(total, math.inf)
    peaks = search(fit(start), lambda coordinates: fit(start.at(coordinates)), guide, restarts)
    return point.best([peak.result for peak in peaks])


def nearby(
    restricted: Restricted, parameters: Floats, root: Floats, mean_size: int
) -> Floats | None:
    """Return the REML estimate for slightly different data, or None if this does not reach it.

    `parameters` and `root` are those of the first estimate. Newton's method with that estimate's
    Hessian needs a few gradients, where a full search and its new Hessian need dozens.
    """
    point, spread = parameters[:-1].copy(), root[mean_size:-1, mean_size:]
    for _ in range(_MOST_NEARBY_STEPS):
        with np.errstate(all="ignore"):
            value, gradient, point[:mean_size], _ = restricted(point)
        score = gradient @ spread
        if not np.isfinite(value + score.sum()):
            break
        if np.linalg.norm(score) < _NEARBY_TOLERANCE:
            return np.append(point, math.inf)
        point[mean_size:] += spread @ score
    return None


def _fit_from(
    total: Total, restricted: Restricted, curvature: Curvature | None, start: Start
) -> Estimate:
    """Maximise the restricted likelihood over the covariance's coordinates, from one start."""
    mean_size, size = start.sizes[0], len(start.coordinates)
    initial = start.coordinates if start.is_close else _by_ml(total, start)
    mean, guess = np.split(initial, [mean_size])
    preconditioner, flat = np.diag(start.spread[mean_size:]), None

    # The Hessian needs what the objective has just computed. Arrays can't be keys, but bytes can.
    @lru_cache(maxsize=1)
    def at(covariance: bytes) -> tuple[float, Floats, Floats, Floats]:
        return restricted(np.concatenate([mean, np.frombuffer(covariance)]))

    def objective(covariance: Floats) -> tuple[float, Floats]:
        return at(covariance.tobytes())[:2]

    def hessian(covariance: Floats, preconditioner: Floats) -> Floats:
        assert curvature is not None
        _, _, beta, beta_covariance = at(covariance.tobytes())
        try:
            return curvature(np.concatenate([beta, covariance]), beta_covariance, preconditioner)
        except np.linalg.LinAlgError:
            return np.full(preconditioner.shape, np.nan)

    with np.errstate(all="ignore"):
        if start.loose is None:
            maximum = maximise(objective, guess, preconditioner, hessian if curvature else None)
        else:
            loose = start.loose[mean_size:]
            maximum, flat = maximise_on_ridges(objective, guess, preconditioner, loose)
    if not np.isfinite(maximum.value):
        full = point.estimate(total, JointPrior.flat(size), math.inf, start)
        return replace(full, failure=maximum.failure)
    _, _, beta, beta_covariance = at(maximum.point.tobytes())
    # The mean's estimate is taken as uncorrelated with the covariance's. The last row is log nu's.
    root = block_diag(np.linalg.cholesky(beta_covariance), maximum.root)
    root = np.pad(root, ((0, 1), (0, 0)))
    parameters = np.concatenate([beta, maximum.point, [math.inf]])
    padded = None if flat is None else np.pad(flat, ((mean_size, 1), (0, 0)))
    return Estimate(parameters, root, maximum.value, maximum.failure, {}, flat=padded)


def _by_ml(total: Total, start: Start) -> Floats:
    """Return the maximum likelihood estimate as a start for REML, or `start` if that fit fails."""
    likelihood = point.given_nu(total, math.inf)
    top, root = climb(likelihood, start.coordinates, np.diag(start.spread))
    with np.errstate(all="ignore"):
        value, gradient = likelihood(top)
        if np.isfinite(value) and is_level(gradient @ root) and start.in_range(top):
            return top
    ml = point.joint_mode(total, JointPrior.flat(len(top)), math.inf, start)
    return start.coordinates if ml.maximum.failure else ml.parameters


def through_total(
    total: Total, start: Start, coordinates: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """Compute the restricted likelihood from the full one, for an engine that lacks its own.

    Return its value, its gradient in the covariance's coordinates, the generalised least squares
    estimate of the mean's p coefficients, and that estimate's covariance.

    The log-likelihood is quadratic in those coefficients, so differences of its gradient give their
    information exactly. By Fisher's identity, the restricted gradient is the mean of the full
    gradient over their normal distribution, and 2p symmetric points give that mean exactly.
    """
    size = start.sizes[0]
    beta, covariance = np.split(coordinates, [size])
    steps = start.spread[:size] * math.sqrt(start.subjects)

    def at(mean: Floats) -> tuple[float, Floats]:
        return total(np.concatenate([mean, covariance]), 0.0)

    score = at(beta)[1][:size]
    moved = np.array([at(beta + step)[1][:size] for step in np.diag(steps)])
    try:
        root = np.linalg.inv(np.linalg.cholesky((score - moved) / steps[:, None])).T
    except np.linalg.LinAlgError:
        return -math.inf, 0 * covariance, beta, np.eye(size)
    gls = beta + root @ (root.T @ score)
    # These 2p points have the covariance of the estimate, and the gradient is quadratic in them.
    offsets = math.sqrt(size) * np.vstack([root.T, -root.T])
    gradient = np.mean([at(gls + offset)[1] for offset in offsets], axis=0)
    # The log of the normal integral over the coefficients, relative to its peak.
    volume = np.log(np.diag(root)).sum() + size / 2 * math.log(2 * math.pi)
    return at(gls)[0] + volume, gradient[size:-1], gls, root @ root.T
