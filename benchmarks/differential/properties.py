"""Generated models across the package's features, and three properties that each must have.

1. What a point fit simulates has about the spread of the data.
2. A result still pickles, and gives the same numbers, after any of its methods has run.
3. The order of the terms in the formula changes nothing.

The truth often lacks a source of variance that the model has, since a fit's uncertainty is then
furthest from normal. No other software is needed.
"""

import pickle
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_jmcm as bj

PARAMETRIZATIONS = ("hpc", "pac", "mcd", "acd", "mac")
FEATURES: dict[str, Sequence[str]] = {
    "family": ("normal",) * 4 + ("t", "bernoulli", "ordinal", "poisson", "negative_binomial"),
    "covariance": (
        *PARAMETRIZATIONS,
        "independent",
        "cs",
        "exponential",
        "exponential",
        "gaussian",
    ),
    "method": ("mle", "reml", "map", "map", "sample"),
}
RANDOM_TERMS = (
    (),
    ("(1 | id)",),
    ("(1 + t | id)",),
    ("(1 | id)", "(1 | site)"),
    ("(1 | id)", "(1 | id:period)"),
)
PLAIN_MEANS = (("t", "arm", "x"), ("arm", "C(t)", "arm:C(t)"), ("t", "I(t^2)", "arm", "arm:x"))
# In the last, age = baseline + t, so some means are not estimable.
SMOOTH_MEANS = (
    ("s(t)", "arm", "s(x)"),
    ("s(t, by=arm)", "x"),
    ("s(t)", "s(age)", "baseline", "arm"),
)
TIMES = np.array([0.0, 1, 2, 4, 6])

# Simulated deviations from the mean over the data's, at their 90% quantiles.
SPREAD_LIMITS = (0.7, 1.5)
# Their 99.9% quantile over that with the parameters held. The faults were in that far tail.
HIGHEST_TAIL_RATIO = 2.0
# In standard errors. Each order has an optimiser's error of its own.
ORDER_TOLERANCE = 0.02


@dataclass(frozen=True)
class Case:
    data: pd.DataFrame
    parts: tuple[tuple[str, ...], ...]
    options: dict[str, Any]
    method: str

    def formula(self, is_reversed: bool = False) -> str:
        parts = (" + ".join(terms[::-1] if is_reversed else terms) for terms in self.parts)
        return f"y | id | t ~ {' | '.join(parts)}"

    def fit(self, is_reversed: bool = False) -> Any:
        model = bj.JointModel(self.formula(is_reversed), self.data, **self.options)
        if self.method == "sample":
            return model.sample(100, tune=150, chains=2, cores=1, random_seed=1, progressbar=False)
        return model.fit_map() if self.method == "map" else model.fit_mle(self.method == "reml")

    def __str__(self) -> str:
        return f"{self.formula()}, {self.options}, by {self.method}"


def draw_case(seed: int, index: int, features: Mapping[str, Sequence[str]] = FEATURES) -> Case:
    """A model that the package accepts, with data from a simpler truth."""
    rng = np.random.default_rng([seed, index])

    def pick(choices: Sequence[Any]) -> Any:
        return choices[rng.integers(len(choices))]

    family, covariance, method = map(pick, features.values())
    is_continuous, has_pairs = family in ("normal", "t"), covariance in PARAMETRIZATIONS
    options: dict[str, Any] = {"family": family, "covariance": covariance}
    options["missing"] = pick(["drop", "marginalize"])
    if has_pairs:
        options["max_lag"] = pick([None, None, 2])
    if family in ("bernoulli", "ordinal"):
        options["link"] = pick(["logit", "probit", "cloglog"])
    random = ()
    if is_continuous:
        options |= {"nugget": pick([False, True]), "weights": pick([None, None, "w"])}
        options["link"] = pick(["identity"] * 4 + ["log"])
        if options["link"] == "identity":
            random = pick(RANDOM_TERMS if family == "normal" else RANDOM_TERMS[:3])
    if method == "reml" and (family, options.get("link")) != ("normal", "identity"):
        method = "mle"
    is_smooth = method in ("map", "sample") and rng.random() < 0.6
    mean = pick(SMOOTH_MEANS if is_smooth else PLAIN_MEANS) + pick([(), ("offset(log(days))",)])
    variance = pick([("1",), ("s(t)" if is_smooth else "t", "arm")])
    dependence = pick([("1",), ("lag", "arm") if has_pairs else ("arm",)])
    parts = (
        mean + random,
        variance if is_continuous or family == "negative_binomial" else ("1",),
        ("1",) if covariance == "independent" else dependence,
    )
    return Case(_data(rng, options, "offset(log(days))" in mean), parts, options, method)


