"""A subject's covariance matrix, and the parametrizations and structures of its serial part."""

from bayes_jmcm.covariance import acd, cs, exponential, gaussian, hpc, independent, mac, mcd, pac
from bayes_jmcm.covariance.custom import Custom, Transform
from bayes_jmcm.covariance.flexible import Flexible
from bayes_jmcm.covariance.other_names import translation
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.errors import check_choice

REGISTRY: dict[str, type[SerialCovariance]] = {
    "hpc": hpc.HPC,
    "pac": pac.PAC,
    "mcd": mcd.MCD,
    "acd": acd.ACD,
    "mac": mac.MAC,
    "independent": independent.Independent,
    "cs": cs.CS,
    "exponential": exponential.Exponential,
    "gaussian": gaussian.Gaussian,
    "flexible": Flexible,
}

# What a user may give as the argument `covariance`.
type Covariance = str | SerialCovariance | Transform | type[Transform]


class _Unchosen(str):
    """The default's name. By its identity, a model knows that the user named no covariance."""


DEFAULT_COVARIANCE = _Unchosen("hpc")


def as_parametrization(covariance: Covariance) -> SerialCovariance:
    """Return the serial covariance with this name, or wrap any object that has ``cholesky``."""
    if isinstance(covariance, type):
        covariance = covariance()
    if isinstance(covariance, SerialCovariance):
        return covariance
    if isinstance(covariance, Transform):
        return Custom(covariance)
    name = covariance.lower() if isinstance(covariance, str) else covariance
    check_choice("covariance", name, list(REGISTRY), translation(covariance))
    return REGISTRY[name]()
