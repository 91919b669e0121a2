"""A lorelogram's design, link and parameters, as its results see them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np

from bayes_jmcm.arrays import Data, Floats
from bayes_jmcm.core.base import Core
from bayes_jmcm.design.columns.levels import level_name
from bayes_jmcm.design.formula.parser import Formula
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import DataWarning, FormulaError, SmallSampleWarning, check_choice, warn
from bayes_jmcm.inference.mode import find_mode
from bayes_jmcm.inference.target import Target
from bayes_jmcm.lorelogram import cells
from bayes_jmcm.lorelogram.design import LorelogramDesign
from bayes_jmcm.lorelogram.dropout import dropout_problems
from bayes_jmcm.lorelogram.pairwise import Pairwise
from bayes_jmcm.parameters.block import Block
from bayes_jmcm.parameters.cutpoints import Cutpoints, Slopes, cut_names
from bayes_jmcm.parameters.layout import Layout
from bayes_jmcm.parameters.regression import Regression
from bayes_jmcm.priors.defaults import Plausible
from bayes_jmcm.priors.specs import PriorSpec
from bayes_jmcm.results.corrections.small_samples import sandwich_problems
from bayes_jmcm.threads import PYTENSOR

if TYPE_CHECKING:
    import pymc as pm

# The sd of the default normal prior on each later cutpoint's shift from the first, c_1 - c_k.
_SHIFT_SD = 10.0


@dataclass(frozen=True, eq=False)
class LorelogramCore(Core):
    """The design, link and parameter layout that a `Lorelogram` and its results share."""

    design: LorelogramDesign
    link: str
    layout: Layout

    @classmethod
    def build(cls, formula: str | Formula, data: Data, link: str, max_lag: float | None) -> Self:
        check_choice("link", link, cells.LINKS)
        design = LorelogramDesign.build(formula, data, max_lag)
        return cls(design, link, Layout(_blocks(design, link)))

    @property
    def study(self) -> Study:
        return self.design.study

    @property
    def parts(self) -> dict[str, Part]:
        return self.design.parts

    @property
    def description(self) -> str:
        levels = self.design.levels
        kind = f"ordinal, {' < '.join(map(level_name, levels))}"
        if len(levels) == 2:
            kind = f"binary, the event is {levels[1]}"
        return f"{kind}; {self.link} link{self.study.pairs.band_description}"

    @property
    def mean_label(self) -> str:
        return event(self.design)

    @cached_property
    def too_few(self) -> list[str]:
        """Warnings that there are too few subjects for reliable sandwich standard errors."""
        return sandwich_problems(self, "Merge or drop those levels or terms.")

    @cached_property
    def dropout(self) -> list[str]:
        """A warning, if missed visits appear to depend on the previous response."""
        return dropout_problems(self.design)

    def announce(self) -> None:
        """Warn of the problems in the data that affect every fit of this model."""
        for problem in self.too_few:
            warn(problem, SmallSampleWarning)
        for problem in [*self.dropout, *self.aliasing]:
            warn(problem, DataWarning)

    def check_parametric(self) -> None:
        """Raise an error if the formula has s() terms, which `Lorelogram.fit` cannot estimate."""
        if self.has_smooths:
            raise FormulaError(
                "s() terms are fitted by fit_smooth or sample. Use ns() for a regression spline."
            )

    @cached_property
    def pairwise(self) -> Pairwise:
        """The pairwise likelihood, with its curvature adjusted to the sandwich information."""
        weak_prior = self.layout.prior({}).at_first_scales()
        return Pairwise.adjusted(self.design, self.link, weak_prior, self._spread)

    @property
    def _spread(self) -> Floats:
        """A rough standard error for each coordinate."""
        blocks = self.layout.blocks
        return np.repeat([block.spread for block in blocks], [block.size for block in blocks])

    def target(self, priors: Mapping[str, PriorSpec]) -> Target:
        """Return the quasi-posterior under the given priors, in the form that the samplers take.

        It is the prior times the adjusted pairwise likelihood, which stands in for a full
        likelihood because a lorelogram specifies only the margins and the pairwise odds ratios.
        """
        pairwise, prior = self.pairwise, self.joint_prior(priors)
        likelihood = partial(pairwise.value_and_gradient, self.link)
        find = partial(find_mode, likelihood, spread=self._spread, jacobian=True)
        mode = find(prior.without_mixtures(), pairwise.centre)

        def in_pymc() -> tuple["pm.Model", dict[str, Floats]]:
            from bayes_jmcm.lorelogram.pymc_model import build

            with PYTENSOR:
                return build(pairwise, self.link, self.layout, prior, mode)

        nu = np.inf  # a lorelogram has no t degrees of freedom to sample
        return Target(
            self.layout,
            prior,
            nu,
            lambda: mode,
            lambda other_prior, near: find(other_prior, near.parameters),
            partial(pairwise.native, self.link),
            in_pymc,
        )


def event(design: LorelogramDesign) -> str:
    """Return a label for the probability that the mean part models, such as ``P(y = 1)``."""
    response, levels = design.study.formula.response.text, design.levels
    return f"P({response} = {levels[1]})" if len(levels) == 2 else f"P({response} > c)"


def _blocks(design: LorelogramDesign, link: str) -> tuple[Block, ...]:
    """Return the parameter blocks: beta, alpha and, for an ordinal response, the cutpoints."""
    is_ordinal = design.cuts > 1
    # A rough standard error for every coordinate, which scales the search for the mode. A log odds
    # ratio from n pairs in four equal cells has the standard error 4 / sqrt(n), and each pair of
    # visits gives cuts^2 pairs of indicators.
    spread = 4 / (design.cuts * np.sqrt(len(design.study.pairs)))
    # An ordinal response's intercept is reported through the cutpoints, so beta leaves it out.
    mean = (Slopes if is_ordinal else Regression)(
        name="beta",
        heading=f"Mean: {link} of {event(design)}",
        terms=design.mean.terms[1:] if is_ordinal else design.mean.terms,
        part=design.mean,
        plausible=Plausible(centre=0.0, level_sd=5.0, variation_sd=5.0),
        guess=np.zeros(design.mean.size),
        spread=spread,
        unit=1.0,
    )
    association = Regression(
        name="alpha",
        heading="Association: log odds ratio",
        terms=design.association.terms,
        part=design.association,
        plausible=Plausible(centre=0.0, level_sd=5.0, variation_sd=2.5),
        guess=np.zeros(design.association.size),
        spread=spread,
        unit=1.0,
    )
    if not is_ordinal:
        return mean, association
    cutpoints = Cutpoints(
        name="cutpoints",
        heading="Cutpoints, subtracted from the mean predictor",
        terms=cut_names(design.levels),
        mean=design.mean,
        guess=np.zeros(design.cuts - 1),
        spread=spread,
        unit=_SHIFT_SD,
    )
    return mean, association, cutpoints
