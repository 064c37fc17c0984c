"""Which variables are x and y, by a table of rules."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf import grid_mappings as mappings
from xkrig.data.cf.labels import CHOSEN, bounds_names, pointer, variables_of
from xkrig.geometry.projections import horizontal
from xkrig.geometry.space import Space


class Rule(NamedTuple):
    """How one kind of coordinate is recognised, by the first of these that matches anything."""

    standard_name: str
    units: str  # a pattern
    axis: str
    names: str  # a pattern, in any letter case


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


ANGULAR = {"geographic": ("degrees_east", "degrees_north"), "rotated": ("degrees", "degrees")}


def says(variable: xr.Variable, rule: Rule) -> bool:
    """Whether a variable's attributes say that it is the coordinate of a rule."""
    if str(variable.attrs.get("standard_name")).replace("_angular", "") == rule.standard_name:
        return True
    return bool(rule.units and re.fullmatch(rule.units, str(variable.attrs.get("units")), re.IGNORECASE))


def kind_of(name: Hashable, variable: xr.Variable) -> str | None:
    """What a variable's attributes, or else its name, say that it is."""
    by_attributes = (kind for kind, rules in RULES.items() if any(says(variable, rule) for rule in rules))
    by_name = (
        kind for kind, rules in RULES.items() if any(re.fullmatch(r.names, str(name), re.IGNORECASE) for r in rules)
    )
    return next(by_attributes, None) or next(by_name, None)


def coordinate_kind(name: str, axis: str) -> str | None:
    """What kind of coordinate has this usual name for the axis "x" or "y", if any."""
    rules = {kind: pair["xy".index(axis)] for kind, pair in RULES.items()}
    return next((kind for kind, rule in rules.items() if re.fullmatch(rule.names, name, re.IGNORECASE)), None)


def candidates_of(obj: Labelled, kind: str) -> list[list[Hashable]]:
    """The best candidates for x and for y."""
    variables = variables_of(obj)
    auxiliary = bounds_names(obj)
    auxiliary |= {word for v in variables.values() for word in pointer(v, "node_coordinates").split()}
    usable = {
        name: variable
        for name, variable in variables.items()
        if name not in auxiliary and (kind_of(name, variable) or "projected") == kind
    }
    found = []
    for rule in RULES[kind]:
        by_name = [name for name in usable if re.fullmatch(rule.names, str(name), re.IGNORECASE)]
        by_attributes = [name for name, variable in usable.items() if says(variable, rule)]
        by_axis = [name for name, v in usable.items() if rule.axis and v.attrs.get("axis") == rule.axis]
        best = by_attributes or by_axis or by_name
        best = [name for name in best if name in obj.coords] or best
        found.append([name for name in best if name in by_name] or best)
    return found


def chosen(obj: Labelled, axis: str) -> list[Hashable]:
    """The variables that `locate` has marked as "x", "y", "vertical" or "time"."""
    return [name for name, variable in variables_of(obj).items() if variable.attrs.get(CHOSEN) == axis]


def horizontal_names(obj: Labelled, mapping: mappings.Mapping, prefer_degrees: bool) -> list[list[Hashable]]:
    """The candidates for x and for y, of the kind that suits the CRS."""
    if chosen(obj, "x"):
        return [chosen(obj, "x"), chosen(obj, "y")]
    variables, found = variables_of(obj), {kind: candidates_of(obj, kind) for kind in RULES}
    degrees, native = found["geographic"], found["rotated"] if all(found["rotated"]) else found["projected"]
    if not all(degrees):
        return native if all(native) or not any(degrees) else degrees
    if not all(native):
        return degrees
    if mapping.crs is not None:
        flat = horizontal(mapping.crs)
        return degrees if flat.is_geographic and not flat.is_derived else native
    # Without a CRS, x and y still win unless they once had one, or only number a grid's rows and columns.
    x = variables[native[0][0]]
    had_crs = mapping.lost or native is found["rotated"] or says(x, RULES["projected"][0])
    return degrees if prefer_degrees or had_crs or variables[degrees[0][0]].ndim > x.ndim else native


def axis_attributes(space: Space, position: int) -> dict[str, str]:
    """The CF attributes of x (`position` 0) or y (1)."""
    attributes = {"axis": "XY"[position]}
    if space.geographic:
        kind = "rotated" if space.rotated else "geographic"
        return attributes | {"standard_name": RULES[kind][position].standard_name, "units": ANGULAR[kind][position]}
    if space.crs is not None:
        attributes["standard_name"] = RULES["projected"][position].standard_name
    return attributes | ({"units": space.axis_unit} if space.axis_unit else {})
