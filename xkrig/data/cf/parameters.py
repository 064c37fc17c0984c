"""Convert between a CRS and the parameters of a CF grid mapping (appendix F), correcting pyproj where it is needed."""

import contextlib
import functools
import json
import math
import re
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pyproj

from xkrig.errors import warn
from xkrig.geometry import units
from xkrig.geometry.projections import horizontal_crs

Parameters = dict[str, Any]
# The attributes that may hold a whole CRS as text, in order of preference.
CRS_TEXT_ATTRIBUTES = (
    "crs_wkt",
    "spatial_ref",
    "esri_pe_string",
    "epsg_code",
    "proj4",
    "proj4_params",
    "proj4text",
    "proj4string",
)
_OFFSETS = ("false_easting", "false_northing")
_LATITUDE = "latitude_of_projection_origin"
# Editions of CF, and programs that write it, use the names within each group interchangeably.
_SYNONYMS = (
    ("longitude_of_projection_origin", "longitude_of_central_meridian", "straight_vertical_longitude_from_pole"),
    ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian"),
)
_CONICS = ("lambert_conformal_conic", "albers_conical_equal_area")
# The projections that need a latitude of origin.
_CENTERED = (
    *_CONICS,
    "azimuthal_equidistant",
    "lambert_azimuthal_equal_area",
    "orthographic",
    "stereographic",
    "vertical_perspective",
)
_DEGREE_MAPPINGS = ("latitude_longitude", "rotated_latitude_longitude")
_MAX_OFFSET = 7e7  # The largest plausible false easting in metres: that of the last Gauss-Krüger zone.


def parameters_to_crs(attributes: Mapping[Hashable, Any], axis_unit: str | None) -> pyproj.CRS:
    """Parse the attributes of a grid mapping whose x and y are in `axis_unit`. Warns of each assumption it makes."""
    parameters = {str(key): _parse_numbers(np.asarray(value).tolist()) for key, value in attributes.items()}
    crs, assumptions = _cached_crs(json.dumps(parameters, sort_keys=True, default=str), axis_unit)
    for assumption in assumptions:
        warn(f"The grid mapping {assumption}. If that is wrong, set the CRS with .krig.locate(crs=...).")
    return crs


def crs_to_parameters(crs: pyproj.CRS) -> Parameters:
    """The CF attributes that describe a CRS, with offsets in metres. If CF cannot express the CRS, only its WKT."""
    return dict(_cached_parameters(crs.to_wkt()))


def satellite_height(crs: pyproj.CRS) -> float | None:
    """The satellite's height in a geostationary projection, which is the metres per radian of scan angle; or None."""
    conversion = horizontal_crs(crs).coordinate_operation
    if conversion is None or "Geostationary" not in conversion.method_name:
        return None
    return next(
        float(parameter.value) * parameter.unit_conversion_factor
        for parameter in conversion.params
        if "height" in parameter.name.lower()
    )


def offsets_in_unit(crs: pyproj.CRS, axis_unit: str | None) -> dict[str, float]:
    """The false easting and northing of a CRS in `axis_unit`, since CF wants them in the unit of x and y."""
    parameters = crs_to_parameters(crs)
    length = _unit_in_meters(axis_unit, parameters)
    return {key: float(f"{parameters[key] / length:.14g}") for key in _OFFSETS if key in parameters}


def _unit_in_meters(axis_unit: str | None, parameters: Parameters) -> float:
    """The length of one unit of x and y in metres."""
    if parameters.get("grid_mapping_name") == "geostationary" and (angle := units.degrees_per_unit(axis_unit)):
        return math.radians(angle) * parameters["perspective_point_height"]
    return units.meters_per_unit(axis_unit) or 1.0


