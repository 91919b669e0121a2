"""Whether subjects' residuals vary as much as the fitted covariance says."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtr, chdtrc, ndtri, stdtr

from bayes_jmcm.arrays import Floats, Ints, offsets
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.design.columns.levels import level_name
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.results.uncertainty.base import Uncertainty

# A misfit must be significant at this level, and have a ratio of observed to fitted variance
# outside these limits.
_LEVEL, _HIGHEST_RATIO, _LOWEST_RATIO = 1e-4, 1.5, 0.5
# The level and the ratio for a single coefficient. This level gets Bonferroni's adjustment, and is
# laxer because a dozen subjects could not reach `_LEVEL`.
_COEFFICIENT_LEVEL, _HIGHEST_FOR_A_COEFFICIENT = 0.01, 2.0
# These keep the check quick in a large study.
_MOST_SUBJECTS, _MOST_VISITS, _MOST_COLUMNS = 300, 200, 300
# A subject is skipped if fitting the mean leaves its residual less than this share of its variance.
_LEAST_LEFT = 0.1


def misfits(core: JointCore, uncertainty: Uncertainty, mean: Floats) -> list[str]:
    """Return a message if subjects' residuals vary much more or less than the model says."""
    is_too_large = core.study.visits.sizes.max() > _MOST_VISITS or core.mean.size > _MOST_COLUMNS
    if is_too_large or (whitened := _Whitened.of(core, uncertainty, mean)) is None:
        return []
    # Random effects are advised only under the identity link.
    can_have_effects = core.link == "identity"
    advice = (
        f"Try {'random effects, ' * can_have_effects}another variance part or covariance, or a "
        "point fit's robust()."
    )
    sentences = _check_averages(whitened) or _check_coefficients(core, whitened.of_coefficient)
    return [f"{sentence} {advice}" for sentence in sentences]


def misfits_of_discrete(core: JointCore, uncertainty: Uncertainty) -> list[str]:
    """Return a message if a coefficient's sandwich variance is far above the model's.

    The whitened residuals of discrete responses are random, so this uses the subjects' scores.
    """
    layout = core.layout
    if core.mean.size > _MOST_COLUMNS or not np.isfinite(uncertainty.spread).all():
        return []
    covariance = uncertainty.spread[: layout.size] @ uncertainty.spread[: core.mean.size].T
    scores = core.engine.for_sampling.scores(layout.coordinates(uncertainty.centre), 0.0)[:, :-1]
    influences = (scores - scores.mean(axis=0)) @ covariance

    def ratio(row: Floats) -> tuple[float, float]:
        squares = (influences @ row) ** 2
        if not squares.any():
            return 0.0, 1.0
        # These are the df of the chi-squared whose relative variance is that of the sum of squares.
        df = 2 * squares.sum() ** 2 / np.sum(squares**2)
        return float(squares.sum() / (row @ covariance[: core.mean.size] @ row)), float(df)

    advice = "Try another covariance, or a point fit's robust()."
    return [f"{sentence} {advice}" for sentence in _check_coefficients(core, ratio)]


@dataclass(frozen=True)
class _Whitened:
    """Some subjects' rows, on a scale where the model makes their errors independent.

    Attributes
    ----------
    starts : shape (subjects,)
        Each subject's first row.
    averaging : shape (rows,)
        Its inner product with a subject's whitened residuals is the sum of their Pearson residuals.
    span : shape (rows, rank)
        An orthonormal basis of the mean's design.
    hat_root : shape (rows, rank)
        Its product with its transpose is the hat matrix, which a smooth's penalty shrinks.
    to_coordinates : shape (coordinates, rank)
        The matrix that takes coefficients on `span` to the mean's coordinates.
    """

    starts: Ints
    residuals: Floats
    averaging: Floats
    span: Floats
    hat_root: Floats
    to_coordinates: Floats
    nu: float

    @classmethod
    def of(cls, core: JointCore, uncertainty: Uncertainty, mean: Floats) -> "_Whitened | None":
        """Whiten an evenly spaced sample of subjects. Return None if a covariance is singular."""
        study, centre = core.study, uncertainty.centre
        starts, n_subjects = offsets(study.response_counts), core.n_subjects
        blocks, averaging = [], []
        for i in np.linspace(0, n_subjects - 1, min(n_subjects, _MOST_SUBJECTS), dtype=int):
            rows = slice(starts[i], starts[i + 1])
            [root] = core.process.factor(centre[None], i, study.observed[study.visits.rows_of(i)])
            if not (np.isfinite(root).all() and np.diag(root).all()):
                return None
            # This is the mean's derivative in its coordinates, which is the design of a linear
            # model.
            jacobian = core.mean.basis[rows] * (mean[rows, None] if core.link == "log" else 1.0)
            columns = np.column_stack([jacobian, core.design.response[rows] - mean[rows]])
            blocks.append(np.linalg.solve(root, columns))
            averaging.append(np.sum(root / np.linalg.norm(root, axis=1, keepdims=True), axis=0))
        stacked = np.vstack(blocks)
        span, sizes, axes = np.linalg.svd(stacked[:, :-1], full_matrices=False)
        kept = sizes > 1e-10 * sizes[0]
        hat_root = span = span[:, kept]
        if core.mean.curves:
            # The covariance of the coefficients on `span` is the identity with no penalty. With
            # one, its eigenvalues are the factors by which the fit is shrunk.
            spread = (sizes[:, None] * axes)[kept] @ uncertainty.spread[: core.mean.size]
            shares, directions = np.linalg.eigh(spread @ spread.T)
            hat_root = span @ directions * np.sqrt(np.clip(shares, 0, 1))
        firsts = offsets(np.array([len(block) for block in blocks]))[:-1]
        residuals, to_coordinates = stacked[:, -1], axes[kept].T / sizes[kept]
        nu = float(core.layout.nu(centre))
        return cls(firsts, residuals, np.concatenate(averaging), span, hat_root, to_coordinates, nu)

    def ratio(self, direction: Floats, is_weighted: bool) -> tuple[float, float]:
        """Return the ratio of observed to fitted variance along a direction, and its df.

        Each subject gives one value, the inner product of their residuals with `direction`. Its
        fitted variance allows for the part that estimating the mean absorbs. If `is_weighted`,
        subjects count in proportion to that variance, as in a sandwich, and otherwise equally.
        """
        products = np.add.reduceat(direction * self.residuals, self.starts)
        total = np.add.reduceat(direction * direction, self.starts)
        absorbed = np.add.reduceat(direction[:, None] * self.hat_root, self.starts)
        remaining = total - np.sum(absorbed**2, axis=1)
        is_used = remaining > _LEAST_LEFT * total + 1e-12 * total.max()
        if not is_used.any():
            return 1.0, 1.0
        products, total, remaining = products[is_used], total[is_used], remaining[is_used]
        scores = np.abs(products) / np.sqrt(remaining)
        if np.isfinite(self.nu):
            # Convert t scores to normal scores. The floor keeps an extreme one finite.
            scores = ndtri(np.maximum(stdtr(self.nu, -scores), 1e-300))
        weights = remaining if is_weighted else np.ones(len(remaining))
        # This is Kish's effective number of subjects, reduced for what fitting the mean absorbs.
        df = weights.sum() ** 2 / np.sum(weights**2 * total / remaining)
        return float(np.average(scores**2, weights=weights)), float(df)

    def of_coefficient(self, row: Floats) -> tuple[float, float]:
        """Return `ratio` for the coefficient that `row` takes from the mean's coordinates."""
        # The direction holds the weights of the whitened responses in the coefficient's estimate.
        return self.ratio(self.span @ (row @ self.to_coordinates), is_weighted=True)


