"""Plots of single subjects' series."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from bayes_jmcm.arrays import Data, offsets
from bayes_jmcm.design.model.response import Ranks
from bayes_jmcm.design.new_data.new_rows import NewRows
from bayes_jmcm.design.study.schedule import Times
from bayes_jmcm.errors import DataError
from bayes_jmcm.model import JointModel
from bayes_jmcm.plots import style
from bayes_jmcm.plots.fonts import legible
from bayes_jmcm.results.joint_result import JointResult

# The opacity of each predictive interval's band, by its probability.
_FAN_OPACITY = {0.5: 0.3, 0.8: 0.18, 0.95: 0.12}


@legible
def profiles(
    model: JointModel | JointResult,
    *,
    by: str | None = None,
    most: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """Plot each subject's responses over time.

    Parameters
    ----------
    model : JointModel, Fit, Bootstrap or Posterior
        The model whose data are drawn, or a result of it.
    by : str, optional
        A covariate with a few values, whose first value for each subject sets the colour.
    most : int
        The most subjects to draw. Of more, an evenly spaced selection is drawn.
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
    >>> model = bj.JointModel(formula, children, covariance="independent")
    >>> bj.plots.profiles(model, by="Sex").get_xlabel()
    'age'
    """
    if not isinstance(model, JointModel | JointResult):
        raise ValueError(
            "This draws a model's data, so that it knows the response, the subject and the time. "
            "Give it bj.JointModel(formula, data), which need not be fitted."
        )
    study, ax = model.core.study, style.panel(ax)
    if most < 1:
        raise ValueError(f"most must be 1 or more: {most!r}")
    # Successes are shown as shares of their trials, which are 1 for any other response.
    values = model.core.design.response / model.core.design.trials
    points = np.column_stack([study.visits.time[study.observed], values])
    starts = offsets(study.response_counts)
    count = len(starts) - 1
    if isinstance(coding := model.core.design.coding, Ranks):
        ax.set_yticks(range(len(coding.names)), map(style.plain, coding.names))
    shown = np.linspace(0, count - 1, min(most, count)).round().astype(int)
    groups = pd.Categorical(np.zeros(len(points))) if by is None else style.groups(study, by)
    codes = groups.codes[starts[shown]]
    opacity = 0.6 if len(shown) <= 100 else 0.35
    for code in np.unique(codes):
        lines = [points[starts[i] : starts[i + 1]] for i in shown[codes == code]]
        look: dict[str, Any] = {"color": style.GROUP_COLOURS[code], "alpha": opacity}
        name = None if by is None else style.plain(groups.categories[code])
        ax.add_collection(LineCollection(lines, linewidth=0.7, label=name, **look))
        # A subject with one response has no line, and so gets a dot.
        lone = np.array([line[0] for line in lines if len(line) == 1]).reshape(-1, 2)
        ax.scatter(lone[:, 0], lone[:, 1], s=4, **look)
    ax.autoscale_view()
    out_of = "" if study.formula.trials is None else f" / {study.formula.trials}"
    style.label(ax, study.formula.time.text, study.formula.response.text + out_of)
    style.time_ticks(ax.xaxis, points[:, 0])
    if by is not None:
        for line in style.legend_on_top(ax, style.plain(by)).get_lines():
            line.set(alpha=1, linewidth=2)
    if len(shown) < count:
        ax.set_title(f"{len(shown)} of {count:,} subjects", fontsize="small", loc="right")
    return ax


@legible
def forecast(
    result: JointResult,
    new: Data,
    history: Data = None,
    *,
    schedule: Times | None = None,
    known_groups: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot one subject's forecast, with a fan of 50%, 80% and 95% prediction intervals.

    For a binary response, the line and the intervals are those of the event's probability.

    Parameters
    ----------
    result : Fit, Bootstrap or Posterior
        The result of a joint model.
    new : DataFrame
        The subject's rows to predict.
    history : DataFrame, optional
        The subject's responses so far, as in `Fit.predict`.
    schedule : list, optional
        These subjects' planned times, as in `Fit.predict`.
    known_groups : bool
        Whether to use the fitted effect of the subject's site. By default the site is a new one.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    study = result.model.study
    if "cutpoints" in result.core.layout.spans:
        raise ValueError("A fan has no meaning for ordered levels. Use predict's probabilities.")
    rows = NewRows.read(result.core.design, new, history)
    subjects = np.unique(rows.subject[rows.wanted])
    if len(subjects) != 1:
        raise DataError(f"A forecast fan shows one subject, and new has {len(subjects)}.")
    ax = style.panel(ax)
    order = np.argsort(rows.time[rows.wanted])
    time, past = rows.time[order], rows.histories[subjects[0]]
    if np.any(np.diff(time) == 0):
        raise DataError("A forecast fan has one row at each time, and new repeats a time.")
    if len(observed := past[~np.isnan(rows.response[past])]):
        look: dict[str, Any] = {"color": style.SAMPLE, "markersize": 4, "label": "history"}
        ax.plot(rows.time[observed], rows.response[observed], "o-", **look)
    given: dict[str, Any] = {"history": history, "schedule": schedule, "known_groups": known_groups}
    tables = {prob: result.predict(new, prob=prob, **given).iloc[order] for prob in _FAN_OPACITY}
    line = ".-" if len(time) <= style.MOST_MARKERS else "-"
    ax.plot(time, tables[0.5]["mean"], line, color=style.FITTED, label="forecast")
    # A fan over one visit has no width, so it is drawn as a thick line.
    draw: Any = ax.fill_between if len(time) > 1 else ax.vlines
    for prob, table in tables.items():
        look = {"color": style.FITTED, "alpha": _FAN_OPACITY[prob], "label": f"{prob:.0%}"}
        draw(time, table["lower"], table["upper"], linewidth=8 if len(time) == 1 else 0, **look)
    quantity = getattr(result.core.design.coding, "event", study.formula.response.text)
    style.label(ax, study.formula.time.text, quantity)
    style.time_ticks(ax.xaxis, rows.time)
    if groupings := result.core.clusters.groupings:
        where = f"in {'the known' if known_groups else 'a new'} {' and '.join(groupings)}"
        ax.set_title(style.plain(where), fontsize="small", loc="right")
    is_probability = isinstance(result.core.design.coding, Ranks)
    if is_probability:
        ax.update_datalim([(time[0], 0), (time[0], 1)])
    style.legend_on_top(ax)
    if is_probability:
        # The room for the legend must not look like probabilities over 1.
        ax.set_yticks(np.linspace(0, 1, 6))
    return ax
