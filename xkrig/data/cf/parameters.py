"""The parameters of CF's grid mappings (appendix F) as a CRS, and back. pyproj does most; this mends the rest."""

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
from xkrig.geometry.projections import horizontal

Parameters = dict[str, Any]
TEXTS = ("crs_wkt", "spatial_ref", "esri_pe_string", "epsg_code", "proj4", "proj4_params", "proj4text", "proj4string")
_OFFSETS = ("false_easting", "false_northing")
_LATITUDE = "latitude_of_projection_origin"
# CF's editions, and the programs that write it, use each of these for the others.
_SYNONYMS = (
    ("longitude_of_projection_origin", "longitude_of_central_meridian", "straight_vertical_longitude_from_pole"),
    ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian"),
)
_CONICS = ("lambert_conformal_conic", "albers_conical_equal_area")
_CENTRED = (
    *_CONICS,
    "azimuthal_equidistant",
    "lambert_azimuthal_equal_area",
    "orthographic",
    "stereographic",
    "vertical_perspective",
)
_DEGREE_MAPPINGS = ("latitude_longitude", "rotated_latitude_longitude")
_LARGEST_OFFSET = 7e7  # metres: that of the last Gauss-Krüger zone


def crs_from(attributes: Mapping[Hashable, Any], axis_unit: str | None) -> pyproj.CRS:
    """The CRS of a grid mapping whose x and y are in `axis_unit`. Warns of what its parameters leave open."""
    parameters = {str(key): _numbers(np.asarray(value).tolist()) for key, value in attributes.items()}
    crs, doubts = _crs_from(json.dumps(parameters, sort_keys=True, default=str), axis_unit)
    for doubt in doubts:
        warn(f"The grid mapping {doubt}. If that is wrong, set the CRS with .krig.locate(crs=...).")
    return crs


def parameters_of(crs: pyproj.CRS) -> Parameters:
    """The attributes that describe a CRS, with offsets in metres. Where CF cannot say the same, the WKT alone."""
    return dict(_parameters_of(crs.to_wkt()))


def satellite_height(crs: pyproj.CRS) -> float | None:
    """Of a geostationary view, the metres that a radian of scan angle stands for. Otherwise None."""
    conversion = horizontal(crs).coordinate_operation
    if conversion is None or "Geostationary" not in conversion.method_name:
        return None
    return next(
        float(own.value) * own.unit_conversion_factor for own in conversion.params if "height" in own.name.lower()
    )


def offsets_in(crs: pyproj.CRS, axis_unit: str | None) -> dict[str, float]:
    """The false easting and northing in the axes' unit, as CF wants them."""
    parameters = parameters_of(crs)
    length = _axis_length(axis_unit, parameters)
    return {key: float(f"{parameters[key] / length:.14g}") for key in _OFFSETS if key in parameters}


def _axis_length(axis_unit: str | None, parameters: Parameters) -> float:
    if parameters.get("grid_mapping_name") == "geostationary" and (angle := units.degrees(axis_unit)):
        return math.radians(angle) * parameters["perspective_point_height"]
    return units.metres(axis_unit) or 1.0


