"""Parse longitudes and latitudes with hemispheres, minutes and seconds, whether in one column or in several."""

import contextlib
import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.data.tables.names import DEGREE_NAMES, LON_LAT_STEMS, angle_part_pattern
from xkrig.errors import KrigError, warn

_HEMISPHERE = r"north|south|east|west|[nsew]"
_FRACTION = r"(?:[.,]\d+)?"
_DEGREE = r"[°º˚]|deg(?:rees?)?\.?|d"
_MINUTE = r"['\u2032\u2019\u2018\u00b4`]"
_SECOND = rf'["\u2033\u201d\u201c]|{_MINUTE}{{2}}|sec'
ANGLE = re.compile(
    rf"""\s*(?:(?P<before>{_HEMISPHERE})\s*)?(?P<sign>[-+\u2212\u2013]?)\s*(?P<degrees>\d{{1,3}}{_FRACTION})
    (?:(?:\s*(?:{_DEGREE}|(?P<between>{_HEMISPHERE}))\s*|[:-]|\s+)(?P<minutes>\d\d?{_FRACTION})
        (?:(?:\s*(?:{_MINUTE}|min|(?P<letter>m))\s*|[:-]|\s+)(?P<seconds>\d\d?{_FRACTION})
            # After m, an s in the same letter case is seconds and not south.
            (?:\s*(?:{_SECOND})|(?-i:(?<=\d)(?(letter)(?P<unit>[sS])|(?!))))?
        |\s*(?:{_MINUTE}|min|m))?
    |\s*(?:{_DEGREE}))?
    \s*(?P<after>{_HEMISPHERE})?\s*""",
    re.IGNORECASE | re.VERBOSE,
)
# The sign of each hemisphere, by axis and initial letter.
_HEMISPHERE_SIGNS = {"x": {"e": 1, "w": -1}, "y": {"n": 1, "s": -1}}
# Patterns for the name of a column of hemispheres.
_HEMISPHERE_NAMES = {"x": r"e[ _]?w|w[ _]?e|east[ _]?west", "y": r"n[ _]?s|s[ _]?n|north[ _]?south"}
_HEMISPHERE_WORDS = r"h|hem|hemi|hemisphere|dir|direction|ref|sign|card|cardinal"


def _is_in_degrees(name: str, axis: str, attributes: dict[str, str], geographic: bool) -> bool:
    """Whether a coordinate column is in degrees, judged by the CRS, its name or its unit."""
    return geographic or bool(
        DEGREE_NAMES[axis].fullmatch(name.lower()) or re.match("deg|°", attributes.get("units", "").lower())
    )


def parse_angle_columns(
    table: pd.DataFrame,
    roles: dict[str, str],
    attributes: dict[str, dict[str, str]],
    missing: Collection[str],
    geographic: bool,
) -> pd.DataFrame:
    """Convert coordinates written like 7°06'W to decimal degrees, and update their units in `attributes`.

    `roles` maps "x" and "y" to their columns, and `missing` holds the texts that mark a missing value.
    """
    for axis in "xy":
        name = roles.get(axis)
        if name is None or table[name].dtype.kind != "O":
            continue
        with contextlib.suppress(TypeError, ValueError):  # The usual case, which needs no patterns.
            table[name].to_numpy(object).astype(float)
            continue
        codes, distinct = pd.factorize(table[name].to_numpy(object), use_na_sentinel=False)
        texts = [
            "" if pd.isna(cell) or str(cell).strip().lower() in missing else str(cell).strip() for cell in distinct
        ]
        # On a local grid, 100E is no angle.
        angle_pattern = (
            r"[^-+\u2212\d.,]|\d-" if _is_in_degrees(name, axis, attributes[name], geographic) else r"[°º˚:]|\dd\d+m"
        )
        if not re.search(angle_pattern, "".join(texts)):
            continue
        matches = [ANGLE.fullmatch(text) for text in texts]
        if not any(match and re.search(angle_pattern, match[0]) for match in matches):
            continue
        has_west_or_south = any(match and _hemisphere(match) in ("w", "s") for match in matches)
        values = np.empty(len(texts))
        for position, (text, match) in enumerate(zip(texts, matches, strict=True)):
            try:
                values[position] = _parse_angle(match, axis, has_west_or_south) if match else _parse_number(text)
            except KrigError as error:
                line = table.index[np.argmax(codes == position)]
                raise KrigError(f"{name!r} has {text!r} in line {line}, {error}") from None
        table = table.assign(**{name: values[codes]})
        if "units" not in attributes[name] or any(match and _hemisphere(match) for match in matches):
            attributes[name]["units"] = "degrees"
    return table


