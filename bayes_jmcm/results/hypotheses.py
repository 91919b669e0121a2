"""Wald and likelihood-ratio tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.part import Part, spans
from bayes_jmcm.errors import check_choice

if TYPE_CHECKING:
    from bayes_jmcm.results.fit import Fit


@dataclass(frozen=True)
class TestResult:
    """A statistic, and its p-value from the chi-squared distribution on `df` degrees of freedom."""

    statistic: float
    df: int
    p_value: float


def wald_test(fit: Any, terms: str | Sequence[str] | pd.DataFrame, parameter: str) -> TestResult:
    check_choice("parameter", parameter, list(fit.model.parts))
    part, span = fit.model.parts[parameter], spans(fit.model.parts)[parameter]
    rows = _combinations(part, terms, parameter) @ part.to_terms
    # Raw powers differ in size by many orders, so test an orthonormal set with the same span.
    directions = np.linalg.qr(rows.T).Q.T
    root = directions @ fit.uncertainty.root[span]
    if not np.isfinite(root).all() or np.linalg.matrix_rank(root) < len(root):
        raise ValueError(
            "These coefficients have no usable covariance matrix, so they can't be tested."
        )
    value = directions @ fit.uncertainty.centre[span]
    statistic = float(value @ np.linalg.solve(root @ root.T, value))
    return TestResult(statistic, len(rows), float(chdtrc(len(rows), statistic)))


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
    refuse_incomparable([smaller, larger])
    if "map" in (smaller.method, larger.method) or not (smaller.converged and larger.converged):
        raise ValueError("A likelihood-ratio test needs two converged fits from fit_mle.")
    df, statistic = larger.n_parameters - smaller.n_parameters, 2 * (larger.loglik - smaller.loglik)
    if (
        df == 0
        or statistic < -1e-4
        or not _contains(larger.model.design.mean, smaller.model.design.mean)
    ):
        raise ValueError("Neither model is a special case of the other. Use bj.compare instead.")
    statistic = max(statistic, 0.0)
    p_value = chdtrc(df, statistic)
    if smaller.model.family.is_normal and larger.model.family.nu is None:
        # The normal family is on the boundary of the t, so half the time nu adds nothing.
        p_value = (p_value + (chdtrc(df - 1, statistic) if df > 1 else statistic < 1e-6)) / 2
    return TestResult(statistic, df, float(p_value))


def refuse_incomparable(results: Sequence[Any]) -> None:
    """Likelihoods need the same responses, and restricted ones the same mean too."""
    first = results[0].model
    for result in results[1:]:
        model = result.model
        same_rows = np.array_equal(model.study.response_counts, first.study.response_counts)
        if not same_rows or not np.allclose(
            model.design.response, first.design.response, rtol=1e-10, atol=0
        ):
            raise ValueError(
                "These models were fitted to different responses or rows, so their likelihoods "
                "can't be compared. Fit them to the same rows, with the same response."
            )
    restricted = [getattr(result, "method", None) == "reml" for result in results]
    if any(restricted):
        means = [result.model.design.mean for result in results]
        if not all(restricted) or any(
            sorted(m.terms) != sorted(means[0].terms) or not _contains(m, means[0]) for m in means
        ):
            raise ValueError(
                "REML fits compare only with REML fits that have the same mean part. Use "
                "reml=False."
            )


def _contains(larger: Part, smaller: Part) -> bool:
    overlap = larger.basis.T @ smaller.basis / len(larger.basis)
    return np.allclose(np.sum(overlap**2, axis=0), 1, atol=1e-6)
