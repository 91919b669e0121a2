"""The coefficients of one linear predictor, as a block."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.part import Part
from bayes_jmcm.parameters.block import Block, by_term
from bayes_jmcm.priors.joint import JointPrior, Plausible, part_prior


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(Block):
    """Its coordinates are those of the part's orthonormal basis, and `plausible` is its default."""

    part: Part
    plausible: Plausible

    def prior(self, spec: object) -> JointPrior:
        return part_prior(self.name, spec, self.part, self.plausible)

    def term_map(self, select: Mapping[str, Floats]) -> pd.DataFrame:
        return pd.DataFrame(self.part.to_terms @ select[self.name], self.part.terms)

    def coordinate_map(self, select: Mapping[str, Floats]) -> Floats:
        return select[self.name].T @ self.part.from_terms

    def coordinates_of(self, given: object, label: str) -> Floats:
        return self.part.from_terms @ by_term(self.part.terms, given, label)
