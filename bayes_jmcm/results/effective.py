"""How many of a posterior mode's coefficients the priors determine, and not the data."""

import math
from typing import TYPE_CHECKING

import numpy as np

from bayes_jmcm.inference.point import Estimate

if TYPE_CHECKING:
    from bayes_jmcm.model import JointModel

_STEP = 1e-3
# A default prior that takes less than this from a part leaves its count whole.
_NEGLIGIBLE = 0.5


def absorbed_by_priors(model: "JointModel", estimate: Estimate) -> float:
    """The coefficients less the effective ones: the trace of covariance times information."""
    if estimate.failure:
        return 0.0
    total, centre, root = model.engine.total(), estimate.parameters, estimate.root

    def gradient(point: np.ndarray) -> np.ndarray:
        return total(point[:-1], math.exp(-point[-1]))[1]

    bends = [gradient(centre - step) - gradient(centre + step) for step in _STEP * root.T]
    effective = np.sum(root * np.transpose(bends), axis=1) / (2 * _STEP)
    absorbed = 0.0
    for name, span in model.design.spans.items():
        size, prior = model.parts[name].size, model.priors.get(name)
        lost = float(np.clip(size - effective[span].sum(), 0, size))
        if prior != "flat" and (prior is not None or lost >= _NEGLIGIBLE):
            absorbed += lost
    return absorbed
