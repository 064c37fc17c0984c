"""Several input files as one Dataset."""

from collections.abc import Hashable, Sequence
from typing import Literal

import numpy as np
import xarray as xr

from xkrig.data.cf.coordinates import Layout, crs_of, find_layout, with_coordinates
from xkrig.data.cf.labels import is_time, pointer
from xkrig.data.cf.missing import cleaned
from xkrig.data.inputs.variables import field_names
from xkrig.errors import KrigError
from xkrig.geometry import units


def joined(parts: Sequence[xr.Dataset], paths: Sequence[str]) -> xr.Dataset:
    """Files of different times are joined along time, those of points along the points, and others side by side."""
    if len(parts) == 1:
        return parts[0]
    _check_alike(parts, paths)
    layouts = [find_layout(part) for part in parts]
    groups: dict[frozenset[Hashable], list[xr.Dataset]] = {}
    for part, layout in zip(parts, layouts, strict=True):
        groups.setdefault(frozenset(field_names(part, layout)), []).append(part)
    try:
        series = [_series(own, layouts[0]) for own in groups.values()]
        return with_coordinates(xr.merge(series, compat="no_conflicts", join="exact", combine_attrs="override"))
    except ValueError as error:
        cause = str(error).split(". ")[0]
        raise KrigError(
            f"The input files cannot be joined ({cause}). Give files that follow each other in time, or that hold "
            "other points, or other variables of the same places in the same order."
        ) from error


def _check_alike(parts: Sequence[xr.Dataset], paths: Sequence[str]) -> None:
    for part, path in zip(parts[1:], paths[1:], strict=True):
        if crs_of(part) != crs_of(parts[0]):
            raise KrigError(f"{path} and {paths[0]} have different CRSs. Convert them to one.")
        for name in part.variables.keys() & parts[0].variables.keys():
            ours, theirs = (units.canonical(own[name].attrs.get("units")) for own in (parts[0], part))
            if ours and theirs and units.conversion(theirs, ours) != (1, 0):
                raise KrigError(f"{name!r} is in {theirs!r} in {path}, but in {ours!r} in {paths[0]}. Convert one.")


def _series(parts: list[xr.Dataset], layout: Layout) -> xr.Dataset:
    """Files with the same variables."""
    if len(parts) == 1:
        return parts[0]
    parts = _unpacked(parts, field_names(parts[0], layout))
    held = parts[0].coords.variables
    times = [name for name, own in held.items() if own.dims in ((), (name,)) and is_time(name, own, coordinate=True)]
    if not times or times[0] in layout.dims:
        if layout.rectilinear:
            raise ValueError("they have the same variables, and no times")
        return xr.concat(parts, layout.dims[0], data_vars="minimal", coords="minimal", compat="equals", join="exact")
    time = times[0]
    if not held[time].ndim:
        parts = [
            part.assign({name: part[name].expand_dims(time) for name in _of_one_step(part, layout, time)})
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


def _of_one_step(ds: xr.Dataset, layout: Layout, time: Hashable) -> list[Hashable]:
    """The variables that a scalar time belongs to: the data, and its own bounds."""
    edges = pointer(ds[time], "bounds")
    return [*field_names(ds, layout), *([edges] if edges in ds.variables else [])]


def _unpacked(parts: list[xr.Dataset], names: list[Hashable]) -> list[xr.Dataset]:
    """Each file's values as plain numbers. A join would read them all by the first one's packing and valid range."""
    spent = ("valid_range", "valid_min", "valid_max", "missing_value", "_FillValue", "scale_factor", "add_offset")

    def plain(field: xr.DataArray) -> xr.Variable:
        about = {key: value for key, value in field.attrs.items() if key not in spent}
        return xr.Variable(field.dims, cleaned(field.variable, field.name).data, about)

    return [part.assign({name: plain(part[name]) for name in names}) for part in parts]
