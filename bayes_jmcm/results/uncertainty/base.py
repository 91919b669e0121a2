"""Uncertainty about a parameter vector, in the form that lets every summary be written once.

A summary evaluates its function at `points`, and `summarise` turns the values into an estimate
with an interval: by the delta method for a point fit, and by quantiles for a set of draws.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayes_jmcm.arrays import Floats
from bayes_jmcm.results.uncertainty import multiplicity

# The step of the delta method's central differences, in standard errors.
_DELTA_STEP = 1e-3
# The most values, over all points, that `for_size` aims to hold in memory.
_MOST_CELLS = 20_000_000


class Uncertainty(ABC):
    """The sampling or posterior distribution of a vector of k parameters."""

    @property
    @abstractmethod
    def centre(self) -> Floats:
        """The point estimate, shape (k,)."""

    @property
    @abstractmethod
    def points(self) -> Floats:
        """The parameter vectors at which to evaluate a function, with shape (points, k)."""

    @abstractmethod
    def estimate_and_sd(self, values: Floats) -> tuple[Floats, Floats]:
        """Return a function's estimate and sd from its values at `points`, shape (points, ...)."""

    @abstractmethod
    def limits(self, values: Floats, prob: float) -> tuple[Floats, Floats]:
        """Return the lower and upper limits of each value's equal-tailed `prob` interval."""

    @abstractmethod
    def evidence(self, values: Floats, is_one_sided: bool = False) -> dict[str, Floats]:
        """Return each value's ``p_value`` against zero, or a posterior's ``prob_positive``.

        The alternative of a one-sided test is that the value is positive.
        """

    @abstractmethod
    def simultaneous(
        self, values: Floats, prob: float, is_one_sided: bool = False
    ) -> dict[str, Floats]:
        """Return ``lower``, ``upper`` and any ``p_value``, adjusted for all values at once.

        The limits are two-sided, whatever the test.
        """

    @abstractmethod
    def random(self, rng: np.random.Generator, count: int) -> Floats:
        """Random parameter vectors, shape (count, k)."""

    @abstractmethod
    def thinned(self, most: int) -> "Uncertainty":
        """Return this distribution with at most `most` draws, if it is made of draws."""

    @property
    def typical(self) -> Floats:
        """The points over which to average a function for its estimate: all draws, or `centre`."""
        return self.centre[None]

    @property
    @abstractmethod
    def spread(self) -> Floats:
        """A matrix R with k rows such that ``R @ R.T`` is the covariance of the parameters."""

    def summarise(
        self, values: Floats, prob: float, inverse_link: Callable[[Floats], Floats] | None = None
    ) -> pd.DataFrame:
        """``estimate``, ``sd``, ``lower`` and ``upper``, for values with shape (points, n).

        With `inverse_link`, the values are on a scale where a symmetric interval makes sense, and
        the summary is of their inverse link.
        """
        check_probability(prob)
        inverse = inverse_link or (lambda x: x)
        estimate, sd = self.estimate_and_sd(inverse(values))
        lower, upper = self.limits(values, prob)
        columns = {"estimate": estimate, "sd": sd, "lower": inverse(lower), "upper": inverse(upper)}
        return pd.DataFrame(columns)

    def for_size(self, cells: int, most: int = 1000) -> "Uncertainty":
        """Return this distribution thinned so that `cells` values at each point fit in memory.

        It keeps at most `most` draws, and never sets the limit below 20.
        """
        return self.thinned(int(np.clip(_MOST_CELLS // max(cells, 1), 20, most)))


@dataclass(frozen=True)
class NormalApproximation(Uncertainty):
    """A normal distribution with covariance ``root @ root.T``, summarised by the delta method.

    Its points are the mean, a small step up each column of `root`, and a small step down each. If
    there is a `sampler`, it replaces normal draws in `random`: see `PointDraws`.
    """

    mean: Floats
    root: Floats
    sampler: Callable[[np.random.Generator, int], Floats] | None = field(default=None, kw_only=True)

    @property
    def centre(self) -> Floats:
        return self.mean

    @property
    def spread(self) -> Floats:
        return self.root

    @property
    def points(self) -> Floats:
        steps = _DELTA_STEP * self.root.T
        return self.mean + np.vstack([np.zeros(len(self.mean)), steps, -steps])

    def estimate_and_sd(self, values: Floats) -> tuple[Floats, Floats]:
        with np.errstate(invalid="ignore", over="ignore"):
            return values[0], np.linalg.norm(self.slopes(values), axis=0)

    def slopes(self, values: Floats) -> Floats:
        """Return a function's derivative along each column of `root`, by central differences."""
        above, below = np.split(values[1:], 2)
        with np.errstate(invalid="ignore", over="ignore"):
            return (above - below) / (2 * _DELTA_STEP)

    def df(self, values: Floats) -> Floats:
        """Return each value's degrees of freedom, which are infinite for a normal distribution."""
        return np.full(values.shape[1:], np.inf)

    def limits(self, values: Floats, prob: float) -> tuple[Floats, Floats]:
        estimate, sd = self.estimate_and_sd(values)
        half_width = stdtrit(self.df(values), 0.5 + prob / 2) * sd
        return estimate - half_width, estimate + half_width

    def evidence(self, values: Floats, is_one_sided: bool = False) -> dict[str, Floats]:
        estimate, sd = self.estimate_and_sd(values)
        with np.errstate(all="ignore"):
            return {"p_value": multiplicity.t_test(estimate / sd, self.df(values), is_one_sided)}

    def simultaneous(
        self, values: Floats, prob: float, is_one_sided: bool = False
    ) -> dict[str, Floats]:
        slopes, df = self.slopes(values), self.df(values)
        return multiplicity.by_largest_t(values[0], slopes, df, prob, is_one_sided)

    def random(self, rng: np.random.Generator, count: int) -> Floats:
        if self.sampler is not None:
            return self.sampler(rng, count)
        return self.mean + rng.standard_normal((count, self.root.shape[1])) @ self.root.T

    def thinned(self, most: int) -> "NormalApproximation":
        return self


@dataclass(frozen=True)
class StudentApproximation(NormalApproximation):
    """A normal approximation in which functions of the mean alone get a t distribution.

    Attributes
    ----------
    size : int
        The number of the mean's coordinates. `root` is block diagonal, and they are its first
        block.
    df_along : callable
        Gives the degrees of freedom of each row of weights on the mean's coordinates.
    """

    size: int
    df_along: Callable[[Floats], Floats]

    def df(self, values: Floats) -> Floats:
        """Return each value's degrees of freedom: infinite unless it depends on the mean alone."""
        of_mean, of_others = np.split(self.slopes(values), [self.size])
        df = np.full(values.shape[1], np.inf)
        is_of_mean = np.linalg.norm(of_others, axis=0) < 1e-6 * np.linalg.norm(of_mean, axis=0)
        if is_of_mean.any():
            mean_root = self.root[: self.size, : self.size]
            # The slopes are R' w, so solving gives each value's gradient w in the coordinates.
            weights = np.linalg.lstsq(mean_root.T, of_mean[:, is_of_mean])[0]
            df[is_of_mean] = self.df_along(weights.T)
        return df

    def summarise(
        self, values: Floats, prob: float, inverse_link: Callable[[Floats], Floats] | None = None
    ) -> pd.DataFrame:
        table, df = super().summarise(values, prob, inverse_link), self.df(values)
        if np.isfinite(df).any():
            table.insert(2, "df", df)
        return table


@dataclass(frozen=True)
class Draws(Uncertainty):
    """Posterior draws, shape (draws, k). Estimates are posterior means."""

    draws: Floats
    # The point estimate, if it is not the mean of the draws, as for a Cholesky factor.
    middle: Floats | None = field(default=None, kw_only=True)

    @property
    def centre(self) -> Floats:
        return self.draws.mean(axis=0) if self.middle is None else self.middle

    @property
    def points(self) -> Floats:
        return self.draws

    @property
    def typical(self) -> Floats:
        return self.draws

    @property
    def spread(self) -> Floats:
        with np.errstate(invalid="ignore"):
            deviations = self.draws - self.draws.mean(axis=0)
        # Log nu is infinite at the normal limit.
        deviations = np.where(np.isfinite(deviations), deviations, 0)
        return deviations.T / np.sqrt(max(len(self.draws) - 1, 1))

    def estimate_and_sd(self, values: Floats) -> tuple[Floats, Floats]:
        with np.errstate(invalid="ignore"):
            return values.mean(axis=0), values.std(axis=0, ddof=int(len(values) > 1))

    def limits(self, values: Floats, prob: float) -> tuple[Floats, Floats]:
        # A bootstrap refit can have nu = infinity, and there is no interpolating toward that.
        method = "nearest" if np.isinf(values).any() else "linear"
        return tuple(np.quantile(values, [0.5 - prob / 2, 0.5 + prob / 2], axis=0, method=method))  # type: ignore[call-overload]

    def evidence(self, values: Floats, is_one_sided: bool = False) -> dict[str, Floats]:
        return {"prob_positive": np.mean(values > 0, axis=0)}

    def simultaneous(
        self, values: Floats, prob: float, is_one_sided: bool = False
    ) -> dict[str, Floats]:
        return multiplicity.joint_band(values, prob)

    def random(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.choice(self.draws, count, replace=count > len(self.draws))

    def thinned(self, most: int) -> "Draws":
        return replace(self, draws=self.draws[:: -(-len(self.draws) // most)])


@dataclass(frozen=True)
class Refits(Draws):
    """Bootstrap refits around the original `estimate`, which is the first of the points."""

    estimate: Floats

    @property
    def centre(self) -> Floats:
        return self.estimate

    @property
    def points(self) -> Floats:
        return np.vstack([self.estimate, self.draws])

    @property
    def typical(self) -> Floats:
        return self.estimate[None]

    def estimate_and_sd(self, values: Floats) -> tuple[Floats, Floats]:
        return values[0], super().estimate_and_sd(values[1:])[1]

    def limits(self, values: Floats, prob: float) -> tuple[Floats, Floats]:
        return super().limits(values[1:], prob)

    def evidence(self, values: Floats, is_one_sided: bool = False) -> dict[str, Floats]:
        """Return the p-value that inverts the percentile interval.

        If r of the B refits contradict the alternative, it is (r + 1) / (B + 1) for each side.
        """
        contrary = multiplicity.count_contrary(values[1:], is_one_sided)
        sides = 1 if is_one_sided else 2
        return {"p_value": np.minimum(sides * (contrary + 1) / len(values), 1)}

    def simultaneous(
        self, values: Floats, prob: float, is_one_sided: bool = False
    ) -> dict[str, Floats]:
        adjusted = multiplicity.by_largest_refit(values[1:], is_one_sided)
        return multiplicity.joint_band(values[1:], prob) | {"p_value": adjusted}


def check_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95: {prob!r}")
