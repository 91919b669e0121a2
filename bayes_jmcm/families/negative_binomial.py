"""Counts that vary more than Poisson ones."""

from dataclasses import dataclass

import numpy as np

from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.families.copula import Dispersion
from bayes_jmcm.families.counted import NO_EXCESS, vanishing_dispersion
from bayes_jmcm.families.poisson import Poisson
from bayes_jmcm.likelihood.margins.base import Margin


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with the mean mu and the variance ``mu + alpha mu^2``, joined by a Gaussian copula.

    The formula's mean part is log mu. Its variance part is a linear model for the log of the
    dispersion alpha, and those coefficients are reported as ``lambda``. Alpha is 1 / theta in the
    notation of lme4's ``glmer.nb``.

    Parameters
    ----------
    points : int, optional
        The fewest points at which to integrate a subject's likelihood. Raise it if a result warns
        of its integration error.
    zero_inflated : bool or str
        Whether a share of the responses are extra zeros, or terms for the logit of that share, as
        in `Poisson`.
    """

    dispersion = Dispersion("log of alpha, in the variance mu + alpha mu^2", "log dispersion", -1)

    def __str__(self) -> str:
        return f"{self._prefix}negative binomial"

    def _cautions_on_spread(self, margin: Margin, design: JointDesign) -> list[str]:
        """Return a warning if the dispersion is estimated at its Poisson limit of zero.

        `margin` holds each response's fitted distribution. The check multiplies the smallest fitted
        alpha by the average fitted mean, so one group of responses at the limit is enough. It
        replaces the check in `Poisson`, since this family estimates the dispersion.
        """
        assert margin.log_dispersion is not None
        # The comparison is negated so that a NaN gives no warning.
        if not np.exp(margin.log_dispersion.min()) * margin.mean.mean() < NO_EXCESS:
            return []
        simpler = self._as_argument("Poisson") if self.zero_inflated else 'family="poisson"'
        return [vanishing_dispersion("Poisson", simpler)]
