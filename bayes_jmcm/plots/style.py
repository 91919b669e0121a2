"""The colours and the few drawing steps that all plots share."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.legend import Legend
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.design.columns.levels import level_name
from bayes_jmcm.design.columns.table import with_used_levels
from bayes_jmcm.design.model.response import Ranks
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.errors import check_choice

FITTED, SAMPLE, FAINT, ACCENT = "#0b62a4", "#333333", "#9a9a9a", "#d55e00"
GROUP_COLOURS = (FITTED, ACCENT, "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
# A panel's width and height in inches, and the characters at which an axis label wraps.
PANEL_SIZE = (4.6, 3.5)
_LABEL_WIDTH = 40
# A curve with no more points than this is a set of separate estimates, not a grid.
MOST_MARKERS = 30


type Row = Sequence[Axes] | NDArray[np.object_]


def panel(ax: Axes | None) -> Axes:
    """Return the caller's axes, or new ones, as `panels` does for a single plot."""
    return panels(None if ax is None else [ax], 1)[0]


def panels(axes: Row | None, count: int) -> Row:
    """Return the caller's axes, or a new row of `count` axes, without top and right spines."""
    if axes is None:
        import matplotlib.pyplot as plt

        # The power makes each panel a little narrower as the row gets longer.
        size = (PANEL_SIZE[0] * count**0.9, PANEL_SIZE[1])
        axes = plt.subplots(1, count, figsize=size, layout="constrained")[1]
    flat = np.ravel(np.asarray(axes, dtype=object))
    if len(flat) != count:
        raise ValueError(f"This plot needs {count} axes, not {len(flat)}.")
    for ax in flat:
        ax.spines[["top", "right"]].set_visible(False)
    return flat


def plain(text: object) -> str:
    """Escape a user's label, so that Matplotlib neither hides it nor reads it as mathematics."""
    shown = level_name(text).replace("$", r"\$")
    # A legend leaves out a label that starts with an underscore.
    return f" {shown}" if shown.startswith("_") else shown


def label(ax: Axes, x: object, y: object) -> None:
    x, y = (plain(textwrap.fill(str(text), _LABEL_WIDTH)) for text in (x, y))
    ax.set(xlabel=x, ylabel=y)


def mean_label(core: JointCore) -> str:
    """Return the label of an axis of means. Ordered levels show P(y > the lowest)."""
    if isinstance(coding := core.design.coding, Ranks):
        return coding.event.replace("> c)", f"> {coding.names[0]})")
    return core.mean_label.replace("mean", "mean of", 1)


def time_ticks(axis: Axis, times: ArrayLike) -> None:
    """Put ticks only at whole numbers if all the times or lags are whole numbers."""
    if np.all(np.asarray(times) % 1 == 0):
        locator = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        axis.set_major_locator(locator)


def groups(study: Study, by: str) -> pd.Categorical:
    """Return each response's value of the column `by`, which must have few enough to colour."""
    advice = (
        "A model keeps only the columns that its formula uses. To look for an effect of another, "
        "add it to the mean, or plot the result's residuals() against it."
    )
    check_choice("by", by, list(study.visits.table.columns), advice)
    values = with_used_levels(study.observed_rows.lookup(by))
    if len(values.categories) > len(GROUP_COLOURS):
        raise ValueError(
            f"by takes a column with at most {len(GROUP_COLOURS)} values, and {by!r} has "
            f"{len(values.categories)}."
        )
    return values


def band(
    ax: Axes, x: ArrayLike, table: pd.DataFrame, name: str | None = None, colour: str = FITTED
) -> None:
    """Draw a curve and its interval. A single point gets an error bar in place of a band."""
    if len(table) == 1:
        ax.vlines(x, table["lower"], table["upper"], color=colour, linewidth=6, alpha=0.25)
    ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.18, linewidth=0)
    marker = "o" if len(table) <= MOST_MARKERS else None
    ax.plot(x, table["estimate"], color=colour, label=name, marker=marker, markersize=3.5)


def mark_max_lag(ax: Axes, max_lag: float | None) -> None:
    """Mark the longest lag whose dependence is modelled, if the plot reaches such a limit."""
    if max_lag is not None and max_lag < ax.get_xlim()[1]:
        ax.axvline(max_lag, color=FAINT, linewidth=0.8, linestyle="--", label="max_lag")


def diagonal(ax: Axes, through: float) -> None:
    """Draw the line y = x.

    Matplotlib includes the point (`through`, `through`) in the axis limits, so choose it among the
    data.
    """
    ax.axline((through, through), slope=1, color=FITTED, linewidth=1, zorder=0)


def legend(ax: Axes, title: str | None = None, **options: Any) -> Legend:
    settings: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small", "edgecolor": "none"}
    return ax.legend(title=title, handlelength=1.6, columnspacing=1.2, **settings, **options)


def legend_on_top(ax: Axes, title: str | None = None) -> Legend:
    """Make room above the data and put the legend there, for a panel with no empty corner."""
    # The legend has three columns, and each of its rows gets 9% of the data's height.
    rows = -(-len(ax.get_legend_handles_labels()[0]) // 3) + (title is not None)
    # Fixed limits would clip what is drawn later, here or on a shared axis.
    box = ax.dataLim
    ax.update_datalim([(box.x0, box.y1 + 0.09 * rows * box.height)])
    ax.autoscale_view()
    return legend(ax, title, loc="upper center", ncols=3, borderaxespad=0, frameon=False)
