"""What a test or an interval asks of a correction."""

from abc import ABC, abstractmethod

import numpy as np

from bayes_jmcm.arrays import Floats


class Correction(ABC):
    """Each method takes rows of weights on the mean's coordinates.

    Attributes
    ----------
    root : shape (p, p)
        ``root @ root.T`` is the corrected covariance of those coordinates.
    """

    root: Floats

    @abstractmethod
    def df(self, rows: Floats) -> Floats:
        """For each row by itself."""

    @abstractmethod
    def jointly(self, rows: Floats) -> tuple[float, float]:
        """What to multiply the F statistic by, and its denominator's degrees of freedom."""


def standardised(rows: Floats) -> Floats:
    """Orthonormal rows with the same span."""
    return np.linalg.qr(rows.T).Q.T
