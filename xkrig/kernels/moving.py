"""Kriging in a moving neighbourhood, tile by tile.

Targets are halved until a tile is small beside its neighbourhood. A tile that cannot be solved as one
is halved again, down to single places, where nothing depends on which other targets were asked for.
"""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.assembly import TileOrder, assemble, order_rows, room_to_assemble
from xkrig.kernels.compiling import kernel, step
from xkrig.kernels.covariance import Covariance
from xkrig.kernels.elimination import (
    Algebra,
    Rows,
    eliminate_shared,
    pick_rows,
    room_to_solve,
    solve_own,
    substitute_shared,
    subtract_rows,
)
from xkrig.kernels.flags import (
    CONDITION_LIMIT,
    FIRST_JITTER,
    LAST_JITTER,
    OK,
    REGULARISED,
    SINGULAR_DRIFT,
    TOO_FEW_SAMPLES,
    UNSOLVABLE,
)
from xkrig.kernels.lanes import WIDTH, spread, store
from xkrig.kernels.search import DEPTH, Search
from xkrig.kernels.selection import TILE, WIDEST, Choice, Tile, choose, query_of, room_to_choose, set_pace
from xkrig.kernels.system import SamplePoints, Solution, TargetPoints, Trend
from xkrig.kernels.tree import halve, measure_box

# Past this, round-off would show which tile a target was in, so it is solved alone.
_SHARING_LIMIT = 1e7


class Queue(NamedTuple):
    """The targets in the coordinates of the search, reordered as they are split into tiles."""

    points: np.ndarray  # (axis, target)
    targets: np.ndarray  # (target,)
    axes: np.ndarray  # (target or 1, 6): east and north, for sectors
    anchors: np.ndarray  # (target,), in the first order
    pending: np.ndarray  # (depth,): where each run that is yet to be solved stops


class Weights(NamedTuple):
    """What each target's estimate is made of. Places that are left over have a weight of 0."""

    samples: np.ndarray  # (target, place)
    weights: np.ndarray  # (target, place)

    @classmethod
    def room(cls, targets: int, search: Search) -> "Weights":
        """For the kernel to fill."""
        shape = targets, int(search.groups[:, 1].sum())
        return cls(np.zeros(shape, np.int64), np.zeros(shape))


def krige_nearby(
    model: Covariance,
    trend: Trend,
    known: SamplePoints,
    search: Search,
    fade_scales: np.ndarray,
    wanted: TargetPoints,
    places: np.ndarray,
    axes: np.ndarray,
    anchors: np.ndarray | None = None,
    noted: Weights | None = None,
) -> Solution:
    """Krige at `wanted`, whose coordinates in the search's space are `places` (axis, target).

    `anchors` stand in for the last axis in the search's anchored tree. The weights are `noted`, if that is given.
    """
    size = places.shape[1]
    tile, choice = room_to_choose(search)
    order = room_to_assemble(model, trend, choice.samples.size, wanted)
    algebra = room_to_solve(choice.samples.size, int(search.groups[:, 1].sum()), len(trend.factors))
    anchors = np.ascontiguousarray(places[-1] if anchors is None else anchors)
    queue = Queue(np.array(places, order="C"), np.arange(size), axes, anchors, np.empty(DEPTH, np.int64))
    solution = Solution(
        np.empty((known.values.shape[1], size)), np.empty(size), np.empty(size, np.int32), np.empty(size, np.int8)
    )
    noted = noted or Weights.room(0, search)
    _krige(
        model,
        trend,
        known,
        search,
        fade_scales,
        wanted,
        queue,
        trend.droppable,
        tile,
        choice,
        order,
        algebra,
        solution,
        noted,
    )
    return solution


