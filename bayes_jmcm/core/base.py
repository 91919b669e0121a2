"""What means, contrasts, Wald tests and summaries need of any model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.model.estimability import Estimability
from bayes_jmcm.design.model.groupings import Clusters
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.parameters.layout import Layout
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.on_means import with_quantities
from bayes_jmcm.priors.quantities import Quantity
from bayes_jmcm.priors.specs import OnContrast, OnMean, PriorSpec


class Core(ABC):
    """The interface that joint models and lorelograms both give to their results.

    Attributes
    ----------
    link : str
        The link of the mean part, whose block is ``beta``.
    layout : Layout
        The position of each named block of parameters in the parameter vector.
    """

    link: str
    layout: Layout

    @property
    def usual_scale(self) -> str:
        """The default scale of the marginal means: ``"link"`` or ``"response"``.

        It is the link's scale for discrete responses, and the response's for continuous ones.
        """
        return "link"

    @property
    @abstractmethod
    def study(self) -> Study:
        """The data that the formula uses, as sorted visits and pairs of visits."""

    @property
    @abstractmethod
    def parts(self) -> dict[str, Part]:
        """The linear predictors, under the names of their blocks."""

    @property
    @abstractmethod
    def description(self) -> str:
        """The model's settings in one line of text, such as its family and its link."""

    @property
    @abstractmethod
    def mean_label(self) -> str:
        """What the mean part models before its link, such as ``mean y`` or ``P(y = 1)``."""

    @property
    def mean(self) -> Part:
        """The mean's linear predictor, which holds the design of the fixed effects."""
        return self.parts["beta"]

    @property
    def n_subjects(self) -> int:
        return len(self.study.visits.subjects)

    @property
    def clusters(self) -> Clusters:
        """The independent sets of subjects. By default each subject is a cluster.

        In a joint model, a random effect of a grouping such as the site puts its subjects in one.
        """
        return Clusters.of_subjects(self.study)

    @cached_property
    def estimability(self) -> dict[str, Estimability]:
        """For each of the `parts`, which functions of its coefficients the data determine."""
        return {name: Estimability.of(self.study, part) for name, part in self.parts.items()}

    @cached_property
    def aliasing(self) -> list[str]:
        """A sentence for each part that has terms which the data can't tell apart."""
        return [
            sentence
            for name, estimability in self.estimability.items()
            if estimability.aliased.size
            for sentence in estimability.describe(self.parts[name])
        ]

    @property
    def has_smooths(self) -> bool:
        """Whether any part has a penalised spline, which a formula writes as ``s()``."""
        return any(part.curves for part in self.parts.values())

    def quantities(self, priors: Mapping[str, PriorSpec]) -> list[Quantity]:
        """Return the marginal means and contrasts that have a prior under ``priors["means"]``."""
        specs = cast(list[OnMean | OnContrast], priors.get("means", []))
        if "cutpoints" in self.layout.spans and any(isinstance(each, OnMean) for each in specs):
            raise ValueError(
                "An ordinal response has a mean for each cutpoint, so OnMean names no single one. "
                "Use OnContrast, which is the same at every cutpoint."
            )
        return [Quantity.of(x, self.study, self.mean, self.estimability["beta"]) for x in specs]

    def joint_prior(self, priors: Mapping[str, PriorSpec]) -> JointPrior:
        """Return the prior on all the coordinates, from the `priors` that the user gave."""
        prior, quantities = self.layout.prior(priors), self.quantities(priors)
        return (
            with_quantities(prior, self.layout.spans["beta"], quantities) if quantities else prior
        )

    def shifts(self, points: Floats) -> tuple[pd.Index | None, Floats]:
        """Return an ordinal response's cutpoint labels, and each cutpoint's shift of the predictor.

        Each row of `points` is a parameter vector, such as a posterior draw. The mean's intercept
        is minus the first cutpoint c_1, so link(P(Y > k)) is the predictor plus the shift
        c_1 - c_k.

        The shifts have shape (points, cutpoints). Other responses give None and one column of
        zeros, so that a caller can add the shifts whatever the response is.
        """
        if "cutpoints" not in self.layout.spans:
            return None, np.zeros((len(points), 1))
        labels = pd.Index(self.layout.term_maps["cutpoints"].index, name="cutpoint")
        # The block holds only the later shifts, since the first is always 0.
        return labels, np.pad(self.layout.of("cutpoints", points), ((0, 0), (1, 0)))
