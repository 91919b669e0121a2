"""Priors on marginal means and contrasts, against dense algebra and exact posteriors."""

import json
import re

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import bayes_jmcm as bj
from bayes_jmcm.cli import main

QUICK = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
CELLS = "distance | Subject | age ~ Sex * C(age)"
GIRLS_AT_8 = {"Sex": "Female", "age": 8}
FLAT = {"beta": "flat", "lambda": "flat"}


def normal(mu, sigma):
    return bj.Prior("Normal", mu=mu, sigma=sigma)


def robust(centre, sd):
    return bj.Prior("NormalMixture", w=[0.8, 0.2], mu=[centre, centre], sigma=[sd, 5])


def robust_density(centre, sd, x):
    """Return each component's weight times its density, with shape (2, values)."""
    return np.array([0.8 * stats.norm.pdf(x, centre, sd), 0.2 * stats.norm.pdf(x, centre, 5)])


def independent(data, prior, formula=CELLS, **options):
    priors = FLAT | {"means": [bj.OnMean(GIRLS_AT_8, prior)]}
    return bj.JointModel(formula, data, covariance="independent", priors=priors, **options)


def flat_posterior(data):
    """Return the exact posterior of the girls' mean at 8, which is a t distribution."""
    cells = data.groupby(["Sex", "age"])["distance"]
    df = len(data) - 8
    variance = np.sum((data["distance"] - cells.transform("mean")) ** 2) / df
    return stats.t(df, cells.mean()["Female", 8], np.sqrt(variance / 11))


def assert_follows(draws, grid, density):
    """Hold the distribution function at five places to four Monte Carlo errors."""
    cdf = np.cumsum(density) / density.sum()
    for level in (0.05, 0.25, 0.5, 0.75, 0.95):
        is_below = 1.0 * (draws < np.interp(level, cdf, grid))
        error = np.sqrt(level * (1 - level) / az.ess(is_below, method="mean"))
        assert is_below.mean() == pytest.approx(level, abs=4 * error)


def moments(model):
    """Return the mean and the precision matrix of a normal prior on the reported coefficients."""
    prior, size = model.core.prior, model.core.mean.size
    to_beta = model.term_maps["beta"].to_numpy() @ prior.to_coordinates[:, :size]
    inverse = np.linalg.inv(to_beta)
    return to_beta @ prior.mean[:size], inverse.T * prior.precision[:size] @ inverse


