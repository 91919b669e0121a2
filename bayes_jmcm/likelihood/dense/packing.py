"""A design laid out for the dense kernel, with subjects who share a covariance side by side.

An *other grouping* is a grouping factor of random effects that is not the subject, such as a site.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_jmcm import limits
from bayes_jmcm.arrays import Floats, Ints, offsets, ranges
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.design.model.groupings import effect_positions
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.likelihood.dense.sparse import factor_pattern
from bayes_jmcm.likelihood.patterns import (
    common_settings,
    covariance_signatures,
    pair_arrays,
    pattern_layout,
)

# The entries of `Arrays.settings`.
STRUCTURE_SETTING, PROPORTIONS, HAS_NUGGET, LOG_LINK, MOST_GROUP_EFFECTS = range(5)


class Arrays(NamedTuple):
    """The kernel's arrays. Subjects are sorted by *pattern*: all that their covariance depends on.

    Attributes
    ----------
    weights : shape (subjects,)
        How many times each subject counts.
    response, offset : shape (responses,)
    starts : shape (subjects + 1,)
        Where each subject's responses start.
    mean_basis : shape (responses, columns)
    group_values, group_columns : shape (responses, effects of other groupings)
        The value of each such effect's covariate, and the position of that effect, at the
        response's level, among all the effects that are integrated out.
    factor_starts, factor_rows
        The pattern of the Cholesky factor of those effects' precision, as `sparse` stores it.
    patterns : shape (patterns + 1, 3)
        Where each pattern's subjects, visits and pairs start. The arrays below are by pattern.
    is_observed, widths, error_scale : shape (visits,)
        1 at a visit with a response, the number of earlier visits that it is paired with, and one
        over the square root of its weight.
    variance_basis : shape (columns, visits)
    effects : shape (visits, the subject's random effects)
    lag, pair_basis, distinct_basis, distinct_row
        The pairs' `kernel_lags`, and the dependence as `pair_arrays` gives it.
    entries
        `JointDesign.factor_entries`.
    settings : shape (5,)
        The `common_settings`, whether the link is the log, and the most effects of other groupings
        that any subject has.
    """

    weights: Floats
    response: Floats
    starts: Ints
    mean_basis: Floats
    offset: Floats
    group_values: Floats
    group_columns: Ints
    factor_starts: Ints
    factor_rows: Ints
    patterns: Ints
    is_observed: Ints
    widths: Ints
    variance_basis: Floats
    effects: Floats
    error_scale: Floats
    lag: Floats
    pair_basis: Floats
    distinct_basis: Floats
    distinct_row: Ints
    entries: Ints
    settings: Floats


def pattern_keys(design: JointDesign) -> np.ndarray:
    """Return a hash that subjects share if their responses have one covariance matrix."""
    return covariance_signatures(design, design.study.observed, *design.variance.basis.T)


def pack(
    design: JointDesign, serial: SerialCovariance, log_link: bool, keys: np.ndarray | None = None
) -> tuple[Arrays, Ints, Ints]:
    """Return the arrays, and the places in them of the design's subjects and responses.

    Subjects with equal `keys` form a pattern. With no keys, each subject is a pattern of their own.
    """
    study, visits = design.study, design.study.visits
    check_visits(visits.sizes)
    order = np.arange(len(visits.subjects)) if keys is None else np.lexsort((keys, visits.sizes))
    patterns, rows, pairs = pattern_layout(design, order, order if keys is None else keys[order])
    counts = study.response_counts
    responses = ranges(offsets(counts)[order], counts[order])
    group_values, group_columns, factor_starts, factor_rows, most_effects = _other_groupings(design)
    arrays = Arrays(
        np.ones(len(order)),
        design.response[responses],
        offsets(counts[order]),
        design.mean.basis[responses],
        design.mean.offset[responses],
        group_values[responses],
        group_columns[responses],
        factor_starts,
        factor_rows,
        patterns,
        study.observed[rows].astype(np.int64),
        study.pairs.widths[rows],
        design.variance.basis[rows].T,
        design.subject_effects[rows],
        design.error_scale[rows],
        serial.kernel_lags(study.pairs.lag[pairs]),
        *pair_arrays(design.dependence.indexed_basis, pairs),
        design.factor_entries,
        np.array([*common_settings(design, serial), log_link, most_effects], dtype=float),
    )
    contiguous = Arrays._make(np.array(array, order="C") for array in arrays)
    return contiguous, np.argsort(order), np.argsort(responses)


def check_visits(sizes: Ints) -> None:
    """Refuse a subject with so many visits that factorising their matrix would take too long."""
    limits.check(
        int(sizes.max()),
        limits.DENSE_VISITS,
        "Too many visits of one subject for random effects, a nugget or a structure",
        "Use a parametrization with max_lag, and no random effects or nugget.",
    )


def _other_groupings(design: JointDesign) -> tuple[Floats, Ints, Ints, Ints, int]:
    """Return the four `Arrays` of the other groupings, and the most effects that a subject has."""
    effects, is_observed = design.other_groupings, design.study.observed
    if not effects:
        nothing = np.zeros((len(design.response), 0))
        return nothing, nothing.astype(np.int64), np.zeros(1, np.int64), np.zeros(0, np.int64), 0
    values = np.hstack([effect.basis[is_observed] for effect in effects])
    columns = np.hstack(
        [
            positions[effect.level[is_observed]]
            for effect, positions in zip(effects, effect_positions(effects), strict=True)
        ]
    )
    subject = np.repeat(design.study.visits.subject[is_observed], columns.shape[1])
    subject_has_effect = sparse.csr_array((np.ones(columns.size), (subject, columns.ravel())))
    most_effects = int(np.diff(subject_has_effect.indptr).max())
    return values, columns, *factor_pattern(subject_has_effect), most_effects
