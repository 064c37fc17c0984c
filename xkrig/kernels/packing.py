"""How arrays reach kernels: as bare addresses and shapes, grouped in records.

numba copies every field of every array in a tuple at each call, and tests each index for a negative
sign. With dozens of work arrays and short loops, that doubles the time to compile and slows the
loops. Here a named tuple is written once into a block of 64-bit words, and a kernel reads a field where it
uses it. Inside a kernel, arrays have `shape`, `size` and whole-number indices from 0, nothing more.

Indices are not checked, unless the environment variable XKRIG_CHECK_BOUNDS is 1 when the kernels are imported. In that
checked mode, which is for tests, an index outside any axis of its array raises `IndexError`. No kernel reads
across the end of a row, so each axis is checked separately.
"""

import functools
import operator
import os
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

CHECK_BOUNDS = os.environ.get("XKRIG_CHECK_BOUNDS") == "1"
_WORD = ir.IntType(64)


class BareArray(types.Type):
    """numba's type for a contiguous array. Its value is its address, then its shape."""

    def __init__(self, element: Any, ndim: int) -> None:
        self.element, self.ndim = element, ndim
        super().__init__(f"bare({element}, {ndim})")


class Record(types.Type):
    """numba's type for a named tuple. `fields` holds the name and type of each field, and its first word."""

    def __init__(self, name: str, fields: tuple[tuple[str, Any, int], ...]) -> None:
        self.fields = fields
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, self.fields


_record = functools.cache(Record)
_bare_array = functools.cache(lambda dtype, ndim: BareArray(numba.from_dtype(dtype), ndim))


def _pack(value: Any, words: list[int]) -> Any:
    """Append a value to `words`, and return its numba type."""
    start = len(words)
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("Kernels take contiguous arrays only.")
        words += [value.ctypes.data, *value.shape]
        return _bare_array(value.dtype, value.ndim)
    if isinstance(value, tuple):
        fields = []
        for name, field in value._asdict().items():  # type: ignore[attr-defined]
            word = len(words) - start
            fields.append((name, _pack(field, words), word))
        return _record(type(value).__name__, tuple(fields))
    if isinstance(value, float):
        words.append(int(np.float64(value).view(np.int64)))
        return types.float64
    words.append(int(value))
    return types.boolean if isinstance(value, bool | np.bool_) else types.int64


class Packed:
    """An array, or a named tuple of arrays, numbers and other such tuples, written as words for a kernel to read."""

    def __init__(self, source: Any) -> None:
        words: list[int] = []
        self._numba_type_ = _pack(source, words)
        self._source = source  # The words hold only addresses, so this keeps the arrays alive.
        self._words = np.array(words, np.int64)
        self.address = self._words.ctypes.data


def _layout(array_type: BareArray) -> Any:
    """Return the LLVM type of a bare array: its address, and a word for each axis."""
    return ir.LiteralStructType([_WORD] * (1 + array_type.ndim))


register_model(Record)(lambda manager, value_type: models.PrimitiveModel(manager, value_type, _WORD.as_pointer()))
register_model(BareArray)(lambda manager, value_type: models.PrimitiveModel(manager, value_type, _layout(value_type)))


def _make_array(builder: Any, array_type: BareArray, words: list[Any]) -> Any:
    """Emit a bare array from its address and its shape."""
    value = _layout(array_type)(ir.Undefined)
    for position, word in enumerate(words):
        value = builder.insert_value(value, word, position)
    return value


def _load_value(context: Any, builder: Any, value_type: Any, pointer: Any) -> Any:
    """Emit the value of this type whose words start at `pointer`."""
    if isinstance(value_type, Record):
        return pointer
    words = [builder.load(builder.gep(pointer, [_WORD(i)])) for i in range(1 + getattr(value_type, "ndim", 0))]
    for word in words:  # No kernel changes these, so the loads may leave loops.
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    if isinstance(value_type, BareArray):
        return _make_array(builder, value_type, words)
    if value_type == types.float64:
        return builder.bitcast(words[0], ir.DoubleType())
    return context.cast(builder, words[0], types.int64, value_type)


@unbox(Record)
@unbox(BareArray)
def _unbox(value_type: Any, packed: Any, tools: Any) -> Any:
    """Emit the conversion of a `Packed` argument into a kernel's value."""
    address = tools.pyapi.object_getattr_string(packed, "address")
    pointer = tools.builder.inttoptr(tools.pyapi.long_as_longlong(address), _WORD.as_pointer())
    tools.pyapi.decref(address)
    return NativeValue(_load_value(tools.context, tools.builder, value_type, pointer))


@infer_getattr
class _RecordFields(AttributeTemplate):
    key = Record

    def generic_resolve(self, record: Record, name: str) -> Any:
        return next((value_type for field, value_type, _ in record.fields if field == name), None)


