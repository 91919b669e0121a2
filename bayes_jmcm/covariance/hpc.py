"""Hyperspherical coordinates of the Cholesky factor (Zhang, Leng and Tang 2015, section 2.3).

Row j of the Cholesky factor T of the correlation matrix is a unit vector, given by its angles:
T_jk = cos a_jk prod_{l<k} sin a_jl, and T_jj = prod_{l<j} sin a_jl. The factor of the covariance
is D T, and the variance part models the marginal variances.

In nested form, row j reads x_j = c_1 y_1 + s_1 (c_2 y_2 + s_2 (... + s_{j-1} y_j)), so the kernel
peels off one bracket for each pair and never forms T.

Here a_jk is the angle of visits j and k, and D is diagonal with the sds. x holds the standardised
residuals and y the uncorrelated innovations, and c_k and s_k are the cosine and sine of a_jk.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayes_jmcm.arrays import Floats, Ints, Tensor
from bayes_jmcm.compiled import vectormath
from bayes_jmcm.compiled.jit import piece
from bayes_jmcm.covariance import base
from bayes_jmcm.covariance.fisher import Angle, Ratio
from bayes_jmcm.covariance.kernel import DETERMINANT, SLOPE, Kernel, look_back
from bayes_jmcm.errors import check_choice

# Rows of the kernel's table. The link's slope is the angle's derivative in the predictor.
_COSECANT, _COTANGENT, _LINK_SLOPE = 2, 3, 4

# An angle this close to 0 or pi leaves a visit under 1% of its variance, given the earlier ones.
_NEAR_THE_EDGE = 0.1
_USE_THE_BOUNDED_LINK = 'Use the bounded link, covariance=bj.HPC(link="arctan").'


@dataclass(frozen=True)
class HPC(base.Parametrization):
    """The hyperspherical parametrization of the correlation's Cholesky factor.

    The variance part is each visit's log variance, and the dependence part is an angle for each
    pair of visits. A right angle means no dependence, and a smaller one a higher correlation.

    Parameters
    ----------
    link : {"identity", "arctan"}
        With ``"identity"`` the dependence predictor is the angle, as in the papers. With
        ``"arctan"`` the angle is pi / 2 + arctan(predictor), and can't leave (0, pi).
    """

    link: str = "identity"

    has_marginal_variances = True
    skips_later_visits = True

    def __post_init__(self) -> None:
        check_choice("link", self.link, ("identity", "arctan"))
        if self.link == "identity":
            settings = {
                "independence": math.pi / 2,
                "dependence_scale": 0.5,
                "dependence_label": "angle",
                "fisher_scale": Angle(),
            }
        else:
            settings = {
                "dependence_scale": 3.0,
                "dependence_label": "tan(angle - pi/2)",
                "fisher_scale": Ratio(),
            }
        # The dataclass is frozen, so its attributes can't be assigned in the usual way.
        vars(self).update(settings)

    @property
    def kernel(self) -> Kernel:
        expand = expand_angles if self.link == "identity" else expand_tangents
        return Kernel(expand, whiten, adjoint, colour, scales_rows=True)

    def cholesky(self, log_variance: Tensor, dependence: Tensor) -> Tensor:
        import pytensor.tensor as pt

        sd, predictor = base.unpack(log_variance, dependence, fill=self.independence)
        angle = predictor if self.link == "identity" else math.pi / 2 + pt.arctan(predictor)
        sine, identity = pt.sin(angle), base.identity_like(angle)
        sines_before = pt.cumprod(sine, axis=-1) / sine
        factor = sines_before * (pt.tril(pt.cos(angle), -1) + identity)
        # An angle outside (0, pi) makes a diagonal entry negative. Turning that column round gives
        # the Cholesky factor of the same matrix.
        return sd[..., None] * factor * pt.sign((factor * identity).sum(-2, keepdims=True))

    def decompose(self, covariance: ArrayLike) -> tuple[Floats, Floats]:
        factor = base.checked_cholesky(covariance)
        # Entry (j, k) of the factor is the side adjacent to the angle a_jk, and the length of the
        # rest of row j is the opposite side. The whole row's squared length is the variance.
        from_here_on = np.cumsum(factor[..., ::-1] ** 2, axis=-1)[..., ::-1]
        adjacent = base.below_diagonal(factor)
        opposite = np.sqrt(base.below_diagonal(np.roll(from_here_on, -1, axis=-1)))
        predictor = (
            np.arctan2(opposite, adjacent) if self.link == "identity" else -adjacent / opposite
        )
        return np.log(from_here_on[..., 0]), predictor

    def cautions(self, dependence: Floats) -> list[str]:
        if self.link != "identity" or np.all((dependence > 0) & (dependence < math.pi)):
            return []
        return [
            f"The fitted angles run from {dependence.min():.3g} to {dependence.max():.3g}, outside "
            f"(0, pi), where an angle no longer identifies a correlation. {_USE_THE_BOUNDED_LINK}"
        ]

    def explain_failure(self, dependence: Floats) -> list[str]:
        # Rounding decides on which side of the singularity an optimiser stops.
        margin = np.minimum(dependence, math.pi - dependence).min()
        if self.link != "identity" or not 0 < margin < _NEAR_THE_EDGE:
            return []
        return [
            f"The fitted angles run from {dependence.min():.3g} to {dependence.max():.3g}, near "
            f"the edge of (0, pi), where the covariance is singular. {_USE_THE_BOUNDED_LINK}"
        ]


@piece
def expand_angles(a: Floats, table: Floats) -> None:
    """A pair's factor of the determinant is sin(a), and the derivative of its log is cot(a)."""
    vectormath.sin_csc_cot(a, table[DETERMINANT], table[_COSECANT], table[_COTANGENT])
    vectormath.copy(table[SLOPE], table[_COTANGENT, : len(a)])
    vectormath.fill(table[_LINK_SLOPE, : len(a)], 1.0)


