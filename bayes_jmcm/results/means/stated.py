"""The priors on marginal means and contrasts, beside their posteriors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.core.base import Core
from bayes_jmcm.priors.mixture import NormalMixture
from bayes_jmcm.priors.quantities import Quantity
from bayes_jmcm.results.uncertainty.base import Uncertainty


def values_of(core: Core, uncertainty: Uncertainty, quantity: Quantity) -> Floats:
    """Return a quantity at each of the uncertainty's points, with shape (points, 1)."""
    return quantity.at(core.layout.of("beta", uncertainty.points))[:, None]


def check_any(quantities: Sequence[Quantity]) -> None:
    if not quantities:
        raise ValueError(
            'This result has used no prior on a mean. Those go in priors={"means": [...]}, which '
            "sample() and fit_map() use, and fit_mle() ignores."
        )


def table(
    core: Core, uncertainty: Uncertainty, quantities: Sequence[Quantity], prob: float
) -> pd.DataFrame:
    """Return the table of `Result.priors_on_means`."""
    check_any(quantities)
    values = np.hstack([values_of(core, uncertainty, quantity) for quantity in quantities])
    posterior = uncertainty.summarise(values, prob)
    levels = {"prior_median": 0.5, "prior_lower": 0.5 - prob / 2, "prior_upper": 0.5 + prob / 2}
    priors = [quantity.distribution() for quantity in quantities]
    quantiles = {
        name: [prior.quantile(level) for prior in priors] for name, level in levels.items()
    }
    index = pd.Index([quantity.label for quantity in quantities], name="quantity")
    return pd.DataFrame(quantiles).join(posterior).set_axis(index)


def mixture_weights(core: Core, draws: Uncertainty, quantities: Sequence[Quantity]) -> pd.Series:
    """Return `Sampled.mixture_weights`.

    A component's posterior weight is the average over the draws of its probability given the draw.
    """
    weights = {}
    for quantity in quantities:
        if quantity.is_mixture:
            given_draws = NormalMixture.of(quantity.prior).responsibilities
            weights[quantity.label] = pd.Series(
                given_draws(values_of(core, draws, quantity)).mean(0)
            )
    if not weights:
        raise ValueError('No mean or contrast of this model has a bj.Prior("NormalMixture", ...).')
    return pd.concat(weights, names=["quantity", "component"]).rename("weight")


def describe_weights(core: Core, draws: Uncertainty, quantities: Sequence[Quantity]) -> list[str]:
    """Return a note for each mixture prior, on how the data have changed its weights."""
    notes = []
    for quantity in (each for each in quantities if each.is_mixture):
        before, after = (
            ", ".join(f"{weight:.2f}" for weight in weights)
            for weights in (
                NormalMixture.of(quantity.prior).weights,
                mixture_weights(core, draws, [quantity]),
            )
        )
        notes.append(
            f"The data move the weights of the mixture prior on the {quantity.label} from "
            f"({before}) to ({after})."
        )
    return notes
