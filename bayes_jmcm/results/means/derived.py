"""A user's own function of the marginal means."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.core.base import Core
from bayes_jmcm.errors import listing
from bayes_jmcm.results.means.marginal import Query, as_index, cautions_on_means, with_cautions
from bayes_jmcm.results.means.questions import Estimands, Question
from bayes_jmcm.results.uncertainty.base import Draws, NormalApproximation, Uncertainty
from bayes_jmcm.results.uncertainty.estimable import left_blank

# The delta method is checked at this many points from a fit's normal distribution. It fails if the
# function's root mean square distance from its tangent is over this share of its standard error.
_CHECKED_POINTS, _MOST_CURVATURE = 400, 0.5
# Draws are heavy-tailed if their sd is this many times what their 95% range implies for a normal.
_MOST_SD_RATIO = 1.5
# A quantity is not estimable if a step of about one sd along an undetermined direction moves it by
# more than this share of its sd.
_ROUNDING = 1e-4


def derived(
    core: Core,
    uncertainty: Uncertainty,
    query: Query,
    question: Question,
    function: Callable[[pd.Series], Any],
) -> tuple[pd.DataFrame, Floats]:
    """Return the table of `Result.derived`, and each row's gradient in the mean's coordinates."""
    if not callable(function):
        raise ValueError(
            "The first argument of derived must be a function of the means, and the second is "
            f"by. It was given: {function!r}"
        )
    grid = query.grid(core)
    at_centre = query.means(core, grid, uncertainty.centre[None])
    applied = _Applied.of(function, as_index(at_centre.labelled(grid.cells)), at_centre.values)

    def values_at(points: Floats) -> Floats:
        return applied.at(query.means(core, grid, points).values)

    if not np.isfinite(core.layout.coordinates(uncertainty.points)).all():
        raise ValueError("This fit has no standard errors, so nothing can be derived from it.")
    values = values_at(uncertainty.points)
    _refuse_not_finite(values, applied.labels, uncertainty)
    is_estimable = _is_estimable(core, uncertainty, values, values_at)
    # A constant, such as the baseline's row in a table of per cent changes, has nothing to test.
    is_constant = np.ptp(values, axis=0) <= 1e-14 * np.abs(values[0])
    values[:, is_constant] = values[0, is_constant]
    table = question.answer(uncertainty, Estimands(values), is_estimable & ~is_constant).set_axis(
        applied.labels
    )
    if "p_value" in table:
        table.loc[is_constant, "p_value"] = np.nan
    table = left_blank(table, is_estimable, "derived quantities")
    cautions = cautions_on_means(core, query, grid, at_centre)
    if isinstance(uncertainty, NormalApproximation):
        if (is_curved := _is_curved(uncertainty, values, values_at) & is_estimable).any():
            cautions.append(
                "The function is far from linear within the means' uncertainty, for "
                f"{listing(applied.labels[is_curved])}, so the delta method's error, interval and "
                "test are wrong. A denominator may be near zero, or the function may have a jump "
                "or a corner. Use bootstrap() or sample()."
            )
    elif (is_heavy := _has_heavy_tails(values) & is_estimable).any():
        cautions.append(
            f"The draws of {listing(applied.labels[is_heavy])} have such long tails that their "
            "mean and sd are unreliable. A denominator may be zero. The limits and probabilities "
            "still describe the draws."
        )
    steps = core.layout.of("beta", uncertainty.points)
    gradients = np.linalg.lstsq(steps - steps.mean(axis=0), values - values.mean(axis=0))[0]
    return with_cautions(table, cautions), gradients.T[is_estimable]


@dataclass(frozen=True)
class _Applied:
    """A user's function, with the `index` of the means it takes and the `labels` it returns."""

    function: Callable[[pd.Series], Any]
    index: pd.Index
    labels: pd.Index

    @classmethod
    def of(cls, function: Callable[[pd.Series], Any], index: pd.Index, means: Floats) -> "_Applied":
        """Call the function once, on `means`, to learn what it returns."""
        values, labels = _call(function, index, means)
        if labels is None:
            name = getattr(function, "__name__", "")
            name = name if name.isidentifier() else "derived"
            labels = pd.Index([name]) if len(values) == 1 else pd.RangeIndex(len(values))
        return cls(function, index, labels)

    def at(self, means: Floats) -> Floats:
        """Return the function's values for each point's `means`, with shape (points, labels)."""
        rows = []
        for means_at_point in means:
            values, labels = _call(self.function, self.index, means_at_point)
            if len(values) != len(self.labels) or not (
                labels is None or labels.equals(self.labels)
            ):
                raise ValueError(
                    "The function must return the same labels in the same order for any means, and "
                    "they changed. Don't sort or select by the means' values."
                )
            rows.append(values)
        return np.array(rows)