def _parse_number(text: str) -> float:
    """Parse a cell that matches no angle pattern. The caller starts the error message with the cell and its line."""
    try:
        return float(text or "nan")
    except ValueError:
        raise KrigError("which is no angle. Write it like -7.1, 7.1W or 7°06'W, or list it in missing=.") from None


def _hemisphere(match: re.Match[str]) -> str:
    """The hemisphere letters in a matched angle, in lower case: usually one, but possibly none or several."""
    south = match["unit"] == "S" and match["letter"] == "m" and not match["after"]
    letters = "".join((match[place] or "")[:1].lower() for place in ("before", "between", "after"))
    return letters or ("s" if south else "")


def _parse_angle(match: re.Match[str], axis: str, has_west_or_south: bool) -> float:
    """Convert a matched angle to signed decimal degrees. The caller starts the error messages.

    If other cells are marked west or south, one with neither a sign nor a hemisphere is refused.
    """
    parts = [float(match[part].replace(",", ".")) for part in ("degrees", "minutes", "seconds") if match[part]]
    hemisphere = _hemisphere(match)
    negative = match["sign"] not in ("", "+")
    if any(part % 1 for part in parts[:-1]) or any(part > 60 for part in parts[1:]):
        raise KrigError("whose minutes or seconds are impossible. Correct it, or list it in missing=.")
    if hemisphere and hemisphere not in _HEMISPHERE_SIGNS[axis]:
        raise KrigError(
            f"which is no {'longitude' if axis == 'x' else 'latitude'}. If the columns are swapped, "
            "name them with x= and y=."
        )
    value = sum(part / 60**position for position, part in enumerate(parts))
    if hemisphere and negative:
        raise KrigError("with both a minus sign and a hemisphere. Keep one.")
    if has_west_or_south and not hemisphere and not match["sign"] and value % 180:
        raise KrigError("with no hemisphere, though others have one. Add its letter.")
    return value * (-1.0 if negative else _HEMISPHERE_SIGNS[axis].get(hemisphere, 1))


def join_angle_columns(ds: xr.Dataset, roles: dict[str, str], geographic: bool, from_text: bool) -> xr.Dataset:
    """Fold any separate columns of minutes, seconds and hemispheres into the coordinates.

    `from_text` says that the table was parsed from text, which preserves the sign of -0 degrees.
    """
    axes = {
        axis: roles[axis]
        for axis in "xy"
        if axis in roles and _is_in_degrees(roles[axis], axis, ds.variables[roles[axis]].attrs, geographic)
    }
    parts = {axis: _minute_second_columns(ds, name, axis) for axis, name in axes.items()}
    hemispheres = _hemisphere_columns(ds, {axis: [name, *parts[axis]] for axis, name in axes.items()})
    used_columns = []
    for axis, name in axes.items():
        values = ds[name].values
        if parts[axis]:
            values = _sum_parts(ds, [name, *parts[axis]], from_text or axis in hemispheres)
        if axis in hemispheres:
            unsigned = values
            values = _apply_hemispheres(unsigned, ds[hemispheres[axis]], axis)
            if not np.array_equal(values, unsigned, equal_nan=True):
                used_columns.append(hemispheres[axis])
        ds = ds.assign({name: ds.variables[name].copy(data=values)})
    return ds.drop_vars({*used_columns, *(name for part_names in parts.values() for name in part_names)})


def _minute_second_columns(ds: xr.Dataset, name: str, axis: str) -> list[str]:
    """The names of a coordinate's columns of minutes and of seconds, if it has any.

    A column lat_min does not hold minutes if there is also a lat_max, or if the degrees have decimals.
    """
    other_names = [str(other) for other in ds if other != name]
    if (ds[name].values % 1 > 0).any() or any(
        re.fullmatch(rf"{LON_LAT_STEMS[axis]}.?max|max.?{LON_LAT_STEMS[axis]}", other.lower()) for other in other_names
    ):
        return []
    minutes, seconds = (
        [other for other in other_names if re.fullmatch(angle_part_pattern(axis, part), other.lower())][:1]
        for part in ("minutes", "seconds")
    )
    return minutes and minutes + seconds


