"""Write Zarr stores in equal chunks, so that a later call can resume an interrupted write."""

import functools
import os
import shutil
import uuid
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xkrig.aliases import PathLike
from xkrig.data.inputs.sources import Source
from xkrig.data.outputs.atomic_writes import atomic_write, explain_write_errors, is_store, put_in_place, resolve_output
from xkrig.data.outputs.netcdf import encode_for_cf
from xkrig.data.outputs.progress import compute
from xkrig.errors import KrigError, optional_import

if TYPE_CHECKING:
    import zarr

_CALL_ATTRIBUTE = "xkrig_call"  # The attribute that identifies the call which wrote a store.


def write_zarr(ds: xr.Dataset, path: PathLike, inputs: Iterable[Source], resume: bool, progress: bool) -> None:
    """Write a Zarr store. With `resume`, it grows under a hidden name next to `path`, and stays there on failure."""
    with optional_import("Zarr stores need zarr", "zarr"):
        import zarr
    token = _call_token(ds, inputs)
    ds = _rechunk_evenly(encode_for_cf(ds))
    ds.attrs[_CALL_ATTRIBUTE] = token
    final = resolve_output(path)
    unfinished = final.with_name(f".unfinished-{final.stem}.zarr")
    if not resume:
        with atomic_write(path) as scratch:
            _create_store(ds, scratch)
            compute(_missing_chunk_writes(ds, scratch, zarr.open_group(scratch, mode="r+")), progress)
        shutil.rmtree(unfinished, ignore_errors=True)  # An earlier, unfinished write can no longer be resumed.
        return
    for store in filter(is_store, (final, unfinished)):
        if zarr.open_group(store, mode="r").attrs.get(_CALL_ATTRIBUTE) != token:
            raise KrigError(
                f"{store} was made by another call, or from an input that has changed since, so it cannot be resumed. "
                "Delete it, or choose another name."
            )
    store = final if is_store(final) else unfinished
    if not is_store(store):
        with atomic_write(unfinished) as scratch:
            _create_store(ds, scratch)
    with explain_write_errors(path, final, "The finished chunks are kept: make room, and repeat the call."):
        compute(_missing_chunk_writes(ds, store, zarr.open_group(store, mode="r+")), progress)
    for partial_chunk in store.rglob("*.partial"):  # Chunks that were being written when a process was killed.
        partial_chunk.unlink(missing_ok=True)
    if store != final:
        put_in_place(store, final)


def _call_token(ds: xr.Dataset, inputs: Iterable[Source]) -> str:
    """A hash that differs between two calls whenever any value can. It ignores the history, which may hold a time."""
    return tokenize(
        {
            str(name): (variable.dims, variable.data if variable.chunks is not None else variable.values.tolist())
            for name, variable in ds.variables.items()
        },
        sorted(_last_change(source) for source in inputs if isinstance(source, str) and os.path.isdir(source)),
    )


def _last_change(store: str) -> tuple[int, int]:
    """The number of files in an input store, and the time at which the newest was changed.

    The dask names that xarray gives do not change when chunks are rewritten in place.
    """
    times = [os.stat(Path(folder, name)).st_mtime_ns for folder, _, names in os.walk(store) for name in names]
    return len(times), max(times, default=0)


def _rechunk_evenly(ds: xr.Dataset) -> xr.Dataset:
    """Rechunk each dask-backed variable to chunks of one size, and drop any packing from its encoding.

    Dask-backed variables that are neither numbers nor fixed-width text are loaded instead.
    """
    for variable in ds.variables.values():
        for key in ("chunks", "preferred_chunks", "shards"):
            variable.encoding.pop(key, None)
        if variable.chunks is not None and variable.dtype.kind in "fiuU":
            variable.data = variable.data.rechunk(tuple(max(sizes) for sizes in variable.chunks))
            variable.encoding = {"coordinates": variable.encoding["coordinates"]}
        elif variable.chunks is not None:
            variable.load()
    return ds


def _create_store(ds: xr.Dataset, store: Path) -> None:
    """Create a store with all its metadata and the variables that are in memory, but no dask-backed chunks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Consolidated metadata|does not have a Zarr V3 specification)")
        ds.to_zarr(store, mode="w", compute=False)


def _missing_chunk_writes(ds: xr.Dataset, store: Path, group: "zarr.Group") -> da.Array:
    """A dask array whose tasks write the chunks that the store lacks.

    Zarr renames each chunk into place, so any chunk that exists is complete.
    """
    name = f"xkrig-store-{uuid.uuid4().hex}"
    lazy = []
    tasks: list[Any] = []
    for key, variable in ds.variables.items():
        if variable.chunks is None:
            continue
        array = cast("zarr.Array", group[str(key)]).with_config({"write_empty_chunks": True})
        lazy.append(variable.data)
        for index, region in zip(
            np.ndindex(variable.data.numblocks), da.core.slices_from_chunks(variable.chunks), strict=True
        ):
            if not (store / array.path / array.metadata.encode_chunk_key(index)).exists():
                tasks.append((functools.partial(_write_chunk, array, region), (variable.data.name, *index)))
    if not tasks:
        return da.zeros(1)
    graph = HighLevelGraph.from_collections(name, {(name, number): task for number, task in enumerate(tasks)}, lazy)
    return da.Array(graph, name, ((1,) * len(tasks),), dtype=bool)


def _write_chunk(array: "zarr.Array", region: tuple[slice, ...], block: np.ndarray) -> np.ndarray:
    """Write one chunk, and return a placeholder as the task's result."""
    array[region] = block
    return np.ones(1, bool)
