"""Plots of a joint model's fitted functions, and of the sample values behind them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_jmcm.arrays import At
from bayes_jmcm.covariance.subject import correlations as standardised
from bayes_jmcm.design.columns.levels import bin_values, level_name
from bayes_jmcm.errors import DataWarning, warn
from bayes_jmcm.families.copula import Copula
from bayes_jmcm.plots import style
from bayes_jmcm.plots.fonts import legible
from bayes_jmcm.results.joint_result import JointResult
from bayes_jmcm.results.means.exposures import unequal_exposures
from bayes_jmcm.results.summaries.curves import mean_offsets

# Fitted correlations are computed subject by subject, so a large study shows its first subjects.
_MOST_SUBJECTS = 5_000


@legible
def curves(
    result: JointResult,
    *,
    by: str | None = None,
    at: At | None = None,
    prob: float = 0.95,
    axes: style.Row | None = None,
) -> style.Row:
    """Plot the fitted mean, log variance and dependence, with pointwise bands, in three panels.

    A family with no variance part shows the latent correlation after the other two. The flexible
    covariance and the independent one show the correlation in place of the dependence.
    Zero-inflated counts show the mean, the share of extra zeros and the latent correlation.

    Parameters
    ----------
    result : Fit, Bootstrap or Posterior
        The result of a joint model.
    by : str, optional
        A column with a few values, each of which gets a curve. For any other column, list the
        values in `at`. A curve common to all is grey.
    at : dict, optional
        Values of covariates. By default a factor is at its first level, and a number at its median.
    prob : float
        The probability that each interval covers.
    axes : sequence of matplotlib.axes.Axes, optional
        The axes to draw on, one for each panel. By default a new figure is made.

    Returns
    -------
    sequence of matplotlib.axes.Axes
        The axes that were drawn on, one for each panel.

    Examples
    --------
    >>> children = bj.datasets.load("orthodont")
    >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
    >>> model = bj.JointModel(formula, children, covariance="independent")
    >>> fit = model.fit_mle(reml=True)
    >>> bj.plots.curves(fit, by="Sex")[0].get_ylabel()
    'mean of distance'
    """
    if by is None:
        tables = {"fitted": result.curves(at=at, prob=prob)}
    else:
        listed = (at or {}).get(by)
        study = result.model.study
        levels = style.groups(study, by).categories if listed is None else _listed_levels(listed)
        chosen = {style.plain(level): {**(at or {}), by: level} for level in levels}
        tables = {name: result.curves(at=values, prob=prob) for name, values in chosen.items()}
        if result.core.mean.coder.terms.offsets:
            # Each curve has already warned if its offset changes along it.
            starts = np.array([mean_offsets(result.core, values)[0] for values in chosen.values()])
            for caution in unequal_exposures(result.core, starts, starts[:1], f"curves by {by}"):
                warn(caution, DataWarning)
    axes, axes_by_level = style.panels(axes, 3), []
    if result.core.design.zeros is not None:
        names = ("mean", "zeros", "correlation")
    elif result.core.design.variance.size and (
        result.core.parametrization.has_implied_terms or not result.core.design.dependence.size
    ):
        # The flexible covariance's range is one number, and says little without the other sources.
        names = ("mean", "log_variance", "correlation")
    elif result.core.design.variance.size:
        names = ("mean", "log_variance", "dependence")
    else:
        names = ("mean", "dependence", "correlation")
    for name, ax in zip(names, axes, strict=True):
        by_level = {level: table[table["curve"] == name] for level, table in tables.items()}
        first, *others = by_level.values()
        if first.empty:
            ax.set_axis_off()
            continue
        if others and all(np.allclose(t["estimate"], first["estimate"], 1e-9, 0) for t in others):
            style.band(ax, first["x"], first, colour=style.SAMPLE)
        else:
            axes_by_level.append(ax)
            for (level, table), colour in zip(by_level.items(), style.GROUP_COLOURS, strict=False):
                style.band(ax, table["x"], table, level, colour)
        _label_curve(result, name, ax)
    if (
        "dependence" in names
        and result.core.design.dependence.size
        and _varies_within_lag(_pair_values(result))
    ):
        # Pairs at one lag differ, and the curve shows only those that start at the first visit.
        axes[names.index("dependence")].set_xlabel("lag from the first visit")
    if by is not None and axes_by_level:
        style.legend(axes_by_level[0], style.plain(by))
    return axes


@legible
def regressogram(
    result: JointResult,
    *,
    bins: int | None = None,
    at: At | None = None,
    prob: float = 0.95,
    axes: style.Row | None = None,
) -> style.Row:
    """Plot sample log variances and dependence parameters over the fitted curves, in two panels.

    The sample values pool all subjects, while the curves are for the values `at`. If pairs of
    visits at one lag differ, as with a ``pair`` term, no curve can show the dependence. Rings then
    mark the fitted pairs of the subject with the most visits.

    Parameters
    ----------
    result : Fit, Bootstrap or Posterior
        The result of a joint model.
    bins : int, optional
        The number of steps of the sample values, as in `Fit.regressogram`.
    at : dict, optional
        Values of covariates. By default a factor is at its first level, and a number at its median.
    prob : float
        The probability that each interval covers.
    axes : sequence of matplotlib.axes.Axes, optional
        The axes to draw on, one for each panel. By default a new figure is made.

    Returns
    -------
    sequence of matplotlib.axes.Axes
        The axes that were drawn on, one for each panel.
    """
    sample, fitted = result.regressogram(bins), result.curves(at=at, prob=prob)
    axes, pairs = style.panels(axes, 2), _pair_values(result)
    for name, ax in zip(("log_variance", "dependence"), axes, strict=True):
        points, curve = (table[table["curve"] == name] for table in (sample, fitted))
        x, y = points["x"], points["value"]
        ax.scatter(x, y, s=14, c=style.SAMPLE, alpha=0.7, label="sample", zorder=3)
        if name == "dependence" and _varies_within_lag(pairs):
            ax.plot(pairs, "o", color=style.FITTED, fillstyle="none", markersize=8, label="fitted")
        else:
            style.band(ax, curve["x"], curve, "fitted")
        _label_curve(result, name, ax)
    style.legend(axes[0])
    return axes


@legible
def correlations(result: JointResult, *, bins: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot sample against fitted correlations, for each pair of times.

    A pair of times with fewer than ten pairs of responses is left out. If all have fewer, those
    with the most are shown.

    Parameters
    ----------
    result : Fit, Bootstrap or Posterior
        The result of a joint model.
    bins : int, optional
        The number of bins of time. By default irregular times get 10.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    result.core.refuse_discrete("A plot of sample correlations", "Use plots.variogram_check.")
    ax, model = style.panel(ax), result.model
    visits, centre = model.study.visits, result.uncertainty.centre[None]
    # A missed visit with no row has the position -1, which picks the appended NaN.
    residual = np.append(result.residuals("pearson"), np.nan)[visits.position]
    slot, times = bin_values(visits.time, bins, usual=10)
    pieces = []
    for subject in range(min(len(visits.subjects), _MOST_SUBJECTS)):
        rows = visits.rows_of(subject)
        later, earlier = np.tril_indices(visits.sizes[subject], -1)
        fitted = standardised(model.process.scale(centre, subject))[0, later, earlier]
        later, earlier = later + rows.start, earlier + rows.start
        x, y = residual[earlier], residual[later]
        cell = slot[earlier] * len(times) + slot[later]
        lag = visits.time[later] - visits.time[earlier]
        # Summed by cell, these give the count, the mean fitted correlation and lag, and the
        # correlation of the Pearson residuals about zero.
        values = np.column_stack([np.ones(len(x)), fitted, lag, x * y, x**2, y**2])
        piece = pd.DataFrame(values, cell).dropna()
        # Summing is slow, so it is done early only for a series long enough to strain memory.
        pieces.append(piece.groupby(level=0).sum() if len(piece) > 10_000 else piece)
    sums = pd.concat(pieces).groupby(level=0).sum()
    count, fitted, lag, product, first, second = sums.to_numpy().T
    shown = count >= min(10, count.max())
    sample = (product / np.sqrt(first * second))[shown]
    fitted, lag = (fitted / count)[shown], (lag / count)[shown]
    points = ax.scatter(fitted, sample, c=lag, s=18, cmap="viridis")
    # With one range on both axes, the line of equality runs from corner to corner.
    low, high = min(fitted.min(), sample.min()), max(fitted.max(), sample.max())
    limits = (low - 0.03, high + 0.03)
    style.diagonal(ax, low)
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    style.time_ticks(ax.figure.colorbar(points, ax=ax, label="lag").ax.yaxis, lag.round(9))
    style.label(ax, "fitted correlation", "sample correlation")
    return ax


@legible
def correlation_map(result: JointResult, subject: object = None, *, ax: Axes | None = None) -> Axes:
    """Plot one subject's fitted correlation matrix as a heat map.

    Parameters
    ----------
    result : Fit, Bootstrap or Posterior
        The result of a joint model.
    subject : optional
        A subject's id. By default it is the first subject who has the most visits.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, matrix = style.panel(ax), result.correlation(subject)
    image = ax.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r")
    ticks = np.arange(len(matrix))[:: -(-len(matrix) // 6)]
    times = matrix.index.to_numpy()[ticks]
    # Just enough decimals to tell the labels apart, as more would run into each other.
    decimals = max(1, int(np.ceil(np.log10(5 / np.diff(times).min(initial=5)))))
    # Adding zero turns -0.0 into 0.0.
    names = [level_name(time + 0.0) for time in times.round(decimals)]
    ax.set_yticks(ticks, names)
    ax.set_xticks(ticks, names, rotation=90 if max(map(len, names)) > 5 else 0)
    ax.figure.colorbar(image, ax=ax, label="correlation")
    style.label(ax, *[result.model.study.formula.time.text] * 2)
    return ax


def _listed_levels(values: object) -> list[object]:
    """Return the values that ``at`` lists for the column ``by``, if there is a colour for each."""
    listed = list(pd.Series(values))
    if not 1 <= len(listed) <= len(style.GROUP_COLOURS):
        raise ValueError(f"at must list 1 to {len(style.GROUP_COLOURS)} values of by: {values!r}")
    return listed


def _pair_values(result: JointResult) -> pd.Series:
    """Return the fitted dependence, by lag, of each pair of the subject with the most visits."""
    study = result.model.study
    pairs = study.pairs.of(study.reference_subject)
    values = result.model.process.dependence(result.uncertainty.centre, pairs)
    return pd.Series(values, study.pairs.rounded_lag[pairs])


def _varies_within_lag(pairs: pd.Series) -> bool:
    """Whether two pairs at one lag differ in dependence, so that no curve in lag shows it all."""
    return not np.allclose(pairs, pairs.groupby(level=0).transform("first"))


def _label_curve(result: JointResult, curve: str, ax: Axes) -> None:
    """Label the axes of one curve, and mark the dependence value that means independence."""
    study, parametrization = result.model.study, result.model.parametrization
    of_scale = "" if result.model.family.is_normal else " (scale)"
    if result.core.design.effects or result.core.design.has_nugget:
        of_scale += " of the residual"
    time = study.formula.time.text
    labels = {
        "mean": (time, style.mean_label(result.core)),
        "log_variance": (time, parametrization.variance_label + of_scale),
        "dependence": ("lag", parametrization.dependence_label),
        "correlation": ("lag from the first visit", "correlation"),
        "zeros": (time, "share of extra zeros"),
    }
    if isinstance(family := result.core.family, Copula):
        labels["correlation"] = (labels["correlation"][0], "latent correlation")
        labels["log_variance"] = (time, family.dispersion.short if family.dispersion else "")
    style.label(ax, *labels[curve])
    style.time_ticks(ax.xaxis, study.visits.time)
    low, high = ax.get_ylim()
    level = parametrization.independence
    if curve == "dependence" and low < level < high:
        ax.axhline(level, color=style.FAINT, linewidth=0.8, zorder=0)
        if level != 0:  # A line at zero explains itself.
            look = {"color": style.FAINT, "fontsize": "small", "va": "bottom"}
            ax.text(0.01, level, "no dependence", look, transform=ax.get_yaxis_transform())
