"""Tests of the mean whose information lies in a few groups, however many subjects those have.

An arm that is given to whole sites can be compared only between sites. In a balanced design the
exact test is then an F test of the sites' averages, and the sizes here are those of the chi-squared
tests in that case. If a few subjects took the other arm, a little information lies within sites,
and Satterthwaite's approximation gives the F test more degrees of freedom.

The sizes come from the design alone, and are the worst over all variances between the groups. The
estimated variance is no guide, since it is smallest just when the plain test misleads most.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, fdtrc

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.model.groupings import summing_matrix
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.errors import counted
from bayes_jmcm.results.corrections.base import standardised
from bayes_jmcm.results.corrections.small_samples import LEVEL, Size

# A direction with less than this share of its variation within groups is wholly between them.
_WITHIN = 1e-6
# The factors by which the groups' effects may multiply the variance of a group's average.
_INFLATIONS = np.array([1, 3, 10, 30, 100, 1e3, 1e4, 1e8])
# A contrast with less than this share of its variance between groups keeps its nominal level.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Grouping:
    """A grouping, such as sites, and how much of the mean varies between its groups.

    Attributes
    ----------
    levels : int
        The number of groups.
    effects_per_level : int
        The number of random effects that each group has.
    axes : shape (coordinates, coordinates)
        Orthonormal directions of the mean, whose estimates are uncorrelated both between the groups
        and within them.
    shares : shape (coordinates,)
        The share of each axis's sum of squares that lies in the span of the groups' effects.
    outer : Grouping or None
        The finest grouping that this one is nested in, as sites are in regions.
    """

    name: str
    levels: int
    effects_per_level: int
    axes: Floats
    shares: Floats
    outer: "Grouping | None" = None

    @classmethod
    def all_of(cls, design: JointDesign) -> list["Grouping"]:
        """Return a `Grouping` for each grouping whose random effects tie subjects together."""
        groupings = [cls._of(design, name) for name in design.clusters.groupings]
        nested = []
        for inner in groupings:
            outers = [outer for outer in groupings if _is_nested(design, inner.name, outer.name)]
            nested.append(replace(inner, outer=max(outers, key=lambda g: g.levels, default=None)))
        return nested

    @classmethod
    def _of(cls, design: JointDesign, name: str) -> "Grouping":
        """Regress the mean's basis x on the effects' z by group, and see how much that fits."""
        is_observed, x = design.study.observed, design.mean.basis
        effects = [effect for effect in design.groupings if effect.group == name]
        z = np.hstack([effect.basis[is_observed] for effect in effects])
        by_level = summing_matrix(effects[0].level[is_observed])
        # These are each group's Z'Z and Z'X.
        zz, zx = (np.stack([by_level @ (c[:, None] * y) for c in z.T], axis=1) for y in (z, x))
        fitted = np.linalg.pinv(zz, rtol=1e-10, hermitian=True) @ zx
        # The basis has X'X = n I, so each eigenvalue is the share of a direction's sum of squares
        # that the regressions explain.
        shares, axes = np.linalg.eigh(np.tensordot(zx, fitted, ([0, 1], [0, 1])) / len(x))
        shares = np.where(shares > 1 - _WITHIN, 1.0, np.maximum(shares, 0.0))
        return cls(name, len(zz), z.shape[1], axes, shares)

    def wald_size(self, rows: Floats, is_restricted: bool) -> Size:
        """Return the size of a chi-squared Wald test of some `rows` of weights on the coordinates.

        `is_restricted` is true after REML, whose variances are not too small.
        """
        return self._worst(
            fdtrc(count, df, chdtri(count, LEVEL) * (1.0 if is_restricted else ratio) / count)
            for count, df, ratio in self._f_tests(rows)
        )

    def likelihood_ratio_size(self, rows: Floats) -> Size:
        """Return the size of a likelihood-ratio test of some `rows` of weights on the coordinates.

        In a balanced design the statistic is ``levels * log(1 + count * F / df)``, and ``levels``
        is ``df / ratio``.
        """
        return self._worst(
            fdtrc(count, df, df * np.expm1(chdtri(count, LEVEL) * ratio / df) / count)
            for count, df, ratio in self._f_tests(rows)
        )

    def _worst(self, rates: Iterator[float]) -> Size:
        units = f"{counted(self.levels, 'group')} ({self.name})"
        return Size(float(max(rates, default=LEVEL)), units)

    def _f_tests(self, rows: Floats) -> Iterator[tuple[int, float, float]]:
        """Yield the F tests that a hypothesis contains, at each of the `_INFLATIONS`.

        Each has a `count` of contrasts, their denominator `df`, and the `ratio` of their variance
        by maximum likelihood to the true one.

        At the inflation k, an axis with the share s has the information s / k between the groups
        and 1 - s within them. If a share e of a contrast's variance is then due to the variance
        between groups, which has d degrees of freedom, Satterthwaite's are d / e^2.
        """
        if len(rows) == 0:
            return
        on_axes, in_outer = rows @ self.axes, self._share_in_outer(rows)
        for inflation in _INFLATIONS:
            information, between = self._information(inflation)
            contrasts = standardised(on_axes / np.sqrt(information))
            # These are the shares e of uncorrelated contrasts, from the largest down.
            shares = np.linalg.svd(contrasts * np.sqrt(between), compute_uv=False) ** 2
            df = residual_df = self._residual_df(inflation)
            if self.outer is not None:
                # The outer groups' effects take their degrees of freedom from these groups, and
                # only a contrast between the outer groups gets them back.
                outer_df = self.outer._residual_df(inflation)
                inner_df = max(residual_df - outer_df, 1.0)
                df = 1 / (in_outer**2 / outer_df + (1 - in_outer) ** 2 / inner_df)
            # Maximum likelihood divides a sum of squares by all the groups, and not by its df.
            shortfall = 1 - residual_df / self.levels
            for count, share in enumerate(shares[shares > _NEGLIGIBLE], start=1):
                yield count, df / share**2, 1 - share * shortfall

    def _information(self, inflation: float) -> tuple[Floats, Floats]:
        """Return the information along each axis, and the share of it that is between groups."""
        information = self.shares / inflation + (1 - self.shares)
        return information, self.shares / inflation / information

    def _residual_df(self, inflation: float) -> float:
        """The degrees of freedom that the mean leaves for the variance between the groups."""
        used = self._information(inflation)[1].sum() / self.effects_per_level
        return max(self.levels - float(used), 1.0)

    def _share_in_outer(self, rows: Floats) -> float:
        """Of the rows' sum of squares between these groups, the share between the outer ones."""
        if self.outer is None:
            return 0.0
        inner, outer = (np.sum((rows @ g.axes) ** 2 * g.shares) for g in (self, self.outer))
        return float(outer / inner) if outer < inner else 1.0


def _is_nested(design: JointDesign, inner: str, outer: str) -> bool:
    """Whether the `inner` groups split the `outer` ones, and have every effect that those have."""
    fine, coarse = ([e for e in design.groupings if e.group == name] for name in (inner, outer))
    fine_terms, coarse_terms = ({t for e in each for t in e.part.terms} for each in (fine, coarse))
    if len(fine[0].levels) <= len(coarse[0].levels) or not coarse_terms <= fine_terms:
        return False
    both = np.column_stack([fine[0].level, coarse[0].level])[design.study.observed]
    return len(np.unique(both, axis=0)) == len(fine[0].levels)
