"""The level and the coverage of both methods of imputation, in trials with dropout at random."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_jmcm as bj
from studies import dense
from studies.running import Report, Settings, mean_and_error, tolerating_warnings

PER_ARM, TIMES = 60, np.arange(1.0, 4.0)
# The first row and column are the baseline's.
COVARIANCE = 0.3 + 0.7 * 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
FORMULA = "y | id | time ~ (baseline + arm) * C(time) | C(time) | pair"
METHODS = {
    "bayes": {"draws": 200, "chains": 2, "cores": 1, "tune": 200},
    "conditional_mean": {},
}


def simulate(effect: float, rng: np.random.Generator) -> pd.DataFrame:
    """The treatment adds `effect` at the last visit. A high response makes dropout more likely."""
    count = 2 * PER_ARM
    is_treated = np.arange(count) >= PER_ARM
    baseline, *by_visit = dense.errors(rng, COVARIANCE, count).T
    y = np.transpose(by_visit) + effect * np.outer(is_treated, TIMES / TIMES[-1])
    stays = rng.random((count, len(TIMES) - 1)) > expit(y[:, :-1] - 2)
    sizes = 1 + np.cumprod(stays, axis=1).sum(axis=1)
    data = dense.long_table(
        [TIMES[:n] for n in sizes], [row[:n] for row, n in zip(y, sizes, strict=True)]
    )
    arm = np.where(is_treated, "treated", "control")
    return data.assign(baseline=baseline[data["id"]], arm=arm[data["id"]])


def analyses(
    effect: float, strategies: tuple[str, ...], rng: np.random.Generator
) -> dict[str, float]:
    """Return whether each 95% interval misses the effect, and the share who dropped out."""
    data = simulate(effect, rng)
    model = bj.JointModel(FORMULA, data, missing="marginalize")
    row = {"dropped out": 1 - np.sum(data["time"] == TIMES[-1]) / (2 * PER_ARM)}
    for method, options in METHODS.items():
        settings = {"method": method, "random_seed": rng, "progressbar": False, **options}
        with tolerating_warnings():
            imputation = bj.impute(model, "arm", reference="control", **settings)
        for strategy in strategies:
            last = imputation.under(strategy).analyse("arm + baseline").iloc[-1]
            row[f"{method}, {strategy}"] = float(not last["lower"] <= effect <= last["upper"])
    return row


def run(settings: Settings) -> Report:
    # With no effect, every strategy's true difference is 0. With one, only MAR's is the effect.
    null = partial(analyses, 0.0, ("MAR", "JR", "CR", "CIR", "LMCF"))
    replicates = {
        "no effect": settings.replicate("imputation null", null, full=2000, quick=20),
        "an effect": settings.replicate(
            "imputation effect", partial(analyses, -0.5, ("MAR",)), full=1000, quick=20
        ),
    }
    table = pd.concat(
        {name: mean_and_error(rows) for name, rows in replicates.items()},
        names=["truth", "analysis"],
    )
    return Report({"Imputation": table.rename(columns={"mean": "share"})}, replicates)
