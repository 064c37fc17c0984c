"""Longitudes, which come round after a turn."""

from typing import NamedTuple

import numpy as np


def within_half_a_turn(longitudes: np.ndarray, of: np.ndarray | float) -> np.ndarray:
    """The same meridians, as near as they can be to others."""
    return longitudes - 360 * np.round((longitudes - of) / 360)


class Arc(NamedTuple):
    """A stretch of the circle, from `west` in [0, 360) eastwards."""

    west: float
    width: float

    @classmethod
    def through(cls, longitudes: np.ndarray) -> "Arc":
        """The shortest that holds some finite longitudes: all but their widest gap."""
        around = np.unique(longitudes % 360)
        gaps = np.diff(around, append=around[0] + 360)
        return cls(float(around[(gaps.argmax() + 1) % around.size]), 360 - float(gaps.max()))


def as_vectors(degrees: np.ndarray) -> np.ndarray:
    """Longitudes and latitudes as unit vectors, whose means know no seam and no pole."""
    east, north = np.radians(degrees)
    return np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def as_degrees(vectors: np.ndarray, near: np.ndarray | float) -> np.ndarray:
    """The way back, with longitudes within half a turn of those `near`."""
    east = np.degrees(np.arctan2(vectors[1], vectors[0]))
    north = np.degrees(np.arctan2(vectors[2], np.hypot(vectors[0], vectors[1])))
    return np.array([within_half_a_turn(east, near), north])
