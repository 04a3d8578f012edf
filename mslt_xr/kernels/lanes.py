"""Short vectors of doubles, with the arithmetic of numbers.

A state space is too small for the compiler to vectorise loops over it, so the kernels work on
`LANES` cells or cohorts at once. Vectors and numbers mix freely under ``+``, ``-``, ``*`` and
``/``. Arrays are padded to whole vectors, and ``NUMBA_BOUNDSCHECK=1`` checks every access.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_SETTINGS: Any = numba.config
_FEATURES = _SETTINGS.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = codegen.get_host_cpu_features()

IS_CHECKED = bool(_SETTINGS.BOUNDSCHECK)

#: Four registers a vector keep the processor busy. With more, sums no longer fit in registers.
LANES = 32 if "+avx512f" in _FEATURES else 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def padded(cells: int) -> int:
    """Give a row length that holds `cells` in whole vectors.

    It is an odd number of cache lines, so that rows do not compete for the same cache sets.
    """
    return -(-cells // LANES) * LANES + 8


def aligned(*shape: int) -> np.ndarray:
    """Make an empty array that starts on a cache line."""
    size = math.prod(shape)
    raw = np.empty(size + 8)
    start = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[start : start + size].reshape(shape)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Point at the vector that starts at ``array[row, column]``, the first three arguments."""
    kinds = signature.args
    array = context.make_array(kinds[0])(context, builder, arguments[0])
    row, column = (context.cast(builder, arguments[at], kinds[at], types.intp) for at in (1, 2))
    if IS_CHECKED:
        rows, columns = cgutils.unpack_tuple(builder, array.shape)
        last = builder.add(column, column.type(LANES - 1))
        for index, length in [(row, rows), (column, columns), (last, columns)]:
            cgutils.do_boundscheck(context, builder, index, length)
    pointer = cgutils.get_item_pointer(context, builder, kinds[0], array, [row, column])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Spread each argument that is a number over the lanes."""
    result = []
    for value, kind in zip(arguments, signature.args, strict=True):
        if kind != _lanes:
            value = context.cast(builder, value, kind, types.float64)
            value = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
            value = builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), LANES)(None))
        result.append(value)
    return result


def _overload(function: Callable[..., Any], instruction: str) -> None:
    """Make an operator work lane by lane. A product and a sum may fuse into one rounding."""

    def typer(left: Any, right: Any) -> Any:
        return _lanes if _lanes in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _vectors(context, builder, signature, arguments)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(function)(lambda context: typer)
    for kinds in [(_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)]:
        lower_builtin(function, *kinds)(emit)


_overload(operator.add, "fadd")
_overload(operator.iadd, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")


def _load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _lanes(array, row, column), emit


def _store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)

    return types.void(array, row, column, value), emit


def _prefetch(typing: Any, array: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, flag(1), flag(3), flag(1)])

    return types.void(array, at), emit


def _spread(typing: Any, value: Any) -> Any:
    return _lanes(value), lambda *call: _vectors(*call)[0]


def _maximum(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = _vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", a, b), b, a)

    return _lanes(left, right), emit


#: ``load(array, row, column)`` reads ``array[row, column : column + LANES]``.
load: Any = intrinsic(_load)
#: ``store(array, row, column, value)`` writes there.
store: Any = intrinsic(_store)
#: ``prefetch(flat, at)`` warns the cache of a write. A position past the end is harmless.
prefetch: Any = intrinsic(_prefetch)
#: ``spread(number)`` puts the number in every lane.
spread: Any = intrinsic(_spread)
#: ``maximum(a, b)`` is the larger in each lane.
maximum: Any = intrinsic(_maximum)
