"""Marginal means, and differences between them."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design import reference
from bayes_jmcm.design.levels import level_name
from bayes_jmcm.design.visits import Rows
from bayes_jmcm.errors import DataError, listing

if TYPE_CHECKING:
    from bayes_jmcm.results.joint import JointResult


def marginal_means(
    result: "JointResult", by: str | Sequence[str], at: Mapping[str, Any], weights: str, prob: float
) -> pd.DataFrame:
    labels, means = _means(result, _as_list(by), at, weights)
    return _indexed(result.uncertainty.summarise(means, prob), labels)


def contrast(
    result: "JointResult",
    factor: str,
    by: str | Sequence[str],
    reference_level: Any,
    pairwise: bool,
    at: Mapping[str, Any],
    weights: str,
    prob: float,
) -> pd.DataFrame:
    labels, means = _means(result, [*_as_list(by), factor], at, weights)
    levels = [level_name(level) for level in labels[factor].unique()]
    base = levels[0] if reference_level is None else level_name(reference_level)
    if base not in levels or len(levels) < 2:
        raise DataError(
            f"A contrast needs the level {base!r} of {factor!r} and one more. Its levels are "
            f"{listing(levels, 12)}."
        )
    compared = (
        list(combinations(levels, 2))
        if pairwise
        else [(base, level) for level in levels if level != base]
    )
    means = means.reshape(len(means), -1, len(levels))
    differences = np.stack(
        [means[..., levels.index(b)] - means[..., levels.index(a)] for a, b in compared], axis=-1
    )
    differences = differences.reshape(len(means), -1)
    groups = labels.iloc[:: len(levels)].drop(columns=factor)
    labels = groups.loc[groups.index.repeat(len(compared))].assign(
        contrast=[f"{b} - {a}" for a, b in compared] * len(groups)
    )
    table = result.uncertainty.summarise(differences, prob).assign(
        **result.uncertainty.evidence(differences)
    )
    return _indexed(table, labels)


def _means(
    result: "JointResult", by: list[str], at: Mapping[str, Any], weights: str
) -> tuple[pd.DataFrame, Floats]:
    """The combinations of `by`, and their means at each of the result's points."""
    if len(set(by)) < len(by):
        raise ValueError(f"A column is named twice: {by}")
    model, part = result.model, result.model.design.mean
    labels, visits, shares = reference.factor_grid(
        model.study, part.factor_columns, by, at, weights
    )
    basis = part.basis_at(Rows(visits.table), visits.time)[np.argsort(visits.position)]
    coordinates, means = result.uncertainty.points[:, : part.size], []
    for share, rows in zip(shares, basis.reshape(*shares.shape, -1), strict=True):
        means.append(
            np.exp(coordinates @ rows.T) @ share
            if model.link == "log"
            else coordinates @ (share @ rows)
        )
    return labels, np.column_stack(means)


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _indexed(table: pd.DataFrame, labels: pd.DataFrame) -> pd.DataFrame:
    if labels.shape[1] == 0:
        return table.set_axis(pd.Index(["overall"]))
    return table.set_axis(labels.set_index(list(labels.columns)).index)
