"""Find where an object's values lie: its coordinates and their CRS."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, cast

import numpy as np
import pyproj
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf import grid_mappings as mappings
from xkrig.data.cf.containers import with_plain_numbers, with_point_coordinates
from xkrig.data.cf.labels import AXIS_MARK, variables_of
from xkrig.data.cf.missing import decode_values
from xkrig.data.cf.recognition import (
    ANGULAR_UNITS,
    RULES,
    axis_attributes,
    horizontal_names,
    kind_of,
    marked_as,
    xy_candidates_of,
)
from xkrig.data.cf.spaces import build_space, vertical_attributes
from xkrig.data.cf.stations import drop_time_from_fixed_xy, stations_to_slices
from xkrig.data.cf.times import Times, XarrayObject, marked_time, read_times
from xkrig.errors import KrigError, warn
from xkrig.geometry import units
from xkrig.geometry.projections import wgs84
from xkrig.geometry.space import Space

_TEMPORARY_NAME = "xkrig_values"  # The temporary name of a DataArray while it is handled as a Dataset.


@dataclasses.dataclass(frozen=True)
class Layout:
    """Describes where an object's values lie: which variables are its coordinates, their dimensions and their space.

    A layout holds no data. Its methods read the coordinate values from the object that is passed to them.
    """

    names: tuple[Hashable, ...]  # the coordinates' names: x, then y and the vertical where they exist
    dims: tuple[Hashable, ...]  # the dimensions that the coordinates span; on a grid, y comes before x
    space: Space
    grid_mapping: Hashable | None  # the name of the grid mapping variable, which holds the CRS
    rectilinear: bool  # whether each coordinate is 1-D, along a separate dimension
    # The factor that converts each coordinate to the space's unit: radians to degrees, or scan angles to metres.
    scales: tuple[float, ...] = (1.0, 1.0, 1.0)
    time: Hashable | None = None  # the name of the time coordinate, if time is an axis of the kriging space
    time_dims: tuple[Hashable, ...] = ()  # the leading dimensions of `dims`, which only the time spans

    def with_time(self, obj: Labelled, name: Hashable) -> "Layout":
        """A copy of the layout with the time coordinate `name` of `obj` as a further axis."""
        time_dims = tuple(dim for dim in variables_of(obj)[name].dims if dim not in self.dims)
        space = dataclasses.replace(self.space, has_time=True)
        return dataclasses.replace(self, dims=time_dims + self.dims, space=space, time=name, time_dims=time_dims)

    @property
    def without_time(self) -> "Layout":
        """The layout of the places alone, with any time axis removed."""
        if self.time is None:
            return self
        dims = self.dims[len(self.time_dims) :]
        return dataclasses.replace(self, dims=dims, space=self.space.without_time, time=None, time_dims=())

    def times(self, obj: Labelled) -> Times:
        """Read the time coordinate of `obj` as days in a calendar, without broadcasting it."""
        return read_times(self.time, variables_of(obj)[self.time])

    @property
    def horizontal(self) -> tuple[Hashable, ...]:
        """The names of the horizontal coordinates: x, and y if there is one."""
        return self.names[: self.space.horizontal_axes]

    @property
    def vertical(self) -> Hashable | None:
        """The name of the vertical coordinate, or None."""
        return self.names[-1] if self.space.has_vertical and self.names else None

    def axis(self, obj: Labelled, position: int) -> xr.Variable:
        """Read the coordinate `names[position]` of `obj` in the space's unit, with NaN where it is missing."""
        name = self.names[position]
        variable = variables_of(obj)[name]
        # A valid range is ignored for usual longitudes, since it goes stale when they are shifted. It is also ignored
        # for a dimension coordinate, in which CF allows no missing values.
        longitude_range = (-180.0, 360.0) if self.space.geographic and position == 0 else None
        always_valid = (-np.inf, np.inf) if variable.dims == (name,) else longitude_range
        values = decode_values(variable, name, always_valid=always_valid)
        return values if self.scales[position] == 1 else values * self.scales[position]

    def axes(self, obj: Labelled) -> list[xr.Variable]:
        """Read every spatial coordinate of `obj`, and then any time in days. Each keeps its original dimensions."""
        spatial_axes = [self.axis(obj, position) for position in range(len(self.names))]
        return spatial_axes if self.time is None else [*spatial_axes, self.times(obj).days]

    def coordinates(self, obj: Labelled) -> list[xr.Variable]:
        """Read the `axes` of `obj`, each expanded to all of `dims`, with length 1 where it does not vary."""
        return [axis.set_dims(self.dims) for axis in self.axes(obj)]

    def attributes(self, position: int, existing: Mapping[Any, Any]) -> dict[str, Any]:
        """The `existing` attributes of the coordinate `names[position]`, plus the CF attributes of its axis."""
        if position == self.space.horizontal_axes:
            return {**vertical_attributes(self.vertical, self.space), **existing, "axis": "Z"}
        cf_attributes = axis_attributes(self.space, position)
        if self.scales[position] != 1:
            cf_attributes["units"] = existing.get("units", f"{self.scales[position]:.10g} degree")
            cf_attributes["standard_name"] = existing.get("standard_name", cf_attributes["standard_name"])
        return {**existing, **cf_attributes}


