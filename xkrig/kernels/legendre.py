"""Sums of `c[n] exp(-(n + 1) lift) P_n(cos angle)`, tabulated over the angle and the lift.

For two points at radii r1 and r2 above a sphere of radius R, the lift is log(r1 r2 / R^2). Nodes lie on a
fixed lattice, dense where high degrees matter, so a value never depends on how large the table is.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel
from xkrig.kernels.curves import ROWS, TERMS, curve, tabulate
from xkrig.kernels.lanes import WIDTH, add_product, aligned, lane, larger, load, padded, smaller, spread, store, where

_ORDER = 6  # Points of the interpolation along each axis.
_BEFORE = _ORDER // 2 - 1
_ANGLE_NODES, _LIFT_NODES, _RIPPLE_NODES = 40.0, 25.0, 5.0  # in an e-fold, an e-fold, and a radian of phase
_DEGREES, _VANISHED = 512, 1e-15  # at a time; and the share of the greatest term below which a lift needs no more
_ROUNDER = 1.5 * 2.0**52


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
    cosines, degrees = aligned(padded(places.size, 4 * WIDTH)), np.arange(coefficients.size)
    cosines[: places.size] = np.cos(low)
    nodes = lattice.finest * np.sinh(np.arange(lifts[0] - _BEFORE, lifts[1] + _ORDER) / _LIFT_NODES)
    damped = np.zeros((nodes.size, degrees.size))
    # High up, the series ends early. Each derivative multiplies a term by about the square of its degree.
    with np.errstate(divide="ignore"):
        sizes = np.log(np.abs(coefficients)) + 2 * order * np.log(degrees + 1.0)
    lasts = np.array([_needed(sizes - node * degrees) for node in nodes])
    lasts = np.maximum.accumulate(lasts[::-1])[::-1]
    for row, node, last in zip(damped, nodes, lasts, strict=True):
        row[:last] = coefficients[:last] * np.exp(-node * (degrees[:last] + 1))
        for _ in range(order):
            row[:last] = derivative(row[:last])
    values, block, last_two = (
        np.zeros((cosines.size, nodes.size)),
        aligned(_DEGREES, cosines.size),
        aligned(2, cosines.size),
    )
    last_two[1] = 1
    for start in range(0, int(lasts.max()), _DEGREES):
        size, used = min(_DEGREES, degrees.size - start), np.count_nonzero(lasts > start)
        _legendre(cosines, start, last_two, block)
        values[:, :used] += block[:size].T @ damped[:used, start : start + size].T
    return SeriesTable(values[: places.size].copy(), lattice, lifts[0])


def _needed(sizes: np.ndarray) -> int:
    """How many terms count, from their logarithms."""
    return int(np.flatnonzero(sizes >= sizes.max() + np.log(_VANISHED))[-1]) + 1


@kernel
def _legendre(cosines: np.ndarray, first: int, last_two: np.ndarray, out: np.ndarray) -> None:
    """The polynomials (degree, angle) from the degree `first` on. `last_two` has that one and the one before."""
    for row in range(out.shape[0]):
        n = first + row
        ahead, behind = (2 * n + 1) / (n + 1), n / (n + 1)
        for angle in range(0, cosines.size, WIDTH):
            before, now = load(last_two, (0, angle)), load(last_two, (1, angle))
            store(out, (row, angle), now)
            store(last_two, (0, angle), now)
            store(last_two, (1, angle), load(cosines, angle) * ahead * now - before * behind)


def _arcsine(r: np.ndarray) -> np.ndarray:
    return np.arcsin(np.minimum(r, 0.75))


@functools.cache
def _functions() -> np.ndarray:
    """Tables of the inverse sines, which are several times as fast as the C library's."""
    tables = aligned(2, ROWS, TERMS)
    tables[0], tables[1] = tabulate(_arcsine, ())[0], tabulate(np.arcsinh, ())[0]
    return tables


def look_up(table: SeriesTable, rows: np.ndarray, columns: np.ndarray, *, paired: bool = False) -> np.ndarray:
    """The series (row, column) between points (4, point), each a unit vector and its share of the lift.

    If `paired`, the one row has each column with itself.
    """
    width = columns.shape[1]
    there, out = np.empty((4, padded(width))), np.empty((1 if paired else rows.shape[1], padded(width)))
    there[:, :width], there[:, width:] = columns, columns[:, :1]
    _interpolate(table, _functions(), np.ascontiguousarray(rows), there, paired, aligned(2 * _ORDER, WIDTH), out)
    return out[:, :width]


@inlined
def _node(place: Any, nodes: int, weights: np.ndarray, first: int) -> Any:
    """The first of six nodes about each place. Lagrange's weights of them go into rows of `weights`."""
    node = larger(smaller((place - 0.5 + _ROUNDER) - _ROUNDER, nodes - _ORDER), 0.0)
    t = place - node
    a, b, d, e, f = t + 2.0, t + 1.0, t - 1.0, t - 2.0, t - 3.0
    outer, middle, inner = a * f, b * e, t * d
    store(weights, (first, 0), f * middle * inner * (-1 / 120))
    store(weights, (first + 1, 0), outer * e * inner * (1 / 24))
    store(weights, (first + 2, 0), outer * middle * d * (-1 / 12))
    store(weights, (first + 3, 0), outer * middle * t * (1 / 12))
    store(weights, (first + 4, 0), outer * b * inner * (-1 / 24))
    store(weights, (first + 5, 0), a * middle * inner * (1 / 120))
    return node


@kernel
def _interpolate(
    table: SeriesTable,
    functions: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    paired: bool,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    values, scale, ripple = table.values, 1 / table.lattice.finest, _RIPPLE_NODES * table.lattice.ripple
    for row in range(out.shape[0]):
        for first in range(0, out.shape[1], WIDTH):
            quarter, lift = spread(0.0), load(columns, (3, first)) * 2.0  # of the squared chord
            if not paired:
                lift = load(columns, (3, first)) + rows[3, row]
                for axis in range(3):
                    half = (load(columns, (axis, first)) - rows[axis, row]) * 0.5
                    quarter = add_product(quarter, half, half)
            angle = curve(functions, 0, 0, smaller(quarter, 1.0 - quarter)) * 2.0
            angle = where(quarter > 0.5, np.pi - angle, angle)
            along = add_product(curve(functions, 1, 0, angle * angle * scale**2) * _ANGLE_NODES, angle, ripple)
            up = curve(functions, 1, 0, lift * lift * scale**2) * where(lift < 0.0, -_LIFT_NODES, _LIFT_NODES)
            angles = _node(along, values.shape[0], weights, 0)
            lifts = _node(up - table.first_lift, values.shape[1], weights, _ORDER)
            for own in range(WIDTH):
                top, left, total = int(lane(angles, own)), int(lane(lifts, own)), 0.0
                a, b, c = weights[_ORDER, own], weights[_ORDER + 1, own], weights[_ORDER + 2, own]
                d, e, f = weights[_ORDER + 3, own], weights[_ORDER + 4, own], weights[_ORDER + 5, own]
                for offset in range(_ORDER):
                    line = values[top + offset]
                    near = a * line[left] + b * line[left + 1] + c * line[left + 2]
                    total += weights[offset, own] * (
                        near + (d * line[left + 3] + e * line[left + 4] + f * line[left + 5])
                    )
                out[row, first + own] = total
