"""The files that a command reads."""

import argparse
import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import xarray as xr

import xkrig
from xkrig.aliases import Labelled
from xkrig.cli.joining import joined
from xkrig.data.cf.coordinates import find_layout, with_coordinates
from xkrig.data.cf.truncation import check_whole
from xkrig.data.inputs.geotiff import open_geotiff
from xkrig.data.inputs.timing import with_time_found
from xkrig.data.inputs.variables import field_names
from xkrig.data.outputs.safety import is_store
from xkrig.data.outputs.writing import SUFFIXES
from xkrig.data.tables.names import matching
from xkrig.errors import KrigError, optional_import
from xkrig.models.base import has_time
from xkrig.variography.stored import is_variogram

CommandOptions = argparse.Namespace
Word = TypeVar("Word", bound=str | float | None)
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PLACE_OPTIONS = ("x", "y", "vertical", "crs")
_TEXT_OPTIONS = ("encoding", "separator", "decimal", "dayfirst")
_TABLE_OPTIONS = (*_TEXT_OPTIONS, "time", "station", "sheet", "missing")
_LAZY_BYTES = 200e6  # Larger files are opened in chunks. Smaller ones get their faults named at once.


def open_file(path: str, options: CommandOptions, names: tuple[str, ...] = ()) -> xr.Dataset:
    """A netCDF file, a Zarr store, a GeoTIFF or a table, read with the options `names`."""
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if given.get("time") is True:
        del given["time"]
    if (ds := open_arrays(path)) is None:
        options.table_time = "time" in given
        if "," in given.get("time", "") or given.get("time") == "none":
            given["time"] = [] if given["time"] == "none" else given["time"].split(",")
        try:
            return xkrig.read_points(path, **given)
        except KrigError as error:
            raise KrigError(f"{path}: {error}") from None
    if is_variogram(ds):
        return ds
    for mark in (mark for mark in given.get("missing", ()) if not isinstance(mark, str)):
        marked = {
            name: own.where(abs(own - mark) > 1e-6 * abs(mark))
            for name, own in ds.variables.items()
            if own.ndim and own.dtype.kind in "fiu" and name not in ds.indexes
        }
        for name, variable in marked.items():
            variable.attrs, variable.encoding = ds[name].attrs, ds[name].encoding
        ds = ds.assign(marked)
    places = {name: given[name] for name in (*_PLACE_OPTIONS, "time") if given.get(name, "none") != "none"}
    return xkrig.locate(ds, **places) if places else with_coordinates(ds)


def open_arrays(path: str) -> xr.Dataset | None:
    """None for what may be a table."""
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
    check_whole(path)
    try:
        return xr.open_dataset(path, engine="netcdf4", chunks={} if os.path.getsize(path) > _LAZY_BYTES else None)
    except OSError as error:
        raise KrigError(f"{path} is cut short or damaged ({error.strerror}). Fetch it again.") from None


class Input(NamedTuple):
    """All that the input files hold, and the variables of it that were asked for."""

    ds: xr.Dataset
    names: list[Hashable]

    def samples(self) -> Labelled:
        """One variable, or several as a Dataset. A variogram stays whole."""
        if not self.names:
            return self.ds
        return self.ds[self.names] if len(self.names) > 1 else self.ds[self.names[0]]


def open_input(options: CommandOptions, model: object = None, *, several: bool = False) -> Input:
    """The input files as one, with the variables that options name as coordinates."""
    ds = joined([open_file(path, options, _PLACE_OPTIONS + _TABLE_OPTIONS) for path in options.input], options.input)
    options.earlier_history, first = ds.attrs.get("history"), options.input[0]
    if is_variogram(ds):
        if options.command != "fit":
            raise KrigError(f"{first} is a variogram, which only 'xkrig fit' reads. Give the samples instead.")
        return Input(ds, [])
    if _joins_time(options):
        apart = "neighbors" in options and not (options.model in (None, ["auto"]) or has_time(read_model(options)))
        if (apart or getattr(options, "refit", False)) and not getattr(options, "table_time", False):
            raise KrigError(
                "--time joins the slices, but --refit or a --model with no time part keeps them apart. "
                "Leave that out, or make the model with 'xkrig fit --time'."
            )
        ds = with_time_found(
            xkrig.locate(ds, time=options.time) if options.time in ds.variables else ds, "--time is given"
        )
    inputs: list[Any] = [term for term, _ in drift_terms(options)]
    inputs += [getattr(options, name, None) for name in ("error_variance", "folds", "mean", "mask")]
    asked = [matching(list(map(str, ds.variables)), name) for name in options.var or getattr(model, "variables", ())]
    layout = find_layout(ds)
    ds = ds.reset_coords([name for name in asked if name in ds.coords and name not in (*layout.names, *ds.dims)])
    names = field_names(ds, layout, asked or None, inputs)
    if len(names) > 1 and not (asked or several or "maf_loadings" in ds):
        raise KrigError(f"{first} has several variables: {', '.join(map(str, names))}. Choose with --var.")
    return Input(ds.set_coords([name for name in inputs if name in ds.data_vars and name not in names]), names)


def _joins_time(options: CommandOptions) -> bool:
    """In `variogram` and `fit`, to name a table's column of dates only says how to read it."""
    if getattr(options, "time_lags", None) is not None or options.time is True:
        return True
    only_reads = getattr(options, "table_time", False) and options.command in ("variogram", "fit", "maf")
    return options.time not in (None, "none") and not only_reads


def open_target(options: CommandOptions) -> xr.Dataset:
    """The target, read like the samples where their names for the coordinates fit it. Its labels are kept."""
    try:
        target = open_file(options.target, options, ("x", "y", "vertical", *_TEXT_OPTIONS))
    except KrigError:
        target = open_file(options.target, options, _TEXT_OPTIONS)
    return target.set_coords([name for name, own in target.items() if own.ndim == 1 and own.dtype.kind in "OU"])


def file_in(word: str) -> str | None:
    """The file of FILE or FILE:NAME, if there is one."""
    return next(
        (path for path in (word, word.rpartition(":")[0]) if os.path.isfile(path) or (path and is_store(Path(path)))),
        None,
    )


def drift_terms(options: CommandOptions) -> list[tuple[str, str]]:
    """Each term of --drift, and whatever COLUMN=OTHER pairs it with. A file's own name may hold that sign."""
    return [(term, "") if file_in(term) else term.partition("=")[::2] for term in getattr(options, "drift", None) or ()]


def name_or_raster(word: Word, options: CommandOptions) -> Word | xr.DataArray:
    """The variable of FILE or FILE:NAME. Anything else stands for itself."""
    if not isinstance(word, str):
        return word
    if (path := file_in(word)) is None:
        if Path(word.partition(":")[0]).suffix.lower() in SUFFIXES:
            raise KrigError(f"Cannot read {word}: there is no such file. Check the path.")
        return word
    ds = open_file(path, options)
    names = field_names(ds, find_layout(ds), word[len(path) + 1 :] or None)
    if len(names) > 1:
        raise KrigError(f"{path} has several variables, {names}. Name one, as in {path}:{names[0]}.")
    return ds[names[0]]


def read_model(options: CommandOptions) -> Any:
    """A model from its file, the names of families, or None."""
    names = options.model or [None]
    if len(names) > 1 or not (names[0] and (names[0].endswith(".json") or os.path.isfile(names[0]))):
        return names if len(names) > 1 else names[0]
    return xkrig.Model.from_json(Path(names[0]).read_bytes())
