"""Clean a table's column names, and find which columns are the coordinates, the time and the station."""

import collections
import re

import pandas as pd

from xkrig.data.cf.recognition import coordinate_kind
from xkrig.errors import KrigError, check_choice

# Matches a label like "rain (mm)" or "rain [mm]". The groups are the name and the unit.
_WITH_UNIT = re.compile(r"(.+?)(?:\s+\(|\s*\[|\((?=k?m\)|deg|°))([^()\[\]]*)[)\]]")
_SUFFIX = r"([ _]?(loc|location|coord|coordinate|utm\w*|m|km|deg|dd|wgs ?84))?"
LON_LAT_STEMS = {"x": "(lon|long|lng|longitude|longitud)", "y": "(lat|latitude|latitud)"}
_PARTS = {
    "degrees": "d|deg|degs|degrees?|grad|°",
    "minutes": "m|mn|mins?|minutes?|'",
    "seconds": 's|secs?|sek|seconds?|"',
}


def angle_part_pattern(axis: str, part: str) -> str:
    """A pattern for the name of a column of an axis's degrees, minutes or seconds."""
    return rf"{LON_LAT_STEMS[axis]}[ _.(\[-]*({_PARTS[part]})[)\]]?|({_PARTS[part]})[ _.-]+{LON_LAT_STEMS[axis]}"


# Patterns for the names of longitude and latitude, and then of planar x and y.
DEGREE_NAMES = {
    axis: re.compile(rf"(decimal)?[ _]?{LON_LAT_STEMS[axis]}{_SUFFIX}|{angle_part_pattern(axis, 'degrees')}")
    for axis in "xy"
}
_PLANAR = {
    "x": re.compile(rf"(utm|point|coord)?[ _]?(x|east|easting){_SUFFIX}"),
    "y": re.compile(rf"(utm|point|coord)?[ _]?(y|north|northing){_SUFFIX}"),
}
# The pairs of names that are tried before any pattern.
_USUAL_PAIRS = [("x", "y"), ("easting", "northing"), ("rlon", "rlat")]
# Patterns for the names of the time and the station columns, in order of preference.
_ROLE_PATTERNS = {
    "time": ("date", r"date[ _]?time", r"time[ _]?stamp", "time"),
    "station": (
        r"(station|site|gauge|stn)[ _]?(id|code|no|number)",
        r"(station|site|gauge|stn)([ _]?name)?",
        "id",
        "name",
    ),
}


def _without_unit(label: str) -> str:
    """A column's label without any unit in brackets."""
    return match[1] if (match := _WITH_UNIT.fullmatch(label)) else label


def axis_of(label: str) -> str | None:
    """The axis, x or y, that a column's name suggests."""
    base = _without_unit(label).lower()
    return next(
        (
            axis
            for axis in "xy"
            if DEGREE_NAMES[axis].fullmatch(base) or _PLANAR[axis].fullmatch(base) or coordinate_kind(base, axis)
        ),
        None,
    )


def clean_column_names(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, dict[str, str]]]:
    """Give the columns names that netCDF can hold, and drop empty unnamed ones.

    Also returns the attributes of each column, with the unit from a label like `rain (mm)`.
    """
    table = table.iloc[
        :, [position for position, (label, cells) in enumerate(table.items()) if label != "" or (cells != "").any()]
    ]
    labels = [" ".join(str(label).split()) for label in table.columns]
    name_counts = collections.Counter(map(_without_unit, labels))
    attributes: dict[str, dict[str, str]] = {}
    for position, label in enumerate(labels, 1):
        # Brackets that tell two columns apart, as in `Cr (VI)` and `Cr (III)`, are not a unit.
        match = _WITH_UNIT.fullmatch(label) if name_counts[_without_unit(label)] == 1 else None
        name = (match[1] if match else label).replace("/", "_") or f"column_{position}"
        if name == "point":
            name = "point_label"
        elif not name[0].isalnum():
            name = f"column{name}"
        if name in attributes:
            raise KrigError(f"Two columns are named {name!r}. Rename one.")
        attributes[name] = {"long_name": match[1], "units": match[2]} if match else {}
    if "header" in table.attrs:
        table.attrs["header"] = list(table.columns)
    return table.set_axis(list(attributes), axis=1), attributes


def match_name(names: list[str], requested: str) -> str:
    """The one name that differs from `requested` only in letter case or a unit; otherwise `requested` itself."""
    matches = [name for name in names if name.lower() == _without_unit(str(requested)).strip().lower()]
    return matches[0] if len(matches) == 1 and requested not in names else requested


def find_roles(names: list[str], named_columns: dict[str, str]) -> dict[str, str]:
    """Map the roles "x", "y", "vertical", "time" and "station" to their columns, as far as the table has them.

    `named_columns` holds the roles that the user gave. The others, except the vertical, are found by their names.
    """
    roles = {
        role: check_choice(f"The column for {role}", match_name(names, name), names)
        for role, name in named_columns.items()
    }
    unassigned = [name for name in names if name not in roles.values()]
    pattern_pairs = [{"x": re.compile(x), "y": re.compile(y)} for x, y in _USUAL_PAIRS] + [DEGREE_NAMES, _PLANAR]
    pairs = [
        {
            axis: [roles[axis]]
            if axis in roles
            else [name for name in unassigned if pattern_pair[axis].fullmatch(name.lower())]
            for axis in "xy"
        }
        for pattern_pair in pattern_pairs
    ]
    for axis, candidates in pairs[len(_USUAL_PAIRS)].items():  # Beside lat_d, lat_m is its minutes.
        candidates[:] = [
            name for name in candidates if not re.fullmatch(angle_part_pattern(axis, "minutes"), name.lower())
        ] or candidates
    best = next((pair for pair in pairs if all(pair.values())), None)
    if best is None and not any(re.match(r"y(?![a-z])|north|lat", name.lower()) for name in unassigned):
        best = pairs[0]  # With no sign of a y, the table is a profile.
    if best is None or len(best["x"]) != 1 or len(best["y"]) > 1:
        raise KrigError(f"Cannot tell which of the columns {names} are the coordinates. Name them with x= and y=.")
    detected = {axis: candidates[0] for axis, candidates in best.items() if candidates}
    for role, patterns in _ROLE_PATTERNS.items():
        matches = [name for pattern in patterns for name in unassigned if re.fullmatch(pattern, name.lower())]
        if matches:
            detected[role] = matches[0]
    return detected | roles
