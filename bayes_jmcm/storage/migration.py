"""Files of format 1, whose models were built by the first edition of the rules."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.covariance import Covariance
from bayes_jmcm.design.edition import Edition
from bayes_jmcm.errors import DataError
from bayes_jmcm.model import JointModel
from bayes_jmcm.storage.specification import Model, decode_model

SINCE_CORRECTED = (
    "This result keeps the model that version 0.1.0 built. The same call now builds another model "
    "or is refused, so fit it again, and see the manual's page on upgrading."
)


def decode_first_model(
    saved: dict[str, Any], frame: pd.DataFrame, covariance: Covariance | None, uses_prior: bool
) -> Model:
    """The saved model: by today's rules if they give the same one, and otherwise by its own."""
    first = decode_model(saved | {"edition": Edition.FIRST}, frame, covariance)
    try:
        current = decode_model(saved | {"edition": Edition.CURRENT}, frame, covariance)
    except DataError:
        return first
    is_same = all(
        np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=1e-10, atol=1e-10)
        for one, other in zip(_defining_arrays(first), _defining_arrays(current), strict=True)
    )
    if uses_prior and isinstance(first, JointModel) and isinstance(current, JointModel):
        is_same = is_same and np.array_equal(
            first.core.prior.precision, current.core.prior.precision
        )
    return current if is_same else first


def _defining_arrays(model: Model) -> list[np.ndarray]:
    response = model.design.response if isinstance(model, JointModel) else model.design.rank
    matrices = [array for part in model.parts.values() for array in (part.basis, part.term_columns)]
    return [response, model.study.visits.time, *matrices]
