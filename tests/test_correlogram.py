import numpy as np

import bayes_jmcm as bj


def test_the_variogram_is_half_the_mean_squared_difference(orthodont):
    table = bj.variogram("distance | Subject | age ~ C(age)", orthodont)
    wide = orthodont.pivot(index="Subject", columns="age", values="distance")
    residual = (wide - wide.mean()).to_numpy()
    expected = np.array([np.mean((residual[:, k:] - residual[:, :-k]) ** 2) / 2 for k in (1, 2, 3)])
    assert table["pairs"].to_dict() == {2: 81, 4: 54, 6: 27}
    np.testing.assert_allclose(table["variogram"], expected)
    np.testing.assert_allclose(table["correlogram"], 1 - expected / residual.var())
