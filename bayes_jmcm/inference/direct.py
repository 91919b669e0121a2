"""A model's posterior as arrays for the compiled density, which needs no PyTensor graph.

This is used unless the user has added to ``pymc_model``, or a prior needs PyMC.

A *point* is the sampler's unconstrained vector. It holds the learned scales of any shrinkage priors
(``priors/learned.py``), then the whitened prior coordinates (``priors/joint_prior.py``), and last
log nu if that is estimated. Whitening centres the coordinates at the mode and scales them by the
information there, so that their posterior is near standard normal.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from bayes_jmcm.arrays import Bools, Floats, Ints
from bayes_jmcm.compiled.jit import compile_callback, fingerprint, with_globals
from bayes_jmcm.compiled.pointers import Bound, caller, signature_key
from bayes_jmcm.covariance.fisher import Angle, Ratio
from bayes_jmcm.inference import density
from bayes_jmcm.inference.mode import Mode, Quadratic
from bayes_jmcm.priors.cells import NormalInZ
from bayes_jmcm.priors.compiled_priors import as_gamma, as_student
from bayes_jmcm.priors.gaps import HalfNormalGaps
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.learned import PENALTY, Graded
from bayes_jmcm.priors.marginal import FlatNu, Marginal

# The density's transform for each kind of predictor that can have a prior in Fisher's z.
_IN_Z = {Angle: density.ANGLE, Ratio: density.RATIO}
# Chains start within 1 of the mode in each whitened value, or within this if scales are learned.
# A wider start can then lie behind a singular correlation matrix, from where a chain never returns.
_SCATTER_WITH_SCALES = 0.3
# The most times that a chain's scatter about the mode is halved, to find a finite density.
_HALVINGS = 20


class Variable(NamedTuple):
    """Draws with shape (chains, draws, ...), and for a vector its dimension and labels."""

    values: Floats
    dimension: str | None = None
    labels: Any = None


@dataclass(frozen=True, eq=False)
class Direct:
    """The log posterior of one model, evaluated by the compiled function in ``density.py``.

    Attributes
    ----------
    prior : JointPrior
        The prior on every parameter but nu.
    nu : float or Marginal
        The t family's degrees of freedom if they are fixed, and otherwise their prior. Other
        families have infinity.
    arrays : density.Arrays
        The prior, the whitening and the likelihood's address, as the compiled density reads them.
    start : shape (parameters,)
        The sampler's point at the mode.
    places : list of int
        The position in a point of each learned group's first scale. A learned group is a set of
        coordinates that share a shrinkage prior, and its first scale is the overall one.
    likelihood : Bound
        The compiled likelihood with its data. `arrays` has only its address, so this reference
        keeps its memory from being freed.
    """

    prior: JointPrior
    nu: float | Marginal
    arrays: density.Arrays
    start: Floats
    places: list[int]
    likelihood: Bound

    @staticmethod
    def can_hold(prior: JointPrior, nu: float | Marginal) -> bool:
        """Return whether the compiled density implements all these priors. Others need PyMC.

        It implements the normal and shrinkage priors, so only nu's prior and `prior.marginals` need
        checking. The first must have the form of a gamma density. Each of the others must be the
        half-normal prior on the gaps between ordinal cutpoints, a case of the t or half-t
        distribution, or a normal prior on Fisher's z of angles or ratios.
        """
        return (isinstance(nu, float) or as_gamma(nu) is not None) and all(
            isinstance(marginal, HalfNormalGaps)
            or as_student(marginal) is not None
            or (isinstance(marginal, NormalInZ) and type(marginal.scale) in _IN_Z)
            for _, marginal in prior.marginals
        )

    @classmethod
    def of(cls, likelihood: Bound, prior: JointPrior, nu: float | Marginal, mode: Mode) -> "Direct":
        """Pack the prior, and the whitening about the `mode`, into the density's arrays.

        The priors must pass `can_hold`. `density.Arrays` describes the layout.
        """
        size = len(prior.mean)
        # This approximation leaves out log nu, which is not whitened.
        quadratic = mode.quadratic(size)
        # `rows` becomes `Arrays.by_coordinate`. A link of -1 means that there is no such scale.
        # `in_z` is the precision matrix of the priors that are normal in Fisher's z.
        rows, links, in_z = np.zeros((8, size)), np.full((5, size), -1), np.zeros((size, size))
        rows[density.MEAN], rows[density.PRECISION] = prior.mean, prior.precision
        transforms = links[density.TRANSFORM]
        rows[density.CENTRE], transforms[:] = quadratic.centre, density.PLAIN
        kinds, sigmas, start, places = _lay_out_scales(prior, mode, quadratic, rows, links)
        # Only the fixed normal precisions belong here, so this follows `_lay_out_scales`, which
        # adds a horseshoe's, and precedes the loop, which reuses the row for the other priors.
        rows[density.GRADIENT], curvature = quadratic.given(prior.mean, rows[density.PRECISION])
        if not prior.learned:
            # This step is zero unless the mode is that of another prior, as it is for a component
            # of a mixture. With learned scales the density takes the step itself.
            step = np.linalg.solve(curvature, rows[density.GRADIENT])
            rows[density.CENTRE] += quadratic.preconditioner @ step
        for indices, marginal in prior.marginals:
            if isinstance(marginal, NormalInZ):
                transforms[indices] = _IN_Z[type(marginal.scale)]
                in_z[np.ix_(indices, indices)] = np.linalg.inv(marginal.root @ marginal.root.T)
            elif isinstance(marginal, HalfNormalGaps):
                transforms[indices] = density.LOG
                rows[density.PRECISION, indices] = marginal.sd**-2
            elif (student := as_student(marginal)) is not None:
                transforms[indices] = density.LOG if student.is_half else density.PLAIN
                rows[density.MEAN, indices] = student.location
                rows[density.PRECISION, indices] = student.precision
                rows[density.INVERSE_NU, indices] = student.inverse_nu
        # These are 1 / nu if nu is fixed, and otherwise 0 and its gamma prior's shape and rate.
        nu_settings = [1 / nu, 0, 0] if isinstance(nu, float) else np.append(0, as_gamma(nu) or ())
        preconditioner = quadratic.sampling_preconditioner(prior)
        links[density.BLOCK_END] = block_ends((preconditioner != 0) | (curvature != 0))
        arrays = density.Arrays(
            np.array(kinds, np.int64),
            np.array(sigmas, float),
            rows,
            links,
            np.array([preconditioner, curvature, prior.to_coordinates, in_z]),
            np.array(nu_settings, float),
            likelihood.table.ctypes.data,
        )
        # The whitened coordinates are zero at the mode. Log nu follows them if it is estimated.
        point = np.concatenate([start, np.zeros(size), mode.maximum.point[size:]])
        return cls(prior, nu, arrays, point, places, likelihood)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """The log posterior, up to a constant, and its gradient."""
        # True asks for the log posterior, where False would ask for the constrained values.
        return density.compiled()(np.array(point, float), True, self.arrays)

    def scattered_start(self, seed: int) -> Floats:
        """Return `start` plus uniform noise, which is halved while the density there is zero."""
        width = _SCATTER_WITH_SCALES if self.prior.learned else 1.0
        noise = width * np.random.default_rng(seed).uniform(-1, 1, len(self.start))
        for _ in range(_HALVINGS):
            value, gradient = self(self.start + noise)
            if np.isfinite(value + gradient.sum()):
                break
            noise /= 2
        return self.start + noise

    def callback(self) -> tuple[Any, Bound]:
        """Return a C function for nutpie, and the `Bound` whose table is its last argument.

        nutpie is the NUTS sampler. The table holds the addresses of the density and its arrays, so
        the caller must keep the `Bound` for as long as the sampler runs.
        """
        bound = self.bound()
        return nutpie_callback(bound.signature), bound

    def bound(self) -> Bound:
        """Return the log posterior as a function of the point, for other compiled code to call."""
        # `start` serves only as an example of a point, from which numba takes the type.
        return Bound.of(density.compiled(), (self.start,), True, self.arrays, kept=self)

    def variables(self, points: Floats) -> dict[str, Variable]:
        """Return the variables of ``pymc_model``, except for the reported coefficients.

        The sampler's `points` have shape (chains, draws, parameters). The variables are the prior
        coordinates, any ``means`` that have priors, nu if it is estimated, and these of each
        learned group:

        - ``strength`` is the prior precision that the overall scale implies.
        - ``multiple`` is the overall scale in the sampler's units, as in `_lay_out_scales`.
        - ``local_scale`` has a horseshoe's scale for each coordinate.
        - ``rate`` is how fast a `Graded` group's prior sds decay with roughness, if it is learned.
        """
        constrain, count, size = density.compiled(), len(self.arrays.kinds), len(self.prior.mean)
        flat = np.array(points, float, order="C").reshape(-1, points.shape[-1])
        # With False, the density undoes the transforms of the scales and the coordinates.
        values = np.reshape(
            [constrain(x, False, self.arrays)[1] for x in flat], (*points.shape[:2], -1)
        )
        coordinates = values[..., count : count + size]
        result = {"coordinates": Variable(coordinates, "coordinate", np.arange(size))}
        if self.prior.quantities:
            places, labels, offsets = self.prior.stated_means()
            result["means"] = Variable(coordinates[..., places] + offsets, "quantity", labels)
        if not isinstance(self.nu, float):
            result["nu"] = Variable(np.exp(points[..., -1]))
        if isinstance(self.nu, FlatNu):
            result["inverse_nu"] = Variable(np.exp(-points[..., -1]))
        # As in ``pymc_model``, the `Graded` groups share one vector for each quantity, with an
        # entry for each group that has it. Any other group has variables of its own.
        graded: dict[str, dict[str, Floats]] = {"strength": {}, "multiple": {}, "rate": {}}
        for group, place in zip(self.prior.learned, self.places, strict=True):
            scale, others = values[..., place], values[..., place + 1 : place + group.scale_count]
            named = {
                "strength": group.strength(scale),
                "multiple": scale * self.arrays.sigma[place],
            }
            if isinstance(group, Graded):
                named |= {"rate": others[..., 0]} if group.learns_rate else {}
                for name, draws in named.items():
                    graded[name][group.part] = draws
                continue
            named |= {"local_scale": others} if group.horseshoe else {}
            result |= {f"{group.part}_{name}": Variable(draws) for name, draws in named.items()}
        for name, by_group in graded.items():
            if by_group:
                dimension = f"rated_{PENALTY}" if name == "rate" else PENALTY
                draws = np.stack(list(by_group.values()), axis=-1)
                result[f"{PENALTY}_{name}"] = Variable(draws, dimension, list(by_group))
        return result


def block_ends(is_nonzero: Bools) -> Ints:
    """Return, for each row of a block diagonal matrix, the end of its smallest possible block."""
    size = len(is_nonzero)
    last_columns = size - 1 - np.argmax(is_nonzero[:, ::-1], axis=1)
    ends = 1 + np.flatnonzero(np.maximum.accumulate(last_columns) == np.arange(size))
    return ends[np.searchsorted(ends, np.arange(size), side="right")]


def _lay_out_scales(
    prior: JointPrior, mode: Mode, quadratic: Quadratic, rows: Floats, links: np.ndarray
) -> tuple[list[int], list[float], list[float], list[int]]:
    """Fill in the learned coordinates' entries of `rows` and `links`.

    The two arrays are changed in place, and become `by_coordinate` and `links` of `density.Arrays`.

    Return each scale's kind, sigma and starting value, and the position of each group's first
    scale. A kind names a prior and its transform to the real line, and the starting values are the
    mode's scales after that transform.

    Each group has an overall scale, followed by any local scales of a horseshoe or the rate of a
    `Graded` group. The sampler works on a *multiple*, which is the overall scale times sigma, the
    group's `reach`. A multiple of 1 is then about the least that the data can tell from zero. The
    other scales have a sigma of 1.
    """
    kinds, sigmas, start, places = list[int](), list[float](), list[float](), list[int]()
    for group, log_scales in prior.split_scales(mode.log_scales):
        indices, others = group.indices, group.scale_count - 1
        sigma = group.reach(quadratic.errors)
        places.append(len(kinds))
        rows[density.UNIT, indices], links[density.SCALE, indices] = group.unit, places[-1]
        multiple = sigma * np.exp(log_scales[0])
        if group.horseshoe:
            kinds += [density.HALF_NORMAL, *[density.HALF_CAUCHY] * others]
            start.append(np.log(multiple))
            links[density.LOCAL_SCALE, indices] = places[-1] + 1 + np.arange(others)
            rows[density.PRECISION, indices] = group.slab_precision
        else:
            kinds += [density.FOLDED_HALF_NORMAL, *[density.EXPONENTIAL] * others]
            # This inverts multiple = sigma * asinh(|sinh(x)| / sigma). `FoldedSinh`, in
            # ``pymc_models/coefficients.py``, explains why that is used in place of a log.
            start.append(np.arcsinh(sigma * np.sinh(multiple / sigma)))
        if isinstance(group, Graded):
            rows[density.GRADE, indices], rows[density.FLOOR, indices] = group.grades, group.floor
            links[density.RATE, indices] = places[-1] + 1 if group.learns_rate else -1
        sigmas, start = [*sigmas, sigma, *[1.0] * others], [*start, *log_scales[1:]]
    return kinds, sigmas, start, places


@cache
def nutpie_callback(signature: Any) -> Any:
    """Compile `_for_nutpie` as a C function, for a density with this numba signature."""
    doubles = types.CPointer(types.double)
    return compile_callback(
        with_globals(_for_nutpie, _call=caller(signature)),
        # This is the C signature that nutpie expects, in the order of `_for_nutpie`'s arguments.
        types.int64(types.uint64, doubles, doubles, doubles, types.int64),
        # The key on disk changes with the source of this module or of the density's.
        fingerprint([_for_nutpie, density.compiled.__wrapped__]) + signature_key(signature),
    )


# `nutpie_callback` sets this global in its copy of `_for_nutpie`.
_call: Any = None


def _for_nutpie(size: int, point: Any, gradient: Any, value: Any, table: int) -> int:
    """Write out the log posterior and its gradient. Return 0, or 3 for NUTS to reject the point.

    `point` and `gradient` are C pointers to `size` numbers, and `value` is a pointer to one.
    `table` is the address of the density's `Bound.table`. The code 3 is the one that nutpie's own
    callback returns for a gradient that is not finite.
    """
    total, score = _call(table, (numba.carray(point, int(size)),))
    value[0] = total
    for i in range(len(score)):
        gradient[i] = score[i]
        # One test of this sum then finds a NaN or an infinity in the value or the gradient.
        total += score[i]
    return 0 if np.isfinite(total) else 3
