"""Each study on its first few replicates. Limits are three or more Monte Carlo errors wide."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_jmcm as bj
from studies import (
    calibration,
    cautions,
    counts,
    coverage,
    default_prior,
    dense,
    discrete,
    first_model,
    first_model_simulated,
    imputation,
    mixed,
    shrinkage,
    sites,
    small_trials,
    smooths,
)
from studies.__main__ import main
from studies.papers import maadooliat, zhang_leng_tang, zhang_liu_li
from studies.running import Settings, mean_and_error
from studies.uniformity import UniformityTest

pytestmark = pytest.mark.examples

QUICK = Settings(quick=True)


def test_posterior_ranks_are_uniform(tmp_path):
    report = calibration.run(QUICK)
    table = report.tables["Calibration"]
    assert list(table["failed"]) == [0] * 6
    assert table["adjusted p"].min() > 0.01
    assert table["median ESS"].min() > calibration.KEPT
    assert table["in central 90%"].mean() == pytest.approx(0.9, abs=0.07)
    loglik = pd.concat(report.replicates.values())["loglik"]
    assert UniformityTest(len(loglik), 100).p_value(loglik.to_numpy(int)) > 0.001
    report.figures["calibration.png"].savefig(tmp_path / "calibration.png")


@pytest.mark.parametrize(("shift", "spread"), [(0.5, 1.0), (0.0, 0.6), (0.0, 1.7)])
def test_the_rank_test_finds_a_shifted_narrow_or_wide_posterior(shift, spread):
    rng = np.random.default_rng(0)
    ranks = np.sum(rng.normal(shift, spread, (99, 200)) < rng.standard_normal(200), axis=0)
    assert UniformityTest(200, 100).p_value(ranks) < 0.001


def test_the_rank_test_and_its_band_keep_their_level():
    test, ranks = UniformityTest(200, 100), np.random.default_rng(0).integers(100, size=(2000, 200))
    rejected = np.array([test.p_value(own) < 0.05 for own in ranks])
    (lower, upper), excess = test.band(0.05), np.array([test.excess(own) for own in ranks])
    assert rejected.mean() == pytest.approx(0.05, abs=0.015)
    assert np.any((excess < lower) | (excess > upper), axis=1).mean() == pytest.approx(
        0.05, abs=0.015
    )


@pytest.mark.parametrize("kind", ["hpc", "pac", "mcd", "acd"])
def test_the_studies_and_the_package_define_the_same_covariances(kind):
    rng = np.random.default_rng(0)
    log_variance, dependence = rng.standard_normal(5), rng.uniform(0.2, 1.2, (5, 5))
    found = getattr(bj, kind.upper())().decompose(dense.covariance(kind, log_variance, dependence))
    assert found[0] == pytest.approx(log_variance)
    assert found[1] == pytest.approx(dependence[np.tril_indices(5, -1)])


def test_shrinkage_beats_the_mle_and_the_mle_beats_the_sample_covariance():
    table = shrinkage.run(QUICK).tables["Shrinkage"]
    loss = table["entropy loss"].unstack()
    df, size = shrinkage.SUBJECTS - 1, len(shrinkage.TIMES)
    wishart = -np.sum(special.digamma((df - np.arange(size)) / 2) + np.log(2 / df))
    assert table["failed"].sum() == 0
    assert loss["sample covariance"].mean() == pytest.approx(wishart, abs=0.6)
    assert all(loss["MLE"] < 0.6 * loss["sample covariance"])
    assert all(loss["horseshoe"] < loss["MLE"])
    assert loss.loc["gentle", "ridge"] < 0.75 * loss.loc["gentle", "MLE"]
    assert all(loss[["smooth", "s()"]].max(axis=1) < 0.6 * loss["MLE"])


def test_with_few_subjects_shrunk_pairs_beat_ledoit_and_wolf():
    table = shrinkage.run_with_few_subjects(QUICK).tables["Few subjects"]
    assert all(table["s(lag) + pair"] < 0.3 * table["Ledoit-Wolf"])


def test_the_default_prior_leaves_intervals_as_wide_as_the_exact_ones():
    table = default_prior.run(QUICK).tables["The default prior"].drop("Student's t")
    assert table["width / exact"].between(0.85, 1.2).all()


def test_kenward_roger_keeps_its_level_where_the_plain_test_does_not():
    rejected = small_trials.run(QUICK).tables["Small trials"]["rejected"].unstack().mean()
    assert rejected["Kenward-Roger"] < 0.11
    assert rejected["chi-squared"] > 0.19


@pytest.mark.parametrize(
    "study", [smooths, mixed, discrete, counts, sites], ids=lambda study: study.__name__
)
def test_the_newer_posteriors_rank_their_truth_inside_their_draws(study):
    """So few replicates find only a gross fault, which puts most truths in the tails."""
    tables = study.run(QUICK).tables
    assert tables["Calibration"]["failed"].sum() == 0
    assert tables["Calibration"]["in central 90%"].mean() > 0.65
    if study is smooths:
        assert tables["Bands"]["coverage"].mean() > 0.75
    if study is counts:
        bias = tables["Rate ratio"].loc["zero-inflated: bias in the log"]
        assert abs(bias["mean"]) < 3 * bias["error"]
    if study is sites:
        assert tables["Sampling"]["largest R-hat"].max() < 1.05
    if study is discrete:
        bias = tables["Dropout"].filter(like="copula: bias", axis=0)
        assert all(bias["mean"].abs() < 3 * bias["error"])


def test_the_true_lorelogram_matches_bivariate_normal_probabilities():
    rho, one = (1.5 + 2.5 * 0.5**coverage.LAGS) / 5, stats.norm.cdf(0.5)
    both = np.array([stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf([0.5, 0.5]) for r in rho])
    expected = np.log(both * (1 - 2 * one + both) / (one - both) ** 2)
    assert coverage.true_lorelogram() == pytest.approx(expected, abs=1e-3)
    data = coverage.draw_data(np.random.default_rng(0), subjects=20_000)
    y = data["y"].to_numpy().reshape(-1, len(coverage.TIMES))
    assert np.mean(y[:, :1] * y[:, 1:], axis=0) == pytest.approx(both, abs=0.012)


def test_bands_cover_the_true_lorelogram():
    table = coverage.run(QUICK).tables["Coverage over all lags"]
    assert list(table["failed"]) == [0] * 4
    assert table["coverage"].min() > 0.75
    # All four estimate the same curve from the same pairs, so none may be much wider.
    assert table["mean width"].max() < 1.2 * table["mean width"].min()


def test_zhang_leng_tang_study_1():
    comparison = zhang_leng_tang.study_1(QUICK)
    ours, theirs = (comparison.table[name].unstack("measure") for name in ("mean", "paper"))
    assert comparison.failed == 0
    # Their own standard errors fall up to a third short of their sds, so the sds are the target.
    assert (ours["SE"] / theirs["SD"]).to_numpy() == pytest.approx(1, abs=0.2)
    assert (ours["SD"] / theirs["SD"]).median() == pytest.approx(1, abs=0.15)


def test_zhang_leng_tang_study_2():
    table = zhang_leng_tang.study_2(QUICK).table.xs("KL", level="measure")
    ours, theirs = (table[name].unstack("method") for name in ("mean", "paper"))
    # A cubic can bend one pair's angle to zero, where the likelihood has no bound.
    assert table.query("q < 3 or method == 'MCD'")["failed"].sum() == 0
    assert table["failed"].sum() <= 2
    assert list(ours["HPC"] < ours["MCD"]) == list(theirs["HPC"] < theirs["MCD"])
    assert ours.loc["I", "MCD"].to_numpy() == pytest.approx(theirs.loc["I", "MCD"], rel=0.06)


def test_zhang_liu_li_study_1():
    table = zhang_liu_li.study_1(QUICK).table
    ours, theirs = (table[name].unstack("measure") for name in ("mean", "paper"))
    assert table["failed"].sum() == 0
    assert (ours["SD"] / ours["SE"]).mean() == pytest.approx(1, abs=0.15)
    # Their lambda is the part that we reproduce.
    ratio = (ours["SE"] / theirs["SD"]).unstack("parameter").filter(like="lambda")
    assert ratio.to_numpy() == pytest.approx(1, abs=0.12)


def test_zhang_liu_li_study_2():
    kl = zhang_liu_li.study_2(QUICK).table["mean"].xs("KL", level="measure").unstack("method")
    # Under the true model, 2 n KL is about chi-squared on the 9 parameters.
    right = pd.concat([kl.loc["I", "PAC"], kl.loc["II", "MCD"]])
    assert np.mean(2 * right.index * right) == pytest.approx(9, abs=2.5)
    assert list(kl["PAC"] < kl["MCD"]) == [True, True, False, False, True, True]


@pytest.mark.usefixtures("papers_data")
def test_maadooliat_tables():
    comparison = maadooliat.risks(QUICK)
    entropy = comparison.table["mean"].xs("entropy", level="loss")
    assert comparison.failed == 0
    assert comparison.overview()["median ratio to theirs"] == pytest.approx(1, abs=0.2)
    heavy_tails = entropy.xs(4, level="nu").groupby("family").mean()
    assert heavy_tails["t"] < heavy_tails["normal"]
    by_model = entropy.loc[1].groupby(["truth", "method"]).mean().unstack()
    assert by_model.idxmin(axis=1).to_dict() == {"ACD": "ACD", "MCD": "MCD"}


def test_cautions_speak_for_few_sites_and_not_for_sound_designs():
    warned, groups = cautions.run(QUICK).tables.values()
    assert warned["failed"].sum() == 0
    assert warned.loc["estimable smooths", "warned"] == 0
    assert groups["warned"].tolist() == [1, 0, 0, 0, 0, 0, 0, 0]
    assert groups["noted"].tolist() == [1, 1, 0, 0, 0, 0, 0, 0]


def test_the_first_model_on_real_data():
    [warned] = first_model.run_warnings(QUICK).tables.values()
    assert warned["other warnings"].item() == 0
    assert warned["divergences"].item() < 10
    rates = first_model.run_arms(QUICK).tables["False effects"]
    assert rates.loc["all"].mean() <= 0.5
    [density] = first_model.run_held_out(QUICK).tables.values()
    assert (density["gain"] > -3 * density["error"]).all()


def test_the_first_model_on_simulated_data():
    report = first_model_simulated.run_calibration(QUICK)
    assert report.tables["Calibration"]["failed"].sum() == 0
    assert report.tables["Calibration"]["in central 90%"].item() > 0.6


def test_failed_replicates_are_counted():
    def fails_below_a_half(rng):
        if (value := rng.random()) < 0.5:
            raise bj.DataError("too small")
        return {"value": value}

    values = QUICK.replicate("any", lambda rng: {"value": rng.random()}, full=40, quick=20)["value"]
    with pytest.warns(bj.ConvergenceWarning, match="too small"):
        rows = QUICK.replicate("any", fails_below_a_half, full=40, quick=20)
    summary = mean_and_error(rows).loc["value"]
    assert summary["failed"] == sum(values < 0.5) > 0
    assert summary["mean"] == pytest.approx(values[values >= 0.5].mean())


@pytest.mark.usefixtures("papers_data")
def test_the_command_prints_and_saves_what_it_measured(tmp_path, capsys):
    main(["papers", "--quick", "--output", str(tmp_path)])
    saved = pd.read_csv(
        tmp_path / "papers_zhang_liu_and_li_study_1.csv", header=[0, 1, 2], index_col=0
    )
    section = capsys.readouterr().out.split("## Zhang, Liu and Li, Study 1")[1]
    first_row = section.splitlines()[4].split("|")
    printed, error = (float(word.strip("()")) for word in first_row[3].split()[:2])
    assert printed == pytest.approx(saved["50", "beta0", "error"].abs().mean(), abs=error)


@pytest.mark.parametrize("arguments", [["calibrate"], ["--jobs", "0"]])
def test_the_command_refuses_bad_arguments(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)


def test_imputation_rejects_few_true_differences():
    table = imputation.run(QUICK).tables["Imputation"]
    assert not table["failed"].any()
    assert table.loc[(slice(None), "dropped out"), "share"].between(0.15, 0.35).all()
    # With 20 trials, 5 rejections have a chance of 0.003 at the 5% level.
    assert table.drop("dropped out", level="analysis")["share"].max() < 0.25