def _data(rng: np.random.Generator, options: Mapping[str, Any], has_offset: bool) -> pd.DataFrame:
    count = int(rng.integers(30, 70))
    data = pd.DataFrame({"id": np.repeat(range(count), len(TIMES)), "t": np.tile(TIMES, count)})
    subject, rows = data["id"].to_numpy(), len(data)
    data = data.assign(
        arm=np.where(subject % 2, "b", "a"),
        site=subject // 2 % 8,
        period=(data["t"] > 1) * 1,
        x=rng.normal(size=rows),
        w=50 * rng.uniform(0.5, 2, rows),
        days=np.where(data["t"] == 0, 1.5, 1.0),
        baseline=rng.normal(50, 3, count)[subject],
    ).eval("age = baseline + t")
    serial = np.linalg.cholesky(np.exp(-np.abs(TIMES - TIMES[:, None]) / 3))
    sources = [
        rng.normal(size=rows),
        rng.normal(size=count)[subject],
        (rng.normal(size=(count, len(TIMES))) @ serial.T).ravel(),
    ]
    sds = np.array([1.0, *rng.integers(2, size=2)])
    z = sds @ sources / np.linalg.norm(sds)
    predictor = 0.4 * (subject % 2) + 0.1 * data["t"] + has_offset * np.log(data["days"])
    family = options["family"]
    if family in ("bernoulli", "ordinal"):
        y = np.digitize(z + predictor, [0.5] if family == "bernoulli" else [-0.2, 0.5, 1.2])
    elif family in ("poisson", "negative_binomial"):
        mu = np.exp(1 + predictor)
        is_dispersed = family == "negative_binomial" and rng.random() < 0.5
        y = (stats.nbinom(3, 3 / (3 + mu)) if is_dispersed else stats.poisson(mu)).ppf(
            special.ndtr(z)
        )
    else:
        if family == "t" and rng.random() < 0.5:
            z /= np.sqrt(rng.chisquare(6, count) / 6)[subject]
        y = z + (np.exp(2 + predictor) if options["link"] == "log" else predictor)
    is_missed = (subject > 3) & (data["t"] > 0) & (rng.random(rows) < rng.choice([0, 0.15]))
    return data.assign(y=y)[~is_missed]


def spread_faults(case: Case, fit: bj.Fit) -> Iterator[str]:
    varied, held = (
        fit.simulate(300, random_seed=1, parameter_uncertainty=is_varied).astype(float)
        for is_varied in (True, False)
    )
    # Ordered levels have no raw residuals, so every family's mean comes from its simulations.
    mean = held.mean(axis=1)
    varied, held = (draws.sub(mean, axis=0).abs() for draws in (varied, held))
    ratio = np.quantile(varied, 0.9) / np.quantile((case.data["y"] - mean).abs(), 0.9)
    if not SPREAD_LIMITS[0] < ratio < SPREAD_LIMITS[1]:
        yield f"simulated responses have {ratio:.2f} times the spread of the data"
    if not (ratio := np.quantile(varied, 0.999) / np.quantile(held, 0.999)) < HIGHEST_TAIL_RATIO:
        yield f"the parameters' uncertainty widens the far tail {ratio:.2f} times"


