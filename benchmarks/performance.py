"""Measure bayes_jmcm beside its peers, in one run: ``python -m benchmarks.performance``."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayes_jmcm as bj
from benchmarks import large, mixed_models
from benchmarks.timing import PEERS, Row, absent, best_times, duration, run_json

CD4 = "sqrt(cd4) | id | time ~ 1 | 1"
CHAINS, TUNE, DRAWS = 2, 400, 1000


def cd4_model(**options: Any) -> bj.JointModel:
    return bj.JointModel(CD4, bj.datasets.load("cd4"), degrees=(8, 1, 1), **options)


def pymc_gradient(model: bj.JointModel) -> Callable[[], Any]:
    """The value and gradient of ``pymc_model``, as PyMC's own NUTS calls it."""
    function = model.pymc_model.logp_dlogp_function(ravel_inputs=True)
    return partial(function, np.full(len(model.start.spread), 0.3))


def gradient(_: str) -> Iterator[Row]:
    model = cd4_model()
    angles = model.process.dependence(model.fit_mle().estimate.parameters)
    through_pymc, direct = (
        pymc_gradient(model),
        model.core.target(model.core.in_pymc, False).direct(),
    )
    # The graph engine is timed apart, as it would push the others' data out of the cache.
    wrapped, bare, trigonometry = best_times(
        through_pymc,
        partial(direct, direct.start + 0.3),
        lambda: (np.sin(angles), np.cos(angles)),
        number=20,
        repeat=200,
    )
    other = f"NumPy's `sin` and `cos` of its {len(angles):,} angles: {duration(trigonometry)}"
    for caller, ours in (("`sample`", bare), ("PyMC's own NUTS", wrapped)):
        measure = f"One gradient of the posterior, as {caller} calls it"
        ratio = f"{ours / trigonometry:.2f} of the time"
        yield Row(measure, duration(ours), other, ratio)
    ours, graph = best_times(through_pymc, pymc_gradient(cd4_model(engine="graph")), number=100)
    ratio = f"{graph / ours:.0f} times as fast"
    yield Row("The same", duration(ours), f"graph engine: {duration(graph)}", ratio)


def hand_written(_: str) -> Iterator[Row]:
    """The same model, with `Longitudinal` and ordinary tensors."""
    formula, data = cd4_model(), bj.datasets.load("cd4")
    panel = bj.Panel(data["id"], data["time"])
    powers = np.polynomial.legendre.legvander(panel.time / 5, 8)
    with pm.Model() as model:
        beta, lam, gamma = (
            pm.Normal(name, 0, 10, shape=n) for name, n in zip("blg", (9, 2, 2), strict=True)
        )
        bj.Longitudinal(
            "y",
            panel,
            mu=powers @ beta,
            log_variance=lam[0] + lam[1] * panel.time,
            dependence=gamma[0] + gamma[1] * panel.lag,
            observed=np.sqrt(data["cd4"]),
        )
    point = np.r_[29, np.zeros(8), 3.6, 0.03, 1.07, 0.05]
    own = partial(model.logp_dlogp_function(ravel_inputs=True), point)
    ours, theirs = best_times(own, pymc_gradient(formula), number=20, repeat=200)
    yield Row(
        "One gradient of a hand-written model with `Longitudinal`",
        duration(ours),
        f"`pymc_model`: {duration(theirs)}",
        f"{ours / theirs:.2f} times the time",
    )


def sampling(peer_python: str) -> Iterator[Row]:
    model = cd4_model(priors="flat")
    settings: dict[str, Any] = {"chains": CHAINS, "tune": TUNE, "progressbar": False}
    posteriors = [model.sample(DRAWS, random_seed=seed, **settings) for seed in range(5)]
    ours = np.median(
        [p.diagnostics.ess / p.idata["posterior"].attrs["sampling_time"] for p in posteriors]
    )

    design, study = model.design, model.study
    sizes = {
        "subjects": len(study.visits.subjects),
        "visits": len(study.visits),
        "pairs": len(study.pairs),
    }
    data = sizes | {"sizes": study.visits.sizes.tolist(), "y": design.response.tolist()}
    for size, matrix, part in zip("pdq", "XZW", design.parts.values(), strict=True):
        data |= {size: part.size, matrix: part.basis.tolist()}
    mode = model.fit_mle().estimate.parameters
    start = {name: mode[span].tolist() for name, span in design.spans.items()}
    job = {"num_chains": CHAINS, "num_warmup": TUNE, "num_samples": DRAWS, "init": [start] * CHAINS}
    stan = run_json([peer_python, PEERS / "run_stan.py"], {"data": data, "settings": job})
    measure = "Smallest ESS per second of sampling"
    if stan is None:
        yield absent(measure, f"{ours:,.0f}", "Stan")
        return
    # pystan interleaves its chains' draws.
    draws = {
        name: (np.array(values) @ design.parts[name].to_terms.T)
        .reshape(DRAWS, CHAINS, -1)
        .swapaxes(0, 1)
        for name, values in stan["draws"].items()
    }
    table = az.summary(az.from_dict({"posterior": draws}), round_to="none")
    gap = (
        np.abs(table["mean"].to_numpy() - posteriors[0].summary()["estimate"].to_numpy())
        / table["sd"]
    )
    assert gap.max() < 0.25, "Stan sampled another posterior"
    theirs = table["ess_bulk"].min() / stan["seconds"]
    other = f"Stan: {theirs:.0f}, at {stan['steps']:.0f} gradients a draw"
    steps = float(posteriors[0].idata["sample_stats"]["n_steps"].mean())
    yield Row(
        measure,
        f"{ours:,.0f}, at {steps:.0f} gradients a draw",
        other,
        f"{ours / theirs:.0f} times",
    )


