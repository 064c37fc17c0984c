"""Sums of many plane waves, from which random fields are made.

Where each point is a row's point plus a column's, as on a grid or in a record of stations, a wave is the product of
two complex exponentials, and the sum is a matrix product. Scattered points are the case of one row. Waves come in
pairs, and where the two of each pair have the same frequency along the columns, the product is half as long.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel
from xkrig.kernels.lanes import WIDTH, add_product, aligned_zeros, broadcast, load, store, subtract_product

_BATCH, _TILE = 384, 512  # Waves and points that are worked on at a time, so that they stay in the cache.
_ROUNDER = 1.5 * 2.0**52  # Adding and subtracting this rounds to a whole number.
# The Taylor coefficients of sin(pi t) / t and of cos(pi t), in powers of t^2.
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(9))
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(9))


class Waves(NamedTuple):
    """The waves `amplitude * cos(2 pi (phase + frequency . point))`, in batches of pairs."""

    frequencies: np.ndarray  # (batch, 2, axis, pair), in turns for each unit of the axis
    amplitudes: np.ndarray  # (batch, pair)
    phases: np.ndarray  # (batch, 2, layer, pair), in turns

    @classmethod
    def in_batches(cls, frequencies: np.ndarray, amplitudes: np.ndarray, phases: np.ndarray) -> "Waves":
        """Split arrays whose last axis has all the pairs into batches."""
        split = (
            array.reshape(*array.shape[:-1], amplitudes.size // _BATCH, _BATCH)
            for array in (frequencies, amplitudes, phases)
        )
        return cls(*(np.ascontiguousarray(np.moveaxis(array, -2, 0)) for array in split))


def sum_waves(
    frequencies: np.ndarray, amplitudes: np.ndarray, phases: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return the sums (layer, row, column) of waves with frequencies (2, axis, pair) and phases (2, layer, pair).

    A point's first coordinates are in `rows` (axis, row), and the rest in `columns` (axis, column).
    """
    row_frequencies, column_frequencies = frequencies[:, : len(rows)], -frequencies[:, len(rows) :]
    if np.array_equal(*column_frequencies):
        column_frequencies = column_frequencies[:1]
    else:
        row_frequencies, column_frequencies, phases = (
            np.hstack(list(array))[None] for array in (row_frequencies, column_frequencies, phases)
        )
        amplitudes = np.tile(amplitudes, 2)
    left_waves = Waves.in_batches(row_frequencies, amplitudes, phases)
    right_waves = Waves.in_batches(column_frequencies, np.ones(amplitudes.size), np.zeros((1, 1, amplitudes.size)))
    size, width = phases.shape[1] * rows.shape[1], columns.shape[1]
    rows, columns = np.ascontiguousarray(rows), np.ascontiguousarray(columns)
    out = np.zeros((size, width))
    left, right = aligned_zeros(min(size, _TILE), 2 * _BATCH), aligned_zeros(min(width, _TILE), 2 * _BATCH)
    turns = aligned_zeros(_BATCH)
    for batch in range(len(left_waves.amplitudes)):
        for column in range(0, width, _TILE):
            _fill_phasors(right_waves, batch, columns, column, turns, right[: width - column])
            for row in range(0, size, _TILE):
                if size > _TILE or not column:
                    _fill_phasors(left_waves, batch, rows, row, turns, left[: size - row])
                out[row : row + _TILE, column : column + _TILE] += left[: size - row] @ right[: width - column].T
    return out.reshape(-1, rows.shape[1], width)


@inlined
def _fraction(turns: Any) -> Any:
    """Return a phase in turns, less the nearest whole number."""
    return turns - ((turns + _ROUNDER) - _ROUNDER)


@inlined
def _polynomial(coefficients: Any, square: Any) -> Any:
    """Evaluate a polynomial of degree 8 by Estrin's scheme, so that the processor need not wait for each product."""
    fourth = square * square
    low = add_product(
        add_product(coefficients[0], square, coefficients[1]),
        fourth,
        add_product(coefficients[2], square, coefficients[3]),
    )
    high = add_product(
        add_product(coefficients[4], square, coefficients[5]),
        fourth,
        add_product(coefficients[6], square, coefficients[7]),
    )
    eighth = fourth * fourth
    return add_product(low, eighth, add_product(high, eighth, coefficients[8]))


@kernel
def _fill_phasors(waves: Waves, batch: int, points: np.ndarray, first: int, turns: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with one batch's cosines and then its sines, each added up over a pair of waves.

    The rows of `out` run over (layer, point), from `first` on.
    """
    for row in range(out.shape[0]):
        layer, point = divmod(first + row, points.shape[1])
        for member in range(waves.phases.shape[1]):
            for wave in range(0, _BATCH, WIDTH):
                store(turns, wave, load(waves.phases, (batch, member, layer, wave)))
            # Whole turns are dropped axis by axis, so a point has one phase in a grid and alone, however far out.
            for axis in range(points.shape[0]):
                coordinate, frequencies = broadcast(points[axis, point]), waves.frequencies[batch, member, axis]
                for wave in range(0, _BATCH, WIDTH):
                    store(turns, wave, load(turns, wave) + _fraction(load(frequencies, wave) * coordinate))
            for wave in range(0, _BATCH, WIDTH):
                angle, amplitude = _fraction(load(turns, wave)), load(waves.amplitudes, (batch, wave))
                # The series give the sine and cosine of half the angle, which is then doubled.
                sine, cosine = angle * _polynomial(_SINE, angle * angle), _polynomial(_COSINE, angle * angle)
                twice = (sine + sine) * amplitude
                real, imaginary = subtract_product(amplitude, twice, sine), twice * cosine
                if member:
                    real, imaginary = real + load(out, (row, wave)), imaginary + load(out, (row, _BATCH + wave))
                store(out, (row, wave), real)
                store(out, (row, _BATCH + wave), imaginary)
