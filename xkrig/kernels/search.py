"""Search a tree from one place: for its nearest samples, or for all that a tile around it might use."""

from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel, step
from xkrig.kernels.lanes import (
    WIDTH,
    aligned,
    bits,
    lane,
    load,
    lowest_bit,
    magnitude,
    padded,
    root,
    spread,
    store,
    where,
)
from xkrig.kernels.tree import LEAF, Forest, More, box_gap, box_reach, more_of, with_more

# Halving a box of float64 can go no deeper than this.
DEPTH = 6400
# Bounds are widened by this share, so that round-off never drops a sample.
MARGIN = 1e-9


class Search(NamedTuple):
    """A neighbourhood: the union of groups, each the nearest samples of one tree, within one sector."""

    forest: Forest
    groups: np.ndarray  # (group, 3): tree, how many samples, sector or -1
    edges: np.ndarray  # (sector + 1, 2): the normal, pointing clockwise, of each sector's first edge
    labels: np.ndarray  # (sample,): lets a query pass over some samples
    radius: float
    least: int
    smooth: bool
    paces: np.ndarray = np.empty(0)  # (tree,): by how much each has shrunk the last axis; none if they all agree
    anchored: int = -1  # The tree that is searched about each target's anchor, in place of its own time.


class Query(NamedTuple):
    """A place to search from. It stands for every target within `slack` of it."""

    x: float
    y: float
    z: float
    more: More
    slack: float
    skip_from: int  # Samples with labels from here...
    skip_stop: int  # ...up to here are passed over.


class Wedge(NamedTuple):
    """A sector: the side that `first` points to, less the side that `second` points to."""

    sector: int  # -1 for no limit
    first: tuple[float, float, float]
    second: tuple[float, float, float]
    sway: float  # How far the normals of a tile's targets differ from these: north turns on the globe.


class Found(NamedTuple):
    """Room for the outcome of a search."""

    entries: np.ndarray
    squares: np.ndarray  # squared distances
    ranks: np.ndarray
    pending: np.ndarray  # nodes yet to visit


def room_to_search(quota: int) -> Found:
    """An empty `Found` for groups of up to `quota` samples."""
    size = padded(4 * quota + 96 + LEAF + WIDTH)
    return Found(np.zeros(size, np.int64), aligned(size), aligned(size), np.empty(DEPTH, np.int64))


@inlined
def _normal(edges: np.ndarray, edge: int, axes: np.ndarray, target: int) -> tuple[float, float, float]:
    across, along = edges[edge, 0], edges[edge, 1]
    return (
        across * axes[target, 0] + along * axes[target, 3],
        across * axes[target, 1] + along * axes[target, 4],
        across * axes[target, 2] + along * axes[target, 5],
    )


@step
def wedge_at(edges: np.ndarray, sector: int, axes: np.ndarray, target: int, sway: float) -> Wedge:
    """A sector in the east and north `axes` of one target. A single row of axes serves all."""
    row, edge = min(target, axes.shape[0] - 1), max(sector, 0)
    return Wedge(sector, _normal(edges, edge, axes, row), _normal(edges, edge + 1, axes, row), sway)


@inlined
def side(normal: Any, dx: Any, dy: Any, dz: Any) -> Any:
    """How far a lag lies along a normal."""
    return dx * normal[0] + dy * normal[1] + dz * normal[2]


@inlined
def in_sector(sector: int, first: Any, second: Any) -> Any:
    """Whether lags lie in a sector, from their sides of its edges. A lag with no bearing is in sector 0."""
    unplaced = magnitude(first) + magnitude(second) <= (0.0 if sector == 0 else -1.0)
    return ((first >= 0.0) & (second < 0.0)) | unplaced


@inlined
def _box_outside(boxes: np.ndarray, node: int, query: Query, wedge: Wedge, sign: float) -> bool:
    """Whether a box misses a sector that has been widened (`sign` 1) or narrowed (-1) by the slack."""
    place = (query.x, query.y, query.z)
    most = least = 0.0
    for axis in range(3):
        low, high = boxes[node, 2 * axis] - place[axis], boxes[node, 2 * axis + 1] - place[axis]
        most += max(low * wedge.first[axis], high * wedge.first[axis])
        least += min(low * wedge.second[axis], high * wedge.second[axis])
    slack = sign * query.slack
    if sign > 0 and wedge.sway > 0:
        slack += wedge.sway * box_reach(boxes, node, query.x, query.y, query.z, query.more)
    return most < -slack or least > slack


