"""The variogram, and the shares of the variance that a model gives to each of its sources."""

from collections import defaultdict
from itertools import chain, cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.correlogram import beyond_max_lag, half_squared_differences
from bayes_jmcm.design.columns.levels import bin_values
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.plots import style
from bayes_jmcm.plots.fonts import legible
from bayes_jmcm.results.joint_result import JointResult


@legible
def variogram(result: JointResult, *, bins: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot the residuals' variogram over the fitted one, with the sources of variance.

    The bands stack up the variance of the nugget, the residual and each grouping's
    effects, averaged over the pairs of responses at each lag. The line is the fitted variogram.
    Lags past any ``max_lag`` are shown too.

    Parameters
    ----------
    result : Fit, Bootstrap or Posterior
        The result of a joint model.
    bins : int, optional
        The number of bins of lag. By default each distinct lag has one, and irregular lags get 12.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    result.core.refuse_discrete("The split of the variance", "Use variogram_check.")
    core, ax = result.core, style.panel(ax)
    residual = core.design.response - core.process.mean(result.uncertainty.centre)
    study = beyond_max_lag(core.study)
    lags, values, _ = half_squared_differences(study, [residual], bins)
    shares = _fitted_shares(result, study, bins)
    if result.nu > 2:
        # The variance of a t distribution is its squared scale times nu / (nu - 2).
        shares /= 1 - 2 / result.nu
    # The bands reach back to lag 0, at their height at the first lag.
    x, below = np.r_[0, lags], np.zeros(len(lags) + 1)
    colours = chain((style.ACCENT, style.FITTED), cycle(style.GROUP_COLOURS[2:]))
    for name, colour in zip(shares.columns.drop("variogram"), colours, strict=False):
        if shares[name].any():
            above = below + np.r_[shares[name].iloc[0], shares[name]]
            # With no dependence part, the serial term is just an independent residual.
            is_plain = name == "serial" and not core.design.dependence.size
            label = "residual" if is_plain else style.plain(name)
            ax.fill_between(x, below, above, color=colour, alpha=0.2, linewidth=0, label=label)
            below = above
    ax.plot(lags, shares["variogram"], color=style.FITTED, label="fitted")
    ax.plot(lags, values[0], "o", color=style.SAMPLE, markersize=4, label="data")
    ax.set_xlim(left=0)
    style.mark_max_lag(ax, core.study.pairs.max_lag)
    style.label(ax, "lag", "variogram, and variance")
    style.time_ticks(ax.xaxis, lags)
    style.legend_on_top(ax)
    ax.set_ylim(bottom=0)
    return ax


def _fitted_shares(result: JointResult, study: Study, bins: int | None) -> pd.DataFrame:
    """Return each source's variance and the fitted variogram, averaged over the pairs by lag.

    A source's variance at a pair is the average of its variances at the two visits. That minus its
    covariance there is its share of the variogram.
    """
    point, pairs = result.uncertainty.centre[None], study.pairs
    by_pair = defaultdict[str, Floats](lambda: np.zeros(len(pairs)))
    all_earlier, all_later = pairs.earlier, pairs.later
    for subjects in pairs.alike():
        pair_rows, first = pairs.of(subjects[0]), study.visits.starts[subjects[0]]
        earlier, later = all_earlier[pair_rows] - first, all_later[pair_rows] - first
        positions = pairs.starts[subjects, None] + np.arange(len(later))
        for name, [matrices] in _sources(result, point, subjects).items():
            variance = (matrices[:, earlier, earlier] + matrices[:, later, later]) / 2
            by_pair[name][positions] = variance
            by_pair["variogram"][positions] += variance - matrices[:, later, earlier]
    observed = study.observed_pairs
    group = bin_values(pairs.rounded_lag[observed], bins)[0]
    table = pd.DataFrame({name: values[observed] for name, values in by_pair.items()}, group)
    return table[group >= 0].groupby(level=0).mean()


def _sources(result: JointResult, point: Floats, subjects: Ints) -> dict[str, Floats]:
    """Return the terms of the covariance, starting with a measurement error, which may be 0.

    Keeping it first gives each source the same colour with or without a nugget.
    """
    sources = result.core.process.sources(point, subjects)
    return {"measurement error": 0 * sources["serial"]} | sources
