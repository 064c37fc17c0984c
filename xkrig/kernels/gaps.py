"""Kriging of many slices that each lack a few samples, from one inverse for each target.

A target's base neighbours are its nearest samples, whatever the gaps. A slice uses those, less the ones that it lacks,
plus as many of the next nearest. Goodnight's sweep operator takes a sample into or out of a solved system in the same
way, so a slice costs one small elimination.
"""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.assembly import TileLayout, allocate_layout, assemble
from xkrig.kernels.compiling import inlined, kernel, step
from xkrig.kernels.covariance import CovarianceArrays
from xkrig.kernels.elimination import RowRanges, SolveWorkspace, allocate_workspace, row_ranges
from xkrig.kernels.lanes import (
    WIDTH,
    add_product,
    aligned_zeros,
    broadcast,
    lane,
    load,
    round_up,
    store,
    subtract_product,
)
from xkrig.kernels.system import SamplePoints, TargetPoints, Trend

_MIN_PIVOT = 1e-5  # A pivot below this share of its scale would lose too many digits.


class _Workspace(NamedTuple):
    """Work arrays for one target and one slice."""

    targets: np.ndarray  # (WIDTH,): the target's number in every lane
    scales: np.ndarray  # (row,): the diagonal before any sweep
    values: np.ndarray  # (base neighbour,): the slice's values, with 0 in its gaps and past the end
    lacking: np.ndarray  # the rows of the base neighbours that the slice lacks
    swapped: np.ndarray  # the rows that come in, then those that go out, then the target's
    reduced: np.ndarray  # (swapped row, swapped row + 1): the system of those rows, with the values' column last


