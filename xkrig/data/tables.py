"""Tables of points as Datasets."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.data.cells import MISSING, Column, dates, without_sentinels
from xkrig.data.coordinates import coordinate_kind, find_layout, locate
from xkrig.data.space import check_degrees
from xkrig.data.stations import spread_over_time
from xkrig.data.text_files import read_cells
from xkrig.errors import KrigError, choice, warn
from xkrig.models import units

_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
# Tried where no column has one of the usual names.
_LOOSE = {
    axis: re.compile(rf"(utm|point|coord)?[ _]?({axis}|{word})[ _]?(loc|location|coord|coordinate|utm|m|km|deg|dd)?")
    for axis, word in (("x", "east|easting|lon|long|longitude"), ("y", "north|northing|lat|latitude"))
}
_TIME = re.compile(r"date|time|date[ _]?time|time[ _]?stamp")
_STATION = re.compile(r"(station|site|gauge|stn)[ _]?(id|name|code|no|number)?|id|name")


def read_points(
    source: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    vertical: str | None = None,
    crs: Any = None,
    time: str | None = None,
    station: str | None = None,
    missing: Sequence[str | float] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read a table of points into a Dataset on the dimension `point`, with its coordinates marked.

    A long table, with a row for each station and date, becomes (time, station). The arguments after `crs`
    are needed only where a file is ambiguous, and the error then names the one to give.

    Args:
        source: A DataFrame; or CSV, TSV, whitespace, GeoEAS or xlsx, plain or in gzip, bzip2, xz or zip.
        x: The column of x or longitude, in any letter case, where it has none of the usual names.
        y: That of y or latitude.
        vertical: That of height or depth. Giving it makes the data 3-D.
        crs: The CRS that the coordinates are in.
        time: The column of dates in a long table.
        station: The column of station labels in a long table. Without one, a place is a station.
        missing: More marks for a missing value. Giving it turns off the search for numbers like -9999.
        encoding: Of the text.
        separator: Between cells; " " for any white space.
        decimal: "." or ",".
        dayfirst: Whether 01/02/2024 is in February.
        sheet: Of a workbook.
    """
    given = {
        role: name
        for role, name in {"x": x, "y": y, "vertical": vertical, "time": time, "station": station}.items()
        if name is not None
    }
    if decimal is not None:
        choice("decimal", decimal, ".,")
    if separator is not None and len(separator) != 1:
        raise KrigError(f'separator must be one character, or " " for any white space, but is {separator!r}.')
    if isinstance(source, pd.DataFrame):
        table, crs = (_from_frame(source), crs or getattr(source, "crs", None) if hasattr(source, "geometry") else crs)
    else:
        asked = {name.lower() for name in (x, y) if name}
        table = read_cells(
            source,
            lambda name: name.lower() in asked or _role(name) is not None,
            encoding=encoding,
            separator=separator,
            sheet=sheet,
        )
    table, attributes = _named(table)
    named = {role: _column(table, name, role) for role, name in given.items()}
    named = _find_axes(list(table), named)
    marks = [missing] if isinstance(missing, str | float | int) else missing
    table = _without_notes(table, [named[axis] for axis in "xy" if axis in named], attributes)
    if table.empty:
        raise KrigError("The table has column names but no rows. Check the file, or the selection that made it.")
    for role, pattern in (("time", _TIME), ("station", _STATION)):
        found = sorted(
            (name for name in table if pattern.fullmatch(name.lower())),
            key=lambda name: name.lower() in ("id", "name", "time"),
        )
        named = ({role: found[0]} if found else {}) | named
    columns = _converted(table, named, marks, decimal)
    if "time" in named and columns[named["time"]].dtype.kind != "M":
        clock = [
            name for name in table if name.lower() == "time" and name != named["time"] and columns[name].dtype == object
        ]
        stamps = columns[named["time"]]
        stamps = stamps + " " + columns[clock[0]] if clock and stamps.dtype == object else stamps
        if (parsed := dates(named["time"], stamps, dayfirst)) is not None:
            columns = {name: own for name, own in columns.items() if name not in clock or stamps.dtype != object} | {
                named["time"]: parsed
            }

    ds = xr.Dataset({name: ("point", values, attributes[name]) for name, values in columns.items()})
    ds = _as_series(ds, named, bool(time or station)) if "time" in named or station else ds
    return _located(ds, named, {role: named[role] for role in given if role in ("x", "y", "vertical")}, crs, source)


def _from_frame(frame: pd.DataFrame) -> pd.DataFrame:
    table = pd.DataFrame(frame).reset_index(drop=not any(name and name not in frame for name in frame.index.names))
    if "geometry" in table and hasattr(frame.geometry, "x"):
        table = table.drop(columns="geometry").assign(x=frame.geometry.x.to_numpy(), y=frame.geometry.y.to_numpy())
    return table


