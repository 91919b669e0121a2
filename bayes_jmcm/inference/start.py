"""Where a fit starts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
from scipy.linalg import block_diag

from bayes_jmcm.arrays import Floats
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.errors import check_choice
from bayes_jmcm.parameters.layout import Layout

STARTING_NU = 6.0
# Beyond this the likelihood is too flat in nu to start from.
_HIGHEST_STARTING_NU = 100.0


@dataclass(frozen=True)
class Start:
    """The starting values of a fit, and the rough scales that guide its search.

    Attributes
    ----------
    coordinates : shape (k,)
    spread : shape (k,)
        A rough standard error for each coordinate.
    subjects : int
        The number of subjects.
    in_range : callable
        Whether coordinates keep the dependence inside the parametrization's range.
    sizes, units
        Each block's number of coordinates, and a large change in one. The mean's come first.
    axes : shape (k, k)
        Orthonormal directions along which extra starts are scattered, as `Block.axes` has them.
    loose : shape (k,), optional
        Where components add up, the data may fix only their sum. Then this is a large change in
        each coordinate of the covariance, and 0 for the mean's.
    is_close : bool
        Whether the maximum nearest these coordinates is wanted. If not, a simpler model is fitted
        first: the normal before the t, and maximum likelihood before REML.
    """

    coordinates: Floats
    spread: Floats
    subjects: int
    in_range: Callable[[Floats], bool]
    sizes: tuple[int, ...]
    units: tuple[float, ...]
    axes: Floats
    loose: Floats | None = None
    nu: float = STARTING_NU
    is_close: bool = False

    @classmethod
    def of(cls, layout: Layout, design: JointDesign, parametrization: SerialCovariance) -> "Start":
        """Return the default start, from each block's `guess`, `spread` and `unit`."""
        sizes = tuple(block.size for block in layout.blocks)
        units = tuple(block.unit for block in layout.blocks)
        spread = np.repeat([block.spread for block in layout.blocks], sizes)
        # The data say nothing of an aliased coordinate, so its error is as large as its unit.
        for name, part in design.parts.items():
            aliased = layout.spans[name].start + np.flatnonzero(~part.is_seen)
            spread[aliased] = np.repeat(units, sizes)[aliased]
        if layout.group_effects is not None:
            # The groups' effects come next after the mean's coordinates, and move with them.
            sizes, units = (sizes[0] + sizes[1], *sizes[2:]), (units[0], *units[2:])
        loose = np.repeat([0, *units[1:]], sizes)
        distinct_rows = design.dependence.indexed_basis.distinct
        return cls(
            np.concatenate([block.guess for block in layout.blocks]),
            spread,
            len(design.study.visits.subjects),
            partial(_in_range, parametrization, distinct_rows, layout.spans["gamma"]),
            sizes,
            units,
            block_diag(*(block.axes for block in layout.blocks)),
            loose if design.has_components or parametrization.is_structure else None,
        )

    def at(self, coordinates: Floats, nu: float = STARTING_NU) -> "Start":
        """A start for the maximum that is nearest to a point."""
        return replace(
            self, coordinates=coordinates, nu=min(nu, _HIGHEST_STARTING_NU), is_close=True
        )

    def given(self, params: object, layout: Layout) -> "Start":
        """Return this start with the user's values, which are shaped like a result's `params`."""
        if not isinstance(params, Mapping):
            raise ValueError(
                "start must be a dict shaped like a fit's params, not a value of type "
                f"{type(params).__name__}."
            )
        if layout.group_effects is not None and "random" in params:
            # The search for the groups' sds has its own start.
            params, _ = layout.group_effects.split_sds(params, layout.random_terms, "start")
        names = [block.name for block in layout if block.terms]
        for name in params:
            check_choice("each key of start", name, names)
        coordinates = self.coordinates.copy()
        for block in layout.blocks:
            if block.name in params:
                given, label = params[block.name], f"start[{block.name!r}]"
                coordinates = layout.with_values(coordinates, block, given, label)
        # Infinity is allowed, as a fit at the normal limit reports it.
        nu = params.get("nu", STARTING_NU)
        if not (isinstance(nu, Real) and float(nu) > 0):
            raise ValueError(f"start['nu'] must be a positive number: {nu!r}")
        return self.at(coordinates, float(nu))


def _in_range(
    parametrization: SerialCovariance, basis: Floats, span: slice, coordinates: Floats
) -> bool:
    """Whether the parametrization has no caution about the dependence at these coordinates.

    `basis` has the dependence part's distinct rows, and `span` picks its coordinates.
    """
    return not parametrization.cautions(basis @ coordinates[span])
