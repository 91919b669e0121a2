"""A PyMC distribution whose density is a graph and whose draws come from NumPy."""

from abc import ABC, abstractmethod
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from bayes_jmcm.arrays import Floats, Tensor


class Law(ABC):
    """A distribution over a vector. Its parameters are tensors in graphs, and arrays in `draw`."""

    name: str
    signature: str

    @abstractmethod
    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, *parameters: Any) -> Floats: ...

    @abstractmethod
    def support_point(self, *parameters: Tensor) -> Tensor: ...

    def __call__(self, *parameters: Tensor) -> Tensor:
        """The random variable."""
        op = LawRV(self, name=self.name, signature=self.signature, dtype="float64")
        return op(*parameters, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]


class LawRV(RandomVariable, MeasurableOp):
    __props__ = ("law", *RandomVariable.__props__)

    def __init__(self, law: Law, **properties: Any) -> None:
        super().__init__(**properties)
        self.law = law
        self._print_name = (law.name, rf"\operatorname{{{law.name}}}")

    def rng_fn(self, rng: np.random.Generator, *parameters_and_size: Any) -> Floats:
        return self.law.draw(rng, *parameters_and_size[:-1])


@_logprob.register(LawRV)
def _log_density(
    op: LawRV, values: Any, rng: Tensor, size: Tensor, *parameters: Tensor, **_: Any
) -> Tensor:
    return op.law.log_density(values[0], *parameters)


@_support_point.register(LawRV)
def _start(op: LawRV, rv: Tensor, rng: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
    return op.law.support_point(*parameters)


@numba_core_rv_funcify.register(LawRV)
def _draw_under_numba(op: LawRV, node: Any) -> tuple[Any, None]:
    """Step out to Python for the draw, as PyTensor would, but without warning of it each time."""

    def seeded(seed: int, parameters: tuple[Any, ...]) -> Floats:
        return op.law.draw(np.random.default_rng(seed), *parameters)

    @numba_njit
    def draw(rng: Any, *parameters: Any) -> Floats:
        seed = rng.integers(0, 2**62)
        with numba.objmode(value="float64[:]"):
            value = seeded(seed, parameters)
        return value  # noqa: RET504 (numba takes the result from a named variable)

    return draw, None
