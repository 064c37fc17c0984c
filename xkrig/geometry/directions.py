"""Directions, and the axes of anisotropy."""

import math

import numpy as np
from numpy.typing import ArrayLike


def direction_vector(azimuth: ArrayLike, dip: ArrayLike = 0.0) -> np.ndarray:
    """Return the unit vector (east, north, up) at degrees clockwise from north, and below the horizontal."""
    bearing, plunge = np.broadcast_arrays(np.radians(azimuth), np.radians(dip))
    return np.stack([np.sin(bearing) * np.cos(plunge), np.cos(bearing) * np.cos(plunge), -np.sin(plunge)], -1)


def ellipsoid_axes(
    azimuth: float, ratio: float, dip: float = 0.0, rake: float = 0.0, vertical_ratio: float = 1.0
) -> np.ndarray:
    """Return the matrix that maps an ellipsoid of major radius 1 onto the unit sphere.

    Its columns are east, north and up. Its rows are the minor, the major and the third axis. Angles are in degrees.
    """
    major, across = direction_vector(azimuth, dip), direction_vector(azimuth + 90)
    up = np.cross(across, major)
    cosine, sine = math.cos(math.radians(rake)), math.sin(math.radians(rake))
    return np.array([(cosine * across - sine * up) / ratio, major, (sine * across + cosine * up) / vertical_ratio])


def apply_frame(axes: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Convert a matrix that acts on east, north and up into one that acts on the lags between points.

    The first three rows of `frame` are those directions. Any further rows are appended unscaled.
    """
    return np.vstack([axes @ frame[:3], frame[3:]])


def ellipsoid_parameters(axes: np.ndarray) -> dict[str, float]:
    """Return the parameters of an anisotropy matrix: the inverse of `ellipsoid_axes`.

    The longest axis is the major one, and its radius is `range`.
    """
    _, singular_values, (third, _, major) = np.linalg.svd(axes)
    major = -major if major[2] > 0 else major
    azimuth, dip = math.degrees(math.atan2(major[0], major[1])) % 360, math.degrees(math.asin(min(-major[2], 1)))
    across = direction_vector(azimuth + 90)
    rake = math.degrees(math.atan2(third @ across, third @ np.cross(across, major)))
    shape = {
        "range": 1 / singular_values[2],
        "ratio": singular_values[2] / singular_values[1],
        "vertical_ratio": singular_values[2] / singular_values[0],
    }
    return shape | {"azimuth": azimuth, "dip": dip, "rake": (rake + 90) % 180 - 90}
