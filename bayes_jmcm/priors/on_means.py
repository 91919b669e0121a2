"""Give marginal means and contrasts their own priors, by making them prior coordinates.

Split the mean's prior coordinates into the *free* ones u, whose priors are flat or are fixed
normals, and the others w, which have learned scales or named priors. The quantities are
q = A u + B w. In place of u, the new prior coordinates are q and a vector z, where

    u = K (q - B w) + N z,    A K = I,    A N = 0.

K is the regression of u on A u under the old prior, so z is independent of A u under that prior.
Therefore z keeps its old prior, which is that of u given the quantities. So does w, and q takes the
priors that the user gave.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.priors.compiled_priors import as_student
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.mixture import NormalMixture
from bayes_jmcm.priors.quantities import Quantity

# Among rows or columns of unit length, a singular value below this counts as zero.
_DEPENDENT = 1e-7
# The sampler evaluates the likelihood once for each combination of the mixtures' components.
_MOST_COMBINATIONS = 64


def with_quantities(prior: JointPrior, span: slice, quantities: Sequence[Quantity]) -> JointPrior:
    """Return the `prior` with each of the `quantities` following its own distribution.

    `span` picks the mean's coordinates out of all of them.
    """
    prior = _with_named_normals_fixed(prior, span)
    is_free = np.zeros(len(prior.mean), bool)
    is_free[span] = True
    for indices in (*(group.indices for group in prior.learned), *(i for i, _ in prior.marginals)):
        is_free[indices] = False
    rows = np.array([quantity.row for quantity in quantities])
    _refuse_dependent(quantities, rows, prior.to_coordinates[span, is_free])

    # Each quantity is scaled to a unit row for the algebra, and scaled back in `to_old`.
    lengths = np.linalg.norm(rows, axis=1)
    loadings = rows @ prior.to_coordinates[span] / lengths[:, None]
    free = np.flatnonzero(is_free)
    is_flat = prior.precision[free] == 0
    # In these units a normal coordinate has sd 1, and a flat one has a direction of unit length.
    units = 1 / np.linalg.norm(prior.to_coordinates[:, free], axis=0)
    units[~is_flat] = prior.precision[free][~is_flat] ** -0.5
    regression, of_normal, of_flat = _split(loadings[:, free] * units, is_flat)
    to_old = np.eye(len(prior.mean))
    to_old[np.ix_(free, ~is_free)] = -units[:, None] * regression @ loadings[:, ~is_free]
    directions = np.hstack([regression / lengths, of_normal, of_flat])
    to_old[np.ix_(free, free)] = units[:, None] * directions

    mean, precision = prior.mean.copy(), prior.precision.copy()
    mean[free], precision[free] = 0, 0
    normal = free[len(quantities) :][: of_normal.shape[1]]
    mean[normal] = (prior.mean[free] / units)[~is_flat] @ of_normal[~is_flat]
    precision[normal] = 1
    placed = tuple(zip(free.tolist(), quantities, strict=False))
    changed = replace(
        prior,
        to_coordinates=prior.to_coordinates @ to_old,
        mean=mean,
        precision=precision,
        quantities=placed,
    )
    for place, quantity in placed:
        # The offset has no coefficient, so the prior coordinate is the quantity without it.
        distribution = quantity.distribution(origin=quantity.offset)
        if isinstance(distribution, NormalMixture) and len(distribution.weights) == 1:
            changed = changed.with_normal(place, distribution.mean, distribution.sd)
        else:
            marginal = np.array([place]), distribution
            changed = replace(changed, marginals=(*changed.marginals, marginal))
    if math.prod(len(each.weights) for _, each in changed.mixtures) > _MOST_COMBINATIONS:
        raise ValueError(
            f"The mixtures' components have more than {_MOST_COMBINATIONS} combinations, and each "
            "costs the sampler an evaluation of the likelihood. Use fewer mixtures or components."
        )
    return changed


def _with_named_normals_fixed(prior: JointPrior, span: slice) -> JointPrior:
    """Return the same prior, with the mean's named normal priors among its fixed normal ones."""
    for indices, marginal in prior.marginals:
        student = as_student(marginal)
        if student is None or student.is_half or np.any(student.inverse_nu):
            continue
        if span.start <= indices[0] < span.stop:
            prior = prior.with_normal(indices, student.location, student.precision**-0.5)
    return prior


def _refuse_dependent(quantities: Sequence[Quantity], rows: Floats, free: Floats) -> None:
    """Refuse quantities that the `free` directions of the mean can't set independently."""
    unit_rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    labels = np.array([quantity.label for quantity in quantities])
    if (is_tied := _is_dependent(unit_rows)).any():
        raise ValueError(
            f"These are linearly dependent in this model: {'; '.join(labels[is_tied])}. The priors "
            "of the others fix that of the last, so leave one out."
        )
    if (is_tied := _is_dependent(unit_rows @ np.linalg.qr(free).Q)).any():
        raise ValueError(
            f"Terms with their own priors already govern the {' and the '.join(labels[is_tied])}. "
            "A prior on a mean replaces a default, flat or normal prior, and not a learned "
            "shrinkage or another distribution. The curve of an s() term can take at most two "
            "priors on means."
        )


def _is_dependent(rows: Floats) -> Bools:
    """Return which rows take part in a linear combination that is zero."""
    left, singular_values, _ = np.linalg.svd(np.pad(rows, ((0, 0), (0, 1))))
    rank = np.count_nonzero(singular_values > _DEPENDENT)
    return np.linalg.norm(left[:, rank:], axis=1) > np.sqrt(_DEPENDENT)


def _split(loadings: Floats, is_flat: Bools) -> tuple[Floats, Floats, Floats]:
    """Return K, and the columns of N whose coordinates are standard normal and are flat.

    `loadings` is A, for coordinates that are flat or have sd 1. A flat coordinate moves at no cost,
    so the flat ones take up all that they can of the quantities. The normal ones make the smallest
    move that supplies the rest.
    """
    of_flat, of_normal = loadings[:, is_flat], loadings[:, ~is_flat]
    left, singular_values, right = np.linalg.svd(of_flat)
    rank = np.count_nonzero(singular_values > _DEPENDENT)
    flat_inverse = right[:rank].T / singular_values[:rank] @ left[:, :rank].T
    # The columns of `rest` are the combinations of quantities that no flat coordinate changes.
    rest = left[:, rank:]
    axes, triangle = np.linalg.qr(of_normal.T @ rest, mode="complete")
    count = rest.shape[1]
    regression = np.zeros(loadings.T.shape)
    regression[~is_flat] = axes[:, :count] @ np.linalg.solve(triangle[:count].T, rest.T)
    remainder = np.eye(len(loadings)) - of_normal @ regression[~is_flat]
    regression[is_flat] = flat_inverse @ remainder
    normal = np.zeros((len(is_flat), len(axes) - count))
    normal[~is_flat], normal[is_flat] = axes[:, count:], -flat_inverse @ of_normal @ axes[:, count:]
    flat = np.zeros((len(is_flat), len(right) - rank))
    flat[is_flat] = right[rank:].T
    return regression, normal, flat
