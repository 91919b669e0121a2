"""The colours and the few drawing steps that all plots share."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

FITTED, SAMPLE, FAINT, ACCENT = "#0b62a4", "#333333", "#9a9a9a", "#d55e00"
GROUP_COLOURS = (FITTED, ACCENT, "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
PANEL_SIZE = (4.6, 3.5)


def panels(axes: Any, count: int = 1) -> Any:
    """The caller's axes, or new ones in a row: one `Axes`, or an array of `count`."""
    if axes is None:
        import matplotlib.pyplot as plt

        size = (PANEL_SIZE[0] * count**0.9, PANEL_SIZE[1])
        axes = plt.subplots(1, count, figsize=size, layout="constrained")[1]
    flat = np.ravel(axes)
    if len(flat) != count:
        raise ValueError(f"This plot needs {count} axes, not {len(flat)}.")
    for ax in flat:
        ax.spines[["top", "right"]].set_visible(False)
    return flat if count > 1 else flat[0]


def plain(text: object) -> str:
    """A user's label, with nothing that Matplotlib would take for mathematics."""
    return str(text).replace("$", r"\$")


def label(ax: Axes, x: object, y: object) -> None:
    ax.set(xlabel=plain(x), ylabel=plain(y))


def band(
    ax: Axes, x: Any, table: pd.DataFrame, name: str | None = None, colour: str = FITTED
) -> None:
    """A curve inside its interval. A single point gets an error bar, since a band has no width."""
    if len(table) == 1:
        ax.vlines(x, table["lower"], table["upper"], color=colour, linewidth=6, alpha=0.25)
    ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
    ax.plot(x, table["estimate"], color=colour, label=name, marker="o" if len(table) == 1 else None)


def legend(ax: Axes, title: str | None = None) -> None:
    ax.legend(frameon=False, fontsize="small", title=title, title_fontsize="small")