def _call(
    function: Callable[[pd.Series], Any], index: pd.Index, means: Floats
) -> tuple[Floats, pd.Index | None]:
    """Return the function's values for one set of means, and their labels if it gives any."""
    try:
        with np.errstate(all="ignore"):
            returned = function(pd.Series(means.flatten(), index, name="mean"))
    except Exception as error:
        raise ValueError(
            f"The function raised {type(error).__name__}: {error}. It is given a Series of means, "
            f"whose labels are {listing(map(repr, index), 8)}."
        ) from error
    if isinstance(returned, Mapping):
        returned = pd.Series(returned)
    values = np.asarray(returned)
    if values.dtype.kind not in "biuf" or values.ndim > 1 or values.size == 0:
        raise ValueError(
            "The function must return a number or a Series of numbers, and it returned "
            f"{type(returned).__name__} {' '.join(repr(returned).split())[:60]}."
        )
    return values.astype(float).ravel(), returned.index if isinstance(returned, pd.Series) else None


def _refuse_not_finite(values: Floats, labels: pd.Index, uncertainty: Uncertainty) -> None:
    """Raise an error if any value is NaN or infinite, since leaving it out would bias the rest."""
    is_bad = ~np.isfinite(values)
    if not is_bad.any():
        return
    where = "at the estimate or next to it"
    if isinstance(uncertainty, Draws):
        where = f"in {is_bad.any(axis=1).sum():,} of the {len(values):,} sets of means"
    raise ValueError(
        f"The function returned NaN or infinity {where}, for "
        f"{listing(labels[is_bad.any(axis=0)])}. It may divide by zero, take the log of a negative "
        "mean, or combine Series whose labels differ."
    )


def _is_estimable(
    core: Core, uncertainty: Uncertainty, values: Floats, values_at: Callable[[Floats], Floats]
) -> Bools:
    """Return whether each quantity stays the same along the directions that no data determine."""
    undetermined, span = core.estimability["beta"].undetermined, core.layout.spans["beta"]
    points = np.tile(uncertainty.centre, (1 + 2 * undetermined.shape[1], 1))
    step = np.linalg.norm(uncertainty.spread[span])
    points[1:, span] += step * np.vstack([undetermined.T, -undetermined.T])
    at_centre, *moved = values_at(points)
    tolerance = _ROUNDING * uncertainty.estimate_and_sd(values)[1] + 1e-12 * np.abs(at_centre)
    changes = np.reshape(moved, (-1, len(at_centre))) - at_centre
    return np.all(np.abs(changes) <= tolerance, axis=0)


def _is_curved(
    fit: NormalApproximation, values: Floats, values_at: Callable[[Floats], Floats]
) -> Bools:
    """Return whether each quantity strays far from the tangent that the delta method uses."""
    # The seed is fixed so that a fit always gives the same warning.
    steps = np.random.default_rng(0).standard_normal((_CHECKED_POINTS, fit.root.shape[1]))
    estimate, sd = fit.estimate_and_sd(values)
    with np.errstate(all="ignore"):
        gaps = values_at(fit.mean + steps @ fit.root.T) - (estimate + steps @ fit.slopes(values))
        distance = np.sqrt(np.mean(gaps**2, axis=0))
    # A NaN, where the function has no value, counts as far.
    return ~(distance <= _MOST_CURVATURE * sd + 1e-9 * np.abs(estimate))


def _has_heavy_tails(values: Floats) -> Bools:
    """Return whether each column's sd is driven by a few extreme draws.

    An indicator of a rare event has no 95% range, and its mean is sound, so it is left out.
    """
    lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
    return (upper > lower) & (values.std(axis=0) > _MOST_SD_RATIO * (upper - lower) / 3.92)
