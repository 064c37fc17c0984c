"""Rasters of which a task reads only the parts that it finds it needs. No graph made in advance could list those."""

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

_FEWEST, _USUAL, _MOST = 256, 1024, 4096  # cells along one side of what is read at a time


@dataclasses.dataclass(frozen=True)
class InParts:
    """Variables that dask sends along unopened, so that none of their chunks is computed until it is read."""

    variables: tuple[xr.Variable, ...]
    persisted: bool  # Some of their chunks live on a cluster.

    @classmethod
    def of(cls, variables: Iterable[xr.Variable]) -> "InParts":
        """These variables, in memory or not."""
        variables, distributed = tuple(variables), sys.modules.get("distributed")
        lazy = [own.data for own in variables if own.chunks is not None]
        return cls(variables, bool(distributed and distributed.futures_of(lazy)))

    def __dask_tokenize__(self) -> object:
        return tokenize([(own.dims, own.data) for own in self.variables])

    def borders(self, dim: Hashable) -> np.ndarray:
        """Where the blocks that are best read at a time start along a dimension, and its end."""
        first = self.variables[0]
        size, starts = first.sizes[dim], [0]
        given = np.cumsum(first.chunksizes[dim]) if first.chunks else [*range(_USUAL, size, _USUAL), size]
        for end in map(int, given):
            if end - starts[-1] >= _FEWEST or end == size:
                starts += split_at(starts[-1], end, _MOST)[1:]
        return np.array(starts)

    def read(self, where: Mapping[Hashable, slice]) -> tuple[np.ndarray, ...]:
        """A part of each variable."""
        parts = [own.isel(where, missing_dims="ignore").data for own in self.variables]
        if not self.persisted:
            return dask.compute(*parts, scheduler=get_sync, callbacks=[])
        if not on_a_worker():
            return dask.compute(*parts)
        from distributed import worker_client

        with worker_client() as client:
            return dask.compute(*parts, scheduler=client.get)


def split_at(start: int, stop: int, most: int) -> list[int]:
    """The borders of even pieces of at most so many cells."""
    return np.linspace(start, stop, -(-(stop - start) // most) + 1).round().astype(int).tolist()


def as_one_chunk(held: object, name: str) -> xr.Variable:
    """Any object as a scalar that all tasks share, so that it travels once to each worker."""
    box = np.empty((), object)
    box[()] = held
    return xr.Variable((), da.from_array(box, name=f"{name}-{tokenize(held)}", meta=np.empty((), object)))


def by_block(borders: Iterable[np.ndarray], *indices: np.ndarray) -> Iterable[tuple[tuple[int, ...], np.ndarray]]:
    """Each block that holds some of the cells at these `indices`, with the positions of those."""
    borders = list(borders)
    shape = tuple(own.size - 1 for own in borders)
    blocks = [np.searchsorted(own, index, "right") - 1 for own, index in zip(borders, indices, strict=True)]
    keys = np.ravel_multi_index(blocks, shape)
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    for start, stop in itertools.pairwise([*starts, order.size]):
        yield tuple(int(own[order[start]]) for own in blocks), order[start:stop]
