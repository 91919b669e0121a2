"""What the plots draw, against values worked out here from the data."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import bayes_jmcm as bj
from bayes_jmcm import plots

AGES = np.array([8, 10, 12, 14])
LATER, EARLIER = np.tril_indices(4, -1)
Z = stats.norm.ppf(0.975)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def children():
    return bj.datasets.load("orthodont")


@pytest.fixture(scope="module")
def wide(children):
    return children.pivot(index="Subject", columns="age", values="distance")


@pytest.fixture(scope="module")
def sample_covariance(wide):
    return wide.cov(ddof=0).to_numpy()


@pytest.fixture(scope="module")
def saturated(children):
    """Its maximum is the sample mean and covariance, so all that it draws has a closed form."""
    return bj.JointModel("distance | Subject | age ~ C(age) | C(age) | pair", children).fit_mle()


@pytest.fixture(scope="module")
def linear(children):
    return bj.JointModel("distance | Subject | age ~ age + Sex | age | lag", children).fit_mle()


@pytest.fixture(scope="module")
def posterior(linear):
    return linear.model.sample(chains=2, cores=1, random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def irregular():
    rng = np.random.default_rng(1)
    schedule = pd.DataFrame({"id": rng.integers(600, size=3000), "t": rng.uniform(0, 5, 3000)})
    formula = "y | id | t ~ t | t | lag"
    truth = {"beta": [1, 2], "lambda": [0, 0.4], "gamma": [0.9, 0.1]}
    return bj.JointModel(formula, bj.simulate(formula, truth, schedule, random_seed=rng)).fit_mle()


@pytest.fixture(scope="module")
def wheeze():
    return bj.datasets.load("ohio")


@pytest.fixture(scope="module")
def association(wheeze):
    return bj.Lorelogram("resp | id | age ~ age | lag", wheeze).fit()


def of_kind(ax, kind):
    return [artist for artist in ax.collections if isinstance(artist, kind)]


def points(ax):
    return np.asarray(of_kind(ax, PathCollection)[0].get_offsets()).T


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label() == label]
    return found.get_xydata().T


def band(ax, number=0):
    """The lower and upper edge of a filled band at each x."""
    x, y = of_kind(ax, PolyCollection)[number].get_paths()[0].vertices.T
    return pd.Series(y).groupby(x).agg(["min", "max"]).to_numpy().T


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def crude_log_odds_ratio(wheeze, pairs):
    table = wheeze.pivot(index="id", columns="age", values="resp").to_numpy()
    cells = np.concatenate([2 * table[:, j] + table[:, k] for j, k in pairs])
    return np.log(np.bincount(cells) + 0.5) @ [1, -1, -1, 1]


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("name", "result", "count"),
    [
        ("profiles", "linear", 1),
        ("curves", "linear", 3),
        ("curves", "posterior", 3),
        ("regressogram", "posterior", 2),
        ("correlations", "posterior", 1),
        ("correlations", "irregular", 1),
        ("correlation_map", "posterior", 1),
        ("residual_qq", "posterior", 1),
        ("mahalanobis_qq", "posterior", 1),
        ("variogram_check", "posterior", 1),
        ("chains", "posterior", 2),
        ("lorelogram", "association", 1),
        ("lorelogram_surface", "association", 1),
    ],
)
def test_axes_are_taken_or_made_and_returned(request, name, result, count):
    draw, result = getattr(plots, name), request.getfixturevalue(result)
    given = Figure().subplots(1, count)
    returned = draw(result, **{"ax" if count == 1 else "axes": given})
    assert list(np.ravel(returned)) == list(np.ravel(given))
    assert not plt.get_fignums()

    made = np.ravel(draw(result))
    assert len(made) == count
    assert len(plt.get_fignums()) == 1
    for ax in (*np.ravel(given), *made):
        assert ax.has_data()
        assert ax.get_xlabel()
        assert ax.get_ylabel()


def test_profiles_are_each_subjects_responses_by_group(linear, wide):
    ax = plots.profiles(linear, by="Sex")
    assert legend_texts(ax) == ["Female", "Male"]
    for lines, initial in zip(of_kind(ax, LineCollection), "FM", strict=True):
        segments = np.array(lines.get_segments())
        expected = wide[wide.index.str.startswith(initial)].to_numpy()
        assert sorted(segments[..., 1].tolist()) == sorted(expected.tolist())
        assert (segments[..., 0] == AGES).all()


def test_profiles_say_when_they_show_a_selection(linear):
    ax = plots.profiles(linear.model, most=10)
    assert len(of_kind(ax, LineCollection)[0].get_segments()) == 10
    assert ax.get_title("right") == "10 of 27 subjects"


def test_profiles_show_a_subject_with_one_visit_as_a_point(children):
    data = children[(children["Subject"] != "M01") | (children["age"] == 8)]
    ax = plots.profiles(bj.JointModel("distance | Subject | age ~ age", data))
    assert points(ax).tolist() == [[8], [26]]


def test_curves_of_the_saturated_model_are_sample_moments(saturated, wide):
    mean, variance, dependence = plots.curves(saturated)
    reach = Z * wide.std(ddof=0) / np.sqrt(27)
    assert_allclose(line(mean, "fitted"), [AGES, wide.mean()], rtol=1e-6)
    assert_allclose(band(mean), [wide.mean() - reach, wide.mean() + reach], rtol=1e-5)
    assert_allclose(line(variance, "fitted")[1], np.log(wide.var(ddof=0)), rtol=1e-5)
    assert_allclose(line(dependence, "fitted")[1], np.arccos(wide.corr().iloc[0, 1:]), rtol=1e-5)
    assert dependence.get_xlabel() == "lag from the first visit"


def test_curves_by_group_split_only_the_parts_that_differ(linear):
    mean, variance, _ = plots.curves(linear, by="Sex")
    intercept, slope, male = linear.params["beta"]
    for level, shift in (("Female", 0), ("Male", male)):
        age, drawn = line(mean, level)
        assert_allclose(drawn, intercept + slope * age + shift)
    assert legend_texts(mean) == ["Female", "Male"]
    assert len(variance.lines) == 1


def test_a_posteriors_band_is_the_quantiles_of_its_draws(posterior):
    variance = plots.curves(posterior, prob=0.8)[1]
    age = line(variance, "fitted")[0]
    draws = posterior.idata["posterior"]["lambda"].to_numpy().reshape(-1, 2)
    assert_allclose(band(variance), np.quantile(draws @ [age**0, age], [0.1, 0.9], axis=0))


def test_whole_times_get_whole_ticks():
    milk = bj.datasets.load("milk")
    ax = plots.profiles(bj.JointModel("protein | Cow | Time ~ 1", milk))
    assert (ax.get_xticks() % 1 == 0).all()


def test_regressogram_of_balanced_data_decomposes_the_sample_covariance(saturated, wide):
    variance, dependence = plots.regressogram(saturated)
    factor = np.linalg.cholesky(wide.corr())
    remaining = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
    angles = [
        AGES[LATER] - AGES[EARLIER],
        np.arccos(factor[LATER, EARLIER] / remaining[LATER, EARLIER]),
    ]
    assert_allclose(points(variance), [AGES, np.log(wide.var(ddof=0))])
    assert_allclose(points(dependence), angles)
    # Pairs at one lag differ here, so each has a ring of its own, which the saturated fit centres.
    assert_allclose(line(dependence, "fitted"), angles, rtol=1e-5)


def test_binned_regressogram_recovers_the_truth(irregular):
    variance, dependence = plots.regressogram(irregular, bins=5)
    (time, log_variance), (lag, angle) = points(variance), points(dependence)
    assert len(time) == len(lag) == 5
    # A log variance from 600 responses has a standard error of 0.06, before any dependence.
    assert_allclose(log_variance, 0.4 * time, atol=0.25)
    assert_allclose(angle, 0.9 + 0.1 * lag, atol=0.1)


def test_correlations_set_sample_values_against_fitted_ones(children, wide):
    fit = bj.JointModel("distance | Subject | age ~ C(age)", children).fit_mle()
    ax, upper = plots.correlations(fit), np.triu_indices(4, 1)
    assert_allclose(
        points(ax), [fit.correlation().to_numpy()[upper], wide.corr().to_numpy()[upper]]
    )
    assert_allclose(ax.collections[0].get_array(), AGES[upper[1]] - AGES[upper[0]])
    (diagonal,) = ax.lines
    assert diagonal.get_slope() == 1
    assert diagonal.get_xy1()[0] == diagonal.get_xy1()[1]
    assert ax.get_xlim() == ax.get_ylim()
    assert ax.get_xlim()[0] < points(ax).min() < points(ax).max() < ax.get_xlim()[1]


def test_correlation_map_is_labelled_by_time(saturated, wide):
    ax = plots.correlation_map(saturated, "F03")
    assert_allclose(ax.images[0].get_array(), wide.corr(), rtol=1e-5)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["8", "10", "12", "14"]


def test_residual_qq(saturated, wide, sample_covariance):
    whitened = np.linalg.solve(np.linalg.cholesky(sample_covariance), (wide - wide.mean()).T)
    expected = [stats.norm.ppf((np.arange(108) + 0.5) / 108), np.sort(whitened.ravel())]
    assert_allclose(points(plots.residual_qq(saturated)), expected, atol=1e-4)


def test_a_long_qq_plot_is_thinned_but_keeps_its_tails(irregular):
    drawn, residuals = points(plots.residual_qq(irregular))[1], irregular.residuals("whitened")
    assert len(drawn) < 2000
    assert_allclose(drawn[:100], np.sort(residuals)[:100])
    assert_allclose(drawn[-100:], np.sort(residuals)[-100:])


def test_mahalanobis_qq_names_the_outliers(saturated, wide, sample_covariance):
    centred = wide - wide.mean()
    distance = (centred @ np.linalg.inv(sample_covariance) * centred.to_numpy()).sum(axis=1)
    ax = plots.mahalanobis_qq(saturated)
    expected = [stats.chi2.ppf((np.arange(27) + 0.5) / 27, 4), np.sort(distance)]
    assert_allclose(points(ax), expected, rtol=1e-4)
    outliers = distance[stats.chi2.sf(distance, 4) < 0.05 / 27]
    assert [text.get_text() for text in ax.texts] == list(outliers.index) == ["M09"]
    assert ax.texts[0].xy[1] == pytest.approx(distance["M09"], rel=1e-4)


def test_variogram_check_passes_a_good_model(saturated, wide):
    ax, residual = plots.variogram_check(saturated, random_seed=1), (wide - wide.mean()).to_numpy()
    observed = [np.mean((residual[:, k:] - residual[:, :-k]) ** 2) / 2 for k in (1, 2, 3)]
    assert_allclose(line(ax, "data"), [[2, 4, 6], observed], rtol=1e-6)
    low, high = band(ax)
    assert np.all((low < observed) & (observed < high))


def test_variogram_check_shows_up_a_bad_model():
    truth = {"beta": [0], "lambda": [0], "gamma": [0.6]}
    data = bj.simulate("y | id | t ~ 1", truth, subjects=200, times=range(6), random_seed=1)
    banded = bj.JointModel("y | id | t ~ 1", data, max_lag=1).fit_mle()
    ax = plots.variogram_check(banded, n=50, random_seed=1)
    assert np.any(line(ax, "data")[1] > band(ax)[1]) or np.any(line(ax, "data")[1] < band(ax)[0])


def test_forecast_is_the_conditional_normal(saturated, children, wide, sample_covariance):
    child = children[children["Subject"] == "M01"]
    history, new, given = child.iloc[:2], child.iloc[:1:-1], Figure().subplots()
    assert plots.forecast(saturated, new, history, ax=given) is given
    slopes = np.linalg.solve(sample_covariance[:2, :2], sample_covariance[:2, 2:])
    mean = wide.mean().to_numpy()[2:] + (wide.loc["M01"] - wide.mean()).to_numpy()[:2] @ slopes
    assert_allclose(line(given, "history"), [[8, 10], [26, 25]])
    assert_allclose(line(given, "forecast"), [[12, 14], mean], rtol=1e-5)
    sd = saturated.predict(new, history=history)["sd"].to_numpy()[::-1]
    for number, prob in enumerate((0.5, 0.8, 0.95)):
        assert_allclose(band(given, number), stats.norm.interval(prob, mean, sd), rtol=1e-5)


def test_forecast_of_one_visit_is_a_bar(saturated, wide):
    ax = plots.forecast(saturated, pd.DataFrame({"age": [14]}))
    (bar,) = of_kind(ax, LineCollection)[-1].get_segments()
    reach = Z * wide[14].std(ddof=0) * np.sqrt(1 + 1 / 27)
    assert_allclose(bar, [[14, wide[14].mean() - reach], [14, wide[14].mean() + reach]], rtol=1e-5)


def test_fans_on_a_shared_axis_are_not_clipped(saturated, children):
    axes = Figure().subplots(1, 2, sharey=True)
    for name, ax in zip(("M10", "F10"), axes, strict=True):
        child = children[children["Subject"] == name]
        plots.forecast(saturated, child.iloc[2:], child.iloc[:2], ax=ax)
    low, high = axes[0].get_ylim()
    assert low < band(axes[1], 2).min() < band(axes[0], 2).max() < high


def test_chains_are_those_of_the_worst_parameter(posterior):
    trace, _ = plots.chains(posterior)
    name, term = posterior.summary()["ess_bulk"].idxmin()
    draws = posterior.idata["posterior"][name].sel({f"{name}_term": term})
    assert trace.get_ylabel() == f"{name}[{term}]"
    assert_allclose([line.get_ydata() for line in trace.lines], draws)


def test_lorelogram_draws_the_fit_over_crude_tables(association, wheeze):
    ax = plots.lorelogram(association)
    crude = [crude_log_odds_ratio(wheeze, [(j, j + k) for j in range(4 - k)]) for k in (1, 2, 3)]
    assert_allclose(points(ax), [[1, 2, 3], crude])
    lag, drawn = line(ax, "fitted")
    intercept, slope = association.params["alpha"]
    assert (lag[0], lag[-1]) == (1, 3)
    assert_allclose(drawn, intercept + slope * lag)
    assert_allclose(points(plots.lorelogram(association.model)), points(ax))


def test_crude_pairs_stand_side_by_side_at_their_lag(association, wheeze):
    x, y = points(plots.lorelogram(association, sample="pair"))
    pairs = list(zip(*np.triu_indices(4, 1), strict=True))
    assert_allclose(y, [crude_log_odds_ratio(wheeze, [pair]) for pair in pairs])
    assert x.round().tolist() == [k - j for j, k in pairs]
    assert len(set(x)) == 6


def test_lorelogram_sets_named_fits_beside_a_smooth_one(association):
    smooth = association.model.fit_smooth(df=2.5, jackknife="one-step", progressbar=False)
    ax = plots.lorelogram(smooth, sample="residuals", compare={"line": association})
    assert legend_texts(ax) == ["partial residuals", "fitted", "line"]
    lag, drawn = line(ax, "line")
    assert_allclose(drawn, np.polyval(association.params["alpha"][::-1], lag))
    x, y = points(ax)
    assert np.abs(x - x.round()).max() <= 0.3
    assert np.isin(y, smooth.partial_residuals()["value"]).all()


def test_surface_is_symmetric_with_an_empty_diagonal(association):
    drawn = plots.lorelogram_surface(association).collections[0].get_array().filled(np.nan)
    lag = np.abs(np.subtract.outer(range(4), range(4)))
    intercept, slope = association.params["alpha"]
    assert_allclose(drawn, np.where(lag == 0, np.nan, intercept + slope * lag))


def test_labels_are_neither_mathematics_nor_hidden(children):
    data = children.rename(columns={"distance": "$ per m^ in $"})
    data["Sex"] = data["Sex"].map({"Female": "$a_{$", "Male": "_b"})
    fit = bj.JointModel("`$ per m^ in $` | Subject | age ~ age + Sex", data).fit_mle()
    for ax in (plots.profiles(fit, by="Sex"), plots.curves(fit, by="Sex")[0]):
        ax.figure.savefig(io.BytesIO())
        assert [text.strip() for text in legend_texts(ax)] == [r"\$a_{\$", "_b"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit, _: plots.curves(fit, axes=Figure().subplots(1, 2)), "needs 3 axes, not 2"),
        (lambda fit, _: plots.profiles(fit, by="sex"), "Sex"),
        (lambda fit, _: plots.profiles(fit, most=0), "most must be 1 or more"),
        (lambda fit, _: plots.chains(fit), "Only a posterior"),
        (lambda fit, data: plots.forecast(fit, data), "one subject, and new has 27"),
    ],
)
def test_bad_arguments_are_explained(linear, children, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(linear, children)


def test_too_many_groups_for_the_colours_are_refused(irregular):
    with pytest.raises(ValueError, match="at most 6 values, and 't' has 3000"):
        plots.profiles(irregular, by="t")


def test_only_a_smooth_fit_has_residuals_to_show(association):
    with pytest.raises(ValueError, match="residuals"):
        plots.lorelogram(association, sample="residuals")


def test_curves_by_the_listed_values_of_a_number(children):
    data = children.assign(size=children.groupby("Subject")["distance"].transform("min"))
    fit = bj.JointModel("distance | Subject | age ~ size * age", data, covariance="cs").fit_mle()
    lines = plots.curves(fit, by="size", at={"size": [18, 25]})[0].lines
    assert [line.get_label() for line in lines] == ["18", "25"]
    at_25 = fit.marginal_means(at={"size": 25, "age": 8})["estimate"].item()
    assert lines[1].get_ydata()[0] == pytest.approx(at_25)
