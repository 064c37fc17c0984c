"""k-d trees that kernels can search. scipy's cannot be called without the GIL from compiled code.

Points have three axes, which kernels keep in registers, and up to two extra axes, which they loop over.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel, step
from xkrig.kernels.lanes import WIDTH, lane, load, maximum, minimum

LEAF_SIZE = 24  # The most points in a leaf.
ExtraCoordinates = tuple[float, float]  # A point's coordinates on the fourth and fifth axes; 0 on one that it lacks.


class Forest(NamedTuple):
    """One k-d tree for each of several subsets of the samples, in shared arrays. Node t is the root of tree t.

    An entry is a position in the trees' order. A sample has one entry in each tree that holds it.
    """

    points: np.ndarray  # (axis, entry), padded by one vector
    samples: np.ndarray  # (entry,): the sample at each entry
    boxes: np.ndarray  # (node, 2 * axis): the lower and the upper edge along each axis
    nodes: np.ndarray  # (node, 3): the first entry, the stop, and the first of two children or 0 for a leaf


def build_forest(points: np.ndarray, subsets: Sequence[np.ndarray], time_scales: Sequence[float] = ()) -> Forest:
    """Build a tree over `points` (axis, sample) for each array of sample numbers in `subsets`.

    Any `time_scales` multiply the last axis, one for each tree.
    """
    samples = np.concatenate(subsets).astype(np.int64)
    stops = np.cumsum([len(subset) for subset in subsets])
    capacity = len(subsets) + samples.size // 5 + 64
    while True:
        entry_points = np.zeros((len(points), samples.size + WIDTH))
        np.take(points, samples, axis=1, out=entry_points[:, : samples.size], mode="clip")
        if len(time_scales):
            entry_points[-1, : samples.size] *= np.repeat(time_scales, np.diff(stops, prepend=0))
        forest = Forest(
            entry_points, samples.copy(), np.empty((capacity, 2 * len(points))), np.zeros((capacity, 3), np.int64)
        )
        forest.nodes[: stops.size, 1] = stops
        forest.nodes[1 : stops.size, 0] = stops[:-1]
        if node_count := _split_nodes(forest, stops.size):
            return forest._replace(boxes=forest.boxes[:node_count], nodes=forest.nodes[:node_count])
        capacity *= 3  # Tight clusters make for small leaves.


@step
def measure_box(points: np.ndarray, first: int, stop: int, box: np.ndarray, row: int) -> None:
    """Write the bounding box of the points from `first` to `stop` into a row of `box`."""
    for axis in range(points.shape[0]):
        low, high = np.inf, -np.inf
        if stop - first >= WIDTH:
            lows = highs = load(points, (axis, stop - WIDTH))
            for entry in range(first, stop - WIDTH, WIDTH):
                lows, highs = (minimum(lows, load(points, (axis, entry))), maximum(highs, load(points, (axis, entry))))
            for position in range(WIDTH):
                low, high = min(low, lane(lows, position)), max(high, lane(highs, position))
        else:
            for entry in range(first, stop):
                low, high = min(low, points[axis, entry]), max(high, points[axis, entry])
        box[row, 2 * axis] = low
        box[row, 2 * axis + 1] = high


@inlined
def box_length(box: np.ndarray, row: int, axis: int) -> float:
    """Return a box's length along an axis, or 0 if it has no such axis."""
    return box[row, 2 * axis + 1] - box[row, 2 * axis] if 2 * axis < box.shape[1] else 0.0


@inlined
def box_center(box: np.ndarray, row: int, axis: int) -> float:
    """Return a box's centre along an axis, or 0 if it has no such axis."""
    return (box[row, 2 * axis] + box[row, 2 * axis + 1]) / 2 if 2 * axis < box.shape[1] else 0.0


@inlined
def _swap(array: np.ndarray, one: Any, other: Any) -> None:
    array[one], array[other] = array[other], array[one]


@step
def split_points(points: np.ndarray, labels: np.ndarray, first: int, stop: int, box: np.ndarray, row: int) -> int:
    """Partition the points from `first` to `stop`, and their labels, at the middle of their box's longest side.

    Returns the index at which the second part starts.
    """
    axis = 0
    for other in range(1, points.shape[0]):
        if box_length(box, row, other) > box_length(box, row, axis):
            axis = other
    cut = box_center(box, row, axis)
    middle = first
    for entry in range(first, stop):  # Always swap, since the processor could not predict a branch here.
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
def _split_nodes(forest: Forest, roots: int) -> int:
    """Split nodes down to leaves. Returns the number of nodes, or 0 if the arrays cannot hold them."""
    node_count, node = roots, 0
    while node < node_count:
        first, stop = forest.nodes[node, 0], forest.nodes[node, 1]
        measure_box(forest.points, first, stop, forest.boxes, node)
        if stop - first > LEAF_SIZE:
            if node_count + 2 > forest.nodes.shape[0]:
                return 0
            middle = split_points(forest.points, forest.samples, first, stop, forest.boxes, node)
            forest.nodes[node, 2] = node_count
            forest.nodes[node_count, 0], forest.nodes[node_count, 1] = first, middle
            forest.nodes[node_count + 1, 0], forest.nodes[node_count + 1, 1] = middle, stop
            node_count += 2
        node += 1
    return node_count


@inlined
def squared_box_distance(boxes: np.ndarray, node: int, x: float, y: float, z: float, extra: ExtraCoordinates) -> float:
    """Return the squared distance from a point to the nearest location in a node's box."""
    dx = max(boxes[node, 0] - x, x - boxes[node, 1], 0.0)
    dy = max(boxes[node, 2] - y, y - boxes[node, 3], 0.0)
    dz = max(boxes[node, 4] - z, z - boxes[node, 5], 0.0)
    total = dx * dx + dy * dy + dz * dz
    for edge in range(6, boxes.shape[1], 2):
        coordinate = extra[0] if edge == 6 else extra[1]
        total += max(boxes[node, edge] - coordinate, coordinate - boxes[node, edge + 1], 0.0) ** 2
    return total


@inlined
def farthest_box_distance(boxes: np.ndarray, node: int, x: float, y: float, z: float, extra: ExtraCoordinates) -> float:
    """Return the distance from a point to the farthest corner of a node's box."""
    dx = max(x - boxes[node, 0], boxes[node, 1] - x)
    dy = max(y - boxes[node, 2], boxes[node, 3] - y)
    dz = max(z - boxes[node, 4], boxes[node, 5] - z)
    total = dx * dx + dy * dy + dz * dz
    for edge in range(6, boxes.shape[1], 2):
        coordinate = extra[0] if edge == 6 else extra[1]
        total += max(coordinate - boxes[node, edge], boxes[node, edge + 1] - coordinate) ** 2
    return np.sqrt(total)


@inlined
def add_extra_axes(squares: Any, points: np.ndarray, first: int, extra: ExtraCoordinates) -> Any:
    """Add the extra axes' parts to the squared distances between one point and the vector of points at `first`."""
    for axis in range(3, points.shape[0]):
        lag = load(points, (axis, first)) - (extra[0] if axis == 3 else extra[1])
        squares = squares + lag * lag
    return squares


@inlined
def extra_coordinates(points: np.ndarray, point: int) -> ExtraCoordinates:
    """Return a point's coordinates on the fourth and fifth axes, with 0 for an axis that it lacks."""
    return points[3, point] if points.shape[0] > 3 else 0.0, points[4, point] if points.shape[0] > 4 else 0.0
