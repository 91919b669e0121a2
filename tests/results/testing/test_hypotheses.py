"""Tests and comparisons refuse where they don't apply, and warn where subjects are few."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_jmcm as bj
from bayes_jmcm.results.testing import wald

AR1 = {"covariance": "pac", "max_lag": 2}


def fitted(data, right, reml=False, **options):
    return bj.JointModel(f"distance | Subject | age ~ {right}", data, **options).fit_mle(reml)


@pytest.fixture(scope="module")
def many():
    """Enough subjects that no test warns of too few."""
    rows = pd.MultiIndex.from_product(
        [range(300), [8, 10, 12, 14]], names=["Subject", "age"]
    ).to_frame(index=False)
    truth = {"beta": [17, 0.6], "lambda": [1.5], "gamma": [0.7, 0.05], "nu": 8}
    data = bj.simulate("distance | Subject | age ~ age | 1 | lag", truth, rows, random_seed=0)
    return data.assign(Sex=np.where(data["Subject"] % 3, "Male", "Female"))


NOT_NESTED = {
    "variance": (("age | age", {}), ("age | Sex | lag", {}), "its variance"),
    "dependence": (("age | 1 | lag", {}), ("age | age | Sex", {}), "its dependence"),
    "AR(1) and angles in lag": (("age", AR1), ("age | 1 | lag", {}), "HPC's terms, its dependence"),
    "two parametrizations": (
        ("age", {"covariance": "mcd"}),
        ("age | 1 | lag", {}),
        "HPC's terms, its variance",
    ),
    "max_lag": (("age", {"covariance": "pac"}), ("age | age", AR1), "past the other's max_lag"),
    "a band within a line": (
        ("age", AR1),
        ("age | 1 | lag", {"covariance": "pac"}),
        "its dependence",
    ),
    "t and normal": (("age", {"family": "t"}), ("Sex * age", {}), "its family"),
    "two fixed nu": (
        ("age", {"family": bj.StudentT(4)}),
        ("Sex + age", {"family": bj.StudentT(5)}),
        "its family",
    ),
    "links": (("age", {"link": "log"}), ("Sex * age", {}), "its mean.*link"),
}
NESTED = {
    "AR(1) in unstructured": (("age", AR1), ("age | C(age) | pair", {}), 8),
    "AR(1) in antedependence": (
        ("age", AR1),
        ("age | C(age) | 1", {"covariance": "mcd", "max_lag": 2}),
        3,
    ),
    "AR(1) in Toeplitz": (("age", AR1), ("age | 1 | C(lag)", {"covariance": "pac"}), 2),
    "a line in a factor": (("age | age | lag", {}), ("C(age) | poly(age, 2) | C(lag)", {}), 4),
    "a log link in a saturated mean": (("age", {"link": "log"}), ("C(age)", {}), 2),
    "a fixed nu": (("age", {"family": bj.StudentT(4)}), ("age", {"family": "t"}), 1),
}


@pytest.mark.parametrize("case", NOT_NESTED)
def test_models_that_are_not_nested_are_refused_with_the_reason(many, case):
    *models, reason = NOT_NESTED[case]
    one, other = (fitted(many, right, **options) for right, options in models)
    with pytest.raises(ValueError, match=f"Neither model is a special case.*{reason}"):
        one.lr_test(other)


@pytest.mark.parametrize("case", NESTED)
def test_nested_models_are_tested_however_they_are_written(many, case):
    *models, df = NESTED[case]
    smaller, larger = (fitted(many, right, **options) for right, options in models)
    statistic = 2 * (larger.loglik - smaller.loglik)
    found = larger.lr_test(smaller)
    assert (found.statistic, found.df) == (pytest.approx(statistic), df)
    assert found.p_value == pytest.approx(stats.chi2(df).sf(statistic))


def test_the_two_ways_with_missed_visits_are_one_only_under_dropout(many):
    def test(data):
        return fitted(data, "age").lr_test(fitted(data, "age | age", missing="marginalize"))

    assert test(many.drop([3, 6, 7])).df == 1
    with pytest.raises(ValueError, match="treat missed visits differently"):
        test(many.drop(1))


def test_reml_fits_compare_in_any_coding_of_one_mean(many):
    larger = fitted(many, "Sex * age | age", reml=True)
    plain = fitted(many, "Sex * age", reml=True)
    for other in (
        fitted(many, "Sex * I(12 * age)", reml=True),
        fitted(many, "0 + Sex + Sex:poly(age, 1)", reml=True),
    ):
        assert other.loglik != pytest.approx(plain.loglik)
        assert other.lr_test(larger).statistic == pytest.approx(plain.lr_test(larger).statistic)
        assert bj.compare({"plain": plain, "other": other})["difference"].max() == pytest.approx(
            0, abs=1e-6
        )
    fits = {"larger": larger, "another mean": fitted(many, "1", reml=True)}
    with pytest.raises(ValueError, match="same mean part"):
        bj.compare(fits)
    assert (
        bj.compare(fits, method="kfold", folds=3, random_seed=0, progressbar=False).index[0]
        == "larger"
    )


@pytest.mark.slow
def test_a_posterior_mode_counts_its_effective_parameters(orthodont, tmp_path):
    formula, plain = (
        "distance | Subject | age ~ Sex + age | C(age) | pair",
        fitted(orthodont, "Sex + age"),
    )
    priors = dict.fromkeys(["lambda", "gamma"], bj.Shrinkage(1e7)) | {"beta": "flat"}
    shrunk = bj.JointModel(formula, orthodont, priors=priors).fit_map()
    assert (shrunk.n_parameters, shrunk.bic) == pytest.approx((5, plain.bic), abs=0.01)
    shrunk.robust().save(tmp_path / "fit.nc")
    assert bj.load(tmp_path / "fit.nc").bic == shrunk.bic
    assert plain.model.fit_map().n_parameters == 5

    # A normal prior takes away the share of the posterior's precision that is its own.
    priors = {
        "beta": {"Intercept": "flat", "age": "flat", "Sex": bj.Prior("Normal", mu=0, sigma=0.7)}
    }
    mode = bj.JointModel(plain.model.formula, orthodont, priors=priors).fit_map()
    assert mode.n_parameters == pytest.approx(
        5 - (mode.stderr()["beta"].iloc[1] / 0.7) ** 2, abs=1e-4
    )


def test_a_term_is_found_however_it_is_named(many):
    fit = fitted(many, "C(Sex, ref='Male') * C(age)")
    expected = fit.wald_test("C(Sex, ref='Male'):C(age)")
    for name in ("Sex:age", "age : Sex", "C(age):factor(Sex)"):
        assert fit.wald_test(name) == expected
    assert expected.notes == []


def test_a_term_inside_an_interaction_says_what_was_tested(many):
    fit = fitted(many, "Sex * C(age)")
    found, first_visit = fit.wald_test("Sex"), fit.contrast("Sex", at={"age": 8}).iloc[0]
    assert found.p_value == pytest.approx(first_visit["p_value"])
    assert re.search(r"inside the interaction Sex:C\(age\).*not a type III", found.notes[0])
    assert fit.wald_test(["Sex", "Sex:C(age)"]).notes == []


def small_trial(subjects):
    steps = np.abs(np.subtract.outer(range(8), range(8)))
    y = np.random.default_rng(0).multivariate_normal(np.zeros(8), 0.6**steps, subjects)
    ids = np.repeat(range(subjects), 8)
    return pd.DataFrame(
        {
            "Subject": ids,
            "age": np.tile(range(0, 16, 2), subjects),
            "arm": ids % 2,
            "distance": y.ravel(),
        }
    )


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("reml", "kind"), [(False, "model"), (True, "model"), (False, "sandwich")])
def test_a_chi_squared_test_of_a_small_trial_warns_with_hotellings_size(reml, kind):
    fit = fitted(small_trial(22), "arm * C(age) | C(age) | pair", reml, covariance="mcd")
    with pytest.warns(bj.SmallSampleWarning, match="22 subjects.*sample") as caught:
        found = fit.wald_test("arm:C(age)", kind=kind)
    # With complete data the REML statistic is Hotelling's, on 7 and 20 degrees of freedom.
    exact = stats.f(7, 14).sf(stats.chi2(7).isf(0.05) * (1 if reml else 20 / 22) * 14 / 140)
    assert f"roughly {exact:.0%}" in str(caught[0].message)
    assert found.notes == [str(caught[0].message)]


@pytest.mark.slow
def test_the_warning_goes_with_more_subjects_or_a_simpler_covariance():
    small, large = small_trial(22), small_trial(400)
    unstructured = fitted(small, "arm * C(age) | C(age) | pair", covariance="mcd")
    with pytest.warns(bj.SmallSampleWarning):
        unstructured.lr_test(fitted(small, "arm * C(age)", **AR1))
    assert fitted(small, "arm * C(age)", True, **AR1).wald_test("arm:C(age)").notes == []
    assert (
        fitted(large, "arm * C(age) | C(age) | pair", covariance="mcd")
        .wald_test("arm:C(age)")
        .notes
        == []
    )
    assert "can be too narrow" in str(fitted(small_trial(8), "arm", **AR1)).replace("\n ", "")


def test_a_sandwich_from_one_subject_warns(orthodont):
    fit = fitted(
        orthodont.assign(site=np.where(orthodont["Subject"] == "M01", "small", "large")), "site"
    )
    message = r"beta\[site\[T.small\]\]: in effect as few as 1 subject"
    for ask in (lambda: fit.stderr("sandwich"), lambda: fit.vcov("sandwich"), fit.robust):
        with pytest.warns(bj.SmallSampleWarning, match=message):
            found = ask()
    assert re.search(message, found.problems[0])
    with pytest.warns(bj.SmallSampleWarning, match="the model-based standard errors"):
        fit.wald_test("site", kind="sandwich")
    assert fit.wald_test("site").p_value < 1
    with warnings.catch_warnings(action="ignore"):
        assert re.search(message, fit.bootstrap(5, random_seed=0, progressbar=False).problems[0])


def test_a_likelihood_ratio_test_says_that_it_is_not_robust(orthodont):
    smaller, larger = (
        bj.JointModel(f"distance | Subject | age ~ {mean}", orthodont).fit_mle()
        for mean in ("1", "age")
    )
    with pytest.warns(bj.DataWarning, match="no sandwich form"):
        assert smaller.robust().lr_test(larger.robust()) == smaller.lr_test(larger)


@pytest.mark.parametrize("late", ["I(age > 11)", "is_late", "coded", "cut(age, [11])"])
def test_type_three_tests_average_over_two_values_however_written(orthodont, late):
    data = orthodont.assign(is_late=orthodont["age"] > 11, coded=5 + 2 * (orthodont["age"] > 11))
    fit = bj.JointModel(f"distance | Subject | age ~ Sex * {late}", data).fit_mle()
    with warnings.catch_warnings(action="ignore", category=bj.SmallSampleWarning):
        table = fit.anova()
    [averaged] = fit.contrast("Sex").itertuples()
    assert table.loc["Sex", "F"] == pytest.approx((averaged.estimate / averaged.sd) ** 2)


def test_a_type_three_test_at_a_covariates_zero_says_so(orthodont):
    fit = bj.JointModel("distance | Subject | age ~ Sex * age", orthodont).fit_mle()
    with warnings.catch_warnings(action="ignore", category=bj.SmallSampleWarning):
        table = fit.anova()
    [at_zero] = fit.contrast("Sex", at={"age": 0}).itertuples()
    assert table.loc["Sex", "F"] == pytest.approx((at_zero.estimate / at_zero.sd) ** 2)
    assert any("Sex is tested where age is 0" in note for note in table.attrs["notes"])
    with pytest.raises(bj.DataError, match="among the powers that degrees adds"):
        bj.JointModel("distance | Subject | age ~ Sex * age", orthodont, degrees=(2, 0, 0))


def test_a_test_prints_its_statistic_and_its_notes():
    chi_squared = wald.TestResult(statistic=7.816, df=3, p_value=0.04999)
    assert str(chi_squared) == "Chi-squared = 7.82 on 3 df, p = 0.0500"
    f_test = wald.TestResult(30.0, 2, 1e-7, den_df=24.96, notes=["Few subjects."])
    assert str(f_test) == "F = 30.00 on 2 and 25.0 df, p < 0.0001\nNote: Few subjects."
