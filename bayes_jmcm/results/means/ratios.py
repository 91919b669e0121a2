"""Ratios of marginal means, on the scale on which their intervals and tests are formed."""

import math

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.core.base import Core
from bayes_jmcm.design.columns.levels import level_name
from bayes_jmcm.errors import listing
from bayes_jmcm.results.means.marginal import Query
from bayes_jmcm.results.means.questions import Estimands
from bayes_jmcm.results.uncertainty.base import Uncertainty

# A mean counts as possibly zero if its interval at this level holds zero, which is about 3 standard
# errors. Nearer than that, a ratio's tails are so long that its mean and sd are unstable.
_LEVEL = 0.998


def log_base(core: Core, query: Query) -> float | None:
    """Return the base in which the query's means are logs, or None if they are not logs.

    A ratio is then that base to the power of a difference: a ratio of odds, of hazards, of rates or
    of geometric means.
    """
    if query.scale == "link" and core.link != "identity":
        if core.link == "probit":
            raise ValueError(
                "A probit is not the log of anything, so it has no ratio. Leave scale out for a "
                'ratio of probabilities, or fit with link="logit" for an odds ratio.'
            )
        return math.e
    is_continuous = core.usual_scale == "response"
    return core.study.formula.response.log_base if is_continuous else None


def of_transformed_response(core: Core, query: Query) -> list[str]:
    """Return a caution if the ratios are of means of a response such as ``sqrt(y)``."""
    response = core.study.formula.response
    is_geometric = response.log_base and (query.scale != "link" or core.link == "identity")
    if is_geometric or core.usual_scale != "response" or not response.is_nonlinear:
        return []
    return [
        f"These are ratios of the means of {response.text}, and nothing is transformed back. For "
        "ratios of geometric means, the response must be a plain log, with the identity link."
    ]


def log_of_ratio(numerators: Floats, denominators: Floats) -> Floats:
    """Return the log ratios of positive means, some of which may have rounded to zero."""
    tiny = np.finfo(float).tiny
    return np.log(np.maximum(numerators, tiny)) - np.log(np.maximum(denominators, tiny))


def of_any_sign(
    uncertainty: Uncertainty,
    numerators: Floats,
    denominators: Floats,
    index: pd.Index,
    is_estimable: Bools,
) -> tuple[Estimands, list[str]]:
    """Return the ratios of means that may be negative or zero, and cautions about those that may.

    The means have shape (points, ratios), and `index` labels the ratios. A ratio whose denominator
    may be zero has no bounded interval (Fieller 1954), and gets no value. One that may itself be
    zero or negative has no log, and stays on its own scale.
    """
    with np.errstate(all="ignore"):
        values = numerators / denominators
        is_unbounded = _may_be_zero(uncertainty, denominators)
        is_logged = ~_may_be_zero(uncertainty, numerators) & np.all(values > 0, axis=0)
        values = np.where(is_unbounded, np.nan, np.where(is_logged, np.log(values), values))
    cautions = []
    if (is_blank := is_unbounded & is_estimable).any():
        cautions.append(
            f"The denominator may be zero in {_rows(index, is_blank)}. Such a ratio could have any "
            "size, so it is left blank. Take the difference, or if the response is positive, model "
            "its log."
        )
    if (is_signed := ~is_logged & ~is_unbounded & is_estimable).any():
        cautions.append(
            f"The ratio may be zero or negative in {_rows(index, is_signed)}. It then has no log, "
            "so its interval and test are formed on the ratio's own scale."
        )
    return Estimands(values, is_logged), cautions


def _may_be_zero(uncertainty: Uncertainty, means: Floats) -> Bools:
    """Return whether each mean's interval holds zero, or its draws have both signs."""
    lower, upper = uncertainty.limits(means, _LEVEL)
    return (np.fmin(lower, means.min(axis=0)) <= 0) & (np.fmax(upper, means.max(axis=0)) >= 0)


def _rows(index: pd.Index, is_named: Bools) -> str:
    """Name some rows of a table, as in ``B / A (week 4)``."""
    names = []
    for *groups, ratio in index[is_named].to_frame().itertuples(index=False):
        names.append(f"{ratio} ({', '.join(map(level_name, groups))})" if groups else ratio)
    return listing(names)
