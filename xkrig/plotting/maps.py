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
from xkrig.plotting.cells import Places, column_order, corners, outlines_of, places_of, polygons
from xkrig.plotting.labels import date_of, label
from xkrig.plotting.layers import companions, first_realizations, layers_of, level_dims
from xkrig.plotting.panels import one_slice, panels
from xkrig.plotting.profiles import profiles
from xkrig.plotting.regions import draw_shapes, is_record, record, with_shapes

_MOST_CELLS = 1500  # along an axis; larger grids are thinned
_MOST_POLYGONS = 700  # likewise for curvilinear grids, whose cells may be drawn one by one
_MOST_SITES = 20_000


def fields(obj: Any, variable: str | None, samples: Any, regions: object, ax: Any) -> Any:
    """Rows for each variable: its values, and any standard deviation, quantiles and probabilities."""
    obj, cut = _as_flat(first_realizations(normalize_coordinates(obj)))
    ds, paths = obj.to_dataset(name=obj.name or "value") if isinstance(obj, xr.DataArray) else obj, None
    if is_record(ds):
        return record(ds, variable, ax)
    if regions is not None:
        ds, paths = with_shapes(ds, regions, find_layout(ds))
    layout = find_layout(ds)
    names = data_variable_names(ds, layout, variable)
    flat = layout.dims[-2:] if layout.rectilinear else layout.dims
    if len(flat) > 2:
        raise KrigError(f"A map has two dimensions, and this has {flat}. Select one level.")
    held = [name for own in names for name in companions(ds, own)]
    bounds = [own for name in layout.names[:2] if (own := cf_reference(ds.variables[name], "bounds")) in ds.variables]
    ds = one_slice(ds[held + bounds], tuple(ds[held].dims), (*flat, *level_dims(ds[held])))
    most = _MOST_CELLS if layout.rectilinear else _MOST_POLYGONS
    steps = {dim: ds.sizes[dim] // most + 1 for dim in flat if len(flat) == 2}
    ds = ds.isel({dim: slice(None, None, step) for dim, step in steps.items()}).compute()
    sites = None if samples is None or (cut and layout.space.section) else _sites(ds, samples, layout)
    if layout.space.axes == 1:
        return profiles(ds, names, layout.names[0], samples, ax)

    with_bounds = max(steps.values(), default=1) == 1 and np.prod([ds.sizes[dim] for dim in flat]) <= _MOST_POLYGONS**2
    places = places_of(ds, layout, flat, bool(with_bounds))
    x, y, date = places.x, places.y, date_of(ds[held])
    stretch = (
        1 / np.cos(np.radians(float(y.mean()))) if layout.space.geographic and float(y.max() - y.min()) < 90 else 1.0
    )
    tall = float(np.clip(stretch * float(y.max() - y.min()) / (float(x.max() - x.min()) or 1), 0.35, 1.5))
    tall = tall if paths is None or len(paths) > 9 else 1.0  # A few centres say little of the regions' extent.
    section = layout.space.section
    tall = 0.6 if section else tall
    each = [layers_of(ds, name) for name in names]
    most_layers = max(map(len, each))
    columns = min(len(names), 3) if most_layers == 1 else 2 if most_layers in (2, 4) else 3
    # A variable with several maps starts a row.
    shown = [layer for own in each for layer in [*own, *[None] * (-len(own) % columns * (most_layers > 1))]]
    size = 5.4 / max(tall, 1) ** 0.5, 0.9 + 3.9 * tall / max(tall, 1) ** 0.5
    figure, axes = panels(ax, -(-len(shown) // columns), columns, size)
    for own, layer in itertools.zip_longest(axes.flat, shown):
        if layer is None:
            own.set_visible(False)
            continue
        if paths is None:
            drawn = _draw(own, places, layer.field, layer.colours, layout, contours=regions is None and not layer.rough)
        else:
            drawn = draw_shapes(own, paths, places, layer.field.values, layer.colours)
        if layer.limits is not None:
            drawn.set_clim(*layer.limits)
        figure.colorbar(drawn, ax=own, label=label(layer.field), shrink=0.85)
        if sites is not None:
            own.scatter(
                places.on_page(sites[0]),
                sites[1],
                s=float(np.clip(1500 / sites[0].size, 0.3, 9)),
                c="white",
                edgecolors="black",
                linewidths=0.3,
            )
        across, up = (label(axis, str(axis.name).removeprefix("region_")) for axis in (x, y))
        own.set(xlabel=across, ylabel=up, aspect="auto" if section else stretch)
        if section and layout.attributes(1, y.attrs)["positive"] == "down":
            own.yaxis.set_inverted(True)
        own.locator_params("x", nbins=5 if tall < 1.2 and paths is None else 3)
        own.locator_params("y", nbins=5)
        if title := ", ".join(filter(None, [layer.title, date, cut])):
            own.set_title(title)
    return figure


def _as_flat(obj: Labelled) -> tuple[Labelled, str]:
    """A 3-D grid at one x or one y as a section; and the words for any coordinate that has one value."""
    layout = find_layout(obj)
    single = [name for name in layout.names if obj[name].size == 1] if layout.space.axes == 3 else []
    if len(single) != 1:
        return obj, ""
    words = label(obj[single[0]], f"{single[0]} {obj[single[0]].item():g}")
    if single[0] != layout.vertical:
        (along,) = set(layout.horizontal) - set(single)
        obj = obj.squeeze(obj[single[0]].dims).drop_vars([single[0], layout.grid_mapping], errors="ignore").copy()
        for own in [*variables_of(obj).values(), obj]:
            own.attrs.pop("grid_mapping", None)
            own.encoding.pop("grid_mapping", None)
        obj.coords.variables[along].attrs[AXIS_MARK] = "x"
    return obj, words


def _draw(ax: Axes, places: Places, field: xr.DataArray, colours: str, layout: Layout, contours: bool) -> Collection:
    """A field as a mesh where its cells join up on the page, else cell by cell, or as dots where it has none."""
    known = decode_values(field.variable, field.name).transpose(*(dim for dim in layout.dims if dim in field.dims))
    x, y = (axis.variable.to_base_variable().set_dims(known.sizes).values for axis in (places.x, places.y))
    values, geographic = known.values, places.west is not None
    gridded = values.ndim == 2 and min(values.shape) > 1
    outlines = places.outlines
    if gridded and geographic:
        order = column_order(x, layout.rectilinear)
        x, y, values = x[:, order], y[:, order], values[:, order]
        outlines = None if outlines is None else outlines[:, order]
    joined = gridded and np.isfinite(x + y).all()
    if joined and geographic and not layout.rectilinear:
        joined = all((np.abs(np.diff(x, axis=axis)) < 90).all() for axis in range(2))
    if not gridded and outlines is None:
        return _dots(ax, x, y, values, values.size, colours)
    drawn: Collection
    if outlines is not None or not joined:
        outlines = outlines_of(corners(x, y, geographic)) if outlines is None else outlines
        drawn = _cells(ax, outlines, x.ravel(), y.ravel(), values.ravel(), places.west, colours)
    elif layout.rectilinear:
        drawn = ax.pcolormesh(x, y, values, cmap=colours, shading="nearest", rasterized=True)
    else:
        drawn = ax.pcolormesh(*np.moveaxis(corners(x, y, geographic), -1, 0), values, cmap=colours, rasterized=True)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    if joined and contours and colours == "viridis" and known.max() > known.min():
        ax.contour(x, y, values, levels=7, colors="black", linewidths=0.4, alpha=0.5, negative_linestyles="solid")
    ax.set(**limits)  # Sites outside the grid must not widen the map.
    return drawn


def _dots(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, count: int, colours: str, norm: Normalize | None = None
) -> Collection:
    size = float(np.clip(8000 / count, 0.5, 25))
    return ax.scatter(x, y, c=values, s=size, cmap=colours, norm=norm, linewidths=0, rasterized=True)


def _cells(
    ax: Axes, outlines: np.ndarray, x: np.ndarray, y: np.ndarray, values: np.ndarray, west: float | None, colours: str
) -> Collection:
    shapes, cells = polygons(outlines, x, west)
    if not cells.size:
        return _dots(ax, x, y, values, values.size, colours)
    norm = Normalize()
    norm.autoscale(np.ma.masked_invalid(values))
    # Smoothed edges would show as a pale net between the cells.
    drawn = PolyCollection(shapes, array=values[cells], cmap=colours, norm=norm, linewidths=0, antialiaseds=False)  # type: ignore[arg-type]
    drawn.set_rasterized(True)
    ax.add_collection(drawn)
    if (lost := np.setdiff1d(np.flatnonzero(np.isfinite(x + y + values)), cells)).size:  # At the rim of a swath.
        _dots(ax, x[lost], y[lost], values[lost], values.size, colours, norm)
    low, high = shapes.min(axis=(0, 1)), shapes.max(axis=(0, 1))
    if west is not None:
        low[0], high[0] = max(low[0], west), min(high[0], west + 360)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return drawn


def _sites(ds: xr.Dataset, samples: Any, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    theirs = match_spaces(ds, samples, any_axes=True)[2]
    axes = [axis.values for axis in theirs.layout.coordinates(theirs.source)]
    x, y = np.broadcast_arrays(*theirs.layout.space.convert(axes[0], axes[min(1, len(axes) - 1)], layout.space))
    if isinstance(samples, xr.DataArray) and x.size == np.prod(list(theirs.sizes.values())):
        known = (
            samples.notnull()
            .any([dim for dim in samples.dims if dim not in theirs.sizes])
            .transpose(*theirs.sizes)
            .values
        )
        x, y = x[known], y[known]
    return x.ravel()[:: x.size // _MOST_SITES + 1], y.ravel()[:: x.size // _MOST_SITES + 1]
