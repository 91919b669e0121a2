"""Matplotlib plots. Each takes the axes to draw on, or makes them, and returns them."""

from bayes_jmcm.plots.arms import trial
from bayes_jmcm.plots.association import lorelogram, lorelogram_surface
from bayes_jmcm.plots.checks import chains, mahalanobis_qq, residual_qq, variogram_check
from bayes_jmcm.plots.fitted import correlation_map, correlations, curves, regressogram
from bayes_jmcm.plots.loo import loo_pit, pareto_k
from bayes_jmcm.plots.observed import observed_means
from bayes_jmcm.plots.priors import priors_on_means
from bayes_jmcm.plots.sources import variogram
from bayes_jmcm.plots.subjects import forecast, profiles
from bayes_jmcm.plots.tipping import tipping_point

__all__ = [
    "chains",
    "correlation_map",
    "correlations",
    "curves",
    "forecast",
    "loo_pit",
    "lorelogram",
    "lorelogram_surface",
    "mahalanobis_qq",
    "observed_means",
    "pareto_k",
    "priors_on_means",
    "profiles",
    "regressogram",
    "residual_qq",
    "tipping_point",
    "trial",
    "variogram",
    "variogram_check",
]
