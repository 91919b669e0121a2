"""Point fits of a joint model."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats, Seed
from bayes_jmcm.core.refusals import refuse_without_clusters
from bayes_jmcm.errors import ConvergenceWarning, SmallSampleWarning, check_choice, warn
from bayes_jmcm.inference import conflict
from bayes_jmcm.inference.point import Estimate
from bayes_jmcm.priors.learned import is_plain_shrinkage
from bayes_jmcm.priors.specs import PriorSpec, describe_priors
from bayes_jmcm.results.bootstrap import Bootstrap
from bayes_jmcm.results.corrections import small_samples
from bayes_jmcm.results.diagnostics import misfit, prior_bounds, prior_influence
from bayes_jmcm.results.joint_result import JointResult, Problem, as_problems
from bayes_jmcm.results.optimum import CORRECTIONS, METHODS, Optimum
from bayes_jmcm.results.summaries import variance_components
from bayes_jmcm.results.testing import hypotheses
from bayes_jmcm.results.testing.wald import Hypothesis, TestResult
from bayes_jmcm.results.uncertainty.base import NormalApproximation, StudentApproximation
from bayes_jmcm.results.uncertainty.effective_parameters import counts
from bayes_jmcm.results.uncertainty.point_draws import PointDraws

if TYPE_CHECKING:
    from bayes_jmcm.model import JointModel

OVERCOUNTED = (
    "This fit was saved by version 0.1.0, whose AIC and BIC count every coefficient, however far "
    "it is shrunk. Fit it again to count the effective ones."
)
_KINDS = ("model", "sandwich")


class Fit(JointResult):
    """A fit by maximum likelihood or REML, or a posterior mode.

    It comes from `JointModel.fit_mle` or `JointModel.fit_map`. Its intervals and tests use the
    normal approximation, unless you ask for `kenward_roger` or another correction.

    Attributes
    ----------
    method : {"mle", "reml", "map"}
        How the model was fitted.
    converged : bool
        Whether the gradient is zero and the Hessian negative definite.
    loglik : float
        The log-likelihood, with the 2 pi constant. After REML it is the restricted one.
    aic, bic : float
        BIC's n is the number of subjects. REML does not count the mean's coefficients, and a
        posterior mode counts effective parameters.
    jmcm_loglik, jmcm_bic : float
        As R's jmcm prints them: with no constant, and with BIC divided by the number of subjects.
    strengths : dict
        The prior precision that was learned for each smooth term or shrunk part.
    """

    def __init__(
        self,
        model: "JointModel",
        method: str,
        estimate: Estimate,
        is_robust: bool = False,
        absorbed: float | None = 0.0,
        small_sample: str | None = None,
    ) -> None:
        # The arguments after `model` are described in `Optimum`.
        self.optimum = Optimum(model.core, method, estimate, is_robust, absorbed, small_sample)
        self.method, self.estimate, self.is_robust = method, estimate, is_robust
        self.strengths, self.absorbed = estimate.strengths, absorbed
        self.converged, criteria = self.optimum.converged, self.optimum.criteria
        self.loglik, self.n_parameters = criteria.loglik, criteria.n_parameters
        self.aic, self.bic = criteria.aic, criteria.bic
        self.jmcm_loglik, self.jmcm_bic = criteria.jmcm_loglik, criteria.jmcm_bic
        centre, root, correction = estimate.parameters, self.optimum.root, self.optimum.correction
        sampler = PointDraws(model.core, centre, root, is_restricted=method == "reml")
        uncertainty = NormalApproximation(centre, root, sampler=sampler)
        if correction is not None:
            size = len(correction.root)
            uncertainty = StudentApproximation(centre, root, size, correction.df, sampler=sampler)
        super().__init__(model, uncertainty)

    @classmethod
    def announce(
        cls,
        model: "JointModel",
        method: str,
        start: Mapping[str, object] | None = None,
        starts: int | None = None,
    ) -> "Fit":
        """Fit by `method`, and warn of any problem.

        `start` has starting values, shaped like `params`. `starts` is the number of extra starts.
        """
        estimate = model.core.estimate(method, start=start, starts=starts)
        absorbed = 0.0
        if method == "map":
            # Count the parameters that the priors determine, which AIC and BIC leave out.
            edf = Optimum(model.core, method, estimate, is_robust=False, absorbed=None).edf
            absorbed = float((counts(model.core) - edf).sum())
        fit = cls(model, method, estimate, absorbed=absorbed)
        fit._warn_of_problems()
        return fit

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates with their standard errors, intervals and p-values.

        What the data don't determine is left blank.

        Parameters
        ----------
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It is indexed by ``parameter`` and ``term``, and has ``estimate``, ``stderr``, the
            limits ``lower`` and ``upper``, and the ``p_value`` for a coefficient being zero. A
            small-sample correction adds ``df``.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> fit.summary().loc["beta", ["estimate", "stderr"]].round(2)
                         estimate  stderr
        term
        Intercept           17.37    1.23
        Sex[T.Male]         -1.03    1.60
        age                  0.48    0.10
        Sex[T.Male]:age      0.30    0.13
        """
        table = super().summary(prob).rename(columns={"sd": "stderr"})
        # An unidentified parameter keeps its estimate, and gets no error or interval.
        table.loc[table.index.isin(self._unknown), table.columns[1:]] = np.nan
        return table

    @cached_property
    def _unknown(self) -> pd.Index:
        return variance_components.unidentified(self.core.layout, self.estimate)

    @cached_property
    def edf(self) -> pd.Series:
        """The effective number of parameters, by part and term. AIC and BIC use them.

        A posterior mode's is the term's share of the trace of the covariance times the information.
        A part whose default prior takes away less than half a parameter counts whole.
        """
        return self.optimum.edf

    @cached_property
    def _misfits(self) -> list[str]:
        if not self.converged:
            return []
        # Sandwich errors allow for a wrong covariance, so a robust fit skips that check.
        misfits = misfit.find(self.core, self.uncertainty, checks_spread=not self.is_robust)
        return misfits + (misfit.too_rich(self.core, self.edf) if self.strengths else [])

    @property
    def _uses_priors(self) -> bool:
        return self.method == "map" and self.converged and not self.is_robust

    @property
    def _strength_draws(self) -> dict[str, float]:
        return self.strengths

    @property
    def _priors_used(self) -> dict[str, PriorSpec]:
        return self.core.priors if self.method == "map" else {}

    def stderr(self, kind: str = "model") -> dict[str, Any]:
        """Return the standard errors.

        Parameters
        ----------
        kind : {"model", "sandwich"}
            Whether the standard errors come from the model's observed information, or from the
            sandwich, as in `robust`.

        Returns
        -------
        dict
            A Series by term for each group of parameters, shaped like `params`.
        """
        return self._by_group(self._with_errors(kind).summary()["stderr"])

    def vcov(self, kind: str = "model") -> pd.DataFrame:
        """Return the covariance matrix of the coefficients.

        Parameters
        ----------
        kind : {"model", "sandwich"}
            Whether the standard errors come from the model's observed information, or from the
            sandwich, as in `robust`.

        Returns
        -------
        DataFrame
            A square matrix, labelled by ``parameter`` and ``term``. It leaves out variance
            components and nu.
        """
        return super(Fit, self._with_errors(kind)).vcov()

    def robust(self, kind: str = "CR0") -> "Fit":
        """Return this fit with sandwich standard errors in every interval and Wald test.

        They allow for a wrong covariance model or family. The clusters are the subjects, or the
        groups of subjects that random effects of sites tie together.

        Parameters
        ----------
        kind : {"CR0", "CR2"}
            ``"CR0"`` is the sandwich with no adjustment. It needs many clusters, and warns of
            coefficients that rest on fewer than ten. After REML it is clubSandwich's CR0. After
            maximum likelihood it is Huber's sandwich of all the parameters jointly, which differs a
            little. ``"CR2"`` corrects the bias of the mean's standard errors, and gives them Bell
            and McCaffrey's degrees of freedom.

        Returns
        -------
        Fit
            The same estimates, with other standard errors.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> fit.robust("CR2").stderr()["beta"]["age"].round(3).item()
        0.066
        """
        check_choice("kind", kind, ("CR0", "CR2"))
        small_sample = "CR2" if kind == "CR2" else None
        if self.is_robust and self.optimum.small_sample == small_sample:
            return self
        estimate = self.optimum.with_sandwich().estimate
        fit = self._variant(estimate, is_robust=True, small_sample=small_sample)
        for problem in fit.sandwich_problems:
            warn(problem, SmallSampleWarning)
        return fit

    def satterthwaite(self) -> "Fit":
        """Return this fit with t and F tests of the mean, on Satterthwaite's degrees of freedom.

        The standard errors are those of generalised least squares, as in SAS and lmerTest. After
        `robust`, they are clubSandwich's CR0 or CR2. Both take the covariance parameters as known,
        so after maximum likelihood they differ a little from this fit's.

        Returns
        -------
        Fit
            The same estimates. Its tables of the mean have a column ``df``.
        """
        kind = (self.optimum.small_sample or "CR0") if self.is_robust else "satterthwaite"
        return self._variant(self.estimate, is_robust=self.is_robust, small_sample=kind)

    def kenward_roger(self) -> "Fit":
        """Return this REML fit with Kenward and Roger's standard errors, t tests and F tests.

        It is their linear form, which does not depend on how the covariance is parametrized.

        Returns
        -------
        Fit
            The same estimates. Its tables of the mean have a column ``df``.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * C(age) | C(age) | pair"
        >>> model = bj.JointModel(formula, children)
        >>> model.fit_mle(reml=True).kenward_roger().anova()["den_df"].round().tolist()
        [25.0, 23.0, 23.0]
        """
        if self.core.has_reml and (self.method != "reml" or self.is_robust):
            raise ValueError(
                "Kenward-Roger needs a fit by fit_mle(reml=True), and can't follow robust(). For "
                'other fits by fit_mle(), use satterthwaite(), or robust("CR2") for sandwich '
                "standard errors."
            )
        return self._variant(self.estimate, is_robust=False, small_sample="kenward-roger")

    def wald_test(
        self,
        terms: Hypothesis,
        parameter: str = "beta",
        *,
        kind: str = "model",
    ) -> TestResult:
        """Test that some coefficients of one part are all zero.

        It warns if there are too few subjects for the test to hold its level.

        Parameters
        ----------
        terms : str, list of str or DataFrame
            The names of coefficients or of whole terms. A DataFrame tests that the linear
            combination in each of its rows is zero, and has a column for each coefficient that it
            involves.
        parameter : {"beta", "lambda", "gamma", "zeros"}
            The part that has the coefficients: the mean, the variance, the dependence or the extra
            zeros.
        kind : {"model", "sandwich"}
            Whether the standard errors come from the model's observed information, or from the
            sandwich, as in `robust`.

        Returns
        -------
        TestResult
            The ``statistic``, ``df`` and ``p_value``. Its ``notes`` say what was tested, where that
            may surprise.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> round(fit.kenward_roger().wald_test("Sex:age").p_value, 3)
        0.033
        """
        check_choice("kind", kind, _KINDS)
        # robust() would warn about every coefficient. The test checks only those that it tests.
        optimum = self.optimum.with_sandwich() if kind == "sandwich" else self.optimum
        return hypotheses.wald(optimum).test(terms, parameter)

    def anova(self) -> pd.DataFrame:
        """Test each term of the mean, by type III hypotheses.

        As in SAS, an effect is averaged equally over the factors that it interacts with, and is
        taken where any covariates that it interacts with are 0. A number with two values counts as
        a factor.

        Returns
        -------
        DataFrame
            It has a row for each term, with ``num_df``, ``den_df``, ``F`` and ``p_value``. An
            infinite ``den_df`` means a chi-squared test.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> fit.kenward_roger().anova()["p_value"].round(3).to_dict()
        {'Sex': 0.524, 'age': 0.0, 'Sex:age': 0.033}
        """
        return hypotheses.wald(self.optimum).anova()

    def lr_test(self, other: "Fit") -> TestResult:
        """Test this fit against a nested one, by the likelihood ratio.

        It is refused unless the smaller model's mean, covariance and family are all special cases
        of the larger's. The p-value allows for one variance that the smaller model fixes at zero.

        Parameters
        ----------
        other : Fit
            A larger or smaller model, fitted to the same rows by `JointModel.fit_mle`.

        Returns
        -------
        TestResult
            The ``statistic``, ``df`` and ``p_value``. Its ``notes`` say what was tested, where that
            may surprise.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> formula = "distance | Subject | age ~ Sex * age + (1 | Subject)"
        >>> simpler = bj.JointModel(formula, children, covariance="independent").fit_mle(reml=True)
        >>> round(fit.lr_test(simpler).p_value, 2)
        0.42
        """
        return hypotheses.likelihood_ratio_test(self.optimum, other.optimum)

    def bootstrap(
        self,
        n: int = 1000,
        *,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> Bootstrap:
        """Refit the model on resamples of the subjects.

        If random effects of sites tie subjects together, whole sites are resampled.

        Parameters
        ----------
        n : int
            The number of resamples.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same result.
        n_jobs : int, optional
            The number of worker processes, as in joblib. It does not change the result.
        progressbar : bool
            Whether to show progress on standard error.

        Returns
        -------
        Bootstrap
            This fit's estimates, with every interval taken from the refits.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> refits = fit.bootstrap(50, random_seed=1, n_jobs=1, progressbar=False)
        >>> list(refits.contrast("Sex"))
        ['estimate', 'sd', 'lower', 'upper', 'p_value']
        """
        if self.core.parametrization.needs_priors:
            raise ValueError(
                'The bootstrap would make covariance="flexible" look far too precise, because '
                "its priors pull all the refits toward the same values. Use sample(), or "
                "robust() for the mean."
            )
        refuse_without_clusters(self.core.design, "The bootstrap", "Use sample().")
        return Bootstrap.run(self, n, random_seed, n_jobs, progressbar)

    @property
    def title(self) -> str:
        return f"Joint mean-covariance model: {METHODS[self.method]}"

    @property
    def facts(self) -> dict[str, str]:
        facts = super().facts
        if self.method == "map":
            facts["Priors"] = describe_priors(self.core.priors)
        facts["Log-likelihood"] = f"{self.loglik:.3f}"
        if self.core.normal_constants:
            facts["Log-likelihood"] += f" ({self.jmcm_loglik:.3f} without the constant)"
        count = f"{self.n_parameters:.1f} effective" if self.absorbed else self.n_parameters
        facts["AIC, BIC"] = f"{self.aic:.2f}, {self.bic:.2f} ({count} parameters)"
        if self.is_robust and not self.core.clusters.are_subjects:
            facts["Clusters"] = self.core.clusters.in_words()
        if self.optimum.small_sample:
            facts["Tests of the mean"] = CORRECTIONS[self.optimum.small_sample]
        elif self.is_robust:
            of_all = "sandwich (Huber's, of all parameters jointly)"
            if self.core.parametrization.needs_priors:
                of_all = "sandwich for the mean, and the model's for the covariance"
            facts["Standard errors"] = "sandwich (CR0)" if self.method == "reml" else of_all
        return facts

    @property
    def notes(self) -> list[str]:
        learned = [
            f"The shrinkage strength of {part} was set to {strength:.4g}, the mode of its marginal "
            "posterior. Standard errors take it as known."
            for part, strength in self.strengths.items()
            if is_plain_shrinkage(part)
        ]
        if self.core.has_smooths and self.converged:
            learned.append(
                "Each smooth's smoothness was set to the mode of its marginal posterior. The "
                "intervals take it as known, while sample() allows for its uncertainty."
            )
        if any(quantity.is_mixture for quantity in self.stated_priors):
            learned.append(
                "Under a mixture prior the posterior is far from normal, so these errors and "
                "intervals can be much too narrow. Use sample()."
            )
        notes = super().notes + learned + self.optimum.describe_maxima()
        notes += hypotheses.describe_intervals(self.optimum)
        if self.converged:
            centre = self.estimate.parameters
            notes += variance_components.describe_boundaries(self.core, centre, self._unknown)
        return [*notes, OVERCOUNTED] if self.counts_shrunk_coefficients else notes

    @property
    def counts_shrunk_coefficients(self) -> bool:
        # Only a file saved by version 0.1.0 lacks `absorbed`. See `OVERCOUNTED`.
        chosen = (self.core.priors.get(name) for name in self.core.parts)
        return self.absorbed is None and any(prior not in (None, "flat") for prior in chosen)

    @cached_property
    def sandwich_problems(self) -> list[str]:
        # These are the reasons to distrust sandwich or bootstrap errors for this design.
        advice = "Use the model-based standard errors or the posterior, or merge small levels."
        is_cr2 = self.optimum.small_sample == "CR2"
        problems = small_samples.sandwich_problems(self.core, advice, is_cr2)
        return problems + (
            prior_influence.ignored_by_resampling(self.core, self.edf)
            if self.method == "map"
            else []
        )

    @property
    def _problems(self) -> list[Problem]:
        modes = conflict.describe_for_fit(self.estimate.conflicting, self.core.prior)
        problems = as_problems(self._at_bounds + modes, ConvergenceWarning) + super()._problems
        if self.converged:
            of_sandwich = self.sandwich_problems if self.is_robust else []
            return problems + as_problems(of_sandwich, SmallSampleWarning)
        failure = Problem(
            f"The fit did not converge: {self.estimate.failure}. The estimates are the last point "
            "reached, and have no standard errors. The data may not support this many variance "
            "and dependence parameters: try fewer, or fit_map with a shrinkage prior.",
            ConvergenceWarning,
        )
        # The parametrization may recognise the cause in the dependence at the last point.
        dependence = self.core.process.dependence(self.estimate.parameters)
        causes = self.core.parametrization.explain_failure(dependence)
        return [failure, *problems, *as_problems(causes, ConvergenceWarning)]

    @cached_property
    def _at_bounds(self) -> list[str]:
        """A message for each prior at whose bound the posterior mode lies."""
        if self.method != "map":
            return []
        return prior_bounds.reached(self.core.prior, self.core.nu, self.estimate)

    def _variant(self, estimate: Estimate, *, is_robust: bool, small_sample: str | None) -> "Fit":
        """Return a fit of this model by this method, with another kind of standard error."""
        return Fit(self.model, self.method, estimate, is_robust, self.absorbed, small_sample)

    def _with_errors(self, kind: str) -> "Fit":
        """Return this fit, or its robust version if `kind` asks for the sandwich."""
        check_choice("kind", kind, _KINDS)
        return self.robust() if kind == "sandwich" and not self.is_robust else self

    def _judge_contrasts(self, rows: Floats) -> list[str]:
        return hypotheses.judge_contrasts(self.optimum, rows)
