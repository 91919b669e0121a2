"""Serial covariances whose correlation is a function of the lag and one number per subject."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import ClassVar, Self

import numpy as np

from bayes_jmcm.arrays import Floats, Ints, Values, offsets
from bayes_jmcm.covariance.serial import Recipe, SerialCovariance, stable_cholesky

# What the kernels pass to `Structure.correlate`: its `kernel_setting`, and two `proportions`, which
# are 0 where it has none.
type Setting = tuple[float, float, float]


class Structure(SerialCovariance):
    """A correlation function, scaled by the marginal variances that the variance part gives.

    Attributes
    ----------
    correlate : callable
        The kernels' form of `correlation`. It takes one pair's predictor, its entry of
        `kernel_lags` and a `Setting`. It returns the correlation, and its derivatives in the
        predictor and in any `proportions`.
    quantity : str
        The name of the value that `natural` returns, such as "range".
    """

    correlate: ClassVar[Callable[..., tuple[float, ...]]]
    quantity: ClassVar[str]

    is_structure = True
    has_marginal_variances = True
    skips_later_visits = True

    @abstractmethod
    def correlation(self, predictor: Values, lag: Values, xp: ModuleType) -> Values:
        """Return the correlation of two different visits that are `lag` apart."""

    def natural(self, predictor: Floats) -> Floats:
        """Return the parameter as it is reported. By default that is the correlation."""
        return self.correlation(predictor, 0.0, np)

    @property
    def kernel_recipe(self) -> Recipe:
        return type(self).correlate

    def suited_to(self, lags: Floats, most_visits: int, max_lag: float | None) -> Self:
        self._refuse_cut_off(max_lag)
        return self

    def _refuse_cut_off(self, max_lag: float | None) -> None:
        if max_lag is not None and self.has_dependence:
            raise ValueError(
                f"The {self.name} correlation is not a valid one if it is cut off at max_lag."
            )

    def serial_matrix(
        self,
        log_variance: Values,
        dependence: Values,
        time: Values,
        widths: Ints | None,
        xp: ModuleType,
    ) -> Values:
        # All of a subject's pairs share one predictor. The sum gives 0 if there is no pair.
        predictor = dependence[..., :1].sum(axis=-1)[..., None, None]
        lag = abs(time[..., :, None] - time[..., None, :])
        identity = xp.eye(time.shape[-1])
        correlation = identity + (1 - identity) * self.correlation(predictor, lag, xp)
        sd = xp.exp(log_variance / 2)
        return correlation * sd[..., :, None] * sd[..., None, :]

    def serial_draw(
        self,
        noise: Floats,
        log_variance: Floats,
        dependence: Floats,
        time: Floats,
        starts: Ints,
        widths: Ints,
    ) -> Floats:
        if not self.has_dependence:
            return noise * np.exp(log_variance / 2)
        sizes, first_pairs = np.diff(starts), offsets(widths)[starts[:-1]]
        values = np.empty(len(noise))
        for size in np.unique(sizes):
            rows = starts[:-1][sizes == size, None] + np.arange(size)
            # A subject's first pair gives their predictor, and a subject with one visit has no
            # pair.
            pairs = first_pairs[sizes == size, None] + np.arange(min(size - 1, 1))
            matrices = self.serial_matrix(
                log_variance[rows], dependence[pairs], time[rows], None, np
            )
            values[rows] = np.matvec(stable_cholesky(matrices, self.name), noise[rows])
        return values


@dataclass(frozen=True)
class Decaying(Structure):
    """A correlation that falls with the lag. Its predictor is the log of a range of time.

    Attributes
    ----------
    typical_lag : float, optional
        The range at which a fit starts. It is the quantile `starting_quantile` of the data's lags.
    """

    typical_lag: float | None = None

    starting_quantile: ClassVar[float]

    independence = -np.inf
    dependence_scale = 1.5
    dependence_label = "log range"
    quantity = "range"

    @property
    def usual_dependence(self) -> float:
        return float(np.log(self.typical_lag or 1.0))

    def natural(self, predictor: Floats) -> Floats:
        return np.exp(predictor)

    def suited_to(self, lags: Floats, most_visits: int, max_lag: float | None) -> Self:
        typical_lag = float(np.quantile(lags, self.starting_quantile)) if len(lags) else None
        return replace(super().suited_to(lags, most_visits, max_lag), typical_lag=typical_lag)
