"""The prior on all of a model's coefficients, in one form.

Each coefficient has one *prior coordinate*, which a matrix turns into the design's coordinates. A
prior coordinate is either normal, with a precision that is fixed (0 for flat) or depends on learned
scales, or it is a reported coefficient with a `Marginal` of its own.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from bayes_jmcm.arrays import Floats, Ints, Tensor
from bayes_jmcm.design.part import Part
from bayes_jmcm.errors import check_choice, suggestion
from bayes_jmcm.priors.marginal import DefaultNu, FlatNu, Marginal, NamedMarginal
from bayes_jmcm.priors.specs import Prior, Priors, PriorSpec, Shrinkage


@dataclass(frozen=True)
class Plausible:
    """A part's default prior: where its predictor lies, and how much it varies over the rows."""

    centre: float
    level_sd: float
    variation_sd: float


@dataclass(frozen=True)
class LearnedShrinkage:
    """Normal prior coordinates whose sd is `unit` times a half-normal scale.

    In a horseshoe each also has a half-Cauchy scale of its own, and a slab keeps its sd finite.
    """

    part: str
    indices: Ints
    unit: float
    horseshoe: bool

    @property
    def scale_count(self) -> int:
        return 1 + len(self.indices) if self.horseshoe else 1

    def strength(self, scale: Floats | Tensor) -> Floats | Tensor:
        return (self.unit * scale) ** -2

    def precision(
        self, strength: Floats | Tensor, local_scales: Floats | Tensor
    ) -> Floats | Tensor:
        """Plain arithmetic, for arrays and tensors alike."""
        if not self.horseshoe:
            return strength
        return strength / local_scales**2 + 1 / (self.unit**2 * len(self.indices))

    def log_hyperprior(self, log_scales: Floats) -> float:
        """The density of the log scales, up to a constant."""
        local = log_scales[1:]
        return log_scales.sum() - np.exp(2 * log_scales[0]) / 2 - np.logaddexp(0, 2 * local).sum()


@dataclass(frozen=True)
class JointPrior:
    """
    Attributes
    ----------
    to_coordinates : shape (k, k)
    mean, precision : shape (k,)
        The precision is 0 wherever `learned` or `marginals` take over.
    """

    to_coordinates: Floats
    mean: Floats
    precision: Floats
    learned: tuple[LearnedShrinkage, ...] = ()
    marginals: tuple[tuple[Ints, NamedMarginal], ...] = ()

    IMPROPER = (
        "A flat prior can't be drawn from. Give every part a proper prior; a fixed strength needs "
        'bj.Shrinkage(strength, constant="default").'
    )

    @property
    def is_proper(self) -> bool:
        covered = sum(len(group.indices) for group in self.learned) + sum(
            len(i) for i, _ in self.marginals
        )
        return np.count_nonzero(self.precision) + covered == len(self.mean)

    @classmethod
    def flat(cls, size: int) -> "JointPrior":
        return cls(np.eye(size), np.zeros(size), np.zeros(size))

    @classmethod
    def of_one(cls, marginal: Marginal) -> "JointPrior":
        """For finding a mode only, which asks no more of a marginal than its density."""
        return replace(cls.flat(1), marginals=((np.array([0]), cast(NamedMarginal, marginal)),))

    def followed_by(self, other: "JointPrior") -> "JointPrior":
        shift = len(self.mean)
        return JointPrior(
            block_diag(self.to_coordinates, other.to_coordinates),
            np.concatenate([self.mean, other.mean]),
            np.concatenate([self.precision, other.precision]),
            self.learned + tuple(replace(g, indices=g.indices + shift) for g in other.learned),
            self.marginals + tuple((indices + shift, prior) for indices, prior in other.marginals),
        )

    def split_scales(self, log_scales: Floats) -> list[tuple[LearnedShrinkage, Floats]]:
        """Each learned group with its own log scales: the overall one, then any local ones."""
        ends = np.cumsum([group.scale_count for group in self.learned], dtype=int)
        return list(zip(self.learned, np.split(log_scales, ends), strict=False))

    def precision_at(self, log_scales: Floats) -> Floats:
        precision = self.precision.copy()
        for group, own in self.split_scales(log_scales):
            precision[group.indices] = group.precision(
                group.strength(np.exp(own[0])), np.exp(own[1:])
            )
        return precision

    def draw(self, rng: np.random.Generator, precision: Floats) -> Floats:
        """Random prior coordinates, given the precision that any learned scales have set."""
        if not self.is_proper:
            raise ValueError(self.IMPROPER)
        value = self.mean + rng.standard_normal(len(self.mean)) / np.sqrt(
            precision + (precision == 0)
        )
        for indices, marginal in self.marginals:
            value[indices] = marginal.draw(rng)
        return value


class OtherwiseFlat(dict[str, PriorSpec]):
    """Priors for some blocks, and flat ones for whatever others the model turns out to have."""


