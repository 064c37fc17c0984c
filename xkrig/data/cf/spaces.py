"""The space that coordinates span, from their units and their CRS. A unit that is not understood is refused."""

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
from xkrig.geometry.projections import horizontal, wgs84
from xkrig.geometry.space import Space


def space_of(
    axes: Mapping[Hashable, xr.Variable], kind: str | None, crs: pyproj.CRS | None, subject: str, vertical: bool
) -> tuple[Space, tuple[float, ...]]:
    """The space of x, any y and any `vertical`; and what each is multiplied by to be in that space's unit."""
    names, variables, level = list(axes), list(axes.values()), len(axes) - vertical
    if kind == "geographic":
        crs = _crs_of_degrees(names[0], variables, crs, subject)
    geographic = level > 1 and (kind == "rotated" if crs is None else crs.is_geographic)
    stated = {name: units.canonical(axes[name].attrs.get("units")) for name in names[:level]}
    if geographic:
        unit, scales = None, [_in_degrees(name, own, crs, subject) for name, own in stated.items()]
    else:
        unit, scales = _planar_unit(stated, crs, subject)
    space = Space(crs, geographic, unit, len(axes), section=vertical and level == 1)
    if vertical:
        return _with_vertical(space, names[-1], variables[-1].attrs, subject), (*scales, 1.0)
    return space, tuple(scales)


def unit_of(crs: pyproj.CRS) -> str | None:
    """The unit of a projection's axes; None for a geographic CRS."""
    axis = crs.axis_info[0]
    return None if crs.is_geographic else units.of_axis(axis.unit_name, axis.unit_conversion_factor)


def _crs_of_degrees(name: Hashable, axes: list[xr.Variable], crs: pyproj.CRS | None, subject: str) -> pyproj.CRS:
    """The CRS of what is marked as longitude and latitude, beside a mapping that may be that of other axes."""
    if crs is None:
        return wgs84()
    flat = horizontal(crs)
    if flat.is_geographic and not flat.is_derived:
        return crs
    if flat.is_geographic and axes[0].dims != axes[1].dims:
        if str(name).lower() in ("x", "rlon"):  # rioxarray marks rotated axes as true ones.
            return crs
        warn(
            f"{subject} has a rotated pole, but its axis {name!r} is marked as true longitude, and is taken so. "
            'If the axes are rotated, give them the standard names "grid_longitude" and "grid_latitude".'
        )
    base = flat.source_crs if flat.is_geographic else flat.geodetic_crs
    if base is not None and base.prime_meridian is not None and base.prime_meridian.longitude:
        warn(
            f"{subject}: {crs.name!r} counts from the meridian of {base.prime_meridian.name}, but {name!r} is taken to "
            "count from Greenwich, on WGS 84. Give the CRS of longitude and latitude with .krig.locate(crs=...)."
        )
        return wgs84()
    return base or wgs84()


def _in_degrees(name: Hashable, unit: str | None, crs: pyproj.CRS | None, subject: str) -> float:
    if unit is None:
        return 1.0 if crs is None else round(math.degrees(crs.axis_info[0].unit_conversion_factor), 10)
    if (size := units.degrees(unit)) is None:
        raise KrigError(
            f"{subject}: {name!r} is taken as longitude or latitude, but its unit {unit!r} is no angle that UDUNITS "
            'knows. Set its units to "degrees_east", "degrees_north" or "radian", or give a projection with '
            ".krig.locate(crs=...)."
        )
    return size


def _planar_unit(
    stated: dict[Hashable, str | None], crs: pyproj.CRS | None, subject: str
) -> tuple[str | None, list[float]]:
    own = list(dict.fromkeys(unit for unit in stated.values() if unit is not None))
    if len(own) > 1:
        raise KrigError(f"{subject}: x is in {own[0]!r} but y is in {own[1]!r}. Convert them to one unit.")
    unit, ones = next(iter(own), None), [1.0] * len(stated)
    if crs is None or crs.is_geographic:
        return unit, ones
    if unit is None or units.metres(unit):
        return unit or unit_of(crs), ones
    if (angle := units.degrees(unit)) and (height := satellite_height(crs)):
        return "m", [math.radians(angle) * height] * len(stated)
    raise KrigError(
        f"{subject}: {list(stated)} are in {unit!r}, which is no length that UDUNITS knows, and has no place in "
        f"{crs.name!r}. Give them their true values, and set their units to a length such as 'm' or 'km'."
    )


def _with_vertical(space: Space, name: Hashable, attributes: Mapping[Hashable, Any], subject: str) -> Space:
    unit, positive = units.canonical(attributes.get("units")), str(attributes.get("positive", "")).strip().lower()
    if str(attributes.get("standard_name")).endswith("_coordinate"):  # A sigma or hybrid level is a unit of its own.
        unit = unit or attributes["standard_name"]
    if positive not in ("", "up", "down"):
        raise KrigError(f'{subject}: {name!r} has positive={positive!r}. Set that attribute to "up" or "down".')
    downward = positive == "down" if positive else downward_by_name(attributes.get("standard_name", ""))
    if downward is None and units.is_pressure(unit):
        downward = True
    if space.crs is not None and len(space.crs.axis_info) > 2:
        axis = space.crs.axis_info[2]
        unit = unit or units.of_axis(axis.unit_name, axis.unit_conversion_factor)
        downward = axis.direction == "down" if downward is None else downward
    return dataclasses.replace(space, vertical_unit=unit, downward=downward)


def vertical_attributes(name: Hashable, space: Space) -> dict[str, str]:
    """The direction and the unit that CF requires of a vertical, as xkrig takes them."""
    downward = downward_by_name(name) if space.downward is None else space.downward
    unit = space.vertical_unit or space.unit
    usual = {"standard_name": str(name)} if name in ("depth", "height", "altitude") and units.metres(unit) else {}
    return (
        usual
        | {"positive": "down" if downward else "up"}
        | ({"units": "1" if unit.endswith("_coordinate") else unit} if unit else {})
    )
