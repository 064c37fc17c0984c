"""The searches of neighbors="auto" where time is an axis: the nearest samples at several speeds."""

import dataclasses

import numpy as np

from xkrig.geometry.cadence import Cadence
from xkrig.geometry.sites import skew_projection
from xkrig.kernels.search import Search
from xkrig.kernels.tree import build_forest
from xkrig.prediction.solvers.neighborhoods import (
    MAX_DENSE_SITES,
    SAMPLES_PER_SUBSET,
    SPARSEST_SUBSET,
    Ellipse,
    sparser_subsets,
)

# How many samples of its history a gap at a station uses, and a gap in a raster, which has more places than this.
_STATION_HISTORY, _CELL_HISTORY, _MAX_STATIONS = 200, 48, 5000


@dataclasses.dataclass(frozen=True)
class TimeSearches:
    """A search for any target, and a deeper one for those at a sample's place."""

    ellipse: Ellipse  # Targets must be scaled by this ellipse.
    anywhere: Search
    at_places: Search
    visits: np.ndarray  # The sorted `_visit_keys` of the samples, if places are revisited.

    @classmethod
    def from_points(cls, ellipse: Ellipse, points: np.ndarray, labels: np.ndarray) -> "TimeSearches":
        """Build both searches among samples at `points` (axis, sample), whose last axis is time."""
        cadence = Cadence.from_points(dataclasses.replace(ellipse, speed=1.0).scale_points(points))
        all_samples = np.arange(labels.size)
        place_count = labels.size / cadence.visits
        searches = cadence.scaled_searches(ellipse.speed)
        with_history = cadence.scaled_searches(
            ellipse.speed, _STATION_HISTORY if place_count <= _MAX_STATIONS else _CELL_HISTORY
        )
        # Across a cloud, it is the cells of the same time that are wanted; between tracks, those of any.
        speed, sparser = cadence.finite_speed(np.inf) if cadence.revisited else ellipse.speed, []
        if place_count > MAX_DENSE_SITES:
            sparser = sparser_subsets(dataclasses.replace(ellipse, speed=speed).scale_points(points), all_samples)
            sparser = [subset for subset in sparser if subset.size > SPARSEST_SUBSET * cadence.visits / 2]
        speeds = np.array([search.speed for search in with_history] + [speed] * len(sparser))
        ellipse, time_scales = dataclasses.replace(ellipse, speed=speeds.max()), speeds / speeds.max()
        forest = build_forest(
            ellipse.scale_points(points), [all_samples] * len(with_history) + sparser, time_scales.tolist()
        )
        quotas = [search.quota for search in with_history] + [SAMPLES_PER_SUBSET] * len(sparser)
        groups = np.array([(tree, quota, -1) for tree, quota in enumerate(quotas)], np.int64)
        deep = Search(
            forest,
            groups,
            np.zeros((2, 2)),
            labels,
            np.inf,
            1,
            False,
            time_scales,
            len(searches) if cadence.revisited else -1,
        )
        shallow = deep._replace(groups=np.delete(groups, slice(len(searches), len(with_history)), axis=0))
        return cls(ellipse, shallow, deep, np.sort(_visit_keys(points)) if cadence.revisited else np.empty(0, complex))

    def anchors(self, points: np.ndarray) -> np.ndarray:
        """The time of the nearest sample at each target's own place, or NaN.

        History is taken about that time, so that deep in a long gap it still shows the station's own level.
        """
        keys, anchors = _visit_keys(points), np.full(points.shape[1], np.nan)
        after = np.searchsorted(self.visits, keys)
        for side in (after, after - 1) if self.visits.size else ():
            visits = self.visits[side.clip(0, self.visits.size - 1)]
            nearer = (visits.real == keys.real) & ~(np.abs(anchors - keys.imag) < np.abs(visits.imag - keys.imag))
            anchors[nearer] = visits.imag[nearer]
        return anchors


def _visit_keys(points: np.ndarray) -> np.ndarray:
    """A complex key for each point, which sorts by place and then by time. Its real part stands for the place."""
    return skew_projection(points[:-1]) + 1j * points[-1]
