"""Find an object's coordinates and CRS, or mark them."""

import dataclasses
import re
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeVar, cast

import pyproj
import xarray as xr

from xkrig.aliases import CRSLike, Labelled
from xkrig.data.cf import grid_mappings as mappings
from xkrig.data.cf.grid_mappings import variables_of
from xkrig.data.cf.stations import as_plain_points
from xkrig.data.sources import keeps_sources
from xkrig.errors import KrigError, warn
from xkrig.geometry import units
from xkrig.geometry.projections import horizontal, parse, wgs84
from xkrig.geometry.space import Space, check_degrees

Object = TypeVar("Object", bound=xr.DataArray | xr.Dataset)
# CF cannot say which of several valid coordinates was chosen, or that a vertical is to count.
CHOSEN = "xkrig_axis"


class Rule(NamedTuple):
    """How one kind of coordinate is recognised, by the first of these that matches anything."""

    standard_name: str
    units: str  # a pattern
    axis: str
    names: str  # a pattern, in any letter case


_RULES = {
    "geographic": (
        Rule("longitude", r"degrees?_?(e|east)", "", r"lon|long|longitude|lng|nav_lon"),
        Rule("latitude", r"degrees?_?(n|north)", "", r"lat|latitude|nav_lat"),
    ),
    "rotated": (Rule("grid_longitude", "", "", "rlon"), Rule("grid_latitude", "", "", "rlat")),
    "projected": (
        Rule("projection_x_coordinate", "", "X", "x|easting"),
        Rule("projection_y_coordinate", "", "Y", "y|northing"),
    ),
}
_DEGREES = {"geographic": ("degrees_east", "degrees_north"), "rotated": ("degrees", "degrees")}


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where an object's values lie."""

    names: tuple[Hashable, ...]  # x, then y and the vertical where they exist
    dims: tuple[Hashable, ...]  # that they span; for a grid, y before x
    space: Space
    mapping: Hashable | None  # the variable that holds the CRS
    rectilinear: bool

    def coordinates(self, obj: Labelled) -> list[xr.Variable]:
        """x, y and the vertical, each on all of `dims`, with length 1 where it does not vary."""
        variables = variables_of(obj)
        return [variables[name].to_base_variable().set_dims(self.dims) for name in self.names]


def _says(variable: xr.Variable, rule: Rule) -> bool:
    if variable.attrs.get("standard_name") == rule.standard_name:
        return True
    return bool(rule.units and re.fullmatch(rule.units, str(variable.attrs.get("units")), re.IGNORECASE))


def _kind(name: Hashable, variable: xr.Variable) -> str | None:
    """What a variable's attributes, or else its name, say that it is."""
    by_attributes = (kind for kind, rules in _RULES.items() if any(_says(variable, rule) for rule in rules))
    by_name = (
        kind for kind, rules in _RULES.items() if any(re.fullmatch(r.names, str(name), re.IGNORECASE) for r in rules)
    )
    return next(by_attributes, None) or next(by_name, None)


def coordinate_kind(name: str, axis: str) -> str | None:
    """What kind of coordinate has this usual name for the axis "x" or "y", if any."""
    rules = {kind: pair["xy".index(axis)] for kind, pair in _RULES.items()}
    return next((kind for kind, rule in rules.items() if re.fullmatch(rule.names, name, re.IGNORECASE)), None)


def _match(obj: Labelled, kind: str) -> list[list[Hashable]]:
    """The best candidates for x and for y."""
    variables = variables_of(obj)
    auxiliary = {mappings.pointer(variable, "bounds") for variable in variables.values()}
    auxiliary |= {word for v in variables.values() for word in mappings.pointer(v, "node_coordinates").split()}
    usable = {
        name: variable
        for name, variable in variables.items()
        if name not in auxiliary and (_kind(name, variable) or "projected") == kind
    }
    found = []
    for rule in _RULES[kind]:
        by_name = [name for name in usable if re.fullmatch(rule.names, str(name), re.IGNORECASE)]
        by_attributes = [name for name, variable in usable.items() if _says(variable, rule)]
        by_axis = [name for name, v in usable.items() if rule.axis and v.attrs.get("axis") == rule.axis]
        best = by_attributes or by_axis or by_name
        best = [name for name in best if name in obj.coords] or best
        found.append([name for name in best if name in by_name] or best)
    return found


