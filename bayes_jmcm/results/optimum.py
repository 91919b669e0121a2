"""A joint model's point estimate, with its information criteria and its kind of standard error."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.core.refusals import refuse_without_clusters
from bayes_jmcm.design.model.groupings import summing_matrix
from bayes_jmcm.errors import listing
from bayes_jmcm.inference.point import Estimate
from bayes_jmcm.parameters.layout import MEAN_BLOCKS
from bayes_jmcm.results.corrections.base import Correction
from bayes_jmcm.results.corrections.few_groups import Grouping
from bayes_jmcm.results.corrections.model_based import KenwardRoger, Satterthwaite
from bayes_jmcm.results.corrections.sandwich import Sandwich
from bayes_jmcm.results.corrections.whole_covariance import WholeCovariance
from bayes_jmcm.results.criteria import Criteria
from bayes_jmcm.results.uncertainty.effective_parameters import counts, effective_in_joint

METHODS = {
    "mle": "maximum likelihood",
    "reml": "restricted maximum likelihood",
    "map": "posterior mode",
}

CORRECTIONS = {
    "satterthwaite": "Satterthwaite's degrees of freedom",
    "kenward-roger": "Kenward-Roger errors and degrees of freedom (linear)",
    "CR0": "sandwich (CR0), with Bell-McCaffrey degrees of freedom",
    "CR2": "sandwich (CR2), with Bell-McCaffrey degrees of freedom",
}


@dataclass(frozen=True, eq=False)
class Optimum:
    """The numbers behind a `Fit`, which the tests and the corrections work from.

    Attributes
    ----------
    core : JointCore
        The model that was fitted.
    method : str
        A key of `METHODS`.
    estimate : Estimate
        Its `parameters` are the mean's coordinates, those of the other blocks, and last log nu,
        where nu is the t family's degrees of freedom. Its `root` has a row for each parameter. A
        *root* of a covariance matrix C is any R with R R' = C, and need not be square.
    is_robust : bool
        Whether ``estimate.root`` is a root of the sandwich covariance.
    absorbed : float or None
        The number of coefficients minus their effective number, which is how many the priors
        determine. It is None for a fit that was saved by version 0.1.0.
    small_sample : str or None
        A key of `CORRECTIONS`. A correction changes `root`, and leaves `estimate` as it is.
    """

    core: JointCore
    method: str
    estimate: Estimate
    is_robust: bool
    absorbed: float | None
    small_sample: str | None = None

    @property
    def converged(self) -> bool:
        return self.estimate.failure is None

    @cached_property
    def criteria(self) -> Criteria:
        """The log-likelihood, AIC and BIC.

        REML integrates out the mean's p coefficients. They then don't count as parameters, and the
        likelihood is that of n - p error contrasts. For a posterior mode, the count is the
        effective number of parameters, unless `absorbed` is None.
        """
        core = self.core
        integrated_out = core.mean.size if self.method == "reml" else 0
        count = sum(block.size for block in core.layout.estimated) - integrated_out
        n_parameters = count - self.absorbed if self.absorbed else count
        # This counts the terms -log(2 pi) / 2 in the log-likelihood, which R's jmcm leaves out.
        n_constants = core.normal_constants - integrated_out
        return Criteria(float(self.estimate.loglik), n_parameters, n_constants, core.n_subjects)

    @cached_property
    def edf(self) -> pd.Series:
        """The effective number of parameters, by part and term.

        A prior that shrinks a term's coefficients makes each count as less than one. After ML or
        REML, or a search that did not converge, each counts as one.
        """
        if self.method != "map" or not self.converged:
            return counts(self.core)
        estimate = self.estimate
        if self.is_robust:
            # The sandwich has replaced the model's own covariance, which the count needs.
            estimate = self.core.estimate("map", near=estimate.parameters)
        return effective_in_joint(self.core, estimate.parameters, estimate.root)

    def with_sandwich(self) -> "Optimum":
        """Return this optimum with the sandwich covariance C S' S C.

        C is the model's covariance of the estimates, and S has a row of centred scores for each
        cluster. A cluster is a subject, or a group of subjects that random effects tie together.
        Its score is the gradient of its log-likelihood.
        """
        if self.is_robust:
            return self
        refuse_without_clusters(
            self.core.design, "The sandwich", "Use the model-based standard errors."
        )
        root = self.estimate.root
        arguments = self.core.layout.arguments(self.estimate.parameters)
        # With C = R R', the triangular factor T of S R makes R T' a root of the sandwich.
        scores = self.core.engine.scores(*arguments) @ root
        scores = summing_matrix(self.core.clusters.of_subject) @ scores
        # The scores are centred because they sum to zero only at a maximum of the likelihood.
        meat = np.linalg.qr(scores - scores.mean(axis=0), mode="r")
        sandwich = root @ meat.T
        if self.core.parametrization.needs_priors:
            # A parameter that its prior settles hardly varies between samples, and the sandwich
            # would take that for precision. So the covariance's parameters keep the model's errors.
            layout = self.core.layout
            names = np.repeat([block.name for block in layout], [block.size for block in layout])
            is_of_mean = np.isin(names, MEAN_BLOCKS)[:, None]
            sandwich = np.hstack([sandwich * is_of_mean, root * ~is_of_mean])
        estimate = replace(self.estimate, root=sandwich)
        return replace(self, estimate=estimate, is_robust=True, small_sample=None)

    @cached_property
    def correction(self) -> Correction | None:
        """The small-sample correction that `small_sample` names, if any.

        It gives the covariance of the mean's estimates, and degrees of freedom for their tests.
        """
        if self.small_sample is None:
            return None
        if self.method == "map" or not self.core.has_reml:
            raise ValueError(
                "Small-sample corrections need a fit by fit_mle, with the normal family, the "
                "identity link and no s(). The posterior from sample() allows for the estimated "
                "covariance."
            )
        if not self.converged:
            raise ValueError("A fit that did not converge has no standard errors to correct.")
        # This is the fitted covariance V of all the responses, and not that of the estimates.
        whole = WholeCovariance(self.core, self.estimate.parameters)
        if self.is_robust:
            return Sandwich(whole, is_unbiased=self.small_sample == "CR2")
        # Both differentiate V along the columns of the root. In those directions the covariance
        # parameters' estimates are uncorrelated, and have variance 1.
        kind = KenwardRoger if self.small_sample == "kenward-roger" else Satterthwaite
        return kind(whole, self.estimate.parameters, self._covariance_parameter_root.T)

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The groupings of random effects, such as sites, that tie subjects together."""
        return Grouping.all_of(self.core.design)

    @cached_property
    def root(self) -> Floats:
        """A matrix R such that R R' is the covariance of the estimates, after any correction.

        After a correction R is block diagonal, and the mean's block comes first. The mean's
        estimates are then taken as uncorrelated with the others. If the fit did not converge, R
        has NaN in place of each entry that is not zero.
        """
        root = self.estimate.root
        if self.correction is not None:
            n_others = len(root) - len(self.correction.root)
            mean_root = np.pad(self.correction.root, ((0, n_others), (0, 0)))
            return np.hstack([mean_root, self._covariance_parameter_root])
        # Curvature away from a maximum says nothing about uncertainty.
        return root if self.converged else np.where(root == 0, 0.0, np.nan)

    @property
    def _covariance_parameter_root(self) -> Floats:
        """A root of the covariance matrix of the covariance parameters' estimates alone.

        Those parameters lie between the mean's coordinates and log nu, which comes last. The rows
        for the mean and log nu are zero, so that the root still has a row for every parameter.
        """
        size = self.core.mean.size
        # Let B be their rows of the full root. If B' = Q T, then T' T = B B', so T' is also a root,
        # and it has at most one column for each covariance parameter.
        others = np.linalg.qr(self.estimate.root[size:-1].T, mode="r").T
        return np.pad(others, ((size, 1), (0, 0)))

    def describe_maxima(self) -> list[str]:
        """Return a note if the optimiser's starts ended at several maxima."""
        if not self.estimate.maxima:
            return []
        names = {"mle": "likelihood", "reml": "restricted likelihood", "map": "posterior"}
        surface = names[self.method]
        values = listing((f"{value:.3f}" for value in self.estimate.maxima), 8)
        return [
            f"The {surface} has several maxima, with log-likelihoods {values}. This fit is at the "
            f"first, which has the highest {surface} found, and its intervals ignore the others. "
            "The usual cause is a mean part that fits badly. More starts may find a higher maximum."
        ]
