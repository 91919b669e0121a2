"""The workflow after a joint model is fitted, written once for fits, bootstraps and posteriors."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats, Seed
from bayes_jmcm.results import contrasts, curves, forecast, subjects
from bayes_jmcm.results.base import Result
from bayes_jmcm.results.regressogram import regressogram

if TYPE_CHECKING:
    from bayes_jmcm.model import JointModel

_AS_GOOD_AS_NORMAL = 200


class JointResult(Result):
    """The parameter vector is the three parts' coordinates, then log nu."""

    model: "JointModel"

    @property
    def n_subjects(self) -> int:
        return len(self.model.study.visits.subjects)

    @property
    def n_observations(self) -> int:
        return len(self.model.design.response)

    @property
    def nu(self) -> float:
        """The degrees of freedom, which are infinite for the normal family."""
        return float(np.exp(self.uncertainty.typical[:, -1]).mean())

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        table = super().summary(prob)
        if not self.model.family.is_normal:
            # The likelihood is closer to quadratic in 1 / nu, and an interval there can reach 0.
            lightness = -np.exp(-self.uncertainty.points[:, -1:])
            table.loc[("nu", ""), :] = self.uncertainty.summarise(lightness, prob, _as_nu).iloc[0]
        return table

    def covariance(self, subject: Any = None) -> pd.DataFrame:
        """The covariance of one subject's visits, labelled by time.

        `subject` is an id, by default that of the first subject with the most visits. A posterior
        gives the posterior mean. Under the t family this is ``nu / (nu - 2)`` times `scale`.
        """
        if self.nu <= 2:
            raise ValueError(f"With nu = {self.nu:.3g} the covariance is infinite. Use scale().")
        return self.scale(subject) / (1 - 2 / self.nu)

    def scale(self, subject: Any = None) -> pd.DataFrame:
        """The matrix that the variance and dependence parts model: the t family's scale matrix."""
        return subjects.average_matrix(self, subject, standardise=False)

    def correlation(self, subject: Any = None) -> pd.DataFrame:
        """The correlation of one subject's visits, labelled by time."""
        return subjects.average_matrix(self, subject, standardise=True)

    def components(self, subject: Any = None) -> subjects.Components:
        """One subject's design matrices, predictors and Cholesky factor, at the estimate."""
        return subjects.components(self, subject)

    def residuals(self, kind: str = "raw") -> pd.Series:
        """Residuals at the estimate, with the input's index and NaN where there is no response.

        ``"pearson"`` divides ``"raw"`` by each visit's sd, and ``"whitened"`` by the subject's
        Cholesky factor, which leaves them uncorrelated. Under the t family both use the scale
        matrix, and so follow a t distribution.
        """
        return subjects.residuals(self, kind)

    def subject_weights(self) -> pd.DataFrame:
        """Each subject's squared Mahalanobis ``distance``, its ``p_value``, and ``weight``.

        The t family gives an outlying subject a weight well below 1; the normal gives all 1.
        """
        return subjects.weights(self)

    def curves(self, *, at: Mapping[str, Any] | None = None, prob: float = 0.95) -> pd.DataFrame:
        """The fitted functions with pointwise bands, for a typical subject or for the values `at`.

        The columns are ``curve``, ``x``, ``estimate``, ``lower`` and ``upper``. The curves are
        ``"mean"`` and ``"log_variance"`` over time, and ``"dependence"`` and ``"correlation"``
        (with the first visit) over lag. Under the t family the variance is the scale's.
        """
        return curves.curves(self, at or {}, prob)

    def regressogram(self, bins: int | None = None) -> pd.DataFrame:
        """Sample values to set beside `curves`, in the parametrization's own terms.

        The columns are ``curve`` (``"log_variance"`` or ``"dependence"``), ``x`` and ``value``.
        Balanced data give the decomposition of the residuals' sample covariance (divisor n). For
        other data, or with `bins`, each value is a step of a step function of time or lag that is
        fitted to the residuals.
        """
        return regressogram(self, bins)

    def predict(
        self,
        new: Any = None,
        *,
        history: Any = None,
        schedule: Any = None,
        prob: float = 0.95,
        parameter_uncertainty: bool = True,
    ) -> pd.DataFrame:
        """The distribution of new responses: ``mean``, ``sd``, ``lower`` and ``upper``.

        Under the t family a posterior's ``sd`` takes 1 / nu at its mean. Its limits are exact.

        Parameters
        ----------
        new : DataFrame, optional
            The rows to predict. Each one's forecast depends on it and on the history, and never on
            the other rows: the visits that the study would have had in between are integrated
            out. A response column is ignored, and with no history no id is needed. By default
            they are the fitted rows, on the visits that they were fitted on.
        history : DataFrame, optional
            Responses already seen. Each subject's prediction is conditional on their own, and under
            the t family these also update the scale.
        schedule : list, optional
            These subjects' planned times, if the fitted subjects did not all keep to one schedule.
        parameter_uncertainty : bool
            If False, the parameters are held at their estimate.
        """
        return forecast.predict(self, new, history, schedule, prob, parameter_uncertainty)

    def simulate(
        self,
        n: int = 1,
        new: Any = None,
        *,
        schedule: Any = None,
        random_seed: Seed = None,
        parameter_uncertainty: bool = True,
    ) -> pd.DataFrame:
        """`n` columns of new responses, for the fitted rows or for those of `new`.

        A subject's rows are drawn together, with the scheduled visits that they skip integrated
        out. Rows with no id are one subject's, or several subjects' if they repeat a time.
        `schedule` is as in `predict`.
        """
        return forecast.simulate(self, n, new, schedule, random_seed, parameter_uncertainty)

    def log_density(self, data: Any) -> pd.Series:
        """The log predictive density of each subject in other data, such as a held-out set."""
        return forecast.log_density(self, data)

    def marginal_means(
        self,
        by: str | Sequence[str] = (),
        *,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The mean response for each combination of the columns `by` (least-squares means).

        `by` can also name a term such as ``cut(age, [40, 60])``, for a mean in each of its bins.

        Parameters
        ----------
        at : dict, optional
            A value, or a list of values, for any column. Other covariates are at their means, and
            other factors are averaged over. A number with two values is a factor.
        weights : {"equal", "proportional", "outer", "counterfactual"}
            How those factors' levels count, as in emmeans: equally, as often as their combinations
            occur, or by the product of their own frequencies. ``"counterfactual"`` averages over
            the subjects, with all their other columns as they are.
        """
        return contrasts.marginal_means(self, by, at or {}, weights, prob)

    def reference_grid(
        self,
        by: str | Sequence[str] = (),
        *,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
    ) -> pd.Series:
        """The rows that `marginal_means` averages, as the index of their weights."""
        return contrasts.reference_grid(self, by, at or {}, weights)

    def contrast(
        self,
        factor: str,
        by: str | Sequence[str] = (),
        *,
        reference: Any = None,
        pairwise: bool = False,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Differences of marginal means between the values of `factor`, within each of `by`.

        Each value is set against `reference` (by default the fit's first), or all against all
        if `pairwise`. Intervals and p-values are not adjusted for multiplicity.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> fit = bj.JointModel("distance | Subject | age ~ Sex * C(age)", children).fit_mle()
        >>> fit.contrast("Sex", by="age")["estimate"].round(2).tolist()
        [1.69, 1.59, 2.63, 3.38]
        """
        return contrasts.contrast(self, factor, by, reference, pairwise, at or {}, weights, prob)

    @property
    def headings(self) -> dict[str, str]:
        labels = self.model.parametrization
        of_scale = "" if self.model.family.is_normal else ", of the scale matrix"
        return {
            "beta": "Log mean" if self.model.link == "log" else "Mean",
            "lambda": f"Variance: {labels.variance_label}{of_scale}",
            "gamma": f"Dependence: {labels.dependence_label}",
            "nu": "Degrees of freedom",
        }

    @property
    def notes(self) -> list[str]:
        if self.model.family.is_normal:
            return super().notes
        if np.isinf(self.nu):
            return [
                *super().notes,
                "The likelihood rises all the way to nu = infinity, so this is the normal limit: "
                "the tails are no heavier than normal.",
            ]
        if self.nu > _AS_GOOD_AS_NORMAL:
            return [*super().notes, f"With nu = {self.nu:.0f} this is in effect the normal limit."]
        covariance = f"{1 / (1 - 2 / self.nu):.3g} times it" if self.nu > 2 else "infinite"
        return [
            *super().notes,
            f"lambda and gamma describe the scale matrix. The covariance is {covariance}.",
        ]

    @property
    def problems(self) -> list[str]:
        dependence: Floats = self.model.process.dependence(self.uncertainty.centre)
        return self.model.parametrization.cautions(dependence)


def _as_nu(lightness: Floats) -> Floats:
    """From -1 / nu. Anything past 0 is the normal limit."""
    with np.errstate(divide="ignore"):
        return 1 / np.abs(np.minimum(lightness, 0))
