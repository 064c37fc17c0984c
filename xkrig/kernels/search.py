"""Search the trees around one location: for its nearest samples, or for all that a tile of targets there might use."""

from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel, step
from xkrig.kernels.lanes import (
    WIDTH,
    absolute,
    aligned_zeros,
    broadcast,
    lane,
    load,
    lowest_bit,
    round_up,
    sqrt,
    store,
    to_bits,
    where,
)
from xkrig.kernels.tree import (
    LEAF_SIZE,
    ExtraCoordinates,
    Forest,
    add_extra_axes,
    extra_coordinates,
    farthest_box_distance,
    squared_box_distance,
)

# The size of a stack of nodes. Halving a box of float64 can go no deeper than this.
MAX_DEPTH = 6400
# Bounds are widened by this share, so that round-off never drops a sample.
MARGIN = 1e-9


class Search(NamedTuple):
    """A search neighbourhood. A target's neighbours are the union of some groups.

    Each group is the nearest samples in one tree, and perhaps within one sector.
    """

    forest: Forest
    groups: np.ndarray  # (group, 3): the tree, the number of samples, and the sector or -1
    sector_normals: np.ndarray  # (sector + 1, 2): the normal, pointing clockwise, of each sector's first edge
    labels: np.ndarray  # (sample,): the labels by which a query excludes samples
    radius: float  # the greatest distance of a neighbour
    min_samples: int  # the fewest neighbours with which a target is kriged
    smooth: bool  # whether weights fade out towards the edge of the neighbourhood
    time_scales: np.ndarray = np.empty(0)  # (tree,): the factor on each tree's last axis, the time; empty if all agree
    anchored_tree: int = -1  # the tree that is searched at each target's anchor time instead of its true time, or -1


class Query(NamedTuple):
    """A location to search from. It stands for every target within the distance `slack` of it."""

    x: float
    y: float
    z: float
    extra: ExtraCoordinates
    slack: float
    skip_from: int  # Samples whose labels are in range(skip_from, skip_stop) are excluded.
    skip_stop: int


class Wedge(NamedTuple):
    """A search sector: the half-space that the normal `first` points into, less the one that `second` points into."""

    sector: int  # -1 for all directions
    first: tuple[float, float, float]
    second: tuple[float, float, float]
    normal_spread: float  # how far the normals at a tile's targets differ from these, since north turns on the globe


class Matches(NamedTuple):
    """Work arrays for the samples that a search finds."""

    entries: np.ndarray  # each sample's entry in the forest
    squared_distances: np.ndarray  # squared distances from the query
    ranks: np.ndarray  # how many of the others are nearer
    pending: np.ndarray  # a stack of the nodes yet to visit


def allocate_matches(quota: int) -> Matches:
    """Allocate `Matches` for groups of up to `quota` samples."""
    size = round_up(4 * quota + 96 + LEAF_SIZE + WIDTH)
    return Matches(np.zeros(size, np.int64), aligned_zeros(size), aligned_zeros(size), np.empty(MAX_DEPTH, np.int64))


@inlined
def _edge_normal(edges: np.ndarray, edge: int, axes: np.ndarray, target: int) -> tuple[float, float, float]:
    """Return the normal of a sector's edge in three dimensions, from one target's two `axes`."""
    across, along = edges[edge, 0], edges[edge, 1]
    return (
        across * axes[target, 0] + along * axes[target, 3],
        across * axes[target, 1] + along * axes[target, 4],
        across * axes[target, 2] + along * axes[target, 5],
    )


@step
def wedge_at(edges: np.ndarray, sector: int, axes: np.ndarray, target: int, normal_spread: float) -> Wedge:
    """Return a sector as it lies at one target, from `axes` (target, 6). A single row of axes serves all targets."""
    row, edge = min(target, axes.shape[0] - 1), max(sector, 0)
    return Wedge(sector, _edge_normal(edges, edge, axes, row), _edge_normal(edges, edge + 1, axes, row), normal_spread)


@inlined
def along_normal(normal: Any, dx: Any, dy: Any, dz: Any) -> Any:
    """Return the component of a lag along a normal."""
    return dx * normal[0] + dy * normal[1] + dz * normal[2]


@inlined
def in_sector(sector: int, first: Any, second: Any) -> Any:
    """Return which lags lie in a sector, from their components along its normals. With no bearing, that is sector 0."""
    no_bearing = absolute(first) + absolute(second) <= (0.0 if sector == 0 else -1.0)
    return ((first >= 0.0) & (second < 0.0)) | no_bearing


@inlined
def _box_misses_sector(boxes: np.ndarray, node: int, query: Query, wedge: Wedge, sign: float) -> bool:
    """Return whether a node's box misses a sector that is widened (`sign` 1) or narrowed (-1) by the query's slack."""
    center = (query.x, query.y, query.z)
    max_along_first = min_along_second = 0.0
    for axis in range(3):
        low, high = boxes[node, 2 * axis] - center[axis], boxes[node, 2 * axis + 1] - center[axis]
        max_along_first += max(low * wedge.first[axis], high * wedge.first[axis])
        min_along_second += min(low * wedge.second[axis], high * wedge.second[axis])
    slack = sign * query.slack
    if sign > 0 and wedge.normal_spread > 0:
        slack += wedge.normal_spread * farthest_box_distance(boxes, node, query.x, query.y, query.z, query.extra)
    return max_along_first < -slack or min_along_second > slack


