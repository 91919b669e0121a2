"""Our results for a published table, beside the published ones."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from studies.running import mean_and_error

_PUBLISHED = Path(__file__).parent / "published"


@dataclass(frozen=True)
class Comparison:
    """
    Attributes
    ----------
    table : DataFrame
        A row for each figure in the paper's table. Ours is ``mean``, with its Monte Carlo
        ``error``; theirs is ``paper``; and ``z`` is the difference in units of its own error.
    replicates : DataFrame
        A column for each quantity, and a row for each replicate.
    across : list of str
        The levels of the table's index that are printed as columns.
    fits, failed : int
    """

    table: pd.DataFrame
    replicates: pd.DataFrame
    across: list[str]
    fits: int
    failed: int

    @classmethod
    def of(
        cls,
        name: str,
        ours: pd.DataFrame,
        replicates: pd.DataFrame,
        *,
        across: list[str],
        same_fit: list[str],
        their_replicates: int,
    ) -> "Comparison":
        """Join to the published table `name`. Rows that differ only in `same_fit` share a fit."""
        keys = list(ours.index.names)
        theirs = pd.read_csv(_PUBLISHED / f"{name}.csv", dtype={"paper": str}).set_index(keys)
        table = ours.assign(printed=theirs["paper"], paper=theirs["paper"].astype(float))
        # Were their study the same as ours, their replicates would vary as much as ours do.
        variance = table["error"] ** 2 * (1 + len(replicates) / their_replicates)
        last_digit = 10.0 ** -table["printed"].str.split(".").str[1].str.len()
        table["z"] = (table["mean"] - table["paper"]) / np.sqrt(variance + last_digit**2 / 12)
        failed = table["failed"].groupby([key for key in keys if key not in same_fit]).max()
        return cls(table, replicates, across, len(failed) * len(replicates), int(failed.sum()))

    def overview(self) -> dict[str, float]:
        return {
            "replicates": len(self.replicates),
            "fits": self.fits,
            "failed": self.failed,
            "figures": len(self.table),
            "within 3 errors": int((self.table["z"].abs() < 3).sum()),
            "median ratio to theirs": (self.table["mean"] / self.table["paper"]).median(),
        }

    def side_by_side(self) -> pd.DataFrame:
        cells = self.table.apply(_cell, axis=1).rename("cell").reset_index()
        down = [key for key in self.table.index.names if key not in self.across]
        cells["heading"] = cells[self.across].astype(str).agg(" ".join, axis=1)
        rows = pd.MultiIndex.from_frame(cells[down].drop_duplicates())
        wide = cells.pivot(index=down, columns="heading", values="cell")
        return wide.reindex(index=rows, columns=cells["heading"].unique())


def joined(replicates: dict[tuple, pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """One table from those of several settings, whose columns are all labelled by tuples."""
    tables = {
        setting: table.set_axis(pd.MultiIndex.from_tuples(table.columns), axis=1)
        for setting, table in replicates.items()
    }
    return pd.concat(tables, axis=1, names=names)


def accuracy(replicates: pd.DataFrame) -> pd.DataFrame:
    """The mean absolute error, the sd and the mean standard error of each estimate.

    The columns' last level, ``measure``, holds each estimate's ``"error"`` and its ``"stderr"``.
    """
    error, stderr = (replicates.xs(name, axis=1, level="measure") for name in ("error", "stderr"))
    variance = mean_and_error((error - error.mean()) ** 2)
    sd = variance.assign(mean=error.std(), error=variance["error"] / (2 * error.std()))
    measures = {"MAB": mean_and_error(error.abs()), "SD": sd, "SE": mean_and_error(stderr)}
    return pd.concat(measures, names=["measure"]).reorder_levels(replicates.columns.names)


def _cell(row: pd.Series) -> str:
    """Ours to the first digit of its error, and theirs as it was printed."""
    digits = max(-math.floor(math.log10(row["error"])), 0) if row["error"] > 0 else 3
    return f"{row['mean']:.{digits}f} ({row['error']:.{digits}f}) / {row['printed']}"
