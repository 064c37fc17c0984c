"""The samples that "auto" uses where time joins the places."""

import dataclasses

import numpy as np

from xkrig.geometry.cadence import Cadence
from xkrig.geometry.sites import skew_projection
from xkrig.kernels.search import Search
from xkrig.kernels.tree import build_forest
from xkrig.prediction.solvers.neighborhoods import ALL_SITES, FROM_EACH_SUBSET, SPARSEST, Ellipse, sparser_subsets

# The samples of its history that a gap at a station uses, and a gap in a raster, where they are far more.
_STATION_HISTORY, _CELL_HISTORY, _MOST_STATIONS = 200, 48, 5000


@dataclasses.dataclass(frozen=True)
class TimeSearches:
    """A search for any target, and a deeper one for those at a sample's place."""

    ellipse: Ellipse  # in whose space the targets must be
    anywhere: Search
    at_places: Search
    visits: np.ndarray  # Of places that come back, in order: each as its place's shadow + its time * 1j.

    @classmethod
    def of(cls, ellipse: Ellipse, points: np.ndarray, labels: np.ndarray) -> "TimeSearches":
        """Those among points (row, sample) with times."""
        cadence, everyone = (
            Cadence.from_points(dataclasses.replace(ellipse, speed=1.0).places(points)),
            np.arange(labels.size),
        )
        places = labels.size / cadence.visits
        rungs = cadence.scaled_searches(ellipse.speed)
        deeper = cadence.scaled_searches(ellipse.speed, _STATION_HISTORY if places <= _MOST_STATIONS else _CELL_HISTORY)
        # Across a cloud, it is the cells of the same time that are wanted; between tracks, those of any.
        speed, sparser = cadence.finite_speed(np.inf) if cadence.revisited else ellipse.speed, []
        if places > ALL_SITES:
            sparser = sparser_subsets(dataclasses.replace(ellipse, speed=speed).places(points), everyone)
            sparser = [subset for subset in sparser if subset.size > SPARSEST * cadence.visits / 2]
        speeds = np.array([rung.speed for rung in deeper] + [speed] * len(sparser))
        ellipse, paces = dataclasses.replace(ellipse, speed=speeds.max()), speeds / speeds.max()
        forest = build_forest(ellipse.places(points), [everyone] * len(deeper) + sparser, paces.tolist())
        quotas = [rung.quota for rung in deeper] + [FROM_EACH_SUBSET] * len(sparser)
        groups = np.array([(tree, quota, -1) for tree, quota in enumerate(quotas)], np.int64)
        deep = Search(
            forest, groups, np.zeros((2, 2)), labels, np.inf, 1, False, paces, len(rungs) if cadence.revisited else -1
        )
        light = deep._replace(groups=np.delete(groups, slice(len(rungs), len(deeper)), axis=0))
        return cls(ellipse, light, deep, np.sort(_keys(points)) if cadence.revisited else np.empty(0, complex))

    def anchors(self, points: np.ndarray) -> np.ndarray:
        """The time of the nearest sample at each target's own place, or NaN.

        History is taken about that time, so that deep in a long gap it still shows the station's own level.
        """
        keys, anchors = _keys(points), np.full(points.shape[1], np.nan)
        after = np.searchsorted(self.visits, keys)
        for side in (after, after - 1) if self.visits.size else ():
            visits = self.visits[side.clip(0, self.visits.size - 1)]
            nearer = (visits.real == keys.real) & ~(np.abs(anchors - keys.imag) < np.abs(visits.imag - keys.imag))
            anchors[nearer] = visits.imag[nearer]
        return anchors


def _keys(points: np.ndarray) -> np.ndarray:
    return skew_projection(points[:-1]) + 1j * points[-1]
