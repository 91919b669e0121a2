"""How a forecast treats the effects of sites and other groups: as new, or as known from the fit.

A *path* is defined in ``forecast.py``. Here the parameter points are those of the forecast's own
`Process`, which may have other entries after the mean's coordinates than the fit has.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.design.model.random_effects import Effect
from bayes_jmcm.design.new_data.forecast_visits import Paths
from bayes_jmcm.design.new_data.new_rows import NewRows
from bayes_jmcm.errors import DataError
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.results.uncertainty.base import Uncertainty


@dataclass(frozen=True)
class Groups:
    """New groups whose effects are a part of the covariance, or a model with no groups.

    This is also the interface of the other two cases, `NewGroups` and `KnownGroups`.
    """

    core: JointCore
    uncertainty: Uncertainty

    def placed(
        self, process: Process, rows: NewRows | None, paths: Paths, is_joint: bool = False
    ) -> Process:
        """Return the process on some paths, with each of its visits put in a group.

        `rows` is None if the paths are the fitted subjects. `is_joint` is for simulation, in which
        the subjects of a group share its effects.
        """
        if rows is None:
            return process
        levels = (
            level if effect.is_subject else new_levels(self.core, effect, rows, paths, is_joint)
            for effect, level in zip(process.effects, process.levels, strict=True)
        )
        return replace(process, levels=tuple(levels))

    def suited_to(self, rows: NewRows) -> "Groups":
        """Return these groups with a quadrature that suits the history among the `rows`."""
        return self

    @property
    def node_count(self) -> int:
        """The number of nodes that `at_nodes` has."""
        return 1

    def at_nodes(
        self, process: Process, points: Floats, paths: Paths, path: int
    ) -> tuple[Floats, Floats]:
        """Return the points at each node of a quadrature over one path's effects, and log weights.

        The shapes are (nodes, points, parameters) and (nodes, points). Paths that have no response
        all have the same nodes.
        """
        return points[None], np.zeros((1, len(points)))

    def check_nodes(self, weights: Floats) -> None:
        """Warn if a history puts its `weights`, of shape (nodes, ...), on too few nodes."""

    def drawn(self, process: Process, point: Floats, rng: np.random.Generator) -> Floats:
        """Return a point with random effects for any new groups that the mean needs."""
        return point


def new_levels(
    core: JointCore, effect: Effect, rows: NewRows, paths: Paths, is_joint: bool
) -> Ints:
    """Return each visit's level of a grouping, where every level is a new group.

    If subjects are nested in the groups, each subject gets a group of its own. The exceptions are
    subjects who are simulated jointly in named groups, and a history from another group.
    """
    visits, has_mean = paths.visits, paths.has_mean
    is_nested = effect.holds_subjects and not rows.changes_group(effect)
    if is_nested and not (is_joint and effect.group in rows.groups):
        return visits.subject
    if effect.group not in rows.groups:
        raise DataError(
            f"A subject's visits are in several levels of {effect.group}, so the new rows and any "
            "history need its columns."
        )
    level = rows.groups[effect.group][visits.position[has_mean]]
    subject = visits.subject[has_mean]
    if is_nested:
        of_subject = np.zeros(len(visits.subjects), dtype=np.int64)
        of_subject[subject] = level
        if np.any(level < 0) or np.any(of_subject[subject] != level):
            raise DataError(f"Each subject to simulate needs one level of {effect.group}.")
        return of_subject[visits.subject]
    if np.any(level < 0):
        raise DataError(f"The grouping {effect.group} is missing in a new row or in the history.")
    # If groups lie within subjects, the same label in two subjects means two groups.
    is_within_subject = effect.group not in core.clusters.groupings
    if is_within_subject or set(core.study.formula.subject) < set(effect.levels.names):
        level = np.unique(subject * (level.max() + 1) + level, return_inverse=True)[1]
    # A visit that is only integrated out gets a group of its own.
    levels = level.max() + 1 + np.arange(len(visits))
    levels[has_mean] = level
    return levels


def with_entries(points: Floats, span: slice, entries: Floats) -> Floats:
    """Return the points with `entries` in place of those in `span`, whose number may differ."""
    shape = np.broadcast_shapes(points.shape[:-1], entries.shape[:-1])
    pieces = points[..., : span.start], entries, points[..., span.stop :]
    return np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in pieces], axis=-1)
