"""Regions that are given as a raster of labels."""

import dataclasses
import functools
import math

import numpy as np
import pandas as pd
import xarray as xr

from xkrig import limits
from xkrig.data.cf.missing import decode_values
from xkrig.data.inputs.cells import cell_edges
from xkrig.data.inputs.targets import Places
from xkrig.errors import KrigError
from xkrig.geometry.coverage import RegionCells
from xkrig.geometry.longitudes import to_lon_lat, to_unit_vectors


@dataclasses.dataclass(frozen=True)
class LabelRaster:
    """Regions as the cells of a raster that share an integer label."""

    places: Places  # the raster and its layout
    index: pd.Index  # the regions' labels
    cell_indices: list[np.ndarray]  # the flat indices of each region's cells

    @classmethod
    def from_places(cls, places: Places) -> "LabelRaster":
        """Group a raster's cells by label. Every whole number is a region, 0 too. Missing cells belong to none."""
        raster = places.source
        dims = places.layout.dims
        assert isinstance(raster, xr.DataArray)
        raster = raster.squeeze([dim for dim in raster.dims if dim not in dims and raster.sizes[dim] == 1])
        if len(dims) != 2 or set(raster.dims) != set(dims):
            raise KrigError(
                f"A raster of labels has two dimensions, y and x, and this has {raster.dims}. "
                "Select one layer, or give the regions as polygons."
            )
        limits.require_memory(40 * raster.size, "The raster of labels", "Coarsen it, or give the regions as polygons.")
        raster = raster.transpose(*dims).compute()
        if raster.dtype.kind not in "biuf":
            raise KrigError(f"A raster of labels holds whole numbers, and this has the type {raster.dtype}.")
        numbers = decode_values(raster.variable, raster.name, warn_codes=True).values.ravel()
        numbers = np.where(numbers == raster.attrs.get("nodata", np.nan), np.nan, numbers)
        present = np.flatnonzero(~np.isnan(numbers))
        if not present.size or (numbers[present] % 1).any() or abs(numbers[present]).max() >= 2.0**63:
            raise KrigError("A raster of labels holds whole numbers, and NaN outside all regions. This one does not.")
        # Long identifiers would lose digits as floats.
        exact = raster.dtype.kind in "iu" and "scale_factor" not in raster.attrs and "add_offset" not in raster.attrs
        labels = (raster.values.ravel() if exact else numbers)[present].astype(np.int64)
        order = np.argsort(labels, kind="stable")
        starts = np.flatnonzero(np.append(True, np.diff(labels[order]) != 0))
        return cls(places, pd.Index(labels[order[starts]], name=raster.name), np.split(present[order], starts[1:]))

    def cover(self, position: int, count: int) -> RegionCells | None:
        """The cells of the region at `position`, each split evenly if there are fewer than `count`.

        Areas are in the units of x and y. Returns None if no cell has coordinates and an area.
        """
        members = self.cell_indices[position]
        splits = math.ceil(math.sqrt(count / members.size))
        offsets = np.indices((splits, splits)).reshape(2, 1, -1)
        cells = np.array(np.unravel_index(members, tuple(self.places.sizes.values()))[::-1])[..., None]
        fine_cells = (cells * splits + offsets).reshape(2, -1)
        cells = cells.repeat(splits**2, axis=2).reshape(2, -1)
        fractions = (fine_cells + 0.5) / splits - cells
        places, areas = (self._points_on_axes if self.places.layout.rectilinear else self._points_on_mesh)(
            cells, fractions
        )
        kept = np.isfinite(places).all(axis=0) & (areas > 0)
        return RegionCells(places[:, kept], areas[kept] / splits**2, fine_cells[:, kept]) if kept.any() else None

    @functools.cached_property
    def _edges(self) -> list[np.ndarray]:
        """The cell edges (cell, 2) along x and along y."""
        return [cell_edges(self.places.source, self.places.layout, axis) for axis in range(2)]

    def _points_on_axes(self, cells: np.ndarray, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On 1-D axes, the x and y of points at `fractions` of the way across `cells`, and those cells' areas."""
        low, high = np.stack([edges[index].T for edges, index in zip(self._edges, cells, strict=True)], axis=1)
        return low + fractions * (high - low), np.abs(high - low).prod(axis=0)

    @functools.cached_property
    def _mesh(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cell centres as vectors (3, row, column), and their steps along a row and down a column."""
        x, y = np.broadcast_arrays(*(axis.values for axis in self.places.layout.coordinates(self.places.source)))
        if min(x.shape) < 2:
            raise KrigError("The size of the labels' cells is unknown: the raster needs two or more along each axis.")
        centers = to_unit_vectors(np.array([x, y])) if self.places.layout.space.geographic else np.array([x, y, 0 * x])
        return centers, np.gradient(centers, axis=2), np.gradient(centers, axis=1)

    def _points_on_mesh(self, cells: np.ndarray, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On 2-D coordinates, the x and y of points at `fractions` of the way across `cells`, and the cells' areas."""
        centers, column_step, row_step = (vectors[:, cells[1], cells[0]] for vectors in self._mesh)
        points = centers + (fractions[0] - 0.5) * column_step + (fractions[1] - 0.5) * row_step
        areas = np.linalg.norm(np.cross(column_step, row_step, axis=0), axis=0)
        if not self.places.layout.space.geographic:
            return points[:2], areas
        degrees = to_lon_lat(points, 0.0)
        return degrees, areas * np.degrees(1) ** 2 / np.cos(np.radians(degrees[1]))
