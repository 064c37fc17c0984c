"""How samples lie in space and time, and the speeds at which to look for their neighbours."""

from typing import NamedTuple

import numpy as np

from xkrig.geometry.sites import Sites, shadow_of
from xkrig.geometry.space import Space

# Speeds, as multiples of the model's or of a spacing in each step; and the samples that are taken at each.
_MOVING, _FIXED, _HISTORY = ((4, 16), (1, 32), (1 / 4, 16)), ((8, 24), (1 / 2, 32), (1 / 15, 16)), 1 / 6


class Rung(NamedTuple):
    """The nearest samples, where a day is worth some distance."""

    speed: float
    quota: int


class Cadence(NamedTuple):
    """Of points whose last row is their time."""

    extent: float
    span: float  # from the first time to the last
    spacing: float  # between neighbouring places
    step: float  # between a place's visits, or else between the distinct times
    visits: float  # of a place, on average

    @classmethod
    def of(cls, points: np.ndarray) -> "Cadence":
        """That of points (row, point) that all have coordinates."""
        shadow, times = shadow_of(points[:-1]), points[-1]
        order = np.lexsort((times, shadow))
        same, lags = np.diff(shadow[order]) == 0, np.diff(times[order])
        places = Sites(Space(None, False, None, 3), points[:-1, order[np.append(True, ~same)]])
        visits = times.size / places.points.shape[1]
        if visits < 2 or not (lags := lags[same & (lags > 0)]).size:
            lags = np.diff(np.unique(times))
        step = float(np.median(lags)) if lags.size else 1.0
        return cls(places.extent or 1.0, float(np.ptp(times)) or step, places.spacing or 1.0, step, visits)

    @property
    def fixed(self) -> bool:
        """Whether the places come back, as stations and cells do."""
        return self.visits >= 2

    @property
    def speed(self) -> float:
        """The one to start from, with no model: the whole span is worth the whole extent."""
        return self.extent / self.span

    def usable(self, speed: float) -> float:
        """A model's speed; for 0 and infinity, one that puts a place's own times first, or a time's own places."""
        return self.extent / self.step if speed == np.inf else speed or self.spacing / self.span

    def ladder(self, speed: float, history: int = 0) -> list[Rung]:
        """Groups of neighbours that together serve any model, the fastest first. `speed` is the model's own.

        No one speed would do for stations. A gap needs the other stations at its time, and the past and future of
        its own. Any `history` adds that of the stations nearby, to tell what is a station's and what the weather's.
        """
        if not self.fixed:
            return [Rung(speed * factor, quota) for factor, quota in _MOVING]
        rungs = (*_FIXED, (_HISTORY, history)) if history else _FIXED
        return [Rung(self.spacing / self.step * factor, quota) for factor, quota in rungs]
