"""Short vectors of doubles, with the arithmetic of numbers.

A state space is too small for the compiler to vectorise loops over it, so the kernels work on
`LANES` cells or cohorts at once. Vectors and numbers mix freely under ``+``, ``-``, ``*`` and
``/``. They are loaded from the arrays of a `group`, whose rows are `padded` for them.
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

from .groups import address

_SETTINGS: Any = numba.config
_FEATURES = _SETTINGS.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = codegen.get_host_cpu_features()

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
    """Give a row length in which a vector can start at any of so many `cells`, or just after.

    It is an odd number of cache lines, so that rows do not compete for the same cache sets.
    """
    return (math.ceil((cells + LANES) / 8) | 1) * 8


def aligned(*shape: int) -> np.ndarray:
    """Make an empty array that starts on a cache line."""
    size = math.prod(shape)
    raw = np.empty(size + 8)
    start = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[start : start + size].reshape(shape)


def _vector_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Point at the vector that starts at ``array[row, column]``, the first three arguments."""
    kinds = signature.args
    indices = [context.cast(builder, arguments[at], kinds[at], types.intp) for at in (1, 2)]
    pointer = address(context, builder, arguments[0], indices, LANES)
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
        return builder.load(_vector_at(context, builder, signature, arguments), align=8)

    return _lanes(array, row, column), emit


def _store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _vector_at(context, builder, signature, arguments), align=8)

    return types.void(array, row, column, value), emit


def _scatter(typing: Any, flat: Any, offsets: Any, shift: Any, vectors: Any) -> Any:
    count = len(vectors)

    def shuffled(builder: Any, left: Any, right: Any, order: Any) -> Any:
        mask = ir.VectorType(ir.IntType(32), len(order))([*order])
        return builder.shuffle_vector(left, right, mask)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, arguments[3])
        while len(parts) > 1:  # interleave them, until each lane's values are side by side
            size, half = parts[0].type.count, len(parts) // 2
            order = [at + side for at in range(size) for side in (0, size)]
            parts = [shuffled(builder, parts[at], parts[at + half], order) for at in range(half)]
        for lane in reversed(range(LANES)):
            offset = builder.load(address(context, builder, arguments[1], [cgutils.intp_t(lane)]))
            at = builder.add(offset, context.cast(builder, arguments[2], shift, types.intp))
            pointer = address(context, builder, arguments[0], [at], count)
            own = shuffled(builder, parts[0], parts[0], range(lane * count, (lane + 1) * count))
            builder.store(own, builder.bitcast(pointer, own.type.as_pointer()), align=8)

    return types.void(flat, offsets, shift, vectors), emit


def _prefetch(typing: Any, flat: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.gep(builder.extract_value(arguments[0], 0), [arguments[1]])
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        pointer = builder.bitcast(pointer, cgutils.voidptr_t)
        builder.call(function, [pointer, flag(0), flag(3), flag(1)])

    return types.void(flat, at), emit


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
#: ``scatter(flat, offsets, shift, vectors)`` writes each lane's values of 1, 2 or 4 vectors side by
#: side, from ``flat[offsets[lane] + shift]`` on. Of lanes with the same offset, the first counts.
scatter: Any = intrinsic(_scatter)
#: ``prefetch(flat, at)`` asks the cache for an element. A position past the end is harmless.
prefetch: Any = intrinsic(_prefetch)
#: ``spread(number)`` puts the number in every lane.
spread: Any = intrinsic(_spread)
#: ``maximum(a, b)`` is the larger in each lane.
maximum: Any = intrinsic(_maximum)
