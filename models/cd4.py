"""CD4 counts at irregular times: Pan and Pan (2017, section 3.2)."""

from common import Options, beside_fit, pan_pan_coefficients, pan_pan_maxima, show

import bayes_jmcm as bj

FORMULA = "sqrt(cd4) | id | time ~ 1 | 1"


def main() -> None:
    options = Options.parse(__doc__)
    cd4 = bj.datasets.load("cd4")
    show("Table 2 of Pan and Pan", pan_pan_maxima("cd4", FORMULA, cd4, options.quick))
    show("Coefficients", pan_pan_coefficients("cd4", FORMULA, cd4), ".6g")

    model = bj.JointModel(FORMULA, cd4, degrees=(8, 1, 1))
    fit, posterior = model.fit_mle(), model.sample(**options.sampling)
    # The paper's bands come from resampling subjects, which does not lean on the normal family.
    bootstrap = fit.bootstrap(100 if options.quick else 1000, random_seed=1, progressbar=False)
    errors = fit.summary()[["estimate", "stderr"]].assign(
        sandwich=fit.robust().summary()["stderr"], bootstrap=bootstrap.summary()["stderr"]
    )
    show("Standard errors of HPC (8, 1, 1)", errors, ".5g")
    show("Posterior of HPC (8, 1, 1)", beside_fit(posterior, fit), ".5g")
    print(posterior.diagnostics)


if __name__ == "__main__":
    main()
