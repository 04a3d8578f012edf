"""Short vectors of doubles for the kernels.

A state space is too small for the compiler to vectorise loops over it, so the kernels work on
`LANES` cells or cohorts at once, as one LLVM vector that is split over whatever registers the
processor has. There are no bounds checks: arrays are padded to whole vectors with `padded`.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 32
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
    """Give a row length from which a vector can be read at any of `cells` positions.

    It is an odd number of cache lines, so that rows do not compete for the same cache sets.
    """
    return (cells // LANES + 2) * LANES + 8


def aligned(*shape: int) -> np.ndarray:
    """Make zeros that start on a cache line."""
    size = math.prod(shape)
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)


def _element(context: Any, builder: Any, kinds: Any, arguments: Any) -> Any:
    """Point at ``array[row, column]``, from the first three arguments."""
    array = context.make_array(kinds[0])(context, builder, arguments[0])
    index = [context.cast(builder, arguments[at], kinds[at], types.intp) for at in (1, 2)]
    return cgutils.get_item_pointer(context, builder, kinds[0], array, index)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer = _element(context, builder, signature.args, arguments)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Spread each scalar argument over the lanes."""
    result = []
    for value, kind in zip(arguments, signature.args, strict=True):
        if kind != _lanes:
            value = context.cast(builder, value, kind, types.float64)
            value = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
            value = builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), LANES)(None))
        result.append(value)
    return result


def _load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _lanes(array, row, column), emit


def _store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)

    return types.void(array, row, column, value), emit


def _scattered(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[Any]:
    """Point at ``flat[offset + positions[row, column + lane]]``, from the first five arguments."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    data = builder.gep(data, [arguments[1]])
    first = _element(context, builder, signature.args[2:], arguments[2:])
    for lane in reversed(range(LANES)):
        index = ir.IntType(32)(lane)
        yield index, builder.gep(data, [builder.load(builder.gep(first, [index]))])


def _gather(typing: Any, flat: Any, offset: Any, positions: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = _VECTOR(None)
        for lane, pointer in _scattered(context, builder, signature, arguments):
            result = builder.insert_element(result, builder.load(pointer), lane)
        return result

    return _lanes(flat, offset, positions, row, column), emit


def _scatter(
    typing: Any, flat: Any, offset: Any, positions: Any, row: Any, column: Any, value: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for lane, pointer in _scattered(context, builder, signature, arguments):
            builder.store(builder.extract_element(arguments[5], lane), pointer)

    return types.void(flat, offset, positions, row, column, value), emit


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


def _fma(typing: Any, left: Any, right: Any, base: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c = _vectors(context, builder, signature, arguments)
        return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    return _lanes(left, right, base), emit


def _reciprocal(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(_VECTOR([1.0] * LANES), arguments[0])

    return _lanes(value), emit


def _maximum(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = _vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", a, b), b, a)

    return _lanes(left, right), emit


#: ``load(array, row, column)`` reads ``array[row, column : column + LANES]``.
load: Any = intrinsic(_load)
#: ``store(array, row, column, value)`` writes there.
store: Any = intrinsic(_store)
#: ``gather(flat, offset, positions, row, column)`` reads `flat` at `offset` plus those positions.
gather: Any = intrinsic(_gather)
#: ``scatter(..., value)`` writes there. Of lanes with the same position, the first one wins.
scatter: Any = intrinsic(_scatter)
#: ``prefetch(flat, at)`` warns the cache of a write. A position past the end is harmless.
prefetch: Any = intrinsic(_prefetch)
#: ``spread(number)`` puts the number in every lane.
spread: Any = intrinsic(_spread)
#: ``fma(a, b, c)`` is ``a * b + c``, for any mix of vectors and numbers.
fma: Any = intrinsic(_fma)
reciprocal: Any = intrinsic(_reciprocal)
maximum: Any = intrinsic(_maximum)
