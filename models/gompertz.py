"""Gompertz growth of 22 mice's tumours: a nonlinear mean, with HPC errors and heavy tails.

No formula can state this mean, so the model is written in PyMC, with `bj.Longitudinal` for its
likelihood. The log volume rises from `initial` toward `plateau`, and closes the gap at `rate`.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from common import Options, show

import bayes_jmcm as bj

NAMES = ["initial", "plateau", "rate", "log_variance", "angle", "nu"]


def build(mice: pd.DataFrame) -> pm.Model:
    panel = bj.Panel(mice["id"], (mice["day"] - mice["day"].min()) / 7)
    week = panel.time
    with pm.Model(coords={"term": ["level", "slope"]}) as model:
        initial = pm.Normal("initial", 4, 2)
        plateau = pm.Normal("plateau", 8, 2)
        rate = pm.LogNormal("rate", np.log(0.5), 1)
        log_variance = pm.Normal("log_variance", 0, [2, 1], dims="term")
        # Under this link any real number gives a valid angle, and 0 is independence.
        angle = pm.Normal("angle", 0, [1.5, 0.5], dims="term")
        bj.Longitudinal(
            "log_volume",
            panel,
            mu=plateau + (initial - plateau) * pm.math.exp(-rate * week),
            log_variance=log_variance[0] + log_variance[1] * week,
            dependence=angle[0] + angle[1] * np.log(panel.lag),
            covariance=bj.HPC(link="arctan"),
            nu=pm.Gamma("nu", 2, 0.1),
            observed=mice["log_volume"],
        )
    return model


def main() -> None:
    options = Options.parse(__doc__)
    mice = bj.datasets.load("tumour")
    with build(mice):
        idata = pm.sample(chains=4, quiet=True, **options.sampling)
    summary = az.summary(idata, var_names=NAMES, round_to="none")
    show("Posterior", summary[["mean", "sd", "ess_bulk", "r_hat"]].rename_axis("parameter"), ".3f")

    draws, by_day = az.extract(idata), mice.groupby("day")["log_volume"].median()
    weeks = (by_day.index.to_numpy()[:, None] - by_day.index.min()) / 7
    initial, plateau, rate = (draws[name].to_numpy() for name in NAMES[:3])
    curve = plateau + (initial - plateau) * np.exp(-rate * weeks)
    table = by_day.to_frame("median").assign(mean=curve.mean(axis=1), sd=curve.std(axis=1))
    show("Log volume by day: the sample's median, and the curve", table, ".3f")
    print(f"Divergences: {int(idata['sample_stats']['diverging'].sum())}")


if __name__ == "__main__":
    main()
