"""The residual covariance of ``covariance="flexible"``: serial correlation and measurement error.

``design/model/flexible_terms.py`` adds the rest of that model, which is the subjects' lasting
differences and a smooth variance.
"""

import math
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np

from bayes_jmcm.arrays import Floats, Values
from bayes_jmcm.compiled import vectormath as vm
from bayes_jmcm.compiled.jit import piece
from bayes_jmcm.covariance.structure import Decaying, Setting

# Between these limits on log(lag / range), the correlation goes from 1 to 0 at any power. Holding
# the ratio within them keeps the exponentials inside the range of `vm.exp_of`.
_LOWEST_LOG_RATIO, _HIGHEST_LOG_RATIO = -300.0, 3.2
# The log range's prior puts half the usual gap, and the span, this many sds from its centre.
_SDS_TO_EXTREMES = 4.5


@piece
def _correlate(log_range: float, log_lag: float, setting: Setting) -> tuple[float, ...]:
    """Return the correlation, and its derivatives in the log range, the share and the power.

    With x = log(lag / range) and u = exp(power x), the correlation is (1 - share) exp(-u). Its
    derivative in log u is -u times itself, and log u changes by -power with the log range and by x
    with the power.
    """
    share, power = setting[1], 1 + setting[2]
    log_ratio = min(max(log_lag - log_range, _LOWEST_LOG_RATIO), _HIGHEST_LOG_RATIO)
    scaled_lag = vm.exp_of(power * log_ratio)
    decay = vm.exp_of(-scaled_lag)
    correlation = (1 - share) * decay
    by_log_scaled_lag = -scaled_lag * correlation
    return correlation, -power * by_log_scaled_lag, -decay, log_ratio * by_log_scaled_lag


@dataclass(frozen=True)
class Flexible(Decaying):
    """The correlation ``(1 - error_share) * exp(-(lag / range)^power)``, for a power from 1 to 2.

    A power of 1 is AR(1) in continuous time, whose paths are rough, and 2 gives smooth ones. The
    variance part is the log of the whole residual variance, of which `error_share` is measurement
    error. So the data always determine that part, even if there is no serial correlation.

    Attributes
    ----------
    dependence_scale : float
        The sd of the log range's prior.
    error_share, power
        The parameters, as `with_proportions` sets them.
    """

    dependence_scale: float = 1.5
    error_share: Values = 0.0
    power: Values = 1.0

    correlate = staticmethod(_correlate)
    has_implied_terms = True
    needs_priors = True
    # This makes the log variance about as rough as a random walk. If it were learned, the variance
    # could drop to zero at any visit that the subjects' curved effects happen to fit, and the
    # posterior would have many modes.
    variance_decay_rate = 0.5
    proportions = ("error share", "power")

    def correlation(self, predictor: Values, lag: Values, xp: ModuleType) -> Values:
        # A lag of 0 is on the diagonal or is padding. Neither is used, but each needs a gradient.
        log_ratio = xp.log(xp.where(lag > 0, lag, 1.0)) - predictor
        log_ratio = xp.minimum(log_ratio, _HIGHEST_LOG_RATIO)
        return (1 - self.error_share) * xp.exp(-xp.exp(self.power * log_ratio))

    def kernel_lags(self, lags: Floats) -> Floats:
        return np.log(lags)

    def with_proportions(self, values: Values) -> Self:
        share, excess_power = values[..., 0, None, None], values[..., 1, None, None]
        return replace(self, error_share=share, power=1 + excess_power)

    def suited_to(self, lags: Floats, most_visits: int, max_lag: float | None) -> Self:
        """Centre the range's prior between the usual gap and the longest lags.

        A much shorter range would pass for measurement error, and a much longer one for a lasting
        difference between subjects. Either would leave a long, thin ridge in the posterior.
        """
        self._refuse_cut_off(max_lag)
        # Of a subject's pairs, 2 / m are neighbours, so this quantile is near their median lag.
        gap, span = np.quantile(lags, [1 / max(most_visits, 2), 0.99])
        centre = math.sqrt(gap / 2 * span)
        sd = math.log(span / centre) / _SDS_TO_EXTREMES
        return replace(self, typical_lag=centre, dependence_scale=sd)
