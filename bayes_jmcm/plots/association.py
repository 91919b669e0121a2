"""Plots of a lorelogram."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_jmcm.arrays import At
from bayes_jmcm.errors import DataError, check_choice
from bayes_jmcm.lorelogram.model import Lorelogram
from bayes_jmcm.lorelogram.results import LorelogramResult, SmoothLorelogram
from bayes_jmcm.model import JointModel
from bayes_jmcm.plots import style
from bayes_jmcm.plots.fonts import legible
from bayes_jmcm.results.joint_result import JointResult

_MOST_RESIDUALS = 3_000


@legible
def lorelogram(
    result: LorelogramResult | JointResult | Lorelogram,
    *,
    sample: str | None = "lag",
    compare: LorelogramResult | Mapping[str, LorelogramResult] | None = None,
    at: At | None = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot the log odds ratio between two of a subject's responses, by lag.

    Parameters
    ----------
    result : result or Lorelogram
        A fitted lorelogram, or a binary or ordinal `JointModel`'s result, which shows the curve
        that it implies. A `Lorelogram` that has not been fitted shows the crude values alone.
    sample : {"lag", "pair", "residuals"} or None
        The points to draw with the curve: crude log odds ratios by lag or by pair of times, or the
        partial residuals of a smooth fit.
    compare : result or dict, optional
        Another fit, drawn dashed, such as the one without shrinkage. A dict holds several, by name.
    at : dict, optional
        Values of the association's covariates, for the curves. Crude values pool all subjects.
    prob : float
        The probability that each interval covers.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    curve = None if isinstance(result, Lorelogram) else _fine_curve(result, at, prob)
    model = result if isinstance(result, Lorelogram) else result.model
    if isinstance(model, JointModel):
        # The crude values come from an intercept-only lorelogram of the same responses.
        formula = model.study.formula
        subject = ":".join(f"`{name}`" for name in formula.subject)
        left = f"{formula.response.text} | {subject} | {formula.time.text}"
        rows = model.study.visits.position[model.study.observed]
        model = Lorelogram(f"{left} ~ 1", model.study.frame.iloc[rows])
    kinds = ["lag", "pair"]
    if isinstance(result, SmoothLorelogram):
        kinds.append("residuals")
    if sample is not None:
        check_choice("sample", sample, kinds)
    ax = style.panel(ax)
    ax.axhline(0, color=style.FAINT, linewidth=0.8)
    if sample == "residuals" and isinstance(result, SmoothLorelogram):
        _draw_residuals(ax, result)
    elif sample is not None:
        _draw_crude(ax, model, sample, prob)
    if curve is not None:
        style.band(ax, curve.index, curve, "fitted")
    if not isinstance(compare, Mapping):
        compare = {} if compare is None else {"comparison": compare}
    for (name, other), colour in zip(compare.items(), cycle(style.GROUP_COLOURS[1:])):
        curve = _fine_curve(other, at, prob)
        ax.plot(curve["estimate"], "--", color=colour, label=style.plain(name))
        ax.plot(curve[["lower", "upper"]], ":", color=colour, linewidth=1)
    style.label(ax, "lag", "log odds ratio")
    style.time_ticks(ax.xaxis, model.study.visits.time)
    if ax.get_legend_handles_labels()[0]:
        style.legend(ax)
    return ax


@legible
def lorelogram_surface(
    result: LorelogramResult, *, at: At | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the log odds ratio for each pair of times as a heat map.

    If it depends on lag alone, the colour is constant along each diagonal.

    Parameters
    ----------
    result : LorelogramFit, SmoothLorelogram or LorelogramPosterior
        A fitted lorelogram.
    at : dict, optional
        Values of the association's covariates. By default a factor is at its first level, and a
        number at its median.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, half = style.panel(ax), result.surface(at=at)["estimate"]
    times = np.union1d(*(half.index.get_level_values(level) for level in (0, 1)))
    # The surface has each pair once, so it is mirrored to fill the other triangle.
    upper = half.unstack().reindex(index=times, columns=times)
    # The colour scale includes 0, so that a tiny difference does not look like a pattern.
    scale = {"vmin": min(half.min(), 0), "vmax": max(half.max(), 0), "cmap": "viridis"}
    mesh = ax.pcolormesh(times, times, upper.fillna(upper.T), shading="nearest", **scale)
    ax.figure.colorbar(mesh, ax=ax, label="log odds ratio")
    ax.set_aspect("equal")
    for axis in (ax.xaxis, ax.yaxis):
        style.time_ticks(axis, times)
    style.label(ax, *[result.model.study.formula.time.text] * 2)
    return ax


def _fine_curve(result: LorelogramResult | JointResult, at: At | None, prob: float) -> pd.DataFrame:
    """Return the fitted curve, on a fine grid of lags if the model is defined between them."""
    if isinstance(result, JointResult):
        return result.lorelogram(at=at, prob=prob)
    observed = result.curve(at=at, prob=prob)
    try:
        grid = np.unique(np.linspace(observed.index[0], observed.index[-1], 101))
        return result.curve(grid, at=at, prob=prob)
    except DataError:  # a factor of lag has no value between its levels
        return observed


def _draw_crude(ax: Axes, model: Lorelogram, by: str, prob: float) -> None:
    """Draw the empirical log odds ratios with their intervals, `by` "lag" or "pair"."""
    table = model.empirical(by=by, prob=prob)
    x = table.index.to_numpy()
    if by == "pair":
        earlier, later = (table.index.get_level_values(level).to_numpy() for level in (0, 1))
        # Pairs at one lag stand side by side, in order of time.
        gap = np.diff(np.union1d(earlier, later)).min(initial=np.ptp(later) or 1)
        lag = later - earlier
        # `room` is the range of the earlier time at each lag. The pairs are centred on their lag,
        # and spread over at most 0.6 of the smallest gap between times.
        room = np.maximum(later.max() - earlier.min() - lag, 0)
        x = lag + 0.6 * gap * (earlier - earlier.min() - room / 2) / max(room.max(), gap)
    size, width = (8, 0.5) if by == "pair" else (18, 1)
    ax.vlines(x, table["lower"], table["upper"], color=style.FAINT, linewidth=width, zorder=0)
    ax.scatter(x, table["estimate"], size, style.SAMPLE, label=f"crude, by {by}", zorder=1.5)


def _draw_residuals(ax: Axes, result: SmoothLorelogram) -> None:
    """Draw at most `_MOST_RESIDUALS` partial residuals, jittered along the lag axis."""
    table = result.partial_residuals()
    table = table.iloc[:: -(-len(table) // _MOST_RESIDUALS)]
    spacing = np.diff(np.unique(table["lag"].round(9))).min(initial=table["lag"].max())
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(table)) * spacing
    look: dict[str, Any] = {"color": style.FAINT, "alpha": 0.4, "linewidth": 0, "zorder": 0}
    ax.scatter(table["lag"] + jitter, table["value"], s=6, label="partial residuals", **look)
