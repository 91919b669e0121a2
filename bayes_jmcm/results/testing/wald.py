"""Wald tests, for any model whose estimates have a covariance matrix."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.core.base import Core
from bayes_jmcm.design.grid.type3 import taken_at_zero, type_three
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import DataError, SmallSampleWarning, check_choice, listing, warn
from bayes_jmcm.results.corrections import small_samples
from bayes_jmcm.results.corrections.base import Correction, standardised
from bayes_jmcm.results.corrections.small_samples import Size
from bayes_jmcm.results.uncertainty import estimable

type Hypothesis = str | Sequence[str] | pd.DataFrame


@dataclass(frozen=True)
class TestResult:
    """The result of a Wald test or of a likelihood-ratio test.

    Attributes
    ----------
    statistic : float
        A chi-squared statistic, or F after a small-sample correction.
    df : int
        Its degrees of freedom, which for F are the numerator's.
    p_value : float
        The probability of a statistic this large, under the null hypothesis.
    notes : list of str
        What was tested, where that may surprise, and how far to trust the p-value.
    den_df : float
        The denominator's degrees of freedom of F. For a chi-squared test it is infinite.
    """

    statistic: float
    df: int
    p_value: float
    notes: list[str] = field(default_factory=list, compare=False)
    den_df: float = math.inf

    def __str__(self) -> str:
        if math.isinf(self.den_df):
            statistic = f"Chi-squared = {self.statistic:.2f} on {self.df} df"
        else:
            statistic = f"F = {self.statistic:.2f} on {self.df} and {self.den_df:.1f} df"
        p_value = "p < 0.0001" if self.p_value < 1e-4 else f"p = {self.p_value:.4f}"
        notes = (textwrap.fill(f"Note: {note}", 80, subsequent_indent="  ") for note in self.notes)
        return "\n".join([f"{statistic}, {p_value}", *notes])


@dataclass(frozen=True)
class Wald:
    """The Wald tests of one set of estimates.

    Attributes
    ----------
    centre, root
        The estimate, and a matrix such that ``root @ root.T`` is its covariance.
    size : callable
        Gives the approximate true size of a 5% test along some orthonormal directions of a part.
    advice : str
        What to tell the user to do if that size is too large.
    correction : optional
        A small-sample correction, which turns the tests of the mean into F tests.
    correction_notes : list of str
        Notes on that correction, which go with every test of the mean.
    """

    core: Core
    centre: Floats
    root: Floats
    size: Callable[[Part, Floats], Size]
    advice: str
    correction: Correction | None = None
    correction_notes: list[str] = field(default_factory=list)

    def test(self, terms: Hypothesis, parameter: str) -> TestResult:
        """Test that some coefficients of one part, or combinations of them, are all zero."""
        check_choice("parameter", parameter, list(self.core.parts))
        part = self.core.parts[parameter]
        reported = list(self.core.layout.term_maps[parameter].index)
        combinations = _combinations(part, reported, terms, parameter)
        _refuse_smooths(part, combinations.any(axis=0))
        hypothesis = combinations @ part.to_terms
        if not self.core.estimability[parameter].of_coefficients(hypothesis).all():
            raise DataError(f"These coefficients can't be tested: {estimable.REASON}.")
        result, size = self._test_rows(parameter, hypothesis)
        notes = [] if isinstance(terms, pd.DataFrame) else _interaction_notes(part, combinations)
        notes += size_notes(size, "this test", self.advice)
        notes += self.correction_notes if parameter == "beta" else []
        return replace(result, notes=result.notes + notes)

    def anova(self) -> pd.DataFrame:
        """Return the type III tests of the mean's terms, with notes in ``attrs``."""
        mean, observed_rows = self.core.mean, self.core.study.observed_rows
        _refuse_smooths(mean, np.ones(mean.size, dtype=bool))
        if self.core.estimability["beta"].aliased.size:
            raise DataError(f"The mean's terms have no type III tests: {estimable.REASON}.")
        rows, sizes = {}, {}
        notes = list(self.correction_notes)
        for term, hypothesis in type_three(mean, observed_rows).items():
            result, sizes[term] = self._test_rows("beta", hypothesis, f"the test of {term}")
            # A corrected statistic is already an F. A chi-squared one is divided by its df.
            f = result.statistic / (result.df if self.correction is None else 1)
            rows[term] = [result.df, result.den_df, f, result.p_value]
            notes += result.notes
        for term, size in sizes.items():
            notes += size_notes(size, f"the test of {term}", self.advice)
        notes += [
            f"{term} is tested where {listing(covariates)} is 0, as SAS tests it. For a spline "
            "or poly(), that is where all its columns are 0. contrast() takes any other value."
            for term, covariates in taken_at_zero(mean, observed_rows).items()
        ]
        index = pd.Index(list(rows), name="term")
        table = pd.DataFrame(list(rows.values()), index, ["num_df", "den_df", "F", "p_value"])
        table.attrs["notes"] = notes
        return table

    def _test_rows(
        self, parameter: str, hypothesis: Floats, name: str = "this test"
    ) -> tuple[TestResult, Size]:
        """Test that `hypothesis` times a part's coordinates is zero, and return the size too.

        The size is the share of true nulls that the test would reject at the 5% level. `name` is
        what a warning calls the test.
        """
        span = self.core.layout.spans[parameter]
        # Raw powers differ in size by many orders, so test an orthonormal set with the same span.
        directions = standardised(hypothesis)
        root, value = directions @ self.root[span], directions @ self.centre[span]
        if np.isnan(root).any():
            raise ValueError(
                "A fit that did not converge has no usable covariance matrix for a test."
            )
        if np.linalg.matrix_rank(root) < len(directions):
            raise ValueError(
                "These coefficients have no usable covariance matrix, so they can't be tested. A "
                "sandwich needs more independent subjects or groups than coefficients."
            )
        statistic = float(value @ np.linalg.solve(root @ root.T, value))
        count = len(directions)
        if self.correction is None or parameter != "beta":
            size = self.size(self.core.parts[parameter], directions)
            return TestResult(statistic, count, float(chdtrc(count, statistic))), size
        # A corrected test is taken to hold its level.
        nominal = Size(small_samples.LEVEL)
        with np.errstate(all="ignore"):
            factor, df = self.correction.jointly(hypothesis)
        if not (factor > 0 and df > 0):
            note = f"Too few subjects inform {name} for an F distribution, so it is left blank."
            warn(note, SmallSampleWarning)
            return TestResult(math.nan, count, math.nan, [note], math.nan), nominal
        f = factor * statistic / count
        return TestResult(f, count, float(fdtrc(count, df, f)), [], df), nominal