def _chosen(obj: Labelled, axis: str) -> list[Hashable]:
    return [name for name, variable in variables_of(obj).items() if variable.attrs.get(CHOSEN) == axis]


def _horizontal(obj: Labelled, mapping: mappings.Mapping, prefer_degrees: bool) -> list[list[Hashable]]:
    if _chosen(obj, "x"):
        return [_chosen(obj, "x"), _chosen(obj, "y")]
    variables, found = variables_of(obj), {kind: _match(obj, kind) for kind in _RULES}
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
    had_crs = mapping.lost or native is found["rotated"] or _says(x, _RULES["projected"][0])
    return degrees if prefer_degrees or had_crs or variables[degrees[0][0]].ndim > x.ndim else native


def find_layout(obj: Labelled, subject: str = "The data", *, prefer_degrees: bool = False) -> Layout:
    """Find x, y, the vertical and the CRS. `subject` names the object in messages."""
    mapping, variables = mappings.find_mapping(obj), variables_of(obj)
    axes = [*_horizontal(obj, mapping, prefer_degrees), _chosen(obj, "vertical")]
    for axis, candidates in zip(("x", "y", "the vertical"), axes, strict=True):
        if len(candidates) > 1:
            raise KrigError(f"{subject}: {axis} could be any of {candidates}. Choose with .krig.locate(x=..., y=...).")
    kind = _kind(axes[0][0], variables[axes[0][0]]) if axes[0] else None
    if not axes[0] and "lag" in variables:
        raise KrigError(
            "This is one variable of a variogram. Use the whole Dataset, which holds its bins and settings."
        )
    if not axes[0] or (not axes[1] and (axes[2] or (kind in _DEGREES and not _chosen(obj, "x")))):
        raise KrigError(
            f"{subject}: found no {'y' if axes[0] else 'x'} coordinate among {list(variables)}. "
            "Name the coordinates with .krig.locate(x=..., y=...). If they are variables of a Dataset, "
            "call .krig.locate() on it before you select from it."
        )
    names = tuple(candidates[0] for candidates in axes if candidates)
    for name in names:
        if variables[name].dtype.kind not in "fiu":
            raise KrigError(
                f"{subject}: the coordinate {name!r} has type {variables[name].dtype}. Convert it to numbers."
            )
    space = _space([variables[name] for name in names], kind if axes[1] else None, mapping.crs, subject)
    if space.crs is None and mapping.lost:
        warn(
            f"{subject} points to the grid mapping {mapping.lost!r}, which it does not hold, so its CRS is unknown. "
            'Open the file with decode_coords="all", or use the Dataset accessor (ds.krig).'
        )
    spans = [variables[name].dims for name in names]
    rectilinear = all(len(span) == 1 for span in spans) and len(set(spans)) == len(spans)
    dims = tuple(dict.fromkeys(dim for span in spans[::-1] for dim in span))
    for dim in dims if len(dims) > 1 else ():
        if str(dim).lower() == "time" or (dim in variables and variables[dim].dtype.kind == "M"):
            warn(
                f"{subject}: x and y vary along {dim!r}, so all its steps count as places of one map. To carry it "
                "through, give them one position each, as with "
                f".assign_coords({names[0]}=obj.{names[0]}.isel({dim}=0, drop=True))."
            )
    return Layout(names, dims, space, mapping.name, rectilinear)


