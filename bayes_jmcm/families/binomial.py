"""Successes out of a known number of trials."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.design.formula.parser import Formula
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.design.model.response import OutOfTrials, Response
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.families.copula import Copula
from bayes_jmcm.families.counted import pearson_caution, starting_coordinates
from bayes_jmcm.likelihood.margins.base import Margin
from bayes_jmcm.likelihood.margins.successes import Successes
from bayes_jmcm.links import LINKS
from bayes_jmcm.parameters.block import Block
from bayes_jmcm.parameters.regression import Regression
from bayes_jmcm.priors.defaults import Plausible


@dataclass(frozen=True)
class Binomial(Copula):
    """Successes out of a number of independent trials, joined by a Gaussian copula.

    The formula's response is the number of successes, and its mean part is the link of the
    probability of a success.

    Parameters
    ----------
    trials : str
        The column that holds each visit's number of trials.
    points : int, optional
        The fewest points at which to integrate a subject's likelihood. Raise it if a result warns
        of its integration error.
    """

    trials: str | None = None
    points: int | None = field(default=None, kw_only=True)

    links = Successes.links

    def __str__(self) -> str:
        return "binomial"

    @property
    def margin(self) -> type[Margin]:
        return Successes

    def completed(self, formula: Formula) -> Formula:
        if not isinstance(self.trials, str):
            raise ValueError(
                f"The {self} family needs the name of the column with the number of trials, as in "
                f'family=bj.{type(self).__name__}(trials="n"), or --trials n. For one trial at '
                'each visit, use family="bernoulli".'
            )
        return replace(formula, trials=self.trials)

    def response(self, study: Study) -> Response:
        return OutOfTrials(study.formula.response, str(self.trials))

    def mean_blocks(self, design: JointDesign, link: str) -> list[Block]:
        """Return the block ``beta``, which starts at a binomial GLM's fit to independent visits."""
        y, trials, part = design.response, design.trials, design.mean
        share = np.asarray(y.sum() / trials.sum())
        # A coefficient on the logit scale is about 1.7 times that on the probit scale.
        unit = 1.7 if link == "logit" else 1.0
        level = float(LINKS[link].apply(share)) - part.offset.mean()
        # The trials of one visit say about as much as two or three if they are correlated.
        information = len(y) * (min(trials.mean(), 3) if self.has_dispersion else trials.mean())
        mean = Regression(
            name="beta",
            heading=f"Mean: {link} of {design.coding.mean_label}",
            terms=part.terms,
            part=part,
            plausible=Plausible(level, 1.5 * unit, 1.5 * unit),
            guess=starting_coordinates(design, link),
            spread=1.5 * unit / math.sqrt(information),
            unit=unit,
        )
        return [mean]

    def separation_matrix(self, design: JointDesign, rows: Bools) -> Floats:
        # The predictor may rise only where every trial succeeds, and fall only where none does.
        y, basis = design.response, design.mean.basis
        return np.vstack([basis[rows & (y > 0)], -basis[rows & (y < design.trials)]])

    def cautions(self, margin: Margin, design: JointDesign) -> list[str]:
        """Return a warning if the successes vary far more or less than binomial ones."""
        if design.trials.max() == 1:
            return []
        wider = f'family=bj.BetaBinomial(trials="{self.trials}")'
        return pearson_caution(margin, design, "binomial", wider)