def point_fits(peer_python: str) -> Iterator[Row]:
    cd4 = bj.datasets.load("cd4")

    def fit(covariance: str) -> bj.Fit:
        return bj.JointModel(CD4, cd4, degrees=(8, 1, 3), covariance=covariance).fit_mle()

    names = ["mcd", "acd", "mac", "pac", "hpc"]
    times = dict(
        zip(names, best_times(*(partial(fit, name) for name in names), repeat=20), strict=True)
    )
    measure, ours = "`fit_mle`, MCD (8, 1, 3)", times.pop("mcd")
    if (peer := run_json([peer_python, PEERS / "run_jmcm.py"], cd4)) is None:
        yield absent(measure, duration(ours), "PyPI jmcm")
    else:
        assert abs(fit("mcd").jmcm_loglik - peer["loglik"]) < 0.01, "jmcm fitted another model"
        yield Row(
            measure,
            duration(ours),
            f"PyPI jmcm: {duration(peer['seconds'])}",
            f"{peer['seconds'] / ours:.0f} times as fast",
        )
    slowest = max(times, key=times.__getitem__)
    ratio = f"{times[slowest] / ours:.1f} times the time"
    yield Row(
        f"`fit_mle`, the slowest other: {slowest.upper()}",
        duration(times[slowest]),
        f"our MCD: {duration(ours)}",
        ratio,
    )

    milk, orthodont = bj.datasets.load("milk"), bj.datasets.load("orthodont")
    weeks = pd.MultiIndex.from_product([milk["Cow"].unique(), range(1, 20)], names=["Cow", "Time"])
    scheduled = milk.set_index(["Cow", "Time"]).reindex(weeks).reset_index()
    ar1 = partial(
        bj.JointModel,
        "protein | Cow | Time ~ Diet + Time",
        scheduled,
        covariance="pac",
        max_lag=1,
        missing="marginalize",
    )
    unstructured = partial(
        bj.JointModel, "distance | Subject | age ~ Sex * age | C(age) | pair", orthodont
    )
    for name, title, build, data in (
        ("ar1", "AR(1) on milk", ar1, milk),
        ("unstructured", "unstructured on orthodont", unstructured, orthodont),
    ):
        one, usual = best_times(
            lambda build=build: build().fit_mle(starts=0), lambda build=build: build().fit_mle()
        )
        shown = f"{duration(one)} from one start, {duration(usual)} from the usual nine"
        if (peer := run_json(["Rscript", PEERS / "run.R", name], data)) is None:
            yield absent(f"`fit_mle`, {title}", shown, "`nlme::gls`")
            continue
        assert abs(build().fit_mle().loglik - peer["value"]) < 0.01, "gls fitted another model"
        yield Row(
            f"`fit_mle`, {title}",
            shown,
            f"`nlme::gls`, from one: {duration(peer['seconds'])}",
            f"{peer['seconds'] / one:.1f} and {peer['seconds'] / usual:.1f} times as fast",
        )


def search(_: str) -> Iterator[Row]:
    cd4 = bj.datasets.load("cd4")
    [one] = best_times(lambda: bj.JointModel(CD4, cd4, degrees=(10, 10, 10)).fit_mle(), repeat=10)
    for jobs, workers in ((1, "one worker"), (2, "two workers")):
        began = time.perf_counter()
        assert bj.select_degrees(CD4, cd4, n_jobs=jobs, progressbar=False).attrs["n_failed"] == 0
        seconds = time.perf_counter() - began
        other = f"one (10, 10, 10) fit: {duration(one)}"
        yield Row(
            f"All 1,000 HPC models, {workers}",
            duration(seconds),
            other,
            f"{seconds / one:.0f} times the time",
        )


