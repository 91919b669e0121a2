"""The paired estimating equations, against other software, dense algebra and known truths."""

from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayes_jmcm as bj
from bayes_jmcm.lorelogram import cells
from tests.dense import plackett

MADRAS = (
    "thought | id | month ~ ns(month, knots=[3, 7]) + onset_under20 + female"
    " | ns(lag, knots=[2, 5, 8])"
)


def from_counts(counts):
    """Subjects seen at times 0, 1, ..., from how many there are of each series."""
    series = [[int(y) for y in text] for text, count in counts.items() for _ in range(count)]
    return bj.to_long(pd.DataFrame(series), value="y")


def test_ohio_matches_geepacks_ordgee(ohio):
    fit = bj.Lorelogram("resp | id | age ~ age * smoke | 1", ohio).fit()
    np.testing.assert_allclose(
        fit.params["beta"], [-1.90017, -0.13999, 0.31407, 0.07114], atol=1e-5
    )
    assert fit.params["alpha"].item() == pytest.approx(2.04047, abs=1e-5)
    assert fit.stderr()["alpha"].item() == pytest.approx(0.1738, abs=1e-4)


def test_respiratory_matches_a_separate_implementation():
    mean = "C(center) + I(treat == 'A') + I(sex == 'F') + age + baseline"
    fit = bj.Lorelogram(
        f"outcome | center:id | visit ~ {mean} | 0 + pair", bj.datasets.load("respiratory")
    ).fit()
    np.testing.assert_allclose(
        fit.params["beta"], [-0.92448, 0.62553, 1.25523, 0.09603, -0.01606, 1.91366], atol=1e-5
    )
    np.testing.assert_allclose(
        fit.params["alpha"], [1.59869, 1.01857, 1.57710, 2.20765, 2.10310, 2.05580], atol=1e-5
    )


def test_madras_matches_a_separate_implementation(madras):
    fit = bj.Lorelogram(MADRAS, madras).fit()
    np.testing.assert_allclose(fit.params["beta"].iloc[-2:], [0.32058, -0.67361], atol=1e-5)
    assert fit.stderr()["beta"]["female"] == pytest.approx(0.32015, abs=1e-5)
    curve = [3.108, 2.153, 1.677, 1.532, 1.411, 1.101, 0.770, 0.677, 1.011, 1.678, 2.511]
    np.testing.assert_allclose(fit.curve(range(1, 12))["estimate"], curve, atol=1e-3)


def test_on_madras_shrinkage_narrows_lag_eleven_and_leaves_short_lags(madras):
    model = bj.Lorelogram(MADRAS, madras)
    plain, chosen = model.fit(), model.fit("mse")
    free, shrunk = plain.curve(), chosen.curve()
    assert shrunk["sd"][11] < 0.7 * free["sd"][11]
    np.testing.assert_allclose(shrunk["estimate"][:3], free["estimate"][:3], rtol=0.1)
    table = chosen.mse_table.set_index("strength")["max_eigenvalue"]
    assert table.idxmin() == chosen.shrinkage
    root = plain.model.term_maps["alpha"].to_numpy() @ plain.solution.root
    assert table[0] == pytest.approx(np.linalg.eigvalsh(root @ root.T)[-1])


def test_a_huge_strength_gives_the_constant_fit(ohio):
    shrunk = bj.Lorelogram("resp | id | age ~ age | 0 + C(lag)", ohio).fit(1e12)
    np.testing.assert_allclose(
        shrunk.curve(), bj.Lorelogram("resp | id | age ~ age", ohio).fit().curve(), rtol=1e-6
    )


@pytest.mark.parametrize("log_odds_ratio", [-15, -2, -1e-9, 1e-20, 1e-13, 3, 15])
def test_the_cell_probability_is_exact_as_the_odds_ratio_goes_to_one(log_odds_ratio):
    margins = np.random.default_rng(0).uniform(0.01, 0.99, (2, 200))
    with localcontext(prec=80):
        first, second = np.vectorize(Decimal)(margins)
        expected = plackett(first, second, Decimal(log_odds_ratio).exp()).astype(float)
    found = cells.both(*margins, np.full(200, float(log_odds_ratio)))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("link", "function"),
    [
        ("logit", special.logit),
        ("probit", stats.norm.ppf),
        ("cloglog", lambda p: np.log(-np.log1p(-p))),
    ],
)
def test_a_saturated_pair_gives_the_table_and_woolfs_error(link, function):
    data = from_counts({"00": 40, "01": 10, "10": 20, "11": 30})
    fit = bj.Lorelogram("y | id | time ~ 0 + C(time)", data, link=link).fit()
    np.testing.assert_allclose(fit.params["beta"], function(np.array([0.5, 0.4])), atol=1e-9)
    assert fit.params["alpha"].item() == pytest.approx(np.log(6))
    assert fit.stderr()["alpha"].item() == pytest.approx(np.sqrt(1 / 40 + 1 / 10 + 1 / 20 + 1 / 30))


def test_an_ordinal_response_with_two_levels_is_binary(ohio):
    ordinal = ohio.assign(
        resp=pd.Categorical.from_codes(ohio["resp"], ["well", "ill"], ordered=True)
    )
    one, other = (
        bj.Lorelogram("resp | id | age ~ smoke | lag", data).fit().summary()
        for data in (ohio, ordinal)
    )
    pd.testing.assert_frame_equal(one, other)


