"""Recognise which variables are x and y, by a table of rules."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf import grid_mappings as mappings
from xkrig.data.cf.labels import AXIS_MARK, bounds_names, cf_reference, variables_of
from xkrig.geometry.projections import horizontal_crs
from xkrig.geometry.space import Space


class Rule(NamedTuple):
    """How to recognise one coordinate: by its standard name or units, then by `axis`, then by the variable's name."""

    standard_name: str
    units: str  # a regular expression for the `units` attribute; "" matches nothing
    axis: str  # the value of the `axis` attribute; "" matches nothing
    names: str  # a regular expression for the variable's name, in any letter case


# The rules for x and for y, by kind of coordinate.
RULES = {
    "geographic": (
        Rule("longitude", r"degrees?[_ ]?(e|east)", "", r"lon|long|longitude|lng|nav_lon|xlong"),
        Rule("latitude", r"degrees?[_ ]?(n|north)", "", r"lat|latitude|nav_lat|xlat"),
    ),
    "rotated": (Rule("grid_longitude", "", "", "rlon"), Rule("grid_latitude", "", "", "rlat")),
    "projected": (
        Rule("projection_x_coordinate", "", "X", "x|easting"),
        Rule("projection_y_coordinate", "", "Y", "y|northing"),
    ),
}


# The CF units of x and y, for the kinds of coordinate that are angles.
ANGULAR_UNITS = {"geographic": ("degrees_east", "degrees_north"), "rotated": ("degrees", "degrees")}


def attributes_match(variable: xr.Variable, rule: Rule) -> bool:
    """Whether a variable's standard name or units match a rule."""
    if str(variable.attrs.get("standard_name")).replace("_angular", "") == rule.standard_name:
        return True
    return bool(rule.units and re.fullmatch(rule.units, str(variable.attrs.get("units")), re.IGNORECASE))


def kind_of(name: Hashable, variable: xr.Variable) -> str | None:
    """The kind of a coordinate, as a key of `RULES`, from its attributes or else its name. None if no rule matches."""
    by_attributes = (kind for kind, rules in RULES.items() if any(attributes_match(variable, rule) for rule in rules))
    by_name = (
        kind
        for kind, rules in RULES.items()
        if any(re.fullmatch(rule.names, str(name), re.IGNORECASE) for rule in rules)
    )
    return next(by_attributes, None) or next(by_name, None)


def coordinate_kind(name: str, axis: str) -> str | None:
    """The kind of coordinate, as a key of `RULES`, whose `axis` ("x" or "y") usually has this name; or None."""
    rules = {kind: pair["xy".index(axis)] for kind, pair in RULES.items()}
    return next((kind for kind, rule in rules.items() if re.fullmatch(rule.names, name, re.IGNORECASE)), None)


def xy_candidates_of(obj: Labelled, kind: str) -> list[list[Hashable]]:
    """Two lists: the names of the variables that best match the x, and the y, of one kind of coordinate."""
    variables = variables_of(obj)
    auxiliary = bounds_names(obj)
    auxiliary |= {
        word for variable in variables.values() for word in cf_reference(variable, "node_coordinates").split()
    }
    usable = {
        name: variable
        for name, variable in variables.items()
        if name not in auxiliary and (kind_of(name, variable) or "projected") == kind
    }
    candidates = []
    for rule in RULES[kind]:
        by_name = [name for name in usable if re.fullmatch(rule.names, str(name), re.IGNORECASE)]
        by_attributes = [name for name, variable in usable.items() if attributes_match(variable, rule)]
        by_axis = [name for name, variable in usable.items() if rule.axis and variable.attrs.get("axis") == rule.axis]
        best = by_attributes or by_axis or by_name
        best = [name for name in best if name in obj.coords] or best
        candidates.append([name for name in best if name in by_name] or best)
    return candidates


def marked_as(obj: Labelled, axis: str) -> list[Hashable]:
    """The names of the variables that `locate` has marked as `axis`: "x", "y", "vertical" or "time"."""
    return [name for name, variable in variables_of(obj).items() if variable.attrs.get(AXIS_MARK) == axis]


def horizontal_names(obj: Labelled, mapping: mappings.GridMapping, prefer_degrees: bool) -> list[list[Hashable]]:
    """Two lists: the candidate names for x and for y. Those marked by `locate` win, then those that suit the CRS."""
    if marked_as(obj, "x"):
        return [marked_as(obj, "x"), marked_as(obj, "y")]
    variables = variables_of(obj)
    candidates = {kind: xy_candidates_of(obj, kind) for kind in RULES}
    lon_lat = candidates["geographic"]
    native = candidates["rotated"] if all(candidates["rotated"]) else candidates["projected"]
    if not all(lon_lat):
        return native if all(native) or not any(lon_lat) else lon_lat
    if not all(native):
        return lon_lat
    if mapping.crs is not None:
        map_crs = horizontal_crs(mapping.crs)
        return lon_lat if map_crs.is_geographic and not map_crs.is_derived else native
    # Without a CRS, x and y still win unless they once had one, or only number a grid's rows and columns.
    x = variables[native[0][0]]
    had_crs = mapping.lost or native is candidates["rotated"] or attributes_match(x, RULES["projected"][0])
    return lon_lat if prefer_degrees or had_crs or variables[lon_lat[0][0]].ndim > x.ndim else native


def axis_attributes(space: Space, position: int) -> dict[str, str]:
    """The CF attributes of x (`position` 0) or y (1)."""
    attributes = {"axis": "XY"[position]}
    if space.geographic:
        kind = "rotated" if space.rotated else "geographic"
        return attributes | {
            "standard_name": RULES[kind][position].standard_name,
            "units": ANGULAR_UNITS[kind][position],
        }
    if space.crs is not None:
        attributes["standard_name"] = RULES["projected"][position].standard_name
    return attributes | ({"units": space.axis_unit} if space.axis_unit else {})
