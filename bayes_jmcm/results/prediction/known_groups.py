"""Forecasts that use what the fit learned of each row's site.

The sites' effects are treated as parameters. Where the likelihood has integrated them out, they are
put back among the parameters first, from their normal distribution given the data.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from bayes_jmcm import limits
from bayes_jmcm.arrays import Floats
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.design.model.group_columns import GroupColumns
from bayes_jmcm.design.new_data.forecast_visits import Paths
from bayes_jmcm.design.new_data.new_rows import NewRows
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.results.corrections.whole_covariance import WholeCovariance
from bayes_jmcm.results.prediction.groups import Groups, with_entries
from bayes_jmcm.results.uncertainty.base import Draws, NormalApproximation, Refits, Uncertainty

# Each draw or refit that is kept costs a factorisation of the responses' covariance.
_MOST_DRAWS = 1_000


@dataclass(frozen=True)
class KnownGroups(Groups):
    """The fitted groups. The points hold their effects after the mean's coordinates."""

    @classmethod
    def of(cls, core: JointCore, uncertainty: Uncertainty) -> "KnownGroups":
        if not core.design.groupings:
            raise ValueError(
                "known_groups is for the effects of sites or other groupings, and this model has "
                "none. For a subject's own effects, give their responses as history."
            )
        if core.design.effects_in_mean:
            return cls(core, uncertainty)
        count = sum(effect.size * len(effect.levels) for effect in core.design.groupings)
        advice = "random_effects() gives the estimate of each."
        limits.check(count, limits.GROUP_EFFECTS, "Too many effects for known_groups", advice)
        return cls(core, _with_effects(core, uncertainty.for_size(count**2, _MOST_DRAWS)))

    def placed(
        self, process: Process, rows: NewRows | None, paths: Paths, is_joint: bool = False
    ) -> Process:
        effects, visits = self.core.design.groupings, paths.visits
        if rows is None:
            columns = GroupColumns.fitted(effects, paths.has_mean)
        else:
            bases = [effect.basis_at(visits) for effect in effects]
            levels = [rows.fitted_levels(effect)[visits.position] for effect in effects]
            columns = GroupColumns.of(effects, bases, levels, paths.has_mean)
        return replace(process.given_groups(), groups=columns)


def _with_effects(core: JointCore, uncertainty: Uncertainty) -> Uncertainty:
    """Return the joint uncertainty of the parameters and the effects that were integrated out."""
    after_mean = slice(core.mean.size, core.mean.size)

    def drawn(rng: np.random.Generator, points: Floats) -> Floats:
        moments = (_moments(core, point) for point in points)
        effects = [mean + root @ rng.standard_normal(len(mean)) for mean, root in moments]
        return with_entries(points, after_mean, np.array(effects))

    mean, root = _moments(core, uncertainty.centre)
    centre = with_entries(uncertainty.centre, after_mean, mean)
    if isinstance(uncertainty, Draws):
        draws = drawn(np.random.default_rng(0), uncertainty.draws)
        return Refits(draws, centre) if isinstance(uncertainty, Refits) else Draws(draws)
    assert isinstance(uncertainty, NormalApproximation)
    if not uncertainty.root.size:
        # The parameters are held at their estimates, and so the effects are too.
        return NormalApproximation(centre, np.zeros((len(centre), 0)))
    # The predicted effects move with the parameters, and vary about that by themselves.
    slopes = uncertainty.slopes(np.array([_moments(core, x)[0] for x in uncertainty.points]))
    with_parameters = with_entries(uncertainty.root.T, after_mean, slopes)
    alone = with_entries(np.zeros(len(uncertainty.root)), after_mean, root.T)
    return NormalApproximation(
        centre,
        np.vstack([with_parameters, alone]).T,
        sampler=lambda rng, count: drawn(rng, uncertainty.random(rng, count)),
    )


def _moments(core: JointCore, point: Floats) -> tuple[Floats, Floats]:
    """Return the effects' mean given the data, and a root of their covariance, at one point.

    They are in the order of `GroupColumns`.
    """
    residual = core.design.response - core.process.mean(point)
    mean, precision = WholeCovariance(core, point).standardised_effects(residual)
    inverse = solve_triangular(np.linalg.cholesky(precision), np.eye(len(mean)), lower=True)
    standardised, start, pieces = np.column_stack([mean, inverse.T]), 0, []
    for effect, factor in zip(core.design.effects, core.process.effect_factors(point), strict=True):
        if not effect.is_subject:
            count = len(effect.levels) * effect.size
            by_level = standardised[start : start + count].reshape(-1, effect.size, len(mean) + 1)
            pieces.append((factor @ by_level).swapaxes(0, 1).reshape(count, -1))
            start += count
    both = np.vstack(pieces)
    return both[:, 0], both[:, 1:]
