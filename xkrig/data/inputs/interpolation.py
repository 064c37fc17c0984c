"""Interpolate a raster at arbitrary points, on plain numpy arrays."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from dask.base import tokenize
from scipy.spatial import KDTree

from xkrig.geometry.space import Space

_NEWTON_STEPS = 5  # The number of iterations that locate a point in a curvilinear mesh.
Corners = list[list[np.ndarray]]  # The values of the 2 x 2 cells around each point, indexed [row][column].


class Bracket(NamedTuple):
    """The two cells between whose centres each point lies, along one axis."""

    first: np.ndarray  # the index of the cell on one side
    second: np.ndarray  # the index of the cell on the other side
    fraction: np.ndarray  # how far the point lies from the first to the second; NaN outside the raster


class CellLocator(Protocol):
    """Locates points among the cells of a raster."""

    def find(self, x: np.ndarray, y: np.ndarray, source: Space) -> tuple[Bracket, Bracket]:
        """Bracket points, whose x and y are in the space `source`, between rows and between columns."""


@dataclasses.dataclass(frozen=True)
class RectilinearLocator:
    """Locates points in a raster with ascending 1-D axes: x, and y unless it is a profile."""

    space: Space
    axes: Sequence[np.ndarray]

    def find(self, x: np.ndarray, y: np.ndarray, source: Space) -> tuple[Bracket, Bracket]:
        x, y = source.convert(x, y, self.space)
        one_row = Bracket(np.zeros((), int), np.zeros((), int), np.zeros(()))
        rows = _bracket(self.axes[1], y, False) if len(self.axes) > 1 else one_row
        return rows, _bracket(self.axes[0], x, self.space.geographic)


class CurvilinearLocator:
    """Locates points in a raster with 2-D coordinates, by inverting the bilinear map near the closest cell."""

    def __init__(self, space: Space, x: np.ndarray, y: np.ndarray) -> None:
        self.space = space
        self.points = np.moveaxis(space.points(x, y), 0, -1)
        self.placed = np.flatnonzero(np.isfinite(self.points).all(axis=-1))
        self.tree = KDTree(self.points.reshape(-1, 3)[self.placed], balanced_tree=False, compact_nodes=False)

    def __dask_tokenize__(self) -> object:
        return tokenize(self.space, self.points)

    def find(self, x: np.ndarray, y: np.ndarray, source: Space) -> tuple[Bracket, Bracket]:
        targets = np.moveaxis(self.space.points(x, y, source=source), 0, -1)
        shape = np.array(self.points.shape[:2])
        distance, nearest = self.tree.query(np.nan_to_num(targets))
        start = np.stack(np.unravel_index(self.placed[nearest], tuple(shape)), -1).astype(float)
        index = start
        with np.errstate(invalid="ignore", divide="ignore"):
            for _ in range(_NEWTON_STEPS):
                step, diagonal = self._newton_step(index, targets)
                # Where the mesh folds or has a hole, fall back on the nearest cell.
                index = np.where(np.isfinite(step), (index + step).clip(start - 2, start + 2), start)
        inside = ((index >= -0.5 - 1e-6) & (index <= shape - 0.5 + 1e-6)).all(axis=-1) & (distance <= diagonal)
        first = np.floor(index).astype(int).clip(0, shape - 2)
        fraction = np.where((inside & np.isfinite(targets).all(axis=-1))[..., None], (index - first).round(9), np.nan)
        rows, columns = (Bracket(first[..., axis], first[..., axis] + 1, fraction[..., axis]) for axis in range(2))
        return rows, columns

    def _newton_step(self, index: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One Newton step (..., 2) from a fractional (row, column) `index` towards `targets`, and the cell diagonal."""
        first = np.floor(index).astype(int).clip(0, np.array(self.points.shape[:2]) - 2)
        down, right = (index - first)[..., :1], (index - first)[..., 1:]
        (a, b), (c, d) = ([self.points[first[..., 0] + j, first[..., 1] + i] for i in (0, 1)] for j in (0, 1))
        # u and v are the derivatives of the bilinear map by row and by column.
        u = (c - a) * (1 - right) + (d - b) * right
        v = (b - a) * (1 - down) + (d - c) * down
        residual = targets - (a + (b - a) * right + u * down)
        uu, uv, vv, ur, vr = ((p * q).sum(axis=-1) for p, q in ((u, u), (u, v), (v, v), (u, residual), (v, residual)))
        step = np.stack([ur * vv - vr * uv, vr * uu - ur * uv], -1) / (uu * vv - uv**2)[..., None]
        return step, np.sqrt(uu + vv)


