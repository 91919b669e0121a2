"""The prior of a part in which some terms have their own priors: named, shrunk or smooth.

A smooth is split into its straight line and its *wiggles*, the directions that the roughness
penalty acts on. The lines, and the terms with no prior of their own, are *free*, and get the
default prior. Every direction of a term with its own prior is made orthogonal to the free
directions over the design's rows. That changes only the free coefficients, whose prior is weak.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.model.estimability import UNSEEN
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.priors.defaults import Plausible, default_along
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.learned import Graded, LearnedShrinkage
from bayes_jmcm.priors.marginal import NamedMarginal
from bayes_jmcm.priors.specs import Prior, Shrinkage

# The sd, in units of the part's variation, that holds an undetermined direction at zero. Results
# report nothing that depends on one: see `design/model/estimability.py`.
_PINNED = 1e-6
# A wiggle whose singular value is below this fraction of the largest counts as unidentified.
_SMALLEST_SINGULAR_RATIO = 1e-7
# The ratio of a smooth's largest singular value to its median, for a dozen evenly spaced x values.
_TYPICAL_DECAY = 20.0

# Directions in the coordinates, and the prior along them.
type _Piece = tuple[Floats, JointPrior]


@dataclass(frozen=True)
class TermPrior:
    """A prior specification, and the columns of the part that it applies to."""

    name: str
    columns: list[int]
    spec: str | Prior | Shrinkage


def prior_by_term(
    name: str, terms: list[TermPrior], part: Part, plausible: Plausible, has_flat_rest: bool
) -> JointPrior:
    """Return the prior of a part from its `terms`' priors, its smooths and its free columns.

    With `has_flat_rest`, the free directions get a flat prior in place of the default.
    """
    lines, wiggles = {}, {}
    for curve in part.curves:
        lines[curve.name], wiggles[curve.name] = part.line_and_wiggles(curve)
    taken = [column for term in terms for column in term.columns]
    taken += [column for curve in part.curves for column in part.by_term[curve.name]]
    free = _Free.of(part, [column for column in range(part.size) if column not in taken])
    pieces: list[_Piece] = []
    shrunk = [c for term in terms if isinstance(term.spec, Shrinkage) for c in term.columns]
    named = [c for term in terms if not isinstance(term.spec, Shrinkage) for c in term.columns]
    for line in lines.values():
        # A smooth's line is held at zero if it is collinear with the free or named terms. Otherwise
        # it would absorb a named term's effect, and that term's prior would lose its meaning.
        if free.extended(part.term_columns[:, named]).can_identify(line):
            free = free.extended(line)
        else:
            pieces.append(_pinned(free.residual(line) / np.linalg.norm(line), plausible))
    is_penalised = part.curves or any(isinstance(term.spec, Shrinkage) for term in terms)
    rest = default_along(free.directions, part, plausible, free.count if is_penalised else None)
    if has_flat_rest:
        rest = replace(rest, precision=np.zeros(free.count))
    pieces.insert(0, (free.directions, replace(rest, to_coordinates=np.eye(free.count))))
    for term in terms:
        pieces += _term_pieces(term, part, free, plausible)
    for label, curved in wiggles.items():
        if curved.size:
            # If a shrunk term spans the smooth, as `pair` spans `s(lag)`, roughness is left to that
            # term. With two ways to fit a rough curve, the sampler diverges more.
            may_be_rough = name != "beta" and not free.spans(curved, part.term_columns[:, shrunk])
            pieces.append(_smooth(f"{name}[{label}]", curved, free, plausible, may_be_rough))
    prior = reduce(JointPrior.followed_by, (piece_prior for _, piece_prior in pieces))
    return replace(prior, to_coordinates=np.hstack([directions for directions, _ in pieces]))


@dataclass(frozen=True)
class _Free:
    """The span of the free terms, and projections onto it.

    The design's basis is orthonormal over its rows, except for unidentified columns, which are
    zero. So an inner product over the rows is a dot product of the identified coordinates.

    Attributes
    ----------
    directions : shape (coordinates, free directions)
        A basis of the span, orthonormal over the design's rows.
    is_seen : shape (coordinates, 1)
        1 for a coordinate that the data identify, and 0 otherwise.
    """

    directions: Floats
    is_seen: Floats

    @classmethod
    def of(cls, part: Part, columns: list[int]) -> "_Free":
        """Return the span of some columns of a part."""
        # The powers' orthogonal columns span the same space as the raw powers only if no lower
        # power is left out.
        leading = range(1, len(part.powers.names))
        has_all_lower_powers = all(c - 1 in columns for c in columns if c in leading)
        spanning = (part.term_columns if has_all_lower_powers else part.from_terms)[:, columns]
        empty = cls(np.zeros((part.size, 0)), part.is_seen[:, None].astype(float))
        return replace(empty, directions=empty.orthonormal(spanning))

    @property
    def count(self) -> int:
        return self.directions.shape[1]

    def identified(self, directions: Floats) -> Floats:
        """Return `directions` with their unidentified coordinates set to zero."""
        return directions * self.is_seen

    def residual(self, directions: Floats) -> Floats:
        """Return `directions` minus their projections onto the free span."""
        return directions - self.directions @ (self.identified(self.directions).T @ directions)

    def can_identify(self, directions: Floats) -> bool:
        """Whether `directions` and the free ones are linearly independent over the rows."""
        triangle = np.linalg.qr(self.identified(self.residual(directions)), mode="r")
        return bool(np.all(np.abs(np.diag(triangle)) > UNSEEN * np.linalg.norm(directions, axis=0)))

    def spans(self, directions: Floats, others: Floats) -> bool:
        """Whether, over the rows, `directions` lie in the span of `others` and the free ones."""
        if not others.size:
            return False
        target, basis = (
            self.identified(self.residual(directions)),
            self.identified(self.residual(others)),
        )
        rest = target - basis @ np.linalg.lstsq(basis, target)[0]
        return bool(np.linalg.norm(rest) <= UNSEEN * np.linalg.norm(directions))

    def orthonormal(self, directions: Floats) -> Floats:
        """Orthonormalise `directions` in order (Gram-Schmidt), after removing the free span."""
        rest = self.residual(directions)
        axes, triangle = np.linalg.qr(self.identified(rest))
        unidentified = np.linalg.solve(triangle.T, (rest - self.identified(rest)).T).T
        return (axes + unidentified) * np.sign(np.diag(triangle))

    def extended(self, directions: Floats) -> "_Free":
        """Return the free span with `directions` added to it."""
        return replace(self, directions=np.hstack([self.directions, self.orthonormal(directions)]))


def _term_pieces(term: TermPrior, part: Part, free: _Free, plausible: Plausible) -> list[_Piece]:
    """Return the directions and priors of one term that has its own prior."""
    spec, size = term.spec, len(term.columns)
    if not isinstance(spec, Shrinkage):
        prior = JointPrior.flat(size)
        if isinstance(spec, Prior):
            prior = replace(prior, marginals=((np.arange(size), NamedMarginal(spec, size)),))
        return [(free.residual(part.from_terms[:, term.columns]), prior)]
    leading = [column for column in term.columns if column < len(part.powers.names)]
    if leading and leading != list(range(part.powers.intercept, len(part.powers.names))):
        raise ValueError(
            f"{term.name} is the intercept or one power, which can't be shrunk alone. Give the "
            "whole part a bj.Shrinkage, or the term a bj.Prior."
        )
    columns = part.term_columns[:, term.columns]
    if spec.kind == "ridge":
        return _ridge(term.name, spec, columns, free, plausible)
    if not free.can_identify(columns):
        raise ValueError(
            f'{term.name} repeats other terms, so it needs kind="ridge", and not {spec.kind!r}.'
        )
    if spec.kind == "horseshoe":
        directions = free.residual(columns)
        unit = plausible.variation_sd / math.sqrt(size)
        group = LearnedShrinkage(term.name, np.arange(size), unit, horseshoe=True)
        return [_learned(directions / np.linalg.norm(free.identified(directions), axis=0), group)]
    # What is left is kind="smooth", in which a column's grade is its order above the lowest.
    if leading:
        orders = np.array(term.columns) + (not part.powers.intercept)
    else:
        orders = np.array([part.coder.order_of(part.terms[column]) for column in term.columns])
    if not orders.all():
        raise ValueError(
            f'Shrinkage(kind="smooth") needs a poly() term, and {term.name} is not one.'
        )
    by_order = np.argsort(orders, kind="stable")
    grades = orders[by_order] - float(orders.min())
    group = Graded(
        term.name,
        np.arange(size),
        plausible.variation_sd,
        grades=grades,
        learns_rate=bool(grades.any()),
        floor=_PINNED * plausible.variation_sd,
    )
    return [_learned(free.orthonormal(columns[:, by_order]), group)]


def _ridge(
    name: str, spec: Shrinkage, columns: Floats, free: _Free, plausible: Plausible
) -> list[_Piece]:
    """Return the pieces of a ridge prior on one term.

    The penalty is the variance, over the rows, of what the term adds to the free terms. Directions
    in which it adds nothing are held at zero.
    """
    directions = free.residual(columns / np.linalg.norm(columns, axis=0))
    _, singular_values, rotation = np.linalg.svd(free.identified(directions), full_matrices=False)
    directions, count = directions @ rotation.T, int(np.sum(singular_values > UNSEEN))
    pieces = [_pinned(directions[:, count:], plausible)]
    identified = directions[:, :count] / singular_values[:count]
    if spec.strength is not None or count == 0:
        precision = np.full(count, spec.strength or 0.0)
        return [*pieces, (identified, replace(JointPrior.flat(count), precision=precision))]
    unit = plausible.variation_sd / math.sqrt(count)
    indices, grades = np.arange(count), np.zeros(count)
    group = Graded(name, indices, unit, grades=grades, learns_rate=False, floor=_PINNED * unit)
    return [*pieces, _learned(identified, group)]


def _smooth(
    name: str, wiggles: Floats, free: _Free, plausible: Plausible, learns_rate: bool
) -> _Piece:
    """Return the directions and the learned prior of a smooth's wiggles.

    The `wiggles` have equal roughness. An SVD rotates them to be orthogonal over the rows. The
    smaller a direction's singular value, the rougher it is for its effect on the predictor, so its
    grade is log(largest singular value / its own).
    """
    directions = free.residual(wiggles)
    _, singular, rotation = np.linalg.svd(free.identified(directions), full_matrices=False)
    if singular[0] < UNSEEN * np.linalg.norm(wiggles, 2):
        return _pinned(directions / np.linalg.norm(directions, axis=0), plausible)
    is_identified = singular > _SMALLEST_SINGULAR_RATIO * singular[0]
    # An unidentified wiggle is given the smallest singular value among the identified ones.
    singular = np.where(is_identified, singular, singular[is_identified].min())
    grades, unit = np.log(singular[0] / singular), plausible.variation_sd
    if plausible.decay_rate is not None:
        # A slower decay spreads the variation over more wiggles, so the first one is given less.
        grades, unit = plausible.decay_rate * grades, plausible.decay_rate * unit
        learns_rate = False
    elif not learns_rate:
        # For a skewed x most wiggles are tiny beside the first, so widen the prior to admit them.
        unit *= max(1.0, np.exp(np.median(grades[is_identified])) / _TYPICAL_DECAY)
    group = Graded(
        name,
        np.arange(len(singular)),
        unit,
        grades=grades,
        learns_rate=learns_rate and len(singular) > 1,
        floor=_PINNED * plausible.variation_sd,
    )
    return _learned(directions @ rotation.T / singular, group)


def _learned(directions: Floats, group: LearnedShrinkage) -> _Piece:
    """Return a piece whose prior along `directions` is the `group`'s learned shrinkage."""
    return directions, replace(JointPrior.flat(len(group.indices)), learned=(group,))


def _pinned(directions: Floats, plausible: Plausible) -> _Piece:
    """Return a piece whose prior is so narrow that it holds `directions` at zero."""
    count = directions.shape[1]
    precision = np.full(count, (_PINNED * plausible.variation_sd) ** -2)
    return directions, replace(JointPrior.flat(count), precision=precision)
