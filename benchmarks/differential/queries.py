"""Questions about a fit, drawn at random. None is asked whose answer the manual leaves open."""

from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np

from benchmarks.differential import models
from benchmarks.differential.records import Case, Model, Query, Study, Variable, label
from benchmarks.differential.trials import pick, some

_WEIGHTS = ("equal", "proportional", "outer", "counterfactual")


@dataclass(frozen=True)
class _Setting:
    """A variable at some of its values, which `at` spells out if `in_at`."""

    variable: Variable
    positions: list[int]
    in_at: bool

    @property
    def name(self) -> str:
        return self.variable.column if self.in_at else self.variable.bins or self.variable.column

    @property
    def values(self) -> list[Any]:
        return [self.variable.values[i] for i in self.positions]

    @property
    def plain_values(self) -> list[Any]:
        return [self.variable.plain_values[i] for i in self.positions]

    @property
    def labels(self) -> list[str | None]:
        return [label(value) if self.variable.is_labelled else None for value in self.values]


def draw_case(seed: int, index: int) -> Case:
    """A case depends on its seed and index alone, so that it can be run again by itself."""
    rng = np.random.default_rng([seed, index])
    study, model = models.draw(rng)
    smaller = models.draw_smaller(rng, model)
    queries = [Query("loglik", "log-likelihood"), Query("covariance", "covariance")]
    for weights in _WEIGHTS:
        queries.append(_means(rng, study, weights, is_contrast=rng.random() < 0.5))
    queries += [_predict(rng, study, False), _predict(rng, study, True), _log_density(rng, study)]
    if smaller:
        queries.append(Query("lr_test", "lr_test"))
    # Our ML errors invert the joint information, and gls's only the mean's block of it.
    if model.reml:
        queries += [_wald_test(rng, model, "model"), _wald_test(rng, model, "sandwich")]
        queries.append(_with_sandwich(_means(rng, study, "equal", is_contrast=True)))
    return Case(index, study, model, smaller, tuple(queries))


def _means(rng: np.random.Generator, study: Study, weights: str, is_contrast: bool) -> Query:
    shuffled = [study.variables[i] for i in rng.permutation(len(study.variables))]
    variables = list({variable.plain: variable for variable in shuffled}.values())
    if rng.random() < 0.7:
        variables.sort(key=lambda variable: not variable.is_factor)
    count = rng.integers(1 if is_contrast else 0, min(len(variables), 2) + 1)
    shown = [_shown(rng, variable) for variable in variables[:count]]
    held = [
        _held(rng, variable, weights)
        for variable in variables[count:]
        if variable.needs_setting or rng.random() < 0.3
    ]
    in_at = [setting for setting in (*shown, *held) if setting.in_at]
    arguments = {
        "by": [setting.name for setting in shown],
        "at": {s.variable.column: s.values if len(s.values) > 1 else s.values[0] for s in in_at},
        "weights": weights,
    }
    plain = {
        "by": [setting.variable.plain for setting in shown],
        "at": {setting.variable.plain: setting.plain_values for setting in (*shown, *held)},
        "weights": weights,
    }
    if is_contrast:
        return _contrast(rng, shown, arguments, plain)
    labels = list(product(*(setting.labels for setting in shown))) if shown else [("overall",)]
    return Query("marginal_means", f"marginal_means, {weights}", arguments, plain, labels)


def _shown(rng: np.random.Generator, variable: Variable) -> _Setting:
    every = range(len(variable.values))
    if variable.is_factor and rng.random() < 0.75:
        return _Setting(variable, list(every), in_at=False)
    positions = some(rng, every, 2, 3)
    if not variable.is_factor:
        positions.sort(key=lambda i: variable.values[i])
    return _Setting(variable, positions, in_at=True)


def _held(rng: np.random.Generator, variable: Variable, weights: str) -> _Setting:
    # Averages over several values have a rule in emmeans' grid, and only for the mean's columns.
    is_alias = variable.is_factor and not isinstance(variable.plain_values[0], str)
    most = 1 if weights == "counterfactual" or is_alias else 2
    return _Setting(variable, some(rng, range(len(variable.values)), 1, most), in_at=True)