def test_a_known_global_odds_ratio_is_recovered():
    """Plackett's copula has one odds ratio at every pair of cutpoints."""
    rng, psi, count = np.random.default_rng(0), np.exp(1.5), 3000

    def second(u, w):
        def excess(v):
            return (plackett(u + 1e-7, v, psi) - plackett(u, v, psi)) / 1e-7 - w

        return optimize.brentq(excess, 0, 1)

    first, arm = rng.uniform(size=count), np.arange(count) % 2
    latent = special.logit(
        [first, [second(u, w) for u, w in zip(first, rng.uniform(size=count), strict=True)]]
    )
    wide = pd.DataFrame(np.digitize(latent + 0.7 * arm, [-1, 0.2, 1.5]).T).assign(arm=arm)
    table = bj.Lorelogram("y | id | time ~ arm", bj.to_long(wide, value="y")).fit().summary()
    assert list(table.index.unique("parameter")) == ["beta", "alpha", "cutpoints"]
    assert np.all(np.abs(table["estimate"] - [0.7, 1.5, -1, 0.2, 1.5]) < 3 * table["stderr"])
    assert table["stderr"].max() < 0.08


def test_respdis_solves_the_papers_equations_written_out_densely():
    wide = bj.datasets.load("respdis")
    params = bj.Lorelogram("y | id | time ~ trt", bj.to_long(wide)).fit().params
    psi, visit = np.exp(params["alpha"].item()), np.repeat(range(4), 2)
    mean_score = association_score = 0
    for *responses, treated in wide.to_numpy():
        x = np.column_stack([np.full(8, treated), -np.tile(np.eye(2), (4, 1))])
        p = special.expit(x @ np.r_[params["beta"], params["cutpoints"]])
        residual = (np.array(responses)[:, None] > [1, 2]).ravel() - p
        both = np.where(
            visit == visit[:, None], np.minimum.outer(p, p), plackett(p, p[:, None], psi)
        )
        covariance = both - np.outer(p, p)
        mean_score += (x.T * p * (1 - p)) @ np.linalg.solve(covariance, residual)
        slope = (plackett(p, p[:, None], psi + 1e-4) - plackett(p, p[:, None], psi - 1e-4)) / 2e-4
        square = np.outer(1 - 2 * p, 1 - 2 * p) * covariance + np.outer(p - p**2, p - p**2)
        terms = slope * (np.outer(residual, residual) - covariance) / (square - covariance**2)
        association_score += terms[visit < visit[:, None]].sum()
    np.testing.assert_allclose([*mean_score, association_score], 0, atol=1e-6)


def test_arthritis_fits(reference_file):
    with pytest.warns(bj.DataWarning, match="Dropped 18"):
        model = bj.Lorelogram(
            "y | id | time ~ C(time) + C(trt) + C(baseline) | lag",
            pd.read_csv(reference_file("arthritis.csv")),
        )
    fit = model.fit()
    assert fit.params["cutpoints"].is_monotonic_increasing
    assert fit.summary().loc[("beta", "C(trt)[T.2]"), "lower"] > 0
    assert fit.curve()["lower"].min() > 1


def test_a_surface_in_lag_and_sum_of_times_with_a_covariate(ohio):
    fit = bj.Lorelogram(
        "resp | id | age ~ age | lag + I(earlier(age) + later(age)) + smoke", ohio
    ).fit()
    surface = fit.surface(at={"smoke": 1}).reset_index()
    terms = [
        np.ones(6),
        surface["later"] - surface["earlier"],
        surface["later"] + surface["earlier"],
        np.ones(6),
    ]
    np.testing.assert_allclose(surface["estimate"], fit.params["alpha"] @ np.array(terms))
    assert fit.curve([1], start=0, at={"smoke": 1})["estimate"].item() == pytest.approx(
        surface["estimate"].iloc[-1]
    )


NEVER_DISCORDANT_AT_LAG_TWO = {"000": 30, "010": 10, "101": 12, "111": 25}


def test_a_lag_with_no_discordant_pair_is_named_and_shrinkage_mends_it():
    model = bj.Lorelogram("y | id | time ~ 1 | C(lag)", from_counts(NEVER_DISCORDANT_AT_LAG_TWO))
    with pytest.raises(bj.DataError, match=r"no finite estimate at lag 2: .*discordant.*shrinkage"):
        model.fit()
    assert np.isfinite(model.fit(5.0).curve()).all(axis=None)
    assert "empty cell" in str(model.fit("mse"))


def test_separation_is_named(ohio):
    with pytest.raises(bj.DataError, match=r"separation.*sample\(\)"):
        bj.Lorelogram(
            "resp | id | age ~ smoke", ohio.assign(resp=ohio["resp"] * ohio["smoke"])
        ).fit()


def test_an_unused_ordinal_level_is_stated_and_changes_nothing():
    data = bj.to_long(bj.datasets.load("respdis"))
    plain, gappy = (
        bj.Lorelogram("y | id | time ~ trt", frame).fit()
        for frame in (data, data.replace({"y": {3: 4}}))
    )
    np.testing.assert_allclose(plain.summary(), gappy.summary())
    assert "No response has the level 3" in str(gappy)


def test_an_indefinite_working_covariance_is_corrected_aloud():
    """Neighbours correlate at 0.8, which no three visits can do if the outer two are unrelated."""
    data = from_counts(
        {"0000": 40, "1111": 40, "0011": 10, "1100": 10, "0001": 6, "1000": 6, "0111": 6, "1110": 6}
    )
    model = bj.Lorelogram("y | id | time ~ 1", data, max_lag=1)
    with pytest.warns(bj.DataWarning, match="not positive definite"):
        fit = model.fit()
    assert fit.params["beta"].item() == pytest.approx(0, abs=1e-8)
    assert fit.params["alpha"].item() == pytest.approx(
        model.empirical(correction=0)["estimate"].item()
    )
