"""Distributions of the responses. Only this package knows which one is in use."""

import math

from bayes_jmcm.errors import check_choice
from bayes_jmcm.families.base import Family
from bayes_jmcm.families.bernoulli import Bernoulli
from bayes_jmcm.families.beta_binomial import BetaBinomial
from bayes_jmcm.families.binomial import Binomial
from bayes_jmcm.families.negative_binomial import NegativeBinomial
from bayes_jmcm.families.ordinal import Ordinal
from bayes_jmcm.families.poisson import Poisson
from bayes_jmcm.families.student_t import StudentT

REGISTRY: dict[str, Family] = {
    "normal": StudentT(math.inf),
    "t": StudentT(),
    "bernoulli": Bernoulli(),
    "ordinal": Ordinal(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
    "beta_binomial": BetaBinomial(),
}


def as_family(family: str | Family) -> Family:
    """Return the family with this name, or the object itself if it is a family already."""
    if isinstance(family, Family):
        return family
    check_choice("family", family, list(REGISTRY))
    return REGISTRY[family]
