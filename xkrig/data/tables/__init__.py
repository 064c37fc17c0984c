"""Read tables of points into Datasets."""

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
from xkrig.data.tables.angles import join_angle_columns, parse_angle_columns
from xkrig.data.tables.cells import missing_words, parse_columns
from xkrig.data.tables.contents import read_content
from xkrig.data.tables.files import read_cells
from xkrig.data.tables.frames import plain_frame
from xkrig.data.tables.layers import read_layer
from xkrig.data.tables.names import DEGREE_NAMES, axis_of, clean_column_names, find_roles, match_name
from xkrig.data.tables.rows import drop_non_sample_rows
from xkrig.data.tables.series import arrange_by_time
from xkrig.data.tables.shapes import geometry_column, geometry_to_xy
from xkrig.data.tables.wide import wide_to_long
from xkrig.errors import KrigError, check_choice, warn
from xkrig.geometry import units
from xkrig.geometry.projections import parse_crs
from xkrig.geometry.space import check_degrees
from xkrig.status import with_status

# The units of a longitude that counts westwards, and of a latitude that counts southwards.
_REVERSED_UNITS = {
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
        y: The column of y or latitude.
        vertical: The column of height or depth. Giving it makes the data 3-D.
        crs: The CRS that the coordinates are in. By default, the file's own.
        time: The column of dates in a long table, or a list: (year, month, day[, hour[, minute[, second]]]) or
            (date, hour). By default it is found from the columns. An empty list keeps every row a point of its own.
        station: The column of station labels in a long table. Without one, a place is a station.
        missing: More marks for a missing value. An empty list keeps numbers like -9999, which otherwise count.
        encoding: The text's encoding, such as "cp1250".
        separator: The character between cells; " " for any white space.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is in February.
        sheet: The sheet of a workbook, or the layer of a GeoPackage: its name, or its number from 0.

    Examples:
        >>> import pandas as pd, xkrig
        >>> table = pd.DataFrame({"lon": [7.0, 8.0], "lat": [46.0, 47.0], "rain (mm)": [4.2, 1.1]})
        >>> rain = xkrig.read_points(table).rain
        >>> rain.units, rain.krig.crs.name
        ('mm', 'WGS 84')
    """
    arguments = {"x": x, "y": y, "vertical": vertical, "station": station}
    named_columns = {role: name for role, name in arguments.items() if name is not None}
    missing_marks = [missing] if isinstance(missing, str | float | int) else missing
    if decimal is not None:
        check_choice("decimal", decimal, ".,")
    table, attributes = clean_column_names(_read_table(source, named_columns, encoding, separator, sheet))
    file_crs = table.attrs.get("crs")
    height = None
    if geometry := geometry_column(table, x is not None or y is not None):
        table, height, srid = geometry_to_xy(drop_non_sample_rows(table, [geometry], attributes), geometry, attributes)
        named_columns = {"x": "x", "y": "y"} | named_columns
        file_crs = file_crs or srid
    crs = file_crs if crs is None else crs
    roles = find_roles(list(table), named_columns)
    if not geometry:
        table = drop_non_sample_rows(table, [roles[axis] for axis in "xy" if axis in roles], attributes)
    if table.empty:
        raise KrigError("The table has column names but no rows. Check the file, or the selection that made it.")
    geographic = crs is not None and parse_crs(crs).is_geographic
    table = parse_angle_columns(table, roles, attributes, missing_words(missing_marks), geographic)
    time_columns = None
    if time is not None:
        time_names = time if isinstance(time, Sequence) and not isinstance(time, str) else [time]
        time_columns = [
            check_choice("The column for time", match_name(list(table), name), table) for name in time_names
        ]
    elif (long_table := wide_to_long(table, roles, attributes, dayfirst)) is not None:
        table, time_columns = long_table, ["time"]
    columns = parse_columns(table, roles, missing_marks, decimal)
    ds = xr.Dataset({name: ("point", values, attributes[name]) for name, values in columns.items()})
    ds = join_angle_columns(ds, roles, geographic, "separator" in table.attrs)
    ds = arrange_by_time(ds, roles, time_columns, station is not None, dayfirst)
    ds = _mark_coordinates(ds, roles, "x" in named_columns or "y" in named_columns, crs)
    if height in ds.data_vars and any(variable.dtype.kind in "fi" for name, variable in ds.items() if name != height):
        ds = ds.set_coords(height)
    if isinstance(source, str | os.PathLike):
        for variable in ds.variables.values():
            variable.encoding["source"] = os.path.abspath(os.path.expanduser(source))
    return ds


def _read_table(
    source: PathLike | IO[str] | IO[bytes] | pd.DataFrame,
    named_columns: dict[str, str],
    encoding: str | None,
    separator: str | None,
    sheet: str | int | None,
) -> pd.DataFrame:
    """Read any source into a DataFrame. The cells of a text file or a workbook stay text."""
    if isinstance(source, pd.DataFrame):
        return plain_frame(source)
    content = read_content(source)
    if (layer := read_layer(content, source, encoding, sheet)) is not None:
        return plain_frame(layer)
    axis_by_name = {str(named_columns[axis]).lower(): axis for axis in "xy" if axis in named_columns}
    return read_cells(
        content, lambda label: axis_by_name.get(label.lower()) or axis_of(label), encoding, separator, sheet
    )


def _mark_coordinates(ds: xr.Dataset, roles: dict[str, str], user_named: bool, crs: CRSLike | None) -> xr.Dataset:
    """Mark the table's coordinates, taking their units and direction from the column names and units.

    `user_named` says that the caller named x or y.
    """
    axes = {axis: roles[axis] for axis in "xy" if axis in roles}
    for axis, name in axes.items():
        attributes = ds.variables[name].attrs
        if suffix := re.search(r"[ _](k?m)$", name.lower()):
            attributes.setdefault("units", suffix[1])
        unit = attributes.get("units", "").lower()
        if _REVERSED_UNITS[axis].fullmatch(unit) and not (ds[name] < 0).any():
            warn(
                f"{name!r} is in {attributes['units']!r}, so its sign is turned to count "
                f"{'east' if axis == 'x' else 'north'}."
            )
            ds = ds.assign({name: ds.variables[name].copy(data=-np.asarray(ds[name], float))})
        angular = (
            DEGREE_NAMES[axis].fullmatch(name.lower())
            or re.match("deg|°", unit)
            or _REVERSED_UNITS[axis].fullmatch(unit)
        )
        if (
            angular
            and len(axes) == 2
            and not units.meters_per_unit(units.canonical(unit))
            and not (crs and parse_crs(crs).is_derived)
        ):
            ds.variables[name].attrs["standard_name"] = "longitude" if axis == "x" else "latitude"
            if re.fullmatch(r"(°|deg\w*?)?[ _]?([nsew]|north|south|east|west)?|dms|dd", unit):
                ds.variables[name].attrs["units"] = "degrees_east" if axis == "x" else "degrees_north"
    has_usual_names = not user_named and all(coordinate_kind(name, axis) for axis, name in axes.items())
    has_rival_columns = (
        sum(coordinate_kind(str(name), axis) == "projected" for name in ds.variables for axis in "xy") > 2
    )
    explicit = {} if has_usual_names and not has_rival_columns else axes
    ds = locate(ds, x=explicit.get("x"), y=explicit.get("y"), vertical=roles.get("vertical"), crs=crs)
    layout = find_layout(ds)
    if layout.space.geographic:
        check_degrees(ds[layout.names[0]].values, ds[layout.names[1]].values, layout.names, "The table")
    return ds
