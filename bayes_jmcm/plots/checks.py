"""Plots that check a model against its data, and a sampler against itself."""

from itertools import chain, cycle

import numpy as np
from matplotlib.axes import Axes
from scipy.special import chdtri, stdtrit

from bayes_jmcm.arrays import Floats, Seed
from bayes_jmcm.correlogram import beyond_max_lag, half_squared_differences
from bayes_jmcm.plots import style
from bayes_jmcm.plots.fonts import legible
from bayes_jmcm.results.joint_result import JointResult
from bayes_jmcm.results.posterior import Sampled

# A Q-Q plot is thinned to about this many points, besides those in its tails.
_MOST_POINTS = 2_000
_NAMED_OUTLIERS = 3


@legible
def residual_qq(result: JointResult, *, ax: Axes | None = None) -> Axes:
    """Plot the whitened residuals against the quantiles of the fitted family.

    The points follow the line if the model is right.

    Parameters
    ----------
    result : Fit, Bootstrap or Posterior
        The result of a joint model.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = style.panel(ax)
    values = np.sort(result.residuals("whitened", random_seed=0).dropna())
    _draw_qq(ax, stdtrit(result.nu, _plotting_positions(len(values))), values)
    style.label(ax, "normal quantile" if np.isinf(result.nu) else "t quantile", "whitened residual")
    return ax


@legible
def mahalanobis_qq(result: JointResult, *, ax: Axes | None = None) -> Axes:
    """Plot the subjects' Mahalanobis distances against their quantiles, and name the outliers.

    Subjects have different numbers of visits, so each distance is put on the scale of a chi-squared
    with the median number, by its tail probability. An outlier is a subject whose tail probability
    is below 0.05 divided by the number of subjects.

    Parameters
    ----------
    result : Fit, Bootstrap or Posterior
        The result of a joint model.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, table = style.panel(ax), result.subject_weights()
    df = table["responses"].median()
    order = np.argsort(-table["p_value"].to_numpy())
    p_values = table["p_value"].to_numpy()[order]
    expected = chdtri(df, 1 - _plotting_positions(len(table)))
    values = chdtri(df, np.maximum(p_values, 1e-300))
    _draw_qq(ax, expected, values)
    names = result.model.study.visits.subject_names
    # The names stand one under another, since outliers are often too close to label in place.
    outliers = np.flatnonzero(p_values < 0.05 / len(table))
    for row, rank in enumerate(outliers[::-1][:_NAMED_OUTLIERS]):
        ax.annotate(
            style.plain(names[order[rank]]),
            (expected[rank], values[rank]),
            (0.5, 0.955 - 0.08 * row),
            textcoords="axes fraction",
            arrowprops={"arrowstyle": "-", "color": style.FAINT, "lw": 0.6, "relpos": (1, 0.5)},
            ha="right",
            va="center",
            fontsize="small",
        )
    style.label(ax, f"chi-squared quantile, {df:g} df", "subject's squared distance")
    return ax


@legible
def variogram_check(
    result: JointResult,
    *,
    n: int = 200,
    bins: int | None = None,
    random_seed: Seed = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the residuals' variogram among those of data simulated from the model.

    The variogram is half the mean squared difference between a subject's residuals, by lag. If the
    covariance is right, it mostly lies within the bands, which hold 50% and 95% of the simulations.

    Parameters
    ----------
    result : Fit, Bootstrap or Posterior
        The result of a joint model.
    n : int
        The number of simulated data sets.
    bins : int, optional
        The number of bins of lag. By default each distinct lag has one, and irregular lags get 12.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same result.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    layout = result.core.layout
    if not np.isfinite(layout.coordinates(result.uncertainty.points)).all():
        raise ValueError("A fit that did not converge has no uncertainty to simulate from.")
    ax, model = style.panel(ax), result.model
    study, rng = model.study, np.random.default_rng(random_seed)
    observed = model.design.response - model.process.mean(result.uncertainty.centre)
    simulated = (
        model.process.draw(rng, *layout.arguments(point)) - model.process.mean(point)
        for point in result.uncertainty.random(rng, n)
    )
    residuals = chain([observed], simulated)
    # The first row of `values` is the data's, and the others are the simulations'.
    lags, values, _ = half_squared_differences(beyond_max_lag(study), residuals, bins)
    for share, alpha in ((0.95, 0.15), (0.5, 0.3)):
        low, high = np.quantile(values[1:], [0.5 - share / 2, 0.5 + share / 2], axis=0)
        label = f"{share:.0%} of simulations"
        ax.fill_between(lags, low, high, color=style.FITTED, alpha=alpha, linewidth=0, label=label)
    ax.plot(lags, values[0], "o-", color=style.SAMPLE, markersize=4, label="data")
    # Heavy tails make a few simulations so wild that their band would flatten all the rest.
    ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * max(values[0].max(), high.max())))
    style.mark_max_lag(ax, study.pairs.max_lag)
    style.label(ax, "lag", "variogram")
    style.time_ticks(ax.xaxis, lags)
    style.legend(ax)
    return ax


@legible
def chains(posterior: Sampled, *, axes: style.Row | None = None) -> style.Row:
    """Plot the chains of the parameter that mixed worst, and their histograms.

    Parameters
    ----------
    posterior : Posterior or LorelogramPosterior
        The result of ``sample``.
    axes : sequence of matplotlib.axes.Axes, optional
        The axes to draw on, one for each panel. By default a new figure is made.

    Returns
    -------
    sequence of matplotlib.axes.Axes
        The axes that were drawn on, one for each panel.
    """
    if not isinstance(posterior, Sampled):
        raise ValueError("Only a posterior has chains. Use the result of sample().")
    axes = style.panels(axes, 2)
    # A parameter whose effective sample size is undefined counts as the worst.
    name, term = posterior.diagnostics.table["ess_bulk"].fillna(0).idxmin()
    draws = posterior.idata["posterior"][name]
    if name in posterior.additions and term:
        # The term of a variable that the user added is its position, such as "0, 2".
        draws = draws.isel(dict(zip(list(draws.sizes)[2:], map(int, term.split(",")), strict=True)))
    elif term:
        draws = draws.sel({list(draws.sizes)[-1]: term})
    title = f"{name}[{term}]" if term else name
    values = draws.to_numpy()
    if name.endswith("_strength"):
        title, values = f"log {title}", np.log(values)
    edges = np.histogram_bin_edges(values, 30).tolist()
    for chain_draws, colour in zip(values, cycle(style.GROUP_COLOURS)):
        axes[0].plot(chain_draws, linewidth=0.4, alpha=0.7, color=colour)
        axes[1].hist(chain_draws, edges, histtype="step", color=colour)
    axes[1].locator_params("x", nbins=5)
    style.label(axes[0], "draw", title)
    style.label(axes[1], title, "draws in each chain")
    return axes


def _plotting_positions(count: int) -> Floats:
    """Return the probabilities (i - 1/2) / n at which a Q-Q plot takes its quantiles."""
    return (np.arange(count) + 0.5) / count


def _draw_qq(ax: Axes, expected: Floats, values: Floats) -> None:
    """Draw a Q-Q plot. A long series is thinned, except for 200 points in each tail."""
    rank = np.arange(len(values))
    shown = (rank % -(-len(rank) // _MOST_POINTS) == 0) | (np.minimum(rank, rank[::-1]) < 200)
    ax.scatter(expected[shown], values[shown], s=8, color=style.SAMPLE)
    style.diagonal(ax, expected.mean())
