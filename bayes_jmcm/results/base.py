"""What every result shares: named estimates, a printed form, a report and a file."""

import textwrap
from abc import ABC, abstractmethod
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.results.uncertainty import Uncertainty

_PAGE_WIDTH = 100


class Result(ABC):
    """Estimates of a model's coefficients, with their uncertainty.

    Attributes
    ----------
    model
        The `JointModel` or `Lorelogram` that was fitted.
    """

    model: Any
    uncertainty: Uncertainty

    @property
    @abstractmethod
    def title(self) -> str: ...

    @property
    def facts(self) -> dict[str, str]:
        """The model and the fit, as labelled lines."""
        return {
            "Formula": self.model.formula,
            "Model": self.model.description,
            "Data": str(self.model.study),
        }

    @property
    @abstractmethod
    def headings(self) -> dict[str, str]:
        """What each group of parameters describes."""

    @property
    def problems(self) -> list[str]:
        """Reasons to distrust this result. Each was also given as a warning."""
        return []

    @property
    def notes(self) -> list[str]:
        """What was dropped, recoded or corrected on the way to this result."""
        return list(self.model.study.notes)

    @property
    def params(self) -> dict[str, Any]:
        """Each group of coefficients as a Series by term. A posterior gives its means."""
        return self._by_group(self.summary()["estimate"])

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Estimates with their uncertainty and `prob` intervals, by parameter and term."""
        index, values = self._reported(self.uncertainty.points)
        table = self.uncertainty.summarise(values, prob)
        return table.assign(**self.uncertainty.evidence(values)).set_axis(index)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, which `load` reads back. It holds the columns of data in use."""
        from bayes_jmcm.storage import save

        save(self, Path(path))

    def report(self, path: str | PathLike[str]) -> None:
        """Write a self-contained HTML page with the model, estimates, plots and diagnostics."""
        from bayes_jmcm.report import write_report

        write_report(self, Path(path))

    def tables(self) -> dict[str, pd.DataFrame]:
        """The summary as text, with one table under each heading."""
        table = self.summary()
        shown = pd.DataFrame(
            {name: [_cell(str(name), x) for x in table[name]] for name in table}, table.index
        )
        shown = shown.rename(columns={"lower": "2.5%", "upper": "97.5%"})
        groups = table.index.unique("parameter")
        return {
            f"{self.headings[group]} ({group})": shown.xs(group).rename_axis(None)
            for group in groups
        }

    def __repr__(self) -> str:
        width = max(map(len, self.facts)) + 2
        lines = [self.title, *(f"  {label:<{width}}{text}" for label, text in self.facts.items())]
        for heading, table in self.tables().items():
            lines += ["", heading, textwrap.indent(table.to_string(col_space=9), "  ")]
        for label, sentences in (("Note", self.notes), ("Warning", self.problems)):
            lines += [""] * bool(sentences)
            lines += [
                textwrap.fill(f"{label}: {s}", _PAGE_WIDTH, subsequent_indent="  ")
                for s in sentences
            ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        from bayes_jmcm.report import render_summary

        return render_summary(self)

    def _reported(self, points: Floats) -> tuple[pd.MultiIndex, Floats]:
        """The labels of the reported parameters, and their values at some points."""
        maps = self.model.term_maps
        labels = [(name, term) for name, matrix in maps.items() for term in matrix.index]
        values = [points[:, : matrix.shape[1]] @ matrix.to_numpy().T for matrix in maps.values()]
        return pd.MultiIndex.from_tuples(labels, names=["parameter", "term"]), np.hstack(values)

    def _by_group(self, column: pd.Series) -> dict[str, Any]:
        """A Series for each group of parameters, or a float where there is no term."""
        groups = {name: column.xs(name).rename(name) for name in column.index.unique("parameter")}
        return {
            name: float(group.iloc[0]) if list(group.index) == [""] else group
            for name, group in groups.items()
        }


def _cell(column: str, value: float) -> str:
    if np.isnan(value):
        return ""
    if column == "p_value":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column in ("r_hat", "prob_positive"):
        return f"{value:.3f}"
    if column.startswith("ess") or 1e3 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.4g}"
