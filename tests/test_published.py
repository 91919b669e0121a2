"""Maximum-likelihood fits against the papers and against other software."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import bayes_jmcm as bj

FORMULAS = {"cattle": "weight | id | I(day/14 + 1) ~ 1 | 1", "cd4": "sqrt(cd4) | id | time ~ 1 | 1"}


@pytest.fixture(scope="module")
def fit(cattle, cd4):
    def fit(data, covariance, degrees, **options):
        frame = {"cattle": cattle, "cd4": cd4}[data]
        return bj.JointModel(
            FORMULAS[data], frame, degrees=degrees, covariance=covariance, **options
        ).fit_mle()

    return fit


def test_all_63_maxima_of_pan_and_pan(fit, published):
    table = published("pan_pan_2017.csv")
    fits = [fit(row.data, row.covariance, (row.p, row.d, row.q)) for row in table.itertuples()]
    assert len(fits) == 63
    np.testing.assert_allclose(
        [f.jmcm_loglik for f in fits], table["best_known"], rtol=0, atol=1e-3
    )
    at_maximum = np.isclose(table["published"], table["best_known"], rtol=0, atol=1e-3)
    bic = np.array([f.jmcm_bic for f in fits])
    np.testing.assert_allclose(
        bic[at_maximum], table["published_bic"][at_maximum], rtol=0, atol=1e-4
    )


def test_printed_coefficients_to_rounding_and_a_hundredth_of_a_standard_error(fit, published):
    table = published("pan_pan_2017_coefficients.csv", dtype={"published": str})
    models = table.groupby(["data", "covariance", "p", "d", "q"])
    assert len(models) == 6
    for (data, covariance, *degrees), printed in models:
        summary = fit(data, covariance, degrees).summary()
        for row in printed.itertuples():
            ours = summary.loc[row.parameter].iloc[row.power]
            rounding = 0.5 * 10.0 ** Decimal(row.published).as_tuple().exponent
            gap = abs(ours["estimate"] - float(row.published))
            assert gap <= rounding + ours["stderr"] / 100, row


def test_partial_autocorrelation_maxima(fit, cattle):
    """By separate software: the estimates that Zhang, Liu and Li print are not the maximum."""
    assert fit("cattle", "pac", (8, 2, 4)).jmcm_loglik == pytest.approx(-758.7373, abs=1e-3)
    assert fit("cd4", "pac", (8, 1, 1)).jmcm_loglik == pytest.approx(-5001.6576, abs=1e-3)
    assert fit("cd4", "pac", (8, 1, 3)).jmcm_loglik == pytest.approx(-4941.4825, abs=1e-3)
    data = cattle.assign(visit=cattle["day"].rank(method="dense"))
    saturated = bj.JointModel(
        "weight | id | visit ~ 0 + C(visit)", data, degrees=(0, 2, 4), covariance="pac"
    ).fit_mle()
    assert saturated.jmcm_loglik == pytest.approx(-752.3779, abs=1e-3)
    np.testing.assert_allclose(
        saturated.params["gamma"], [4.4493, -3.7508, 1.0481, -0.1194, 0.00478], rtol=1e-3
    )

    # Their printed lambda is the least-squares quadratic through the log sample sds.
    sample = saturated.regressogram().query("curve == 'log_variance'")
    np.testing.assert_allclose(
        np.polyfit(sample["x"], sample["value"] / 2, 2), [-0.004, 0.115, 2.231], atol=5e-4
    )


def test_all_72_tumour_fits_of_maadooliat(papers_data, published):
    tumour = bj.datasets.load("tumour")
    tumour["visit"] = tumour["day"].rank(method="dense")
    table, nu = published("maadooliat_2013.csv"), {}
    assert len(table) == 72
    for row in table.itertuples():
        degrees = (0, row.variance_degree, row.dependence_degree)
        formula = "log_volume | id | visit ~ 0 + C(visit) | 1"
        fit = bj.JointModel(
            formula, tumour, degrees=degrees, covariance="acd", family=row.family
        ).fit_mle()
        assert fit.loglik == pytest.approx(row.best_known, abs=2e-3)
        if row.family == "t":
            nu[degrees] = fit.params["nu"]
            assert nu[degrees] == pytest.approx(row.nu, abs=2e-3)
    assert (nu[0, 5, 6], nu[0, 5, 3]) == pytest.approx((3.4490, 3.6626), abs=1e-3)


@pytest.mark.parametrize("covariance", ["mcd", "hpc", "pac"])
def test_cattle_end_at_the_normal_limit(fit, covariance):
    limit, normal = (fit("cattle", covariance, (8, 3, 4), family=name) for name in ("t", "normal"))
    assert (limit.converged, limit.params["nu"], limit.loglik) == (True, np.inf, normal.loglik)
    assert "normal limit" in str(limit)


def test_a_maximum_at_a_huge_nu_is_called_the_normal_limit_too(fit):
    best = fit("cattle", "acd", (8, 3, 4), family="t")
    fixed = [fit("cattle", "acd", (8, 3, 4), family=bj.StudentT(nu)) for nu in (250, 2000, np.inf)]
    assert all(0 < best.loglik - other.loglik < 0.01 for other in fixed)
    assert "in effect the normal limit" in str(best)
    assert best.summary().loc[("nu", ""), "upper"] == np.inf
    assert best.simulate(200, random_seed=0).stack().between(100, 500).all()


@pytest.mark.parametrize(
    ("covariance", "variance", "dependence", "max_lag", "expected"),
    [
        *[
            (name, "C(VISITN)", "pair", None, 3700.6871)
            for name in ("pac", "hpc", "mcd", "acd", "mac")
        ],
        ("pac", "C(VISITN)", "pair", 1, 3713.2450),
        ("pac", "1", "1", 1, 3875.9535),
        ("pac", "1", "C(lag)", None, 3857.0078),
        ("pac", "C(VISITN)", "C(lag)", None, 3722.2918),
        ("pac", "ARMCD", "ARMCD", 1, 3873.0851),
    ],
)
def test_sas_proc_mixed_on_fev(reference_file, covariance, variance, dependence, max_lag, expected):
    """SAS's results are kept in openpharma/mmrm, under design/SAS."""
    formula = f"FEV1 | USUBJID | VISITN ~ 1 | {variance} | {dependence}"
    data = pd.read_csv(reference_file("fev.csv"))
    with pytest.warns(bj.DataWarning, match="3 subjects"):
        model = bj.JointModel(
            formula, data, covariance=covariance, max_lag=max_lag, missing="marginalize"
        )
    assert -2 * model.fit_mle().loglik == pytest.approx(expected, abs=1e-3)