def _role(name: str) -> str | None:
    base = (match[1] if (match := _WITH_UNIT.fullmatch(name)) else name).lower()
    return next(
        (axis for axis, pattern in _LOOSE.items() if pattern.fullmatch(base) or coordinate_kind(base, axis)), None
    )


def _named(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, dict[str, str]]]:
    """Names that netCDF can hold, and the unit in any name like `rain (mm)`."""
    names, attributes = [], {}
    for position, given in enumerate(table.columns):
        label = " ".join(str(given).split())
        match = _WITH_UNIT.fullmatch(label)
        name = (match[1] if match else label).replace("/", "_") or f"column_{position + 1}"
        name = (
            f"{name}_{match[2]}".replace("/", "_") if match and (name in attributes or name in table.columns) else name
        )
        name = "point_label" if name == "point" else name if name[0].isalnum() else f"column{name}"
        if name in attributes:
            raise KrigError(f"Two columns are named {name!r}. Rename one.")
        names.append(name)
        attributes[name] = {"long_name": label, "units": match[2]} if match else {}
    empty = [
        name
        for name, given, (_, cells) in zip(names, table.columns, table.items(), strict=True)
        if given == "" and (cells == "").all()
    ]
    return table.set_axis(names, axis=1).drop(columns=empty), attributes


def _column(table: pd.DataFrame, name: str, role: str) -> str:
    base = match[1] if (match := _WITH_UNIT.fullmatch(str(name))) else str(name)
    alike = [own for own in table if own.lower() == base.strip().lower()]
    return name if name in table else alike[0] if len(alike) == 1 else choice(f"The column for {role}", name, table)


def _find_axes(names: list[str], named: dict[str, str]) -> dict[str, str]:
    if "x" in named and "y" in named:
        return named
    free = [name for name in names if name not in named.values()]
    pairs = [
        {axis: [n for n in free if coordinate_kind(n, axis) == kind] for axis in "xy"}
        for kind in ("projected", "rotated", "geographic")
    ]
    pairs.append({axis: [name for name in free if _role(name) == axis] for axis in "xy"})
    pairs = [pair | {axis: [named[axis]] for axis in "xy" if axis in named} for pair in pairs]
    best = next((pair for pair in pairs if all(pair.values())), None) or (
        pairs[0] if pairs[0]["x"] and not pairs[-1]["y"] else None
    )
    if best is None or max(map(len, best.values())) > 1:
        raise KrigError(f"Cannot tell which of the columns {names} are the coordinates. Name them with x= and y=.")
    return named | {axis: found[0] for axis, found in best.items() if found}


def _without_notes(table: pd.DataFrame, axes: list[str], attributes: dict[str, dict[str, str]]) -> pd.DataFrame:
    """Take a row of units from the top, repeated headers from the middle, and notes or totals from the end."""

    def placeless(position: int) -> bool:
        return all(
            isinstance(cell, str) and not re.fullmatch(r"[-+\u2212]?[\d.,]+(e[-+]?\d+)?", cell.strip(), re.I)
            for cell in table[axes].iloc[position]
        ) and not any(re.match(r"\W?\d", cell) for cell in table[axes].iloc[position])

    if not all(table[axis].dtype == object for axis in axes):
        return table
    table = table[~(table[axes] == axes).all(axis=1)]
    if len(table) and placeless(0) and all(str(cell).strip().lower() not in MISSING for cell in table[axes].iloc[0]):
        for name, cell in table.iloc[0].items():
            attributes[str(name)] |= {"units": unit} if (unit := str(cell).strip(" ()[]-")) else {}
        table = table.iloc[1:]
    stop = len(table)
    while stop and placeless(stop - 1):
        stop -= 1
    notes = [line for line, row in table.iloc[stop:].iterrows() if any(str(cell).strip() for cell in row)]
    if notes:
        warn(f"Line(s) {notes[:5]} at the end have no coordinates, and are left out as notes or totals.")
    return table.iloc[:stop]


