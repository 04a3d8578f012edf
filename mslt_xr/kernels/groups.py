"""Named groups of arrays and numbers, in the form in which the engine's kernels take them.

numba describes an array by seven numbers or more, copies all of a named tuple's descriptions at
every call, and tests each index for being negative. That was most of the time of compiling. So a
kernel sees a `group` by its address, and an array in it as a start and a shape. Such an array has
``len``, ``shape`` and whole-number indices from 0, which ``NUMBA_BOUNDSCHECK=1`` checks.
"""

import hashlib
import operator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_builtin,
    lower_getattr_generic,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)

Tuple = TypeVar("Tuple")

IS_CHECKED = bool(numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]


class _Array(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(name=f"array{ndim}_{dtype}")


class _Group(types.Type):
    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(name=f"group_{hashlib.sha256(repr(fields).encode()).hexdigest()[:16]}")

    def layout(self, context: Any) -> Any:
        return ir.LiteralStructType([context.get_value_type(own) for own in self.fields.values()])


def group(named_tuple: type[Tuple]) -> type[Tuple]:
    """Mark a named tuple of contiguous arrays, numbers, groups, and tuples of these."""
    typeof_impl.register(named_tuple)(lambda value, _: _type_of(value))
    return named_tuple


def _type_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return _Array(numba.from_dtype(value.dtype), value.ndim)
    if hasattr(value, "_asdict"):
        return _Group({name: _type_of(own) for name, own in value._asdict().items()})
    if isinstance(value, tuple):
        return types.Tuple([_type_of(own) for own in value])
    return numba.typeof(value)


# ---- A group is the address of its fields.


@register_model(_Group)
class _GroupModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Group) -> None:
        super().__init__(manager, kind, cgutils.voidptr_t)


@unbox(_Group)
def _unbox_group(kind: _Group, value: Any, call: Any) -> NativeValue:
    fields = cgutils.alloca_once(call.builder, kind.layout(call.context))
    for at, own in enumerate(kind.fields.values()):
        field = call.unbox(own, call.pyapi.tuple_getitem(value, at)).value
        call.builder.store(field, cgutils.gep_inbounds(call.builder, fields, 0, at))
    return NativeValue(call.builder.bitcast(fields, cgutils.voidptr_t))


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Group

    def generic_resolve(self, kind: _Group, name: str) -> Any:  # type: ignore[override]
        return kind.fields.get(name)


@lower_getattr_generic(_Group)
def _field(context: Any, builder: Any, kind: _Group, value: Any, name: str) -> Any:
    fields = builder.bitcast(value, kind.layout(context).as_pointer())
    return _load_unchanging(
        builder, cgutils.gep_inbounds(builder, fields, 0, [*kind.fields].index(name))
    )


def _load_unchanging(builder: Any, pointer: Any) -> Any:
    """Load a field number by number, each marked so that it need not be loaded again in a loop."""
    kind = pointer.type.pointee
    if not isinstance(kind, ir.Aggregate):
        number = builder.load(pointer)
        number.set_metadata("invariant.load", builder.module.add_metadata([]))
        return number
    value = kind(ir.Undefined)
    for at in range(len(kind)):
        part = _load_unchanging(builder, cgutils.gep_inbounds(builder, pointer, 0, at))
        value = builder.insert_value(value, part, at)
    return value


# ---- An array is its start and its shape.


@register_model(_Array)
class _ArrayModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Array) -> None:
        start, shape = types.CPointer(kind.dtype), types.UniTuple(types.intp, kind.ndim)
        super().__init__(manager, kind, [("start", start), ("shape", shape)])


make_attribute_wrapper(_Array, "shape", "shape")


@unbox(_Array)
def _unbox_array(kind: _Array, value: Any, call: Any) -> NativeValue:
    """Read NumPy's own description of an array, whose layout is part of its binary interface."""
    builder = call.builder
    start = call.context.get_value_type(types.CPointer(kind.dtype))
    head = ir.ArrayType(ir.IntType(8), object.__basicsize__)
    shape = ir.ArrayType(cgutils.intp_t, kind.ndim).as_pointer()
    description = ir.LiteralStructType([head, start, ir.IntType(32), shape])
    array = builder.bitcast(value, description.as_pointer())
    start, shape = (builder.load(cgutils.gep_inbounds(builder, array, 0, at)) for at in (1, 3))
    return NativeValue(cgutils.make_anonymous_struct(builder, [start, builder.load(shape)]))


def address(context: Any, builder: Any, array: Any, indices: list[Any], span: int = 1) -> Any:
    """Point at ``array[*indices]``. So many elements as `span` must lie in its row from there."""
    builder.function.attributes.add("optsize")  # loops here are short, so unrolling only slows them
    shape = cgutils.unpack_tuple(builder, builder.extract_value(array, 1))
    offset = None
    for axis, length in enumerate(shape):
        index = indices[axis] if axis < len(indices) else length.type(0)
        if IS_CHECKED and axis < len(indices):
            last = builder.add(index, index.type(span - 1 if axis == len(shape) - 1 else 0))
            for own in (index, last):
                cgutils.do_boundscheck(context, builder, own, length)
        offset = index if offset is None else builder.add(builder.mul(offset, length), index)
    return builder.gep(builder.extract_value(array, 0), [offset], inbounds=True)


def _indices(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    if not isinstance(kind, types.BaseTuple):
        return [context.cast(builder, value, kind, types.intp)]
    values, kinds = cgutils.unpack_tuple(builder, value), cast(Any, kind)
    return [context.cast(builder, *own, types.intp) for own in zip(values, kinds, strict=True)]


def _item_type(array: Any, index: Any) -> Any:
    """Give the type of an element or, with too few indices, of the array that they leave."""
    indices: Any = index if isinstance(index, types.BaseTuple) else [index]
    if not isinstance(array, _Array) or not all(isinstance(own, types.Integer) for own in indices):
        return None
    left = array.ndim - len(indices)
    return _Array(array.dtype, left) if left else array.dtype


def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, result = arguments[0], signature.return_type
    indices = _indices(context, builder, signature.args[1], arguments[1])
    pointer = address(context, builder, array, indices)
    if not isinstance(result, _Array):
        return context.unpack_value(builder, result, pointer)
    shape = cgutils.unpack_tuple(builder, builder.extract_value(array, 1))[len(indices) :]
    return cgutils.make_anonymous_struct(builder, [pointer, cgutils.pack_array(builder, shape)])


def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, index, value = signature.args
    indices = _indices(context, builder, index, arguments[1])
    pointer = address(context, builder, arguments[0], indices)
    value = context.cast(builder, arguments[2], value, array.dtype)
    context.pack_value(builder, array.dtype, value, pointer)
    return context.get_dummy_value()


def _set_type(array: Any, index: Any, value: Any) -> Any:
    return types.none if isinstance(_item_type(array, index), types.Number) else None


def _length_type(array: Any) -> Any:
    return types.intp if isinstance(array, _Array) else None


def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], [1, 0])


type_callable(operator.getitem)(lambda context: _item_type)
type_callable(operator.setitem)(lambda context: _set_type)
type_callable(len)(lambda context: _length_type)
lower_builtin(len, _Array)(_length)
for _index in (types.Integer, types.BaseTuple):
    lower_builtin(operator.getitem, _Array, _index)(_get_item)
    lower_builtin(operator.setitem, _Array, _index, types.Any)(_set_item)
