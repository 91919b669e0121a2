"""The modified Cholesky decomposition (Pourahmadi 1999; Pan and Pan 2017, section 2.2).

Each residual is regressed on the earlier ones: r_j = sum_k a_jk r_k + d_j e_j. The Cholesky factor
of the covariance is (I - A)^-1 D, and the variance part models log d_j^2.

Here a_jk is the dependence predictor of visits j and k < j, and A is the matrix of those. The
innovations e_j are uncorrelated with unit variance, and D is diagonal with the d_j.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayes_jmcm.arrays import Floats, Ints, Tensor
from bayes_jmcm.compiled.jit import piece
from bayes_jmcm.covariance import base
from bayes_jmcm.covariance.kernel import COEFFICIENT, Kernel, expand_coefficients, look_back


@dataclass(frozen=True)
class MCD(base.Parametrization):
    """The modified Cholesky decomposition, which regresses each response on the earlier ones.

    The dependence part gives those autoregressive coefficients. The variance part is the log of the
    innovation variance, which is what the regression leaves.
    """

    variance_label = "log innovation variance"
    dependence_label = "autoregressive coefficient"

    @property
    def kernel(self) -> Kernel:
        return Kernel(expand_coefficients, whiten, adjoint, colour, scales_rows=False)

    def cholesky(self, log_variance: Tensor, dependence: Tensor) -> Tensor:
        import pytensor.tensor as pt

        sd, coefficients = base.unpack(log_variance, dependence)
        identity = base.identity_like(coefficients)
        unit = pt.linalg.solve_triangular(identity - coefficients, identity, lower=True, b_ndim=2)
        return unit * sd[..., None, :]

    def decompose(self, covariance: ArrayLike) -> tuple[Floats, Floats]:
        factor = base.checked_cholesky(covariance)
        sd = base.diagonal(factor)
        return 2 * np.log(sd), -base.below_diagonal(np.linalg.inv(factor / sd[..., None, :]))


@piece
def whiten(x: Floats, widths: Ints, table: Floats, pair: int, tape: Floats, y: Floats) -> None:
    """Set y = (I - A) x, the errors of the regressions. ``kernel.py`` defines the arguments."""
    for j in range(len(x)):
        innovation = x[j]
        pair += widths[j]
        for back in range(widths[j], 0, -1):
            p, k = look_back(pair, j, back)
            innovation -= table[COEFFICIENT, p] * x[k]
        y[j] = innovation


@piece
def adjoint(
    x: Floats,
    y: Floats,
    widths: Ints,
    table: Floats,
    pair: int,
    tape: Floats,
    bar: Floats,
    a_bar: Floats,
) -> None:
    """Reverse y_j = x_j - sum_k a_jk x_k.

    Row j passes -y_bar_j x_k to a_jk, and -y_bar_j a_jk to x_k. It needs y_bar_j as it came in,
    and only later rows overwrite that, so the loop runs forwards.
    """
    for j in range(len(x)):
        pair -= widths[j]
    for j in range(len(x)):
        innovation_bar = bar[j]
        pair += widths[j]
        for back in range(widths[j], 0, -1):
            p, k = look_back(pair, j, back)
            a_bar[p] -= innovation_bar * x[k]
            bar[k] -= innovation_bar * table[COEFFICIENT, p]


@piece
def colour(y: Floats, widths: Ints, table: Floats, pair: int, tape: Floats, x: Floats) -> None:
    """Solve (I - A) x = y by forward substitution, which undoes `whiten`."""
    for j in range(len(y)):
        x[j] = y[j]
        pair += widths[j]
        for back in range(widths[j], 0, -1):
            p, k = look_back(pair, j, back)
            x[j] += table[COEFFICIENT, p] * x[k]
