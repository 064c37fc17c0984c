"""k-d trees that kernels can search. scipy's cannot be called without the GIL from compiled code.

Points have three axes, which kernels keep in registers, and up to two more, which they loop over.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel, step
from xkrig.kernels.lanes import WIDTH, lane, larger, load, smaller

LEAF = 24
More = tuple[float, float]  # A place along any further axes.


class Forest(NamedTuple):
    """One tree for each of several subsets of the samples, in shared arrays."""

    points: np.ndarray  # (axis, entry), in tree order
    samples: np.ndarray  # (entry,): the sample at each entry
    boxes: np.ndarray  # (node, 2 * axis): the lower and the upper edge along each axis
    links: np.ndarray  # (node, 3): first entry, stop, first of two children or 0; node t is tree t's root


def plant(points: np.ndarray, subsets: Sequence[np.ndarray], paces: Sequence[float] = ()) -> Forest:
    """Trees over `points` (axis, sample), one for each array of sample numbers. Any `paces` scale their last axis."""
    samples = np.concatenate(subsets).astype(np.int64)
    stops = np.cumsum([len(subset) for subset in subsets])
    nodes = len(subsets) + samples.size // 5 + 64
    while True:
        entries = np.zeros((len(points), samples.size + WIDTH))
        np.take(points, samples, axis=1, out=entries[:, : samples.size], mode="clip")
        if len(paces):
            entries[-1, : samples.size] *= np.repeat(paces, np.diff(stops, prepend=0))
        forest = Forest(entries, samples.copy(), np.empty((nodes, 2 * len(points))), np.zeros((nodes, 3), np.int64))
        forest.links[: stops.size, 1] = stops
        forest.links[1 : stops.size, 0] = stops[:-1]
        if used := _grow(forest, stops.size):
            return forest._replace(boxes=forest.boxes[:used], links=forest.links[:used])
        nodes *= 3  # Tight clusters make for small leaves.


@step
def measure_box(points: np.ndarray, first: int, stop: int, box: np.ndarray, row: int) -> None:
    """Write the bounding box of a run of points into a row of `box`."""
    for axis in range(points.shape[0]):
        low, high = np.inf, -np.inf
        if stop - first >= WIDTH:
            lows = highs = load(points, (axis, stop - WIDTH))
            for entry in range(first, stop - WIDTH, WIDTH):
                lows, highs = (smaller(lows, load(points, (axis, entry))), larger(highs, load(points, (axis, entry))))
            for position in range(WIDTH):
                low, high = min(low, lane(lows, position)), max(high, lane(highs, position))
        else:
            for entry in range(first, stop):
                low, high = min(low, points[axis, entry]), max(high, points[axis, entry])
        box[row, 2 * axis] = low
        box[row, 2 * axis + 1] = high


@inlined
def side_of(box: np.ndarray, row: int, axis: int) -> float:
    """A box's length along an axis; 0 along one that it lacks."""
    return box[row, 2 * axis + 1] - box[row, 2 * axis] if 2 * axis < box.shape[1] else 0.0


@inlined
def middle_of(box: np.ndarray, row: int, axis: int) -> float:
    """Likewise, its middle."""
    return (box[row, 2 * axis] + box[row, 2 * axis + 1]) / 2 if 2 * axis < box.shape[1] else 0.0


@inlined
def _swap(array: np.ndarray, one: Any, other: Any) -> None:
    array[one], array[other] = array[other], array[one]


@step
def halve(points: np.ndarray, labels: np.ndarray, first: int, stop: int, box: np.ndarray, row: int) -> int:
    """Split a run of points across the middle of its box's longest side; return where the second part starts."""
    axis = 0
    for other in range(1, points.shape[0]):
        if side_of(box, row, other) > side_of(box, row, axis):
            axis = other
    cut = middle_of(box, row, axis)
    middle = first
    for entry in range(first, stop):  # Swaps always, since a branch here is a coin toss.
        below = points[axis, entry] < cut
        _swap(points, (0, entry), (0, middle))
        _swap(points, (1, entry), (1, middle))
        _swap(points, (2, entry), (2, middle))
        for other in range(3, points.shape[0]):
            _swap(points, (other, entry), (other, middle))
        _swap(labels, entry, middle)
        middle += below
    return middle if first < middle < stop else (first + stop) // 2


@kernel
def _grow(forest: Forest, roots: int) -> int:
    """Split nodes down to leaves. Returns the number of nodes, or 0 if the arrays cannot hold them."""
    used, node = roots, 0
    while node < used:
        first, stop = forest.links[node, 0], forest.links[node, 1]
        measure_box(forest.points, first, stop, forest.boxes, node)
        if stop - first > LEAF:
            if used + 2 > forest.links.shape[0]:
                return 0
            middle = halve(forest.points, forest.samples, first, stop, forest.boxes, node)
            forest.links[node, 2] = used
            forest.links[used, 0], forest.links[used, 1] = first, middle
            forest.links[used + 1, 0], forest.links[used + 1, 1] = middle, stop
            used += 2
        node += 1
    return used


@inlined
def box_gap(boxes: np.ndarray, node: int, x: float, y: float, z: float, more: More) -> float:
    """The squared distance from a point to the nearest place in a node's box."""
    dx = max(boxes[node, 0] - x, x - boxes[node, 1], 0.0)
    dy = max(boxes[node, 2] - y, y - boxes[node, 3], 0.0)
    dz = max(boxes[node, 4] - z, z - boxes[node, 5], 0.0)
    total = dx * dx + dy * dy + dz * dz
    for edge in range(6, boxes.shape[1], 2):
        place = more[0] if edge == 6 else more[1]
        total += max(boxes[node, edge] - place, place - boxes[node, edge + 1], 0.0) ** 2
    return total


@inlined
def box_reach(boxes: np.ndarray, node: int, x: float, y: float, z: float, more: More) -> float:
    """The distance from a point to the farthest place in a node's box."""
    dx = max(x - boxes[node, 0], boxes[node, 1] - x)
    dy = max(y - boxes[node, 2], boxes[node, 3] - y)
    dz = max(z - boxes[node, 4], boxes[node, 5] - z)
    total = dx * dx + dy * dy + dz * dz
    for edge in range(6, boxes.shape[1], 2):
        place = more[0] if edge == 6 else more[1]
        total += max(place - boxes[node, edge], boxes[node, edge + 1] - place) ** 2
    return np.sqrt(total)


@inlined
def with_more(squares: Any, points: np.ndarray, first: int, more: More) -> Any:
    """Squared distances to the points from `first` on, with their parts along any further axes added."""
    for axis in range(3, points.shape[0]):
        lag = load(points, (axis, first)) - (more[0] if axis == 3 else more[1])
        squares = squares + lag * lag
    return squares


@inlined
def more_of(points: np.ndarray, point: int) -> More:
    """A point's place along any further axes."""
    return points[3, point] if points.shape[0] > 3 else 0.0, points[4, point] if points.shape[0] > 4 else 0.0
