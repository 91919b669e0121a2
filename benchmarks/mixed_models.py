"""REML, imputation, random effects and the discrete families, beside mmrm, rbmi, lme4 and nlme."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

import bayes_jmcm as bj
from benchmarks import large
from benchmarks.timing import PEERS, Row, absent, best_times, duration, run_json

TRIALS = {
    "bcva": "BCVA_CHG | USUBJID | VISITN ~ BCVA_BL + RACE + ARMCD * AVISIT | AVISIT | pair",
    "fev": "FEV1 | USUBJID | VISITN ~ RACE + SEX + ARMCD * AVISIT | AVISIT | pair",
}
ANTIDEPRESSANT = "CHANGE | PATIENT | VISIT ~ (BASVAL + THERAPY) * C(VISIT) | C(VISIT) | pair"
SERIAL = "sqrt(cd4) | id | time ~ time + I(time^2) + I(time^3) + (time | id)"
MADRAS = "thought | id | month ~ ns(month, knots=[3, 7]) + onset_under20 + female | 1 | s(lag)"


def beside(measure: str, fit: Callable[[], bj.Fit], peer: str, job: str, data: pd.DataFrame) -> Row:
    [ours] = best_times(fit, repeat=3)
    if (found := run_json(["Rscript", PEERS / "run.R", job], data)) is None:
        return absent(measure, duration(ours), peer)
    assert abs(fit().loglik - found["value"]) < 0.01, f"{peer} fitted another model"
    other = f"{peer}: {duration(found['seconds'])}"
    return Row(measure, duration(ours), other, f"{found['seconds'] / ours:.1f} times as fast")


def trials(_: str) -> Iterator[Row]:
    for name, formula in TRIALS.items():
        path, measure = (
            Path(os.environ.get("BAYES_JMCM_DATA", "."), f"{name}.csv"),
            f"REML, unstructured, {name}",
        )
        if not path.exists():
            yield Row(measure, "data absent", "", "")
            continue
        data = pd.read_csv(path).dropna()

        def fit(data: pd.DataFrame = data, formula: str = formula) -> bj.Fit:
            return bj.JointModel(formula, data, missing="marginalize").fit_mle(reml=True)

        yield beside(measure, fit, "mmrm", name, data)
        if name == "bcva":
            yield beside(
                "The same with Kenward-Roger",
                lambda fit=fit: fit().kenward_roger(),
                "mmrm",
                "bcva_kr",
                data,
            )


def imputation(_: str) -> Iterator[Row]:
    measure = "Jump to reference with the jackknife, antidepressant trial"
    path = Path(os.environ.get("BAYES_JMCM_DATA", "."), "antidepressant.csv")
    if not path.exists():
        yield Row(measure, "data absent", "", "")
        return
    data = pd.read_csv(path)

    def standard_error() -> float:
        model = bj.JointModel(ANTIDEPRESSANT, data, missing="marginalize")
        options = {"reference": "PLACEBO", "strategy": "JR", "method": "conditional_mean"}
        imputed = bj.impute(model, "THERAPY", progressbar=False, **options)
        # rbmi gives the adjusted means in the same pass, so they are timed too.
        imputed.means("THERAPY + BASVAL")
        return imputed.analyse("THERAPY + BASVAL")["sd"].iloc[-1]

    [ours] = best_times(standard_error, repeat=3)
    if (found := run_json(["Rscript", PEERS / "run.R", "jackknife"], data)) is None:
        yield absent(measure, duration(ours), "rbmi")
        return
    assert abs(standard_error() - found["value"]) < 1e-3, "rbmi made another analysis"
    other = f"rbmi: {duration(found['seconds'])}"
    yield Row(measure, duration(ours), other, f"{found['seconds'] / ours:.0f} times as fast")


def random_effects(_: str) -> Iterator[Row]:
    data, cd4 = large.with_slopes(10_000), bj.datasets.load("cd4")
    yield beside(
        "REML, intercept and slope, 10,000 subjects, 10 irregular visits",
        lambda: bj.JointModel(large.SLOPES, data, covariance="independent").fit_mle(reml=True),
        "`lme4::lmer`",
        "slopes",
        data,
    )
    yield beside(
        "REML, cd4 with a slope, exponential correlation and a nugget",
        lambda: bj.JointModel(SERIAL, cd4, covariance="exponential", nugget=True).fit_mle(
            reml=True
        ),
        "`nlme::lme`",
        "serial",
        cd4,
    )


def copula(_: str) -> Iterator[Row]:
    madras, posteriors = bj.datasets.load("madras"), []

    def sample() -> None:
        model = bj.JointModel(MADRAS, madras, family="bernoulli")
        posteriors.append(model.sample(random_seed=1, progressbar=False))

    ours, imports = best_times(
        sample,
        lambda: subprocess.run([sys.executable, "-c", "import pymc, arviz, pandas"], check=True),
        repeat=1,
    )
    yield Row(
        "`sample`, Bernoulli, Madras with `s(lag)`",
        f"{duration(ours)}, R-hat {posteriors[0].diagnostics.r_hat:.3f}",
        f"importing pymc, arviz and pandas: {duration(imports)}",
        f"{ours / imports:.0f} times the time",
    )
