"""The step from a response's two tail probabilities to its latent interval, in compiled code."""

from bayes_jmcm.compiled import normal
from bayes_jmcm.compiled.jit import routine
from bayes_jmcm.likelihood.margins.base import UNBOUNDED

# A tail under this is summed directly, as subtracting from 1 would lose too many digits.
SMALL_TAIL = 1e-5
# A tail's sum stops at a term under this share of the total.
NEGLIGIBLE = 1e-16

# A tail's probability, and then its derivatives in the mean's predictor, in the log dispersion and
# in the logit of the share of extra zeros.
type Tail = tuple[float, float, float, float]


@routine
def latent_interval(
    below: Tail, mass: float, above: Tail, is_lowest: bool, is_highest: bool
) -> tuple[float, ...]:
    """Return the result of `Margin.interval`, from P(Y < y), P(Y = y) and P(Y > y).

    Each bound is z = Phi^-1(F), so dz = dF / phi(z). The lowest and the highest value that the
    response can take have a bound at infinity.
    """
    low = -UNBOUNDED if is_lowest else normal.quantile(below[0], above[0] + mass)
    high = UNBOUNDED if is_highest else normal.quantile(below[0] + mass, above[0])
    at_low = 0.0 if is_lowest else 1 / normal.density(low)
    at_high = 0.0 if is_highest else -1 / normal.density(high)
    return (
        low, high,
        below[1] * at_low, above[1] * at_high,
        below[2] * at_low, above[2] * at_high,
        below[3] * at_low, above[3] * at_high,
    )  # fmt: skip