@pytest.mark.parametrize(
    "beta",
    [None, "flat", {"Sex": "flat"}, {"age": "flat", "Sex:age": "flat"}, bj.Shrinkage(3.0)],
    ids=str,
)
def test_given_the_quantities_the_coefficients_keep_their_prior(orthodont, beta):
    formula = "distance | Subject | age ~ Sex * age"
    stated = [bj.OnMean(GIRLS_AT_8, normal(20, 0.5)), bj.OnContrast("Sex", "Male", normal(1, 2))]
    rows = np.array([[1, 0, 8, 0], [0, 1, 0, 11]])
    old_mean, old = moments(bj.JointModel(formula, orthodont, priors={"beta": beta}))
    mean, new = moments(bj.JointModel(formula, orthodont, priors={"beta": beta, "means": stated}))
    # The old prior given the quantities is its density over that of their marginal, whose precision
    # is a Schur complement.
    along, across = np.linalg.pinv(rows), linalg.null_space(rows)
    within = across @ linalg.pinvh(across.T @ old @ across, atol=1e-12) @ across.T
    marginal = along.T @ (old - old @ within @ old) @ along
    given = np.diag([0.5**-2, 2.0**-2])
    assert new == pytest.approx(old + rows.T @ (given - marginal) @ rows, abs=1e-8)
    pull = old @ old_mean + rows.T @ (given @ [20, 1] - marginal @ rows @ old_mean)
    assert new @ mean == pytest.approx(pull, abs=1e-8)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("centre", "sd"), [(18.9, 0.05), (21.0, 0.3), (18.9, 0.3), (18.6, 0.002), (12.0, 0.3)]
)
def test_a_mixtures_posterior_is_exact_in_agreement_and_in_conflict(orthodont, centre, sd):
    posterior = independent(orthodont, robust(centre, sd)).sample(2000, **QUICK)
    grid = np.linspace(10, 26, 400_001)
    parts = flat_posterior(orthodont).pdf(grid) * robust_density(centre, sd, grid)
    assert_follows(posterior.marginal_draws(at=GIRLS_AT_8).to_numpy(), grid, parts.sum(axis=0))
    weights = parts.sum(axis=1) / parts.sum()
    # This is four errors of a share of 4,000 independent draws.
    assert posterior.mixture_weights().to_numpy() == pytest.approx(weights, abs=0.032)
    assert posterior.diagnostics.ess > 1000


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (normal(19, 0.4), stats.norm(19, 0.4)),
        (normal(21, 0.4), stats.norm(21, 0.4)),
        (bj.Prior("StudentT", nu=3, mu=20, sigma=0.4), stats.t(3, 20, 0.4)),
        (bj.Prior("Uniform", lower=21, upper=30), stats.uniform(21, 9)),
    ],
    ids=lambda value: repr(value) if isinstance(value, bj.Prior) else "",
)
def test_other_priors_have_exact_posteriors_beside_an_offset(orthodont, prior, exact):
    data = orthodont.assign(shift=7.0)
    posterior = independent(data, prior, f"{CELLS} + offset(shift)").sample(2000, **QUICK)
    grid = np.linspace(15, 26, 100_001)
    draws = posterior.marginal_draws(at=GIRLS_AT_8).to_numpy()
    assert_follows(draws, grid, flat_posterior(data).pdf(grid) * exact.pdf(grid))
    assert posterior.idata["posterior"]["means"].to_numpy()[..., 0] == pytest.approx(draws)
    table = posterior.priors_on_means()
    assert table.iloc[0, :3].tolist() == pytest.approx(exact.ppf([0.5, 0.025, 0.975]), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("Sex * C(age) | C(age) | lag", {"family": "t"}),
        ("s(age, by=Sex)", {"covariance": "flexible"}),
        ("Sex * age + (1 | Subject)", {"covariance": "independent"}),
    ],
)
def test_two_mixtures_equal_a_reweighted_flat_posterior(orthodont, right, options):
    def sampled(**priors):
        formula, priors = f"distance | Subject | age ~ {right}", {"beta": "flat"} | priors
        return bj.JointModel(formula, orthodont, priors=priors, **options).sample(4000, **QUICK)

    def quantities(posterior):
        girls, boys = posterior.marginal_draws("Sex", at={"age": 8}).to_numpy().transpose(2, 0, 1)
        return girls.ravel(), (boys - girls).ravel()

    on_gap = bj.OnContrast("Sex", "Male", robust(0, 0.3), at={"age": 8})
    posterior = sampled(means=[bj.OnMean(GIRLS_AT_8, robust(22.5, 0.3)), on_gap])
    girls, gap = quantities(sampled())
    ratios = robust_density(22.5, 0.3, girls).sum(0) * robust_density(0, 0.3, gap).sum(0)
    ratios /= ratios.mean()
    for flat, drawn in zip((girls, gap), quantities(posterior), strict=True):
        expected = np.mean(ratios * flat)
        errors = [az.mcse(x.reshape(2, -1)) for x in (ratios * (flat - expected), drawn)]
        assert drawn.mean() == pytest.approx(expected, abs=4 * np.hypot(*errors))
    assert posterior.mixture_weights().groupby("quantity").sum().tolist() == pytest.approx([1, 1])


def test_two_codings_of_one_mean_have_one_prior_and_one_mode(orthodont):
    stated = [
        bj.OnMean(GIRLS_AT_8, robust(20.5, 0.3)),
        bj.OnContrast("Sex", "Male", normal(0, 1), reference="Female", at={"age": 14}),
    ]
    tables = []
    for mean in ("Sex * C(age)", "0 + Sex:C(age)", "C(Sex, ref='Male') * poly(age, 3)"):
        model = bj.JointModel(
            f"distance | Subject | age ~ {mean}", orthodont, priors={"means": stated}
        )
        tables.append(model.fit_map().marginal_means(["Sex", "age"]).sort_index())
    for table in tables[1:]:
        assert table.to_numpy() == pytest.approx(tables[0].to_numpy(), rel=1e-5)


