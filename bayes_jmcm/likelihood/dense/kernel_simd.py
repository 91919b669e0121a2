"""The dense kernel's total under a structure, with subjects side by side in vector lanes.

It serves irregular times with no other grouping, where subjects share no work. A structure's
correlation depends on its own pair alone, so missed visits are just left out. It forms V itself,
since the shared routines branch on values that differ between lanes. The notation and the
derivation are those of ``kernel.py`` and ``covariance/subject_kernel.py``.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayes_jmcm.arrays import Floats, Ints, offsets, ranges
from bayes_jmcm.compiled import matrices
from bayes_jmcm.compiled import vectormath as vm
from bayes_jmcm.compiled.jit import compile_cached, fingerprint, routine, with_globals
from bayes_jmcm.compiled.lanes import LANES, in_lanes, root_above
from bayes_jmcm.covariance import subject_kernel
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.likelihood.dense.packing import HAS_NUGGET, LOG_LINK, PROPORTIONS, STRUCTURE_SETTING
from bayes_jmcm.likelihood.kernels import DENSITIES, RESTRICTED, Evaluator
from bayes_jmcm.likelihood.patterns import common_settings
from bayes_jmcm.likelihood.simd_blocks import (
    add_lanes,
    in_blocks,
    places,
    predict,
    project,
    side_by_side,
)
from bayes_jmcm.likelihood.student_t import fill_constants, radial_terms

# The workspace's matrices, its values for each pair, its vectors, and its values that have one
# number for each lane. The derivatives of the correlation in the predictor and in any proportions
# start at `_SLOPE`, and the gradients in those start at `_PREDICTOR_BAR`.
_ROOT, _INVERSE = range(2)
_CORRELATION, _CORRELATION_BAR, _SLOPE = range(3)
_MEAN, _SD, _RESIDUAL, _WHITENED, _SCORE, _LOG_VARIANCE_BAR, _LOG_PIVOT = range(7)
_LOG_DET, _DISTANCE, _T_WEIGHT, _PREDICTOR, _PREDICTOR_BAR = range(5)
# A pivot must exceed this, even where its diagonal entry is 0.
_SMALLEST = 1e-300


class Arrays(NamedTuple):
    """The data by block, with the lane as the fastest axis.

    Attributes
    ----------
    starts : shape (blocks + 1,)
        Where each block's responses start.
    subjects : shape (blocks * lanes,)
        The design's subject in each lane.
    lag : shape (pairs * lanes,)
        The structure's `kernel_lags`, for each block's lower triangle by rows.
    mean_basis, variance_basis, effects : shape (responses, columns * lanes)
    subject_basis : shape (blocks, columns * lanes)
        The basis of the dependence, which is one number for each subject.
    settings : shape (4,)
        The `common_settings`, and whether the link is the log.
    mean_root : shape (0, 0), or for REML (columns, columns)
        A lower triangle with ``mean_root.T @ mean_root`` equal to C, the covariance of the mean's
        coefficients.
    """

    starts: Ints
    subjects: Ints
    weights: Floats
    response: Floats
    offset: Floats
    lag: Floats
    error_scale: Floats
    mean_basis: Floats
    variance_basis: Floats
    effects: Floats
    subject_basis: Floats
    entries: Ints
    settings: Floats
    mean_root: Floats


def pack(design: JointDesign, serial: SerialCovariance, log_link: bool) -> Arrays | None:
    """Return the data in blocks of subjects who have equally many responses.

    Return None if too many lanes would be spare.
    """
    study, counts = design.study, design.study.response_counts
    groups = [np.flatnonzero(counts == count) for count in np.unique(counts[counts > 0])]
    if (packed := in_blocks(groups, counts**2)) is None:
        return None
    blocks, weights = packed
    responses = places(blocks, offsets(counts), counts)
    rows, dependence = np.flatnonzero(study.observed)[responses], design.dependence.indexed_basis
    # A subject with no pair borrows a row, which nothing reads.
    of_subjects = dependence.dense(np.minimum(study.pairs.starts[:-1], len(dependence) - 1))
    starts = offsets(counts[blocks[:, 0]])
    arrays = Arrays(
        starts,
        blocks.ravel(),
        weights,
        design.response[responses].ravel(),
        design.mean.offset[responses].ravel(),
        serial.kernel_lags(_lags(study.visits.time[rows], starts)).ravel(),
        design.error_scale[rows].ravel(),
        side_by_side(design.mean.basis, responses),
        side_by_side(design.variance.basis, rows),
        side_by_side(design.subject_effects, rows),
        side_by_side(of_subjects, blocks),
        design.factor_entries,
        np.array([*common_settings(design, serial), log_link], dtype=float),
        mean_root=np.zeros((0, 0)),
    )
    return Arrays._make(np.array(array, order="C") for array in arrays)


def _lags(times: Floats, starts: Ints) -> Floats:
    """Return each block's lags, with shape (pairs, lanes), from times in the same layout."""
    earlier_counts = np.arange(len(times)) - np.repeat(starts[:-1], np.diff(starts))
    later = np.repeat(np.arange(len(times)), earlier_counts)
    earlier = ranges(np.arange(len(times)) - earlier_counts, earlier_counts)
    return times[later] - times[earlier]


