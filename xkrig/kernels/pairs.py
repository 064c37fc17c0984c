"""Sum statistics of pairs of points by lag and direction, in one pass over a tree's leaves.

The pairs of two leaves fall in a few bins only. So their lags are worked out once, across SIMD lanes,
and each of those bins adds up its share in registers: no pair costs a branch or a scattered write.
"""

from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel, step
from xkrig.kernels.lanes import (
    WIDTH,
    add_product,
    aligned,
    bits,
    from_bits,
    lane,
    larger,
    load,
    magnitude,
    padded,
    root,
    smaller,
    spread,
    store,
    where,
)
from xkrig.kernels.search import DEPTH
from xkrig.kernels.tree import LEAF, Forest, more_of, with_more

# What a pair contributes. The first multiplies its differences in a and in b; the rest take a's tail and b's head.
DIFFERENCES, ROOT_DIFFERENCE, ABSOLUTE_DIFFERENCE, PRODUCT, SQUARED_DIFFERENCE = range(5)
_VECTORS = LEAF * padded(LEAF) // WIDTH


class Bins(NamedTuple):
    """Lag bins (lower, upper], both ascending, and cones of direction."""

    lower: np.ndarray
    upper: np.ndarray
    headings: np.ndarray  # (direction, 3): east, north, up; none for all directions together
    cosine: float  # of the cone's half-angle
    band: float  # the greatest squared distance from the cone's axis
    one_sided: bool  # Each pair is met both ways, and counts only along the heading.
    polar_stretch: float  # On the globe, as `Space` has it; 0 on a plane.


class Layers(NamedTuple):
    """Values in the tree's order, and the channels that sum over them."""

    values: np.ndarray  # (layer, entry), NaN where missing
    channels: np.ndarray  # (channel, 3): the first layers of a and of b, and how many are pooled
    statistic: int
    times: np.ndarray = np.empty(0)  # (entry,), if only pairs count whose time lag is within...
    spans: np.ndarray = np.empty((0, 2))  # ...(channel, 2): above the first, and up to the second


class _Room(NamedTuple):
    lags: np.ndarray  # (3, vector, WIDTH)
    distances: np.ndarray  # (vector, WIDTH)
    aimed: np.ndarray  # (direction, vector, WIDTH): the distances, or NaN outside the cone
    hit: np.ndarray  # (direction,)
    counts: np.ndarray  # (vector, WIDTH)
    terms: np.ndarray  # (vector, WIDTH)
    pending: np.ndarray


def sum_pairs(forest: Forest, leaves: np.ndarray, bins: Bins, layers: Layers) -> np.ndarray:
    """Sums (channel, direction, lag, 4) over the pairs whose tails are in `leaves`.

    The four are the count, the distance past the bin's lower edge, its square, and the statistic.
    """
    directions = max(len(bins.headings), 1)
    sums = np.zeros((len(layers.channels), directions, bins.lower.size, 4))
    distances, counts, terms = aligned(3, _VECTORS, WIDTH)
    room = _Room(
        aligned(3, _VECTORS, WIDTH),
        distances,
        aligned(directions, _VECTORS, WIDTH),
        np.ones(directions, np.int64),
        counts,
        terms,
        np.empty(DEPTH, np.int64),
    )
    _sum_pairs(forest, leaves, bins, layers, room, sums)
    return sums


@kernel
def _sum_pairs(forest: Forest, leaves: np.ndarray, bins: Bins, layers: Layers, room: _Room, sums: np.ndarray) -> None:
    boxes, links = forest.boxes, forest.links
    farthest = bins.upper[bins.upper.size - 1] ** 2
    for position in range(leaves.size):
        tails, depth = leaves[position], 1
        room.pending[0] = 0
        while depth:
            depth -= 1
            heads, gap = room.pending[depth], 0.0
            for axis in range(0, boxes.shape[1], 2):
                gap += (
                    max(boxes[heads, axis] - boxes[tails, axis + 1], boxes[tails, axis] - boxes[heads, axis + 1], 0.0)
                    ** 2
                )
            if gap > farthest or (links[heads, 1] <= links[tails, 0] and not bins.one_sided):
                continue
            if links[heads, 2]:
                room.pending[depth], room.pending[depth + 1] = links[heads, 2], links[heads, 2] + 1
                depth += 2
                continue
            spans = (links[tails, 0], links[tails, 1], links[heads, 0], links[heads, 1])
            vectors, least, most = _measure(forest.points, spans, bins, room)
            if most > bins.lower[0]:
                _aim(vectors, bins, room)
                for channel in range(layers.channels.shape[0]):
                    _contribute(spans, layers, channel, room)
                    _collect(vectors, least, most, bins, room, sums[channel])


@inlined
def _level(polar_stretch: float, middle: Any, dx: Any, dy: Any, dz: Any) -> Any:
    """A chord as east and north at its midpoint."""
    x, y, z = middle[0], middle[1], middle[2] * polar_stretch
    ring = root(x * x + y * y)
    outward, length = (x * dx + y * dy) / ring, root(ring * ring + z * z)
    return (x * dy - y * dx) / ring, (ring * dz - z * outward) / length


