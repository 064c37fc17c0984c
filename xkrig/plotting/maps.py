"""Maps and profiles of results and samples."""

from typing import Any

import numpy as np
import xarray as xr

from xkrig.data.cf.coordinates import Layout, find_layout, with_coordinates
from xkrig.data.cf.missing import cleaned
from xkrig.data.inputs.targets import match_spaces
from xkrig.data.inputs.variables import field_names
from xkrig.errors import KrigError
from xkrig.plotting.panels import label, one_slice, panels

_MOST_CELLS = 1500  # along an axis; larger grids are thinned
_MOST_SITES = 20_000


def fields(obj: Any, variable: str | None, samples: Any, ax: Any) -> Any:
    """A row for each variable: its values and, where it has a variance, its standard deviation."""
    obj = with_coordinates(obj)
    layout = find_layout(obj)
    ds = obj.to_dataset(name=obj.name or "value") if isinstance(obj, xr.DataArray) else obj
    names = field_names(ds, layout, variable)
    flat = layout.dims[-2:] if layout.rectilinear else layout.dims
    if len(flat) > 2:
        raise KrigError(f"A map has two dimensions, and this has {flat}. Select one level.")
    held = [name for own in names for name in (own, f"{own}_variance") if name in ds]
    ds = one_slice(ds[held], tuple(ds[held].dims), flat)
    ds = ds.isel({dim: slice(None, None, ds.sizes[dim] // _MOST_CELLS + 1) for dim in flat if len(flat) == 2}).compute()
    sites = None if samples is None else _sites(ds, samples, layout)
    if layout.space.axes == 1:
        return _profiles(ds, names, layout, samples, ax)

    x, y = (ds[name] for name in layout.names[:2])
    stretch = (
        1 / np.cos(np.radians(float(y.mean()))) if layout.space.geographic and float(y.max() - y.min()) < 90 else 1.0
    )
    tall = float(np.clip(stretch * float(y.max() - y.min()) / (float(x.max() - x.min()) or 1), 0.35, 1.5))
    uncertain = len(held) > len(names)
    columns = 2 if uncertain else min(len(names), 3)
    rows = len(names) if uncertain else -(-len(names) // columns)
    figure, axes = panels(ax, rows, columns, (5.4 / max(tall, 1) ** 0.5, 0.9 + 3.9 * tall / max(tall, 1) ** 0.5))
    shown: list[tuple[xr.DataArray, str] | None] = []
    for name in names:
        shown.append((ds[name], "viridis"))
        if uncertain:
            about = {"long_name": "standard deviation"} | {
                key: value for key, value in ds[name].attrs.items() if key == "units"
            }
            shown.append(
                (np.sqrt(ds[f"{name}_variance"]).drop_attrs(deep=False).assign_attrs(about), "magma")
                if f"{name}_variance" in ds
                else None
            )  # type: ignore[attr-defined]
    for position, own in enumerate(axes.flat):
        panel = shown[position] if position < len(shown) else None
        if panel is None:
            own.set_visible(False)
            continue
        figure.colorbar(_draw(own, x, y, *panel, layout), ax=own, label=label(panel[0]), shrink=0.85)
        if sites is not None:
            own.scatter(
                *sites, s=float(np.clip(1500 / sites[0].size, 0.3, 9)), c="white", edgecolors="black", linewidths=0.3
            )
        own.set(xlabel=label(x, str(x.name)), ylabel=label(y, str(y.name)), aspect=stretch)
        own.locator_params(nbins=5)
    return figure


def _draw(ax: Any, x: xr.DataArray, y: xr.DataArray, field: xr.DataArray, colours: str, layout: Layout) -> Any:
    dims = [dim for dim in layout.dims if dim in field.dims]
    values = cleaned(field.variable, field.name).transpose(*dims)
    east, north = (axis.variable.to_base_variable().set_dims(values.sizes).values for axis in (x, y))
    torn = (
        layout.space.geographic
        and values.ndim == 2
        and any((np.abs(np.diff(east, axis=axis)) > 180).any() for axis in range(2))
    )
    if values.ndim < 2 or min(values.shape) < 2 or torn or not np.isfinite(east + north).all():
        return ax.scatter(
            east,
            north,
            c=values.values,
            s=float(np.clip(8000 / values.size, 0.5, 25)),
            cmap=colours,
            linewidths=0,
            rasterized=True,
        )
    mesh = ax.pcolormesh(east, north, values.values, cmap=colours, shading="nearest", rasterized=True)
    if colours == "viridis" and values.notnull().any() and values.max() > values.min():
        ax.contour(
            east, north, values.values, levels=7, colors="black", linewidths=0.4, alpha=0.5, negative_linestyles="solid"
        )
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # Sites outside the grid must not widen the map.
    return mesh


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
    if layout.space.geographic:
        x = x - 360 * np.round((x - float(ds[layout.names[0]].mean())) / 360)
    return x.ravel()[:: x.size // _MOST_SITES + 1], y.ravel()[:: x.size // _MOST_SITES + 1]


def _profiles(ds: xr.Dataset, names: list[Any], layout: Layout, samples: Any, ax: Any) -> Any:
    ds = ds.sortby(layout.names[0])
    x = ds[layout.names[0]]
    figure, axes = panels(ax, len(names), 1, (7.5, 3.2))
    for name, own in zip(names, axes[:, 0], strict=True):
        own.plot(x, ds[name], label="estimate" if f"{name}_variance" in ds else None)
        if f"{name}_variance" in ds:
            margin = 1.96 * np.sqrt(ds[f"{name}_variance"])
            own.fill_between(x, ds[name] - margin, ds[name] + margin, alpha=0.25, linewidth=0, label="95% interval")
            own.legend(frameon=False)
        seen = samples.get(name) if isinstance(samples, xr.Dataset) else samples
        if seen is not None:
            own.plot(seen[find_layout(seen).names[0]], seen, ".", color="0.3", markersize=3)
        own.set(xlabel=label(x, str(x.name)), ylabel=label(ds[name]))
    return figure
