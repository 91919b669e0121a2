"""Binary responses."""

from dataclasses import dataclass

from bayes_jmcm.design.model.response import Ranks, Response
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.errors import DataError, listing
from bayes_jmcm.families.ordinal import Ordinal


@dataclass(frozen=True)
class Bernoulli(Ordinal):
    """Binary responses, joined by a Gaussian copula. The higher of the two levels is the event.

    Parameters
    ----------
    points : int, optional
        The fewest points at which to integrate a subject's likelihood. Raise it if a result warns
        of its integration error.
    """

    def __str__(self) -> str:
        return "Bernoulli"

    def response(self, study: Study) -> Response:
        coding = Ranks.of(study)
        if len(coding.names) > 2:
            raise DataError(
                f"The Bernoulli family needs two values, and {study.formula.response.text!r} has "
                f'{listing(coding.names)}. Use family="ordinal", or a comparison such as I(y > 0).'
            )
        return coding
