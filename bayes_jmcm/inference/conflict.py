"""The separate modes of a posterior whose prior on a mean is in conflict with the data.

A mixture or a heavy-tailed prior leaves room for two explanations: that the prior's centre is right
and the data are unusual, or that the data are right. Each can be a mode.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_jmcm.arrays import Floats
from bayes_jmcm.inference.mode import Mode
from bayes_jmcm.priors.compiled_priors import as_student
from bayes_jmcm.priors.joint_prior import JointPrior

# The attribute of the posterior group that holds the message of `describe_missed`.
MISSED_MODE = "missed_mode"
# Two searches have found the same mode if they agree to within this many sds.
_SAME_MODE = 0.1
# A mode with less than this share of the mass is not worth a sampler's warning. A larger one has
# been missed if its share of the draws is under the fraction `_MISSED` of its share of the mass.
_NEGLIGIBLE, _MISSED = 0.02, 1 / 3


class Summit(NamedTuple):
    """One mode: its share of the mass by Laplace's approximation, and the stated means there."""

    share: float
    values: list[float]
    sds: list[float]


def may_have_modes(prior: JointPrior) -> bool:
    """Return whether any mean has a mixture prior or a heavy-tailed one."""
    return bool(_explanations(prior))


def find_modes(
    prior: JointPrior, first: Mode, mode_near: Callable[[JointPrior, Mode], Mode]
) -> list[Mode]:
    """Return the posterior's distinct modes, with the highest first.

    `first` is the mode under `JointPrior.without_mixtures`, and `mode_near` is as in `Target`. Each
    explanation is fitted as a normal prior, which leads to a mode under the true `prior`.
    """
    if not (explanations := _explanations(prior)) or first.maximum.failure:
        return [first]
    found = []
    for normals in product(*explanations.values()):
        explained = prior
        for place, (mean, sd) in zip(explanations, normals, strict=True):
            explained = explained.with_normal(place, mean, sd)
        found.append(mode_near(prior, mode_near(explained, first)))
    distinct: list[Mode] = []
    for mode in sorted((each for each in found if not each.maximum.failure), key=_height)[::-1]:
        values, sds = _stated_means(mode)
        if all(np.any(np.abs(_stated_means(x)[0] - values) > _SAME_MODE * sds) for x in distinct):
            distinct.append(mode)
    return distinct or found[:1]


def summits(modes: Sequence[Mode]) -> tuple[Summit, ...]:
    """Describe each of several modes. A single mode needs no description."""
    if len(modes) == 1:
        return ()
    shares = softmax([mode.log_mass() for mode in modes])
    return tuple(
        Summit(float(share), *(array.tolist() for array in _stated_means(mode)))
        for share, mode in zip(shares, modes, strict=True)
    )


def describe_for_fit(found: Sequence[Summit], prior: JointPrior) -> list[str]:
    """Return a warning that a point fit is at only one of the modes that were `found`."""
    if not found:
        return []
    return [
        f"{_in_words(found, prior)} This fit is at the first, which is the highest, and its "
        "intervals ignore the rest of the posterior. Use sample(), which weighs the modes."
    ]


def describe_missed(found: Sequence[Summit], prior: JointPrior, draws: Floats) -> str | None:
    """Return a warning if far too few of the stated means' `draws` lie at one of the modes."""
    if not found:
        return None
    shares, values, sds = map(np.array, zip(*found, strict=True))
    densities = shares * np.prod(
        np.exp(-(((draws[:, None] - values) / sds) ** 2) / 2) / sds, axis=2
    )
    visited = np.bincount(densities.argmax(axis=1), minlength=len(found)) / len(draws)
    if not np.any((shares > _NEGLIGIBLE) & (visited < _MISSED * shares)):
        return None
    return (
        f"{_in_words(found, prior)} But the chains spent {', '.join(f'{x:.0%}' for x in visited)} "
        "of their draws at them, so this posterior is wrong. Only the compiled sampler jumps "
        "between modes, and only for a NormalMixture. Use that prior, with no option or addition "
        "that needs pm.sample."
    )


def _explanations(prior: JointPrior) -> dict[int, list[tuple[float, float]]]:
    """Return the means and sds of the normal priors that lead to each quantity's possible modes.

    They are a mixture's components, or a t distribution's centre and a flat prior for its tails.
    """
    explanations = {
        place: list(zip(mixture.means, mixture.sds, strict=True))
        for place, mixture in prior.mixtures
    }
    for indices, marginal in prior.marginals:
        student = as_student(marginal)
        if student and not student.is_half and indices[0] in prior.stated_means()[0]:
            centre = student.location.item()
            explanations[indices[0]] = [
                (centre, student.precision.item() ** -0.5),
                (centre, np.inf),
            ]
    return explanations


def _stated_means(mode: Mode) -> tuple[Floats, Floats]:
    """Return the value at a mode of each quantity that has a prior, and its sd there."""
    places, _, offsets = mode.prior.stated_means()
    both = np.linalg.solve(mode.prior.to_coordinates, np.column_stack([mode.parameters, mode.root]))
    return both[places, 0] + offsets, np.linalg.norm(both[places, 1:], axis=1)


def _height(mode: Mode) -> float:
    """Return the log posterior at a mode.

    Heights under different learned scales can't be compared, so the other parameters are then
    integrated out.
    """
    if not mode.prior.learned:
        return mode.maximum.value
    return mode.log_mass() - np.log(_stated_means(mode)[1]).sum()


def _in_words(found: Sequence[Summit], prior: JointPrior) -> str:
    """Return a sentence that says where the modes are, in the quantity that differs most."""
    shares, values, sds = map(np.array, zip(*found, strict=True))
    which = np.argmax(np.ptp(values, axis=0) / sds.min(axis=0))
    places = [
        f"{value:.4g} (about {share:.0%} of the mass)".replace("about 0%", "under 1%")
        for value, share in zip(values[:, which], shares, strict=True)
    ]
    return (
        f"The posterior has {'two' if len(found) == 2 else len(found)} modes, as it can when a "
        f"prior is in conflict with the data. The {prior.stated_means()[1][which]} is "
        f"{' or '.join(places)}."
    )
