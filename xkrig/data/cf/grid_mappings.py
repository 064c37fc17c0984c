"""Read and write a CRS as a CF grid mapping. No other module touches that metadata."""

import functools
import json
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pyproj
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.errors import KrigError
from xkrig.geometry import units
from xkrig.geometry.projections import horizontal, parse

DEFAULT_NAME = "spatial_ref"
_MARKS = ("crs_wkt", "grid_mapping_name", "spatial_ref")


class Mapping(NamedTuple):
    """What an object says of its CRS."""

    name: Hashable | None = None  # the variable that holds it
    crs: pyproj.CRS | None = None
    lost: str | None = None  # the name in a pointer that leads nowhere


def variables_of(obj: Labelled) -> dict[Hashable, xr.Variable]:
    """The variables that an object holds by name, a DataArray's own values aside."""
    return dict(obj.variables) if isinstance(obj, xr.Dataset) else dict(obj.coords.variables)


def pointer(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """A CF reference to other variables. xarray keeps it in attrs or in encoding."""
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "")


def is_mapping(variable: xr.Variable) -> bool:
    """Whether a variable describes a CRS."""
    return variable.size == 1 and any(mark in variable.attrs for mark in _MARKS)


def find_mapping(obj: Labelled) -> Mapping:
    """Follow the `grid_mapping` pointers, or else take the one variable that describes a CRS."""
    variables = variables_of(obj)
    holders = obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]
    named: list[str] = []
    for words in (pointer(holder, "grid_mapping").replace(":", ": ").split() for holder in holders):
        named += [word[:-1] for word in words if word.endswith(":")] or words
    present: list[Hashable] = [
        name for name in dict.fromkeys(named) if name in variables and is_mapping(variables[name])
    ]
    names = present or [name for name, variable in variables.items() if is_mapping(variable)]
    found = {name: _read(name, variables[name]) for name in names}
    # The long syntax pairs a projection for x and y with a geographic CRS for longitude and latitude.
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
    return Mapping(lost=named[0] if named else None)


def _read(name: Hashable, variable: xr.Variable) -> pyproj.CRS:
    attributes = {key: np.asarray(value).tolist() for key, value in variable.attrs.items()}
    try:
        return _from_cf(json.dumps(attributes, sort_keys=True, default=str))
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        raise KrigError(
            f"The grid mapping {name!r} cannot be read ({error}). Set the CRS with .krig.locate(crs=...)."
        ) from error


@functools.lru_cache(maxsize=32)
def _from_cf(attributes: str) -> pyproj.CRS:
    # Through WKT, so that the CRS is equal before and after it is saved.
    return pyproj.CRS.from_wkt(pyproj.CRS.from_cf(json.loads(attributes)).to_wkt())


def mapping_variable(crs: pyproj.CRS, own: xr.Variable | None = None, axis_unit: str | None = None) -> xr.Variable:
    """A scalar that describes `crs`: from the object's `own` mapping, if it has one, and with WKT."""
    if own is None:
        attributes = dict(_to_cf(crs.to_wkt()))
    else:
        attributes = {key: value for key, value in own.attrs.items() if key != "GeoTransform" and key[0] != "_"}
        attributes.setdefault("crs_wkt", crs.to_wkt())
    length = units.metres(axis_unit)
    if length and crs.is_projected and abs(length / crs.axis_info[0].unit_conversion_factor - 1) > 1e-5:
        # GDAL takes the axes to be in the WKT's unit. It reads this attribute first, and pyproj the other.
        plain = horizontal(crs).to_json_dict()
        plain.pop("id", None)
        for axis in plain["coordinate_system"]["axis"]:
            axis["unit"] = {"type": "LinearUnit", "name": axis_unit, "conversion_factor": length}
        attributes["spatial_ref"] = pyproj.CRS(plain).to_wkt()
    return xr.Variable((), np.int32(0), {"long_name": "coordinate reference system"} | attributes)


@functools.lru_cache(maxsize=32)
def _to_cf(text: str) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About parameters that CF lacks; the WKT has them.
        attributes = pyproj.CRS.from_wkt(text).to_cf()
    return {key: value for key, value in attributes.items() if value is not None}


def own_mapping(obj: Labelled, name: Hashable | None, crs: pyproj.CRS) -> xr.Variable | None:
    """The object's grid mapping of that name, if it describes `crs`."""
    variable = variables_of(obj).get(name)
    return variable if variable is not None and _read(name, variable) == crs else None
