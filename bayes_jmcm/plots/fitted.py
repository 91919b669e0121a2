"""Plots of a joint model's fitted functions, and of the sample values behind them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_jmcm.design.levels import bin_values
from bayes_jmcm.plots import style
from bayes_jmcm.results import subjects

# Fitted correlations are computed subject by subject, so a large study shows its first subjects.
_MOST_SUBJECTS = 5_000


def curves(
    result: Any, *, at: Mapping[str, Any] | None = None, prob: float = 0.95, axes: Any = None
) -> Any:
    """The mean, log variance and dependence, with pointwise bands, on three axes."""
    axes = style.panels(axes, 3)
    _draw_curves(
        result,
        result.curves(at=at, prob=prob),
        dict(zip(("mean", "log_variance", "dependence"), axes, strict=True)),
    )
    return axes


def regressogram(
    result: Any, *, bins: int | None = None, prob: float = 0.95, axes: Any = None
) -> Any:
    """Sample log variances and dependence values under the fitted curves, on two axes."""
    axes, sample = style.panels(axes, 2), result.regressogram(bins)
    by_curve = dict(zip(("log_variance", "dependence"), axes, strict=True))
    for name, ax in by_curve.items():
        own = sample[sample["curve"] == name]
        ax.scatter(
            own["x"], own["value"], s=14, color=style.SAMPLE, alpha=0.7, label="sample", zorder=3
        )
    _draw_curves(result, result.curves(prob=prob), by_curve)
    style.legend(axes[0])
    return axes


def correlations(result: Any, *, bins: int | None = None, ax: Axes | None = None) -> Axes:
    """Fitted against sample correlations, for each pair of times or of bins of time."""
    ax, model = style.panels(ax), result.model
    visits, centre = model.study.visits, result.uncertainty.centre[None]
    residual = result.residuals("pearson").to_numpy()[visits.position]
    slot, times = bin_values(visits.time, bins, usual=10)
    pieces = []
    for subject in range(min(len(visits.subjects), _MOST_SUBJECTS)):
        rows = visits.rows_of(subject)
        later, earlier = np.tril_indices(visits.sizes[subject], -1)
        fitted = subjects.correlations(model.process.scale(centre, subject))[0, later, earlier]
        later, earlier = later + rows.start, earlier + rows.start
        x, y, cell = residual[earlier], residual[later], slot[earlier] * len(times) + slot[later]
        values = np.column_stack(
            [np.ones(len(x)), fitted, visits.time[later] - visits.time[earlier], x * y, x**2, y**2]
        )
        pieces.append(
            pd.DataFrame(values, cell).dropna().groupby(level=0).sum()
            if len(x) > 10_000
            else pd.DataFrame(values, cell).dropna()
        )
    count, fitted, lag, product, first, second = (
        pd.concat(pieces).groupby(level=0).sum().to_numpy().T
    )
    shown = count >= min(10, count.max())
    sample = (product / np.sqrt(first * second))[shown]
    points = ax.scatter(
        (fitted / count)[shown], sample, c=(lag / count)[shown], s=18, cmap="viridis"
    )
    ax.axline((sample.mean(), sample.mean()), slope=1, color=style.FAINT, linewidth=1, zorder=0)
    ax.figure.colorbar(points, ax=ax, label="lag")
    style.label(ax, "fitted correlation", "sample correlation")
    return ax


def correlation_map(result: Any, subject: Any = None, *, ax: Axes | None = None) -> Axes:
    """One subject's fitted correlation matrix as a heat map."""
    ax, matrix = style.panels(ax), result.correlation(subject)
    image = ax.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r")
    ticks = np.arange(len(matrix))[:: -(-len(matrix) // 7)]
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(
            ticks,
            [f"{time:.4g}" if abs(time) >= 100 else f"{time:.3g}" for time in matrix.index[ticks]],
        )
    ax.figure.colorbar(image, ax=ax, label="correlation")
    style.label(ax, *[result.model.study.formula.time.text] * 2)
    return ax


def _draw_curves(result: Any, table: pd.DataFrame, axes: dict[str, Axes]) -> None:
    formula, parametrization = result.model.study.formula, result.model.parametrization
    of_scale = "" if result.model.family.is_normal else " (scale)"
    labels = {
        "mean": (formula.time.text, f"mean of {formula.response.text}"),
        "log_variance": (formula.time.text, parametrization.variance_label + of_scale),
        "dependence": ("lag", parametrization.dependence_label),
    }
    for name, ax in axes.items():
        own = table[table["curve"] == name]
        style.band(ax, own["x"], own, "fitted")
        style.label(ax, *labels[name])
