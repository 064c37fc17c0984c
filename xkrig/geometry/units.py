"""Units: what UDUNITS makes of them, with a quick table for the usual lengths."""

import datetime
import functools
import math
import re
from typing import TYPE_CHECKING

import numpy as np
import pyproj.database
from numpy.typing import ArrayLike

from xkrig.errors import KrigError

if TYPE_CHECKING:
    import cf_units

MILLISECONDS = 86_400_000  # in a day
# The name that xkrig writes, the length in metres, and other spellings.
_LENGTHS = (
    ("m", 1.0, "metre meter"),
    ("km", 1000.0, "kilometre kilometer"),
    ("cm", 0.01, "centimetre centimeter"),
    ("mm", 0.001, "millimetre millimeter"),
    ("ft", 0.3048, "foot feet international_foot"),
    ("US_survey_foot", 1200 / 3937, "us_survey_feet us-ft ftus foot_us"),
    ("yd", 0.9144, "yard"),
    ("mi", 1609.344, "mile"),
    ("nautical_mile", 1852.0, "nmi nmile"),
)
_METRES = {name: metres for name, metres, _ in _LENGTHS}
_NAMES = {spelling: name for name, _, others in _LENGTHS for spelling in [name.lower(), *others.split()]}

# Spellings that files really have, and that UDUNITS refuses or takes for coulombs, farads or millibarns.
_SPELLINGS = {
    r"(°|deg(ree)?s?)?[ _]?(c|celsius|centigrade)": "degC",
    r"(°|deg(ree)?s?)?[ _]?(f|fahrenheit)": "degF",
    r"(°|deg(ree)?s?)[ _]?(k|kelvin)": "K",
    r"mb|hpa": "hPa",
    r"(?-i:db)|decibars?": "dbar",
    r"gpm|m ?a\.?s\.?l\.?": "m",
    r"deg|degs|°|decimal[ _]degrees?|(degrees?|deg)[ _]?(e|n|east|north)": "degree",
    r"grads?|gon": "grade",
    r"psu|pss(-78)?": "1e-3",
    r"\(0 ?- ?1\)|0-1|fraction": "1",
}


def canonical(unit: object) -> str | None:
    """One spelling for each length; any other unit as given; None for no unit."""
    text = "" if unit is None else str(unit).strip()
    if text.lower() in ("", "1", "none", "unknown"):
        return None
    key = text if text == "Mm" else text.lower().replace(" ", "_")
    return _NAMES.get(key) or (len(key) > 3 and _NAMES.get(key.removesuffix("s"))) or text


@functools.lru_cache(maxsize=256)
def metres(unit: str | None) -> float | None:
    """The length of a unit in metres, or None if it is no length."""
    if unit is None or unit in _METRES:
        return _METRES.get(unit or "")
    known_to_proj = pyproj.database.get_units_map(category="linear").get(unit)
    return known_to_proj.conv_factor if known_to_proj else _size(unit, "m")


def degrees(unit: str | None) -> float | None:
    """The size of an angle's unit in degrees, or None if it is no angle."""
    if unit is None or _spelt(unit) in ("degree", "degrees"):
        return None if unit is None else 1.0
    # To UDUNITS a radian is a plain number, so percent would pass for an angle too.
    return _size(unit, "degree") if re.search("rad|deg|arc|gon", unit, re.IGNORECASE) else None


def days(unit: str | None) -> float | None:
    """The length of a unit of time in days, or None if it is no time. A year has 365.2422 of them."""
    if unit in (None, "day"):
        return None if unit is None else 1.0
    return None if unit in _METRES or " since " in str(unit) else _size(str(unit), "s", 86400)


def in_days(lags: ArrayLike) -> np.ndarray:
    """Time lags as numbers of days. They may be those already, or timedeltas."""
    given = np.asarray(lags)
    if given.dtype == object and given.size and isinstance(given.flat[0], datetime.timedelta):
        given = given.astype("m8[us]")
    if given.dtype.kind == "m" and np.datetime_data(given.dtype)[0] not in "YM":
        return given / np.timedelta64(1, "D")
    if given.dtype.kind not in "fiu":
        raise KrigError(f"Time lags must be numbers of days, or timedeltas of a fixed length, but are {lags!r}.")
    return given.astype(float)


