"""Whiten a compiled posterior by its average over some draws, in place of its shape at the mode.

`_unwhiten` in ``density.py`` defines the *step*, the gradient and the curvature that this replaces.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from bayes_jmcm.arrays import Floats
from bayes_jmcm.inference import density
from bayes_jmcm.inference.direct import Direct, block_ends
from bayes_jmcm.inference.direct_mixture import Compiled

# The number of draws at which `rewhitened` takes the curvature, and its finite-difference step in
# posterior sds.
_CURVATURE_DRAWS, _DIFFERENCE_STEP = 16, 1e-4
# The least curvature that it allows in any direction, in units of the posterior's precision.
_LEAST_CURVATURE = 0.05


def rewhitened(direct: Compiled, points: Floats, orthogonal_size: int) -> tuple[Compiled, Floats]:
    """Return the same posterior, whitened by its average gradient and curvature over `points`.

    `points` are draws with shape (chains, draws, parameters). The second result has each
    chain's last point in the new whitening. The first `orthogonal_size` coordinates are
    whitened apart from the others, which saves most of the work of each factorisation.
    """
    if isinstance(direct, Direct):
        return _rewhitened(direct, points, orthogonal_size)
    # Each component is averaged over the same points, which keeps their whitenings alike.
    moved = [_rewhitened(component, points, orthogonal_size) for component in direct.components]
    likeliest = direct.responsibilities(points[:, -1]).sum(axis=0).argmax()
    return replace(direct, components=tuple(each for each, _ in moved)), moved[likeliest][1]


def _rewhitened(direct: Direct, points: Floats, orthogonal_size: int) -> tuple[Direct, Floats]:
    """Do the work of `rewhitened` for a posterior whose prior has no mixture."""
    arrays, count, size = direct.arrays, len(direct.arrays.kinds), len(direct.prior.mean)
    steps = np.apply_along_axis(partial(_step, direct), -1, points)
    draws = np.concatenate([steps, points[..., count + size :]], axis=-1)
    draws = draws.reshape(-1, draws.shape[-1])
    # With no scales, the density is a function of the step, and leaves the learned priors out.
    unscaled = arrays._replace(kinds=arrays.kinds[:0], sigma=arrays.sigma[:0])

    def gradient_at(draw: Floats) -> Floats:
        return density.compiled()(np.array(draw), True, unscaled)[1][:size]

    mean, sd = draws.mean(axis=0)[:size], draws.std(axis=0)[:size]
    curvature = _average_curvature(gradient_at, draws, sd)
    if not (sd.all() and np.isfinite(curvature).all()):
        return direct, points[:, -1]
    rows, matrices = arrays.by_coordinate.copy(), arrays.matrices.copy()
    preconditioner = matrices[density.PRECONDITIONER]
    split = orthogonal_size if count else 0
    blocks = [curvature[:split, :split], curvature[split:, split:]]
    curvature = block_diag(*map(_positive_definite, blocks)) / np.outer(sd, sd)
    if count:
        matrices[density.CURVATURE] = curvature
        rows[density.GRADIENT] = np.mean(list(map(gradient_at, draws)), 0) + curvature @ mean
        last_steps = steps[:, -1]
    else:
        # With no learned scale the whitening is the same everywhere, and so is applied now.
        factor = np.linalg.cholesky(curvature)
        rows[density.CENTRE] += preconditioner @ mean
        preconditioner[:] = preconditioner @ np.linalg.inv(factor).T
        last_steps = (steps[:, -1] - mean) @ factor
    links = arrays.links.copy()
    links[density.BLOCK_END] = block_ends((preconditioner != 0) | (curvature != 0))
    arrays = arrays._replace(by_coordinate=rows, matrices=matrices, links=links)
    moved = replace(direct, arrays=arrays)
    return moved, np.array(list(map(partial(_with_step, moved), points[:, -1], last_steps)))


def _step(direct: Direct, point: Floats) -> Floats:
    """Return a point's step from the centre, in the preconditioner's units."""
    values = density.compiled()(np.array(point, float), False, direct.arrays)[1]
    return values[-len(direct.prior.mean) :]


def _with_step(direct: Direct, point: Floats, step: Floats) -> Floats:
    """Return the point with its whitened values changed to give this `step`."""
    count = len(direct.arrays.kinds)
    changes = np.eye(len(step), len(point), count)
    # Given the scales, the step is an affine function of the whitened values.
    current = _step(direct, point)
    matrix = np.column_stack([_step(direct, point + change) - current for change in changes])
    return point + np.linalg.solve(matrix, step - current) @ changes


def _average_curvature(
    gradient_at: Callable[[Floats], Floats], draws: Floats, sd: Floats
) -> Floats:
    """Return the negative Hessian averaged over some of the `draws`, in units of their `sd`."""
    changes = _DIFFERENCE_STEP * sd[:, None] * np.eye(len(sd), draws.shape[1])
    hessians = []
    for draw in draws[np.linspace(0, len(draws) - 1, _CURVATURE_DRAWS, dtype=int)]:
        moved = np.array([gradient_at(draw + change) for change in changes])
        hessians.append((moved - gradient_at(draw)) * sd / _DIFFERENCE_STEP)
    average = np.mean(hessians, axis=0)
    return -(average + average.T) / 2


def _positive_definite(curvature: Floats) -> Floats:
    """Return the matrix with its eigenvalues raised to `_LEAST_CURVATURE` where they are lower."""
    eigenvalues, vectors = np.linalg.eigh(curvature)
    return (vectors * np.maximum(eigenvalues, _LEAST_CURVATURE)) @ vectors.T
