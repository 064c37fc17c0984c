"""Choose the exact neighbours of every target in a tile, from one search for the whole tile."""

from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, step
from xkrig.kernels.lanes import (
    WIDTH,
    aligned_zeros,
    broadcast,
    from_bits,
    load,
    maximum,
    minimum,
    store,
    to_bits,
    where,
)
from xkrig.kernels.search import (
    MARGIN,
    Matches,
    Query,
    Search,
    allocate_matches,
    along_normal,
    find_candidates,
    find_nearest,
    in_sector,
    wedge_at,
)
from xkrig.kernels.tree import add_extra_axes, box_center, box_length, extra_coordinates, measure_box

TILE = 64  # Targets in a tile: one for each bit of an integer.
# A tile whose radius is above this share of its neighbourhood's has too few shared samples to be worth solving as one.
MAX_TILE_RADIUS = 0.7
# In a smooth neighbourhood, this inner share of the area keeps its full weight.
_UNFADED_SHARE = 0.5


class Tile(NamedTuple):
    """Nearby targets, in the coordinates of the search."""

    targets: np.ndarray  # (TILE,): the targets' numbers, the last one repeated to fill the lanes
    points: np.ndarray  # (axis, TILE)
    box: np.ndarray  # (1, 2 * axis): the bounding box
    normals: np.ndarray  # (6, TILE): the two normals of one sector at each target
    times: np.ndarray  # (2, TILE): the last axis of `points` before a tree's time scale applies, and the anchors


class Selection(NamedTuple):
    """The samples that a tile's targets use, one in each slot; and the work arrays to select them."""

    samples: np.ndarray  # (slot,)
    used_by: np.ndarray  # (slot,): a bit for each target that uses the sample
    entries: np.ndarray  # (slot,): the sample's entry in the forest
    fades: np.ndarray  # (slot, TILE): the relative noise that fades the sample out for each target
    slots: np.ndarray  # (sample,): the slot that each sample last had; empty with a single group
    matches: Matches
    borderline: np.ndarray  # (candidate,): the entries of samples that perhaps only some targets use
    squared_distances: np.ndarray  # (candidate, WIDTH): their squared distances from one vector of targets


def allocate_selection(search: Search) -> tuple[Tile, Selection]:
    """Allocate a `Tile`, and a `Selection` that suits the search."""
    quota = int(search.groups[:, 1].sum())
    slots = 2 * quota + min(quota, 64) + 32
    matches = allocate_matches(int(search.groups[:, 1].max()))
    size = matches.entries.size
    axes = len(search.forest.points)
    tile = Tile(
        np.zeros(TILE, np.int64),
        aligned_zeros(axes, TILE),
        aligned_zeros(1, 2 * axes),
        aligned_zeros(6, TILE),
        aligned_zeros(2, TILE),
    )
    samples, used_by, entries = np.zeros((3, slots + 1), np.int64)
    fades = aligned_zeros(slots if search.smooth else 1, TILE)
    last_slots = np.zeros(search.labels.size if len(search.groups) > 1 else 0, np.int32)
    return tile, Selection(
        samples, used_by, entries, fades, last_slots, matches, np.zeros(size, np.int64), aligned_zeros(size, WIDTH)
    )


@inlined
def all_target_bits(target_count: int) -> int:
    """Return the integer that has a bit set for each of so many targets."""
    return -1 if target_count == TILE else (1 << target_count) - 1


@inlined
def _add_sample(selection: Selection, slot_count: int, sample: int, entry: int, used_by: int) -> int:
    """Note that the targets `used_by` use a sample, and return the new number of slots.

    The last slot catches any overflow.
    """
    slot = min(slot_count, selection.samples.size - 1)
    if selection.slots.size:  # Groups may share samples.
        earlier = selection.slots[sample]
        if earlier < slot and selection.samples[earlier] == sample:
            selection.used_by[earlier] = selection.used_by[earlier] | used_by
            return slot_count
        selection.slots[sample] = slot
    selection.samples[slot] = sample
    selection.entries[slot] = entry
    selection.used_by[slot] = used_by
    return slot_count + 1


@step
def _split_candidates(
    search: Search, query: Query, sector: int, bound: float, selection: Selection, size: int
) -> tuple[int, int]:
    """Split `size` candidates into those that every target surely uses, and the borderline rest.

    The first stay in the matches, and the rest go to `selection.borderline`. Returns the number of each.
    """
    entries = selection.matches.entries
    squared_distances = selection.matches.squared_distances
    certain = 0
    borderline_count = 0
    inner = min(np.sqrt(bound) - 2 * query.slack, search.radius - query.slack) * (1 - MARGIN)
    inner = inner * inner if inner > 0 and sector < 0 else -1.0
    for position in range(size):
        entry, within = entries[position], squared_distances[position] < inner
        entries[certain] = selection.borderline[borderline_count] = entry
        certain, borderline_count = certain + within, borderline_count + (not within)
    return certain, borderline_count


