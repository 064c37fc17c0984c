"""Write files so that nothing is ever lost: whole, or not at all."""

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled, PathLike
from xkrig.data.cf.stations import geometry_names
from xkrig.data.sources import Source, is_source, sources_of
from xkrig.errors import KrigError

_BEST_COMPRESSION = 4  # More than kriged values ever reach.
_MOST_IN_A_CHUNK = 2**22


def writable(path: PathLike, inputs: Iterable[Source]) -> Path:
    """The file that a path stands for, if it may be written: never one of the `inputs`."""
    final = Path(path).expanduser().resolve()
    if is_source(final, set(inputs)):
        raise KrigError(f"{path} is an input, and is never overwritten. Choose another name.")
    if final.exists() and not final.is_file():
        raise KrigError(f"{path} is not a regular file. Give the name of a file.")
    if not final.parent.is_dir() or not os.access(final if final.exists() else final.parent, os.W_OK):
        raise KrigError(f"{path} cannot be written: its folder is missing, or it is read-only. Choose another place.")
    return final


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once the block has ended without an error."""
    final = writable(path, ())
    # A folder of its own: a task that outlives an interrupt cannot then make the file again.
    folder = Path(tempfile.mkdtemp(prefix=".xkrig-", dir=final.parent))
    try:
        yield (scratch := folder / final.name)
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        if final.exists():
            shutil.copymode(final, scratch)
        os.replace(scratch, final)
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        free = shutil.disk_usage(final.parent).free / 1e9
        raise OSError(
            f"Could not write {path} ({error}); is the disk full? It has {free:.1f} GB free. No file was changed."
        ) from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def to_netcdf(obj: Labelled, path: PathLike, *, progress: bool | None = None) -> None:
    """Compute and write chunk by chunk, compressed. `path` is replaced only once the file is whole.

    It is xarray's writer of netCDF-4, into a scratch file beside `path`, so that a failure loses nothing.

    Args:
        obj: A result, or any other Dataset or DataArray.
        path: The file. It may not be one that fed the object: the samples, the target or a raster.
        progress: Show a progress bar. By default it shows in a terminal or a notebook.

    Examples:
        >>> import pathlib, tempfile, xarray as xr, xkrig
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     xr.DataArray([1.0, 2.0], name="z").krig.to_netcdf(path := pathlib.Path(folder, "z.nc"))
        ...     xr.load_dataset(path).z.values
        array([1., 2.])
    """
    ds = obj.to_dataset(name=obj.name or "estimate") if isinstance(obj, xr.DataArray) else obj
    ds = ds.drop_vars(geometry_names(ds) if "x" in ds.coords else []).copy()  # x and y say the same.
    ds = ds.reset_index([dim for dim in ds.dims if isinstance(ds.indexes.get(dim), pd.MultiIndex)])
    foreign = [name for name, own in ds.coords.variables.items() if not isinstance(own.dtype, np.dtype)]
    ds = ds.assign_coords(
        {name: (ds[name].dims, np.asarray(ds[name].values).astype(str), ds[name].attrs) for name in foreign}
    )
    final = writable(path, sources_of(obj))
    if ds.nbytes > _BEST_COMPRESSION * (free := shutil.disk_usage(final.parent).free):
        raise KrigError(
            f"The result holds {ds.nbytes / 1e9:,.1f} GB, and the disk has {free / 1e9:,.1f} GB free. "
            "Use a coarser target, or another disk."
        )
    for variable in ds.variables.values():
        if "_FillValue" in variable.encoding and not np.array_equal(
            variable.encoding.get("missing_value", ()), variable.encoding["_FillValue"]
        ):
            variable.encoding.pop("missing_value", None)  # xarray reads two different marks, but cannot write them.
        if variable.ndim and variable.size and variable.dtype.kind in "fiu":
            sizes = [own[0] for own in variable.chunks] if variable.chunks else None
            fitting = tuple(sizes) if sizes and np.prod(sizes) <= _MOST_IN_A_CHUNK else None
            variable.encoding.update(zlib=True, complevel=1, shuffle=True, contiguous=False, chunksizes=fitting)
            variable.encoding.pop("original_shape", None)
    with replacing(path) as scratch:
        pending = ds.to_netcdf(scratch, engine="netcdf4", compute=False)
        shown = sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress
        _compute(pending, shown and any(variable.chunks for variable in ds.variables.values()))


def _compute(pending: Any, progress: bool) -> None:
    from dask.diagnostics import ProgressBar

    distributed, client = sys.modules.get("distributed"), None
    with contextlib.suppress(ValueError):
        client = distributed and distributed.default_client()
    if client and distributed and progress:
        future = client.compute(pending)
        try:
            with contextlib.redirect_stdout(sys.stderr):
                distributed.progress(future, notebook=False)
            future.result()
        finally:
            future.cancel()
    else:
        with ProgressBar(out=sys.stderr) if progress else contextlib.nullcontext():
            pending.compute()