def _numbers(value: object) -> object:
    """Numbers that were stored as text, or as a list of one."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            value = [float(word) for word in value.replace(",", " ").split()] or value
    return value[0] if isinstance(value, list) and len(value) == 1 else value


@functools.lru_cache(maxsize=32)
def _crs_from(text: str, axis_unit: str | None) -> tuple[pyproj.CRS, tuple[str, ...]]:
    parameters, doubts = json.loads(text), list[str]()
    stated = [
        parameters[key] for key in (TEXTS[:2] if "grid_mapping_name" in parameters else TEXTS) if key in parameters
    ]
    if stated:
        crs = pyproj.CRS.from_user_input(int(stated[0]) if isinstance(stated[0], float) else stated[0])
    else:
        _mend_earth(parameters, doubts)
        if parameters["grid_mapping_name"] not in _DEGREE_MAPPINGS:
            _mend_projection(parameters, doubts)
            _mend_offsets(parameters, _axis_length(axis_unit, parameters), doubts)
        crs = pyproj.CRS.from_cf(parameters)
        if parameters["grid_mapping_name"] == "oblique_mercator":
            crs = _rectified(crs, parameters, doubts)
    return pyproj.CRS.from_wkt(crs.to_wkt()), tuple(doubts)  # Through WKT, so that it is equal once it is saved.


def _mend_earth(parameters: Parameters, doubts: list[str]) -> None:
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if 6000 < parameters.get(key, 0) < 7000:
            doubts.append(f"has {key} = {parameters[key]:g}, which is taken to be in km")
            parameters[key] *= 1000
    if "semi_major_axis" in parameters and not (
        parameters.get("inverse_flattening") or parameters.get("semi_minor_axis")
    ):
        parameters.pop("inverse_flattening", None)
        parameters["earth_radius"] = parameters.pop("semi_major_axis")


def _mend_projection(parameters: Parameters, doubts: list[str]) -> None:
    name, parallel = parameters["grid_mapping_name"], parameters.get("standard_parallel")
    for synonyms in _SYNONYMS:
        if given := [parameters[key] for key in synonyms if key in parameters]:
            parameters.update({key: given[0] for key in synonyms if key not in parameters})
    needed = [_SYNONYMS[0][0], *([_LATITUDE] if name in _CENTRED else [])]
    tangent = name in _CONICS and isinstance(parallel, int | float)
    if tangent and name == "lambert_conformal_conic":
        parameters.setdefault(_LATITUDE, parallel)
    doubts += [f"has no {key}, which is taken as 0" for key in needed if key not in parameters]
    # With one parallel, pyproj moves Lambert's origin onto it, and gives Albers the equator as a second.
    if tangent and (name != "lambert_conformal_conic" or parameters[_LATITUDE] != parallel):
        parameters["standard_parallel"] = [parallel, parallel]
    if name == "polar_stereographic" and parallel is not None and _LATITUDE in parameters:
        parameters["standard_parallel"] = math.copysign(parallel, parameters[_LATITUDE])
    cylinder = name in ("mercator", "lambert_cylindrical_equal_area")
    if cylinder and parallel and parameters.pop(_SYNONYMS[1][0], 1) != 1:
        doubts.append("has both a standard_parallel and a scale factor, and the parallel is used")


def _mend_offsets(parameters: Parameters, length: float, doubts: list[str]) -> None:
    if any(abs(parameters.get(key, 0)) * length > _LARGEST_OFFSET for key in _OFFSETS) and length > 1:
        doubts.append("has a false easting or northing that is too large for its axes' unit, and is taken as metres")
    else:
        parameters.update({key: parameters[key] * length for key in _OFFSETS if key in parameters})


def _rectified(crs: pyproj.CRS, parameters: Parameters, doubts: list[str]) -> pyproj.CRS:
    """An oblique Mercator grid with y to the north at its centre, as in PROJ. pyproj lays y along the central line."""
    angle = parameters["rectified_grid_angle" if "rectified_grid_angle" in parameters else "azimuth_of_central_line"]
    if angle and "rectified_grid_angle" not in parameters:
        doubts.append("does not say how its oblique grid is turned, and y is taken to point north at its centre")
    wkt = re.sub(r'(?<="Angle from Rectified to Skew Grid",)[^,]*', repr(float(angle)), crs.to_wkt())
    return pyproj.CRS.from_wkt(wkt)


@functools.lru_cache(maxsize=32)
def _parameters_of(wkt: str) -> Parameters:
    crs = pyproj.CRS.from_wkt(wkt)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About parameters that CF lacks; the WKT has them.
        parameters = {key: value for key, value in crs.to_cf().items() if value is not None}
    name = parameters.get("grid_mapping_name")
    if name is None or not horizontal(crs).is_projected:
        return parameters
    if name == "polar_stereographic" and "standard_parallel" in parameters:
        parameters[_LATITUDE] = math.copysign(90.0, parameters["standard_parallel"])
    elif name == "lambert_conformal_conic":
        parameters.setdefault(_LATITUDE, parameters["standard_parallel"])
    elif name == "mercator" and _SYNONYMS[1][0] in parameters:  # CF takes the one or the other.
        parameters.pop("standard_parallel", None)
    conversion = horizontal(crs).coordinate_operation
    for own in conversion.params if conversion else ():
        for key, word in zip(_OFFSETS, ("easting", "northing"), strict=True):
            if word in own.name.lower():
                parameters[key] = float(own.value) * own.unit_conversion_factor
        if "rectified" in own.name.lower():
            parameters["rectified_grid_angle"] = own.value
    return parameters if _says_the_same(parameters, horizontal(crs)) else {"crs_wkt": parameters["crs_wkt"]}


def _says_the_same(parameters: Parameters, crs: pyproj.CRS) -> bool:
    """Whether the parameters alone put a point where the CRS does. Grads, and a scaled Lambert cone, do not."""
    bare = {key: value for key, value in parameters.items() if key not in ("crs_wkt", "towgs84")}
    point = np.array([bare.get(key, 0.0) for key in _OFFSETS]) + np.array([2e5, 1e5])
    try:
        rebuilt = horizontal(_crs_from(json.dumps(bare), None)[0])
        degrees = pyproj.Proj(crs, preserve_units=False)(point[0], point[1], inverse=True)
        return bool(np.allclose(pyproj.Proj(rebuilt)(*degrees), point, rtol=0, atol=1))
    except (pyproj.exceptions.ProjError, KeyError, ValueError):
        return False