def find_layout(obj: Labelled, subject: str = "The data", *, prefer_degrees: bool = False) -> Layout:
    """Find an object's x, y, vertical and CRS. `subject` names the object in messages.

    With `prefer_degrees`, longitude and latitude are chosen over an x and y that have no CRS.
    """
    mapping = mappings.find_mapping(obj)
    variables = variables_of(obj)
    candidates_by_axis = [*horizontal_names(obj, mapping, prefer_degrees), marked_as(obj, "vertical")]
    for axis, candidates in zip(("x", "y", "the vertical"), candidates_by_axis, strict=True):
        if len(candidates) > 1:
            raise KrigError(f"{subject}: {axis} could be any of {candidates}. Choose with .krig.locate(x=..., y=...).")
    x_names, y_names, vertical_names = candidates_by_axis
    kind = kind_of(x_names[0], variables[x_names[0]]) if x_names else None
    if not x_names and "lag" in variables:
        raise KrigError(
            "This is one variable of a variogram. Use the whole Dataset, which holds its bins and settings."
        )
    if not x_names or (not y_names and kind in ANGULAR_UNITS and not marked_as(obj, "x")):
        raise KrigError(
            f"{subject}: found no {'y' if x_names else 'x'} coordinate among {list(variables)}. "
            "Name the coordinates with .krig.locate(x=..., y=...). If they are variables of a Dataset, "
            "call .krig.locate() on it before you select from it."
        )
    names = tuple(candidates[0] for candidates in candidates_by_axis if candidates)
    for name in names:
        if variables[name].dtype.kind not in "fiu":
            raise KrigError(
                f"{subject}: the coordinate {name!r} has type {variables[name].dtype}. Convert it to numbers."
            )
    if kind == "geographic" and mapping.crs is not None:
        mapping = mappings.find_mapping(obj, names[0])
    axis_variables = {name: variables[name] for name in names}
    space, scales = build_space(axis_variables, kind if y_names else None, mapping.crs, subject, bool(vertical_names))
    if space.crs is None and mapping.lost:
        warn(
            f"{subject} points to the grid mapping {mapping.lost!r}, which it does not hold, so its CRS is unknown. "
            'Open the file with decode_coords="all", or use the Dataset accessor (ds.krig).'
        )
    dims_by_axis = [variables[name].dims for name in names]
    rectilinear = all(len(axis_dims) == 1 for axis_dims in dims_by_axis) and len(set(dims_by_axis)) == len(dims_by_axis)
    dims = tuple(dict.fromkeys(dim for axis_dims in dims_by_axis[::-1] for dim in axis_dims))
    for dim in dims if len(dims) > 1 and marked_time(obj) is None else ():
        if str(dim).lower() == "time" or (dim in variables and variables[dim].dtype.kind == "M"):
            warn(
                f"{subject}: x and y vary along {dim!r}, so all its steps count as places of one map. To carry it "
                "through, give them one position each, as with "
                f".assign_coords({names[0]}=obj.{names[0]}.isel({dim}=0, drop=True)). "
                "For places that move, use .krig.locate(time=...)."
            )
    return Layout(names, dims, space, mapping.name, rectilinear, scales)