def _empty_caches(folder: str) -> dict[str, str]:
    return {
        "NUMBA_CACHE_DIR": f"{folder}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
    }


def start_up(_: str) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        caches = _empty_caches(folder)

        def python(*arguments: str) -> float:
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments],
                env=os.environ | caches,
                check=True,
                capture_output=True,
            )
            return time.perf_counter() - began

        def fit(subjects: int, *options: str) -> float:
            large.simulated(subjects, 6).to_csv(f"{folder}/data.csv", index=False)
            degrees = [str(1 + subjects % 3), "1", str(1 + subjects % 2)]
            return python(
                "-m",
                "bayes_jmcm",
                "fit",
                f"{folder}/data.csv",
                large.FORMULA,
                "--degrees",
                *degrees,
                *options,
            )

        cold = fit(40)
        rounds = [
            (
                fit(n),
                fit(n, "--method", "mle"),
                python("-m", "bayes_jmcm", "--help"),
                python("-c", "import pymc, arviz, pandas"),
            )
            for n in (41, 42, 43)
        ]
    warm, point, help_text, imports = np.min(rounds, axis=0)
    other = f"importing pymc, arviz and pandas: {duration(imports)}"
    for measure, seconds in (
        ("`bayes-jmcm fit` by NUTS, on new data and a new formula", warm),
        ("The same, the first time on a machine", cold),
        ("`bayes-jmcm fit --method mle`", point),
        ("`bayes-jmcm --help`", help_text),
    ):
        yield Row(measure, duration(seconds), other, f"{seconds / imports:.2g} times the time")


def shared_patterns(_: str) -> Iterator[Row]:
    models = (
        bj.JointModel(large.FORMULA, large.simulated(100_000, 10, balanced), degrees=large.DEGREES)
        for balanced in (True, False)
    )
    balanced, irregular = best_times(*map(pymc_gradient, models), number=3)
    other = f"irregular times: {duration(irregular)}"
    yield Row(
        "One gradient, 100,000 subjects, balanced",
        duration(balanced),
        other,
        f"{irregular / balanced:,.0f} times as fast",
    )


def _large(name: str, *arguments: Any) -> dict[str, float]:
    return run_json([sys.executable, "-m", "benchmarks.large", json.dumps([name, arguments])])


def _cost(result: dict[str, float]) -> str:
    return f"{duration(result['seconds'])}, {result['gigabytes']:.2f} GB"


def scale(_: str) -> Iterator[Row]:
    small, full = (_large("joint", subjects, 10, "mle") for subjects in (10_000, 100_000))
    ours = f"{_cost(full)}, {full['cores']:.1f} cores busy"
    ratio = full["seconds"] / small["seconds"]
    other = f"10,000 subjects: {duration(small['seconds'])}"
    yield Row(
        "`fit_mle`, 100,000 subjects, 10 irregular visits",
        ours,
        other,
        f"{ratio:.1f} times the time",
    )
    models = (
        bj.JointModel(large.FORMULA, large.simulated(500, visits), degrees=large.DEGREES)
        for visits in (40, 80)
    )
    short, long = best_times(*map(pymc_gradient, models), number=3)
    yield Row(
        "One gradient, 500 subjects, 80 visits",
        duration(long),
        f"40 visits: {duration(short)}",
        f"{long / short:.1f} times the time",
    )
    yield Row(
        "`fit_mle`, 500,000 subjects, 10 irregular visits",
        _cost(_large("joint", 500_000, 10, "mle")),
        "",
        "",
    )
    yield Row(
        "`fit_mle`, 100 subjects, 2,000 visits, `max_lag=5`", _cost(_large("long_series")), "", ""
    )
    yield Row(
        "`sample`, 100,000 subjects, 10 balanced visits",
        _cost(_large("joint", 100_000, 10, "nuts")),
        "",
        "",
    )


def growth(_: str) -> Iterator[Row]:
    for kind, count in {
        "random effects": 10_000,
        "Kenward-Roger": 2_000,
        "smooths": 1_000,
        "Bernoulli": 2_000,
    }.items():
        small, full = (_large("newer", subjects, kind) for subjects in (count, 10 * count))
        time_ratio, memory = (full[name] / small[name] for name in ("seconds", "gigabytes"))
        yield Row(
            f"A point fit with {kind}, {10 * count:,} subjects, 10 irregular visits",
            _cost(full),
            f"{count:,} subjects: {_cost(small)}",
            f"{time_ratio:.1f} times the time, {memory:.1f} the memory",
        )


def _import_time() -> float:
    command = [sys.executable, "-c", "import pymc, arviz, pandas"]
    return best_times(partial(subprocess.run, command), repeat=3)[0]


