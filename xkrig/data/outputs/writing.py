"""The public writers, `write` and `to_netcdf`."""

import datetime
import re
import shutil
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled, PathLike
from xkrig.data.cf.containers import geometry_names, with_plain_numbers
from xkrig.data.cf.coordinates import check_is_xarray
from xkrig.data.cf.labels import replace_variables
from xkrig.data.cf.times import to_utc
from xkrig.data.inputs.sources import find_intact_sources
from xkrig.data.outputs.atomic_writes import atomic_write, clear_leftovers, resolve_output
from xkrig.data.outputs.csv_tables import write_csv
from xkrig.data.outputs.geotiff import write_geotiff
from xkrig.data.outputs.netcdf import write_netcdf
from xkrig.data.outputs.zarr_stores import write_zarr
from xkrig.errors import KrigError
from xkrig.status import is_interactive

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
GEOTIFF_SUFFIXES = (".tif", ".tiff")
SUFFIXES = (*NETCDF_SUFFIXES, ".zarr", *GEOTIFF_SUFFIXES, ".csv")
_WRITERS = (
    dict.fromkeys(NETCDF_SUFFIXES, write_netcdf) | dict.fromkeys(GEOTIFF_SUFFIXES, write_geotiff) | {".csv": write_csv}
)
# The suffixes of further formats, under which `to_netcdf` refuses to write.
_OTHER_FORMATS = (
    ".png",
    ".jpg",
    ".pdf",
    ".svg",
    ".json",
    ".geojson",
    ".gpkg",
    ".shp",
    ".parquet",
    ".xlsx",
    ".tsv",
    ".txt",
    ".grib",
    ".grib2",
    ".grb",
    ".asc",
)
# For netCDF and for Zarr: the pattern of a valid name, and the rule in words for the error message.
_NETCDF_NAMES = (
    r"[\w\x80-\U0010ffff][^/\x00-\x1f\x7f]*(?<! )",
    "netCDF is text with no slash, which starts with a letter or a digit and ends with no space",
)
# A slash would make a subgroup, where xarray does not look.
_ZARR_NAMES = r"(?!(\.+|zarr\.json)$)[^/\\]+", "Zarr is text with no slash or backslash, and not that of its own files"
_MAX_COMPRESSION = 4  # A compression ratio that kriged values never reach, for the check of free disk space.


def write(obj: Labelled, path: PathLike, *, resume: bool = False, progress: bool = True) -> None:
    """Compute and write chunk by chunk, as netCDF, Zarr, GeoTIFF or CSV. `path` appears only once it is whole.

    netCDF and Zarr follow the CF conventions, and hold everything. A GeoTIFF has a band for each variable and step,
    and a CSV file a row for each place and step.

    Args:
        obj: A result, or any other Dataset or DataArray.
        path: Its suffix picks the format: ".nc", ".zarr", ".tif" or ".csv". It may not be a file that fed the object.
        resume: For Zarr: keep the finished chunks if this call fails, and skip those that an earlier try of the
            same call has left. A store that another call made is refused.
        progress: In a terminal or a notebook, show a progress bar while chunks are computed.

    Examples:
        >>> import pathlib, tempfile, xarray as xr, xkrig
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     xr.DataArray([1.5, 2.0], {"x": [0, 10]}, name="z").krig.write(path := pathlib.Path(folder, "z.csv"))
        ...     path.read_text().split()
        ['"x","z"', '0,1.5', '10,2.0']
    """
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise KrigError(f"The format of {path} is not known. End its name in .nc, .zarr, .tif or .csv.")
    if resume and suffix != ".zarr":
        raise KrigError("Only a Zarr store can be resumed. End the name in .zarr, or leave out resume=.")
    _write(obj, path, suffix, resume, progress and is_interactive())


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
    _write(obj, path, ".nc", False, is_interactive() if progress is None else progress)


def _write(obj: Labelled, path: PathLike, suffix: str, resume: bool, progress: bool) -> None:
    """Check the path, the names and the disk space, and write `obj` in the format of `suffix`."""
    check_is_xarray(obj)
    inputs = find_intact_sources(obj)
    final = resolve_output(path, inputs)
    ds = _to_storable(obj)
    clear_leftovers(final)  # This precedes the check of free space, since leftovers may be what fills the disk.
    if suffix == ".nc" and Path(path).suffix.lower() in {*SUFFIXES, *_OTHER_FORMATS} - set(NETCDF_SUFFIXES):
        raise KrigError(f"{path} would hold netCDF under another format's name. End it in .nc, or use .krig.write().")
    _check_names(ds, suffix)
    if ds.nbytes > _MAX_COMPRESSION * (free := shutil.disk_usage(final.parent).free) and not resume:
        raise KrigError(
            f"The result holds {ds.nbytes / 1e9:,.1f} GB, and the disk has {free / 1e9:,.1f} GB free. "
            "Use a coarser target, or another disk."
        )
    progress = progress and any(variable.chunks is not None for variable in ds.variables.values())
    if suffix == ".zarr":
        write_zarr(ds, path, inputs, resume, progress)
        return
    with atomic_write(path) as scratch:
        _WRITERS[suffix](ds, scratch, progress)


def _check_names(ds: xr.Dataset, suffix: str) -> None:
    """Refuse names of variables or dimensions that netCDF or Zarr cannot hold."""
    if suffix not in (*NETCDF_SUFFIXES, ".zarr"):
        return
    pattern, rule = _ZARR_NAMES if suffix == ".zarr" else _NETCDF_NAMES
    for name in (*ds.variables, *ds.dims):
        if not (isinstance(name, str) and re.fullmatch(pattern, name)):
            raise KrigError(f"{name!r} cannot be written: a name in {rule}. Use .rename().")


def _to_storable(obj: Labelled) -> xr.Dataset:
    """Copy an object into a Dataset that has only types which files can hold."""
    ds = obj.to_dataset(name=obj.name or "estimate") if isinstance(obj, xr.DataArray) else obj
    ds = cast(xr.Dataset, with_plain_numbers(ds))
    ds = ds.drop_vars(geometry_names(ds) if "x" in ds.coords else []).copy()  # x and y hold the same points.
    ds = ds.reset_index([dim for dim in ds.dims if isinstance(ds.indexes.get(dim), pd.MultiIndex)])
    converted = {
        name: _to_numpy_type(variable) for name, variable in ds.variables.items() if _needs_conversion(variable)
    }
    return replace_variables(ds, converted)


def _needs_conversion(variable: xr.Variable) -> bool:
    """Whether a variable has a pandas type, or holds Python dates or a mix of text and other objects."""
    if variable.dtype != object or variable.chunks is not None:
        return not isinstance(variable.dtype, np.dtype)
    present = variable.values.ravel()[~pd.isna(variable.values.ravel())]
    return _are_dates(present) or 0 < sum(isinstance(value, str) for value in present) < present.size


def _are_dates(values: np.ndarray) -> bool:
    return bool(values.size) and all(isinstance(value, datetime.date) for value in values.flat)


def _to_numpy_type(variable: xr.Variable) -> xr.Variable:
    """Convert dates to datetime64 in UTC, as CF has them, and other pandas types or mixed labels to text."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        values = to_utc(variable.to_index())
    elif _are_dates((original := np.asarray(variable.values))[~pd.isna(original)]):
        values = to_utc(original.ravel()).reshape(original.shape)
    else:
        values = original.astype(str)
    return xr.Variable(variable.dims, values, variable.attrs)
