"""The moving-average Cholesky factor (Zhang and Leng 2012; Zhang, Leng and Tang 2015, section 2.2).

Each residual is a moving average of innovations with their own variances:
r_j = d_j e_j + sum_k a_jk d_k e_k. The Cholesky factor of the covariance is (I + A) D, which is
ACD's with the scaling on the other side.

The notation is that of ``acd.py``.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bayes_jmcm.arrays import Floats, Tensor
from bayes_jmcm.covariance import base
from bayes_jmcm.covariance.acd import ACD
from bayes_jmcm.covariance.kernel import Kernel


@dataclass(frozen=True)
class MAC(base.Parametrization):
    """The moving-average Cholesky factor.

    The variance part is the log of each innovation variance. The dependence part gives the
    coefficients of the earlier innovations in each response.
    """

    dependence_scale = 2.0
    variance_label = "log innovation variance"
    dependence_label = "moving-average coefficient"

    @property
    def kernel(self) -> Kernel:
        return replace(ACD().kernel, scales_rows=False)

    def cholesky(self, log_variance: Tensor, dependence: Tensor) -> Tensor:
        sd, coefficients = base.unpack(log_variance, dependence)
        return (base.identity_like(coefficients) + coefficients) * sd[..., None, :]

    def decompose(self, covariance: ArrayLike) -> tuple[Floats, Floats]:
        factor = base.checked_cholesky(covariance)
        sd = base.diagonal(factor)
        return 2 * np.log(sd), base.below_diagonal(factor / sd[..., None, :])
