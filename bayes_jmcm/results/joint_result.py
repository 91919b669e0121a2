"""The workflow after a joint model is fitted, written once for fits, bootstraps and posteriors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr

from bayes_jmcm.arrays import At, Data, Floats, Seed
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.design.model.random_effects import nested_ids
from bayes_jmcm.design.study.schedule import Times
from bayes_jmcm.errors import ConvergenceWarning, DataWarning, PriorWarning, check_choice, warn
from bayes_jmcm.likelihood.engine import Engine
from bayes_jmcm.results.base import Result, as_text
from bayes_jmcm.results.diagnostics.accuracy import Accuracy
from bayes_jmcm.results.diagnostics.count_bias import biased_mean
from bayes_jmcm.results.diagnostics.prior_influence import Influence
from bayes_jmcm.results.prediction import discrete_forecast, forecast
from bayes_jmcm.results.prediction.groups import Groups
from bayes_jmcm.results.prediction.known_groups import KnownGroups
from bayes_jmcm.results.prediction.new_groups import NewGroups
from bayes_jmcm.results.summaries import (
    curves,
    group_effects,
    odds_ratios,
    random_effects,
    subjects,
    variance_components,
)
from bayes_jmcm.results.summaries.discrete_residuals import residuals as discrete_residuals
from bayes_jmcm.results.summaries.regressogram import regressogram

if TYPE_CHECKING:
    from bayes_jmcm.model import JointModel

# Above this many degrees of freedom, a note says that the t family is in effect normal.
_AS_GOOD_AS_NORMAL = 200
# The advice that ends a refusal to compute something for a discrete family.
_LATENT = "correlation() gives the latent correlation."
_MARGINAL = (
    "Its random effects only shape the latent correlation, and add nothing to a subject's mean. "
    "For one subject's own forecast, give predict a history."
)


@dataclass(frozen=True)
class Problem:
    """A reason to distrust a result, and the category of the warning that reports it."""

    text: str
    category: type[Warning]


def as_problems(texts: list[str], category: type[Warning]) -> list[Problem]:
    return [Problem(text, category) for text in texts]


class JointResult(Result):
    """What a fit, a bootstrap and a posterior of a joint model share."""

    model: "JointModel"
    core: JointCore

    @property
    def n_observations(self) -> int:
        return len(self.core.design.response)

    @property
    def nu(self) -> float:
        """The degrees of freedom, which are infinite for the normal family."""
        return float(self.core.layout.nu(self.uncertainty.typical).mean())

    def covariance(self, subject: object = None) -> pd.DataFrame:
        """Return the covariance matrix of one subject's responses.

        A posterior gives its mean. Under the t family this is ``nu / (nu - 2)`` times `scale`. A
        missed visit that has no weight takes the median weight, and one that lacks a covariate of
        its variance is left blank.

        Parameters
        ----------
        subject : optional
            A subject's id. By default it is the first subject who has the most visits.

        Returns
        -------
        DataFrame
            A square matrix, whose rows and columns are labelled by the subject's times.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> fit.covariance("M01").round(1)
        time  8.0   10.0  12.0  14.0
        time
        8.0    5.0   3.2   3.1   3.1
        10.0   3.2   5.0   3.3   3.4
        12.0   3.1   3.3   5.2   3.7
        14.0   3.1   3.4   3.7   5.8
        """
        self.core.refuse_discrete("covariance()", _LATENT)
        if self.nu <= 2:
            raise ValueError(f"With nu = {self.nu:.3g} the covariance is infinite. Use scale().")
        return self.scale(subject) / (1 - 2 / self.nu)

    def scale(self, subject: object = None) -> pd.DataFrame:
        """Return one subject's scale matrix, which the variance and dependence parts model.

        It differs from `covariance` only under the t family.

        Parameters
        ----------
        subject : optional
            A subject's id. By default it is the first subject who has the most visits.

        Returns
        -------
        DataFrame
            A square matrix, whose rows and columns are labelled by the subject's times.
        """
        self.core.refuse_discrete("scale()", _LATENT)
        return subjects.average_matrix(self.core, self.uncertainty, subject, standardise=False)

    def correlation(self, subject: object = None) -> pd.DataFrame:
        """Return the correlation matrix of one subject's responses.

        Under a discrete family it is the correlation of the latent normal values.

        Parameters
        ----------
        subject : optional
            A subject's id. By default it is the first subject who has the most visits.

        Returns
        -------
        DataFrame
            A square matrix, whose rows and columns are labelled by the subject's times.
        """
        return subjects.average_matrix(self.core, self.uncertainty, subject, standardise=True)

    def components(self, subject: object = None) -> subjects.Components:
        """Return one subject's design matrices, predictors and Cholesky factor, at the estimate.

        Parameters
        ----------
        subject : optional
            A subject's id. By default it is the first subject who has the most visits.

        Returns
        -------
        Components
            The pieces that R's ``getJMCM`` gives.
        """
        self.core.refuse_discrete("components()", _LATENT)
        return subjects.components(self.core, self.uncertainty, subject)

    def variance_components(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the standard deviations and correlations of the random effects.

        The table also has the sd of any nugget, and the residuals' sd, range or correlation if that
        is one number. Under the t family all of these describe the scale matrix. With
        ``covariance="flexible"``, the last rows give each source's share of a response's variance,
        averaged over the responses.

        Parameters
        ----------
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It is indexed by ``group`` and ``component``, and has ``estimate``, its standard error
            or posterior sd ``sd``, and the limits ``lower`` and ``upper``.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> fit.variance_components().loc["Subject", "estimate"].round(2).to_dict()
        {'sd(Intercept)': 2.41, 'cor(Intercept, age)': -0.67, 'sd(age)': 0.18}
        """
        of_groups = self._group_sd_table(prob)
        return variance_components.table(
            self.core, self.uncertainty, self._unknown, of_groups, prob
        )

    @property
    def _strength_draws(self) -> Mapping[str, float | Floats]:
        """The draws of each learned strength in a posterior, or its estimate in a point fit."""
        return {}

    def _group_sd_table(self, prob: float) -> pd.DataFrame | None:
        """Return the sds of the groups whose effects are parameters, if the model has any."""
        if (block := self.core.layout.group_effects) is None:
            return None
        return group_effects.sd_table(block, self._strength_draws, prob)

    def _estimates(self, prob: float) -> pd.DataFrame:
        table, sds = super()._estimates(prob), self._group_sd_table(prob)
        if sds is None:
            return table
        labels = [("random", ": ".join(label)) for label in sds.index]
        table = pd.concat([table, sds.set_axis(pd.MultiIndex.from_tuples(labels))])
        # These rows join any others of the random effects.
        order = np.argsort(pd.factorize(table.index.get_level_values(0))[0], kind="stable")
        return table.iloc[order].rename_axis(["parameter", "term"])

    @property
    def headings(self) -> dict[str, str]:
        return {"random": "Random effects"} | super().headings

    def random_effects(
        self, group: str | None = None, *, prob: float | None = None
    ) -> pd.DataFrame:
        """Predict the random effects of each subject or group. These are the BLUPs of ``ranef``.

        Parameters
        ----------
        group : str, optional
            The grouping, such as ``"site"``. By default it is the subject, or else the only
            grouping.
        prob : float, optional
            The probability of intervals for the effects, which allow for the uncertainty of the
            parameters. By default there are none.

        Returns
        -------
        DataFrame
            It has a row for each subject or group, and a column for each effect. With `prob`, it
            has a row for each effect of each, with ``estimate``, its standard error or posterior sd
            ``sd``, and the limits ``lower`` and ``upper``.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> fit.random_effects().loc["M01"].round(2).to_dict()
        {'Intercept': 1.58, 'age': 0.08}
        """
        group, block = random_effects.chosen_group(self.core, group), self.core.layout.group_effects
        if block is not None and any(column.group == group for column in block.columns):
            return group_effects.effects_table(self.core, block, self.uncertainty, group, prob)
        self.core.refuse_discrete("Predicting a subject's random effects", _MARGINAL)
        if any(block == "random" for block, _ in self._unknown):
            warn(
                "The data don't determine the variance of these effects, so other predictions of "
                "them would fit equally well. See the notes.",
                DataWarning,
            )
        return random_effects.random_effects(self.core, self.uncertainty, group, prob)

    @property
    def _unknown(self) -> pd.Index:
        """The labels in `summary` of the parameters that the data don't identify."""
        return pd.Index([])

    def residuals(self, kind: str = "raw", *, random_seed: Seed = None) -> pd.Series:
        """Return the residuals at the estimate.

        Parameters
        ----------
        kind : {"raw", "pearson", "whitened", "conditional", "quantile"}
            ``"raw"`` is the response minus its mean. ``"pearson"`` divides that by the response's
            sd, and ``"whitened"`` by the subject's Cholesky factor, which leaves the residuals
            uncorrelated. Under the t family both use the scale matrix, and so follow a t
            distribution. ``"conditional"`` subtracts the predicted random effects, as lme4 does.
            ``"quantile"`` is the normal score of each response in its marginal distribution. For a
            discrete family, quantile and whitened residuals are randomised, and are standard normal
            if the model is right.
        random_seed : int or numpy.random.Generator, optional
            The seed of a discrete family's randomised residuals.

        Returns
        -------
        Series
            It has the data's index, and is NaN where there is no response.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> fit.residuals("whitened").std().round(1).item()
        1.0
        """
        check_choice("kind", kind, ("raw", "pearson", "whitened", "conditional", "quantile"))
        if kind == "conditional" and self.core.design.effects:
            self.core.refuse_discrete("A conditional residual", _MARGINAL)
        if self.core.family.is_discrete:
            return discrete_residuals(self.core, self.uncertainty.centre, kind, random_seed)
        if kind == "quantile":
            pearson = self.residuals("pearson").rename(kind)
            # This is Phi^-1(F_t(pearson)), computed in the lower tail to keep its precision.
            return -np.sign(pearson) * ndtri(stdtr(self.nu, -pearson.abs()))
        if kind == "conditional":
            return random_effects.conditional_residuals(self.core, self.uncertainty)
        return subjects.residuals(self.core, self.uncertainty, kind)

    def subject_weights(self) -> pd.DataFrame:
        """Measure how far each subject is from the model, to find outlying subjects.

        Returns
        -------
        DataFrame
            It has a row for each subject, with their number of ``responses``, their squared
            Mahalanobis ``distance`` and its ``p_value``, and their ``weight``. The t family gives
            an outlying subject a weight well below 1, and the normal family gives every subject 1.
        """
        self.core.refuse_discrete("A subject's distance", "Use log_density or residuals.")
        return subjects.weights(self.core, self.uncertainty)

    def curves(self, *, at: At | None = None, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the fitted functions of time and of lag, with pointwise bands.

        Under the t family the variance is that of the scale matrix. With weights it is that of the
        median weight, and the mean is at the median of an offset's columns. `at` can set either.

        Parameters
        ----------
        at : dict, optional
            Values of covariates. By default a factor is at its first level, and a number at its
            median.
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It has ``curve``, ``x``, ``estimate``, ``lower`` and ``upper``. For the curves
            ``"mean"`` and ``"log_variance"``, x is the time. For ``"dependence"``, and for
            ``"correlation"`` with the first visit, it is the lag. Zero-inflated counts add
            ``"zeros"``, the share of extra zeros.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> fit.curves(at={"Sex": "Male"})["curve"].unique().tolist()
        ['mean', 'log_variance', 'correlation']
        """
        return curves.curves(self.core, self.uncertainty, at or {}, prob)

    def lorelogram(self, *, at: At | None = None, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the log odds ratio between two responses that a binary or ordinal model implies.

        At each lag it is averaged over the pairs of visits of the subject who has the most. It
        depends on the two probabilities too, so with irregular times the curve can be jagged.

        Parameters
        ----------
        at : dict, optional
            Values of covariates. By default a factor is at its first level, and a number at its
            median.
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It is indexed by ``lag``, and has ``estimate``, its standard error or posterior sd
            ``sd``, and the limits ``lower`` and ``upper``.
        """
        return odds_ratios.lorelogram(self.core, self.uncertainty, at or {}, prob)

    def regressogram(self, bins: int | None = None) -> pd.DataFrame:
        """Estimate the log variances and the dependence parameters with no model for their shape.

        These are the sample values to set beside `curves`. Balanced data give the decomposition of
        the residuals' sample covariance, with the divisor n. For other data, each value is a step
        of a step function of time or lag that is fitted to the residuals.

        Parameters
        ----------
        bins : int, optional
            The number of steps. Giving it makes balanced data use steps too.

        Returns
        -------
        DataFrame
            It has ``curve``, which is ``"log_variance"`` or ``"dependence"``, the time or lag
            ``x``, and the sample ``value``.
        """
        self.core.refuse_discrete("A regressogram", "Use plots.variogram_check.")
        return regressogram(self.core, self.uncertainty, bins)

    def predict(
        self,
        new: Data = None,
        *,
        history: Data = None,
        schedule: Times | None = None,
        prob: float = 0.95,
        parameter_uncertainty: bool = True,
        known_groups: bool = False,
    ) -> pd.DataFrame:
        """Forecast new responses, given any earlier responses of the same subjects.

        Parameters
        ----------
        new : DataFrame, optional
            The rows to predict. By default they are the fitted rows. Each row's forecast depends on
            that row and on the history, and never on the other rows. A response column is ignored,
            and with no history no id is needed.
        history : DataFrame, optional
            Responses that have been seen. Each subject's forecast is conditional on their own,
            which is how their random effects enter. With none, every subject is a new one, even if
            they were in the fit.
        schedule : list, optional
            These subjects' planned times, if the fitted subjects did not all keep to one schedule.
        prob : float
            The probability that each interval covers.
        parameter_uncertainty : bool
            Whether the forecast allows for the uncertainty of the parameters. If not, they are held
            at their estimates.
        known_groups : bool
            Whether to use what the fit learned of each row's site, or other grouping, as lme4's
            ``predict`` does. By default each subject is in a new site.

        Returns
        -------
        DataFrame
            It has the index of `new`, and the forecast's ``mean``, ``sd``, and prediction limits
            ``lower`` and ``upper``. For a binary response the four describe the *probability* of
            the event, and for an ordinal one that of each ``level``. Under the t family, a
            posterior's ``sd`` takes 1 / nu at its mean.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> boy = children.query("Subject == 'M01'")
        >>> fit.predict(boy.tail(1), history=boy.head(3)).round(1)
           mean   sd  lower  upper
        3  29.5  1.7   26.2   32.8
        """
        groups = self._groups(known_groups, parameter_uncertainty)
        return self._forecasts.predict(groups, new, history, schedule, prob)

    def simulate(
        self,
        n: int = 1,
        new: Data = None,
        *,
        schedule: Times | None = None,
        random_seed: Seed = None,
        parameter_uncertainty: bool = True,
        known_groups: bool = False,
    ) -> pd.DataFrame:
        """Simulate new responses from the fitted model.

        A subject's rows are drawn together, and any scheduled visits that they skip are integrated
        out. Each data set has its own parameters: a posterior's draw, a bootstrap's refit, or a
        draw from a point fit's normal approximation that the likelihood does not rule out.

        Parameters
        ----------
        n : int
            The number of data sets.
        new : DataFrame, optional
            The rows to simulate. By default they are the fitted rows. Rows with no id are one
            subject's, or several subjects' if they repeat a time.
        schedule : list, optional
            These subjects' planned times, as in `predict`.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same result.
        parameter_uncertainty : bool
            Whether each data set has its own parameters. If not, all use the estimates.
        known_groups : bool
            Whether to use the fitted effect of each row's site or other grouping, as in `predict`.

        Returns
        -------
        DataFrame
            It has the index of `new`, and a column for each data set.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> fit.simulate(3, random_seed=1).shape
        (108, 3)
        """
        groups = self._groups(known_groups, parameter_uncertainty)
        return forecast.simulate(groups, n, new, schedule, random_seed)

    def log_density(self, data: Data, *, known_groups: bool = False) -> pd.Series:
        """Score other data, such as held-out subjects, by their log predictive density.

        Parameters
        ----------
        data : DataFrame
            Rows with the model's columns, the response among them.
        known_groups : bool
            Whether to use the fitted effect of each row's site or other grouping, as in `predict`.

        Returns
        -------
        Series
            The log density of each subject's responses, indexed by their id.
        """
        # A point fit's density is at its estimate, which even a failed fit has.
        is_varied = bool(np.isfinite(self.uncertainty.spread).all())
        return self._forecasts.log_density(self._groups(known_groups, is_varied), data)

    def _groups(self, are_known: bool, parameter_uncertainty: bool) -> Groups:
        """Return the parameters of a forecast, and how it is to treat the effects of sites."""
        uncertainty = forecast.held_or_varied(self.uncertainty, parameter_uncertainty)
        if not isinstance(are_known, bool | np.bool_):
            raise ValueError(f"known_groups must be True or False: {are_known!r}")
        if are_known:
            return KnownGroups.of(self.core, uncertainty)
        if (block := self.core.layout.group_effects) is None:
            return Groups(self.core, uncertainty)
        sds = group_effects.learned_sds(block, self._strength_draws)
        return NewGroups.of(self.core, uncertainty, sds)

    @property
    def _forecasts(self) -> ModuleType:
        """The module whose `predict` and `log_density` suit this model's family."""
        return discrete_forecast if self.core.family.is_discrete else forecast

    @property
    def integration_error(self) -> dict[str, float]:
        """A discrete family's error in the ``loglik``, and in the ``estimates`` in their sds.

        Both are measured against fresh and finer points. Other families integrate exactly.
        """
        error = self._accuracy and self._accuracy.error
        return {name: getattr(error, name, 0.0) for name in ("loglik", "estimates")}

    @cached_property
    def _accuracy(self) -> Accuracy | None:
        """A discrete family's integration error and problems, or None for other families."""
        if not self.core.family.is_discrete:
            return None
        return Accuracy.of(self.core, self._engine, self.uncertainty)

    @property
    def _engine(self) -> Engine:
        """The likelihood engine that produced this result."""
        return self.core.engine

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables of the printed result.

        Returns
        -------
        dict of DataFrame
            The formatted cells of each table, under its heading.
        """
        tables = super().tables()
        if variance_components.has_plain_residual(self.core):
            # These repeat lambda and gamma, on the scales that lme4 and nlme print.
            rows = as_text(self.variance_components().loc["residual"].rename_axis(None))
            columns = next(iter(tables.values())).columns
            rows = rows.rename(columns={} if "sd" in columns else {"sd": "stderr"})
            heading = "Latent residual" if self.core.family.is_discrete else "Residual"
            tables[heading] = rows.reindex(columns=columns, fill_value="")
        return tables

    @property
    def facts(self) -> dict[str, str]:
        integration = {"Integration error": str(self._accuracy)} if self._accuracy else {}
        return super().facts | integration

    @property
    def notes(self) -> list[str]:
        notes = super().notes + self._notes_on_the_family() + self._influence.notes
        notes += [] if self._warns_of_misfit else self._misfits
        if (weights := self.core.study.formula.weights) and self.core.design.typical_weight != 1:
            notes.append(
                "The variance part's coefficients, the residual sd and any nugget are those of a "
                "weight of 1. Curves, and missed visits with no weight, take the median weight, "
                f"{weights} = {self.core.design.typical_weight:.4g}."
            )
        if self.core.parametrization.has_implied_terms:
            notes.append(
                "The covariance adds up lasting differences between subjects, serial correlation "
                "and measurement error. variance_components() gives the share of each."
            )
        if (block := self.core.layout.group_effects) is not None:
            notes += group_effects.describe(self.core, block, len(self.uncertainty.typical) == 1)
        elif groups := self.core.clusters.groupings:
            notes.append(
                "Covariances, marginal residuals and forecasts are those of a subject in a new "
                f"{' and a new '.join(groups)}. For a fitted one, give predict known_groups=True. "
                "Such a model is not checked for misfit, so look at its plots."
            )
        return notes

    def _notes_on_the_family(self) -> list[str]:
        """Return a note on how to read the estimates, for the t family or latent components."""
        if self.core.family.is_discrete and self.core.design.has_components:
            return [
                "Any random effects of a subject, and any nugget, only shape the latent "
                "correlation. Their sds are relative to the latent residual's. The mean is still "
                "marginal: its coefficients "
                "compare populations, as in GEE. Those of glmer are conditional on a subject's "
                "effects, and so for binary and ordinal responses are further from zero."
            ]
        if self.core.family.is_normal or self.core.family.is_discrete:
            return []
        if np.isinf(self.nu):
            return [
                "The likelihood rises all the way to nu = infinity, so this is the normal limit: "
                "the tails are no heavier than normal.",
            ]
        if self.nu > _AS_GOOD_AS_NORMAL:
            return [f"With nu = {self.nu:.0f} this is in effect the normal limit."]
        covariance = f"{1 / (1 - 2 / self.nu):.3g} times it" if self.nu > 2 else "infinite"
        return [
            "Under the t family, lambda and gamma describe the scale matrix. The covariance is "
            f"{covariance}."
        ]

    @property
    def problems(self) -> list[str]:
        return [problem.text for problem in self._problems]

    @property
    def _problems(self) -> list[Problem]:
        """The problems of the model at its estimate, each with its category of warning."""
        dependence = self.core.process.dependence(self.uncertainty.centre)
        cautions = self.core.parametrization.cautions(dependence)
        # A new model with this flaw is refused, so only one from an older file can have it.
        if caution := nested_ids(self.core.study, self.core.design.effects):
            cautions = [*cautions, f"This saved model would now be refused. {caution}"]
        misfits = self._misfits if self._warns_of_misfit else []
        return (
            as_problems(cautions, ConvergenceWarning)
            + as_problems(self._influence.problems, PriorWarning)
            + as_problems(self._accuracy.problems if self._accuracy else [], ConvergenceWarning)
            + as_problems(self._biased_mean + misfits, DataWarning)
        )

    def _warn_of_problems(self) -> None:
        for problem in self._problems:
            warn(problem.text, problem.category)

    @cached_property
    def _biased_mean(self) -> list[str]:
        """A message if counts of the wrong shape seem to have biased the mean's estimates."""
        return biased_mean(self.core, self.uncertainty.centre, self.uncertainty.spread)

    @property
    def _warns_of_misfit(self) -> bool:
        """Whether a misfit is reported as a problem, and not only as a note.

        A model with smooths or learned shrinkage is meant to adapt to any data, so its misfit is a
        failure. Any other model has the shape that the user chose.
        """
        return self.core.has_smooths or bool(self.core.prior.learned)

    @cached_property
    def _misfits(self) -> list[str]:
        """A message for each gross misfit of the mean or the covariance."""
        return []

    @property
    def _uses_priors(self) -> bool:
        """Whether the result depends on priors, and their influence on it can be measured."""
        return False

    @cached_property
    def _influence(self) -> Influence:
        """The notes and problems about priors that have moved the estimates."""
        if not self._uses_priors:
            return Influence([], [])
        return Influence.of(self.core, self.uncertainty.centre, self.uncertainty.spread)
