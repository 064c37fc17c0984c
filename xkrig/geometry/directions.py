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


def in_frame(axes: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """A matrix on east, north and up as one on lags whose rows are `frame`. Any further rows count as they are."""
    return np.vstack([axes @ frame[:3], frame[3:]])


def ellipsoid_of(axes: np.ndarray) -> dict[str, float]:
    """The inverse of `ellipsoid_axes`, with the longest axis as the major one, and its radius as `range`."""
    _, strengths, (third, _, major) = np.linalg.svd(axes)
    major = -major if major[2] > 0 else major
    azimuth, dip = math.degrees(math.atan2(major[0], major[1])) % 360, math.degrees(math.asin(min(-major[2], 1)))
    across = heading(azimuth + 90)
    rake = math.degrees(math.atan2(third @ across, third @ np.cross(across, major)))
    shape = {
        "range": 1 / strengths[2],
        "ratio": strengths[2] / strengths[1],
        "vertical_ratio": strengths[2] / strengths[0],
    }
    return shape | {"azimuth": azimuth, "dip": dip, "rake": (rake + 90) % 180 - 90}