@step
def _keep_nearest(samples: np.ndarray, found: Found, size: int, quota: int) -> float:
    """Cut the `size` entries found down to the `quota` nearest; return the last one's squared distance."""
    entries, squares, ranks = found.entries, found.squares, found.ranks
    for first in range(0, size, 2 * WIDTH):  # Counting who is nearer has no branches to mispredict.
        these, those = load(squares, first), load(squares, first + WIDTH)
        these_ranks = those_ranks = spread(0.0)
        for other in range(size):
            these_ranks += where(these > squares[other], 1.0, 0.0)
            those_ranks += where(those > squares[other], 1.0, 0.0)
        store(ranks, first, these_ranks)
        store(ranks, first + WIDTH, those_ranks)
    kept, bound = 0, 0.0
    for position in range(size):
        square, near = squares[position], ranks[position] < quota
        entries[kept] = entries[position]
        squares[kept] = square
        bound = max(bound, square * near)
        kept += near
    while kept > quota:  # A tie for the last place goes to the earlier sample.
        loser = -1
        for position in range(kept):
            if squares[position] == bound and (loser < 0 or samples[entries[position]] > samples[entries[loser]]):
                loser = position
        kept -= 1
        entries[loser], squares[loser] = entries[kept], squares[kept]
    return bound


@step
def nearest(search: Search, group: int, query: Query, wedge: Wedge, found: Found) -> tuple[int, float]:
    """Find a group's nearest samples, of those in the sector for every target that the query stands for.

    Returns their number, and the squared distance within which there are no others.
    """
    points, samples, boxes, links = (
        search.forest.points,
        search.forest.samples,
        search.forest.boxes,
        search.forest.links,
    )
    entries, squares, pending = found.entries, found.squares, found.pending
    quota = search.groups[group, 1]
    bound = (search.radius + query.slack) ** 2
    size, tidy_at, depth = 0, quota + quota // 2, 1
    pending[0] = search.groups[group, 0]
    while depth:
        depth -= 1
        node = pending[depth]
        if box_gap(boxes, node, query.x, query.y, query.z, query.more) > bound:
            continue
        if wedge.sector >= 0 and _box_outside(boxes, node, query, wedge, -1.0):
            continue
        child = links[node, 2]
        if child:
            gap = box_gap(boxes, child, query.x, query.y, query.z, query.more)
            swapped = box_gap(boxes, child + 1, query.x, query.y, query.z, query.more) < gap
            pending[depth] = child + 1 - swapped
            pending[depth + 1] = child + swapped
            depth += 2
            continue
        stop = links[node, 1]
        for first in range(links[node, 0], stop, WIDTH):
            dx, dy, dz = (
                load(points, (0, first)) - query.x,
                load(points, (1, first)) - query.y,
                load(points, (2, first)) - query.z,
            )
            lags = with_more(dx * dx + dy * dy + dz * dz, points, first, query.more)
            wanted = lags <= bound
            if wedge.sector >= 0:
                slack = root(lags) * wedge.sway + query.slack
                wanted &= in_sector(
                    wedge.sector, side(wedge.first, dx, dy, dz) - slack, side(wedge.second, dx, dy, dz) + slack
                )
            chosen = bits(wanted) & ((1 << min(stop - first, WIDTH)) - 1)
            if query.skip_from < query.skip_stop:
                for position in range(min(stop - first, WIDTH)):
                    if query.skip_from <= search.labels[samples[first + position]] < query.skip_stop:
                        chosen &= ~(1 << position)
            for position in range(WIDTH):
                entries[size] = first + position
                squares[size] = lane(lags, position)
                size += (chosen >> position) & 1
        if size >= tidy_at:
            bound, size, tidy_at = _keep_nearest(samples, found, size, quota), quota, 2 * quota
    if size >= quota:
        return quota, _keep_nearest(samples, found, size, quota)
    return size, bound


