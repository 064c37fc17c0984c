"""Legendre series `sum(c[n] exp(-(n + 1) lift) P_n(cos angle))`, tabulated over the angle and the lift.

These are the covariances of the gravity field. For two points at radii r1 and r2 above a sphere of radius R, the lift
is log(r1 r2 / R^2). The table's nodes are fixed, and dense where high degrees matter, so a value never depends on how
large the table is.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel
from xkrig.kernels.lanes import (
    WIDTH,
    add_product,
    aligned_zeros,
    broadcast,
    lane,
    load,
    maximum,
    minimum,
    round_up,
    store,
    where,
)
from xkrig.kernels.shape_tables import TABLE_COEFFICIENTS, TABLE_ROWS, evaluate_shape, tabulate_shape

_ORDER = 6  # Points of the interpolation along each axis.
_BEFORE = _ORDER // 2 - 1  # The interpolation's nodes before the interval that holds a point.
_ANGLE_NODES = 40.0  # Nodes while the angle grows by a factor of e.
_LIFT_NODES = 25.0  # Nodes while the lift grows by a factor of e.
_RIPPLE_NODES = 5.0  # Further nodes along the angle for each radian of a ripple's phase.
_DEGREE_BATCH = 512  # Degrees that are summed at a time.
_NEGLIGIBLE = 1e-15  # A series ends where its terms stay below this share of the greatest.
_ROUNDER = 1.5 * 2.0**52  # Adding and subtracting this rounds to a whole number.


class NodeSpacing(NamedTuple):
    """The spacing of a table's nodes: maps from angle and lift to positions at which the nodes are whole numbers."""

    finest: float  # the scale of angle and lift below which the series hardly changes
    ripple: float  # the highest degree at which the spectrum starts or stops sharply, which makes ripples

    def angle_position(self, angle: np.ndarray) -> np.ndarray:
        """Return the position of an angle, in radians, among the nodes."""
        return _ANGLE_NODES * np.arcsinh(angle / self.finest) + _RIPPLE_NODES * self.ripple * angle

    def lift_position(self, lift: np.ndarray) -> np.ndarray:
        """Return the position of a lift among the nodes."""
        return _LIFT_NODES * np.arcsinh(lift / self.finest)


class SeriesTable(NamedTuple):
    """The values of a series at the nodes, from the angle 0 and the lift at position `first_lift` on."""

    values: np.ndarray  # (angle, lift)
    spacing: NodeSpacing
    first_lift: int


def derivative(coefficients: np.ndarray) -> np.ndarray:
    """Return the Legendre coefficients (..., degree) of a series' derivative in cos(angle)."""
    sums = np.zeros_like(coefficients)
    for parity in (1, 2):
        tail = coefficients[..., parity::2]
        sums[..., parity - 1 : -1 : 2] = np.cumsum(tail[..., ::-1], axis=-1)[..., ::-1]
    return sums * (2 * np.arange(coefficients.shape[-1]) + 1)


def tabulate_series(
    coefficients: np.ndarray, order: int, spacing: NodeSpacing, max_angle: float, lift_range: tuple[int, int]
) -> SeriesTable:
    """Tabulate the series' derivative of that `order` in cos(angle), from the angle 0 to `max_angle`.

    `lift_range` holds the node positions of the lowest and the highest lift.
    """
    positions = np.arange(-_BEFORE, int(spacing.angle_position(np.array(max_angle))) + _ORDER)
    low, high = np.full(positions.size, -4.0), np.full(positions.size, 8.0)
    for _ in range(70):  # Bisect for the angle at each position.
        middle = (low + high) / 2
        low, high = np.where(spacing.angle_position(middle) < positions, (middle, high), (low, middle))
    degrees = np.arange(coefficients.size)
    cosines = aligned_zeros(round_up(positions.size, 4 * WIDTH))
    cosines[: positions.size] = np.cos(low)
    lifts = spacing.finest * np.sinh(np.arange(lift_range[0] - _BEFORE, lift_range[1] + _ORDER) / _LIFT_NODES)
    damped = np.zeros((lifts.size, degrees.size))
    # High up, the series ends early. Each derivative multiplies a term by about the square of its degree.
    with np.errstate(divide="ignore"):
        log_terms = np.log(np.abs(coefficients)) + 2 * order * np.log(degrees + 1.0)
    term_counts = np.array([_count_terms(log_terms - lift * degrees) for lift in lifts])
    term_counts = np.maximum.accumulate(term_counts[::-1])[::-1]
    for row, lift, term_count in zip(damped, lifts, term_counts, strict=True):
        row[:term_count] = coefficients[:term_count] * np.exp(-lift * (degrees[:term_count] + 1))
        for _ in range(order):
            row[:term_count] = derivative(row[:term_count])
    values = np.zeros((cosines.size, lifts.size))
    polynomials = aligned_zeros(_DEGREE_BATCH, cosines.size)
    last_two = aligned_zeros(2, cosines.size)
    last_two[1] = 1
    for start in range(0, int(term_counts.max()), _DEGREE_BATCH):
        size = min(_DEGREE_BATCH, degrees.size - start)
        used = np.count_nonzero(term_counts > start)
        _fill_polynomials(cosines, start, last_two, polynomials)
        values[:, :used] += polynomials[:size].T @ damped[:used, start : start + size].T
    return SeriesTable(values[: positions.size].copy(), spacing, lift_range[0])


