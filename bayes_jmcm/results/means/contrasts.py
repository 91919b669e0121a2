"""Differences and ratios of marginal means."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.core.base import Core
from bayes_jmcm.design.columns.levels import level_name
from bayes_jmcm.design.grid.reference_grid import ReferenceGrid, reference_position
from bayes_jmcm.design.grid.weights import group_numbers
from bayes_jmcm.errors import DataError
from bayes_jmcm.results.means import exposures, ratios
from bayes_jmcm.results.means.marginal import (
    Query,
    as_index,
    standardised_on_link_scale,
    transformed_response,
    with_cautions,
)
from bayes_jmcm.results.means.questions import EVIDENCE, Estimands, Question
from bayes_jmcm.results.uncertainty.base import Uncertainty
from bayes_jmcm.results.uncertainty.estimable import left_blank


def contrast(
    core: Core,
    uncertainty: Uncertainty,
    query: Query,
    question: Question,
    factor: str,
    reference: object,
    is_pairwise: bool,
) -> tuple[pd.DataFrame, Floats]:
    """Return the table of contrasts, and a matrix of their weights on the mean's coordinates.

    The weights describe each contrast on the link's scale. The arguments are those of
    `Result.contrast`.
    """
    if question.is_ratio:
        query = replace(query, scale=query.scale or "response")
    grid = replace(query, by=[*query.by, factor]).grid(core)
    sign = "/" if question.is_ratio else "-"
    first, second, labels = _pairs(core, grid, query.by, factor, reference, is_pairwise, sign)
    means = query.means(core, grid, uncertainty.points)
    hypotheses = means.rows[second] - means.rows[first]
    offsets = means.offsets[first], means.offsets[second]
    log_base = ratios.log_base(core, query) if question.is_ratio else None
    is_difference = not question.is_ratio or log_base is not None
    if is_difference and means.link is None:
        # On the link's scale a cutpoint cancels from a difference, so one kind of mean is enough.
        # A difference can also be estimable when the two means are not.
        means = replace(means, values=means.values[..., :1], kinds=None)
        is_estimable = core.estimability["beta"].of_rows(hypotheses)
    else:
        is_estimable = means.is_estimable[first] & means.is_estimable[second]
    is_estimable = means.for_each_kind(is_estimable)
    base, other = (
        means.values[:, cells].reshape(len(means.values), -1) for cells in (first, second)
    )
    index = as_index(means.labelled(labels))
    about_response = ratios.of_transformed_response if question.is_ratio else transformed_response
    cautions = grid.cautions + about_response(core, query)
    cautions += standardised_on_link_scale(core, query, grid, means)
    if log_base is not None:
        estimands = Estimands((other - base) * np.log(log_base), is_logged=True)
    elif is_difference:
        estimands = Estimands(other - base)
    elif means.link is not None:
        # An inverse link makes every mean positive.
        estimands = Estimands(ratios.log_of_ratio(other, base), is_logged=True)
    else:
        estimands, doubts = ratios.of_any_sign(uncertainty, other, base, index, is_estimable)
        cautions += doubts
    # The offset has no coefficient, so a difference in it alone is no hypothesis.
    has_same_rows = np.isclose(hypotheses, 0, atol=1e-12).all(axis=1)
    is_untestable = means.for_each_kind(has_same_rows & exposures.differ(*offsets))
    table = question.answer(uncertainty, estimands, is_estimable & ~is_untestable)
    table = left_blank(table.set_axis(index), is_estimable, "contrasts")
    cautions += exposures.unequal_exposures(core, *offsets, "means that are compared")
    if is_untestable.any():
        table.loc[is_untestable, table.columns.intersection(EVIDENCE)] = np.nan
        cautions.append(
            f"Where {factor} changes only the offset, the model assumes the difference and does "
            "not estimate it, so its test is left blank."
        )
    return with_cautions(table, cautions), hypotheses


def _pairs(
    core: Core,
    grid: ReferenceGrid,
    by: list[str],
    factor: str,
    reference: object,
    is_pairwise: bool,
    sign: str,
) -> tuple[Ints, Ints, pd.DataFrame]:
    """Return each contrast's reference cell and other cell in the `grid`, and its labels.

    There is a contrast for each pair of levels in each group of `by`. `sign` joins their names.
    """
    if factor in grid.idle:
        raise DataError(
            f"{factor!r} is not in the mean part, so the model has no difference between its "
            "levels to estimate. Add it to the mean."
        )
    level, levels = pd.factorize(grid.cells[factor])
    names = [level_name(value) for value in levels]
    base = reference_position(core.study, factor, reference, pd.Index(levels))
    against_base = [(base, i) for i in range(len(levels)) if i != base]
    compared = list(combinations(range(len(levels)), 2)) if is_pairwise else against_base

    # cell[g, l] is the row of grid.cells for group g of `by` and level l of the factor.
    group = pd.factorize(group_numbers(grid.cells[by]))[0]
    cell = np.full((group.max() + 1, len(levels)), -1)
    cell[group, level] = np.arange(len(group))
    groups = grid.cells[by].iloc[np.unique(group, return_index=True)[1]]
    if np.any(cell < 0):
        lacking, absent = np.argwhere(cell < 0)[0]
        where = ", ".join(f"{name} = {level_name(x)}" for name, x in groups.iloc[lacking].items())
        raise DataError(
            f"{factor} = {names[absent]} never occurs with {where}, since one column determines "
            "the other, so this contrast can't be estimated. Choose values that occur together "
            "with at={...}."
        )
    labels = groups.iloc[np.repeat(np.arange(len(groups)), len(compared))].copy()
    title = "comparison" if "contrast" in by else "contrast"
    labels[title] = [f"{names[b]} {sign} {names[a]}" for a, b in compared] * len(groups)
    first, second = np.transpose(compared)
    return cell[:, first].ravel(), cell[:, second].ravel(), labels
