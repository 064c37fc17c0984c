"""Write the matrix of a tile, in the order that `elimination` describes."""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, step
from xkrig.kernels.covariance import (
    Covariance,
    Points,
    fill_rows,
    fill_targets,
    room_for_points,
    scale_points,
    set_tops,
    squared_lags,
)
from xkrig.kernels.elimination import Algebra, Rows
from xkrig.kernels.lanes import WIDTH, aligned, bits, lane, load, padded, spread, store
from xkrig.kernels.selection import TILE, Choice, all_of
from xkrig.kernels.system import SamplePoints, TargetPoints, Trend


class Side(NamedTuple):
    """A tile's samples or its targets, measured from the first sample."""

    offsets: np.ndarray  # (axis, point)
    kinds: np.ndarray  # (point,)
    points: Points


class TileOrder(NamedTuple):
    """A tile's samples in the order of the matrix's rows, and its targets."""

    samples: np.ndarray  # (row,)
    slots: np.ndarray  # (row,): where the choice has them
    users: np.ndarray  # (row,)
    known: Side
    wanted: Side
    reach: np.ndarray  # (structure,)
    tops: np.ndarray  # (structure,)
    factors: np.ndarray  # (drift factor, WIDTH)
    columns: np.ndarray  # (drift column, point)


def room_to_assemble(model: Covariance, trend: Trend, slots: int, wanted: TargetPoints) -> TileOrder:
    """An empty `TileOrder`."""
    sizes = padded(slots), TILE * max(len(wanted.blocks), 1)
    known, targets = (
        Side(aligned(len(wanted.points), n), np.zeros(n, np.int64), room_for_points(model, n)) for n in sizes
    )
    samples, places, users = np.zeros((3, sizes[0]), np.int64)
    reach, tops = np.zeros((2, model.headroom.size))
    factors = aligned(1 + len(trend.axes) + len(wanted.covariates), WIDTH)
    return TileOrder(
        samples, places, users, known, targets, reach, tops, factors, aligned(len(trend.factors), max(sizes))
    )


@step
def order_rows(choice: Choice, used: int, targets: int, smooth: bool, drifts: int, order: TileOrder) -> Rows:
    """Put the samples that all targets use alike first."""
    everyone = all_of(targets)
    shared = optional = 0
    for slot in range(used):
        users = choice.users[slot]
        alike = users == everyone
        for first in range(0, targets if smooth else 0, WIDTH):
            alike = alike and bits(load(choice.fades, (slot, first)) > 0.0) == 0
        order.slots[shared] = slot
        order.users[optional] = slot
        shared += alike
        optional += not alike and users != 0
    for row in range(optional):
        order.slots[shared + row] = order.users[row]
    size = shared + optional
    for row in range(size):
        order.samples[row] = choice.samples[order.slots[row]]
        order.users[row] = choice.users[order.slots[row]]
    probe = size + 1 + drifts
    return Rows(shared, size, size + 1, probe, probe + WIDTH - probe % WIDTH)


@step
def _place(
    side: Side,
    start: int,
    points: np.ndarray,
    kinds: np.ndarray,
    which: np.ndarray,
    size: int,
    origins: np.ndarray,
    origin: int,
) -> None:
    x, y, z = origins[0, origin], origins[1, origin], origins[2, origin]
    for position in range(size):
        point = which[position]
        side.offsets[0, start + position] = points[0, point] - x
        side.offsets[1, start + position] = points[1, point] - y
        side.offsets[2, start + position] = points[2, point] - z
        for axis in range(3, points.shape[0]):
            side.offsets[axis, start + position] = points[axis, point] - origins[axis, origin]
        side.kinds[start + position] = kinds[point]


@step
def _reach(points: Points, structure: int, size: int) -> float:
    farthest = 0.0
    for first in range(0, size, WIDTH):
        lags = squared_lags(points.scaled, structure, first, 0.0, 0.0, 0.0, 0.0, 0.0)
        for position in range(min(size - first, WIDTH)):
            farthest = max(farthest, lane(lags, position))
    return farthest


