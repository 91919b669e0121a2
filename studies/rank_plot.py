"""The figure of the calibration study."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from studies.uniformity import UniformityTest


def rank_plot(ranks: dict[str, pd.DataFrame], levels: int) -> Figure:
    """A panel for each model, and in it a line for each column of ranks."""
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    panels = figure.subplots(2, -(-len(ranks) // 2), sharex=True, sharey=True, squeeze=False)
    quantities = [quantity for table in ranks.values() for quantity in table]
    names = sorted(set(quantities))
    colours = dict(zip(names, colormaps["tab20"](range(len(names))), strict=True))
    colours["loglik"], lines = "black", {}
    for ax, (name, table) in zip(panels.flat, ranks.items(), strict=False):
        test = UniformityTest(len(table), levels)
        for level, grey in ((0.05 / len(quantities), "0.95"), (0.05, "0.88")):
            ax.fill_between(test.expected, *test.band(level), color=grey, linewidth=0)
        for quantity in table:
            excess = test.excess(np.asarray(table[quantity]))
            (lines[quantity],) = ax.plot(test.expected, excess, color=colours[quantity], lw=1.2)
        ax.set_title(f"{name} ({len(table)} replicates)", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend([lines[name] for name in names], names, loc="outside right center", frameon=False)
    figure.supxlabel("Rank of the truth among the posterior draws, as a fraction")
    figure.supylabel("Empirical less uniform distribution function")
    figure.suptitle("95% bands: dark for one line, light for all the lines in the figure at once")
    return figure
