"""A hand-written PyMC model, with partial autocorrelations that vary by diet about a common curve.

`JointModel` can give each diet one dependence, or its own. Partial pooling lies between the two.
`bj.Longitudinal` is the likelihood, and integrates out the weeks that some cows missed.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from common import Options, show

import bayes_jmcm as bj

TERMS = ["lag1", "lag2", "longer"]


def with_gaps(milk: pd.DataFrame) -> pd.DataFrame:
    """A row for each week up to a cow's last. A panel's covariance is built on its rows."""
    grid = milk.pivot(index=["Diet", "Cow"], columns="Time", values="protein")
    rows = grid.stack().rename("protein").reset_index()
    return rows[rows["Time"] <= rows["Cow"].map(milk.groupby("Cow")["Time"].max()).astype(int)]


def build(cows: pd.DataFrame) -> pm.Model:
    panel = bj.Panel(cows["Cow"], cows["Time"])
    (diet, diets), (week, weeks) = (pd.factorize(cows[name]) for name in ("Diet", "Time"))
    term_of_pair = np.minimum(panel.lag.astype(int), len(TERMS)) - 1
    with pm.Model(coords={"diet": list(diets), "week": weeks, "term": TERMS}) as model:
        weekly = pm.Normal("weekly", 3.5, 1, dims="week")
        shift = pm.ZeroSumNormal("shift", 0.5, dims="diet")
        log_variance = pm.Normal("log_variance", -2.5, 1.5, dims="week")

        # Any real numbers give a valid correlation matrix, so ordinary normal priors will do.
        common = pm.Normal("common", 0, 1, dims="term")
        spread = pm.HalfNormal("spread", 0.2)
        offset = pm.Normal("offset", dims=("diet", "term"))
        fisher_z = common + spread * offset
        pm.Deterministic("partial", pm.math.tanh(fisher_z), dims=("diet", "term"))

        bj.Longitudinal(
            "protein",
            panel,
            mu=weekly[week] + shift[diet],
            log_variance=log_variance[week],
            dependence=fisher_z[diet[panel.later], term_of_pair],
            covariance="pac",
            observed=cows["protein"],
        )
    return model


def point_estimates(cows: pd.DataFrame) -> pd.DataFrame:
    """The same model by maximum likelihood, with no pooling and with complete pooling."""
    start = "protein | Cow | Time ~ C(Time) + Diet | C(Time) | 0 + cut(lag, [1.5, 2.5])"
    separate, pooled = (
        np.tanh(
            bj.JointModel(formula, cows, covariance="pac", missing="marginalize")
            .fit_mle()
            .params["gamma"]
        )
        for formula in (f"{start}:Diet", start)
    )
    rows = [
        (diet, term, separate[f"{step}:Diet[{diet}]"], pooled[step])
        for diet in cows["Diet"].unique()
        for term, step in zip(TERMS, pooled.index, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["diet", "term", "separate", "pooled"])
    return table.set_index(["diet", "term"])


def main() -> None:
    options = Options.parse(__doc__)
    cows = with_gaps(bj.datasets.load("milk"))
    size = {"draws": 1000, "chains": 2} if options.quick else {"draws": 2000, "chains": 4}
    # Three diets say little about the spread, and its funnel needs small steps.
    with build(cows):
        idata = pm.sample(target_accept=0.99, quiet=True, **size, **options.sampling)

    partial, sample = idata["posterior"]["partial"], ("chain", "draw")
    table = point_estimates(cows).assign(
        mean=partial.mean(sample).to_series(), sd=partial.std(sample).to_series()
    )
    counts = f"{cows['Cow'].nunique()} cows, with {cows['protein'].isna().sum()} missed weeks"
    show(f"Partial autocorrelations of {counts}", table, ".3f")

    summary = az.summary(idata, var_names=["common", "spread"], round_to="none")
    columns = ["mean", "sd", "ess_bulk", "r_hat"]
    show("On Fisher's z scale", summary[columns].rename_axis("parameter"), ".3f")
    print(f"Divergences: {int(idata['sample_stats']['diverging'].sum())}")


if __name__ == "__main__":
    main()