def by_name(priors: Priors | None, names: list[str]) -> dict[str, PriorSpec]:
    """The `priors` argument as a dict over some of the `names`."""
    if priors is None:
        return {}
    if isinstance(priors, str):
        check_choice("priors", priors, ["flat"])
        return dict.fromkeys(names, "flat")
    if not isinstance(priors, Mapping):
        raise ValueError(
            f'priors must be None, "flat", or a dict over {", ".join(names)}: {priors!r}'
        )
    for name in priors:
        if name not in names:
            raise ValueError(f"priors has the key {name!r}. {suggestion(str(name), names)}")
    if isinstance(priors, OtherwiseFlat):
        priors = dict.fromkeys(names, "flat") | priors
    return {
        name: dict(spec) if isinstance(spec, Mapping) else spec for name, spec in priors.items()
    }


def nu_prior(spec: object) -> Marginal:
    if spec is None or spec == "flat":
        return DefaultNu() if spec is None else FlatNu()
    if not isinstance(spec, Prior):
        raise ValueError(f'The prior for nu must be "flat" or a bj.Prior: {spec!r}')
    marginal = NamedMarginal(spec, 1)
    if marginal(np.array([-30.0])).value[0] < 0:
        raise ValueError(f"nu is positive, but {spec} allows negative values.")
    return marginal


def part_prior(name: str, spec: object, part: Part, plausible: Plausible) -> JointPrior:
    if spec is None:
        return _default(np.eye(part.size), part, plausible)
    if isinstance(spec, Shrinkage):
        return _shrinkage(name, spec, part, plausible)
    if isinstance(spec, Prior):
        marginal = (np.arange(part.size), NamedMarginal(spec, part.size))
        return replace(
            JointPrior.flat(part.size), to_coordinates=part.from_terms, marginals=(marginal,)
        )
    if isinstance(spec, Mapping):
        return _by_term(name, spec, part, plausible)
    if spec != "flat":
        raise ValueError(
            f'The prior for {name} must be "flat", a bj.Prior, a bj.Shrinkage or a dict by term: '
            f"{spec!r}"
        )
    return JointPrior.flat(part.size)


def _default(directions: Floats, part: Part, plausible: Plausible) -> JointPrior:
    """The default prior's margins along some orthonormal directions of the coordinates."""
    # Dividing the variation among the columns keeps the predictor's own spread the same however
    # many terms there are.
    variance = np.full(part.size, plausible.variation_sd**2 / max(part.size - 1, 1))
    variance[0] = plausible.level_sd**2
    return JointPrior(
        directions, plausible.centre * part.constant @ directions, 1 / (variance @ directions**2)
    )


def _shrinkage(name: str, spec: Shrinkage, part: Part, plausible: Plausible) -> JointPrior:
    default = _default(np.eye(part.size), part, plausible)
    precision, shrunk = np.zeros(part.size), np.arange(1, part.size)
    precision[0] = 0 if spec.has_flat_constant else default.precision[0]
    if spec.strength is not None:
        penalty = spec.strength * part.variance_weights
        mean = default.mean * precision / np.where(precision > 0, precision + penalty, 1)
        return JointPrior(default.to_coordinates, mean, precision + penalty)
    if part.size == 1:
        return replace(default, precision=precision)
    directions = np.eye(part.size)
    if spec.kind == "horseshoe":
        if not part.powers.intercept:
            raise ValueError(f"A horseshoe pulls terms toward the intercept, so {name} needs one.")
        # One direction for each term's centred, standardised column. Powers stay orthogonal.
        others = slice(len(part.powers.names), None)
        centred = part.term_columns[1:, others]
        directions[1:, others] = centred / np.linalg.norm(centred, axis=0)
    group = LearnedShrinkage(
        name, shrunk, plausible.variation_sd / math.sqrt(len(shrunk)), spec.kind == "horseshoe"
    )
    return JointPrior(directions, default.mean, precision, (group,))


def _by_term(
    name: str, specs: Mapping[str, object], part: Part, plausible: Plausible
) -> JointPrior:
    """Named terms get their own priors. What the others add to the predictor keeps the default."""
    groups = {key: part.columns_of(key) for key in specs}
    named = [column for columns in groups.values() for column in columns]
    if len(set(named)) < len(named):
        raise ValueError(f"The priors for {name} name a term twice: {list(specs)}")
    others = [column for column in range(part.size) if column not in named]
    as_written = part.from_terms
    has_all_lower_powers = all(c - 1 in others for c in others if 0 < c < len(part.powers.names))
    spanning = (part.term_columns if has_all_lower_powers else as_written)[:, others]
    directions, triangle = np.linalg.qr(spanning)
    directions = directions * np.sign(np.diag(triangle))
    beyond_others = as_written[:, named] - directions @ (directions.T @ as_written[:, named])
    default = _default(directions, part, plausible)
    marginals, start = [], len(others)
    for key, columns in groups.items():
        if isinstance(spec := specs[key], Prior):
            marginals.append((start + np.arange(len(columns)), NamedMarginal(spec, len(columns))))
        elif specs[key] != "flat":
            raise ValueError(
                f'The prior for the term {key!r} must be "flat" or a bj.Prior: {specs[key]!r}'
            )
        start += len(columns)
    mean, precision = (
        np.pad(values, (0, len(named))) for values in (default.mean, default.precision)
    )
    return JointPrior(np.hstack([directions, beyond_others]), mean, precision, (), tuple(marginals))
