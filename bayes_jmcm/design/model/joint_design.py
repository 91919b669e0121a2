"""The response and the three linear predictors of a joint mean-covariance model."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Data, Floats, Ints
from bayes_jmcm.design.columns.table import Table
from bayes_jmcm.design.formula.parser import Formula, parse_formula, with_pi_settled
from bayes_jmcm.design.model.estimability import refuse_singular
from bayes_jmcm.design.model.group_columns import GroupColumns, check_as_columns
from bayes_jmcm.design.model.groupings import Clusters
from bayes_jmcm.design.model.random_effects import Effect, random_effects
from bayes_jmcm.design.model.response import Response
from bayes_jmcm.design.study.schedule import Times
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.study.visits import Rows, Visits
from bayes_jmcm.design.terms.boolean_terms import differences_from_r
from bayes_jmcm.design.terms.coding import check_cells
from bayes_jmcm.design.terms.evaluation import Scope, text_as_numbers
from bayes_jmcm.design.terms.indexed_rows import IndexedRows
from bayes_jmcm.design.terms.linear_predictor import Part, check_degrees, spans
from bayes_jmcm.errors import DataError

PART_NAMES = ("mean", "variance", "dependence")


@dataclass(frozen=True)
class JointDesign:
    """The responses, design matrices and random effects of a joint model.

    The mean part has a row for each response, the variance part a row for each visit, and the
    dependence part a row for each pair of one subject's visits.

    Attributes
    ----------
    degrees : tuple of int
        The degrees of the polynomials that are added to the three parts: in time for the mean and
        the variance, and in lag for the dependence.
    coding : Response
        Reads the response as numbers, in these data or in new ones.
    response : shape (responses,)
        The coded responses, in order of subject and time.
    effects : tuple of Effect
        The random terms, with those grouped by subject first.
    has_nugget : bool
        Whether each response also has an independent error, such as a measurement error.
    zeros : Part or None
        The logit of a count's share of extra zeros, with a row for each response.
    effects_in_mean : tuple of Effect
        The random terms that the likelihood can't integrate out, which are not among `effects`.
        Each group's effect is then a parameter, which is added to the mean's predictor.
    """

    study: Study
    degrees: tuple[int, ...]
    coding: Response
    response: Floats
    mean: Part
    variance: Part
    dependence: Part
    effects: tuple[Effect, ...] = ()
    has_nugget: bool = False
    zeros: Part | None = None
    effects_in_mean: tuple[Effect, ...] = ()

    @classmethod
    def build(
        cls,
        formula: str | Formula,
        data: Data,
        degrees: object,
        max_lag: float | None,
        marginalize: bool,
        schedule: Times | None = None,
        shrunk: Mapping[str, Collection[str]] | None = None,
        weights: str | None = None,
        read: Callable[[Study], Response] | None = None,
        needs_missed_variances: bool = True,
    ) -> "JointDesign":
        """Build the design from a formula and a table.

        Parameters
        ----------
        formula, data, degrees, max_lag
            As for `JointModel`.
        marginalize : bool
            Whether missed visits are integrated out. If not, they are dropped.
        schedule : optional
            The planned visit times, `IRREGULAR`, or None to infer them from the data.
        shrunk : dict, optional
            Maps "beta", "lambda" or "gamma" to the terms that get their own shrinkage prior. These
            may be collinear with other terms, because the prior identifies them.
        weights : str, optional
            The name of a column of precision weights, which divide the errors' variances.
        read : callable, optional
            Takes the study, and returns the `Response` that codes the responses as numbers, such as
            the levels of an ordinal response. By default the responses are taken to be numeric.
        needs_missed_variances : bool
            Whether the variance at a missed visit affects the other visits' covariance, as under
            the modified Cholesky decomposition. Its variance covariates are then needed too.
        """
        if weights is not None and not isinstance(weights, str):
            raise ValueError("weights must be the name of a column of the data.")
        parsed = replace(with_pi_settled(parse_formula(formula, PART_NAMES), data), weights=weights)
        mean_degree, variance_degree, lag_degree = orders = check_degrees(degrees, 3)
        study = Study.prepare(parsed, data, max_lag, marginalize, schedule, needs_missed_variances)
        visits, pairs, observed = study.visits, study.pairs, study.observed
        coding = read(study) if read else Response(parsed.response)
        responses, all_visits = study.observed_rows, Rows(visits.table)
        response = coding(responses)
        if np.ptp(response / coding.trials(responses)) == 0:
            kind = "the same share of the trials throughout" if parsed.trials else "constant"
            raise DataError(
                f"The response, {parsed.response.text!r}, is {kind}, so no variance can be "
                "estimated."
            )

        shrunk = shrunk or {}

        def build_part(
            name: str, block: str, scope: Scope, x: Floats, degree: int, informative: Bools | None
        ) -> Part:
            """Build one part's design matrix on the rows of `scope`, with a polynomial in `x`.

            `x` is each row's time or lag. The rank is checked on the `informative` rows, or on all
            if that is None, because a missed visit can't identify a coefficient.
            """
            variable = "lag" if name == "dependence" else parsed.time.text
            terms = parsed.zeros if name == "zeros" and parsed.zeros else parsed.parts[name]
            chosen = shrunk.get(block, ())
            return Part.build(name, terms, scope, variable, x, degree, informative, shrunk=chosen)

        mean = build_part(
            "mean", "beta", responses, visits.time[observed], mean_degree, informative=None
        )
        variance = build_part(
            "variance", "lambda", all_visits, visits.time, variance_degree, observed
        )
        dependence = build_part(
            "dependence", "gamma", pairs, pairs.lag, lag_degree, study.observed_pairs
        )
        effects = random_effects(study)
        design = cls(study, orders, coding, response, mean, variance, dependence, effects)
        scopes: list[Scope] = [responses, all_visits, pairs]
        if parsed.zeros:
            zeros = build_part("zeros", "zeros", responses, visits.time[observed], 0, None)
            design, scopes = replace(design, zeros=zeros), [*scopes, responses]
        refuse_singular(study, design.parts.values())
        for part, scope in zip(design.parts.values(), scopes, strict=True):
            study.notes.extend(differences_from_r(part, scope, study.frame))
        return design

    @cached_property
    def trials(self) -> Floats:
        """Each response's number of trials, which is 1 unless the family is binomial."""
        return self.coding.trials(self.study.observed_rows)

    @property
    def zeros_basis(self) -> Floats:
        """The basis of `zeros`, which has no columns in a model with no extra zeros."""
        return np.zeros((len(self.response), 0)) if self.zeros is None else self.zeros.basis

    @cached_property
    def error_scale(self) -> Floats:
        """The factor 1 / sqrt(weight) on the error at each fitted visit, or 1 with no weights."""
        return self.error_scale_at(self.study.visits)

    def error_scale_at(self, visits: Visits) -> Floats:
        """Return 1 / sqrt(weight) for each visit, with `typical_weight` where it is missing."""
        return np.nan_to_num(self.weights_in(visits.table), nan=self.typical_weight) ** -0.5

    @cached_property
    def typical_weight(self) -> float:
        """The lower median of the responses' weights, or 1 with no weights.

        It stands in for a missing weight, and variance curves are reported at this weight.
        """
        if self.study.formula.weights is None:
            return 1.0
        weights = self.weights_in(self.study.observed_rows.table)
        return float(np.quantile(weights, 0.5, method="lower"))

    def weights_in(self, table: Table) -> Floats:
        """Return each row's weight, or NaN where it is missing. Refuse one that is not positive."""
        name = self.study.formula.weights
        if name is None:
            return np.ones(len(table.index))
        known, values = np.flatnonzero(table.complete([name])), np.full(len(table.index), np.nan)
        rows = Rows(table.take(known))
        column = rows.lookup(name)
        is_text = isinstance(column, pd.Categorical)
        values[known] = text_as_numbers(pd.Categorical(column), name, rows) if is_text else column
        if (bad := ~((values > 0) & np.isfinite(values))[known]).any():
            raise DataError(
                f"Weights must be positive and finite, and {name!r} is not in "
                f"{rows.where(bad)}. To leave a row out, set its weight to missing."
            )
        return values

    def without_dependence(self) -> "JointDesign":
        """Return the design with no columns in its dependence part, for independent errors."""
        return replace(self, dependence=self.dependence.emptied())

    def with_groupings_in_mean(self, model: str) -> "JointDesign":
        """Return the design with its `other_groupings` moved to `effects_in_mean`.

        `model` names the family or the link that needs this, for errors.
        """
        check_as_columns(self.other_groupings, model)
        of_subject = tuple(effect for effect in self.effects if effect.is_subject)
        return replace(self, effects=of_subject, effects_in_mean=tuple(self.other_groupings))

    @cached_property
    def group_columns(self) -> GroupColumns:
        """The columns of the `effects_in_mean`, with a row for each response."""
        return GroupColumns.fitted(self.effects_in_mean, self.study.observed)

    def for_engine(self) -> "JointDesign":
        """Return the design as a likelihood sees it, with the groups' columns among the mean's.

        Only the basis, the offset and the size of that mean part have a meaning.
        """
        if not self.effects_in_mean:
            return self
        size = self.mean.size + self.group_columns.size
        check_cells(len(self.response), size, "mean")
        basis = IndexedRows(np.hstack([self.mean.basis, self.group_columns.dense()]))
        return replace(self, mean=replace(self.mean, terms=[""] * size, indexed_basis=basis))

    @property
    def has_components(self) -> bool:
        """Whether the model has variance components: random effects or a nugget."""
        return bool(self.effects) or self.has_nugget

    @property
    def subject_effects(self) -> Floats:
        """The design matrix Z of the subject-level random effects, with a row for each visit."""
        bases = [effect.basis for effect in self.effects if effect.is_subject]
        return np.hstack([np.zeros((len(self.study.visits), 0)), *bases])

    @property
    def factor_entries(self) -> Ints:
        """The row and column of each random-effect parameter in one lower triangular factor.

        That is the Cholesky factor of the effects' covariance. It is block diagonal, with a block
        for each random term, the subject's first. The result has shape (parameters, 2), and ends
        with the first term's `curvature_entries`.
        """
        entries, corner = [np.zeros((0, 2), dtype=np.int64)], 0
        for effect in self.effects:
            entries.append(np.transpose(effect.entries) + corner)
            corner += effect.size
        return np.vstack(entries + [effect.curvature_entries for effect in self.effects[:1]])

    @property
    def other_groupings(self) -> list[Effect]:
        """The `effects` not grouped by subject: above it, crossed with it, or nested in it."""
        return [effect for effect in self.effects if not effect.is_subject]

    @property
    def groupings(self) -> list[Effect]:
        """All the random terms not grouped by subject, whether or not they are in the mean."""
        return [*self.other_groupings, *self.effects_in_mean]

    @cached_property
    def clusters(self) -> Clusters:
        """The independent sets of subjects, given the random effects that subjects share."""
        return Clusters.of_effects(self.study, self.groupings)

    @property
    def parts(self) -> dict[str, Part]:
        """The parts under the names of their coefficients."""
        parts = {"beta": self.mean, "lambda": self.variance, "gamma": self.dependence}
        return parts if self.zeros is None else parts | {"zeros": self.zeros}

    @property
    def spans(self) -> dict[str, slice]:
        """The slice of each part's coordinates in the vector that joins the three."""
        return spans(self.parts)

    def as_written(self) -> dict[str, pd.DataFrame]:
        """Return the design matrices that the reported coefficients multiply, by subject and time.

        Their columns are the formula's terms and raw powers, as from R's ``model.matrix``. The fit
        itself works in an orthogonal basis for those columns.
        """
        visits, pairs, observed = self.study.visits, self.study.pairs, self.study.observed
        ids, time = visits.subjects.to_flat_index()[visits.subject], visits.time
        by_visit = pd.MultiIndex.from_arrays([ids, time], names=["subject", "time"])
        by_pair = pd.MultiIndex.from_arrays(
            [ids[pairs.later], time[pairs.earlier], time[pairs.later]],
            names=["subject", "earlier", "later"],
        )
        mean = self.mean.as_written(self.study.observed_rows, time[observed])
        matrices = {
            "beta": mean.set_axis(by_visit[observed]),
            "lambda": self.variance.as_written(Rows(visits.table), time).set_axis(by_visit),
            "gamma": self.dependence.as_written(pairs, pairs.lag).set_axis(by_pair),
        }
        if self.zeros is not None:
            zeros = self.zeros.as_written(self.study.observed_rows, time[observed])
            matrices["zeros"] = zeros.set_axis(by_visit[observed])
        return matrices
