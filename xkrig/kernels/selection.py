"""Choose the exact neighbours of every target in a tile, from one search for the whole tile."""

from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, step
from xkrig.kernels.lanes import WIDTH, aligned, bits, from_bits, larger, load, smaller, spread, store, where
from xkrig.kernels.search import (
    MARGIN,
    Found,
    Query,
    Search,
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
WIDEST = 0.7
# In a smooth neighbourhood, this inner share of the area keeps its full weight.
_CORE = 0.5


class Tile(NamedTuple):
    """Nearby targets, in the coordinates of the search."""

    targets: np.ndarray  # (TILE,): their numbers, the last one repeated to fill the lanes
    points: np.ndarray  # (axis, TILE)
    box: np.ndarray  # (1, 2 * axis)
    normals: np.ndarray  # (6, TILE): each target's own edges of one sector
    times: np.ndarray  # (2, TILE): the last axis of `points` before a tree's pace has shrunk it, and the anchors


class Choice(NamedTuple):
    """The samples that a tile's targets use."""

    samples: np.ndarray  # (slot,)
    users: np.ndarray  # (slot,): a bit for each target that uses the sample
    entries: np.ndarray  # (slot,): its place in the forest
    fades: np.ndarray  # (slot, TILE): how much noise hides it from each target
    slots: np.ndarray  # (sample,): where a sample was last put
    found: Found
    doubtful: np.ndarray  # (candidate,): entries that only some targets may use
    lags: np.ndarray  # (candidate, WIDTH)


def room_to_choose(search: Search) -> tuple[Tile, Choice]:
    """An empty `Tile` and `Choice`."""
    quota = int(search.groups[:, 1].sum())
    slots = 2 * quota + min(quota, 64) + 32
    found = room_to_search(int(search.groups[:, 1].max()))
    size = found.entries.size
    axes = len(search.forest.points)
    tile = Tile(np.zeros(TILE, np.int64), aligned(axes, TILE), aligned(1, 2 * axes), aligned(6, TILE), aligned(2, TILE))
    samples, users, entries = np.zeros((3, slots + 1), np.int64)
    fades = aligned(slots if search.smooth else 1, TILE)
    seen = np.zeros(search.labels.size if len(search.groups) > 1 else 0, np.int32)
    return tile, Choice(samples, users, entries, fades, seen, found, np.zeros(size, np.int64), aligned(size, WIDTH))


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
def _sort_out(search: Search, query: Query, sector: int, bound: float, choice: Choice, size: int) -> tuple[int, int]:
    """Keep the candidates that are so far within `bound` that all targets use them, and list the rest as doubtful."""
    entries, squares, sure, doubts = choice.found.entries, choice.found.squares, 0, 0
    inner = min(np.sqrt(bound) - 2 * query.slack, search.radius - query.slack) * (1 - MARGIN)
    inner = inner * inner if inner > 0 and sector < 0 else -1.0
    for position in range(size):
        entry, within = entries[position], squares[position] < inner
        entries[sure] = choice.doubtful[doubts] = entry
        sure, doubts = sure + within, doubts + (not within)
    return sure, doubts


@step
def _measure(search: Search, sector: int, tile: Tile, first: int, choice: Choice, doubts: int) -> tuple[Any, Any]:
    """Note the squared distances from a vector of targets, or infinity if unusable. Returns the others' extremes."""
    points, normals, limit = search.forest.points, tile.normals, min(search.radius**2, 1e300)
    x, y, z = load(tile.points, (0, first)), load(tile.points, (1, first)), load(tile.points, (2, first))
    low, high = spread(np.inf), spread(0.0)
    for doubt in range(doubts):
        entry = choice.doubtful[doubt]
        dx, dy, dz = points[0, entry] - x, points[1, entry] - y, points[2, entry] - z
        lag = with_more(dx * dx + dy * dy + dz * dz, tile.points, first, more_of(points, entry))
        usable = lag <= limit
        if sector >= 0:
            one = (load(normals, (0, first)), load(normals, (1, first)), load(normals, (2, first)))
            two = (load(normals, (3, first)), load(normals, (4, first)), load(normals, (5, first)))
            usable &= in_sector(sector, side(one, dx, dy, dz), side(two, dx, dy, dz))
        high, lag = larger(high, where(usable, lag, 0.0)), where(usable, lag, np.inf)
        low = smaller(low, lag)
        store(choice.lags, (doubt, 0), lag)
    return smaller(low, high), high


@step
def _last_taken(lags: np.ndarray, doubts: int, places: int, low: Any, high: Any) -> Any:
    """The lag that fills the last of so many places, or else the greatest. Bisection, from one lag to another."""
    while bits(low < high):
        middle = (low + high) * 0.5
        middle = where(middle < high, middle, low)
        count, below, above = spread(0.0), low, high
        for doubt in range(doubts):
            lag = load(lags, (doubt, 0))
            inside = lag <= middle
            count += where(inside, 1.0, 0.0)
            below, above = larger(below, where(inside, lag, 0.0)), smaller(above, where(inside, np.inf, lag))
        high = where(count >= places, below, high)
        low = where(count > places, low, where(count < places, above, below))
    return high


@step
def _settle(
    search: Search, sector: int, tile: Tile, targets: int, choice: Choice, doubts: int, places: int, users: np.ndarray
) -> None:
    """Give each target's remaining `places` to its nearest doubtful candidates, and mark the `users` of each."""
    lags, numbers = choice.lags, choice.found.ranks
    for doubt in range(doubts):
        users[doubt], numbers[doubt] = 0, search.forest.samples[choice.doubtful[doubt]]
    for first in range(0, targets, WIDTH):
        low, high = _measure(search, sector, tile, first, choice, doubts)
        last, excess = _last_taken(lags, doubts, places, low, high), spread(-1.0 * places)
        for doubt in range(doubts):
            taken = load(lags, (doubt, 0)) <= last
            users[doubt] = users[doubt] | bits(taken) << first
            excess += where(taken, 1.0, 0.0)
        loser = spread(np.inf)
        while bits(excess > 0.0):  # Earlier samples win ties.
            latest = spread(-1.0)
            for doubt in range(doubts):
                tied = (load(lags, (doubt, 0)) >= last) & (load(lags, (doubt, 0)) <= last) & (loser > numbers[doubt])
                latest = larger(latest, where(tied, numbers[doubt], -1.0))
            loser, excess = where(excess > 0.0, latest, loser), excess - 1.0
        for doubt in range(doubts if bits(loser < np.inf) else 0):
            users[doubt] &= ~(bits((load(lags, (doubt, 0)) >= last) & (loser <= numbers[doubt])) << first)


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
def set_pace(tile: Tile, targets: int, pace: float, anchored: int) -> None:
    """Put a tile into the coordinates of a tree."""
    for first in range(0, targets, WIDTH):
        store(tile.points, (tile.points.shape[0] - 1, first), load(tile.times, (anchored, first)) * pace)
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
            tree = search.groups[group, 0]
            set_pace(tile, targets, search.paces[tree], 1 if tree == search.anchored else 0)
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
            sure, doubts = _sort_out(search, query, sector, bound, choice, size)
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
