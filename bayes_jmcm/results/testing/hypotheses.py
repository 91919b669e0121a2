"""A joint model's tests, and how far their p-values can be trusted.

The *size* of a test is the share of true null hypotheses that it rejects at the nominal 5% level.
"""

from functools import partial

import numpy as np
from scipy.special import chdtrc

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.model.groupings import Clusters
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import DataWarning, listing, warn
from bayes_jmcm.results.corrections import small_samples
from bayes_jmcm.results.corrections.model_based import Satterthwaite
from bayes_jmcm.results.corrections.small_samples import Size
from bayes_jmcm.results.optimum import Optimum
from bayes_jmcm.results.testing import nesting
from bayes_jmcm.results.testing.wald import TestResult, Wald, size_notes

# Past this many coefficients, the finer estimate of a test's size costs more than the test.
_MOST_FOR_MODEL_DF = 60
# How far integration error may put a larger discrete model's log-likelihood below a smaller one's.
_INTEGRATION_SLACK = 0.1
# A dispersion, or a share of extra zeros, has vanished where its predictor is below this.
_VANISHED = -9.0


def wald(fit: Optimum) -> Wald:
    """Return the object that carries out a fit's Wald tests."""
    root = fit.root if fit.converged else np.full_like(fit.estimate.root, np.nan)
    size = partial(_wald_size, fit)
    centre, advice = fit.estimate.parameters, _test_advice(fit)
    return Wald(fit.core, centre, root, size, advice, fit.correction, _known_variance_notes(fit))


def likelihood_ratio_test(one: Optimum, other: Optimum) -> TestResult:
    """Return the likelihood-ratio test of two nested fits, which may come in either order."""
    smaller, larger = sorted((one, other), key=lambda fit: fit.criteria.n_parameters)
    smaller_loglik, larger_loglik = nesting.comparable_logliks([smaller, larger])
    slack = _INTEGRATION_SLACK if larger.core.family.is_discrete else 1e-4
    # On Poisson counts a dispersion or a share of extra zeros runs off to zero, where the
    # likelihood is flat.
    blocks = nesting.vanishing_blocks(smaller.core, larger.core)
    is_limit = any(_has_vanished(larger, name) for name in blocks)
    are_usable = smaller.converged and (larger.converged or is_limit)
    if "map" in (smaller.method, larger.method) or not are_usable:
        raise ValueError("A likelihood-ratio test needs two converged fits from fit_mle.")
    df = int(larger.criteria.n_parameters - smaller.criteria.n_parameters)
    if (larger.estimate.flat is not None and not is_limit) or smaller.estimate.flat is not None:
        raise ValueError(
            "The data don't determine all of a fit's variance components, so the test has no "
            "known degrees of freedom. Leave out the components that its notes name."
        )
    if df <= 0:
        raise _not_nested_error("they have equally many parameters", is_proven=True)
    if obstacle := nesting.why_not_nested(smaller, larger.core):
        raise _not_nested_error(
            f"in the smaller model, {obstacle.reason}", is_proven=obstacle.is_proven
        )
    if larger_loglik < smaller_loglik - slack:
        raise ValueError(
            "The larger model contains the smaller but has a lower likelihood, so its fit stopped "
            "at a lower maximum. Fit it again with more starts, as in fit_mle(starts=50)."
        )
    statistic = max(2 * float(larger_loglik - smaller_loglik), 0.0)
    p_value = chdtrc(df, statistic)
    n_boundary = nesting.variances_at_zero(smaller.core, larger.core)
    # A family whose `nu` is None estimates it, and the normal is its limit.
    if smaller.core.family.is_normal and larger.core.family.nu is None:
        n_boundary += 1
    if n_boundary:
        # A zero variance or an infinite nu is on the boundary of the parameter space, so the null
        # distribution is an equal mixture of chi-squared on df and df - 1 (Self and Liang 1987).
        p_value = (p_value + (chdtrc(df - 1, statistic) if df > 1 else statistic < 1e-6)) / 2
    size = _likelihood_ratio_size(smaller, larger, df) if larger.converged else Size(0.0)
    notes = size_notes(size, "this test", _test_advice(larger))
    if n_boundary == 1:
        notes.append(
            "The smaller model has a parameter on its boundary, such as a variance of zero. So the "
            f"p-value is from an equal mixture of chi-squared on {df} and {df - 1} df, and is "
            "smaller than that of R's anova()."
        )
    elif n_boundary > 1:
        notes.append(
            f"The smaller model has {n_boundary} parameters on the boundary, such as variances of "
            "zero. The p-value allows for one, and so is too large."
        )
    if one.is_robust or other.is_robust:
        notes.append(
            "A likelihood-ratio test has no sandwich form, so this one rests on the model's own "
            "covariance and family. For a robust test, use wald_test."
        )
        warn(notes[-1], DataWarning)
    return TestResult(statistic, df, float(p_value), notes)


