"""Tumour growth in 22 mice, normal against t: Maadooliat, Pourahmadi and Huang (2013)."""

import numpy as np
import pandas as pd
from common import PUBLISHED, Options, beside_fit, show

import bayes_jmcm as bj

# The published maxima are reached with the visit's number as time, and not with the day.
FORMULA = "log_volume | id | visit ~ 0 + C(visit) | 1"
KEYS = ["variance_degree", "dependence_degree", "family"]


def build(mice: pd.DataFrame, variance: int, dependence: int, family: str) -> bj.JointModel:
    degrees = (0, variance, dependence)
    return bj.JointModel(FORMULA, mice, degrees=degrees, covariance="acd", family=family)


def orthonormal(coefficients: pd.Series, count: int) -> np.ndarray:
    """Coefficients of raw powers, rewritten for R's ``poly(1:count, degree)`` and an intercept."""
    powers = np.vander(np.arange(1.0, count + 1), len(coefficients), increasing=True)
    triangle = np.linalg.qr(powers).R
    rotated = np.sign(np.diag(triangle)) * (triangle @ coefficients.to_numpy())
    return np.r_[rotated[0] / np.sqrt(count), rotated[1:]]


def as_in_paper(fit: bj.Fit, visits: int) -> dict[str, np.ndarray]:
    """The paper uses orthonormal polynomials, and models the log sd."""
    return {
        "gamma": orthonormal(fit.params["gamma"], visits - 1),
        "lambda": orthonormal(fit.params["lambda"] / 2, visits),
        "nu": np.array([fit.nu]),
    }


def main() -> None:
    options = Options.parse(__doc__)
    mice = bj.datasets.load("tumour")
    mice["visit"] = mice["day"].rank(method="dense").astype(int)

    table = pd.read_csv(PUBLISHED / "maadooliat_2013.csv", index_col=KEYS)[["published"]]
    printed = pd.read_csv(PUBLISHED / "maadooliat_2013_coefficients.csv", index_col=KEYS)
    if options.quick:
        table = table[table.index.isin(printed.index)]
    fits = {key: build(mice, *key).fit_mle() for key in table.index}
    table["loglik"] = [fit.loglik for fit in fits.values()]
    table["difference"] = table["loglik"] - table["published"]
    table["bic_per_mouse"] = [fit.bic / fit.n_subjects for fit in fits.values()]
    show("Table 4 of Maadooliat, Pourahmadi and Huang", table)

    ours = {key: as_in_paper(fits[key], mice["visit"].max()) for key in printed.index.unique()}
    printed["estimate"] = [ours[key][part][degree] for key, part, degree, _ in printed.itertuples()]
    show("Table 5 of Maadooliat, Pourahmadi and Huang", printed)

    fit = fits[5, 3, "t"]
    posterior = fit.model.sample(**options.sampling)
    show("Mice with the lowest weights", posterior.subject_weights().nsmallest(4, "weight"))
    show(
        "Posterior of the t model (5, 3)",
        beside_fit(posterior, fit).drop("beta", level="parameter"),
        ".5g",
    )
    print(posterior.diagnostics)


if __name__ == "__main__":
    main()
