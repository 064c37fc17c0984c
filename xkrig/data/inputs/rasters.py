"""Rasters as inputs: their values at the places of samples or targets."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import xarray as xr
from dask.base import tokenize

from xkrig.aliases import Chunks, Labelled
from xkrig.data.cf.coordinates import Layout, find_layout, with_coordinates
from xkrig.data.cf.grid_mappings import find_mapping
from xkrig.data.cf.recognition import horizontal_names
from xkrig.data.inputs.aligned import aligned_input, nearly_equal, positions_of
from xkrig.data.inputs.cells import cell_edges, sub_cells
from xkrig.data.inputs.in_parts import InParts, as_one_chunk, by_block
from xkrig.data.inputs.lookup import Axes, Between, Cells, Corners, Mesh, in_memory, look_up
from xkrig.data.inputs.sharing import outline, shared_with
from xkrig.errors import KrigError, warn

_READ_WHOLE = 2**20  # cells
_NOT_A_RASTER = (
    "must be a raster, or lie on the very same places. Otherwise give its values as a coordinate of the samples and a "
    "variable of the target, and pass that name."
)


def raster_at(
    raster: xr.DataArray,
    name: str,
    obj: Labelled,
    layout: Layout,
    others: Labelled,
    chunks: Chunks | None = None,
    block: tuple[int, ...] = (),
    *,
    nearest: bool = False,
) -> xr.Variable:
    """A raster at the places of `obj`: bilinear, NaN past its outer cells, and lazy if `chunks` are given.

    Its other dimensions must be among those of `others`. With a `block` of so many points along x and y, it is
    the mean over each cell. With `nearest`, it is the value of the cell that holds each place.
    """
    raster = with_coordinates(raster, name)
    own = find_layout(raster, name)
    if (agreements := _on_same_places(raster, own, obj, layout)) is not None:
        unlabelled = raster.drop_vars([key for key, axis in raster.coords.items() if set(axis.dims) & set(own.dims)])
        renamed = unlabelled.rename({a: b for a, b in zip(own.dims, layout.dims, strict=True) if a != b})
        values = aligned_input(renamed, name, obj, layout.dims, others)
        for agrees in agreements:
            values = xr.apply_ufunc(
                functools.partial(_where_agreed, name), values, agrees, dask="parallelized", output_dtypes=[float]
            )
        return values
    axes = len(layout.horizontal)
    if len(own.names) != axes or len(own.dims) != axes:
        raise KrigError(f"{name} {_NOT_A_RASTER}")
    if min(raster.sizes[dim] for dim in own.dims) < 2:
        raise KrigError(f"{name} must have at least two cells along each axis to be interpolated.")
    own = shared_with(raster, own, obj, layout, name)
    if own.rectilinear:
        raster = functools.reduce(_rising, own.names, raster)
        cells: Cells = Axes(own.space, [own.axis(raster, position).values for position in range(axes)])
    else:
        cells = Mesh(own.space, *(axis.values for axis in own.coordinates(raster)))
    core = [f"raster_{axis}" for axis in range(axes)]
    values = aligned_input(raster, name, raster, own.dims, others)
    values = xr.Variable([dict(zip(own.dims, core, strict=True)).get(dim, dim) for dim in values.dims], values.data)
    if axes == 1:
        core.insert(0, "raster_row")
        values = values.set_dims(["raster_row", *values.dims])
    places = [layout.axis(obj, position) for position in range(axes)]
    if block:
        edges = [cell_edges(obj, layout, position).T for position in range(axes)]
        places = [xr.Variable(place.dims, side) for place, sides in zip(places, edges, strict=True) for side in sides]
    if chunks is not None:
        places = [place.chunk({dim: chunks[dim] for dim in place.dims}) for place in places]
    at = functools.partial(look_up, cells=cells, source=layout.space, nearest=nearest)
    at = functools.partial(_block_mean, at, block[:axes]) if block else at
    if values.chunks is not None and axes == 2 and math.prod(values.sizes[dim] for dim in core) > _READ_WHOLE:
        values = values.transpose(..., *core)
        own_chunks = zip(values.dims[:-2], values.data.chunks, strict=False)
        layers = [xr.Variable(dim, np.arange(sum(sizes))).chunk({dim: sizes}) for dim, sizes in own_chunks]
        inputs = [as_one_chunk(InParts.of([values]), "xkrig-raster"), *layers, *places]
        return xr.apply_ufunc(functools.partial(_by_windows, at), *inputs, dask="parallelized", output_dtypes=[float])
    if values.chunks is not None:
        values = values.chunk(dict.fromkeys(core, -1))
    return xr.apply_ufunc(
        functools.partial(_whole, at),
        values,
        *places,
        input_core_dims=[core] + [[]] * len(places),
        dask="parallelized",
        output_dtypes=[float],
    )


def _whole(at: Callable[..., np.ndarray], values: np.ndarray, *places: np.ndarray) -> np.ndarray:
    return at(functools.partial(in_memory, values), *places)


def _by_windows(at: Callable[..., np.ndarray], held: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    """`arrays` are the numbers along each of the raster's other dimensions, and then the places."""
    raster = held.item()
    layers = raster.variables[0].ndim - 2
    return at(functools.partial(_read_corners, raster, arrays[:layers]), *arrays[layers:])


