"""The layer of a dask graph that hands the samples to tasks: in blocks of slices, and with time in windows."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.core import literal
from dask.highlevelgraph import HighLevelGraph

from xkrig import limits
from xkrig.aliases import Chunks
from xkrig.data.cf.coordinates import Layout
from xkrig.data.inputs.arrays import SampleArrays, flatten_to_sites, to_sample_arrays
from xkrig.data.inputs.samples import Samples
from xkrig.errors import KrigError, warn
from xkrig.geometry.sites import Sites, make_sites
from xkrig.geometry.space import check_degrees
from xkrig.prediction.apply.plan import Plan, windows_of
from xkrig.prediction.apply.raster_tiles import reason_for_whole_raster
from xkrig.prediction.apply.windows import Windows
from xkrig.prediction.solvers.method import Method

_BYTES_PER_CELL = 150  # A raster cell's point, value and share of the search tree. The peak is twice that.


class Block(NamedTuple):
    """The samples of a block of slices; with time, those in one window."""

    sites: Sites | None  # None if their coordinates are faulty.
    arrays: SampleArrays
    shape: tuple[int, ...]  # The block's length along each carried dimension.
    site_shape: tuple[int, ...]  # Its length along each dimension of the sites.
    core: tuple[slice, ...]  # The part of `site_shape` that the window serves. The rest is its halo.
    extras: tuple[np.ndarray, ...]  # Any further inputs, each (1, site).


def map_sample_blocks(
    function: Callable[[Block], object], plan: Plan[Method], samples: Samples, chunks: Chunks, *extras: xr.Variable
) -> da.Array:
    """An array on the carried dimensions, and then any windows, whose chunks are `function` of each `Block`.

    One task builds the sites of each window, and all its blocks share them. These are plain tasks, since dask would
    fuse a blockwise layer into every chunk that uses it, and so repeat the work.
    """
    if samples.is_raster:
        reason = reason_for_whole_raster(plan, samples) or "This call"
        request = f"{reason} takes all {samples.site_count:,} cells at once, which"
        remedy = "Do without it, or use a window of it."
        limits.require_memory(_BYTES_PER_CELL * samples.site_count, request, remedy, in_task=True)
    slice_chunks, windows = {dim: chunks[dim] for dim in samples.carried_dims}, windows_of(plan, samples)
    get_sites, coordinates, sites_token = _sites_task(plan, samples, windows)
    variables = (*samples.values, *samples.noise, *samples.covariates, *extras)
    inputs = [_BlockedInput.from_variable(variable, slice_chunks, windows) for variable in variables]
    task = functools.partial(_call_on_block, function, len(samples.values), len(extras), len(slice_chunks))
    name = f"xkrig-prepare-{tokenize(task, sites_token, [source.array.name for source in inputs])}"

    tasks: dict[Any, Any] = {}
    for window in range(len(windows)):
        sites_key, time_blocks = f"xkrig-sites-{sites_token}-{window}", windows.blocks_of(window)
        tasks[sites_key] = (get_sites, *(source.key({}, time_blocks) for source in coordinates))
        core = tuple(windows.core_of(window) if dim == windows.dim else slice(None) for dim in samples.layout.dims)
        for index in np.ndindex(*map(len, slice_chunks.values())):
            keys = (source.key(dict(zip(slice_chunks, index, strict=True)), time_blocks) for source in inputs)
            key = (name, *index, window) if plan.has_time else (name, *index)
            tasks[key] = (functools.partial(task, core), sites_key, *keys)
    dependencies: list[Any] = [source.array for source in (*coordinates, *inputs)]
    sizes = (*slice_chunks.values(), (1,) * len(windows)) if plan.has_time else tuple(slice_chunks.values())
    graph = HighLevelGraph.from_collections(name, tasks, dependencies)
    return da.Array(graph, name, sizes, meta=np.empty((0,) * len(sizes), object))


def chunk_variable(variable: xr.Variable, chunks: Chunks) -> da.Array:
    """A variable as a dask array in these chunks, and whole along any dimension that they do not name."""
    sizes = tuple(chunks.get(dim, (size,)) for dim, size in variable.sizes.items())
    if variable.chunks is None:
        return da.from_array(variable.values, chunks=sizes, asarray=False)
    return variable.data.rechunk(sizes)


class _BlockedInput(NamedTuple):
    """One input of the samples, chunked by blocks of slices and by blocks of time."""

    array: da.Array
    dims: tuple[Hashable, ...]
    time_dim: Hashable | None  # The dimension along which a window joins several blocks, if the input varies along it.

    @classmethod
    def from_variable(cls, variable: xr.Variable, chunks: Chunks, windows: Windows) -> "_BlockedInput":
        if not windows.splits(variable):
            return cls(chunk_variable(variable, chunks), variable.dims, None)
        array = chunk_variable(windows.sort(variable), chunks | {windows.dim: windows.blocks})
        return cls(array, variable.dims, windows.dim)

    def key(self, block: dict[Hashable, int], time_blocks: range) -> object:
        """The key of the values of one block of slices, or a task that joins them from several `time_blocks`."""
        positions = (block | {self.time_dim: time_block} for time_block in time_blocks)
        keys = [(self.array.name, *(position.get(dim, 0) for dim in self.dims)) for position in positions]
        if self.time_dim is None or len(keys) == 1:
            return keys[0]
        return functools.partial(np.concatenate, axis=self.dims.index(self.time_dim)), keys


def _sites_task(
    plan: Plan[Method], samples: Samples, windows: Windows
) -> tuple[Callable[..., Sites | None], list[_BlockedInput], str]:
    """The function that gives a task its sites, the coordinates that it takes, and a token of both."""
    if not ((samples.is_lazy or plan.has_time) and samples.coordinates):
        sites = samples.sites
        return literal(sites), [], tokenize([getattr(sites, field.name) for field in dataclasses.fields(sites)])
    # Only the coordinates are sent, since a raster's axes are far smaller than its points.
    build = functools.partial(_build_sites, plan, samples.layout, samples.for_checks.has_lazy_sites)
    coordinates = [_BlockedInput.from_variable(variable, {}, windows) for variable in samples.coordinates]
    return build, coordinates, tokenize(build, [source.array.name for source in coordinates])


def _build_sites(plan: Plan[Method], layout: Layout, needs_checks: bool, *coordinates: np.ndarray) -> Sites | None:
    """Build the sites in a task, with the checks that the call could not make. None, with a warning, on a fault."""
    try:
        if layout.space.geographic and needs_checks:
            check_degrees(coordinates[0], coordinates[1], layout.names, "The samples")
        sites = make_sites(layout.space, *coordinates)
    except KrigError as error:
        warn(f"{error} The result is NaN.")
        return None
    if needs_checks:
        plan.method.check_sites(sites)
    return sites


def _call_on_block(
    function: Callable[[Block], object],
    variable_count: int,
    extra_count: int,
    carried_count: int,
    core: tuple[slice, ...],
    sites: Sites | None,
    *inputs: np.ndarray,
) -> object:
    """Call `function` with a `Block` of the inputs, which are the values, the noise, the covariates and the extras."""
    shape, site_shape = inputs[0].shape[:carried_count], inputs[0].shape[carried_count:]
    site_count, first_extra = math.prod(site_shape), len(inputs) - extra_count
    values, noise = inputs[:variable_count], inputs[variable_count : 2 * variable_count]
    arrays = to_sample_arrays(site_count, values, noise, inputs[2 * variable_count : first_extra])
    extras = tuple(flatten_to_sites(extra, site_count) for extra in inputs[first_extra:])
    return function(Block(sites, arrays, shape, site_shape, core, extras))