def _contrast(
    rng: np.random.Generator,
    shown: list[_Setting],
    arguments: dict[str, Any],
    plain: dict[str, Any],
) -> Query:
    """Turn a query for means into one for differences along the last of `shown`."""
    *groups, factor = shown
    arguments = {"factor": factor.name, **arguments, "by": arguments["by"][:-1]}
    names, positions = factor.labels, range(len(factor.positions))
    way, base = pick(rng, ["first", "first", "reference", "pairwise"]), 0
    if way == "reference" and factor.variable.is_labelled:
        base = pick(rng, positions)
        arguments["reference"] = factor.values[base]
    pairs = [(base, other) for other in positions if other != base]
    if way == "pairwise":
        arguments["pairwise"], pairs = True, list(combinations(positions, 2))
    differences = [None if None in names else f"{names[b]} - {names[a]}" for a, b in pairs]
    return Query(
        "contrast",
        f"contrast, {arguments['weights']}",
        arguments,
        plain | {"minus": [a + 1 for a, _ in pairs], "plus": [b + 1 for _, b in pairs]},
        list(product(*(group.labels for group in groups), differences)),
    )


def _with_sandwich(query: Query) -> Query:
    return replace(
        query,
        kind="contrast, sandwich",
        arguments=query.arguments | {"sandwich": True},
        plain=query.plain | {"errors": "sandwich"},
    )


def _wald_test(rng: np.random.Generator, model: Model, errors: str) -> Query:
    terms = some(rng, models.outermost(model), 1, 2 if errors == "model" else 1)
    first = 2 if model.powers else 1
    return Query(
        "wald_test",
        f"wald_test, {errors}",
        {"terms": [term.text for term in terms], "kind": errors},
        {"terms": [first + model.terms.index(term) for term in terms], "errors": errors},
    )


def _subject_rows(rng: np.random.Generator, study: Study) -> list[list[int]]:
    """The whole schedules of a few subjects, as positions in the study's table."""
    rows = np.arange(len(study.plain)).reshape(study.plain["id"].nunique(), -1)
    return some(rng, rows.tolist(), 1, 3)


def _predict(rng: np.random.Generator, study: Study, has_history: bool) -> Query:
    new, history, missed = [], [], []
    subjects = _subject_rows(rng, study)
    for rows in subjects:
        known = []
        if has_history:
            # Mostly a forecast, but also a visit from before or between those that are known.
            known = some(rng, rows[: pick(rng, [-1, -2, len(rows)])], 1, len(rows) - 1)
        unknown = [row for row in rows if row not in known]
        wanted = some(rng, unknown, 1, pick(rng, [1, len(rows)]))
        new, history = new + wanted, history + known
        missed += [row for row in unknown if row not in wanted]
    new = rng.permutation(new).tolist()
    arguments = {
        "new": new,
        "history": history,
        "empty": missed if has_history and rng.random() < 0.3 else [],
        "as_text": bool(rng.random() < 0.3),
        "with_id": has_history or len(subjects) > 1 or bool(rng.random() < 0.5),
    }
    plain = {"new": [row + 1 for row in new], "history": [row + 1 for row in history]}
    return Query("predict", "predict, history" if has_history else "predict", arguments, plain)


def _log_density(rng: np.random.Generator, study: Study) -> Query:
    subjects = _subject_rows(rng, study)
    rows = [row for own in subjects for row in some(rng, own, 1, len(own))]
    missed = [row for own in subjects for row in own if row not in rows]
    arguments = {"rows": rows, "empty": missed if rng.random() < 0.3 else []}
    labels = [(study.plain["id"].iloc[own[0]],) for own in subjects]
    plain = {"rows": [row + 1 for row in rows]}
    return Query("log_density", "log_density", arguments, plain, labels)