def _parse_numbers(value: object) -> object:
    """Parse numbers that were stored as text, and unwrap a list of one. Other values stay as they are."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            value = [float(word) for word in value.replace(",", " ").split()] or value
    return value[0] if isinstance(value, list) and len(value) == 1 else value


@functools.lru_cache(maxsize=32)
def _cached_crs(parameters_json: str, axis_unit: str | None) -> tuple[pyproj.CRS, tuple[str, ...]]:
    """Build a CRS from grid mapping parameters, given as JSON for caching. Also returns the assumptions made."""
    parameters = json.loads(parameters_json)
    assumptions: list[str] = []
    crs_texts = [
        parameters[key]
        for key in (CRS_TEXT_ATTRIBUTES[:2] if "grid_mapping_name" in parameters else CRS_TEXT_ATTRIBUTES)
        if key in parameters
    ]
    if crs_texts:
        crs = pyproj.CRS.from_user_input(int(crs_texts[0]) if isinstance(crs_texts[0], float) else crs_texts[0])
    else:
        _fix_ellipsoid(parameters, assumptions)
        if parameters["grid_mapping_name"] not in _DEGREE_MAPPINGS:
            _fix_projection(parameters, assumptions)
            _fix_offsets(parameters, _unit_in_meters(axis_unit, parameters), assumptions)
        crs = pyproj.CRS.from_cf(parameters)
        if parameters["grid_mapping_name"] == "oblique_mercator":
            crs = _rectify_oblique_mercator(crs, parameters, assumptions)
    # The round trip through WKT makes the CRS compare equal to one that was saved and read again.
    return pyproj.CRS.from_wkt(crs.to_wkt()), tuple(assumptions)


def _fix_ellipsoid(parameters: Parameters, assumptions: list[str]) -> None:
    """Correct the figure of the Earth in place: radii in km become metres, and a lone axis becomes a sphere."""
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if 6000 < parameters.get(key, 0) < 7000:
            assumptions.append(f"has {key} = {parameters[key]:g}, which is taken to be in km")
            parameters[key] *= 1000
    if "semi_major_axis" in parameters and not (
        parameters.get("inverse_flattening") or parameters.get("semi_minor_axis")
    ):
        parameters.pop("inverse_flattening", None)
        parameters["earth_radius"] = parameters.pop("semi_major_axis")


def _fix_projection(parameters: Parameters, assumptions: list[str]) -> None:
    """Fill in synonyms and defaults in place, and settle parameters that conflict or that pyproj misreads."""
    name = parameters["grid_mapping_name"]
    parallel = parameters.get("standard_parallel")
    for synonyms in _SYNONYMS:
        if synonym_values := [parameters[key] for key in synonyms if key in parameters]:
            parameters.update({key: synonym_values[0] for key in synonyms if key not in parameters})
    required = [_SYNONYMS[0][0], *([_LATITUDE] if name in _CENTERED else [])]
    tangent = name in _CONICS and isinstance(parallel, int | float)
    if tangent and name == "lambert_conformal_conic":
        parameters.setdefault(_LATITUDE, parallel)
    assumptions += [f"has no {key}, which is taken as 0" for key in required if key not in parameters]
    # With one parallel, pyproj moves Lambert's origin onto it, and gives Albers the equator as a second.
    if tangent and (name != "lambert_conformal_conic" or parameters[_LATITUDE] != parallel):
        parameters["standard_parallel"] = [parallel, parallel]
    if name == "polar_stereographic" and parallel is not None and _LATITUDE in parameters:
        parameters["standard_parallel"] = math.copysign(parallel, parameters[_LATITUDE])
    cylinder = name in ("mercator", "lambert_cylindrical_equal_area")
    if cylinder and parallel and parameters.pop(_SYNONYMS[1][0], 1) != 1:
        assumptions.append("has both a standard_parallel and a scale factor, and the parallel is used")


def _fix_offsets(parameters: Parameters, length: float, assumptions: list[str]) -> None:
    """Convert the false easting and northing to metres in place, from a unit that is `length` metres long."""
    if any(abs(parameters.get(key, 0)) * length > _MAX_OFFSET for key in _OFFSETS) and length > 1:
        assumptions.append(
            "has a false easting or northing that is too large for its axes' unit, and is taken as metres"
        )
    else:
        parameters.update({key: parameters[key] * length for key in _OFFSETS if key in parameters})


def _rectify_oblique_mercator(crs: pyproj.CRS, parameters: Parameters, assumptions: list[str]) -> pyproj.CRS:
    """Rotate an oblique Mercator CRS by its rectified grid angle, or else so that y points north at its centre.

    That default is PROJ's, whereas pyproj lays y along the central line.
    """
    angle = parameters["rectified_grid_angle" if "rectified_grid_angle" in parameters else "azimuth_of_central_line"]
    if angle and "rectified_grid_angle" not in parameters:
        assumptions.append("does not say how its oblique grid is turned, and y is taken to point north at its centre")
    wkt = re.sub(r'(?<="Angle from Rectified to Skew Grid",)[^,]*', repr(float(angle)), crs.to_wkt())
    return pyproj.CRS.from_wkt(wkt)


@functools.lru_cache(maxsize=32)
def _cached_parameters(wkt: str) -> Parameters:
    """Do the work of `crs_to_parameters`, for a CRS that is given as WKT for caching."""
    crs = pyproj.CRS.from_wkt(wkt)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pyproj warns of parameters that CF lacks, but the WKT keeps them.
        parameters = {key: value for key, value in crs.to_cf().items() if value is not None}
    name = parameters.get("grid_mapping_name")
    if name is None or not horizontal_crs(crs).is_projected:
        return parameters
    if name == "polar_stereographic" and "standard_parallel" in parameters:
        parameters[_LATITUDE] = math.copysign(90.0, parameters["standard_parallel"])
    elif name == "lambert_conformal_conic":
        parameters.setdefault(_LATITUDE, parameters["standard_parallel"])
    elif name == "mercator" and _SYNONYMS[1][0] in parameters:  # CF takes a scale factor or a parallel, not both.
        parameters.pop("standard_parallel", None)
    conversion = horizontal_crs(crs).coordinate_operation
    for parameter in conversion.params if conversion else ():
        for key, word in zip(_OFFSETS, ("easting", "northing"), strict=True):
            if word in parameter.name.lower():
                parameters[key] = float(parameter.value) * parameter.unit_conversion_factor
        if "rectified" in parameter.name.lower():
            parameters["rectified_grid_angle"] = parameter.value
    return parameters if _parameters_match_crs(parameters, horizontal_crs(crs)) else {"crs_wkt": parameters["crs_wkt"]}


def _parameters_match_crs(parameters: Parameters, crs: pyproj.CRS) -> bool:
    """Whether the parameters, without the WKT, project a test point as the CRS does.

    They do not for a CRS in grads, or for a Lambert cone with a scale factor.
    """
    without_wkt = {key: value for key, value in parameters.items() if key not in ("crs_wkt", "towgs84")}
    point = np.array([without_wkt.get(key, 0.0) for key in _OFFSETS]) + np.array([2e5, 1e5])
    try:
        rebuilt = horizontal_crs(_cached_crs(json.dumps(without_wkt), None)[0])
        degrees = pyproj.Proj(crs, preserve_units=False)(point[0], point[1], inverse=True)
        return bool(np.allclose(pyproj.Proj(rebuilt)(*degrees), point, rtol=0, atol=1))
    except (pyproj.exceptions.ProjError, KeyError, ValueError):
        return False
