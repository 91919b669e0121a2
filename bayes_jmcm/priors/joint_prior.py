"""The prior on all of a model's coefficients, in one form.

Each coefficient has one *prior coordinate*, which a matrix turns into the design's coordinates. A
prior coordinate is either normal, with a precision that is fixed (0 for flat) or depends on learned
scales, or it is a reported coefficient with a `Marginal` of its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from scipy.linalg import block_diag

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.errors import check_choice, suggestion
from bayes_jmcm.priors.components import SdPrior
from bayes_jmcm.priors.learned import LearnedShrinkage
from bayes_jmcm.priors.marginal import DefaultNu, FlatNu, Marginal, NamedMarginal, OnCoefficients
from bayes_jmcm.priors.mixture import NormalMixture
from bayes_jmcm.priors.quantities import Quantity
from bayes_jmcm.priors.specs import OnContrast, OnMean, Prior, Priors, PriorSpec, Shrinkage


@dataclass(frozen=True)
class JointPrior:
    """A prior on k coefficients, expressed through their prior coordinates.

    Attributes
    ----------
    to_coordinates : shape (k, k)
        The matrix that maps prior coordinates to the design's coordinates.
    mean, precision : shape (k,)
        The independent normal priors of the prior coordinates. The precision is 0 for a flat prior,
        and wherever `learned` or `marginals` supply the prior instead.
    learned
        The groups of prior coordinates whose precision depends on learned scales.
    marginals
        The other priors, each with the positions of the prior coordinates that it covers.
    quantities
        The marginal means and contrasts that are prior coordinates, each after its position. See
        ``on_means.py``.
    """

    to_coordinates: Floats
    mean: Floats
    precision: Floats
    learned: tuple[LearnedShrinkage, ...] = ()
    marginals: tuple[tuple[Ints, OnCoefficients], ...] = ()
    quantities: tuple[tuple[int, Quantity], ...] = ()

    IMPROPER = (
        "A flat prior can't be drawn from. Give every part a proper prior; a fixed strength needs "
        'bj.Shrinkage(strength, constant="default").'
    )

    @property
    def is_proper(self) -> bool:
        """Whether every prior coordinate has a prior of its own, so that none is flat."""
        covered = sum(len(group.indices) for group in self.learned)
        covered += sum(len(indices) for indices, _ in self.marginals)
        return np.count_nonzero(self.precision) + covered == len(self.mean)

    @property
    def mixtures(self) -> list[tuple[int, NormalMixture]]:
        """The mixture priors, each after the position of its prior coordinate."""
        return [(at[0], prior) for at, prior in self.marginals if isinstance(prior, NormalMixture)]

    def stated_means(self) -> tuple[list[int], list[str], Floats]:
        """Return the positions of the `quantities`, their labels, and their offsets."""
        places, labels = [x for x, _ in self.quantities], [x.label for _, x in self.quantities]
        return places, labels, np.array([quantity.offset for _, quantity in self.quantities])

    def with_normal(self, places: Ints | int, mean: Floats | float, sd: Floats | float) -> Self:
        """Return this prior with normal ones at `places`, in place of any marginal there."""
        means, precisions = self.mean.copy(), self.precision.copy()
        means[places], precisions[places] = mean, np.power(sd, -2.0)
        kept = tuple(pair for pair in self.marginals if not np.isin(pair[0], places).any())
        return replace(self, mean=means, precision=precisions, marginals=kept)

    def without_mixtures(self) -> Self:
        """Return this prior with each mixture replaced by the normal of the same mean and sd.

        Its posterior has one mode, which lies among those of the mixture's posterior.
        """
        prior = self
        for place, mixture in self.mixtures:
            prior = prior.with_normal(place, mixture.mean, mixture.sd)
        return prior

    def transformed(self, for_sampler: bool) -> "JointPrior":
        """Return the same prior, with any sds transformed as a sampler or an optimiser needs."""
        marginals = []
        for indices, prior in self.marginals:
            if isinstance(prior, SdPrior) and (for_sampler or not prior.is_smooth_at_zero):
                prior = replace(prior, is_transformed=True)
            marginals.append((indices, prior))
        return replace(self, marginals=tuple(marginals))

    @classmethod
    def flat(cls, size: int) -> "JointPrior":
        """Return the improper flat prior on `size` coefficients."""
        return cls(np.eye(size), np.zeros(size), np.zeros(size))

    @classmethod
    def of_one(cls, marginal: Marginal) -> "JointPrior":
        """Return a prior on one parameter, for finding a mode only.

        The cast is safe because the optimiser uses only the methods that the two protocols share.
        """
        return replace(cls.flat(1), marginals=((np.array([0]), cast(OnCoefficients, marginal)),))

    def followed_by(self, other: "JointPrior") -> "JointPrior":
        """Return the independent joint prior of these coefficients and then `other`'s."""
        shift = len(self.mean)
        return JointPrior(
            block_diag(self.to_coordinates, other.to_coordinates),
            np.concatenate([self.mean, other.mean]),
            np.concatenate([self.precision, other.precision]),
            self.learned + tuple(replace(g, indices=g.indices + shift) for g in other.learned),
            self.marginals + tuple((indices + shift, prior) for indices, prior in other.marginals),
            self.quantities + tuple((place + shift, each) for place, each in other.quantities),
        )

    def split_scales(self, log_scales: Floats) -> list[tuple[LearnedShrinkage, Floats]]:
        """Pair each learned group with its log scales: the overall scale, then any others."""
        ends = np.cumsum([group.scale_count for group in self.learned], dtype=int)
        return list(zip(self.learned, np.split(log_scales, ends), strict=False))

    def precision_at(self, log_scales: Floats) -> Floats:
        """Return every prior coordinate's precision, given the logs of the learned scales."""
        precision = self.precision.copy()
        for group, logs in self.split_scales(log_scales):
            strength = group.strength(np.exp(logs[0]))
            precision[group.indices] = group.precision(strength, np.exp(logs[1:]))
        return precision

    @property
    def first_log_scales(self) -> Floats:
        """The starting values of all the learned log scales."""
        return np.concatenate([[], *(group.first_log_scales for group in self.learned)])

    def at_first_scales(self) -> "JointPrior":
        """Return this prior with its learned scales fixed at their weak starting values."""
        return replace(self, precision=self.precision_at(self.first_log_scales), learned=())

    def fixed_slopes(self, points: Floats) -> Floats:
        """Return the gradient of the log prior at each point, leaving out the learned groups.

        The points must be close together, since each marginal's transform is linearised about the
        first point.
        """
        values = np.linalg.solve(self.to_coordinates, points.T).T
        slopes = self.precision * (self.mean - values)
        for indices, marginal in self.marginals:
            first = marginal(free := marginal.unconstrain(values[0, indices]))
            for slope, value in zip(slopes, values, strict=True):
                density = marginal(free + (value[indices] - values[0, indices]) / first.value_slope)
                slope[indices] = density.log_prior_slope / density.value_slope
        return np.linalg.solve(self.to_coordinates.T, slopes.T).T

    def draw(self, rng: np.random.Generator, precision: Floats) -> Floats:
        """Draw prior coordinates, given the precision that any learned scales have set."""
        if not self.is_proper:
            raise ValueError(self.IMPROPER)
        # A precision of 0 belongs to a marginal, whose draw replaces the normal one below.
        nonzero_precision = precision + (precision == 0)
        value = self.mean + rng.standard_normal(len(self.mean)) / np.sqrt(nonzero_precision)
        for indices, marginal in self.marginals:
            value[indices] = marginal.draw(rng)
        return value