def _not_nested_error(reason: str, *, is_proven: bool) -> ValueError:
    verb = "is" if is_proven else "can be shown to be"
    return ValueError(
        f"Neither model {verb} a special case of the other: {reason}. Use bj.compare instead."
    )


def _has_vanished(fit: Optimum, block: str) -> bool:
    """Whether the dispersion or the share of extra zeros is at zero, or too near it to be fixed."""
    layout, flat = fit.core.layout, fit.estimate.flat
    if flat is not None and np.sum(flat[layout.spans[block]] ** 2) > 0.99 * np.sum(flat**2):
        return True
    coordinates = layout.of(block, fit.estimate.parameters)
    return bool(np.max(fit.core.parts[block].basis @ coordinates) < _VANISHED)


def judge_contrasts(fit: Optimum, hypotheses: Floats) -> list[str]:
    """Return a note, and perhaps warn, if some contrasts compare only a few groups.

    Each row of `hypotheses` has one contrast's weights on the mean's coordinates, and is judged as
    the Wald test of that row would be. With no groupings, the fit's note on few subjects serves.
    """
    if fit.small_sample:
        return _known_variance_notes(fit)
    if fit.is_robust or not (fit.groupings and fit.converged):
        return []
    # A contrast that involves no coefficient has no test to judge.
    lengths = np.linalg.norm(hypotheses, axis=1)
    directions = hypotheses[lengths > 1e-12] / lengths[lengths > 1e-12, None]
    sizes = [_wald_size(fit, fit.core.mean, row[None]) for row in directions]
    return size_notes(max(sizes), "this contrast", _interval_advice(fit)) if sizes else []


def describe_intervals(fit: Optimum) -> list[str]:
    """A note for each reason why the fit's intervals may be too narrow."""
    core = fit.core
    notes = []
    if isinstance(fit.correction, Satterthwaite) and fit.correction.takes_boundary_as_known:
        instead = "The groups are too large to allow for it. The posterior from sample() does."
        if fit.small_sample == "satterthwaite":
            instead = "For a perfect correlation, those of kenward_roger() allow for it."
        notes.append(
            "A random effect has a variance of zero or a perfect correlation. These degrees of "
            f"freedom take that as known, as lmerTest's do, and so can be far too many. {instead}"
        )
    if fit.small_sample:
        return notes + _known_variance_notes(fit)
    clusters, share = _independent_units(fit), _share_used_by_mean(fit)
    if fit.method == "reml":
        # REML removes the variances' bias, but the mean still uses up degrees of freedom.
        rate = small_samples.wald_size(1, clusters.count * (1 - share), 0.0)
    else:
        rate = small_samples.wald_size(1, clusters.count, share)
    if rate > small_samples.LOOSE:
        notes.append(
            f"With only {clusters.in_words()} for this mean, intervals from the normal "
            f"distribution can be too narrow, and p-values too small. {_interval_advice(fit)}"
        )
    for grouping in [] if fit.is_robust else fit.groupings:
        sizes = {
            term: grouping.wald_size(row[None], is_restricted=fit.method == "reml")
            for term, row in zip(core.mean.terms, core.mean.to_terms, strict=True)
        }
        if terms := [term for term, size in sizes.items() if size.rate > small_samples.LOOSE]:
            size = max(sizes.values())
            notes.append(
                f"In effect only the {size.units} inform {listing(terms, 3)}, so intervals from "
                "the normal distribution are too narrow: a 95% one can cover as little as "
                f"{1 - size.rate:.0%}. {_interval_advice(fit)}"
            )
    return notes


def _known_variance_notes(fit: Optimum) -> list[str]:
    """Return a note if the degrees of freedom take a variance between subjects to be zero."""
    correction = fit.correction
    if not (isinstance(correction, Satterthwaite) and correction.takes_subject_variance_as_known):
        return []
    return [
        "A variance between subjects is estimated at zero. The degrees of freedom take it as known "
        "to be zero, as SAS's do, and so may be too many: they can count a subject's responses as "
        "independent. The posterior from sample() allows for that variance."
    ]


def _interval_advice(fit: Optimum) -> str:
    """Return the remedies that this model allows for intervals that are too narrow."""
    also = " So does kenward_roger() of a REML fit." if fit.core.has_reml else ""
    return f"The posterior from sample() allows for the estimated covariance.{also}"


