"""Zero-inflated counts: a zero with the probability pi, and otherwise a count with the mean m.

The mean's predictor is the log of the overall mean, (1 - pi) m, as in the marginalised model of
Long, Preisser, Herring and Golin (2014). So log m is the predictor plus log(1 + exp(logit pi)).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, ndtr, ndtri

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled.jit import routine
from bayes_jmcm.likelihood.margins import counts
from bayes_jmcm.likelihood.margins.base import UNINFORMATIVE, Margin, Predictors
from bayes_jmcm.likelihood.margins.tails import latent_interval


@routine
def _interval(y: float, _: float, at: Predictors, __: Floats, ___: int) -> tuple[float, ...]:
    """Return the latent bounds of the count y and their derivatives, as `Margin.interval` does.

    With B and A the plain count's tails, ours are pi + (1 - pi) B, if y > 0, and (1 - pi) A. The
    logit of pi moves pi at the rate pi (1 - pi), and moves log m at the rate pi.
    """
    share, rest = 1 / (1 + np.exp(-at[2])), 1 / (1 + np.exp(at[2]))
    below, mass, above = counts.probabilities(y, at[0] - np.log(rest), at[1])
    rate = share * rest
    extra_below = share if y else 0.0
    return latent_interval(
        (extra_below + rest * below[0], rest * below[1], rest * below[2],
         rate * (mass + above[0] + below[1])),
        share - extra_below + rest * mass,
        (rest * above[0], rest * above[1], rest * above[2], rate * (above[1] - above[0])),
        y == 0,
        False,
    )  # fmt: skip


@dataclass(frozen=True)
class ExtraZeros(Margin):
    """The Poisson or negative binomial distribution, mixed with a share of zeros."""

    interval = staticmethod(_interval)
    links = ("log",)

    @property
    def mean(self) -> Floats:
        return np.exp(self.predictor)

    @property
    def variance(self) -> Floats:
        plain = self._plain
        return self._rest * (plain.variance + plain.mean**2) - self.mean**2

    def tails(self, value: Floats) -> tuple[Floats, Floats]:
        below, above = self._plain.tails(value)
        return expit(self._logit) + self._rest * below, self._rest * above

    def response_at(self, latent: Floats) -> Floats:
        # The extra zeros take the lowest latent values. The rest keep their order.
        return self._plain.response_at(-ndtri(np.minimum(ndtr(-latent) / self._rest, 1)))

    def working_response(self, response: Floats) -> tuple[Floats, Floats]:
        log_mean, variance = self._plain.working_response(response)
        return log_mean + np.log(self._rest), np.where(response > 0, variance, UNINFORMATIVE)

    @property
    def _logit(self) -> Floats:
        assert self.zeros_logit is not None
        return self.zeros_logit

    @property
    def _rest(self) -> Floats:
        """The probability 1 - pi that the response is not an extra zero."""
        return expit(-self._logit)

    @property
    def _plain(self) -> counts.Counts:
        """The distribution of the responses that are not extra zeros."""
        log_mean = self.predictor - log_expit(-self._logit)
        return counts.Counts(self.link, log_mean, self.log_dispersion, self.shifts)
