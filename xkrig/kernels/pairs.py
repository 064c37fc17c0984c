"""Sum statistics of pairs of points by lag and direction, in one pass over a tree's leaves.

The pairs of two leaves fall in a few bins only. So their lags are worked out once, across SIMD lanes, and each of
those bins adds up its share in registers: no pair costs a branch or a scattered write. A pair's lag runs from its tail
to its head.
"""

from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel, step
from xkrig.kernels.lanes import (
    WIDTH,
    absolute,
    add_product,
    aligned_zeros,
    broadcast,
    from_bits,
    lane,
    load,
    maximum,
    minimum,
    round_up,
    sqrt,
    store,
    to_bits,
    where,
)
from xkrig.kernels.search import MAX_DEPTH
from xkrig.kernels.tree import LEAF_SIZE, Forest, add_extra_axes, extra_coordinates

# The statistic of a pair, for two variables a and b. DIFFERENCES is the pair's difference in a times that in b.
# The others combine a at the tail with b at the head.
DIFFERENCES, ROOT_DIFFERENCE, ABSOLUTE_DIFFERENCE, PRODUCT, SQUARED_DIFFERENCE = range(5)
_MAX_VECTORS = LEAF_SIZE * round_up(LEAF_SIZE) // WIDTH  # The most vectors that the pairs of two leaves fill.


class Bins(NamedTuple):
    """Lag bins (lower, upper], both ascending, and cones of direction."""

    lower: np.ndarray
    upper: np.ndarray
    headings: np.ndarray  # (direction, 3): east, north, up; none for all directions together
    cosine: float  # the cosine of a cone's half-angle
    squared_bandwidth: float  # the squared bandwidth: the greatest squared distance from a cone's axis
    one_sided: bool  # Each pair is met both ways, and counts only along the heading.
    polar_stretch: float  # on the globe, `Space.polar_stretch`; 0 on a plane


class PairValues(NamedTuple):
    """The values to pair, in the order of the tree's entries.

    A layer is one variable in one slice. A channel is one output: a couple of variables, pooled over some layers.
    """

    values: np.ndarray  # (layer, entry), NaN where missing
    channels: np.ndarray  # (channel, 3): the first layer of a, the first layer of b, and how many are pooled
    statistic: int
    times: np.ndarray = np.empty(0)  # (entry,); empty unless pairs are chosen by their time lag
    time_lag_ranges: np.ndarray = np.empty((0, 2))  # (channel, 2): the time lags (lower, upper] that count


class _Workspace(NamedTuple):
    """Work arrays for the pairs of two leaves, with a pair in each lane."""

    lags: np.ndarray  # (3, vector, WIDTH): east, north and up
    distances: np.ndarray  # (vector, WIDTH)
    cone_distances: np.ndarray  # (direction, vector, WIDTH): the distances, or NaN outside the cone
    occupied: np.ndarray  # (direction,): non-zero if any pair lies in the cone
    counts: np.ndarray  # (vector, WIDTH): the layers in which the pair has both values
    terms: np.ndarray  # (vector, WIDTH): the pair's statistic, summed over those layers
    pending: np.ndarray  # a stack of the nodes yet to visit


def sum_pairs(forest: Forest, leaves: np.ndarray, bins: Bins, layers: PairValues) -> np.ndarray:
    """Return sums (channel, direction, lag, 4) over the pairs whose tails are in the tree's nodes `leaves`.

    The four sums are of 1, of the distance past the bin's lower edge, of its square, and of the statistic.
    """
    directions = max(len(bins.headings), 1)
    sums = np.zeros((len(layers.channels), directions, bins.lower.size, 4))
    distances, counts, terms = aligned_zeros(3, _MAX_VECTORS, WIDTH)
    work = _Workspace(
        aligned_zeros(3, _MAX_VECTORS, WIDTH),
        distances,
        aligned_zeros(directions, _MAX_VECTORS, WIDTH),
        np.ones(directions, np.int64),
        counts,
        terms,
        np.empty(MAX_DEPTH, np.int64),
    )
    _sum_pairs(forest, leaves, bins, layers, work, sums)
    return sums


