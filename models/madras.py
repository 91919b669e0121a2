"""Thought disorder in Madras: the lorelogram of Heagerty and Zeger (1998, section 4).

The paper has 90 patients and six symptoms. The public table has 86 patients and one symptom, so
these are the paper's methods on related data, and the numbers can't agree digit for digit. The
same mean is then fitted with a full likelihood, by a Gaussian copula.
"""

import pandas as pd
from common import Options, beside_fit, show

import bayes_jmcm as bj

FORMULA = (
    "thought | id | month ~ ns(month, knots=[3, 7]) + onset_under20 + female"
    " | ns(lag, knots=[2, 5, 8])"
)
COPULA = "thought | id | month ~ ns(month, knots=[3, 7]) + onset_under20 + female | 1 | s(lag)"
# The column "Thoughts" of Table 1: estimate and standard error. Its spline coefficients are left
# out, as they mean nothing without the paper's basis.
PUBLISHED = {"onset_under20": (-0.184, 0.306), "female": (-0.634, 0.290)}
# The same column of Table 2: the criterion with no shrinkage, and at its minimum.
PUBLISHED_MSE = (1.762, 0.751)


def main() -> None:
    options = Options.parse(__doc__)
    lorelogram = bj.Lorelogram(FORMULA, bj.datasets.load("madras"))
    fit, shrunk = lorelogram.fit(), lorelogram.fit(shrinkage="mse")

    table = pd.DataFrame(PUBLISHED, ["published", "published_stderr"]).T.rename_axis("term")
    show(
        "Table 1 of Heagerty and Zeger (their 90 patients, our 86)",
        table.join(fit.summary().loc["beta", ["estimate", "stderr"]]),
    )
    show("Largest eigenvalue of the MSE, as in their Table 2", shrunk.mse_table)
    mse = shrunk.mse_table["max_eigenvalue"]
    print(
        f"Shrinkage cuts it by {1 - mse.min() / mse.iloc[0]:.0%} here, and by "
        f"{1 - PUBLISHED_MSE[1] / PUBLISHED_MSE[0]:.0%} in the paper.\n"
    )

    jackknife = "one-step" if options.quick else "exact"
    smooth = lorelogram.fit_smooth(df=5, jackknife=jackknife, progressbar=False)
    posterior = lorelogram.sample(**options.sampling)
    results = {"spline": fit, "shrunk": shrunk, "smooth": smooth, "posterior": posterior}
    curves = lorelogram.empirical()[["pairs", "estimate"]].rename(columns={"estimate": "crude"})
    for name, result in results.items():
        curves[[name, f"{name}_sd"]] = result.curve()[["estimate", "sd"]]
    show("Log odds ratio by lag, as in their Figures 2 to 4", curves, ".3f")
    show("Posterior", beside_fit(posterior, fit))
    print(posterior.diagnostics, end="\n\n")

    copula = bj.JointModel(COPULA, bj.datasets.load("madras"), family="bernoulli")
    drawn = copula.sample(**options.sampling)
    show(
        "A Gaussian copula: the posterior",
        drawn.summary().loc["beta"].loc[list(PUBLISHED)].rename_axis("term"),
    )
    show("The log odds ratio that it implies", curves[["crude"]].join(drawn.lorelogram()), ".3f")
    print(f"{drawn.diagnostics}\nIntegration error: {drawn.facts['Integration error']}")


if __name__ == "__main__":
    main()
