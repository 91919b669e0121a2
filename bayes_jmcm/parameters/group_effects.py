"""The effects of sites and other groups as a block, where a likelihood can't integrate them out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats, offsets
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.design.study.visits import subject_name
from bayes_jmcm.errors import check_choice, listing
from bayes_jmcm.parameters.block import Block, by_term
from bayes_jmcm.parameters.regression import Regression
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.learned import Graded
from bayes_jmcm.priors.specs import Prior

# The scale of an sd's default half-normal prior, as a share of the sd of the prior on the mean's
# level. It gives about 1 for a logit or a log, and the response's sd for the identity link.
_PRIOR_SHARE = 0.4
# No sd falls below this share of the block's unit, which keeps the sampler's algebra accurate.
_FLOOR = 1e-6


@dataclass(frozen=True)
class GroupTerm:
    """One column of a random term, such as the sites' intercepts.

    `span` is its effects' place in the block. A coordinate times `to_term` is the coefficient of
    the column as it was written.
    """

    group: str
    name: str
    levels: pd.Index
    span: slice
    to_term: float

    @property
    def component(self) -> str:
        return f"sd({self.name})"

    @property
    def label(self) -> str:
        """The name of its sd in ``params["random"]``."""
        return f"{self.group}: {self.component}"

    @property
    def penalty(self) -> str:
        """The name under which its learned strength, one over the variance, is stored."""
        return f"effects[{self.group}: {self.name}]"


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupEffects(Block):
    """The block ``effects``. Each of its `columns` has normal effects with a learned sd.

    A result reports those sds, and takes their priors, under ``random``, as it does for the random
    effects that are integrated out.
    """

    columns: tuple[GroupTerm, ...]
    is_regularised: bool = True

    is_summarised = False

    @property
    def _to_terms(self) -> Floats:
        return np.concatenate([np.full(len(each.levels), each.to_term) for each in self.columns])

    def term_map(self, select: Mapping[str, Floats]) -> pd.DataFrame:
        return pd.DataFrame(self._to_terms[:, None] * select[self.name], self.terms)

    def coordinate_map(self, select: Mapping[str, Floats]) -> Floats:
        return select[self.name].T / self._to_terms

    def coordinates_of(self, given: object, label: str) -> Floats:
        return by_term(self.terms, given, label) / self._to_terms

    def prior(self, spec: object) -> JointPrior:
        groups = [
            Graded(
                column.penalty,
                np.arange(self.size)[column.span],
                self._prior_scale(column, spec),
                grades=np.zeros(len(column.levels)),
                learns_rate=False,
                floor=_FLOOR * self.unit,
            )
            for column in self.columns
        ]
        return replace(JointPrior.flat(self.size), learned=tuple(groups))

    def _prior_scale(self, column: GroupTerm, spec: object) -> float:
        """Return the scale of the half-normal prior on one column's sd, in the coordinates."""
        prior = spec.get(column.label) if isinstance(spec, Mapping) else spec
        # With few groups a flat prior on their sd gives no posterior, so the default stays.
        if prior is None or prior == "flat":
            return self.unit
        sigma = None
        if isinstance(prior, Prior) and prior.distribution == "HalfNormal":
            sigma = prior.parameters.get("sigma")
        if not (isinstance(sigma, int | float) and 0 < sigma < math.inf):
            raise ValueError(
                f"With this family and link, the prior of {column.label!r} must be like "
                f'bj.Prior("HalfNormal", sigma=1), with one positive sigma: {prior!r}'
            )
        return sigma / abs(column.to_term)

    def shared_out(self, priors: Mapping[str, object], other_sds: list[str]) -> dict[str, object]:
        """Return `priors` with this block's share of the entry "random" under its own name.

        `other_sds` has the terms of the block ``random``, which keeps the rest.
        """
        spec, labels = priors.get("random"), [column.label for column in self.columns]
        if isinstance(spec, Prior) and any(map(np.ndim, spec.parameters.values())):
            spec = _by_sd(spec, [term for term in [*other_sds, *labels] if ": sd(" in term])
        if not isinstance(spec, Mapping):
            return dict(priors) if spec is None else {**priors, self.name: spec}
        for term in spec:
            check_choice("each key of priors['random']", term, [*other_sds, *labels])
        rest = {term: prior for term, prior in spec.items() if term not in labels}
        others = {name: prior for name, prior in priors.items() if name != "random"}
        return {**others, self.name: spec, **({"random": rest} if rest else {})}

    def split_sds(
        self, params: Mapping[str, object], other_sds: list[str], label: str
    ) -> tuple[dict[str, object], Floats]:
        """Return `params` without the sds of these effects, and those sds in the coordinates.

        They end ``params["random"]``, after the `other_sds`. `label` names `params` in an error.
        """
        terms = [*other_sds, *(column.label for column in self.columns)]
        values = by_term(terms, params.get("random", []), f"{label}['random']")
        rest, sds = np.split(values, [len(other_sds)])
        if np.any(sds < 0):
            raise ValueError(f"{label}['random'] needs sds of 0 or more.")
        others = {name: value for name, value in params.items() if name != "random"}
        scales = np.abs([column.to_term for column in self.columns])
        return others | ({"random": rest} if other_sds else {}), sds / scales


def _by_sd(prior: Prior, terms: list[str]) -> dict[str, Prior]:
    """Split a prior whose parameters are lists into one prior for each of the sds `terms`."""
    if any(np.size(value) not in (1, len(terms)) for value in prior.parameters.values()):
        raise ValueError(f"{prior} needs one value, or one for each of {listing(terms, 12)}.")
    values = {name: np.resize(value, len(terms)) for name, value in prior.parameters.items()}
    return {
        term: Prior(prior.distribution, **{name: value[i] for name, value in values.items()})
        for i, term in enumerate(terms)
    }


def with_group_effects(design: JointDesign, mean: Block) -> list[Block]:
    """Return the block ``beta``, followed by the block ``effects`` if the design needs one."""
    if not design.effects_in_mean:
        return [mean]
    assert isinstance(mean, Regression)
    named = [
        (effect, name, float(scale))
        for effect in design.effects_in_mean
        for name, scale in zip(effect.terms, np.diag(effect.to_terms), strict=True)
    ]
    ends = offsets(np.array([len(effect.levels) for effect, _, _ in named]))
    columns = tuple(
        GroupTerm(effect.group, name, effect.levels, slice(ends[i], ends[i + 1]), scale)
        for i, (effect, name, scale) in enumerate(named)
    )
    unit = _PRIOR_SHARE * mean.plausible.level_sd
    effects = GroupEffects(
        name="effects",
        heading="Effects of the groups",
        terms=[f"{c.group} {subject_name(level)}: {c.name}" for c in columns for level in c.levels],
        columns=columns,
        guess=np.zeros(ends[-1]),
        # Each group has its share of the responses that determine the mean's level.
        spread=min(mean.spread * math.sqrt(ends[-1] / len(columns)), unit),
        unit=unit,
    )
    return [mean, effects]
