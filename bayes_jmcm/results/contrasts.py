"""Marginal means, and differences between them."""

from collections.abc import Mapping, Sequence
from itertools import combinations, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.grid import ReferenceGrid
from bayes_jmcm.design.grid_weights import group_numbers
from bayes_jmcm.design.levels import level_name, match_levels
from bayes_jmcm.design.visits import Rows
from bayes_jmcm.errors import DataError, listing

if TYPE_CHECKING:
    from bayes_jmcm.results.joint import JointResult

# Rows whose means are held at once, for every point, under the log link.
_MOST_ROWS = 2_000


def reference_grid(
    result: "JointResult", by: str | Sequence[str], at: Mapping[str, Any], weights: str
) -> pd.Series:
    grid = _grid(result, _as_list(by), at, weights)
    rows = pd.DataFrame({name: np.asarray(grid.rows.columns[name]) for name in grid.shown})
    return pd.Series(grid.weight, _index(rows), name="weight")


def marginal_means(
    result: "JointResult", by: str | Sequence[str], at: Mapping[str, Any], weights: str, prob: float
) -> pd.DataFrame:
    grid = _grid(result, _as_list(by), at, weights)
    return result.uncertainty.summarise(_means(result, grid), prob).set_axis(_index(grid.cells))


def contrast(
    result: "JointResult",
    factor: str,
    by: str | Sequence[str],
    reference: Any,
    is_pairwise: bool,
    at: Mapping[str, Any],
    weights: str,
    prob: float,
) -> pd.DataFrame:
    by = _as_list(by)
    grid = _grid(result, [*by, factor], at, weights)
    if factor in grid.idle:
        raise DataError(
            f"{factor!r} is not in the mean part, so the model has no difference between its "
            "levels to estimate. Add it to the mean."
        )
    level, levels = pd.factorize(grid.cells[factor])
    names = [level_name(value) for value in levels]
    base = _reference_position(result, factor, reference, pd.Index(levels))
    others = [i for i in range(len(levels)) if i != base]
    compared = (
        list(combinations(range(len(levels)), 2)) if is_pairwise else [(base, i) for i in others]
    )

    group = pd.factorize(group_numbers(grid.cells[by]))[0]
    cell = np.full((group.max() + 1, len(levels)), -1)
    cell[group, level] = np.arange(len(group))
    groups = grid.cells[by].iloc[np.unique(group, return_index=True)[1]]
    if np.any(cell < 0):
        lacking, absent = np.argwhere(cell < 0)[0]
        where = ", ".join(f"{name} = {level_name(x)}" for name, x in groups.iloc[lacking].items())
        raise DataError(
            f"{factor} = {names[absent]} never occurs with {where}, as the one fixes the other, so "
            "this contrast can't be estimated. Choose values that occur together with at={...}."
        )
    means, (first, second) = _means(result, grid), np.transpose(compared)
    differences = means[:, cell[:, second].ravel()] - means[:, cell[:, first].ravel()]
    labels = groups.iloc[np.repeat(np.arange(len(groups)), len(compared))].copy()
    title = "comparison" if "contrast" in by else "contrast"
    labels[title] = [f"{names[b]} - {names[a]}" for a, b in compared] * len(groups)
    table = result.uncertainty.summarise(differences, prob)
    return table.assign(**result.uncertainty.evidence(differences)).set_axis(_index(labels))


def _reference_position(
    result: "JointResult", factor: str, reference: Any, levels: pd.Index
) -> int:
    found = 0
    if reference is not None:
        found = match_levels(pd.Index([reference]), levels)[0]
    if found < 0 and not isinstance(reference, int | float | np.number):
        # A date, say, is found by the number that the fit gave it.
        coded = result.model.study.read_at({factor: reference})[factor]
        found = match_levels(pd.Index(np.asarray(coded)), levels)[0]
    if found < 0 or len(levels) < 2:
        name = level_name(levels[0] if reference is None else reference)
        raise DataError(
            f"A contrast needs the level {name!r} of {factor!r} and one more. Its levels are "
            f"{listing(map(level_name, levels), 12)}."
        )
    return int(found)


def _grid(
    result: "JointResult", by: list[str], at: Mapping[str, Any], weights: str
) -> ReferenceGrid:
    return ReferenceGrid.build(result.model.study, result.model.design.mean, by, at, weights)


def _means(result: "JointResult", grid: ReferenceGrid) -> Floats:
    """The mean response in each cell at each of the result's points."""
    part = result.model.design.mean
    basis = part.basis_at(Rows(grid.rows), grid.time)
    coordinates = result.uncertainty.points[:, : part.size]
    starts = np.flatnonzero(np.diff(grid.cell, prepend=-1))
    if result.model.link == "identity":
        return coordinates @ np.add.reduceat(basis * grid.weight[:, None], starts).T
    means = np.zeros((len(coordinates), len(starts)))
    for start, end in pairwise(np.union1d(starts, [*range(0, len(basis), _MOST_ROWS), len(basis)])):
        means[:, grid.cell[start]] += (
            np.exp(coordinates @ basis[start:end].T) @ grid.weight[start:end]
        )
    return means


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _index(labels: pd.DataFrame) -> pd.Index:
    if labels.shape[1] == 0:
        return pd.Index(["overall"])
    return labels.set_index(list(labels.columns)).index