@lower_getattr_generic(Record)
def _get_field(context: Any, builder: Any, record: Record, pointer: Any, name: str) -> Any:
    """Emit `record.name`."""
    value_type, word = next((value_type, word) for field, value_type, word in record.fields if field == name)
    return _load_value(context, builder, value_type, builder.gep(pointer, [_WORD(word)]))


@infer_getattr
class _ArrayFields(AttributeTemplate):
    key = BareArray

    def generic_resolve(self, array: BareArray, name: str) -> Any:
        return {"size": types.int64, "shape": types.UniTuple(types.int64, array.ndim)}.get(name)


@lower_getattr_generic(BareArray)
def _get_shape_or_size(context: Any, builder: Any, array_type: BareArray, array: Any, name: str) -> Any:
    """Emit `array.shape` or `array.size`."""
    shape = [builder.extract_value(array, 1 + axis) for axis in range(array_type.ndim)]
    return cgutils.pack_array(builder, shape) if name == "shape" else functools.reduce(builder.mul, shape)


def raise_unless(context: Any, builder: Any, condition: Any, subject: str) -> None:
    """Emit code that raises an `IndexError` about `subject` unless `condition` holds."""
    message = f"{subject} is out of bounds in {context.fndesc.modname}.{context.fndesc.qualname}."
    with builder.if_then(builder.not_(condition), likely=False):
        context.call_conv.return_user_exc(builder, IndexError, (message,))


def check_indices(context: Any, builder: Any, array: Any, indices: list[Any], width: int) -> None:
    """Emit a check that each index lies within its axis, and that the last has room for `width` elements."""
    lengths = [builder.extract_value(array, 1 + axis) for axis in range(len(indices))]
    # Compared as unsigned numbers, negative indices are too large.
    conditions = [builder.icmp_unsigned("<", index, length) for index, length in zip(indices, lengths, strict=True)]
    if width > 1:
        conditions.append(builder.icmp_unsigned("<=", builder.add(indices[-1], _WORD(width)), lengths[-1]))
    subject = f"{'A vector' if width > 1 else 'An index'} of a {len(array.type.elements) - 1}-D array"
    raise_unless(context, builder, functools.reduce(builder.and_, conditions), subject)


def element_address(context: Any, builder: Any, signature: Any, values: Any, width: int = 1) -> Any:
    """Emit the address of `array[index]`, where those are the first two of `values`. Missing indices are 0.

    `width` is the number of elements that the caller will read or write along the last axis. With 0, for a sub-array,
    the checked mode tests only the indices that are given.
    """
    (array_type, index_type), (array, index) = signature.args[:2], values[:2]
    is_tuple = isinstance(index_type, types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, index) if is_tuple else [index]
    indices = [
        context.cast(builder, part, part_type, types.int64)
        for part, part_type in zip(indices, index_type if is_tuple else [index_type], strict=True)
    ]
    if CHECK_BOUNDS:
        missing = [_WORD(0)] * (array_type.ndim - len(indices)) if width else []
        check_indices(context, builder, array, indices + missing, width)
        # Tests spend most of their time compiling, so LLVM skips optimising. It takes "optnone" only with "noinline".
        builder.function.attributes.add("noinline")
        builder.function.attributes.add("optnone")
    else:
        builder.function.attributes.add("optsize")  # Unrolling loops this short costs more than it gains.
    offset = indices[0]
    for axis in range(1, array_type.ndim):
        offset = builder.mul(offset, builder.extract_value(array, 1 + axis))
        offset = builder.add(offset, indices[axis]) if axis < len(indices) else offset
    data = builder.inttoptr(builder.extract_value(array, 0), context.get_data_type(array_type.element).as_pointer())
    return builder.gep(data, [offset])


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        array, index = arguments
        if not isinstance(array, BareArray):
            return None
        remaining_axes = array.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
        return (BareArray(array.element, remaining_axes) if remaining_axes else array.element)(array, index)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        array, index, _ = arguments
        return types.void(array, index, array.element) if isinstance(array, BareArray) else None


@lower_builtin(operator.getitem, BareArray, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit `array[index]`: an element, or with fewer indices than axes a sub-array."""
    result_type, array_type = signature.return_type, signature.args[0]
    is_sub_array = isinstance(result_type, BareArray)
    address = element_address(context, builder, signature, values, width=0 if is_sub_array else 1)
    if not is_sub_array:
        return context.unpack_value(builder, result_type, address)
    shape = [
        builder.extract_value(values[0], 1 + axis)
        for axis in range(array_type.ndim - result_type.ndim, array_type.ndim)
    ]
    return _make_array(builder, result_type, [builder.ptrtoint(address, _WORD), *shape])


@lower_builtin(operator.setitem, BareArray, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit `array[index] = value`."""
    context.pack_value(builder, signature.args[2], values[2], element_address(context, builder, signature, values))
    return context.get_dummy_value()
