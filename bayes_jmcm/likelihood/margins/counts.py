"""Counts with the variance mu + alpha mu^2. They are Poisson if there is no dispersion alpha."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled import normal
from bayes_jmcm.compiled.jit import routine
from bayes_jmcm.likelihood.margins.base import Margin, Predictors
from bayes_jmcm.likelihood.margins.tails import NEGLIGIBLE, SMALL_TAIL, Tail, latent_interval

# A tail's sum stops after this many terms.
_MOST_TERMS = 10_000_000
# The upper tail takes about 37 alpha mu terms to die away, so past this its sum would be cut short.
_WIDEST_SUMMED = _MOST_TERMS / 40
# Under this SciPy's negative binomial loses more digits than it differs from the Poisson by.
_LEAST_DISPERSION = 1e-9
# Above this latent value, the normal distribution function is too near 1 to invert.
_FAR = 7.0


@routine
def _tail(
    y: float, step: int, mean: float, alpha: float, mass: float, score: float
) -> tuple[float, float]:
    """Return P(Y < y) if `step` is -1, or P(Y > y) if it is 1, and its derivative in log alpha.

    `mass` is f(y) = P(Y = y), and `score` is d log f(y) / d log alpha. With p = 1 / (1 + alpha mu),
    the sum uses f(k + 1) / f(k) = (1 + k alpha) mu p / (k + 1). The log of that ratio has the
    derivative alpha (k / (1 + k alpha) - mu p), which updates the score.
    """
    total = derivative = 0.0
    p = 1 / (1 + alpha * mean)
    for terms in range(int(y) if step < 0 else _MOST_TERMS):
        k = y - terms - 1 if step < 0 else y + terms
        ratio = (1 + k * alpha) * mean * p / (k + 1)
        mass *= 1 / ratio if step < 0 else ratio
        score += step * alpha * (k / (1 + k * alpha) - mean * p)
        total, derivative = total + mass, derivative + mass * score
        if not mass > NEGLIGIBLE * total:
            break
    return total, derivative


@routine
def probabilities(y: float, predictor: float, log_alpha: float) -> tuple[Tail, float, Tail]:
    """Return P(Y < y), P(Y = y) and P(Y > y), with the tails' derivatives.

    With p = 1 / (1 + alpha mu), the log probability of y is

        log f(y) = y log(mu p) + log(p) / alpha - log y! + sum over k < y of log(1 + k alpha).

    In log mu the distribution function F telescopes, to give dF(y) = -f(y) mu p (1 + y alpha) and
    dF(y - 1) = -y f(y). In log alpha there is no closed form, so `_tail` sums the derivatives
    `d_below` and `d_above` of the two tails.
    """
    mean, alpha = np.exp(predictor), np.exp(log_alpha)
    # `growth` is -log(p), and `decay` is -log(p) / alpha, whose Poisson limit is mu.
    p, growth = 1 / (1 + alpha * mean), math.log1p(alpha * mean)
    decay = growth / alpha if alpha > 0 else mean
    log_mass = y * (predictor - growth) - decay - math.lgamma(y + 1)
    score, product = decay - mean * p * (1 + y * alpha), 1.0
    for k in range(int(y) if alpha > 0 else 0):
        product *= 1 + k * alpha
        score += k * alpha / (1 + k * alpha)
        # One log serves many factors, and is taken before their product can overflow.
        if product > 1e200:
            log_mass, product = log_mass + np.log(product), 1.0
    mass = np.exp(log_mass + np.log(product))

    below, d_below = _tail(y, -1, mean, alpha, mass, score)
    above, d_above = 1 - below - mass, -d_below - mass * score
    if y > mean and (above < SMALL_TAIL or mass == 0) and alpha * mean < _WIDEST_SUMMED:
        above, d_above = _tail(y, 1, mean, alpha, mass, score)
        below, d_below = 1 - above - mass, -d_above - mass * score
    above_by_mean = mass * mean * p * (1 + y * alpha)
    return (below, -y * mass, d_below, 0.0), mass, (above, above_by_mean, d_above, 0.0)


@routine
def _interval(y: float, _: float, at: Predictors, __: Floats, ___: int) -> tuple[float, ...]:
    """Return the latent bounds of the count y and their derivatives, as `Margin.interval` does."""
    below, mass, above = probabilities(y, at[0], at[1])
    return latent_interval(below, mass, above, y == 0, False)


@dataclass(frozen=True)
class Counts(Margin):
    """The Poisson distribution, or the negative binomial if there is a `log_dispersion`."""

    interval = staticmethod(_interval)
    links = ("log",)

    @property
    def mean(self) -> Floats:
        return np.exp(self.predictor)

    @property
    def variance(self) -> Floats:
        extra = 0 if self.log_dispersion is None else np.exp(self.log_dispersion)
        return self.mean + extra * self.mean**2

    def tails(self, value: Floats) -> tuple[Floats, Floats]:
        distribution, parameters = self._distribution
        return distribution.cdf(value, *parameters), distribution.sf(value, *parameters)

    def response_at(self, latent: Floats) -> Floats:
        distribution, parameters = self._distribution
        counts = np.maximum(distribution.ppf(ndtr(np.minimum(latent, _FAR)), *parameters), 0)
        if not np.any(latent > _FAR):
            return counts
        # Search by `threshold`, which uses the upper tail: double the step, and then bisect.
        target, step = np.minimum(latent, normal.FURTHEST), np.ones(counts.shape)
        while np.any(is_short := self.threshold(counts + step) < target):
            step *= 1 + is_short
        while step.max() >= 1:
            counts += step * (step >= 1) * (self.threshold(counts + step - 1) < target)
            step /= 2
        return counts

    def working_response(self, response: Floats) -> tuple[Floats, Floats]:
        alpha = 0 if self.log_dispersion is None else np.exp(self.log_dispersion)
        return np.log(response + 0.5), 1 / (response + 0.5) + alpha

    @property
    def _distribution(self) -> tuple[Any, tuple[Floats, ...]]:
        """SciPy's distribution and its parameters. The negative binomial's size is 1 / alpha."""
        from scipy.stats import nbinom, poisson

        if self.log_dispersion is None:
            return poisson, (self.mean,)
        alpha = np.maximum(np.exp(self.log_dispersion), _LEAST_DISPERSION)
        return nbinom, (1 / alpha, 1 / (1 + alpha * self.mean))
