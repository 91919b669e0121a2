"""A hand-written PyMC model, with partial autocorrelations that vary by diet about a common curve.

`JointModel` can give each diet one dependence, or its own. Partial pooling lies between the two,
and needs only the transform `bj.PAC().cholesky`, which is plain PyTensor.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from common import Options, show

import bayes_jmcm as bj

WEEKS = np.arange(1, 9)
TERMS = ["lag1", "lag2", "longer"]


def complete_cows() -> pd.DataFrame:
    """Protein by week, for the cows with no gap in the first weeks: one matrix serves a diet."""
    milk = bj.datasets.load("milk")
    return milk.pivot(index=["Diet", "Cow"], columns="Time", values="protein")[WEEKS].dropna()


def build(protein: pd.DataFrame) -> pm.Model:
    later, earlier = np.tril_indices(len(WEEKS), -1)
    term_of_pair = np.minimum(later - earlier, len(TERMS)) - 1
    diets = list(protein.index.unique("Diet"))
    with pm.Model(coords={"diet": diets, "week": WEEKS, "term": TERMS}) as model:
        weekly = pm.Normal("weekly", 3.5, 1, dims="week")
        shift = pm.ZeroSumNormal("shift", 0.5, dims="diet")
        log_variance = pm.Normal("log_variance", -2.5, 1.5, dims="week")

        # Any real numbers give a valid correlation matrix, so ordinary normal priors will do.
        common = pm.Normal("common", 0, 1, dims="term")
        spread = pm.HalfNormal("spread", 0.2)
        offset = pm.Normal("offset", dims=("diet", "term"))
        fisher_z = common + spread * offset
        pm.Deterministic("partial", pt.tanh(fisher_z), dims=("diet", "term"))

        factors = bj.PAC().cholesky(log_variance, fisher_z[:, term_of_pair])
        for i, diet in enumerate(diets):
            observed = protein.loc[diet].to_numpy()
            pm.MvNormal(diet, weekly + shift[i], chol=factors[i], observed=observed)
    return model


def point_estimates(protein: pd.DataFrame) -> pd.DataFrame:
    """The same model by maximum likelihood, with no pooling and with complete pooling."""
    data = protein.stack().rename("protein").reset_index()
    start = "protein | Cow | Time ~ C(Time) + Diet | C(Time) | 0 + cut(lag, [1.5, 2.5])"
    separate, pooled = (
        np.tanh(bj.JointModel(formula, data, covariance="pac").fit_mle().params["gamma"])
        for formula in (f"{start}:Diet", start)
    )
    rows = [
        (diet, term, separate[f"{step}:Diet[{diet}]"], pooled[step])
        for diet in protein.index.unique("Diet")
        for term, step in zip(TERMS, pooled.index, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["diet", "term", "separate", "pooled"])
    return table.set_index(["diet", "term"])


def main() -> None:
    options = Options.parse(__doc__)
    protein = complete_cows()
    size = {"draws": 500, "chains": 2} if options.quick else {"draws": 1000, "chains": 4}
    # Three diets say little about the spread, and its funnel needs small steps.
    with build(protein):
        idata = pm.sample(target_accept=0.99, quiet=True, **size, **options.sampling)

    partial, sample = idata["posterior"]["partial"], ("chain", "draw")
    table = point_estimates(protein).assign(
        mean=partial.mean(sample).to_series(), sd=partial.std(sample).to_series()
    )
    show(f"Partial autocorrelations of {len(protein)} cows in weeks 1 to {WEEKS[-1]}", table, ".3f")

    summary = az.summary(idata, var_names=["common", "spread"], round_to="none")
    columns = ["mean", "sd", "ess_bulk", "r_hat"]
    show("On Fisher's z scale", summary[columns].rename_axis("parameter"), ".3f")
    print(f"Divergences: {int(idata['sample_stats']['diverging'].sum())}")


if __name__ == "__main__":
    main()
