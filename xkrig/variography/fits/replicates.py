"""The samples of a likelihood: their groups, which of them have a term, and what each of those is predicted from."""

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

_NEIGHBORS = 31  # The number of earlier samples that each sample is predicted from.
_NEIGHBORS_IN_TIME = 39  # The number of such neighbours in space and time.
_COARSE_NEIGHBORS = 15  # The number of such neighbours in a coarse likelihood of samples on a map.
_PROFILE_INTERVAL = 4  # Only one sample in so many is also predicted from the vertical profile that it lies in.


@dataclasses.dataclass(frozen=True)
class Replicates:
    """Slices that have the same sites, noise and drift, and so are replicates. Samples are in a seeded random order."""

    points: np.ndarray  # (sample, axis)
    noise: np.ndarray  # (sample,): the variance of the measurement error
    columns: np.ndarray  # (sample, column): each slice's residuals from the drift, and then the drift's basis
    slice_count: int  # the number of slices
    site_indices: np.ndarray  # (sample,): the index of each sample's site

    @property
    def sample_count(self) -> int:
        """The number of samples in each slice."""
        return self.noise.size

    @property
    def degrees_of_freedom(self) -> int:
        """The degrees of freedom: the number of values, less one for each drift column in each slice."""
        return self.slice_count * (self.sample_count - (self.columns.shape[1] - self.slice_count))

    def conditioning_sets(
        self, max_terms: float, sites: Sites, vertical_ratio: float | None, speed: float, coarse: bool
    ) -> ConditioningSets:
        """Vecchia's conditioning sets: about `max_terms` of the samples, each with its nearest earlier ones.

        For the search, the vertical is divided by any `vertical_ratio`, and time is scaled by several speeds about
        `speed`. If `coarse`, samples on a map get half as many neighbours.
        """
        vertical_axis = sites.space.without_time.point_axes - 1
        points = self.points.T.copy()
        points[vertical_axis] /= vertical_ratio or 1
        if sites.space.has_time:
            members = _nearest_earlier_in_time(points, _choose_samples_in_time(self.sample_count, max_terms), speed)
        else:
            count = _COARSE_NEIGHBORS if coarse and vertical_ratio is None else _NEIGHBORS
            members = _nearest_earlier(points, _choose_samples(self.sample_count, max_terms), count)
        if vertical_ratio is not None:
            # Maps are made between profiles. Left to itself, the fit would be ruled by the steps within them.
            horizontal = np.delete(self.points, vertical_axis, axis=1)
            neighbors, predicted = members[:, :-1], members[:, -1:]
            in_same_profile = (horizontal[neighbors] == horizontal[predicted]).all(axis=2)
            neighbors[in_same_profile & (predicted % _PROFILE_INTERVAL > 0)] = -1
        return ConditioningSets(self.points, self.noise, self.columns, members)


def _nearest_earlier(points: np.ndarray, chosen: np.ndarray, count: int) -> np.ndarray:
    """A row for each of the sorted samples `chosen`: its `count` nearest earlier samples or -1, and last itself.

    `points` is (axis, sample). Rows of nearby samples come together, which makes good use of the cache.
    """
    members = np.empty((chosen.size, count + 1), np.int32)
    labels = np.arange(points.shape[1])
    start = 0
    while start < labels.size:  # The trees double in size, so that at least half of each is earlier than its targets.
        stop = min(max(2 * start, 256), labels.size)
        rows = slice(*np.searchsorted(chosen, [start, stop]))
        forest = build_forest(points, [labels[:stop]])
        targets = chosen[rows][np.argsort(np.argsort(forest.samples)[chosen[rows]])]  # in the order of the tree
        search = Search(forest, np.array([[0, count, -1]]), np.zeros((2, 2)), labels, np.inf, 1, False)
        excluded = np.stack([targets, np.full(targets.size, stop)], axis=1)  # each target itself, and all later samples
        members[rows, :-1] = list_neighbors(search, points[:, targets], np.zeros((1, 6)), excluded)
        members[rows, -1] = targets
        start = stop
    return members


