"""Build the `Space` that coordinates span, from their units and their CRS. A unit that is not understood is refused."""

import dataclasses
import math
from collections.abc import Hashable, Mapping
from typing import Any

import pyproj
import xarray as xr

from xkrig.data.cf.labels import downward_by_name
from xkrig.data.cf.parameters import satellite_height
from xkrig.errors import KrigError, warn
from xkrig.geometry import units
from xkrig.geometry.projections import horizontal_crs, wgs84
from xkrig.geometry.space import Space


def build_space(
    axes: Mapping[Hashable, xr.Variable], kind: str | None, crs: pyproj.CRS | None, subject: str, has_vertical: bool
) -> tuple[Space, tuple[float, ...]]:
    """Return the space of some coordinates, and the factor that converts each to that space's unit.

    `axes` holds x, any y and, if `has_vertical`, the vertical. `kind` is a key of the recognition rules, or None.
    """
    names, variables = list(axes), list(axes.values())
    horizontal_count = len(axes) - has_vertical
    if kind == "geographic":
        crs = _lon_lat_crs(names[0], variables, crs, subject)
    geographic = horizontal_count > 1 and (kind == "rotated" if crs is None else crs.is_geographic)
    axis_units = {name: units.canonical(axes[name].attrs.get("units")) for name in names[:horizontal_count]}
    if geographic:
        unit = None
        scales = [_factor_to_degrees(name, axis_unit, crs, subject) for name, axis_unit in axis_units.items()]
    else:
        unit, scales = _planar_unit(axis_units, crs, subject)
    space = Space(crs, geographic, unit, len(axes), section=has_vertical and horizontal_count == 1)
    if has_vertical:
        return _with_vertical(space, names[-1], variables[-1].attrs, subject), (*scales, 1.0)
    return space, tuple(scales)


def crs_unit(crs: pyproj.CRS) -> str | None:
    """The unit of a projection's axes; None for a geographic CRS."""
    axis = crs.axis_info[0]
    return None if crs.is_geographic else units.crs_axis_unit(axis.unit_name, axis.unit_conversion_factor)


def _lon_lat_crs(name: Hashable, axes: list[xr.Variable], crs: pyproj.CRS | None, subject: str) -> pyproj.CRS:
    """The CRS of coordinates that are marked as longitude and latitude. `name` is that of the longitude.

    The object's `crs` may be a projection or a rotated pole for other axes. Its geographic base is then used.
    """
    if crs is None:
        return wgs84()
    map_crs = horizontal_crs(crs)
    if map_crs.is_geographic and not map_crs.is_derived:
        return crs
    if map_crs.is_geographic and axes[0].dims != axes[1].dims:
        if str(name).lower() in ("x", "rlon"):  # rioxarray marks rotated axes as true ones.
            return crs
        warn(
            f"{subject} has a rotated pole, but its axis {name!r} is marked as true longitude, and is taken so. "
            'If the axes are rotated, give them the standard names "grid_longitude" and "grid_latitude".'
        )
    base = map_crs.source_crs if map_crs.is_geographic else map_crs.geodetic_crs
    if base is not None and base.prime_meridian is not None and base.prime_meridian.longitude:
        warn(
            f"{subject}: {crs.name!r} counts from the meridian of {base.prime_meridian.name}, but {name!r} is taken to "
            "count from Greenwich, on WGS 84. Give the CRS of longitude and latitude with .krig.locate(crs=...)."
        )
        return wgs84()
    return base or wgs84()


def _factor_to_degrees(name: Hashable, unit: str | None, crs: pyproj.CRS | None, subject: str) -> float:
    """The factor that converts an angular coordinate to degrees. With no `unit`, the CRS's unit is assumed."""
    if unit is None:
        return 1.0 if crs is None else round(math.degrees(crs.axis_info[0].unit_conversion_factor), 10)
    if (factor := units.degrees_per_unit(unit)) is None:
        raise KrigError(
            f"{subject}: {name!r} is taken as longitude or latitude, but its unit {unit!r} is no angle that UDUNITS "
            'knows. Set its units to "degrees_east", "degrees_north" or "radian", or give a projection with '
            ".krig.locate(crs=...)."
        )
    return factor


def _planar_unit(
    axis_units: dict[Hashable, str | None], crs: pyproj.CRS | None, subject: str
) -> tuple[str | None, list[float]]:
    """Return the common unit of planar x and y, and their scale factors. Geostationary scan angles become metres."""
    distinct = list(dict.fromkeys(unit for unit in axis_units.values() if unit is not None))
    if len(distinct) > 1:
        raise KrigError(f"{subject}: x is in {distinct[0]!r} but y is in {distinct[1]!r}. Convert them to one unit.")
    unit = next(iter(distinct), None)
    ones = [1.0] * len(axis_units)
    if crs is None or crs.is_geographic:
        return unit, ones
    if unit is None or units.meters_per_unit(unit):
        return unit or crs_unit(crs), ones
    if (angle := units.degrees_per_unit(unit)) and (height := satellite_height(crs)):
        return "m", [math.radians(angle) * height] * len(axis_units)
    raise KrigError(
        f"{subject}: {list(axis_units)} are in {unit!r}, which is no length that UDUNITS knows, and has no place in "
        f"{crs.name!r}. Give them their true values, and set their units to a length such as 'm' or 'km'."
    )


def _with_vertical(space: Space, name: Hashable, attributes: Mapping[Hashable, Any], subject: str) -> Space:
    """Add the vertical's unit and direction to a space, from its attributes or else from a 3-D CRS."""
    unit = units.canonical(attributes.get("units"))
    positive = str(attributes.get("positive", "")).strip().lower()
    if str(attributes.get("standard_name")).endswith("_coordinate"):  # Sigma and hybrid levels count as separate units.
        unit = unit or attributes["standard_name"]
    if positive not in ("", "up", "down"):
        raise KrigError(f'{subject}: {name!r} has positive={positive!r}. Set that attribute to "up" or "down".')
    downward = positive == "down" if positive else downward_by_name(attributes.get("standard_name", ""))
    if downward is None and units.is_pressure(unit):
        downward = True
    if space.crs is not None and len(space.crs.axis_info) > 2:
        axis = space.crs.axis_info[2]
        unit = unit or units.crs_axis_unit(axis.unit_name, axis.unit_conversion_factor)
        downward = axis.direction == "down" if downward is None else downward
    return dataclasses.replace(space, vertical_unit=unit, downward=downward)


def vertical_attributes(name: Hashable, space: Space) -> dict[str, str]:
    """The CF attributes of a vertical coordinate, with the direction and the unit that xkrig assumes for it."""
    downward = downward_by_name(name) if space.downward is None else space.downward
    unit = space.vertical_unit or space.unit
    attributes = (
        {"standard_name": str(name)} if name in ("depth", "height", "altitude") and units.meters_per_unit(unit) else {}
    )
    attributes["positive"] = "down" if downward else "up"
    if unit:
        attributes["units"] = "1" if unit.endswith("_coordinate") else unit
    return attributes
