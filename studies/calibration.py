"""Simulation-based calibration of the NUTS posterior.

If the truth is drawn from the prior and the data from the model, the truth's rank among
independent posterior draws is uniform. The log-likelihood is ranked too: a sampler that ignored
the data would pass on the parameters alone.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyfit
from scipy import stats

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.results.uncertainty.multiplicity import holm
from studies import dense
from studies.rank_plot import rank_plot
from studies.running import Report, Settings, tolerating_warnings
from studies.uniformity import UniformityTest

TIMES = np.array([0.0, 0.2, 0.6, 1.0])
# Few subjects, so that the posterior is far from normal and the prior matters. Some drop out.
VISITS = (4, 4, 4, 4, 4, 4, 4, 3, 3, 2)
KEPT, THINNING = 99, 12
NU_SHAPE, NU_RATE = 3.0, 0.4
SHRUNK_DEGREE = 3


@dataclass(frozen=True)
class Normal:
    """Independent normal priors on an intercept and a slope."""

    mean: tuple[float, float]
    sd: tuple[float, float]

    @property
    def prior(self) -> bj.Prior:
        return bj.Prior("Normal", mu=self.mean, sigma=self.sd)

    def draw(self, rng: np.random.Generator) -> Floats:
        return rng.normal(self.mean, self.sd)


BETA, LAMBDA = Normal((1.0, 0.0), (1.0, 1.0)), Normal((0.0, 0.5), (0.7, 0.7))
# Angles stay inside (0, pi), where they identify the correlation.
ANGLES, COEFFICIENTS = Normal((1.2, 0.2), (0.2, 0.2)), Normal((0.4, -0.3), (0.4, 0.4))


@dataclass(frozen=True)
class Case:
    """With no prior for `gamma`, the dependence is a cubic under learned shrinkage."""

    covariance: str
    gamma: Normal | None
    family: str = "normal"

    def draw_truth(self, rng: np.random.Generator) -> dict[str, Any]:
        truth: dict[str, Any] = {"beta": BETA.draw(rng), "lambda": LAMBDA.draw(rng)}
        truth |= {"gamma": self.gamma.draw(rng)} if self.gamma else _draw_shrunk(rng)
        return truth | ({"nu": rng.gamma(NU_SHAPE, 1 / NU_RATE)} if self.family == "t" else {})

    def model(self, data: pd.DataFrame) -> bj.JointModel:
        priors: dict[str, Any] = {"beta": BETA.prior, "lambda": LAMBDA.prior}
        priors["gamma"] = self.gamma.prior if self.gamma else bj.Shrinkage()
        if self.family == "t":
            priors["nu"] = bj.Prior("Gamma", alpha=NU_SHAPE, beta=NU_RATE)
        return bj.JointModel(
            "y | id | time ~ 1 | 1",
            data,
            degrees=(1, 1, 1 if self.gamma else SHRUNK_DEGREE),
            covariance=self.covariance,
            family=self.family,
            priors=priors,
        )


CASES = {
    "HPC": Case("hpc", ANGLES),
    "PAC": Case("pac", COEFFICIENTS),
    "MCD": Case("mcd", COEFFICIENTS),
    "ACD": Case("acd", COEFFICIENTS),
    "ACD, t family": Case("acd", COEFFICIENTS, "t"),
    "PAC, learned shrinkage": Case("pac", None),
}


def _draw_shrunk(rng: np.random.Generator) -> dict[str, Any]:
    """`bj.Shrinkage()` on PAC's dependence, whose prior does not involve the responses.

    The predictor's average is standard normal. Given a half-normal scale, so are its coordinates
    along the other orthonormal polynomials of lag, times the scale over the root of their number.
    """
    lag = np.concatenate([dense.lags(TIMES)[np.tril_indices(size, -1)] for size in VISITS])
    basis = np.linalg.qr(np.vander(lag, SHRUNK_DEGREE + 1, increasing=True))[0] * len(lag) ** 0.5
    sd = abs(rng.standard_normal()) / SHRUNK_DEGREE**0.5
    predictor = rng.standard_normal() + basis[:, 1:] @ rng.normal(0, sd, SHRUNK_DEGREE)
    return {"gamma": polyfit(lag, predictor, SHRUNK_DEGREE), "gamma_strength": sd**-2}


def _draw_data(
    case: Case, truth: dict[str, Any], rng: np.random.Generator
) -> tuple[pd.DataFrame, float]:
    """A data set, and its log-likelihood at the truth."""
    mean, nu = truth["beta"][0] + truth["beta"][1] * TIMES, truth.get("nu", np.inf)
    scale = dense.polynomial_covariance(case.covariance, TIMES, truth["lambda"], truth["gamma"])
    y = mean + dense.errors(rng, scale, len(VISITS), nu)
    seen = [row[:size] for row, size in zip(y, VISITS, strict=True)]
    loglik = sum(_log_density(row - mean[: len(row)], scale, nu) for row in seen)
    return dense.long_table([TIMES[:size] for size in VISITS], seen), loglik


def _log_density(residual: Floats, scale: Floats, nu: float) -> float:
    # SciPy takes a very strong correlation for a singular matrix, so it gets whitened residuals.
    root = np.linalg.cholesky(scale[: len(residual), : len(residual)])
    white = stats.multivariate_t(np.zeros(len(residual)), df=nu)
    return float(white.logpdf(np.linalg.solve(root, residual)) - np.log(np.diag(root)).sum())


def one_replicate(case: Case, rng: np.random.Generator) -> dict[str, float]:
    truth = case.draw_truth(rng)
    data, loglik = _draw_data(case, truth, rng)
    # Leaving out the data sets on which the sampler complains would bias the ranks.
    with tolerating_warnings():
        posterior = case.model(data).sample(
            KEPT * THINNING, tune=200, chains=1, cores=1, random_seed=rng, progressbar=False
        )
    kept = posterior.idata.isel(chain=0, draw=slice(None, None, THINNING))
    row: dict[str, Any] = {}
    for name, value in truth.items():
        ranks = np.sum(kept["posterior"][name].to_numpy() < value, axis=0)
        row |= {f"{name}{''.join(map(str, i))}": rank for i, rank in np.ndenumerate(ranks)}
    row["loglik"] = np.sum(kept["log_likelihood"]["response"].sum("subject").to_numpy() < loglik)
    checks = posterior.diagnostics
    return row | {
        "warned": len(posterior.problems),
        "diverged": checks.divergences,
        "ess": checks.ess,
    }


def from_the_prior(core: JointCore, rng: np.random.Generator) -> tuple[Floats, pd.Series]:
    """Coordinates, and the values that a summary would report for them."""
    prior = core.prior
    # Each learned group's scale is half-normal, and none of these models learns a rate.
    precision = prior.precision_at(np.log(np.abs(rng.standard_normal(len(prior.learned)))))
    point = core.layout.canonical(prior.to_coordinates @ prior.draw(rng, precision))
    index, [values] = core.layout.reported(core.layout.estimated, point[None])
    return point, pd.Series(values, index)


def ranks_under(
    core: JointCore, model: bj.JointModel, point: Floats, rng: np.random.Generator
) -> dict[str, float]:
    """The ranks of a truth, given the prior of another model with the same design."""
    model.core = replace(model.core, prior=core.prior)
    return ranks_in(one_chain(model, rng), point)


def one_chain(model: bj.JointModel, rng: np.random.Generator) -> bj.Posterior:
    """Sample enough to keep `KEPT` nearly independent draws."""
    with tolerating_warnings():
        return model.sample(KEPT * THINNING, chains=1, random_seed=rng, progressbar=False)


def ranks_in(posterior: bj.Posterior, point: Floats) -> dict[str, float]:
    """The ranks of the true coordinates `point` and of their log-likelihood, with diagnostics."""
    layout, total = posterior.core.layout, posterior.model.engine.total()
    kept = posterior.uncertainty.points[::THINNING]
    index, truth = layout.reported(layout.estimated, point[None])
    below = np.sum(layout.reported(layout.estimated, kept)[1] < truth, axis=0)
    logliks = np.array([total(*layout.arguments(draw))[0] for draw in kept])
    checks = posterior.diagnostics
    return dict(zip(map(" ".join, index), below, strict=True)) | {
        "loglik": np.sum(logliks < total(point, 0.0)[0]),
        "warned": len(posterior.problems),
        "diverged": checks.divergences,
        "ess": checks.ess,
    }


def summarise(replicates: dict[str, pd.DataFrame]) -> Report:
    ranks = {
        name: table.loc[:, :"loglik"].dropna().astype(int) for name, table in replicates.items()
    }
    tests = {size: UniformityTest(size, KEPT + 1) for size in set(map(len, ranks.values()))}
    p_values = pd.concat(
        {name: table.apply(tests[len(table)].p_value) for name, table in ranks.items()}
    )
    adjusted = pd.Series(holm(p_values.to_numpy()), p_values.index)
    rows = {
        name: {
            "replicates": len(table),
            "failed": len(table) - len(ranks[name]),
            "warned": int((table["warned"] > 0).sum()),
            "diverged": int((table["diverged"] > 0).sum()),
            "median ESS": round(table["ess"].median()),
            "in central 90%": ranks[name].isin(range(5, 95)).to_numpy().mean(),
            "worst quantity": p_values[name].idxmin(),
            "p": p_values[name].min(),
            "adjusted p": adjusted[name].min(),
        }
        for name, table in replicates.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    return Report(
        {"Calibration": table}, replicates, {"calibration.png": rank_plot(ranks, KEPT + 1)}
    )


def run(settings: Settings) -> Report:
    return summarise(
        {
            name: settings.replicate(
                f"calibration {name}", partial(one_replicate, case), full=200, quick=8
            )
            for name, case in CASES.items()
        }
    )
