"""The figure of the calibration study."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.studies.uniformity import UniformityTest

_COLOURS = ("#0b62a4", "#56b4e9", "#d55e00", "#e69f00", "#009e73", "#8fd0a8", "#cc79a7", "#7a3b9c")


def rank_plot(ranks: dict[str, pd.DataFrame], levels: int) -> Figure:
    """A panel for each model, and in it a line for each column of ranks."""
    figure = Figure(figsize=(12, 7), layout="constrained")
    panels = figure.subplots(2, -(-len(ranks) // 2), sharex=True, sharey=True, squeeze=False)
    level = 0.05 / sum(table.shape[1] for table in ranks.values())
    for ax, (name, table) in zip(panels.flat, ranks.items(), strict=False):
        test = UniformityTest(len(table), levels)
        for share, grey in ((level, "0.93"), (0.05, "0.84")):
            ax.fill_between(test.expected, *test.band(share), color=grey, linewidth=0)
        ax.set_prop_cycle(color=_COLOURS)
        for quantity, column in table.items():
            style = {"color": "black"} if quantity == "loglik" else {}
            ax.plot(test.expected, test.excess(np.asarray(column)), label=quantity, lw=1, **style)
        ax.set_title(f"{name} ({len(table)} replicates)", fontsize="medium")
        ax.margins(y=0.2)
        ax.legend(frameon=False, fontsize="x-small", ncols=5, loc="upper center", columnspacing=1)
        ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Rank of the truth among the posterior draws, as a fraction")
    figure.supylabel("Empirical less uniform distribution function")
    figure.suptitle("95% bands: dark for one line, light for all the lines in the figure at once")
    return figure
