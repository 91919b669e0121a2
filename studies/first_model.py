"""The flexible covariance on real data: warnings, false effects and held-out density.

The model was designed on the `TEXTBOOK` data. The `FRESH` data played no part in its design.
"""

import time
import warnings
import zlib
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import bayes_jmcm as bj
from studies import real_data
from studies.running import Report, Settings, tolerating_warnings

# Each data set's response, subject and time.
TEXTBOOK = {
    "nlme::BodyWeight": ["weight", "Rat", "Time"],
    "datasets::CO2": ["uptake", "Plant", "conc"],
    "datasets::ChickWeight": ["weight", "Chick", "Time"],
    "nlme::Dialyzer": ["rate", "Subject", "pressure"],
    "datasets::Indometh": ["conc", "Subject", "time"],
    "datasets::Loblolly": ["height", "Seed", "age"],
    "orthodont": ["distance", "Subject", "age"],
    "nlme::Ovary": ["follicles", "Mare", "Time"],
    "nlme::Oxboys": ["height", "Subject", "age"],
    "MASS::Sitka89": ["size", "tree", "Time"],
    "nlme::Soybean": ["weight", "Plot", "Time"],
    "datasets::Theoph": ["conc", "Subject", "Time"],
    "geepack::dietox": ["Weight", "Pig", "Time"],
    "lme4::sleepstudy": ["Reaction", "Subject", "Days"],
}
FRESH = {
    "cattle": ["weight", "id", "day"],
    "cd4": ["cd4", "id", "time"],
    "milk": ["protein", "Cow", "Time"],
    "tumour": ["log_volume", "id", "day"],
    "datasets::Orange": ["circumference", "Tree", "age"],
    "nlme::Cefamandole": ["conc", "Subject", "Time"],
    "nlme::Glucose2": ["glucose", "Subject:Date", "Time"],
    "nlme::Pixel": ["pixel", "Dog:Side", "day"],
    "lme4::cake": ["angle", "recipe:replicate", "temp"],
    "MASS::Sitka": ["size", "tree", "Time"],
}
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "flexible": ("y | id | t ~ s(t)", {"covariance": "flexible"}),
    "smooths alone": ("y | id | t ~ s(t) | s(t) | s(lag)", {}),
    "effects": (
        "y | id | t ~ s(t) + (1 + t | id) | s(t)",
        {"covariance": "exponential", "nugget": True},
    ),
}
OLDER = ["smooths alone", "effects"]
FOLDS, SEEDS = 5, (1, 2, 3)
# Thousands of fits can't each have the default run. This one is too short for pilot runs.
SHORT = {"draws": 300, "tune": 90, "chains": 1, "target_accept": 0.85, "max_treedepth": 5}


@cache
def load(name: str) -> pd.DataFrame:
    return real_data.load(name, (TEXTBOOK | FRESH)[name], FOLDS)


def at_defaults(model: bj.JointModel, seed: int) -> dict[str, Any]:
    """Sample with the default settings, on one core, and return what was warned of."""
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = model.sample(random_seed=seed, cores=1, progressbar=False)
    checks = posterior.diagnostics
    return {
        "sampler warnings": len(checks.problems()),
        "other warnings": len(caught) - len(checks.problems()),
        "divergences": checks.divergences,
        "ESS": round(checks.table[["ess_bulk", "ess_tail"]].min(axis=None)),
        "seconds": round(time.perf_counter() - began),
        "said": " ".join(str(warning.message) for warning in caught),
    }


def _warnings(name: str, kind: str, seed: int) -> dict[str, Any]:
    formula, options = MODELS[kind]
    return at_defaults(bj.JointModel(formula, load(name), **options), seed)


def _false_effects(name: str, number: int) -> dict[str, bool]:
    """Split the subjects into two arms at random, and say whether each 95% interval misses zero."""
    data, rng = load(name), np.random.default_rng([zlib.crc32(name.encode()), number])
    arm = (rng.permutation(data["id"].max()) % 2)[data["id"] - 1]
    data = data.assign(level=arm, trend=arm * (data["t"] - data["t"].mean()))
    formula, options = MODELS["flexible"]
    with tolerating_warnings():
        model = bj.JointModel(f"{formula} + level + trend", data, **options)
        table = model.sample(**SHORT, random_seed=rng, progressbar=False).summary().loc["beta"]
    return dict((table["lower"] * table["upper"] > 0)[["level", "trend"]])


