"""The serial covariance: the matrix that a formula's variance and dependence parts describe."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from bayes_jmcm.arrays import Floats, Ints, Values
from bayes_jmcm.covariance.fisher import FisherScale
from bayes_jmcm.covariance.kernel import Kernel
from bayes_jmcm.errors import DataError

# What a compiled likelihood is built around: a parametrization's kernel, or a structure's
# correlation function.
type Recipe = Kernel | Callable[..., Any]

# A smooth process at close visits is singular up to rounding. Adding this share of its variance
# to the diagonal lets the matrix be factorised.
_JITTER = 1e-11


class SerialCovariance(ABC):
    """The base of the two kinds of serial covariance, `Parametrization` and `Structure`.

    A parametrization has a dependence predictor for each pair of visits, and gives a Cholesky
    factor. A structure has one predictor for each subject, and gives a correlation for each lag.

    Attributes
    ----------
    independence : float
        The value of the dependence predictor at which visits are uncorrelated.
    dependence_scale : float
        How far the predictor plausibly goes from `usual_dependence`. It sets the default prior.
    fisher_scale : FisherScale, optional
        The map from Fisher's z to the predictor, for a predictor that grows extreme as
        correlations approach 1. The default prior of a model with many terms is then stated in z.
    has_marginal_variances : bool
        Whether the variance part alone gives a visit's variance, whatever the other visits are.
    skips_later_visits : bool
        Whether a visit's covariance with the first few visits stays the same when the visits in
        between are left out. This and the attribute above only save work in forecasts.
    is_structure, has_dependence : bool
        Whether it is a `Structure`, and whether it has a dependence part at all.
    has_implied_terms : bool
        Whether the model gains the random effects and the smooth variance of ``flexible_terms.py``.
    needs_priors : bool
        Whether it has more sources of variance than data can tell apart without priors.
    variance_decay_rate : float, optional
        The `Plausible.decay_rate` of a smooth in the variance part.
    proportions : tuple of str
        The names of up to two more parameters, which all subjects share. Each is the standard
        normal distribution function of its coordinate, and so lies between 0 and 1.
    error_share
        The share of the variance that is measurement error, if the covariance includes any.
    variance_label, dependence_label : str
        What the two predictors mean, in the words that are shown to the user.
    """

    independence = 0.0
    dependence_scale = 1.0
    fisher_scale: FisherScale | None = None
    has_marginal_variances = False
    skips_later_visits = False
    is_structure = False
    has_dependence = True
    has_implied_terms = False
    needs_priors = False
    variance_decay_rate: ClassVar[float | None] = None
    proportions: ClassVar[tuple[str, ...]] = ()
    error_share: Values | None = None
    variance_label = "log variance"
    dependence_label = "dependence"

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def usual_dependence(self) -> float:
        """The value of the predictor at which a fit starts and the default prior is centred."""
        return self.independence

    @property
    def kernel(self) -> Kernel | None:
        """The recursions that whiten a subject without a factorisation, if there are any."""
        return None

    @property
    def kernel_recipe(self) -> Recipe | None:
        """What the dense and copula kernels build the matrix from, or None if it has no code."""
        return self.kernel

    @property
    def kernel_setting(self) -> float:
        """A constant that the kernels pass to a structure's correlation function."""
        return 0.0

    def kernel_lags(self, lags: Floats) -> Floats:
        """Return the lags in the form that the kernels pass to `Structure.correlate`."""
        return lags

    @property
    def needs_missed_variances(self) -> bool:
        """Whether the variance part at a missed visit changes the covariance of the others."""
        return False

    @property
    def is_nested(self) -> bool:
        """Whether adding a later visit leaves the covariance of the earlier ones unchanged."""
        return True

    @abstractmethod
    def serial_matrix(
        self,
        log_variance: Values,
        dependence: Values,
        time: Values,
        widths: Ints | None,
        xp: ModuleType,
    ) -> Values:
        """Return the matrix, with shape (..., m, m). `SubjectCovariance` describes the arguments.

        `xp` is ``numpy`` for arrays, and ``pytensor.tensor`` for tensors.
        """

    def serial_factor(
        self, log_variance: Values, dependence: Values, widths: Ints | None, xp: ModuleType
    ) -> Values | None:
        """Return the matrix's Cholesky factor, or None if that would take a factorisation."""
        return None

    @abstractmethod
    def serial_draw(
        self,
        noise: Floats,
        log_variance: Floats,
        dependence: Floats,
        time: Floats,
        starts: Ints,
        widths: Ints,
    ) -> Floats:
        """Turn standard normal `noise`, with a value for each visit, into a draw of all subjects.

        `starts` holds the first visit of each subject, followed by the number of visits.
        """

    def suited_to(self, lags: Floats, most_visits: int, max_lag: float | None) -> Self:
        """Return a copy with the constants that it takes from the data.

        `lags` has the time between the visits of each pair, `most_visits` is the most that any
        subject has, and `max_lag` is the model's limit on which visits are paired.
        """
        return self

    def with_proportions(self, values: Values) -> Self:
        """Return the covariance at these values of its `proportions`, with shape (..., count)."""
        return self

    def decompose(self, covariance: ArrayLike) -> tuple[Floats, Floats]:
        """Return the log variances and the dependence parameters that give a covariance matrix.

        Parameters
        ----------
        covariance : array, shape (..., m, m)
            Positive definite matrices.

        Returns
        -------
        log_variance : array, shape (..., m)
            The variance part at each visit.
        dependence : array, shape (..., m (m - 1) / 2)
            The dependence part at each pair, in the order of ``numpy.tril_indices(m, -1)``.
        """
        raise NotImplementedError(f"{self.name} has no decompose method.")

    def cautions(self, dependence: Floats) -> list[str]:
        """Return reasons to distrust a fit with these values of the dependence predictor."""
        return []

    def explain_failure(self, dependence: Floats) -> list[str]:
        """Return likely causes of a failed fit at these values, beyond those in `cautions`."""
        return []


def stable_cholesky(matrices: Floats, name: str) -> Floats:
    """Factorise some matrices of the covariance called `name`, with a jitter if they need it.

    A fit that did not converge has parameters of NaN, whose factors are NaN too.
    """
    identity = np.eye(matrices.shape[-1])
    is_finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    for jitter in (0.0, _JITTER):
        try:
            usable = np.where(is_finite, matrices * (1 + jitter * identity), identity)
            return np.where(is_finite, np.linalg.cholesky(usable), np.nan)
        except np.linalg.LinAlgError:
            continue
    raise DataError(
        f"The {name} covariance is not positive definite on {len(identity)} visits. A negative "
        "common correlation holds only for as many visits as the data have."
    )
