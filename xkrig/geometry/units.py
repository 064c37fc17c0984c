"""Units of distance."""

from xkrig.errors import KrigError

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


def canonical(unit: object) -> str | None:
    """One spelling for each length; any other unit as given; None for no unit."""
    text = "" if unit is None else str(unit).strip()
    if text.lower() in ("", "1", "none", "unknown"):
        return None
    key = text.lower().replace(" ", "_")
    return _NAMES.get(key) or (len(key) > 3 and _NAMES.get(key.removesuffix("s"))) or text


def metres(unit: str | None) -> float | None:
    """The length of a unit in metres, or None if it is no known length."""
    if unit is not None and unit.endswith(" metre"):  # How PROJ and rioxarray write odd units.
        try:
            return float(unit.removesuffix(" metre"))
        except ValueError:
            return None
    return _METRES.get(unit or "")


def factor(source: str | None, target: str | None, subject: str = "The model") -> float:
    """What turns a distance in `source` into one in `target`. Without a `source`, that is 1."""
    if source is None or source == target:
        return 1.0
    source_length, target_length = metres(source), metres(target)
    if source_length is None or target_length is None:
        found = f"are in {target!r}" if target else "have no unit"
        raise KrigError(
            f"{subject} is in {source!r}, but the coordinates {found}, so it cannot be converted. "
            "Give the data a CRS with .krig.locate(crs=...), or set the 'units' attribute of x and y "
            "to a length such as 'm' or 'km'."
        )
    return source_length / target_length
