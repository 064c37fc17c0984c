"""Let a task read parts of a raster on demand, where no dask graph could list those parts in advance."""

import dataclasses
import itertools
import sys
from collections.abc import Hashable, Iterable, Mapping

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.local import get_sync

from xkrig.errors import on_a_worker

# The number of cells along one side of a block that is read at a time. The default is for a raster in memory.
_MIN_SIDE, _DEFAULT_SIDE, _MAX_SIDE = 256, 1024, 4096


@dataclasses.dataclass(frozen=True)
class BlockReader:
    """Wraps variables so that dask passes them to a task uncomputed. A chunk is computed only when it is read."""

    variables: tuple[xr.Variable, ...]
    persisted: bool  # whether some of the variables' chunks are futures on a cluster

    @classmethod
    def from_variables(cls, variables: Iterable[xr.Variable]) -> "BlockReader":
        """Wrap variables, which may be in memory or dask-backed."""
        variables = tuple(variables)
        distributed = sys.modules.get("distributed")
        lazy = [variable.data for variable in variables if variable.chunks is not None]
        return cls(variables, bool(distributed and distributed.futures_of(lazy)))

    def __dask_tokenize__(self) -> object:
        return tokenize([(variable.dims, variable.data) for variable in self.variables])

    def block_borders(self, dim: Hashable) -> np.ndarray:
        """The start of each block to read along `dim`, and then its length. Blocks follow the chunks if they can."""
        first = self.variables[0]
        size = first.sizes[dim]
        starts = [0]
        chunk_ends = (
            np.cumsum(first.chunksizes[dim]) if first.chunks else [*range(_DEFAULT_SIDE, size, _DEFAULT_SIDE), size]
        )
        for end in map(int, chunk_ends):
            if end - starts[-1] >= _MIN_SIDE or end == size:
                starts += split_evenly(starts[-1], end, _MAX_SIDE)[1:]
        return np.array(starts)

    def read(self, window: Mapping[Hashable, slice]) -> tuple[np.ndarray, ...]:
        """Compute the same `window` of each variable."""
        parts = [variable.isel(window, missing_dims="ignore").data for variable in self.variables]
        if not self.persisted:
            return dask.compute(*parts, scheduler=get_sync, callbacks=[])
        if not on_a_worker():
            return dask.compute(*parts)
        from distributed import worker_client

        with worker_client() as client:
            return dask.compute(*parts, scheduler=client.get)


def split_evenly(start: int, stop: int, max_size: int) -> list[int]:
    """Split a range evenly into pieces of at most `max_size` cells, and return their borders, with both ends."""
    return np.linspace(start, stop, -(-(stop - start) // max_size) + 1).round().astype(int).tolist()


def as_one_chunk(payload: object, name: str) -> xr.Variable:
    """Wrap any object in a scalar dask variable that all tasks share, so that it is sent once to each worker."""
    box = np.empty((), object)
    box[()] = payload
    return xr.Variable((), da.from_array(box, name=f"{name}-{tokenize(payload)}", meta=np.empty((), object)))


def group_by_block(borders: Iterable[np.ndarray], *indices: np.ndarray) -> Iterable[tuple[tuple[int, ...], np.ndarray]]:
    """Group cells by block, given the blocks' `borders` and the cells' `indices` along each dimension.

    Yields the index of each block that holds any of the cells, and the positions of those cells in `indices`.
    """
    borders = list(borders)
    shape = tuple(axis_borders.size - 1 for axis_borders in borders)
    blocks = [
        np.searchsorted(axis_borders, index, "right") - 1 for axis_borders, index in zip(borders, indices, strict=True)
    ]
    keys = np.ravel_multi_index(blocks, shape)
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    for start, stop in itertools.pairwise([*starts, order.size]):
        yield tuple(int(axis_blocks[order[start]]) for axis_blocks in blocks), order[start:stop]
