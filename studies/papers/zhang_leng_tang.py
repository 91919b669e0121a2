"""Zhang, Leng and Tang (2015), section 3.3: hyperspherical coordinates on irregular visits."""

from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polyval

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from studies import dense
from studies.papers.comparison import Comparison, accuracy, joined
from studies.papers.sample import BETA, FORMULA, Sample, estimation_errors, neither_model
from studies.running import Settings, mean_and_error

GAMMA, LAMBDA = np.array([0.3, -0.2, 0.3]), np.array([-0.5, 0.5, -0.3])
THEIR_REPLICATES = 1000
# The text's 1 + Binomial(6, 0.8) visits would allow 7. That gives standard errors well under half
# of most in their Table 3, and 6 gives theirs.
MOST_VISITS = 6

# Each case's covariance, and the degrees (dependence, variance) that are fitted to it.
CASES = {
    "I": (
        lambda times, _: dense.polynomial_covariance("hpc", times, LAMBDA, GAMMA),
        [(2, 2), (1, 2), (3, 3)],
    ),
    "II": (
        lambda times, _: dense.polynomial_covariance("mcd", times, LAMBDA, GAMMA),
        [(2, 2), (1, 2), (3, 3)],
    ),
    "III": (neither_model, [(1, 1), (1, 2), (3, 3)]),
}


def _schedule(rng: np.random.Generator, subjects: int) -> list[Floats]:
    sizes = 1 + rng.binomial(MOST_VISITS - 1, 0.8, subjects)
    return [np.sort(rng.random(size)) for size in sizes]


def _variance_by_covariates(times: Floats, design: Floats) -> Floats:
    return dense.covariance("hpc", design @ LAMBDA, polyval(dense.lags(times), GAMMA))


def _estimates(subjects: int, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    data = Sample.draw(rng, _schedule(rng, subjects), _variance_by_covariates).data
    model = bj.JointModel(f"{FORMULA} | x1 + x2", data, degrees=(0, 0, 2))
    truth = {"beta": BETA, "gamma": GAMMA, "lambda": LAMBDA}
    return estimation_errors(model, truth, units=dict.fromkeys(truth, 1000))


def _distances(case: str, subjects: int, rng: np.random.Generator) -> dict[tuple, float]:
    covariance, degrees = CASES[case]
    sample = Sample.draw(rng, _schedule(rng, subjects), covariance)
    return {
        (q, d, method, measure): value
        for q, d in degrees
        for method in ("HPC", "MCD")
        for measure, value in sample.distances(method.lower(), d, q).items()
        if measure != "correlation"
    }


def study_1(settings: Settings) -> Comparison:
    """Their Table 3: the accuracy of the estimates and their standard errors, times 1,000."""
    replicates = joined(
        {
            (n,): settings.replicate(f"ZLT 1 {n}", partial(_estimates, n), full=1000, quick=30)
            for n in (50, 100, 200)
        },
        ["n", "parameter", "measure"],
    )
    return Comparison.of(
        "zhang_leng_tang_table_3",
        accuracy(replicates),
        replicates,
        across=["measure"],
        same_fit=["parameter", "measure"],
        their_replicates=THEIR_REPLICATES,
    )


def study_2(settings: Settings) -> Comparison:
    """Their Table 4: HPC against MCD, on data from each and from neither."""
    replicates = joined(
        {
            (case, n): settings.replicate(
                f"ZLT 2 {case} {n}", partial(_distances, case, n), full=200, quick=10
            )
            for case in CASES
            for n in (50, 100)
        },
        ["case", "n", "q", "d", "method", "measure"],
    )
    return Comparison.of(
        "zhang_leng_tang_table_4",
        mean_and_error(replicates),
        replicates,
        across=["method", "measure"],
        same_fit=["measure"],
        their_replicates=THEIR_REPLICATES,
    )
