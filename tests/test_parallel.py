"""Searches, bootstraps, K-fold and studies give one result however they are shared out."""

import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytensor
import pytest
import threadpoolctl
from distributed import Client, LocalCluster

import bayes_jmcm as bj

FORMULA = "distance | Subject | age ~ Sex"


def everything(n_jobs):
    data, options = bj.datasets.load("orthodont"), {"n_jobs": n_jobs, "progressbar": False}
    fit = bj.JointModel(FORMULA, data, degrees=(1, 1, 1)).fit_mle()
    return [
        bj.select_degrees(FORMULA, data, max_degrees=(2, 2, 2), **options),
        fit.bootstrap(12, random_seed=1, **options).replicates,
        bj.compare({"fit": fit}, method="kfold", folds=3, random_seed=1, **options),
        bj.replicate(lambda rng: {"x": rng.normal()}, 7, random_seed=1, **options),
    ]


def assert_as_on_one_worker(tables):
    for table, expected in zip(tables, everything(1), strict=True):
        pd.testing.assert_frame_equal(table, expected, check_exact=True)


def test_two_workers():
    assert_as_on_one_worker(everything(2))


@pytest.mark.slow
def test_a_dask_cluster(orthodont):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        with joblib.parallel_config("dask"):
            tables = everything(None)
        page = (Path(__file__).parents[1] / "docs/how-to/large-data.md").read_text(encoding="utf-8")
        fit = bj.JointModel(FORMULA, orthodont).fit_mle()
        names = {"scheduler_address": cluster.scheduler_address, "fit": fit}
        exec(page.split("```python")[1].split("```")[0], names)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) > 4
    assert_as_on_one_worker(tables)
    assert names["bootstrap"].replicates.equals(fit.bootstrap(200, random_seed=1).replicates)


def test_failed_replicates_are_counted_and_stop_nothing():
    def trial(rng):
        x = rng.random()
        if x < 0.2:
            raise bj.DataError("a bad draw")
        if x < 0.4:
            warnings.warn("no convergence", bj.ConvergenceWarning, stacklevel=1)
        return {"x": x}

    every = bj.replicate(lambda rng: {"x": rng.random()}, 40, random_seed=0)
    with pytest.warns(bj.ConvergenceWarning, match="of 40 failed"):
        table = bj.replicate(trial, 40, random_seed=0)
    pd.testing.assert_frame_equal(table, every.query("x >= 0.4"))
    assert table.attrs["n_failed"] == np.sum(every["x"] < 0.4)


def fitting(rng):
    """Some samples are too short, and all drop rows with a warning."""
    data = bj.datasets.load("orthodont")
    model = bj.JointModel(
        FORMULA, data.assign(distance=data["distance"].mask(rng.random(108) < 0.1))
    )
    if (x := rng.random()) > 0.5:
        return model.fit_mle().params["beta"].to_dict()
    posterior = model.sample(20 if x < 0.4 else 1000, cores=1, random_seed=1, progressbar=False)
    return posterior.params["beta"].to_dict()


def waiting(rng):
    time.sleep(rng.uniform(0, 0.005))
    if (x := rng.random()) < 0.4:
        warnings.warn("no convergence", bj.ConvergenceWarning, stacklevel=1)
    return {"x": x}


@pytest.mark.slow
@pytest.mark.parametrize("trial", [fitting, waiting])
def test_threaded_workers_give_the_serial_result_and_change_no_setting(orthodont, trial):
    def run():
        with warnings.catch_warnings(action="ignore", category=bj.ConvergenceWarning):
            before = settings()
            table = bj.replicate(trial, 40, random_seed=0)
            assert settings() == before
        assert 5 < table.attrs["n_failed"] < 35
        return table

    def settings():
        threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        return list(warnings.filters), threads, pytensor.config.mode

    bj.JointModel(FORMULA, orthodont).sample(progressbar=False, random_seed=1)
    serial = run()
    with joblib.parallel_config("threading", n_jobs=4):
        pd.testing.assert_frame_equal(run(), serial, check_exact=True)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        LocalCluster(n_workers=1, threads_per_worker=4, **local) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        pd.testing.assert_frame_equal(run(), serial, check_exact=True)
