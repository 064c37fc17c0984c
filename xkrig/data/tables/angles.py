"""Longitudes and latitudes as people write them: with letters, minutes and seconds, in one cell or several."""

import contextlib
import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.data.tables.names import DEGREES, STEMS, part_name
from xkrig.errors import KrigError, warn

_SIDE = r"north|south|east|west|[nsew]"
_FRACTION = r"(?:[.,]\d+)?"
_DEGREE = r"[°º˚]|deg(?:rees?)?\.?|d"
_MINUTE = r"['\u2032\u2019\u2018\u00b4`]"
_SECOND = rf'["\u2033\u201d\u201c]|{_MINUTE}{{2}}|sec'
ANGLE = re.compile(
    rf"""\s*(?:(?P<before>{_SIDE})\s*)?(?P<sign>[-+\u2212\u2013]?)\s*(?P<degrees>\d{{1,3}}{_FRACTION})
    (?:(?:\s*(?:{_DEGREE}|(?P<between>{_SIDE}))\s*|[:-]|\s+)(?P<minutes>\d\d?{_FRACTION})
        (?:(?:\s*(?:{_MINUTE}|min|(?P<letter>m))\s*|[:-]|\s+)(?P<seconds>\d\d?{_FRACTION})
            # After m, an s in the same letter case is seconds and not south.
            (?:\s*(?:{_SECOND})|(?-i:(?<=\d)(?(letter)(?P<unit>[sS])|(?!))))?
        |\s*(?:{_MINUTE}|min|m))?
    |\s*(?:{_DEGREE}))?
    \s*(?P<after>{_SIDE})?\s*""",
    re.IGNORECASE | re.VERBOSE,
)
_SIDES = {"x": {"e": 1, "w": -1}, "y": {"n": 1, "s": -1}}
_SIDE_NAMES = {"x": r"e[ _]?w|w[ _]?e|east[ _]?west", "y": r"n[ _]?s|s[ _]?n|north[ _]?south"}
_SIDE_WORDS = r"h|hem|hemi|hemisphere|dir|direction|ref|sign|card|cardinal"


def _in_degrees(name: str, axis: str, about: dict[str, str], geographic: bool) -> bool:
    return geographic or bool(
        DEGREES[axis].fullmatch(name.lower()) or re.match("deg|°", about.get("units", "").lower())
    )


def with_plain_degrees(
    table: pd.DataFrame,
    roles: dict[str, str],
    attributes: dict[str, dict[str, str]],
    missing: Collection[str],
    geographic: bool,
) -> pd.DataFrame:
    """The table with numbers for coordinates written like 7°06'W."""
    for axis in "xy":
        name = roles.get(axis)
        if name is None or table[name].dtype.kind != "O":
            continue
        with contextlib.suppress(TypeError, ValueError):  # The usual case, which needs no patterns.
            table[name].to_numpy(object).astype(float)
            continue
        codes, distinct = pd.factorize(table[name].to_numpy(object), use_na_sentinel=False)
        texts = ["" if pd.isna(own) or str(own).strip().lower() in missing else str(own).strip() for own in distinct]
        # On a local grid, 100E is no angle.
        mark = r"[^-+\u2212\d.,]|\d-" if _in_degrees(name, axis, attributes[name], geographic) else r"[°º˚:]|\dd\d+m"
        if not re.search(mark, "".join(texts)):
            continue
        matches = [ANGLE.fullmatch(text) for text in texts]
        if not any(match and re.search(mark, match[0]) for match in matches):
            continue
        lettered = any(match and _side(match) in ("w", "s") for match in matches)
        values = np.empty(len(texts))
        for position, (text, match) in enumerate(zip(texts, matches, strict=True)):
            try:
                values[position] = _angle(match, axis, lettered) if match else _number(text)
            except KrigError as error:
                line = table.index[np.argmax(codes == position)]
                raise KrigError(f"{name!r} has {text!r} in line {line}, {error}") from None
        table = table.assign(**{name: values[codes]})
        if "units" not in attributes[name] or any(match and _side(match) for match in matches):
            attributes[name]["units"] = "degrees"
    return table


def _number(text: str) -> float:
    try:
        return float(text or "nan")
    except ValueError:
        raise KrigError("which is no angle. Write it like -7.1, 7.1W or 7°06'W, or list it in missing=.") from None


def _side(match: re.Match[str]) -> str:
    """The hemisphere's letter; none or several if that is what the cell has."""
    south = match["unit"] == "S" and match["letter"] == "m" and not match["after"]
    return "".join((match[place] or "")[:1].lower() for place in ("before", "between", "after")) or "s" * south


