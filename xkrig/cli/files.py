"""The files that a command reads, and the names of those it will write."""

import argparse
import os
from pathlib import Path
from typing import Any

import xarray as xr

import xkrig
from xkrig.data.cf.coordinates import find_layout, with_coordinates
from xkrig.data.inputs.variables import field_names
from xkrig.data.outputs.writing import writable
from xkrig.data.tables.names import matching
from xkrig.errors import KrigError
from xkrig.variography.stored import is_variogram

CommandOptions = argparse.Namespace
_PICTURES = (".png", ".pdf", ".svg", ".jpg")
_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_PLACE_OPTIONS = ("x", "y", "vertical", "crs")
_TEXT_OPTIONS = ("encoding", "separator", "decimal", "dayfirst")
_TABLE_OPTIONS = (*_TEXT_OPTIONS, "time", "station", "sheet", "missing")
_LAZY_BYTES = 200e6  # Larger files are opened in chunks. Smaller ones get their faults named at once.


def check_outputs(options: CommandOptions) -> None:
    """Refuse names that cannot be written, or must not be, before any work is done."""
    if options.output is not None and options.output.lower().endswith(_PICTURES) and not options.plot:
        options.output, options.plot = None, options.output
    inputs = [getattr(options, name, None) for name in ("input", "target")]
    inputs += [path for name in ("model", "drift") for path in getattr(options, name, None) or ()]
    endings = {"fit": (".json",), "validate": (*_NETCDF, ".json")}.get(options.command, _NETCDF)
    for flag, path, allowed in (("-o", options.output, endings), ("--plot", options.plot, _PICTURES)):
        if path is not None:
            writable(path, filter(None, inputs))
            if not path.lower().endswith(allowed):
                raise KrigError(
                    f"xkrig {options.command} does not write {path!r} for {flag}. End the name in {allowed[0]}."
                )


def open_file(path: str, options: CommandOptions, names: tuple[str, ...] = ()) -> xr.Dataset:
    """A netCDF file or a table, read with the options `names`."""
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    try:
        with open(path, "rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise KrigError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if magic[:3] != b"CDF" and magic != b"\x89HDF":
        try:
            return xkrig.read_points(path, **given)
        except KrigError as error:
            raise KrigError(f"{path}: {error}") from None
    ds = xr.open_dataset(path, engine="netcdf4", chunks={} if os.path.getsize(path) > _LAZY_BYTES else None)
    stored = sum(own.size * own.encoding["dtype"].itemsize for own in ds.variables.values() if "dtype" in own.encoding)
    if magic[:3] == b"CDF" and stored > os.path.getsize(path):  # The library would read zeros for what is lost.
        raise KrigError(
            f"{path} is cut short: it has {os.path.getsize(path):,} bytes for {stored:,} of data. Fetch it again."
        )
    if is_variogram(ds):
        return ds
    for mark in (mark for mark in given.get("missing", ()) if not isinstance(mark, str)):
        marked = {
            name: own.where(abs(own - mark) > 1e-6 * abs(mark))
            for name, own in ds.variables.items()
            if own.ndim and own.dtype.kind in "fiu" and name not in ds.indexes
        }
        ds = ds.assign(marked)
    places = {name: given[name] for name in _PLACE_OPTIONS if name in given}
    return xkrig.locate(ds, **places) if places else with_coordinates(ds)


def open_samples(options: CommandOptions, model: Any = None, *, several: bool = False) -> Any:
    """The variable asked for, with those that options name as its coordinates; or several as a Dataset."""
    ds = open_file(options.input, options, _PLACE_OPTIONS + _TABLE_OPTIONS)
    options.earlier_history = ds.attrs.get("history")
    if is_variogram(ds):
        if options.command != "fit":
            raise KrigError(f"{options.input} is a variogram, which only 'xkrig fit' reads. Give the samples instead.")
        return ds
    inputs = [
        *(getattr(options, "drift", None) or ()),
        *(getattr(options, name, None) for name in ("error_variance", "folds")),
    ]
    asked = [matching(list(map(str, ds.variables)), name) for name in options.var or getattr(model, "variables", ())]
    layout = find_layout(ds)
    ds = ds.reset_coords([name for name in asked if name in ds.coords and name not in (*layout.names, *ds.dims)])
    names = field_names(ds, layout, asked or None, inputs)
    if len(names) > 1 and not (asked or several or "maf_loadings" in ds):
        raise KrigError(f"{options.input} has several variables: {', '.join(map(str, names))}. Choose with --var.")
    ds = ds.set_coords([name for name in inputs if name in ds.data_vars and name not in names])
    if "maf_loadings" in ds and not (asked or several) and options.command == "predict":
        return ds  # With its transform, which the result then holds too.
    return ds[names] if len(names) > 1 or several else ds[names[0]]


def open_target(options: CommandOptions) -> xr.Dataset:
    """The target, read like the samples where their names for the coordinates fit it. Its labels are kept."""
    try:
        target = open_file(options.target, options, ("x", "y", "vertical", *_TEXT_OPTIONS))
    except KrigError:
        target = open_file(options.target, options, _TEXT_OPTIONS)
    return target.set_coords([name for name, own in target.items() if own.ndim == 1 and own.dtype.kind in "OU"])


def read_drift(options: CommandOptions) -> list[Any] | None:
    """The terms of the drift, with a file's one variable in place of its path."""

    def raster(path: str) -> xr.DataArray:
        ds = open_file(path, options)
        if len(names := field_names(ds, find_layout(ds))) > 1:
            raise KrigError(f"The drift raster {path} has several variables, {names}. Save one in a file of its own.")
        return ds[names[0]]

    return options.drift and [raster(term) if os.path.isfile(term) else term for term in options.drift]


def read_model(options: CommandOptions) -> Any:
    """A model from its file, the names of families, or None."""
    names = options.model or [None]
    if len(names) > 1 or not (names[0] and (names[0].endswith(".json") or os.path.isfile(names[0]))):
        return names if len(names) > 1 else names[0]
    return xkrig.Model.from_json(Path(names[0]).read_bytes())
