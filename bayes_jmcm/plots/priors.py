"""The priors on marginal means and contrasts, against their posteriors."""

import numpy as np
from matplotlib.axes import Axes

from bayes_jmcm.plots import style
from bayes_jmcm.plots.fonts import legible
from bayes_jmcm.priors.quantities import Quantity
from bayes_jmcm.results.base import Result
from bayes_jmcm.results.means import stated
from bayes_jmcm.results.uncertainty.base import Draws, Refits


@legible
def priors_on_means(result: Result, *, axes: style.Row | None = None) -> style.Row:
    """Plot each prior of `OnMean` and `OnContrast` over its posterior, with a panel for each.

    A point fit shows its normal approximation, and a bootstrap its refits.

    Parameters
    ----------
    result : result
        A result whose model has such priors.
    axes : sequence of matplotlib.axes.Axes, optional
        The axes to draw on, one for each panel. By default a new figure is made.

    Returns
    -------
    sequence of matplotlib.axes.Axes
        The axes that were drawn on, one for each panel.
    """
    stated.check_any(result.stated_priors)
    axes = style.panels(axes, len(result.stated_priors))
    for ax, quantity in zip(axes, result.stated_priors, strict=True):
        prior_and_posterior(result, quantity, ax=ax)
    return axes


@legible
def prior_and_posterior(result: Result, quantity: Quantity, *, ax: Axes) -> Axes:
    """Draw one panel of `priors_on_means`."""
    ax, uncertainty, prior = style.panel(ax), result.uncertainty, quantity.distribution()
    values = stated.values_of(result.core, uncertainty, quantity)
    # A robust prior has a very wide component, so only the prior's middle must be in view.
    ends = [
        *np.ravel(uncertainty.limits(values, 0.999)),
        prior.quantile(0.15),
        prior.quantile(0.85),
    ]
    low, high = np.nanmin(ends), np.nanmax(ends)
    x = np.linspace(low - 0.2 * (high - low), high + 0.2 * (high - low), 600)
    if isinstance(uncertainty, Draws):
        name = "refits" if isinstance(uncertainty, Refits) else "posterior"
        ax.hist(values[:, 0], 50, density=True, color=style.FITTED, alpha=0.5, label=name)
    else:
        estimate, sd = uncertainty.estimate_and_sd(values)
        normal = np.exp(-(((x - estimate) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        ax.fill_between(x, normal, color=style.FITTED, alpha=0.5, lw=0, label="fit")
    ax.plot(x, np.exp(prior.log_densities(x[:, None])), color=style.ACCENT, label="prior")
    ax.set_ylim(bottom=0, auto=None)
    style.label(ax, quantity.label, "density")
    style.legend_on_top(ax)
    return ax
