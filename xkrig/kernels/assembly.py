"""Fill the kriging matrix of a tile of targets, in the row order that `elimination` describes."""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, step
from xkrig.kernels.covariance import (
    CovarianceArrays,
    ScaledPoints,
    allocate_points,
    fill_covariances,
    fill_right_hand_sides,
    scale_points,
    set_pseudo_sills,
    squared_lags,
)
from xkrig.kernels.elimination import RowRanges, SolveWorkspace, row_ranges
from xkrig.kernels.lanes import WIDTH, aligned_zeros, broadcast, lane, load, round_up, store, to_bits
from xkrig.kernels.selection import TILE, Selection, all_target_bits
from xkrig.kernels.system import SamplePoints, TargetPoints, Trend


class TilePoints(NamedTuple):
    """A tile's samples or its targets, measured from the tile's first sample."""

    offsets: np.ndarray  # (axis, point)
    variable_index: np.ndarray  # (point,)
    scaled: ScaledPoints


class TileLayout(NamedTuple):
    """Work arrays that hold a tile's samples, in the order of the matrix's rows, and its targets."""

    sample_index: np.ndarray  # (row,): the sample in each row
    slots: np.ndarray  # (row,): the sample's slot in the `Selection`
    used_by: np.ndarray  # (row,): a bit for each target that uses the sample
    samples: TilePoints
    targets: TilePoints
    squared_radii: np.ndarray  # (structure,): the samples' greatest squared scaled distance from the first sample
    pseudo_sills: np.ndarray  # (structure,): see `set_pseudo_sills`
    drift_factors: np.ndarray  # (factor, WIDTH): 1, the coordinates and the covariates of one vector of points
    drift_columns: np.ndarray  # (drift column, point)


def allocate_layout(model: CovarianceArrays, trend: Trend, max_samples: int, targets: TargetPoints) -> TileLayout:
    """Allocate a `TileLayout` for tiles of up to `max_samples` samples."""
    sizes = round_up(max_samples), TILE * max(len(targets.blocks), 1)
    sample_points, target_points = (
        TilePoints(aligned_zeros(len(targets.points), size), np.zeros(size, np.int64), allocate_points(model, size))
        for size in sizes
    )
    sample_index, slots, used_by = np.zeros((3, sizes[0]), np.int64)
    squared_radii, pseudo_sills = np.zeros((2, model.pseudo_sill_factors.size))
    factors = aligned_zeros(1 + len(trend.axes) + len(targets.covariates), WIDTH)
    columns = aligned_zeros(len(trend.factors), max(sizes))
    return TileLayout(
        sample_index, slots, used_by, sample_points, target_points, squared_radii, pseudo_sills, factors, columns
    )


@step
def order_rows(
    selection: Selection, slot_count: int, target_count: int, smooth: bool, drift_count: int, layout: TileLayout
) -> RowRanges:
    """Order the selected samples as matrix rows, and return where each part of the matrix begins.

    The samples that every target uses, with no fading, come first.
    """
    all_targets = all_target_bits(target_count)
    shared = optional = 0
    for slot in range(slot_count):
        used_by = selection.used_by[slot]
        is_shared = used_by == all_targets
        for first in range(0, target_count if smooth else 0, WIDTH):
            is_shared = is_shared and to_bits(load(selection.fades, (slot, first)) > 0.0) == 0
        layout.slots[shared] = slot
        layout.used_by[optional] = slot
        shared += is_shared
        optional += not is_shared and used_by != 0
    for row in range(optional):  # So far, `used_by` has held the slots of the optional samples.
        layout.slots[shared + row] = layout.used_by[row]
    size = shared + optional
    for row in range(size):
        layout.sample_index[row] = selection.samples[layout.slots[row]]
        layout.used_by[row] = selection.used_by[layout.slots[row]]
    return row_ranges(shared, size, drift_count)


@step
def _copy_offsets(
    out: TilePoints,
    start: int,
    points: np.ndarray,
    variable_index: np.ndarray,
    indices: np.ndarray,
    size: int,
    origins: np.ndarray,
    origin: int,
) -> None:
    """Copy the first `size` of the points `indices` into `out`, from `start` on, as offsets from one of `origins`."""
    x, y, z = origins[0, origin], origins[1, origin], origins[2, origin]
    for position in range(size):
        point = indices[position]
        out.offsets[0, start + position] = points[0, point] - x
        out.offsets[1, start + position] = points[1, point] - y
        out.offsets[2, start + position] = points[2, point] - z
        for axis in range(3, points.shape[0]):
            out.offsets[axis, start + position] = points[axis, point] - origins[axis, origin]
        out.variable_index[start + position] = variable_index[point]


@step
def _squared_radius(points: ScaledPoints, structure: int, size: int) -> float:
    """Return the greatest squared distance of `size` points from the origin, in one structure's scaled coordinates."""
    farthest = 0.0
    for first in range(0, size, WIDTH):
        squared = squared_lags(points.coordinates, structure, first, 0.0, 0.0, 0.0, 0.0, 0.0)
        for position in range(min(size - first, WIDTH)):
            farthest = max(farthest, lane(squared, position))
    return farthest


