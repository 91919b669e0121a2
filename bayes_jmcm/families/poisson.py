"""Counts whose variance is their mean, with or without extra zeros."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit, logit

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.design.formula.parser import Formula, parse_zeros
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.design.model.response import Response, WholeNumbers
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.errors import DataError
from bayes_jmcm.families.copula import Copula
from bayes_jmcm.families.counted import NO_EXCESS, pearson_caution, starting_coordinates
from bayes_jmcm.likelihood.margins.base import Margin
from bayes_jmcm.likelihood.margins.counts import Counts
from bayes_jmcm.likelihood.margins.extra_zeros import ExtraZeros
from bayes_jmcm.parameters.block import Block
from bayes_jmcm.parameters.regression import Regression
from bayes_jmcm.priors.defaults import Plausible


@dataclass(frozen=True)
class Poisson(Copula):
    """Counts with a log mean, joined by a Gaussian copula.

    Parameters
    ----------
    points : int, optional
        The fewest points at which to integrate a subject's likelihood. Raise it if a result warns
        of its integration error.
    zero_inflated : bool or str
        Whether a share of the responses are extra zeros. Terms such as ``"arm + time"`` give the
        logit of that share a formula, whose coefficients are reported as ``zeros``. The mean part
        is the log of the overall mean, extra zeros included.
    """

    zero_inflated: bool | str = field(default=False, kw_only=True)

    links = Counts.links

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.zero_inflated, bool | np.bool_ | str) or self.zero_inflated == "":
            raise ValueError(
                "zero_inflated must be True, False, or terms for the logit of the share of extra "
                f'zeros, such as "arm": {self.zero_inflated!r}'
            )

    def __str__(self) -> str:
        return f"{self._prefix}Poisson"

    @property
    def _prefix(self) -> str:
        return "zero-inflated " if self.zero_inflated else ""

    @property
    def margin(self) -> type[Margin]:
        return ExtraZeros if self.zero_inflated else Counts

    def completed(self, formula: Formula) -> Formula:
        if not self.zero_inflated:
            return formula
        terms = self.zero_inflated if isinstance(self.zero_inflated, str) else "1"
        return replace(formula, zeros=parse_zeros(terms))

    def response(self, study: Study) -> Response:
        return WholeNumbers(study.formula.response)

    def adapted(self, design: JointDesign) -> JointDesign:
        if self.zero_inflated and design.response.min() > 0:
            raise DataError(
                f"No value of {design.study.formula.response.text!r} is zero, so there are no "
                "extra zeros to estimate. Leave zero_inflated out."
            )
        return super().adapted(design)

    def mean_blocks(self, design: JointDesign, link: str) -> list[Block]:
        """Return ``beta``, which starts at a Poisson GLM's fit, and any block of extra zeros."""
        y, part = design.response, design.mean
        # The default prior centres the predictor's average, without the offset, at this value.
        log_rate = math.log(y.mean()) - part.offset.mean()
        is_wide = self.has_dispersion or bool(self.zero_inflated)
        mean = Regression(
            name="beta",
            heading="Log mean" + (", extra zeros included" if self.zero_inflated else ""),
            terms=part.terms,
            part=part,
            plausible=Plausible(log_rate, 2.5, 2.5),
            guess=starting_coordinates(design, link),
            # The log of a mean of n independent counts has a variance near (1 / mu + alpha) / n.
            # The dispersion alpha is 0 for Poisson counts, and is otherwise taken to be 1.
            spread=math.sqrt((1 / y.mean() + is_wide) / len(y)),
            unit=1.0,
        )
        if design.zeros is None:
            return [mean]
        # The fit starts from half of the zeros being extra, or more if Poisson counts have fewer.
        expected = np.mean(np.exp(-np.exp(part.basis @ mean.guess + part.offset)))
        share = np.mean(y == 0) - min(expected, np.mean(y == 0) / 2)
        zeros = Regression(
            name="zeros",
            heading="Extra zeros: logit of their share",
            terms=design.zeros.terms,
            part=design.zeros,
            plausible=Plausible(-1.0, 1.5, 1.5),
            guess=logit(share) * design.zeros.constant,
            spread=4 / math.sqrt(len(y)),
            unit=1.0,
        )
        return [mean, zeros]

    def separation_matrix(self, design: JointDesign, rows: Bools) -> Floats:
        """Return A such that, if A d >= 0, a step along d lowers the likelihood of none of `rows`.

        The predictor may fall at a count of zero, and must stay as it is at any other count. So
        each row x of the basis gives -x'd >= 0, and one with a positive count also gives x'd >= 0.
        """
        basis = design.mean.basis
        return np.vstack([-basis[rows], basis[rows & (design.response > 0)]])

    def cautions(self, margin: Margin, design: JointDesign) -> list[str]:
        cautions = self._cautions_on_spread(margin, design)
        if margin.zeros_logit is not None and expit(margin.zeros_logit.min()) < NO_EXCESS:
            cautions.append(
                "The share of extra zeros runs to zero, for some responses or all, so it has no "
                "finite logit: those counts have no more zeros than the distribution itself gives. "
                "Leave zero_inflated out, give it fewer terms, or use sample()."
            )
        return cautions

    def _as_argument(self, name: str) -> str:
        """Return the argument that gives the family `name` the same extra zeros as this one."""
        zeros = f'"{self.zero_inflated}"' if isinstance(self.zero_inflated, str) else True
        return f"family=bj.{name}(zero_inflated={zeros})"

    def _cautions_on_spread(self, margin: Margin, design: JointDesign) -> list[str]:
        """Return a warning if the counts are over- or underdispersed about the fitted `margin`."""
        wider = 'family="negative_binomial", or family=bj.Poisson(zero_inflated=True)'
        if self.zero_inflated:
            wider = self._as_argument("NegativeBinomial")
        return pearson_caution(margin, design, str(self), wider)