def _nearest_earlier_in_time(points: np.ndarray, chosen: np.ndarray, speed: float) -> np.ndarray:
    """The rows of `_nearest_earlier` for points whose last axis is time, joined from searches at several speeds."""
    days = points[-1] - points[-1].min()
    searches = Cadence.from_points(np.vstack([points[:-1], days])).scaled_searches(speed)
    count = _NEIGHBORS_IN_TIME // len(searches)
    by_search = [_nearest_earlier(np.vstack([points[:-1], days * search.speed]), chosen, count) for search in searches]
    neighbors = np.sort(np.hstack([members[np.argsort(members[:, -1]), :-1] for members in by_search]), axis=1)
    neighbors[:, 1:][neighbors[:, 1:] == neighbors[:, :-1]] = -1  # A sample that several searches found counts once.
    first_search_order = np.searchsorted(chosen, by_search[0][:, -1])
    return np.column_stack([neighbors, chosen]).astype(np.int32)[first_search_order]


def group_replicates(sites: Sites, arrays: SampleArrays, degree: int, known_mean: bool) -> list[Replicates]:
    """Group the slices of one variable into replicates, and subtract their drift, unless the mean is known.

    Slices that do not vary about their drift are left out. Duplicates without noise are averaged, as in kriging.
    """
    arrays = average_duplicates(sites, arrays, False)[0]
    usable = arrays.usable(sites)[0]
    varying_inputs = [table for array in (arrays.noise, arrays.covariates) if array.shape[1] > 1 for table in array]
    groups = []
    for slices in group_equal_rows(len(usable), [usable, *varying_inputs]):
        site_indices = np.random.default_rng(SEED).permutation(np.flatnonzero(usable[slices[0]]))
        if not site_indices.size:
            continue
        first_slice = arrays.one_slice(slices[0])
        values = arrays.values[0][np.ix_(slices, site_indices)].T
        if known_mean:
            drift = np.empty((site_indices.size, 0))
        else:
            drift = orthonormal_drift(sites, degree, site_indices, first_slice.covariates[:, 0, site_indices])
            values = values - values[0]
        residuals = values - drift @ (drift.T @ values)
        residuals = residuals[:, np.abs(residuals).max(axis=0) > 1e-11 * np.abs(values).max(axis=0)]
        if residuals.size:
            points = sites.points[:, site_indices].T.copy()
            noise = first_slice.noise[0, 0, site_indices]
            columns = np.ascontiguousarray(np.hstack([residuals, drift]))
            groups.append(Replicates(points, noise, columns, residuals.shape[1], site_indices))
    return groups


def vertical_spacing_ratio(sites: Sites) -> float | None:
    """The vertical spacing of the sites over their horizontal spacing; None unless they spread both ways.

    With the vertical divided by this, a sample has neighbours both in its profile and in others, whatever the model.
    """
    sites = sites.without_time
    if not sites.space.has_vertical or not (sites.horizontal.extent and (thickness := np.ptp(sites.box[:, -1]))):
        return None
    profiles = sites.horizontal.duplicate_labels[sites.has_coordinates]
    heights = sites.points[-1, sites.has_coordinates]
    order = np.lexsort((heights, profiles))
    steps = np.diff(heights[order])[np.diff(profiles[order]) == 0]
    if np.count_nonzero(steps) < heights.size / 3:  # Few sites lie in profiles, so the shape of their box stands in.
        return float(thickness / sites.horizontal.extent)
    return float(np.median(steps[steps > 0]) / sites.horizontal.spacing)


def _choose_samples(size: int, max_terms: float) -> np.ndarray:
    """The indices of about `max_terms` of `size` samples, with equally many between each two powers of 2.

    Early samples are predicted from far away and late ones from close by, so every scale gets a similar weight.
    """
    if size <= max_terms:
        return np.arange(size)
    starts = [0, *(2**power for power in range(4, int(np.log2(size - 1)) + 1))]
    lengths = np.diff([*starts, size])
    quotas = np.geomspace(8, max_terms + 8, 200).astype(int)
    quota = next(quota for quota in quotas if np.minimum(lengths, quota).sum() >= max_terms)
    return np.concatenate(
        [np.arange(start, start + min(length, quota)) for start, length in zip(starts, lengths, strict=True)]
    )


def _choose_samples_in_time(size: int, max_terms: float) -> np.ndarray:
    """The indices of about `max_terms` of `size` samples in space and time.

    Most are late in the order, since only those can be predicted from the adjacent steps at their station, and from
    the nearest stations at their time.
    """
    if size <= max_terms:
        return np.arange(size)
    return np.union1d(
        _choose_samples(size, max_terms / 4), np.linspace(0, size - 1, int(0.75 * max_terms) + 1).astype(int)
    )
