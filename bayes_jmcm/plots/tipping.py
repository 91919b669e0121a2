"""How a trial's conclusion changes with the deltas that are added to its imputed values."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap

from bayes_jmcm.errors import check_choice, listing
from bayes_jmcm.imputation import tipping
from bayes_jmcm.plots import style
from bayes_jmcm.plots.fonts import legible

# The shades of p-values below the level, from the smallest, and then of those above it.
_SHADES = ["#0b62a4", "#5b9bcb", "#b9d5ea", "#fbe0cc", "#eaa36f"]


@legible
def tipping_point(
    table: pd.DataFrame, *, contrast: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the table of `Imputation.tipping_point`, for the deltas of one arm or of two.

    One arm's deltas give the estimate and its interval, with a dashed line where the conclusion
    changes. Two arms' give a map of the p-value, with that line as a contour.

    Parameters
    ----------
    table : DataFrame
        The result of `Imputation.tipping_point`.
    contrast : str, optional
        The one to draw, such as ``"high - placebo"``. A map needs it if there are several.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(table, pd.DataFrame) or "contrast" not in table.index.names:
        raise ValueError("This draws the table of Imputation.tipping_point.")
    arms = tipping.varied_arms(table)
    if len(arms) not in (1, 2):
        raise ValueError(f"The deltas must vary in one arm or in two, and they do in {len(arms)}.")
    by_contrast = dict(list(table.groupby("contrast", sort=False)))
    if contrast is not None:
        check_choice("contrast", contrast, list(by_contrast))
        by_contrast = {contrast: by_contrast[contrast]}
    ax, prob = style.panel(ax), table.attrs.get("prob", 0.95)
    if len(arms) == 1:
        # A slice of a table for two arms has no exact tipping points of its own.
        tips = table.attrs.get("tips_at") or tipping.tipping_deltas(table, arms[0])
        _curves(ax, by_contrast, arms[0], tips)
        ax.axhline(table.attrs.get("null", 0), color=style.FAINT, linewidth=1, zorder=0)
        style.label(
            ax, f"delta in {style.plain(arms[0])}", f"difference, with its {prob:.0%} interval"
        )
        style.legend_on_top(ax)
    elif len(by_contrast) > 1:
        raise ValueError(
            f"A map shows one contrast. Choose from {listing(map(repr, by_contrast))}."
        )
    else:
        [(name, rows)] = by_contrast.items()
        limits, null = tipping.deciding_limits(table), table.attrs.get("null", 0)
        # A one-sided test is judged at half the level, so that it agrees with the interval.
        level = 1 - prob if len(limits) == 2 else (1 - prob) / 2
        _map(ax, rows.pivot_table("p_value", arms[1], arms[0]), level, f"p-value of {name}")
        for limit in limits:
            values = rows.pivot_table(limit, arms[1], arms[0])
            if values.to_numpy().min() < null < values.to_numpy().max():
                ax.contour(
                    values.columns, values.index, values, [null], colors="k", linestyles="--"
                )
        _name_sides(ax, rows[rows["p_value"] < level], arms, null)
    return ax


def _curves(
    ax: Axes, by_contrast: dict[str, pd.DataFrame], arm: str, tips: dict[str, list[float]]
) -> None:
    """Draw each contrast against one arm's delta, and mark the deltas at which it `tips`."""
    if len(by_contrast) > len(style.GROUP_COLOURS):
        raise ValueError(f"It takes at most {len(style.GROUP_COLOURS)} contrasts. Choose one.")
    for (name, rows), colour in zip(by_contrast.items(), style.GROUP_COLOURS, strict=False):
        rows = rows.iloc[np.argsort(rows[arm].to_numpy())]
        style.band(ax, rows[arm].to_numpy(), rows, style.plain(name), colour)
        for tip in tips[name]:
            label = f"tips at {tipping.format_delta(tip)}"
            ax.axvline(tip, ymax=0.88, color=colour, linestyle="--", lw=1, label=label)


def _map(ax: Axes, p_values: pd.DataFrame, level: float, title: str) -> None:
    """Shade a grid of p-values, whose index and columns are two arms' deltas."""
    edges = [0, level / 50, level / 5, level, min(2 * level, (1 + level) / 2), 1]
    shades = {"cmap": ListedColormap(_SHADES), "norm": BoundaryNorm(edges, len(_SHADES))}
    mesh = ax.pcolormesh(p_values.columns, p_values.index, p_values.to_numpy(), **shades)  # type: ignore[arg-type]
    ax.figure.colorbar(mesh, ax=ax, label=style.plain(title), format="%.3g")
    style.label(
        ax, *(f"delta in {style.plain(axis.name)}" for axis in (p_values.columns, p_values.index))
    )


def _name_sides(ax: Axes, significant: pd.DataFrame, arms: list[str], null: float) -> None:
    """Say on which side of `null` each significant region lies, since the shades are the same."""
    look = {"boxstyle": "round", "facecolor": "white", "linewidth": 0, "alpha": 0.85}
    for is_above, region in significant.groupby(significant["estimate"] > null):
        x, y = region[arms].mean()
        side = f"{'above' if is_above else 'below'} {null:g}"
        ax.text(x, y, side, ha="center", va="center", fontsize="small", bbox=look)
