"""Convert a column of point geometries, as shapely objects, WKT or WKB, to x and y."""

import re

import numpy as np
import pandas as pd

from xkrig.data.tables.cells import MISSING_WORDS
from xkrig.data.tables.names import axis_of
from xkrig.errors import KrigError, optional_import

_GEOMETRY_TYPES = r"(?:multi)?(?:point|linestring|polygon|curve|surface)|geometrycollection|linearring|circularstring"
_WKB = r"(?:0[01][0-9a-f]{40,})$"
# Matches WKT or hexadecimal WKB. The groups of WKT are its SRID, its type, any Z or M, and its coordinates.
GEOMETRY_TEXT = re.compile(
    rf"\s*(?:srid=(\d+);\s*)?({_GEOMETRY_TYPES})\s*(zm|z|m)?\s*(\(.*|empty\s*$)|{_WKB}", re.IGNORECASE | re.DOTALL
)


def geometry_column(table: pd.DataFrame, xy_named: bool) -> str | None:
    """The name of the geometry column that gives the places, or None.

    That is a GeoDataFrame's active geometry, or else a column of WKT or WKB if no x and y are named or recognised.
    """
    if table.attrs.get("geometry"):
        return str(table.columns[0])
    if xy_named or {"x", "y"} <= set(map(axis_of, table)):
        return None
    candidates = [str(name) for name, cells in table.items() if any(map(_is_geometry, cells.dropna()[:100]))]
    if len(candidates) > 1:
        raise KrigError(f"The columns {candidates} all hold geometries. Keep one.")
    return candidates[0] if candidates else None


def _is_geometry(cell: object) -> bool:
    """Whether a cell holds a geometry: a shapely object, WKT or WKB."""
    text = cell.hex() if isinstance(cell, bytes) else cell
    return bool(GEOMETRY_TEXT.match(text)) if isinstance(text, str) else hasattr(cell, "geom_type")


def geometry_to_xy(
    table: pd.DataFrame, name: str, attributes: dict[str, dict[str, str]]
) -> tuple[pd.DataFrame, str | None, int | None]:
    """Replace the geometry column `name` by x, y and any height, and update `attributes`.

    Returns the table, the name of the height column or None, and the geometries' SRID or None.
    """
    cells = table[name]
    if any(hasattr(cell, "geom_type") for cell in cells):
        places, srids = _shapely_coordinates(cells), set()
    else:
        points = [_parse_point(cell, f"{name!r} in line {line}") for line, cell in cells.items()]
        places = np.reshape([xyz for xyz, _ in points], (-1, 3))
        srids = {srid for _, srid in points if srid}
    if len(srids) > 1:
        raise KrigError(f"{name!r} mixes the SRIDs {sorted(srids)}. Convert the points to one CRS.")
    table = table.drop(columns=name)
    height = None
    if not np.isnan(places[:, 2]).all():
        height = "geometry_z" if "z" in table else "z"
    for axis, values in zip(["x", "y", height] if height else "xy", places.T, strict=False):
        if axis in table and not np.array_equal(pd.to_numeric(table[axis], errors="coerce"), values, equal_nan=True):
            table = table.rename(columns={axis: f"{axis}_column"})
            attributes[f"{axis}_column"] = attributes[axis]
        table[axis] = values
        attributes[axis] = {}
    return table, height, next(iter(srids), None)


def _not_points_error(where: str, kind: str) -> KrigError:
    return KrigError(
        f"{where} holds a {kind}, and only single points are read. Make points first, as with GeoPandas' "
        ".centroid or .explode()."
    )


def _shapely_coordinates(cells: pd.Series) -> np.ndarray:
    """The x, y and z (row, 3) of a column of shapely points, with NaN where they are missing."""
    import shapely

    shapes = cells.to_numpy(object)
    if (not_point := shapely.get_num_coordinates(shapes) > 1).any():
        raise _not_points_error(repr(cells.name), shapes[not_point][0].geom_type)
    places = np.full((len(shapes), 3), np.nan)
    coordinates, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    places[rows] = coordinates
    return places


def _parse_point(cell: object, where: str) -> tuple[list[float], int]:
    """Parse WKT or WKB as [x, y, z] and an SRID, or 0. WKT is parsed here, so that a CSV file needs no shapely."""
    text = cell.hex() if isinstance(cell, bytes) else "" if cell is None else str(cell).strip()
    match = GEOMETRY_TEXT.match(text)
    if match and not match[2]:
        return _parse_point(_wkb_to_wkt(text, where), where)
    if text.lower() in MISSING_WORDS or (match and match[4].lower() == "empty"):
        return [np.nan] * 3, 0
    if match and (not match[2].lower().endswith("point") or ("," in text and match[2].lower() != "point")):
        raise _not_points_error(where, match[2].upper())
    words = match[4].strip("() ").split() if match and text.endswith(")") else []
    try:
        x, y, *z_and_m = map(float, words)
    except ValueError:
        raise KrigError(f"{where} is {text[:60]!r}, which is no point. Write it like POINT (7.1 45.2).") from None
    assert match
    return [x, y, z_and_m[0] if z_and_m and (match[3] or "").lower() != "m" else np.nan], int(match[1] or 0)


def _wkb_to_wkt(digits: str, where: str) -> str:
    """Convert hexadecimal WKB to WKT with an SRID. `where` names the cell in messages."""
    with optional_import("Reading WKB needs shapely", "geo"):
        import shapely
    if (shape := shapely.from_wkb(digits, on_invalid="ignore")) is None:
        raise KrigError(f"{where} is no valid WKB. Correct it, or export the geometries as WKT.")
    return f"SRID={shapely.get_srid(shape)};{shapely.to_wkt(shape, rounding_precision=-1)}"
