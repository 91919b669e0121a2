"""The bootstrap over subjects."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats, Seed
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.errors import ConvergenceWarning, DataError, SmallSampleWarning, warn
from bayes_jmcm.parallel import run_tasks, spawn_seeds
from bayes_jmcm.priors.specs import PriorSpec
from bayes_jmcm.results.joint_result import JointResult
from bayes_jmcm.results.optimum import METHODS
from bayes_jmcm.results.uncertainty.base import Refits

if TYPE_CHECKING:
    from bayes_jmcm.results.fit import Fit


class Bootstrap(JointResult):
    """A fit's estimates, with percentile intervals from refits to resampled subjects.

    Attributes
    ----------
    fit : Fit
        The fit to the data themselves.
    n_failed : int
        The resamples whose refit failed. They are left out.
    """

    def __init__(self, fit: "Fit", refits: Floats, n_failed: int) -> None:
        super().__init__(fit.model, Refits(refits, fit.estimate.parameters))
        self.fit, self.n_failed = fit, n_failed

    @classmethod
    def run(
        cls, fit: "Fit", n: int, random_seed: Seed, n_jobs: int | None, progressbar: bool
    ) -> "Bootstrap":
        # This is the work of `Fit.bootstrap`. `run_tasks` counts a refit that raises as failed.
        refit = partial(_refit, fit.core, fit.method, fit.estimate.parameters)
        seeds = spawn_seeds(random_seed, n)
        outcomes = run_tasks(refit, seeds, "Bootstrap refits", n_jobs, progressbar)
        if not outcomes.values:
            raise DataError(f"Every bootstrap refit failed: {outcomes.failures[0]}")
        for problem in fit.sandwich_problems:
            warn(problem, SmallSampleWarning)
        return cls(fit, np.array(list(outcomes.values.values())), len(outcomes.failures))

    @property
    def replicates(self) -> pd.DataFrame:
        """The parameters of each refit, one in a row."""
        layout = self.core.layout
        # The first point is the original estimate, and not a refit.
        index, values = layout.reported(layout.estimated, self.uncertainty.points[1:])
        return pd.DataFrame(values, columns=index)

    @property
    def edf(self) -> pd.Series:
        """The fit's effective number of parameters, by part and term."""
        return self.fit.edf

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates with their bootstrap standard errors and percentile intervals.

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
        table = super().summary(prob).rename(columns={"sd": "stderr"})
        # An unidentified parameter keeps its estimate, and gets no error or interval.
        table.loc[table.index.isin(self._unknown), table.columns[1:]] = np.nan
        return table

    @property
    def _unknown(self) -> pd.Index:
        return self.fit._unknown

    @property
    def _priors_used(self) -> dict[str, PriorSpec]:
        return self.fit._priors_used

    @property
    def title(self) -> str:
        return f"Joint mean-covariance model: {METHODS[self.fit.method]}, bootstrapped"

    @property
    def facts(self) -> dict[str, str]:
        clusters = self.core.clusters
        units = "" if clusters.are_subjects else f" to resamples of {clusters.in_words()}"
        refits = f"{len(self.replicates):,} refits{units}; {self.n_failed:,} more failed"
        return self.fit.facts | {"Bootstrap": refits}

    @property
    def notes(self) -> list[str]:
        return super().notes + self.fit.optimum.describe_maxima()

    @property
    def problems(self) -> list[str]:
        # Too few clusters harm the bootstrap as they do the sandwich. A robust fit already lists
        # that problem, so repeats are dropped.
        return list(dict.fromkeys(self.fit.problems + self.fit.sandwich_problems))


def _refit(core: JointCore, method: str, near: Floats, seed: int) -> Floats:
    """Return the parameters fitted to one resample of the clusters, starting from `near`.

    Each cluster is weighted by the number of times that it was drawn, so the design is reused.
    """
    count = core.clusters.count
    weights = np.bincount(np.random.default_rng(seed).integers(count, size=count), minlength=count)
    estimate = core.estimate(method, weights[core.clusters.of_subject].astype(float), near)
    if estimate.failure:
        raise ConvergenceWarning(f"it did not converge, as {estimate.failure}.")
    return estimate.parameters
