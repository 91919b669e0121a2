"""Marginal means, as a table and as draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import At, Floats, Ints
from bayes_jmcm.core.base import Core
from bayes_jmcm.design.grid.reference_grid import ReferenceGrid
from bayes_jmcm.errors import DataWarning, listing, warn
from bayes_jmcm.results.means import exposures
from bayes_jmcm.results.means.mean_response import Means
from bayes_jmcm.results.uncertainty.base import Uncertainty
from bayes_jmcm.results.uncertainty.estimable import left_blank

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Query:
    """The arguments of `Result.marginal_means` that say which means are wanted."""

    by: list[str]
    at: At
    weights: str
    scale: str | None = None

    @classmethod
    def of(
        cls, by: str | Sequence[str], at: At | None, weights: str, scale: str | None = None
    ) -> "Query":
        return cls([by] if isinstance(by, str) else list(by), at or {}, weights, scale)

    def grid(self, core: Core) -> ReferenceGrid:
        return ReferenceGrid.build(core.study, core.mean, self.by, self.at, self.weights)

    def means(self, core: Core, grid: ReferenceGrid, points: Floats) -> Means:
        """Return the mean in each cell of the `grid`, at each parameter vector in `points`."""
        basis, offset = grid.basis_and_offset(core.mean)
        return Means.of(core, points, basis, grid.cell, grid.weight, self.scale, offset)


def reference_grid(core: Core, query: Query) -> pd.Series:
    """Return the weights of `Result.reference_grid`, indexed by the rows that they weight."""
    grid = query.grid(core)
    rows = pd.DataFrame({name: np.asarray(grid.rows.columns[name]) for name in grid.shown})
    return with_cautions(pd.Series(grid.weight, as_index(rows), name="weight"), grid.cautions)


def marginal_means(core: Core, uncertainty: Uncertainty, query: Query, prob: float) -> pd.DataFrame:
    """Return the table of `Result.marginal_means`."""
    grid = query.grid(core)
    means = query.means(core, grid, uncertainty.points)
    table = means.summarise(uncertainty, prob).set_axis(as_index(means.labelled(grid.cells)))
    table = left_blank(table, means.for_each_kind(means.is_estimable), "means")
    return with_cautions(table, cautions_on_means(core, query, grid, means))


def marginal_draws(
    core: Core, uncertainty: Uncertainty, query: Query, samples: Mapping[str, Ints]
) -> "xr.DataArray":
    """Return `Sampled.marginal_draws`. `samples` has the labels of the chains and of the draws."""
    import xarray as xr

    if taken := [name for name in query.by if name in samples]:
        raise ValueError(f"ArviZ uses the name {taken[0]!r} for its draws, so rename that column.")
    grid = query.grid(core)
    means = query.means(core, grid, uncertainty.points)
    by_cell = pd.DataFrame(means.values.reshape(len(means.values), -1).T)
    by_cell = left_blank(by_cell, means.for_each_kind(means.is_estimable), "means")
    axes = {str(name): pd.factorize(column) for name, column in means.labelled(grid.cells).items()}
    values = np.full((*(len(levels) for _, levels in axes.values()), len(means.values)), np.nan)
    values[tuple(positions for positions, _ in axes.values())] = by_cell.to_numpy()
    coordinates = dict(samples) | {name: np.asarray(levels) for name, (_, levels) in axes.items()}
    shape = [len(labels) for labels in coordinates.values()]
    for caution in cautions_on_means(core, query, grid, means):
        warn(caution, DataWarning)
    draws = np.moveaxis(values, -1, 0).reshape(shape)
    return xr.DataArray(draws, coordinates, list(coordinates), name="marginal_mean")


def cautions_on_means(core: Core, query: Query, grid: ReferenceGrid, means: Means) -> list[str]:
    """Return the reasons why these means may not be those that the user has in mind."""
    unequal = exposures.unequal_exposures(core, means.offsets, means.offsets[:1], "means")
    on_link_scale = standardised_on_link_scale(core, query, grid, means)
    return grid.cautions + transformed_response(core, query) + unequal + on_link_scale


def standardised_on_link_scale(
    core: Core, query: Query, grid: ReferenceGrid, means: Means
) -> list[str]:
    """Return a caution if G-computation averages the link of the risks, and not the risks."""
    averages_links = means.link is None and core.link in ("logit", "probit", "cloglog")
    if query.weights != "counterfactual" or not averages_links or len(grid.cell) == len(grid.cells):
        return []
    return [
        f"The subjects are averaged on the {core.link} scale, so effects are conditional on their "
        'other columns, and not marginal. For standardised risks give scale="response", and for '
        "the marginal odds ratio apply derived() to those risks."
    ]


def with_cautions[Table: (pd.DataFrame, pd.Series)](table: Table, cautions: list[str]) -> Table:
    """Warn of each caution, and add it to the table's ``attrs["notes"]``."""
    for caution in cautions:
        warn(caution, DataWarning)
        table.attrs.setdefault("notes", []).append(caution)
    return table


def transformed_response(core: Core, query: Query) -> list[str]:
    """Return a caution that a response like ``log(y)`` is not back-transformed, unlike emmeans."""
    response = core.study.formula.response
    if query.scale != "response" or core.usual_scale != "response" or not response.is_nonlinear:
        return []
    return [
        f'The response is {response.text}, so scale="response" gives means of {response.text}, '
        f"and not of {listing(response.columns)}. Nothing is transformed back. If that is a "
        "log, the exponentials of these means and of their limits are geometric means. For the "
        'mean of the untransformed values, make those the response, with link="log" if they are '
        "positive."
    ]


def as_index(labels: pd.DataFrame) -> pd.Index:
    """Return an index with a level for each column, or the one label "overall" if it has none."""
    if labels.shape[1] == 0:
        return pd.Index(["overall"])
    return labels.set_index(list(labels.columns)).index
