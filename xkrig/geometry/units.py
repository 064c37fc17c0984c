"""Parse and convert units with UDUNITS, with a quick table for the usual lengths."""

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

MILLISECONDS_PER_DAY = 86_400_000  # The milliseconds in a day.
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
_METERS = {name: meters for name, meters, _ in _LENGTHS}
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
    """Return xkrig's one spelling of a length's unit, any other unit as given, and None for no unit."""
    text = "" if unit is None else str(unit).strip()
    if text.lower() in ("", "1", "none", "unknown"):
        return None
    key = text if text == "Mm" else text.lower().replace(" ", "_")
    return _NAMES.get(key) or (len(key) > 3 and _NAMES.get(key.removesuffix("s"))) or text


@functools.lru_cache(maxsize=256)
def meters_per_unit(unit: str | None) -> float | None:
    """Return the length of a unit in metres, or None if it is not a length."""
    if unit is None or unit in _METERS:
        return _METERS.get(unit or "")
    known_to_proj = pyproj.database.get_units_map(category="linear").get(unit)
    return known_to_proj.conv_factor if known_to_proj else _size_in(unit, "m")


def degrees_per_unit(unit: str | None) -> float | None:
    """Return the size of a unit in degrees, or None if it is not an angle."""
    if unit is None or _respell(unit) in ("degree", "degrees"):
        return None if unit is None else 1.0
    # To UDUNITS a radian is a plain number, so percent would pass for an angle too.
    return _size_in(unit, "degree") if re.search("rad|deg|arc|gon", unit, re.IGNORECASE) else None


def days_per_unit(unit: str | None) -> float | None:
    """Return the length of a unit in days, or None if it is not a duration. A year has 365.2422 days."""
    if unit in (None, "day"):
        return None if unit is None else 1.0
    return None if unit in _METERS or " since " in str(unit) else _size_in(str(unit), "s", 86400)


def in_days(lags: ArrayLike) -> np.ndarray:
    """Convert time lags, which are numbers of days or timedeltas, to floats in days."""
    array = np.asarray(lags)
    if array.dtype == object and array.size and isinstance(array.flat[0], datetime.timedelta):
        array = array.astype("m8[us]")
    if array.dtype.kind == "m" and np.datetime_data(array.dtype)[0] not in "YM":
        return array / np.timedelta64(1, "D")
    if array.dtype.kind not in "fiu":
        raise KrigError(f"Time lags must be numbers of days, or timedeltas of a fixed length, but are {lags!r}.")
    return array.astype(float)


def split_gradient(unit: str) -> tuple[str, str | None]:
    """Split a gradient's unit, such as "K/km" or "K km-1", into its numerator and its unit of length.

    Any other unit is returned whole, with None as the length.
    """
    match = re.fullmatch(r"(.+?)\s*(?:/|\bper\b)\s*(\w+)", unit) or re.fullmatch(
        r"(.+?)[ .*](\w+?)(?:\^|\*\*)?-1", unit
    )
    return (match[1], canonical(match[2])) if match and meters_per_unit(canonical(match[2])) else (unit, None)


def is_pressure(unit: str | None) -> bool:
    """Return whether a unit is one of pressure."""
    return unit is not None and unit not in _METERS and _size_in(unit, "Pa") is not None


def crs_axis_unit(name: str, length: float) -> str:
    """Return the unit of a CRS's axis, from its name and its length in metres, in a form that UDUNITS reads."""
    return str(canonical(name)) if canonical(name) in _METERS else f"{length:.12g} m"


@functools.lru_cache(maxsize=256)
def conversion(source: str, target: str) -> tuple[float, float] | None:
    """Return the scale and the offset from one unit to another, or None if they do not convert linearly."""
    if source.replace(" ", "").casefold() == target.replace(" ", "").casefold() and "Mm" not in (source, target):
        return 1.0, 0.0
    source_unit, target_unit = _parse(source), _parse(target)
    if source_unit is None or target_unit is None or not source_unit.is_convertible(target_unit):
        return None
    zero, one, far = (float(source_unit.convert(value, target_unit)) for value in (0.0, 1.0, 1024.0))
    scale = (far - zero) / 1024
    linear = math.isfinite(zero) and math.isclose(one - zero, scale, rel_tol=1e-6)  # Not reciprocals or logarithms.
    return (float(f"{scale:.14g}"), zero) if linear else None


@functools.lru_cache(maxsize=256)
def squared(unit: str) -> str | None:
    """Return the square of a unit, or None for one that UDUNITS knows and cannot square, such as dBZ."""
    text = f"({unit})^2"
    return None if _parse(text) is None and _parse(unit, as_written=True) is not None else text


def unsquared(unit: object) -> str | None:
    """Return "K" for "(K)^2", undoing `squared`; or None for a unit in any other form."""
    return match[1] if (match := re.fullmatch(r"\((.+)\)\^2", str(unit))) else None


def _size_in(unit: str, base: str, per: float = 1) -> float | None:
    """Return a unit's size in multiples of `per` units `base`, or None unless it is a positive multiple of that."""
    scale_and_offset = conversion(unit, base)
    return (
        scale_and_offset[0] / per
        if scale_and_offset is not None and scale_and_offset[1] == 0 and scale_and_offset[0] > 0
        else None
    )


def _respell(unit: str) -> str:
    """Return a unit with any of the known informal spellings replaced by that of UDUNITS."""
    unit = re.sub(r"(/|\bper )[ay]$| [ay]\^?-1$", "/year", unit)  # To UDUNITS, an a is an area.
    return next((name for form, name in _SPELLINGS.items() if re.fullmatch(form, unit.strip(), re.IGNORECASE)), unit)


def _parse(unit: str, as_written: bool = False) -> "cf_units.Unit | None":
    """Parse a unit, or return None if UDUNITS does not know it. Unless `as_written`, mend its spelling first."""
    import cf_units  # It reads its database on import, and most calls need none of it.

    try:
        with cf_units.suppress_errors():
            parsed = cf_units.Unit(unit if as_written else canonical(_respell(unit)) or unit)
    except ValueError:
        return None
    return None if parsed.is_unknown() or parsed.is_no_unit() else parsed


def conversion_factor(source: str | None, target: str | None, subject: str = "The model") -> float:
    """Return the factor that converts a length or a duration from `source` to `target`; 1 if `source` is None.

    `subject` names what is being converted, for the error if it cannot be.
    """
    if source is None or source == target:
        return 1.0
    source_length, target_length = meters_per_unit(source), meters_per_unit(target)
    if source_length is None and target_length is None:
        source_length, target_length = days_per_unit(source), days_per_unit(target)
    if source_length is None or target_length is None:
        state = f"are in {target!r}" if target else "have no unit"
        raise KrigError(
            f"{subject} is in {source!r}, but the coordinates {state}, so it cannot be converted. "
            "Give the data a CRS with .krig.locate(crs=...), or set the 'units' attribute of x and y "
            "to a length such as 'm' or 'km'."
        )
    return source_length / target_length
