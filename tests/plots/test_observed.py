"""The plot of observed and fitted means, against pandas."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayes_jmcm as bj


def drawn(result, **options):
    """Return the first group's fitted means, observed means and the half-widths of their bars."""
    ax = bj.plots.observed_means(result, ax=Figure().subplots(), **options)
    points, _, [bars] = ax.containers[0]
    half_widths = [np.ptp(segment[:, 1]) / 2 for segment in bars.get_segments()]
    return ax.lines[0].get_ydata(), points.get_ydata().astype(float), half_widths


def test_each_visit_has_its_mean_and_the_error_of_that_mean(orthodont):
    formula = "distance | Subject | age ~ Sex * age"
    fit = bj.JointModel(
        formula, orthodont.sample(frac=1, random_state=0), covariance="cs"
    ).fit_mle()
    fitted, observed, half_widths = drawn(fit, by="Sex")
    girls = orthodont.query("Sex == 'Female'").groupby("age")["distance"]
    assert_allclose(observed, girls.mean())
    assert_allclose(half_widths, 1.96 * girls.sem(), rtol=1e-4)
    line = fit.marginal_means("age", at={"Sex": "Female", "age": [8, 10, 12, 14]})
    assert_allclose(fitted, line["estimate"])


def test_a_subject_counts_once_in_the_error_of_a_bin(orthodont):
    fit = bj.JointModel("distance | Subject | age ~ 1", orthodont, covariance="cs").fit_mle()
    [half_width] = drawn(fit, bins=1)[2]
    by_subject = orthodont.groupby("Subject")["distance"].mean()
    assert half_width == pytest.approx(1.96 * by_subject.sem(), rel=1e-4)


@pytest.mark.parametrize(
    ("family", "link", "response", "shown"),
    [
        ("t", "log", "I(y + 9)", lambda data: data["y"] + 9),
        ("bernoulli", None, "I(y > 1)", lambda data: data["y"] > 1),
        ("ordinal", None, "y", lambda data: data["y"] > 0),
        (bj.Binomial(trials="n"), None, "y", lambda data: data["y"] / 3),
        ("poisson", None, "count", lambda data: data["count"]),
    ],
)
def test_every_family_is_drawn_on_the_scale_of_its_mean(family, link, response, shown):
    data = pd.DataFrame({"id": np.repeat(range(400), 3), "t": [0, 1, 2] * 400, "n": 3})
    data["y"] = np.random.default_rng(0).binomial(3, 0.3 + 0.15 * data["t"])
    data["count"] = np.random.default_rng(1).poisson(1 + data["t"])
    options = {"family": family, "link": link, "covariance": "independent"}
    fit = bj.JointModel(f"{response} | id | t ~ C(t)", data, **options).fit_mle()
    fitted, observed, half_widths = drawn(fit)
    assert_allclose(observed, shown(data).groupby(data["t"]).mean())
    assert np.all(np.abs(fitted - observed) < half_widths)


def test_a_table_in_place_of_a_model_is_refused(orthodont):
    with pytest.raises(ValueError, match="need not be fitted"):
        bj.plots.profiles(orthodont)
