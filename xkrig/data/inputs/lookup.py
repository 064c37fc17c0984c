"""A raster's values at other places, on bare arrays."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from dask.base import tokenize
from scipy.spatial import KDTree

from xkrig.geometry.space import Space

_NEWTON_STEPS = 5
Corners = list[list[np.ndarray]]  # the values on both sides in y, each on both sides in x


class Between(NamedTuple):
    """The cells on both sides of some places along an axis, and their share of the way: NaN beyond the raster."""

    first: np.ndarray
    second: np.ndarray
    share: np.ndarray


class Cells(Protocol):
    """The cells of a raster."""

    def find(self, x: np.ndarray, y: np.ndarray, source: Space) -> tuple[Between, Between]:
        """Where places in `source` lie among its rows, and among its columns."""


@dataclasses.dataclass(frozen=True)
class Axes:
    """Cells along rising 1-D axes: x, and y unless it is a profile."""

    space: Space
    axes: Sequence[np.ndarray]

    def find(self, x: np.ndarray, y: np.ndarray, source: Space) -> tuple[Between, Between]:
        x, y = source.convert(x, y, self.space)
        one_row = Between(np.zeros((), int), np.zeros((), int), np.zeros(()))
        rows = _between(self.axes[1], y, False) if len(self.axes) > 1 else one_row
        return rows, _between(self.axes[0], x, self.space.geographic)


class Mesh:
    """Cells with 2-D coordinates. A place is found by undoing the bilinear map about its nearest cell."""

    def __init__(self, space: Space, x: np.ndarray, y: np.ndarray) -> None:
        self.space, self.points = space, np.moveaxis(space.points(x, y), 0, -1)
        self.placed = np.flatnonzero(np.isfinite(self.points).all(axis=-1))
        self.tree = KDTree(self.points.reshape(-1, 3)[self.placed], balanced_tree=False, compact_nodes=False)

    def __dask_tokenize__(self) -> object:
        return tokenize(self.space, self.points)

    def find(self, x: np.ndarray, y: np.ndarray, source: Space) -> tuple[Between, Between]:
        wanted, shape = np.moveaxis(self.space.points(x, y, source=source), 0, -1), np.array(self.points.shape[:2])
        distance, nearest = self.tree.query(np.nan_to_num(wanted))
        start = np.stack(np.unravel_index(self.placed[nearest], tuple(shape)), -1).astype(float)
        index = start
        with np.errstate(invalid="ignore", divide="ignore"):
            for _ in range(_NEWTON_STEPS):
                step, diagonal = self._step(index, wanted)
                # Where the mesh folds or has a hole, the nearest cell serves.
                index = np.where(np.isfinite(step), (index + step).clip(start - 2, start + 2), start)
        inside = ((index >= -0.5 - 1e-6) & (index <= shape - 0.5 + 1e-6)).all(axis=-1) & (distance <= diagonal)
        first = np.floor(index).astype(int).clip(0, shape - 2)
        share = np.where((inside & np.isfinite(wanted).all(axis=-1))[..., None], (index - first).round(9), np.nan)
        rows, columns = (Between(first[..., axis], first[..., axis] + 1, share[..., axis]) for axis in range(2))
        return rows, columns

    def _step(self, index: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's step (..., 2) towards the wanted points, and the size of the cells that it starts in."""
        first = np.floor(index).astype(int).clip(0, np.array(self.points.shape[:2]) - 2)
        down, right = (index - first)[..., :1], (index - first)[..., 1:]
        (a, b), (c, d) = ([self.points[first[..., 0] + j, first[..., 1] + i] for i in (0, 1)] for j in (0, 1))
        u, v = (c - a) * (1 - right) + (d - b) * right, (b - a) * (1 - down) + (d - c) * down
        miss = wanted - (a + (b - a) * right + u * down)
        uu, uv, vv, um, vm = ((p * q).sum(axis=-1) for p, q in ((u, u), (u, v), (v, v), (u, miss), (v, miss)))
        step = np.stack([um * vv - vm * uv, vm * uu - um * uv], -1) / (uu * vv - uv**2)[..., None]
        return step, np.sqrt(uu + vv)


def in_memory(values: np.ndarray, rows: Between, columns: Between) -> Corners:
    """The corners around some places, from values (..., row, column)."""
    layers = np.indices(values.shape[:-2], sparse=True)
    return [[values[*layers, row, column] for column in columns[:2]] for row in rows[:2]]


def look_up(
    corners_of: Callable[[Between, Between], Corners], *places: np.ndarray, cells: Cells, source: Space, nearest: bool
) -> np.ndarray:
    """Values at x and y: bilinear, or those of the `nearest` cell. NaN in a cell that has none."""
    rows, columns = cells.find(places[0], places[-1], source)
    corners = corners_of(rows, columns)

    def blend(one: np.ndarray, other: np.ndarray, share: np.ndarray) -> np.ndarray:
        # This form keeps a constant exact, and a gap next door does not spoil a cell's own centre.
        return np.where(share == 0, one, np.where(share == 1, other, one + share * (other - one)))

    def across(grid: Corners, down: np.ndarray, right: np.ndarray) -> np.ndarray:
        return blend(blend(grid[0][0], grid[0][1], right), blend(grid[1][0], grid[1][1], right), down)

    down, right = rows.share.clip(0, 1), columns.share.clip(0, 1)
    own = across(corners, down.round(), right.round())
    if nearest:
        return own
    found = across(corners, rows.share, columns.share)
    if not (coastal := np.isnan(found) & ~np.isnan(own)).any():
        return found
    # In a cell beside a gap, the neighbours that have a value share the weight.
    total = across([[np.nan_to_num(corner) for corner in row] for row in corners], down, right)
    weight = across([[1.0 - np.isnan(corner) for corner in row] for row in corners], down, right)
    return np.where(coastal, total / np.where(coastal, weight, 1), found)


def _between(axis: np.ndarray, places: np.ndarray, longitude: bool) -> Between:
    cells = np.arange(axis.size)
    if longitude:
        gaps = np.diff(axis, append=axis[0] + 360)
        if gaps[-1] > 1e-6 and gaps.max() < 1.5 * np.median(gaps):  # It rings the globe.
            axis, cells = np.append(axis, axis[0] + 360), np.append(cells, 0)
        elif gaps[-1] > 1e-6:  # Start after the widest gap, which may lie inside, as for 0..10 and 350..360.
            start = (int(np.argmax(gaps)) + 1) % axis.size
            axis, cells = np.append(axis[start:], axis[:start] + 360), np.roll(cells, -start)
        west = axis[0] - max(360 - (axis[-1] - axis[0]), 0) / 2
        places = places - 360 * np.floor((places - west) / 360)
    first = (np.searchsorted(axis, places) - 1).clip(0, axis.size - 2)
    share = (places - axis[first]) / (axis[first + 1] - axis[first])
    return Between(cells[first], cells[first + 1], np.where(np.abs(share - 0.5) <= 1 + 1e-6, share, np.nan))
