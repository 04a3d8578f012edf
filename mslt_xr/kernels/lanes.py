"""Short vectors of doubles, with the arithmetic of numbers.

A state space is too small for the compiler to vectorise loops over it, so the kernels work on
`LANES` cells or cohorts at once. Vectors and numbers mix freely under ``+``, ``-``, ``*`` and
``/``. The first seven functions say what a vector is. The rest teaches them to numba.
"""

import operator
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

_FEATURES = os.environ.get("NUMBA_CPU_FEATURES", binding.get_host_cpu_features().flatten())

#: Four registers a vector keep the processor busy. With more, sums no longer fit in registers.
LANES = 32 if "+avx512f" in _FEATURES else 16


def load(array: np.ndarray, row: int, column: int = 0) -> Any:
    """Read a vector from a contiguous array."""
    return array[row, column + np.arange(LANES)]


def store(array: np.ndarray, row: int, vector: Any, column: int = 0) -> None:
    """Write a vector to a contiguous array."""
    array[row, column + np.arange(LANES)] = vector


def add(array: np.ndarray, row: int, vector: Any) -> None:
    """Add a vector to one in a contiguous array."""
    array[row] += vector


def scatter(array: np.ndarray, positions: np.ndarray, vector: Any) -> None:
    """Write each lane to its own position. Where they share one, the first lane's value stays."""
    array[positions[np.arange(LANES)[::-1]]] = vector[::-1]


def prefetch(array: np.ndarray, position: int) -> None:
    """Ask for a number to be brought into the cache. It may lie out of bounds."""


def spread(number: float) -> Any:
    """Put a number in every lane."""
    return np.full(LANES, number)


def maximum(left: Any, right: Any) -> Any:
    """Give the larger in each lane."""
    return np.maximum(left, right)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="vector")


_VECTOR, _IN_LLVM = _Vector(), ir.VectorType(ir.DoubleType(), LANES)


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _IN_LLVM)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Point at ``array[row, column]``: the first argument, at the integers among the others."""
    array = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=arguments[0])
    row, *columns = (
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(arguments, signature.args, strict=True)
        if isinstance(kind, types.Integer)
    )
    pointer = builder.gep(array.data, [builder.mul(row, builder.extract_value(array.shape, 1))])
    pointer = builder.gep(pointer, columns) if columns else pointer
    return builder.bitcast(pointer, _IN_LLVM.as_pointer())


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Spread each argument that is a number over the lanes."""
    result, index = [], ir.IntType(32)
    for value, kind in zip(arguments, signature.args, strict=True):
        if kind != _VECTOR:
            value = context.cast(builder, value, kind, types.float64)
            value = builder.insert_element(_IN_LLVM(None), value, index(0))
            value = builder.shuffle_vector(value, value, ir.VectorType(index, LANES)(None))
        result.append(value)
    return result


def _if_plain(array: Any, result: Any) -> Any:
    return result if (array.dtype, array.ndim, array.layout) == (types.float64, 2, "C") else None


type_callable(load)(lambda _: lambda array, row, column=None: _if_plain(array, _VECTOR))
type_callable(store)(lambda _: lambda array, row, vector, column=None: _if_plain(array, types.none))
type_callable(add)(lambda _: lambda array, row, vector: _if_plain(array, types.none))
type_callable(scatter)(lambda _: lambda array, positions, vector: types.none)
type_callable(prefetch)(lambda _: lambda array, position: types.none)
type_callable(spread)(lambda _: lambda number: _VECTOR)
type_callable(maximum)(lambda _: lambda left, right: _VECTOR)


@lower_builtin(load, types.Array, types.VarArg(types.Integer))
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_pointer(context, builder, signature, arguments), align=8)


@lower_builtin(store, types.Array, types.Integer, _Vector, types.VarArg(types.Integer))
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


@lower_builtin(add, types.Array, types.Integer, _Vector)
def _add(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer = _pointer(context, builder, signature, arguments)
    total = builder.fadd(builder.load(pointer, align=8), arguments[2], flags=["contract"])
    builder.store(total, pointer, align=8)
    return context.get_dummy_value()


@lower_builtin(scatter, types.Array, types.Array, _Vector)
def _scatter(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, positions = (
        cgutils.create_struct_proxy(signature.args[at])(context, builder, value=arguments[at]).data
        for at in (0, 1)
    )
    for lane in map(ir.IntType(32), reversed(range(LANES))):
        place = builder.gep(array, [builder.load(builder.gep(positions, [lane]))])
        builder.store(builder.extract_element(arguments[2], lane), place)
    return context.get_dummy_value()


@lower_builtin(prefetch, types.Array, types.Integer)
def _prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=arguments[0])
    given = [builder.gep(array.data, [arguments[1]]), *map(ir.IntType(32), (0, 3, 1))]
    kind = ir.FunctionType(ir.VoidType(), [own.type for own in given])
    builder.call(builder.module.declare_intrinsic("llvm.prefetch", fnty=kind), given)
    return context.get_dummy_value()


@lower_builtin(spread, types.Number)
def _spread(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _vectors(context, builder, signature, arguments)[0]


@lower_builtin(maximum, _Vector, types.Any)
def _maximum(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    left, right = _vectors(context, builder, signature, arguments)
    return builder.select(builder.fcmp_ordered("<", left, right), right, left)


def _overload(function: Callable[..., Any], instruction: str) -> None:
    """Make an operator work lane by lane. A product and a sum may fuse into one rounding."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _vectors(context, builder, signature, arguments)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(function)(lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
    for kinds in [(_Vector, _Vector), (_Vector, types.Any), (types.Number, _Vector)]:
        lower_builtin(function, *kinds)(emit)


_overload(operator.add, "fadd")
_overload(operator.iadd, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")
