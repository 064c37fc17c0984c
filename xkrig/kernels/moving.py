"""Kriging in a moving neighbourhood, for a tile of nearby targets at a time.

The targets are split in half until a tile is small beside its neighbourhood. `selection` then finds the tile's
samples, `assembly` fills its matrix, and `elimination` solves it. A tile that cannot be solved as one is split again,
down to single locations, where no result depends on which other targets were asked for.
"""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.assembly import TileLayout, allocate_layout, assemble, order_rows
from xkrig.kernels.compiling import kernel, step
from xkrig.kernels.covariance import CovarianceArrays
from xkrig.kernels.elimination import (
    RowRanges,
    SolveWorkspace,
    allocate_workspace,
    eliminate_shared,
    list_target_rows,
    solve_reduced,
    substitute_shared,
    subtract_rows,
)
from xkrig.kernels.flags import (
    CONDITION_LIMIT,
    FIRST_JITTER,
    LAST_JITTER,
    OK,
    REGULARIZED,
    SINGULAR_DRIFT,
    TOO_FEW_SAMPLES,
    UNSOLVABLE,
)
from xkrig.kernels.lanes import WIDTH, broadcast, store
from xkrig.kernels.search import MAX_DEPTH, Search
from xkrig.kernels.selection import (
    MAX_TILE_RADIUS,
    TILE,
    Selection,
    Tile,
    allocate_selection,
    box_query,
    scale_times,
    select_neighbors,
)
from xkrig.kernels.system import SamplePoints, Solution, TargetPoints, Trend
from xkrig.kernels.tree import measure_box, split_points

# Past this condition, round-off would show which tile a target was in, so each target is solved alone.
_SHARING_LIMIT = 1e7


class TargetQueue(NamedTuple):
    """The targets in the coordinates of the search, reordered as they are split into tiles."""

    points: np.ndarray  # (axis, target)
    targets: np.ndarray  # (target,): the number of the target at each position
    axes: np.ndarray  # (target or 1, 6): the two directions from which sectors count
    anchors: np.ndarray  # (target,), in the original order: the time at which the anchored tree is searched
    pending: np.ndarray  # (depth,): a stack of the ends of the runs of targets that are yet to be solved


class KrigingWeights(NamedTuple):
    """The kriging weights of each target, and their samples. Unused entries have a weight of 0."""

    samples: np.ndarray  # (target, neighbour)
    weights: np.ndarray  # (target, neighbour)

    @classmethod
    def zeros(cls, target_count: int, search: Search) -> "KrigingWeights":
        """Allocate zero weights for the kernel to fill, with as many neighbours as `search` can find."""
        shape = target_count, int(search.groups[:, 1].sum())
        return cls(np.zeros(shape, np.int64), np.zeros(shape))


def krige_moving(
    model: CovarianceArrays,
    trend: Trend,
    samples: SamplePoints,
    search: Search,
    fade_scales: np.ndarray,
    targets: TargetPoints,
    search_points: np.ndarray,
    axes: np.ndarray,
    anchors: np.ndarray | None = None,
    weights_out: KrigingWeights | None = None,
) -> Solution:
    """Krige every slice of the samples at the targets, each target from the neighbours that `search` finds.

    Args:
        fade_scales: In a smooth neighbourhood, the scale of the noise that fades each sample out.
        search_points: The targets (axis, target) in the coordinates of the search.
        axes: The two directions (target or 1, 6) from which sectors count.
        anchors: The times that replace the targets' last coordinate in the search's anchored tree.
        weights_out: If given, it receives the kriging weights.
    """
    size = search_points.shape[1]
    tile, selection = allocate_selection(search)
    layout = allocate_layout(model, trend, selection.samples.size, targets)
    work = allocate_workspace(selection.samples.size, int(search.groups[:, 1].sum()), len(trend.factors))
    anchors = np.ascontiguousarray(search_points[-1] if anchors is None else anchors)
    queue = TargetQueue(
        np.array(search_points, order="C"), np.arange(size), axes, anchors, np.empty(MAX_DEPTH, np.int64)
    )
    solution = Solution(
        np.empty((samples.values.shape[1], size)), np.empty(size), np.empty(size, np.int32), np.empty(size, np.int8)
    )
    weights_out = weights_out or KrigingWeights.zeros(0, search)
    _krige_tiles(
        model,
        trend,
        samples,
        search,
        fade_scales,
        targets,
        queue,
        trend.droppable,
        tile,
        selection,
        layout,
        work,
        solution,
        weights_out,
    )
    return solution


