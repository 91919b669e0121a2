"""What follows a fit of successes or of counts with extra zeros, and what is refused."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_jmcm as bj
from bayes_jmcm.cli import main

FORMULA, CS = "y | id | t ~ arm + t", {"covariance": "cs"}
BINOMIAL, BETA_BINOMIAL = bj.Binomial(trials="n"), bj.BetaBinomial(trials="n")
TRUTHS = {
    BETA_BINOMIAL: {"lambda": [-1.5]},
    bj.NegativeBinomial(zero_inflated="arm"): {"lambda": [-1.0], "zeros": [-1.0, 0.6]},
    BINOMIAL: {},
    bj.Poisson(zero_inflated=True): {"zeros": [-0.8]},
}
MEAN = {"beta": [1.0, -0.5, 0.1], "gamma": [1.5]}


def simulated(family, subjects=200, **truth):
    schedule = pd.DataFrame({"id": np.repeat(range(subjects), 4), "t": [0, 1, 2, 3] * subjects})
    trials = np.random.default_rng(0).integers(2, 25, len(schedule))
    schedule = schedule.assign(arm=schedule["id"] % 2, n=trials)
    truth = MEAN | TRUTHS.get(family, {}) | truth
    return bj.simulate(FORMULA, truth, schedule, family=family, random_seed=0, **CS)


def fitted(family, data, formula=FORMULA, **options):
    return bj.JointModel(formula, data, family=family, **(CS | options)).fit_mle()


@pytest.mark.slow_after(1)
# About one true model in 100 gets this warning, as ``studies/counts.py`` measures.
@pytest.mark.filterwarnings("ignore:.*more than chance allows")
@pytest.mark.parametrize("family", list(TRUTHS), ids=str)
def test_a_simulated_truth_through_the_workflow(family, tmp_path):
    data = simulated(family)
    fit = fitted(family, data)
    table = fit.summary(0.999)
    for name, truth in (MEAN | TRUTHS[family]).items():
        assert np.all((table.loc[name, "lower"] < truth) & (truth < table.loc[name, "upper"]))
    assert stats.kstest(fit.residuals("whitened", random_seed=0), "norm").pvalue > 0.001
    assert fit.residuals("pearson").std() == pytest.approx(1, abs=0.1)
    assert fit.robust().stderr()["beta"]["t"] == pytest.approx(fit.stderr()["beta"]["t"], rel=0.2)

    first, means = data[:4], fit.marginal_means("t", at={"arm": 0}, scale="response")["estimate"]
    trials = first["n"].to_numpy() if isinstance(family, bj.Binomial) else 1
    np.testing.assert_allclose(fit.predict(first)["mean"], trials * means, rtol=1e-4)
    draws = fit.simulate(1500, first, random_seed=0, parameter_uncertainty=False)
    np.testing.assert_allclose(draws.mean(axis=1), trials * means, atol=4 * draws.T.sem().max())

    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    assert (repr(loaded), loaded.model.family) == (repr(fit), family)
    fit.report(tmp_path / "report.html")
    assert "could not be drawn" not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("family", list(TRUTHS)[:2], ids=str)
def test_a_posterior_agrees_with_the_fit_and_serves_arviz(family, interpreted):
    data = simulated(family, 100)
    model = bj.JointModel(FORMULA, data, family=family, **CS)
    posterior, fit = model.sample(400, random_seed=1, progressbar=False), model.fit_map().summary()
    gaps = (posterior.summary()["estimate"] - fit["estimate"]) / fit["stderr"]
    assert gaps.abs().max() < 0.5
    drawn = posterior.to_arviz(random_seed=0)["posterior_predictive"]["response"]
    assert float((drawn == 0).mean()) == pytest.approx(np.mean(data["y"] == 0), abs=0.03)
    assert bj.compare({"only": posterior})["elpd"].item() == pytest.approx(
        -model.fit_mle().aic / 2, abs=2
    )


@pytest.mark.slow
def test_one_trial_at_each_visit_is_the_bernoulli_family(ohio):
    formula = "resp | id | age ~ age + smoke"
    binary, binomial = (fitted(x, ohio.assign(n=1), formula) for x in ("bernoulli", BINOMIAL))
    pd.testing.assert_frame_equal(binomial.summary(), binary.summary(), atol=1e-6)


@pytest.mark.slow
def test_the_share_of_zeros_has_curves_smooths_priors_and_tests():
    family = bj.Poisson(zero_inflated="arm")
    data = simulated(family, zeros=[-1.0, 1.0])
    fit = fitted(family, data)
    share = fit.curves(at={"arm": 1}).query("curve == 'zeros'")["estimate"]
    np.testing.assert_allclose(share, special.expit(fit.params["zeros"].sum()))
    z = fit.params["zeros"]["arm"] / fit.stderr()["zeros"]["arm"]
    assert fit.wald_test("arm", "zeros").statistic == pytest.approx(z**2)
    assert list(fit.model.design_matrices()["zeros"]) == ["Intercept", "arm"]
    assert bj.plots.curves(fit)[1].get_ylabel() == "share of extra zeros"

    tight = {"zeros": {"arm": bj.Prior("Normal", mu=0, sigma=1e-3)}}
    held = bj.JointModel(FORMULA, data, family=family, priors=tight, **CS).fit_map()
    assert abs(held.params["zeros"]["arm"]) < 1e-3
    smooth = bj.Poisson(zero_inflated="~ arm + s(t)")
    flexible = bj.JointModel(FORMULA, data, family=smooth, **CS).fit_map()
    assert flexible.loglik == pytest.approx(fit.loglik, abs=2)
    assert flexible.predict(data[:1])["mean"].item() == pytest.approx(np.exp(1), rel=0.2)
    search = bj.select_degrees("y | id | t ~ arm", data, max_degrees=(2, 0, 0), family=family, **CS)
    assert search["loglik"].iloc[0] == pytest.approx(fit.loglik, abs=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_jmcm.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::bayes_jmcm.DataWarning")
@pytest.mark.parametrize(
    ("smaller", "larger"),
    [
        (BINOMIAL, BETA_BINOMIAL),
        (bj.Poisson(), bj.Poisson(zero_inflated=True)),
        (bj.Poisson(zero_inflated=True), bj.NegativeBinomial(zero_inflated=True)),
    ],
    ids=str,
)
@pytest.mark.parametrize("subjects", [30, 31, 32, 33])
def test_a_likelihood_ratio_allows_for_the_boundary(smaller, larger, subjects):
    """The smaller family is true, so about half of the larger fits end at their limit."""
    data = simulated(smaller, subjects)
    test = fitted(larger, data).lr_test(fitted(smaller, data))
    if test.statistic > 1e-6:
        assert test.p_value == pytest.approx(stats.chi2(1).sf(test.statistic) / 2)
    assert test.p_value > 0.001


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_jmcm.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::bayes_jmcm.DataWarning")
def test_other_zeros_or_other_trials_are_not_nested():
    data = simulated(bj.Poisson(zero_inflated=True)).eval("m = n + y")
    for smaller, larger, reason in [
        (bj.Poisson(zero_inflated="arm"), bj.NegativeBinomial(zero_inflated="t"), "extra zeros"),
        (bj.Binomial(trials="m"), bj.BetaBinomial(trials="big"), "trials"),
    ]:
        with pytest.raises(ValueError, match=f"its {reason} are not"):
            fitted(smaller, data.eval("big = 2 * m")).lr_test(
                fitted(larger, data.eval("big = 2 * m"))
            )


@pytest.mark.slow
def test_each_wrong_shape_names_its_way_out():
    with pytest.warns((bj.ConvergenceWarning, bj.DataWarning)) as caught:
        fitted(BINOMIAL, simulated(BETA_BINOMIAL))
    assert 'bj.BetaBinomial(trials="n")' in str(caught[0].message)
    data = simulated(bj.Poisson(zero_inflated="arm"), zeros=[-1.5, 2.0], beta=[2, -0.5, 0])
    for family in ("poisson", "negative_binomial"):
        with pytest.warns((bj.ConvergenceWarning, bj.DataWarning)) as caught:
            fitted(family, data)
        assert all("zero_inflated=True" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_share_of_zeros_that_vanishes_says_so():
    data = simulated(bj.Poisson())
    data.loc[data.query("y == 0").index[5:], "y"] = 1
    with pytest.warns((bj.ConvergenceWarning, bj.DataWarning)) as caught:
        fitted(bj.Poisson(zero_inflated=True), data)
    assert any("extra zeros runs to zero" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        (BINOMIAL, "y = n + (id == 3)", "is more than the trials, 'n', in rows 12"),
        (BINOMIAL, "n = n * (id != 3)", "'n' is zero in rows 12.*missed visits"),
        (BINOMIAL, "y = y / n", r"look like proportions.*I\(y \* n\)"),
        (BINOMIAL, "n = n + 0.5", "Numbers of trials are whole"),
        (BINOMIAL, "y = -y", "whole and not negative"),
        (BINOMIAL, "y = n", "the same share of the trials throughout"),
        (BINOMIAL, "n = n * 100000", "Too many trials"),
        (bj.Binomial(trials="tries"), "y = y", "tries"),
        ("binomial", "y = y", r'bj.Binomial\(trials="n"\)'),
        (BETA_BINOMIAL, "y = t % 2\nn = 1", "Every visit has one trial"),
        (bj.Poisson(zero_inflated=True), "y = y + 1", "No value of 'y' is zero"),
        (bj.Poisson(zero_inflated="offset(t)"), "y = y", "only in the mean part"),
        (bj.Poisson(zero_inflated="(1 | id)"), "y = y", "in a place where none is allowed"),
        (bj.Poisson(zero_inflated="(arm"), "y = y", "brackets"),
    ],
)
def test_bad_input_is_refused_with_its_cause(family, change, message):
    with pytest.raises(ValueError, match=message):
        bj.JointModel(FORMULA, simulated(BINOMIAL, 10).eval(change), family=family, **CS)


def test_zero_inflated_must_be_a_truth_value_or_terms():
    with pytest.raises(ValueError, match="True, False, or terms"):
        bj.Poisson(zero_inflated=0.2)


def test_trials_in_proportions_missed_visits_and_forecasts():
    data = simulated(BETA_BINOMIAL, 40)
    fit = fitted(BETA_BINOMIAL, data)
    exact = fitted(BETA_BINOMIAL, data.eval("p = y / n"), "I(p * n) | id | t ~ arm + t")
    assert exact.loglik == fit.loglik
    missed = data.assign(y=data["y"].mask(data.index == 5), n=data["n"].mask(data.index == 5, 0))
    fits = (fitted(BETA_BINOMIAL, x, missing="marginalize") for x in (missed, data.drop(5)))
    assert len({each.loglik for each in fits}) == 1
    with pytest.raises(bj.DataError, match="absent from the rows to predict"):
        fit.predict(data[:1].drop(columns="n"))
    with pytest.raises(bj.DataError, match="more than the trials"):
        fit.predict(data[3:4], history=data[:2].assign(y=99))
    with pytest.raises(bj.DataError, match="separated by arm"):
        fitted(BETA_BINOMIAL, data.assign(y=np.where(data["arm"], data["n"], data["y"])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "flags"),
    [
        (BETA_BINOMIAL, ["beta_binomial", "--trials", "n"]),
        (list(TRUTHS)[1], ["negative_binomial", "--zero-inflated", "arm"]),
        (list(TRUTHS)[3], ["poisson", "--zero-inflated"]),
    ],
    ids=str,
)
def test_the_command_line(family, flags, tmp_path, capsys):
    data, path, saved = simulated(family, 80), str(tmp_path / "data.csv"), str(tmp_path / "fit.nc")
    data.to_csv(path, index=False)
    command = ["fit", path, FORMULA, "--covariance", "cs", "--json", "--save", saved]
    assert main([*command, "--method", "mle", "--family", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(
        fitted(family, data).loglik
    )
    assert main([*command, *flags[1:]]) != 0
    assert "goes only with --family" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_line_gives_the_flags_of_a_wider_family(tmp_path, capsys):
    simulated(BETA_BINOMIAL).to_csv(path := str(tmp_path / "data.csv"), index=False)
    flags = ["--method", "mle", "--covariance", "cs", "--family", "binomial", "--trials", "n"]
    with warnings.catch_warnings(action="default"):
        main(["fit", path, FORMULA, *flags])
    assert "bj.BetaBinomial is --family beta_binomial" in capsys.readouterr().err
