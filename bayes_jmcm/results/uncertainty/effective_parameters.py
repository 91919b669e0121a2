"""How many of each term's coefficients the data determine, and not the priors."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.core.base import Core
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.priors.specs import PriorSpec

# The finite-difference step for the information, in standard errors.
_STEP = 1e-3
# If a default prior removes less than this many parameters from a part, they all count in full.
_NEGLIGIBLE = 0.5


def counts(core: Core) -> pd.Series:
    """Return the number of coefficients in each term, indexed by block and term.

    These are the effective degrees of freedom (edf) when there is no prior. A block that is not a
    linear predictor, such as nu, has one entry, whose term is "".
    """
    sizes: dict[tuple[str, str], float] = {}
    for block in core.layout.estimated:
        part = core.parts.get(block.name)
        terms = {"": range(block.size)} if part is None else part.by_term
        sizes |= {(block.name, term): float(len(columns)) for term, columns in terms.items()}
    return pd.Series(sizes, name="edf").rename_axis(["parameter", "term"])


def effective(
    core: Core,
    priors: Mapping[str, PriorSpec],
    gradient: Callable[[Floats], Floats],
    centre: Floats,
    root: Floats,
) -> pd.Series:
    """Return the effective number of parameters of each term.

    It is the sum of the term's diagonal entries of C I, where C = ``root @ root.T`` is the
    posterior covariance and I is the likelihood's information. `gradient` gives the gradient of the
    log-likelihood, which is differenced at `centre`. With a flat prior, C I is the identity.

    `priors` has no entry for a block with the default prior. Only the counts of the linear
    predictors and of regularised blocks are reduced, and the other blocks keep their `counts`.
    """
    # A root from draws has a column for each draw, and each column costs two gradients. The QR step
    # gives a root of the same C with at most one column for each parameter.
    root = np.linalg.qr(root.T, mode="r").T
    # Each row is 2 * _STEP times the information times a column of root.
    differences = np.array([gradient(centre - h) - gradient(centre + h) for h in _STEP * root.T])
    edf = counts(core)
    for name, part in core.parts.items():
        span, prior = core.layout.spans[name], priors.get(name)
        if name == "beta":
            prior = priors.get("means", prior)
        # A smooth keeps its roughness penalty even when its part's prior is flat.
        if part.size == 0 or (prior == "flat" and not part.curves):
            continue
        # A coordinate mixes several terms, so change to the terms' own columns. With T as
        # `term_columns`, the diagonal wanted is that of T^-1 (C I) T, in this part's block of C I.
        term_root = np.linalg.solve(part.term_columns, root[span])
        term_differences = (differences[:, span] @ part.term_columns).T
        diagonal = np.sum(term_root * term_differences, axis=1) / (2 * _STEP)
        # A weak default prior leaves whole counts, so that AIC and BIC count as they usually do.
        if prior is not None or part.curves or part.size - diagonal.sum() >= _NEGLIGIBLE:
            for term, columns in part.by_term.items():
                # Unlike a hat matrix, C I can have diagonal entries outside [0, 1].
                edf[name, term] = np.clip(diagonal[columns].sum(), 0, len(columns))
    for block in core.layout.blocks:
        if block.is_regularised and block.name not in core.parts:
            span = core.layout.spans[block.name]
            trace = np.sum(root[span] * differences[:, span].T) / (2 * _STEP)
            edf[block.name, ""] = np.clip(trace, 0, block.size)
    return edf


def effective_in_joint(core: JointCore, centre: Floats, root: Floats) -> pd.Series:
    """Return the effective number of parameters of each term of a joint model.

    `centre` and `root` are as in `effective`. The gradient comes from the sampler's engine, which
    differs only for a discrete family, where it integrates at fewer points to save time.
    """
    value_and_gradient = core.engine.for_sampling.total()

    def gradient(point: Floats) -> Floats:
        return value_and_gradient(*core.layout.arguments(point))[1]

    return effective(core, core.priors, gradient, centre, root)
