"""Where a map's values are drawn: the centres and the outlines of their cells."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkrig.data.cf.coordinates import Layout
from xkrig.data.cf.labels import cf_reference
from xkrig.geometry.longitudes import Arc, to_lon_lat, to_unit_vectors, wrap_longitudes

# The seam is moved only if that narrows the map by so many degrees, so a global map keeps its seam.
_MIN_NARROWING = 10


@dataclasses.dataclass(frozen=True)
class MapCoordinates:
    """A map's x and y as they are drawn."""

    x: xr.DataArray
    y: xr.DataArray
    west: float | None  # Longitudes run from here to 360 degrees further east. None on a plane.
    outlines: np.ndarray | None  # (..., vertex, 2): the cells' outlines, if there are CF bounds

    def wrap_longitudes(self, x: np.ndarray) -> np.ndarray:
        """Shift other longitudes into this map's range. On a plane, x stays as it is."""
        return x if self.west is None else wrap_longitudes(x, self.west + 180)


def _move_seam(longitudes: np.ndarray) -> np.ndarray:
    """Shift longitudes so that the seam lies in their widest gap, and the map is in one piece."""
    if not (finite := longitudes[np.isfinite(longitudes)]).size:
        return longitudes
    arc = Arc.enclosing(finite)
    if np.ptp(finite) <= 360 and arc.width > np.ptp(finite) - _MIN_NARROWING:
        return longitudes
    return wrap_longitudes(longitudes, (arc.west + arc.width / 2 + 90) % 360 - 90)


def map_coordinates(ds: xr.Dataset, layout: Layout, dims: tuple[Hashable, ...], with_bounds: bool) -> MapCoordinates:
    """Return the coordinates at which to draw a slice on `dims`, in the space's unit, which the samples share."""
    axes, bounds = [], []
    units = ("degrees_east", "degrees_north") if layout.space.geographic else (layout.space.unit,) * 2
    for name, scale, unit in zip(layout.names, layout.scales, units, strict=False):
        axis = xr.DataArray(ds.variables[name].to_base_variable(), name=name)
        axes.append(axis.copy(data=axis.values * scale).assign_attrs({"units": unit} if scale != 1 else {}))
        vertices = ds.variables.get(cf_reference(ds.variables[name], "bounds")) if with_bounds else None
        if vertices is not None and set(dims) < set(vertices.dims) and vertices.ndim == len(dims) + 1:
            bounds.append(vertices.transpose(*dims, ...).values * scale)
    x, y = axes
    usable = len(bounds) == 2 and bounds[0].shape == bounds[1].shape and bounds[0].shape[-1] > 2
    outlines = np.stack(bounds, axis=-1).astype(float) if usable else None
    if not layout.space.geographic:
        return MapCoordinates(x, y, None, outlines)
    x = x.copy(data=_move_seam(x.values))
    return MapCoordinates(x, y, float(x.min() + x.max()) / 2 - 180, outlines)


def column_order(x: np.ndarray, rectilinear: bool) -> np.ndarray:
    """Return the order that puts a longitude grid's columns side by side.

    A region that was cut across a global grid's first column has its halves swapped.
    """
    if rectilinear:
        return np.argsort(x[0])
    steps = np.abs(wrap_longitudes(x - np.roll(x, 1, axis=1), 0))
    usual = np.ma.median(np.ma.masked_invalid(steps), axis=0).filled(0)
    return np.roll(np.arange(usual.size), -usual.argmax() if usual.max() > 2 * usual[0] > 0 else 0)


def corners(x: np.ndarray, y: np.ndarray, geographic: bool) -> np.ndarray:
    """Return the corners (row + 1, column + 1, 2) between 2-D cell centres.

    On the globe they are means of unit vectors, which hold across seams and poles.
    """
    centers = np.array([x, y], float)
    padded = np.pad(
        to_unit_vectors(centers) if geographic else centers, ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd"
    )
    means = (padded[:, 1:, 1:] + padded[:, 1:, :-1] + padded[:, :-1, 1:] + padded[:, :-1, :-1]) / 4
    return np.moveaxis(to_lon_lat(means, np.pad(x, (0, 1), "edge")) if geographic else means, 0, -1)


def outlines_of(mesh: np.ndarray) -> np.ndarray:
    """Return each cell's four corners (row, column, 4, 2), from a mesh of corners."""
    return np.stack([mesh[:-1, :-1], mesh[:-1, 1:], mesh[1:, 1:], mesh[1:, :-1]], axis=-2)


def polygons(outlines: np.ndarray, x: np.ndarray, west: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the outlines that can be drawn, and the number of each one's cell. A cell on the seam appears twice."""
    outlines = outlines.reshape(x.size, -1, 2).copy()
    if west is not None:
        outlines[..., 0] = wrap_longitudes(outlines[..., 0], x.reshape(-1, 1))
    cells = np.flatnonzero(np.isfinite(outlines).all(axis=(1, 2)))
    if west is None:
        return outlines[cells], cells
    east = outlines[cells, :, 0]
    copies = {0: cells, 360: cells[east.min(axis=1) < west], -360: cells[east.max(axis=1) > west + 360]}
    shifted = [outlines[copied] + [turn, 0] for turn, copied in copies.items()]
    return np.concatenate(shifted), np.concatenate([*copies.values()])
