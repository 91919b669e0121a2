"""The links of a mean part."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_jmcm.arrays import Floats


@dataclass(frozen=True)
class Link:
    """A link function, its inverse, and the `slope` of the inverse.

    `is_probability` says that the mean lies between 0 and 1, so that its intervals must too.
    """

    apply: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    is_probability: bool = False


LINKS = {
    "identity": Link(np.asarray, np.asarray, np.ones_like),
    "log": Link(np.log, np.exp, np.exp),
    "logit": Link(
        special.logit,
        special.expit,
        lambda predictor: special.expit(predictor) * special.expit(-predictor),
        is_probability=True,
    ),
    "probit": Link(
        special.ndtri,
        special.ndtr,
        lambda predictor: np.exp(-(predictor**2) / 2) / np.sqrt(2 * np.pi),
        is_probability=True,
    ),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        # The cap prevents an overflow, and the mean has rounded to 1 long before it.
        lambda predictor: -np.expm1(-np.exp(np.minimum(predictor, 50.0))),
        lambda predictor: np.exp(predictor - np.exp(np.minimum(predictor, 50.0))),
        is_probability=True,
    ),
}