def _check_averages(whitened: _Whitened) -> list[str]:
    """Check the variance of subjects' average residuals, which sets errors between subjects."""
    ratio, df = whitened.ratio(whitened.averaging, is_weighted=False)
    # If the covariance is right, df times the ratio is roughly chi-squared on df.
    tail = min(side(df, df * ratio) for side in (chdtr, chdtrc))
    if not (tail < _LEVEL and (ratio > _HIGHEST_RATIO or ratio < _LOWEST_RATIO)):
        return []
    return [
        f"Subjects' average residuals have {ratio:.2g} times the variance that this covariance "
        "gives them, so intervals for effects between subjects, and forecasts, are too "
        f"{'narrow' if ratio > 1 else 'wide'}."
    ]


def _coefficients(mean: Part) -> dict[str, Floats]:
    """Return the weights that give each coefficient from the mean's coordinates.

    The keys are the quoted names that a message prints. A smooth's coefficients are left out.
    """
    in_curves = {column for curve in mean.curves for column in curve.columns}
    named = zip(mean.terms, mean.to_terms, strict=True)
    return {repr(name): row for name, row in named if name not in in_curves}


def _average_effects(core: JointCore) -> dict[str, Floats]:
    """Return the weights that give the average effect of each column inside an interaction.

    In ``arm * C(visit)``, each coefficient can have the right error while the arm's average effect
    does not. That effect is the difference between two levels in the average of the linear
    predictor, or a number's covariance with it, so it does not depend on how the terms are written.
    The weights are right up to a factor, which cancels in a ratio of variances.
    """
    terms, basis = core.mean.coder.terms, core.mean.basis
    interacting = [
        terms.factors[i] for product in terms.products if len(product) > 1 for i in product
    ]
    measured = {name for factor in interacting for name in factor.measured_columns}
    effects = {}
    for name in dict.fromkeys(name for factor in interacting for name in factor.columns):
        values, label = core.study.observed_rows.lookup(name), f"the average effect of {name!r}"
        is_number = not isinstance(values, pd.Categorical)
        codes, levels = pd.factorize(values, sort=True)
        # If a column has more values than the mean has coefficients, the formula must group
        # them, as cut() does. Such a column gets a slope if it is numeric, and else no check.
        if len(levels) <= core.mean.size and not (is_number and name in measured):
            first, *others = (basis[codes == k].mean(axis=0) for k in range(len(levels)))
            for level, average in zip(levels[1:], others, strict=True):
                effects[label + f" = {level_name(level)}" * (len(others) > 1)] = average - first
        elif is_number and np.isfinite(values).all() and len(levels) > 1:
            effects[label] = (values - values.mean()) / values.std() @ basis / len(values)
    return effects


def _check_coefficients(
    core: JointCore, ratio_and_df: Callable[[Floats], tuple[float, float]]
) -> list[str]:
    """Return a message if a coefficient or an average effect has too large a sandwich variance."""
    rows = _coefficients(core.mean) | _average_effects(core)
    checks = {
        name: ratio_and_df(row)
        for name, row in rows.items()
        if core.estimability["beta"].of_coefficients(row[None]).all()
    }
    ratios = {
        name: ratio
        for name, (ratio, df) in checks.items()
        if ratio > _HIGHEST_FOR_A_COEFFICIENT
        and chdtrc(df, df * ratio) < _COEFFICIENT_LEVEL / len(checks)
    }
    if not ratios:
        return []
    # The intercept is named only if no other coefficient fails.
    worst = max(ratios, key=lambda name: (name != repr("Intercept"), ratios[name]))
    return [
        f"By the subjects' residuals, the standard error of {worst} should be about "
        f"{ratios[worst] ** 0.5:.2g} times what this covariance gives, so its interval is too "
        "narrow, and others may be."
    ]
