"""The dask graph that runs stages 4 and 5: one task for the sites, one for each block of slices, one for each chunk."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xkrig.aliases import Chunks
from xkrig.data.inputs.arrays import Arrays, as_arrays
from xkrig.data.inputs.samples import Samples
from xkrig.data.outputs.fields import FIELDS, Fields
from xkrig.geometry.sites import Sites
from xkrig.prediction.stages.evaluate import ChunkInputs, coefficients, evaluate
from xkrig.prediction.stages.plan import Plan
from xkrig.prediction.stages.prepare import SolverSet, prepare, sites_in_task
from xkrig.prediction.stages.read import Job

# A block's sites (None if they are faulty), its arrays, and its shape on the carried dimensions.
BlockFunction = Callable[[Sites | None, Arrays, tuple[int, ...]], object]


def lazy_fields(plan: Plan, job: Job, solvers: da.Array | None = None) -> list[Fields]:
    """The fields of each output at the job's target, chunk by chunk."""
    samples, target = job.samples, job.target
    solvers = lazy_solvers(plan, job) if solvers is None else solvers
    masks = [] if target.mask is None else [target.mask]
    edges = [
        xr.Variable(axis.dims, side)
        for axis, both in zip(target.coordinates, target.edges, strict=False)
        for side in both.T
    ]
    inputs = ChunkInputs(
        target.layout.space, len(target.layout.dims), bool(masks), len(target.covariates), target.block
    )
    dims = (*samples.carried, *target.layout.dims)
    arrays = [*target.coordinates, *masks, *target.covariates, *edges]
    fields = unstacked(
        plan,
        dims,
        _over_chunks(
            functools.partial(evaluate, inputs), solvers, arrays, dims, target.chunks, len(plan.fields) * plan.outputs
        ),
    )
    if plan.drift_terms:
        both = over_blocks(coefficients, solvers, 2 * len(plan.names), [len(plan.drift_terms)])
        for layer, (suffix, own) in enumerate(
            itertools.product(("coefficient", "coefficient_variance"), fields[: len(plan.names)])
        ):
            own[suffix] = xr.Variable((*samples.carried, "drift"), both[layer])
    if plan.refit is not None:
        text = plan.refit.text_type
        models = da.map_blocks(functools.partial(_models, text), solvers, meta=np.empty((0,) * solvers.ndim, text))
        fields[0]["model"] = xr.Variable(samples.carried, models)
    return fields


def lazy_solvers(plan: Plan, job: Job) -> da.Array:
    """An array on the carried dimensions, each of whose chunks is a `SolverSet`."""
    return over_slices(functools.partial(prepare, plan), plan, job.samples, job.target.chunks)


def unstacked(plan: Plan, dims: tuple[Hashable, ...], stacked: da.Array) -> list[Fields]:
    """The fields of each output, from the array (field and output, ...)."""
    return [
        {
            suffix: xr.Variable(dims, stacked[position * plan.outputs + output].astype(FIELDS[suffix].dtype))
            for position, suffix in enumerate(plan.fields)
        }
        for output in range(plan.outputs)
    ]


def over_slices(function: BlockFunction, plan: Plan, samples: Samples, chunks: Chunks) -> da.Array:
    """An array on the carried dimensions whose chunks are what `function` makes of each block of slices.

    It is a layer of plain tasks: dask would fuse a blockwise one into every chunk that uses it.
    """
    own = {dim: chunks[dim] for dim in samples.carried}
    place: Callable[..., Sites | None]
    if samples.lazy and samples.coordinates:  # A raster's axes are far smaller than its points, so those travel.
        place = functools.partial(sites_in_task, plan, samples.layout, not samples.lazy_sites)
        coordinates = [_chunked(variable, {}) for variable in samples.coordinates]
        places = tokenize(place, [array.name for array in coordinates])
    else:
        place, coordinates = functools.partial(_given, samples.sites), []
        places = tokenize([getattr(samples.sites, field.name) for field in dataclasses.fields(samples.sites)])
    variables = [*samples.values, *samples.noise, *samples.covariates]
    arrays = [_chunked(variable, own) for variable in variables]
    task = functools.partial(_on_block, function, len(samples.values), len(samples.carried))
    name = f"xkrig-prepare-{tokenize(task, places, [array.name for array in arrays])}"
    sites = f"xkrig-sites-{places}"

    tasks: dict[Any, Any] = {sites: (place, *((array.name, *[0] * array.ndim) for array in coordinates))}
    for index in itertools.product(*(range(len(own[dim])) for dim in samples.carried)):
        block = dict(zip(samples.carried, index, strict=True))
        keys = [
            (array.name, *(block.get(dim, 0) for dim in v.dims)) for v, array in zip(variables, arrays, strict=True)
        ]
        tasks[(name, *index)] = (task, sites, *keys)
    inputs: list[Any] = [*coordinates, *arrays]
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=inputs)
    return da.Array(graph, name, tuple(own.values()), meta=np.empty((0,) * len(own), object))


def over_blocks(function: Callable[[Any], np.ndarray], blocks: da.Array, layers: int, shape: Sequence[int]) -> da.Array:
    """The array (layer, carried..., *shape) whose chunks are `function` of each of `blocks`, whole in `shape`."""
    axes = tuple(range(1 + blocks.ndim + len(shape)))
    carried, spatial = axes[1 : 1 + blocks.ndim], axes[1 + blocks.ndim :]
    sizes = dict(zip((0, *spatial), (layers, *shape), strict=True))
    return da.blockwise(function, axes, blocks, carried, new_axes=sizes, meta=np.empty((0,) * len(axes)))


def _over_chunks(
    function: Callable[..., np.ndarray],
    solvers: da.Array,
    inputs: Sequence[xr.Variable],
    dims: tuple[Hashable, ...],
    chunks: Chunks,
    layers: int,
) -> da.Array:
    """The array (layer, *dims) whose chunks are `function(solvers, *inputs)`."""
    arguments: list[Any] = [solvers, tuple(range(1, solvers.ndim + 1))]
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
        adjust_chunks={position: chunks[dim] for position, dim in enumerate(dims, 1)},
        meta=np.empty((0,) * (len(dims) + 1)),
        token="xkrig-predict",
    )


def _on_block(
    function: BlockFunction, variables: int, carried: int, sites: Sites | None, *blocks: np.ndarray
) -> object:
    shape, size = blocks[0].shape[:carried], math.prod(blocks[0].shape[carried:])
    values, noise, covariates = blocks[:variables], blocks[variables : 2 * variables], blocks[2 * variables :]
    return function(sites, as_arrays(size, values, noise, covariates), shape)


def _models(text: np.dtype, solvers: SolverSet) -> np.ndarray:
    return np.array(solvers.models, text).reshape(solvers.shape)


def _chunked(variable: xr.Variable, chunks: Chunks) -> da.Array:
    sizes = tuple(chunks.get(dim, (size,)) for dim, size in variable.sizes.items())
    if variable.chunks is None:
        return da.from_array(variable.values, chunks=sizes, asarray=False)
    return variable.data.rechunk(sizes)


def _given(sites: Sites) -> Sites:
    return sites