@kernel
def _krige_tiles(
    model: CovarianceArrays,
    trend: Trend,
    samples: SamplePoints,
    search: Search,
    fade_scales: np.ndarray,
    targets: TargetPoints,
    queue: TargetQueue,
    droppable: np.ndarray,
    tile: Tile,
    selection: Selection,
    layout: TileLayout,
    work: SolveWorkspace,
    solution: Solution,
    weights_out: KrigingWeights,
) -> None:
    """Fill `solution`. Each pass of the loop either solves the next run of targets as a tile, or splits it in two."""
    first = depth = 0
    queue.pending[0] = queue.targets.size
    radius = np.inf  # The last neighbourhood's radius, as a guess at the next one's.
    while first < queue.targets.size:
        stop = queue.pending[depth]
        size = stop - first
        measure_box(queue.points, first, stop, tile.box, 0)
        label = targets.excluded_labels[queue.targets[first]] if targets.excluded_labels.size else 0
        query = box_query(tile.box, label, label + (targets.excluded_labels.size > 0))
        # `solved` stays true while the run can still be solved as one tile. In cross-validation, targets go singly.
        solved = size <= (1 if targets.excluded_labels.size else TILE) and query.slack <= 1.2 * MAX_TILE_RADIUS * radius
        if solved:
            width = size + -size % WIDTH
            _fill_tile(queue, first, size, tile)
            slot_count, radius = select_neighbors(search, tile, size, query, queue.axes, selection)
            solved = slot_count >= 0
            if search.time_scales.size:
                scale_times(tile, size, 1.0, 0)
        if solved:
            rows = order_rows(selection, slot_count, size, search.smooth, droppable.size, layout)
            list_target_rows(work, rows, width, layout.used_by)
            if search.smooth:
                _set_fades(selection.fades, fade_scales, layout, size, work)
            jitter, singular, stable = 0.0, 0, rows.blank == 0  # With no samples there is nothing to solve.
            while not stable:  # Only a single location gets jitter: a wider tile is split instead.
                assemble(model, trend, samples, targets, tile.targets, width, rows, jitter, layout, work)
                limit = _SHARING_LIMIT if query.slack > 0 else CONDITION_LIMIT
                stable, singular = _solve_tile(work, rows, size, search.smooth, droppable, limit)
                if stable or query.slack > 0 or jitter >= LAST_JITTER:
                    break
                jitter = max(10 * jitter, FIRST_JITTER)
            solved = stable or query.slack == 0
            if solved:
                flag = (REGULARIZED if jitter else OK) if stable else UNSOLVABLE
                _write_results(
                    samples.values,
                    layout.sample_index,
                    rows,
                    tile.targets,
                    size,
                    search.min_samples,
                    singular,
                    flag,
                    work,
                    solution,
                )
                if weights_out.weights.size:
                    _record_weights(layout.sample_index, rows, tile.targets, size, work, weights_out)
            else:
                radius = 0.0  # Its parts would fail too: go straight to single locations.
        if solved:
            first, depth = stop, depth - 1
        else:
            depth += 1
            queue.pending[depth] = split_points(queue.points, queue.targets, first, stop, tile.box, 0)


