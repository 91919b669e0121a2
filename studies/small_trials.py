"""The true level of 5% tests in a small trial with an unstructured covariance."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayes_jmcm as bj
from studies import dense
from studies.running import Report, Settings, mean_and_error

PER_ARM, TIMES = 11, np.arange(8.0)
COVARIANCE = 0.3 + 0.7 * 0.6 ** np.abs(TIMES[:, None] - TIMES)
FORMULA = "y | id | time ~ arm * C(time) | C(time) | pair"


def rejections(dropout: float, rng: np.random.Generator) -> dict[str, float]:
    """The arms don't differ. Each subject drops out with that chance, after any of the visits."""
    count = 2 * PER_ARM
    y = dense.errors(rng, COVARIANCE, count)
    sizes = np.where(rng.random(count) < dropout, rng.integers(1, len(TIMES), count), len(TIMES))
    data = dense.long_table(
        [TIMES[:n] for n in sizes], [own[:n] for own, n in zip(y, sizes, strict=True)]
    )
    data["arm"] = np.where(data["id"] < PER_ARM, "a", "b")
    model = bj.JointModel(FORMULA, data, covariance="mcd", missing="marginalize")
    plain, row = model.fit_mle(reml=True, starts=0), {}
    with warnings.catch_warnings(action="ignore", category=bj.SmallSampleWarning):
        fits = {
            "chi-squared": plain,
            "Satterthwaite": plain.satterthwaite(),
            "Kenward-Roger": plain.kenward_roger(),
            "CR2": plain.robust("CR2"),
        }
        for name, fit in fits.items():
            p_value = fit.wald_test("arm:C(time)").p_value
            row[name] = np.nan if np.isnan(p_value) else float(p_value < 0.05)
    return row


def run(settings: Settings) -> Report:
    replicates = {
        name: settings.replicate(
            f"small trial {name}", partial(rejections, share), full=2000, quick=60
        )
        for name, share in {"none": 0.0, "25%": 0.25}.items()
    }
    table = pd.concat(
        {name: mean_and_error(own) for name, own in replicates.items()}, names=["dropout", "test"]
    )
    return Report({"Small trials": table.rename(columns={"mean": "rejected"})}, replicates)