def _converted(table: pd.DataFrame, named: dict[str, str], marks: Any, decimal: str | None) -> dict[str, np.ndarray]:
    words = MISSING | {str(mark).strip().lower() for mark in marks or ()}
    texts = {name: Column(name, cells, words) for name, cells in table.items() if cells.dtype.kind not in "fiubM"}
    usual = {mark for column in texts.values() for mark in ".," if column.needs(mark)}
    axes, columns = [named.get(role) for role in ("x", "y", "vertical")], {}
    for name, cells in table.items():
        label = name == named.get("station")
        if name not in texts:
            values = (
                cells.dt.tz_convert(None).to_numpy()
                if getattr(cells.dtype, "tz", None)
                else cells.to_numpy(float, na_value=np.nan)
                if cells.hasnans and cells.dtype.kind != "M"
                else cells.to_numpy()
            )
        elif label and not all(
            re.fullmatch(r"0|[1-9]\d{0,14}", text) for text in texts[name].texts
        ):  # "007" is no number.
            values = np.array(texts[name].texts, object)[texts[name].codes]
        else:
            values = texts[name].values(decimal, usual, required=name in axes)
            if (
                values.dtype.kind == "f"
                and name not in axes
                and all(re.fullmatch(r"[-+]?\d{1,15}", text) for text in texts[name].texts)
                and texts[name].known.all()
            ):
                values = values.astype(np.int64)
        if values.dtype.kind in "fi" and not label:
            numbers = [mark for mark in marks or () if not isinstance(mark, str)]
            values = np.where(np.isin(values, numbers), np.nan, values) if np.isin(values, numbers).any() else values
            values = (
                without_sentinels(name, values, coordinate=name in axes)
                if (marks is None and not isinstance(table.index, pd.RangeIndex)) or (name in texts and marks is None)
                else values
            )
        columns[name] = values.copy()
    return columns


def _as_series(ds: xr.Dataset, named: dict[str, str], asked: bool) -> xr.Dataset:
    """A long table as (time, station), if its stations repeat. Otherwise its dates are a coordinate."""
    if "time" not in named:
        raise KrigError(
            f"station= is for long tables, but none of {list(ds)} holds dates. Name that column with time=."
        )
    axes, time = [named[role] for role in ("x", "y", "vertical") if role in named], named["time"]
    frame = pd.DataFrame({name: ds[name].values for name in ds})
    keys = [named["station"]] if "station" in named and (asked or frame[named["station"]].duplicated().any()) else axes
    groups = frame.groupby(keys, sort=False, dropna=False)
    if not asked and (
        frame[time].nunique() < 2 or groups.ngroups > (len(frame) / 1.5 if keys is axes else len(frame) - 1)
    ):
        return ds.set_coords(time)
    distinct, firsts = groups.nunique(), groups.first()
    if keys is not axes and (moving := distinct.index[(distinct[axes] > 1).any(axis=1)]).size:
        found = f"Station {moving[0]} has more than one position"
        if asked:
            raise KrigError(f"{found}. Give each position a label of its own, or leave out station= and time=.")
        warn(
            f"{found}, so the table is read as separate points, with all dates mixed. "
            "For time series, give each position a label of its own."
        )
        return ds.set_coords(time)
    # What never changes at a station belongs to the station, unless it is all there is to interpolate.
    steady = [name for name in distinct if name != time and (distinct[name] <= 1).all()]
    steady = [
        name
        for name in steady
        if name in axes
        or frame[name].dtype.kind not in "fi"
        or (len(steady) < len(distinct.columns) - 1 and frame[name].notna().all())
    ]
    fixed = {
        name: ("station", np.asarray(firsts.reset_index()[name], ds[name].dtype), ds[name].attrs)
        for name in [*keys, *steady]
    }
    if keys is not axes:
        fixed["station"] = fixed.pop(keys[0])
    rest = (
        ds.drop_vars([*keys, *steady])
        .drop_vars("time" if time != "time" else [], errors="ignore")
        .rename({time: "time"} if time != "time" else {})
    )
    return spread_over_time(rest.assign_coords(fixed), "point", "time", "station", groups.ngroup().to_numpy())


def _located(ds: xr.Dataset, named: dict[str, str], given: dict[str, str], crs: Any, source: Any) -> xr.Dataset:
    for axis, standard in (("x", "longitude"), ("y", "latitude")):
        if axis in named:
            about, name = ds.variables[named[axis]].attrs, named[axis].lower()
            if unit := re.search(r"[ _](k?m)$", name):
                about.setdefault("units", unit[1])
            if (
                units.metres(units.canonical(about.get("units"))) is None
                and (re.match(standard[:3], name) or "deg" in about.get("units", "").lower())
                and "y" in named
                and axis not in given
            ):
                about["standard_name"] = standard
    usual = all(coordinate_kind(named[axis], axis) for axis in "xy" if axis in named)
    names = (
        given
        if usual and not {"x", "y"} & set(given)
        else {role: named[role] for role in ("x", "y", "vertical") if role in named}
    )
    ds = locate(ds, crs=crs, **names)
    layout = find_layout(ds)
    if layout.space.geographic:
        check_degrees(ds[layout.names[0]].values, ds[layout.names[1]].values, layout.names, "The table")
    if isinstance(source, str | os.PathLike):
        for variable in ds.variables.values():
            variable.encoding["source"] = os.path.abspath(os.path.expanduser(source))
    return ds
