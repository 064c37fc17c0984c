"""Tables of points as Datasets."""

import os
import re
from collections.abc import Sequence
from typing import IO

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import CRSLike, PathLike
from xkrig.data.cf.coordinates import find_layout
from xkrig.data.cf.recognition import coordinate_kind
from xkrig.data.inputs.locating import locate
from xkrig.data.tables.angles import with_parts_joined, with_plain_degrees
from xkrig.data.tables.cells import converted, missing_words
from xkrig.data.tables.contents import content_of
from xkrig.data.tables.files import read_cells
from xkrig.data.tables.frames import plain_frame
from xkrig.data.tables.layers import read_layer
from xkrig.data.tables.names import DEGREES, axis_of, find_roles, matching, renamed
from xkrig.data.tables.rows import samples_only
from xkrig.data.tables.series import with_time
from xkrig.data.tables.shapes import geometry_column, with_points
from xkrig.data.tables.wide import lengthened
from xkrig.errors import KrigError, choice, warn
from xkrig.geometry import units
from xkrig.geometry.projections import parse
from xkrig.geometry.space import check_degrees
from xkrig.status import with_status

_BACKWARDS = {
    "x": re.compile(r"(°|deg\w*?)?[ _]?w(est)?"),
    "y": re.compile(r"(?!degrees$|degs$)(°|deg\w*?)?[ _]?s(outh)?"),  # A plural's s is not south.
}


@with_status
def read_points(
    source: PathLike | IO[str] | IO[bytes] | pd.DataFrame,
    *,
    x: str | None = None,
    y: str | None = None,
    vertical: str | None = None,
    crs: CRSLike | None = None,
    time: str | Sequence[str] | None = None,
    station: str | None = None,
    missing: Sequence[str | float] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
) -> xr.Dataset:
    """Read a table of points into a Dataset on the dimension `point`, with its coordinates marked.

    A table with a row for each station and date, or a column for each date, becomes (time, station). The arguments
    after `crs` are needed only where a file is ambiguous, and the error then names the one to give. The result follows
    the CF conventions.

    Args:
        source: A DataFrame or GeoDataFrame; or CSV, TSV, whitespace, GeoEAS, xlsx, Parquet, GeoJSON, GeoPackage or a
            shapefile, plain or in gzip, bzip2, xz or zip.
        x: The column of x or longitude, in any letter case, where it has none of the usual names.
        y: That of y or latitude.
        vertical: That of height or depth. Giving it makes the data 3-D.
        crs: The CRS that the coordinates are in. By default, the file's own.
        time: The column of dates in a long table, or a list: (year, month, day[, hour[, minute[, second]]]) or
            (date, hour). By default it is found from the columns. An empty list keeps every row a point of its own.
        station: The column of station labels in a long table. Without one, a place is a station.
        missing: More marks for a missing value. An empty list keeps numbers like -9999, which otherwise count.
        encoding: Of the text.
        separator: Between cells; " " for any white space.
        decimal: "." or ",".
        dayfirst: Whether 01/02/2024 is in February.
        sheet: Of a workbook, or the layer of a GeoPackage: its name, or its number from 0.

    Examples:
        >>> import pandas as pd, xkrig
        >>> table = pd.DataFrame({"lon": [7.0, 8.0], "lat": [46.0, 47.0], "rain (mm)": [4.2, 1.1]})
        >>> rain = xkrig.read_points(table).rain
        >>> rain.units, rain.krig.crs.name
        ('mm', 'WGS 84')
    """
    asked = {"x": x, "y": y, "vertical": vertical, "station": station}
    given = {role: name for role, name in asked.items() if name is not None}
    marks = [missing] if isinstance(missing, str | float | int) else missing
    if decimal is not None:
        choice("decimal", decimal, ".,")
    table, attributes = renamed(_table(source, given, encoding, separator, sheet))
    own_crs, height = table.attrs.get("crs"), None
    if shapes := geometry_column(table, x is not None or y is not None):
        table, height, stated = with_points(samples_only(table, [shapes], attributes), shapes, attributes)
        given, own_crs = {"x": "x", "y": "y"} | given, own_crs or stated
    crs = own_crs if crs is None else crs
    roles = find_roles(list(table), given)
    if not shapes:
        table = samples_only(table, [roles[axis] for axis in "xy" if axis in roles], attributes)
    if table.empty:
        raise KrigError("The table has column names but no rows. Check the file, or the selection that made it.")
    geographic = crs is not None and parse(crs).is_geographic
    table = with_plain_degrees(table, roles, attributes, missing_words(marks), geographic)
    times = None
    if time is not None:
        listed = time if isinstance(time, Sequence) and not isinstance(time, str) else [time]
        times = [choice("The column for time", matching(list(table), name), table) for name in listed]
    elif (long := lengthened(table, roles, attributes, dayfirst)) is not None:
        table, times = long, ["time"]
    columns = converted(table, roles, marks, decimal)
    ds = xr.Dataset({name: ("point", values, attributes[name]) for name, values in columns.items()})
    ds = with_parts_joined(ds, roles, geographic, "separator" in table.attrs)
    ds = with_time(ds, roles, times, station is not None, dayfirst)
    ds = _located(ds, roles, "x" in given or "y" in given, crs)
    if height in ds.data_vars and any(own.dtype.kind in "fi" for name, own in ds.items() if name != height):
        ds = ds.set_coords(height)
    if isinstance(source, str | os.PathLike):
        for variable in ds.variables.values():
            variable.encoding["source"] = os.path.abspath(os.path.expanduser(source))
    return ds


