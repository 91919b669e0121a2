"""Fitted lorelograms."""

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_jmcm.arrays import At, Bools, Data, Floats
from bayes_jmcm.design.columns.levels import bin_values, rounding_error
from bayes_jmcm.design.new_data import reference_subject
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import DataError
from bayes_jmcm.lorelogram.core import LorelogramCore
from bayes_jmcm.lorelogram.equations import Equations, Solution
from bayes_jmcm.lorelogram.probabilities import probabilities
from bayes_jmcm.priors.specs import Shrinkage
from bayes_jmcm.results.base import Result
from bayes_jmcm.results.corrections import small_samples
from bayes_jmcm.results.posterior import Sampled
from bayes_jmcm.results.testing.wald import Hypothesis, TestResult, Wald
from bayes_jmcm.results.uncertainty.base import NormalApproximation
from bayes_jmcm.results.uncertainty.effective_parameters import effective
from bayes_jmcm.results.uncertainty.estimable import REASON, left_blank

if TYPE_CHECKING:
    from bayes_jmcm.lorelogram.model import Lorelogram


class LorelogramResult(Result):
    """The methods that all fitted lorelograms share.

    ``params`` has ``"beta"``, ``"alpha"``, and for an ordinal response ``"cutpoints"``.
    """

    model: "Lorelogram"
    core: LorelogramCore

    def curve(
        self,
        lags: ArrayLike | None = None,
        *,
        start: float | None = None,
        at: At | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate the fitted log odds ratio by lag, with a pointwise band.

        Parameters
        ----------
        lags : list of float, optional
            The lags. By default they are those in the data, or a grid over them if they are
            irregular.
        start : float, optional
            The time of the earlier visit, if the association depends on it. By default it is the
            first time.
        at : dict, optional
            Values of the association's covariates. By default a factor is at its first level, and a
            number at its median.
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It is indexed by ``lag``, and has ``estimate``, its standard error or posterior sd
            ``sd``, and the limits ``lower`` and ``upper``.

        Examples
        --------
        >>> model = bj.Lorelogram("resp | id | age ~ age + smoke | lag", bj.datasets.load("ohio"))
        >>> model.fit().curve()["estimate"].round(1).tolist()
        [2.2, 2.0, 1.7]
        """
        lags = self._lags(lags)
        return self._summarised(lags, start, at, prob).set_axis(pd.Index(lags, name="lag"))

    def surface(
        self, times: ArrayLike | None = None, *, at: At | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """Tabulate the fitted log odds ratio for each pair of times.

        Parameters
        ----------
        times : list of float, optional
            The times. By default they are those in the data, or bins of them if they are irregular.
        at : dict, optional
            Values of the association's covariates. By default a factor is at its first level, and a
            number at its median.
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It is indexed by the times ``earlier`` and ``later``, and has ``estimate``, its standard
            error or posterior sd ``sd``, and the limits ``lower`` and ``upper``.
        """
        study = self.core.study
        if times is None:
            grid = bin_values(study.visits.time, None)[1]
        else:
            grid = np.unique(np.asarray(times, float))
        earlier, later = (grid[index] for index in np.triu_indices(len(grid), 1))
        # Leave out the pairs of times that are further apart than any pair in the fit.
        modelled = later - earlier <= study.pairs.lag.max() + rounding_error(grid)
        earlier, later = earlier[modelled], later[modelled]
        index = pd.MultiIndex.from_arrays([earlier, later], names=["earlier", "later"])
        return self._summarised(later - earlier, earlier, at, prob).set_axis(index)

    def predict(self, new: Data = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Estimate the marginal probability of the event, or of each ordinal level.

        Parameters
        ----------
        new : DataFrame, optional
            The rows to predict, which need only the mean part's columns. By default they are the
            fitted rows.
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It has the index of `new`, and the probability ``mean``, its standard error ``sd``, and
            its limits ``lower`` and ``upper``.
        """
        return probabilities(self.core, self.uncertainty, new, prob)

    def wald_test(self, terms: Hypothesis, parameter: str = "beta") -> TestResult:
        """Test that some coefficients of one part are all zero.

        A posterior is approximated by a normal distribution for the test. A shrunk or smoothed
        association can't be tested.

        Parameters
        ----------
        terms : str, list of str or DataFrame
            The names of coefficients or of whole terms. A DataFrame tests that the linear
            combination in each of its rows is zero, and has a column for each coefficient that it
            involves.
        parameter : {"beta", "alpha"}
            The part that has the coefficients: the mean or the association.

        Returns
        -------
        TestResult
            The ``statistic``, ``df`` and ``p_value``. Its ``notes`` say what was tested, where that
            may surprise.
        """
        if parameter == "alpha" and self._is_penalised:
            raise ValueError(
                "This association is shrunk or smoothed, so a chi-squared test of it does not "
                "hold. Test it in fit() with no shrinkage."
            )
        return self._wald().test(terms, parameter)

    def anova(self) -> pd.DataFrame:
        """Test each term of the mean by type III hypotheses, as `Fit.anova` does.

        Returns
        -------
        DataFrame
            It has a row for each term, with ``num_df``, ``den_df``, ``F`` and ``p_value``. An
            infinite ``den_df`` means a chi-squared test.
        """
        return self._wald().anova()

    @property
    def problems(self) -> list[str]:
        return [*self.core.too_few, *self.core.dropout]

    @property
    @abstractmethod
    def _is_penalised(self) -> bool:
        """Whether the association was shrunk or smoothed."""

    def _wald(self) -> Wald:
        """Return the Wald tests that this result's estimates and covariance give."""
        advice = "Test fewer coefficients at once, or merge levels."
        centre, root = self.uncertainty.centre, self.uncertainty.spread
        return Wald(self.core, centre, root, self._size, advice)

    def _size(self, part: Part, directions: Floats) -> small_samples.Size:
        """Return the approximate true size of a sandwich Wald test with this many subjects.

        The size is the rate of false rejections. `directions` has a row for each tested combination
        of the `part`'s coordinates.
        """
        study, clusters = self.core.study, self.core.clusters
        df = small_samples.sandwich_df(study, clusters, part, directions)
        bias = small_samples.between_cluster_share(study, clusters, self.core.mean)
        rate = small_samples.wald_size(len(directions), df, bias)
        return small_samples.Size(rate, clusters.in_words())

    def _lags(self, lags: ArrayLike | None) -> Floats:
        """Validate the user's lags, or return the observed lags (a grid, if there are many)."""
        if lags is None:
            observed = np.unique(self.core.study.pairs.rounded_lag)
            return observed if len(observed) <= 200 else np.linspace(observed[0], observed[-1], 50)
        values = np.array(lags, dtype=float, ndmin=1)
        if values.ndim != 1 or len(values) == 0 or not np.all(np.isfinite(values) & (values >= 0)):
            raise ValueError(f"lags must be numbers, 0 or more: {lags!r}")
        return values

    def _summarised(
        self, lags: Floats, start: Floats | float | None, at: At | None, prob: float
    ) -> pd.DataFrame:
        """Return a table of the log odds ratios at these lags, blank where not estimable."""
        values, is_estimable = self._log_odds_ratios(lags, start, at)
        return left_blank(self.uncertainty.summarise(values, prob), is_estimable, "log odds ratios")

    def _log_odds_ratios(
        self, lags: Floats, start: Floats | float | None, at: At | None
    ) -> tuple[Floats, Bools]:
        """Return log odds ratios with shape (points, lags), and whether each lag is estimable.

        Lags beyond `max_lag` get a log odds ratio of 0.
        """
        design, study = self.core.design, self.core.study
        first_time = study.visits.time.min() if start is None else start
        earlier = np.broadcast_to(first_time, lags.shape).astype(float)
        modelled = lags <= (study.pairs.max_lag or np.inf) + rounding_error(study.visits.time)
        basis = np.zeros((len(lags), design.association.size))
        if modelled.any():
            pairs = reference_subject.typical_pairs(
                study, earlier[modelled], (earlier + lags)[modelled], at or {}
            )
            basis[modelled] = design.association.basis_at(pairs, pairs.lag)
        values = self.core.layout.of("alpha", self.uncertainty.points) @ basis.T
        return values, self.core.estimability["alpha"].of_rows(basis)


class _Solved(LorelogramResult):
    """A result from the estimating equations, whose uncertainty is a normal approximation."""

    def __init__(self, model: "Lorelogram", solution: Solution) -> None:
        super().__init__(model, NormalApproximation(solution.parameters, solution.root))
        self.solution = solution

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates, with standard errors that allow for clustering by subject.

        Parameters
        ----------
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It is indexed by ``parameter`` and ``term``, and has ``estimate``, ``stderr``, the
            limits ``lower`` and ``upper``, and the ``p_value`` for a coefficient being zero.
        """
        return super().summary(prob).rename(columns={"sd": "stderr"})

    def stderr(self) -> dict[str, Any]:
        """Return standard errors that allow for clustering by subject.

        Returns
        -------
        dict
            A Series by term for each group of parameters, shaped like `params`.
        """
        return self._by_group(self.summary()["stderr"])

    @property
    def notes(self) -> list[str]:
        return super().notes + self.solution.notes


class LorelogramFit(_Solved):
    """The solution of the paired estimating equations, with sandwich standard errors."""

    @property
    def shrinkage(self) -> float:
        """The strength of the penalty."""
        return self.solution.tuning[0]

    @property
    def _is_penalised(self) -> bool:
        return self.shrinkage > 0

    @property
    def edf(self) -> pd.Series:
        """The number of parameters by part and term, if there is no shrinkage."""
        if self._is_penalised:
            raise ValueError("Shrunk estimating equations have no edf here. Use sample().")
        return super().edf

    @property
    def mse_table(self) -> pd.DataFrame:
        """After ``shrinkage="mse"``, the largest eigenvalue of the approximate MSE by strength."""
        return pd.DataFrame(self.solution.tuning_table, columns=["strength", "max_eigenvalue"])

    @property
    def title(self) -> str:
        return "Lorelogram: paired estimating equations, with sandwich errors"

    @property
    def facts(self) -> dict[str, str]:
        chosen = ", chosen by MSE" if len(self.mse_table) else ""
        return super().facts | {"Shrinkage": f"strength {self.shrinkage:.4g}{chosen}"}


class SmoothLorelogram(_Solved):
    """Smoothing splines by local scoring, with jackknife errors."""

    @property
    def df(self) -> float | list[float]:
        """The degrees of freedom of the smooth, or a list for several."""
        return self.solution.tuning if len(self.solution.tuning) > 1 else self.solution.tuning[0]

    @property
    def _is_penalised(self) -> bool:
        return True

    @property
    def edf(self) -> pd.Series:
        """The number of parameters by part and term. A smooth's is its `df`, less the constant."""
        edf = super().edf
        curves = self.core.design.association.curves
        for curve, df in zip(curves, self.solution.tuning, strict=True):
            edf["alpha", curve.name] = min(df - 1, len(curve.columns))
        return edf

    def _hidden_coefficients(self) -> list[tuple[str, str]]:
        """Hide nothing, so that a summary shows the smooths' coefficients too."""
        return []

    @property
    def cv_table(self) -> pd.DataFrame:
        """After ``df="cv"``, the pairwise deviance of left-out subjects by df."""
        return pd.DataFrame(self.solution.tuning_table, columns=["df", "deviance"])

    def partial_residuals(self) -> pd.DataFrame:
        """Return the partial residuals, to plot beside the fitted curve.

        Returns
        -------
        DataFrame
            It has a row for each pair of visits, with its ``lag``. The ``value`` is its fitted log
            odds ratio plus the standardised product of its residuals.
        """
        design, values = self.core.design, []
        equations = Equations(design, self.core.link).by_block(self.solution.parameters)
        # Each block yields two equations, and the second is the association's.
        for block, _, equation in zip(design.blocks(), equations, equations, strict=True):
            inverse_variance = equation.left_scale / equation.slope_scale
            fitted = block.association @ self.solution.parameters[design.of_association]
            values.append(fitted + equation.residual * np.sqrt(inverse_variance))
        lags = np.repeat(design.study.pairs.lag, design.cuts**2)
        return pd.DataFrame({"lag": lags, "value": np.concatenate(values)})

    @property
    def title(self) -> str:
        return "Lorelogram: smoothing splines, with jackknife errors"

    @property
    def facts(self) -> dict[str, str]:
        chosen = ", chosen by leaving out subjects" if len(self.cv_table) else ""
        dfs = ", ".join(f"{df:g}" for df in self.solution.tuning)
        return super().facts | {"Smoothness": f"df {dfs}{chosen}"}


class LorelogramPosterior(Sampled, LorelogramResult):
    """A quasi-posterior, from the adjusted pairwise likelihood. See `Lorelogram.sample`."""

    def prob_exceeds(
        self,
        lag: float,
        threshold: float = 0.0,
        *,
        start: float | None = None,
        at: At | None = None,
    ) -> float:
        """Return the probability that the log odds ratio at a lag is above a threshold.

        At a long lag, a high probability marks a lasting trait, and a low one a passing state.

        Parameters
        ----------
        lag : float
            The time between the two visits.
        threshold : float
            A log odds ratio.
        start : float, optional
            The time of the earlier visit, if the association depends on it. By default it is the
            first time.
        at : dict, optional
            Values of the association's covariates. By default a factor is at its first level, and a
            number at its median.

        Returns
        -------
        float
            The share of the draws that are above the threshold.
        """
        values, is_estimable = self._log_odds_ratios(self._lags([lag]), start, at)
        if not is_estimable.all():
            raise DataError(f"This log odds ratio can't be estimated: {REASON}.")
        return float(np.mean(values > threshold))

    def to_arviz(self, unit: str = "subject", *, random_seed: object = None) -> NoReturn:
        """Refuse, because with no likelihood there is no LOO and no predictive draw.

        `idata` has the draws, for ArviZ's summaries and diagnostics.

        Parameters
        ----------
        unit : str
            It is not used.
        random_seed : object
            It is not used.
        """
        raise ValueError(
            "A lorelogram has no likelihood, so it has no LOO and no predictive checks. Its idata "
            "has the draws, for ArviZ's summaries and diagnostics."
        )

    @cached_property
    def edf(self) -> pd.Series:
        """The effective number of parameters, by part and term, as a joint model's `Fit` has."""
        core, pairwise = self.core, self.core.pairwise

        def gradient(point: Floats) -> Floats:
            return pairwise.value_and_gradient(core.link, point)[1]

        centre, root = self.uncertainty.centre, self.uncertainty.spread
        return effective(core, self.priors, gradient, centre, root)

    @property
    def _is_penalised(self) -> bool:
        prior = self.priors.get("alpha")
        specs = prior.values() if isinstance(prior, dict) else [prior]
        return any(isinstance(spec, Shrinkage) and spec.strength != 0 for spec in specs)

    @property
    def title(self) -> str:
        return "Lorelogram: posterior from the adjusted pairwise likelihood"
