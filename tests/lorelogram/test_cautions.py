import numpy as np
import pandas as pd
import pytest

import bayes_jmcm as bj


def test_a_level_that_one_subject_has_warns(ohio):
    one = ohio["id"][ohio.groupby("id")["resp"].transform("sum") == 3].iloc[0]
    model = bj.Lorelogram("resp | id | age ~ site", ohio.assign(site=ohio["id"] == one))
    with pytest.warns(bj.SmallSampleWarning, match=r"beta\[site\]: in effect as few as 1 subject"):
        assert "beta[site]" in model.fit().problems[0]


def with_dropout(chance):
    """`chance` gives that of leaving, from the last response and the arm."""
    rng, arm = np.random.default_rng(0), np.arange(1500) % 2
    y = 1.0 * (rng.normal(size=(1500, 1)) + rng.normal(size=(1500, 5)) + arm[:, None] > 0.5)
    for visit in range(1, 5):
        y[rng.random(1500) < chance(y[:, visit - 1] == 1, arm), visit:] = np.nan
    rows = {"id": np.repeat(range(1500), 5), "t": np.tile(range(5), 1500), "arm": np.repeat(arm, 5)}
    return bj.Lorelogram("y | id | t ~ t + arm", pd.DataFrame(rows | {"y": y.ravel()}).dropna())


def test_dropout_that_follows_the_response_warns():
    with pytest.warns(bj.DataWarning, match="after a higher response.*completely at random"):
        assert with_dropout(lambda event, _: 0.15 * event).fit().problems


def test_dropout_that_follows_a_covariate_does_not():
    assert with_dropout(lambda _, arm: 0.25 * arm).fit().problems == []