@pytest.mark.parametrize("mean", ["Sex * C(age)", "s(age, by=Sex)"])
def test_prior_draws_have_the_stated_distributions(orthodont, mean):
    stated = [
        bj.OnMean(GIRLS_AT_8, robust(20, 0.3)),
        bj.OnContrast("age", 14, normal(3, 0.5), reference=8, at={"Sex": "Male"}),
    ]
    model = bj.JointModel(f"distance | Subject | age ~ {mean}", orthodont, priors={"means": stated})
    prior = model.sample_prior(1000, random_seed=0)["prior"]
    design = model.design_matrices()["beta"]
    means = (
        prior["beta"].to_numpy()[0] @ design.loc[[("F01", 8), ("M01", 8), ("M01", 14)]].T.to_numpy()
    )

    def mixture_cdf(x):
        return 0.8 * stats.norm.cdf(x, 20, 0.3) + 0.2 * stats.norm.cdf(x, 20, 5)

    assert stats.kstest(means[:, 0], mixture_cdf).pvalue > 0.001
    assert stats.kstest(means[:, 2] - means[:, 1], stats.norm(3, 0.5).cdf).pvalue > 0.001
    assert prior["means"].to_numpy()[0, :, 0] == pytest.approx(means[:, 0])


@pytest.mark.parametrize("centre", [19.0, 18.4])
def test_fit_map_finds_both_modes_and_takes_the_higher(orthodont, centre, tmp_path):
    with pytest.warns(bj.ConvergenceWarning, match="has two modes"):
        fit = independent(orthodont, robust(centre, 0.1)).fit_map()
    exact = flat_posterior(orthodont)

    def minus_log_profile(x):
        t = (x - exact.mean()) / exact.args[2]
        return 108 / 2 * np.log1p(t**2 / 100) - np.log(robust_density(centre, 0.1, x).sum())

    brackets = [(centre - 0.2, centre + 0.2), (20, 22)]
    modes = [optimize.minimize_scalar(minus_log_profile, bounds=each) for each in brackets]
    expected = [mode.x for mode in sorted(modes, key=lambda mode: mode.fun)]
    assert [each.values[0] for each in fit.estimate.conflicting] == pytest.approx(
        expected, abs=1e-4
    )
    assert fit.marginal_means(at=GIRLS_AT_8)["estimate"].item() == pytest.approx(
        expected[0], abs=1e-4
    )
    fit.save(tmp_path / "fit.nc")
    assert repr(bj.load(tmp_path / "fit.nc")) == repr(fit)


def test_a_heavy_tailed_prior_can_make_two_modes_too(orthodont):
    model = independent(orthodont, bj.Prior("Cauchy", alpha=18.5, beta=0.01))
    with pytest.warns(bj.ConvergenceWarning, match="has two modes"):
        model.fit_map()


@pytest.mark.slow
def test_the_pymc_model_has_the_mixtures_density(orthodont):
    model = independent(orthodont, robust(20.3, 0.3))
    posterior = model.sample(2000, nuts_sampler="pymc", **QUICK)
    grid = np.linspace(10, 26, 100_001)
    density = flat_posterior(orthodont).pdf(grid) * robust_density(20.3, 0.3, grid).sum(axis=0)
    assert_follows(posterior.marginal_draws(at=GIRLS_AT_8).to_numpy(), grid, density)


@pytest.mark.slow
def test_pm_sample_says_when_it_has_missed_a_mode(orthodont, tmp_path):
    model = independent(orthodont, robust(18.8, 1e-5))
    with pytest.warns(bj.ConvergenceWarning, match="this posterior is wrong"):
        posterior = model.sample(nuts_sampler="pymc", **QUICK)
    posterior.save(tmp_path / "posterior.nc")
    assert bj.load(tmp_path / "posterior.nc").problems == posterior.problems