def _angle(match: re.Match[str], axis: str, lettered: bool) -> float:
    parts = [float(match[part].replace(",", ".")) for part in ("degrees", "minutes", "seconds") if match[part]]
    side, negative = _side(match), match["sign"] not in ("", "+")
    if any(part % 1 for part in parts[:-1]) or any(part > 60 for part in parts[1:]):
        raise KrigError("whose minutes or seconds are impossible. Correct it, or list it in missing=.")
    if side and side not in _SIDES[axis]:
        raise KrigError(
            f"which is no {'longitude' if axis == 'x' else 'latitude'}. If the columns are swapped, "
            "name them with x= and y=."
        )
    value = sum(part / 60**position for position, part in enumerate(parts))
    if side and negative:
        raise KrigError("with both a minus sign and a hemisphere. Keep one.")
    if lettered and not side and not match["sign"] and value % 180:
        raise KrigError("with no hemisphere, though others have one. Add its letter.")
    return value * (-1.0 if negative else _SIDES[axis].get(side, 1))


def with_parts_joined(ds: xr.Dataset, roles: dict[str, str], geographic: bool, from_text: bool) -> xr.Dataset:
    """The table with any columns of minutes, seconds and hemispheres taken into its coordinates."""
    axes = {
        axis: roles[axis]
        for axis in "xy"
        if axis in roles and _in_degrees(roles[axis], axis, ds.variables[roles[axis]].attrs, geographic)
    }
    parts = {axis: _parts(ds, name, axis) for axis, name in axes.items()}
    sides = _side_columns(ds, {axis: [name, *parts[axis]] for axis, name in axes.items()})
    spent = []
    for axis, name in axes.items():
        values = ds[name].values
        if parts[axis]:
            values = _summed(ds, [name, *parts[axis]], from_text or axis in sides)
        if axis in sides:
            values, unsigned = _signed(values, ds[sides[axis]], axis), values
            if not np.array_equal(values, unsigned, equal_nan=True):
                spent.append(sides[axis])
        ds = ds.assign({name: ds.variables[name].copy(data=values)})
    return ds.drop_vars({*spent, *(name for own in parts.values() for name in own)})


def _parts(ds: xr.Dataset, name: str, axis: str) -> list[str]:
    """The columns of a coordinate's minutes and seconds. Beside lat_max or decimal degrees, lat_min is neither."""
    others = [str(own) for own in ds if own != name]
    if (ds[name].values % 1 > 0).any() or any(
        re.fullmatch(rf"{STEMS[axis]}.?max|max.?{STEMS[axis]}", own.lower()) for own in others
    ):
        return []
    minutes, seconds = (
        [own for own in others if re.fullmatch(part_name(axis, part), own.lower())][:1]
        for part in ("minutes", "seconds")
    )
    return minutes and minutes + seconds


def _summed(ds: xr.Dataset, names: list[str], signs_kept: bool) -> np.ndarray:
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


def _letters(cell: str) -> str:
    """The initials of a cell like S, South or SW; nothing for any other."""
    text = cell.lower().strip(" .")
    return "".join(own[0] for own in re.findall(_SIDE, text)) if re.fullmatch(rf"(({_SIDE})\W?){{1,2}}", text) else ""


def _side_columns(ds: xr.Dataset, axes: dict[str, list[str]]) -> dict[str, str]:
    """The columns of hemispheres: known by name, or by lying beside both coordinates. A wind, too, may be W."""
    names, found, beside, alike = list(map(str, ds)), {}, dict[str, str](), []
    for axis, own in axes.items():
        words = f"({_SIDE_WORDS}|{_SIDE_NAMES[axis]})"
        pattern = rf"{_SIDE_NAMES[axis]}|hem\w*|{STEMS[axis]}[ _.]?{words}|{words}[ _.]?{STEMS[axis]}"
        for position, name in enumerate(names):
            if ds[name].dtype.kind not in "OU":
                continue
            letters = {_letters(str(cell)) for cell in pd.unique(ds[name].values) if cell}
            if re.fullmatch(pattern, name.lower()) and set("".join(letters)) & set(_SIDES[axis]):
                found[axis] = name
            elif letters and letters <= set(_SIDES[axis]):
                alike.append((axis, name))
                beside |= {axis: name} if {*names[max(position - 1, 0) : position + 2]} & {*own} else {}
    if len(beside | found) == 2:
        return beside | found
    for axis, name in alike:
        backward = any(_SIDES[axis].get(_letters(str(cell))) == -1 for cell in pd.unique(ds[name].values))
        if axis not in found and backward and not (ds[axes[axis][0]] < 0).any():
            warn(f"{name!r} is not read as the hemisphere of {axes[axis][0]!r}. If it is that, rename it 'hemisphere'.")
    return found


def _signed(values: np.ndarray, sides: xr.DataArray, axis: str) -> np.ndarray:
    codes, distinct = pd.factorize(sides.values, use_na_sentinel=False)
    signs = np.array([sum(_SIDES[axis].get(own, 0) for own in _letters(str(cell))) for cell in distinct])[codes]
    if (wrong := ((signs == 0) & (values > 0)) | ((signs > 0) & (values < 0)) | ((signs < 0) & (values > 180))).any():
        raise KrigError(
            f"{sides.name!r} is taken as the hemisphere, but has {str(sides.values[wrong][0])!r} beside "
            f"{values[wrong][0]:g}. Write {' or '.join(_SIDES[axis]).upper()} beside unsigned degrees, or rename it."
        )
    return np.where(signs < 0, -np.abs(values), values)
