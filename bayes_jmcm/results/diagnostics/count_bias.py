"""Whether a count distribution of the wrong shape has biased the estimates of the mean.

A copula's likelihood goes through each count's whole distribution. If that is wrong, as with extra
zeros, the mean's estimates are biased, and a sandwich keeps the bias. Poisson or binomial
regression under independence needs only the mean to be right. So the two are compared, as in
Hausman's (1978) test, with the variance of their difference taken from the subjects' shares of it.
That needs many subjects, so the commonest cause, subjects who never have an event, is also looked
for directly.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.special import stdtr

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.design.columns.levels import match_numbers
from bayes_jmcm.design.model.groupings import summing_matrix
from bayes_jmcm.design.study.dropout import dropout_score
from bayes_jmcm.families.counted import independent_moments
from bayes_jmcm.families.poisson import Poisson
from bayes_jmcm.results.diagnostics.zeros import excess_of_zeros

# A difference must be significant at this level, after Bonferroni's adjustment for the number of
# coefficients, and also exceed this many standard errors.
_LEVEL, _LARGE_IN_SDS = 0.01, 0.5
# The z score above which dropout is taken to depend on earlier counts. It is low on purpose.
_HINT_OF_DROPOUT = 1.64
# A visit counts as attended by everyone if no more than this share of the subjects missed it.
_FEW_MISSED = 0.01
# Where the data supply under this share of the precision, the estimate is mostly the prior's.
_LEAST_INFORMATION = 0.05
# The finite-difference step for the information, in standard errors.
_STEP = 1e-3


def biased_mean(core: JointCore, estimate: Floats, root: Floats) -> list[str]:
    """Return a message if the mean looks biased, or too many subjects have only zeros.

    ``root @ root.T`` is the covariance of the `estimate`.
    """
    design = core.design
    has_dependence = design.dependence.size or design.effects
    are_counts = isinstance(core.family, Poisson) or design.trials.max() > 1
    if not (are_counts and has_dependence and np.isfinite(root).all()):
        return []
    predictor = core.process.margin(estimate[None]).predictor[0]
    mean, slope, variance = independent_moments(design, core.link, predictor)
    pearson = (design.response - mean) / np.sqrt(variance)
    is_used = _rows_free_of_dropout(core, pearson)
    weighted_basis = core.mean.basis * (is_used * slope / np.sqrt(variance))[:, None]
    finding = _against_independence(core, estimate, root, weighted_basis, pearson)
    if not (finding := finding or excess_of_zeros(core, estimate)):
        return []
    advice = (
        'covariance="independent" with a point fit\'s robust(), which needs only the mean to be '
        "right"
    )
    if design.effects_in_mean:
        advice = "a lorelogram of whether there was any event"
    elif not is_used.all():
        advice += ". That is biased in turn if dropout depends on the counts, as it may here"
    return [
        f"{finding}, which is more than chance allows. The counts may not have the {core.family} "
        "shape, as when there are extra zeros. The mean's estimates are then biased, even with "
        f"sandwich standard errors. Check the mean part, and use {_other_family(core)}, or "
        f"{advice}."
    ]


def _other_family(core: JointCore) -> str:
    """Return advice on a family that may fit the counts' shape better."""
    family, trials = core.family, core.study.formula.trials
    if core.design.response.max() == 1 and trials is None:
        return 'family="bernoulli" for counts of 0 and 1'
    if isinstance(family, Poisson) and not family.zero_inflated:
        return f"family=bj.{type(family).__name__}(zero_inflated=True)"
    if isinstance(family, Poisson):
        return (
            'more terms for the extra zeros, as in family=bj.NegativeBinomial(zero_inflated="arm")'
        )
    if core.design.variance.size:
        return "more terms in the variance part"
    return f'family=bj.BetaBinomial(trials="{trials}")'