@kernel
def _krige(
    model: Covariance,
    trend: Trend,
    known: SamplePoints,
    search: Search,
    fade_scales: np.ndarray,
    wanted: TargetPoints,
    queue: Queue,
    droppable: np.ndarray,
    tile: Tile,
    choice: Choice,
    order: TileOrder,
    algebra: Algebra,
    solution: Solution,
    noted: Weights,
) -> None:
    first = depth = 0
    queue.pending[0] = queue.targets.size
    reach = np.inf
    while first < queue.targets.size:
        stop = queue.pending[depth]
        size = stop - first
        measure_box(queue.points, first, stop, tile.box, 0)
        label = wanted.skipped[queue.targets[first]] if wanted.skipped.size else 0
        query = query_of(tile.box, label, label + (wanted.skipped.size > 0))
        solved = size <= (1 if wanted.skipped.size else TILE) and query.slack <= 1.2 * WIDEST * reach
        if solved:
            width = size + -size % WIDTH
            _fill_tile(queue, first, size, tile)
            used, reach = choose(search, tile, size, query, queue.axes, choice)
            solved = used >= 0
            if search.paces.size:
                set_pace(tile, size, 1.0, 0)
        if solved:
            rows = order_rows(choice, used, size, search.smooth, droppable.size, order)
            pick_rows(algebra, rows, width, order.users)
            if search.smooth:
                _set_fades(choice.fades, fade_scales, order, size, algebra)
            jitter, singular, sound = 0.0, 0, rows.blank == 0
            while not sound:
                assemble(model, trend, known, wanted, tile.targets, width, rows, jitter, order, algebra)
                limit = _SHARING_LIMIT if query.slack > 0 else CONDITION_LIMIT
                sound, singular = _solve(algebra, rows, size, search.smooth, droppable, limit)
                if sound or query.slack > 0 or jitter >= LAST_JITTER:
                    break
                jitter = max(10 * jitter, FIRST_JITTER)
            solved = sound or query.slack == 0
            if solved:
                flag = (REGULARISED if jitter else OK) if sound else UNSOLVABLE
                _write(
                    known.values,
                    order.samples,
                    rows,
                    tile.targets,
                    size,
                    search.least,
                    singular,
                    flag,
                    algebra,
                    solution,
                )
                if noted.weights.size:
                    _note(order.samples, rows, tile.targets, size, algebra, noted)
            else:
                reach = 0.0  # Its parts would fail too: go straight to single places.
        if solved:
            first, depth = stop, depth - 1
        else:
            depth += 1
            queue.pending[depth] = halve(queue.points, queue.targets, first, stop, tile.box, 0)


@step
def _fill_tile(queue: Queue, first: int, size: int, tile: Tile) -> None:
    for position in range(size + -size % WIDTH):
        source = first + min(position, size - 1)
        tile.targets[position] = queue.targets[source]
        for axis in range(queue.points.shape[0]):
            tile.points[axis, position] = queue.points[axis, source]
        tile.times[0, position] = queue.points[queue.points.shape[0] - 1, source]
        tile.times[1, position] = queue.anchors[queue.targets[source]]


@step
def _set_fades(fades: np.ndarray, scales: np.ndarray, order: TileOrder, size: int, algebra: Algebra) -> None:
    for target in range(size):
        for own in range(algebra.counts[target]):
            row = algebra.picks[own, target]
            algebra.noise[own, target] = fades[order.slots[row], target] * scales[order.samples[row]]


@step
def _solve(
    algebra: Algebra, rows: Rows, size: int, faded: bool, droppable: np.ndarray, limit: float
) -> tuple[bool, int]:
    """Find the weights. Returns whether every system was sound, and a bit for each singular drift."""
    width = size + -size % WIDTH
    floor = 0.0
    for target in range(size):
        floor = min(floor, -1e-8 * algebra.variances[target])
    if not eliminate_shared(algebra, rows, width):
        return False, 0
    singular = 0
    for first in range(0, width, WIDTH):
        singular |= solve_own(algebra, rows, first, faded, droppable) << first
    for target in range(size):
        conditioned = algebra.conditions[target] <= limit * (rows.optional + algebra.counts[target])
        if not (conditioned and (algebra.variances[target] >= floor or (singular >> target) & 1)):
            return False, 0
    substitute_shared(algebra, rows, width)
    return True, singular


@step
def _write(
    values: np.ndarray,
    samples: np.ndarray,
    rows: Rows,
    targets: np.ndarray,
    size: int,
    least: int,
    singular: int,
    flag: int,
    algebra: Algebra,
    solution: Solution,
) -> None:
    """Apply the weights to every slice."""
    weights, total = algebra.weights, rows.probe  # The probe has no weights, so its row is free.
    for position in range(size):
        target, count = targets[position], rows.optional + algebra.counts[position]
        reason = TOO_FEW_SAMPLES if count < least else SINGULAR_DRIFT if (singular >> position) & 1 else flag
        variance = max(algebra.variances[position], 0.0)
        if reason != OK and reason != REGULARISED:
            variance = np.nan
        algebra.variances[position] = variance * 0.0
        solution.variances[target] = variance
        solution.counts[target] = count
        solution.flags[target] = reason
    for layer in range(values.shape[1]):
        for row in range(rows.blank):
            algebra.factors[row] = -values[samples[row], layer]
        for first in range(0, size, WIDTH):
            store(weights, (total, first), spread(0.0))
        subtract_rows(weights, total, weights, algebra.factors, 0, rows.blank, 0, size)
        for position in range(size):
            estimate = weights[total, position] + algebra.variances[position]
            solution.estimates[layer, targets[position]] = estimate


@step
def _note(samples: np.ndarray, rows: Rows, targets: np.ndarray, size: int, algebra: Algebra, noted: Weights) -> None:
    for position in range(size):
        place = 0
        for row in range(rows.blank):
            if algebra.weights[row, position] != 0 and place < noted.weights.shape[1]:
                noted.samples[targets[position], place] = samples[row]
                noted.weights[targets[position], place] = algebra.weights[row, position]
                place += 1
