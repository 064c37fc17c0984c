"""The variance of weighted sums of kriging errors. Each error is a target less its weighted samples."""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.compiling import kernel, step
from xkrig.kernels.covariance import Covariance, Points, fill_rows, reach_of, room_for_points, scale_points, set_tops
from xkrig.kernels.lanes import WIDTH, add_product, aligned, lane, load, padded, spread
from xkrig.kernels.moving import Weights
from xkrig.kernels.system import SamplePoints, TargetPoints

_STRIP = 8


class Combination(NamedTuple):
    """Room for some points, the targets of one run and then their samples, with a weight in each sum."""

    offsets: np.ndarray  # (axis, point)
    kinds: np.ndarray
    weights: np.ndarray  # (sum, point)
    scaled: Points

    @classmethod
    def room(cls, model: Covariance, size: int, sums: int) -> "Combination":
        """For so many points."""
        size = padded(size, _STRIP)
        offsets = aligned(model.transforms.shape[1], size)
        return cls(offsets, np.zeros(size, np.int64), aligned(sums, size), room_for_points(model, size))


def variances_of_sums(
    model: Covariance,
    system: np.ndarray,
    known: SamplePoints,
    wanted: TargetPoints,
    noted: Weights,
    edges: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """The variances (sum, run) of the errors between each two `edges`, times `weights` (sum, target from the first on).

    An unbounded model's constant suits the offsets `system`.
    """
    longest, reach = int(np.diff(edges).max()), reach_of(model, system)
    whole = Combination.room(model, longest + min(known.kinds.size, longest * noted.weights.shape[1]), len(weights))
    slots, out = np.full(known.kinds.size, -1), np.zeros((len(weights), edges.size - 1))
    room = whole, Combination.room(model, _STRIP, 1), aligned(_STRIP, whole.kinds.size), slots, np.empty_like(reach)
    _sum_runs(model, reach, known, wanted, noted, edges, np.ascontiguousarray(weights), *room, out)
    return out


@kernel
def _sum_runs(
    model: Covariance,
    reach: np.ndarray,
    known: SamplePoints,
    wanted: TargetPoints,
    noted: Weights,
    edges: np.ndarray,
    weights: np.ndarray,
    whole: Combination,
    strip: Combination,
    rows: np.ndarray,
    slots: np.ndarray,
    tops: np.ndarray,
    out: np.ndarray,
) -> None:
    set_tops(model, reach, tops)
    for run in range(edges.size - 1):
        start, stop = edges[run], edges[run + 1]
        size = stop - start
        for target in range(start, stop):
            _put(whole, target - start, wanted.points, wanted.kinds, target, wanted.points, start)
            for own in range(weights.shape[0]):
                whole.weights[own, target - start] = weights[own, target - edges[0]]
            for place in range(noted.weights.shape[1]):
                sample, share = noted.samples[target, place], noted.weights[target, place]
                if abs(share) > 0:
                    if slots[sample] < 0:
                        _put(whole, size, known.points, known.kinds, sample, wanted.points, start)
                        slots[sample], size = size, size + 1
                    for own in range(weights.shape[0]):
                        whole.weights[own, slots[sample]] -= share * weights[own, target - edges[0]]
        for target in range(start, stop):
            for place in range(noted.weights.shape[1]):
                sample = noted.samples[target, place]
                if slots[sample] >= 0:
                    for own in range(weights.shape[0]):
                        out[own, run] += known.noise[sample] * whole.weights[own, slots[sample]] ** 2
                    slots[sample] = -1
        while size % _STRIP:
            _put(whole, size, wanted.points, wanted.kinds, start, wanted.points, start)
            size += 1
        _add_pairs(model, tops, whole, size, strip, rows, out, run)


@step
def _put(
    whole: Combination, slot: int, points: np.ndarray, kinds: np.ndarray, which: int, origins: np.ndarray, origin: int
) -> None:
    for axis in range(points.shape[0]):
        whole.offsets[axis, slot] = points[axis, which] - origins[axis, origin]
    whole.kinds[slot] = kinds[which]
    for own in range(whole.weights.shape[0]):
        whole.weights[own, slot] = 0.0


@step
def _add_pairs(
    model: Covariance,
    tops: np.ndarray,
    whole: Combination,
    size: int,
    strip: Combination,
    rows: np.ndarray,
    out: np.ndarray,
    run: int,
) -> None:
    """From the upper half of the covariances, a strip at a time."""
    scale_points(model, whole.offsets, whole.kinds, size, whole.scaled)
    for first in range(0, size, _STRIP):
        for row in range(_STRIP):
            strip.kinds[row] = whole.kinds[first + row]
            for axis in range(whole.offsets.shape[0]):
                strip.offsets[axis, row] = whole.offsets[axis, first + row]
        scale_points(model, strip.offsets, strip.kinds, _STRIP, strip.scaled)
        fill_rows(
            model, tops, strip.scaled, strip.kinds, _STRIP, whole.scaled, (first, size, 0), False, 0.0, True, rows
        )
        for own in range(whole.weights.shape[0]):
            total = spread(0.0)
            for column in range(first, size, WIDTH):
                down = spread(0.0)
                for row in range(_STRIP):
                    down = add_product(down, load(rows, (row, column - first)), whole.weights[own, first + row])
                times = 1.0 if column < first + _STRIP else 2.0
                total = add_product(total, down * times, load(whole.weights, (own, column)))
            for position in range(WIDTH):
                out[own, run] += lane(total, position)
