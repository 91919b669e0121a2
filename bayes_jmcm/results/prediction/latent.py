"""A subject's latent normal values, given their responses.

Under a Gaussian copula, a discrete response says only that its latent value lies in an interval. So
given the responses, the latent values have a truncated multivariate normal distribution.
"""

from dataclasses import dataclass

import numpy as np

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.likelihood.copula.rectangles import Rectangles, as_uniform, best_order, even_points
from bayes_jmcm.likelihood.process import Process

# The budget of latent draws over all the parameter points, and the fewest that each point gets.
MOST_DRAWS, FEWEST_DRAWS = 8_192, 32


@dataclass(frozen=True)
class Latent:
    """Importance-weighted draws of the latent values at the observed visits, for each point.

    Attributes
    ----------
    correlation : shape (points, visits, visits)
    observed : shape (responses,)
        The visits that have a response, in the order of `values`.
    values : shape (points, draws, responses)
    log_weights : shape (points, draws)
    """

    correlation: Floats
    observed: Ints
    values: Floats
    log_weights: Floats

    @classmethod
    def of(
        cls,
        process: Process,
        points: Floats,
        subject: int,
        response: Floats,
        count: int,
        shares_draws: bool = False,
    ) -> "Latent":
        """Draw one subject's latent values `count` times at each parameter point.

        `response` has a value or NaN for each visit of the process. If `shares_draws`, all the
        points use the same uniform numbers, so that the results are smooth in the parameters, as
        the delta method needs.
        """
        rows = process.pairs.visits.rows_of(subject)
        observed = np.flatnonzero(~np.isnan(response[rows]))
        correlation = process.scale(points, subject)
        if len(observed) == 0:
            values, log_weights = np.zeros((len(points), 1, 0)), np.zeros((len(points), 1))
            return cls(correlation, observed, values, log_weights)
        margin = process.margin(points, process.mean_rows[rows][observed])
        low, high = margin.bounds(response[rows][observed])
        given = correlation[:, observed[:, None], observed], low, high
        # The order of drawing is chosen at the first point, and serves them all.
        order = best_order(*(each[:1] for each in given))
        sets = 1 if shares_draws else len(points)
        uniform = as_uniform(even_points(len(observed), sets * count)).reshape(sets, count, -1)
        return cls(correlation, observed[order[0]], *Rectangles.of(*given, order).draws(uniform))

    def at(self, visit: int) -> tuple[Floats, Floats]:
        """Return another visit's conditional mean, (points, draws), and sd, (points, 1).

        They are those of its latent value, from the normal regression on each draw of the observed
        visits' latent values.
        """
        cross = self.correlation[:, self.observed, visit]
        jitter = 1e-12 * np.eye(len(self.observed))
        of_observed = self.correlation[:, self.observed[:, None], self.observed] + jitter
        coefficients = np.linalg.solve(of_observed, cross[..., None])[..., 0]
        variance = np.maximum(1 - np.sum(coefficients * cross, axis=1, keepdims=True), 1e-12)
        return np.matvec(self.values, coefficients), np.sqrt(variance)


def draws_for(points: Floats) -> int:
    """Return the latent draws for each point: a power of 2 that shares out `MOST_DRAWS`."""
    return max(MOST_DRAWS >> (len(points) - 1).bit_length(), FEWEST_DRAWS)
