"""Rasters as inputs: their cells, and their values at other places."""

import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout, find_layout, with_coordinates
from xkrig.data.cf.grid_mappings import pointer, variables_of
from xkrig.data.cf.missing import cleaned
from xkrig.data.inputs.aligned import aligned_input
from xkrig.errors import KrigError, warn
from xkrig.geometry.space import Space

# An axis of one cell cannot show its cell's size, so `grid` notes it in this attribute.
CELL_SIZE = "cell_size"
_NOT_A_RASTER = (
    "must be a raster with 1-D x and y axes, or lie on the very same places. Otherwise give its values as a "
    "coordinate of the samples and a variable of the target, and pass that name."
)


def even_step(axis: np.ndarray) -> float | None:
    """The step of an evenly spaced axis, allowing for the round-off of its type; otherwise None."""
    if axis.size < 2:
        return None
    step = (float(axis[-1]) - float(axis[0])) / (axis.size - 1)
    grain = 2 * np.finfo(axis.dtype if axis.dtype.kind == "f" else float).eps * np.abs(axis).max()
    drift = np.abs(axis - (float(axis[0]) + step * np.arange(axis.size))).max()
    return step if step != 0 and drift <= grain + 1e-9 * abs(step) else None


def grid_steps(obj: Labelled, layout: Layout) -> tuple[float, ...] | None:
    """The steps along the spatial dimensions of an even planar grid; otherwise None."""
    space, axes = layout.space, layout.coordinates(obj)
    if not layout.rectilinear or space.geographic or any(axis.chunks for axis in axes):
        return None
    steps = [even_step(np.ravel(axis.values)) or 0.0 for axis in axes]
    steps[2:] = [space.height(step, space.unit) for step in steps[2:]]
    return tuple(steps[::-1]) if all(steps) else None


def cell_edges(obj: Labelled, layout: Layout, position: int) -> np.ndarray:
    """The two edges (cell, 2) of the cells along an axis: its CF bounds, or else halfway to each neighbour."""
    name, variables = layout.names[position], variables_of(obj)
    axis = variables[name]
    bounds = variables.get(pointer(axis, "bounds"))
    if bounds is not None and bounds.size == 2 * axis.size:
        return np.asarray(bounds.transpose(*axis.dims, ...).values, float)
    centres = np.asarray(axis.values, float)
    if centres.size == 1 and CELL_SIZE in axis.attrs:
        return centres[:, None] + np.array([-0.5, 0.5]) * float(axis.attrs[CELL_SIZE])
    places = centres
    if layout.space.geographic and position == 0 and centres.size > 1:  # Longitudes run on from their widest gap.
        around = np.sort(centres % 360)
        places = (centres - around[(np.diff(around, append=around[0] + 360).argmax() + 1) % around.size] + 1e-9) % 360
    distinct, cell = np.unique(places.round(12) if layout.space.geographic else places, return_inverse=True)
    if distinct.size < 2 or not np.isfinite(distinct).all():
        raise KrigError(
            f"The size of the cells along {name!r} is unknown: it needs two or more values, or CF bounds. "
            "Make the target with xkrig.grid."
        )
    steps = np.diff(distinct)
    edges = centres[:, None] + np.stack([-np.append(steps[0], steps), np.append(steps, steps[-1])], axis=1)[cell] / 2
    edges = edges[:, ::-1] if places[1] < places[0] else edges
    return edges.clip(-90, 90) if layout.space.geographic and position == 1 else edges


def _on_same_places(raster: xr.DataArray, own: Layout, obj: Labelled, layout: Layout) -> list[xr.Variable] | None:
    """None if the raster lies on other places. Otherwise, for each dask-backed axis, where it agrees."""
    if own.dims != layout.dims or own.names != layout.names[: len(own.names)]:
        return None
    if None not in (own.space.crs, layout.space.crs) and own.space.crs != layout.space.crs:
        return None
    agreements = []
    for ours, theirs in zip(own.coordinates(raster), layout.coordinates(obj), strict=False):
        lazy = ours.chunks is not None or theirs.chunks is not None
        if ours.shape != theirs.shape or not (lazy or ours.equals(theirs)):
            return None
        if lazy and tokenize(ours.data) != tokenize(theirs.data):
            if own.rectilinear:  # Interpolation is right whether or not the axes agree.
                return None
            agreements.append((ours == theirs) | (ours.isnull() & theirs.isnull()))
    return agreements


def _where_agreed(name: str, values: np.ndarray, agrees: np.ndarray) -> np.ndarray:
    if not agrees.all():
        warn(f"{name} {_NOT_A_RASTER} Where the places differ, it counts as missing.")
    return np.where(agrees, values, np.nan)