@kernel
def _sum_pairs(
    forest: Forest, leaves: np.ndarray, bins: Bins, layers: PairValues, work: _Workspace, sums: np.ndarray
) -> None:
    """Add to `sums` the pairs between each of `leaves` and every leaf within the greatest lag of it."""
    boxes, nodes = forest.boxes, forest.nodes
    max_squared_lag = bins.upper[bins.upper.size - 1] ** 2
    for position in range(leaves.size):
        tail_leaf, depth = leaves[position], 1
        work.pending[0] = 0
        while depth:
            depth -= 1
            head_node, squared_gap = work.pending[depth], 0.0
            for axis in range(0, boxes.shape[1], 2):
                squared_gap += (
                    max(
                        boxes[head_node, axis] - boxes[tail_leaf, axis + 1],
                        boxes[tail_leaf, axis] - boxes[head_node, axis + 1],
                        0.0,
                    )
                    ** 2
                )
            if squared_gap > max_squared_lag or (nodes[head_node, 1] <= nodes[tail_leaf, 0] and not bins.one_sided):
                continue
            if nodes[head_node, 2]:
                work.pending[depth], work.pending[depth + 1] = nodes[head_node, 2], nodes[head_node, 2] + 1
                depth += 2
                continue
            leaf_ranges = (nodes[tail_leaf, 0], nodes[tail_leaf, 1], nodes[head_node, 0], nodes[head_node, 1])
            vectors, nearest, farthest = _measure_pairs(forest.points, leaf_ranges, bins, work)
            if farthest > bins.lower[0]:
                _select_directions(vectors, bins, work)
                for channel in range(layers.channels.shape[0]):
                    _pair_statistics(leaf_ranges, layers, channel, work)
                    _add_to_bins(vectors, nearest, farthest, bins, work, sums[channel])


@inlined
def _east_and_north(polar_stretch: float, midpoint: Any, dx: Any, dy: Any, dz: Any) -> Any:
    """Return the east and north components of a chord of the globe, at its `midpoint` or any multiple of that."""
    x, y, z = midpoint[0], midpoint[1], midpoint[2] * polar_stretch
    axis_distance = sqrt(x * x + y * y)
    outward, length = (x * dx + y * dy) / axis_distance, sqrt(axis_distance * axis_distance + z * z)
    return (x * dy - y * dx) / axis_distance, (axis_distance * dz - z * outward) / length


@step
def _measure_pairs(
    points: np.ndarray, leaf_ranges: tuple[int, int, int, int], bins: Bins, work: _Workspace
) -> tuple[int, float, float]:
    """Write the lags and distances of all pairs of two leaves, with NaN distances in unused lanes.

    `leaf_ranges` holds the first entry and the stop of the tails, then of the heads. Returns the number of vectors,
    and the least and the greatest distance.
    """
    vector, minima, maxima = 0, broadcast(np.inf), broadcast(0.0)
    same_leaf = leaf_ranges[0] == leaf_ranges[2] and not bins.one_sided
    for first in range(leaf_ranges[2], leaf_ranges[3], WIDTH):
        x, y, z = load(points, (0, first)), load(points, (1, first)), load(points, (2, first))
        filled = (1 << min(leaf_ranges[3] - first, WIDTH)) - 1
        for tail in range(leaf_ranges[0], leaf_ranges[1]):
            dx, dy, dz = x - points[0, tail], y - points[1, tail], z - points[2, tail]
            used = filled & (-1 << max(tail + 1 - first, 0)) if same_leaf else filled
            squared = add_extra_axes(dx * dx + dy * dy + dz * dz, points, first, extra_coordinates(points, tail))
            distance = where(from_bits(used), sqrt(squared), np.nan)
            minima, maxima = minimum(distance, minima), maximum(distance, maxima)
            store(work.distances, (vector, 0), distance)
            if bins.polar_stretch > 0 and bins.headings.size:
                dx, dy = _east_and_north(
                    bins.polar_stretch, (x + points[0, tail], y + points[1, tail], z + points[2, tail]), dx, dy, dz
                )
                dz = load(points, (3, first)) - points[3, tail] if points.shape[0] > 3 else broadcast(0.0)
            store(work.lags, (0, vector, 0), dx)
            store(work.lags, (1, vector, 0), dy)
            store(work.lags, (2, vector, 0), dz)
            vector += 1
    nearest, farthest = np.inf, 0.0
    for position in range(WIDTH):
        nearest, farthest = min(nearest, lane(minima, position)), max(farthest, lane(maxima, position))
    return vector, nearest, farthest


