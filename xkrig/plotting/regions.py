"""Means over regions, drawn as the regions' own shapes."""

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
from xkrig.geometry.longitudes import within_half_a_turn
from xkrig.geometry.space import Space
from xkrig.plotting.cells import Places
from xkrig.plotting.layers import level_dims
from xkrig.plotting.panels import one_slice
from xkrig.plotting.profiles import profiles


def with_shapes(ds: xr.Dataset, regions: object, layout: Layout) -> tuple[xr.Dataset, list[Path] | None]:
    """The means and the outline of each region; or for a raster of labels, the means as a raster."""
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
        return _on_raster(ds, shapes, positions), None
    source = located.target.layout.space
    rings = (
        [np.array(source.convert(x, y, layout.space)).T for x, y in _rings(shapes, own)] for own in positions.tolist()
    )
    return ds, [Path.make_compound_path(*(Path(ring, closed=True) for ring in own)) for own in rings]


def _rings(shapes: Polygons, position: int) -> list[np.ndarray]:
    """Outer rings turn one way and holes the other, which leaves the holes unfilled."""
    turned = []
    for part in shapes.rings(position):
        for number, ring in enumerate(part):
            clockwise = (ring[0, 1:] + ring[0, :-1] - 2 * ring[0, 0]) @ np.diff(ring[1]) < 0
            turned.append(ring if clockwise == bool(number) else ring[:, ::-1])
    return turned


def _on_raster(ds: xr.Dataset, shapes: LabelRaster, positions: np.ndarray) -> xr.Dataset:
    sizes = shapes.places.sizes
    owners = np.full(tuple(sizes.values()), -1)
    for owner, position in enumerate(positions):
        owners.flat[shapes.cell_indices[position]] = owner
    cells = xr.Variable(tuple(sizes), owners)
    bare = ds.drop_vars([name for name, own in ds.coords.items() if REGION in own.dims or "crs_wkt" in own.attrs])
    return bare.isel({REGION: cells}).where(cells >= 0).assign_coords(shapes.places.source.squeeze(drop=True).coords)


def draw_shapes(ax: Axes, paths: list[Path], places: Places, values: np.ndarray, colours: str) -> Collection:
    """Each outline, filled with the colour of its value."""
    known = [own for own, path in enumerate(paths) if len(path) and np.isfinite(places.x.values[own])]
    shown = []
    for own in known:
        vertices = np.array(paths[own].vertices)
        if places.west is not None:  # Each part beside its region's centre, across any seam.
            for part in np.split(vertices, np.flatnonzero(paths[own].codes == Path.MOVETO)[1:]):
                middle = part[:, 0].mean()
                part[:, 0] += within_half_a_turn(middle, places.x.values[own]) - middle
        shown.append(Path(vertices, paths[own].codes))
    drawn = PathCollection(shown, array=values[known], cmap=colours, edgecolors="0.25", linewidths=0.4)
    ax.add_collection(drawn, autolim=False)
    if shown:
        ax.update_datalim(np.vstack([path.vertices for path in shown]))
        ax.autoscale_view()
    return drawn


def is_record(ds: xr.Dataset) -> bool:
    """Whether these are the means of one region at several times."""
    return "region_area" in ds.coords and ds["region_area"].size == 1 and len(_steps(ds)) == 1


def _steps(ds: xr.Dataset) -> list[Hashable]:
    return [dim for dim, size in ds.sizes.items() if size > 1 and dim in ds.indexes and ds[dim].dtype.kind == "M"]


def record(ds: xr.Dataset, variable: str | None, ax: Any) -> Any:
    """A region's means against time."""
    ds = ds.squeeze(REGION) if REGION in ds.dims else ds
    (time,), title = _steps(ds), f"region {ds[REGION].item()}"
    names = data_variable_names(ds, Layout((), (time,), Space(None, False, None, 1), None, True), variable)
    ds = one_slice(ds, tuple(ds[names].dims), (time, *level_dims(ds))).compute()
    figure = profiles(ds, names, time, None, ax)
    (figure.axes[0] if ax is None else np.ravel(ax)[0]).set_title(title)
    return figure
