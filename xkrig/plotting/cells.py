"""Where a map's values lie on the page: their centres and the outlines of their cells."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkrig.data.cf.coordinates import Layout
from xkrig.data.cf.labels import cf_reference
from xkrig.geometry.longitudes import Arc, as_degrees, as_vectors, within_half_a_turn

_CLEARLY_WIDER = 10  # degrees; a global map keeps its own seam


@dataclasses.dataclass(frozen=True)
class Places:
    """x and y as they are drawn. Longitudes run from `west` to `west` + 360."""

    x: xr.DataArray
    y: xr.DataArray
    west: float | None
    outlines: np.ndarray | None  # (..., vertex, 2), from CF bounds

    def on_page(self, x: np.ndarray) -> np.ndarray:
        """Other longitudes, in this map's range."""
        return x if self.west is None else within_half_a_turn(x, self.west + 180)


def _in_one_piece(longitudes: np.ndarray) -> np.ndarray:
    """Longitudes with their seam in the widest gap."""
    if not (known := longitudes[np.isfinite(longitudes)]).size:
        return longitudes
    arc = Arc.through(known)
    if np.ptp(known) <= 360 and arc.width > np.ptp(known) - _CLEARLY_WIDER:
        return longitudes
    return within_half_a_turn(longitudes, (arc.west + arc.width / 2 + 90) % 360 - 90)


def places_of(ds: xr.Dataset, layout: Layout, dims: tuple[Hashable, ...], with_bounds: bool) -> Places:
    """The places of a slice on `dims`, in the unit of the space, as the samples are drawn."""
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
        return Places(x, y, None, outlines)
    x = x.copy(data=_in_one_piece(x.values))
    return Places(x, y, float(x.min() + x.max()) / 2 - 180, outlines)


def column_order(x: np.ndarray, rectilinear: bool) -> np.ndarray:
    """A grid's columns side by side. A region cut across a global grid's first column has its halves swapped."""
    if rectilinear:
        return np.argsort(x[0])
    steps = np.abs(within_half_a_turn(x - np.roll(x, 1, axis=1), 0))
    usual = np.ma.median(np.ma.masked_invalid(steps), axis=0).filled(0)
    return np.roll(np.arange(usual.size), -usual.argmax() if usual.max() > 2 * usual[0] > 0 else 0)


def corners(x: np.ndarray, y: np.ndarray, geographic: bool) -> np.ndarray:
    """The corners (row + 1, column + 1, 2) between 2-D centres. On the globe, averaged vectors know no seam or pole."""
    centres = np.array([x, y], float)
    padded = np.pad(
        as_vectors(centres) if geographic else centres, ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd"
    )
    means = (padded[:, 1:, 1:] + padded[:, 1:, :-1] + padded[:, :-1, 1:] + padded[:, :-1, :-1]) / 4
    return np.moveaxis(as_degrees(means, np.pad(x, (0, 1), "edge")) if geographic else means, 0, -1)


def outlines_of(mesh: np.ndarray) -> np.ndarray:
    """Each cell's four corners."""
    return np.stack([mesh[:-1, :-1], mesh[:-1, 1:], mesh[1:, 1:], mesh[1:, :-1]], axis=-2)


def polygons(outlines: np.ndarray, x: np.ndarray, west: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The outlines that can be drawn, and whose they are. A cell on the seam appears at both edges."""
    outlines = outlines.reshape(x.size, -1, 2).copy()
    if west is not None:
        outlines[..., 0] = within_half_a_turn(outlines[..., 0], x.reshape(-1, 1))
    cells = np.flatnonzero(np.isfinite(outlines).all(axis=(1, 2)))
    if west is None:
        return outlines[cells], cells
    east = outlines[cells, :, 0]
    copies = {0: cells, 360: cells[east.min(axis=1) < west], -360: cells[east.max(axis=1) > west + 360]}
    shifted = [outlines[own] + [turn, 0] for turn, own in copies.items()]
    return np.concatenate(shifted), np.concatenate([*copies.values()])
