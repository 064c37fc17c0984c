"""Regions that are given as a raster of labels."""

import dataclasses
import functools
import math

import numpy as np
import pandas as pd
import xarray as xr

from xkrig import limits
from xkrig.data.cf.missing import cleaned
from xkrig.data.inputs.cells import cell_edges
from xkrig.data.inputs.targets import Places
from xkrig.errors import KrigError
from xkrig.geometry.coverage import Cover
from xkrig.geometry.longitudes import as_degrees, as_vectors


@dataclasses.dataclass(frozen=True)
class LabelRaster:
    """The cells of each label."""

    places: Places
    index: pd.Index
    members: list[np.ndarray]  # the flat positions of each one's cells

    @classmethod
    def of(cls, places: Places) -> "LabelRaster":
        """Every whole number is a region, 0 too. Missing cells belong to none."""
        raster, dims = places.source, places.layout.dims
        assert isinstance(raster, xr.DataArray)
        raster = raster.squeeze([dim for dim in raster.dims if dim not in dims and raster.sizes[dim] == 1])
        if len(dims) != 2 or set(raster.dims) != set(dims):
            raise KrigError(
                f"A raster of labels has two dimensions, y and x, and this has {raster.dims}. "
                "Select one layer, or give the regions as polygons."
            )
        limits.require(40 * raster.size, "The raster of labels", "Coarsen it, or give the regions as polygons.")
        raster = raster.transpose(*dims).compute()
        if raster.dtype.kind not in "biuf":
            raise KrigError(f"A raster of labels holds whole numbers, and this has the type {raster.dtype}.")
        numbers = cleaned(raster.variable, raster.name, codes=True).values.ravel()
        numbers = np.where(numbers == raster.attrs.get("nodata", np.nan), np.nan, numbers)
        known = np.flatnonzero(~np.isnan(numbers))
        if not known.size or (numbers[known] % 1).any() or abs(numbers[known]).max() >= 2.0**63:
            raise KrigError("A raster of labels holds whole numbers, and NaN outside all regions. This one does not.")
        # Long identifiers would lose digits as floats.
        exact = raster.dtype.kind in "iu" and "scale_factor" not in raster.attrs and "add_offset" not in raster.attrs
        labels = (raster.values.ravel() if exact else numbers)[known].astype(np.int64)
        order = np.argsort(labels, kind="stable")
        starts = np.flatnonzero(np.append(True, np.diff(labels[order]) != 0))
        return cls(places, pd.Index(labels[order[starts]], name=raster.name), np.split(known[order], starts[1:]))

    def cover(self, position: int, count: int) -> Cover | None:
        """A region's cells, each split evenly if there are fewer than `count`. Areas are in x and y."""
        members = self.members[position]
        parts = math.ceil(math.sqrt(count / members.size))
        within = np.indices((parts, parts)).reshape(2, 1, -1)
        cells = np.array(np.unravel_index(members, tuple(self.places.sizes.values()))[::-1])[..., None]
        fine, cells = (cells * parts + within).reshape(2, -1), cells.repeat(parts**2, axis=2).reshape(2, -1)
        shares = (fine + 0.5) / parts - cells
        places, areas = (self._in_boxes if self.places.layout.rectilinear else self._in_mesh)(cells, shares)
        kept = np.isfinite(places).all(axis=0) & (areas > 0)
        return Cover(places[:, kept], areas[kept] / parts**2, fine[:, kept]) if kept.any() else None

    @functools.cached_property
    def _edges(self) -> list[np.ndarray]:
        return [cell_edges(self.places.source, self.places.layout, axis) for axis in range(2)]

    def _in_boxes(self, cells: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.stack([edges[own].T for edges, own in zip(self._edges, cells, strict=True)], axis=1)
        return low + shares * (high - low), np.abs(high - low).prod(axis=0)

    @functools.cached_property
    def _mesh(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centres as vectors (3, row, column), and their steps along a row and down a column."""
        x, y = np.broadcast_arrays(*(own.values for own in self.places.layout.coordinates(self.places.source)))
        if min(x.shape) < 2:
            raise KrigError("The size of the labels' cells is unknown: the raster needs two or more along each axis.")
        centres = as_vectors(np.array([x, y])) if self.places.layout.space.geographic else np.array([x, y, 0 * x])
        return centres, np.gradient(centres, axis=2), np.gradient(centres, axis=1)

    def _in_mesh(self, cells: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centres, along, down = (own[:, cells[1], cells[0]] for own in self._mesh)
        points = centres + (shares[0] - 0.5) * along + (shares[1] - 0.5) * down
        areas = np.linalg.norm(np.cross(along, down, axis=0), axis=0)
        if not self.places.layout.space.geographic:
            return points[:2], areas
        degrees = as_degrees(points, 0.0)
        return degrees, areas * np.degrees(1) ** 2 / np.cos(np.radians(degrees[1]))