def test_the_result_shows_and_keeps_its_priors(orthodont, tmp_path):
    data = orthodont.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(orthodont["age"], "D"))
    at = {"Sex": "Female", "day": [pd.Timestamp("2020-01-09"), "2020-01-11"]}
    stated = [bj.OnMean(at, robust(21, 0.3)), bj.OnContrast("Sex", np.str_("Male"), normal(0, 0.5))]
    model = bj.JointModel("distance | Subject | day ~ Sex * day", data, priors={"means": stated})
    posterior = model.sample(**QUICK)
    assert any("from (0.80, 0.20) to" in note for note in posterior.notes)
    assert any(
        "prior on the contrast Male - Female of Sex moves it to" in x for x in posterior.notes
    )
    assert not any("prior of beta" in note for note in posterior.notes)
    posterior.save(tmp_path / "posterior.nc")
    loaded = bj.load(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(loaded.priors_on_means(), posterior.priors_on_means())
    assert loaded.model.priors == model.priors
    tree = posterior.to_arviz(random_seed=0)
    girls, gap = tree["posterior"]["means"].to_numpy().transpose(2, 0, 1)
    log_prior = np.log(robust_density(21, 0.3, girls).sum(0)) + stats.norm.logpdf(gap, 0, 0.5)
    assert tree["log_prior"]["means"].to_numpy() == pytest.approx(log_prior)
    posterior.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'alt="Priors on means"' in page
    assert "could not be drawn" not in page
    with pytest.raises(ValueError, match="used no prior on a mean"):
        model.fit_mle().priors_on_means()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "prior", [normal(18, 0.2), bj.Prior("Uniform", lower=22.5, upper=30)], ids=repr
)
def test_a_note_says_what_the_data_alone_would_give(orthodont, prior):
    [note] = [x for x in independent(orthodont, prior).sample(**QUICK).notes if "data alone" in x]
    alone, error = map(
        float, re.search(r"about (\S+), with a standard error of (\S+)\.", note).groups()
    )
    exact = flat_posterior(orthodont)
    assert error == pytest.approx(exact.std(), rel=0.3)
    assert alone == pytest.approx(exact.mean(), abs=0.3 * exact.std())


def test_errors_that_a_prior_makes_too_small_are_named(orthodont):
    with pytest.warns(bj.ConvergenceWarning, match="at a corner of .*Laplace"):
        independent(orthodont, bj.Prior("Laplace", mu=21, b=0.3)).fit_map()
    assert not independent(orthodont, bj.Prior("Logistic", mu=21, s=0.3)).fit_map().problems
    fit = independent(orthodont, normal(21, 0.3)).fit_map()
    for resampled in (fit.robust, lambda: fit.bootstrap(5, progressbar=False)):
        with pytest.warns(bj.SmallSampleWarning, match="take what the prior says as certain"):
            resampled()
    assert not independent(orthodont, normal(21, 30)).fit_map().robust().problems


