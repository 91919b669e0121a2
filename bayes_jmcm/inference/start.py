"""What least squares says about a joint model: starting values, and the scale of default priors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.covariance.base import Parametrization
from bayes_jmcm.design.joint import JointDesign
from bayes_jmcm.errors import DataError
from bayes_jmcm.priors.joint import Plausible


@dataclass(frozen=True)
class Start:
    """
    Attributes
    ----------
    coordinates : shape (k,)
        The least-squares mean, a constant variance and independence.
    spread : shape (k,)
        A rough standard error for each coordinate.
    plausible : dict
        Each part's default prior. All are set by the response's own scale, so none has units.
    in_range : callable
        Whether coordinates keep the dependence inside the parametrization's range.
    """

    coordinates: Floats
    spread: Floats
    subjects: int
    plausible: dict[str, Plausible]
    in_range: Callable[[Floats], bool]

    @classmethod
    def of(cls, design: JointDesign, parametrization: Parametrization, log_link: bool) -> "Start":
        y, basis = design.response, design.mean.basis
        beta = basis.T @ y / len(y)
        beta += basis.T @ (y - basis @ beta) / len(y)
        sd = float(np.sqrt(np.mean((y - basis @ beta) ** 2)))
        if sd <= 1e-13 * np.abs(y).max():
            raise DataError(
                "The mean part fits the response exactly, so no variance can be estimated."
            )
        mean, mean_unit = Plausible(y.mean(), 2.5 * y.std(), 5 * y.std()), sd
        if log_link:
            if y.mean() <= 0:
                raise DataError(
                    f"The log link needs a positive mean; the response's is {y.mean():.3g}."
                )
            mean, mean_unit = Plausible(math.log(y.mean()), 2.5, 5.0), sd / y.mean()
            beta = basis.T @ np.log(np.maximum(y, 0.1 * y.mean())) / len(y)
        reach = parametrization.dependence_scale
        plausible = {
            "beta": mean,
            "lambda": Plausible(2 * math.log(sd), 2.5, 2.5),
            "gamma": Plausible(parametrization.independence, reach, reach),
        }
        constants = [
            plausible[name].centre * design.parts[name].constant for name in ("lambda", "gamma")
        ]
        sizes = [part.size for part in design.parts.values()]
        units = [
            mean_unit / math.sqrt(len(y)),
            math.sqrt(2 / len(y)),
            1 / math.sqrt(len(design.study.pairs)),
        ]
        return cls(
            np.concatenate([beta, *constants]),
            np.repeat(units, sizes),
            len(design.study.visits.subjects),
            plausible,
            partial(_in_range, parametrization, design.dependence.basis),
        )


def _in_range(parametrization: Parametrization, basis: Floats, coordinates: Floats) -> bool:
    return not parametrization.cautions(basis @ coordinates[-basis.shape[1] :])
