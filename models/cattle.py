"""Kenward's cattle, group A: Pan and Pan (2017, section 3.1), and Zhang, Liu and Li (2015)."""

import numpy as np
import pandas as pd
from common import Options, beside_fit, pan_pan_coefficients, pan_pan_maxima, show

import bayes_jmcm as bj

FORMULA = "weight | id | I(day/14 + 1) ~ 1 | 1"
# Zhang, Liu and Li's section 3.1. They model the log sd, so this lambda is twice the printed one.
PAC_PUBLISHED = {
    "lambda": [2 * 2.231, 2 * 0.115, 2 * -0.004],
    "gamma": [2.982, -2.395, 0.651, -0.073, 0.003],
}


def partial_autocorrelations(cattle: pd.DataFrame) -> None:
    data = cattle.assign(visit=cattle["day"].rank(method="dense"))
    formula = "weight | id | visit ~ 0 + C(visit) | 1"
    fit = bj.JointModel(formula, data, degrees=(0, 2, 4), covariance="pac").fit_mle()
    sample = fit.regressogram()
    tables = {}
    for part, curve in (("lambda", "log_variance"), ("gamma", "dependence")):
        points, published = sample[sample["curve"] == curve], PAC_PUBLISHED[part]
        line = np.polynomial.polynomial.polyfit(points["x"], points["value"], len(published) - 1)
        tables[part] = pd.DataFrame(
            {"published": published, "least_squares": line, "mle": fit.params[part].to_numpy()}
        )
    show(
        "Partial autocorrelations: Zhang, Liu and Li, a line through the regressogram, and the "
        f"maximum ({fit.jmcm_loglik:.4f})",
        pd.concat(tables, names=["parameter", "power"]),
    )


def main() -> None:
    options = Options.parse(__doc__)
    cattle = bj.datasets.load("cattle").query("group == 'A'")
    show("Table 1 of Pan and Pan", pan_pan_maxima("cattle", FORMULA, cattle, options.quick))
    show("Coefficients", pan_pan_coefficients("cattle", FORMULA, cattle), ".6g")
    partial_autocorrelations(cattle)

    lowest, highest = ((7, 1, 1), (9, 2, 2)) if options.quick else ((1, 1, 1), (10, 10, 10))
    ranking = bj.select_degrees(
        FORMULA, cattle, min_degrees=lowest, max_degrees=highest, progressbar=False
    )
    show(f"Lowest BIC of {len(ranking)} HPC fits", ranking.head(5))

    model = bj.JointModel(FORMULA, cattle, degrees=(8, 2, 2))
    posterior = model.sample(**options.sampling)
    show("Posterior of HPC (8, 2, 2)", beside_fit(posterior, model.fit_mle()), ".5g")
    print(posterior.diagnostics)


if __name__ == "__main__":
    main()