def over_length(unit: str) -> tuple[str, str | None]:
    """What a unit such as "K/km" or "K km-1" has above and below the line; None below unless that is a length."""
    found = re.fullmatch(r"(.+?)\s*(?:/|\bper\b)\s*(\w+)", unit) or re.fullmatch(
        r"(.+?)[ .*](\w+?)(?:\^|\*\*)?-1", unit
    )
    return (found[1], canonical(found[2])) if found and metres(canonical(found[2])) else (unit, None)


def is_pressure(unit: str | None) -> bool:
    """Whether a unit is one of pressure."""
    return unit is not None and unit not in _METRES and _size(unit, "Pa") is not None


def of_axis(name: str, length: float) -> str:
    """The unit of a CRS's axis as UDUNITS can read it."""
    return str(canonical(name)) if canonical(name) in _METRES else f"{length:.12g} m"


@functools.lru_cache(maxsize=256)
def conversion(source: str, target: str) -> tuple[float, float] | None:
    """The scale and the offset from one unit to another, or None if they do not measure the same thing."""
    if source.replace(" ", "").casefold() == target.replace(" ", "").casefold() and "Mm" not in (source, target):
        return 1.0, 0.0
    ours, theirs = _parsed(source), _parsed(target)
    if ours is None or theirs is None or not ours.is_convertible(theirs):
        return None
    zero, one, far = (float(ours.convert(value, theirs)) for value in (0.0, 1.0, 1024.0))
    scale = (far - zero) / 1024
    linear = math.isfinite(zero) and math.isclose(one - zero, scale, rel_tol=1e-6)  # Not reciprocals or logarithms.
    return (float(f"{scale:.14g}"), zero) if linear else None


@functools.lru_cache(maxsize=256)
def squared(unit: str) -> str | None:
    """The square of a unit. None for one that UDUNITS knows and cannot square, such as dBZ."""
    text = f"({unit})^2"
    return None if _parsed(text) is None and _parsed(unit, as_written=True) is not None else text


def unsquared(unit: object) -> str | None:
    """The unit that `squared` wrote this one for, if it did."""
    return found[1] if (found := re.fullmatch(r"\((.+)\)\^2", str(unit))) else None


def _size(unit: str, base: str, per: float = 1) -> float | None:
    found = conversion(unit, base)
    return found[0] / per if found is not None and found[1] == 0 and found[0] > 0 else None


def _spelt(unit: str) -> str:
    unit = re.sub(r"(/|\bper )[ay]$| [ay]\^?-1$", "/year", unit)  # To UDUNITS, an a is an area.
    return next((name for form, name in _SPELLINGS.items() if re.fullmatch(form, unit.strip(), re.IGNORECASE)), unit)


def _parsed(unit: str, as_written: bool = False) -> "cf_units.Unit | None":
    import cf_units  # It reads its database on import, and most calls need none of it.

    try:
        with cf_units.suppress_errors():
            parsed = cf_units.Unit(unit if as_written else canonical(_spelt(unit)) or unit)
    except ValueError:
        return None
    return None if parsed.is_unknown() or parsed.is_no_unit() else parsed


def factor(source: str | None, target: str | None, subject: str = "The model") -> float:
    """What turns a distance in `source` into one in `target`. Without a `source`, that is 1."""
    if source is None or source == target:
        return 1.0
    source_length, target_length = metres(source), metres(target)
    if source_length is None and target_length is None:
        source_length, target_length = days(source), days(target)
    if source_length is None or target_length is None:
        found = f"are in {target!r}" if target else "have no unit"
        raise KrigError(
            f"{subject} is in {source!r}, but the coordinates {found}, so it cannot be converted. "
            "Give the data a CRS with .krig.locate(crs=...), or set the 'units' attribute of x and y "
            "to a length such as 'm' or 'km'."
        )
    return source_length / target_length
