"""What a result reports of the effects of sites when they are parameters, and of their sds."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.errors import listing
from bayes_jmcm.parameters.group_effects import GroupEffects
from bayes_jmcm.results.uncertainty.base import Draws, Uncertainty


def learned_sds(block: GroupEffects, strengths: Mapping[str, float | Floats]) -> Floats:
    """Return the sd of each column's coordinates, with a row for each draw or for the estimate."""
    return np.column_stack([np.ravel(strengths[c.penalty]) ** -0.5 for c in block.columns])


def sd_table(
    block: GroupEffects, strengths: Mapping[str, float | Floats], prob: float
) -> pd.DataFrame:
    """Return the sds of the terms as written. A point fit's have no error and no interval."""
    values = learned_sds(block, strengths) * np.abs([column.to_term for column in block.columns])
    table = Draws(values).summarise(values, prob)
    if len(values) == 1:
        table[["sd", "lower", "upper"]] = np.nan
    labels = [(column.group, column.component) for column in block.columns]
    return table.set_axis(pd.MultiIndex.from_tuples(labels, names=["group", "component"]))


def effects_table(
    core: JointCore, block: GroupEffects, uncertainty: Uncertainty, group: str, prob: float | None
) -> pd.DataFrame:
    """Return the table of `JointResult.random_effects` for one grouping."""
    columns = [column for column in block.columns if column.group == group]
    values = core.layout.linked(block, uncertainty.points)
    # The last axis runs over the columns, so that the rows are in order of level.
    values = np.stack([values[:, column.span] for column in columns], axis=-1)
    table = uncertainty.summarise(values.reshape(len(values), -1), 0.95 if prob is None else prob)
    names = pd.Index([column.name for column in columns], name="effect")
    estimates = pd.DataFrame(
        table["estimate"].to_numpy().reshape(values.shape[1:]), columns[0].levels, names
    )
    return estimates if prob is None else table.set_axis(estimates.stack().index)


def describe(core: JointCore, block: GroupEffects, is_point_fit: bool) -> list[str]:
    """Return the notes that say how to read a result whose groups' effects are parameters."""
    groups = listing(dict.fromkeys(column.group for column in block.columns))
    scales = {group.part: group.unit for group in core.prior.learned}
    priors = [f"{scales[c.penalty] * abs(c.to_term):.3g} for {c.label}" for c in block.columns]
    notes = [
        f"The effects of {groups} add to the mean's linear predictor. Coefficients, means and "
        "curves are those of a group whose effect is zero. Correlations, residuals and the "
        "log-likelihood are within groups. A forecast is for a new group, unless you give "
        f"known_groups=True. Each sd has a half-normal prior, with the scale {listing(priors, 8)}."
    ]
    if is_point_fit:
        notes.append(
            f"The sds of {groups} were set to the mode of their marginal posterior. Standard "
            "errors take them as known, while sample() allows for their uncertainty."
        )
    return notes
