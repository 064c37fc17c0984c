"""The dask graph: one task for the sites, one for each block of slices, and one for each chunk."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xkrig import limits
from xkrig.data.inputs.samples import Samples, even_chunks
from xkrig.data.inputs.targets import Target
from xkrig.errors import KrigError
from xkrig.prediction.stages.plan import Plan
from xkrig.prediction.stages.prepare import sites_in_task

Chunks = dict[Hashable, tuple[int, ...]]
ChunkRequest = str | int | Mapping[Any, Any] | None

# Automatic chunks: at most so many cells, and so many values of all slices; at least this many cells
# where that still leaves work for several cores.
_MOST_CELLS, _MOST_VALUES, _FEWEST_CELLS, _WANTED_CHUNKS = 2**20, 2**21, 6000, 16
_MOST_CHUNKS = 5_000_000


def plan_chunks(request: ChunkRequest, carried: Chunks, target: Target, layers: int) -> Chunks:
    """The chunks of every dimension of a result with so many `layers`, given those that suit its slices."""
    sizes = {dim: sum(own) for dim, own in carried.items()}
    if clash := set(sizes) & set(target.sizes):
        raise KrigError(
            f"{sorted(map(str, clash))} are carried through from the samples, but are spatial in the target. "
            "Rename one."
        )
    sizes |= target.sizes
    if isinstance(request, Mapping):
        if unknown := set(request) - set(sizes):
            raise KrigError(f"chunks names {sorted(map(str, unknown))}, but the result's dimensions are {list(sizes)}.")
        asked = {dim: size for dim, size in request.items() if not isinstance(size, str | None)}
    else:
        asked = {} if request is None or request == "auto" else dict.fromkeys(target.sizes, request)
    chunks = carried | target.own_chunks
    for dim, size in asked.items():
        try:
            if isinstance(size, str | bool | float) or (np.ndim(size) == 0 and size != -1 and size < 1):
                raise ValueError(size)
            chunks[dim] = da.core.normalize_chunks((size,), (sizes[dim],))[0]
        except (TypeError, ValueError):
            raise KrigError(
                f'chunks must be "auto", None, a number of cells or a dict of them, but has {size!r}.'
            ) from None

    slices = math.prod(max(chunks[dim]) for dim in carried)
    cells = math.prod(target.sizes.values())
    room = min(max(cells / _WANTED_CHUNKS, _FEWEST_CELLS), _MOST_CELLS, max(_MOST_VALUES / slices, 1024))
    room /= math.prod(max(chunks[dim]) for dim in target.sizes if dim in chunks)
    free = sorted((dim for dim in target.sizes if dim not in chunks), key=sizes.__getitem__)
    for position, dim in enumerate(free):  # As square as can be, and in whole tiles of 8 x 8.
        chunks[dim] = even_chunks(sizes[dim], int(max(room, 1) ** (1 / (len(free) - position))), 8)
        room /= max(chunks[dim])

    if (total := math.prod(map(len, chunks.values()))) > _MOST_CHUNKS:
        raise KrigError(
            f"The result would have {total:,} chunks, too many for dask. Use larger chunks, or a smaller target."
        )
    limits.require(8 * layers * math.prod(map(max, chunks.values())), "One chunk of the result", "Use smaller chunks.")
    if request is None:
        limits.require(
            16 * layers * math.prod(sizes.values()),
            "Computing the whole result now",
            'Use chunks="auto" and write it to a file.',
        )
    return chunks


def _chunked(variable: xr.Variable, chunks: Chunks) -> da.Array:
    sizes = tuple(chunks.get(dim, (size,)) for dim, size in variable.sizes.items())
    if variable.chunks is None:
        return da.from_array(variable.values, chunks=sizes, asarray=False)
    return variable.data.rechunk(sizes)


def _given(value: Any) -> Any:
    return value


def over_slices(
    function: Callable[..., Any], recipe: Plan, samples: Samples, chunks: Chunks, *extra: xr.Variable
) -> da.Array:
    """An array on the carried dimensions whose chunks are `function(sites, *blocks)`, whatever that is.

    It is a layer of plain tasks: dask would fuse a blockwise one into every chunk that uses it.
    """
    space, own = samples.layout.space, {dim: chunks[dim] for dim in samples.carried}
    shown = all(variable.chunks is None for variable in samples.coordinates)
    if shown and not samples.lazy:
        place = functools.partial(_given, samples.sites)
        coordinates, places = [], tokenize(space, samples.sites.points)
    else:  # A raster's axes are far smaller than its points, so those travel instead.
        place = functools.partial(sites_in_task, recipe, space, samples.layout.names, shown)
        coordinates = [_chunked(variable, {}) for variable in samples.coordinates]
        places = tokenize(place, [array.name for array in coordinates])
    variables = [*samples.values, *samples.noise, *samples.covariates, *extra]
    arrays = [_chunked(variable, own) for variable in variables]
    name, sites = (
        f"xkrig-prepare-{tokenize(function, places, [array.name for array in arrays])}",
        f"xkrig-sites-{places}",
    )

    tasks: dict[Any, Any] = {sites: (place, *((array.name, *[0] * array.ndim) for array in coordinates))}
    for index in itertools.product(*(range(len(own[dim])) for dim in samples.carried)):
        block = dict(zip(samples.carried, index, strict=True))
        keys = [
            (array.name, *(block.get(dim, 0) for dim in v.dims)) for v, array in zip(variables, arrays, strict=True)
        ]
        tasks[(name, *index)] = (function, sites, *keys)
    inputs: list[Any] = [*coordinates, *arrays]
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=inputs)
    return da.Array(graph, name, tuple(own.values()), meta=np.empty((0,) * len(own), object))


def over_chunks(
    function: Callable[..., np.ndarray],
    prepared: da.Array,
    carried: tuple[Hashable, ...],
    dims: tuple[Hashable, ...],
    inputs: Sequence[xr.Variable],
    chunks: Chunks,
    layers: int,
) -> da.Array:
    """The array (layer, carried..., target...) whose chunks are `function(prepared, *inputs)`."""
    order = (*carried, *dims)
    arguments: list[Any] = [prepared, tuple(range(1, len(carried) + 1))]
    for variable in inputs:
        variable = variable.transpose(*(dim for dim in order if dim in variable.dims))
        spread = _chunked(variable, chunks)[tuple(slice(None) if dim in variable.dims else None for dim in order)]
        arguments += [spread, tuple(range(1, len(order) + 1))]
    return da.blockwise(
        function,
        tuple(range(len(order) + 1)),
        *arguments,
        new_axes={0: layers},
        align_arrays=False,
        adjust_chunks={position: chunks[dim] for position, dim in enumerate(order, 1)},
        meta=np.empty((0,) * (len(order) + 1)),
        token="xkrig-predict",
    )
