"""The named priors that the compiled log density supports without a PyMC graph."""

from typing import NamedTuple

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.priors.marginal import DefaultNu, FlatNu, NamedMarginal

# Each distribution as a Student t: its location, scale and degrees of freedom. A string is PyMC's
# name for that parameter, and a number is its fixed value.
_AS_STUDENT: dict[str, tuple[str | float, str, str | float]] = {
    "Normal": ("mu", "sigma", np.inf),
    "StudentT": ("mu", "sigma", "nu"),
    "Cauchy": ("alpha", "beta", 1.0),
    "HalfNormal": (0.0, "sigma", np.inf),
    "HalfStudentT": (0.0, "sigma", "nu"),
    "HalfCauchy": (0.0, "beta", 1.0),
}
# PyMC's values for the parameters that a user may leave out.
_DEFAULTS = {"mu": 0.0, "sigma": 1.0}


class Student(NamedTuple):
    """A Student t prior, which is normal where `inverse_nu` is 0.

    With `is_half` it is restricted to positive values, and is sampled on the log scale.
    """

    location: Floats
    precision: Floats
    inverse_nu: Floats
    is_half: bool


def as_student(marginal: object) -> Student | None:
    """Return a named prior as a Student t, or None if it is not one of `_AS_STUDENT`.

    Other parametrizations of those distributions, such as by ``tau``, also give None.
    """
    if not isinstance(marginal, NamedMarginal) or marginal.prior.distribution not in _AS_STUDENT:
        return None
    name, given = marginal.prior.distribution, marginal.prior.parameters
    keys = {key for key in _AS_STUDENT[name] if isinstance(key, str)}
    if not keys - set(_DEFAULTS) <= set(given) <= keys:
        return None
    if name.startswith("Half") and marginal.origin:
        return None
    location, scale, nu = (
        np.asarray((_DEFAULTS | given)[key] if isinstance(key, str) else key, float)
        for key in _AS_STUDENT[name]
    )
    return Student(location - marginal.origin, scale**-2, 1 / nu, name.startswith("Half"))


def as_gamma(marginal: object) -> tuple[float, float] | None:
    """Return the shape and rate of a gamma prior on nu, or None for any other prior.

    A prior that is flat in 1 / nu has density nu^-2, which is the gamma form with shape -1, rate 0.
    """
    if isinstance(marginal, DefaultNu):
        return marginal.shape, marginal.rate
    if isinstance(marginal, FlatNu):
        return -1.0, 0.0
    if not isinstance(marginal, NamedMarginal):
        return None
    given = {name: float(np.ravel(value)[0]) for name, value in marginal.prior.parameters.items()}
    match marginal.prior.distribution, sorted(given):
        case "Gamma", ["alpha", "beta"]:
            return given["alpha"], given["beta"]
        case "Exponential", ["lam"]:
            return 1.0, given["lam"]
    return None