class OtherwiseFlat(dict[str, PriorSpec]):
    """Priors for some blocks, and flat ones for whatever others the model turns out to have."""


def by_name(priors: Priors | None, names: list[str]) -> dict[str, PriorSpec]:
    """Validate the `priors` argument, and return it as a dict over `names` and "means"."""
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
        if name not in (keys := [*names, "means"]):
            raise ValueError(f"priors has the key {name!r}. {suggestion(str(name), keys)}")
    if isinstance(priors, OtherwiseFlat):
        priors = dict.fromkeys(names, "flat") | priors
    specs: dict[str, PriorSpec] = {
        name: dict(x) if isinstance(x, Mapping) else x for name, x in priors.items()
    }
    on_means = _as_list(specs.pop("means", None))
    return specs | {"means": on_means} if on_means else specs


def _as_list(on_means: object) -> list[OnMean | OnContrast]:
    """Validate the entry "means" of the `priors` argument."""
    listed = list(on_means) if isinstance(on_means, list | tuple) else [on_means]
    if on_means is not None and not all(isinstance(each, OnMean | OnContrast) for each in listed):
        raise ValueError(
            f'priors["means"] must be a list of bj.OnMean and bj.OnContrast: {on_means!r}'
        )
    return [each for each in listed if isinstance(each, OnMean | OnContrast)]


def shrunk_terms(priors: Priors | None) -> dict[str, list[str]]:
    """Return, for each block, the terms that are given a shrinkage prior by name."""
    return {
        name: [
            str(term)
            for term, prior in spec.items()
            if isinstance(prior, Shrinkage) and prior.strength != 0
        ]
        for name, spec in (priors.items() if isinstance(priors, Mapping) else ())
        if isinstance(spec, Mapping)
    }


def nu_prior(spec: object) -> Marginal:
    """Return the prior on the t family's degrees of freedom, from the user's specification."""
    if spec is None or spec == "flat":
        return DefaultNu() if spec is None else FlatNu()
    if not isinstance(spec, Prior):
        raise ValueError(f'The prior for nu must be "flat" or a bj.Prior: {spec!r}')
    marginal = NamedMarginal(spec, 1)
    if marginal.allows_negative:
        raise ValueError(f"nu is positive, but {spec} allows negative values.")
    return marginal
