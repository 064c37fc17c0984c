"""Choose the exact neighbours of every target in a tile, from one search for the whole tile."""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, step
from xkrig.kernels.lanes import (
    WIDTH,
    aligned,
    bits,
    from_bits,
    larger,
    load,
    magnitude,
    root,
    smaller,
    spread,
    store,
    where,
)
from xkrig.kernels.search import (
    MARGIN,
    Found,
    Query,
    Search,
    Wedge,
    candidates,
    in_sector,
    nearest,
    room_to_search,
    side,
    wedge_at,
)
from xkrig.kernels.tree import measure_box, middle_of, more_of, side_of, with_more

TILE = 64  # Targets in a tile: one for each bit of an integer.
# A tile wider than this share of its neighbourhood's radius has too little in common to be worth it.
WIDEST = 0.4
# In a smooth neighbourhood, this inner share of the area keeps its full weight.
_CORE = 0.5


class Tile(NamedTuple):
    """Nearby targets, in the coordinates of the search."""

    targets: np.ndarray  # (TILE,): their numbers, the last one repeated to fill the lanes
    points: np.ndarray  # (axis, TILE)
    box: np.ndarray  # (1, 2 * axis)
    normals: np.ndarray  # (6, TILE): each target's own edges of one sector
    times: np.ndarray  # (TILE,): the last axis of `points`, before a tree's pace has shrunk it


class Choice(NamedTuple):
    """The samples that a tile's targets use."""

    samples: np.ndarray  # (slot,)
    users: np.ndarray  # (slot,): a bit for each target that uses the sample
    entries: np.ndarray  # (slot,): its place in the forest
    fades: np.ndarray  # (slot, TILE): how much noise hides it from each target
    slots: np.ndarray  # (sample,): where a sample was last put
    found: Found
    places: np.ndarray  # (6, candidate): x, y, z, 1 if it is in every target's sector, and any further axes
    doubtful: np.ndarray  # (candidate,): entries that only some targets may use
    lags: np.ndarray  # (candidate, WIDTH)


def room_to_choose(search: Search) -> tuple[Tile, Choice]:
    """An empty `Tile` and `Choice`."""
    slots = 2 * int(search.groups[:, 1].sum()) + 32
    found = room_to_search(int(search.groups[:, 1].max()))
    size = found.entries.size
    axes = len(search.forest.points)
    tile = Tile(np.zeros(TILE, np.int64), aligned(axes, TILE), aligned(1, 2 * axes), aligned(6, TILE), aligned(TILE))
    samples, users, entries = np.zeros((3, slots + 1), np.int64)
    fades = aligned(slots if search.smooth else 1, TILE)
    seen = np.zeros(search.labels.size if len(search.groups) > 1 else 0, np.int32)
    return tile, Choice(
        samples, users, entries, fades, seen, found, aligned(6, size), np.zeros(size, np.int64), aligned(size, WIDTH)
    )


@inlined
def all_of(targets: int) -> int:
    """The integer with a bit for each of so many targets."""
    return -1 if targets == TILE else (1 << targets) - 1


@inlined
def _record(choice: Choice, used: int, sample: int, entry: int, users: int) -> int:
    """Add users to a sample's slot, and return the number of slots. The last one catches overflow."""
    slot = min(used, choice.samples.size - 1)
    if choice.slots.size:  # Groups may share samples.
        earlier = choice.slots[sample]
        if earlier < slot and choice.samples[earlier] == sample:
            choice.users[earlier] = choice.users[earlier] | users
            return used
        choice.slots[sample] = slot
    choice.samples[slot] = sample
    choice.entries[slot] = entry
    choice.users[slot] = users
    return used + 1