def krige_with_gaps(
    model: CovarianceArrays,
    trend: Trend,
    samples: SamplePoints,
    targets: TargetPoints,
    neighbors: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return estimates and variances (slice, target), each from the target's `count` nearest samples with a value.

    `neighbors` (target, neighbour) lists more than `count` samples, nearest first. Results are NaN where that list
    is too short, or the system is too close to singular.
    """
    target_count, list_size = neighbors.shape
    slices = samples.values.shape[1]
    max_rows = 2 * (list_size - count) + 2
    layout = allocate_layout(model, trend, list_size, targets)
    work = allocate_workspace(list_size + 2 * WIDTH, 0, len(trend.factors))
    lacking, swapped = np.zeros((2, max(max_rows, count + 1)), np.int64)
    swaps = _Workspace(
        np.zeros(WIDTH, np.int64),
        aligned_zeros(len(work.matrix)),
        aligned_zeros(round_up(count)),
        lacking,
        swapped,
        aligned_zeros(max_rows, max_rows),
    )
    results = np.full((2, target_count, slices), np.nan)
    _krige_slices(model, trend, samples, targets, neighbors, count, layout, work, swaps, results)
    return results[0].T, results[1].T


@kernel
def _krige_slices(
    model: CovarianceArrays,
    trend: Trend,
    samples: SamplePoints,
    targets: TargetPoints,
    neighbors: np.ndarray,
    count: int,
    layout: TileLayout,
    work: SolveWorkspace,
    swaps: _Workspace,
    results: np.ndarray,
) -> None:
    """Fill `results` (estimate or variance, target, slice) wherever the sweeps are stable."""
    list_size = neighbors.shape[1]
    rows = row_ranges(0, list_size, trend.precisions.size)
    for target in range(neighbors.shape[0]):
        for neighbor in range(list_size):
            layout.sample_index[neighbor] = neighbors[target, neighbor]
        for position in range(WIDTH):
            swaps.targets[position] = target
        assemble(model, trend, samples, targets, swaps.targets, WIDTH, rows, 0.0, layout, work)
        if _sweep_base_system(work.matrix, rows, work.variances[0], count, swaps.scales):
            for slice_index in range(samples.values.shape[1]):
                estimate, variance = _solve_slice(
                    work.matrix, rows, count, samples.values, layout.sample_index, slice_index, swaps
                )
                results[0, target, slice_index], results[1, target, slice_index] = estimate, variance


@step
def _sweep_base_system(matrix: np.ndarray, rows: RowRanges, variance: float, count: int, scales: np.ndarray) -> bool:
    """Sweep the base neighbours and the drift, with the target in the probe's row. Returns whether that was stable."""
    last = rows.probe
    for row in range(last):
        matrix[row, last] = matrix[row, rows.targets]
        scales[row] = matrix[row, row]
        for column in range(row + 1, last + 1):
            matrix[column, row] = matrix[row, column]
    matrix[last, last] = variance
    for row in range(count):
        if not matrix[row, row] > _MIN_PIVOT * scales[row]:
            return False
        _sweep(matrix, row, last + 1)
    for row in range(count):
        if not -matrix[row, row] * scales[row] * _MIN_PIVOT < 1:
            return False
    for row in range(rows.drift, last):
        scales[row] = matrix[row, row]
    for row in range(rows.drift, last):
        if not matrix[row, row] < _MIN_PIVOT * scales[row]:
            return False
        _sweep(matrix, row, last + 1)
    return True


@inlined
def _sweep(matrix: np.ndarray, pivot: int, size: int) -> None:
    """Apply the sweep operator on one pivot to the first `size` rows and columns, in place."""
    inverse = 1 / matrix[pivot, pivot]
    for row in range(size):
        if row != pivot:
            multiplier = matrix[row, pivot] * inverse
            for first in range(0, size, WIDTH):
                store(
                    matrix,
                    (row, first),
                    subtract_product(load(matrix, (row, first)), multiplier, load(matrix, (pivot, first))),
                )
            matrix[row, pivot] = multiplier
    for first in range(0, size, WIDTH):
        store(matrix, (pivot, first), load(matrix, (pivot, first)) * inverse)
    matrix[pivot, pivot] = -inverse


@inlined
def _solve_slice(
    matrix: np.ndarray,
    rows: RowRanges,
    count: int,
    values: np.ndarray,
    sample_index: np.ndarray,
    slice_index: int,
    swaps: _Workspace,
) -> tuple[float, float]:
    """Return one slice's estimate and variance from the swept matrix, or NaN for both if it cannot be solved."""
    swapped, reduced, gaps = swaps.swapped, swaps.reduced, 0
    for neighbor in range(count):
        value = values[sample_index[neighbor], slice_index]
        swaps.values[neighbor], swaps.lacking[gaps] = value if value == value else 0.0, neighbor
        gaps += value != value
    neighbor = count  # Each gap is replaced by the next nearest sample that has a value.
    for taken in range(gaps):
        while neighbor < rows.blank and np.isnan(values[sample_index[neighbor], slice_index]):
            neighbor += 1
        if neighbor == rows.blank:
            return np.nan, np.nan
        swapped[taken], neighbor = neighbor, neighbor + 1
    for taken in range(gaps):
        swapped[gaps + taken] = swaps.lacking[taken]
    last = 2 * gaps
    swapped[last] = rows.probe
    for row in range(last + 1):
        source, total = swapped[row], broadcast(0.0)
        for first in range(0, count, WIDTH):
            total = add_product(total, load(matrix, (source, first)), load(swaps.values, first))
        residual = values[sample_index[source], slice_index] if row < gaps else 0.0
        for position in range(WIDTH):
            residual -= lane(total, position)
        for column in range(row, last + 1):
            reduced[row, column] = matrix[source, swapped[column]]
        reduced[row, last + 1] = residual
    for row in range(last):
        pivot, scale = reduced[row, row], swaps.scales[swapped[row]]
        if not (pivot / scale if row < gaps else -pivot * scale) > _MIN_PIVOT:
            return np.nan, np.nan
        inverse = 1 / pivot
        for other in range(row + 1, last + 1):
            multiplier = reduced[row, other] * inverse
            for column in range(other, last + 2):
                reduced[other, column] -= multiplier * reduced[row, column]
    return -reduced[last, last + 1], max(reduced[last, last], 0.0)
