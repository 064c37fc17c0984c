"""Open the files that a command reads."""

import argparse
import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import xarray as xr

import xkrig
from xkrig.aliases import Labelled
from xkrig.cli.joining import join_files
from xkrig.data.cf.coordinates import find_layout, normalize_coordinates
from xkrig.data.cf.truncation import check_not_truncated
from xkrig.data.inputs.geotiff import open_geotiff
from xkrig.data.inputs.time_axes import find_and_mark_time
from xkrig.data.inputs.variables import data_variable_names
from xkrig.data.outputs.atomic_writes import is_store
from xkrig.data.outputs.writing import SUFFIXES
from xkrig.data.tables.names import match_name
from xkrig.errors import KrigError, optional_import
from xkrig.models.base import has_time
from xkrig.variography.stored_variograms import is_variogram

CommandOptions = argparse.Namespace
Argument = TypeVar("Argument", bound=str | float | None)
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PLACE_OPTIONS = ("x", "y", "vertical", "crs")
_TEXT_OPTIONS = ("encoding", "separator", "decimal", "dayfirst")
_TABLE_OPTIONS = (*_TEXT_OPTIONS, "time", "station", "sheet", "missing")
_LAZY_BYTES = 200e6  # Larger files are opened in chunks. Smaller ones are not, so their faults show at once.


def open_file(path: str, options: CommandOptions, option_names: tuple[str, ...] = ()) -> xr.Dataset:
    """Open a netCDF file, a Zarr store, a GeoTIFF or a table, applying the command's options `option_names`."""
    arguments = {name: getattr(options, name) for name in option_names if getattr(options, name) is not None}
    if arguments.get("time") is True:
        del arguments["time"]
    if (ds := open_arrays(path)) is None:
        options.table_time = "time" in arguments
        if "," in arguments.get("time", "") or arguments.get("time") == "none":
            arguments["time"] = [] if arguments["time"] == "none" else arguments["time"].split(",")
        try:
            return xkrig.read_points(path, **arguments)
        except KrigError as error:
            raise KrigError(f"{path}: {error}") from None
    if is_variogram(ds):
        return ds
    for mark in (mark for mark in arguments.get("missing", ()) if not isinstance(mark, str)):
        masked = {
            name: variable.where(abs(variable - mark) > 1e-6 * abs(mark))
            for name, variable in ds.variables.items()
            if variable.ndim and variable.dtype.kind in "fiu" and name not in ds.indexes
        }
        for name, variable in masked.items():
            variable.attrs, variable.encoding = ds[name].attrs, ds[name].encoding
        ds = ds.assign(masked)
    locate_arguments = {
        name: arguments[name] for name in (*_PLACE_OPTIONS, "time") if arguments.get(name, "none") != "none"
    }
    return xkrig.locate(ds, **locate_arguments) if locate_arguments else normalize_coordinates(ds)


def open_arrays(path: str) -> xr.Dataset | None:
    """Open a Zarr store, a GeoTIFF or a netCDF file. Returns None for any other file, which may be a table."""
    if is_store(Path(path)):
        with optional_import("Zarr stores need zarr", "zarr"):
            import zarr  # noqa: F401
        ds = xr.open_zarr(path, consolidated=False)
        return ds if ds.nbytes > _LAZY_BYTES else ds.load()
    try:
        with open(path, "rb") as file:
            start = file.read(4)
    except OSError as error:
        raise KrigError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if start in _TIFF_STARTS:
        return open_geotiff(path)
    if start[:3] != b"CDF" and start != b"\x89HDF":
        return None
    check_not_truncated(path)
    try:
        return xr.open_dataset(path, engine="netcdf4", chunks={} if os.path.getsize(path) > _LAZY_BYTES else None)
    except OSError as error:
        raise KrigError(f"{path} is cut short or damaged ({error.strerror}). Fetch it again.") from None


class InputData(NamedTuple):
    """The joined input files, and the names of the variables to work on."""

    ds: xr.Dataset
    names: list[Hashable]

    def samples(self) -> Labelled:
        """The chosen variable, or a Dataset of several. A variogram, which has no chosen variables, stays whole."""
        if not self.names:
            return self.ds
        return self.ds[self.names] if len(self.names) > 1 else self.ds[self.names[0]]