def state_faults(case: Case, result: Any, with_report: bool) -> Iterator[str]:
    first = case.data[case.data["id"] == 0]

    def numbers(of: Any) -> np.ndarray:
        tables = of.summary(), of.contrast("arm"), of.simulate(2, random_seed=1)
        forecast = of.predict(first[3:], history=first[:2])
        return np.concatenate([table.to_numpy(float).ravel() for table in (*tables, forecast)])

    before = numbers(result)
    with tempfile.TemporaryDirectory() as folder:
        for name, call in _calls(result, first, Path(folder), with_report).items():
            try:
                # A refusal is no fault, but it too must leave the result as it was.
                with suppress(ValueError):
                    call()
                pickle.dumps(result)
            except Exception as error:
                yield f"{name}, or pickling after it, raises {error!r}"
    plt.close("all")
    for name, later in (("result", result), ("copy", pickle.loads(pickle.dumps(result)))):
        if not np.array_equal(numbers(later), before, equal_nan=True):
            yield f"after its methods have run, the {name} gives other numbers"


def _calls(
    result: Any, rows: pd.DataFrame, folder: Path, with_report: bool
) -> dict[str, Callable[[], object]]:
    """Every public method and property of the result, so that a new one is tried too."""
    arguments = {
        "contrast": ("arm", "t"),
        "derived": (np.sum, "arm"),
        "log_density": (rows,),
        "lr_test": (result,),
        "report": (folder / "report.html",),
        "save": (folder / "result.nc",),
        "wald_test": ("arm",),
    }

    def call(name: str) -> object:
        attribute = getattr(result, name)
        if name == "bootstrap":
            return attribute(3, random_seed=1, n_jobs=1, progressbar=False)
        return attribute(*arguments.get(name, ())) if callable(attribute) else attribute

    left_out = {"announce", *([] if with_report else ["report"])}
    names = [name for name in dir(type(result)) if name[0] != "_" and name not in left_out]
    return {name: lambda name=name: call(name) for name in [*names, "__repr__"]}


def order_faults(case: Case, fit: bj.Fit) -> Iterator[str]:
    other, first = case.fit(is_reversed=True), case.data[case.data["id"] == 0]
    if not abs(other.loglik - fit.loglik) < ORDER_TOLERANCE:
        yield f"in reverse order the log-likelihood is {other.loglik - fit.loglik:.3g} higher"
        return
    # The sd of a forecast count mixes random draws, so it differs by their Monte Carlo error.
    is_exact = case.options["family"] not in ("poisson", "negative_binomial")
    queries: dict[str, Callable[[bj.Fit], pd.DataFrame]] = {
        "contrast of arms": lambda of: of.contrast("arm", "t", scale="response"),
        "contrast of times": lambda of: of.contrast("t"),
        "marginal mean": lambda of: of.marginal_means(["arm", "t"]),
        "forecast": lambda of: of.predict(
            first[3:], history=first[:2], parameter_uncertainty=is_exact
        ),
    }
    for name, query in queries.items():
        one, two = (query(of).iloc[:, :2].to_numpy() for of in (fit, other))
        in_sds = np.abs(one - two) / one[:, 1:]
        if np.any(np.isnan(one) != np.isnan(two)) or np.any(in_sds > ORDER_TOLERANCE):
            yield f"in reverse order a {name} or its sd moves by {np.max(in_sds):.3g} sd"


def faults(case: Case, with_report: bool = False) -> list[str] | None:
    """What is wrong with a case. None if its fit did not converge, and said so."""
    with warnings.catch_warnings(action="ignore"):
        result = case.fit()
        if case.method == "sample":
            return list(state_faults(case, result, with_report))
        if not result.converged:
            return None
        return [
            *spread_faults(case, result),
            *state_faults(case, result, with_report),
            *order_faults(case, result),
        ]


def run(seed: int, indices: Sequence[int]) -> int:
    """Print what was found, and return the command's exit status."""
    statuses = Counter[str]()
    for index in indices:
        case = draw_case(seed, index)
        found = faults(case, with_report=index % 10 == 0)
        statuses["did not converge" if found is None else "fail" if found else "hold"] += 1
        if found:
            print(f"--only {index}: {case}", *found, sep="\n  ", flush=True)
    print(dict(statuses))
    return 1 if statuses["fail"] else 0 if statuses["hold"] else 2