@piece
def expand_tangents(a: Floats, table: Floats) -> None:
    """The angle pi / 2 + arctan(a) has the cotangent -a, and the derivative 1 / (1 + a^2)."""
    for p in range(len(a)):
        table[_COSECANT, p] = math.sqrt(1 + a[p] ** 2)
        table[_COTANGENT, p] = -a[p]
        table[DETERMINANT, p] = 1 / table[_COSECANT, p]
        table[_LINK_SLOPE, p] = table[DETERMINANT, p] ** 2
        table[SLOPE, p] = -a[p] * table[_LINK_SLOPE, p]


@piece
def whiten(x: Floats, widths: Ints, table: Floats, pair: int, tape: Floats, y: Floats) -> None:
    """Solve T y = x, by opening the brackets of each row from the outside in.

    ``kernel.py`` defines the arguments.
    """
    for j in range(len(x)):
        bracket = x[j]
        pair += widths[j]
        for back in range(widths[j], 0, -1):
            p, k = look_back(pair, j, back)
            bracket = tape[0, p] = table[_COSECANT, p] * bracket - table[_COTANGENT, p] * y[k]
        y[j] = bracket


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
    """Reverse the step b' = csc(a) b - cot(a) y_k, which opens one bracket of row j.

    Its derivatives are csc(a) in b, -cot(a) in y_k, and in the angle
    csc(a)^2 y_k - csc(a) cot(a) b = y_k - cot(a) b'. `whiten` has left each b' on the tape.
    """
    for j in range(len(x) - 1, -1, -1):
        bracket_bar = bar[j]
        for back in range(1, widths[j] + 1):
            p, k = look_back(pair, j, back)
            cotangent = table[_COTANGENT, p]
            a_bar[p] += bracket_bar * (y[k] - cotangent * tape[0, p]) * table[_LINK_SLOPE, p]
            bar[k] -= bracket_bar * cotangent
            bracket_bar *= table[_COSECANT, p]
        pair -= widths[j]
        bar[j] = bracket_bar


@piece
def colour(y: Floats, widths: Ints, table: Floats, pair: int, tape: Floats, x: Floats) -> None:
    """Set x = T y, by closing the brackets of each row from the inside out."""
    for j in range(len(y)):
        x[j] = y[j]
        pair += widths[j]
        for back in range(1, widths[j] + 1):
            p, k = look_back(pair, j, back)
            x[j] = (x[j] + table[_COTANGENT, p] * y[k]) / table[_COSECANT, p]
