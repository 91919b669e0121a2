"""Arrays that are constants to PyMC, and inputs to our own compiled code."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply

from bayes_jmcm.arrays import Tensor


class Fixed(TypeCastingOp):
    """A constant whose value and shape the graph does not see, so its code serves any other.

    A shared variable would do the same, but above a free variable PyMC warns that it may have
    changed, unless it is named and drawn as a part of the model. `role` keeps equal arrays apart.
    """

    __props__ = ("role",)

    def __init__(self, role: str) -> None:
        self.role = role

    def make_node(self, constant: Tensor) -> Apply:
        return Apply(
            self, [constant], [pt.tensor(dtype=constant.dtype, shape=[None] * constant.ndim)]
        )

    def do_constant_folding(self, *_: Any) -> bool:
        return False


def fixed(role: str, array: ArrayLike) -> Tensor:
    values = np.array(array, order="C")
    return Fixed(role)(pt.constant(values, dtype=values.dtype))
