"""The blocks of a covariance that follow its three regressions."""

import math

import numpy as np
from scipy.linalg import block_diag

from bayes_jmcm.arrays import offsets
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.design.model.flexible_terms import CurvedEffect
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.design.model.random_effects import Effect
from bayes_jmcm.parameters.block import Block
from bayes_jmcm.parameters.components import Components
from bayes_jmcm.parameters.flexible import Curvature, Proportions

# Each component's starting value, and the sd of its default prior. Both are multiples of the sd of
# the least-squares residuals, which includes every component.
_START, _PRIOR_SD = 0.5, 2.0
# The scale of the curvature's prior, in the same units. With a wider one, a few subjects' curves
# can stand in for the mean curve, and the posterior gains a mode where the mean misses the data.
_CURVATURE_SD = 0.25


def component_blocks(
    design: JointDesign, serial: SerialCovariance, sd: float, error_sd: float
) -> list[Block]:
    """Return those of the blocks ``serial``, ``random``, ``curvature`` and ``nugget`` that apply.

    `sd` is the sd of the least-squares residuals, and `error_sd` is that sd at a weight of 1. A
    discrete family has no residuals, and gives the latent serial part's sd of 1 for both.
    """
    blocks: list[Block] = []
    root_count = math.sqrt(len(design.study.visits.subjects))
    if serial.proportions:
        blocks.append(
            Proportions(
                name="serial",
                heading="Residuals: share of measurement error, and power of the lag",
                terms=list(serial.proportions),
                guess=np.zeros(len(serial.proportions)),
                spread=2 / root_count,
                unit=1.0,
                is_positive=True,
            )
        )
    if design.effects:
        labels = [(effect.group, name) for effect in design.effects for name in _names(effect)]
        # This block's factor has a row and a column for each reported effect.
        counts = [len(effect.terms) for effect in design.effects]
        sized = list(zip(design.effects, counts, offsets(np.array(counts)), strict=False))
        places = np.vstack([np.transpose(effect.entries) + corner for effect, _, corner in sized])
        blocks.append(
            Components(
                name="random",
                heading="Random effects",
                terms=[f"{group}: {name}" for group, name in labels],
                labels=labels,
                entries=places,
                to_terms=block_diag(*(effect.to_terms[:k, :k] for effect, k, _ in sized)),
                guess=np.where(places[:, 0] == places[:, 1], _START * sd, 0.0),
                spread=sd / root_count,
                unit=_PRIOR_SD * sd,
            )
        )
    if design.effects and isinstance(first := design.effects[0], CurvedEffect):
        blocks += _curvature(first, sd, root_count)
    if design.has_nugget:
        blocks.append(
            Components(
                name="nugget",
                heading="Measurement error",
                terms=["sd"],
                labels=[("nugget", "sd")],
                entries=np.zeros((1, 2), dtype=np.int64),
                to_terms=np.ones((1, 1)),
                guess=np.array([_START * error_sd]),
                spread=error_sd / root_count,
                unit=_PRIOR_SD * error_sd,
            )
        )
    return blocks


def _curvature(effect: CurvedEffect, sd: float, root_count: float) -> list[Block]:
    """Return the block ``curvature``, or nothing if the effects have no curved directions."""
    rows, columns = effect.curvature_entries.T
    if not len(rows):
        return []
    places = zip(rows, columns, strict=True)
    return [
        Curvature(
            name="curvature",
            heading="Curvature of the subjects' effects",
            terms=[f"factor {column + 1}: curve {row - 1}" for row, column in places],
            guess=np.zeros(len(rows)),
            spread=sd / root_count,
            unit=_CURVATURE_SD * sd,
            grades=effect.curvature_grades[rows - 2],
            # The block ``random`` starts with F's entries (0, 0), (1, 0) and (1, 1).
            diagonal=2 * columns,
            penalty=f"curvature[s({effect.time_name})]",
        )
    ]


def _names(effect: Effect) -> list[str]:
    """Return the names of a random term's sds and correlations, in the order of its coordinates."""
    terms = effect.terms
    return [
        f"sd({terms[row]})" if row == column else f"cor({terms[column]}, {terms[row]})"
        for row, column in zip(*effect.entries, strict=True)
    ]
