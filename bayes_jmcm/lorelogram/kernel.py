"""The pairwise likelihood and its gradient, compiled. `cells` has the same steps for arrays."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.compiled import vectormath as vm
from bayes_jmcm.compiled.jit import compile_cached, fingerprint, routine
from bayes_jmcm.lorelogram.cells import LINKS, SMALLEST

_PROBIT, _CLOGLOG = LINKS.index("probit"), LINKS.index("cloglog")


class Arrays(NamedTuple):
    """The fields of `Pairwise`."""

    y: Floats
    mean: Floats
    alone: Floats
    first: Ints
    second: Ints
    association: Floats
    counts: Floats
    centre: Floats
    pull: Floats


@cache
def compiled() -> Any:
    """From the parameters, an unused 1 / nu, the link's number and the `Arrays`."""
    return compile_cached(_log_likelihood, fingerprint([_log_likelihood]))


def _log_likelihood(parameters: Floats, _: float, link: int, d: Arrays) -> tuple[float, Floats]:
    rows, by_indicator = np.zeros((3, len(parameters))), np.zeros((3, len(d.y)))
    drawn_in, bar, own, slope, own_bar = (
        rows[0],
        rows[1],
        by_indicator[0],
        by_indicator[1],
        by_indicator[2],
    )
    for j in range(len(parameters)):
        rows[2, j] = parameters[j] - d.centre[j]
    for j in range(len(parameters)):
        drawn_in[j] = d.centre[j] + vm.dot(d.pull[j], rows[2])
    total = 0.0
    for i in range(len(d.y)):
        one, zero, rise = _margins(link, vm.dot(d.mean[i], drawn_in))
        own[i], slope[i] = (one, rise) if d.y[i] > 0 else (zero, -rise)
        if d.alone[i]:
            total, own_bar[i] = total + d.alone[i] * math.log(own[i]), d.alone[i] / own[i]
    for pair in range(len(d.counts)):
        i, j = d.first[pair], d.second[pair]
        sign = 1.0 if d.y[i] == d.y[j] else -1.0
        both = _both(own[i], own[j], sign * vm.dot(d.association[pair], drawn_in))
        only_first, only_second = 1 / max(own[i] - both, 1e-30), 1 / max(own[j] - both, 1e-30)
        neither = 1 / max(1 - own[i] - own[j] + both, 1e-30)
        weight = d.counts[pair] / both / (1 / max(both, 1e-30) + only_first + only_second + neither)
        total += d.counts[pair] * np.log(both)
        own_bar[i] += weight * (only_first + neither)
        own_bar[j] += weight * (only_second + neither)
        vm.add_multiple(bar, sign * weight, d.association[pair])
    for i in range(len(d.y)):
        vm.add_multiple(bar, own_bar[i] * slope[i], d.mean[i])
    gradient = np.zeros((1, len(parameters)))
    for j in range(len(parameters)):
        vm.add_multiple(gradient[0], bar[j], d.pull[j])
    return total, gradient


@routine
def _margins(link: int, predictor: float) -> tuple[float, float, float]:
    if link == _CLOGLOG:
        hazard = math.exp(min(predictor, 50.0))
        one, zero = -math.expm1(-hazard), math.exp(-hazard)
        rise = hazard * zero
    elif link == _PROBIT:
        one, zero = math.erfc(-predictor / 2**0.5) / 2, math.erfc(predictor / 2**0.5) / 2
        rise = math.exp(-(predictor**2) / 2) / math.sqrt(2 * math.pi)
    else:
        one, zero = 1 / (1 + math.exp(-predictor)), 1 / (1 + math.exp(predictor))
        rise = one * zero
    return max(one, SMALLEST), max(zero, SMALLEST), max(rise, SMALLEST)


@routine
def _both(first: float, second: float, log_odds_ratio: float) -> float:
    excess, product = math.expm1(log_odds_ratio), math.exp(log_odds_ratio) * first * second
    linear, discordant = 1 + excess * (first + second), first + second - 2 * first * second
    if excess < 0:
        root = np.sqrt(linear**2 - 4 * excess * product)
    else:
        root = np.sqrt(1 + 2 * excess * discordant + (excess * (first - second)) ** 2)
    return 2 * product / (linear + root) if linear >= 0 else (linear - root) / (2 * excess)
