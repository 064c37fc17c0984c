"""netCDF files that CF tools read without complaint; and the encoding that Zarr stores share with them."""

import contextlib
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xkrig.data.cf.grid_mappings import is_mapping
from xkrig.data.cf.labels import bounds_names, is_vertical, pointer, with_replaced
from xkrig.data.outputs.progress import compute

_MOST_IN_A_CHUNK = 2**22


def write_netcdf(ds: xr.Dataset, path: Path, progress: bool) -> None:
    """Write it compressed, in its own chunks."""
    ds = as_cf(ds)
    for variable in ds.variables.values():
        if variable.ndim and variable.size and variable.dtype.kind in "fiu":
            sizes = [own[0] for own in variable.chunks] if variable.chunks else None
            fitting = tuple(sizes) if sizes and np.prod(sizes) <= _MOST_IN_A_CHUNK else None
            variable.encoding.update(zlib=True, complevel=1, shuffle=True, contiguous=False, chunksizes=fitting)
            variable.encoding.pop("original_shape", None)
    compute(ds.to_netcdf(path, engine="netcdf4", compute=False), progress)


def as_cf(ds: xr.Dataset) -> xr.Dataset:
    """A copy in which only true coordinates are listed as such: cdo warns of a grid mapping or bounds among them."""
    ds = ds.copy()
    for variable in ds.variables.values():
        _with_one_mark(variable.encoding)
    for name, variable in ds.variables.items():
        if (
            variable.dtype.kind in "MO"
            and pointer(variable, "bounds") + pointer(variable, "climatology") in ds.variables
        ):
            _share_time_units(ds, name)
    # xarray lists the rest in a global attribute, which other readers pass over, and so keeps them as coordinates.
    measures = {word for own in ds.variables.values() for word in pointer(own, "cell_measures").split()}
    related = {*bounds_names(ds), *measures, *(name for name, own in ds.variables.items() if is_mapping(own))}
    true = {str(name): own for name, own in ds.coords.variables.items() if name not in related and name not in ds.dims}
    for variable in true.values():  # cdo takes the places of points for axes if they are marked so.
        if variable.attrs.get("standard_name") in ("longitude", "latitude"):
            variable.attrs.pop("axis", None)
    # Of scalars it can place only a level. It finds a scalar time by itself.
    true = {name: own for name, own in true.items() if own.ndim or is_vertical(name, own, coordinate=True)}
    for name, variable in ds.variables.items():
        for key in variable.encoding.keys() & {"grid_mapping", "bounds", "climatology", "cell_measures"}:
            variable.attrs[key] = variable.encoding.pop(key)
        listed = []
        if name in ds.data_vars and name not in related:
            listed = sorted(key for key, own in true.items() if set(own.dims) <= set(variable.dims) and " " not in key)
        variable.attrs.pop("coordinates", None)
        variable.encoding["coordinates"] = " ".join(listed) or None
    ds.attrs.pop("coordinates", None)
    return ds


def _with_one_mark(encoding: dict[Any, Any]) -> None:
    """xarray reads several marks for a missing value, and turns all into NaN, but can write only one."""
    marks = np.ravel(encoding.get("missing_value", []))
    if marks.size and encoding.get("_FillValue") is None:
        encoding["missing_value"] = marks[0]
    elif marks.size and not np.array_equal(marks, np.ravel(encoding["_FillValue"])):
        del encoding["missing_value"]


def _share_time_units(ds: xr.Dataset, name: Hashable) -> None:
    """A time and its bounds must count from one date, in one unit."""
    time = ds.variables[name]
    edges = ds.variables[pointer(time, "bounds") + pointer(time, "climatology")]
    if "units" not in time.encoding:
        time.encoding.update(units="seconds since 1970-01-01", dtype="float64")
    edges.encoding.update({key: time.encoding[key] for key in ("units", "calendar") if key in time.encoding})
    edges.encoding["dtype"] = "float64"


@contextlib.contextmanager
def staged(ds: xr.Dataset, beside: Path, progress: bool) -> Iterator[xr.Dataset]:
    """The Dataset with its dask-backed variables computed into a scratch file, from which they are read in parts.

    Formats that only one process can write thus get any scheduler, and need the memory of a part.
    """
    lazy = {name: own for name, own in ds.variables.items() if own.chunks is not None}
    if not lazy:
        yield ds
        return
    path = beside.with_name("staged.netcdf")
    bare = xr.Dataset({f"v{number}": (own.dims, own.data) for number, own in enumerate(lazy.values())})
    compute(bare.to_netcdf(path, engine="netcdf4", compute=False), progress)
    with xr.open_dataset(path, engine="netcdf4", cache=False) as stored:
        read = dict(zip(lazy, (stored.variables[name] for name in bare), strict=True))
        for name, variable in read.items():
            variable.attrs = lazy[name].attrs
        yield with_replaced(ds, read)
