"""A trial's means and differences over its visits."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_jmcm.plots import style
from bayes_jmcm.plots.fonts import legible
from bayes_jmcm.results.trial import TrialTables

# Visit labels are rotated if together they are longer than this.
_MOST_LEVEL_CHARACTERS = 36


@legible
def trial(tables: TrialTables, *, axes: style.Row | None = None) -> style.Row:
    """Plot a trial's least-squares means and their contrasts, with intervals, in two panels.

    A dashed line marks the `null` of the tests, if that is a margin.

    Parameters
    ----------
    tables : TrialTables
        The result of `trial_tables`.
    axes : sequence of matplotlib.axes.Axes, optional
        The axes to draw on, one for each panel. By default a new figure is made.

    Returns
    -------
    sequence of matplotlib.axes.Axes
        The axes that were drawn on, one for each panel.
    """
    if tables.means.index.nlevels > 2:
        raise ValueError("An ordinal response has a mean for each cutpoint. See the tables.")
    axes = style.panels(axes, 2)
    arms = tables.means.index.unique(1)
    if len(arms) > len(style.GROUP_COLOURS):
        raise ValueError(f"It takes at most {len(style.GROUP_COLOURS)} arms, not {len(arms)}.")
    colours = dict(zip(map(style.plain, arms), style.GROUP_COLOURS, strict=False))
    _by_visit(axes[0], tables.means, colours, tables.quantity)
    _by_visit(axes[1], tables.differences, colours, tables.comparison)
    axes[1].axhline(int(tables.ratio), color=style.FAINT, linewidth=1, zorder=0)
    if tables.null not in (None, int(tables.ratio)):
        axes[1].axhline(tables.null, color=style.FAINT, linestyle="--", label="margin", zorder=0)
    for ax in axes:
        style.legend_on_top(ax)
    return axes


def _by_visit(ax: Axes, table: pd.DataFrame, colours: dict[str, str], quantity: str) -> None:
    """Draw each series of estimates against the visits, with error bars.

    Visits with text labels are evenly spaced. "A - B" and "A / B" take the colour of arm A.
    """
    visits, series = table.index.unique(0), table.index.unique(1)
    is_number = pd.api.types.is_numeric_dtype(visits)
    x = pd.Series(visits if is_number else np.arange(len(visits)), visits, dtype=float)
    # The series are set apart by a tenth of the closest visits' distance, so that their bars don't
    # overlap.
    gap = 0.1 * np.diff(np.sort(x)).min(initial=np.ptp(x) or 1.0)
    for i, level in enumerate(series):
        rows, name = table.xs(level, level=1), style.plain(level)
        # Take the longest match, since an arm's own name may contain " - ".
        starts = [arm for arm in colours if f"{name} - ".startswith((f"{arm} - ", f"{arm} / "))]
        arm = max(starts, key=len)
        at = x[rows.index] + gap * (i - (len(series) - 1) / 2)
        # A skewed posterior's mean can lie outside its interval, which errorbar would refuse.
        ax.vlines(at, rows["lower"], rows["upper"], color=colours[arm])
        ax.plot(at, rows["estimate"], "o-", ms=4, color=colours[arm], label=name)
    if is_number:
        style.time_ticks(ax.xaxis, x)
    else:
        labels = list(map(style.plain, visits))
        is_long = sum(map(len, labels)) > _MOST_LEVEL_CHARACTERS
        ax.set_xticks(x, labels, rotation=45 * is_long, ha="right" if is_long else "center")
    style.label(ax, visits.name, quantity)
