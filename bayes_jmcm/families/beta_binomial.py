"""Successes that vary more than binomial ones."""

from dataclasses import dataclass

from scipy.special import expit

from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.errors import DataError
from bayes_jmcm.families.binomial import Binomial
from bayes_jmcm.families.copula import Dispersion
from bayes_jmcm.families.counted import NO_EXCESS, vanishing_dispersion
from bayes_jmcm.likelihood.margins.base import Margin


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    """Successes out of n correlated trials, with the variance ``n p (1 - p) (1 + (n - 1) rho)``.

    The formula's mean part is the link of p. Its variance part is a linear model for the logit of
    rho, the correlation between two trials of one visit. Those coefficients are reported as
    ``lambda``, and are minus those of glmmTMB's ``dispformula``.

    Parameters
    ----------
    trials : str
        The column that holds each visit's number of trials.
    points : int, optional
        The fewest points at which to integrate a subject's likelihood. Raise it if a result warns
        of its integration error.
    """

    dispersion = Dispersion(
        "logit of rho, the correlation within a visit's trials", "logit rho", -2
    )

    def __str__(self) -> str:
        return "beta-binomial"

    def adapted(self, design: JointDesign) -> JointDesign:
        if design.trials.max() == 1:
            raise DataError(
                "Every visit has one trial, so the correlation between a visit's trials can't be "
                'estimated. Use family="bernoulli".'
            )
        return super().adapted(design)

    def cautions(self, margin: Margin, design: JointDesign) -> list[str]:
        """Return a warning if the correlation is estimated at its binomial limit of zero."""
        assert margin.log_dispersion is not None
        if not expit(margin.log_dispersion.min()) * (design.trials.mean() - 1) < NO_EXCESS:
            return []
        return [vanishing_dispersion("binomial", f'family=bj.Binomial(trials="{self.trials}")')]