def first_model(_: str) -> Iterator[Row]:
    imports = _import_time()
    for method, other_count in (("fit_map", 4_000), ("sample", 2_000)):
        usual, other = (_large("flexible", count, method) for count in (1_000, other_count))
        yield Row(
            f"`{method}`, flexible, 1,000 subjects, 10 irregular visits",
            f"{duration(usual['seconds'])}, {usual['problems']} warnings",
            f"importing pymc, arviz and pandas: {duration(imports)}",
            f"{usual['seconds'] / imports:.1f} times the time",
        )
        yield Row(
            f"The same, {other_count:,} subjects",
            f"{duration(other['seconds'])}, {other['problems']} warnings",
            f"1,000 subjects: {duration(usual['seconds'])}",
            f"{other['seconds'] / usual['seconds']:.2f} times the time",
        )


def first_use(_: str) -> Iterator[Row]:
    imports = _import_time()
    with tempfile.TemporaryDirectory() as folder:
        command = ["env", *map("=".join, _empty_caches(folder).items()), sys.executable]
        found = run_json([*command, "-m", "benchmarks.first_use"])
    for name, measure in {
        "tour": "First use: four parametrizations, the t family, shrinkage and the lorelogram",
        "more": "Then smooths, random effects and a discrete family",
    }.items():
        other = f"importing pymc, arviz and pandas: {duration(imports)}"
        yield Row(
            measure, duration(found[name]), other, f"{found[name] / imports:.0f} times the time"
        )


def through_pymc(_: str) -> Iterator[Row]:
    """Time whole processes that call ``pm.sample``, with empty caches and then with warm ones."""

    def seconds(name: str, folder: str) -> float:
        command = [sys.executable, "-m", "benchmarks.through_pymc", name]
        began = time.perf_counter()
        subprocess.run(
            command,
            env=os.environ | _empty_caches(f"{folder}/{name}"),
            capture_output=True,
            check=True,
        )
        return time.perf_counter() - began

    names = ("formula", "longitudinal", "mvnormal")
    with tempfile.TemporaryDirectory() as folder:
        cold, *warm = ([seconds(name, folder) for name in names] for _ in range(4))
    for caches, (*ours, plain) in (("empty", cold), ("warm", np.min(warm, axis=0))):
        for model, time_taken in zip(("`pymc_model`", "a `Longitudinal` model"), ours, strict=True):
            yield Row(
                f"`pm.sample` on {model}, unstructured, orthodont, with {caches} caches",
                duration(time_taken),
                f"`MvNormal` with `LKJCholeskyCov`: {duration(plain)}",
                f"{time_taken / plain:.2f} times the time",
            )


def lorelogram(peer_python: str) -> Iterator[Row]:
    ohio = bj.datasets.load("ohio")
    tenfold = pd.concat([ohio.assign(id=ohio["id"] + 1000 * copy) for copy in range(10)])
    for title, data in (("ohio", ohio), ("ten times ohio", tenfold)):
        [ours] = best_times(
            lambda data=data: bj.Lorelogram("resp | id | age ~ age * smoke", data).fit()
        )
        commands = {
            "geepack `ordgee`": ["Rscript", PEERS / "run.R", "ordgee"],
            "statsmodels GEE": [peer_python, PEERS / "run_gee.py"],
        }
        for name, command in commands.items():
            measure = f"`Lorelogram.fit`, {title}"
            if (peer := run_json(command, data)) is None:
                yield absent(measure, duration(ours), name)
            else:
                yield Row(
                    measure,
                    duration(ours),
                    f"{name}: {duration(peer['seconds'])}",
                    f"{peer['seconds'] / ours:.1f} times as fast",
                )
    fox = Path(os.environ.get("BAYES_JMCM_DATA", ".")) / "grayfox_hour_wide.csv"
    cost = _cost(_large("gray_fox", str(fox))) if fox.exists() else "data absent"
    yield Row("`Lorelogram.fit`, gray fox, `max_lag=48`", cost, "", "")


SECTIONS = {
    f.__name__: f
    for f in (
        gradient,
        hand_written,
        sampling,
        point_fits,
        search,
        start_up,
        shared_patterns,
        scale,
        growth,
        first_model,
        first_use,
        through_pymc,
        mixed_models.trials,
        mixed_models.imputation,
        mixed_models.random_effects,
        mixed_models.copula,
        lorelogram,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument(
        "--peer-python",
        default=sys.executable,
        help="an interpreter with requirements.txt installed",
    )
    arguments = parser.parse_args()
    print("| Measure | bayes_jmcm | Against | Ratio |\n|---|---|---|---|")
    for name in arguments.only:
        for row in SECTIONS[name](arguments.peer_python):
            print(row, flush=True)


if __name__ == "__main__":
    main()
