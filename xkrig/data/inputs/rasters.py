"""Interpolate input rasters, such as a drift, a mean or a mask, at the places of samples or targets."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import xarray as xr
from dask.base import tokenize

from xkrig.aliases import Chunks, Labelled
from xkrig.data.cf.coordinates import Layout, find_layout, normalize_coordinates
from xkrig.data.cf.grid_mappings import find_mapping
from xkrig.data.cf.recognition import horizontal_names
from xkrig.data.inputs.alignment import align_input, nearly_equal, positions_of
from xkrig.data.inputs.block_reader import BlockReader, as_one_chunk, group_by_block
from xkrig.data.inputs.cells import cell_edges, sub_cells
from xkrig.data.inputs.interpolation import (
    Bracket,
    CellLocator,
    Corners,
    CurvilinearLocator,
    RectilinearLocator,
    gather_corners,
    interpolate_points,
)
from xkrig.data.inputs.space_matching import raster_layout_with_crs, thinned_xy
from xkrig.errors import KrigError, warn

_MAX_CELLS_READ_WHOLE = 2**20  # A dask-backed raster with more cells is read in windows, not as one chunk.
_NOT_A_RASTER = (
    "must be a raster, or lie on the very same places. Otherwise give its values as a coordinate of the samples and a "
    "variable of the target, and pass that name."
)


def interpolate_raster(
    raster: xr.DataArray,
    name: str,
    obj: Labelled,
    layout: Layout,
    slice_source: Labelled,
    chunks: Chunks | None = None,
    block: tuple[int, ...] = (),
    *,
    nearest: bool = False,
) -> xr.Variable:
    """Interpolate a raster bilinearly at the places of `obj`. Places beyond its outer cells get NaN.

    Args:
        raster: The input. If it lies on the very same places as `obj`, it is only aligned.
        name: The argument's name, for messages.
        obj: The samples or the target.
        layout: The layout of `obj`.
        slice_source: The object whose dimensions the raster's non-spatial dimensions must be among.
        chunks: The chunks of the places, which make the result lazy.
        block: The number of points along x and y over which to average each cell of `obj`.
        nearest: Take the value of the raster cell that holds each place, without interpolating.
    """
    raster = normalize_coordinates(raster, name)
    raster_layout = find_layout(raster, name)
    if (agreements := _on_same_places(raster, raster_layout, obj, layout)) is not None:
        unlabeled = raster.drop_vars(
            [key for key, axis in raster.coords.items() if set(axis.dims) & set(raster_layout.dims)]
        )
        renamed = unlabeled.rename(
            {old: new for old, new in zip(raster_layout.dims, layout.dims, strict=True) if old != new}
        )
        values = align_input(renamed, name, obj, layout.dims, slice_source)
        for agrees in agreements:
            values = xr.apply_ufunc(
                functools.partial(_mask_disagreement, name), values, agrees, dask="parallelized", output_dtypes=[float]
            )
        return values
    axis_count = len(layout.horizontal)
    if len(raster_layout.names) != axis_count or len(raster_layout.dims) != axis_count:
        raise KrigError(f"{name} {_NOT_A_RASTER}")
    if min(raster.sizes[dim] for dim in raster_layout.dims) < 2:
        raise KrigError(f"{name} must have at least two cells along each axis to be interpolated.")
    raster_layout = raster_layout_with_crs(raster, raster_layout, obj, layout, name)
    if raster_layout.rectilinear:
        raster = functools.reduce(_sort_ascending, raster_layout.names, raster)
        locator: CellLocator = RectilinearLocator(
            raster_layout.space, [raster_layout.axis(raster, position).values for position in range(axis_count)]
        )
    else:
        locator = CurvilinearLocator(raster_layout.space, *(axis.values for axis in raster_layout.coordinates(raster)))
    core_dims = [f"raster_{axis}" for axis in range(axis_count)]
    values = align_input(raster, name, raster, raster_layout.dims, slice_source)
    values = xr.Variable(
        [dict(zip(raster_layout.dims, core_dims, strict=True)).get(dim, dim) for dim in values.dims], values.data
    )
    if axis_count == 1:
        core_dims.insert(0, "raster_row")
        values = values.set_dims(["raster_row", *values.dims])
    places = [layout.axis(obj, position) for position in range(axis_count)]
    if block:
        edges = [cell_edges(obj, layout, position).T for position in range(axis_count)]
        places = [xr.Variable(place.dims, side) for place, sides in zip(places, edges, strict=True) for side in sides]
    if chunks is not None:
        places = [place.chunk({dim: chunks[dim] for dim in place.dims}) for place in places]
    interpolate = functools.partial(interpolate_points, locator=locator, source=layout.space, nearest=nearest)
    interpolate = functools.partial(_block_mean, interpolate, block[:axis_count]) if block else interpolate
    if (
        values.chunks is not None
        and axis_count == 2
        and math.prod(values.sizes[dim] for dim in core_dims) > _MAX_CELLS_READ_WHOLE
    ):
        values = values.transpose(..., *core_dims)
        layer_chunks = zip(values.dims[:-2], values.data.chunks, strict=False)
        layers = [xr.Variable(dim, np.arange(sum(sizes))).chunk({dim: sizes}) for dim, sizes in layer_chunks]
        inputs = [as_one_chunk(BlockReader.from_variables([values]), "xkrig-raster"), *layers, *places]
        return xr.apply_ufunc(
            functools.partial(_interpolate_by_windows, interpolate), *inputs, dask="parallelized", output_dtypes=[float]
        )
    if values.chunks is not None:
        values = values.chunk(dict.fromkeys(core_dims, -1))
    return xr.apply_ufunc(
        functools.partial(_interpolate_whole, interpolate),
        values,
        *places,
        input_core_dims=[core_dims] + [[]] * len(places),
        dask="parallelized",
        output_dtypes=[float],
    )


def _interpolate_whole(interpolate: Callable[..., np.ndarray], values: np.ndarray, *places: np.ndarray) -> np.ndarray:
    """Interpolate from a raster that the task receives whole."""
    return interpolate(functools.partial(gather_corners, values), *places)


def _interpolate_by_windows(
    interpolate: Callable[..., np.ndarray], boxed_reader: np.ndarray, *arrays: np.ndarray
) -> np.ndarray:
    """Interpolate from a raster that the task reads in windows. `boxed_reader` is a scalar that holds a `BlockReader`.

    `arrays` are the indices along each non-spatial dimension of the raster, and then the points' coordinates.
    """
    raster = boxed_reader.item()
    layer_dim_count = raster.variables[0].ndim - 2
    return interpolate(functools.partial(_read_corners, raster, arrays[:layer_dim_count]), *arrays[layer_dim_count:])


def _read_corners(raster: BlockReader, layers: Sequence[np.ndarray], rows: Bracket, columns: Bracket) -> Corners:
    """Read the four corner values around each point, block by block, and of each block only the window needed."""
    dims = raster.variables[0].dims
    pairs = [np.broadcast_arrays(row, column, *layers) for row in rows[:2] for column in columns[:2]]
    row_index, column_index, *layer_indices = (np.stack(by_corner).ravel() for by_corner in zip(*pairs, strict=True))
    inside = np.flatnonzero(np.broadcast_to(~np.isnan(rows.fraction + columns.fraction), (4, *pairs[0][0].shape)))
    values = np.full(row_index.size, np.nan)
    for _, in_block in group_by_block(map(raster.block_borders, dims[-2:]), row_index[inside], column_index[inside]):
        indices = [index[inside[in_block]] for index in (*layer_indices, row_index, column_index)]
        (window,) = raster.read(
            {dim: slice(index.min(), index.max() + 1) for dim, index in zip(dims, indices, strict=True)}
        )
        values[inside[in_block]] = window[tuple(index - index.min() for index in indices)]
    return [list(side) for side in values.reshape(2, 2, *pairs[0][0].shape)]


def _block_mean(
    interpolate: Callable[..., np.ndarray], block: tuple[int, ...], read_corners: object, *edges: np.ndarray
) -> np.ndarray:
    """Average the interpolated raster over the `block` points of each cell. `edges` are as `sub_cells` takes them."""
    total = functools.reduce(np.add, (interpolate(read_corners, *places) for places in sub_cells(block, edges)))
    return total / math.prod(block)


def _sort_ascending(raster: xr.DataArray, name: Hashable) -> xr.DataArray:
    """Sort a raster by the coordinate `name`. A monotonic axis is sliced, which unlike a sort keeps the chunks."""
    steps = np.diff(raster[name].values.astype(float))
    if (steps > 0).all() or (steps < 0).all():
        return raster.isel({raster[name].dims[0]: slice(None, None, int(np.sign(steps[0])))})
    return raster.sortby(name)


def _on_same_places(
    raster: xr.DataArray, raster_layout: Layout, obj: Labelled, layout: Layout
) -> list[xr.Variable] | None:
    """Check whether a raster lies on the very same places as `obj`, and return None if it does not.

    Dask-backed coordinates cannot be compared yet, so the list holds a lazy mask for each, true where they agree.
    """
    if len(raster_layout.dims) != len(layout.dims) or len(raster_layout.names) > len(layout.names):
        return None
    if raster_layout.dims != layout.dims and (
        set(layout.dims) & {*raster.dims, *raster.coords} or not raster_layout.dims
    ):
        return None
    if None not in (raster_layout.space.crs, layout.space.crs) and raster_layout.space.crs != layout.space.crs:
        return None
    if None not in (raster_layout.space.unit, layout.space.unit) and raster_layout.space.unit != layout.space.unit:
        return None
    agreements = []
    for raster_axis, place_axis in zip(raster_layout.coordinates(raster), layout.coordinates(obj), strict=False):
        lazy = raster_axis.chunks is not None or place_axis.chunks is not None
        if raster_axis.shape != place_axis.shape:
            return None
        if not lazy and not _same_axis(raster_axis.values, place_axis.values, raster_layout.rectilinear):
            return None
        if lazy and tokenize(raster_axis.data) != tokenize(place_axis.data):
            if raster_layout.rectilinear:  # Interpolation is right whether or not the axes agree.
                return None
            raster_axis = xr.Variable(layout.dims, raster_axis.data)
            agreements.append(
                xr.apply_ufunc(nearly_equal, raster_axis, place_axis, dask="parallelized", output_dtypes=[bool])
            )
    return agreements


def _same_axis(first: np.ndarray, second: np.ndarray, rectilinear: bool) -> bool:
    """Whether two coordinates agree to single precision and, on 1-D axes, to a quarter of a cell."""
    step = np.abs(np.diff(first.ravel())).min(initial=np.inf) if rectilinear else np.inf
    return bool(nearly_equal(first, second).all() and not (np.abs(first - second) > step / 4).any())


def _mask_disagreement(name: str, values: np.ndarray, agrees: np.ndarray) -> np.ndarray:
    """Set the values to NaN, with a warning, where the raster's coordinates differ from those of the places."""
    if not agrees.all():
        warn(f"{name} does not lie on the very same places, and counts as missing where they differ.")
    return np.where(agrees, values, np.nan)


