"""Write netCDF files that CF tools read without complaint. Zarr stores share the same encoding."""

import contextlib
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xkrig.data.cf.grid_mappings import is_mapping
from xkrig.data.cf.labels import bounds_names, cf_reference, is_vertical, replace_variables
from xkrig.data.outputs.progress import compute

_MAX_CHUNK_VALUES = 2**22  # For dask chunks with more values, the netCDF library chooses the file's chunks.


def write_netcdf(ds: xr.Dataset, path: Path, progress: bool) -> None:
    """Write a Dataset as compressed netCDF-4, with its dask chunks as the file's chunks."""
    ds = encode_for_cf(ds)
    for variable in ds.variables.values():
        if variable.ndim and variable.size and variable.dtype.kind in "fiu":
            sizes = [dim_chunks[0] for dim_chunks in variable.chunks] if variable.chunks else None
            chunk_sizes = tuple(sizes) if sizes and np.prod(sizes) <= _MAX_CHUNK_VALUES else None
            variable.encoding.update(zlib=True, complevel=1, shuffle=True, contiguous=False, chunksizes=chunk_sizes)
            variable.encoding.pop("original_shape", None)
    compute(ds.to_netcdf(path, engine="netcdf4", compute=False), progress)


def encode_for_cf(ds: xr.Dataset) -> xr.Dataset:
    """Copy a Dataset, and encode the copy so that CF tools read it cleanly.

    Only true auxiliary coordinates are listed in `coordinates`, since cdo warns of a grid mapping or bounds there.
    """
    ds = ds.copy()
    for variable in ds.variables.values():
        _keep_one_missing_value(variable.encoding)
    for name, variable in ds.variables.items():
        if (
            variable.dtype.kind in "MO"
            and cf_reference(variable, "bounds") + cf_reference(variable, "climatology") in ds.variables
        ):
            _share_time_units(ds, name)
    # xarray still reads unlisted variables back as coordinates, from a global attribute that other readers ignore.
    measures = {word for variable in ds.variables.values() for word in cf_reference(variable, "cell_measures").split()}
    related = {*bounds_names(ds), *measures, *(name for name, variable in ds.variables.items() if is_mapping(variable))}
    auxiliary = {
        str(name): coordinate
        for name, coordinate in ds.coords.variables.items()
        if name not in related and name not in ds.dims
    }
    for variable in auxiliary.values():  # cdo takes the places of points for axes if they are marked so.
        if variable.attrs.get("standard_name") in ("longitude", "latitude"):
            variable.attrs.pop("axis", None)
    # Among scalar coordinates, cdo can use only a level. It finds a scalar time by itself.
    auxiliary = {
        name: coordinate
        for name, coordinate in auxiliary.items()
        if coordinate.ndim or is_vertical(name, coordinate, coordinate=True)
    }
    for name, variable in ds.variables.items():
        for key in variable.encoding.keys() & {"grid_mapping", "bounds", "climatology", "cell_measures"}:
            variable.attrs[key] = variable.encoding.pop(key)
        coordinate_names = []
        if name in ds.data_vars and name not in related:
            coordinate_names = sorted(
                key
                for key, coordinate in auxiliary.items()
                if set(coordinate.dims) <= set(variable.dims) and " " not in key
            )
        variable.attrs.pop("coordinates", None)
        variable.encoding["coordinates"] = " ".join(coordinate_names) or None
    ds.attrs.pop("coordinates", None)
    return ds


def _keep_one_missing_value(encoding: dict[Any, Any]) -> None:
    """Leave a single missing-value marker in an encoding. xarray reads several, but can write only one."""
    marks = np.ravel(encoding.get("missing_value", []))
    if marks.size and encoding.get("_FillValue") is None:
        encoding["missing_value"] = marks[0]
    elif marks.size and not np.array_equal(marks, np.ravel(encoding["_FillValue"])):
        del encoding["missing_value"]


def _share_time_units(ds: xr.Dataset, name: Hashable) -> None:
    """Give the bounds of the time `name` the same units and calendar as the time itself, as CF requires."""
    time = ds.variables[name]
    bounds = ds.variables[cf_reference(time, "bounds") + cf_reference(time, "climatology")]
    if "units" not in time.encoding:
        time.encoding.update(units="seconds since 1970-01-01", dtype="float64")
    bounds.encoding.update({key: time.encoding[key] for key in ("units", "calendar") if key in time.encoding})
    bounds.encoding["dtype"] = "float64"


@contextlib.contextmanager
def stage_on_disk(ds: xr.Dataset, output: Path, progress: bool) -> Iterator[xr.Dataset]:
    """Compute the dask-backed variables into a scratch file next to `output`, and yield a Dataset that reads from it.

    A format that only one process can write thus works with any scheduler, and needs memory for only a part at a time.
    """
    lazy = {name: variable for name, variable in ds.variables.items() if variable.chunks is not None}
    if not lazy:
        yield ds
        return
    path = output.with_name("staged.netcdf")
    bare = xr.Dataset({f"v{number}": (variable.dims, variable.data) for number, variable in enumerate(lazy.values())})
    compute(bare.to_netcdf(path, engine="netcdf4", compute=False), progress)
    with xr.open_dataset(path, engine="netcdf4", cache=False) as stored:
        from_file = dict(zip(lazy, (stored.variables[name] for name in bare), strict=True))
        for name, variable in from_file.items():
            variable.attrs = lazy[name].attrs
        yield replace_variables(ds, from_file)
