"""The geometry of a raster with 1-D x and y, for rasters whose cells are too many to list as points."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from xkrig.geometry.sites import Sites, SiteSubset
from xkrig.geometry.space import Space
from xkrig.seeds import hashed_uniform

_COARSE = 17  # Cells along a side of the coarse grid that shows a raster's extent.
_DENSE = 32  # Cells along a side of the central patch that shows its spacing.


class BoundingSpheres(NamedTuple):
    """Spheres that each contain a rectangular box of cells."""

    centers: np.ndarray  # (axis, box)
    radii: np.ndarray  # (box,)


@dataclasses.dataclass(frozen=True)
class Lattice:
    """The cells of a raster, numbered row by row. A coordinate may be NaN."""

    space: Space
    x: np.ndarray
    y: np.ndarray

    def points(self, cells: np.ndarray) -> np.ndarray:
        """Return the points (axis, cell) of the cells with these numbers."""
        rows, columns = np.divmod(cells, self.x.size)
        return self.space.points(self.x[columns], self.y[rows])

    def sites(self, cells: np.ndarray) -> Sites:
        """Return some cells as sites with the whole raster's frame and tolerance, so that they krige as among all."""
        return SiteSubset(self.space, self.points(cells), self.outline, self._mean_point)

    def has_coordinates(self, rows: slice, columns: slice) -> np.ndarray:
        """Return which cells (row, column) of a box have finite coordinates."""
        return np.isfinite(self.y[rows, None]) & np.isfinite(self.x[columns])

    @functools.cached_property
    def outline(self) -> Sites:
        """A few cells that have the extent and the spacing of the whole raster."""
        coarse = [np.unique(np.linspace(0, axis.size - 1, _COARSE).astype(int)) for axis in (self.y, self.x)]
        dense = [np.arange(axis.size)[max(axis.size - _DENSE, 0) // 2 :][:_DENSE] for axis in (self.y, self.x)]
        cells = np.union1d(*(rows[:, None] * self.x.size + columns for rows, columns in (coarse, dense)))
        sites = Sites(self.space, self.points(cells))
        return SiteSubset(self.space, sites.points, sites, self._mean_point)

    @functools.cached_property
    def _mean_point(self) -> np.ndarray:
        """The mean of all cells' points. On the globe, a row's mean mixes its points on two opposite meridians."""
        x, y = (axis[np.isfinite(axis)] for axis in (self.x, self.y))
        if not (x.size and y.size):
            return np.zeros(self.space.point_axes)
        if not self.space.geographic:
            return self.space.points(x.mean(), y.mean())
        mean_direction = np.exp(1j * np.radians(x)).mean()
        near, far = (
            self.space.points(np.degrees(np.angle(mean_direction)) + shift, y).mean(axis=1) for shift in (0, 180)
        )
        return (near + far) / 2 + abs(mean_direction) * (near - far) / 2

    @functools.cached_property
    def cell_diagonal(self) -> float:
        """The typical length of a cell's diagonal."""
        width, height = (np.nanmedian(np.abs(np.diff(axis))) if axis.size > 1 else 0.0 for axis in (self.x, self.y))
        return float(self.space.max_distance(width, height, 0.0))

    def bounding_spheres(self, rows: np.ndarray, columns: np.ndarray) -> BoundingSpheres:
        """Return a sphere around each box between these row and column borders.

        The sphere of a box with no coordinates lies at the origin.
        """
        (south, north), (west, east) = (
            [extreme.reduceat(axis[: borders[-1]], borders[:-1]) for extreme in (np.fmin, np.fmax)]
            for axis, borders in ((self.y, rows), (self.x, columns))
        )
        centers = self.space.points((west + east) / 2, (south + north)[:, None] / 2)
        radii = self.space.max_distance(
            (east - west) / 2, (north - south)[:, None] / 2, np.clip(0, south, north)[:, None]
        )
        return BoundingSpheres(np.nan_to_num(centers.reshape(len(centers), -1)), np.nan_to_num(radii.ravel()))

    @functools.cached_property
    def duplicate_masks(self) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the rows and of the columns whose cells may coincide with others, as at a pole."""
        x = self.x % 360 if self.space.geographic else self.x
        polar = self.space.geographic & (np.abs(self.y) > 90 - 1e-9)
        return _repeated(self.y) | polar, _repeated(x)

    def thinned_cells(self, stride: int, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        """Thin a box to one cell in each square of `stride` cells a side, and return those cells' rows and columns.

        Cells that may coincide with others are left out.
        """
        squares = (np.arange(span.start // stride, -(-span.stop // stride)) for span in (rows, columns))
        cell_rows, cell_columns = (
            indices.ravel() for indices in self._representatives(stride, *np.meshgrid(*squares, indexing="ij"))
        )
        inside = (
            (rows.start <= cell_rows)
            & (cell_rows < rows.stop)
            & (columns.start <= cell_columns)
            & (cell_columns < columns.stop)
        )
        cell_rows, cell_columns = cell_rows[inside], cell_columns[inside]
        distinct = ~(self.duplicate_masks[0][cell_rows] | self.duplicate_masks[1][cell_columns])
        return cell_rows[distinct], cell_columns[distinct]

    def survives_thinning(self, stride: int, cells: np.ndarray) -> np.ndarray:
        """Return which of the numbered cells are kept when the raster is thinned by `stride`."""
        rows, columns = np.divmod(cells, self.x.size)
        chosen_rows, chosen_columns = self._representatives(stride, rows // stride, columns // stride)
        return (
            (chosen_rows == rows)
            & (chosen_columns == columns)
            & ~(self.duplicate_masks[0][rows] | self.duplicate_masks[1][columns])
        )

    def _representatives(
        self, stride: int, square_rows: np.ndarray, square_columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the column of the cell that stands for each square.

        It lies at random within the square, since gaps in stripes could hide all cells of a regular subset.
        """
        within = (hashed_uniform((square_rows * self.x.size + square_columns) * stride) * stride**2).astype(np.int64)
        return square_rows * stride + within // stride, square_columns * stride + within % stride


def _repeated(axis: np.ndarray) -> np.ndarray:
    """Return which values of an axis equal another one, to round-off."""
    order = np.argsort(axis)
    close = np.diff(axis[order]) <= 1e-13 * np.fmax.reduce(np.abs(axis), initial=0)
    repeated = np.empty(axis.size, bool)
    repeated[order] = np.append(close, False) | np.append(False, close)
    return repeated
