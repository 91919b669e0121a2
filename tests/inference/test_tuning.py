"""Pilot runs change how the sampler moves, and never what it samples or what it reports."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import bayes_jmcm as bj
from bayes_jmcm.inference import traces, tuning
from bayes_jmcm.inference.nutpie_adapter import run_nutpie
from bayes_jmcm.inference.rewhitening import rewhitened
from tests import dense

GROWTH = "distance | Subject | age ~ "
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.mark.parametrize(
    ("mean", "family"), [("s(age) + (age | Subject) | s(age)", "t"), ("(1 | Subject)", "normal")]
)
def test_new_whitening_gives_the_same_posterior(orthodont, mean, family):
    model = bj.JointModel(GROWTH + mean, orthodont, covariance="exponential", family=family)
    target = model.core.target(model.core.in_pymc, is_extended=False)
    before = target.direct()
    points = before.start + np.random.default_rng(0).normal(0, 0.5, (3, 20, len(before.start)))
    after, moved = rewhitened(before, points, target.orthogonal_size)
    assert not np.allclose(moved, points[:, -1], atol=0.01)
    for name, variable in before.variables(points[:, -1:]).items():
        np.testing.assert_allclose(after.variables(moved[:, None])[name].values, variable.values)

    def in_model_terms(direct, point):
        """The log density of the scales, the coordinates and nu, by a numerical Jacobian."""
        count, size = len(direct.arrays.kinds), len(direct.prior.mean)
        steps = 1e-5 * np.eye(size, len(point), count)
        above, below = (
            direct.variables((point + s)[None])["coordinates"].values[0] for s in (steps, -steps)
        )
        return direct(point)[0] - np.linalg.slogdet(above - below)[1]

    pairs = zip(points[:, -1], moved, strict=True)
    assert np.ptp([in_model_terms(before, x) - in_model_terms(after, y) for x, y in pairs]) < 1e-5
    by_differences = dense.gradient(lambda x: after(x)[0], moved[0])
    np.testing.assert_allclose(after(moved[0])[1], by_differences, rtol=1e-4, atol=1e-4)


def test_thinning_keeps_every_divergence_and_counts_every_step():
    diverging = np.array([[0, 0, 1, 0, 0, 0, 0, 1]], bool)
    by_draw = {"coords": {"chain": [0], "draw": np.arange(8)}}
    statistics = {"diverging": diverging, "n_steps": np.full((1, 8), 7)}
    groups = {"posterior": {"x": np.arange(8.0)[None]}, "sample_stats": statistics}
    trace = xr.DataTree.from_dict(
        {
            name: xr.Dataset({key: (("chain", "draw"), x) for key, x in group.items()}, **by_draw)
            for name, group in groups.items()
        }
    )
    thinned = traces.thinned(trace, 3)
    assert thinned["posterior"]["x"].values.tolist() == [[0, 3, 6]]
    assert thinned["sample_stats"]["diverging"].values.tolist() == [[True, False, True]]
    assert thinned["sample_stats"]["n_steps"].values.tolist() == [[21, 21, 14]]


@pytest.mark.parametrize(
    ("is_large", "findings", "pilots", "expected"),
    [
        (True, [(0, 40, 0.3)], 1, (0.95, 0, 1)),
        (True, [(0.01, np.inf, 0.3), (0, 2, 0.2)], 2, (0.85, 0, 1)),
        (False, [(0, 40, 0.3), (0, 400, 0.5)], 2, (0.99, 1, 1)),
        (False, [(0, 2, 0.8)], 1, (0.95, 0, 1)),
        (False, [(0, 2, 0.3), (0, 2, 0.2)], 2, (0.95, 1, 1)),
        (False, [(0, 90, 0.8), (0, 90, 0.2)], 2, (0.98, 1, 1)),
        (False, [(0, 90, 0.8), (0, 90, 0.05)], 2, (0.99, 1, 3)),
        (False, [(0.1, np.inf, 0.1), (0.001, np.inf, 0.5)], 2, (0.99, 1, 1)),
        (False, [(0.1, np.inf, 0.1), (0.1, np.inf, 0.1), (0.01, np.inf, 0.001)], 3, (0.999, 1, 2)),
        (False, [(0.1, np.inf, 0.1), (0.1, np.inf, 0.1), (0, 9, 0.001)], 3, (0.997, 1, 8)),
    ],
)
def test_the_pilot_runs_choose_the_step_and_the_length(
    orthodont, monkeypatch, is_large, findings, pilots, expected
):
    model = bj.JointModel(GROWTH + "(1 | Subject)", orthodont, covariance="exponential")
    target = model.core.target(model.core.in_pymc, is_extended=False)
    direct, shown, made = target.direct(), iter(findings), []
    assert not target.is_large
    monkeypatch.setattr("bayes_jmcm.inference.target._LARGE_STUDY", len(orthodont) + (not is_large))
    monkeypatch.setattr(tuning._Findings, "of", lambda *_: tuning._Findings(*next(shown)))

    def try_out(pilot):
        made.append(pilot)
        points = np.random.default_rng(0).normal(size=(2, 10, len(direct.start)))
        return {"posterior": {"point": xr.DataArray(points)}}

    run = tuning.tuned(target, tuning.Run(direct, 400, 1000, 0.95, 10), True, try_out)
    assert (len(made), run.draws) == (pilots, 1000)
    assert (run.target_accept, run.extra_doublings, run.thin) == expected


def test_each_chain_goes_on_from_its_own_place(orthodont):
    model = bj.JointModel(GROWTH + "(1 | Subject)", orthodont, covariance="exponential")
    direct = model.core.target(model.core.in_pymc, is_extended=False).direct()
    starts = np.outer([-60, -20, 20, 60], np.eye(len(direct.start))[0])
    run = tuning.Run(direct, 1, 4, 0.999, 1, starts)
    first = run_nutpie(run, 4, 2, seed=3, progressbar=False)["posterior"]["point"][:, 0, 0]
    np.testing.assert_allclose(np.sort(first), starts[:, 0], atol=19)


def test_a_posterior_with_no_finite_start_gets_a_clear_error(orthodont):
    model = bj.JointModel(GROWTH + "(1 | Subject)", orthodont, covariance="exponential")
    direct = model.core.target(model.core.in_pymc, is_extended=False).direct()
    # So far from the mode, the variance overflows.
    run = tuning.Run(replace(direct, start=direct.start + 1e9), 10, 10, 0.8, 3)
    with pytest.raises(bj.DataError, match="can't start"):
        run_nutpie(run, 1, 1, seed=0, progressbar=False)


def test_the_users_choices_stand_and_a_seed_gives_one_result_on_any_cores(orthodont):
    model = bj.JointModel(GROWTH + "age + (1 | Subject)", orthodont, covariance="independent")
    one, two = (
        model.sample(400, thin=2, target_accept=0.93, cores=cores, **QUIET) for cores in (1, 2)
    )
    np.testing.assert_array_equal(one.uncertainty.points, two.uncertainty.points)
    recorded = one.idata["sample_stats"].attrs
    assert (one.diagnostics.draws, recorded["thin"], recorded["target_accept"]) == (400, 2, 0.93)
    # lme4's REML estimate is 2.115.
    assert one.params["random"].item() == pytest.approx(2.115, rel=0.08)
    with pytest.raises(ValueError, match="thin"):
        model.sample(thin=0)
