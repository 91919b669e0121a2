"""The copula's log-likelihood and its exact gradient.

A subject's likelihood is the probability that their latent normal vector lies in the rectangle that
their responses mark out. Its correlation is the subject's covariance V, with the serial part at
unit variances, standardised. A name that ends in ``_bar`` is the gradient of the log-likelihood in
that quantity.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled import matrices
from bayes_jmcm.compiled import vectormath as vm
from bayes_jmcm.compiled.jit import routine
from bayes_jmcm.covariance import subject_kernel
from bayes_jmcm.covariance.serial import Recipe
from bayes_jmcm.likelihood import linear_predictors
from bayes_jmcm.likelihood.copula import ghk
from bayes_jmcm.likelihood.copula.packing import (
    HAS_NUGGET,
    LINK,
    PROPORTIONS,
    STRUCTURE_SETTING,
    Arrays,
)
from bayes_jmcm.likelihood.kernels import DENSITIES, SCORES
from bayes_jmcm.likelihood.patterns import FIRST_PAIR, FIRST_SUBJECT, FIRST_VISIT, longest_run


@cache
def compile_likelihood(recipes: tuple[Recipe, Callable[..., Any]]) -> Any:
    """Return the compiled likelihood for a serial covariance's recipe and a `Margin.interval`.

    Its request SCORES gives each subject's own gradient. It ignores 1 / nu, and has no distances.
    """
    return subject_kernel.compile_around(_log_likelihood, recipes[0], _interval=recipes[1])


# `compile_likelihood` sets these globals in its copy of `_log_likelihood`.
_build_serial: Any = None
_serial_adjoint: Any = None
_interval: Any = None


def _log_likelihood(
    coordinates: Floats, _: float, request: int, data: Arrays
) -> tuple[float, Floats, Floats, Floats]:
    """Return the four results that ``likelihood/kernels.py`` describes.

    The coordinates are those of the mean, the log dispersion, the dependence, a structure's
    proportions, the random effects' factor and the nugget, in order. Last come an ordinal
    response's shifts, or the coordinates of a count's extra zeros.
    """
    patterns, mean_end = data.patterns, data.mean_basis.shape[1]
    dispersion_end = mean_end + data.dispersion_basis.shape[1]
    dependence_end = dispersion_end + len(data.pair_basis)
    proportions_end = dependence_end + int(data.settings[PROPORTIONS])
    proportions = coordinates[dependence_end:proportions_end]
    setting = subject_kernel.setting_at(data.settings[STRUCTURE_SETTING], proportions)
    components_end = proportions_end + len(data.entries) + int(data.settings[HAS_NUGGET])
    dependence_part = linear_predictors.dependence_at(
        coordinates[dispersion_end:dependence_end],
        data.pair_basis, data.distinct_basis, data.distinct_row,
    )  # fmt: skip
    effects = data.effects.shape[1]
    effect_factor, factor_bar = np.zeros((effects, effects)), np.zeros((effects, effects))
    subject_kernel.fill_factor(data.entries, coordinates[proportions_end:], effect_factor)
    nugget = coordinates[components_end - 1] if data.settings[HAS_NUGGET] else 0.0
    of_family, link = coordinates[components_end:], int(data.settings[LINK])

    size, most_pairs = longest_run(patterns, FIRST_VISIT), longest_run(patterns, FIRST_PAIR)
    work = subject_kernel.workspace(size, most_pairs, effects)
    covariance, covariance_bar = np.zeros((size, size)), np.zeros((size, size))
    box = ghk.Rectangle(
        np.zeros((size, size)), np.zeros((size, size)), np.zeros((2, size)), np.zeros((2, size)),
        np.zeros((size, ghk.TAPE_ROWS, data.sobol.shape[1])),
        np.zeros((ghk.SCRATCH_ROWS, data.sobol.shape[1])),
    )  # fmt: skip
    bound_slopes, ones, unused = np.zeros((6, size)), np.zeros(size), np.zeros(size)
    vm.fill(ones, 1.0)
    dependence_buffer, dependence_bar = np.zeros(most_pairs), np.zeros(most_pairs)
    densities, distances = np.zeros(len(data.weights)), np.zeros(len(data.weights))
    vm.fill(distances, math.nan)
    gradients = np.zeros((len(data.weights) if request == SCORES else 1, len(coordinates) + 1))

    for pattern in range(len(patterns) - 1):
        visit, visit_end = patterns[pattern, FIRST_VISIT], patterns[pattern + 1, FIRST_VISIT]
        pair, pair_end = patterns[pattern, FIRST_PAIR], patterns[pattern + 1, FIRST_PAIR]
        widths, sd = data.widths[visit:visit_end], ones[: visit_end - visit]
        dependence = dependence_buffer[: pair_end - pair]
        linear_predictors.predict_pairs(dependence_part, pair, dependence)
        _build_serial(sd, dependence, data.lag[pair:pair_end], widths, setting, work)
        subject_end = patterns[pattern + 1, FIRST_SUBJECT]
        for i in range(patterns[pattern, FIRST_SUBJECT], subject_end):
            first, last = data.starts[i], data.starts[i + 1]
            observed, tilts = data.visit[first:last], data.tilts[first:last]
            for row in range(first, last):
                predictor = data.offset[row] + vm.dot(data.mean_basis[row], coordinates)
                # A family with no dispersion or no extra zeros has the limit in which they vanish.
                log_dispersion = zeros_logit = -math.inf
                if dispersion_end > mean_end:
                    log_dispersion = vm.dot(data.dispersion_basis[row], coordinates[mean_end:])
                if data.zeros_basis.shape[1]:
                    zeros_logit = vm.dot(data.zeros_basis[row], of_family)
                predictors = predictor, log_dispersion, zeros_logit
                interval = _interval(
                    data.response[row], data.trials[row], predictors, of_family, link
                )
                box.bounds[0, row - first], box.bounds[1, row - first] = interval[0], interval[1]
                for k in range(6):
                    bound_slopes[k, row - first] = interval[2 + k]
            subject_kernel.fill_loadings(data.effects[visit:], observed, effect_factor, work)
            subject_kernel.assemble(observed, ones, nugget, work, covariance)
            densities[i] = _factorise(covariance, len(observed), box) + ghk.log_probability(
                box, tilts, data.shifts[first:last], data.sobol, data.points[i]
            )
            if math.isnan(densities[i]):
                densities[i] = -math.inf
            if request == DENSITIES:
                continue

            gradient = gradients[i if request == SCORES else 0]
            weight = 1.0 if request == SCORES else data.weights[i]
            ghk.adjoint(box, tilts, data.points[i])
            _bounds_adjoint(data, i, weight, box, bound_slopes, gradient, components_end)
            _factorise_adjoint(covariance, len(observed), weight, box, work.spare, covariance_bar)
            nugget_bar = subject_kernel.assemble_adjoint(
                observed, ones, nugget, work, covariance_bar
            )
            if data.settings[HAS_NUGGET]:
                gradient[components_end - 1] += nugget_bar
            subject_kernel.loadings_adjoint(data.effects[visit:], observed, work, factor_bar)
            subject_kernel.factor_adjoint(data.entries, factor_bar, gradient[proportions_end:])
            # The subjects of a pattern share one serial matrix, so its adjoint can wait for all.
            if request == SCORES or i + 1 == subject_end:
                by_pair = dependence_bar[: len(dependence)]
                _serial_adjoint(sd, widths, work, unused, by_pair)
                subject_kernel.setting_adjoint(
                    proportions, work.proportions_bar, gradient[dependence_end:]
                )
                linear_predictors.project_pairs(
                    dependence_part, pair, by_pair, gradient[dispersion_end:dependence_end], pair
                )
    total = vm.dot(densities, data.weights)
    return -math.inf if math.isnan(total) else total, gradients, densities, distances


@routine
def _factorise(covariance: Floats, size: int, box: ghk.Rectangle) -> float:
    """Standardise V and factorise it. Return 0, or NaN if V or an interval is invalid.

    The caller adds the result to the log probability, so that a failure makes that NaN.
    """
    for j in range(size):
        if not box.bounds[0, j] < box.bounds[1, j]:
            return math.nan
        for k in range(j + 1):
            box.factor[j, k] = covariance[j, k] / math.sqrt(covariance[j, j] * covariance[k, k])
    return 0 * matrices.factorise(box.factor, size)


@routine
def _factorise_adjoint(
    covariance: Floats, size: int, weight: float, box: ghk.Rectangle, inverse: Floats, bar: Floats
) -> None:
    """From the gradient in the correlation's factor L, fill `bar` with twice that in V.

    Twice the gradient in the correlation is L'^-1 M L^-1, where M is symmetric and has the lower
    triangle of L' L_bar (Murray 2016). The correlation is V_jk / sqrt(V_jj V_kk), so each entry
    passes its gradient to V_jk, and to V_jj and V_kk with the factor -V_jk / (2 V_jj) and its like.
    """
    for j in range(size):
        for k in range(j + 1):
            total = 0.0
            for row in range(j, size):
                total += box.factor[row, j] * box.factor_bar[row, k]
            bar[j, k] = bar[k, j] = weight * total
    matrices.invert(box.factor, size, inverse)
    matrices.sandwich(inverse, bar, size, box.factor_bar, bar)
    for j in range(size):
        through_variance = 0.0
        for k in range(size):
            bar[j, k] /= math.sqrt(covariance[j, j] * covariance[k, k])
            through_variance += bar[j, k] * covariance[max(j, k), min(j, k)]
        bar[j, j] -= through_variance / covariance[j, j]


@routine
def _bounds_adjoint(
    data: Arrays,
    subject: int,
    weight: float,
    box: ghk.Rectangle,
    slopes: Floats,
    gradient: Floats,
    family_start: int,
) -> None:
    """Pass the gradient in the bounds to the mean, the dispersion, and extra zeros or cutpoints.

    `slopes` holds the derivatives of the two bounds in each of the three `Predictors` in turn. An
    ordinal response's bound at a later cut has that cut's shift added to the mean's predictor, so
    the shift gets that predictor's gradient too. `family_start` is where the coordinates of the
    extra zeros or the shifts begin.
    """
    first, mean_end = data.starts[subject], data.mean_basis.shape[1]
    dispersion_gradient = gradient[mean_end : mean_end + data.dispersion_basis.shape[1]]
    zeros_gradient = gradient[family_start : family_start + data.zeros_basis.shape[1]]
    for j in range(data.starts[subject + 1] - first):
        for side in range(2):
            bound_bar = weight * box.bounds_bar[side, j]
            predictor_bar = bound_bar * slopes[side, j]
            vm.add_multiple(gradient[:mean_end], predictor_bar, data.mean_basis[first + j])
            dispersion_bar = bound_bar * slopes[2 + side, j]
            vm.add_multiple(dispersion_gradient, dispersion_bar, data.dispersion_basis[first + j])
            cut = int(data.response[first + j]) - 1 + side
            if len(zeros_gradient):
                zeros_bar = bound_bar * slopes[4 + side, j]
                vm.add_multiple(zeros_gradient, zeros_bar, data.zeros_basis[first + j])
            elif 0 < cut < len(gradient) - family_start:
                gradient[family_start + cut - 1] += predictor_bar
