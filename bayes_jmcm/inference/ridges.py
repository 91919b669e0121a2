"""Maxima that are no point but a ridge, where the data fix only a sum of variance components."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from bayes_jmcm.arrays import Floats
from bayes_jmcm.inference.optimise import Maximum, Objective, climb, curvature, maximise

# A standard error of this many large changes means that the data say nothing.
_UNINFORMED = 10.0
# On a curved ridge the search's own steps find a curvature, so its errors are smaller than that.
_WORTH_A_LOOK = 0.2
_CLIMBS = 3


def maximise_on_ridges(
    objective: Objective, start: Floats, frame: Floats, loose: Floats
) -> tuple[Maximum, Floats | None]:
    """The maximum, and any directions in which it is flat, which its `root` then leaves out.

    `loose` is a large change in each coordinate that may lie along a ridge, and 0 in the others.
    """
    may_be_flat = loose > 0
    plain = maximise(objective, start, frame)
    errors = np.linalg.norm(plain.root, axis=1)
    if not plain.failure and np.all(errors[may_be_flat] < _WORTH_A_LOOK * loose[may_be_flat]):
        return plain, None
    if not np.isfinite(plain.value):
        return plain, None
    # That search has wandered along the ridge, so go up to it again, and no further.
    point = start
    for _ in range(_CLIMBS):
        point = climb(objective, point, frame)[0]
    steps = np.diag(np.linalg.norm(frame, axis=1))[:, may_be_flat]
    in_changes = loose[may_be_flat] / steps.sum(axis=0)
    bends = curvature(objective, point, steps) * np.outer(in_changes, in_changes)
    if not np.isfinite(bends).all():
        return plain, None
    values, vectors = np.linalg.eigh(bends)
    flat = np.diag(loose)[:, may_be_flat] @ vectors[:, np.abs(values) < _UNINFORMED**-2]
    if flat.shape[1] == 0:
        return plain, None
    across = frame @ null_space(np.linalg.solve(frame, flat).T)

    def within(step: Floats) -> tuple[float, Floats]:
        value, gradient = objective(point + across @ step)
        return value, gradient @ across

    found = maximise(within, np.zeros(across.shape[1]), np.eye(across.shape[1]))
    if found.failure or found.value < plain.value - 1e-3:
        return plain, None
    root = np.pad(across @ found.root, ((0, 0), (0, flat.shape[1])))
    return replace(found, point=point + across @ found.point, root=root), flat