def _space(axes: list[xr.Variable], kind: str | None, crs: pyproj.CRS | None, subject: str) -> Space:
    if kind == "geographic":
        flat = None if crs is None else horizontal(crs)
        if flat is None or flat.is_derived or not flat.is_geographic:
            base = flat and (flat.source_crs if flat.is_geographic else flat.geodetic_crs)
            crs = base or wgs84()
    geographic = len(axes) > 1 and (kind == "rotated" if crs is None else crs.is_geographic)
    unit, *others = (units.canonical(axis.attrs.get("units")) for axis in axes[:2])
    if geographic and str(unit).lower().startswith("rad"):
        raise KrigError(
            f"{subject}: longitude and latitude are in radians. Convert them with np.degrees, and set their units."
        )
    if not geographic and unit and others and others[0] not in (None, unit):
        raise KrigError(f"{subject}: x is in {unit!r} but y is in {others[0]!r}. Convert them to one unit.")
    if unit is None and crs is not None and not crs.is_geographic:
        unit = units.canonical(crs.axis_info[0].unit_name)
    vertical = axes[2].attrs if len(axes) > 2 else {}
    vertical_unit = units.canonical(vertical.get("units"))
    if geographic and vertical_unit and units.metres(vertical_unit) is None:
        raise KrigError(
            f"{subject}: with longitude and latitude the vertical is a height, but it is in {vertical_unit!r}. "
            "Convert it to metres, or leave out vertical= to treat each level on its own."
        )
    downward = (
        str(vertical.get("positive", "down" if vertical.get("standard_name") == "depth" else "")).lower() == "down"
    )
    return Space(crs, geographic, None if geographic else unit, len(axes), vertical_unit, downward)


def degrees_of(obj: Labelled) -> Layout | None:
    """An object's longitude and latitude, whether or not they are its x and y."""
    found = _match(obj, "geographic")
    if any(len(names) != 1 for names in found):
        return None
    names, variables = (found[0][0], found[1][0]), variables_of(obj)
    dims = tuple(dict.fromkeys(dim for name in names[::-1] for dim in variables[name].dims))
    return Layout(names, dims, Space(wgs84(), True, None, 2), None, False)


def with_coordinates(obj: Object, subject: str = "The data") -> Object:
    """The object with its coordinates and grid mapping among its coords, so that its variables keep them."""
    if not isinstance(obj, xr.DataArray | xr.Dataset):
        raise KrigError(
            f"{subject} must be an xarray Dataset or DataArray, but is a {type(obj).__name__}. "
            "Make one with xkrig.read_points(table) or xkrig.grid(...)."
        )
    obj = as_plain_points(obj)
    if isinstance(obj, xr.DataArray):
        return obj
    found = [name for kind in _RULES for names in _match(obj, kind) for name in names]
    held = [name for name, v in obj.variables.items() if (mappings.is_mapping(v) and not v.ndim) or CHOSEN in v.attrs]
    return obj.set_coords(found + held)


def axis_attributes(space: Space, position: int) -> dict[str, str]:
    """The CF attributes of x (`position` 0) or y (1)."""
    attributes = {"axis": "XY"[position]}
    if space.geographic:
        kind = "rotated" if space.rotated else "geographic"
        return attributes | {"standard_name": _RULES[kind][position].standard_name, "units": _DEGREES[kind][position]}
    if space.crs is not None:
        attributes["standard_name"] = _RULES["projected"][position].standard_name
    return attributes | ({"units": space.axis_unit} if space.axis_unit else {})


def crs_of(obj: Labelled) -> pyproj.CRS | None:
    """The CRS of an object's x and y, or None."""
    obj = with_coordinates(obj)
    mapping = mappings.find_mapping(obj)
    if all(_horizontal(obj, mapping, False)):
        return find_layout(obj).space.crs
    return mapping.crs


