"""Arithmetic on longitudes, which wrap around at 360 degrees."""

from typing import NamedTuple

import numpy as np


def wrap_longitudes(longitudes: np.ndarray, reference: np.ndarray | float) -> np.ndarray:
    """Shift longitudes by whole turns, to within 180 degrees of `reference`."""
    return longitudes - 360 * np.round((longitudes - reference) / 360)


class Arc(NamedTuple):
    """A range of longitudes: `width` degrees eastwards from `west`, which is in [0, 360)."""

    west: float
    width: float

    @classmethod
    def enclosing(cls, longitudes: np.ndarray) -> "Arc":
        """Return the shortest arc that holds some finite longitudes: the circle less their widest gap."""
        ordered = np.unique(longitudes % 360)
        gaps = np.diff(ordered, append=ordered[0] + 360)
        return cls(float(ordered[(gaps.argmax() + 1) % ordered.size]), 360 - float(gaps.max()))


def to_unit_vectors(degrees: np.ndarray) -> np.ndarray:
    """Convert longitudes and latitudes (2, ...) to unit vectors (3, ...), which average across seams and poles."""
    east, north = np.radians(degrees)
    return np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def to_lon_lat(vectors: np.ndarray, near: np.ndarray | float) -> np.ndarray:
    """Convert vectors (3, ...) to longitudes and latitudes (2, ...), the longitudes within 180 degrees of `near`."""
    east = np.degrees(np.arctan2(vectors[1], vectors[0]))
    north = np.degrees(np.arctan2(vectors[2], np.hypot(vectors[0], vectors[1])))
    return np.array([wrap_longitudes(east, near), north])
