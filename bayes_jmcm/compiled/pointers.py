"""Calls from one compiled function to another by its address.

numba copies whatever a function calls into it, and optimises it again. A call by address copies
nothing, so one compiled caller serves every function with the same signature.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_jmcm.arrays import Ints

_WORD = ir.IntType(64)


@dataclass(frozen=True, eq=False)
class Bound:
    """A compiled function with its later arguments, as a `table` of whole numbers.

    The table holds bare addresses, so it is good only while this object lives.
    """

    table: Ints
    signature: Any
    kept: tuple[Any, ...]

    @classmethod
    def of(cls, function: Any, first: tuple[Any, ...], *rest: Any, kept: Any = None) -> "Bound":
        """`first` are examples of the arguments that each call gives. The `rest` are fixed."""
        kinds = tuple(map(numba.typeof, (*first, *rest)))
        function.compile(kinds)
        compiled = function.overloads[kinds]
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        table = np.array([address, *_words(rest)], dtype=np.int64)
        return cls(table, compiled.signature, (function, rest, kept))


def caller(signature: Any) -> Callable[..., Any]:
    """For compiled code, ``call(address of a table, first arguments)`` of a `Bound` function."""

    @intrinsic
    def call(_: Any, table: Any, first: Any) -> Any:
        def generate(context: Any, builder: Any, __: Any, arguments: Any) -> Any:
            start = builder.inttoptr(arguments[0], _WORD.as_pointer())
            words = (builder.load(builder.gep(start, [_WORD(k)])) for k in range(2**20))
            convention, result, kinds = context.call_conv, signature.return_type, signature.args
            kind = convention.get_function_type(result, kinds)
            function = builder.inttoptr(next(words), kind.as_pointer())
            values = cgutils.unpack_tuple(builder, arguments[1])
            values += [_read(context, builder, own, words) for own in kinds[len(first) :]]
            status, found = convention.call_function(builder, function, result, kinds, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return found

        return signature.return_type(
            types.int64, types.Tuple(signature.args[: len(first)])
        ), generate

    return call


def _words(value: Any) -> Iterator[int]:
    if isinstance(value, tuple):
        for item in value:
            yield from _words(item)
    elif isinstance(value, np.ndarray):
        yield from (value.ctypes.data, *value.shape, *value.strides)
    else:
        yield int(value)


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """The way back from `_words`, for tuples, arrays, whole numbers and truth values."""
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(
            builder, kind, [_read(context, builder, own, words) for own in kind]
        )
    if not isinstance(kind, types.Array):
        return context.cast(builder, next(words), types.int64, kind)
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(next(words), array.data.type)
    shape, strides = ([next(words) for _ in range(kind.ndim)] for _ in range(2))
    size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()