@step
def _keep_nearest(samples: np.ndarray, matches: Matches, size: int, quota: int) -> float:
    """Cut `size` matches down to the `quota` nearest, and return the squared distance of the farthest of those."""
    entries, squared_distances, ranks = matches.entries, matches.squared_distances, matches.ranks
    for first in range(0, size, 2 * WIDTH):  # Ranking by counting has no branches to mispredict.
        left, right = load(squared_distances, first), load(squared_distances, first + WIDTH)
        left_ranks = right_ranks = broadcast(0.0)
        for other in range(size):
            left_ranks += where(left > squared_distances[other], 1.0, 0.0)
            right_ranks += where(right > squared_distances[other], 1.0, 0.0)
        store(ranks, first, left_ranks)
        store(ranks, first + WIDTH, right_ranks)
    kept, bound = 0, 0.0
    for position in range(size):
        squared, near = squared_distances[position], ranks[position] < quota
        entries[kept] = entries[position]
        squared_distances[kept] = squared
        bound = max(bound, squared * near)
        kept += near
    while kept > quota:  # A tie for the last place goes to the earlier sample.
        dropped = -1
        for position in range(kept):
            if squared_distances[position] == bound and (
                dropped < 0 or samples[entries[position]] > samples[entries[dropped]]
            ):
                dropped = position
        kept -= 1
        entries[dropped], squared_distances[dropped] = entries[kept], squared_distances[kept]
    return bound


@step
def find_nearest(search: Search, group: int, query: Query, wedge: Wedge, matches: Matches) -> tuple[int, float]:
    """Put a group's nearest samples into `matches`, of those in the sector for every target that the query stands for.

    Returns their number, and the squared distance within which there are no others.
    """
    points = search.forest.points
    samples = search.forest.samples
    boxes = search.forest.boxes
    nodes = search.forest.nodes
    entries, squared_distances, pending = matches.entries, matches.squared_distances, matches.pending
    quota = search.groups[group, 1]
    bound = (search.radius + query.slack) ** 2
    size, prune_at, depth = 0, quota + quota // 2, 1
    pending[0] = search.groups[group, 0]
    while depth:
        depth -= 1
        node = pending[depth]
        if squared_box_distance(boxes, node, query.x, query.y, query.z, query.extra) > bound:
            continue
        if wedge.sector >= 0 and _box_misses_sector(boxes, node, query, wedge, -1.0):
            continue
        child = nodes[node, 2]
        if child:
            gap = squared_box_distance(boxes, child, query.x, query.y, query.z, query.extra)
            swapped = squared_box_distance(boxes, child + 1, query.x, query.y, query.z, query.extra) < gap
            pending[depth] = child + 1 - swapped
            pending[depth + 1] = child + swapped
            depth += 2
            continue
        stop = nodes[node, 1]
        for first in range(nodes[node, 0], stop, WIDTH):
            dx = load(points, (0, first)) - query.x
            dy = load(points, (1, first)) - query.y
            dz = load(points, (2, first)) - query.z
            squared = add_extra_axes(dx * dx + dy * dy + dz * dz, points, first, query.extra)
            accepted = squared <= bound
            if wedge.sector >= 0:
                slack = sqrt(squared) * wedge.normal_spread + query.slack
                accepted &= in_sector(
                    wedge.sector,
                    along_normal(wedge.first, dx, dy, dz) - slack,
                    along_normal(wedge.second, dx, dy, dz) + slack,
                )
            chosen = to_bits(accepted) & ((1 << min(stop - first, WIDTH)) - 1)
            if query.skip_from < query.skip_stop:
                for position in range(min(stop - first, WIDTH)):
                    if query.skip_from <= search.labels[samples[first + position]] < query.skip_stop:
                        chosen &= ~(1 << position)
            for position in range(WIDTH):  # A lane that is not chosen is overwritten by the next.
                entries[size] = first + position
                squared_distances[size] = lane(squared, position)
                size += (chosen >> position) & 1
        if size >= prune_at:
            bound, size, prune_at = _keep_nearest(samples, matches, size, quota), quota, 2 * quota
    if size >= quota:
        return quota, _keep_nearest(samples, matches, size, quota)
    return size, bound


