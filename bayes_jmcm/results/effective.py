"""How many of a posterior mode's coefficients the priors determine, and not the data."""

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.core.joint import JointCore
from bayes_jmcm.inference.point import Estimate

_STEP = 1e-3
# A default prior that takes less than this from a part leaves its count whole.
_NEGLIGIBLE = 0.5


def absorbed_by_priors(core: JointCore, estimate: Estimate) -> float:
    """The coefficients less the effective ones: the trace of covariance times information."""
    if estimate.failure:
        return 0.0
    total, centre, root = core.engine.total(), estimate.parameters, estimate.root

    def gradient(point: Floats) -> Floats:
        return total(*core.layout.arguments(point))[1]

    bends = [gradient(centre - step) - gradient(centre + step) for step in _STEP * root.T]
    effective = np.sum(root * np.transpose(bends), axis=1) / (2 * _STEP)
    absorbed = 0.0
    for block in core.layout.blocks:
        size, span, prior = block.size, core.layout.spans[block.name], core.priors.get(block.name)
        lost = float(np.clip(size - effective[span].sum(), 0, size))
        if prior != "flat" and (prior is not None or lost >= _NEGLIGIBLE):
            absorbed += lost
    return absorbed