def open_input(options: CommandOptions, model: object = None, *, several: bool = False) -> InputData:
    """Open and join the input files, and choose the variables: those of --var or of the `model`, or the only one.

    Variables that other options name, such as covariates, become coordinates. `several` allows more than one
    variable to be chosen by default.
    """
    ds = join_files(
        [open_file(path, options, _PLACE_OPTIONS + _TABLE_OPTIONS) for path in options.input], options.input
    )
    options.earlier_history = ds.attrs.get("history")
    first_path = options.input[0]
    if is_variogram(ds):
        if options.command != "fit":
            raise KrigError(f"{first_path} is a variogram, which only 'xkrig fit' reads. Give the samples instead.")
        return InputData(ds, [])
    if _joins_time(options):
        model_lacks_time = "neighbors" in options and not (
            options.model in (None, ["auto"]) or has_time(read_model(options))
        )
        if (model_lacks_time or getattr(options, "refit", False)) and not getattr(options, "table_time", False):
            raise KrigError(
                "--time joins the slices, but --refit or a --model with no time part keeps them apart. "
                "Leave that out, or make the model with 'xkrig fit --time'."
            )
        ds = find_and_mark_time(
            xkrig.locate(ds, time=options.time) if options.time in ds.variables else ds, "--time is given"
        )
    inputs: list[Any] = [term for term, _ in drift_terms(options)]
    inputs += [getattr(options, name, None) for name in ("error_variance", "folds", "mean", "mask")]
    requested = [
        match_name(list(map(str, ds.variables)), name) for name in options.var or getattr(model, "variables", ())
    ]
    layout = find_layout(ds)
    ds = ds.reset_coords([name for name in requested if name in ds.coords and name not in (*layout.names, *ds.dims)])
    names = data_variable_names(ds, layout, requested or None, inputs)
    if len(names) > 1 and not (requested or several or "maf_loadings" in ds):
        raise KrigError(f"{first_path} has several variables: {', '.join(map(str, names))}. Choose with --var.")
    return InputData(ds.set_coords([name for name in inputs if name in ds.data_vars and name not in names]), names)


def _joins_time(options: CommandOptions) -> bool:
    """Whether the flags make time a kriging axis.

    In `variogram`, `fit` and `maf`, naming a table's column of dates only says how to read the table.
    """
    if getattr(options, "time_lags", None) is not None or options.time is True:
        return True
    only_reads = getattr(options, "table_time", False) and options.command in ("variogram", "fit", "maf")
    return options.time not in (None, "none") and not only_reads


def open_target(options: CommandOptions) -> xr.Dataset:
    """Open --target, with the samples' coordinate names if they fit it. Its text columns are kept as coordinates."""
    try:
        target = open_file(options.target, options, ("x", "y", "vertical", *_TEXT_OPTIONS))
    except KrigError:
        target = open_file(options.target, options, _TEXT_OPTIONS)
    return target.set_coords(
        [name for name, variable in target.items() if variable.ndim == 1 and variable.dtype.kind in "OU"]
    )


def existing_path(argument: str) -> str | None:
    """The path in an argument FILE or FILE:NAME, or None if no such file or Zarr store exists."""
    return next(
        (
            path
            for path in (argument, argument.rpartition(":")[0])
            if os.path.isfile(path) or (path and is_store(Path(path)))
        ),
        None,
    )


def drift_terms(options: CommandOptions) -> list[tuple[str, str]]:
    """Split each term of --drift into (COLUMN, OTHER), or (term, "") if it pairs nothing. A file name may hold "="."""
    return [
        (term, "") if existing_path(term) else term.partition("=")[::2]
        for term in getattr(options, "drift", None) or ()
    ]


def name_or_raster(argument: Argument, options: CommandOptions) -> Argument | xr.DataArray:
    """Open the variable that an argument FILE or FILE:NAME refers to. Any other argument is returned as it is."""
    if not isinstance(argument, str):
        return argument
    if (path := existing_path(argument)) is None:
        if Path(argument.partition(":")[0]).suffix.lower() in SUFFIXES:
            raise KrigError(f"Cannot read {argument}: there is no such file. Check the path.")
        return argument
    ds = open_file(path, options)
    names = data_variable_names(ds, find_layout(ds), argument[len(path) + 1 :] or None)
    if len(names) > 1:
        raise KrigError(f"{path} has several variables, {names}. Name one, as in {path}:{names[0]}.")
    return ds[names[0]]


def read_model(options: CommandOptions) -> Any:
    """Read --model: a model from a JSON file, the name of one family, a list of several, or None."""
    names = options.model or [None]
    if len(names) > 1 or not (names[0] and (names[0].endswith(".json") or os.path.isfile(names[0]))):
        return names if len(names) > 1 else names[0]
    return xkrig.Model.from_json(Path(names[0]).read_bytes())