def _test_advice(fit: Optimum) -> str:
    """Return the remedies that this fit allows for a test that rejects too often."""
    instead = "the model-based standard errors, " if fit.is_robust else ""
    if fit.method != "map" and fit.core.is_normal_linear:
        call = 'robust("CR2")' if fit.is_robust else "kenward_roger() of a REML fit"
        instead = f"{call} for tests of the mean, or else {instead}"
    return (
        f"Use {instead}fewer covariance parameters, a test of fewer coefficients, or the posterior "
        "from sample()."
    )


def _independent_units(fit: Optimum) -> Clusters:
    """Return the units that inform the errors: clusters for a sandwich, and otherwise subjects."""
    return fit.core.clusters if fit.is_robust else Clusters.of_subjects(fit.core.study)


def _variance_bias(fit: Optimum) -> float:
    """Return the relative downward bias of the variances that comes from fitting the mean."""
    if fit.method == "reml" and not fit.is_robust:
        return 0.0
    return _share_used_by_mean(fit)


def _share_used_by_mean(fit: Optimum) -> float:
    """Return the share of the independent units' degrees of freedom that the mean uses up."""
    mean = fit.core.mean
    edf = {curve.name: fit.edf["beta", curve.name] for curve in mean.curves}
    return small_samples.between_cluster_share(fit.core.study, _independent_units(fit), mean, edf)


def _covariance_df(fit: Optimum, part: Part, directions: Floats) -> float:
    """Return the degrees of freedom of the estimates' covariance along a part's `directions`."""
    core, count = fit.core, len(directions)
    if fit.is_robust or count > _MOST_FOR_MODEL_DF:
        return small_samples.sandwich_df(core.study, _independent_units(fit), part, directions)
    # The model-based covariance has roughly as many degrees of freedom as the sandwich, or more.
    # The sandwich's are quicker to compute, so stop there if they are enough.
    df = small_samples.sandwich_df(core.study, core.clusters, part, directions)
    if small_samples.wald_size(count, df, _variance_bias(fit)) <= small_samples.LOOSE:
        return df
    coordinates, inverse_nu = core.layout.arguments(fit.estimate.parameters)
    total = core.engine.total()
    return small_samples.model_df(total, coordinates, inverse_nu, fit.estimate.root, directions)


def _worst_size(fit: Optimum, rate: float, of_groupings: list[Size]) -> Size:
    """Return the size of a test, with the units to blame for it.

    `rate` is the size that the number of subjects or clusters implies. If some grouping has too few
    levels by itself, that grouping is named and the higher of the two rates is taken.
    """
    worst = max(of_groupings, default=Size(0.0))
    if worst.rate > small_samples.LOOSE:
        return Size(max(rate, worst.rate), worst.units)
    has_groups = not (fit.is_robust or fit.core.clusters.are_subjects)
    return Size(rate, _independent_units(fit).in_words() + " and their groups" * has_groups)


def _wald_size(fit: Optimum, part: Part, directions: Floats) -> Size:
    """Return the approximate size of a Wald test along some orthonormal `directions` of a part."""
    count, bias = len(directions), _variance_bias(fit)
    if not (fit.is_robust or part is fit.core.mean):
        # A model-based test of the covariance is given the size of the likelihood-ratio test.
        rate = small_samples.likelihood_ratio_size(0, np.inf, count, fit.core.n_subjects, bias)
        return _worst_size(fit, rate, [])
    of_groupings = [
        grouping.wald_size(directions, is_restricted=fit.method == "reml")
        for grouping in ([] if fit.is_robust else fit.groupings)
    ]
    rate = small_samples.wald_size(count, _covariance_df(fit, part, directions), bias)
    return _worst_size(fit, rate, of_groupings)


def _likelihood_ratio_size(smaller: Optimum, larger: Optimum, df: int) -> Size:
    """Return the approximate size of a likelihood-ratio test on `df` degrees of freedom."""
    mean = larger.core.mean
    directions = nesting.added_directions(smaller.core.mean, mean)[:df]
    mean_df = _covariance_df(larger, mean, directions) if len(directions) else np.inf
    in_mean, bias = len(directions), _variance_bias(larger)
    subjects = larger.core.n_subjects
    rate = small_samples.likelihood_ratio_size(in_mean, mean_df, df - in_mean, subjects, bias)
    of_groupings = [grouping.likelihood_ratio_size(directions) for grouping in larger.groupings]
    return _worst_size(larger, rate, of_groupings)
