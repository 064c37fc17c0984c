"""The cells of a map on 1-D axes, for rasters whose sites are too many to list."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from xkrig.geometry.sites import Sites, SomeSites
from xkrig.geometry.space import Space
from xkrig.seeds import scrambled

_COARSE, _DENSE = 17, 32  # cells along a side of the outline, and of the patch in its middle


class Balls(NamedTuple):
    """Each holds a box of cells."""

    centres: np.ndarray  # (row, box)
    radii: np.ndarray


@dataclasses.dataclass(frozen=True)
class Lattice:
    """Cells, numbered along the rows. A coordinate may be NaN."""

    space: Space
    x: np.ndarray
    y: np.ndarray

    def points(self, cells: np.ndarray) -> np.ndarray:
        """The points (row, cell) of some cells."""
        rows, columns = np.divmod(cells, self.x.size)
        return self.space.points(self.x[columns], self.y[rows])

    def sites(self, cells: np.ndarray) -> Sites:
        """Some cells, for systems that must come out as they would among all."""
        return SomeSites(self.space, self.points(cells), self.outline, self._middle)

    def placed(self, rows: slice, columns: slice) -> np.ndarray:
        """Which cells of a box have coordinates."""
        return np.isfinite(self.y[rows, None]) & np.isfinite(self.x[columns])

    @functools.cached_property
    def outline(self) -> Sites:
        """A few cells that have the extent and the spacing of all."""
        coarse = [np.unique(np.linspace(0, own.size - 1, _COARSE).astype(int)) for own in (self.y, self.x)]
        dense = [np.arange(own.size)[max(own.size - _DENSE, 0) // 2 :][:_DENSE] for own in (self.y, self.x)]
        cells = np.union1d(*(rows[:, None] * self.x.size + columns for rows, columns in (coarse, dense)))
        plain = Sites(self.space, self.points(cells))
        return SomeSites(self.space, plain.points, plain, self._middle)

    @functools.cached_property
    def _middle(self) -> np.ndarray:
        """The mean of all points. On the globe, that of a row is a mix of two opposite ones."""
        x, y = (own[np.isfinite(own)] for own in (self.x, self.y))
        if not (x.size and y.size):
            return np.zeros(self.space.rows)
        if not self.space.geographic:
            return self.space.points(x.mean(), y.mean())
        turn = np.exp(1j * np.radians(x)).mean()
        near, far = (self.space.points(np.degrees(np.angle(turn)) + shift, y).mean(axis=1) for shift in (0, 180))
        return (near + far) / 2 + abs(turn) * (near - far) / 2

    @functools.cached_property
    def step(self) -> float:
        """The usual diagonal of a cell."""
        width, height = (np.nanmedian(np.abs(np.diff(own))) if own.size > 1 else 0.0 for own in (self.x, self.y))
        return float(self.space.reach(width, height, 0.0))

    def balls(self, rows: np.ndarray, columns: np.ndarray) -> Balls:
        """Around the boxes between these borders. One with no coordinates lies at the origin."""
        (south, north), (west, east) = (
            [extreme.reduceat(axis[: borders[-1]], borders[:-1]) for extreme in (np.fmin, np.fmax)]
            for axis, borders in ((self.y, rows), (self.x, columns))
        )
        centres = self.space.points((west + east) / 2, (south + north)[:, None] / 2)
        radii = self.space.reach((east - west) / 2, (north - south)[:, None] / 2, np.clip(0, south, north)[:, None])
        return Balls(np.nan_to_num(centres.reshape(len(centres), -1)), np.nan_to_num(radii.ravel()))

    @functools.cached_property
    def twins(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns whose cells may share their place, as at a pole."""
        x = self.x % 360 if self.space.geographic else self.x
        polar = self.space.geographic & (np.abs(self.y) > 90 - 1e-9)
        return _repeated(self.y) | polar, _repeated(x)

    def sparse(self, stride: int, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the cells in a box that each stand for a square of `stride` cells a side."""
        squares = (np.arange(own.start // stride, -(-own.stop // stride)) for own in (rows, columns))
        down, along = (own.ravel() for own in self._chosen(stride, *np.meshgrid(*squares, indexing="ij")))
        inside = (rows.start <= down) & (down < rows.stop) & (columns.start <= along) & (along < columns.stop)
        down, along = down[inside], along[inside]
        single = ~(self.twins[0][down] | self.twins[1][along])
        return down[single], along[single]

    def is_sparse(self, stride: int, cells: np.ndarray) -> np.ndarray:
        """Which cells are among those."""
        rows, columns = np.divmod(cells, self.x.size)
        down, along = self._chosen(stride, rows // stride, columns // stride)
        return (down == rows) & (along == columns) & ~(self.twins[0][rows] | self.twins[1][columns])

    def _chosen(self, stride: int, down: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At random within each square, since gaps in stripes could hide all of an even lattice."""
        within = (scrambled((down * self.x.size + along) * stride) * stride**2).astype(np.int64)
        return down * stride + within // stride, along * stride + within % stride


def _repeated(axis: np.ndarray) -> np.ndarray:
    order = np.argsort(axis)
    close = np.diff(axis[order]) <= 1e-13 * np.fmax.reduce(np.abs(axis), initial=0)
    found = np.empty(axis.size, bool)
    found[order] = np.append(close, False) | np.append(False, close)
    return found
