"""One named group of a model's parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats, Tensor
from bayes_jmcm.errors import listing
from bayes_jmcm.priors.joint_prior import JointPrior


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    """A named group of parameters, with its starting values, its prior and how it is reported.

    The parameters have three forms. Optimisers and samplers work on unconstrained *coordinates*.
    The *linked* values, one for each term, are on the scale where an interval is symmetric, such as
    the log of an sd. The *reported* values are what the user sees, such as the sd itself.

    Attributes
    ----------
    name : str
        Its key in ``params``, ``priors`` and ``start``.
    heading : str
        The title of its section in a summary.
    terms : list of str
        The names of the reported values.
    guess : shape (coordinates,)
        Where a fit starts.
    spread : float
        A rough standard error of each coordinate.
    unit : float
        A large change in one coordinate. The default prior is normal about `guess` with this sd.
    is_positive : bool
        Whether the reported values are positive. By default the coordinates are then their logs.
    is_regularised : bool
        Whether its default prior is meant to restrain it, as the data alone may not determine it.
    """

    name: str
    heading: str
    terms: list[str]
    guess: Floats
    spread: float
    unit: float
    is_positive: bool = False
    is_regularised: bool = False

    # Whether its linked values are linear in the coordinates.
    is_linear: ClassVar[bool] = True
    # Whether its values have rows in a result's summary.
    is_summarised: ClassVar[bool] = True
    # If its values mean nothing one by one, this names the curve that they make. A printed result
    # then has one line for that curve, in place of the values.
    curve_label: ClassVar[str | None] = None

    @property
    def size(self) -> int:
        """The number of coordinates, which may differ from the number of terms."""
        return len(self.guess)

    @property
    def is_estimated(self) -> bool:
        """Whether the fit estimates the block, and does not hold it at a given value."""
        return True

    @property
    def prior_centre(self) -> Floats:
        """The coordinates at which the default normal prior is centred."""
        return self.guess

    @property
    def axes(self) -> Floats:
        """Orthonormal directions in the coordinates that don't depend on the order of the terms."""
        return np.eye(self.size)

    def prior(self, spec: object) -> JointPrior:
        """The prior on the coordinates, given this block's entry in ``priors``."""
        if spec is None:
            precision = np.full(self.size, self.unit**-2.0)
            return JointPrior(np.eye(self.size), self.prior_centre, precision)
        if spec != "flat":
            raise ValueError(f'The prior for {self.name} must be "flat", or be left out: {spec!r}')
        return JointPrior.flat(self.size)

    def term_map(self, select: Mapping[str, Floats]) -> pd.DataFrame:
        """Return the matrix from all the coordinates to this block's linked values, by term.

        `select` has, for each block, the matrix that picks its coordinates out of all of them.
        """
        return pd.DataFrame(select[self.name], self.terms)

    def coordinate_map(self, select: Mapping[str, Floats]) -> Floats:
        """Return the matrix from this block's linked values to what they add to the coordinates."""
        return select[self.name].T

    def linked(self, coordinates: Floats) -> Floats:
        """Return the linked values at this block's coordinates, if the block is not linear."""
        raise NotImplementedError

    def canonical(self, by_block: Mapping[str, Floats]) -> Floats:
        """Return the standard choice among this block's coordinates that give the same model.

        For example, the sign of a column of a Cholesky factor does not change the covariance. Such
        a column may lie in two blocks, so `by_block` has every block's coordinates.
        """
        return by_block[self.name]

    def settled(self, coordinates: Floats, errors: Floats) -> Floats:
        """Return a point estimate tidied for reporting, given its standard errors."""
        return coordinates

    def typical(self, draws: Floats) -> Floats:
        """Return one point that summarises some draws. By default it is their mean."""
        return draws.mean(axis=0)

    def natural(self, linked: Floats | Tensor, xp: ModuleType = np) -> Floats | Tensor:
        """Return the reported values that correspond to some linked values.

        `xp` is ``numpy`` for arrays, and ``pytensor.tensor`` for tensors.
        """
        return xp.exp(linked) if self.is_positive else linked

    def to_linked(self, reported: Floats | Tensor, xp: ModuleType = np) -> Floats | Tensor:
        """Return the linked values that correspond to some reported ones, undoing `natural`."""
        return xp.log(reported) if self.is_positive else reported

    def coordinates_of(self, given: object, label: str) -> Floats:
        """Return the coordinates for reported values, which are `given` by term or in order.

        `label` names the values in an error message.
        """
        values = by_term(self.terms, given, label)
        if self.is_positive and np.any(values <= 0):
            raise ValueError(f"{label} must be positive.")
        return self.to_linked(values)


def by_term(terms: list[str], given: object, label: str) -> Floats:
    """One finite number for each term, from a list in order or from a mapping.

    `label` names the values in an error message.
    """
    needs = f"{label} needs one number for each of {listing(terms, 12)}."
    if isinstance(given, pd.Series | Mapping):
        named = dict(given.items())
        if unknown := [term for term in named if term not in terms]:
            raise ValueError(f"{needs} There is no term {listing(map(repr, unknown))}.")
        if len(given) != len(terms) or len(named) != len(terms):
            raise ValueError(needs)
        given = [named[term] for term in terms]
    try:
        values = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(needs) from None
    if values.shape != (len(terms),):
        raise ValueError(needs)
    if not np.isfinite(values).all():
        raise ValueError(f"{needs} All must be finite.")
    return values