def _count_terms(log_terms: np.ndarray) -> int:
    """Return how many leading terms of a series matter, from the logarithms of their magnitudes."""
    return int(np.flatnonzero(log_terms >= log_terms.max() + np.log(_NEGLIGIBLE))[-1]) + 1


@kernel
def _fill_polynomials(cosines: np.ndarray, first: int, last_two: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (degree, angle) with Legendre polynomials from the degree `first` on.

    `last_two` holds those of the degrees `first - 1` and `first`, and is advanced for the next call.
    """
    for row in range(out.shape[0]):
        n = first + row
        current_factor, previous_factor = (2 * n + 1) / (n + 1), n / (n + 1)
        for angle in range(0, cosines.size, WIDTH):
            previous, current = load(last_two, (0, angle)), load(last_two, (1, angle))
            store(out, (row, angle), current)
            store(last_two, (0, angle), current)
            store(last_two, (1, angle), load(cosines, angle) * current_factor * current - previous * previous_factor)


def _arcsine(r: np.ndarray) -> np.ndarray:
    return np.arcsin(np.minimum(r, 0.75))


@functools.cache
def _inverse_sine_tables() -> np.ndarray:
    """Return tables of arcsin and arcsinh, which are several times as fast as the C library's functions."""
    tables = aligned_zeros(2, TABLE_ROWS, TABLE_COEFFICIENTS)
    tables[0], tables[1] = tabulate_shape(_arcsine, ())[0], tabulate_shape(np.arcsinh, ())[0]
    return tables


def interpolate_series(
    table: SeriesTable, rows: np.ndarray, columns: np.ndarray, *, paired: bool = False
) -> np.ndarray:
    """Interpolate the series (row, column) between two sets of points (4, point).

    A point is a unit vector and its share of the lift, log(r / R). If `paired`, the result has one row, which pairs
    each of `columns` with itself.
    """
    width = columns.shape[1]
    out = np.empty((1 if paired else rows.shape[1], round_up(width)))
    padded_columns = np.empty((4, round_up(width)))
    padded_columns[:, :width], padded_columns[:, width:] = columns, columns[:, :1]
    _interpolate(
        table,
        _inverse_sine_tables(),
        np.ascontiguousarray(rows),
        padded_columns,
        paired,
        aligned_zeros(2 * _ORDER, WIDTH),
        out,
    )
    return out[:, :width]


@inlined
def _lagrange_weights(position: Any, node_count: int, weights: np.ndarray, first: int) -> Any:
    """Return the first of the six nodes around each position; write their Lagrange weights from row `first` on."""
    node = maximum(minimum((position - 0.5 + _ROUNDER) - _ROUNDER, node_count - _ORDER), 0.0)
    t = position - node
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
    inverse_sines: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    paired: bool,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` (row, column) with the series, interpolated from six by six nodes for each pair of points."""
    values, scale, ripple = table.values, 1 / table.spacing.finest, _RIPPLE_NODES * table.spacing.ripple
    for row in range(out.shape[0]):
        for first in range(0, out.shape[1], WIDTH):
            haversine, lift = broadcast(0.0), load(columns, (3, first)) * 2.0
            if not paired:
                lift = load(columns, (3, first)) + rows[3, row]
                for axis in range(3):
                    half = (load(columns, (axis, first)) - rows[axis, row]) * 0.5
                    haversine = add_product(haversine, half, half)
            angle = evaluate_shape(inverse_sines, 0, 0, minimum(haversine, 1.0 - haversine)) * 2.0
            angle = where(haversine > 0.5, np.pi - angle, angle)
            angle_position = add_product(
                evaluate_shape(inverse_sines, 1, 0, angle * angle * scale**2) * _ANGLE_NODES, angle, ripple
            )
            lift_position = evaluate_shape(inverse_sines, 1, 0, lift * lift * scale**2) * where(
                lift < 0.0, -_LIFT_NODES, _LIFT_NODES
            )
            angle_nodes = _lagrange_weights(angle_position, values.shape[0], weights, 0)
            lift_nodes = _lagrange_weights(lift_position - table.first_lift, values.shape[1], weights, _ORDER)
            for position in range(WIDTH):
                angle_node, lift_node, total = int(lane(angle_nodes, position)), int(lane(lift_nodes, position)), 0.0
                a, b, c = weights[_ORDER, position], weights[_ORDER + 1, position], weights[_ORDER + 2, position]
                d, e, f = weights[_ORDER + 3, position], weights[_ORDER + 4, position], weights[_ORDER + 5, position]
                for offset in range(_ORDER):
                    line = values[angle_node + offset]
                    near = a * line[lift_node] + b * line[lift_node + 1] + c * line[lift_node + 2]
                    total += weights[offset, position] * (
                        near + (d * line[lift_node + 3] + e * line[lift_node + 4] + f * line[lift_node + 5])
                    )
                out[row, first + position] = total
