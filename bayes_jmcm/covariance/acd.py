"""The alternative Cholesky decomposition (Chen and Dunson 2003; Maadooliat et al. 2013).

Each standardised residual is a moving average of the innovations so far:
r_j / d_j = e_j + sum_k a_jk e_k. The Cholesky factor of the covariance is D (I + A), so the
correlations do not depend on the variance part.

Here a_jk is the dependence predictor of visits j and k < j, and A is the matrix of those. The
innovations e_j are uncorrelated with unit variance, D is diagonal with the d_j, and the variance
part models log d_j^2.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayes_jmcm.arrays import Floats, Ints, Tensor
from bayes_jmcm.compiled.jit import piece
from bayes_jmcm.covariance import base
from bayes_jmcm.covariance.fisher import Ratio
from bayes_jmcm.covariance.kernel import COEFFICIENT, Kernel, expand_coefficients, look_back


@dataclass(frozen=True)
class ACD(base.Parametrization):
    """The alternative Cholesky decomposition.

    The variance part is the log of each innovation variance. The dependence part gives the
    moving-average coefficients of the standardised response.
    """

    dependence_scale = 2.0
    variance_label = "log innovation variance"
    fisher_scale = Ratio()
    dependence_label = "moving-average coefficient"

    @property
    def kernel(self) -> Kernel:
        return Kernel(expand_coefficients, whiten, adjoint, colour, scales_rows=True)

    def cholesky(self, log_variance: Tensor, dependence: Tensor) -> Tensor:
        sd, coefficients = base.unpack(log_variance, dependence)
        return sd[..., None] * (base.identity_like(coefficients) + coefficients)

    def decompose(self, covariance: ArrayLike) -> tuple[Floats, Floats]:
        factor = base.checked_cholesky(covariance)
        sd = base.diagonal(factor)
        return 2 * np.log(sd), base.below_diagonal(factor / sd[..., None])


@piece
def whiten(x: Floats, widths: Ints, table: Floats, pair: int, tape: Floats, y: Floats) -> None:
    """Solve (I + A) y = x by forward substitution. ``kernel.py`` defines the arguments."""
    for j in range(len(x)):
        innovation = x[j]
        pair += widths[j]
        for back in range(widths[j], 0, -1):
            p, k = look_back(pair, j, back)
            innovation -= table[COEFFICIENT, p] * y[k]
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
    """Reverse y_j = x_j - sum_k a_jk y_k.

    Once the later rows have added to it, bar_j is the whole gradient in y_j, and so in x_j. It
    passes -bar_j y_k to a_jk, and -bar_j a_jk to y_k.
    """
    for j in range(len(x) - 1, -1, -1):
        innovation_bar = bar[j]
        for back in range(1, widths[j] + 1):
            p, k = look_back(pair, j, back)
            a_bar[p] -= innovation_bar * y[k]
            bar[k] -= innovation_bar * table[COEFFICIENT, p]
        pair -= widths[j]


@piece
def colour(y: Floats, widths: Ints, table: Floats, pair: int, tape: Floats, x: Floats) -> None:
    """Set x = (I + A) y, which undoes `whiten`."""
    for j in range(len(y)):
        x[j] = y[j]
        pair += widths[j]
        for back in range(widths[j], 0, -1):
            p, k = look_back(pair, j, back)
            x[j] += table[COEFFICIENT, p] * y[k]
