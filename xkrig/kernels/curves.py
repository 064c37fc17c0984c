"""Any variogram shape as a table that kernels read across SIMD lanes.

The table holds polynomials in the squared scaled distance, 16 to an octave, so the bits of that
number pick the row. Every family then costs the same, Matérn included, with no square root, and a
new family needs no kernel code. Rows agree with the shape to round-off. The few that cannot (the
circular model's corner, the hole effect's far ripples) are marked, and call the shape itself.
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
from xkrig.kernels.lanes import DOUBLES, WIDTH, aligned, bits, call, larger, shuffle, smaller, vector, where
from xkrig.kernels.packing import element_address

TERMS = 8
_ROW_BITS = 4
_FIRST_OCTAVE, _LAST_OCTAVE = -100, 80
ROWS = (_LAST_OCTAVE - _FIRST_OCTAVE) << _ROW_BITS
_LEAST, _GREATEST = 2.0**_FIRST_OCTAVE, 2.0**_LAST_OCTAVE * (1 - 2.0**-52)
_FRACTION_BITS = 52 - _ROW_BITS
_TOLERANCE = 1e-12


@functools.lru_cache(maxsize=64)
def tabulate(shape: Callable[..., Any], parameters: tuple[float, ...]) -> tuple[np.ndarray, int]:
    """The table of `shape(r, *parameters)`, and the address of the compiled shape if a row needs it."""
    row = np.arange(ROWS)[:, None]
    width = 2.0 ** (_FIRST_OCTAVE + (row >> _ROW_BITS) - _ROW_BITS)
    start = width * ((1 << _ROW_BITS) + row % (1 << _ROW_BITS))
    # The outermost of these places is a check: interpolation errs most at the end of a row.
    places = np.append(np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS), 1.0) / 2
    values = shape(np.sqrt(start + width * (places + 0.5)), *parameters)
    level = values[:, :1]
    powers = np.vander(places, TERMS, increasing=True)
    table = aligned(ROWS, TERMS)
    table[:] = np.einsum("tp,rp->rt", np.linalg.inv(powers[:-1]), (values - level)[:, :-1])
    table[:, :1] += level
    error = np.abs((table * powers[-1]).sum(axis=1) - values[:, -1])
    inexact = ~(error <= _TOLERANCE * np.maximum(1, np.abs(values[:, -1])))
    table[inexact] = np.nan
    return table, _compiled(shape, parameters).address if inexact.any() else 0


@functools.cache  # Never evicted: kernels hold the address.
def _compiled(shape: Callable[..., Any], parameters: tuple[float, ...]) -> Any:
    scalar = numba.njit(error_model="numpy")(shape)
    return numba.cfunc("float64(float64)")(lambda squared: scalar(np.sqrt(squared), *parameters))


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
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
def _read(_: Any, tables: Any, structure: Any, squared: Any) -> Any:
    """Evaluate each lane's row. Loading whole rows and transposing them beats eight gathers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        long = ir.IntType(64)
        longs = ir.VectorType(long, WIDTH)
        pattern = builder.bitcast(values[2], longs)
        rows = builder.lshr(pattern, longs([_FRACTION_BITS] * WIDTH))
        fraction = builder.lshr(builder.shl(pattern, longs([12 + _ROW_BITS] * WIDTH)), longs([12] * WIDTH))
        from_one = builder.bitcast(builder.or_(fraction, longs([1023 << 52] * WIDTH)), DOUBLES)
        place = builder.fsub(from_one, DOUBLES([1.5] * WIDTH))

        data = element_address(context, builder, signature, values)
        offset = long(-(1023 + _FIRST_OCTAVE) << _ROW_BITS)
        starts = [
            builder.mul(builder.add(builder.extract_element(rows, long(i)), offset), long(TERMS)) for i in range(WIDTH)
        ]
        terms = []
        for first in range(0, TERMS, WIDTH):
            addresses = [builder.gep(data, [builder.add(start, long(first))]) for start in starts]
            loaded = [builder.load(builder.bitcast(a, DOUBLES.as_pointer()), align=8) for a in addresses]
            terms += _transpose(builder, loaded)
        return functools.reduce(lambda total, term: call(builder, "fmuladd", total, place, term), terms[::-1])

    return vector(tables, types.intp, vector), generate


@intrinsic
def _call_each(_: Any, address: Any, squared: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = builder.inttoptr(values[0], ir.FunctionType(ir.DoubleType(), [ir.DoubleType()]).as_pointer())
        result = values[1]
        for position in map(ir.IntType(32), range(WIDTH)):
            value = builder.call(function, [builder.extract_element(values[1], position)])
            result = builder.insert_element(result, value, position)
        return result

    return vector(types.int64, vector), generate


@step
def _exactly(address: int, squared: Any, tabulated: Any) -> Any:
    return where(tabulated <= tabulated, tabulated, _call_each(address, squared))


@inlined
def curve(tables: np.ndarray, structure: int, address: int, squared: Any) -> Any:
    """One structure's shape at squared scaled distances. `address` comes from `tabulate`."""
    value = _read(tables, structure, smaller(larger(squared, _LEAST), _GREATEST))
    if address != 0 and bits(value <= value) != (1 << WIDTH) - 1:
        value = _exactly(address, squared, value)
    return where(squared > 0.0, value, 0.0)
