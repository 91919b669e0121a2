"""Zhang, Liu and Li (2015), section 3.2: partial autocorrelations on six common visits."""

from functools import partial

import numpy as np

import bayes_jmcm as bj
from studies import dense
from studies.papers.comparison import Comparison, accuracy, joined
from studies.papers.sample import BETA, FORMULA, Sample, estimation_errors, neither_model
from studies.running import Settings, mean_and_error

# The text says 1 to 6. That would put a partial autocorrelation at tanh(8), and the sds printed
# for the slopes are those of a time that ends at 1.
TIMES = np.arange(1, 7) / 6
# They model the log sd, which is half of our log variance.
GAMMA, LAMBDA = np.array([0.5, -1.0, 0.5]), 2 * np.array([0.5, -0.5, 0.0])
THEIR_REPLICATES = 500

CASES = {
    "I": dense.polynomial_covariance("pac", TIMES, LAMBDA, GAMMA),
    "II": dense.polynomial_covariance("mcd", TIMES, LAMBDA, GAMMA),
    "III": neither_model(TIMES, np.empty(0)),
}


def _draw(case: str, subjects: int, rng: np.random.Generator) -> Sample:
    return Sample.draw(rng, [TIMES] * subjects, lambda *_: CASES[case])


def _estimates(subjects: int, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    data = _draw("I", subjects, rng).data
    model = bj.JointModel(FORMULA, data, degrees=(0, 2, 2), covariance="pac")
    truth = {"beta": BETA, "gamma": GAMMA, "lambda": LAMBDA}
    return estimation_errors(model, truth, units={"beta": 1, "gamma": 1, "lambda": 0.5})


def _distances(case: str, subjects: int, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    sample = _draw(case, subjects, rng)
    return {
        (method, measure): value
        for method in ("PAC", "MCD")
        for measure, value in sample.distances(method.lower(), 2, 2).items()
    }


def study_1(settings: Settings) -> Comparison:
    """Their Table 1: the accuracy of the estimates and their standard errors."""
    replicates = joined(
        {
            (n,): settings.replicate(f"ZLL 1 {n}", partial(_estimates, n), full=500, quick=30)
            for n in (50, 150, 250)
        },
        ["n", "parameter", "measure"],
    )
    return Comparison.of(
        "zhang_liu_li_table_1",
        accuracy(replicates),
        replicates,
        across=["measure"],
        same_fit=["parameter", "measure"],
        their_replicates=THEIR_REPLICATES,
    )


def study_2(settings: Settings) -> Comparison:
    """Their Table 2: PAC against MCD, on data from each and from neither."""
    replicates = joined(
        {
            (case, n): settings.replicate(
                f"ZLL 2 {case} {n}", partial(_distances, case, n), full=500, quick=12
            )
            for case in CASES
            for n in (50, 100)
        },
        ["case", "n", "method", "measure"],
    )
    return Comparison.of(
        "zhang_liu_li_table_2",
        mean_and_error(replicates),
        replicates,
        across=["measure"],
        same_fit=["measure"],
        their_replicates=THEIR_REPLICATES,
    )
