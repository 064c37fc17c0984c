"""The dask graph that runs stages 4 and 5: one task for the sites, one for each block of slices, one for each chunk.

With time, each window has its own sites and blocks, and a chunk takes those that its times fall in.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.core import literal
from dask.highlevelgraph import HighLevelGraph

from xkrig import limits
from xkrig.aliases import Chunks
from xkrig.data.inputs.arrays import SampleArrays, flatten_to_sites, to_sample_arrays
from xkrig.data.inputs.samples import Samples
from xkrig.data.outputs.fields import FIELDS, Fields
from xkrig.geometry.sites import Sites
from xkrig.prediction.apply.evaluate import ChunkInputs, coefficients, evaluate
from xkrig.prediction.apply.plan import Plan, windows_of
from xkrig.prediction.apply.prepare import SolverSet, WindowSolvers, prepare, sites_in_task
from xkrig.prediction.apply.raster_tiles import by_tiles, evaluate_tile, lazy_slices, obstacle
from xkrig.prediction.apply.windows import Windows, window_at
from xkrig.prediction.read.jobs import Job
from xkrig.prediction.solvers.method import Method

_BYTES_FOR_A_CELL = 150  # for its place, its value and its tree; twice that at the peak


class Block(NamedTuple):
    """A block of slices; with time, in one window."""

    sites: Sites | None  # None if they are faulty
    arrays: SampleArrays
    shape: tuple[int, ...]  # on the carried dimensions
    site_shape: tuple[int, ...]
    core: tuple[slice, ...]  # the part of that shape that is not halo
    more: tuple[np.ndarray, ...]  # further inputs, each (1, site)


def lazy_fields(plan: Plan[Method], job: Job, solvers: da.Array | None = None) -> list[Fields]:
    """The fields of each output at the job's target, chunk by chunk."""
    samples, target = job.samples, job.target
    work: Callable[..., np.ndarray]
    if solvers is None and by_tiles(plan, samples):
        work, served = evaluate_tile, lazy_slices(plan, job)
    else:
        solvers = lazy_solvers(plan, job) if solvers is None else solvers
        work, served = evaluate, served_by(solvers, plan, job)
    masks = [] if target.mask is None else [target.mask]
    edges = [
        xr.Variable(axis.dims, side)
        for axis, both in zip(target.coordinates, target.edges, strict=False)
        for side in both.T
    ]
    inputs = ChunkInputs(
        target.layout.space, len(target.layout.dims), bool(masks), len(target.covariates), target.block
    )
    dims = (*samples.carried_dims, *target.layout.dims)
    arrays = [*target.coordinates, *masks, *target.covariates, *edges]
    task, layers = functools.partial(work, inputs), len(plan.fields) * plan.outputs
    stacked = over_chunks(task, arrays, dims, target.chunks, layers, "xkrig-predict", served)
    fields = unstacked(plan, dims, stacked)
    if solvers is not None and plan.drift_terms:
        both = over_blocks(coefficients, solvers, 2 * len(plan.names), [len(plan.drift_terms)], timed=plan.timed)
        for layer, (suffix, own) in enumerate(
            itertools.product(("coefficient", "coefficient_variance"), fields[: len(plan.names)])
        ):
            own[suffix] = xr.Variable((*samples.carried_dims, "drift"), both[layer])
    if solvers is not None and plan.refit is not None:
        text = plan.refit.text_type
        models = da.map_blocks(functools.partial(_models, text), solvers, meta=np.empty((0,) * solvers.ndim, text))
        fields[0]["model"] = xr.Variable(samples.carried_dims, models)
    return fields


def lazy_solvers(plan: Plan[Method], job: Job) -> da.Array:
    """An array on the carried dimensions and any windows, each of whose chunks is a `SolverSet`."""
    return over_slices(functools.partial(_prepared, plan), plan, job.samples, job.target.chunks)


def unstacked(plan: Plan[Method], dims: tuple[Hashable, ...], stacked: da.Array) -> list[Fields]:
    """The fields of each output, from the array (field and output, ...)."""
    return [
        {
            suffix: xr.Variable(dims, stacked[position * plan.outputs + output].astype(FIELDS[suffix].dtype))
            for position, suffix in enumerate(plan.fields)
        }
        for output in range(plan.outputs)
    ]


