"""Parametrizations of a covariance matrix. Only this package knows which one is in use."""

from bayes_jmcm.covariance import acd, cs, exponential, gaussian, hpc, independent, mac, mcd, pac
from bayes_jmcm.covariance.base import Parametrization
from bayes_jmcm.covariance.custom import Custom, Transform
from bayes_jmcm.errors import check_choice

REGISTRY: dict[str, type[Parametrization]] = {
    "hpc": hpc.HPC,
    "pac": pac.PAC,
    "mcd": mcd.MCD,
    "acd": acd.ACD,
    "mac": mac.MAC,
    "independent": independent.Independent,
    "cs": cs.CS,
    "exponential": exponential.Exponential,
    "gaussian": gaussian.Gaussian,
}


type Covariance = str | Transform | type[Transform]


def as_parametrization(covariance: Covariance) -> Parametrization:
    """A parametrization from its name, or from any object with a ``cholesky`` method."""
    if isinstance(covariance, type):
        covariance = covariance()
    if isinstance(covariance, Parametrization):
        return covariance
    if isinstance(covariance, Transform):
        return Custom(covariance)
    name = covariance.lower() if isinstance(covariance, str) else covariance
    check_choice("covariance", name, list(REGISTRY))
    return REGISTRY[name]()