def raster_at(
    raster: xr.DataArray,
    name: str,
    obj: Labelled,
    layout: Layout,
    others: Labelled,
    chunks: dict[Hashable, tuple[int, ...]] | None = None,
    block: tuple[int, ...] = (),
) -> xr.Variable:
    """A raster at the places of `obj`: bilinear, NaN past its outer cells, and lazy if `chunks` are given.

    Its other dimensions must be among those of `others`. With a `block` of so many points along x and y, it is
    the mean over each cell.
    """
    raster = with_coordinates(raster, name)
    own = find_layout(raster, name)
    if (agreements := _on_same_places(raster, own, obj, layout)) is not None:
        values, checked = aligned_input(raster, name, obj, layout.dims, others), functools.partial(_where_agreed, name)
        for agrees in agreements:
            values = xr.apply_ufunc(checked, values, agrees, dask="parallelized", output_dtypes=[float])
        return values
    if not own.rectilinear or len(own.names) != min(len(layout.names), 2):
        raise KrigError(f"{name} {_NOT_A_RASTER}")
    raster = raster.sortby(list(own.names))
    axes = [np.asarray(raster[axis].values, float) for axis in own.names]
    if min(axis.size for axis in axes) < 2:
        raise KrigError(f"{name} must have at least two cells along each axis to be interpolated.")
    for dim in set(raster.dims) - set(own.dims) - set(others.dims):
        if raster.sizes[dim] > 1:
            raise KrigError(f"{name} has the dimension {dim!r}, which the samples lack. Select one layer of it.")
        raster = raster.isel({dim: 0})
    values = aligned_input(raster, name, raster, own.dims, others)
    core = [f"raster_{axis}" for axis in range(len(own.dims))]
    values = xr.Variable([dict(zip(own.dims, core, strict=True)).get(dim, dim) for dim in values.dims], values.data)
    places = [cleaned(variables_of(obj)[axis], axis) for axis in layout.names[: len(axes)]]
    if block:
        edges = [cell_edges(obj, layout, position).T for position in range(len(axes))]
        places = [xr.Variable(place.dims, side) for place, sides in zip(places, edges, strict=True) for side in sides]
    if chunks is not None:
        places = [place.chunk({dim: chunks[dim] for dim in place.dims}) for place in places]
    if values.chunks is not None:
        values = values.chunk(dict.fromkeys(core, -1))
    return xr.apply_ufunc(
        functools.partial(_block_mean, block[: len(axes)]) if block else _interpolate,
        values,
        *places,
        kwargs={"axes": axes, "source": layout.space, "space": own.space},
        input_core_dims=[core] + [[]] * len(places),
        dask="parallelized",
        output_dtypes=[float],
    )


def sub_cells(block: tuple[int, ...], edges: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """The coordinates of each sub-cell's centre, from the lower and upper edges along each axis."""
    for shares in itertools.product(*((np.arange(count) + 0.5) / count for count in block)):
        yield [low + share * (high - low) for share, low, high in zip(shares, edges[::2], edges[1::2], strict=True)]


def _block_mean(block: tuple[int, ...], values: np.ndarray, *edges: np.ndarray, **raster: Any) -> Any:
    return sum(_interpolate(values, *places, **raster) for places in sub_cells(block, edges)) / math.prod(block)


def _interpolate(
    values: np.ndarray, *places: np.ndarray, axes: list[np.ndarray], source: Space, space: Space
) -> np.ndarray:
    x, y = source.convert(places[0], places[-1], space)
    left, right, across = _between(axes[0], x, space.geographic)
    if len(axes) == 1:
        values, (low, high, along) = (values[..., None, :], (np.zeros((), int), np.zeros((), int), np.zeros(())))
    else:
        low, high, along = _between(axes[1], y, False)
    layers = np.indices(values.shape[:-2], sparse=True)

    def blend(one: np.ndarray, other: np.ndarray, share: np.ndarray) -> np.ndarray:
        # This form keeps a constant exact, and a gap next door does not spoil a cell's own centre.
        return np.where(share == 0, one, np.where(share == 1, other, one + share * (other - one)))

    rows = [blend(values[*layers, row, left], values[*layers, row, right], across) for row in (low, high)]
    return blend(rows[0], rows[1], along)


def _between(axis: np.ndarray, places: np.ndarray, longitude: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells on both sides of each place, and its share of the way: NaN beyond the outer cells."""
    cells = np.arange(axis.size)
    if longitude:
        gaps = np.diff(axis, append=axis[0] + 360)
        if gaps[-1] > 1e-6 and gaps.max() < 1.5 * np.median(gaps):  # It rings the globe.
            axis, cells = np.append(axis, axis[0] + 360), np.append(cells, 0)
        elif gaps[-1] > 1e-6:  # Start after the widest gap, which may lie inside, as for 0..10 and 350..360.
            start = (int(np.argmax(gaps)) + 1) % axis.size
            axis, cells = np.append(axis[start:], axis[:start] + 360), np.roll(cells, -start)
        west = axis[0] - max(360 - (axis[-1] - axis[0]), 0) / 2
        places = places - 360 * np.floor((places - west) / 360)
    first = (np.searchsorted(axis, places) - 1).clip(0, axis.size - 2)
    share = (places - axis[first]) / (axis[first + 1] - axis[first])
    return cells[first], cells[first + 1], np.where(np.abs(share - 0.5) <= 1 + 1e-6, share, np.nan)
