"""A joint model's distribution at some visits: its means, covariances and random responses."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Self

import numpy as np
from scipy.special import ndtr

from bayes_jmcm.arrays import Bools, Floats, Ints, offsets
from bayes_jmcm.covariance.serial import SerialCovariance, stable_cholesky
from bayes_jmcm.covariance.subject import SubjectCovariance, correlations, observed_factor
from bayes_jmcm.design.model.group_columns import GroupColumns
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.design.model.random_effects import Effect
from bayes_jmcm.design.study.pairs import Pairs
from bayes_jmcm.design.study.visits import Rows, Visits
from bayes_jmcm.design.terms.indexed_rows import IndexedRows
from bayes_jmcm.errors import DataError
from bayes_jmcm.likelihood.margins.base import Margin
from bayes_jmcm.likelihood.student_t import draw_scales


@dataclass(frozen=True, eq=False)
class Process:
    """The model at the fitted visits, or at new ones, as NumPy functions of its parameters.

    The methods take `points` with shape (draws, parameters). Those that return a value for each row
    take one point too. The matrices are covariances under the normal family, scale matrices under
    the t, and latent correlations under a discrete family.

    Attributes
    ----------
    has_mean : bool array, shape (visits,)
        The visits that `mean_basis` has rows for. The others are scheduled but not observed.
    error_scale : shape (visits,)
        One over the square root of each visit's weight.
    mean_basis, variance_basis, pair_basis
        The design matrices of the mean, variance and dependence parts, in the fit's coordinates.
    groups : GroupColumns
        The columns of the groups whose effects are parameters, which follow the mean's in a point.
        Away from the fitted visits those effects are left out, until a forecast sets this field.
    trials, zeros_basis
        A discrete family's numbers of trials and design of extra zeros, at the rows of the mean.
    effect_bases, levels
        For each of the `effects`, its columns and its group at each visit. Away from the fitted
        visits every group is new: each subject's, or each visit's if groups cut across subjects.
    is_mixed : bool
        Whether there is more to the covariance than a parametrization: random effects, a nugget,
        weights, or a structure in its place.
    margin_type : type of Margin
        A discrete family's distribution of one response. It is `Margin` itself for other families.
    """

    parametrization: SerialCovariance
    link: str
    pairs: Pairs
    has_mean: Bools
    mean_basis: Floats
    variance_basis: Floats
    pair_basis: IndexedRows
    offset: Floats
    groups: GroupColumns
    trials: Floats
    zeros_basis: Floats
    error_scale: Floats
    effects: tuple[Effect, ...]
    effect_bases: tuple[Floats, ...]
    levels: tuple[Ints, ...]
    has_nugget: bool
    is_mixed: bool
    margin_type: type[Margin] = Margin  # type: ignore[type-abstract]

    @classmethod
    def fitted(cls, design: JointDesign, parametrization: SerialCovariance, log_link: bool) -> Self:
        """Return the process of normal or t responses at the design's own visits."""
        # A missed visit with no level of a grouping is put in a new level of its own.
        visit = np.arange(len(design.study.visits))
        levels = (np.where(e.level < 0, len(e.levels) + visit, e.level) for e in design.effects)
        has_weights = design.study.formula.weights is not None
        return cls(
            parametrization,
            "log" if log_link else "identity",
            design.study.pairs,
            design.study.observed,
            design.mean.basis,
            design.variance.basis,
            design.dependence.indexed_basis,
            design.mean.offset,
            design.group_columns,
            design.trials,
            design.zeros_basis,
            design.error_scale,
            design.effects,
            tuple(effect.basis for effect in design.effects),
            tuple(levels),
            design.has_nugget,
            is_mixed=design.has_components or has_weights or parametrization.is_structure,
        )

    def moved_to(self, design: JointDesign, visits: Visits, has_mean: Bools) -> Self:
        """Return the same model at other visits.

        `design` is the fitted one, whose codings and bases are evaluated at the new `visits`.
        `has_mean` marks those of them at which a mean is wanted.
        """
        pairs, rows = Pairs.within(visits, self.pairs.max_lag), np.flatnonzero(has_mean)
        scope = Rows(visits.table.take(rows))
        mean_basis = design.mean.basis_at(scope, visits.time[rows])
        zeros_basis = np.zeros((len(rows), 0))
        if design.zeros is not None:
            zeros_basis = design.zeros.basis_at(scope, visits.time[rows])
        try:
            variance_basis = design.variance.basis_at(Rows(visits.table), visits.time)
            pair_basis = design.dependence.indexed_basis_at(pairs, pairs.lag)
        except DataError as error:
            if np.all(visits.position >= 0):
                raise
            raise DataError(
                f"{error} The covariance is built on these rows and on the visits that the study "
                "would have had between them."
            ) from None
        return replace(
            self,
            pairs=pairs,
            has_mean=has_mean,
            mean_basis=mean_basis,
            variance_basis=variance_basis,
            pair_basis=pair_basis,
            offset=design.mean.coder.offset(scope) if len(rows) else np.zeros(0),
            groups=self.groups.at_zero(len(rows)),
            trials=design.coding.trials(scope),
            zeros_basis=zeros_basis,
            error_scale=design.error_scale_at(visits),
            effect_bases=tuple(effect.basis_at(visits) for effect in self.effects),
            levels=tuple(
                visits.subject if effect.holds_subjects else np.arange(len(visits))
                for effect in self.effects
            ),
        )

    def given_groups(self) -> Self:
        """Return the process given the effects of other groupings, so subjects are independent.

        The other groupings, such as sites, then add nothing to the covariance. Their effects are
        not added to the mean here.
        """
        pairs = zip(self.effect_bases, self.effects, strict=True)
        return replace(self, effect_bases=tuple(basis * e.is_subject for basis, e in pairs))

    @property
    def is_discrete(self) -> bool:
        return self.margin_type is not Margin

    @cached_property
    def mean_rows(self) -> Ints:
        """Each visit's row of `mean_basis`. A visit that has none borrows a neighbour's."""
        return np.cumsum(self.has_mean) - 1

    def mean(self, points: Floats, rows: slice | Ints = slice(None)) -> Floats:
        """Return the mean response at some rows of `mean_basis`."""
        if self.is_discrete:
            return self.margin(np.atleast_2d(points), rows).mean.reshape(*points.shape[:-1], -1)
        predictor = self._mean_predictor(points, rows)
        return np.exp(predictor) if self.link == "log" else predictor

    def margin(self, points: Floats, rows: slice | Ints = slice(None)) -> Margin:
        """Return a discrete family's distributions at some rows of `mean_basis`."""
        log_dispersion = None
        if self.variance_basis.size:
            log_dispersion = self.log_variance(points, self._visits_with_mean[rows])
        # The points end with log nu, which a discrete family does not use.
        shifts, zeros_logit = self.further(points)[:, :-1], None
        if self.zeros_basis.shape[1]:
            shifts, zeros_logit = shifts[:, :0], shifts @ self.zeros_basis[rows].T
        predictor, trials = self._mean_predictor(points, rows), self.trials[rows]
        return self.margin_type(self.link, predictor, log_dispersion, shifts, zeros_logit, trials)

    def log_variance(self, points: Floats, rows: slice | Ints = slice(None)) -> Floats:
        """Return the variance part at some visits. For counts it is the log dispersion."""
        return self._split(points)[1] @ self.variance_basis[rows].T

    def dependence(self, points: Floats, pairs: slice | Ints = slice(None)) -> Floats:
        """Return the dependence part at some pairs."""
        return self.pair_basis.predictors(self._split(points)[2], pairs)

    def effect_factors(self, points: Floats) -> list[Floats]:
        """Return the Cholesky factor of each random term's covariance, with shape (..., k, k)."""
        *by_term, curvature = self._split(points)[4:-2]
        terms = zip(self.effects, by_term, strict=True)
        factors = [effect.factor(entries) for effect, entries in terms]
        if curvature.size:
            factors[0][..., *self.effects[0].curvature_entries.T] = curvature
        return factors

    def serial_at(self, points: Floats) -> SerialCovariance:
        """Return the serial covariance, with any proportions of its own at these points."""
        return self.parametrization.with_proportions(ndtr(self._split(points)[3]))

    def nugget(self, points: Floats) -> Floats:
        """Return the sd of the measurement error, up to its sign, or 0 if there is no nugget."""
        return self._split(points)[-2].sum(axis=-1)

    def further(self, points: Floats) -> Floats:
        """Return the parameters after the covariance's, which start with a family's own blocks."""
        return self._split(points)[-1]

    def sources(self, points: Floats, subjects: Ints) -> dict[str, Floats]:
        """Return the terms of some subjects' matrices by name, each (draws, subjects, m, m).

        The subjects' visits must be paired alike. The effects of sites and other groupings count
        as those of a new site.
        """
        rows, sources = self._rows(subjects), self._covariance(points, subjects).sources(np)
        for effect, loadings, level in self._loadings(points, rows):
            if not effect.is_subject:
                is_shared = level[:, :, None] == level[:, None, :]
                name = f"between levels of {effect.group}"
                sources[name] = sources.get(name, 0.0) + loadings @ loadings.mT * is_shared
        return sources

    def variances(self, points: Floats, rows: Ints) -> dict[str, Floats]:
        """Return the diagonals of the `sources` at some visits, each with shape (draws, rows).

        The parametrization must have marginal variances.
        """
        # One visit alone has no pairs, and so no dependence.
        alone = replace(
            self._covariance(points, np.zeros(1, np.int64)),
            log_variance=self._serial_log_variance(points, rows)[..., None],
            dependence=np.zeros((len(points), len(rows), 0)),
            time=self.pairs.visits.time[rows, None],
            loadings=None,
            error_scale=self.error_scale[rows, None],
        )
        variances = {name: matrix[..., 0, 0] for name, matrix in alone.sources(np).items()}
        for effect, loadings, _ in self._loadings(points, rows[None]):
            name = "between subjects" if effect.is_subject else f"between levels of {effect.group}"
            variances[name] = variances.get(name, 0.0) + np.sum(loadings[:, 0] ** 2, axis=-1)
        return variances

    def matrices(self, points: Floats, subjects: Ints, is_observed: Bools | None = None) -> Floats:
        """Return the sums of the `sources`, at all visits or at those that are observed."""
        matrices = reduce(add, self.sources(points, subjects).values())
        if is_observed is not None:
            matrices = matrices[..., is_observed, :][..., is_observed]
        return correlations(matrices) if self.is_discrete else matrices

    def factors(self, points: Floats, subjects: Ints, is_observed: Bools | None = None) -> Floats:
        """Return the Cholesky factors of the `matrices`."""
        if not (self.is_discrete or self.effects):
            factors = self._covariance(points, subjects).direct_factor(np)
            if factors is not None:
                return factors if is_observed is None else observed_factor(factors, is_observed)
        matrices = self.matrices(points, subjects, is_observed)
        return stable_cholesky(matrices, self.parametrization.name)

    def scale(self, points: Floats, subject: int) -> Floats:
        """Return one subject's matrix, with shape (draws, m, m)."""
        return self.matrices(points, np.array([subject]))[:, 0]

    def factor(self, points: Floats, subject: int, is_observed: Bools | None = None) -> Floats:
        """Return the Cholesky factor of one subject's matrix."""
        return self.factors(points, np.array([subject]), is_observed)[:, 0]

    def serial_part(self) -> Self:
        """Return the process without its random effects, nugget and weights."""
        ones = np.ones(len(self.error_scale))
        return replace(
            self, effects=(), effect_bases=(), levels=(), has_nugget=False, error_scale=ones
        )

    def draw(self, rng: np.random.Generator, coordinates: Floats, inverse_nu: float) -> Floats:
        """Draw one response for each row of `mean_basis`, given one vector of coordinates."""
        visits, widths = self.pairs.visits, self.pairs.widths
        predictors = self._serial_log_variance(coordinates), self.dependence(coordinates)
        residual = self.serial_at(coordinates).serial_draw(
            rng.standard_normal(len(visits)), *predictors, visits.time, visits.starts, widths
        )
        # Every mixed normal model draws this noise, so that a seed gives what it always has.
        if self.has_nugget or (self.is_mixed and not self.is_discrete):
            residual += self.nugget(coordinates) * rng.standard_normal(len(visits))
        residual *= self.error_scale
        for _, loadings, level in self._loadings(coordinates[None], np.arange(len(visits))[None]):
            effects = rng.standard_normal((level.max() + 1, loadings.shape[-1]))
            residual += np.sum(loadings[0, 0] * effects[level[0]], axis=1)
        if self.is_discrete:
            latent = residual / self._latent_sd(coordinates)
            # `margin` takes whole points, so an infinite log nu is appended.
            margin = self.margin(np.append(coordinates, np.inf)[None])
            return margin.response_at(latent[self.has_mean])[0]
        residual *= draw_scales(rng, inverse_nu, (len(visits.subjects),))[visits.subject]
        return self.mean(coordinates) + residual[self.has_mean]

    def _latent_sd(self, coordinates: Floats) -> Floats:
        """Return each visit's latent sd before it is standardised."""
        variance = np.ones(len(self.pairs.visits))
        if self.effects or self.has_nugget or not self.parametrization.has_marginal_variances:
            for subjects in self.pairs.alike():
                [matrices] = self._covariance(coordinates[None], subjects).matrix(np)
                variance[self._rows(subjects)] = np.diagonal(matrices, axis1=1, axis2=2)
        return np.sqrt(variance)

    def _covariance(self, points: Floats, subjects: Ints) -> SubjectCovariance:
        """Return the ingredients of V, with only the subjects' own random effects.

        The subjects' visits must be paired alike, and the leading dimensions are (draws, subjects).
        """
        rows = self._rows(subjects)
        widths = self.pairs.widths[rows[0]]
        pairs = self.pairs.starts[subjects, None] + np.arange(widths.sum())
        loadings = [each for effect, each, _ in self._loadings(points, rows) if effect.is_subject]
        return SubjectCovariance(
            self.serial_at(points[:, None]),
            self._serial_log_variance(points, rows.ravel()).reshape(len(points), *rows.shape),
            self.dependence(points, pairs.ravel()).reshape(len(points), *pairs.shape),
            self.pairs.visits.time[rows],
            loadings=np.concatenate(loadings, axis=-1) if loadings else None,
            nugget=self.nugget(points)[:, None] if self.has_nugget else None,
            error_scale=self.error_scale[rows] if self.is_mixed else None,
            widths=widths,
        )

    def _loadings(self, points: Floats, rows: Ints) -> list[tuple[Effect, Floats, Ints]]:
        """Return each random term with its loadings, (draws, *rows.shape, k), and its levels."""
        factors = self.effect_factors(points)
        terms = zip(self.effects, self.effect_bases, factors, self.levels, strict=True)
        return [
            (effect, basis[rows] @ factor[:, None], level[rows])
            for effect, basis, factor, level in terms
        ]

    def _serial_log_variance(self, points: Floats, rows: slice | Ints = slice(None)) -> Floats:
        """A discrete family's latent serial part has a log variance of 0."""
        log_variance = self.log_variance(points, rows)
        return np.zeros_like(log_variance) if self.is_discrete else log_variance

    def _mean_predictor(self, points: Floats, rows: slice | Ints) -> Floats:
        fixed, effects = np.split(self._split(points)[0], [self.mean_basis.shape[1]], axis=-1)
        predictor = fixed @ self.mean_basis[rows].T + self.offset[rows]
        return predictor + self.groups.predictor(effects, rows) if effects.size else predictor

    def _rows(self, subjects: Ints) -> Ints:
        """Return the visits of subjects who have equally many, with shape (subjects, m)."""
        visits = self.pairs.visits
        return visits.starts[subjects, None] + np.arange(visits.sizes[subjects[0]])

    @cached_property
    def _visits_with_mean(self) -> Ints:
        return np.flatnonzero(self.has_mean)

    @cached_property
    def _block_ends(self) -> Ints:
        """The positions at which `_split` cuts a point."""
        mean = self.mean_basis.shape[1] + self.groups.size
        parts = [mean, self.variance_basis.shape[1], self.pair_basis.shape[1]]
        terms = [len(effect.entries[0]) for effect in self.effects]
        curvature = sum(len(effect.curvature_entries) for effect in self.effects)
        sizes = [*parts, len(self.parametrization.proportions), *terms, curvature, self.has_nugget]
        return offsets(np.array(sizes))[1:]

    def _split(self, points: Floats) -> list[Floats]:
        """Split the points by what they are of.

        The pieces are the three parts, a structure's proportions, each random term, the curvature
        of the first term, the nugget, and the rest. The mean's piece ends with the groups' effects.
        """
        return np.split(points, self._block_ends, axis=-1)
