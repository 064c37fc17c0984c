"""Kriging of many slices that each lack a few samples, from one inverse for each target.

A slice's neighbours are the target's usual ones, less those that it lacks, and as many of the next nearest. Goodnight's
sweep operator takes a sample into or out of a solved system alike, so a slice costs one small elimination.
"""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.assembly import TileOrder, assemble, room_to_assemble
from xkrig.kernels.compiling import inlined, kernel, step
from xkrig.kernels.covariance import Covariance
from xkrig.kernels.elimination import Algebra, Rows, room_to_solve
from xkrig.kernels.lanes import WIDTH, add_product, aligned, lane, load, padded, spread, store, subtract_product
from xkrig.kernels.system import SamplePoints, TargetPoints, Trend

_LEAST_PIVOT = 1e-5  # Below this share of its scale, too many digits would be lost.


class _Room(NamedTuple):
    targets: np.ndarray  # (WIDTH,): the target in every lane
    scales: np.ndarray  # (row,): the diagonal before any sweep
    values: np.ndarray  # (usual sample,): of one slice, and 0 in its gaps and past the end
    lacking: np.ndarray
    swapped: np.ndarray  # the rows that come in, then those that go out, then the target's
    small: np.ndarray  # (swapped, swapped and values)


def krige_with_gaps(
    model: Covariance, trend: Trend, known: SamplePoints, wanted: TargetPoints, lists: np.ndarray, usual: int
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and variances (slice, target), each from the first `usual` of the target's list that have a value.

    They are NaN where the list is too short, or the system too close to singular.
    """
    (targets, listed), slices = lists.shape, known.values.shape[1]
    most = 2 * (listed - usual) + 2
    order, algebra = (
        room_to_assemble(model, trend, listed, wanted),
        room_to_solve(listed + 2 * WIDTH, 0, len(trend.factors)),
    )
    lacking, swapped = np.zeros((2, max(most, usual + 1)), np.int64)
    room = _Room(
        np.zeros(WIDTH, np.int64),
        aligned(len(algebra.matrix)),
        aligned(padded(usual)),
        lacking,
        swapped,
        aligned(most, most),
    )
    found = np.full((2, targets, slices), np.nan)
    _krige(model, trend, known, wanted, lists, usual, order, algebra, room, found)
    return found[0].T, found[1].T


@kernel
def _krige(
    model: Covariance,
    trend: Trend,
    known: SamplePoints,
    wanted: TargetPoints,
    lists: np.ndarray,
    usual: int,
    order: TileOrder,
    algebra: Algebra,
    room: _Room,
    found: np.ndarray,
) -> None:
    listed = lists.shape[1]
    probe = listed + 1 + trend.precisions.size
    rows = Rows(0, listed, listed + 1, probe, probe + WIDTH - probe % WIDTH)
    for target in range(lists.shape[0]):
        for place in range(listed):
            order.samples[place] = lists[target, place]
        for position in range(WIDTH):
            room.targets[position] = target
        assemble(model, trend, known, wanted, room.targets, WIDTH, rows, 0.0, order, algebra)
        if _invert(algebra.matrix, rows, algebra.variances[0], usual, room.scales):
            for layer in range(known.values.shape[1]):
                estimate, variance = _solve(algebra.matrix, rows, usual, known.values, order.samples, layer, room)
                found[0, target, layer], found[1, target, layer] = estimate, variance


@step
def _invert(matrix: np.ndarray, rows: Rows, variance: float, usual: int, scales: np.ndarray) -> bool:
    """Sweep the usual samples and the drift, with the target in the probe's row. Returns whether that was sound."""
    last = rows.probe
    for row in range(last):
        matrix[row, last] = matrix[row, rows.targets]
        scales[row] = matrix[row, row]
        for column in range(row + 1, last + 1):
            matrix[column, row] = matrix[row, column]
    matrix[last, last] = variance
    for row in range(usual):
        if not matrix[row, row] > _LEAST_PIVOT * scales[row]:
            return False
        _sweep(matrix, row, last + 1)
    for row in range(usual):
        if not -matrix[row, row] * scales[row] * _LEAST_PIVOT < 1:
            return False
    for row in range(rows.drift, last):
        scales[row] = matrix[row, row]
    for row in range(rows.drift, last):
        if not matrix[row, row] < _LEAST_PIVOT * scales[row]:
            return False
        _sweep(matrix, row, last + 1)
    return True


@inlined
def _sweep(matrix: np.ndarray, pivot: int, size: int) -> None:
    inverse = 1 / matrix[pivot, pivot]
    for row in range(size):
        if row != pivot:
            share = matrix[row, pivot] * inverse
            for first in range(0, size, WIDTH):
                store(
                    matrix,
                    (row, first),
                    subtract_product(load(matrix, (row, first)), share, load(matrix, (pivot, first))),
                )
            matrix[row, pivot] = share
    for first in range(0, size, WIDTH):
        store(matrix, (pivot, first), load(matrix, (pivot, first)) * inverse)
    matrix[pivot, pivot] = -inverse


@inlined
def _solve(
    matrix: np.ndarray, rows: Rows, usual: int, values: np.ndarray, samples: np.ndarray, layer: int, room: _Room
) -> tuple[float, float]:
    swapped, small, gaps = room.swapped, room.small, 0
    for place in range(usual):
        value = values[samples[place], layer]
        room.values[place], room.lacking[gaps] = value if value == value else 0.0, place
        gaps += value != value
    place = usual
    for taken in range(gaps):
        while place < rows.blank and np.isnan(values[samples[place], layer]):
            place += 1
        if place == rows.blank:
            return np.nan, np.nan
        swapped[taken], place = place, place + 1
    for taken in range(gaps):
        swapped[gaps + taken] = room.lacking[taken]
    last = 2 * gaps
    swapped[last] = rows.probe
    for row in range(last + 1):
        source, total = swapped[row], spread(0.0)
        for first in range(0, usual, WIDTH):
            total = add_product(total, load(matrix, (source, first)), load(room.values, first))
        misfit = values[samples[source], layer] if row < gaps else 0.0
        for position in range(WIDTH):
            misfit -= lane(total, position)
        for column in range(row, last + 1):
            small[row, column] = matrix[source, swapped[column]]
        small[row, last + 1] = misfit
    for row in range(last):
        pivot, scale = small[row, row], room.scales[swapped[row]]
        if not (pivot / scale if row < gaps else -pivot * scale) > _LEAST_PIVOT:
            return np.nan, np.nan
        inverse = 1 / pivot
        for other in range(row + 1, last + 1):
            share = small[row, other] * inverse
            for column in range(other, last + 2):
                small[other, column] -= share * small[row, column]
    return -small[last, last + 1], max(small[last, last], 0.0)
