"""Maadooliat, Pourahmadi and Huang (2013), section 4.1: ACD and MCD under heavy tails."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from studies import dense
from studies.papers.comparison import Comparison, joined
from studies.running import Settings, converged_fit, mean_and_error

TIMES = np.arange(1.0, 12.0)
FORMULA = "y | id | time ~ 0 + C(time) | 1"
THEIR_REPLICATES = 100
# The truth's log variance is a cubic. Table 2 fits a line to it.
VARIANCE_DEGREES = {1: 3, 2: 1}
LOSSES = {"entropy": bj.entropy_loss, "quadratic": bj.quadratic_loss}


def _model(data: pd.DataFrame, kind: str, degree: int, family: str) -> bj.JointModel:
    return bj.JointModel(
        FORMULA, data, degrees=(0, degree, 3), covariance=kind.lower(), family=family
    )


def _losses(
    mean: Floats, scale: Floats, nu: int, subjects: int, rng: np.random.Generator
) -> dict[tuple, float]:
    """Of the correlation matrix, for each of the eight fits to one data set."""
    data = dense.long_table([TIMES] * subjects, mean + dense.errors(rng, scale, subjects, nu))
    truth, row = dense.correlation(scale), {}
    for table, kind, family in product(VARIANCE_DEGREES, ("ACD", "MCD"), ("t", "normal")):
        fit = converged_fit(_model(data, kind, VARIANCE_DEGREES[table], family))
        for name, loss in LOSSES.items():
            row[table, kind, family, name] = loss(truth, fit.correlation()) if fit else np.nan
    return row


def risks(settings: Settings) -> Comparison:
    """Their Tables 1 and 2, whose truths are fits to the cattle of group A."""
    cattle = bj.datasets.load("cattle").query("group == 'A'")
    weights = cattle.pivot(index="id", columns="day", values="weight").to_numpy(float)
    data = dense.long_table([TIMES] * len(weights), weights)
    scales = {
        kind: _model(data, kind, 3, "normal").fit_mle().covariance().to_numpy()
        for kind in ("MCD", "ACD")
    }
    replicates = joined(
        {
            (truth, nu, n): settings.replicate(
                f"MPH {truth} {nu} {n}",
                partial(_losses, weights.mean(axis=0), scales[truth], nu, n),
                full=THEIR_REPLICATES,
                quick=10,
            )
            for truth, nu, n in product(scales, (4, 50), (25, 100))
        },
        ["truth", "nu", "n", "table", "method", "family", "loss"],
    )
    ours = mean_and_error(replicates).reorder_levels(
        ["table", "loss", "truth", "nu", "n", "method", "family"]
    )
    return Comparison.of(
        "maadooliat_tables_1_2",
        ours.sort_index(level=["table", "loss"], sort_remaining=False),
        replicates,
        across=["method", "family"],
        same_fit=["loss"],
        their_replicates=THEIR_REPLICATES,
    )