@step
def candidates(search: Search, group: int, query: Query, wedge: Wedge, found: Found, size: int, bound: float) -> int:
    """After `nearest`, find every sample that some target of the tile might use; -1 if they are too many.

    A sample s loses to a sample q at every target if |s|^2 - |q|^2 > 2 slack |s - q|. Far from the
    data, where the nearest samples lie close together, that is much tighter than the triangle inequality.
    """
    points, boxes, links = search.forest.points, search.forest.boxes, search.forest.links
    entries, squares, pending = found.entries, found.squares, found.pending
    x = y = z = u = v = girth = 0.0
    for position in range(size):
        entry = entries[position]
        own = more_of(points, entry)
        x, y, z, u, v = x + points[0, entry], y + points[1, entry], z + points[2, entry], u + own[0], v + own[1]
    count = max(size, 1)
    x, y, z, more = x / count, y / count, z / count, (u / count, v / count)
    for position in range(size):
        entry = entries[position]
        own = more_of(points, entry)
        square = (points[0, entry] - x) ** 2 + (points[1, entry] - y) ** 2 + (points[2, entry] - z) ** 2
        girth = max(girth, square + (own[0] - more[0]) ** 2 + (own[1] - more[1]) ** 2)
    twice = 2 * query.slack
    limit = (bound + twice * np.sqrt(girth)) * (1 + MARGIN) if size == search.groups[group, 1] else np.inf
    farthest = min(np.sqrt(bound) + twice, search.radius + query.slack) ** 2 * (1 + MARGIN)

    size, depth = 0, 1
    pending[0] = search.groups[group, 0]
    while depth:
        depth -= 1
        node = pending[depth]
        gap = box_gap(boxes, node, query.x, query.y, query.z, query.more)
        if gap > farthest or (gap > limit and gap > limit + twice * box_reach(boxes, node, x, y, z, more)):
            continue
        if wedge.sector >= 0 and _box_outside(boxes, node, query, wedge, 1.0):
            continue
        child = links[node, 2]
        if child:
            pending[depth] = child
            pending[depth + 1] = child + 1
            depth += 2
            continue
        if size + LEAF + 2 * WIDTH > entries.size:
            return -1
        stop = links[node, 1]
        for first in range(links[node, 0], stop, WIDTH):
            px, py, pz = load(points, (0, first)), load(points, (1, first)), load(points, (2, first))
            dx, dy, dz = px - query.x, py - query.y, pz - query.z
            lags = with_more(dx * dx + dy * dy + dz * dz, points, first, query.more)
            apart = root(
                with_more((px - x) * (px - x) + (py - y) * (py - y) + (pz - z) * (pz - z), points, first, more)
            )
            wanted = (lags <= farthest) & (lags <= apart * twice + limit)
            if wedge.sector >= 0:
                slack = root(lags) * wedge.sway + query.slack
                wanted &= (side(wedge.first, dx, dy, dz) + slack >= 0.0) & (side(wedge.second, dx, dy, dz) <= slack)
            chosen = bits(wanted) & ((1 << min(stop - first, WIDTH)) - 1)
            while chosen:
                position = lowest_bit(chosen)
                entries[size] = first + position
                squares[size] = lane(lags, position)
                size += 1
                chosen &= chosen - 1
    return size


def nearest_lists(search: Search, places: np.ndarray, axes: np.ndarray, skipped: np.ndarray) -> np.ndarray:
    """The samples (target, place in a group) that each target uses, with -1 where a group has too few.

    `skipped` (target, 2) holds the span of labels that each target passes over; it may be empty.
    """
    lists = np.full((places.shape[1], int(search.groups[:, 1].sum())), -1, np.int64)
    found = room_to_search(int(search.groups[:, 1].max()))
    _list_nearest(search, np.ascontiguousarray(places), axes, skipped, found, lists)
    return lists


@kernel
def _list_nearest(
    search: Search, places: np.ndarray, axes: np.ndarray, skipped: np.ndarray, found: Found, lists: np.ndarray
) -> None:
    for target in range(lists.shape[0]):
        span = (skipped[target, 0], skipped[target, 1]) if skipped.size else (0, 0)
        query = Query(
            places[0, target], places[1, target], places[2, target], more_of(places, target), 0.0, span[0], span[1]
        )
        start = 0
        for group in range(search.groups.shape[0]):
            wedge = wedge_at(search.edges, search.groups[group, 2], axes, target, 0.0)
            for position in range(nearest(search, group, query, wedge, found)[0]):
                lists[target, start + position] = search.forest.samples[found.entries[position]]
            start += search.groups[group, 1]
