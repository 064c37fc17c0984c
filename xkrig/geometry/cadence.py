"""How samples are spaced in space and in time, and the speeds at which to search for their neighbours.

A speed is the distance that one day counts as.
"""

from typing import NamedTuple

import numpy as np

from xkrig.geometry.sites import Sites, skew_projection
from xkrig.geometry.space import Space

# Each search is a speed and a number of samples. For moving platforms, the speed is a multiple of the model's.
_MOVING_SEARCHES = ((4, 16), (1, 32), (1 / 4, 16))
# For stations and cells, it is a multiple of one spacing in each time step.
_STATION_SEARCHES = ((8, 24), (1 / 2, 32), (1 / 15, 16))
_HISTORY_SPEED = 1 / 6  # That multiple for the search that takes the history of nearby stations.


class ScaledSearch(NamedTuple):
    """A search for the `quota` nearest samples, with time scaled to distance by `speed`."""

    speed: float
    quota: int


class Cadence(NamedTuple):
    """The extent and spacing of samples in space, and their span and step in time, in days."""

    extent: float  # the diagonal of the locations' bounding box
    span: float  # from the first time to the last
    spacing: float  # the median distance between neighbouring locations
    step: float  # the median time between visits to a location, or else between the distinct times
    visits: float  # the mean number of samples at a location

    @classmethod
    def from_points(cls, points: np.ndarray) -> "Cadence":
        """Measure points (axis, point) whose last axis is the time. No coordinate may be NaN."""
        projection, times = skew_projection(points[:-1]), points[-1]
        order = np.lexsort((times, projection))
        same_location, lags = np.diff(projection[order]) == 0, np.diff(times[order])
        locations = Sites(Space(None, False, None, 3), points[:-1, order[np.append(True, ~same_location)]])
        visits = times.size / locations.points.shape[1]
        if visits < 2 or not (lags := lags[same_location & (lags > 0)]).size:
            lags = np.diff(np.unique(times))
        step = float(np.median(lags)) if lags.size else 1.0
        return cls(locations.extent or 1.0, float(np.ptp(times)) or step, locations.spacing or 1.0, step, visits)

    @property
    def revisited(self) -> bool:
        """Whether the same locations are sampled repeatedly, as stations and raster cells are."""
        return self.visits >= 2

    @property
    def default_speed(self) -> float:
        """The speed to start from when there is no model: the whole time span counts as the whole extent."""
        return self.extent / self.span

    def finite_speed(self, speed: float) -> float:
        """Return a model's speed, with a finite, positive stand-in for 0 and for infinity.

        For 0, all times at a location come before other locations. For infinity, all locations at a time come first.
        """
        return self.extent / self.step if speed == np.inf else speed or self.spacing / self.span

    def scaled_searches(self, speed: float, history: int = 0) -> list[ScaledSearch]:
        """Return searches at several speeds, the fastest first, that together suit any model. `speed` is the model's.

        No one speed would do for stations: a gap needs the other stations at its time, and the past and future of
        its station. A `history` above 0 adds a search for so many samples from the records of nearby stations, which
        separate station effects from the variation that all share.
        """
        if not self.revisited:
            return [ScaledSearch(speed * factor, quota) for factor, quota in _MOVING_SEARCHES]
        searches = (*_STATION_SEARCHES, (_HISTORY_SPEED, history)) if history else _STATION_SEARCHES
        return [ScaledSearch(self.spacing / self.step * factor, quota) for factor, quota in searches]
