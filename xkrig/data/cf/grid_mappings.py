"""Find the grid mapping of an object, and make that of a result."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.labels import CHOSEN, pointer, variables_of
from xkrig.data.cf.parameters import TEXTS, crs_from, offsets_in, parameters_of
from xkrig.errors import KrigError
from xkrig.geometry import units
from xkrig.geometry.projections import horizontal, parse

DEFAULT_NAME = "spatial_ref"
_MARKS = ("grid_mapping_name", *TEXTS)


class Mapping(NamedTuple):
    """What an object says of its CRS."""

    name: Hashable | None = None  # the variable that holds it
    crs: pyproj.CRS | None = None
    lost: str | None = None  # the name in a pointer that leads nowhere


def is_mapping(variable: xr.Variable) -> bool:
    """Whether a variable describes a CRS."""
    return variable.size == 1 and any(mark in variable.attrs for mark in _MARKS)


def with_scalar_mappings(ds: xr.Dataset) -> xr.Dataset:
    """The Dataset without the time that `open_mfdataset` gives each grid mapping."""
    pointed = {word.rstrip(":") for own in ds.variables.values() for word in pointer(own, "grid_mapping").split()}
    spread = {
        name: own
        for name, own in ds.variables.items()
        if name in pointed and own.ndim and own.attrs.keys() & set(_MARKS)
    }
    return ds.assign({name: xr.Variable((), np.int32(0), own.attrs) for name, own in spread.items()}) if spread else ds


def find_mapping(obj: Labelled, coordinate: Hashable | None = None) -> Mapping:
    """Follow the `grid_mapping` pointers, or else take the one variable that describes a CRS.

    The long syntax, "crs: x y wgs: lat lon", can give a `coordinate` a mapping of its own.
    """
    variables = variables_of(obj)
    named: dict[str, list[str]] = {}
    for holder in obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]:
        text = pointer(holder, "grid_mapping")
        pairs = re.findall(r"([^\s:]+)\s*:((?:\s*[^\s:]+(?![^\s:]|\s*:))*)", text) or [
            (name, "") for name in text.split()
        ]
        named |= {name: named.get(name, []) + listed.split() for name, listed in pairs}
    present: list[Hashable] = [name for name in named if name in variables and is_mapping(variables[name])]
    names = [name for name in present if coordinate in named[str(name)]] or present
    names = names or [name for name, variable in variables.items() if is_mapping(variable)]
    found = {name: _read(obj, name) for name in names}
    found = {name: crs for name, crs in found.items() if crs.is_projected or crs.is_derived} or found
    if found:
        name, crs = next(iter(found.items()))
        if any(other != crs for other in found.values()):
            raise KrigError(
                f"There are several different grid mappings: {list(found)}. "
                "Select the variables that share one, or choose with .krig.locate(crs=...)."
            )
        return Mapping(name, crs)
    for index in obj.xindexes.values():  # xvec and xproj keep the CRS on an index.
        if getattr(index, "crs", None) is not None:
            return Mapping(None, parse(index.crs))  # type: ignore[attr-defined]
    return Mapping(lost=next(iter(named), None))


def _read(obj: Labelled, name: Hashable) -> pyproj.CRS:
    variables = variables_of(obj)
    axis_units = (
        units.canonical(own.attrs.get("units")) for key, own in variables.items() if _is_projected_x(key, own)
    )
    try:
        return crs_from(variables[name].attrs, next(axis_units, None))
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise KrigError(
            f"The grid mapping {name!r} cannot be read ({cause}). Set the CRS with .krig.locate(crs=...)."
        ) from error


def _is_projected_x(name: Hashable, variable: xr.Variable) -> bool:
    attributes = variable.attrs
    marked = attributes.get("axis") == "X" or attributes.get(CHOSEN) == "x" or str(name).lower() in ("x", "easting")
    return str(attributes.get("standard_name", "projection_x" if marked else "")).startswith("projection_x")


def mapping_variable(crs: pyproj.CRS, own: xr.Variable | None = None, axis_unit: str | None = None) -> xr.Variable:
    """A scalar that describes `crs`: from the object's `own` mapping, if it has one, and with WKT."""
    if own is None:
        attributes = parameters_of(crs)
    else:
        attributes = {key: value for key, value in own.attrs.items() if key != "GeoTransform" and key[0] != "_"}
        attributes.setdefault("crs_wkt", crs.to_wkt())
        if "spatial_ref" in attributes:  # It may be in the unit of earlier axes.
            attributes["spatial_ref"] = attributes["crs_wkt"]
        if attributes.get("grid_mapping_name") == "polar_stereographic":  # As rioxarray writes it, it lacks its pole.
            attributes = parameters_of(crs) | attributes
    if any(attributes.get(key) for key in ("false_easting", "false_northing")):
        attributes |= offsets_in(
            crs, axis_unit or units.of_axis(crs.axis_info[0].unit_name, crs.axis_info[0].unit_conversion_factor)
        )
    length = units.metres(axis_unit)
    if length and crs.is_projected and abs(length / crs.axis_info[0].unit_conversion_factor - 1) > 1e-5:
        # GDAL takes the axes to be in the WKT's unit. It reads this attribute first, and pyproj the other.
        plain = horizontal(crs).to_json_dict()
        plain.pop("id", None)
        for axis in plain["coordinate_system"]["axis"]:
            axis["unit"] = {"type": "LinearUnit", "name": axis_unit, "conversion_factor": length}
        attributes["spatial_ref"] = pyproj.CRS(plain).to_wkt()
    return xr.Variable((), np.int32(0), {"long_name": "coordinate reference system"} | attributes)


def own_mapping(obj: Labelled, name: Hashable | None, crs: pyproj.CRS) -> xr.Variable | None:
    """The object's grid mapping of that name, if it describes `crs`."""
    variable = variables_of(obj).get(name)
    return variable if variable is not None and _read(obj, name) == crs else None
