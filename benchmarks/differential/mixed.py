"""Generated models with random effects, beside lme4, lmerTest, nlme and clubSandwich."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import bayes_jmcm as bj
from benchmarks.differential import judge

PACKAGES = ("nlme", "lmerTest", "clubSandwich", "jsonlite")
# nlme stops short of a variance of zero by up to about this, in log-likelihood.
LOGLIK_TOLERANCE = 2e-5
TOLERANCE = (2 * LOGLIK_TOLERANCE) ** 0.5


def draw_case(seed: int, index: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, index])
    covariance = str(rng.choice(["independent", "independent", "exponential", "gaussian"]))
    is_serial, (has_sites, has_slope, one, other, reml) = (
        covariance != "independent",
        rng.random(5) < 0.5,
    )
    has_slope &= not (is_serial and has_sites)
    count, visits = rng.integers(15, 50), rng.integers(4, 9)
    data = pd.DataFrame(
        {"id": np.repeat(range(count), visits), "t": np.tile(np.arange(visits * 1.0), count)}
    )
    data["t"] += rng.uniform(0, rng.choice([0, 0.6]), len(data))
    data = data.assign(
        site=data["id"] // 2 % 6,
        arm=np.where(data["id"] % 2, "b", "a"),
        x=rng.normal(size=len(data)),
        w=rng.uniform(0.5, 2, len(data)),
    )[rng.random(len(data)) > rng.choice([0, 0.2])]
    level, slope, site = rng.normal(size=(3, count)) * rng.uniform(0, [[2], [0.5], [1.5]])
    wave = np.sin(
        data["t"] * rng.uniform(0.3, 1.5, count)[data["id"]] + rng.uniform(0, 7, count)[data["id"]]
    )
    y = level[data["id"]] + slope[data["id"]] * data["t"] + site[data["site"]] + data["x"]
    data["y"] = y + is_serial * 1.5 * wave + rng.normal(0, 0.7, len(data))
    bar = "||" if other and not is_serial else "|"
    return {
        "columns": data.to_dict("list"),
        "fixed": str(
            rng.choice(["t", "arm * t + x", "t + I(t^2) + offset(x)" if not is_serial else "arm"])
        ),
        "random": (f"(1 + t {bar} id)" if has_slope else "(1 | id)")
        + " + (1 | site)" * int(has_sites),
        "covariance": covariance,
        "nugget": bool(is_serial and one),
        "by_arm": bool(is_serial and not one and other),
        "weighted": bool(not is_serial and one),
        "has_sites": bool(has_sites),
        "has_slope": bool(has_slope),
        "reml": bool(reml),
    }


def answer(case: dict[str, Any]) -> dict[str, Any]:
    formula = f"y | id | t ~ {case['fixed']} + {case['random']} | {'arm' if case['by_arm'] else 1}"
    options = {name: case[name] for name in ("covariance", "nugget")}
    with warnings.catch_warnings(action="ignore"):
        model = bj.JointModel(
            formula,
            pd.DataFrame(case["columns"]),
            weights="w" if case["weighted"] else None,
            **options,
        )
        fit = model.fit_mle(reml=case["reml"])
        if not fit.converged:
            return {"loglik": -np.inf}
        table = fit.satterthwaite().summary().loc["beta"]
        found = {"loglik": fit.loglik, "beta": table["estimate"], "stderr": table["stderr"]}
        found |= {"df": table["df"]}
        # Along a ridge, the effects' share of the residuals is anyone's guess.
        if fit.estimate.flat is None:
            found["conditional"] = fit.residuals("conditional")
            if case["has_sites"]:
                found |= _forecasts(fit, pd.DataFrame(case["columns"]), case)
        table = fit.robust("CR2").summary().loc["beta"]
        found |= {"CR2": table["stderr"], "CR2_df": table["df"]}
    return found


def _forecasts(fit: bj.Fit, data: pd.DataFrame, case: dict[str, Any]) -> dict[str, Any]:
    """Forecast later visits in the fitted sites, for new subjects and for the fitted ones."""
    later = data.groupby("id").tail(1).eval("t = t + 1")
    forecasts = {"known_site": fit.predict(later, known_groups=True)["mean"]}
    # nlme's forecast for a subject leaves out what the serial correlation says.
    if case["covariance"] == "independent":
        forecasts["known_subject"] = fit.predict(later, history=data, known_groups=True)["mean"]
    return forecasts


def gaps(own: dict[str, Any], theirs: dict[str, Any]) -> dict[str, float]:
    """Coefficients in standard errors, residuals and forecasts in the residuals' sd, or shares."""
    in_sds = ["conditional", "known_site", "known_subject"]
    units = {"beta": theirs["stderr"]} | dict.fromkeys(in_sds, np.std(theirs["conditional"]))
    return {
        name: float(np.max(np.abs(np.asarray(own[name]) - value) / units.get(name, value)))
        for name, value in theirs.items()
        if name in own and name != "loglik"
    }


def run(seed: int, indices: Sequence[int]) -> int:
    """Print what was found, and return the command's exit status."""
    judge.check_installed(PACKAGES)
    cases, statuses, rows = [draw_case(seed, i) for i in indices], Counter[str](), {}
    for index, case, theirs in zip(indices, cases, judge.through("mixed.R", cases), strict=True):
        own = answer(case)
        lead = own["loglik"] - theirs.get("loglik", np.nan)
        status = (
            "R failed"
            if "error" in theirs
            else "R ended lower"
            if lead > LOGLIK_TOLERANCE
            else "agree"
        )
        if status == "agree":
            rows[index] = gaps(own, theirs) if lead > -LOGLIK_TOLERANCE else {"loglik": np.inf}
            if not all(gap <= TOLERANCE for gap in rows[index].values()):
                status = "disagree"
                print(f"--only {index}: {case | {'columns': '...'}}\n  {lead=:.2g} {rows[index]}")
        statuses[status] += 1
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(
        pd.DataFrame({"compared": table.count(), "largest gap": table.max()}),
        dict(statuses),
        sep="\n",
    )
    return 1 if statuses["disagree"] else 0 if rows else 2