def size_notes(size: Size, test: str, advice: str) -> list[str]:
    """Return a note if a 5% test would reject too many true nulls, and warn if far too many."""
    if size.rate <= small_samples.LOOSE:
        return []
    often = "most" if size.rate > 0.5 else f"roughly {size.rate:.0%} of"
    message = (
        f"Too few of the {size.units} inform {test} for the chi-squared distribution to hold: at "
        f"the 5% level it would reject {often} true null hypotheses, so its p-value is too small. "
        f"{advice}"
    )
    if size.rate > small_samples.MISLEADING:
        warn(message, SmallSampleWarning)
    return [message]


def _refuse_smooths(part: Part, is_tested: Bools) -> None:
    """Raise if any coefficient that `is_tested` marks belongs to a penalised spline."""
    for curve in part.curves:
        if is_tested[part.by_term[curve.name]].any():
            raise ValueError(
                f"{curve.name} is penalised, so a chi-squared test of it does not hold. Look at "
                "its band, or use contrast, or wald_test for the other terms, or ns()."
            )


def _combinations(part: Part, reported: list[str], terms: Hypothesis, parameter: str) -> Floats:
    """Return the hypothesis as a matrix of full row rank, with a column for each coefficient.

    `reported` names the coefficients that may be tested. It lacks an ordinal response's intercept,
    which is reported as a cutpoint.
    """
    if isinstance(terms, pd.DataFrame):
        for name in terms.columns:
            check_choice("each column", name, reported)
        rows = terms.reindex(columns=part.terms).fillna(0).to_numpy(float)
    else:
        names = [terms] if isinstance(terms, str) else terms
        columns = sorted({i for name in names for i in part.columns_of(name)})
        for i in columns:
            check_choice("each coefficient", part.terms[i], reported)
        rows = np.eye(part.size)[columns]
    if len(rows) == 0 or np.linalg.matrix_rank(rows) < len(rows):
        raise ValueError(
            f"The hypothesis about {parameter} has no rows, or has rows that are linearly "
            "dependent."
        )
    return rows


def _interaction_notes(part: Part, combinations: Floats) -> list[str]:
    """Return a note if the tested terms are part of an interaction that is not tested."""
    tested = [part.terms[i] for i in np.flatnonzero(combinations.any(axis=0))]
    interactions = dict.fromkeys(term for name in tested for term in part.coder.wider_terms(name))
    columns_of = part.coder.columns_of_term
    omitted = [term for term in interactions if not set(columns_of(term)) <= set(tested)]
    if not omitted:
        return []
    return [
        f"This tests {listing(tested, 3)} inside the interaction {listing(omitted, 3)}: the effect "
        "where the interaction's other factors are at their reference levels and its covariates "
        "are 0. It is not a type III test, which anova() gives. contrast() averages the effect "
        "over them, and naming the interaction too tests for any effect at all."
    ]
