"""The observed means over time, beside the fitted ones."""

from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.columns.levels import bin_values
from bayes_jmcm.design.model.response import Ranks
from bayes_jmcm.plots import style
from bayes_jmcm.plots.fonts import legible
from bayes_jmcm.results.joint_result import JointResult

# The groups' points at one time are this share of the time axis apart, so that their bars show.
_DODGE = 0.008


@legible
def observed_means(
    result: JointResult, *, by: str | None = None, bins: int | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the observed mean at each time, over a line through the fitted means of the same rows.

    This checks the mean part. Each point has a bar of 1.96 standard errors of its distance from the
    line, which treat subjects as independent. If dropout depends on earlier responses, those who
    stay are a selected group, and their means can rightly leave the line.

    A binary response gives the share of events, and successes give their share of the trials. An
    ordinal response gives the share above its lowest level.

    Parameters
    ----------
    result : Fit, Bootstrap or Posterior
        The result of a joint model.
    by : str, optional
        A column of the model with a few values, each of which gets its own means.
    bins : int, optional
        The number of bins of time. By default irregular times get 10.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> children = bj.datasets.load("orthodont")
    >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
    >>> fit = bj.JointModel(formula, children, covariance="independent").fit_mle(reml=True)
    >>> bj.plots.observed_means(fit, by="Sex").get_ylabel()
    'mean of distance'
    """
    study, ax = result.core.study, style.panel(ax)
    time = study.visits.time[study.observed]
    observed, fitted = _observed_and_fitted(result)
    rows = pd.DataFrame({"time": time, "observed": observed, "fitted": fitted})
    rows["bin"] = bin_values(time, bins, usual=10)[0]
    rows["subject"] = study.visits.subject[study.observed]
    groups = pd.Categorical(np.zeros(len(time))) if by is None else style.groups(study, by)
    for code, level in enumerate(groups.categories):
        table = _by_bin(rows[groups.codes == code])
        colour = style.GROUP_COLOURS[code]
        shift = _DODGE * np.ptp(time) * (code - (len(groups.categories) - 1) / 2)
        name = "fitted" if by is None else style.plain(level)
        ax.plot(table["time"] + shift, table["fitted"], color=colour, label=name)
        ax.errorbar(
            table["time"] + shift,
            table["observed"],
            NormalDist().inv_cdf(0.975) * table["error"],
            fmt="o",
            color=colour,
            markersize=4,
            linewidth=1,
            label="observed" if by is None else None,
        )
    style.label(ax, study.formula.time.text, style.mean_label(result.core))
    style.time_ticks(ax.xaxis, time)
    style.legend_on_top(ax, None if by is None else style.plain(by))
    return ax


def _observed_and_fitted(result: JointResult) -> tuple[Floats, Floats]:
    """Return each response and its fitted mean, on the scale of the plot."""
    core, centre = result.core, result.uncertainty.centre
    response = core.design.response
    if not core.family.is_discrete:
        return response, core.process.mean(centre)
    margin = core.process.margin(centre[None])
    if isinstance(core.design.coding, Ranks):
        [above_lowest] = margin.tails(np.zeros(len(response)))[1]
        return np.minimum(response, 1.0), above_lowest
    return response / core.design.trials, margin.mean[0] / core.design.trials


def _by_bin(rows: pd.DataFrame) -> pd.DataFrame:
    """Return each bin's mean time, response and fit, and the error of its mean residual."""
    table = rows.groupby("bin")[["time", "observed", "fitted"]].mean()
    residual = rows["observed"] - rows["fitted"]
    centred = residual - residual.groupby(rows["bin"]).transform("mean")
    # A subject can have several responses in one bin, and these are not independent.
    totals = centred.groupby([rows["bin"], rows["subject"]]).sum().groupby("bin")
    return table.assign(error=totals.std() * np.sqrt(totals.size()) / rows.groupby("bin").size())
