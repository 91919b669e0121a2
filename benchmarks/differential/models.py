"""Models and their data, drawn at random."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.differential import spellings, timing, trials
from benchmarks.differential.records import Model, Study, Term, Variable
from benchmarks.differential.spellings import Spelling
from benchmarks.differential.trials import Trial, pick, some


@dataclass(frozen=True)
class Structure:
    """A covariance structure. `fitting.R` has its equal under the same key."""

    variance_by_visit: bool
    dependence: str
    parametrizations: tuple[str, ...]
    max_lag: int | None = None
    special_case: str | None = None


STRUCTURES = {
    "unstructured": Structure(True, "pair", ("hpc", "pac", "mcd", "acd", "mac")),
    "arh1": Structure(True, "1", ("pac",), max_lag=1, special_case="ar1"),
    "ar1": Structure(False, "1", ("pac",), max_lag=1),
}
_DOSES = (0.0, 10.0, 25.0, 80.0)
_FEWEST_IN_A_CELL = 3


def arguments(model: Model) -> dict[str, Any]:
    """What `JointModel` takes, less the data."""
    structure = STRUCTURES[model.structure]
    mean = " + ".join(term.text for term in model.terms) or "1"
    variance = model.visit if structure.variance_by_visit else "1"
    chosen = {
        "formula": f"y | id | {model.time} ~ {mean} | {variance} | {structure.dependence}",
        "covariance": model.covariance,
        "missing": model.missing,
    }
    if model.degree:
        chosen["degrees"] = (model.degree, 0, 0)
    if structure.max_lag:
        chosen["max_lag"] = structure.max_lag
    return chosen


def plain_formula(model: Model) -> str:
    """The mean for R. The powers come first, so the terms as written are the last."""
    powers = [model.powers] if model.powers else []
    return "y ~ " + (" + ".join([*powers, *(term.plain for term in model.terms)]) or "1")


def outermost(model: Model) -> list[Term]:
    """The terms inside no other, whose tests are the same however the factors are coded."""
    return [
        term for term in model.terms if not any(term.uses < other.uses for other in model.terms)
    ]


def draw(rng: np.random.Generator) -> tuple[Study, Model]:
    trial = trials.simulate(rng)
    name = pick(rng, ["unstructured", "unstructured", "unstructured", "arh1", "ar1"])
    structure = STRUCTURES[name]
    when = timing.draw(rng, trial, structure.max_lag is not None, structure.variance_by_visit)
    factors = [
        spellings.any_factor(rng, factor, trial.rows[factor], trial.rows["id"])
        for factor in trials.FACTORS[: pick(rng, [1, 2, 2, 3, 3])]
    ]
    covariates = some(rng, _covariates(rng, trial), 0, 3)
    effects = [*factors, *covariates]
    mains = [effect.term for effect in effects]
    if when.term:
        mains.insert(rng.integers(len(mains) + 1), when.term)
    terms = [*mains, *_interactions(rng, trial, mains)]

    columns, follows = [*when.columns, *effects], {}
    if when.is_by_visit and rng.random() < 0.4:
        slope, dose, follows = _tied_slope(rng, trial, terms)
        terms += slope
        columns += dose
    variables = (*when.variables, *(effect.variable for effect in effects))
    study = _study(rng, trial, columns, variables, follows)
    model = Model(
        time=when.time,
        visit=when.visit.term.text,
        terms=tuple(terms),
        degree=when.degree,
        powers=when.powers,
        structure=name,
        covariance=pick(rng, structure.parametrizations),
        # Dropping a visit from the middle gives a model that gls does not have.
        missing="marginalize" if trial.pattern == "gaps" else pick(rng, ["drop", "marginalize"]),
        reml=bool(rng.random() < 0.6),
    )
    return study, model


def draw_smaller(rng: np.random.Generator, model: Model) -> Model | None:
    """A model nested in this one. Restricted likelihoods compare only under one mean."""
    special_case = STRUCTURES[model.structure].special_case
    if special_case and (model.reml or rng.random() < 0.5):
        return replace(model, structure=special_case)
    if model.reml or rng.random() < 0.4:
        return None
    dropped = pick(rng, outermost(model))
    return replace(model, terms=tuple(term for term in model.terms if term != dropped))


def _covariates(rng: np.random.Generator, trial: Trial) -> list[Spelling]:
    rows = trial.rows
    form = pick(rng, ["{}", "{}", "log({})", "poly({}, 2)", "ns({}, 3)"])
    # A value that one subject has must mean no more than any other value does.
    baselines = sorted({6.5, float(rows["baseline"].iloc[0]), 9.0})
    return [
        spellings.covariate("baseline", rows["baseline"], baselines, form),
        spellings.covariate("score", rows["score"], [1, 3, 4.5]),
        spellings.covariate("load", rows["load"], [0.0, 1.5]),
    ]


def _interactions(rng: np.random.Generator, trial: Trial, mains: list[Term]) -> list[Term]:
    """Up to two, of those that the data can estimate. Products with the time are the likeliest."""
    seen = trial.rows[trial.rows["seen"]]
    options = []
    for one, other in combinations(mains, 2):
        uses = one.uses | other.uses
        # A small level has too few subjects for a curve of its own in the baseline.
        if any(term.plain.startswith(("poly(baseline", "ns(baseline")) for term in (one, other)):
            continue
        factors = sorted(uses & {*trials.FACTORS, "visit"})
        if factors:
            cells = seen.groupby(factors)["score" if "score" in uses else "id"].nunique()
            if len(cells) < seen[factors].nunique().prod() or cells.min() < _FEWEST_IN_A_CELL:
                continue
        options.append(one.times(other))
        if uses & {"visit", "week", "date"}:
            options.append(one.times(other))
    return list(dict.fromkeys(some(rng, options, 1, 2))) if options and rng.random() < 0.85 else []


def _tied_slope(
    rng: np.random.Generator, trial: Trial, terms: list[Term]
) -> tuple[list[Term], list[Spelling], dict[str, str]]:
    """A slope in weeks beside the visit factor: its term, any new column, and who follows whom."""
    week = Term("week", "week", frozenset(["week", "visit"]))
    present = {term.uses for term in terms}
    if {"score"} in present and {"score", "visit"} not in present and rng.random() < 0.5:
        score = Term("score", "score", frozenset(["score"]))
        return [score.times(week)], [], {"week": "visit"}
    if {"arm", "visit"} in present:
        return [], [], {}
    dose = spellings.covariate("dose", pd.Series(np.array(_DOSES)[trial.rows["arm"]]), [])
    slope = replace(dose.term, uses=frozenset(["dose", "arm"])).times(week)
    return [slope], [dose], {"week": "visit", "dose": "arm"}


def _study(
    rng: np.random.Generator,
    trial: Trial,
    columns: list[Spelling],
    variables: tuple[Variable, ...],
    follows: dict[str, str],
) -> Study:
    rows = trial.rows
    table = rows[["id", "y"]].assign(**{c.variable.column: c.column for c in columns})
    plain = rows[["id", "y", "seen"]].assign(
        position=rows["visit"] + 1, **{c.variable.plain: c.plain_column for c in columns}
    )
    words = [f"{rows['id'].nunique()} subjects", f"weeks {list(trial.weeks)}", trial.pattern]
    data = table.copy()
    if trial.pattern != "complete" and rng.random() < 0.5:
        data = data[rows["seen"]]
        words.append("absent rows")
    elif trial.pattern != "complete":
        unmeasured = ["y", "load"] if "load" in data and rng.random() < 0.5 else ["y"]
        data.loc[~rows["seen"], unmeasured] = np.nan
        words.append("empty rows")
    if rng.random() < 0.5:
        data = data.iloc[rng.permutation(len(data))]
        words.append("shuffled")
    return Study(table, plain, data, variables, follows, ", ".join(words))
