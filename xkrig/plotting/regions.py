"""Means over regions, drawn in the regions' shapes or against time."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection
from matplotlib.path import Path

from xkrig.data.cf.coordinates import Layout
from xkrig.data.inputs.label_rasters import LabelRaster
from xkrig.data.inputs.polygons import Polygons, format_labels
from xkrig.data.inputs.regions import REGION, match_regions
from xkrig.data.inputs.variables import data_variable_names
from xkrig.errors import KrigError
from xkrig.geometry.longitudes import wrap_longitudes
from xkrig.geometry.space import Space
from xkrig.plotting.cells import MapCoordinates
from xkrig.plotting.layers import level_dims
from xkrig.plotting.panels import one_slice
from xkrig.plotting.profiles import draw_profiles


def with_shapes(ds: xr.Dataset, regions: object, layout: Layout) -> tuple[xr.Dataset, list[Path] | None]:
    """Return the means and each region's outline; or, for a raster of labels, the means as a raster and None."""
    if REGION not in ds.indexes:
        raise KrigError("regions= draws a result of region_mean, and this has no dimension 'region'. Leave it out.")
    shapes, located = match_regions(ds, regions)
    labels = ds.indexes[REGION]
    same = labels.equals(shapes.index)
    if not (same or (shapes.index.is_unique and labels.isin(shapes.index).all())):
        raise KrigError(
            f"regions= does not have each of {format_labels(labels)} once. Give those that made the result."
        )
    positions = np.arange(len(labels)) if same else shapes.index.get_indexer(labels)
    if isinstance(shapes, LabelRaster):
        return _means_on_raster(ds, shapes, positions), None
    source = located.target.layout.space
    rings = (
        [np.array(source.convert(x, y, layout.space)).T for x, y in _oriented_rings(shapes, position)]
        for position in positions.tolist()
    )
    return ds, [Path.make_compound_path(*(Path(ring, closed=True) for ring in region_rings)) for region_rings in rings]


def _oriented_rings(shapes: Polygons, position: int) -> list[np.ndarray]:
    """Return a region's rings, the outer ones anticlockwise and the holes clockwise, so that holes stay unfilled."""
    oriented = []
    for part in shapes.rings(position):
        for number, ring in enumerate(part):
            clockwise = (ring[0, 1:] + ring[0, :-1] - 2 * ring[0, 0]) @ np.diff(ring[1]) < 0
            oriented.append(ring if clockwise == bool(number) else ring[:, ::-1])
    return oriented


def _means_on_raster(ds: xr.Dataset, shapes: LabelRaster, positions: np.ndarray) -> xr.Dataset:
    """Spread each region's means over its cells in the raster of labels."""
    sizes = shapes.places.sizes
    region_index = np.full(tuple(sizes.values()), -1)
    for region, position in enumerate(positions):
        region_index.flat[shapes.cell_indices[position]] = region
    cells = xr.Variable(tuple(sizes), region_index)
    bare = ds.drop_vars(
        [name for name, coordinate in ds.coords.items() if REGION in coordinate.dims or "crs_wkt" in coordinate.attrs]
    )
    return bare.isel({REGION: cells}).where(cells >= 0).assign_coords(shapes.places.source.squeeze(drop=True).coords)


def draw_shapes(
    ax: Axes, paths: list[Path], coordinates: MapCoordinates, values: np.ndarray, colormap: str
) -> Collection:
    """Draw each region's outline, filled with the colour of its value."""
    drawable = [region for region, path in enumerate(paths) if len(path) and np.isfinite(coordinates.x.values[region])]
    shown = []
    for region in drawable:
        vertices = np.array(paths[region].vertices)
        if coordinates.west is not None:  # Keep each part beside its region's centre, across any seam.
            for part in np.split(vertices, np.flatnonzero(paths[region].codes == Path.MOVETO)[1:]):
                middle = part[:, 0].mean()
                part[:, 0] += wrap_longitudes(middle, coordinates.x.values[region]) - middle
        shown.append(Path(vertices, paths[region].codes))
    drawn = PathCollection(shown, array=values[drawable], cmap=colormap, edgecolors="0.25", linewidths=0.4)
    ax.add_collection(drawn, autolim=False)
    if shown:
        ax.update_datalim(np.vstack([path.vertices for path in shown]))
        ax.autoscale_view()
    return drawn


def is_time_series(ds: xr.Dataset) -> bool:
    """Return whether a result holds the means of one region at several times."""
    return "region_area" in ds.coords and ds["region_area"].size == 1 and len(_time_dims(ds)) == 1


def _time_dims(ds: xr.Dataset) -> list[Hashable]:
    """Return the dimensions that have several dates."""
    return [dim for dim, size in ds.sizes.items() if size > 1 and dim in ds.indexes and ds[dim].dtype.kind == "M"]


def draw_time_series(ds: xr.Dataset, variable: str | None, ax: Any) -> Any:
    """Draw one region's means against time."""
    ds = ds.squeeze(REGION) if REGION in ds.dims else ds
    (time,) = _time_dims(ds)
    title = f"region {ds[REGION].item()}"
    names = data_variable_names(ds, Layout((), (time,), Space(None, False, None, 1), None, True), variable)
    ds = one_slice(ds, tuple(ds[names].dims), (time, *level_dims(ds))).compute()
    figure = draw_profiles(ds, names, time, None, ax)
    (figure.axes[0] if ax is None else np.ravel(ax)[0]).set_title(title)
    return figure
