"""What the copula asks of one response's distribution.

A Gaussian copula gives each response a *latent* standard normal value Z. The response is y when Z
lies between Phi^-1(F(y - 1)) and Phi^-1(F(y)), where F is its distribution function and Phi is the
normal one. The correlation of a subject's latent values then ties their responses together.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from bayes_jmcm.arrays import Floats

# Stands for an infinite end of an interval, so that no arithmetic gives NaN.
UNBOUNDED = 1e3
# The variance of a guess at the predictor from a response that says next to nothing about it.
UNINFORMATIVE = 1e6

# One response's linear predictors: the mean's, the log dispersion, and the logit of the share of
# extra zeros. The last two are minus infinity in a family that lacks them.
type Predictors = tuple[float, float, float]


@dataclass(frozen=True)
class Margin(ABC):
    """Distributions on 0, 1, ..., with a shape such as (points, rows).

    Attributes
    ----------
    predictor : shape (points, rows)
        The mean's linear predictor.
    log_dispersion, zeros_logit : shape (points, rows), or None
        The variance part's predictor, and the logit of the share of extra zeros, in a family that
        has them.
    shifts : shape (points, levels - 2)
        What each cut of an ordinal response after the first adds to the predictor.
    trials : shape (rows,)
        The number of trials, which only a binomial response uses.
    interval : callable
        The compiled form of `bounds`. It takes y, the trials, the `Predictors`, the shifts and the
        link's position in `links`. It returns the two bounds, and then their two derivatives in
        each predictor in turn.
    """

    link: str
    predictor: Floats
    log_dispersion: Floats | None
    shifts: Floats
    zeros_logit: Floats | None = None
    trials: Floats = field(default_factory=lambda: np.ones(1))

    interval: ClassVar[Callable[..., Any]]
    links: ClassVar[tuple[str, ...]]

    @property
    @abstractmethod
    def mean(self) -> Floats: ...

    @property
    @abstractmethod
    def variance(self) -> Floats: ...

    @abstractmethod
    def tails(self, value: Floats) -> tuple[Floats, Floats]:
        """Return P(Y <= value) and P(Y > value), each computed directly to keep its digits."""

    # Return the response whose interval holds each latent normal value.
    @abstractmethod
    def response_at(self, latent: Floats) -> Floats: ...

    def working_response(self, response: Floats) -> tuple[Floats, Floats]:
        """Return the predictor that each response suggests, and a rough variance of that guess.

        They only guide a numerical integral. By default a response suggests nothing.
        """
        return self.predictor, np.full(self.predictor.shape, UNINFORMATIVE)

    def threshold(self, value: Floats) -> Floats:
        """Return Phi^-1(P(Y <= value)), the latent normal value below which Y <= `value`."""
        below, above = self.tails(np.maximum(value, 0))
        latent = np.where(below < above, ndtri(below), -ndtri(above))
        return np.clip(np.where(value < 0, -np.inf, latent), -UNBOUNDED, UNBOUNDED)

    def bounds(self, response: Floats) -> tuple[Floats, Floats]:
        """Return the ends of the interval of latent normal values that give this response."""
        return self.threshold(response - 1), self.threshold(response)