@step
def _measure_borderline(
    search: Search, sector: int, tile: Tile, first: int, selection: Selection, borderline_count: int
) -> tuple[Any, Any]:
    """Write the squared distances from a vector of targets to the borderline samples, with infinity if unusable.

    Returns each target's least and greatest usable one.
    """
    points, normals, limit = search.forest.points, tile.normals, min(search.radius**2, 1e300)
    x, y, z = load(tile.points, (0, first)), load(tile.points, (1, first)), load(tile.points, (2, first))
    low, high = broadcast(np.inf), broadcast(0.0)
    for candidate in range(borderline_count):
        entry = selection.borderline[candidate]
        dx, dy, dz = points[0, entry] - x, points[1, entry] - y, points[2, entry] - z
        squared = add_extra_axes(dx * dx + dy * dy + dz * dz, tile.points, first, extra_coordinates(points, entry))
        usable = squared <= limit
        if sector >= 0:
            first_normal = (load(normals, (0, first)), load(normals, (1, first)), load(normals, (2, first)))
            second_normal = (load(normals, (3, first)), load(normals, (4, first)), load(normals, (5, first)))
            usable &= in_sector(sector, along_normal(first_normal, dx, dy, dz), along_normal(second_normal, dx, dy, dz))
        high, squared = maximum(high, where(usable, squared, 0.0)), where(usable, squared, np.inf)
        low = minimum(low, squared)
        store(selection.squared_distances, (candidate, 0), squared)
    return minimum(low, high), high


@step
def _cutoff_distance(squared_distances: np.ndarray, borderline_count: int, vacancies: int, low: Any, high: Any) -> Any:
    """Return each lane's squared distance whose rank is `vacancies`, or its greatest if it has fewer.

    This is a bisection whose bounds always move to actual distances.
    """
    while to_bits(low < high):
        middle = (low + high) * 0.5
        middle = where(middle < high, middle, low)
        count, below, above = broadcast(0.0), low, high
        for candidate in range(borderline_count):
            squared = load(squared_distances, (candidate, 0))
            inside = squared <= middle
            count += where(inside, 1.0, 0.0)
            below, above = maximum(below, where(inside, squared, 0.0)), minimum(above, where(inside, np.inf, squared))
        high = where(count >= vacancies, below, high)
        low = where(count > vacancies, low, where(count < vacancies, above, below))
    return high


@step
def _select_borderline(
    search: Search,
    sector: int,
    tile: Tile,
    target_count: int,
    selection: Selection,
    borderline_count: int,
    vacancies: int,
    used_by: np.ndarray,
) -> None:
    """Fill each target's `vacancies` with its nearest borderline samples, and set the bits `used_by` of each sample."""
    squared, sample_numbers = selection.squared_distances, selection.matches.ranks
    for candidate in range(borderline_count):
        used_by[candidate], sample_numbers[candidate] = 0, search.forest.samples[selection.borderline[candidate]]
    for first in range(0, target_count, WIDTH):
        low, high = _measure_borderline(search, sector, tile, first, selection, borderline_count)
        cutoff = _cutoff_distance(squared, borderline_count, vacancies, low, high)
        excess = broadcast(-1.0 * vacancies)
        for candidate in range(borderline_count):
            taken = load(squared, (candidate, 0)) <= cutoff
            used_by[candidate] = used_by[candidate] | to_bits(taken) << first
            excess += where(taken, 1.0, 0.0)
        first_dropped = broadcast(np.inf)
        while to_bits(excess > 0.0):  # Earlier samples win ties.
            latest = broadcast(-1.0)
            for candidate in range(borderline_count):
                tied = (
                    (load(squared, (candidate, 0)) >= cutoff)
                    & (load(squared, (candidate, 0)) <= cutoff)
                    & (first_dropped > sample_numbers[candidate])
                )
                latest = maximum(latest, where(tied, sample_numbers[candidate], -1.0))
            first_dropped, excess = where(excess > 0.0, latest, first_dropped), excess - 1.0
        for candidate in range(borderline_count if to_bits(first_dropped < np.inf) else 0):
            used_by[candidate] &= ~(
                to_bits((load(squared, (candidate, 0)) >= cutoff) & (first_dropped <= sample_numbers[candidate]))
                << first
            )


