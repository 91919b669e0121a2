"""Covariances whose correlation is a function of the lag and of one number for each subject."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np

from bayes_jmcm.arrays import Floats, Tensor
from bayes_jmcm.covariance.base import Parametrization


class Structure(Parametrization):
    """The variance part is the log variance, and the dependence part is constant within subject.

    Attributes
    ----------
    correlate : callable
        From a pair's predictor, its lag and `setting` to its correlation and the slope of that in
        the predictor. It runs on arrays, and on numbers under numba.
    quantity : str
        What `natural` makes of the predictor.
    """

    correlate: ClassVar[Callable[..., tuple[Floats, Floats]]]
    quantity: ClassVar[str]

    has_marginal_variances = True
    skips_later_visits = True
    has_dependence = True

    @property
    def setting(self) -> float:
        return 0.0

    @abstractmethod
    def natural(self, predictor: Floats) -> Floats: ...

    def suited_to(self, lags: Floats, most_visits: int) -> Self:
        """With whatever it takes from the data."""
        return self

    def cholesky(self, log_variance: Tensor, dependence: Tensor) -> Tensor:
        raise NotImplementedError(
            f"{self.name} is a function of the lags, so it has no transform of the predictors "
            "alone. Use it in a JointModel with the compiled engine."
        )

    @property
    def is_nested(self) -> bool:
        return True


class Decaying(Structure):
    """The predictor is the log of a range, in the units of time."""

    typical_lag: float | None

    independence = -np.inf
    dependence_scale = 1.5
    dependence_label = "log range"
    quantity = "range"

    @property
    def usual_dependence(self) -> float:
        return float(np.log(self.typical_lag or 1.0))

    def natural(self, predictor: Floats) -> Floats:
        return np.exp(predictor)
