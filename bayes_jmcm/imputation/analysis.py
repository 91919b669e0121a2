"""Least squares at one visit, on every completed data set at once, and its pooled results."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Floats, Ints
from bayes_jmcm.data.frames import find_column
from bayes_jmcm.design.columns.levels import level_name
from bayes_jmcm.design.columns.table import Table
from bayes_jmcm.design.formula.parser import Terms, parse_formula, with_pi_settled
from bayes_jmcm.design.model.joint_design import PART_NAMES
from bayes_jmcm.design.study.visits import Rows, subject_name
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import DataError, FormulaError, listing
from bayes_jmcm.imputation.planned import PlannedVisits

_ROUNDING = 1e-8


class Pooled(NamedTuple):
    """Some estimates, with their standard errors and degrees of freedom.

    `monte_carlo` has the Monte Carlo errors of the first two by name, if anything was random.
    """

    estimate: Floats
    sd: Floats
    df: Floats
    monte_carlo: dict[str, Floats]


def read_terms(planned: PlannedVisits, text: str) -> Terms:
    """Parse the terms of the analysis, and check that every planned visit has their columns."""
    if not isinstance(text, str) or "~" in text or "|" in text:
        raise FormulaError(
            "terms must be the right-hand side of a formula, with no random effects, such as "
            f'"arm + baseline": {text!r}'
        )
    terms = with_pi_settled(parse_formula(f"y | id | t ~ {text}", PART_NAMES), planned.frame).parts[
        "mean"
    ]
    if any(factor.is_smooth for factor in terms.factors):
        raise FormulaError("The analysis is by least squares, so it takes ns() in place of s().")
    columns = [find_column(planned.frame, name).name for name in terms.columns]
    if not set(columns) & set(planned.set_by_arm):
        raise FormulaError(f"The terms {text!r} need the arm, {planned.arms.name!r}, among them.")
    formula = planned.study.formula
    if measured := set(columns) & set(formula.response.columns) - set(formula.covariates):
        raise FormulaError(f"{measured.pop()!r} is the response, so it can't be among the terms.")
    planned.refuse_gaps(terms.columns, "analysis")
    return terms


@dataclass(frozen=True, eq=False)
class Ancova:
    """The regression of one visit's responses on the arm and the covariates.

    An arm's adjusted mean is the average prediction with every subject put in that arm.

    Attributes
    ----------
    basis : shape (subjects, p)
        The design matrix, with orthonormal columns.
    in_arms, offsets_in_arms : shape (arms, subjects, p) and (arms, subjects)
        The same rows, and the offset, with every subject in each arm.
    """

    planned: PlannedVisits
    basis: Floats
    offset: Floats
    in_arms: Floats
    offsets_in_arms: Floats

    @classmethod
    def of(cls, planned: PlannedVisits, terms: Terms, visit: int) -> "Ancova":
        count = len(planned.subjects)

        def at_visit(arm: Ints) -> pd.DataFrame:
            frame = planned.in_arms(arm).iloc[visit :: len(planned.times)]
            # The arm is a factor even if it is a number, so that each arm has a mean of its own.
            return frame.assign(
                **{str(planned.arms.name): pd.Categorical.from_codes(arm, planned.arms)}
            )

        edition, no_time = planned.study.formula.edition, np.zeros(count)
        table = Table.learn(at_visit(planned.arm), terms.columns, (), edition, [])
        try:
            part = Part.build("analysis", terms, Rows(table), "time", no_time)
        except (DataError, FormulaError) as error:
            where = f"{planned.visit_labels.name} = {level_name(planned.visit_labels[visit])}"
            raise type(error)(
                f"Each visit is analysed by itself, and at {where}: {error}"
            ) from None
        if count <= part.size + 1:
            raise DataError(f"{count} subjects are too few for {part.size} terms in the analysis.")
        frames = (at_visit(np.full(count, arm)) for arm in range(len(planned.arms)))
        scopes = [Rows(table.read(frame, terms.columns)) for frame in frames]
        in_arms = np.array([part.basis_at(scope, no_time) for scope in scopes])
        offsets = np.array([part.coder.offset(scope) for scope in scopes])
        return cls(planned, part.basis / count**0.5, part.offset, in_arms / count**0.5, offsets)

    def by_rubins_rules(self, responses: Floats, weights: Floats) -> Pooled:
        """Pool some combinations of the arms' means over imputed data sets.

        `responses` has shape (data sets, subjects), and `weights` has a combination in each row.
        The degrees of freedom are Barnard and Rubin's (1999).
        """
        (count, subjects), size = responses.shape, self.basis.shape[1]
        coefficients, residuals = self._least_squares(responses)
        rows, complete_df = weights @ self.in_arms.mean(axis=1), subjects - size
        estimates = coefficients @ rows.T + weights @ self.offsets_in_arms.mean(axis=1)
        variances = np.outer(np.sum(residuals**2, axis=1) / complete_df, np.sum(rows**2, axis=1))
        between = estimates.var(axis=0, ddof=1)
        total = variances.mean(axis=0) + (1 + 1 / count) * between
        with np.errstate(divide="ignore", invalid="ignore"):
            missing_share = (1 + 1 / count) * between / total
            observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing_share)
            df = 1 / (missing_share**2 / (count - 1) + 1 / observed_df)
            # The total is in effect an average over the data sets, which gives its own error.
            contributions = variances + (estimates - estimates.mean(axis=0)) ** 2
            error_of_sd = contributions.std(axis=0, ddof=1) / np.sqrt(4 * total * count)
        errors = {"mcse_estimate": np.sqrt(between / count), "mcse_sd": error_of_sd}
        return Pooled(estimates.mean(axis=0), np.sqrt(total), df, errors)

    def by_jackknife(self, responses: Floats, weights: Floats) -> Pooled:
        """Estimate the same combinations from all the subjects, with the jackknife's errors.

        The first row of `responses` is imputed from the whole fit. Row 1 + i is imputed from the
        fit without subject i, who is left out of its analysis too.
        """
        count = len(self.basis)
        coefficients, residuals = self._least_squares(responses)
        rows = np.einsum("ca,asp->scp", weights, self.in_arms)
        offsets = (weights @ self.offsets_in_arms).T
        estimate = rows.mean(axis=0) @ coefficients[0] + offsets.mean(axis=0)
        # Each subject is left out of the average over the covariates as well.
        rows, offsets = ((each.sum(axis=0) - each) / (count - 1) for each in (rows, offsets))
        pull = np.einsum("scp,sp->sc", rows, self.basis)
        if (is_needed := self._is_alone & np.any(np.abs(pull) > _ROUNDING, axis=1)).any():
            names = map(subject_name, self.planned.subjects[is_needed])
            raise DataError(
                f"The jackknife can't repeat the analysis without subject {listing(names)}, who "
                "alone determines one of its terms. Merge small levels."
            )
        # Deleting a row changes the coefficients by the row times residual / (1 - leverage).
        deleted = np.diagonal(residuals[1:]) / np.where(self._is_alone, np.inf, 1 - self._leverage)
        refits = np.einsum("scp,sp->sc", rows, coefficients[1:]) - pull * deleted[:, None] + offsets
        sd = np.sqrt((count - 1) * refits.var(axis=0))
        return Pooled(estimate, sd, np.full(len(sd), np.inf), {})

    def _least_squares(self, responses: Floats) -> tuple[Floats, Floats]:
        """Return each data set's coefficients and residuals."""
        coefficients = (responses - self.offset) @ self.basis
        return coefficients, responses - self.offset - coefficients @ self.basis.T

    @cached_property
    def _leverage(self) -> Floats:
        return np.sum(self.basis**2, axis=1)

    @property
    def _is_alone(self) -> Bools:
        """Whether each subject has a coefficient to themselves, as a site's only subject does."""
        return self._leverage > 1 - _ROUNDING
