"""Partial autocorrelations on Fisher's z scale (Zhang, Liu and Li 2015).

tanh(a_jk) is the correlation of visits j and k given the visits between them. The variance part
models the marginal variances.

No matrix is inverted. Let f be visit j's standardised residual given the visits back to k + 1, and
b visit k's given the visits up to j - 1. Their correlation is tanh(a_jk), so conditioning each on
the other is a hyperbolic rotation: f, b = cosh(a) f - sinh(a) b, cosh(a) b - sinh(a) f. This
lattice whitens the subject, and log det R = -2 sum log cosh(a_jk).

R is the correlation matrix. The code calls f the *forward* residual and b the *backward* one, as in
a lattice filter for a time series.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayes_jmcm.arrays import Floats, Ints, Tensor
from bayes_jmcm.compiled import vectormath
from bayes_jmcm.compiled.jit import piece
from bayes_jmcm.covariance import base
from bayes_jmcm.covariance.fisher import FisherScale
from bayes_jmcm.covariance.kernel import DETERMINANT, SLOPE, Kernel, look_back

# Rows of the kernel's table, and then of its tape. The state is each visit's latest b.
_COSH, _SINH = 2, 3
_FORWARD, _BACKWARD, _STATE = 0, 1, 2


@dataclass(frozen=True)
class PAC(base.Parametrization):
    """The parametrization by partial autocorrelations.

    The variance part is each visit's log variance. The dependence part is Fisher's z of the
    correlation of two visits, given the visits between them.
    """

    has_marginal_variances = True
    fisher_scale = FisherScale()
    dependence_label = "Fisher z of partial autocorrelation"

    @property
    def kernel(self) -> Kernel:
        return Kernel(expand, whiten, adjoint, colour, scales_rows=True)

    def cholesky(self, log_variance: Tensor, dependence: Tensor) -> Tensor:
        import pytensor
        import pytensor.tensor as pt

        sd, z = base.unpack(log_variance, dependence)
        identity, visit = base.identity_like(z), pt.arange(z.shape[-1])
        # Row l holds each visit's value with the one l + 1 before it. A negative index wraps to
        # the upper triangle, which is zero: no rotation.
        by_lag = pt.moveaxis(z[..., visit, (visit - visit[:, None] - 1) % z.shape[-1]], -2, 0)

        def rotate(a: Tensor, forward: Tensor, backward: Tensor) -> tuple[Tensor, Tensor]:
            """Take one step of the lattice for all the pairs that are equally many visits apart."""
            cosh, sinh = pt.cosh(a)[..., None], pt.sinh(a)[..., None]
            backward = pt.roll(backward, 1, axis=backward.ndim - 2)
            return cosh * forward - sinh * backward, cosh * backward - sinh * forward

        # Run on the identity, the lattice leaves the inverse of the correlation's factor.
        start = pt.zeros_like(z) + identity
        forward, _ = pytensor.scan(rotate, [by_lag], [start, start], return_updates=False)
        return sd[..., None] * pt.linalg.solve_triangular(
            forward[-1], identity, lower=True, b_ndim=2
        )

    def decompose(self, covariance: ArrayLike) -> tuple[Floats, Floats]:
        factor = base.checked_cholesky(covariance)
        variance = np.sum(factor**2, axis=-1)
        # As unit vectors, residuals have their correlation as their inner product.
        forward = backward = factor / np.sqrt(variance)[..., None]
        z, visit = np.zeros(factor.shape), np.arange(factor.shape[-1])
        for lag in visit[1:]:
            forward, backward = forward[..., 1:, :], backward[..., :-1, :]
            a = np.arctanh(np.sum(forward * backward, axis=-1, keepdims=True))
            z[..., visit[lag:], visit[:-lag]] = a[..., 0]
            cosh, sinh = np.cosh(a), np.sinh(a)
            forward, backward = cosh * forward - sinh * backward, cosh * backward - sinh * forward
        return np.log(variance), base.below_diagonal(z)


@piece
def expand(a: Floats, table: Floats) -> None:
    """A pair's factor of the determinant is sech(a), and the derivative of its log is -tanh(a)."""
    sech, slope, cosh, sinh = table[DETERMINANT], table[SLOPE], table[_COSH], table[_SINH]
    growth = cosh[: len(a)]
    vectormath.copy(growth, a)
    vectormath.exp_in_place(growth)
    for p in range(len(a)):
        rising, falling = 0.5 * cosh[p], 0.5 / cosh[p]
        cosh[p], sinh[p] = rising + falling, rising - falling
        sech[p] = 1 / (rising + falling)
        slope[p] = (falling - rising) * sech[p]


@piece
def whiten(x: Floats, widths: Ints, table: Floats, pair: int, tape: Floats, y: Floats) -> None:
    """Run the lattice, so that y_j is visit j's standardised residual given the earlier visits.

    ``kernel.py`` defines the arguments.
    """
    backward = tape[_STATE]
    for j in range(len(x)):
        forward = backward[j] = x[j]
        pair += widths[j]
        for back in range(1, widths[j] + 1):
            p, k = look_back(pair, j, back)
            cosh, sinh, b = table[_COSH, p], table[_SINH, p], backward[k]
            forward, backward[k] = cosh * forward - sinh * b, cosh * b - sinh * forward
            tape[_FORWARD, p], tape[_BACKWARD, p] = forward, backward[k]
        y[j] = forward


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
    """Reverse the rotation f' = cosh(a) f - sinh(a) b, b' = cosh(a) b - sinh(a) f.

    Its matrix is symmetric, so the gradients in (f', b') rotate to those in (f, b) in the same
    way. In the predictor, df' / da = -b' and db' / da = -f', and `whiten` has left both on the
    tape. x_j starts both f and b, so it gets the sum of their gradients.
    """
    backward_bar = tape[_STATE, : len(x)]
    vectormath.fill(backward_bar, 0.0)
    for j in range(len(x) - 1, -1, -1):
        forward_bar = bar[j]
        for back in range(widths[j], 0, -1):
            p, k = look_back(pair, j, back)
            cosh, sinh, b = table[_COSH, p], table[_SINH, p], backward_bar[k]
            a_bar[p] -= forward_bar * tape[_BACKWARD, p] + b * tape[_FORWARD, p]
            forward_bar, backward_bar[k] = (
                cosh * forward_bar - sinh * b,
                cosh * b - sinh * forward_bar,
            )
        pair -= widths[j]
        bar[j] = forward_bar + backward_bar[j]


@piece
def colour(y: Floats, widths: Ints, table: Floats, pair: int, tape: Floats, x: Floats) -> None:
    """Undo `whiten`, by solving each rotation for its incoming f, from the furthest visit in."""
    backward = tape[_STATE]
    for j in range(len(y)):
        forward = y[j]
        pair += widths[j]
        for back in range(widths[j], 0, -1):
            p, k = look_back(pair, j, back)
            cosh, sinh = table[_COSH, p], table[_SINH, p]
            forward = (forward + sinh * backward[k]) / cosh
            backward[k] = cosh * backward[k] - sinh * forward
        x[j] = backward[j] = forward
