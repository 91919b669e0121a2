"""Forecasts of normal responses in the fitted sites, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayes_jmcm as bj
from tests import mixed

FORMULA = "y | id | t ~ t + (1 | id) + (1 | site)"


def sites(subjects=48):
    data = pd.DataFrame({"id": np.repeat(range(subjects), 3), "t": [0, 1, 2] * subjects})
    truth = {"beta": [1, 0.5], "lambda": [0], "random": [0.7, 1.5]}
    data = data.assign(site=data["id"] % 8)
    return bj.simulate(FORMULA, truth, data, covariance="independent", random_seed=0)


@pytest.mark.filterwarnings("ignore::bayes_jmcm.DataWarning")
def test_the_mean_is_the_best_linear_predictor_given_all_the_data(interpreted):
    """The sites have correlated slopes, and the raters are crossed with them."""
    frame = mixed.study()
    frame["y"] += frame["site"] * (1 + frame["x"]) / 2 + frame["rater"]
    last = frame.sort_values("time").groupby("id").tail(1).index
    is_seen = frame["y"].notna() & ~frame.index.isin(last)
    is_new = frame.index.isin(last) & frame["id"].isin(frame["id"][is_seen])
    fit = mixed.build("exponential", mixed.GROUPS, frame[is_seen]).fit_map(starts=0)
    values = fit.summary()["estimate"]
    whole = mixed.whole_covariance("exponential", values, frame)
    mean = np.c_[np.ones(len(frame)), frame["time"], frame["x"]] @ values["beta"]
    weighted = np.linalg.solve(whole[np.ix_(is_seen, is_seen)], (frame["y"] - mean)[is_seen])
    forecast = fit.predict(frame[is_new], history=frame[is_seen], known_groups=True)
    expected = mean[is_new] + whole[np.ix_(is_new, is_seen)] @ weighted
    np.testing.assert_allclose(forecast["mean"], expected, atol=1e-8)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kind", ["fit", "Kenward-Roger", "posterior"])
def test_the_sd_is_that_of_universal_kriging(kind):
    data = sites()
    model = bj.JointModel(FORMULA, data, covariance="independent")
    result = fit = model.fit_mle(reml=True)
    if kind != "fit":
        is_sampled = kind == "posterior"
        result = (
            model.sample(random_seed=1, progressbar=False) if is_sampled else fit.kenward_roger()
        )
    new = pd.DataFrame({"id": [-1], "t": [2], "site": [3]})
    rows, (subject, site) = pd.concat([data, new]), fit.params["random"] ** 2
    whole = np.exp(fit.params["lambda"].item()) * np.eye(len(rows))
    for variance, column in ((subject, "id"), (site, "site")):
        whole += variance * np.equal.outer(*[rows[column].to_numpy()] * 2)
    x = np.c_[np.ones(len(rows)), rows["t"]]
    system = np.block([[whole[:-1, :-1], x[:-1]], [x[:-1].T, np.zeros((2, 2))]])
    solution = np.linalg.solve(system, right := np.r_[whole[:-1, -1], x[-1]])
    expected = [solution[:-2] @ data["y"], np.sqrt(whole[-1, -1] - solution @ right)]
    forecast = result.predict(new, known_groups=True).iloc[0]
    tolerance = 0.06 if kind == "posterior" else 0.002
    np.testing.assert_allclose(forecast[["mean", "sd"]], expected, atol=tolerance)
    draws = result.simulate(400, new, known_groups=True, random_seed=0).iloc[0]
    np.testing.assert_allclose([draws.mean(), draws.std()], expected, atol=4 * expected[1] / 20)
    assert result.predict(new)["sd"].item() > 1.2 * forecast["sd"]


def test_the_fitted_rows_labels_and_errors():
    data = sites()
    fit = bj.JointModel(FORMULA, data, covariance="independent").fit_mle()
    known = fit.predict(known_groups=True)["mean"]
    effects = fit.random_effects("site")["Intercept"][data["site"]].to_numpy()
    np.testing.assert_allclose(known - fit.predict()["mean"], effects)
    for kind in (float, str, "category"):
        new = data[:6].astype({"site": kind})
        np.testing.assert_allclose(fit.predict(new, known_groups=True)["mean"], known[:6])
    for new, message in [
        (data[:6].assign(site=[0, 0, 0, 99, 99, 99]), "no response from site 99"),
        (data[:3].drop(columns="site"), "need the column 'site'"),
        (data[:3].assign(site=np.nan), "site is missing"),
    ]:
        with pytest.raises(bj.DataError, match=message):
            fit.predict(new, known_groups=True)
    with pytest.raises(ValueError, match="give their responses as history"):
        bj.JointModel("y | id | t ~ t + (1 | id) | 1 | 1", data).fit_map().predict(
            known_groups=True
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_jmcm.SmallSampleWarning")
def test_a_bootstrap_keeps_the_fits_mean():
    fit = bj.JointModel(FORMULA, sites(), covariance="independent").fit_mle()
    bootstrap = fit.bootstrap(100, random_seed=0, n_jobs=1, progressbar=False)
    ours, theirs = (x.predict(sites()[:3], known_groups=True) for x in (bootstrap, fit))
    np.testing.assert_allclose(ours["mean"], theirs["mean"])
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.05)


def test_the_plot_of_a_forecast_can_use_the_known_site():
    data = sites()
    fit = bj.JointModel(FORMULA, data, covariance="independent").fit_mle()
    subject = data[data["id"] == data["id"].iloc[0]]
    new, history = subject[-1:], subject[:-1]
    for is_known, title in ((False, "in a new site"), (True, "in the known site")):
        ax = bj.plots.forecast(fit, new, history, known_groups=is_known, ax=Figure().subplots())
        expected = fit.predict(new, history=history, known_groups=is_known)["mean"]
        np.testing.assert_allclose(ax.lines[-1].get_ydata(), expected)
        assert ax.get_title("right") == title


def test_nested_subjects_answer_to_the_subjects_name():
    fit = bj.JointModel(
        "y | id | t ~ t + (1 | site/id)", sites(), covariance="independent"
    ).fit_mle()
    assert fit.random_effects("id").equals(fit.random_effects("site:id"))
