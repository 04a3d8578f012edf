"""Short vectors of doubles for the kernels.

A state space is too small for the compiler to vectorise loops over it, so the kernels work on
`LANES` cells or cohorts at once, as one LLVM vector that is split over whatever registers the
processor has. There are no bounds checks: arrays are padded to whole vectors with `padded`.
"""

import math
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


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = [context.cast(builder, arguments[at], signature.args[at], types.intp) for at in (1, 2)]
    pointer = cgutils.get_item_pointer(context, builder, signature.args[0], array, index)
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


def _not_negative(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = _VECTOR(None)
        return builder.select(builder.fcmp_ordered("<", arguments[0], zero), zero, arguments[0])

    return _lanes(value), emit


#: ``load(array, row, column)`` reads ``array[row, column : column + LANES]``.
load: Any = intrinsic(_load)
#: ``store(array, row, column, value)`` writes there.
store: Any = intrinsic(_store)
#: ``spread(number)`` puts the number in every lane.
spread: Any = intrinsic(_spread)
#: ``fma(a, b, c)`` is ``a * b + c``, for any mix of vectors and numbers.
fma: Any = intrinsic(_fma)
reciprocal: Any = intrinsic(_reciprocal)
not_negative: Any = intrinsic(_not_negative)