def needs_interpolation(array: xr.DataArray, obj: Labelled, layout: Layout) -> bool:
    """Whether an array must be interpolated, because its places cannot be aligned by label with those of `obj`."""
    horizontal = layout.horizontal
    if all(name in array.indexes and name in obj.indexes for name in horizontal):
        crs = find_mapping(array).crs
        other_crs = None not in (crs, layout.space.crs) and crs != layout.space.crs
        return other_crs or any(positions_of(obj.indexes[name], array.indexes[name]) is None for name in horizontal)
    if any(dim in array.indexes and dim in obj.indexes for dim in layout.dims) and set(layout.dims) <= set(array.dims):
        return False
    candidates = horizontal_names(array, find_mapping(array), False)
    return all(candidates[: len(horizontal)]) and all(array[names[0]].ndim for names in candidates if names)


def raster_covers(raster: xr.DataArray, name: str, obj: Labelled, layout: Layout) -> bool:
    """Whether a raster covers a thinned set of the places of `obj`. True where that cannot be checked cheaply."""
    raster = normalize_coordinates(raster, name)
    raster_layout = find_layout(raster, name)
    place_xy = thinned_xy(obj, layout)
    if (
        place_xy is None
        or not raster_layout.rectilinear
        or len(raster_layout.names) != 2
        or min(raster.sizes[dim] for dim in raster_layout.dims) < 2
    ):
        return True
    raster_layout = raster_layout_with_crs(raster, raster_layout, obj, layout, name)
    locator = RectilinearLocator(
        raster_layout.space, [np.sort(raster_layout.axis(raster, position).values) for position in range(2)]
    )
    return not any(np.isnan(bracket.fraction).any() for bracket in locator.find(*place_xy, layout.space))
