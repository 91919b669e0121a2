import numpy as np
import pytest
from scipy import stats

import bayes_jmcm as bj

TRUTH, ESTIMATE = np.array([[2.0, 0.6], [0.6, 1.0]]), np.array([[1.0, -0.2], [-0.2, 3.0]])


def test_losses_follow_their_definitions():
    ratios = np.linalg.eigvals(np.linalg.solve(TRUTH, ESTIMATE)).real
    assert bj.entropy_loss(TRUTH, ESTIMATE) == pytest.approx(np.sum(ratios - np.log(ratios) - 1))
    assert bj.quadratic_loss(TRUTH, ESTIMATE) == pytest.approx(np.sum((ratios - 1) ** 2))


def test_kl_divergence_is_the_mean_log_density_ratio():
    p, q = stats.multivariate_normal([0, 1], TRUTH), stats.multivariate_normal([1, 0], ESTIMATE)
    # These four points have p's first two moments, and the ratio is quadratic.
    points = p.mean + np.sqrt(2) * np.vstack(
        [np.linalg.cholesky(TRUTH).T * sign for sign in (1, -1)]
    )
    assert bj.kl_divergence(p.mean, TRUTH, q.mean, ESTIMATE) == pytest.approx(
        np.mean(p.logpdf(points) - q.logpdf(points))
    )
