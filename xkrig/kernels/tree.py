"""k-d trees that kernels can search. scipy's cannot be called without the GIL from compiled code."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel, step
from xkrig.kernels.lanes import WIDTH, lane, larger, load, smaller

LEAF = 24


class Forest(NamedTuple):
    """One tree for each of several subsets of the samples, in shared arrays."""

    points: np.ndarray  # (3, entry), in tree order
    samples: np.ndarray  # (entry,): the sample at each entry
    boxes: np.ndarray  # (node, 6): lower corner, upper corner
    links: np.ndarray  # (node, 3): first entry, stop, first of two children or 0; node t is tree t's root


def plant(points: np.ndarray, subsets: Sequence[np.ndarray]) -> Forest:
    """Trees over `points` (3, sample), one for each array of sample numbers."""
    samples = np.concatenate(subsets).astype(np.int64)
    stops = np.cumsum([len(subset) for subset in subsets])
    nodes = len(subsets) + samples.size // 5 + 64
    while True:
        entries = np.zeros((3, samples.size + WIDTH))
        np.take(points, samples, axis=1, out=entries[:, : samples.size], mode="clip")
        forest = Forest(entries, samples.copy(), np.empty((nodes, 6)), np.zeros((nodes, 3), np.int64))
        forest.links[: stops.size, 1] = stops
        forest.links[1 : stops.size, 0] = stops[:-1]
        if used := _grow(forest, stops.size):
            return forest._replace(boxes=forest.boxes[:used], links=forest.links[:used])
        nodes *= 3  # Tight clusters make for small leaves.


@step
def measure_box(points: np.ndarray, first: int, stop: int, box: np.ndarray, row: int) -> None:
    """Write the bounding box of a run of points into a row of `box`."""
    for axis in range(3):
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
        box[row, axis] = low
        box[row, axis + 3] = high


@inlined
def _swap(array: np.ndarray, one: Any, other: Any) -> None:
    array[one], array[other] = array[other], array[one]


@step
def halve(points: np.ndarray, labels: np.ndarray, first: int, stop: int, box: np.ndarray, row: int) -> int:
    """Split a run of points across the middle of its box's longest side; return where the second part starts."""
    axis = 0
    for other in range(1, 3):
        if box[row, other + 3] - box[row, other] > box[row, axis + 3] - box[row, axis]:
            axis = other
    cut = (box[row, axis] + box[row, axis + 3]) / 2
    middle = first
    for entry in range(first, stop):  # Swaps always, since a branch here is a coin toss.
        below = points[axis, entry] < cut
        _swap(points, (0, entry), (0, middle))
        _swap(points, (1, entry), (1, middle))
        _swap(points, (2, entry), (2, middle))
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
def box_gap(boxes: np.ndarray, node: int, x: float, y: float, z: float) -> float:
    """The squared distance from a point to the nearest place in a node's box."""
    dx = max(boxes[node, 0] - x, x - boxes[node, 3], 0.0)
    dy = max(boxes[node, 1] - y, y - boxes[node, 4], 0.0)
    dz = max(boxes[node, 2] - z, z - boxes[node, 5], 0.0)
    return dx * dx + dy * dy + dz * dz


@inlined
def box_reach(boxes: np.ndarray, node: int, x: float, y: float, z: float) -> float:
    """The distance from a point to the farthest place in a node's box."""
    dx = max(x - boxes[node, 0], boxes[node, 3] - x)
    dy = max(y - boxes[node, 1], boxes[node, 4] - y)
    dz = max(z - boxes[node, 2], boxes[node, 5] - z)
    return np.sqrt(dx * dx + dy * dy + dz * dz)