@step
def _sort_out(
    search: Search, quota: int, query: Query, wedge: Wedge, box: np.ndarray, choice: Choice, size: int
) -> tuple[int, int]:
    """Keep the candidates that all targets use, list those in doubt by sample order, and drop the rest."""
    points, samples = search.forest.points, search.forest.samples
    entries, squares = choice.found.entries, choice.found.squares
    places, doubtful = choice.places, choice.doubtful
    for position in range(size):
        entry = entries[position]
        places[0, position] = points[0, entry] - query.x
        places[1, position] = points[1, entry] - query.y
        places[2, position] = points[2, entry] - query.z
        for axis in range(3, points.shape[0]):
            places[axis + 1, position] = points[axis, entry] - query.more[axis - 3]
    for first in range(0, size, WIDTH):
        eligible = spread(1.0)
        if wedge.sector >= 0:
            x, y, z = load(places, (0, first)), load(places, (1, first)), load(places, (2, first))
            slack = root(load(squares, first)) * wedge.sway + query.slack
            eligible = where(
                (side(wedge.first, x, y, z) > slack) & (side(wedge.second, x, y, z) + slack < 0.0), 1.0, 0.0
            )
        store(places, (3, first), eligible)

    # Across the tile, the difference of two samples' squared distances moves by no more than `swing`.
    grain = 4e-16 * (abs(query.x) + abs(query.y) + abs(query.z) + abs(query.more[0]) + abs(query.more[1]))
    wide, deep, high = side_of(box, 0, 0) + grain, side_of(box, 0, 1) + grain, side_of(box, 0, 2) + grain
    sure = doubts = 0
    for first in range(0, size, WIDTH):
        x, y, z = load(places, (0, first)), load(places, (1, first)), load(places, (2, first))
        square = load(squares, first)
        margin = (square + query.slack**2) * MARGIN
        always_behind = ever_behind = spread(0.0)
        for other in range(size):
            swing = margin + magnitude(x - places[0, other]) * wide
            swing += magnitude(y - places[1, other]) * deep + magnitude(z - places[2, other]) * high
            for axis in range(3, points.shape[0]):
                apart = magnitude(load(places, (axis + 1, first)) - places[axis + 1, other])
                swing += apart * (side_of(box, 0, axis) + grain)
            lead = square - squares[other]
            always_behind += where(lead > swing, places[3, other], 0.0)
            ever_behind += where(lead + swing >= 0.0, 1.0, 0.0)
        within = root(square) + query.slack < search.radius * (1 - MARGIN)
        taken = bits((ever_behind <= quota) & (load(places, (3, first)) > 0.0) & within)
        possible = bits(always_behind < quota) & ~taken
        for position in range(min(size - first, WIDTH)):
            entry = entries[first + position]
            entries[sure] = entry
            doubtful[doubts] = entry
            sure += (taken >> position) & 1
            doubts += (possible >> position) & 1

    keys = choice.found.ranks
    for position in range(doubts):
        keys[position] = samples[doubtful[position]]
        squares[position] = doubtful[position]
    for first in range(0, doubts, WIDTH):
        key, order = load(keys, first), spread(0.0)
        for other in range(doubts):
            order += where(key > keys[other], 1.0, 0.0)
        store(places, (3, first), order)
    for position in range(doubts):
        doubtful[int(places[3, position])] = int(squares[position])
    return sure, doubts


@step
def _settle(
    search: Search,
    sector: int,
    tile: Tile,
    targets: int,
    choice: Choice,
    doubts: int,
    places_left: int,
    users: np.ndarray,
) -> None:
    """Rank the doubtful candidates at each target, and mark the `users` of each."""
    points, lags, normals = search.forest.points, choice.lags, tile.normals
    limit = min(search.radius**2, 1e300)
    for doubt in range(doubts):
        users[doubt] = 0
    for first in range(0, targets, WIDTH):
        x, y, z = load(tile.points, (0, first)), load(tile.points, (1, first)), load(tile.points, (2, first))
        for doubt in range(doubts):
            entry = choice.doubtful[doubt]
            dx, dy, dz = points[0, entry] - x, points[1, entry] - y, points[2, entry] - z
            lag = with_more(dx * dx + dy * dy + dz * dz, tile.points, first, more_of(points, entry))
            if sector >= 0:
                one = (load(normals, (0, first)), load(normals, (1, first)), load(normals, (2, first)))
                two = (load(normals, (3, first)), load(normals, (4, first)), load(normals, (5, first)))
                lag = where(in_sector(sector, side(one, dx, dy, dz), side(two, dx, dy, dz)), lag, np.inf)
            store(lags, (doubt, 0), lag)
        store(lags, (doubts, 0), spread(np.inf))
        for doubt in range(0, doubts, 2):  # Earlier samples win ties. Two at a time hide the latency.
            this, that = load(lags, (doubt, 0)), load(lags, (doubt + 1, 0))
            this_rank, that_rank = where(that < this, 1.0, 0.0), where(this <= that, 1.0, 0.0)
            for other in range(doubt):
                this_rank += where(load(lags, (other, 0)) <= this, 1.0, 0.0)
                that_rank += where(load(lags, (other, 0)) <= that, 1.0, 0.0)
            for other in range(doubt + 2, doubts):
                this_rank += where(load(lags, (other, 0)) < this, 1.0, 0.0)
                that_rank += where(load(lags, (other, 0)) < that, 1.0, 0.0)
            users[doubt] = users[doubt] | bits((this_rank < places_left) & (this <= limit)) << first
            users[doubt + 1] = users[doubt + 1] | bits((that_rank < places_left) & (that <= limit)) << first


