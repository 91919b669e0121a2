"""What least squares says about a joint model: starting values, and the scale of default priors."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.covariance.base import Parametrization
from bayes_jmcm.design.joint import JointDesign
from bayes_jmcm.design.part import Part
from bayes_jmcm.errors import DataError, check_choice, listing
from bayes_jmcm.priors.joint import Plausible

STARTING_NU = 6.0
# Beyond this the likelihood is too flat in nu to start from.
_HIGHEST_STARTING_NU = 100.0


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
    sizes, units
        Each part's number of coordinates, and a large change in its predictor.
    is_close : bool
        Whether the maximum nearest these coordinates is wanted. If not, a simpler model is fitted
        first: the normal before the t, and maximum likelihood before REML.
    """

    coordinates: Floats
    spread: Floats
    subjects: int
    plausible: dict[str, Plausible]
    in_range: Callable[[Floats], bool]
    sizes: tuple[int, ...]
    units: tuple[float, ...]
    nu: float = STARTING_NU
    is_close: bool = False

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
        sizes = tuple(part.size for part in design.parts.values())
        errors = [
            mean_unit / math.sqrt(len(y)),
            math.sqrt(2 / len(y)),
            1 / math.sqrt(len(design.study.pairs)),
        ]
        return cls(
            np.concatenate([beta, *constants]),
            np.repeat(errors, sizes),
            len(design.study.visits.subjects),
            plausible,
            partial(_in_range, parametrization, design.dependence.basis),
            sizes,
            (mean_unit, 1.0, reach),
        )

    def at(self, coordinates: Floats, nu: float = STARTING_NU) -> "Start":
        """A start for the maximum that is nearest to a point."""
        return replace(
            self, coordinates=coordinates, nu=min(nu, _HIGHEST_STARTING_NU), is_close=True
        )

    def given(self, params: Any, design: JointDesign, has_nu: bool) -> "Start":
        """This start with the user's values, shaped like a result's `params`, in its place."""
        if not isinstance(params, Mapping):
            raise ValueError(
                "start must be a dict shaped like a fit's params, not a value of type "
                f"{type(params).__name__}."
            )
        names = [*design.parts, "nu"] if has_nu else list(design.parts)
        for name in params:
            check_choice("each key of start", name, names)
        coordinates = self.coordinates.copy()
        for name, part in design.parts.items():
            if name in params:
                label = f"start[{name!r}]"
                coordinates[design.spans[name]] = coordinates_of(part, params[name], label)
        # Infinity is allowed, as a fit at the normal limit reports it.
        nu = params.get("nu", STARTING_NU)
        if not (isinstance(nu, Real) and float(nu) > 0):
            raise ValueError(f"start['nu'] must be a positive number: {nu!r}")
        return self.at(coordinates, float(nu))


def coordinates_of(part: Part, given: Any, label: str) -> Floats:
    """A part's coordinates, from coefficients by term or in order. An error calls them `label`."""
    needs = f"{label} needs one number for each of {listing(part.terms, 12)}."
    if isinstance(given, pd.Series | Mapping):
        by_term = dict(given.items())
        if unknown := [term for term in by_term if term not in part.terms]:
            raise ValueError(f"{needs} There is no term {listing(map(repr, unknown))}.")
        if len(given) != part.size or len(by_term) != part.size:
            raise ValueError(needs)
        given = [by_term[term] for term in part.terms]
    try:
        values = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(needs) from None
    if values.shape != (part.size,):
        raise ValueError(needs)
    if not np.isfinite(values).all():
        raise ValueError(f"{needs} All must be finite.")
    return part.from_terms @ values


def _in_range(parametrization: Parametrization, basis: Floats, coordinates: Floats) -> bool:
    return not parametrization.cautions(basis @ coordinates[-basis.shape[1] :])