def _sum_parts(ds: xr.Dataset, names: list[str], signs_kept: bool) -> np.ndarray:
    """Add up the columns of degrees, minutes and any seconds. A minus sign on any part makes the angle negative.

    Unless `signs_kept`, it warns where 0 degrees may once have been -0.
    """
    for name in names[1:]:
        if ds[name].dtype.kind not in "fiu" or (abs(ds[name]) > 60).any():
            raise KrigError(
                f"{name!r} is taken as a part of {names[0]!r}, but is not from 0 to 60. Correct or rename it."
            )
    parts = np.array([ds[name].values for name in names], float)
    negative = (np.signbit(parts) & ~np.isnan(parts)).any(axis=0)  # -0 is south or west too.
    if not signs_kept and negative.any() and (zero := parts[0] == 0).any() and not negative[zero].any():
        warn(
            f"{names[0]!r} has 0 among negative degrees, and is read as north or east there. "
            f"Where it stands for -0, put the minus sign on {names[1]!r}."
        )
    if gaps := np.count_nonzero(np.isnan(parts[1:]).any(axis=0) & ~np.isnan(parts[0])):
        warn(f"{gaps:,} row(s) have {names[0]!r} but not all of {names[1:]}, and get no position. Write 0 for none.")
    return np.where(negative, -1, 1) * (60.0 ** -np.arange(len(names)) @ np.abs(parts))


def _compass_initials(cell: str) -> str:
    """The lower-case initials of a cell like S, South or SW; "" for any other cell."""
    text = cell.lower().strip(" .")
    return (
        "".join(word[0] for word in re.findall(_HEMISPHERE, text))
        if re.fullmatch(rf"(({_HEMISPHERE})\W?){{1,2}}", text)
        else ""
    )


def _hemisphere_columns(ds: xr.Dataset, axes: dict[str, list[str]]) -> dict[str, str]:
    """Find the column of hemispheres for each axis, given the columns that make up each coordinate.

    A column counts by its name, or by lying next to its coordinate if both axes then have one. Its letters alone are
    not enough, since a wind direction may also be W.
    """
    names = list(map(str, ds))
    by_name = {}
    adjacent: dict[str, str] = {}
    lookalikes = []
    for axis, coordinate_columns in axes.items():
        words = f"({_HEMISPHERE_WORDS}|{_HEMISPHERE_NAMES[axis]})"
        pattern = (
            rf"{_HEMISPHERE_NAMES[axis]}|hem\w*|{LON_LAT_STEMS[axis]}[ _.]?{words}|{words}[ _.]?{LON_LAT_STEMS[axis]}"
        )
        for position, name in enumerate(names):
            if ds[name].dtype.kind not in "OU":
                continue
            letters = {_compass_initials(str(cell)) for cell in pd.unique(ds[name].values) if cell}
            if re.fullmatch(pattern, name.lower()) and set("".join(letters)) & set(_HEMISPHERE_SIGNS[axis]):
                by_name[axis] = name
            elif letters and letters <= set(_HEMISPHERE_SIGNS[axis]):
                lookalikes.append((axis, name))
                if {*names[max(position - 1, 0) : position + 2]} & {*coordinate_columns}:
                    adjacent[axis] = name
    if len(adjacent | by_name) == 2:
        return adjacent | by_name
    for axis, name in lookalikes:
        has_west_or_south = any(
            _HEMISPHERE_SIGNS[axis].get(_compass_initials(str(cell))) == -1 for cell in pd.unique(ds[name].values)
        )
        if axis not in by_name and has_west_or_south and not (ds[axes[axis][0]] < 0).any():
            warn(f"{name!r} is not read as the hemisphere of {axes[axis][0]!r}. If it is that, rename it 'hemisphere'.")
    return by_name


def _apply_hemispheres(values: np.ndarray, hemispheres: xr.DataArray, axis: str) -> np.ndarray:
    """Make degrees negative where the hemisphere is west or south. Contradictions between the two are refused."""
    codes, distinct = pd.factorize(hemispheres.values, use_na_sentinel=False)
    signs = np.array(
        [sum(_HEMISPHERE_SIGNS[axis].get(letter, 0) for letter in _compass_initials(str(cell))) for cell in distinct]
    )[codes]
    if (wrong := ((signs == 0) & (values > 0)) | ((signs > 0) & (values < 0)) | ((signs < 0) & (values > 180))).any():
        raise KrigError(
            f"{hemispheres.name!r} is taken as the hemisphere, but has {str(hemispheres.values[wrong][0])!r} beside "
            f"{values[wrong][0]:g}. Write {' or '.join(_HEMISPHERE_SIGNS[axis]).upper()} "
            "beside unsigned degrees, or rename it."
        )
    return np.where(signs < 0, -np.abs(values), values)
