"""Plots of a posterior's leave-one-out checks."""

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import binom

from bayes_jmcm.plots import style
from bayes_jmcm.plots.fonts import legible
from bayes_jmcm.results.diagnostics import arviz_export
from bayes_jmcm.results.posterior import Posterior

# The most subjects that `pareto_k` labels, and the most draws that `loo_pit` uses.
_NAMED_SUBJECTS = 5
_MOST_DRAWS = 1_000


@legible
def pareto_k(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """Plot each subject's Pareto k, which says how far leaving them out moves the posterior.

    Above the line, leave-one-out cross-validation can't be trusted for that subject. The highest of
    those subjects are named.

    Parameters
    ----------
    posterior : Posterior
        The result of `JointModel.sample`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    loo = arviz_export.loo(_checked(posterior).idata)
    ax, k = style.panel(ax), loo.pareto_k.to_numpy()
    is_high = k > loo.good_k
    ax.axhline(loo.good_k, color=style.FAINT, linewidth=0.8)
    ax.scatter(np.arange(1, len(k) + 1), k, 12, np.where(is_high, style.ACCENT, style.SAMPLE))
    names = posterior.core.study.visits.subject_names
    for i in [i for i in np.argsort(-k) if is_high[i]][:_NAMED_SUBJECTS]:
        name, point = style.plain(names[i]), (i + 1, k[i])
        ax.annotate(name, point, (4, 0), textcoords="offset points", va="center", fontsize="small")
    style.label(ax, "subject, in order of id", "Pareto k")
    # Any whole number here puts the ticks at whole numbers.
    style.time_ticks(ax.xaxis, [0])
    return ax


@legible
def loo_pit(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """Plot a histogram of each response's rank in its forecast from all the other responses.

    It is flat if the model is right. The band holds 95% of the bars of independent uniform values.
    It is rough, since a subject's values are dependent.

    Parameters
    ----------
    posterior : Posterior
        The result of `JointModel.sample`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    core, points = _checked(posterior).core, posterior.uncertainty.points
    values = arviz_export.loo_pit(core, posterior.idata, points, _MOST_DRAWS)
    ax, bins = style.panel(ax), int(np.clip(len(values) // 40, 5, 20))
    # A bar's count is binomial for uniform values. The factor turns a count into a density.
    low, high = binom.ppf([0.025, 0.975], len(values), 1 / bins) * bins / len(values)
    ax.axhspan(low, high, color=style.FITTED, alpha=0.18, linewidth=0)
    ax.axhline(1, color=style.FITTED, linewidth=1)
    ax.hist(
        values, bins, range=(0, 1), density=True, histtype="step", color=style.SAMPLE, linewidth=1.5
    )
    ax.set_xlim(0, 1)
    style.label(ax, "leave-one-visit-out probability", "density")
    return ax


def _checked(posterior: Posterior) -> Posterior:
    if not isinstance(posterior, Posterior):
        raise ValueError("LOO needs the posterior of a joint model. Use JointModel.sample().")
    return posterior
