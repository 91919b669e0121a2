"""A joint model's optimum, with how it was found and what it counts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_jmcm.core.joint import JointCore
from bayes_jmcm.core.mixed import refuse_across_groups
from bayes_jmcm.errors import listing
from bayes_jmcm.inference.point import Estimate
from bayes_jmcm.results.criteria import Criteria

METHODS = {
    "mle": "maximum likelihood",
    "reml": "restricted maximum likelihood",
    "map": "posterior mode",
}


@dataclass(frozen=True, eq=False)
class Optimum:
    """`absorbed` counts the coefficients that the priors determine. Old files don't say."""

    core: JointCore
    method: str
    estimate: Estimate
    is_robust: bool
    absorbed: float | None

    @property
    def converged(self) -> bool:
        return self.estimate.failure is None

    @cached_property
    def criteria(self) -> Criteria:
        core = self.core
        integrated_out = core.mean.size if self.method == "reml" else 0
        count = sum(block.size for block in core.layout.estimated) - integrated_out
        return Criteria(
            float(self.estimate.loglik),
            count - self.absorbed if self.absorbed else count,
            len(core.design.response) - integrated_out,
            core.n_subjects,
        )

    def with_sandwich(self) -> "Optimum":
        if self.is_robust:
            return self
        refuse_across_groups(self.core.design, "The sandwich", "Use the model's own errors.")
        root = self.estimate.root
        arguments = self.core.layout.arguments(self.estimate.parameters)
        scores = self.core.engine.scores(*arguments) @ root
        meat = np.linalg.qr(scores - scores.mean(axis=0), mode="r")
        return replace(self, estimate=replace(self.estimate, root=root @ meat.T), is_robust=True)

    def describe_maxima(self) -> list[str]:
        """A note, if the starts ended at several maxima."""
        if not self.estimate.maxima:
            return []
        names = {"mle": "likelihood", "reml": "restricted likelihood", "map": "posterior"}
        subject = names[self.method]
        values = listing((f"{value:.3f}" for value in self.estimate.maxima), 8)
        return [
            f"The {subject} has several maxima, with log-likelihoods {values}. This fit is at the "
            f"first, which has the highest {subject} found, and its intervals ignore the others. "
            "The usual cause is a mean part that fits badly. More starts may find a higher maximum."
        ]
