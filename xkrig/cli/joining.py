"""Join several input files into one Dataset."""

from collections.abc import Hashable, Sequence
from typing import Literal

import numpy as np
import xarray as xr

from xkrig.data.cf.coordinates import Layout, crs_of, find_layout, normalize_coordinates
from xkrig.data.cf.labels import cf_reference, is_time
from xkrig.data.cf.missing import decode_values
from xkrig.data.inputs.variables import data_variable_names
from xkrig.errors import KrigError
from xkrig.geometry import units


def join_files(parts: Sequence[xr.Dataset], paths: Sequence[str]) -> xr.Dataset:
    """Join files: along time if their times differ, along the points if those differ, and otherwise by merging."""
    if len(parts) == 1:
        return parts[0]
    _check_compatible(parts, paths)
    layouts = [find_layout(part) for part in parts]
    groups: dict[frozenset[Hashable], list[xr.Dataset]] = {}
    for part, layout in zip(parts, layouts, strict=True):
        groups.setdefault(frozenset(data_variable_names(part, layout)), []).append(part)
    try:
        series = [_concatenate(group, layouts[0]) for group in groups.values()]
        return normalize_coordinates(xr.merge(series, compat="no_conflicts", join="exact", combine_attrs="override"))
    except ValueError as error:
        cause = str(error).split(". ")[0]
        raise KrigError(
            f"The input files cannot be joined ({cause}). Give files that follow each other in time, or that hold "
            "other points, or other variables of the same places in the same order."
        ) from error


def _check_compatible(parts: Sequence[xr.Dataset], paths: Sequence[str]) -> None:
    """Refuse files that differ in their CRS, or in the unit of a variable."""
    for part, path in zip(parts[1:], paths[1:], strict=True):
        if crs_of(part) != crs_of(parts[0]):
            raise KrigError(f"{path} and {paths[0]} have different CRSs. Convert them to one.")
        for name in part.variables.keys() & parts[0].variables.keys():
            first_unit, unit = (units.canonical(ds[name].attrs.get("units")) for ds in (parts[0], part))
            if first_unit and unit and units.conversion(unit, first_unit) != (1, 0):
                raise KrigError(f"{name!r} is in {unit!r} in {path}, but in {first_unit!r} in {paths[0]}. Convert one.")


def _concatenate(parts: list[xr.Dataset], layout: Layout) -> xr.Dataset:
    """Concatenate files that have the same variables: along time if their times differ, or else along the points."""
    if len(parts) == 1:
        return parts[0]
    parts = _decode_each(parts, data_variable_names(parts[0], layout))
    coordinates = parts[0].coords.variables
    times = [
        name
        for name, coordinate in coordinates.items()
        if coordinate.dims in ((), (name,)) and is_time(name, coordinate, coordinate=True)
    ]
    if not times or times[0] in layout.dims:
        if layout.rectilinear:
            raise ValueError("they have the same variables, and no times")
        return xr.concat(parts, layout.dims[0], data_vars="minimal", coords="minimal", compat="equals", join="exact")
    time = times[0]
    if not coordinates[time].ndim:
        parts = [
            part.assign({name: part[name].expand_dims(time) for name in _time_dependent_names(part, layout, time)})
            for part in parts
        ]
    steps = np.concatenate([part[time].values for part in parts])
    if np.unique(steps).size < steps.size:  # Such as one file for each station.
        if layout.rectilinear:
            raise ValueError("some of their times are the same")
        return xr.concat(parts, layout.dims[0], data_vars="minimal", coords="minimal", compat="equals", join="outer")
    # Stations may come and go, but a grid must stay the same.
    join: Literal["exact", "outer"] = "exact" if layout.rectilinear else "outer"
    return xr.concat(parts, time, data_vars="minimal", coords="different", compat="equals", join=join).sortby(time)


def _time_dependent_names(ds: xr.Dataset, layout: Layout, time: Hashable) -> list[Hashable]:
    """The names of the variables that a scalar time applies to: the data, and the time's bounds."""
    bounds = cf_reference(ds[time], "bounds")
    return [*data_variable_names(ds, layout), *([bounds] if bounds in ds.variables else [])]


def _decode_each(parts: list[xr.Dataset], names: list[Hashable]) -> list[xr.Dataset]:
    """Decode each file's values before a join, which would apply the first file's packing and valid range to all."""
    decoding_keys = (
        "valid_range",
        "valid_min",
        "valid_max",
        "missing_value",
        "_FillValue",
        "scale_factor",
        "add_offset",
    )

    def decode(field: xr.DataArray) -> xr.Variable:
        attributes = {key: value for key, value in field.attrs.items() if key not in decoding_keys}
        return xr.Variable(field.dims, decode_values(field.variable, field.name).data, attributes)

    return [part.assign({name: decode(part[name]) for name in names}) for part in parts]
