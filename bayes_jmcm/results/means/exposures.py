"""The caution for means that are set side by side at different values of the offset."""

import numpy as np

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.core.base import Core
from bayes_jmcm.errors import listing


def differ(first: Floats, second: Floats) -> Bools:
    """Return where two arrays of offsets differ by more than rounding."""
    return ~np.isclose(first, second, rtol=1e-9, atol=1e-12)


def unequal_exposures(core: Core, first: Floats, second: Floats, what: str) -> list[str]:
    """Return a caution if the offsets `first` and `second` differ anywhere.

    The two are broadcast against each other. `what` names the means that they belong to.
    """
    if not differ(first, second).any():
        return []
    offsets = listing(offset.text for offset in core.mean.coder.terms.offsets)
    return [
        f"The {what} have different values of {offsets}, so their differences include the "
        "difference between the exposures. To compare them at one exposure, give the offset a "
        "copy of its columns under other names, and keep those out of by and to one value in at."
    ]