def gather_corners(values: np.ndarray, rows: Bracket, columns: Bracket) -> Corners:
    """Gather the four corner values around each point from an array (..., row, column) in memory."""
    layers = np.indices(values.shape[:-2], sparse=True)
    return [[values[*layers, row, column] for column in columns[:2]] for row in rows[:2]]


def interpolate_points(
    read_corners: Callable[[Bracket, Bracket], Corners],
    *places: np.ndarray,
    locator: CellLocator,
    source: Space,
    nearest: bool,
) -> np.ndarray:
    """Interpolate a raster at points: bilinearly or, with `nearest`, by the value of the cell that holds each.

    `places` are the points' x and any y in the space `source`, and `read_corners` fetches the raster's values.
    A point in a cell with no value, or outside the raster, gets NaN.
    """
    rows, columns = locator.find(places[0], places[-1], source)
    corners = read_corners(rows, columns)

    def linear(start: np.ndarray, end: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        # This form keeps a constant exact, and a missing neighbour does not spoil the value at a cell's centre.
        return np.where(fraction == 0, start, np.where(fraction == 1, end, start + fraction * (end - start)))

    def bilinear(grid: Corners, down: np.ndarray, right: np.ndarray) -> np.ndarray:
        return linear(linear(grid[0][0], grid[0][1], right), linear(grid[1][0], grid[1][1], right), down)

    down, right = rows.fraction.clip(0, 1), columns.fraction.clip(0, 1)
    cell_value = bilinear(corners, down.round(), right.round())
    if nearest:
        return cell_value
    interpolated = bilinear(corners, rows.fraction, columns.fraction)
    if not (beside_gap := np.isnan(interpolated) & ~np.isnan(cell_value)).any():
        return interpolated
    # In a cell beside a gap, the neighbours that have a value share the weight.
    total = bilinear([[np.nan_to_num(corner) for corner in row] for row in corners], down, right)
    weight = bilinear([[1.0 - np.isnan(corner) for corner in row] for row in corners], down, right)
    return np.where(beside_gap, total / np.where(beside_gap, weight, 1), interpolated)


def _bracket(axis: np.ndarray, places: np.ndarray, is_longitude: bool) -> Bracket:
    """Bracket coordinates between the cell centres of an ascending axis. Longitudes wrap round the globe."""
    cells = np.arange(axis.size)
    if is_longitude:
        gaps = np.diff(axis, append=axis[0] + 360)
        if gaps[-1] > 1e-6 and gaps.max() < 1.5 * np.median(gaps):  # The axis goes all the way round the globe.
            axis, cells = np.append(axis, axis[0] + 360), np.append(cells, 0)
        elif gaps[-1] > 1e-6:  # Start after the widest gap, which may lie inside, as for 0..10 and 350..360.
            start = (int(np.argmax(gaps)) + 1) % axis.size
            axis, cells = np.append(axis[start:], axis[:start] + 360), np.roll(cells, -start)
        west = axis[0] - max(360 - (axis[-1] - axis[0]), 0) / 2
        places = places - 360 * np.floor((places - west) / 360)
    first = (np.searchsorted(axis, places) - 1).clip(0, axis.size - 2)
    fraction = (places - axis[first]) / (axis[first + 1] - axis[first])
    return Bracket(cells[first], cells[first + 1], np.where(np.abs(fraction - 0.5) <= 1 + 1e-6, fraction, np.nan))
