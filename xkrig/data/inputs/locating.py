"""`locate`: mark an object's coordinates and CRS."""

import re
from collections.abc import Hashable
from typing import Any, cast

import pyproj
import xarray as xr

from xkrig.aliases import CRSLike, Labelled
from xkrig.data.cf import grid_mappings as mappings
from xkrig.data.cf.containers import with_point_coordinates
from xkrig.data.cf.coordinates import Layout, check_is_xarray, find_layout, normalize_coordinates
from xkrig.data.cf.labels import AXIS_MARK, variables_of
from xkrig.data.cf.recognition import horizontal_names
from xkrig.data.cf.times import XarrayObject, read_times
from xkrig.data.inputs.sources import records_sources
from xkrig.errors import KrigError
from xkrig.geometry.projections import horizontal_crs, parse_crs
from xkrig.geometry.space import check_degrees


@records_sources
def locate(
    obj: XarrayObject,
    *,
    x: Hashable | None = None,
    y: Hashable | None = None,
    vertical: Hashable | None = None,
    time: Hashable | None = None,
    crs: CRSLike | None = None,
) -> XarrayObject:
    """Return a copy with its coordinates and CRS marked in attributes. Nothing is reprojected.

    The marks are those of the CF conventions, so they last through selections and files.

    Args:
        obj: A Dataset or DataArray.
        x: The name of x or longitude, where it is not found by itself. Alone, it makes a 1-D profile.
        y: The name of y or latitude.
        vertical: The name of a height, depth or pressure. It makes a map 3-D, and x alone a section. False takes
            that mark away, so that levels are slices again.
        time: The name of a time: a dimension, or a coordinate of each point. A call with no model then joins the
            samples of all times, where it would keep the slices apart. False takes that mark away.
        crs: The CRS that the coordinates are in: an EPSG code, WKT, a PROJ string or a `pyproj.CRS`.

    Examples:
        >>> import xarray as xr, xkrig
        >>> z = xr.DataArray([1.0], {"E": ("n", [5e5]), "N": ("n", [52e5])}, "n")
        >>> z.krig.locate(x="E", y="N", crs=32632).krig.crs.name
        'WGS 84 / UTM zone 32N'
    """
    check_is_xarray(obj)
    result = cast(XarrayObject, with_point_coordinates(obj).copy())
    variables = variables_of(result)
    arguments = {"x": x, "y": y, "vertical": vertical, "time": time}
    axes_to_unmark = [axis for axis in ("vertical", "time") if arguments[axis] is False]
    for variable in variables.values():
        if variable.attrs.get(AXIS_MARK) in axes_to_unmark:
            del variable.attrs[AXIS_MARK]
    axis_names = {axis: name for axis, name in arguments.items() if name is not None and axis not in axes_to_unmark}
    for axis, name in axis_names.items():
        if name not in variables or list(axis_names.values()).count(name) > 1:
            raise KrigError(f"{axis}={name!r} must be one of {list(variables)}, and differ from the other axes.")
    if crs is not None:
        result = _with_crs(result, parse_crs(crs), {x, y} - {None})
        variables = variables_of(result)
    if (x is None) != (y is None):  # Only one is named, so look for the other.
        candidates = horizontal_names(result, mappings.find_mapping(result), False)
        for axis, names in zip("xy", candidates, strict=True):
            if axis not in axis_names and len(names) == 1 and names[0] not in axis_names.values():
                axis_names[axis] = names[0]
    for axis, name in axis_names.items():
        for other, variable in variables.items():
            if variable.attrs.get(AXIS_MARK) == axis or other == name:
                variable.attrs.pop(AXIS_MARK, None)
            if variable.attrs.get("axis") == {"x": "X", "y": "Y", "vertical": "Z"}.get(axis, "none"):
                del variable.attrs["axis"]
        variables[name].attrs[AXIS_MARK] = axis
    if "time" in axis_names and variables[time].chunks is None:
        read_times(time, variables[time])  # This refuses times that cannot be read.
    if isinstance(result, xr.Dataset):
        result = cast(XarrayObject, result.set_coords(list(axis_names.values())))

    result = normalize_coordinates(result)  # This must follow the marks, which decide how profiles are reshaped.
    layout = find_layout(result)
    variables = variables_of(result)
    for position, name in enumerate(layout.names):
        attributes = variables[name].attrs
        attributes.update(layout.attributes(position, attributes) if name != layout.vertical else {"axis": "Z"})
    if crs is not None:
        for coordinate in result.coords.variables.values():  # Some were data variables when `_with_crs` ran.
            coordinate.attrs.pop("grid_mapping", None)
        _check_crs(result, layout, parse_crs(crs))
    return result


def _with_crs(obj: Any, crs: pyproj.CRS, xy_names: set[Hashable | None]) -> Any:
    """Replace an object's grid mappings by one for `crs`. `xy_names` are the x and y that the caller named."""
    old_mappings = [name for name, variable in variables_of(obj).items() if mappings.is_mapping(variable)]
    obj = obj.drop_vars(old_mappings).assign_coords({mappings.DEFAULT_NAME: mappings.make_mapping_variable(crs)})
    for data_variable in [obj.variables[name] for name in obj.data_vars] if isinstance(obj, xr.Dataset) else [obj]:
        data_variable.encoding.pop("grid_mapping", None)
        data_variable.attrs["grid_mapping"] = mappings.DEFAULT_NAME
    for name, variable in variables_of(obj).items():
        # The units and standard names that an earlier CRS gave to plain x and y may no longer hold.
        if old_mappings and (name in xy_names or re.fullmatch("x|y", str(name), re.IGNORECASE)):
            was_angle = str(variable.attrs.get("units")).startswith("degree")
            if was_angle != crs.is_geographic:
                variable.attrs.pop("units", None)
                variable.attrs.pop("standard_name", None)
    return obj


def _check_crs(obj: Labelled, layout: Layout, crs: pyproj.CRS) -> None:
    """Refuse a projected or rotated CRS for true longitude and latitude, and degrees that are out of range."""
    map_crs = horizontal_crs(crs)
    if layout.space.geographic and not layout.space.rotated and (map_crs.is_derived or not map_crs.is_geographic):
        raise KrigError(
            f"{layout.names[0]!r} and {layout.names[1]!r} are taken as longitude and latitude, but {crs.name!r} is not "
            "geographic. crs= says what the coordinates are in: rename them if they are projected. "
            "To get a projected result, pass that CRS to xkrig.grid."
        )
    x, *other_axes = layout.coordinates(obj)
    if layout.space.geographic and x.chunks is None and other_axes[0].chunks is None:
        check_degrees(x.values, other_axes[0].values, layout.names, f"With the CRS {crs.name!r}")