@step
def find_candidates(
    search: Search, group: int, query: Query, wedge: Wedge, matches: Matches, size: int, bound: float
) -> int:
    """Replace the `size` matches of `find_nearest` by every sample that some target of the tile might use.

    Returns their number, or -1 if they are too many. With positions measured from the query, a sample s is farther
    than a sample q from every target if |s|^2 - |q|^2 > 2 slack |s - q|. Far from the data, where the nearest samples
    lie close together, that is much tighter than the triangle inequality.
    """
    points, boxes, nodes = search.forest.points, search.forest.boxes, search.forest.nodes
    entries, squared_distances, pending = matches.entries, matches.squared_distances, matches.pending
    x = y = z = u = v = squared_spread = 0.0  # The centroid of the nearest samples, and their radius about it.
    for position in range(size):
        entry = entries[position]
        extra = extra_coordinates(points, entry)
        x, y, z, u, v = x + points[0, entry], y + points[1, entry], z + points[2, entry], u + extra[0], v + extra[1]
    count = max(size, 1)
    x, y, z, mean_extra = x / count, y / count, z / count, (u / count, v / count)
    for position in range(size):
        entry = entries[position]
        extra = extra_coordinates(points, entry)
        squared_offset = (points[0, entry] - x) ** 2 + (points[1, entry] - y) ** 2 + (points[2, entry] - z) ** 2
        squared_spread = max(
            squared_spread, squared_offset + (extra[0] - mean_extra[0]) ** 2 + (extra[1] - mean_extra[1]) ** 2
        )
    diameter = 2 * query.slack
    limit = (bound + diameter * np.sqrt(squared_spread)) * (1 + MARGIN) if size == search.groups[group, 1] else np.inf
    farthest = min(np.sqrt(bound) + diameter, search.radius + query.slack) ** 2 * (1 + MARGIN)

    size, depth = 0, 1
    pending[0] = search.groups[group, 0]
    while depth:
        depth -= 1
        node = pending[depth]
        gap = squared_box_distance(boxes, node, query.x, query.y, query.z, query.extra)
        if gap > farthest or (
            gap > limit and gap > limit + diameter * farthest_box_distance(boxes, node, x, y, z, mean_extra)
        ):
            continue
        if wedge.sector >= 0 and _box_misses_sector(boxes, node, query, wedge, 1.0):
            continue
        child = nodes[node, 2]
        if child:
            pending[depth] = child
            pending[depth + 1] = child + 1
            depth += 2
            continue
        if size + LEAF_SIZE + 2 * WIDTH > entries.size:
            return -1
        stop = nodes[node, 1]
        for first in range(nodes[node, 0], stop, WIDTH):
            px, py, pz = load(points, (0, first)), load(points, (1, first)), load(points, (2, first))
            dx, dy, dz = px - query.x, py - query.y, pz - query.z
            squared = add_extra_axes(dx * dx + dy * dy + dz * dz, points, first, query.extra)
            from_centroid = sqrt(
                add_extra_axes(
                    (px - x) * (px - x) + (py - y) * (py - y) + (pz - z) * (pz - z), points, first, mean_extra
                )
            )
            accepted = (squared <= farthest) & (squared <= from_centroid * diameter + limit)
            if wedge.sector >= 0:
                slack = sqrt(squared) * wedge.normal_spread + query.slack
                accepted &= (along_normal(wedge.first, dx, dy, dz) + slack >= 0.0) & (
                    along_normal(wedge.second, dx, dy, dz) <= slack
                )
            chosen = to_bits(accepted) & ((1 << min(stop - first, WIDTH)) - 1)
            while chosen:
                position = lowest_bit(chosen)
                entries[size] = first + position
                squared_distances[size] = lane(squared, position)
                size += 1
                chosen &= chosen - 1
    return size


def list_neighbors(search: Search, points: np.ndarray, axes: np.ndarray, excluded: np.ndarray) -> np.ndarray:
    """Return the neighbours (target, neighbour) of `points` (axis, target), with -1 where a group has too few.

    They come group by group, in no order within a group. `axes` (target or 1, 6) orients the sectors. `excluded`
    (target, 2) holds the range of labels that each target may not use; it may be empty.
    """
    neighbors = np.full((points.shape[1], int(search.groups[:, 1].sum())), -1, np.int64)
    matches = allocate_matches(int(search.groups[:, 1].max()))
    _list_nearest(search, np.ascontiguousarray(points), axes, excluded, matches, neighbors)
    return neighbors


@kernel
def _list_nearest(
    search: Search, points: np.ndarray, axes: np.ndarray, excluded: np.ndarray, matches: Matches, neighbors: np.ndarray
) -> None:
    """Fill `neighbors` with each target's nearest samples in each group."""
    for target in range(neighbors.shape[0]):
        span = (excluded[target, 0], excluded[target, 1]) if excluded.size else (0, 0)
        query = Query(
            points[0, target],
            points[1, target],
            points[2, target],
            extra_coordinates(points, target),
            0.0,
            span[0],
            span[1],
        )
        start = 0
        for group in range(search.groups.shape[0]):
            wedge = wedge_at(search.sector_normals, search.groups[group, 2], axes, target, 0.0)
            for position in range(find_nearest(search, group, query, wedge, matches)[0]):
                neighbors[target, start + position] = search.forest.samples[matches.entries[position]]
            start += search.groups[group, 1]
