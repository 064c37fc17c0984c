"""The chunks of a result. They are set as the target is read, since rasters are read onto them."""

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
from xkrig.models.random_functions import REALIZATIONS_PER_GROUP
from xkrig.prediction.options import REALIZATION

_WANTED_CHUNKS = 16  # A target is cut into so many automatic chunks, to leave work for several cores.
_MIN_CELLS, _MAX_CELLS = 6000, 2**20  # But a chunk's cells stay within these bounds,
_MAX_VALUES = 2**21  # and it holds at most so many values of all its slices.
_MIN_STEPS, _MAX_STEPS = 4, 128  # The time steps in a chunk, where time is an axis.
_MIN_REALIZATIONS, _MIN_SIMULATED_CELLS = (
    4,
    20_000,
)  # The fewest realizations in a chunk of a simulation, and the fewest cells.
_MAX_CHUNKS = 5_000_000  # Dask cannot schedule more.


def plan_chunks(request: ChunksLike, slice_chunks: Chunks, target: Places, layers: int) -> Chunks:
    """The chunks along every dimension of a result that has so many `layers` of fields.

    Those of the user's `request` come first, then the target's own and the `slice_chunks`. The rest are automatic.
    """
    sizes = {dim: sum(lengths) for dim, lengths in slice_chunks.items()}
    if clash := set(sizes) & set(target.sizes):
        raise KrigError(
            f"{sorted(map(str, clash))} are carried through from the samples, but are spatial in the target. "
            "Rename one."
        )
    sizes |= target.sizes
    if isinstance(request, Mapping):
        if unknown := set(request) - set(sizes):
            raise KrigError(f"chunks names {sorted(map(str, unknown))}, but the result's dimensions are {list(sizes)}.")
        requested: dict[Hashable, Any] = {
            dim: size for dim, size in request.items() if not isinstance(size, str | None)
        }
    else:
        requested = {} if request is None or request == "auto" else dict.fromkeys(target.sizes, request)
    chunks = slice_chunks | target.source_chunks
    for dim, size in requested.items():
        try:
            if isinstance(size, str | bool | float) or (np.ndim(size) == 0 and size != -1 and size < 1):
                raise ValueError(size)
            chunks[dim] = da.core.normalize_chunks((size,), (sizes[dim],))[0]
        except (TypeError, ValueError):
            raise KrigError(
                f'chunks must be "auto", None, a number of cells or a dict of them, but has {size!r}.'
            ) from None

    slices = math.prod(max(chunks[dim]) for dim in slice_chunks)
    cells = math.prod(target.sizes.values())
    min_cells = _MIN_SIMULATED_CELLS if REALIZATION in slice_chunks else _MIN_CELLS
    max_cells = min(max(cells / _WANTED_CHUNKS, min_cells), _MAX_CELLS, max(_MAX_VALUES / slices, 1024))
    if REALIZATION in slice_chunks and len(target.sizes) > 1 and (last := list(target.sizes)[-1]) not in chunks:
        chunks[last] = even_chunks(sizes[last], int(2 * max_cells**0.5), 8)  # A row's waves serve all its cells.
    max_cells /= math.prod(max(chunks[dim]) for dim in target.sizes if dim in chunks)
    free = sorted((dim for dim in target.sizes if dim not in chunks), key=sizes.__getitem__)
    for position, dim in enumerate(free):  # As square as can be, and in whole tiles of 8 x 8.
        chunks[dim] = even_chunks(sizes[dim], int(max(max_cells, 1) ** (1 / (len(free) - position))), 8)
        max_cells /= max(chunks[dim])

    if (total := math.prod(map(len, chunks.values()))) > _MAX_CHUNKS:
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
    """The chunks along `count` realizations, if any: whole families, which share their waves, if those fit."""
    if not count:
        return {}
    fitting = _MAX_VALUES // (math.prod(target.sizes.values()) * samples.slice_count)
    max_size = min(
        max(fitting, REALIZATIONS_PER_GROUP if count > 2 * REALIZATIONS_PER_GROUP else count),
        MAX_SLICES,
        max(samples.max_block_slices, _MIN_REALIZATIONS),
    )
    size = count if count <= max_size else 2 ** int(math.log2(max_size))
    return {REALIZATION: da.core.normalize_chunks(size, (count,))[0]}


def time_chunks(target: Places, samples: Samples, copies: int = 1) -> Chunks:
    """The chunks along a target's times: the samples' own if they suit. Each step is held `copies` times."""
    chunks, cells = {}, math.prod(target.without_time.sizes.values())
    for dim in target.layout.time_dims:
        # Small maps are not split, so their steps are, to leave work for several cores.
        share = math.ceil(target.sizes[dim] / 2) if cells < 2 * _MIN_CELLS else target.sizes[dim]
        max_steps = max(min(_MAX_STEPS, _MAX_VALUES // (cells * copies), share), _MIN_STEPS)
        of_samples = samples.values[0].chunksizes.get(dim, ())
        of_samples = of_samples if sum(of_samples) == target.sizes[dim] else (target.sizes[dim],)
        chunks[dim] = of_samples if max(of_samples) <= max_steps else split_chunks(of_samples, max_steps)
    return chunks


def flat_index_terms(sizes: Mapping[Hashable, int]) -> list[xr.Variable]:
    """For each dimension, its term of a cell's flat index. A task adds them up, so the index is never held whole."""
    strides = np.cumprod([1, *list(sizes.values())[:0:-1]])[::-1]
    return [xr.Variable(dim, stride * np.arange(sizes[dim])) for dim, stride in zip(sizes, strides, strict=False)]


def align_chunks(variable: xr.Variable, chunks: Chunks) -> xr.Variable:
    """An input cut into the chunks of the result, so that arithmetic between the two changes neither's."""
    return variable.chunk({dim: chunks[dim] for dim in variable.dims}) if variable.ndim else variable
