"""How far the priors have moved a result from what the likelihood alone would give."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.parameters.layout import Layout
from bayes_jmcm.priors.joint import JointPrior
from bayes_jmcm.priors.specs import PriorSpec, Shrinkage

# In the result's own sds.
_WORTH_A_NOTE, _WORTH_A_WARNING = 0.5, 1.0


@dataclass(frozen=True)
class Influence:
    notes: list[str]
    problems: list[str]

    @classmethod
    def of(
        cls,
        layout: Layout,
        prior: JointPrior,
        specs: Mapping[str, PriorSpec],
        centre: Floats,
        root: Floats,
    ) -> "Influence":
        """To first order, a prior moves the estimates by their covariance times its gradient.

        Shrinkage and smoothing move them by design, and are left out. A default that moves them
        far is a problem, as nobody chose it.
        """
        root, notes, problems = root[: layout.size], [], []
        gradient = prior.fixed_slope(layout.coordinates(centre))
        blocks = [block for block in layout.blocks if block.terms]
        names = [f"{block.name}[{term}]" for block in blocks for term in block.terms]
        rows = np.vstack([layout.term_maps[block.name].to_numpy() @ root for block in blocks])
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        for block in layout.blocks:
            span, spec = layout.spans[block.name], specs.get(block.name)
            if _shrinks(spec) or block.size == 0:
                continue
            shifts = np.abs(rows @ (gradient[span] @ root[span]))
            if not shifts.max() > _WORTH_A_NOTE:
                continue
            said = (
                f"The {'default ' if spec is None else ''}prior of {block.name} moves "
                f"{names[shifts.argmax()]} by about {shifts.max():.1f} of its sd, or more"
            )
            if spec is None and shifts.max() > _WORTH_A_WARNING:
                problems.append(
                    f"{said}, so it is not weak for these data. Compare with a prior of your own, "
                    'with "flat", or with another covariance.'
                )
            else:
                notes.append(f"{said}.")
        return cls(notes, problems)


def _shrinks(spec: object) -> bool:
    if isinstance(spec, Mapping):
        return any(isinstance(own, Shrinkage) and own.strength for own in spec.values())
    return isinstance(spec, Shrinkage) and bool(spec.strength)
