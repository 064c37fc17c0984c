"""How arrays reach kernels: as bare addresses and shapes, grouped in records.

numba copies every field of every array in a tuple at each call, and tests each index for a negative
sign. With dozens of work arrays and short loops, that doubles the time to compile and slows the
loops. Here a named tuple is written once into a block of words, and a kernel reads a field where it
uses it. Inside a kernel, arrays have `shape`, `size` and whole-number indices from 0, nothing more.
"""

import functools
import operator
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

_WORD = ir.IntType(64)


class BareArray(types.Type):
    """numba's type for a contiguous array. Its value is its address, then its shape."""

    def __init__(self, element: Any, ndim: int) -> None:
        self.element, self.ndim = element, ndim
        super().__init__(f"bare({element}, {ndim})")


class Record(types.Type):
    """numba's type for a named tuple: the type of each field, and the word at which it starts."""

    def __init__(self, name: str, fields: tuple[tuple[str, Any, int], ...]) -> None:
        self.fields = fields
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, self.fields


_record = functools.cache(Record)
_bare_array = functools.cache(lambda dtype, ndim: BareArray(numba.from_dtype(dtype), ndim))


def _pack(value: Any, words: list[int]) -> Any:
    start = len(words)
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("Kernels take contiguous arrays only.")
        words += [value.ctypes.data, *value.shape]
        return _bare_array(value.dtype, value.ndim)
    if isinstance(value, tuple):
        fields = []
        for name, part in value._asdict().items():  # type: ignore[attr-defined]
            word = len(words) - start
            fields.append((name, _pack(part, words), word))
        return _record(type(value).__name__, tuple(fields))
    if isinstance(value, float):
        words.append(int(np.float64(value).view(np.int64)))
        return types.float64
    words.append(int(value))
    return types.boolean if isinstance(value, bool | np.bool_) else types.int64


class Packed:
    """An array, or a named tuple of arrays, numbers and other such tuples, ready for a kernel."""

    def __init__(self, source: Any) -> None:
        words: list[int] = []
        self._numba_type_ = _pack(source, words)
        self._source, self._words = source, np.array(words, np.int64)
        self.address = self._words.ctypes.data


def _layout(kind: BareArray) -> Any:
    return ir.LiteralStructType([_WORD] * (1 + kind.ndim))


register_model(Record)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORD.as_pointer()))
register_model(BareArray)(lambda manager, kind: models.PrimitiveModel(manager, kind, _layout(kind)))


def _array_of(builder: Any, kind: BareArray, words: list[Any]) -> Any:
    value = _layout(kind)(ir.Undefined)
    for position, word in enumerate(words):
        value = builder.insert_value(value, word, position)
    return value


def _read(context: Any, builder: Any, kind: Any, pointer: Any) -> Any:
    if isinstance(kind, Record):
        return pointer
    words = [builder.load(builder.gep(pointer, [_WORD(i)])) for i in range(1 + getattr(kind, "ndim", 0))]
    for word in words:  # No kernel changes these, so the loads may leave loops.
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    if isinstance(kind, BareArray):
        return _array_of(builder, kind, words)
    if kind == types.float64:
        return builder.bitcast(words[0], ir.DoubleType())
    return context.cast(builder, words[0], types.int64, kind)


@unbox(Record)
@unbox(BareArray)
def _unbox(kind: Any, packed: Any, tools: Any) -> Any:
    address = tools.pyapi.object_getattr_string(packed, "address")
    pointer = tools.builder.inttoptr(tools.pyapi.long_as_longlong(address), _WORD.as_pointer())
    tools.pyapi.decref(address)
    return NativeValue(_read(tools.context, tools.builder, kind, pointer))


@infer_getattr
class _RecordFields(AttributeTemplate):
    key = Record

    def generic_resolve(self, record: Record, name: str) -> Any:
        return next((kind for field, kind, _ in record.fields if field == name), None)


@lower_getattr_generic(Record)
def _field(context: Any, builder: Any, record: Record, pointer: Any, name: str) -> Any:
    kind, word = next((kind, word) for field, kind, word in record.fields if field == name)
    return _read(context, builder, kind, builder.gep(pointer, [_WORD(word)]))


@infer_getattr
class _ArrayFields(AttributeTemplate):
    key = BareArray

    def generic_resolve(self, array: BareArray, name: str) -> Any:
        return {"size": types.int64, "shape": types.UniTuple(types.int64, array.ndim)}.get(name)


@lower_getattr_generic(BareArray)
def _extent(context: Any, builder: Any, kind: BareArray, array: Any, name: str) -> Any:
    shape = [builder.extract_value(array, 1 + axis) for axis in range(kind.ndim)]
    return cgutils.pack_array(builder, shape) if name == "shape" else functools.reduce(builder.mul, shape)


def element_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the address of `array[index]`, the first two arguments. Missing indices are 0."""
    (kind, index_kind), (array, index) = signature.args[:2], values[:2]
    builder.function.attributes.add("optsize")  # Unrolling loops this short costs more than it gains.
    several = isinstance(index_kind, types.BaseTuple)
    parts = cgutils.unpack_tuple(builder, index) if several else [index]
    parts = [
        context.cast(builder, p, k, types.int64)
        for p, k in zip(parts, index_kind if several else [index_kind], strict=True)
    ]
    offset = parts[0]
    for axis in range(1, kind.ndim):
        offset = builder.mul(offset, builder.extract_value(array, 1 + axis))
        offset = builder.add(offset, parts[axis]) if axis < len(parts) else offset
    data = builder.inttoptr(builder.extract_value(array, 0), context.get_data_type(kind.element).as_pointer())
    return builder.gep(data, [offset])


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        array, index = arguments
        if not isinstance(array, BareArray):
            return None
        left = array.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
        return (BareArray(array.element, left) if left else array.element)(array, index)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        array, index, _ = arguments
        return types.void(array, index, array.element) if isinstance(array, BareArray) else None


@lower_builtin(operator.getitem, BareArray, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, kind, whole = (
        element_address(context, builder, signature, values),
        signature.return_type,
        signature.args[0],
    )
    if not isinstance(kind, BareArray):
        return context.unpack_value(builder, kind, address)
    shape = [builder.extract_value(values[0], 1 + axis) for axis in range(whole.ndim - kind.ndim, whole.ndim)]
    return _array_of(builder, kind, [builder.ptrtoint(address, _WORD), *shape])


@lower_builtin(operator.setitem, BareArray, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    context.pack_value(builder, signature.args[2], values[2], element_address(context, builder, signature, values))
    return context.get_dummy_value()