def restricted(evaluator: Evaluator, coordinates: Floats) -> tuple[float, Floats, Floats, Floats]:
    """Return the restricted likelihood, as `Restricted` describes it, in two passes.

    The first finds X' V^-1 X and the score, from which one Newton step gives the generalised
    least-squares estimate. The second evaluates the likelihood there, and REML then adds half the
    log determinant of 2 pi C.
    """
    size = evaluator.arrays.mean_basis.shape[1] // LANES
    point = np.array(coordinates, np.float64)
    _, score, precision, _ = evaluator.run(point, 0.0, RESTRICTED)
    try:
        root = np.linalg.inv(np.linalg.cholesky(precision))
    except np.linalg.LinAlgError:
        return -math.inf, 0 * point[size:], point[:size], np.eye(size)
    point[:size] += root.T @ (root @ score[0, :size])
    total, gradient = evaluator.with_arrays(mean_root=root)(point, 0.0)
    if math.isfinite(total):
        total += np.log(np.diag(root)).sum() + size / 2 * math.log(2 * math.pi)
    return total, gradient[size:-1], point[:size], root.T @ root


@cache
def compile_total(correlate: Callable[..., Any]) -> Any:
    """Return the compiled total and gradient of one structure, for these `Arrays`."""
    function = with_globals(_total, _correlate=correlate)
    return compile_cached(function, fingerprint([_total, correlate]))


# `compile_total` sets this global in its copy of `_total`.
_correlate: Any = None