def _held_out(name: str, kind: str) -> pd.Series:
    # Without pilot runs, the formula with smooths alone can leave a chain stuck.
    sampling = SHORT | {"tune": 200, "thin": 1, "max_treedepth": 7, "random_seed": 0}
    sampling["progressbar"] = False
    with tolerating_warnings():
        return real_data.held_out(load(name), "sample", *MODELS[kind], sampling).sort_index()


def _names(settings: Settings, names: dict[str, list[str]] = TEXTBOOK) -> list[str]:
    """A quick run takes one data set that needs no R."""
    return ["orthodont"] if settings.quick else list(names)


def _by_data(rows: dict[tuple[Any, ...], Any], levels: list[str]) -> pd.DataFrame:
    """Return a table of the rows, whose keys start with a data set's name, without its package."""
    index = [(name.rpartition(":")[2], *others) for name, *others in rows]
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(index, names=levels))


def _warnings_table(
    settings: Settings, names: list[str], kinds: list[str], seeds: tuple[int, ...]
) -> pd.DataFrame:
    cases = [(name, kind, seed) for name in names for kind in kinds for seed in seeds]
    return _by_data(settings.for_each(_warnings, cases), ["data", "model", "seed"])


def _runs_that_warned(runs: pd.DataFrame) -> pd.DataFrame:
    by_model = runs.groupby(["data", "model"], sort=False)
    warned = by_model[["sampler warnings", "other warnings"]].agg(lambda counts: (counts > 0).sum())
    worst = by_model.agg({"divergences": "max", "ESS": "min", "seconds": "max"})
    return warned.join(worst)


def _arms_table(settings: Settings, names: list[str], numbers: range) -> pd.DataFrame:
    cases = [(name, k) for name in names for k in numbers[: 3 if settings.quick else None]]
    return _by_data(settings.for_each(_false_effects, cases), ["data", "assignment"])


def _false_rates(assignments: pd.DataFrame) -> pd.DataFrame:
    rates = assignments.groupby("data", sort=False).mean()
    rates.loc["all"] = assignments.mean()
    return rates


def _held_out_table(settings: Settings, names: list[str]) -> pd.DataFrame:
    """Return the older formulas' total densities, and the flexible one's gain over the better."""
    densities = settings.for_each(_held_out, [(name, kind) for name in names for kind in MODELS])
    rows = {}
    for name in names:
        totals = pd.Series({kind: densities[name, kind].sum(skipna=False) for kind in OLDER})
        gain = densities[name, "flexible"] - densities[name, totals.idxmax()]
        rows[name,] = dict(totals) | {"gain": gain.sum(), "error": gain.sem() * len(gain)}
    return _by_data(rows, ["data"]).round(1)


def run_warnings(settings: Settings) -> Report:
    runs = _warnings_table(
        settings, _names(settings), ["flexible"], SEEDS[: 1 if settings.quick else None]
    )
    return Report({"Warnings at the default settings": _runs_that_warned(runs)}, {"runs": runs})


def run_older_warnings(settings: Settings) -> Report:
    runs = _warnings_table(settings, _names(settings), OLDER, SEEDS[:1])
    return Report({"Warnings of the older formulas": _runs_that_warned(runs)}, {"runs": runs})


def run_arms(settings: Settings) -> Report:
    names = _names(settings)
    assignments = _arms_table(settings, names, range(72))
    tables = {"False effects": (rates := _false_rates(assignments))}
    # One of so many rates may be high by chance. New assignments tell that from a real excess.
    if high := [name for name in names if rates.loc[name.rpartition(":")[2]].max() > 0.1]:
        further = _arms_table(settings, high, range(72, 216))
        tables["False effects in further assignments"] = _false_rates(further)
    return Report(tables, {"assignments": assignments})


def run_held_out(settings: Settings) -> Report:
    return Report({"Held-out density": _held_out_table(settings, _names(settings))}, {})


def run_on_fresh_data(settings: Settings) -> Report:
    names = _names(settings, FRESH)
    runs = _warnings_table(settings, names, ["flexible"], SEEDS[:1])
    assignments = _arms_table(settings, names, range(20))
    tables = {
        "Warnings on fresh data": _runs_that_warned(runs),
        "False effects on fresh data": _false_rates(assignments),
        "Held-out density on fresh data": _held_out_table(settings, names),
    }
    return Report(tables, {"runs": runs, "assignments": assignments})
