"""Station data in other shapes: CF ragged arrays, long tables and xvec's point geometries."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.grid_mappings import DEFAULT_NAME, find_mapping, mapping_variable
from xkrig.errors import KrigError
from xkrig.geometry.projections import parse


def as_plain_points(obj: Labelled) -> Any:
    """The object with x and y for point geometries, and ragged time series as (time, station)."""
    return _unpack_geometry(_unpack_ragged(obj) if isinstance(obj, xr.Dataset) else obj)


def geometry_names(obj: Labelled) -> list[Hashable]:
    """The coordinates that hold shapely geometries."""
    return [
        name
        for name, variable in obj.coords.variables.items()
        if variable.dtype == object
        and variable.size
        and variable.chunks is None
        and hasattr(variable.values.flat[0], "geom_type")
    ]


def _unpack_geometry(obj: Labelled) -> Labelled:
    names = geometry_names(obj)
    if len(names) != 1 or "x" in obj.coords:
        return obj
    import shapely

    geometry = obj.coords[names[0]].variable
    if (shapely.get_type_id(geometry.values) > 0).any():
        raise KrigError(f"{names[0]!r} holds geometries other than points. Use their centroids.")
    mapping = find_mapping(obj)
    crs = mapping.crs or geometry.attrs.get("crs")
    added = {"x": (geometry.dims, shapely.get_x(geometry.values)), "y": (geometry.dims, shapely.get_y(geometry.values))}
    obj = obj.assign_coords(added)
    if crs is None or mapping.name is not None:
        return obj
    return obj.assign_coords({DEFAULT_NAME: mapping_variable(parse(crs))})


def _unpack_ragged(ds: xr.Dataset) -> xr.Dataset:
    for name, variable in ds.variables.items():
        if variable.ndim == 1 and variable.attrs.get("sample_dimension") in ds.dims:
            station, row = variable.dims[0], variable.attrs["sample_dimension"]
            owners = np.repeat(np.arange(variable.size), variable.fillna(0).values.astype(int))
        elif variable.ndim == 1 and variable.attrs.get("instance_dimension") in ds.dims:
            station, row = variable.attrs["instance_dimension"], variable.dims[0]
            owners = variable.fillna(-1).values.astype(int)
        else:
            continue
        if owners.size > ds.sizes[row] or owners.max(initial=0) >= ds.sizes[station]:
            raise KrigError(f"The ragged index {name!r} does not match the dimensions {station!r} and {row!r}.")
        rows = np.flatnonzero(owners >= 0)
        return _spread_rows(ds.drop_vars([name]).isel({row: rows}), row, station, owners[rows])
    time = _time_name(ds, 2)
    if time is not None and str(ds.attrs.get("featureType")).lower() == "timeseries":  # Each has its own times.
        station = next((v.dims[0] for v in ds.variables.values() if v.ndim == 1 and v.dims[0] in ds[time].dims), None)
        if station is not None:
            ds = ds.transpose(station, ...)
            step = ds[time].dims[1]
            owners, steps = np.nonzero(ds[time].notnull().values)
            picks = {station: xr.Variable("row", owners), step: xr.Variable("row", steps)}
            rows_of = {name: v.isel(picks, missing_dims="ignore") for name, v in ds.variables.items() if step in v.dims}
            return _spread_rows(ds.drop_vars(list(rows_of)).assign(rows_of), "row", station, owners)
    return ds


def _time_name(ds: xr.Dataset, dimensions: int, along: Hashable | None = None) -> Hashable | None:
    for name, variable in ds.variables.items():
        is_time = variable.dtype.kind == "M" or name == "time" or variable.attrs.get("standard_name") == "time"
        if is_time and variable.ndim == dimensions and (along in variable.dims or (along is None and name == "time")):
            return name
    return None


def _spread_rows(ds: xr.Dataset, row: Hashable, station: Hashable, owners: np.ndarray) -> xr.Dataset:
    time = _time_name(ds, 1, row)
    if time is None:  # Profiles and trajectories: each row is a point of its own.
        return ds.isel({station: xr.Variable(row, owners)})
    return spread_over_time(ds, row, time, station, owners)


def spread_over_time(
    ds: xr.Dataset, row: Hashable, time: Hashable, station: Hashable, owners: np.ndarray
) -> xr.Dataset:
    """Turn rows, each of one of the `owners` at one time, into (time, station) with NaN for gaps."""
    steps, times = pd.factorize(ds[time].values, sort=not isinstance(ds[time].values[0], str))
    if (steps < 0).any():
        raise KrigError(f"{time!r} is missing in {(steps < 0).sum()} row(s). Fill it in, or drop those rows.")
    shape = (len(times), ds.sizes[station])
    if shape[0] * shape[1] > max(100 * steps.size, 10**8):
        raise KrigError(
            f"The {shape[1]:,} stations have {shape[0]:,} different times in {steps.size:,} rows, too sparse for a "
            f"(time, station) array. Round {time!r} to common steps first."
        )
    rows = np.full(shape, -1)
    rows[steps, owners] = np.arange(steps.size)
    if (lost := np.flatnonzero(rows[steps, owners] != np.arange(steps.size))).size:
        label = ds[station].values[owners[lost[0]]]
        raise KrigError(
            f"Station {label} has several rows at {times[steps[lost[0]]]}. "
            "Keep one, or name their depths with vertical=."
        )
    picks = xr.Variable((time, station), rows)
    spread = {
        name: variable.isel({row: picks.clip(0)}).where(picks >= 0)
        for name, variable in ds.variables.items()
        if row in variable.dims and name not in (time, row)
    }
    for name, variable in spread.items():
        variable.attrs, variable.encoding = ds[name].attrs, ds[name].encoding
    axis = xr.Variable(time, times, ds[time].attrs, ds[time].encoding)
    return ds.drop_dims([row]).assign_coords({time: axis}).assign(spread)
