"""Sums of many plane waves.

Where each point is a row's point plus a column's, as on a grid or in a record of stations, a wave is the product of
two rotations, and the sum is a matrix product. Scattered points are the case of one row. Waves come in pairs, and
where the two of each agree along the columns, the product is half as long.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel
from xkrig.kernels.lanes import WIDTH, add_product, aligned, load, spread, store, subtract_product

_BATCH, _TILE = 384, 512  # Waves and points that are worked on at a time, so that they stay in the cache.
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves no bits for a fraction.
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(9))
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(9))


class Waves(NamedTuple):
    """`amplitude * cos(2 pi (phase + frequency . point))`, in batches of pairs."""

    frequencies: np.ndarray  # (batch, 2, axis, pair), in turns for each unit
    amplitudes: np.ndarray  # (batch, pair)
    phases: np.ndarray  # (batch, 2, layer, pair), in turns

    @classmethod
    def of(cls, frequencies: np.ndarray, amplitudes: np.ndarray, phases: np.ndarray) -> "Waves":
        """From arrays whose last axis has all the pairs."""
        split = (
            own.reshape(*own.shape[:-1], amplitudes.size // _BATCH, _BATCH) for own in (frequencies, amplitudes, phases)
        )
        return cls(*(np.ascontiguousarray(np.moveaxis(own, -2, 0)) for own in split))


def summed(
    frequencies: np.ndarray, amplitudes: np.ndarray, phases: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The sums (layer, row, column) of waves with frequencies (2, axis, pair) and phases (2, layer, pair).

    `rows` (axis, row) has the first axes, and `columns` (axis, column) the rest.
    """
    down, across = frequencies[:, : len(rows)], -frequencies[:, len(rows) :]
    if np.array_equal(*across):
        across = across[:1]
    else:
        down, across, phases = (np.hstack(list(own))[None] for own in (down, across, phases))
        amplitudes = np.tile(amplitudes, 2)
    left_waves = Waves.of(down, amplitudes, phases)
    right_waves = Waves.of(across, np.ones(amplitudes.size), np.zeros((1, 1, amplitudes.size)))
    size, width = phases.shape[1] * rows.shape[1], columns.shape[1]
    rows, columns, out = np.ascontiguousarray(rows), np.ascontiguousarray(columns), np.zeros((size, width))
    left, right, turns = aligned(min(size, _TILE), 2 * _BATCH), aligned(min(width, _TILE), 2 * _BATCH), aligned(_BATCH)
    for batch in range(len(left_waves.amplitudes)):
        for column in range(0, width, _TILE):
            _rotate(right_waves, batch, columns, column, turns, right[: width - column])
            for row in range(0, size, _TILE):
                if size > _TILE or not column:
                    _rotate(left_waves, batch, rows, row, turns, left[: size - row])
                out[row : row + _TILE, column : column + _TILE] += left[: size - row] @ right[: width - column].T
    return out.reshape(-1, rows.shape[1], width)


@inlined
def _fraction(turns: Any) -> Any:
    return turns - ((turns + _ROUNDER) - _ROUNDER)


@inlined
def _series(terms: Any, square: Any) -> Any:
    """A polynomial of degree 8, in pairs so that the processor need not wait for each product."""
    fourth = square * square
    low = add_product(add_product(terms[0], square, terms[1]), fourth, add_product(terms[2], square, terms[3]))
    high = add_product(add_product(terms[4], square, terms[5]), fourth, add_product(terms[6], square, terms[7]))
    eighth = fourth * fourth
    return add_product(low, eighth, add_product(high, eighth, terms[8]))


@kernel
def _rotate(waves: Waves, batch: int, points: np.ndarray, first: int, turns: np.ndarray, out: np.ndarray) -> None:
    """Rows of cosines and then sines, each added up over a pair, for (layer, point) from `first` on."""
    for row in range(out.shape[0]):
        layer, point = divmod(first + row, points.shape[1])
        for member in range(waves.phases.shape[1]):
            for wave in range(0, _BATCH, WIDTH):
                store(turns, wave, load(waves.phases, (batch, member, layer, wave)))
            # Whole turns are dropped axis by axis, so a place has one phase in a grid and alone, however far out.
            for axis in range(points.shape[0]):
                coordinate, frequencies = spread(points[axis, point]), waves.frequencies[batch, member, axis]
                for wave in range(0, _BATCH, WIDTH):
                    store(turns, wave, load(turns, wave) + _fraction(load(frequencies, wave) * coordinate))
            for wave in range(0, _BATCH, WIDTH):
                angle, amplitude = _fraction(load(turns, wave)), load(waves.amplitudes, (batch, wave))
                sine, cosine = angle * _series(_SINE, angle * angle), _series(_COSINE, angle * angle)  # of half of it
                twice = (sine + sine) * amplitude
                real, imaginary = subtract_product(amplitude, twice, sine), twice * cosine
                if member:
                    real, imaginary = real + load(out, (row, wave)), imaginary + load(out, (row, _BATCH + wave))
                store(out, (row, wave), real)
                store(out, (row, _BATCH + wave), imaginary)
