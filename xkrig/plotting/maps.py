"""Maps of results and samples."""

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection
from matplotlib.colors import Normalize

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout, find_layout, normalize_coordinates
from xkrig.data.cf.labels import AXIS_MARK, cf_reference, variables_of
from xkrig.data.cf.missing import decode_values
from xkrig.data.inputs.targets import match_spaces
from xkrig.data.inputs.variables import data_variable_names
from xkrig.errors import KrigError
from xkrig.plotting.cells import MapCoordinates, column_order, corners, map_coordinates, outlines_of, polygons
from xkrig.plotting.labels import date_of, label
from xkrig.plotting.layers import Layer, drawn_variables, first_realizations, layers_of, level_dims
from xkrig.plotting.panels import one_slice, panels
from xkrig.plotting.profiles import draw_profiles
from xkrig.plotting.regions import draw_shapes, draw_time_series, is_time_series, with_shapes

_MAX_CELLS = 1500  # A grid with more cells along an axis is thinned.
_MAX_POLYGONS = 700  # The limit along an axis of a curvilinear grid, whose cells may be drawn one by one.
_MAX_SITES = 20_000  # More sample sites than this are thinned.


def draw_maps(obj: Any, variable: str | None, samples: Any, regions: object, ax: Any) -> Any:
    """Draw maps of each variable: its values, and any standard deviation, quantiles and probabilities.

    Data along one axis, and the means of one region over time, are drawn as profiles instead.
    """
    obj, cut_label = _as_section(first_realizations(normalize_coordinates(obj)))
    ds = obj.to_dataset(name=obj.name or "value") if isinstance(obj, xr.DataArray) else obj
    paths = None
    if is_time_series(ds):
        return draw_time_series(ds, variable, ax)
    if regions is not None:
        ds, paths = with_shapes(ds, regions, find_layout(ds))
    layout = find_layout(ds)
    names = data_variable_names(ds, layout, variable)
    map_dims = layout.dims[-2:] if layout.rectilinear else layout.dims
    if len(map_dims) > 2:
        raise KrigError(f"A map has two dimensions, and this has {map_dims}. Select one level.")
    drawn_names = [name for mapped in names for name in drawn_variables(ds, mapped)]
    bounds = [
        bound for name in layout.names[:2] if (bound := cf_reference(ds.variables[name], "bounds")) in ds.variables
    ]
    ds = one_slice(ds[drawn_names + bounds], tuple(ds[drawn_names].dims), (*map_dims, *level_dims(ds[drawn_names])))
    max_cells = _MAX_CELLS if layout.rectilinear else _MAX_POLYGONS
    steps = {dim: ds.sizes[dim] // max_cells + 1 for dim in map_dims if len(map_dims) == 2}
    ds = ds.isel({dim: slice(None, None, step) for dim, step in steps.items()}).compute()
    sites = (
        None if samples is None or (cut_label and layout.space.section) else _sample_coordinates(ds, samples, layout)
    )
    if layout.space.axes == 1:
        return draw_profiles(ds, names, layout.names[0], samples, ax)

    with_bounds = (
        max(steps.values(), default=1) == 1 and np.prod([ds.sizes[dim] for dim in map_dims]) <= _MAX_POLYGONS**2
    )
    coordinates = map_coordinates(ds, layout, map_dims, bool(with_bounds))
    x, y = coordinates.x, coordinates.y
    date = date_of(ds[drawn_names])
    aspect = (
        1 / np.cos(np.radians(float(y.mean()))) if layout.space.geographic and float(y.max() - y.min()) < 90 else 1.0
    )
    height_ratio = float(np.clip(aspect * float(y.max() - y.min()) / (float(x.max() - x.min()) or 1), 0.35, 1.5))
    height_ratio = (
        height_ratio if paths is None or len(paths) > 9 else 1.0
    )  # A few centres say little of the regions' extent.
    section = layout.space.section
    height_ratio = 0.6 if section else height_ratio
    variable_layers = [layers_of(ds, name) for name in names]
    max_layers = max(map(len, variable_layers))
    columns = {1: min(len(names), 3), 2: 2, 4: 2}.get(max_layers, 3)
    # A variable with several maps starts a row.
    shown: list[Layer | None] = []
    for layers in variable_layers:
        shown += layers
        if max_layers > 1:
            shown += [None] * (-len(layers) % columns)
    size = 5.4 / max(height_ratio, 1) ** 0.5, 0.9 + 3.9 * height_ratio / max(height_ratio, 1) ** 0.5
    figure, axes = panels(ax, -(-len(shown) // columns), columns, size)
    for panel, layer in itertools.zip_longest(axes.flat, shown):
        if layer is None:
            panel.set_visible(False)
            continue
        if paths is None:
            drawn = _draw_field(
                panel, coordinates, layer.field, layer.colormap, layout, contours=regions is None and not layer.rough
            )
        else:
            drawn = draw_shapes(panel, paths, coordinates, layer.field.values, layer.colormap)
        if layer.limits is not None:
            drawn.set_clim(*layer.limits)
        figure.colorbar(drawn, ax=panel, label=label(layer.field), shrink=0.85)
        if sites is not None:
            panel.scatter(
                coordinates.wrap_longitudes(sites[0]),
                sites[1],
                s=float(np.clip(1500 / sites[0].size, 0.3, 9)),
                c="white",
                edgecolors="black",
                linewidths=0.3,
            )
        x_label, y_label = (label(axis, str(axis.name).removeprefix("region_")) for axis in (x, y))
        panel.set(xlabel=x_label, ylabel=y_label, aspect="auto" if section else aspect)
        if section and layout.attributes(1, y.attrs)["positive"] == "down":
            panel.yaxis.set_inverted(True)
        panel.locator_params("x", nbins=5 if height_ratio < 1.2 and paths is None else 3)
        panel.locator_params("y", nbins=5)
        if title := ", ".join(filter(None, [layer.title, date, cut_label])):
            panel.set_title(title)
    return figure


def _as_section(obj: Labelled) -> tuple[Labelled, str]:
    """Turn a 3-D grid that is cut at one x or one y into a section.

    Also returns a label for the coordinate that has a single value, which may be the vertical; or "" for none.
    """
    layout = find_layout(obj)
    single = [name for name in layout.names if obj[name].size == 1] if layout.space.axes == 3 else []
    if len(single) != 1:
        return obj, ""
    cut_label = label(obj[single[0]], f"{single[0]} {obj[single[0]].item():g}")
    if single[0] != layout.vertical:
        (along,) = set(layout.horizontal) - set(single)
        obj = obj.squeeze(obj[single[0]].dims).drop_vars([single[0], layout.grid_mapping], errors="ignore").copy()
        for variable in [*variables_of(obj).values(), obj]:
            variable.attrs.pop("grid_mapping", None)
            variable.encoding.pop("grid_mapping", None)
        obj.coords.variables[along].attrs[AXIS_MARK] = "x"
    return obj, cut_label


def _draw_field(
    ax: Axes, coordinates: MapCoordinates, field: xr.DataArray, colormap: str, layout: Layout, contours: bool
) -> Collection:
    """Draw a field as a mesh where its cells join up on the page, else cell by cell, or as dots if it has no cells."""
    variable = decode_values(field.variable, field.name).transpose(*(dim for dim in layout.dims if dim in field.dims))
    x, y = (axis.variable.to_base_variable().set_dims(variable.sizes).values for axis in (coordinates.x, coordinates.y))
    values, geographic = variable.values, coordinates.west is not None
    gridded = values.ndim == 2 and min(values.shape) > 1
    outlines = coordinates.outlines
    if gridded and geographic:
        order = column_order(x, layout.rectilinear)
        x, y, values = x[:, order], y[:, order], values[:, order]
        outlines = None if outlines is None else outlines[:, order]
    joined = gridded and np.isfinite(x + y).all()
    if joined and geographic and not layout.rectilinear:
        joined = all((np.abs(np.diff(x, axis=axis)) < 90).all() for axis in range(2))
    if not gridded and outlines is None:
        return _draw_dots(ax, x, y, values, values.size, colormap)
    drawn: Collection
    if outlines is not None or not joined:
        outlines = outlines_of(corners(x, y, geographic)) if outlines is None else outlines
        drawn = _draw_cells(ax, outlines, x.ravel(), y.ravel(), values.ravel(), coordinates.west, colormap)
    elif layout.rectilinear:
        drawn = ax.pcolormesh(x, y, values, cmap=colormap, shading="nearest", rasterized=True)
    else:
        drawn = ax.pcolormesh(*np.moveaxis(corners(x, y, geographic), -1, 0), values, cmap=colormap, rasterized=True)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    if joined and contours and colormap == "viridis" and variable.max() > variable.min():
        ax.contour(x, y, values, levels=7, colors="black", linewidths=0.4, alpha=0.5, negative_linestyles="solid")
    ax.set(**limits)  # Sites outside the grid must not widen the map.
    return drawn


def _draw_dots(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, count: int, colormap: str, norm: Normalize | None = None
) -> Collection:
    """Draw values as dots, at a size that suits a map of `count` dots."""
    size = float(np.clip(8000 / count, 0.5, 25))
    return ax.scatter(x, y, c=values, s=size, cmap=colormap, norm=norm, linewidths=0, rasterized=True)


def _draw_cells(
    ax: Axes, outlines: np.ndarray, x: np.ndarray, y: np.ndarray, values: np.ndarray, west: float | None, colormap: str
) -> Collection:
    """Draw each cell as a polygon, and any cell with no outline as a dot."""
    shapes, cells = polygons(outlines, x, west)
    if not cells.size:
        return _draw_dots(ax, x, y, values, values.size, colormap)
    norm = Normalize()
    norm.autoscale(np.ma.masked_invalid(values))
    # Smoothed edges would show as a pale net between the cells.
    drawn = PolyCollection(shapes, array=values[cells], cmap=colormap, norm=norm, linewidths=0, antialiaseds=False)  # type: ignore[arg-type]
    drawn.set_rasterized(True)
    ax.add_collection(drawn)
    if (
        without_outline := np.setdiff1d(np.flatnonzero(np.isfinite(x + y + values)), cells)
    ).size:  # At the rim of a swath.
        _draw_dots(ax, x[without_outline], y[without_outline], values[without_outline], values.size, colormap, norm)
    low, high = shapes.min(axis=(0, 1)), shapes.max(axis=(0, 1))
    if west is not None:
        low[0], high[0] = max(low[0], west), min(high[0], west + 360)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return drawn


def _sample_coordinates(ds: xr.Dataset, samples: Any, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return x and y of the samples that have a value, in the map's coordinates, and thinned if they are many."""
    sample_side = match_spaces(ds, samples, any_axes=True)[2]
    axes = [axis.values for axis in sample_side.layout.coordinates(sample_side.source)]
    x, y = np.broadcast_arrays(*sample_side.layout.space.convert(axes[0], axes[min(1, len(axes) - 1)], layout.space))
    if isinstance(samples, xr.DataArray) and x.size == np.prod(list(sample_side.sizes.values())):
        has_value = (
            samples.notnull()
            .any([dim for dim in samples.dims if dim not in sample_side.sizes])
            .transpose(*sample_side.sizes)
            .values
        )
        x, y = x[has_value], y[has_value]
    return x.ravel()[:: x.size // _MAX_SITES + 1], y.ravel()[:: x.size // _MAX_SITES + 1]
