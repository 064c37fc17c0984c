"""The samples of a likelihood: their groups, which of them have a term, and what each is predicted from."""

import dataclasses

import numpy as np

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.data.inputs.duplicates import average_duplicates, group_equal_rows
from xkrig.geometry.cadence import Cadence
from xkrig.geometry.sites import Sites
from xkrig.geometry.trends import orthonormal_drift
from xkrig.kernels.search import Search, list_neighbors
from xkrig.kernels.tree import build_forest
from xkrig.kernels.vecchia import ConditioningSets
from xkrig.seeds import SEED

_EARLIER, _EARLIER_IN_TIME, _EARLIER_IN_HASTE = 31, 39, 15  # Samples that each is predicted from.
_WITHIN = 4  # One sample in so many is also predicted from its own profile.


@dataclasses.dataclass(frozen=True)
class Replicates:
    """Slices that share their samples, in a seeded random order. Drift columns follow the values."""

    points: np.ndarray  # (sample, row)
    noise: np.ndarray
    columns: np.ndarray  # (sample, column)
    slices: int
    sites: np.ndarray  # the number of each sample's own

    @property
    def freedom(self) -> int:
        """The number of values, less one for each drift column in each slice."""
        return self.slices * (self.noise.size - (self.columns.shape[1] - self.slices))

    def chain(
        self, most: float, sites: Sites, flatness: float | None, speed: float, hasty: bool = False
    ) -> ConditioningSets:
        """About `most` of the samples, each with its nearest earlier ones: on a map, half as many if `hasty`.

        The vertical is divided by any `flatness`. With time, they are the nearest at several speeds about `speed`.
        """
        rows = (_rows_in_time if sites.space.has_time else _some_rows)(self.noise.size, most)
        points, vertical = self.points.T.copy(), sites.space.without_time.point_axes - 1
        points[vertical] /= flatness or 1
        if not sites.space.has_time:
            lists = _earlier(points, rows, _EARLIER_IN_HASTE if hasty and flatness is None else _EARLIER)
        else:
            points[-1] -= points[-1].min()
            rungs, scales = Cadence.from_points(points).scaled_searches(speed), np.ones((len(points), 1))
            each = [
                _earlier(points * np.vstack([scales[1:], rung.speed]), rows, _EARLIER_IN_TIME // len(rungs))
                for rung in rungs
            ]
            lists = np.sort(np.hstack([own[np.argsort(own[:, -1]), :-1] for own in each]), axis=1)
            lists[:, 1:][lists[:, 1:] == lists[:, :-1]] = -1
            lists = np.column_stack([lists, rows]).astype(np.int32)[np.searchsorted(rows, each[0][:, -1])]
        if flatness is not None:
            # Maps are made between profiles. Left to itself, the fit would be ruled by the steps within them.
            feet = np.delete(self.points, vertical, axis=1)
            lists[:, :-1][(feet[lists[:, :-1]] == feet[lists[:, -1:]]).all(axis=2) & (lists[:, -1:] % _WITHIN > 0)] = -1
        return ConditioningSets(self.points, self.noise, self.columns, lists)


def _earlier(points: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """For each of `rows`, in an order that keeps to the cache: its nearest earlier points or -1, and last itself."""
    lists, labels, start = np.empty((rows.size, count + 1), np.int32), np.arange(points.shape[1]), 0
    while start < labels.size:  # Trees of doubling size, so that at least half of each is earlier.
        stop = min(max(2 * start, 256), labels.size)
        here = slice(*np.searchsorted(rows, [start, stop]))
        forest = build_forest(points, [labels[:stop]])
        own = rows[here][np.argsort(np.argsort(forest.samples)[rows[here]])]
        search = Search(forest, np.array([[0, count, -1]]), np.zeros((2, 2)), labels, np.inf, 1, False)
        skipped = np.stack([own, np.full(own.size, stop)], axis=1)
        lists[here, :-1] = list_neighbors(search, points[:, own], np.zeros((1, 6)), skipped)
        lists[here, -1], start = own, stop
    return lists


def gather(sites: Sites, arrays: SampleArrays, degree: int, known_mean: bool) -> list[Replicates]:
    """The slices that vary about their drift, grouped. Noise-free repeats are averaged, as kriging does."""
    arrays = average_duplicates(sites, arrays, False)[0]
    usable, groups = arrays.usable(sites)[0], []
    for same in group_equal_rows(
        len(usable), [usable, *(row for array in arrays[1:] if array.shape[1] > 1 for row in array)]
    ):
        rows = np.random.default_rng(SEED).permutation(np.flatnonzero(usable[same[0]]))
        if not rows.size:
            continue
        own, values = arrays.one_slice(same[0]), arrays.values[0][np.ix_(same, rows)].T
        drift = (
            np.empty((rows.size, 0))
            if known_mean
            else orthonormal_drift(sites, degree, rows, own.covariates[:, 0, rows])
        )
        values = values if known_mean else values - values[0]
        left = values - drift @ (drift.T @ values)
        left = left[:, np.abs(left).max(axis=0) > 1e-11 * np.abs(values).max(axis=0)]
        if left.size:
            groups.append(
                Replicates(
                    sites.points[:, rows].T.copy(),
                    own.noise[0, 0, rows].copy(),
                    np.hstack([left, drift]).copy(),
                    left.shape[1],
                    rows,
                )
            )
    return groups


def flatness_of(sites: Sites) -> float | None:
    """The vertical spacing of the sites over their level one; None unless they spread both ways.

    By that ratio a sample has neighbours both in its own profile and in others, whatever the model.
    """
    sites = sites.without_time
    if not sites.space.has_vertical or not (sites.horizontal.extent and (thickness := np.ptp(sites.box[:, -1]))):
        return None
    feet, heights = sites.horizontal.duplicate_labels[sites.has_coordinates], sites.points[-1, sites.has_coordinates]
    order = np.lexsort((heights, feet))
    steps = np.diff(heights[order])[np.diff(feet[order]) == 0]
    if np.count_nonzero(steps) < heights.size / 3:
        return float(thickness / sites.horizontal.extent)
    return float(np.median(steps[steps > 0]) / sites.horizontal.spacing)


def _some_rows(size: int, most: float) -> np.ndarray:
    """At most about `most` places in the order, as many from each doubling of it.

    Early samples are predicted from far away and late ones from close by, so every scale has a like say.
    """
    if size <= most:
        return np.arange(size)
    starts = [0, *(2**power for power in range(4, int(np.log2(size - 1)) + 1))]
    lengths = np.diff([*starts, size])
    each = next(each for each in np.geomspace(8, most + 8, 200).astype(int) if np.minimum(lengths, each).sum() >= most)
    return np.concatenate(
        [np.arange(start, start + min(length, each)) for start, length in zip(starts, lengths, strict=True)]
    )


def _rows_in_time(size: int, most: float) -> np.ndarray:
    """Mostly late ones, since only those have their own station's last steps and their own day's next stations."""
    if size <= most:
        return np.arange(size)
    return np.union1d(_some_rows(size, most / 4), np.linspace(0, size - 1, int(0.75 * most) + 1).astype(int))