def with_levels(family):
    """Return a small trial with no effects, whose response suits a discrete family."""
    rng, data = np.random.default_rng(0), pd.DataFrame({"id": np.arange(300) // 3})
    y = (
        rng.poisson(3, 300)
        if family == "poisson"
        else rng.integers(2 + (family == "ordinal"), size=300)
    )
    return data.assign(arm=data["id"] % 2, visit=np.arange(300) % 3, y=y)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("family", ["lorelogram", "bernoulli", "ordinal", "poisson"])
def test_a_tight_prior_fixes_a_discrete_responses_contrast(family):
    data, formula = with_levels(family), "y | id | visit ~ arm * C(visit)"
    priors = {"means": [bj.OnContrast("arm", 1, normal(0.3, 0.001), at={"visit": 2})]}
    if family == "lorelogram":
        result = bj.Lorelogram(formula, data).sample(priors=priors, **QUICK)
    else:
        result = bj.JointModel(formula, data, family=family, priors=priors).fit_map()
    row = result.contrast("arm", at={"visit": 2}).iloc[0]
    assert row[["estimate", "sd"]].tolist() == pytest.approx([0.3, 0.001], abs=2e-4)


SOME = normal(0, 1)


@pytest.mark.parametrize(
    ("mean", "priors", "message"),
    [
        ("age", [bj.OnMean({"Sex": "Male"}, SOME)], "names nothing.*each key of at"),
        ("age | Sex", [bj.OnMean({"Sex": "Male"}, SOME)], "does not depend on 'Sex'"),
        ("Sex", [bj.OnMean({"Sex": "Boy"}, SOME)], "names nothing.*Boy"),
        ("Sex", [bj.OnContrast("Sex", "Boy", SOME)], "has the level 'Boy'"),
        ("Sex", [bj.OnContrast("Sex", "Female", SOME)], "is the reference"),
        ("0 + I(age - 8)", [bj.OnMean({"age": 8}, SOME)], "The model fixes"),
        ("age", [bj.OnMean({"age": x}, SOME) for x in (8, 9, 10)], "linearly dependent"),
        ("s(age)", [bj.OnMean({"age": x}, SOME) for x in (8, 10, 12)], "at most two"),
        ("Sex", [bj.OnMean({}, normal([0, 1], 1))], "is one number"),
        ("Sex", [bj.OnMean({}, normal(0, -1))], "invalid parameters"),
        ("Sex", [bj.OnMean({}, bj.Prior("NormalMixture", w=[1, 1], mu=0, sigma=1))], "sum to 1"),
        (
            "Sex",
            [bj.OnMean({}, bj.Prior("NormalMixture", w=[1], mu=[0, 1], sigma=1))],
            "each weight",
        ),
        ("Sex", [bj.OnMean({}, bj.Prior("NormalMixture", w=[1], mu=0))], "needs w, mu and sigma"),
        ("Sex", [SOME], "must be a list of bj.OnMean"),
        ("Sex", {"beta": robust(0, 1)}, "not for coefficients"),
        ("Sex", {"beta": bj.Shrinkage(), "means": [bj.OnContrast("Sex", "Male", SOME)]}, "govern"),
    ],
)
def test_a_prior_that_cant_be_meant_is_refused(orthodont, mean, priors, message):
    priors = priors if isinstance(priors, dict) else {"means": priors}
    with pytest.raises(ValueError, match=message):
        bj.JointModel(f"distance | Subject | age ~ {mean}", orthodont, priors=priors)


def test_a_mean_that_cant_be_estimated_takes_no_prior(orthodont):
    data = orthodont.query("not (Sex == 'Male' and age == 14)")
    stated = [bj.OnMean({"Sex": "Male", "age": 14}, SOME)]
    priors = {"beta": {"Sex:C(age)": bj.Shrinkage(1.0)}, "means": stated}
    with pytest.raises(bj.DataError, match="age = 14 can't be estimated"):
        bj.JointModel(CELLS, data, priors=priors)
    with pytest.raises(ValueError, match="mean for each cutpoint"):
        bj.JointModel(
            "y | id | visit ~ arm",
            with_levels("ordinal"),
            family="ordinal",
            priors={"means": [bj.OnMean({}, SOME)]},
        )


def test_the_command_line_samples_a_trial_with_these_priors(orthodont, capsys):
    command = [
        "trial",
        "orthodont",
        CELLS,
        "--arm",
        "Sex",
        "--null",
        "1",
        "--alternative",
        "greater",
    ]
    command += ["--on-mean", "NormalMixture(w=[0.8, 0.2], mu=[21, 21], sigma=[0.3, 5])"]
    command += ["Sex=Female", "age=8", "--on-contrast", "Normal(mu=-1, sigma=2)", "age", "14", "8"]
    sampling = ["--method", "nuts", "--seed", "0", "--chains", "2", "--cores", "1", "--json"]
    assert main([*command, *sampling]) == 0
    printed = json.loads(capsys.readouterr().out)
    stated = [bj.OnMean(GIRLS_AT_8, robust(21, 0.3)), bj.OnContrast("age", 14, normal(-1, 2))]
    model = bj.JointModel(
        printed["formula"], orthodont, missing="marginalize", priors={"means": stated}
    )
    posterior = model.sample(**QUICK)
    expected = posterior.contrast("Sex", "age", null=1, alternative="greater")["probability"]
    assert [row["probability"] for row in printed["differences"]] == pytest.approx(
        expected.tolist()
    )
    weights = [row["weight"] for row in printed["mixture_weights"]]
    assert weights == pytest.approx(posterior.mixture_weights().tolist())
    assert "tests" not in printed
    for wrong, message in [
        ([], "ignores priors"),
        (["--seed", "1"], "needs --method nuts"),
        ([*sampling, "--inference", "CR2"], "does not go with"),
        ([*sampling, "--on-mean", "age=8", "Normal(0, 1)"], "A prior comes first"),
    ]:
        assert main([*command, *wrong]) == 2
        assert message in capsys.readouterr().err
