"""The steps from a model and its events to the imputed values."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_jmcm import limits
from bayes_jmcm.arrays import Bools, Floats, Ints
from bayes_jmcm.errors import DataError, check_choice, listing
from bayes_jmcm.imputation import fitting, values
from bayes_jmcm.imputation.analysis import Ancova, read_terms
from bayes_jmcm.imputation.events import Events
from bayes_jmcm.imputation.fitting import Fitted
from bayes_jmcm.imputation.planned import PlannedVisits
from bayes_jmcm.imputation.strategies import NEED_A_REFERENCE
from bayes_jmcm.imputation.values import InArms
from bayes_jmcm.model import JointModel


def check_model(model: object) -> None:
    """Refuse a model that the rules of imputation do not cover."""
    if not isinstance(model, JointModel):
        raise ValueError(
            f"impute takes a JointModel, such as a fit's model, and not a {type(model).__name__}."
        )
    model.core.refuse_discrete(
        "Imputation", "Its strategies are defined by a normal or t mean and covariance."
    )
    if model.schedule is None:
        raise DataError(
            "Imputation needs planned visits, but this model's times are irregular. Make the "
            "time each visit's planned one, and give those as schedule=[...]."
        )
    if groupings := [effect.group for effect in model.design.groupings]:
        raise ValueError(
            "Imputation takes the subjects to be independent, so it can't use the random effects "
            f"of {listing(groupings)}. Give that grouping fixed effects."
        )


@dataclass(frozen=True, eq=False)
class Imputer:
    """Everything that `impute` was given, but for the events.

    Attributes
    ----------
    references : int array, shape (arms,)
        The position of each arm's reference. It is the first arm unless `has_reference`.
    seeds : tuple of int
        The seeds of the sampler and of the imputed values.
    options : dict
        Further arguments of `JointModel.sample`.
    """

    model: JointModel
    planned: PlannedVisits
    references: Ints
    has_reference: bool
    method: str
    draws: int
    seeds: tuple[int, int]
    n_jobs: int | None
    progressbar: bool
    options: dict[str, Any]
    # Imputations under several strategies share these: the fits by the responses that they leave
    # out, and the analyses by their terms.
    _fits: dict[bytes, tuple[Fitted, tuple[InArms, InArms]]] = field(default_factory=dict)
    _ancovas: dict[str, list[Ancova]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("bayes", "conditional_mean"))
        if self.options and not self.is_bayesian:
            raise ValueError(f'method="conditional_mean" takes no {listing(self.options)}.')
        limits.check_count("draws", self.draws, limits.DRAWS)
        if self.draws < 2:
            raise ValueError("Rubin's rules need two or more draws, and hundreds are usual.")
        count = len(self.planned.subjects)
        cells = max(np.isnan(self.planned.response).sum(), count)
        data_sets = self.draws if self.is_bayesian else count + 1
        advice = 'Use method="bayes" with fewer draws.'
        limits.check(int(data_sets * cells), limits.DRAWN_VALUES, "Too many imputed values", advice)

    @property
    def is_bayesian(self) -> bool:
        return self.method == "bayes"

    def run(self, events: Events) -> tuple[Fitted, Floats]:
        """Return the fit and the imputed values."""
        planned = self.planned
        events.check(planned, self.has_reference)
        is_left_out = events.is_off_model & ~np.isnan(planned.response)
        if (key := is_left_out.tobytes()) not in self._fits:
            self._fits[key] = self._fit(is_left_out)
        fitted, in_arms = self._fits[key]
        rng = np.random.default_rng(self.seeds[1]) if self.is_bayesian else None
        core = fitted.result.core
        return fitted, values.imputed_values(core, planned, events, in_arms, fitted.points, rng)

    def cautions(self, events: Events) -> list[str]:
        """Return a warning if a column seems to depend on the arm, yet is not changed with it."""
        planned, names = self.planned, self.model.study.formula.covariates
        is_switched = np.isin(events.strategy, NEED_A_REFERENCE)
        references = np.unique(self.references[planned.arm[is_switched]])
        found = [name for arm in references for name in planned.varying_by_arm_alone(names, arm)]
        if not found:
            return []
        return [
            f"{listing(dict.fromkeys(found))} is the same throughout the reference arm, but varies "
            "in another. A subject keeps that value in their reference mean. If it depends on the "
            "arm, as a dose may, those means are wrong: write it in the formula as a product with "
            "the arm."
        ]

    def ancovas(self, terms: str) -> list[Ancova]:
        """Return the analysis of each visit on these terms."""
        if not isinstance(terms, str) or terms not in self._ancovas:
            parsed, visits = read_terms(self.planned, terms), range(len(self.planned.times))
            self._ancovas[terms] = [Ancova.of(self.planned, parsed, visit) for visit in visits]
        return self._ancovas[terms]

    def _fit(self, is_left_out: Bools) -> tuple[Fitted, tuple[InArms, InArms]]:
        """Fit the model without some responses, and lay it out at every planned visit."""
        planned = self.planned
        model = fitting.imputation_model(self.model, planned, is_left_out)
        # This comes before the fit, so that a visit which can't be imputed wastes no time.
        in_arms = values.own_and_reference(model.core, planned, self.references)
        if self.is_bayesian:
            settings = {"random_seed": self.seeds[0], "progressbar": self.progressbar}
            fitted = fitting.sampled(model, is_left_out, self.draws, settings | self.options)
        else:
            fitted = fitting.jackknifed(model, planned, is_left_out, self.n_jobs, self.progressbar)
        return fitted, in_arms
