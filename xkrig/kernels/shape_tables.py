"""Any variogram shape as a table that kernels read across SIMD lanes.

Each row of the table is a polynomial in the squared scaled distance, with 16 rows to each power of two, so the
bits of that number pick the row. Every family then costs the same, Matérn included, with no square root, and a
new family needs no kernel code. Rows agree with the shape to round-off. The few that cannot (the circular model's
corner, the hole effect's far ripples) hold NaN, and there the kernels call the compiled shape itself.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from xkrig.kernels.compiling import inlined, step
from xkrig.kernels.lanes import DOUBLES, WIDTH, aligned_zeros, call, maximum, minimum, shuffle, to_bits, vector, where
from xkrig.kernels.packing import CHECK_BOUNDS, check_indices, element_address

TABLE_COEFFICIENTS = 8  # The coefficients of each row's polynomial.
_ROW_BITS = 4  # The leading bits of the mantissa that pick a row within a power of two.
_FIRST_OCTAVE, _LAST_OCTAVE = -100, 80  # The powers of two between which squared distances are tabulated.
TABLE_ROWS = (_LAST_OCTAVE - _FIRST_OCTAVE) << _ROW_BITS
_MIN_SQUARED, _MAX_SQUARED = 2.0**_FIRST_OCTAVE, 2.0**_LAST_OCTAVE * (1 - 2.0**-52)
_FRACTION_BITS = 52 - _ROW_BITS  # The rest of the mantissa, which gives the position within a row.
_TOLERANCE = 1e-12  # A row that errs by more than this is left to the shape itself.


@functools.lru_cache(maxsize=64)
def tabulate_shape(shape: Callable[..., Any], parameters: tuple[float, ...]) -> tuple[np.ndarray, int]:
    """Return the table (row, coefficient) of `shape(r, *parameters)`, and the address of the compiled shape.

    The address is 0 if no row needs it.
    """
    row = np.arange(TABLE_ROWS)[:, None]
    width = 2.0 ** (_FIRST_OCTAVE + (row >> _ROW_BITS) - _ROW_BITS)
    start = width * ((1 << _ROW_BITS) + row % (1 << _ROW_BITS))
    # Chebyshev nodes, and the end of the row as a check, since interpolation errs most there.
    nodes = np.append(np.cos(np.pi * (np.arange(TABLE_COEFFICIENTS) + 0.5) / TABLE_COEFFICIENTS), 1.0) / 2
    values = shape(np.sqrt(start + width * (nodes + 0.5)), *parameters)
    first_values = values[:, :1]
    powers = np.vander(nodes, TABLE_COEFFICIENTS, increasing=True)
    table = aligned_zeros(TABLE_ROWS, TABLE_COEFFICIENTS)
    table[:] = np.einsum("tp,rp->rt", np.linalg.inv(powers[:-1]), (values - first_values)[:, :-1])
    table[:, :1] += first_values
    error = np.abs((table * powers[-1]).sum(axis=1) - values[:, -1])
    inexact = ~(error <= _TOLERANCE * np.maximum(1, np.abs(values[:, -1])))
    table[inexact] = np.nan
    return table, _compile_shape(shape, parameters).address if inexact.any() else 0


@functools.cache  # Never evicted: kernels hold the address.
def _compile_shape(shape: Callable[..., Any], parameters: tuple[float, ...]) -> Any:
    """Compile a shape into a C function of the squared scaled distance."""
    scalar = numba.njit(error_model="numpy")(shape)
    return numba.cfunc("float64(float64)")(lambda squared: scalar(np.sqrt(squared), *parameters))


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """Emit the transpose of `WIDTH` vectors."""
    stride = 1
    while stride < WIDTH:
        low = [WIDTH + i - stride if i & stride else i for i in range(WIDTH)]
        high = [WIDTH + i if i & stride else i + stride for i in range(WIDTH)]
        rows = [
            shuffle(builder, rows[i & ~stride], rows[i | stride], high if i & stride else low) for i in range(WIDTH)
        ]
        stride *= 2
    return rows


@intrinsic
def _evaluate_rows(_: Any, tables: Any, table: Any, squared: Any) -> Any:
    """Evaluate each lane's row of one table. Loading whole rows and transposing them is faster than eight gathers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        long = ir.IntType(64)
        longs = ir.VectorType(long, WIDTH)
        pattern = builder.bitcast(values[2], longs)
        rows = builder.lshr(pattern, longs([_FRACTION_BITS] * WIDTH))
        fraction = builder.lshr(builder.shl(pattern, longs([12 + _ROW_BITS] * WIDTH)), longs([12] * WIDTH))
        from_one = builder.bitcast(builder.or_(fraction, longs([1023 << 52] * WIDTH)), DOUBLES)
        position = builder.fsub(from_one, DOUBLES([1.5] * WIDTH))

        data = element_address(context, builder, signature, values)
        offset = long(-(1023 + _FIRST_OCTAVE) << _ROW_BITS)
        if CHECK_BOUNDS:  # The loads below work out their addresses themselves, and read one whole row for each lane.
            for i in range(WIDTH):
                row = builder.add(builder.extract_element(rows, long(i)), offset)
                check_indices(context, builder, values[0], [values[1], row, long(0)], TABLE_COEFFICIENTS)
        starts = [
            builder.mul(builder.add(builder.extract_element(rows, long(i)), offset), long(TABLE_COEFFICIENTS))
            for i in range(WIDTH)
        ]
        terms = []
        for first in range(0, TABLE_COEFFICIENTS, WIDTH):
            addresses = [builder.gep(data, [builder.add(start, long(first))]) for start in starts]
            loaded = [builder.load(builder.bitcast(a, DOUBLES.as_pointer()), align=8) for a in addresses]
            terms += _transpose(builder, loaded)
        return functools.reduce(lambda total, term: call(builder, "fmuladd", total, position, term), terms[::-1])

    return vector(tables, types.intp, vector), generate


@intrinsic
def _call_on_lanes(_: Any, address: Any, squared: Any) -> Any:
    """Call the C function at `address` on each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = builder.inttoptr(values[0], ir.FunctionType(ir.DoubleType(), [ir.DoubleType()]).as_pointer())
        result = values[1]
        for position in map(ir.IntType(32), range(WIDTH)):
            value = builder.call(function, [builder.extract_element(values[1], position)])
            result = builder.insert_element(result, value, position)
        return result

    return vector(types.int64, vector), generate


@step
def _replace_inexact(address: int, squared: Any, tabulated: Any) -> Any:
    """Replace the NaN lanes of `tabulated` by the values of the compiled shape."""
    return where(tabulated <= tabulated, tabulated, _call_on_lanes(address, squared))


@inlined
def evaluate_shape(tables: np.ndarray, table: int, address: int, squared: Any) -> Any:
    """Return the shape in one of the `tables` at squared scaled distances. `address` comes with the table."""
    value = _evaluate_rows(tables, table, minimum(maximum(squared, _MIN_SQUARED), _MAX_SQUARED))
    if address != 0 and to_bits(value <= value) != (1 << WIDTH) - 1:
        value = _replace_inexact(address, squared, value)
    return where(squared > 0.0, value, 0.0)
