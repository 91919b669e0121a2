import arviz as az
import numpy as np
import pytest
from scipy import optimize, special

import bayes_jmcm as bj
from tests import dense

QUIET = {"random_seed": 1, "progressbar": False}


@pytest.mark.parametrize("cuts", [[1], [1, 2]], ids=["binary", "ordinal"])
def test_with_a_weak_prior_it_has_the_pairwise_maximum_and_its_sandwich(cuts):
    wide = bj.datasets.load("respdis").clip(upper=max(cuts) + 1)
    visit = np.repeat(range(4), len(cuts))
    y = np.repeat(wide.iloc[:, :4].to_numpy(), len(cuts), axis=1) > np.tile(cuts, 4)
    first, second = np.nonzero(visit[:, None] < visit)

    def by_subject(parameters):
        effect, level, slope, *cutpoints = parameters
        p = special.expit(effect * wide[["trt"]].to_numpy() - np.tile(cutpoints, 4))
        u, v = p[:, first], p[:, second]
        both = dense.plackett(u, v, np.exp(level + slope * (visit[second] - visit[first])))
        table = [1 - u - v + both, v - both, u - both, both]
        return np.log(np.choose(2 * y[:, first] + y[:, second], table)).sum(axis=1)

    start = [0, 2, 0, *np.subtract(cuts, 2)]
    best = optimize.root(lambda x: dense.gradient(by_subject, x, 1e-4).sum(axis=1), start).x
    hessian = dense.gradient(lambda x: dense.gradient(by_subject, x, 1e-4).sum(axis=1), best, 1e-4)
    error = np.linalg.norm(np.linalg.solve(hessian, dense.gradient(by_subject, best)), axis=1)

    model = bj.Lorelogram("y | id | time ~ trt | lag", bj.to_long(wide))
    table = model.sample(None, **QUIET).summary().query("parameter == 'alpha' or term == 'trt'")
    assert np.all(np.abs(table["estimate"] - best[:3]) < 0.2 * error[:3])
    assert table["sd"].iloc[0] == pytest.approx(error[0], rel=0.12)
    # The adjustment never narrows the pairwise likelihood, so it may stay wider than the sandwich.
    unadjusted = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert np.all(table["sd"] > 0.95 * np.maximum(error, unadjusted)[:3])
    assert np.all(table["sd"] < 1.05 * np.hypot(error, unadjusted)[:3])


def test_learned_shrinkage_on_madras_answers_state_or_trait(madras):
    model = bj.Lorelogram(
        "thought | id | month ~ ns(month, knots=[3, 7]) + female | ns(lag, knots=[2, 5, 8])", madras
    )
    posterior = model.sample(**QUIET)
    assert az.summary(posterior.idata, round_to="none")["r_hat"].max() < 1.01
    curve = posterior.curve()
    assert curve["sd"][11] < model.sample(0.0, **QUIET).curve()["sd"][11]
    assert posterior.prob_exceeds(6, curve["lower"][6]) == pytest.approx(0.975, abs=1e-3)
    assert posterior.prob_exceeds(1, 2) > 0.99 > 0.05 > posterior.prob_exceeds(8, 2)


def test_priors_keep_a_separated_coefficient_finite(ohio):
    model = bj.Lorelogram("resp | id | age ~ smoke", ohio.assign(resp=ohio["resp"] * ohio["smoke"]))
    table = model.sample(None, target_accept=0.99, **QUIET).summary()
    assert 3 < table.loc[("beta", "smoke"), "lower"] < table.loc[("beta", "smoke"), "upper"] < 30


def test_a_number_of_draws_in_the_strengths_place_is_pointed_out(ohio):
    model = bj.Lorelogram("resp | id | age ~ smoke | lag", ohio)
    with pytest.warns(UserWarning, match=r"sample\(300\) sets the strength"):
        posterior = model.sample(300, **QUIET)
    assert posterior.params["alpha"].equals(model.sample(shrinkage=300, **QUIET).params["alpha"])
    with pytest.raises(ValueError, match="no likelihood"):
        posterior.to_arviz()
