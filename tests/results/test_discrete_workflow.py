"""What follows a discrete family's fit, and what is refused."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_jmcm as bj
from bayes_jmcm.cli import main

QUIET = {"random_seed": 1, "progressbar": False}
TRUTHS = {
    "bernoulli": {"beta": [-0.5, 0.2]},
    "ordinal": {"beta": [0.2], "cutpoints": [-1, 0.3, 1.5]},
    "poisson": {"beta": [0.5, 0.2]},
    "negative_binomial": {"beta": [1, 0.2], "lambda": [-0.7]},
}
FORMULA, CS = "y | id | t ~ t", {"covariance": "cs"}


def simulated(family, subjects=300):
    truth = TRUTHS[family] | {"gamma": [2.0]}
    return bj.simulate(
        FORMULA, truth, subjects=subjects, times=range(4), family=family, random_seed=0, **CS
    )


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("family", list(TRUTHS))
def test_a_simulated_truth_through_the_workflow(family, tmp_path):
    data = simulated(family)
    fit = bj.JointModel(FORMULA, data, family=family, **CS).fit_mle()
    table = fit.summary(0.999)
    for name, truth in (TRUTHS[family] | {"gamma": [2.0]}).items():
        assert (
            pd.Series(truth, table.loc[name].index)
            .between(*table.loc[name, ["lower", "upper"]].T.to_numpy())
            .all()
        )
    whitened = fit.residuals("whitened", random_seed=0)
    for residuals in (whitened, fit.residuals("quantile", random_seed=0)[::4]):
        assert stats.kstest(residuals, "norm").pvalue > 0.001
    assert (
        np.abs(np.corrcoef(whitened.to_numpy().reshape(-1, 4).T)[np.triu_indices(4, 1)]).max() < 0.2
    )
    assert fit.robust().stderr()["beta"]["t"] == pytest.approx(fit.stderr()["beta"]["t"], rel=0.2)

    first, means = data[:4], fit.marginal_means("t", scale="response")["estimate"].to_numpy()
    predicted = fit.predict(first)["mean"].to_numpy().reshape(4, -1)
    if family == "ordinal":
        predicted = 1 - np.cumsum(predicted, axis=1)[:, :-1]
    np.testing.assert_allclose(predicted.ravel(), means, rtol=1e-4)
    draws = fit.simulate(1500, first, random_seed=0, parameter_uncertainty=False)
    np.testing.assert_allclose(
        draws.mean(axis=1), predicted.sum(axis=1), atol=4 * draws.T.sem().max()
    )
    alone, among = (
        fit.predict(new, history=data.query("t < 2 and id < 3"))
        for new in (data[3:4], data.query("t > 1 and id < 3"))
    )
    np.testing.assert_allclose(alone, among.loc[[3]])

    fit.save(tmp_path / "fit.nc")
    assert repr(bj.load(tmp_path / "fit.nc")) == repr(fit)
    assert fit.marginal_means(at={"t": -100}, scale="response")["lower"].min() > 0
    fit.report(tmp_path / "report.html")
    assert "could not be drawn" not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_under_independence_it_is_logistic_regression(ohio):
    model = bj.JointModel(
        "resp | id | age ~ smoke", ohio, family="bernoulli", covariance="independent"
    )
    counts = pd.crosstab(ohio["smoke"], ohio["resp"]).to_numpy()
    fit, chances = model.fit_mle(), counts[:, 1] / counts.sum(axis=1)
    found = fit.contrast("smoke").iloc[0]
    assert (found["estimate"], found["sd"]) == pytest.approx(
        (np.diff(special.logit(chances))[0], np.sum(1 / counts) ** 0.5), rel=1e-4
    )
    assert fit.contrast("smoke", scale="response")["estimate"].iloc[0] == pytest.approx(
        np.diff(chances)[0], rel=1e-4
    )


def test_with_two_visits_the_implied_odds_ratio_is_the_crude_one(ohio):
    data = ohio.query("age >= 0")
    fit = bj.JointModel("resp | id | age ~ age", data, family="bernoulli", **CS).fit_mle()
    lorelogram = bj.Lorelogram("resp | id | age ~ age", data)
    crude, implied = lorelogram.empirical(correction=0), fit.lorelogram()
    np.testing.assert_allclose(
        implied[["estimate", "sd"]], crude[["estimate", "stderr"]], rtol=2e-3
    )
    assert list(implied) == list(lorelogram.fit().curve())


def test_labels_are_read_and_given_back():
    data, names = simulated("ordinal", 60), np.array(["none", "mild", "bad", "worst"])
    labelled = data.assign(y=names[data["y"].astype(int)])
    formula = f"C(y, levels={names.tolist()}) | id | t ~ t"
    fits = [
        bj.JointModel(*given, family="ordinal", **CS).fit_mle()
        for given in ((FORMULA, data), (formula, labelled))
    ]
    forecasts = [
        fit.predict(own[3:4], history=own[:2])
        for fit, own in zip(fits, (data, labelled), strict=True)
    ]
    np.testing.assert_allclose(*forecasts)
    assert list(forecasts[1].index.get_level_values("level")) == list(names)
    assert set(fits[1].simulate(random_seed=0)[0]) == set(names)
    assert fits[1].model.fit_mle(start=fits[1].params).loglik == pytest.approx(fits[0].loglik)
    with pytest.raises(bj.DataError, match="never saw"):
        fits[0].predict(data[3:4], history=data[:2].assign(y=7))


@pytest.mark.slow
def test_an_ordinal_posterior_and_its_workflow(tmp_path):
    data = simulated("ordinal", 80)
    model = bj.JointModel(FORMULA, data, family="ordinal", **CS)
    posterior, fit = model.sample(chains=2, **QUIET), model.fit_mle()
    drawn, found = posterior.summary(), fit.summary()
    assert (np.abs(drawn["estimate"] - found["estimate"]) < 0.25 * found["stderr"]).all()
    np.testing.assert_allclose(drawn["sd"], found["stderr"], rtol=0.1)
    np.testing.assert_allclose(
        posterior.idata["posterior"]["cutpoints"].mean(["chain", "draw"]),
        posterior.params["cutpoints"],
    )
    tree = posterior.to_arviz(random_seed=0)
    assert az.loo(tree).elpd == pytest.approx(-fit.aic / 2, abs=1.5)
    assert (tree["prior"]["cutpoints"].diff("cutpoints_term") > 0).all()
    forecasts = [result.predict(data[3:4], history=data[:3]) for result in (posterior, fit)]
    np.testing.assert_allclose(*forecasts, atol=0.03)
    np.testing.assert_allclose(posterior.lorelogram(), fit.lorelogram(), atol=0.12)
    posterior.save(tmp_path / "posterior.nc")
    bj.load(tmp_path / "posterior.nc").report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Leaving out a subject" in page
    assert "could not be drawn" not in page


@pytest.mark.slow
def test_smooths_model_choice_and_the_command_line(ohio, capsys):
    formula, options = "resp | id | age ~ smoke", {"family": "bernoulli", **CS}
    assert (
        main(
            [
                "fit",
                "ohio",
                "resp | id | age ~ s(age) | 1 | s(lag)",
                "--family",
                "bernoulli",
                "--link",
                "probit",
                "--method",
                "map",
                "--json",
            ]
        )
        == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert printed["integration_error"]["loglik"] < 0.02
    crude = bj.Lorelogram(formula, ohio).empirical()
    assert (
        pd.DataFrame(printed["curve"], crude.index)["estimate"]
        .between(crude["lower"], crude["upper"])
        .all()
    )
    best = bj.select_degrees(
        formula, ohio, max_degrees=(2, 2, 2), progressbar=False, **options
    ).iloc[0]
    fit = bj.JointModel(formula, ohio, degrees=tuple(best[["p", "d", "q"]]), **options).fit_mle()
    assert best["bic"] == pytest.approx(fit.bic, abs=0.05)
    free = bj.JointModel(f"{formula} + age | 1 | pair", ohio, family="bernoulli").fit_mle()
    assert fit.lr_test(free).df == 5


def test_a_prior_on_an_ordinal_mean_is_on_its_slopes():
    data, prior = simulated("ordinal", 60), bj.Prior("Normal", mu=0, sigma=0.05)
    whole, by_term = (
        bj.JointModel(FORMULA, data, family="ordinal", priors={"beta": own}, **CS).fit_map()
        for own in (prior, {"t": prior})
    )
    np.testing.assert_allclose(whole.summary(), by_term.summary(), rtol=1e-4, atol=1e-6)


def test_a_forecast_follows_a_history_far_into_the_tail():
    truth = {"beta": [np.log(100)], "gamma": [3.0]}
    data = bj.simulate(
        "y | id | t ~ 1", truth, subjects=100, times=[0, 1], family="poisson", random_seed=0, **CS
    )
    fit = bj.JointModel("y | id | t ~ 1", data, family="poisson", **CS).fit_mle()
    found = fit.predict(data[1:2], history=data[:1].assign(y=250), parameter_uncertainty=False)
    counts, rho = np.arange(1000), fit.correlation().iloc[0, 1]
    latent = -special.ndtri(stats.poisson(np.exp(fit.params["beta"].iloc[0])).sf(counts))
    above = special.ndtr((rho * latent[249:251].mean() - latent) / np.sqrt(1 - rho**2))
    assert found["mean"].iloc[0] == pytest.approx(above.sum(), abs=0.1)
    assert found["upper"].iloc[0] == pytest.approx(np.sum(above > 0.025), abs=1)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("covariance", ["cs", "hpc"])
def test_counts_that_vary_too_little(covariance):
    data = simulated("ordinal", 100).eval("y = y + 3")
    with pytest.warns(bj.ConvergenceWarning) as caught:
        poisson, wider = (
            bj.JointModel(FORMULA, data, family=family, covariance=covariance).fit_mle()
            for family in ("poisson", "negative_binomial")
        )
    said = " ".join(str(warning.message) for warning in caught)
    assert "as much as Poisson counts" in said
    assert "dispersion runs to zero" in said
    assert poisson.lr_test(wider).p_value > 0.4


@pytest.mark.slow
def test_a_separated_resample_is_a_failed_one():
    data = simulated("bernoulli", 40).eval("rare = id < 12")
    data["y"] = np.where(data["rare"], data.index == 0, data["y"])
    fit = bj.JointModel(f"{FORMULA} + rare", data, family="bernoulli", **CS).fit_mle()
    with pytest.warns(bj.ConvergenceWarning, match="separated by rare"):
        refits = fit.bootstrap(40, **QUIET)
    assert 5 < refits.n_failed < 25


@pytest.mark.slow
def test_a_rough_integral_warns_and_more_points_mend_it(monkeypatch):
    data = simulated("bernoulli", 40)
    monkeypatch.setattr("bayes_jmcm.results.diagnostics.accuracy._LARGE_IN_LOGLIK", 5e-5)
    with pytest.warns(bj.ConvergenceWarning, match=r"bj.Bernoulli\(points="):
        rough = bj.JointModel(FORMULA, data, family="bernoulli", **CS).fit_mle()
    monkeypatch.undo()
    fine = bj.JointModel(FORMULA, data, family=bj.Bernoulli(points=30_000), **CS).fit_mle()
    assert fine.integration_error["loglik"] < rough.integration_error["loglik"] / 2


@pytest.mark.parametrize("family", ["bernoulli", "ordinal", "poisson"])
def test_separation_is_refused_and_a_prior_mends_it(family):
    data = simulated(family, 60).eval("rare = id < 6")
    model = bj.JointModel(
        f"{FORMULA} + rare", data.assign(y=data["y"] * ~data["rare"]), family=family, **CS
    )
    with pytest.raises(bj.DataError, match="separated by rare"):
        model.fit_mle()
    assert model.estimate("map").failure is None


@pytest.mark.slow_after(10)
@pytest.mark.parametrize(
    ("formula", "options", "ask", "said"),
    [
        ("I(resp + smoke) | id | age ~ 1", {}, None, "needs two values"),
        ("I(resp / 2) | id | age ~ 1", {"family": "poisson"}, None, "whole numbers"),
        ("I(resp - 1) | id | age ~ 1", {"family": "poisson"}, None, "whole numbers"),
        ("resp | id | age ~ 1 | age", {}, None, "variance part must be 1"),
        ("resp | id | age ~ (age | smoke)", {}, None, "effects of smoke can't be correlated"),
        (None, {"nugget": True, "covariance": "independent"}, None, "nugget can't go"),
        (None, {"weights": "id"}, None, "Weights can't go"),
        (None, {"link": "identity"}, None, "probit"),
        (None, {"engine": "graph"}, None, "compiled engine"),
        (None, {}, lambda fit: fit.model.fit_mle(reml=True), "REML needs"),
        (None, {}, lambda fit: fit.satterthwaite(), "normal family"),
        (None, {}, lambda fit: fit.covariance(), "latent correlation"),
        (None, {}, lambda fit: fit.subject_weights(), "continuous responses"),
        (None, {}, lambda fit: fit.regressogram(), "continuous responses"),
        (None, {}, bj.plots.variogram, "continuous responses"),
        (None, {"family": "poisson"}, lambda fit: fit.lorelogram(), "Bernoulli or ordinal"),
        (
            None,
            {},
            lambda fit: bj.compare(
                {"a": fit, "b": bj.JointModel(fit.model.formula, fit.model.study.frame).fit_mle()}
            ),
            "densities",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(ohio, formula, options, ask, said):
    def build_and_ask():
        model = bj.JointModel(
            formula or "resp | id | age ~ 1", ohio, **{"family": "bernoulli", **CS} | options
        )
        return ask and ask(model.fit_mle())

    with pytest.raises(ValueError, match=said):
        build_and_ask()
