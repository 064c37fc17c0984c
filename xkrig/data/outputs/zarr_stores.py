"""Zarr stores in even chunks, which a later try can finish."""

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
from xkrig.data.outputs.netcdf import as_cf
from xkrig.data.outputs.progress import compute
from xkrig.data.outputs.safety import is_store, put_in_place, replacing, telling_of_the_disk, writable
from xkrig.errors import KrigError, optional_import

if TYPE_CHECKING:
    import zarr

_CALL = "xkrig_call"


def write_zarr(ds: xr.Dataset, path: PathLike, inputs: Iterable[Source], resume: bool, progress: bool) -> None:
    """Write a store. To `resume`, it grows under a hidden name beside `path`, where it stays if the call fails."""
    with optional_import("Zarr stores need zarr", "zarr"):
        import zarr
    call, ds = _token(ds, inputs), _evenly_chunked(as_cf(ds))
    ds.attrs[_CALL] = call
    final = writable(path)
    unfinished = final.with_name(f".unfinished-{final.stem}.zarr")
    if not resume:
        with replacing(path) as scratch:
            _lay_out(ds, scratch)
            compute(_missing_chunks(ds, scratch, zarr.open_group(scratch, mode="r+")), progress)
        shutil.rmtree(unfinished, ignore_errors=True)  # Nothing could finish it now.
        return
    for store in filter(is_store, (final, unfinished)):
        if zarr.open_group(store, mode="r").attrs.get(_CALL) != call:
            raise KrigError(
                f"{store} was made by another call, or from an input that has changed since, so it cannot be resumed. "
                "Delete it, or choose another name."
            )
    store = final if is_store(final) else unfinished
    if not is_store(store):
        with replacing(unfinished) as scratch:
            _lay_out(ds, scratch)
    with telling_of_the_disk(path, final, "The finished chunks are kept: make room, and repeat the call."):
        compute(_missing_chunks(ds, store, zarr.open_group(store, mode="r+")), progress)
    for torn in store.rglob("*.partial"):  # Chunks that were being written when a process was killed.
        torn.unlink(missing_ok=True)
    if store != final:
        put_in_place(store, final)


def _token(ds: xr.Dataset, inputs: Iterable[Source]) -> str:
    """What differs between two calls if any number can. The history does not count: it may hold the hour."""
    return tokenize(
        {
            str(name): (own.dims, own.data if own.chunks is not None else own.values.tolist())
            for name, own in ds.variables.items()
        },
        sorted(_last_change(own) for own in inputs if isinstance(own, str) and os.path.isdir(own)),
    )


def _last_change(store: str) -> tuple[int, int]:
    """Its number of files, and the time of the newest. xarray's names miss chunks that were rewritten in place."""
    times = [os.stat(Path(folder, name)).st_mtime_ns for folder, _, names in os.walk(store) for name in names]
    return len(times), max(times, default=0)


def _evenly_chunked(ds: xr.Dataset) -> xr.Dataset:
    """Each dask-backed variable in chunks of one size, and stored as the plain numbers that they hold."""
    for variable in ds.variables.values():
        for key in ("chunks", "preferred_chunks", "shards"):
            variable.encoding.pop(key, None)
        if variable.chunks is not None and variable.dtype.kind in "fiuU":
            variable.data = variable.data.rechunk(tuple(max(sizes) for sizes in variable.chunks))
            variable.encoding = {"coordinates": variable.encoding["coordinates"]}
        elif variable.chunks is not None:
            variable.load()
    return ds


def _lay_out(ds: xr.Dataset, store: Path) -> None:
    """Write the metadata, and all that is in memory."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Consolidated metadata|does not have a Zarr V3 specification)")
        ds.to_zarr(store, mode="w", compute=False)


def _missing_chunks(ds: xr.Dataset, store: Path, group: "zarr.Group") -> da.Array:
    """Tasks that write the chunks which the store lacks. Zarr renames each into place, so any that exists is whole."""
    name, lazy, tasks = f"xkrig-store-{uuid.uuid4().hex}", [], list[Any]()
    for key, variable in ds.variables.items():
        if variable.chunks is None:
            continue
        array = cast("zarr.Array", group[str(key)]).with_config({"write_empty_chunks": True})
        lazy.append(variable.data)
        for index, region in zip(
            np.ndindex(variable.data.numblocks), da.core.slices_from_chunks(variable.chunks), strict=True
        ):
            if not (store / array.path / array.metadata.encode_chunk_key(index)).exists():
                tasks.append((functools.partial(_put, array, region), (variable.data.name, *index)))
    if not tasks:
        return da.zeros(1)
    graph = HighLevelGraph.from_collections(name, {(name, number): task for number, task in enumerate(tasks)}, lazy)
    return da.Array(graph, name, ((1,) * len(tasks),), dtype=bool)


def _put(array: "zarr.Array", region: tuple[slice, ...], block: np.ndarray) -> np.ndarray:
    array[region] = block
    return np.ones(1, bool)