@step
def _drift(
    trend: Trend,
    side: Side,
    size: int,
    runs: int,
    covariates: np.ndarray,
    which: np.ndarray,
    origins: np.ndarray,
    origin: int,
    order: TileOrder,
) -> None:
    """Write the drift columns of `size` points, each the mean of `runs` places."""
    factors, columns = order.factors, order.columns
    store(factors, (0, 0), spread(1.0))
    for first in range(0, size, WIDTH):
        filled = min(size - first, WIDTH)
        for covariate in range(covariates.shape[0]):
            for position in range(filled):
                factors[1 + trend.axes.shape[0] + covariate, position] = (
                    covariates[covariate, which[first + position]] - origins[covariate, origin]
                )
        for column in range(columns.shape[0]):
            store(columns, (column, first), spread(0.0))
        for start in range(first, runs * size, size):
            x, y, z = (load(side.offsets, (0, start)), load(side.offsets, (1, start)), load(side.offsets, (2, start)))
            for axis in range(trend.axes.shape[0]):
                value = x * trend.axes[axis, 0] + y * trend.axes[axis, 1] + z * trend.axes[axis, 2]
                for other in range(3, trend.axes.shape[1]):
                    value = value + load(side.offsets, (other, start)) * trend.axes[axis, other]
                store(factors, (1 + axis, 0), value)
            for column in range(columns.shape[0]):
                value = load(factors, (trend.factors[column, 0], 0)) * load(factors, (trend.factors[column, 1], 0))
                store(columns, (column, first), load(columns, (column, first)) + value * (1 / runs))
        for column in range(columns.shape[0] if trend.amounts.shape[1] > 1 else 0):
            for point in range(first, first + filled):
                columns[column, point] *= trend.amounts[column, side.kinds[point]]


@inlined
def _probe(sample: int) -> float:
    """A fixed random number for each sample, of variance 1, so that a tile's order does not matter."""
    mixed = (sample + 1) * 0x2545F4914F6CDD1D
    mixed = (mixed ^ (mixed >> 29)) * 0x1B03738712FAD5C9
    return (mixed >> 11) * (3**0.5 / 2**52)


@step
def assemble(
    model: Covariance,
    trend: Trend,
    known: SamplePoints,
    wanted: TargetPoints,
    targets: np.ndarray,
    width: int,
    rows: Rows,
    jitter: float,
    order: TileOrder,
    algebra: Algebra,
) -> None:
    """Fill the matrix, and each target's prior variance."""
    matrix, samples, size = algebra.matrix, order.samples, rows.blank
    first, support = samples[0], wanted.blocks.shape[0]
    runs = max(support, 1)
    _place(order.known, 0, known.points, known.kinds, samples, size, known.points, first)
    for run in range(runs):
        points = wanted.blocks[run] if support else wanted.points
        _place(order.wanted, run * width, points, wanted.kinds, targets, width, known.points, first)
    scale_points(model, order.known.offsets, order.known.kinds, size, order.known.points)
    scale_points(model, order.wanted.offsets, order.wanted.kinds, runs * width, order.wanted.points)
    for structure in range(order.tops.size):
        if model.headroom[structure] > 0:
            order.reach[structure] = _reach(order.known.points, structure, size)
    set_tops(model, order.reach, order.tops)

    own, kinds = order.known.points, order.known.kinds
    fill_rows(model, order.tops, own, kinds, size, own, (0, size, 0), True, 0.0, True, matrix)
    fill_targets(
        model,
        order.tops,
        own,
        kinds,
        size,
        order.wanted.points,
        order.wanted.kinds,
        width,
        support,
        matrix,
        rows.targets,
        algebra.variances,
    )
    for row in range(size, rows.probe + 1):
        for column in range(row - row % WIDTH, rows.targets + width, WIDTH):
            store(matrix, (row, column), spread(0.0))
    for row in range(size):
        diagonal = matrix[row, row] + known.noise[samples[row]]
        matrix[row, row] = diagonal * (1 + jitter)
        matrix[row, rows.blank] = 0.0
        matrix[row, rows.probe] = _probe(samples[row]) * np.sqrt(diagonal)

    _drift(trend, order.known, size, 1, known.covariates, samples, known.covariates, first, order)
    for column in range(trend.precisions.size):
        for row in range(size):
            matrix[row, rows.drift + column] = order.columns[column, row]
    _drift(trend, order.wanted, width, runs, wanted.covariates, targets, known.covariates, first, order)
    for column in range(trend.precisions.size):
        matrix[rows.drift + column, rows.drift + column] = -trend.precisions[column]
        for target in range(0, width, WIDTH):
            store(matrix, (rows.drift + column, rows.targets + target), load(order.columns, (column, target)))
