"""The distribution of a subject's responses under each strategy.

A subject has the mean m and the covariance A in their own arm, and would have r and R in their
reference arm. Block 1 is the k visits before their event, and block 2 is the rest.
"""

from typing import NamedTuple

import numpy as np

from bayes_jmcm.arrays import Floats

STRATEGIES = {
    "MAR": "missing at random",
    "JR": "jump to reference",
    "CR": "copy reference",
    "CIR": "copy increments in reference",
    "LMCF": "last mean carried forward",
}
NEED_A_REFERENCE = ("JR", "CR", "CIR")


class Moments(NamedTuple):
    """The means of some subjects, and the covariance that they share, at several parameter points.

    The shapes are (points, subjects, visits) and (points, visits, visits). Under the t family the
    matrix is the scale matrix.
    """

    mean: Floats
    covariance: Floats


def combined(strategy: str, k: int, own: Moments, reference: Moments) -> Moments:
    """Return the moments of subjects who have `k` visits before their event."""
    if strategy == "MAR":
        return own
    if strategy == "CR" or k == 0:
        return reference
    mean = own.mean.copy()
    if strategy == "LMCF":
        mean[..., k:] = own.mean[..., [k - 1]]
        return Moments(mean, own.covariance)
    mean[..., k:] = reference.mean[..., k:]
    if strategy == "CIR":
        mean[..., k:] += (own.mean - reference.mean)[..., [k - 1]]
    return Moments(mean, _switched(own.covariance, reference.covariance, k))


def _switched(own: Floats, reference: Floats, k: int) -> Floats:
    """Return the covariance of a past from the own arm, and a future given it from the reference.

    With the reference's regression B = R21 R11^-1, that is R + [I; B] (A11 - R11) [I; B]'.
    """
    regression = np.linalg.solve(reference[:, :k, :k], reference[:, :k]).mT
    return reference + regression @ (own - reference)[:, :k, :k] @ regression.mT
