"""Any kernel behind one signature, for a sampler that never returns to Python."""

import hashlib
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import register_jitable

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled import vectormath as vm
from bayes_jmcm.compiled.jit import compile_cached, fingerprint, with_globals
from bayes_jmcm.compiled.pointers import Bound, caller

_VECTOR = types.float64[::1]
# From coordinates and 1 / nu to the total, and to rows whose sum is its gradient, log nu's last.
SIGNATURE = types.Tuple([types.float64, types.float64[:, ::1]])(
    _VECTOR, types.float64, types.int64, _VECTOR
)


def native(
    kernel: Any, arguments: tuple[Any, ...], weights: Floats, finish: Callable[..., Any]
) -> Bound:
    """The kernel takes coordinates, 1 / nu and its `arguments`.

    `finish` takes what it returns and the `weights`, and gives what `SIGNATURE` says.
    """
    first = np.zeros(1), 0.0
    inner = Bound.of(kernel, first, *arguments)
    adapter = _adapter(inner.signature, finish)
    return Bound.of(adapter, first, inner.table.ctypes.data, np.array(weights, float), kept=inner)


# These return an array, which a piece would not count a reference to.
@register_jitable
def weighted(found: Any, weights: Floats) -> tuple[float, Floats]:
    """For a kernel that returns each subject's value first, and the gradient's rows last."""
    return vm.dot(weights, found[0]), found[-1]


@register_jitable
def summed(found: Any, _: Floats) -> tuple[float, Floats]:
    """For one that starts with the two."""
    return found[0], found[1]


@cache
def _adapter(signature: Any, finish: Callable[..., Any]) -> Any:
    fields = [getattr(kind, "types", kind) for kind in signature.args]
    key = fingerprint([finish]) + hashlib.sha256(f"{signature}{fields}".encode()).hexdigest()[:16]
    return compile_cached(with_globals(_total, _call=caller(signature), _finish=finish), key)


# `_adapter` gives these.
_call: Any = None
_finish: Any = None


def _total(coordinates: Floats, inverse_nu: float, table: int, weights: Floats) -> Any:
    return _finish(_call(table, (coordinates, inverse_nu)), weights)