@step
def _fade(search: Search, quota: int, tile: Tile, targets: int, choice: Choice, start: int, stop: int) -> None:
    """Give a group's samples noise that grows without bound towards the last of them, which drops out."""
    points, fades = search.forest.points, choice.fades
    for first in range(0, targets, WIDTH):
        x, y, z = load(tile.points, (0, first)), load(tile.points, (1, first)), load(tile.points, (2, first))
        inner, outer, taken = spread(np.inf), spread(0.0), spread(0.0)
        for slot in range(start, stop):
            entry, uses = choice.entries[slot], from_bits(choice.users[slot] >> first)
            dx, dy, dz = points[0, entry] - x, points[1, entry] - y, points[2, entry] - z
            lag = with_more(dx * dx + dy * dy + dz * dz, tile.points, first, more_of(points, entry))
            inner, outer = where(uses, smaller(inner, lag), inner), where(uses, larger(outer, lag), outer)
            taken += where(uses, 1.0, 0.0)
            store(fades, (slot, first), lag)
        outer = where(taken < quota, search.radius**2, outer)
        for slot in range(start, stop):
            depth = larger(((load(fades, (slot, first)) - inner) / (outer - inner) - _CORE) / (1 - _CORE), 0.0)
            store(fades, (slot, first), depth * depth / ((1.0 - depth) * (1.0 - depth)))
            choice.users[slot] &= ~(bits(depth > 1 - 1e-9) << first)


@step
def query_of(box: np.ndarray, skip_from: int, skip_stop: int) -> Query:
    """The query that stands for all places in a box."""
    x, y, z = middle_of(box, 0, 0), middle_of(box, 0, 1), middle_of(box, 0, 2)
    more, slack = (middle_of(box, 0, 3), middle_of(box, 0, 4)), 0.0
    for axis in range(box.shape[1] // 2):
        slack += side_of(box, 0, axis) ** 2
    if slack > 0:
        slack = np.sqrt(slack) / 2 * (1 + MARGIN) + 4e-16 * (abs(x) + abs(y) + abs(z) + abs(more[0]) + abs(more[1]))
    return Query(x, y, z, more, slack, skip_from, skip_stop)


@step
def set_pace(tile: Tile, targets: int, pace: float) -> None:
    """Put a tile into the coordinates of a tree."""
    for first in range(0, targets, WIDTH):
        store(tile.points, (tile.points.shape[0] - 1, first), load(tile.times, first) * pace)
    measure_box(tile.points, 0, targets, tile.box, 0)


@step
def choose(
    search: Search, tile: Tile, targets: int, query: Query, axes: np.ndarray, choice: Choice
) -> tuple[int, float]:
    """Fill `choice`. Returns the number of slots, or -1 if the tile must be split; and the search's radius."""
    samples, entries = search.forest.samples, choice.found.entries
    everyone, leader = all_of(targets), tile.targets[0]
    sway = 0.0
    for target in range(targets if axes.shape[0] > 1 else 0):
        turn = 0.0
        for part in range(6):
            turn += (axes[tile.targets[target], part] - axes[leader, part]) ** 2
        sway = max(sway, 2 * np.sqrt(turn))

    used, reach = 0, np.inf
    for group in range(search.groups.shape[0]):
        quota, sector, start = search.groups[group, 1], search.groups[group, 2], used
        if search.paces.size:
            set_pace(tile, targets, search.paces[search.groups[group, 0]])
            query = query_of(tile.box, query.skip_from, query.skip_stop)
        wedge = wedge_at(search.edges, sector, axes, leader, sway)
        sure, bound = nearest(search, group, query, wedge, choice.found)
        reach = min(reach, np.sqrt(bound))
        doubts = 0
        if query.slack > 0:
            if query.slack > WIDEST * reach:
                return -1, reach
            size = candidates(search, group, query, wedge, choice.found, sure, bound)
            if size < 0:
                return -1, reach
            sure, doubts = _sort_out(search, quota, query, wedge, tile.box, choice, size)
        for position in range(sure):
            used = _record(choice, used, samples[entries[position]], entries[position], everyone)
        if doubts:
            for target in range(TILE if sector >= 0 else 0):
                own = wedge_at(search.edges, sector, axes, tile.targets[target], sway)
                for axis in range(3):
                    tile.normals[axis, target], tile.normals[axis + 3, target] = (own.first[axis], own.second[axis])
            _settle(search, sector, tile, targets, choice, doubts, quota - sure, entries)
            for doubt in range(doubts):
                entry, users = choice.doubtful[doubt], entries[doubt] & everyone
                if users:
                    used = _record(choice, used, samples[entry], entry, users)
        if used >= choice.samples.size:
            return -1, reach
        if search.smooth:
            _fade(search, quota, tile, targets, choice, start, used)
    return used, reach
