"""Each group's random effects, given the data: their best linear predictors, and their errors."""

from statistics import NormalDist

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.design.model.groupings import effect_positions
from bayes_jmcm.errors import check_choice
from bayes_jmcm.likelihood.dense.engine import DenseEngine
from bayes_jmcm.results.uncertainty.base import Uncertainty, check_probability

# The most cells of subjects' covariance matrices to hold at once.
_MOST_CELLS = 2_000_000

# The mean and the variance of one term's effects, each with shape (levels, effects).
type _Moments = tuple[Floats, Floats]


def random_effects(
    core: JointCore, uncertainty: Uncertainty, group: str, prob: float | None
) -> pd.DataFrame:
    """Return the table of `JointResult.random_effects`."""
    chosen = _terms_of_group(core, group)
    effects = [core.design.effects[i] for i in chosen]
    names = [name for effect in effects for name in effect.terms]
    levels = core.study.subject_index if effects[0].is_subject else effects[0].levels
    uncertainty = uncertainty.for_size(int(np.sum(core.study.visits.sizes**2)) // 10)

    def at(points: Floats) -> tuple[Floats, Floats]:
        """Return the conditional means and variances, each (points, levels, effects)."""
        is_subject = effects[0].is_subject
        moments = [_conditional_moments(core, point, with_subjects=is_subject) for point in points]
        reported = {i: slice(len(core.design.effects[i].terms)) for i in chosen}
        means = [np.hstack([terms[i][0][:, reported[i]] for i in chosen]) for terms in moments]
        variances = [np.hstack([terms[i][1][:, reported[i]] for i in chosen]) for terms in moments]
        return np.array(means), np.array(variances)

    means, variances = at(uncertainty.typical)
    if prob is None:
        return pd.DataFrame(means.mean(axis=0), levels, pd.Index(names, name="effect"))
    check_probability(prob)
    # The squared sd is the conditional variance, plus the variance that the parameters' uncertainty
    # gives the conditional mean.
    varied = means if len(means) > 1 else at(uncertainty.points)[0]
    parameter_sd = uncertainty.estimate_and_sd(varied.reshape(len(varied), -1))[1]
    estimate = means.mean(axis=0).ravel()
    sd = np.hypot(np.sqrt(variances.mean(axis=0)).ravel(), parameter_sd)
    # At a variance of zero the delta method gives an sd of zero, which would be misleading.
    sd[~variances.any(axis=0).ravel()] = np.nan
    index = pd.DataFrame(0, levels, pd.Index(names, name="effect")).stack().index
    half_width = NormalDist().inv_cdf(0.5 + prob / 2) * sd
    lower, upper = estimate - half_width, estimate + half_width
    return pd.DataFrame({"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}, index)


def conditional_residuals(core: JointCore, uncertainty: Uncertainty) -> pd.Series:
    """Return the responses minus their means and their predicted random effects."""
    point, observed = uncertainty.centre, core.study.observed
    values = core.design.response - core.process.mean(point)
    moments = _conditional_moments(core, point, with_subjects=True) if core.design.effects else {}
    for i, (means, _) in moments.items():
        effect = core.design.effects[i]
        level = (core.study.visits.subject if effect.is_subject else effect.level)[observed]
        # The means are for the terms as written, so convert them to the basis.
        coordinates = np.linalg.solve(effect.to_terms, means.T).T
        values -= np.sum(effect.basis[observed] * coordinates[level], 1)
    return core.study.in_input_order(values).rename("conditional")


def chosen_group(core: JointCore, group: str | None) -> str:
    """Check the name of a grouping. The default is the subject, or else the only grouping."""
    effects = [*core.design.effects, *core.design.effects_in_mean]
    if not effects:
        raise ValueError("This model has no random effects. Add (1 | id) or the like to its mean.")
    if core.family.is_discrete and core.design.effects_in_mean and group is None:
        # A discrete family has no predictions of the subjects' own effects.
        effects = list(core.design.effects_in_mean)
    groups = list(dict.fromkeys(effect.group for effect in effects))
    if group is None and (effects[0].is_subject or len(groups) == 1):
        group = groups[0]
    if group not in groups and group == ":".join(core.study.formula.subject):
        # In (1 | site/id), the subjects' grouping is called site:id.
        group = next((effect.group for effect in effects if effect.is_subject), group)
    check_choice("group", group, groups)
    return str(group)


def _terms_of_group(core: JointCore, group: str) -> list[int]:
    """Return the positions of the random terms that belong to a grouping."""
    effects = core.design.effects
    is_subject = next(effect.is_subject for effect in effects if effect.group == group)
    return [i for i, e in enumerate(effects) if (e.is_subject if is_subject else e.group == group)]


def _conditional_moments(
    core: JointCore, point: Floats, with_subjects: bool
) -> dict[int, _Moments]:
    """Return the mean and variance of each random term's effects, given the data.

    The engine gives those of groupings other than the subject. If `with_subjects`, each subject's
    effects are then predicted by G Z' V^-1 r, where r is the residual after the groups' predicted
    effects and V is the covariance given those effects. Their variance is the diagonal of G - G Z'
    V^-1 Z G, plus what the error of the groups' effects passes on.

    G is the covariance of a term's effects, and Z is their design. The keys are the terms'
    positions in ``design.effects``.
    """
    process, engine, effects = core.process, core.engine, core.design.effects
    factors = process.effect_factors(point)
    moments, columns, loadings = {}, [], []
    others = [i for i, effect in enumerate(effects) if not effect.is_subject]
    mean, covariance = np.zeros(0), sparse.csr_array((0, 0))
    if isinstance(engine, DenseEngine):
        mean, covariance = engine.group_effects(core.layout.coordinates(point))
    # The engine's effects are standardised, as lme4's u are. `to_terms` turns them into the effects
    # of the terms as written.
    for i, places in zip(others, effect_positions(core.design.other_groupings), strict=True):
        to_terms = effects[i].to_terms @ factors[i]
        by_level = _entries(covariance, places[..., None], places[:, None])
        moments[i] = mean[places] @ to_terms.T, np.sum(to_terms @ by_level * to_terms, -1)
        columns.append(places[effects[i].level])
        loadings.append(effects[i].basis @ factors[i])
    if not with_subjects:
        return moments

    subject_terms = [i for i, effect in enumerate(effects) if effect.is_subject]
    given_groups = process.given_groups()
    study, nu = core.study, float(core.layout.nu(point))
    residual = np.zeros(len(study.visits))
    residual[study.observed] = core.design.response - process.mean(point)
    no_columns = np.zeros((len(residual), 0))
    # At each visit, `column` has the positions of the groups' effects that act on it, and `loading`
    # has their multipliers.
    column = np.hstack([no_columns, *columns]).astype(int)
    loading = np.hstack([no_columns, *loadings])
    residual -= np.sum(loading * mean[column], axis=1)
    for i in subject_terms:
        shape = core.n_subjects, effects[i].size
        moments[i] = np.empty(shape), np.empty(shape)
    for subjects, is_observed, _ in study.alike_subjects(_MOST_CELLS):
        rows = study.visits.starts[subjects, None] + np.flatnonzero(is_observed)
        precision = np.linalg.inv(given_groups.matrices(point[None], subjects, is_observed)[0])
        at = column[rows]
        shared = _entries(covariance, at[:, :, None, :, None], at[:, None, :, None, :])
        # This is the covariance, over a subject's visits, of the error in the groups' predictions.
        group_error = np.einsum("nja,njkab,nkb->njk", loading[rows], shared, loading[rows])
        distance = np.einsum("nj,njk,nk->n", residual[rows], precision, residual[rows])
        # Under the t family, this is the posterior mean of the subject's variance multiplier.
        with np.errstate(divide="ignore"):
            scale = (1 + distance / nu) / max(1 + (rows.shape[1] - 2) / nu, 0.0)
        for i in subject_terms:
            to_terms = effects[i].to_terms @ factors[i]
            # `cross` is G Z', and `gain` is G Z' V^-1.
            cross = to_terms @ (process.effect_bases[i][rows] @ factors[i]).mT
            gain = cross @ precision
            variance = np.sum(to_terms**2, axis=1) - np.sum(gain * cross, axis=2)
            moments[i][0][subjects] = (gain @ residual[rows, None])[..., 0]
            from_groups = np.sum(gain @ group_error * gain, 2)
            moments[i][1][subjects] = np.maximum(variance, 0) * scale[:, None] + from_groups
    return moments


def _entries(matrix: sparse.csr_array, rows: Ints, columns: Ints) -> Floats:
    """Return ``matrix[rows, columns]`` for index arrays that broadcast to any shape."""
    rows, columns = np.broadcast_arrays(rows, columns)
    if rows.size == 0:
        return np.zeros(rows.shape)
    return matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)