@step
def _fill_tile(queue: TargetQueue, first: int, size: int, tile: Tile) -> None:
    """Copy `size` targets of the queue into the tile. The last one is repeated to fill its vector."""
    for position in range(size + -size % WIDTH):
        source = first + min(position, size - 1)
        tile.targets[position] = queue.targets[source]
        for axis in range(queue.points.shape[0]):
            tile.points[axis, position] = queue.points[axis, source]
        tile.times[0, position] = queue.points[queue.points.shape[0] - 1, source]
        tile.times[1, position] = queue.anchors[queue.targets[source]]


@step
def _set_fades(fades: np.ndarray, scales: np.ndarray, layout: TileLayout, size: int, work: SolveWorkspace) -> None:
    """Set the noise that fades out each target's optional samples in a smooth neighbourhood."""
    for target in range(size):
        for neighbor in range(work.counts[target]):
            row = work.target_rows[neighbor, target]
            work.noise[neighbor, target] = fades[layout.slots[row], target] * scales[layout.sample_index[row]]


@step
def _solve_tile(
    work: SolveWorkspace, rows: RowRanges, size: int, faded: bool, droppable: np.ndarray, limit: float
) -> tuple[bool, int]:
    """Solve an assembled tile for its weights and kriging variances.

    Returns whether every system was positive definite with a condition within `limit`, and a bit for each target
    whose drift is singular.
    """
    width = size + -size % WIDTH
    floor = 0.0  # Rounding can take a variance this far below 0. A lower one means that the system is unstable.
    for target in range(size):
        floor = min(floor, -1e-8 * work.variances[target])
    if not eliminate_shared(work, rows, width):
        return False, 0
    singular = 0
    for first in range(0, width, WIDTH):
        singular |= solve_reduced(work, rows, first, faded, droppable) << first
    for target in range(size):
        conditioned = work.conditions[target] <= limit * (rows.optional + work.counts[target])
        if not (conditioned and (work.variances[target] >= floor or (singular >> target) & 1)):
            return False, 0
    substitute_shared(work, rows, width)
    return True, singular


@step
def _write_results(
    values: np.ndarray,
    sample_index: np.ndarray,
    rows: RowRanges,
    target_index: np.ndarray,
    size: int,
    min_samples: int,
    singular: int,
    flag: int,
    work: SolveWorkspace,
    solution: Solution,
) -> None:
    """Apply a tile's weights to the values of every slice, and write its targets' results into `solution`."""
    weights, sum_row = work.weights, rows.probe  # The conditioning probe has no weights, so its row is free.
    for position in range(size):
        target, count = target_index[position], rows.optional + work.counts[position]
        reason = TOO_FEW_SAMPLES if count < min_samples else SINGULAR_DRIFT if (singular >> position) & 1 else flag
        variance = max(work.variances[position], 0.0)
        if reason != OK and reason != REGULARIZED:
            variance = np.nan
        work.variances[position] = variance * 0.0  # 0, or a NaN that is added to the estimates below.
        solution.variances[target] = variance
        solution.counts[target] = count
        solution.flags[target] = reason
    for slice_index in range(values.shape[1]):
        for row in range(rows.blank):
            work.factors[row] = -values[sample_index[row], slice_index]
        for first in range(0, size, WIDTH):
            store(weights, (sum_row, first), broadcast(0.0))
        subtract_rows(weights, sum_row, weights, work.factors, 0, rows.blank, 0, size)
        for position in range(size):
            estimate = weights[sum_row, position] + work.variances[position]
            solution.estimates[slice_index, target_index[position]] = estimate


@step
def _record_weights(
    sample_index: np.ndarray,
    rows: RowRanges,
    target_index: np.ndarray,
    size: int,
    work: SolveWorkspace,
    out: KrigingWeights,
) -> None:
    """Copy each target's non-zero weights, and their samples, into `out`."""
    for position in range(size):
        neighbor = 0
        for row in range(rows.blank):
            if work.weights[row, position] != 0 and neighbor < out.weights.shape[1]:
                out.samples[target_index[position], neighbor] = sample_index[row]
                out.weights[target_index[position], neighbor] = work.weights[row, position]
                neighbor += 1
