"""What a table's columns are called, and which of them are coordinates."""

import collections
import re

import pandas as pd

from xkrig.data.cf.recognition import coordinate_kind
from xkrig.errors import KrigError, choice

_WITH_UNIT = re.compile(r"(.+?)(?:\s+\(|\s*\[|\((?=k?m\)|deg|°))([^()\[\]]*)[)\]]")
_SUFFIX = r"([ _]?(loc|location|coord|coordinate|utm\w*|m|km|deg|dd|wgs ?84))?"
STEMS = {"x": "(lon|long|lng|longitude|longitud)", "y": "(lat|latitude|latitud)"}
_PARTS = {
    "degrees": "d|deg|degs|degrees?|grad|°",
    "minutes": "m|mn|mins?|minutes?|'",
    "seconds": 's|secs?|sek|seconds?|"',
}


def part_name(axis: str, part: str) -> str:
    """A pattern for the name of a column of an axis's degrees, minutes or seconds."""
    return rf"{STEMS[axis]}[ _.(\[-]*({_PARTS[part]})[)\]]?|({_PARTS[part]})[ _.-]+{STEMS[axis]}"


DEGREES = {axis: re.compile(rf"(decimal)?[ _]?{STEMS[axis]}{_SUFFIX}|{part_name(axis, 'degrees')}") for axis in "xy"}
_PLANAR = {
    "x": re.compile(rf"(utm|point|coord)?[ _]?(x|east|easting){_SUFFIX}"),
    "y": re.compile(rf"(utm|point|coord)?[ _]?(y|north|northing){_SUFFIX}"),
}
_USUAL = [("x", "y"), ("easting", "northing"), ("rlon", "rlat")]
_OTHERS = {
    "time": ("date", r"date[ _]?time", r"time[ _]?stamp", "time"),
    "station": (
        r"(station|site|gauge|stn)[ _]?(id|code|no|number)",
        r"(station|site|gauge|stn)([ _]?name)?",
        "id",
        "name",
    ),
}


def _base(label: str) -> str:
    return match[1] if (match := _WITH_UNIT.fullmatch(label)) else label


def axis_of(label: str) -> str | None:
    """The axis, x or y, that a column's name suggests."""
    base = _base(label).lower()
    return next(
        (
            axis
            for axis in "xy"
            if DEGREES[axis].fullmatch(base) or _PLANAR[axis].fullmatch(base) or coordinate_kind(base, axis)
        ),
        None,
    )


def renamed(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, dict[str, str]]]:
    """The table with names that netCDF can hold; and attributes from any name like `rain (mm)`."""
    table = table.iloc[
        :, [position for position, (given, cells) in enumerate(table.items()) if given != "" or (cells != "").any()]
    ]
    labels = [" ".join(str(given).split()) for given in table.columns]
    bases, attributes = collections.Counter(map(_base, labels)), dict[str, dict[str, str]]()
    for position, label in enumerate(labels, 1):
        match = _WITH_UNIT.fullmatch(label) if bases[_base(label)] == 1 else None  # Not `Cr (VI)` beside `Cr (III)`.
        name = (match[1] if match else label).replace("/", "_") or f"column_{position}"
        name = "point_label" if name == "point" else name if name[0].isalnum() else f"column{name}"
        if name in attributes:
            raise KrigError(f"Two columns are named {name!r}. Rename one.")
        attributes[name] = {"long_name": match[1], "units": match[2]} if match else {}
    if "header" in table.attrs:
        table.attrs["header"] = list(table.columns)
    return table.set_axis(list(attributes), axis=1), attributes


def matching(names: list[str], asked: str) -> str:
    """The one name that differs from `asked` only in letter case or a unit; otherwise `asked` itself."""
    alike = [name for name in names if name.lower() == _base(str(asked)).strip().lower()]
    return alike[0] if len(alike) == 1 and asked not in names else asked


def find_roles(names: list[str], given: dict[str, str]) -> dict[str, str]:
    """The columns of x, y, the vertical, the time and the station, as far as there are any."""
    roles = {role: choice(f"The column for {role}", matching(names, name), names) for role, name in given.items()}
    free = [name for name in names if name not in roles.values()]
    tests = [dict(zip("xy", (re.compile(x), re.compile(y)), strict=True)) for x, y in _USUAL] + [DEGREES, _PLANAR]
    pairs = [
        {
            axis: [roles[axis]] if axis in roles else [n for n in free if test[axis].fullmatch(n.lower())]
            for axis in "xy"
        }
        for test in tests
    ]
    for axis, own in pairs[len(_USUAL)].items():  # Beside lat_d, lat_m is its minutes.
        own[:] = [name for name in own if not re.fullmatch(part_name(axis, "minutes"), name.lower())] or own
    best = next((pair for pair in pairs if all(pair.values())), None)
    if best is None and not any(re.match(r"y(?![a-z])|north|lat", name.lower()) for name in free):
        best = pairs[0]  # A profile.
    if best is None or len(best["x"]) != 1 or len(best["y"]) > 1:
        raise KrigError(f"Cannot tell which of the columns {names} are the coordinates. Name them with x= and y=.")
    found = {axis: own[0] for axis, own in best.items() if own}
    for role, patterns in _OTHERS.items():
        others = [name for pattern in patterns for name in free if re.fullmatch(pattern, name.lower())]
        found |= {role: others[0]} if others else {}
    return found | roles