def _total(
    coordinates: Floats, inverse_nu: float, request: int, data: Arrays
) -> tuple[float, Floats, Floats, Floats]:
    """Return the total, its gradient as one row, X' V^-1 X, and each lane's log density.

    Only the request RESTRICTED finds X' V^-1 X, as a lower triangle, and its gradient is that in
    the mean alone. DENSITIES leaves the gradient out. An array that `in_lanes` returns is a view
    whose elements are whole vectors of lanes.
    """
    log_link, only_precision, mean_root = (
        data.settings[LOG_LINK] > 0,
        request == RESTRICTED,
        data.mean_root,
    )
    mean_basis, variance_basis = in_lanes(data.mean_basis), in_lanes(data.variance_basis)
    subject_basis, effects = in_lanes(data.subject_basis), in_lanes(data.effects)
    response, offset, scales = (
        in_lanes(data.response),
        in_lanes(data.offset),
        in_lanes(data.error_scale),
    )
    mean_end, most_visits = mean_basis.shape[1], 1
    count = subject_kernel.loading_columns(data.entries, effects.shape[1])
    variance_end = mean_end + variance_basis.shape[1]
    dependence_end = variance_end + subject_basis.shape[1]
    proportions_end = dependence_end + int(data.settings[PROPORTIONS])
    proportions = coordinates[dependence_end:proportions_end]
    setting = subject_kernel.setting_at(data.settings[STRUCTURE_SETTING], proportions)
    for b in range(len(data.starts) - 1):
        most_visits = max(most_visits, data.starts[b + 1] - data.starts[b])
    flat_squares, flat_vectors = (
        np.zeros((2, most_visits, LANES * most_visits)),
        np.zeros((_LOG_PIVOT + 1, LANES * most_visits)),
    )
    per_lane_flat, sums = (
        np.zeros((_PREDICTOR_BAR + 3, LANES)),
        np.zeros((mean_end + 1, LANES * len(coordinates))),
    )
    flat_columns = np.zeros((max(mean_end, count), LANES * most_visits))
    flat_loadings, factor = (
        np.zeros((count, LANES * most_visits)),
        np.zeros((count, effects.shape[1])),
    )
    for k in range(len(data.entries)):
        factor[data.entries[k, 1], data.entries[k, 0]] = coordinates[proportions_end + k]
    squares, vectors, per_lane = (
        in_lanes(flat_squares),
        in_lanes(flat_vectors),
        in_lanes(per_lane_flat),
    )
    columns, loadings, lane_gradient = (
        in_lanes(flat_columns),
        in_lanes(flat_loadings),
        in_lanes(sums)[mean_end],
    )
    root, inverse = squares[_ROOT], squares[_INVERSE]
    # V's factor is not needed once it has been inverted, so the gradient in V takes its place.
    bar, flat_pairs = root, np.zeros((_SLOPE + 3, LANES * most_visits * (most_visits - 1) // 2))
    by_pair = in_lanes(flat_pairs)
    correlation = by_pair[_CORRELATION]
    sd, residual = vectors[_SD], vectors[_RESIDUAL]
    whitened, score = vectors[_WHITENED], vectors[_SCORE]
    constants, gradient = np.zeros((2, most_visits + 1)), np.zeros((1, len(coordinates) + 1))
    fill_constants(inverse_nu, constants)
    densities = np.zeros(len(data.weights))
    products, weights = in_lanes(sums), in_lanes(data.weights)
    lags = data.lag
    nugget, total = coordinates[-1] if data.settings[HAS_NUGGET] else 0.0, 0.0

    for b in range(len(data.starts) - 1):
        row, m, weight = data.starts[b], data.starts[b + 1] - data.starts[b], weights[b]
        scale = scales[row:]
        predict(mean_basis, row, coordinates[:mean_end], vectors[_MEAN, :m])
        predict(variance_basis, row, coordinates[mean_end:variance_end], sd[:m])
        predict(subject_basis, b, coordinates[variance_end:dependence_end], per_lane[_PREDICTOR])
        for j in range(m):
            vectors[_MEAN, j] += offset[row + j]
            sd[j] *= 0.5
        # Exponentiate the row of sds, and under the log link the row of means too.
        for logs in range(_MEAN if log_link else _SD, _SD + 1):
            vm.exp_in_place(flat_vectors[logs, : LANES * m])
        pair_count = m * (m - 1) // 2
        if dependence_end > variance_end:
            vm.fill(correlation[:pair_count], per_lane[_PREDICTOR, 0])
            rho, slope = flat_pairs[_CORRELATION], flat_pairs[_SLOPE]
            first_slope, second_slope = flat_pairs[_SLOPE + 1], flat_pairs[_SLOPE + 2]
            # The loop vectorises only if it touches few arrays, so its inputs, the predictors and
            # the lags, are put where its first two results will go.
            vm.copy(slope, lags[: LANES * pair_count])
            lags = lags[LANES * pair_count :]
            for i in range(LANES * pair_count):
                values = _correlate(rho[i], slope[i], setting)
                rho[i], slope[i] = values[0], values[1]
                if len(values) > 2:
                    first_slope[i], second_slope[i] = values[-2], values[-1]
        # Form the residuals, the loadings L = Z F, and the lower triangle of V in `root`.
        for j in range(m):
            residual[j] = response[row + j] - vectors[_MEAN, j]
            sd[j] *= scale[j]
            with_earlier = correlation[j * (j - 1) // 2 :]
            for k in range(j):
                root[j, k] = sd[j] * sd[k] * with_earlier[k]
            root[j, j] = sd[j] * sd[j] + nugget * nugget * scale[j] * scale[j]
        for c in range(count):
            predict(effects, row, factor[c], loadings[c, :m])
            for j in range(m):
                vm.add_multiple(root[j, : j + 1], loadings[c, j], loadings[c])

        _invert_root(root, m, inverse, vectors[_LOG_PIVOT])
        log_pivots = flat_vectors[_LOG_PIVOT]
        for i in range(LANES * m):
            log_pivots[i] = vm.log_of(log_pivots[i])
        per_lane[_LOG_DET, 0] = 0.5 * vm.add_up(vectors[_LOG_PIVOT, :m])
        matrices.lower_times(inverse, residual, m, whitened)
        matrices.transpose_times(inverse, whitened, m, score)
        per_lane[_DISTANCE, 0] = vm.dot(whitened[:m], whitened)
        for lane in range(LANES):
            share = data.weights[LANES * b + lane]
            radial, t_weight, nu_slope = radial_terms(per_lane_flat[_DISTANCE, lane], m, inverse_nu)
            densities[LANES * b + lane] = constants[0, m] - per_lane_flat[_LOG_DET, lane] + radial
            total += share * densities[LANES * b + lane]
            gradient[0, -1] += share * (constants[1, m] + nu_slope)
            per_lane_flat[_T_WEIGHT, lane] = t_weight
        if request == DENSITIES:
            continue
        for j in range(m):
            slopes = weight * per_lane[_T_WEIGHT, 0] * (vectors[_MEAN, j] if log_link else 1.0)
            residual[j] = slopes * score[j]
        project(mean_basis, row, residual[:m], lane_gradient[:mean_end])

        # Fill the columns of R^-1 X for the triangle, or else those of V^-1 X C^(1/2).
        for c in range(mean_end if only_precision else len(mean_root)):
            if only_precision:
                for j in range(m):
                    residual[j] = mean_basis[row + j, c]
                matrices.lower_times(inverse, residual, m, columns[c])
                for k in range(c + 1):
                    products[c, k] += weight * vm.dot(columns[c, :m], columns[k])
            else:
                predict(mean_basis, row, mean_root[c, : c + 1], residual[:m])
                matrices.lower_times(inverse, residual, m, whitened)
                matrices.transpose_times(inverse, whitened, m, columns[c])
        if only_precision:
            continue

        # From the gradient in V to those in the sds, the dependence, the nugget and F.
        _fill_bar(inverse, columns[: len(mean_root)], score, m, per_lane, weight, bar)
        log_variance_bar, correlation_bar = vectors[_LOG_VARIANCE_BAR], by_pair[_CORRELATION_BAR]
        for j in range(m):
            first_pair, own = j * (j - 1) // 2, 0.5 * bar[j, j] * sd[j] * sd[j]
            for k in range(j):
                correlation_bar[first_pair + k] = bar[j, k] * sd[j] * sd[k]
                half = 0.5 * correlation_bar[first_pair + k] * correlation[first_pair + k]
                own += half
                log_variance_bar[k] += half
            log_variance_bar[j] = own
            if data.settings[HAS_NUGGET]:
                lane_gradient[len(coordinates) - 1] += nugget * scale[j] * scale[j] * bar[j, j]
        per_lane[_PREDICTOR_BAR, 0] = 0.0
        for c in range(1 + len(proportions)):
            through_pairs = vm.dot(correlation_bar[:pair_count], by_pair[_SLOPE + c])
            per_lane[_PREDICTOR_BAR + c, 0] += through_pairs
        project(variance_basis, row, log_variance_bar[:m], lane_gradient[mean_end:variance_end])
        project(
            subject_basis, b, per_lane[_PREDICTOR_BAR], lane_gradient[variance_end:dependence_end]
        )
        for c in range(count):
            for j in range(m):
                columns[c, j] = vm.dot(bar[j, :m], loadings[c])
        for k in range(len(data.entries)):
            effect, column = data.entries[k, 0], columns[data.entries[k, 1], :m]
            lane_gradient[proportions_end + k] += vm.dot(column, effects[row:, effect])
    precision = np.zeros((mean_end, mean_end))
    add_lanes(sums[mean_end], gradient[0, :-1])
    proportions_bar = np.zeros(2)
    for c in range(2):
        proportions_bar[c] = vm.add_up(per_lane_flat[_PREDICTOR_BAR + 1 + c])
    subject_kernel.setting_adjoint(proportions, proportions_bar, gradient[0, dependence_end:])
    for c in range(mean_end):
        add_lanes(sums[c], precision[c])
    return -math.inf if math.isnan(total) else total, gradient, precision, densities


@routine
def _invert_root(matrix: Floats, m: int, inverse: Floats, pivots: Floats) -> None:
    """Find the inverse of V's Cholesky factor, which is NaN if V is singular, and the `pivots`.

    The pivots are the squares of the factor's diagonal.
    """
    for j in range(m):
        row = matrix[j]
        for k in range(j):
            row[k] = (row[k] - vm.dot(row[:k], matrix[k])) * inverse[k, k]
        pivots[j] = row[j] - vm.dot(row[:j], row)
        inverse[j, j] = 1.0 / root_above(pivots[j], matrices.SINGULAR * row[j] + _SMALLEST)
        for k in range(j):
            total = row[k] * inverse[k, k]
            for between in range(k + 1, j):
                total += row[between] * inverse[between, k]
            inverse[j, k] = -1.0 * total * inverse[j, j]


@routine
def _fill_bar(
    inverse: Floats,
    mean_columns: Floats,
    score: Floats,
    m: int,
    per_lane: Floats,
    weight: float,
    bar: Floats,
) -> None:
    """Fill `bar` with twice the gradient in V, which is w s s' - V^-1 for the score s = V^-1 r.

    For REML it gains V^-1 X C X' V^-1, which is the product of the `mean_columns` with themselves.
    """
    for j in range(m):
        for k in range(j + 1):
            total = per_lane[_T_WEIGHT, 0] * score[j] * score[k]
            for later in range(j, m):
                total -= inverse[later, j] * inverse[later, k]
            for c in range(len(mean_columns)):
                total += mean_columns[c, j] * mean_columns[c, k]
            bar[j, k] = bar[k, j] = weight * total