@step
def _fade_edge(
    search: Search, quota: int, tile: Tile, target_count: int, selection: Selection, start: int, stop: int
) -> None:
    """Fade out the samples in the slots from `start` to `stop`, for a smooth neighbourhood.

    Their noise grows without bound towards a target's farthest sample, which drops out.
    """
    points, fades = search.forest.points, selection.fades
    for first in range(0, target_count, WIDTH):
        x, y, z = load(tile.points, (0, first)), load(tile.points, (1, first)), load(tile.points, (2, first))
        inner, outer, taken = broadcast(np.inf), broadcast(0.0), broadcast(0.0)
        for slot in range(start, stop):
            entry, uses = selection.entries[slot], from_bits(selection.used_by[slot] >> first)
            dx, dy, dz = points[0, entry] - x, points[1, entry] - y, points[2, entry] - z
            squared = add_extra_axes(dx * dx + dy * dy + dz * dz, tile.points, first, extra_coordinates(points, entry))
            inner, outer = where(uses, minimum(inner, squared), inner), where(uses, maximum(outer, squared), outer)
            taken += where(uses, 1.0, 0.0)
            store(fades, (slot, first), squared)
        outer = where(taken < quota, search.radius**2, outer)
        for slot in range(start, stop):
            depth = maximum(
                ((load(fades, (slot, first)) - inner) / (outer - inner) - _UNFADED_SHARE) / (1 - _UNFADED_SHARE), 0.0
            )
            store(fades, (slot, first), depth * depth / ((1.0 - depth) * (1.0 - depth)))
            selection.used_by[slot] &= ~(to_bits(depth > 1 - 1e-9) << first)


@step
def box_query(box: np.ndarray, skip_from: int, skip_stop: int) -> Query:
    """Return the query that stands for all locations in a box."""
    x, y, z = box_center(box, 0, 0), box_center(box, 0, 1), box_center(box, 0, 2)
    extra, slack = (box_center(box, 0, 3), box_center(box, 0, 4)), 0.0
    for axis in range(box.shape[1] // 2):
        slack += box_length(box, 0, axis) ** 2
    if slack > 0:
        slack = np.sqrt(slack) / 2 * (1 + MARGIN) + 4e-16 * (abs(x) + abs(y) + abs(z) + abs(extra[0]) + abs(extra[1]))
    return Query(x, y, z, extra, slack, skip_from, skip_stop)


@step
def scale_times(tile: Tile, target_count: int, time_scale: float, anchored: int) -> None:
    """Put a tile into the coordinates of one tree: scale its times, or its anchors if `anchored` is 1."""
    for first in range(0, target_count, WIDTH):
        store(tile.points, (tile.points.shape[0] - 1, first), load(tile.times, (anchored, first)) * time_scale)
    measure_box(tile.points, 0, target_count, tile.box, 0)


@step
def select_neighbors(
    search: Search, tile: Tile, target_count: int, query: Query, axes: np.ndarray, selection: Selection
) -> tuple[int, float]:
    """Fill `selection` with the neighbours of each target in a tile.

    Returns the number of slots, or -1 if the tile must be split; and the radius of the smallest group.
    """
    samples, entries = search.forest.samples, selection.matches.entries
    all_targets, first_target = all_target_bits(target_count), tile.targets[0]
    normal_spread = 0.0
    for target in range(target_count if axes.shape[0] > 1 else 0):
        squared_difference = 0.0
        for part in range(6):
            squared_difference += (axes[tile.targets[target], part] - axes[first_target, part]) ** 2
        normal_spread = max(normal_spread, 2 * np.sqrt(squared_difference))

    slot_count, radius = 0, np.inf
    for group in range(search.groups.shape[0]):
        quota, sector, start = search.groups[group, 1], search.groups[group, 2], slot_count
        if search.time_scales.size:
            tree = search.groups[group, 0]
            scale_times(tile, target_count, search.time_scales[tree], 1 if tree == search.anchored_tree else 0)
            query = box_query(tile.box, query.skip_from, query.skip_stop)
        wedge = wedge_at(search.sector_normals, sector, axes, first_target, normal_spread)
        certain, bound = find_nearest(search, group, query, wedge, selection.matches)
        radius = min(radius, np.sqrt(bound))
        borderline_count = 0
        if query.slack > 0:
            if query.slack > MAX_TILE_RADIUS * radius:
                return -1, radius
            size = find_candidates(search, group, query, wedge, selection.matches, certain, bound)
            if size < 0:
                return -1, radius
            certain, borderline_count = _split_candidates(search, query, sector, bound, selection, size)
        for position in range(certain):
            slot_count = _add_sample(selection, slot_count, samples[entries[position]], entries[position], all_targets)
        if borderline_count:  # `entries` is free now, and takes the bits of the borderline samples.
            for target in range(TILE if sector >= 0 else 0):
                local = wedge_at(search.sector_normals, sector, axes, tile.targets[target], normal_spread)
                for axis in range(3):
                    tile.normals[axis, target], tile.normals[axis + 3, target] = local.first[axis], local.second[axis]
            _select_borderline(
                search, sector, tile, target_count, selection, borderline_count, quota - certain, entries
            )
            for candidate in range(borderline_count):
                entry, used_by = selection.borderline[candidate], entries[candidate] & all_targets
                if used_by:
                    slot_count = _add_sample(selection, slot_count, samples[entry], entry, used_by)
        if slot_count >= selection.samples.size:
            return -1, radius
        if search.smooth:
            _fade_edge(search, quota, tile, target_count, selection, start, slot_count)
    return slot_count, radius