def test_type_three_statistics_on_fev(reference_file):
    """From dense algebra at the REML estimate. mmrm and SAS give them to their tolerances."""
    formula = "FEV1 | USUBJID | VISITN ~ RACE + SEX + ARMCD * AVISIT | AVISIT | pair"
    with pytest.warns(bj.DataWarning, match="3 subjects"):
        model = bj.JointModel(
            formula, pd.read_csv(reference_file("fev.csv")), missing="marginalize"
        )
    expected = {"RACE": 36.91343, "SEX": 0.3756553, "ARMCD": 31.66634, "AVISIT": 142.1042}
    expected["ARMCD:AVISIT"] = 0.2580532
    assert model.fit_mle(reml=True).anova()["F"].to_dict() == pytest.approx(expected, rel=1e-4)


def test_sas_proc_mixed_on_orthodont(orthodont):
    fit = bj.JointModel("distance | Subject | age ~ Sex * age | C(age) | pair", orthodont).fit_mle()
    assert -2 * fit.loglik == pytest.approx(419.4770, abs=1e-3)


@pytest.mark.parametrize(
    ("order", "expected"), [(1, 4716.01), (2, 4668.21), (3, 4646.61), (None, 4620.37)]
)
def test_zimmermans_antedependence_by_reml(reference_file, order, expected):
    formula = "minutes | id | section ~ 0 + C(section) | C(section) | pair"
    data = pd.read_csv(reference_file("race100km.csv"))
    fit = bj.JointModel(formula, data, covariance="mcd", max_lag=order).fit_mle(reml=True)
    assert -2 * fit.loglik == pytest.approx(expected, abs=6e-3)
