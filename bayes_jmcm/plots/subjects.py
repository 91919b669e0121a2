"""Plots of single subjects' series."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from bayes_jmcm.arrays import offsets
from bayes_jmcm.design.levels import level_name
from bayes_jmcm.design.new_rows import NewRows
from bayes_jmcm.errors import DataError, check_choice
from bayes_jmcm.plots import style


def profiles(model: Any, *, by: str | None = None, most: int = 200, ax: Axes | None = None) -> Axes:
    """Each subject's responses over time, for a `JointModel` or its result.

    `by` names a column of the model to colour subjects by. Of more than `most` subjects, an evenly
    spaced selection is drawn.
    """
    model, ax = getattr(model, "model", model), style.panels(ax)
    study = model.study
    points = np.column_stack([study.visits.time[study.observed], model.design.response])
    starts = offsets(study.response_counts)
    shown = np.unique(np.linspace(0, len(starts) - 2, most).round().astype(int))
    groups = pd.Categorical(np.zeros(len(shown)))
    if by is not None:
        check_choice("by", by, list(study.visits.table.columns))
        groups = pd.Categorical(
            study.observed_rows.lookup(by)[starts[shown]]
        ).remove_unused_categories()
    for code, level in enumerate(groups.categories):
        lines = [points[starts[i] : starts[i + 1]] for i in shown[groups.codes == code]]
        colour = style.GROUP_COLOURS[code % len(style.GROUP_COLOURS)]
        ax.add_collection(
            LineCollection(
                lines, color=colour, linewidth=0.7, alpha=0.5, label=style.plain(level_name(level))
            )
        )
        lone = np.array([line[0] for line in lines if len(line) == 1]).reshape(-1, 2)
        ax.scatter(lone[:, 0], lone[:, 1], s=4, color=colour, alpha=0.5)
    ax.autoscale_view()
    style.label(ax, study.formula.time.text, study.formula.response.text)
    if by is not None:
        style.legend(ax, style.plain(by))
    if len(shown) < len(starts) - 1:
        ax.set_title(f"{len(shown)} of {len(starts) - 1:,} subjects", fontsize="small")
    return ax


def forecast(result: Any, new: Any, history: Any = None, *, ax: Axes | None = None) -> Axes:
    """A fan of 50%, 80% and 95% predictive intervals for one subject's `new` rows."""
    study = result.model.study
    rows = NewRows.read(study, new, history)
    subjects = np.unique(rows.visits.subject[rows.wanted])
    if len(subjects) != 1:
        raise DataError(f"A forecast fan shows one subject, and new has {len(subjects)}.")
    ax, time, order = (
        style.panels(ax),
        rows.visits.time[rows.wanted],
        rows.visits.position[rows.wanted],
    )
    for prob, alpha in ((0.95, 0.12), (0.8, 0.18), (0.5, 0.3)):
        table = result.predict(new, history=history, prob=prob).iloc[order]
        draw: Any = ax.fill_between if len(time) > 1 else ax.vlines
        draw(
            time,
            table["lower"],
            table["upper"],
            color=style.FITTED,
            alpha=alpha,
            linewidth=8 * (len(time) == 1),
            label=f"{prob:.0%}",
        )
    ax.plot(time, table["mean"], ".-", color=style.FITTED, label="forecast")
    seen = (rows.visits.subject == subjects[0]) & ~np.isnan(rows.response)
    if seen.any():
        ax.plot(
            rows.visits.time[seen],
            rows.response[seen],
            "o-",
            color=style.SAMPLE,
            markersize=4,
            label="history",
        )
    style.label(ax, study.formula.time.text, study.formula.response.text)
    style.legend(ax)
    return ax
