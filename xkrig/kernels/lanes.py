"""SIMD vectors for numba: `WIDTH` float64 lanes that add, multiply and compare like numbers.

Kriging's inner loops are too short for the compiler's own vectoriser. Here a kernel says which
axis runs across the lanes. LLVM maps the vectors to whatever the processor has. Nothing is
reordered, so NaN checks and rounding stay as written.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from xkrig.kernels.packing import CHECK_BOUNDS, BareArray, element_address, raise_unless

_features = config.CPU_FEATURES
if _features is None:
    _features = llvmlite.binding.get_host_cpu_features().flatten()
WIDTH = 8 if "+avx512f" in _features else 4  # The lanes of a vector.

DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_BOOLEANS = ir.VectorType(ir.IntType(1), WIDTH)
_LONG = ir.IntType(64)


class Vector(types.Type):
    """numba's type for a vector of `WIDTH` float64 lanes."""


class Mask(types.Type):
    """numba's type for a vector of `WIDTH` booleans, which comparisons give."""


vector, mask = Vector("xkrig.vector"), Mask("xkrig.mask")
register_model(Vector)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, DOUBLES))
register_model(Mask)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, _BOOLEANS))


def round_up(size: int, multiple: int = WIDTH) -> int:
    """Round `size` up to a multiple of `multiple`."""
    return -(-size // multiple) * multiple


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return float64 zeros that start on a cache line, so that no vector straddles two lines."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    """Emit a vector of the given `lanes` of two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), lanes))


def call(builder: Any, name: str, *arguments: Any) -> Any:
    """Emit a call of the LLVM intrinsic `name` on vectors."""
    signature = ir.FunctionType(DOUBLES, [DOUBLES] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, arguments)


def _as_vector(context: Any, builder: Any, value_type: Any, value: Any) -> Any:
    """Emit a number as a vector that has it in every lane. A vector or a mask stays as it is."""
    if value_type in (vector, mask):
        return value
    scalar = context.cast(builder, value, value_type, types.float64)
    first = builder.insert_element(ir.Constant(DOUBLES, ir.Undefined), scalar, ir.IntType(32)(0))
    return shuffle(builder, first, first, [0] * WIDTH)


def _lanewise(result: Any, emit: Callable[..., Any], *argument_types: Any) -> Any:
    """Return the signature and code generator of a lane-by-lane operation, in which a number fills every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_as_vector(context, builder, value_type, value) for value_type, value in pairs))

    return result(*map(types.unliteral, argument_types)), generate


def _define_operator(operand: Any, result: Any, emit: Callable[..., Any], *symbols: Any) -> None:
    """Define operators for numba between two vectors or masks, and between one of those and a number."""
    for symbol in symbols:

        @type_callable(symbol)
        def _(context: Any) -> Any:
            return lambda left, right: result if operand in (left, right) else None

        for argument_types in (type(operand),) * 2, (type(operand), types.Number), (types.Number, type(operand)):
            lower_builtin(symbol, *argument_types)(_lanewise(result, emit)[1])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


_define_operator(vector, vector, ir.IRBuilder.fadd, operator.add, operator.iadd)
_define_operator(vector, vector, ir.IRBuilder.fsub, operator.sub, operator.isub)
_define_operator(vector, vector, ir.IRBuilder.fmul, operator.mul)
_define_operator(vector, vector, ir.IRBuilder.fdiv, operator.truediv)
_define_operator(mask, mask, ir.IRBuilder.and_, operator.and_, operator.iand)
_define_operator(mask, mask, ir.IRBuilder.or_, operator.or_)
_define_operator(vector, mask, _comparison("<"), operator.lt)
_define_operator(vector, mask, _comparison("<="), operator.le)
_define_operator(vector, mask, _comparison(">"), operator.gt)
_define_operator(vector, mask, _comparison(">="), operator.ge)


@intrinsic
def minimum(_: Any, left: Any, right: Any) -> Any:
    """Return the smaller value in each lane; `right` where either is NaN."""
    return _lanewise(vector, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), left, right)


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """Return the larger value in each lane; `right` where either is NaN."""
    return _lanewise(vector, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), left, right)


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """Return a vector with one number in every lane."""
    return _lanewise(vector, lambda builder, lanes: lanes, value)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """Return the square root of each lane."""
    return _lanewise(vector, lambda builder, lanes: call(builder, "sqrt", lanes), value)


@intrinsic
def absolute(_: Any, value: Any) -> Any:
    """Return the absolute value of each lane."""
    return _lanewise(vector, lambda builder, lanes: call(builder, "fabs", lanes), value)


@intrinsic
def add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """Return `total + left * right`, fused where the processor can."""
    return _lanewise(vector, lambda builder, t, a, b: call(builder, "fmuladd", a, b, t), total, left, right)


@intrinsic
def subtract_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """Return `total - left * right`, fused where the processor can."""
    return _lanewise(
        vector, lambda builder, t, a, b: call(builder, "fmuladd", builder.fneg(a), b, t), total, left, right
    )


@intrinsic
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Return `chosen` in the lanes where `condition` holds, and `otherwise` in the rest."""
    return _lanewise(vector, ir.IRBuilder.select, condition, chosen, otherwise)


@intrinsic
def to_bits(_: Any, condition: Any) -> Any:
    """Return a mask as an integer, with lane 0 in the lowest bit."""
    return _lanewise(
        types.int64, lambda builder, m: builder.zext(builder.bitcast(m, ir.IntType(WIDTH)), _LONG), condition
    )


@intrinsic
def from_bits(_: Any, word: Any) -> Any:
    """Return the mask whose lanes are the lowest `WIDTH` bits of an integer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(builder.trunc(values[0], ir.IntType(WIDTH)), _BOOLEANS)

    return mask(types.int64), generate


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """Return the position of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@intrinsic
def lane(_: Any, value: Any, position: Any) -> Any:
    """Return one lane of a vector as a number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if CHECK_BOUNDS:
            raise_unless(context, builder, builder.icmp_unsigned("<", values[1], values[1].type(WIDTH)), "A lane")
        return builder.extract_element(*values)

    return types.float64(vector, types.intp), generate


def _holds_doubles(array: Any) -> bool:
    return isinstance(array, BareArray) and array.element == types.float64


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read `WIDTH` values along the last axis, from `index` on. The array must be padded to hold them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(element_address(context, builder, signature, values, WIDTH), DOUBLES.as_pointer())
        return builder.load(address, align=8)

    return (vector(array, index), generate) if _holds_doubles(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector along the last axis, from `index` on. The array must be padded to hold it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(element_address(context, builder, signature, values, WIDTH), DOUBLES.as_pointer())
        builder.store(values[2], address, align=8)

    return (types.void(array, index, vector), generate) if _holds_doubles(array) else None
