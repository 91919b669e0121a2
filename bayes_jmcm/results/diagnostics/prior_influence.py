"""How far the priors have moved a result from what the likelihood alone would give."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.parameters.layout import MEAN_BLOCKS
from bayes_jmcm.priors.specs import Prior, Shrinkage

# How far a prior must move an estimate, in its sds, to get a note or a warning.
_WORTH_A_NOTE, _WORTH_A_WARNING = 0.5, 1.0
# The finite-difference step for the prior's Hessian, in sds.
_STEP = 1e-4
# Caps on a chosen and a default prior's share of the precision in one direction. The shift divides
# by 1 - share, which would blow up where the data say nothing, and so nothing has been moved.
_MOST_SHARE, _MOST_DEFAULT_SHARE = 0.95, 0.5
# A prior that takes this many effective parameters from the mean can shrink a sandwich error by 5%.
_SETTLED_BY_PRIOR = 0.1


@dataclass(frozen=True)
class Influence:
    """The notes and the problems that report priors which have moved the estimates."""

    notes: list[str]
    problems: list[str]

    @classmethod
    def of(cls, core: JointCore, centre: Floats, root: Floats) -> "Influence":
        """Measure how far each block's prior moves the estimates from the likelihood's maximum.

        If the prior and the likelihood were both normal, the shift would be the inverse of the
        likelihood's information times the gradient of the log prior. In the basis `root`, where the
        posterior precision is the identity, that information is 1 minus the prior's share.

        Shrinkage and smoothing move the estimates by design, and are left out. So do the priors
        that share the variance among the flexible covariance's sources, and they count only if they
        move the mean. A default prior that moves the estimates far is a problem, because nobody
        chose it.
        """
        layout = core.layout
        root = np.linalg.qr(root[: layout.size].T, mode="r").T
        points = layout.coordinates(centre) + np.vstack([np.zeros(layout.size), _STEP * root.T])
        # The priors on means are judged apart, so here they are made flat.
        of_blocks = core.prior.with_normal(np.array(core.prior.stated_means()[0], int), 0, np.inf)
        slopes = of_blocks.fixed_slopes(points)
        notes, problems = _notes_on_means(core, centre, root), []
        blocks = [block for block in layout.blocks if block.terms]
        names = [f"{block.name}[{term}]" for block in blocks for term in block.terms]
        is_of_mean = np.array([b.name in MEAN_BLOCKS for b in blocks for _ in b.terms])
        # Once it has length 1, each row turns a step in the basis `root` into the change in one
        # reported value, in its own sds.
        rows = np.vstack([layout.term_maps[block.name].to_numpy() @ root for block in blocks])
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        for block in layout.blocks:
            span, spec = layout.spans[block.name], core.priors.get(block.name)
            if _shrinks(spec) or block.size == 0:
                continue
            most_share = _MOST_SHARE if spec is not None else _MOST_DEFAULT_SHARE
            shifts = np.abs(rows @ _shift(slopes[:, span], root[span], most_share))
            if block.is_regularised and spec is None:
                shifts *= is_of_mean
            if not shifts.max() > _WORTH_A_NOTE:
                continue
            finding = (
                f"The {'default ' if spec is None else ''}prior of {block.name} moves "
                f"{names[shifts.argmax()]} by about {shifts.max():.1f} of its sd, or more"
            )
            if spec is None and shifts.max() > _WORTH_A_WARNING:
                problems.append(
                    f"{finding}, so it is not weak for these data. Compare with a prior of your "
                    'own, with "flat", or with another covariance.'
                )
            else:
                notes.append(f"{finding}.")
        return cls(notes, problems)


def _shift(slopes: Floats, root: Floats, most_share: float) -> Floats:
    """Return how far a prior moves the estimates, as a step in the basis `root`.

    `slopes` has the log prior's gradient at the estimate, and then at a small step along each
    column of `root`.
    """
    # Each row of the difference is minus the log prior's Hessian times a column of root.
    precision = (slopes[0] - slopes[1:]) / _STEP @ root
    share, axes = np.linalg.eigh((precision + precision.T) / 2)
    return axes @ (slopes[0] @ root @ axes / (1 - np.clip(share, 0, most_share)))


def _notes_on_means(core: JointCore, centre: Floats, root: Floats) -> list[str]:
    """Return a note for each prior on a mean or a contrast that moves that quantity far.

    The quantity's value without its prior is one Newton step away on the likelihood. The prior's
    own slope would not do, since it says nothing of a bound or of a mixture's other components.
    """
    if not core.prior.quantities:
        return []
    notes, span, total = [], core.layout.spans["beta"], core.engine.for_sampling.total()
    coordinates, inverse_nu = core.layout.arguments(centre)
    for place, quantity in core.prior.quantities:
        loadings = quantity.row @ root[span]
        sd = np.linalg.norm(loadings)
        # This step raises the quantity by `_STEP` sds, and the rest of the mean follows by its
        # regression on it. The covariance is held, so that a linear mean's Newton step is exact.
        step = np.zeros(len(coordinates))
        step[span] = _STEP * root[span] @ loadings / sd
        slope, moved = (
            total(point, inverse_nu)[1][:-1] @ core.prior.to_coordinates[:, place]
            for point in (coordinates, coordinates + step)
        )
        information = (slope - moved) / (_STEP * sd)
        if information > 0 and abs(slope / information) > _WORTH_A_NOTE * sd:
            estimate = quantity.at(centre[span])
            notes.append(
                f"The prior on the {quantity.label} moves it to {estimate:.3g}. The data alone "
                f"give about {estimate + slope / information:.3g}, with a standard error of "
                f"{information**-0.5:.2g}."
            )
    return notes


def ignored_by_resampling(core: JointCore, edf: pd.Series) -> list[str]:
    """Return a warning if named priors on the mean make sandwich or bootstrap errors too small.

    `edf` has the posterior mode's effective numbers of parameters.
    """
    spec = core.priors.get("beta")
    specs = spec.values() if isinstance(spec, Mapping) else [spec]
    is_named = bool(core.prior.quantities) or any(isinstance(each, Prior) for each in specs)
    if not is_named or core.mean.size - edf["beta"].sum() < _SETTLED_BY_PRIOR:
        return []
    return [
        "The mean has an informative prior. Sandwich and bootstrap errors measure only how the "
        "estimate varies between samples, and take what the prior says as certain. So their "
        "intervals are too narrow, and their p-values too small. Use the errors of fit_map() "
        "itself, or sample()."
    ]


def _shrinks(spec: object) -> bool:
    """Whether a block's prior, or that of any of its terms, is shrinkage of nonzero strength."""
    specs = spec.values() if isinstance(spec, Mapping) else [spec]
    return any(isinstance(each, Shrinkage) and each.strength for each in specs)