def lon_lat_layout(obj: Labelled) -> Layout | None:
    """The layout of an object's longitude and latitude, even if they are not its x and y; None if absent or unclear."""
    candidates = xy_candidates_of(obj, "geographic")
    if any(len(names) != 1 for names in candidates):
        return None
    names = (candidates[0][0], candidates[1][0])
    variables = variables_of(obj)
    dims = tuple(dict.fromkeys(dim for name in names[::-1] for dim in variables[name].dims))
    scales = tuple(units.degrees_per_unit(units.canonical(variables[name].attrs.get("units"))) or 1.0 for name in names)
    return Layout(names, dims, Space(wgs84(), True, None, 2), None, False, scales)


def check_is_xarray(obj: object, subject: str = "The data") -> None:
    """Refuse anything but a Dataset or a DataArray."""
    if not isinstance(obj, xr.DataArray | xr.Dataset):
        raise KrigError(
            f"{subject} must be an xarray Dataset or DataArray, but is a {type(obj).__name__}. "
            "Make one with xkrig.read_points(table) or xkrig.grid(...)."
        )


def normalize_coordinates(obj: XarrayObject, subject: str = "The data") -> XarrayObject:
    """Put an object into the form that the rest of xkrig reads. `subject` names the object in messages.

    Values become numpy numbers, the x, y and grid mapping variables become coordinates, and ragged or padded
    station data are reshaped so that each slice has one time and one level.
    """
    check_is_xarray(obj, subject)
    try:
        return _normalize(obj)
    except OverflowError as error:
        raise KrigError(
            f"{subject} has times that xarray cannot decode, as where unused ones hold netCDF's default fill. Open the "
            "file with decode_times=False, or give the times a _FillValue."
        ) from error


def _normalize(obj: XarrayObject) -> XarrayObject:
    """Do the work of `normalize_coordinates`, which adds the checks and error messages."""
    normalized = with_point_coordinates(with_plain_numbers(obj))
    candidates_by_kind = {kind: xy_candidates_of(normalized, kind) for kind in RULES}
    xy_candidates = [[marked_as(normalized, "x"), marked_as(normalized, "y")], *candidates_by_kind.values()]
    if isinstance(normalized, xr.Dataset):
        normalized = mappings.with_scalar_mappings(normalized)
        xy_names = [name for pair in xy_candidates for axis_names in pair for name in axis_names]
        marked_names = [name for name, variable in normalized.variables.items() if _belongs_in_coords(variable)]
        normalized = normalized.set_coords(xy_names + marked_names)
    for x_names, y_names in xy_candidates:
        normalized = drop_time_from_fixed_xy(normalized, [*x_names, *y_names])
    # Longitudes come before a plain x here, since an x may only number something while they locate the stations.
    x = next((x_names[0] for x_names, _ in xy_candidates if x_names), None)
    if x is None:
        return cast(XarrayObject, normalized)
    if isinstance(normalized, xr.Dataset):
        return cast(XarrayObject, stations_to_slices(normalized, x))
    if not any(coordinate.ndim > 1 for coordinate in normalized.coords.variables.values()):
        return cast(XarrayObject, normalized)
    reshaped = stations_to_slices(normalized.to_dataset(name=_TEMPORARY_NAME), x)
    return cast(XarrayObject, reshaped[_TEMPORARY_NAME].rename(normalized.name))


def _belongs_in_coords(variable: xr.Variable) -> bool:
    """Whether a variable is a scalar grid mapping, or was marked as an axis by `locate`."""
    return (mappings.is_mapping(variable) and not variable.ndim) or AXIS_MARK in variable.attrs


def crs_of(obj: Labelled) -> pyproj.CRS | None:
    """The CRS of an object's x and y, or None."""
    obj = normalize_coordinates(obj)
    mapping = mappings.find_mapping(obj)
    if all(horizontal_names(obj, mapping, False)):
        return find_layout(obj).space.crs
    return mapping.crs
