"""A number type for numba that holds several doubles, and does arithmetic on all at once.

A recursion can't be vectorised along itself. Given arrays of this type, the same source runs for
one subject in each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    """numba's type for `LANES` doubles. A plain number converts to it, and fills every lane."""

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


_lanes = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@lower_cast(types.Number, _Lanes)
def _broadcast(context: Any, builder: Any, source: Any, _: Any, value: Any) -> Any:
    """Generate the code that copies one number into every lane."""
    index, value = ir.IntType(32), context.cast(builder, value, source, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), value, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)([0] * LANES))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Teach numba a binary operation on lanes, or lanes and a number, as one LLVM instruction."""

    def result(left: Any, right: Any) -> Any:
        """Return the result's type, or None to leave these operands to numba's other rules."""
        is_ours = _lanes in (left, right)
        is_plain = all(isinstance(kind, _Lanes | types.Number) for kind in (left, right))
        return _lanes if is_ours and is_plain else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left = context.cast(builder, values[0], signature.args[0], _lanes)
        right = context.cast(builder, values[1], signature.args[1], _lanes)
        return getattr(builder, instruction)(left, right, flags=["contract"])

    type_callable(operation)(lambda _: result)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(operation, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


@intrinsic
def root_above(_: Any, value: Any, least: Any) -> Any:
    """Return the square root in each lane whose value exceeds `least`, and NaN in the others."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        signature, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f64"
        square_root = cgutils.get_or_insert_function(builder.module, signature, name)
        root = builder.call(square_root, arguments[:1])
        is_above = builder.fcmp_ordered(">", *arguments)
        return builder.select(is_above, root, _VECTOR([float("nan")] * LANES))

    return _lanes(value, least), generate


@intrinsic
def in_lanes(_: Any, array: Any) -> Any:
    """View a C array of doubles as an array of lanes. Its last axis gets `LANES` times shorter."""
    kind = types.Array(_lanes, array.ndim, "C", aligned=False)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        view, size = context.make_array(kind)(context, builder), 8 * LANES
        shape = cgutils.unpack_tuple(builder, source.shape)
        strides = cgutils.unpack_tuple(builder, source.strides)
        shape[-1] = builder.sdiv(shape[-1], shape[-1].type(LANES))
        strides[-1] = strides[-1].type(size)
        data = builder.bitcast(source.data, view.data.type)
        context.populate_array(
            view, data=data, shape=shape, strides=strides, itemsize=size, meminfo=source.meminfo
        )
        return impl_ret_borrowed(context, builder, kind, view._getvalue())

    return kind(array), generate
