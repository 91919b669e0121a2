"""Generated ratios, margins and one-sided tests, beside emmeans."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_jmcm as bj
from benchmarks.differential import judge
from benchmarks.differential.trials import pick

PACKAGES = ("emmeans", "lmerTest", "pbkrtest", "jsonlite")
# Estimates and limits are compared in standard errors, sds and df as shares, and p-values as they
# are. R integrates the multivariate t by simulation to within 0.001, and rounds its df.
TOLERANCE, MULTIVARIATE_T_TOLERANCE = 1e-3, 4e-3
# Each kind of question has its response, its family, and whether it asks for a ratio.
_KINDS = {
    "difference": ("y", "normal", False),
    "ratio of means": ("y", "normal", True),
    "ratio of geometric means": ("log(y)", "normal", True),
    "risk difference": ("y", "bernoulli", False),
    "risk ratio": ("y", "bernoulli", True),
    "odds ratio": ("y", "bernoulli", True),
    "rate ratio": ("y", "poisson", True),
}


def draw_case(seed: int, index: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, index])
    kind = pick(rng, list(_KINDS))
    response, family, is_ratio = _KINDS[kind]
    arms, visits = rng.integers(2, 5, size=2)
    count = rng.integers(16, 50) if family == "normal" else rng.integers(150, 300)
    subject, visit = np.divmod(np.arange(count * visits), visits)
    arm, x = subject % arms, rng.normal(size=count)[subject]
    site = rng.integers(2, size=count)[subject]
    predictor = rng.normal(0, 0.2, (arms, visits))[arm, visit] + 0.2 * x + 0.3 * site
    y = {
        "normal": np.exp(
            predictor + rng.normal(0, 0.3, count)[subject] + rng.normal(0, 0.2, len(x))
        ),
        "bernoulli": rng.binomial(1, expit(predictor)),
        "poisson": rng.poisson(2 * np.exp(predictor)),
    }[family]
    columns = {
        "id": subject,
        "t": visit,
        "arm": arm,
        "site": site,
        "x": x,
        "y": y + 2 * (family == "normal"),
    }
    # pbkrtest's Kenward-Roger equals ours only for complete data, so the rest use Satterthwaite's.
    is_complete = bool(rng.random() < 0.5)
    data = pd.DataFrame(columns)[is_complete | (rng.random(len(x)) > 0.1)]
    return {
        "columns": data.to_dict("list"),
        "kind": kind,
        "response": response,
        "family": family,
        "ratio": is_ratio,
        # emmeans has no df of its own for a transformed grid, so a ratio of means comes from lm.
        "is_mixed": family == "normal" and kind != "ratio of means",
        "df": "kenward-roger" if is_complete else "satterthwaite",
        "null": float(np.exp(rng.normal(0, 0.1)) if is_ratio else rng.normal(0, 0.1)),
        "alternative": pick(rng, ["two-sided", "greater", "less"]),
        "adjust": pick(rng, [None, "holm", "simultaneous"]),
        "pairwise": bool(rng.random() < 0.3),
        "weights": pick(rng, ["equal", "proportional"]),
    }


def answer(case: dict[str, Any]) -> pd.DataFrame:
    mean = "C(arm) * C(t) + site + x" + " + (1 | id)" * case["is_mixed"]
    model = bj.JointModel(
        f"{case['response']} | id | t ~ {mean}",
        pd.DataFrame(case["columns"]),
        covariance="independent",
        family=case["family"],
    )
    fit = model.fit_mle(reml=case["family"] == "normal")
    if case["family"] == "normal":
        fit = getattr(fit, case["df"].replace("-", "_"))()
    asked = ("ratio", "null", "alternative", "adjust", "pairwise", "weights")
    scale = {"odds ratio": "link", "risk difference": "response"}.get(case["kind"])
    return fit.contrast("arm", "t", scale=scale, **{name: case[name] for name in asked})


def gaps(own: pd.DataFrame, theirs: dict[str, Any]) -> dict[str, float]:
    units = {"p_value": 1, "df": theirs.get("df")}
    return {
        name: float(np.max(np.abs(own[name].to_numpy() - value) / units.get(name, theirs["sd"])))
        for name, value in theirs.items()
    }


def run(seed: int, indices: Sequence[int]) -> int:
    """Print what was found, and return the command's exit status."""
    judge.check_installed(PACKAGES)
    cases, rows = [draw_case(seed, index) for index in indices], []
    for index, case, theirs in zip(indices, cases, judge.through("margins.R", cases), strict=True):
        with warnings.catch_warnings(action="ignore"):
            found = gaps(answer(case), theirs)
        is_simulated = case["adjust"] == "simultaneous"
        tolerances = {"p_value": MULTIVARIATE_T_TOLERANCE} if is_simulated else {}
        agrees = all(gap <= tolerances.get(name, TOLERANCE) for name, gap in found.items())
        if not agrees:
            print(f"--only {index}: {case | {'columns': '...'}}\n  {found}")
        if is_simulated:
            found["mvt p_value"] = found.pop("p_value")
        rows.append({"kind": case["kind"], "disagree": not agrees} | found)
    by_kind = pd.DataFrame(rows).groupby("kind")
    counts = by_kind["disagree"].agg(compared="size", disagree="sum")
    largest = by_kind.max().drop(columns="disagree")
    print(counts.join(largest).to_string(float_format="{:.0e}".format, na_rep="-"))
    return int(counts["disagree"].any())
