"""Directions, and the axes of anisotropy."""

import math

import numpy as np
from numpy.typing import ArrayLike


def heading(azimuth: ArrayLike, dip: ArrayLike = 0.0) -> np.ndarray:
    """The unit vector (east, north, up) at degrees clockwise from north and below the horizontal."""
    turn, plunge = np.broadcast_arrays(np.radians(azimuth), np.radians(dip))
    return np.stack([np.sin(turn) * np.cos(plunge), np.cos(turn) * np.cos(plunge), -np.sin(plunge)], -1)


def ellipsoid_axes(
    azimuth: float, ratio: float, dip: float = 0.0, rake: float = 0.0, vertical_ratio: float = 1.0
) -> np.ndarray:
    """The matrix that turns an ellipsoid of major radius 1 into the unit ball: minor, major, third axis."""
    major, across = heading(azimuth, dip), heading(azimuth + 90)
    up = np.cross(across, major)
    cosine, sine = math.cos(math.radians(rake)), math.sin(math.radians(rake))
    return np.array([(cosine * across - sine * up) / ratio, major, (sine * across + cosine * up) / vertical_ratio])
