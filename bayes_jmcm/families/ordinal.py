"""Responses on ordered levels."""

import math
from dataclasses import dataclass

import numpy as np

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.design.model.response import Ranks, Response
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.families.copula import Copula
from bayes_jmcm.likelihood.margins.base import Margin
from bayes_jmcm.likelihood.margins.levels import Levels
from bayes_jmcm.links import LINKS
from bayes_jmcm.parameters.block import Block
from bayes_jmcm.parameters.cutpoints import RisingCutpoints, Slopes, cut_names
from bayes_jmcm.parameters.regression import Regression
from bayes_jmcm.priors.defaults import Plausible


@dataclass(frozen=True)
class Ordinal(Copula):
    """Ordered levels, with ``link(P(Y > c)) = x'beta - cutpoint``, joined by a Gaussian copula.

    Parameters
    ----------
    points : int, optional
        The fewest points at which to integrate a subject's likelihood. Raise it if a result warns
        of its integration error.
    """

    links = Levels.links

    def __str__(self) -> str:
        return "ordinal"

    @property
    def margin(self) -> type[Margin]:
        return Levels

    def response(self, study: Study) -> Response:
        return Ranks.of(study)

    def mean_blocks(self, design: JointDesign, link: str) -> list[Block]:
        """Return ``beta`` and, for three or more levels, the cutpoints.

        They start from the link of the overall share of responses above each cut, with no effect of
        any covariate.
        """
        coding, part, y = design.coding, design.mean, design.response
        assert isinstance(coding, Ranks)
        cuts = LINKS[link].apply(np.mean(y[:, None] > np.arange(len(coding.names) - 1), axis=0))
        # A coefficient on the logit scale is about 1.7 times that on the probit scale.
        unit = 1.7 if link == "logit" else 1.0
        is_binary = len(cuts) == 1
        level, spread = cuts[0] - part.offset.mean(), 1.5 * unit / math.sqrt(len(y))
        mean = (Regression if is_binary else Slopes)(
            name="beta",
            heading=f"Mean: {link} of {coding.event}",
            # With cutpoints, the intercept is reported through them, and is not among the terms.
            terms=part.terms[not is_binary :],
            part=part,
            plausible=Plausible(level, 1.5 * unit, 1.5 * unit),
            guess=cuts[0] * part.constant - part.basis.T @ part.offset / len(y),
            spread=spread,
            unit=unit,
        )
        if is_binary:
            return [mean]
        cutpoints = RisingCutpoints(
            name="cutpoints",
            heading="Cutpoints, subtracted from the mean predictor",
            terms=cut_names(coding.names),
            mean=part,
            guess=cuts[1:] - cuts[0],
            spread=spread,
            unit=2 * unit,
        )
        return [mean, cutpoints]

    def separation_matrix(self, design: JointDesign, rows: Bools) -> Floats:
        rank, basis = design.response[rows].astype(int), design.mean.basis[rows]
        # A response is no less likely if the predictor rises at the cut below it, and falls at the
        # cut above it.
        top = int(design.response.max())
        shifts = np.eye(top)[:, 1:]
        above = np.hstack([basis[rank > 0], shifts[rank[rank > 0] - 1]])
        return np.vstack([above, -np.hstack([basis[rank < top], shifts[rank[rank < top]]])])