def over_slices(
    function: Callable[[Block], object], plan: Plan[Method], samples: Samples, chunks: Chunks, *more: xr.Variable
) -> da.Array:
    """An array on the carried dimensions, and then any windows, whose chunks are what `function` makes of each block.

    It is a layer of plain tasks: dask would fuse a blockwise one into every chunk that uses it.
    """
    own, windows = {dim: chunks[dim] for dim in samples.carried_dims}, windows_of(plan, samples)
    if samples.is_raster:
        needs = f"{obstacle(plan, samples) or 'This call'} takes all {samples.site_count:,} cells at once, which"
        limits.require_memory(
            _BYTES_FOR_A_CELL * samples.site_count, needs, "Do without it, or use a window of it.", in_task=True
        )
    place: Callable[..., Sites | None]
    if (samples.is_lazy or plan.timed) and samples.coordinates:  # A raster's axes are far smaller than its points.
        checked = not samples.for_checks.has_lazy_sites
        place = functools.partial(sites_in_task, plan, samples.layout, checked)
        coordinates = [_Input.of(variable, {}, windows) for variable in samples.coordinates]
        places = tokenize(place, [source.array.name for source in coordinates])
    else:
        place, coordinates = literal(samples.sites), []
        places = tokenize([getattr(samples.sites, field.name) for field in dataclasses.fields(samples.sites)])
    inputs = [
        _Input.of(variable, own, windows) for variable in (*samples.values, *samples.noise, *samples.covariates, *more)
    ]
    task = functools.partial(_on_block, function, len(samples.values), len(more), len(samples.carried_dims))
    name = f"xkrig-prepare-{tokenize(task, places, [source.array.name for source in inputs])}"

    tasks: dict[Any, Any] = {}
    for window in range(len(windows)):
        sites, parts = f"xkrig-sites-{places}-{window}", windows.blocks_of(window)
        tasks[sites] = (place, *(source.key({}, parts) for source in coordinates))
        core = tuple(windows.core_of(window) if dim == windows.dim else slice(None) for dim in samples.layout.dims)
        for index in itertools.product(*(range(len(own[dim])) for dim in samples.carried_dims)):
            keys = (source.key(dict(zip(samples.carried_dims, index, strict=True)), parts) for source in inputs)
            tasks[(name, *index, *[window] * plan.timed)] = (functools.partial(task, core), sites, *keys)
    arrays: list[Any] = [source.array for source in (*coordinates, *inputs)]
    sizes = (*own.values(), *[(1,) * len(windows)] * plan.timed)
    return da.Array(
        HighLevelGraph.from_collections(name, tasks, arrays), name, sizes, meta=np.empty((0,) * len(sizes), object)
    )


class _Input(NamedTuple):
    """An input of stage 4, in its blocks."""

    array: da.Array
    dims: tuple[Hashable, ...]
    cut: Hashable | None  # The dimension along which windows join its blocks.

    @classmethod
    def of(cls, variable: xr.Variable, chunks: Chunks, windows: Windows) -> "_Input":
        if not windows.cuts(variable):
            return cls(_chunked(variable, chunks), variable.dims, None)
        return cls(
            _chunked(windows.sorted(variable), chunks | {windows.dim: windows.blocks}), variable.dims, windows.dim
        )

    def key(self, block: dict[Hashable, int], parts: range) -> object:
        """What gives a block's values in a window."""
        keys = [(self.array.name, *((block | {self.cut: part}).get(dim, 0) for dim in self.dims)) for part in parts]
        if self.cut is None or len(keys) == 1:
            return keys[0]
        return functools.partial(np.concatenate, axis=self.dims.index(self.cut)), keys


