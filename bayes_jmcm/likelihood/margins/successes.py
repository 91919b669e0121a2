"""Successes out of n trials, with the probability p and the correlation rho between two trials.

They are beta-binomial, or binomial if rho is 0. With q = 1 - p and theta = rho / (1 - rho),

    f(y) = choose(n, y) prod(p + k theta) prod(q + k theta) / prod(1 + k theta),

where k runs from 0 through y, n - y and n factors in turn. The log dispersion is log theta, which
is the logit of rho. This form, unlike SciPy's, keeps its digits as rho goes to zero.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.special import expit

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled.jit import compile_cached, fingerprint, routine
from bayes_jmcm.likelihood.margins import levels
from bayes_jmcm.likelihood.margins.base import Margin, Predictors
from bayes_jmcm.likelihood.margins.tails import NEGLIGIBLE, SMALL_TAIL, Tail, latent_interval
from bayes_jmcm.links import LINKS

# A probability, and the derivatives of its log in p and in log theta.
type _Mass = tuple[float, float, float]


@routine
def _log_product(start: float, theta: float, count: float) -> tuple[float, float, float]:
    """Return log prod(start + k theta), k < count, and its derivatives in start and log theta."""
    if theta == 0 or count == 0:
        return count * np.log(start) if count else 0.0, count / start if count else 0.0, 0.0
    total, product, by_start = 0.0, 1.0, 0.0
    for k in range(int(count)):
        product *= start + k * theta
        by_start += 1 / (start + k * theta)
        # One log serves many factors, and is taken before their product can overflow.
        if not 1e-100 < product < 1e100:
            total, product = total + np.log(product), 1.0
    return total + np.log(product), by_start, count - start * by_start


@routine
def _tail(y: float, n: float, step: int, p: float, q: float, theta: float, at: _Mass) -> _Mass:
    """Return P(Y < y) if `step` is -1, or P(Y > y) if it is 1, with derivatives in p and log theta.

    The sum starts from the mass `at` y, and uses f(k + 1) / f(k) = (n - k) a / ((k + 1) b), where
    a = p + k theta and b = q + (n - k - 1) theta. The log of that ratio has the derivative
    1 / a + 1 / b in p, and q / b - p / a in log theta.
    """
    mass, p_score, theta_score = at
    total = by_p = by_theta = 0.0
    for terms in range(int(y if step < 0 else n - y)):
        k = y - terms - 1 if step < 0 else y + terms
        a, b = p + k * theta, q + (n - k - 1) * theta
        ratio = (n - k) * a / ((k + 1) * b)
        mass *= 1 / ratio if step < 0 else ratio
        p_score += step * (1 / a + 1 / b)
        theta_score += step * (q / b - p / a)
        total, by_p, by_theta = total + mass, by_p + mass * p_score, by_theta + mass * theta_score
        if not mass > NEGLIGIBLE * total:
            break
    return total, by_p, by_theta


@routine
def _probabilities(y: float, n: float, at: Predictors, link: int) -> tuple[Tail, float, Tail]:
    """Return P(Y < y), P(Y = y) and P(Y > y), with the tails' derivatives."""
    q, p, slope = levels.event_probability(at[0], link)
    theta = np.exp(at[1])
    wins, losses = _log_product(p, theta, y), _log_product(q, theta, n - y)
    both = _log_product(1.0, theta, n)
    log_choose = math.lgamma(n + 1) - math.lgamma(y + 1) - math.lgamma(n - y + 1)
    mass = np.exp(log_choose + wins[0] + losses[0] - both[0])
    at_y = mass, wins[1] - losses[1], wins[2] + losses[2] - both[2]
    # The tail that leads away from the mean is summed. The other is the rest, unless it is small.
    step = -1 if y < n * p else 1
    outer = _tail(y, n, step, p, q, theta, at_y)
    inner = 1 - outer[0] - mass, -outer[1] - mass * at_y[1], -outer[2] - mass * at_y[2]
    if inner[0] < SMALL_TAIL:
        inner = _tail(y, n, -step, p, q, theta, at_y)
    below, above = (outer, inner) if step < 0 else (inner, outer)
    return (
        (below[0], below[1] * slope, below[2], 0.0),
        mass,
        (above[0], above[1] * slope, above[2], 0.0),
    )


@routine
def _interval(y: float, n: float, at: Predictors, _: Floats, link: int) -> tuple[float, ...]:
    """Return the latent bounds of y successes and their derivatives, as `Margin.interval` does."""
    below, mass, above = _probabilities(y, n, at, link)
    return latent_interval(below, mass, above, y == 0, y == n)


def _fill_tails(rows: Floats, link: int, tails: Floats) -> None:
    """Fill in P(Y <= y) and P(Y > y). Each of `rows` has y, n, the predictor and log theta."""
    for i in range(len(rows)):
        below, mass, above = _probabilities(
            rows[i, 0], rows[i, 1], (rows[i, 2], rows[i, 3], 0.0), link
        )
        tails[i, 0], tails[i, 1] = below[0] + mass, above[0]


@cache
def _compiled_tails() -> Any:
    return compile_cached(_fill_tails, fingerprint([_fill_tails]))


@dataclass(frozen=True)
class Successes(Margin):
    """The binomial distribution, or the beta-binomial if there is a `log_dispersion`."""

    interval = staticmethod(_interval)
    links = levels.Levels.links

    @property
    def mean(self) -> Floats:
        return self.trials * LINKS[self.link].inverse(self.predictor)

    @property
    def variance(self) -> Floats:
        rho = 0 if self.log_dispersion is None else expit(self.log_dispersion)
        return self.mean * (1 - self.mean / self.trials) * (1 + (self.trials - 1) * rho)

    def tails(self, value: Floats) -> tuple[Floats, Floats]:
        log_theta = -np.inf if self.log_dispersion is None else self.log_dispersion
        columns = np.minimum(np.floor(value), self.trials), self.trials, self.predictor, log_theta
        rows = np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=float)
        tails = np.empty((*rows.shape[:-1], 2))
        _compiled_tails()(rows.reshape(-1, 4), self.links.index(self.link), tails.reshape(-1, 2))
        return tails[..., 0], tails[..., 1]

    def working_response(self, response: Floats) -> tuple[Floats, Floats]:
        link = LINKS[self.link]
        guess = link.apply((response + 0.5) / (self.trials + 1))
        variance = replace(self, predictor=guess).variance
        return guess, variance / (self.trials * link.slope(guess)) ** 2

    def response_at(self, latent: Floats) -> Floats:
        """Return the fewest successes whose threshold is not below `latent`, by bisection."""
        low = np.zeros(np.broadcast_shapes(np.shape(latent), self.predictor.shape))
        high = low + self.trials
        for _ in range(int(np.max(self.trials, initial=0)).bit_length()):
            middle = (low + high) // 2
            is_short = self.threshold(middle) < latent
            low, high = np.where(is_short, middle + 1, low), np.where(is_short, high, middle)
        return high