@keeps_sources
def locate(
    obj: Object,
    *,
    x: Hashable | None = None,
    y: Hashable | None = None,
    vertical: Hashable | None = None,
    crs: CRSLike | None = None,
) -> Object:
    """Return a copy with its coordinates and CRS marked in attributes. Nothing is reprojected.

    The marks are those of the CF conventions, so they last through selections and files.

    Args:
        obj: A Dataset or DataArray.
        x: The name of x or longitude, where it is not found by itself. Alone, it makes a 1-D profile.
        y: The name of y or latitude.
        vertical: The name of a height or depth. Giving it makes the data 3-D.
        crs: The CRS that the coordinates are in: an EPSG code, WKT, a PROJ string or a `pyproj.CRS`.

    Examples:
        >>> import xarray as xr, xkrig
        >>> z = xr.DataArray([1.0], {"E": ("n", [5e5]), "N": ("n", [52e5])}, "n")
        >>> z.krig.locate(x="E", y="N", crs=32632).krig.crs.name
        'WGS 84 / UTM zone 32N'
    """
    result = cast(Object, with_coordinates(obj).copy())
    variables = variables_of(result)
    given = {axis: name for axis, name in {"x": x, "y": y, "vertical": vertical}.items() if name is not None}
    for axis, name in given.items():
        if name not in variables or list(given.values()).count(name) > 1:
            raise KrigError(f"{axis}={name!r} must be one of {list(variables)}, and differ from the other axes.")
    if crs is not None:
        result = _with_crs(result, parse(crs), {x, y} - {None})
        variables = variables_of(result)
    if (x is None) != (y is None):  # The other is found by itself, if there is one.
        found = _horizontal(result, mappings.find_mapping(result), False)
        for axis, names in zip("xy", found, strict=True):
            if axis not in given and len(names) == 1 and names[0] not in given.values():
                given[axis] = names[0]
    for axis, name in given.items():
        for other, variable in variables.items():
            if variable.attrs.get(CHOSEN) == axis or other == name:
                variable.attrs.pop(CHOSEN, None)
            if variable.attrs.get("axis") == {"x": "X", "y": "Y"}.get(axis, "Z"):
                del variable.attrs["axis"]
        variables[name].attrs[CHOSEN] = axis
    if isinstance(result, xr.Dataset):
        result = cast(Object, result.set_coords(list(given.values())))

    layout, variables = find_layout(result), variables_of(result)
    for position, name in enumerate(layout.names):
        marks = axis_attributes(layout.space, position) if position < 2 else {"axis": "Z"}
        variables[name].attrs.update(marks)
    if crs is not None:
        _check_crs(result, layout, parse(crs))
    return result


def _with_crs(obj: Any, crs: pyproj.CRS, named: set[Hashable | None]) -> Any:
    earlier = [name for name, variable in variables_of(obj).items() if mappings.is_mapping(variable)]
    obj = obj.drop_vars(earlier).assign_coords({mappings.DEFAULT_NAME: mappings.mapping_variable(crs)})
    for holder in [obj.variables[name] for name in obj.data_vars] if isinstance(obj, xr.Dataset) else [obj]:
        holder.encoding.pop("grid_mapping", None)
        holder.attrs["grid_mapping"] = mappings.DEFAULT_NAME
    for name, variable in variables_of(obj).items():
        # What an earlier CRS made of plain x and y no longer holds.
        if earlier and (name in named or re.fullmatch("x|y", str(name), re.IGNORECASE)):
            was_angle = str(variable.attrs.get("units")).startswith("degree")
            if was_angle != crs.is_geographic:
                variable.attrs.pop("units", None)
                variable.attrs.pop("standard_name", None)
    return obj


def _check_crs(obj: Labelled, layout: Layout, crs: pyproj.CRS) -> None:
    flat = horizontal(crs)
    if layout.space.geographic and not layout.space.rotated and (flat.is_derived or not flat.is_geographic):
        raise KrigError(
            f"{layout.names[0]!r} and {layout.names[1]!r} are taken as longitude and latitude, but {crs.name!r} is not "
            "geographic. crs= says what the coordinates are in: rename them if they are projected. "
            "To get a projected result, pass that CRS to xkrig.grid."
        )
    x, *others = layout.coordinates(obj)
    if layout.space.geographic and x.chunks is None and others[0].chunks is None:
        check_degrees(x.values, others[0].values, layout.names, f"With the CRS {crs.name!r}")
