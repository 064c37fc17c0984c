"""Means of the nearest samples' values, with weights that fade to nothing at the first sample left out."""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.compiling import kernel, step
from xkrig.kernels.search import Search, nearest_lists

_LISTED = 200_000  # Neighbours that are listed at a time.


class Smoothed(NamedTuple):
    """Sums over the neighbours, each (slice, target)."""

    totals: np.ndarray  # of the weighted values
    weights: np.ndarray
    nearest: np.ndarray  # not a sum: the distance of the nearest


class _Room(NamedTuple):
    samples: np.ndarray  # a target's neighbours, nearest first
    squares: np.ndarray
    used: np.ndarray  # the places among those that have a value


def smoothed(search: Search, places: np.ndarray, values: np.ndarray, count: int, targets: np.ndarray) -> Smoothed:
    """Over the `count` nearest of `places` (axis, sample) that have a value (slice, sample), which is at least 0.

    The search must find enough samples to leave one more than that in every slice, or all of them.
    """
    size, listed = targets.shape[1], int(search.groups[0, 1])
    out = Smoothed(*np.empty((3, len(values), size)))
    room = _Room(np.empty(listed, np.int64), np.empty(listed), np.empty(listed, np.int64))
    for start in range(0, size, batch := _LISTED // listed):
        part = np.ascontiguousarray(targets[:, start : start + batch])
        lists = nearest_lists(search, part, np.zeros((1, 6)), np.empty((0, 2), np.int64))
        _smooth(places, values, count, part, lists, start, room, out)
    return out


@step
def _sort(places: np.ndarray, targets: np.ndarray, lists: np.ndarray, target: int, room: _Room) -> None:
    for size in range(lists.shape[1]):
        sample, square, position = lists[target, size], 0.0, size
        for axis in range(places.shape[0]):
            square += (places[axis, sample] - targets[axis, target]) ** 2
        while position and room.squares[position - 1] > square:
            room.samples[position], room.squares[position] = room.samples[position - 1], room.squares[position - 1]
            position -= 1
        room.samples[position], room.squares[position] = sample, square


@kernel
def _smooth(
    places: np.ndarray,
    values: np.ndarray,
    count: int,
    targets: np.ndarray,
    lists: np.ndarray,
    start: int,
    room: _Room,
    out: Smoothed,
) -> None:
    for target in range(lists.shape[0]):
        _sort(places, targets, lists, target, room)
        for layer in range(values.shape[0]):
            size = position = 0
            while position < lists.shape[1] and size <= count:
                room.used[size] = position
                size += values[layer, room.samples[position]] >= 0.0
                position += 1
            shrink = 1 / max(room.squares[room.used[count]], 1e-300) if size > count else 0.0
            total = weights = 0.0
            for position in range(min(size, count)):
                weight = (1 - room.squares[room.used[position]] * shrink) ** 2
                total += weight * values[layer, room.samples[room.used[position]]]
                weights += weight
            out.totals[layer, start + target], out.weights[layer, start + target] = total, weights
            out.nearest[layer, start + target] = np.sqrt(room.squares[room.used[0]])
