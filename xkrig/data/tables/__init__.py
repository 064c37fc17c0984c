"""Tables of points as Datasets."""

import os
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import CRSLike, PathLike
from xkrig.data.cf.coordinates import find_layout
from xkrig.data.cf.recognition import coordinate_kind
from xkrig.data.inputs.locating import locate
from xkrig.data.tables.cells import converted
from xkrig.data.tables.files import read_cells
from xkrig.data.tables.names import DEGREES, axis_of, find_roles, renamed
from xkrig.data.tables.rows import samples_only
from xkrig.data.tables.series import as_series
from xkrig.errors import KrigError, choice, warn
from xkrig.geometry import units
from xkrig.geometry.projections import parse
from xkrig.geometry.space import check_degrees

_BACKWARDS = {"x": re.compile(r"(°|deg\w*?[ _]?)?w(est)?"), "y": re.compile(r"(°|deg\w*?[ _]?)?s(outh)?")}


def read_points(
    source: PathLike | pd.DataFrame,
    *,
    x: str | None = None,
    y: str | None = None,
    vertical: str | None = None,
    crs: CRSLike | None = None,
    time: str | None = None,
    station: str | None = None,
    missing: Sequence[str | float] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
) -> xr.Dataset:
    """Read a table of points into a Dataset on the dimension `point`, with its coordinates marked.

    A long table, with a row for each station and date, becomes (time, station). The arguments after `crs`
    are needed only where a file is ambiguous, and the error then names the one to give. The result follows the CF
    conventions.

    Args:
        source: A DataFrame; or CSV, TSV, whitespace, GeoEAS or xlsx, plain or in gzip, bzip2, xz or zip.
        x: The column of x or longitude, in any letter case, where it has none of the usual names.
        y: That of y or latitude.
        vertical: That of height or depth. Giving it makes the data 3-D.
        crs: The CRS that the coordinates are in.
        time: The column of dates in a long table.
        station: The column of station labels in a long table. Without one, a place is a station.
        missing: More marks for a missing value. An empty list keeps numbers like -9999, which otherwise count.
        encoding: Of the text.
        separator: Between cells; " " for any white space.
        decimal: "." or ",".
        dayfirst: Whether 01/02/2024 is in February.
        sheet: Of a workbook: its name, or its number from 0.

    Examples:
        >>> import pandas as pd, xkrig
        >>> table = pd.DataFrame({"lon": [7.0, 8.0], "lat": [46.0, 47.0], "rain (mm)": [4.2, 1.1]})
        >>> rain = xkrig.read_points(table).rain
        >>> rain.units, rain.krig.crs.name
        ('mm', 'WGS 84')
    """
    asked = {"x": x, "y": y, "vertical": vertical, "time": time, "station": station}
    given = {role: name for role, name in asked.items() if name is not None}
    if decimal is not None:
        choice("decimal", decimal, ".,")
    if isinstance(source, pd.DataFrame):
        table, own_crs = _from_frame(source)
        crs = own_crs if crs is None else crs
    else:
        named = {str(given[axis]).lower(): axis for axis in "xy" if axis in given}
        table = read_cells(source, lambda label: named.get(label.lower()) or axis_of(label), encoding, separator, sheet)
    table, attributes = renamed(table)
    roles = find_roles(list(table), given)
    table = samples_only(table, [roles[axis] for axis in "xy" if axis in roles], attributes)
    if table.empty:
        raise KrigError("The table has column names but no rows. Check the file, or the selection that made it.")
    columns = converted(table, roles, [missing] if isinstance(missing, str | float | int) else missing, decimal)
    ds = xr.Dataset({name: ("point", values, attributes[name]) for name, values in columns.items()})
    if "time" in roles or station:
        ds = as_series(ds, roles, bool(time or station), dayfirst)
    ds = _located(ds, roles, x is not None or y is not None, crs)
    for variable in ds.variables.values() if isinstance(source, str | os.PathLike) else ():
        variable.encoding["source"] = os.path.abspath(os.path.expanduser(source))
    return ds


def _from_frame(frame: pd.DataFrame) -> tuple[pd.DataFrame, CRSLike | None]:
    """A plain DataFrame with any named index as columns; and the CRS of a GeoDataFrame."""
    table = pd.DataFrame(frame).reset_index(drop=not any(name and name not in frame for name in frame.index.names))
    table.attrs = {}
    if "geometry" not in table or not hasattr(frame.geometry, "crs"):
        return table, None
    return table.drop(columns="geometry").assign(x=frame.geometry.x.values, y=frame.geometry.y.values), frame.crs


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
    usual = not named and all(coordinate_kind(name, axis) for axis, name in axes.items())
    rivals = sum(coordinate_kind(str(name), axis) == "projected" for name in ds.variables for axis in "xy") > 2
    chosen = {} if usual and not rivals else axes
    ds = locate(ds, x=chosen.get("x"), y=chosen.get("y"), vertical=roles.get("vertical"), crs=crs)
    layout = find_layout(ds)
    if layout.space.geographic:
        check_degrees(ds[layout.names[0]].values, ds[layout.names[1]].values, layout.names, "The table")
    return ds
