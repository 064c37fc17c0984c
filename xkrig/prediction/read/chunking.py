"""The chunks of a result. Stage 1 sets them, since rasters are read onto them."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xkrig import limits
from xkrig.aliases import Chunks, ChunksLike
from xkrig.data.inputs.samples import MAX_SLICES, Samples, even_chunks, split_chunks
from xkrig.data.inputs.targets import Places
from xkrig.errors import KrigError
from xkrig.models.random_functions import FAMILY
from xkrig.prediction.options import REALIZATION

# Automatic chunks: at most so many cells, and so many values of all slices; at least this many cells
# where that still leaves work for several cores.
_MOST_CELLS, _MOST_VALUES, _FEWEST_CELLS, _WANTED_CHUNKS = 2**20, 2**21, 6000, 16
_MOST_STEPS, _FEWEST_STEPS = 128, 4
_FEWEST_MEMBERS, _FEWEST_DRAWN = 4, 20_000  # realizations, and cells of each
_MOST_CHUNKS = 5_000_000


def plan_chunks(request: ChunksLike, carried: Chunks, target: Places, layers: int) -> Chunks:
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
        asked: dict[Hashable, Any] = {dim: size for dim, size in request.items() if not isinstance(size, str | None)}
    else:
        asked = {} if request is None or request == "auto" else dict.fromkeys(target.sizes, request)
    chunks = carried | target.source_chunks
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
    fewest = _FEWEST_DRAWN if REALIZATION in carried else _FEWEST_CELLS
    room = min(max(cells / _WANTED_CHUNKS, fewest), _MOST_CELLS, max(_MOST_VALUES / slices, 1024))
    if REALIZATION in carried and len(target.sizes) > 1 and (last := list(target.sizes)[-1]) not in chunks:
        chunks[last] = even_chunks(sizes[last], int(2 * room**0.5), 8)  # A row's waves serve all its cells.
    room /= math.prod(max(chunks[dim]) for dim in target.sizes if dim in chunks)
    free = sorted((dim for dim in target.sizes if dim not in chunks), key=sizes.__getitem__)
    for position, dim in enumerate(free):  # As square as can be, and in whole tiles of 8 x 8.
        chunks[dim] = even_chunks(sizes[dim], int(max(room, 1) ** (1 / (len(free) - position))), 8)
        room /= max(chunks[dim])

    if (total := math.prod(map(len, chunks.values()))) > _MOST_CHUNKS:
        raise KrigError(
            f"The result would have {total:,} chunks, too many for dask. Use larger chunks, or a smaller target."
        )
    largest = 8 * layers * math.prod(map(max, chunks.values()))
    limits.require_memory(largest, "One chunk of the result", "Use smaller chunks.", in_task=True)
    if request is None:
        limits.require_memory(
            16 * layers * math.prod(sizes.values()),
            "Computing the whole result now",
            'Use chunks="auto" and write it to a file.',
        )
    return chunks


def realization_chunks(count: int, target: Places, samples: Samples) -> Chunks:
    """The chunks along so many realizations, if any: whole families, which share their waves, where there is room."""
    if not count:
        return {}
    suited = _MOST_VALUES // (math.prod(target.sizes.values()) * samples.slice_count)
    most = min(
        max(suited, FAMILY if count > 2 * FAMILY else count), MAX_SLICES, max(samples.max_block_slices, _FEWEST_MEMBERS)
    )
    size = count if count <= most else 2 ** int(math.log2(most))
    return {REALIZATION: da.core.normalize_chunks(size, (count,))[0]}


def step_chunks(target: Places, samples: Samples, copies: int = 1) -> Chunks:
    """The chunks along a target's own times: the samples' own if they suit, and otherwise some weeks of steps."""
    chunks, cells = {}, math.prod(target.without_time.sizes.values())
    for dim in target.layout.time_dims:
        # Small maps are not split, so their steps are, to leave work for several cores.
        shared = math.ceil(target.sizes[dim] / 2) if cells < 2 * _FEWEST_CELLS else target.sizes[dim]
        most = max(min(_MOST_STEPS, _MOST_VALUES // (cells * copies), shared), _FEWEST_STEPS)
        given = samples.values[0].chunksizes.get(dim, ())
        given = given if sum(given) == target.sizes[dim] else (target.sizes[dim],)
        chunks[dim] = given if max(given) <= most else split_chunks(given, most)
    return chunks


def flat_index_terms(sizes: Mapping[Hashable, int]) -> list[xr.Variable]:
    """For each dimension, its term of a cell's flat index. A task adds them up, so the index is never held whole."""
    strides = np.cumprod([1, *list(sizes.values())[:0:-1]])[::-1]
    return [xr.Variable(dim, stride * np.arange(sizes[dim])) for dim, stride in zip(sizes, strides, strict=False)]


def on_chunks(variable: xr.Variable, chunks: Chunks) -> xr.Variable:
    """An input in the chunks of the result, so that arithmetic between them changes neither."""
    return variable.chunk({dim: chunks[dim] for dim in variable.dims}) if variable.ndim else variable