@step
def _measure(points: np.ndarray, spans: tuple[int, int, int, int], bins: Bins, room: _Room) -> tuple[int, float, float]:
    """The lags of all pairs of two leaves, NaN in unused lanes. Returns their vectors and extreme distances."""
    vector, least, most = 0, spread(np.inf), spread(0.0)
    once = spans[0] == spans[2] and not bins.one_sided
    for first in range(spans[2], spans[3], WIDTH):
        x, y, z = load(points, (0, first)), load(points, (1, first)), load(points, (2, first))
        filled = (1 << min(spans[3] - first, WIDTH)) - 1
        for tail in range(spans[0], spans[1]):
            dx, dy, dz = x - points[0, tail], y - points[1, tail], z - points[2, tail]
            used = filled & (-1 << max(tail + 1 - first, 0)) if once else filled
            square = with_more(dx * dx + dy * dy + dz * dz, points, first, more_of(points, tail))
            distance = where(from_bits(used), root(square), np.nan)
            least, most = smaller(distance, least), larger(distance, most)
            store(room.distances, (vector, 0), distance)
            if bins.polar_stretch > 0 and bins.headings.size:
                dx, dy = _level(
                    bins.polar_stretch, (x + points[0, tail], y + points[1, tail], z + points[2, tail]), dx, dy, dz
                )
                dz = load(points, (3, first)) - points[3, tail] if points.shape[0] > 3 else spread(0.0)
            store(room.lags, (0, vector, 0), dx)
            store(room.lags, (1, vector, 0), dy)
            store(room.lags, (2, vector, 0), dz)
            vector += 1
    nearest, farthest = np.inf, 0.0
    for position in range(WIDTH):
        nearest, farthest = min(nearest, lane(least, position)), max(farthest, lane(most, position))
    return vector, nearest, farthest


@step
def _aim(vectors: int, bins: Bins, room: _Room) -> None:
    """Sort the pairs into the cones, with no trigonometry."""
    for direction in range(bins.headings.shape[0]):
        east, north, up = (bins.headings[direction, 0], bins.headings[direction, 1], bins.headings[direction, 2])
        hit, floor = 0, (0.0 if bins.one_sided else -np.inf)
        for vector in range(vectors):
            dx, dy, dz = (
                load(room.lags, (0, vector, 0)),
                load(room.lags, (1, vector, 0)),
                load(room.lags, (2, vector, 0)),
            )
            along = add_product(add_product(dx * east, dy, north), dz, up)
            square = add_product(add_product(dx * dx, dy, dy), dz, dz)
            inside = (
                (along * along >= square * bins.cosine**2) & (square - along * along <= bins.band) & (along >= floor)
            )
            store(room.aimed, (direction, vector, 0), where(inside, load(room.distances, (vector, 0)), np.nan))
            hit |= bits(inside)
        room.hit[direction] = hit


@step
def _contribute(spans: tuple[int, int, int, int], layers: Layers, channel: int, room: _Room) -> None:
    """Each pair's count and statistic, summed over the pooled layers."""
    values, statistic = layers.values, layers.statistic
    for layer in range(layers.channels[channel, 2]):
        a, b, vector = layers.channels[channel, 0] + layer, layers.channels[channel, 1] + layer, 0
        for first in range(spans[2], spans[3], WIDTH):
            head_a, head_b = load(values, (a, first)), load(values, (b, first))
            for tail in range(spans[0], spans[1]):
                if statistic == DIFFERENCES:
                    term = (head_a - values[a, tail]) * (head_b - values[b, tail])
                elif statistic == PRODUCT:
                    term = head_b * values[a, tail]
                elif statistic == ROOT_DIFFERENCE:
                    term = root(magnitude(head_b - values[a, tail]))
                else:
                    term = magnitude(head_b - values[a, tail])
                    term = term * term if statistic == SQUARED_DIFFERENCE else term
                if layers.times.size:
                    lag = magnitude(load(layers.times, first) - layers.times[tail])
                    term = where((lag > layers.spans[channel, 0]) & (lag <= layers.spans[channel, 1]), term, np.nan)
                count, term = where(term <= term, 1.0, 0.0), where(term <= term, term, 0.0)
                if layer:
                    count, term = count + load(room.counts, (vector, 0)), term + load(room.terms, (vector, 0))
                store(room.counts, (vector, 0), count)
                store(room.terms, (vector, 0), term)
                vector += 1


@inlined
def _total(lanes: Any) -> float:
    total = 0.0
    for position in range(WIDTH):
        total += lane(lanes, position)
    return total


@step
def _collect(vectors: int, least: float, most: float, bins: Bins, room: _Room, sums: np.ndarray) -> None:
    start, stop = 0, bins.upper.size
    while start < stop:  # The first bin that reaches the nearest pair.
        middle = (start + stop) // 2
        start, stop = (middle + 1, stop) if bins.upper[middle] < least else (start, middle)
    for direction in range(sums.shape[0]):
        distances = room.aimed[direction] if bins.headings.size else room.distances
        for lag in range(start, bins.upper.size if room.hit[direction] else 0):
            lower, upper = bins.lower[lag], bins.upper[lag]
            if lower >= most:
                break
            pairs = past = squares = terms = spread(0.0)
            for vector in range(vectors):
                distance = load(distances, (vector, 0))
                inside = (distance > lower) & (distance <= upper)
                count, offset = (
                    where(inside, load(room.counts, (vector, 0)), 0.0),
                    where(inside, distance - lower, 0.0),
                )
                pairs, past = pairs + count, add_product(past, count, offset)
                squares = add_product(squares, count * offset, offset)
                terms += where(inside, load(room.terms, (vector, 0)), 0.0)
            for part, lanes in enumerate((pairs, past, squares, terms)):
                sums[direction, lag, part] += _total(lanes)