@step
def _select_directions(vectors: int, bins: Bins, work: _Workspace) -> None:
    """Sort the pairs into the direction cones, with no trigonometry."""
    for direction in range(bins.headings.shape[0]):
        east, north, up = (bins.headings[direction, 0], bins.headings[direction, 1], bins.headings[direction, 2])
        occupied, floor = 0, (0.0 if bins.one_sided else -np.inf)
        for vector in range(vectors):
            dx = load(work.lags, (0, vector, 0))
            dy = load(work.lags, (1, vector, 0))
            dz = load(work.lags, (2, vector, 0))
            along = add_product(add_product(dx * east, dy, north), dz, up)
            squared = add_product(add_product(dx * dx, dy, dy), dz, dz)
            inside = (
                (along * along >= squared * bins.cosine**2)
                & (squared - along * along <= bins.squared_bandwidth)
                & (along >= floor)
            )
            store(work.cone_distances, (direction, vector, 0), where(inside, load(work.distances, (vector, 0)), np.nan))
            occupied |= to_bits(inside)
        work.occupied[direction] = occupied


@step
def _pair_statistics(
    leaf_ranges: tuple[int, int, int, int], layers: PairValues, channel: int, work: _Workspace
) -> None:
    """Write each pair's count and statistic for one channel, summed over its pooled layers."""
    values, statistic = layers.values, layers.statistic
    for layer in range(layers.channels[channel, 2]):
        a, b, vector = layers.channels[channel, 0] + layer, layers.channels[channel, 1] + layer, 0
        for first in range(leaf_ranges[2], leaf_ranges[3], WIDTH):
            head_a, head_b = load(values, (a, first)), load(values, (b, first))
            for tail in range(leaf_ranges[0], leaf_ranges[1]):
                if statistic == DIFFERENCES:
                    term = (head_a - values[a, tail]) * (head_b - values[b, tail])
                elif statistic == PRODUCT:
                    term = head_b * values[a, tail]
                elif statistic == ROOT_DIFFERENCE:
                    term = sqrt(absolute(head_b - values[a, tail]))
                else:
                    term = absolute(head_b - values[a, tail])
                    term = term * term if statistic == SQUARED_DIFFERENCE else term
                if layers.times.size:
                    lag = absolute(load(layers.times, first) - layers.times[tail])
                    term = where(
                        (lag > layers.time_lag_ranges[channel, 0]) & (lag <= layers.time_lag_ranges[channel, 1]),
                        term,
                        np.nan,
                    )
                # A missing value makes the term NaN, which fails the comparison with itself.
                count, term = where(term <= term, 1.0, 0.0), where(term <= term, term, 0.0)
                if layer:
                    count, term = count + load(work.counts, (vector, 0)), term + load(work.terms, (vector, 0))
                store(work.counts, (vector, 0), count)
                store(work.terms, (vector, 0), term)
                vector += 1


@inlined
def _sum_lanes(lanes: Any) -> float:
    total = 0.0
    for position in range(WIDTH):
        total += lane(lanes, position)
    return total


@step
def _add_to_bins(vectors: int, nearest: float, farthest: float, bins: Bins, work: _Workspace, sums: np.ndarray) -> None:
    """Add the pairs of two leaves to the `sums` (direction, lag, 4) of the bins between `nearest` and `farthest`."""
    start, stop = 0, bins.upper.size
    while start < stop:  # Bisect for the first bin that reaches the nearest pair.
        middle = (start + stop) // 2
        start, stop = (middle + 1, stop) if bins.upper[middle] < nearest else (start, middle)
    for direction in range(sums.shape[0]):
        distances = work.cone_distances[direction] if bins.headings.size else work.distances
        for lag in range(start, bins.upper.size if work.occupied[direction] else 0):
            lower, upper = bins.lower[lag], bins.upper[lag]
            if lower >= farthest:
                break
            pairs = offsets = squares = terms = broadcast(0.0)
            for vector in range(vectors):
                distance = load(distances, (vector, 0))
                inside = (distance > lower) & (distance <= upper)
                count = where(inside, load(work.counts, (vector, 0)), 0.0)
                offset = where(inside, distance - lower, 0.0)
                pairs, offsets = pairs + count, add_product(offsets, count, offset)
                squares = add_product(squares, count * offset, offset)
                terms += where(inside, load(work.terms, (vector, 0)), 0.0)
            for part, lanes in enumerate((pairs, offsets, squares, terms)):
                sums[direction, lag, part] += _sum_lanes(lanes)
