"""Intervals and p-values that hold for several estimates at once."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, fdtrc, ndtri, stdtr, stdtrit

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.errors import SmallSampleWarning, warn

# The multivariate t is integrated over this many directions, averaged into this many bins.
_DIRECTIONS, _BINS = 2**16, 2**10
# The number of draws that should lie beyond each Bonferroni-adjusted limit.
_FEWEST_IN_A_TAIL = 2


def holm(p_values: Floats) -> Floats:
    """Return Holm's step-down adjustment of the p-values."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def t_test(t: Floats | float, df: Floats | float, is_one_sided: bool) -> Floats:
    """Return the unadjusted p-value of `t`. A one-sided test rejects for a positive t."""
    return stdtr(df, -t) if is_one_sided else 2 * stdtr(df, -np.abs(t))


def by_largest_t(
    estimate: Floats, slopes: Floats, df: Floats, prob: float, is_one_sided: bool
) -> dict[str, Floats]:
    """Return simultaneous limits and p-values from the distribution of the largest t.

    The estimates are taken as multivariate t with scale matrix ``slopes.T @ slopes``. Each one is
    referred to that distribution on its own `df`.
    """
    sd = np.linalg.norm(slopes, axis=0)
    if not np.isfinite(sd).all() or not sd.any():
        return dict.fromkeys(("lower", "upper", "p_value"), np.full(len(sd), np.nan))
    tail = cache(partial(_tail_of_largest, slopes[:, sd > 0] / sd[sd > 0]))
    count = np.count_nonzero(sd)

    def p_value(t: float, df: float, is_one_sided: bool) -> float:
        # The adjusted p-value lies between the unadjusted one and Bonferroni's. Clipping to those
        # protects the far tail, where the integral rests on few directions.
        unadjusted = t_test(t, df, is_one_sided)
        adjusted = tail(is_one_sided)(t if is_one_sided else abs(t), df)
        return float(np.clip(adjusted, unadjusted, count * unadjusted))

    @cache
    def critical(df: float) -> float:
        """Return the critical t, which lies between the unadjusted one and Bonferroni's."""
        low, high = stdtrit(df, 1 - (1 - prob) / np.array([2, 2 * count]))
        two_sided = partial(p_value, df=df, is_one_sided=False)
        return brentq(lambda t: two_sided(t) - (1 - prob), 0.999 * low, 1.001 * high)

    half_width = sd * np.array(list(map(critical, df)))
    with np.errstate(all="ignore"):
        p_values = np.array(
            list(map(partial(p_value, is_one_sided=is_one_sided), estimate / sd, df))
        )
    return {"lower": estimate - half_width, "upper": estimate + half_width, "p_value": p_values}


def _tail_of_largest(loadings: Floats, is_one_sided: bool) -> Callable[[float, float], float]:
    """Return the function (t, df) -> P(max |T_j| > t), for correlation ``loadings.T @ loadings``.

    Write the underlying spherical vector as a radius times a unit direction u. Then max |T_j| is
    the radius times max |u' loadings|. The squared radius has a chi-squared or scaled F
    distribution, so it is integrated exactly. The direction is averaged over fixed Sobol points.

    A one-sided test leaves out the absolute values.
    """
    from scipy.stats import qmc

    _, singular_values, axes = np.linalg.svd(loadings, full_matrices=False)
    rank = int(np.sum(singular_values > 1e-6 * singular_values[0]))
    # Keep only as many dimensions as the estimates span, since contrasts can be dependent.
    reduced = singular_values[:rank, None] * axes[:rank]
    sobol, largest = qmc.Sobol(rank, seed=0), []
    for _ in range(_DIRECTIONS // _BINS):
        normal = ndtri(np.clip(sobol.random(_BINS), 1e-12, 1))
        statistics = normal @ reduced if is_one_sided else np.abs(normal @ reduced)
        largest.append(statistics.max(axis=1) / np.linalg.norm(normal, axis=1))
    # Averaging neighbours in sorted order makes each evaluation of the tail quicker.
    binned = np.sort(np.concatenate(largest)).reshape(_BINS, -1).mean(axis=1)
    return partial(_tail_probability, binned, rank)


def _tail_probability(largest: Floats, rank: int, t: float, df: float) -> float:
    """Return P(radius * largest > t), averaged over the values in `largest`.

    The squared radius is chi-squared on `rank` df, or `rank` times an F if `df` is finite.
    """
    squares = (t / largest) ** 2
    further_than_t = chdtrc(rank, squares) if np.isinf(df) else fdtrc(rank, df, squares / rank)
    # The product has the sign of `largest`, so where t has the other sign the radius can't matter.
    if t >= 0:
        return float(np.mean(np.where(largest > 0, further_than_t, 0)))
    return float(np.mean(np.where(largest < 0, 1 - further_than_t, 1)))


def check_enough_draws(draws: int, rows: int, prob: float) -> None:
    """Warn if there are too few draws to estimate limits that are adjusted for `rows` tests."""
    needed = round(_FEWEST_IN_A_TAIL * 2 * rows / (1 - prob))
    if draws < needed:
        warn(
            f"{draws:,} draws or refits are too few to adjust for {rows} rows: intervals are too "
            f"narrow, and p-values can't fall far. Use {needed:,} or more.",
            SmallSampleWarning,
        )


def joint_band(draws: Floats, prob: float) -> dict[str, Floats]:
    """Return the equal-tailed band that wholly contains `prob` of the draws (Besag et al. 1995)."""
    depth = int(np.quantile(_depths(draws), 1 - prob, method="lower"))
    ordered = np.sort(draws, axis=0)
    return {"lower": ordered[depth], "upper": ordered[-1 - depth]}


def by_largest_refit(refits: Floats, is_one_sided: bool) -> Floats:
    """Return adjusted p-values: 1 minus the level at which a joint band just reaches zero."""
    depths = _depths(refits, is_one_sided)
    return np.mean(depths[:, None] <= count_contrary(refits, is_one_sided), axis=0)


def count_contrary(refits: Floats, is_one_sided: bool) -> Ints:
    """Count each column's refits that contradict the alternative. A zero always does.

    For a two-sided test, those are the refits on the side of zero that has fewer.
    """
    not_positive = np.sum(refits <= 0, axis=0)
    return not_positive if is_one_sided else np.minimum(not_positive, np.sum(refits >= 0, axis=0))


def _depths(draws: Floats, is_one_sided: bool = False) -> Ints:
    """Return each draw's depth: its rank from the nearer end, in its most extreme column.

    For a one-sided band, ranks are from the lower end only.
    """
    # Ranks count from 0. A constant column has no order, and is left out.
    rank = np.argsort(np.argsort(draws[:, np.ptp(draws, axis=0) > 0], axis=0), axis=0)
    if is_one_sided:
        return rank.min(axis=1, initial=len(draws))
    return np.minimum(rank, len(draws) - 1 - rank).min(axis=1, initial=len(draws) // 2)
