"""The dask graph of a prediction: a task prepares the solvers of each block of slices, and one evaluates each chunk.

With time, each window has its own solvers, and a chunk takes those of the windows that its times fall in.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xkrig.aliases import Chunks
from xkrig.data.outputs.fields import FIELDS, Fields
from xkrig.prediction.apply.blocks import Block, chunk_variable, map_sample_blocks
from xkrig.prediction.apply.evaluate import ChunkInputs, drift_coefficients, evaluate_chunk
from xkrig.prediction.apply.plan import Plan, windows_of
from xkrig.prediction.apply.prepare import SolverSet, WindowSolvers, prepare_solvers
from xkrig.prediction.apply.raster_tiles import evaluate_tile, lazy_raster_slices, works_by_tiles
from xkrig.prediction.apply.windows import window_at
from xkrig.prediction.read.jobs import Job
from xkrig.prediction.solvers.method import Method


def lazy_fields(plan: Plan[Method], job: Job, solvers: da.Array | None = None) -> list[Fields]:
    """Build the dask arrays of each output's fields at the job's target.

    One layer of tasks prepares the solvers of each block of slices, and a second evaluates each chunk with them. A
    caller that has the first layer from `lazy_solvers` passes it as `solvers`.
    """
    samples, target = job.samples, job.target
    evaluate: Callable[..., np.ndarray]
    if solvers is None and works_by_tiles(plan, samples):
        # Each chunk prepares its own solvers, from the cells near it.
        evaluate, sources = evaluate_tile, lazy_raster_slices(plan, job)
    else:
        solvers = lazy_solvers(plan, job) if solvers is None else solvers
        evaluate, sources = evaluate_chunk, solvers_by_chunk(solvers, plan, job)
    masks = [] if target.mask is None else [target.mask]
    cell_edges = [
        xr.Variable(axis.dims, edge)
        for axis, edges in zip(target.coordinates, target.edges, strict=False)
        for edge in edges.T
    ]
    arrays = [*target.coordinates, *masks, *target.covariates, *cell_edges]
    inputs = ChunkInputs(
        target.layout.space, len(target.layout.dims), bool(masks), len(target.covariates), target.block
    )
    dims, layers = (*samples.carried_dims, *target.layout.dims), len(plan.fields) * plan.outputs
    task = functools.partial(evaluate, inputs)
    fields = unstack_fields(plan, dims, map_chunks(task, arrays, dims, target.chunks, layers, "xkrig-predict", sources))
    if solvers is not None:
        _add_slice_fields(fields[: len(plan.names)], plan, solvers, samples.carried_dims)
    return fields


def lazy_solvers(plan: Plan[Method], job: Job) -> da.Array:
    """An array on the carried dimensions and any windows, each of whose chunks is the `SolverSet` of a block."""
    return map_sample_blocks(functools.partial(_prepare_block, plan), plan, job.samples, job.target.chunks)


def solvers_by_chunk(solvers: da.Array, plan: Plan[Method], job: Job) -> xr.Variable:
    """The solvers that each chunk of the result uses, on the carried dimensions.

    With time they also lie on the dimensions of the target's times, and each is a `WindowSolvers`.
    """
    if not plan.has_time:
        return xr.Variable(job.samples.carried_dims, solvers)
    borders, days = windows_of(plan, job.samples).borders, job.target.coordinates[-1]
    windows = window_at(borders, days.values)
    time_chunks = tuple(job.target.chunks[dim] for dim in days.dims)
    name = f"xkrig-windows-{tokenize(solvers.name, windows, time_chunks)}"
    tasks: dict[Any, Any] = {}
    time_indices = np.ndindex(*map(len, time_chunks))
    for time_index, times in zip(time_indices, da.core.slices_from_chunks(time_chunks), strict=True):
        needed = np.unique(windows[times]).tolist()
        join = functools.partial(WindowSolvers, tuple(borders[window] for window in needed[:-1]))
        for index in np.ndindex(*solvers.numblocks[:-1]):
            tasks[(name, *index, *time_index)] = (join, [(solvers.name, *index, window) for window in needed])
    chunks = (*solvers.chunks[:-1], *time_chunks)
    graph = HighLevelGraph.from_collections(name, tasks, list[Any]([solvers]))
    array = da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), object))
    return xr.Variable((*job.samples.carried_dims, *days.dims), array)


def map_chunks(
    function: Callable[..., np.ndarray],
    inputs: Sequence[xr.Variable],
    dims: tuple[Hashable, ...],
    chunks: Chunks,
    layers: int,
    token: str,
    solvers: xr.Variable | None = None,
    result_chunks: Chunks | None = None,
) -> da.Array:
    """The array (layer, *dims) whose every chunk is `function` of that chunk's `solvers`, if any, and `inputs`.

    The inputs are cut into `chunks`. So is the result, unless the function gives it `result_chunks`.
    """
    axes = tuple(range(1, len(dims) + 1))
    arguments: list[Any] = [] if solvers is None else [solvers.data, tuple(1 + dims.index(dim) for dim in solvers.dims)]
    for variable in inputs:
        ordered = variable.transpose(*(dim for dim in dims if dim in variable.dims))
        new_axes = tuple(slice(None) if dim in variable.dims else None for dim in dims)
        arguments += [chunk_variable(ordered, chunks)[new_axes], axes]
    return da.blockwise(
        function,
        (0, *axes),
        *arguments,
        new_axes={0: layers},
        align_arrays=False,
        adjust_chunks={axis: (result_chunks or chunks)[dim] for axis, dim in zip(axes, dims, strict=True)},
        meta=np.empty((0,) * (len(dims) + 1)),
        token=token,
    )


def stack_blocks(
    function: Callable[[Any], np.ndarray],
    blocks: da.Array,
    layers: int,
    shape: Sequence[int | tuple[int, ...]],
    *,
    has_time: bool = False,
) -> da.Array:
    """The array (layer, carried..., *shape) whose chunks are `function` of each of the `blocks` of slices.

    With `has_time`, the last axis of `blocks` is their window. The windows then follow each other along the axis for
    which `shape` has a tuple of their lengths; with no such axis, there must be one window.
    """
    carried = tuple(range(1, 1 + blocks.ndim - has_time))
    new_axes = {0: layers} | dict(enumerate(shape, 1 + len(carried)))
    window_axis = [next((axis for axis, size in new_axes.items() if isinstance(size, tuple)), 0)] if has_time else []
    window_chunks = {axis: new_axes.pop(axis) for axis in window_axis}
    axes = tuple(range(1 + len(carried) + len(shape)))
    meta = np.empty((0,) * len(axes))
    return da.blockwise(
        function, axes, blocks, (*carried, *window_axis), new_axes=new_axes, adjust_chunks=window_chunks, meta=meta
    )


def unstack_fields(plan: Plan[Method], dims: tuple[Hashable, ...], stacked: da.Array) -> list[Fields]:
    """Split the array (field and output, *dims) that tasks fill into the fields of each output."""
    return [
        {
            suffix: xr.Variable(dims, stacked[position * plan.outputs + output].astype(FIELDS[suffix].dtype))
            for position, suffix in enumerate(plan.fields)
        }
        for output in range(plan.outputs)
    ]


def _add_slice_fields(fields: list[Fields], plan: Plan[Method], solvers: da.Array, dims: tuple[Hashable, ...]) -> None:
    """Add what the solvers know of each slice: the drift's coefficients, and any refitted model."""
    if plan.drift_terms:
        stacked = stack_blocks(
            drift_coefficients, solvers, 2 * len(fields), [len(plan.drift_terms)], has_time=plan.has_time
        )
        layers = itertools.product(("coefficient", "coefficient_variance"), fields)
        for layer, (suffix, of_variable) in enumerate(layers):
            of_variable[suffix] = xr.Variable((*dims, "drift"), stacked[layer])
    if plan.refit is not None:
        meta = np.empty((0,) * solvers.ndim, plan.refit.text_type)
        models = da.map_blocks(functools.partial(_refitted_models, meta.dtype), solvers, meta=meta)
        fields[0]["model"] = xr.Variable(dims, models)


def _prepare_block(plan: Plan[Method], block: Block) -> SolverSet:
    """The task that prepares the solvers of one block of slices."""
    return prepare_solvers(plan, block.sites, block.arrays, block.shape)


def _refitted_models(text_type: np.dtype, solvers: SolverSet) -> np.ndarray:
    return np.array(solvers.models, text_type).reshape(solvers.shape)
