"""Sums of `c[n] exp(-(n + 1) lift) P_n(cos angle)`, tabulated over the angle and the lift.

For two points at radii r1 and r2 above a sphere of radius R, the lift is log(r1 r2 / R^2). Nodes lie on a
fixed lattice, dense where high degrees matter, so a value never depends on how large the table is.
"""

import math
from typing import NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel

_ORDER = 6  # Points of the interpolation along each axis.
_BEFORE = _ORDER // 2 - 1
_ANGLE_NODES, _LIFT_NODES, _RIPPLE_NODES = 40.0, 25.0, 5.0  # in an e-fold, an e-fold, and a radian of phase


class Lattice(NamedTuple):
    """Where the nodes are."""

    finest: float  # the scale of angle and lift below which nothing changes
    ripple: float  # the highest degree at which the series starts or stops sharply

    def along_angles(self, angle: np.ndarray) -> np.ndarray:
        """An angle's place on the lattice."""
        return _ANGLE_NODES * np.arcsinh(angle / self.finest) + _RIPPLE_NODES * self.ripple * angle

    def along_lifts(self, lift: np.ndarray) -> np.ndarray:
        """A lift's place on the lattice."""
        return _LIFT_NODES * np.arcsinh(lift / self.finest)


class SeriesTable(NamedTuple):
    """Nodes from the angle 0 on, and from `first_lift` on."""

    values: np.ndarray  # (angle, lift)
    lattice: Lattice
    first_lift: int


def derivative(coefficients: np.ndarray) -> np.ndarray:
    """The Legendre coefficients (..., degree) of a series' derivative in cos(angle)."""
    sums = np.zeros_like(coefficients)
    for parity in (1, 2):
        tail = coefficients[..., parity::2]
        sums[..., parity - 1 : -1 : 2] = np.cumsum(tail[..., ::-1], axis=-1)[..., ::-1]
    return sums * (2 * np.arange(coefficients.shape[-1]) + 1)


def tabulate_series(
    coefficients: np.ndarray, order: int, lattice: Lattice, widest: float, lifts: tuple[int, int]
) -> SeriesTable:
    """The table of the series' derivative of that `order`, out to the angle `widest`, between places `lifts`."""
    places = np.arange(-_BEFORE, int(lattice.along_angles(np.array(widest))) + _ORDER)
    low, high = np.full(places.size, -4.0), np.full(places.size, 8.0)
    for _ in range(70):
        middle = (low + high) / 2
        low, high = np.where(lattice.along_angles(middle) < places, (middle, high), (low, middle))
    cosines, degrees = np.cos(low), np.arange(coefficients.size)
    nodes = lattice.finest * np.sinh(np.arange(lifts[0] - _BEFORE, lifts[1] + _ORDER) / _LIFT_NODES)
    damped = coefficients * np.exp(-np.outer(nodes, degrees + 1))
    for _ in range(order):
        damped = derivative(damped)
    values, block = np.zeros((places.size, nodes.size)), np.empty((256, places.size))
    before, now = np.zeros(places.size), np.ones(places.size)
    for start in range(0, degrees.size, len(block)):
        size = min(len(block), degrees.size - start)
        for n in range(start, start + size):
            block[n - start] = now
            before, now = now, (2 * n + 1) / (n + 1) * cosines * now - n / (n + 1) * before
        values += block[:size].T @ damped[:, start : start + size].T
    return SeriesTable(values, lattice, lifts[0])


def look_up(table: SeriesTable, chords: np.ndarray, lifts: np.ndarray) -> np.ndarray:
    """The series at chords of the unit sphere, and at lifts of the same shape."""
    angles = table.lattice.along_angles(2 * np.arcsin(np.minimum(chords / 2, 1)))
    places = np.broadcast_to(table.lattice.along_lifts(lifts) - table.first_lift, chords.shape)
    out = np.empty(chords.size)
    _interpolate(table.values, angles.ravel(), places.ravel(), out)
    return out.reshape(chords.shape)


@inlined
def _weights(t: float) -> tuple[float, ...]:
    """Lagrange's weights of the nodes at -2 to 3."""
    a, b, d, e, f = t + 2, t + 1, t - 1, t - 2, t - 3
    return (
        -b * t * d * e * f / 120,
        a * t * d * e * f / 24,
        -a * b * d * e * f / 12,
        a * b * t * e * f / 12,
        -a * b * t * d * f / 24,
        a * b * t * d * e / 120,
    )


@kernel
def _interpolate(values: np.ndarray, angles: np.ndarray, lifts: np.ndarray, out: np.ndarray) -> None:
    for entry in range(out.size):
        row = max(min(math.floor(angles[entry]), values.shape[0] - _ORDER), 0)
        column = max(min(math.floor(lifts[entry]), values.shape[1] - _ORDER), 0)
        up, total = _weights(lifts[entry] - column), 0.0
        for offset, weight in enumerate(_weights(angles[entry] - row)):
            line = values[row + offset]
            near = up[0] * line[column] + up[1] * line[column + 1] + up[2] * line[column + 2]
            total += weight * (near + up[3] * line[column + 3] + up[4] * line[column + 4] + up[5] * line[column + 5])
        out[entry] = total
