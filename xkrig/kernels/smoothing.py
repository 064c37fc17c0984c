"""Weighted sums of the nearest samples' values, with weights that fade to 0 at the first sample left out."""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.compiling import kernel, step
from xkrig.kernels.search import Search, list_neighbors

_BATCH_NEIGHBORS = 200_000  # Neighbours that are listed at a time, which bounds the memory.


class NeighborSums(NamedTuple):
    """Sums over each target's neighbours. Each array is (slice, target)."""

    totals: np.ndarray  # the sum of the weighted values
    weights: np.ndarray  # the sum of the weights
    nearest: np.ndarray  # not a sum: the distance to the nearest neighbour


class _Workspace(NamedTuple):
    """Work arrays for one target."""

    samples: np.ndarray  # a target's neighbours, nearest first
    squares: np.ndarray  # the neighbours' squared distances
    used: np.ndarray  # the positions of the neighbours that have a value in one slice


def sum_over_neighbors(
    search: Search, points: np.ndarray, values: np.ndarray, count: int, targets: np.ndarray
) -> NeighborSums:
    """Sum, at each of `targets` (axis, target), over the `count` nearest `points` (axis, sample) that have a value.

    `values` (slice, sample) are at least 0, or NaN where missing. The search must find either all samples, or enough
    to leave more than `count` with a value in every slice.
    """
    size = targets.shape[1]
    neighbor_count = int(search.groups[0, 1])
    out = NeighborSums(*np.empty((3, len(values), size)))
    work = _Workspace(np.empty(neighbor_count, np.int64), np.empty(neighbor_count), np.empty(neighbor_count, np.int64))
    for start in range(0, size, batch := _BATCH_NEIGHBORS // neighbor_count):
        batch_targets = np.ascontiguousarray(targets[:, start : start + batch])
        neighbors = list_neighbors(search, batch_targets, np.zeros((1, 6)), np.empty((0, 2), np.int64))
        _sum_neighbors(points, values, count, batch_targets, neighbors, start, work, out)
    return out


@step
def _sort_neighbors(
    points: np.ndarray, targets: np.ndarray, neighbors: np.ndarray, target: int, work: _Workspace
) -> None:
    """Put one target's neighbours into `work`, nearest first, by insertion sort."""
    for size in range(neighbors.shape[1]):
        sample, squared, position = neighbors[target, size], 0.0, size
        for axis in range(points.shape[0]):
            squared += (points[axis, sample] - targets[axis, target]) ** 2
        while position and work.squares[position - 1] > squared:
            work.samples[position], work.squares[position] = work.samples[position - 1], work.squares[position - 1]
            position -= 1
        work.samples[position], work.squares[position] = sample, squared


@kernel
def _sum_neighbors(
    points: np.ndarray,
    values: np.ndarray,
    count: int,
    targets: np.ndarray,
    neighbors: np.ndarray,
    start: int,
    work: _Workspace,
    out: NeighborSums,
) -> None:
    """Write the sums of a batch of targets into `out`, from the column `start` on."""
    for target in range(neighbors.shape[0]):
        _sort_neighbors(points, targets, neighbors, target, work)
        for slice_index in range(values.shape[0]):
            size = position = 0
            while position < neighbors.shape[1] and size <= count:
                work.used[size] = position
                size += values[slice_index, work.samples[position]] >= 0.0
                position += 1
            inverse_squared_radius = 1 / max(work.squares[work.used[count]], 1e-300) if size > count else 0.0
            total = weights = 0.0
            for position in range(min(size, count)):
                weight = (1 - work.squares[work.used[position]] * inverse_squared_radius) ** 2
                total += weight * values[slice_index, work.samples[work.used[position]]]
                weights += weight
            out.totals[slice_index, start + target], out.weights[slice_index, start + target] = total, weights
            out.nearest[slice_index, start + target] = np.sqrt(work.squares[work.used[0]])