def served_by(solvers: da.Array, plan: Plan[Method], job: Job) -> xr.Variable:
    """The solvers on the carried dimensions. With time, also on those of the target's, as `WindowSolvers`."""
    if not plan.timed:
        return xr.Variable(job.samples.carried_dims, solvers)
    windows = windows_of(plan, job.samples)
    days, chunks = job.target.coordinates[-1], job.target.chunks
    served, sizes = window_at(windows.borders, days.values), tuple(chunks[dim] for dim in days.dims)
    name, tasks = f"xkrig-windows-{tokenize(solvers.name, served, sizes)}", dict[Any, Any]()
    for where, cells in zip(np.ndindex(*map(len, sizes)), da.core.slices_from_chunks(sizes), strict=True):
        needed = np.unique(served[cells]).tolist()
        join = functools.partial(WindowSolvers, tuple(windows.borders[window] for window in needed[:-1]))
        for index in np.ndindex(*solvers.numblocks[:-1]):
            tasks[(name, *index, *where)] = (join, [(solvers.name, *index, window) for window in needed])
    graph, sizes = HighLevelGraph.from_collections(name, tasks, list[Any]([solvers])), (*solvers.chunks[:-1], *sizes)
    array = da.Array(graph, name, sizes, meta=np.empty((0,) * len(sizes), object))
    return xr.Variable((*job.samples.carried_dims, *days.dims), array)


def over_blocks(
    function: Callable[[Any], np.ndarray],
    blocks: da.Array,
    layers: int,
    shape: Sequence[int | tuple[int, ...]],
    *,
    timed: bool = False,
) -> da.Array:
    """The array (layer, carried..., *shape) whose chunks are `function` of each of `blocks`.

    If `timed`, the windows follow each other along any axis for which `shape` gives their lengths.
    """
    axes = tuple(range(1 + blocks.ndim - timed + len(shape)))
    carried, spatial = axes[1 : len(axes) - len(shape)], axes[len(axes) - len(shape) :]
    sizes = dict(zip((0, *spatial), (layers, *shape), strict=True))
    along = [next((axis for axis in spatial if isinstance(sizes[axis], tuple)), 0)] * timed
    cut = {axis: sizes.pop(axis) for axis in along}
    meta = np.empty((0,) * len(axes))
    return da.blockwise(function, axes, blocks, (*carried, *along), new_axes=sizes, adjust_chunks=cut, meta=meta)


def over_chunks(
    function: Callable[..., np.ndarray],
    inputs: Sequence[xr.Variable],
    dims: tuple[Hashable, ...],
    chunks: Chunks,
    layers: int,
    token: str,
    solvers: xr.Variable | None = None,
    result_chunks: Chunks | None = None,
) -> da.Array:
    """The array (layer, *dims) whose chunks are `function` of any `solvers` and the `inputs`.

    It has the `chunks` of the inputs, unless the function makes others of them.
    """
    arguments: list[Any] = [] if solvers is None else [solvers.data, tuple(1 + dims.index(dim) for dim in solvers.dims)]
    for variable in inputs:
        variable = variable.transpose(*(dim for dim in dims if dim in variable.dims))
        spread = _chunked(variable, chunks)[tuple(slice(None) if dim in variable.dims else None for dim in dims)]
        arguments += [spread, tuple(range(1, len(dims) + 1))]
    return da.blockwise(
        function,
        tuple(range(len(dims) + 1)),
        *arguments,
        new_axes={0: layers},
        align_arrays=False,
        adjust_chunks={position: (result_chunks or chunks)[dim] for position, dim in enumerate(dims, 1)},
        meta=np.empty((0,) * (len(dims) + 1)),
        token=token,
    )


def _on_block(
    function: Callable[[Block], object],
    variables: int,
    extra: int,
    carried: int,
    core: tuple[slice, ...],
    sites: Sites | None,
    *blocks: np.ndarray,
) -> object:
    shape, site_shape, stop = blocks[0].shape[:carried], blocks[0].shape[carried:], len(blocks) - extra
    size = math.prod(site_shape)
    arrays = to_sample_arrays(size, blocks[:variables], blocks[variables : 2 * variables], blocks[2 * variables : stop])
    return function(
        Block(sites, arrays, shape, site_shape, core, tuple(flatten_to_sites(own, size) for own in blocks[stop:]))
    )


def _prepared(plan: Plan[Method], block: Block) -> SolverSet:
    return prepare(plan, block.sites, block.arrays, block.shape)


def _models(text: np.dtype, solvers: SolverSet) -> np.ndarray:
    return np.array(solvers.models, text).reshape(solvers.shape)


def _chunked(variable: xr.Variable, chunks: Chunks) -> da.Array:
    sizes = tuple(chunks.get(dim, (size,)) for dim, size in variable.sizes.items())
    if variable.chunks is None:
        return da.from_array(variable.values, chunks=sizes, asarray=False)
    return variable.data.rechunk(sizes)
