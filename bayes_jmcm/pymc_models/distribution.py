"""A PyMC distribution whose density is a graph and whose draws come from NumPy."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from bayes_jmcm.arrays import Floats, Ints, Tensor
from bayes_jmcm.threads import PYTENSOR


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

    def __call__(self, *parameters: Tensor, rng: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The next generator, and the random variable."""
        parameter_shapes, _, shape = self.signature.partition("->")
        op = LawRV(name=self.name, signature=f"{parameter_shapes},(2)->{shape}", dtype="float64")
        rng = pt.random.shared_rng(seed=None) if rng is None else rng
        return op(*parameters, _Ticket.issue(self), rng=rng, return_next_rng=True)


class _Ticket:
    """How a graph holds a law: as its variable's last parameter, a constant with a unique value.

    PyTensor's rewriters and numba keep every Op that they have seen, so an Op must hold no data.
    """

    _alive: ClassVar[weakref.WeakSet["_Ticket"]] = weakref.WeakSet()

    def __init__(self, law: Law, number: tuple[int, ...]) -> None:
        self.law, self.number = law, number
        with PYTENSOR:
            self._alive.add(self)

    def __reduce__(self) -> tuple[type, tuple[Law, tuple[int, ...]]]:
        return _Ticket, (self.law, self.number)

    @classmethod
    def issue(cls, law: Law) -> Tensor:
        number = np.random.default_rng().integers(2**63, size=2)
        constant = pt.constant(number)
        constant.tag.ticket = cls(law, tuple(number))
        return constant

    @classmethod
    def redeem(cls, number: Ints) -> Law:
        with PYTENSOR:
            return next(ticket.law for ticket in cls._alive if ticket.number == tuple(number))


class LawRV(RandomVariable, MeasurableOp):
    def __init__(self, **properties: Any) -> None:
        super().__init__(**properties)
        self._print_name = (self.name, rf"\operatorname{{{self.name}}}")

    def make_node(self, rng: Tensor, size: Tensor, *parameters: Tensor) -> Apply:
        node = super().make_node(rng, size, *parameters)
        if node.default_output().ndim > 1:
            raise NotImplementedError(f"{self.name} is one vector, and takes no batch dimensions.")
        return node

    def rng_fn(self, rng: np.random.Generator, *parameters_and_size: Any) -> Floats:
        return _draw(rng, *parameters_and_size[:-1])


def parameters_among(inputs: Sequence[Tensor]) -> list[Tensor]:
    """A law's own parameters, from all the inputs of its variable."""
    _rng, _size, *parameters, _ticket = inputs
    return parameters


def _draw(rng: np.random.Generator, *parameters: Any) -> Floats:
    *own, ticket = parameters
    return _Ticket.redeem(ticket).draw(rng, *own)


def _seeded_draw(seed: int, parameters: tuple[Any, ...]) -> Floats:
    return _draw(np.random.default_rng(seed), *parameters)


@_logprob.register(LawRV)
def _log_density(
    op: LawRV, values: Any, rng: Tensor, size: Tensor, *parameters: Tensor, **_: Any
) -> Tensor:
    *own, ticket = parameters
    return _Ticket.redeem(ticket.data).log_density(values[0], *own)


@_change_dist_size.register(LawRV)
def _resize(op: LawRV, *_: Any, **__: Any) -> Tensor:
    """pm.Mixture asks for this. It would mix the density by subject, but each draw as a whole."""
    raise NotImplementedError(
        f"{op.name} can't be resized, or be a part of another distribution. For a mixture of "
        "subjects, combine each class's pm.logp, which is by subject, in a pm.Potential."
    )


@_support_point.register(LawRV)
def _start(op: LawRV, rv: Tensor, rng: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
    *own, ticket = parameters
    return _Ticket.redeem(ticket.data).support_point(*own)


@numba_core_rv_funcify.register(LawRV)
def _draw_under_numba(op: LawRV, node: Any) -> tuple[Any, None]:
    """Step out to Python for the draw, as PyTensor would, but without warning of it each time."""

    @numba_njit
    def draw(rng: Any, *parameters: Any) -> Floats:
        seed = rng.integers(0, 2**62)
        with numba.objmode(value="float64[:]"):
            value = _seeded_draw(seed, parameters)
        return value  # noqa: RET504 (numba takes the result from a named variable)

    return draw, None
