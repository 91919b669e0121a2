"""Find a maximum, and prove that it is one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize

from bayes_jmcm.arrays import Floats
from bayes_jmcm.threads import handling

type Objective = Callable[[Floats], tuple[float, Floats]]
# From a point and a frame to what `curvature` finds by differences.
type Hessian = Callable[[Floats, Floats], Floats]

# All in standard errors, so none depends on the data's units.
_CLOSE_ENOUGH = 1e-4
_DIFFERENCE_STEP = 1e-3
# A standard error this many times the rough guess means that the function is flat.
_FLAT = 1e5

_ROUNDS = 6
_SHORTENINGS = 5
MAX_ITERATIONS = 2_000


@dataclass(frozen=True)
class Maximum:
    """
    Attributes
    ----------
    root : shape (k, k)
        ``root @ root.T`` is the inverse of the negative Hessian.
    failure : str or None
        Why this point is not a maximum, if it is not.
    """

    point: Floats
    value: float
    root: Floats
    failure: str | None


def maximise(
    objective: Objective, start: Floats, frame: Floats, hessian: Hessian | None = None
) -> Maximum:
    """Alternate BFGS with a measured Hessian until a Newton step would gain nothing.

    The columns of `frame` are a rough guess at one standard error in uncorrelated directions.
    """
    point, rough = start, frame
    with np.errstate(all="ignore"):
        value, gradient = objective(point)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        return Maximum(point, -np.inf, frame, "the likelihood is zero at the starting values")
    for _ in range(_ROUNDS):
        point, frame = climb(objective, point, frame)
        bends = (hessian or partial(curvature, objective))(point, frame)
        value, gradient = objective(point)
        if not np.isfinite(bends).all():
            return Maximum(point, value, frame, "the likelihood is singular beside the last point")
        eigenvalues, vectors = np.linalg.eigh(bends)
        frame = frame @ vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-6))
        slope = gradient @ frame
        failure = _failure(eigenvalues, slope, np.linalg.solve(rough, frame))
        step = frame @ slope if eigenvalues[0] > 0 else frame[:, 0] * np.copysign(0.1, slope[0])
        # A variance of zero is level by symmetry, and the maximum may lie just off it.
        for shorter in (step / 4**k for k in range(1 if eigenvalues[0] > 0 else _SHORTENINGS)):
            if (stepped := objective(point + shorter)[0]) >= value - 1e-12 * abs(value):
                point, value = point + shorter, stepped
                break
        if failure is None:
            break
    return Maximum(point, value, frame, failure)


def climb(
    objective: Objective, start: Floats, frame: Floats, iterations: float = math.inf
) -> tuple[Floats, Floats]:
    """Run BFGS. Return its last point, and the frame in which its Hessian is the identity."""

    def descent(step: Floats) -> tuple[float, Floats]:
        value, gradient = objective(start + frame @ step)
        slope = gradient @ frame
        return (
            (-value, -slope) if np.isfinite(value + slope.sum()) else (np.inf, np.zeros(len(step)))
        )

    options = {"gtol": _CLOSE_ENOUGH, "maxiter": min(iterations, MAX_ITERATIONS)}
    with (
        handling(RuntimeWarning, "ignore"),
        np.errstate(all="ignore"),
    ):
        result = minimize(descent, np.zeros(len(start)), jac=True, method="BFGS", options=options)
    try:
        return start + frame @ result.x, frame @ np.linalg.cholesky(result.hess_inv)
    except np.linalg.LinAlgError:
        return start + frame @ result.x, frame


def curvature(objective: Objective, point: Floats, frame: Floats) -> Floats:
    """The negative Hessian in the frame, by central differences of the exact gradient."""
    with np.errstate(all="ignore"):
        steps = _DIFFERENCE_STEP * frame.T
        changes = np.array(
            [objective(point - step)[1] - objective(point + step)[1] for step in steps]
        )
        bends = changes @ frame / (2 * _DIFFERENCE_STEP)
        return (bends + bends.T) / 2


def is_level(slope: Floats) -> bool:
    """Whether a gradient, in a frame of standard errors, is zero."""
    return bool(np.linalg.norm(slope) <= 10 * _CLOSE_ENOUGH)


def _failure(eigenvalues: Floats, slope: Floats, widening: Floats) -> str | None:
    if not is_level(slope):
        return "the gradient is not zero"
    if eigenvalues[0] < 1e-3 or np.abs(widening).max() > _FLAT:
        return "the likelihood is flat or curves upward in some direction"
    if eigenvalues[-1] > 1e3:
        return "the curvature does not settle"
    return None