@step
def _fill_drift(
    trend: Trend,
    points: TilePoints,
    size: int,
    block_points: int,
    covariates: np.ndarray,
    indices: np.ndarray,
    origins: np.ndarray,
    origin: int,
    layout: TileLayout,
) -> None:
    """Write the drift columns of `size` points into `layout.drift_columns`.

    Each value is the mean over `block_points` points of a block. Covariates are measured from those at `origin`.
    """
    factors, columns = layout.drift_factors, layout.drift_columns
    store(factors, (0, 0), broadcast(1.0))
    for first in range(0, size, WIDTH):
        filled = min(size - first, WIDTH)
        for covariate in range(covariates.shape[0]):
            for position in range(filled):
                factors[1 + trend.axes.shape[0] + covariate, position] = (
                    covariates[covariate, indices[first + position]] - origins[covariate, origin]
                )
        for column in range(columns.shape[0]):
            store(columns, (column, first), broadcast(0.0))
        for start in range(first, block_points * size, size):
            x = load(points.offsets, (0, start))
            y = load(points.offsets, (1, start))
            z = load(points.offsets, (2, start))
            for axis in range(trend.axes.shape[0]):
                value = x * trend.axes[axis, 0] + y * trend.axes[axis, 1] + z * trend.axes[axis, 2]
                for other in range(3, trend.axes.shape[1]):
                    value = value + load(points.offsets, (other, start)) * trend.axes[axis, other]
                store(factors, (1 + axis, 0), value)
            for column in range(columns.shape[0]):
                value = load(factors, (trend.factors[column, 0], 0)) * load(factors, (trend.factors[column, 1], 0))
                store(columns, (column, first), load(columns, (column, first)) + value * (1 / block_points))
        for column in range(columns.shape[0] if trend.variable_weights.shape[1] > 1 else 0):
            for point in range(first, first + filled):
                columns[column, point] *= trend.variable_weights[column, points.variable_index[point]]


@inlined
def _probe_value(sample: int) -> float:
    """Return a sample's entry in the probe column: a random number of variance 1.

    The number depends only on the sample, so that the order within a tile does not matter.
    """
    mixed = (sample + 1) * 0x2545F4914F6CDD1D
    mixed = (mixed ^ (mixed >> 29)) * 0x1B03738712FAD5C9
    return (mixed >> 11) * (3**0.5 / 2**52)


@step
def assemble(
    model: CovarianceArrays,
    trend: Trend,
    samples: SamplePoints,
    targets: TargetPoints,
    target_index: np.ndarray,
    width: int,
    rows: RowRanges,
    jitter: float,
    layout: TileLayout,
    work: SolveWorkspace,
) -> None:
    """Fill `work.matrix`, and put each target's prior variance into `work.variances`.

    `target_index` lists `width` targets, a whole number of vectors. The samples' diagonal grows by the share `jitter`.
    """
    matrix, sample_index, size = work.matrix, layout.sample_index, rows.blank
    origin, block_points = sample_index[0], targets.blocks.shape[0]
    runs = max(block_points, 1)
    _copy_offsets(layout.samples, 0, samples.points, samples.variable_index, sample_index, size, samples.points, origin)
    for run in range(runs):
        points = targets.blocks[run] if block_points else targets.points
        _copy_offsets(
            layout.targets, run * width, points, targets.variable_index, target_index, width, samples.points, origin
        )
    scale_points(model, layout.samples.offsets, layout.samples.variable_index, size, layout.samples.scaled)
    scale_points(model, layout.targets.offsets, layout.targets.variable_index, runs * width, layout.targets.scaled)
    for structure in range(layout.pseudo_sills.size):
        if model.pseudo_sill_factors[structure] > 0:
            layout.squared_radii[structure] = _squared_radius(layout.samples.scaled, structure, size)
    set_pseudo_sills(model, layout.squared_radii, layout.pseudo_sills)

    sample_points, variable_index = layout.samples.scaled, layout.samples.variable_index
    fill_covariances(
        model,
        layout.pseudo_sills,
        sample_points,
        variable_index,
        size,
        sample_points,
        (0, size, 0),
        True,
        0.0,
        True,
        matrix,
    )
    fill_right_hand_sides(
        model,
        layout.pseudo_sills,
        sample_points,
        variable_index,
        size,
        layout.targets.scaled,
        layout.targets.variable_index,
        width,
        block_points,
        matrix,
        rows.targets,
        work.variances,
    )
    for row in range(size, rows.probe + 1):  # Clear the blank, drift and probe rows.
        for column in range(row - row % WIDTH, rows.targets + width, WIDTH):
            store(matrix, (row, column), broadcast(0.0))
    for row in range(size):
        diagonal = matrix[row, row] + samples.noise[sample_index[row]]
        matrix[row, row] = diagonal * (1 + jitter)
        matrix[row, rows.blank] = 0.0
        matrix[row, rows.probe] = _probe_value(sample_index[row]) * np.sqrt(diagonal)

    _fill_drift(trend, layout.samples, size, 1, samples.covariates, sample_index, samples.covariates, origin, layout)
    for column in range(trend.precisions.size):
        for row in range(size):
            matrix[row, rows.drift + column] = layout.drift_columns[column, row]
    _fill_drift(
        trend, layout.targets, width, runs, targets.covariates, target_index, samples.covariates, origin, layout
    )
    for column in range(trend.precisions.size):
        matrix[rows.drift + column, rows.drift + column] = -trend.precisions[column]
        for target in range(0, width, WIDTH):
            store(matrix, (rows.drift + column, rows.targets + target), load(layout.drift_columns, (column, target)))
