"""The normal likelihood's maximum, with the mean's coefficients integrated out."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.inference import point
from bayes_jmcm.inference.mode import find_mode
from bayes_jmcm.inference.point import Estimate
from bayes_jmcm.inference.restarts import Peak, Restarts, search
from bayes_jmcm.inference.start import Start
from bayes_jmcm.likelihood.engine import Restricted, Total
from bayes_jmcm.priors.joint import JointPrior


def estimate(
    total: Total,
    restricted: Restricted | None,
    start: Start,
    log_det_terms: float,
    restarts: Restarts,
) -> Estimate:
    """Extra starts climb the full likelihood first, as it is cheaper.

    `log_det_terms` is log |det| of the map from the mean's coordinates to its terms: by
    convention the restricted likelihood integrates over the terms as written.
    """
    restricted = restricted or partial(_through_total, total, start)

    def fit(start: Start) -> Peak[Estimate]:
        found = _from(total, restricted, start)
        found = replace(found, loglik=found.loglik + log_det_terms)
        return Peak(found, found.parameters[:-1], found.root[:-1], found.loglik, not found.failure)

    peaks = search(
        fit(start),
        lambda coordinates: fit(start.at(coordinates)),
        point.given_nu(total, math.inf),
        restarts,
    )
    return point.best([peak.result for peak in peaks])


def _from(total: Total, restricted: Restricted, start: Start) -> Estimate:
    mean_size, size = start.sizes[0], len(start.coordinates)
    guess = start.coordinates
    if not start.is_close:
        # The cheap ML fit is a close start, if it exists.
        ml = point.joint_mode(total, JointPrior.flat(size), math.inf, start)
        guess = guess if ml.maximum.failure else ml.parameters

    def objective(covariance: Floats) -> tuple[float, Floats]:
        return restricted(np.concatenate([guess[:mean_size], covariance]))[:2]

    flat, own = JointPrior.flat(size - mean_size), slice(mean_size, None)
    loose = None if start.loose is None else start.loose[own]
    mode = find_mode(objective, flat, guess[own], start.spread[own], loose=loose)
    if not np.isfinite(mode.maximum.value):
        full = point.estimate(total, JointPrior.flat(size), math.inf, start)
        return replace(full, failure=mode.maximum.failure)
    _, _, best, covariance = restricted(np.concatenate([guess[:mean_size], mode.parameters]))
    root = np.zeros((size + 1, size))
    root[:mean_size, :mean_size], root[mean_size:-1, mean_size:] = (
        np.linalg.cholesky(covariance),
        mode.root,
    )
    parameters = np.concatenate([best, mode.parameters, [math.inf]])
    level = None if mode.flat is None else np.pad(mode.flat, ((mean_size, 1), (0, 0)))
    return Estimate(parameters, root, mode.maximum.value, mode.maximum.failure, {}, flat=level)


def _through_total(
    total: Total, start: Start, coordinates: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """The log-likelihood is quadratic in the mean's coefficients, so its gradient gives the rest.

    Differences of that gradient are their information. By Fisher's identity the restricted gradient
    is the mean of the full one over their normal distribution, and 2p points give that exactly.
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
    best, offsets = beta + root @ (root.T @ score), math.sqrt(size) * np.vstack([root.T, -root.T])
    gradient = np.mean([at(best + offset)[1] for offset in offsets], axis=0)
    volume = np.log(np.diag(root)).sum() + size / 2 * math.log(2 * math.pi)
    return at(best)[0] + volume, gradient[size:-1], best, root @ root.T
