"""A lorelogram's means, contrasts, tests and probabilities.

The fixed numbers are from geepack 1.3.9 with emmeans 1.8.4. The mean is saturated in the subjects'
traits, so its estimates and sandwich are the same under any exchangeable association.
"""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_jmcm as bj
from bayes_jmcm.cli import main


@pytest.fixture(scope="module")
def ordinal():
    data = bj.to_long(bj.datasets.load("respdis"), time="visit")
    return bj.Lorelogram("y | id | visit ~ trt + visit", data).fit()


def assert_estimates(table, expected):
    np.testing.assert_allclose(table.iloc[:, : len(expected[0])], expected, atol=1e-6)


@pytest.fixture(scope="module")
def fit():
    data = bj.datasets.load("respiratory")
    with pytest.warns(bj.SmallSampleWarning):
        return bj.Lorelogram("outcome | center:id | visit ~ treat * sex", data).fit()


def test_means_and_contrasts_on_each_scale_are_emmeans(fit):
    assert_estimates(fit.marginal_means("treat"), [[1.1396189, 0.4233172], [-0.3023681, 0.2341192]])
    assert_estimates(
        fit.contrast("treat", by="sex"), [[-2.089011, 0.9033381], [-0.794963, 0.3464352]]
    )
    options = {"weights": "proportional", "scale": "response"}
    assert_estimates(
        fit.marginal_means("treat", **options), [[0.6970721, 0.0483372], [0.4508479, 0.0532725]]
    )
    assert_estimates(fit.contrast("treat", **options), [[-0.2462242, 0.0719336]])


def test_probabilities_and_type_three_tests_are_emmeans(fit):
    assert_estimates(
        fit.predict(pd.DataFrame({"treat": ["A", "P"], "sex": "F"})),
        [[0.8333333, 0.1128339, 0.5042888, 0.960899], [0.3823529, 0.0932813, 0.2220524, 0.5731219]],
    )
    with warnings.catch_warnings(action="ignore", category=bj.SmallSampleWarning):
        table, interaction = fit.anova(), fit.wald_test("treat:sex")
    np.testing.assert_allclose(table["F"], [8.885658, 0.3658957, 1.7889892], atol=1e-6)
    assert interaction.statistic == pytest.approx(1.7889892, abs=1e-6)


def test_ordinal_probabilities_follow_the_cutpoints(ordinal, tmp_path, capsys):
    beta, cutpoints = ordinal.params["beta"], ordinal.params["cutpoints"].to_numpy()
    above = expit(beta["trt"] + 3 * beta["visit"] - cutpoints)
    means = ordinal.marginal_means(at={"trt": 1, "visit": 3}, scale="response")
    np.testing.assert_allclose(means["estimate"], above)
    new = pd.DataFrame({"trt": [1], "visit": [3]})
    np.testing.assert_allclose(ordinal.predict(new)["mean"], -np.diff([1, *above, 0]))

    ordinal.save(tmp_path / "fit.nc")
    new.to_csv(tmp_path / "new.csv", index=False)
    main(["predict", str(tmp_path / "fit.nc"), str(tmp_path / "new.csv")])
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(printed["mean"], -np.diff([1, *above, 0]), atol=1e-6)


def test_a_contrast_on_the_link_is_the_coefficient(ordinal):
    assert_estimates(ordinal.contrast("trt"), [ordinal.summary().loc["beta", "trt"].tolist()])
    assert ordinal.vcov().loc[("beta", "trt"), ("beta", "trt")] == pytest.approx(
        ordinal.stderr()["beta"]["trt"] ** 2
    )


def test_a_shrunk_association_has_no_wald_test(ohio):
    shrunk = bj.Lorelogram("resp | id | age ~ smoke | lag", ohio).fit(shrinkage=20)
    with pytest.raises(ValueError, match="shrunk or smoothed"):
        shrunk.wald_test("lag", "alpha")
