"""The sections that open a trial's report: its main analysis, and any sensitivity analysis."""

from dataclasses import replace
from functools import partial
from itertools import batched

import pandas as pd
from matplotlib.axes import Axes

from bayes_jmcm import plots
from bayes_jmcm.design.columns.levels import level_name
from bayes_jmcm.imputation.sensitivity import SensitivityTables
from bayes_jmcm.report.section import Drawer, Section, drawn
from bayes_jmcm.results.base import Result
from bayes_jmcm.results.trial import TrialTables


def trial_sections(tables: TrialTables) -> list[Section]:
    """Return the sections that open a trial's report: its plot, and then its tables."""
    contrasts = "ratios" if tables.ratio else "differences"
    text = f"The arms' means and their {contrasts}, with {100 * tables.prob:g}% intervals."
    drawer: Drawer = (lambda _, axes: plots.trial(tables, axes=axes), 2)
    report = [drawn(tables.fit, "The trial", text, [drawer])]
    sources = [table for _, table in tables.captioned().values()]
    for source, (title, (text, table)) in zip(sources, tables.as_text().items(), strict=True):
        notes = [
            *source.attrs.get("notes", []),
            *([] if source is tables.tests else tables.cautions),
        ]
        report.append(Section(title, " ".join([text, *notes]), table=_flat(table)))
    return report


def sensitivity_sections(tables: SensitivityTables) -> list[Section]:
    """Return the pattern of dropout, the analyses side by side, and any tipping point."""
    texts = tables.as_text()
    report = [Section(title, text, table=_flat(table)) for title, (text, table) in texts.items()]
    notes = [note for note in tables.notes if note not in tables.trial.notes]
    report[0] = replace(report[0], text=" ".join([report[0].text, *notes]))
    if (tipping := tables.tipping_point) is not None:
        text = "A dashed line marks the deltas at which the test's conclusion changes."
        for contrasts in batched(tipping.index.unique("contrast"), 2):
            drawers: list[Drawer] = [(partial(_tipping, tipping, name), 1) for name in contrasts]
            report.append(drawn(tables.trial.fit, "Where the conclusion tips", text, drawers))
    return report


def _tipping(table: pd.DataFrame, contrast: str, _: Result, ax: Axes) -> None:
    plots.tipping_point(table, contrast=contrast, ax=ax)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the first level of the index to label the rows, and make the others columns."""
    return table.rename(level_name).reset_index(list(range(1, table.index.nlevels)))
