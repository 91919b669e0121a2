"""Wald and likelihood-ratio tests."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.part import Part
from bayes_jmcm.errors import DataWarning, SmallSampleWarning, check_choice, listing, warn
from bayes_jmcm.results import nesting, small_samples

if TYPE_CHECKING:
    from bayes_jmcm.results.fit import Fit

# Past this many coefficients, the finer estimate of a test's size costs more than the test.
_MOST_FOR_MODEL_DF = 60


@dataclass(frozen=True)
class TestResult:
    """A statistic, and its p-value from the chi-squared distribution on `df` degrees of freedom.

    `notes` say what was tested, where that may surprise, and how far to trust the p-value.
    """

    statistic: float
    df: int
    p_value: float
    notes: list[str] = field(default_factory=list, compare=False)


def wald_test(fit: "Fit", terms: str | Sequence[str] | pd.DataFrame, parameter: str) -> TestResult:
    check_choice("parameter", parameter, list(fit.model.parts))
    part, span = fit.model.parts[parameter], fit.model.design.spans[parameter]
    combinations = _combinations(part, terms, parameter)
    # Raw powers differ in size by many orders, so test an orthonormal set with the same span.
    directions = np.linalg.qr((combinations @ part.to_terms).T).Q.T
    root, count = directions @ fit.estimate.root[span], len(directions)
    if not fit.converged:
        raise ValueError("A fit that did not converge has no usable covariance matrix for a test.")
    if np.linalg.matrix_rank(root) < count:
        raise ValueError(
            "These coefficients have no usable covariance matrix, so they can't be tested. A "
            "sandwich needs more subjects than coefficients."
        )
    value = directions @ fit.uncertainty.centre[span]
    statistic = float(value @ np.linalg.solve(root @ root.T, value))
    notes = [] if isinstance(terms, pd.DataFrame) else _what_was_tested(part, combinations)
    notes += _judged(_wald_size(fit, part, directions), fit)
    return TestResult(statistic, count, float(chdtrc(count, statistic)), notes)


def _combinations(part: Part, terms: str | Sequence[str] | pd.DataFrame, parameter: str) -> Floats:
    if isinstance(terms, pd.DataFrame):
        for name in terms.columns:
            check_choice("each column", name, part.terms)
        rows = terms.reindex(columns=part.terms).fillna(0).to_numpy(float)
    else:
        names = [terms] if isinstance(terms, str) else terms
        rows = np.eye(part.size)[sorted({i for name in names for i in part.columns_of(name)})]
    if len(rows) == 0 or np.linalg.matrix_rank(rows) < len(rows):
        raise ValueError(f"The hypothesis about {parameter} is empty, or says one thing twice.")
    return rows


def likelihood_ratio_test(one: "Fit", other: "Fit") -> TestResult:
    smaller, larger = sorted((one, other), key=lambda fit: fit.n_parameters)
    restricted, free = nesting.comparable_logliks([smaller, larger])
    if "map" in (smaller.method, larger.method) or not (smaller.converged and larger.converged):
        raise ValueError("A likelihood-ratio test needs two converged fits from fit_mle.")
    df = int(larger.n_parameters - smaller.n_parameters)
    reason = "they have equally many parameters"
    if df > 0:
        reason = nesting.why_not_nested(smaller, larger.model) or ""
        reason = reason and f"of the smaller, {reason}"
    if reason:
        raise ValueError(
            f"Neither model is a special case of the other: {reason}. Use bj.compare instead."
        )
    if free < restricted - 1e-4:
        raise ValueError(
            "The larger model contains the smaller but has a lower likelihood, so its fit stopped "
            "at a lower maximum. Fit it again with more starts, as in fit_mle(starts=50)."
        )
    statistic = max(2 * float(free - restricted), 0.0)
    p_value = chdtrc(df, statistic)
    if smaller.model.family.is_normal and larger.model.family.nu is None:
        # The normal family is on the boundary of the t, so half the time nu adds nothing.
        p_value = (p_value + (chdtrc(df - 1, statistic) if df > 1 else statistic < 1e-6)) / 2
    notes = _judged(_likelihood_ratio_size(smaller, larger, df), larger)
    if one.is_robust or other.is_robust:
        notes.append(
            "A likelihood-ratio test has no sandwich form, so this one rests on the model's own "
            "covariance and family. For a robust test, use wald_test."
        )
        warn(notes[-1], DataWarning)
    return TestResult(statistic, df, float(p_value), notes)


def _what_was_tested(part: Part, combinations: Floats) -> list[str]:
    tested = [part.terms[i] for i in np.flatnonzero(combinations.any(axis=0))]
    wider = dict.fromkeys(term for name in tested for term in part.coder.wider_terms(name))
    left = [term for term in wider if not set(part.coder.columns_of_term(term)) <= set(tested)]
    if not left:
        return []
    return [
        f"This tests {listing(tested, 3)} inside the interaction {listing(left, 3)}: the effect "
        "where the interaction's other factors are at their reference levels and its covariates "
        "are 0. It is not a type III test. contrast() averages the effect over them, and naming "
        "the interaction too tests for any effect at all."
    ]


def _bias(fit: "Fit") -> float:
    """The share by which the fit's variances fall short, as the mean was fitted too."""
    if fit.method == "reml" and not fit.is_robust:
        return 0.0
    return small_samples.between_subject_share(fit.model.study, fit.model.design.mean)


def _df(fit: "Fit", part: Part, directions: Floats) -> float:
    """The degrees of freedom of the estimated covariance of some of the coordinates."""
    df, count = small_samples.sandwich_df(fit.model.study, part, directions), len(directions)
    # A model's covariance is at least about as steady as the sandwich, which is quicker to judge.
    is_plenty = small_samples.wald_size(count, df, _bias(fit)) <= small_samples.LOOSE
    if fit.is_robust or is_plenty or count > _MOST_FOR_MODEL_DF:
        return df
    estimate = fit.estimate
    return small_samples.model_df(
        fit.model.engine.total(), estimate.parameters, estimate.root, directions
    )


def _wald_size(fit: "Fit", part: Part, directions: Floats) -> float:
    count = len(directions)
    if fit.is_robust or part is fit.model.design.mean:
        return small_samples.wald_size(count, _df(fit, part, directions), _bias(fit))
    return small_samples.likelihood_ratio_size(0, np.inf, count, fit.n_subjects, _bias(fit))


def _likelihood_ratio_size(smaller: "Fit", larger: "Fit", df: int) -> float:
    mean = larger.model.design.mean
    directions = nesting.added_directions(smaller.model.design.mean, mean)[:df]
    mean_df = _df(larger, mean, directions) if len(directions) else np.inf
    return small_samples.likelihood_ratio_size(
        len(directions), mean_df, df - len(directions), larger.n_subjects, _bias(larger)
    )


def _judged(size: float, fit: "Fit") -> list[str]:
    """A note if a 5% test would reject too many true nulls, which is a warning if far too many."""
    if size <= small_samples.LOOSE:
        return []
    often = "most" if size > 0.5 else f"roughly {size:.0%} of"
    instead = "the model's own errors, " if fit.is_robust else ""
    sentence = (
        f"Too few of the {fit.n_subjects:,} subjects inform this test for the chi-squared "
        f"distribution to hold: at the 5% level it would reject {often} true nulls, so its p-value "
        f"is too small. Use {instead}fewer covariance parameters, a test of fewer coefficients, or "
        "the posterior from sample()."
    )
    if size > small_samples.MISLEADING:
        warn(sentence, SmallSampleWarning)
    return [sentence]