def _read_corners(raster: InParts, layers: Sequence[np.ndarray], rows: Between, columns: Between) -> Corners:
    """Block by block, and of each only the window that holds them."""
    dims = raster.variables[0].dims
    pairs = [np.broadcast_arrays(row, column, *layers) for row in rows[:2] for column in columns[:2]]
    down, along, *others = (np.stack(own).ravel() for own in zip(*pairs, strict=True))
    inside = np.flatnonzero(np.broadcast_to(~np.isnan(rows.share + columns.share), (4, *pairs[0][0].shape)))
    found = np.full(down.size, np.nan)
    for _, own in by_block(map(raster.borders, dims[-2:]), down[inside], along[inside]):
        indices = [index[inside[own]] for index in (*others, down, along)]
        (window,) = raster.read({dim: slice(at.min(), at.max() + 1) for dim, at in zip(dims, indices, strict=True)})
        found[inside[own]] = window[tuple(at - at.min() for at in indices)]
    return [list(side) for side in found.reshape(2, 2, *pairs[0][0].shape)]


def _block_mean(
    at: Callable[..., np.ndarray], block: tuple[int, ...], corners: object, *edges: np.ndarray
) -> np.ndarray:
    return functools.reduce(np.add, (at(corners, *places) for places in sub_cells(block, edges))) / math.prod(block)


def _rising(raster: xr.DataArray, name: Hashable) -> xr.DataArray:
    """Sorted along an axis. A slice keeps the chunks as they are, which a sort does not."""
    steps = np.diff(raster[name].values.astype(float))
    if (steps > 0).all() or (steps < 0).all():
        return raster.isel({raster[name].dims[0]: slice(None, None, int(np.sign(steps[0])))})
    return raster.sortby(name)


def _on_same_places(raster: xr.DataArray, own: Layout, obj: Labelled, layout: Layout) -> list[xr.Variable] | None:
    """None if the raster lies on other places. Otherwise, for each dask-backed axis, where it agrees."""
    if len(own.dims) != len(layout.dims) or len(own.names) > len(layout.names):
        return None
    if own.dims != layout.dims and (set(layout.dims) & {*raster.dims, *raster.coords} or not own.dims):
        return None
    if None not in (own.space.crs, layout.space.crs) and own.space.crs != layout.space.crs:
        return None
    if None not in (own.space.unit, layout.space.unit) and own.space.unit != layout.space.unit:
        return None
    agreements = []
    for ours, theirs in zip(own.coordinates(raster), layout.coordinates(obj), strict=False):
        lazy = ours.chunks is not None or theirs.chunks is not None
        if ours.shape != theirs.shape or not (lazy or _same_axis(ours.values, theirs.values, own.rectilinear)):
            return None
        if lazy and tokenize(ours.data) != tokenize(theirs.data):
            if own.rectilinear:  # Interpolation is right whether or not the axes agree.
                return None
            ours = xr.Variable(layout.dims, ours.data)
            agreements.append(xr.apply_ufunc(nearly_equal, ours, theirs, dask="parallelized", output_dtypes=[bool]))
    return agreements


def _same_axis(ours: np.ndarray, theirs: np.ndarray, rectilinear: bool) -> bool:
    step = np.abs(np.diff(ours.ravel())).min(initial=np.inf) if rectilinear else np.inf
    return bool(nearly_equal(ours, theirs).all() and not (np.abs(ours - theirs) > step / 4).any())


def _where_agreed(name: str, values: np.ndarray, agrees: np.ndarray) -> np.ndarray:
    if not agrees.all():
        warn(f"{name} does not lie on the very same places, and counts as missing where they differ.")
    return np.where(agrees, values, np.nan)


def lies_elsewhere(array: xr.DataArray, obj: Labelled, layout: Layout) -> bool:
    """Whether an array has places of its own that its labels alone do not match with those of `obj`."""
    horizontal = layout.horizontal
    if all(name in array.indexes and name in obj.indexes for name in horizontal):
        crs = find_mapping(array).crs
        other_crs = None not in (crs, layout.space.crs) and crs != layout.space.crs
        return other_crs or any(positions_of(obj.indexes[name], array.indexes[name]) is None for name in horizontal)
    if any(dim in array.indexes and dim in obj.indexes for dim in layout.dims) and set(layout.dims) <= set(array.dims):
        return False
    found = horizontal_names(array, find_mapping(array), False)
    return all(found[: len(horizontal)]) and all(array[names[0]].ndim for names in found if names)


def covers(raster: xr.DataArray, name: str, obj: Labelled, layout: Layout) -> bool:
    """Whether a raster reaches the places of `obj`, as far as an outline of them shows."""
    raster = with_coordinates(raster, name)
    own, seen = find_layout(raster, name), outline(obj, layout)
    if seen is None or not own.rectilinear or len(own.names) != 2 or min(raster.sizes[dim] for dim in own.dims) < 2:
        return True
    own = shared_with(raster, own, obj, layout, name)
    cells = Axes(own.space, [np.sort(own.axis(raster, position).values) for position in range(2)])
    return not any(np.isnan(along.share).any() for along in cells.find(*seen, layout.space))
