import formulaic
import numpy as np
import pandas as pd
import pytest

import bayes_jmcm as bj
from bayes_jmcm.arrays import nearest_in_run


@pytest.mark.parametrize("seed", range(25))
def test_any_sum_of_products_has_formulaics_own_columns(seed):
    rng, rows = np.random.default_rng(seed), 600
    frame = pd.DataFrame(
        {"id": np.arange(rows) // 3, "time": np.arange(rows) % 3}
        | {name: rng.normal(size=rows) for name in "yxz"}
        | {name: rng.choice(list("pqrs")[: rng.integers(2, 5)], rows) for name in "abc"}
    )
    products = [rng.choice(list("abcxz"), rng.integers(1, 4), replace=False) for _ in range(3)]
    terms = " + ".join([str(seed % 2), *(":".join(product) for product in products)])
    expected = formulaic.model_matrix(terms, frame)
    found = bj.JointModel(f"y | id | time ~ {terms}", frame).design.as_written()["beta"]
    assert list(found) == list(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_a_gap_takes_the_next_place_of_its_own_run_or_else_the_last():
    present = np.array([0, 1, 0, 1, 0, 0, 0, 0, 1], dtype=bool)
    assert nearest_in_run(present, np.array([5, 2, 2])).tolist() == [1, 1, 3, 3, 3, -1, -1, 8, 8]
