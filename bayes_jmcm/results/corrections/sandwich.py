"""Cluster-robust errors with Bell and McCaffrey's degrees of freedom, as in clubSandwich.

The fitted covariance is the working model. Several rows are tested by the approximation to
Hotelling's distribution of Pustejovsky and Tipton (2018).
"""

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.model.groupings import summing_matrix
from bayes_jmcm.results.corrections.base import Correction
from bayes_jmcm.results.corrections.whole_covariance import WholeCovariance

# A residual with less than this share of its variance left is fitted exactly.
_EXHAUSTED = 1e-10


class Sandwich(Correction):
    """The cluster-robust covariance of the mean: CR2 if `is_unbiased`, and otherwise CR0.

    CR0 uses the residuals as they are, and is biased downward. CR2 rescales each cluster's
    residuals, so that it is unbiased if the working model is right.

    Attributes
    ----------
    design : shape (responses, p)
        The whitened design, with orthonormal columns.
    weights : shape (responses, p)
        Multiplied by the whitened residuals and summed by cluster, these give the adjusted scores.
    gls_root : shape (p, p)
        A matrix R such that R R' is the inverse of X' V^-1 X, which is the sandwich's bread.
    summing : sparse, shape (clusters, responses)
        The matrix that sums by cluster.
    """

    def __init__(self, whole: WholeCovariance, is_unbiased: bool) -> None:
        core = whole.core
        residual = core.design.response - core.process.mean(whole.point)
        whitened = np.column_stack([core.mean.basis, residual])
        advice = "Use robust(), or the model-based standard errors."
        batches = whole.by_cluster("a corrected sandwich", advice)
        roots = [np.linalg.cholesky(blocks) for blocks in whole.matrices(batches, whole.point)]
        for batch, root in zip(batches, roots, strict=True):
            whitened[batch.rows] = np.linalg.solve(root, whitened[batch.rows])
        self.design, triangle = np.linalg.qr(whitened[:, :-1])
        self.gls_root, self.weights = np.linalg.inv(triangle), self.design.copy()
        if is_unbiased:
            for batch, root in zip(batches, roots, strict=True):
                cluster_design = self.design[batch.rows]
                self.weights[batch.rows] = _adjustment(cluster_design, root) @ cluster_design
        subject = core.study.visits.subject[core.study.observed]
        self.summing = summing_matrix(core.clusters.of_subject[subject])
        meat = np.linalg.qr(self.summing @ (self.weights * whitened[:, -1:]), mode="r")
        # With fewer clusters than coefficients, columns of zeros keep the root square.
        self.root = self.gls_root @ np.pad(meat.T, ((0, 0), (0, len(triangle) - len(meat))))

    def df(self, rows: Floats) -> Floats:
        return np.array([self._hotelling_df(row[None]) for row in rows])

    def jointly(self, rows: Floats) -> tuple[float, float]:
        """Return the multiplier and df that turn Hotelling's T^2 / q into an F statistic."""
        df = self._hotelling_df(rows)
        return (df - len(rows) + 1) / df, df - len(rows) + 1

    def _hotelling_df(self, rows: Floats) -> float:
        """Return the df of the Wishart distribution that matches the sandwich for these q rows.

        The rows are standardised so that their sandwich has expectation I under the working model.
        The df are then q (q + 1) over the summed variances of its entries, or NaN if the
        expectation is singular.

        Let W_i be cluster i's weights for the rows, X_i its `design`, and F_i = W_i' X_i, which is
        `fitted`. The scores of clusters i and j have the covariance P_ij = -F_i F_j', plus W_i' W_i
        if i = j. The expectation is the sum of the P_ii. For normal errors, the summed variances
        are the sum over i and j of tr(P_ij P_ij) + tr(P_ij)^2.
        """
        weights = self.weights @ (rows @ self.gls_root).T
        fitted = self._by_cluster(weights, self.design)
        expected = weights.T @ weights - np.einsum("isp,itp->st", fitted, fitted)
        values, vectors = np.linalg.eigh(expected)
        if values[0] <= _EXHAUSTED * np.sum(weights**2) / len(rows):
            return np.nan
        standardiser = vectors / np.sqrt(values)
        weights, fitted = weights @ standardiser, standardiser.T @ fitted
        # The first sum has the terms within each cluster. The loop adds those of every pair of
        # clusters, including a cluster with itself, which the first sum therefore subtracts.
        absorbed = fitted @ fitted.mT
        remaining = self._by_cluster(weights, weights) - absorbed
        variance = sum(
            sign * (np.sum(blocks**2) + np.sum(np.trace(blocks, axis1=1, axis2=2) ** 2))
            for sign, blocks in ((1, remaining), (-1, absorbed))
        )
        for s in range(len(rows)):
            across = fitted[:, s].T @ fitted.transpose(1, 0, 2)
            variance += np.sum(across * (across + across.mT))
        return float(len(rows) * (len(rows) + 1) / variance)

    def _by_cluster(self, left: Floats, right: Floats) -> Floats:
        """Each cluster's ``left.T @ right``."""
        return np.stack([self.summing @ (column[:, None] * right) for column in left.T], axis=1)


def _adjustment(design: Floats, root: Floats) -> Floats:
    """Return the transpose of each cluster's CR2 adjustment, on the whitened scale.

    The adjustment rescales residuals so that, if the working model is right, they have the working
    covariance ``root @ root.T``, and not the smaller one that fitting leaves them.

    It is G (G (I - H) G)^-1/2, where G is ``root.T @ root`` and H is the cluster's block of the hat
    matrix, ``design @ design.T``. Directions that the mean fits exactly are left out of the
    inverse.
    """
    gram = root.mT @ root
    values, vectors = np.linalg.eigh(np.eye(design.shape[1]) - design @ design.mT)
    residual_root = vectors * np.sqrt(np.where(values > _EXHAUSTED, values, 0))[:, None]
    # Take the inverse square root by an SVD of a factor. The eigenvalues of the matrix itself scale
    # as the fourth powers of the sds, and would lose precision.
    axes, singular, _ = np.linalg.svd(gram @ residual_root)
    is_kept = np.arange(values.shape[1]) < np.sum(values > _EXHAUSTED, axis=1, keepdims=True)
    return gram @ (axes * is_kept[:, None] / np.where(is_kept, singular, 1)[:, None]) @ axes.mT