def _against_independence(
    core: JointCore, estimate: Floats, root: Floats, weighted_basis: Floats, pearson: Floats
) -> str | None:
    """Describe the coefficient that differs most under independence, if any differs clearly.

    `weighted_basis` is the mean's, times the roots of the GLM's working weights, and is zero for a
    response that may not be used. `pearson` has the GLM's Pearson residuals. The coefficients of
    smooths are not compared.
    """
    in_smooths = [column for curve in core.mean.curves for column in core.mean.by_term[curve.name]]
    terms = np.delete(core.mean.terms, in_smooths)
    to_terms = np.delete(core.mean.to_terms, in_smooths, axis=0)
    shifts = _shifts(core, estimate, root, weighted_basis, pearson) @ to_terms.T
    difference = shifts.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.abs(difference) / np.linalg.norm(shifts - shifts.mean(axis=0), axis=0)
        in_sds = np.abs(difference) / np.linalg.norm(to_terms @ root[: core.mean.size], axis=1)
        # Satterthwaite's approximation gives few degrees of freedom if few subjects dominate.
        df = np.sum(shifts**2, axis=0) ** 2 / np.sum(shifts**4, axis=0)
    is_biased = (2 * stdtr(df, -t) < _LEVEL / max(len(terms), 1)) & (in_sds > _LARGE_IN_SDS)
    if not is_biased.any():
        return None
    # The intercept is named only if no other coefficient differs.
    worst = max(np.flatnonzero(is_biased), key=lambda i: (terms[i] != "Intercept", in_sds[i]))
    return (
        f"The estimate of {str(terms[worst])!r} would be about {abs(difference[worst]):.2g} "
        f"{'higher' if difference[worst] > 0 else 'lower'} under independence"
    )


def _shifts(
    core: JointCore, estimate: Floats, root: Floats, weighted_basis: Floats, pearson: Floats
) -> Floats:
    """Return each subject's contribution to the independence estimate minus the copula's.

    Each estimate is one Newton step from `estimate` with no prior, so that a prior does not show
    up as a difference. The shape is (subjects, the mean's coordinates).
    """
    size, engine = core.mean.size, core.engine.for_sampling
    coordinates, total = core.layout.coordinates(estimate), engine.total()
    # Work in the basis `root`, where the estimate's covariance is the identity. The eigenvalues of
    # the information are then the shares of the precision that the data supply.
    root = np.linalg.qr(root[: core.layout.size].T, mode="r").T
    if core.layout.group_effects is not None:
        # Both estimates take the groups' effects as they are.
        root = root @ null_space(root[core.layout.spans["effects"]])
    scores = engine.scores(coordinates, 0.0)[:, :-1] @ root
    gradient = total(coordinates, 0.0)[1][:-1]
    changes = [gradient - total(coordinates + step, 0.0)[1][:-1] for step in _STEP * root.T]
    information, axes = np.linalg.eigh(np.array(changes) @ root / _STEP)
    directions = root[:size] @ axes

    by_subject = summing_matrix(core.study.visits.subject[core.study.observed])
    glm_scores = by_subject @ (weighted_basis * pearson[:, None])
    glm_information = weighted_basis.T @ weighted_basis
    # A step is cut short where the data say little. But if that is only beside a tight prior on the
    # mean, the two likelihoods say about as much as each other, and both steps must be whole.
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.sum(directions * (glm_information @ directions), axis=0) / information
    is_comparable = (ratio > _LEAST_INFORMATION) & (ratio < 1 / _LEAST_INFORMATION)
    information = np.where(is_comparable, information, np.maximum(information, _LEAST_INFORMATION))
    copula_shifts = scores @ axes / information @ directions.T
    inverse = np.linalg.pinv(glm_information, rtol=1e-9, hermitian=True)
    # The rows in use may not determine every coefficient. In other directions there is no shift.
    return (glm_scores - copula_shifts @ glm_information) @ inverse


def _rows_free_of_dropout(core: JointCore, residuals: Floats) -> Bools:
    """Mark the responses on which the two estimates can be compared.

    That is all of them, unless missing a visit may depend on earlier counts. The copula's estimate
    is then valid and the independence estimate is biased, so only the visits that hardly anyone
    missed are used. With irregular times, those are each subject's first few.
    """
    study, times = core.study, core.study.schedule.times
    subject, time = study.visits.subject[study.observed], study.visits.time[study.observed]
    # A response's slot is its place in the schedule, or else among its subject's responses.
    if times is None:
        slot = np.arange(len(subject)) - np.searchsorted(subject, subject)
    else:
        slot = match_numbers(time, times)
    if abs(dropout_score(subject, slot, residuals, core.mean.basis)) < _HINT_OF_DROPOUT:
        return np.ones(len(slot), dtype=bool)
    return (np.bincount(slot) >= (1 - _FEW_MISSED) * core.n_subjects)[slot]