def _table(
    source: PathLike | IO[str] | IO[bytes] | pd.DataFrame,
    given: dict[str, str],
    encoding: str | None,
    separator: str | None,
    sheet: str | int | None,
) -> pd.DataFrame:
    """Any source as a DataFrame: of text if that is what the file holds."""
    if isinstance(source, pd.DataFrame):
        return plain_frame(source)
    content = content_of(source)
    if (layer := read_layer(content, source, encoding, sheet)) is not None:
        return plain_frame(layer)
    named = {str(given[axis]).lower(): axis for axis in "xy" if axis in given}
    return read_cells(content, lambda label: named.get(label.lower()) or axis_of(label), encoding, separator, sheet)


def _located(ds: xr.Dataset, roles: dict[str, str], named: bool, crs: CRSLike | None) -> xr.Dataset:
    """The table with its coordinates marked, by what their names and units say."""
    axes = {axis: roles[axis] for axis in "xy" if axis in roles}
    for axis, name in axes.items():
        about = ds.variables[name].attrs
        if suffix := re.search(r"[ _](k?m)$", name.lower()):
            about.setdefault("units", suffix[1])
        unit = about.get("units", "").lower()
        if _BACKWARDS[axis].fullmatch(unit) and not (ds[name] < 0).any():
            warn(
                f"{name!r} is in {about['units']!r}, so its sign is turned to count "
                f"{'east' if axis == 'x' else 'north'}."
            )
            ds = ds.assign({name: ds.variables[name].copy(data=-np.asarray(ds[name], float))})
        angular = DEGREES[axis].fullmatch(name.lower()) or re.match("deg|°", unit) or _BACKWARDS[axis].fullmatch(unit)
        if (
            angular
            and len(axes) == 2
            and not units.metres(units.canonical(unit))
            and not (crs and parse(crs).is_derived)
        ):
            ds.variables[name].attrs["standard_name"] = "longitude" if axis == "x" else "latitude"
            if re.fullmatch(r"(°|deg\w*?)?[ _]?([nsew]|north|south|east|west)?|dms|dd", unit):
                ds.variables[name].attrs["units"] = "degrees_east" if axis == "x" else "degrees_north"
    usual = not named and all(coordinate_kind(name, axis) for axis, name in axes.items())
    rivals = sum(coordinate_kind(str(name), axis) == "projected" for name in ds.variables for axis in "xy") > 2
    chosen = {} if usual and not rivals else axes
    ds = locate(ds, x=chosen.get("x"), y=chosen.get("y"), vertical=roles.get("vertical"), crs=crs)
    layout = find_layout(ds)
    if layout.space.geographic:
        check_degrees(ds[layout.names[0]].values, ds[layout.names[1]].values, layout.names, "The table")
    return ds
