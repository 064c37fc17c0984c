"""Read an object's CRS from its CF grid mapping, and build the grid mapping of a result."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.labels import AXIS_MARK, cf_reference, variables_of
from xkrig.data.cf.parameters import CRS_TEXT_ATTRIBUTES, crs_to_parameters, offsets_in_unit, parameters_to_crs
from xkrig.errors import KrigError
from xkrig.geometry import units
from xkrig.geometry.projections import horizontal_crs, parse_crs

DEFAULT_NAME = "spatial_ref"
_CRS_ATTRIBUTES = (
    "grid_mapping_name",
    *CRS_TEXT_ATTRIBUTES,
)  # A variable with any of these attributes describes a CRS.


class GridMapping(NamedTuple):
    """An object's CRS, and the variable that it came from."""

    name: Hashable | None = None  # the name of the grid mapping variable
    crs: pyproj.CRS | None = None
    lost: str | None = None  # a name that a `grid_mapping` attribute refers to, but that the object does not hold


def is_mapping(variable: xr.Variable) -> bool:
    """Whether a variable describes a CRS."""
    return variable.size == 1 and any(mark in variable.attrs for mark in _CRS_ATTRIBUTES)


def with_scalar_mappings(ds: xr.Dataset) -> xr.Dataset:
    """Make each grid mapping a scalar again, after `open_mfdataset` has repeated it along time."""
    referenced = {
        word.rstrip(":")
        for variable in ds.variables.values()
        for word in cf_reference(variable, "grid_mapping").split()
    }
    scalars = {
        name: xr.Variable((), np.int32(0), variable.attrs)
        for name, variable in ds.variables.items()
        if name in referenced and variable.ndim and variable.attrs.keys() & set(_CRS_ATTRIBUTES)
    }
    return ds.assign(scalars) if scalars else ds


def find_mapping(obj: Labelled, coordinate: Hashable | None = None) -> GridMapping:
    """Find an object's CRS by its `grid_mapping` attributes, or else by the one variable that describes a CRS.

    CF's extended syntax, "crs: x y wgs: lat lon", lists the coordinates of each grid mapping. A mapping that
    lists `coordinate` is then preferred.
    """
    variables = variables_of(obj)
    coordinates_of: dict[str, list[str]] = {}
    for data_variable in obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]:
        text = cf_reference(data_variable, "grid_mapping")
        extended_pairs = re.findall(r"([^\s:]+)\s*:((?:\s*[^\s:]+(?![^\s:]|\s*:))*)", text)
        pairs = extended_pairs or [(name, "") for name in text.split()]
        coordinates_of |= {
            name: coordinates_of.get(name, []) + coordinate_names.split() for name, coordinate_names in pairs
        }
    present: list[Hashable] = [name for name in coordinates_of if name in variables and is_mapping(variables[name])]
    names = [name for name in present if coordinate in coordinates_of[str(name)]] or present
    names = names or [name for name, variable in variables.items() if is_mapping(variable)]
    crs_by_name = {name: _parse_mapping(obj, name) for name in names}
    crs_by_name = {name: crs for name, crs in crs_by_name.items() if crs.is_projected or crs.is_derived} or crs_by_name
    if crs_by_name:
        name, crs = next(iter(crs_by_name.items()))
        if any(other != crs for other in crs_by_name.values()):
            raise KrigError(
                f"There are several different grid mappings: {list(crs_by_name)}. "
                "Select the variables that share one, or choose with .krig.locate(crs=...)."
            )
        return GridMapping(name, crs)
    for index in obj.xindexes.values():  # xvec and xproj keep the CRS on an index.
        if getattr(index, "crs", None) is not None:
            return GridMapping(None, parse_crs(index.crs))  # type: ignore[attr-defined]
    return GridMapping(lost=next(iter(coordinates_of), None))


def _parse_mapping(obj: Labelled, name: Hashable) -> pyproj.CRS:
    """Parse the CRS of the grid mapping variable `name`, given the unit of the object's projected x."""
    variables = variables_of(obj)
    axis_units = (
        units.canonical(variable.attrs.get("units"))
        for key, variable in variables.items()
        if _is_projected_x(key, variable)
    )
    try:
        return parameters_to_crs(variables[name].attrs, next(axis_units, None))
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise KrigError(
            f"The grid mapping {name!r} cannot be read ({cause}). Set the CRS with .krig.locate(crs=...)."
        ) from error


def _is_projected_x(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable is a projected x: by its standard name or, if it has none, by its axis mark or its name."""
    attributes = variable.attrs
    marked = attributes.get("axis") == "X" or attributes.get(AXIS_MARK) == "x" or str(name).lower() in ("x", "easting")
    return str(attributes.get("standard_name", "projection_x" if marked else "")).startswith("projection_x")


def make_mapping_variable(
    crs: pyproj.CRS, existing: xr.Variable | None = None, axis_unit: str | None = None
) -> xr.Variable:
    """Build a scalar grid mapping variable for `crs`, which always includes the WKT.

    The attributes of an `existing` grid mapping are kept. `axis_unit` is the unit of x and y, if not the CRS's.
    """
    if existing is None:
        attributes = crs_to_parameters(crs)
    else:
        attributes = {key: value for key, value in existing.attrs.items() if key != "GeoTransform" and key[0] != "_"}
        attributes.setdefault("crs_wkt", crs.to_wkt())
        if "spatial_ref" in attributes:  # Its WKT may still be in the unit of earlier axes.
            attributes["spatial_ref"] = attributes["crs_wkt"]
        if attributes.get("grid_mapping_name") == "polar_stereographic":  # rioxarray leaves out the pole's latitude.
            attributes = crs_to_parameters(crs) | attributes
    if any(attributes.get(key) for key in ("false_easting", "false_northing")):
        attributes |= offsets_in_unit(
            crs, axis_unit or units.crs_axis_unit(crs.axis_info[0].unit_name, crs.axis_info[0].unit_conversion_factor)
        )
    unit_in_meters = units.meters_per_unit(axis_unit)
    if unit_in_meters and crs.is_projected and abs(unit_in_meters / crs.axis_info[0].unit_conversion_factor - 1) > 1e-5:
        # GDAL takes the axes to be in the WKT's unit. It reads spatial_ref first, while pyproj reads crs_wkt.
        definition = horizontal_crs(crs).to_json_dict()
        definition.pop("id", None)
        for axis in definition["coordinate_system"]["axis"]:
            axis["unit"] = {"type": "LinearUnit", "name": axis_unit, "conversion_factor": unit_in_meters}
        attributes["spatial_ref"] = pyproj.CRS(definition).to_wkt()
    return xr.Variable((), np.int32(0), {"long_name": "coordinate reference system"} | attributes)


def matching_mapping(obj: Labelled, name: Hashable | None, crs: pyproj.CRS) -> xr.Variable | None:
    """The object's grid mapping variable `name` if it describes `crs`; otherwise None."""
    variable = variables_of(obj).get(name)
    return variable if variable is not None and _parse_mapping(obj, name) == crs else None
