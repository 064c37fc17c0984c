"""Columns of geometries, as shapely objects, WKT or WKB, turned into x and y."""

import re

import numpy as np
import pandas as pd

from xkrig.data.tables.cells import MISSING
from xkrig.data.tables.names import axis_of
from xkrig.errors import KrigError, optional_import

_KINDS = r"(?:multi)?(?:point|linestring|polygon|curve|surface)|geometrycollection|linearring|circularstring"
_WKB = r"(?:0[01][0-9a-f]{40,})$"
SHAPE = re.compile(
    rf"\s*(?:srid=(\d+);\s*)?({_KINDS})\s*(zm|z|m)?\s*(\(.*|empty\s*$)|{_WKB}", re.IGNORECASE | re.DOTALL
)


def geometry_column(table: pd.DataFrame, named: bool) -> str | None:
    """The column that gives the places: a GeoDataFrame's own, or one of WKT or WKB where there is no x and y."""
    if table.attrs.get("geometry"):
        return str(table.columns[0])
    if named or {"x", "y"} <= set(map(axis_of, table)):
        return None
    found = [str(name) for name, cells in table.items() if any(map(_is_shape, cells.dropna()[:100]))]
    if len(found) > 1:
        raise KrigError(f"The columns {found} all hold geometries. Keep one.")
    return found[0] if found else None


def _is_shape(cell: object) -> bool:
    text = cell.hex() if isinstance(cell, bytes) else cell
    return bool(SHAPE.match(text)) if isinstance(text, str) else hasattr(cell, "geom_type")


def with_points(
    table: pd.DataFrame, name: str, attributes: dict[str, dict[str, str]]
) -> tuple[pd.DataFrame, str | None, int | None]:
    """The table with x and y for its geometries; the name of their height, and their SRID, if they have any."""
    cells = table[name]
    if any(hasattr(cell, "geom_type") for cell in cells):
        places, codes = _from_objects(cells), set()
    else:
        points = [_point(cell, f"{name!r} in line {line}") for line, cell in cells.items()]
        places, codes = np.reshape([own for own, _ in points], (-1, 3)), {code for _, code in points if code}
    if len(codes) > 1:
        raise KrigError(f"{name!r} mixes the SRIDs {sorted(codes)}. Convert the points to one CRS.")
    table = table.drop(columns=name)
    height = None if np.isnan(places[:, 2]).all() else "z" if "z" not in table else "geometry_z"
    for axis, values in zip(["x", "y", height] if height else "xy", places.T, strict=False):
        if axis in table and not np.array_equal(pd.to_numeric(table[axis], errors="coerce"), values, equal_nan=True):
            table, attributes[f"{axis}_column"] = table.rename(columns={axis: f"{axis}_column"}), attributes[axis]
        table[axis], attributes[axis] = values, {}
    return table, height, next(iter(codes), None)


def _not_points(where: str, kind: str) -> KrigError:
    return KrigError(
        f"{where} holds a {kind}, and only single points are read. Make points first, as with GeoPandas' "
        ".centroid or .explode()."
    )


def _from_objects(cells: pd.Series) -> np.ndarray:
    import shapely

    shapes = cells.to_numpy(object)
    if (others := shapely.get_num_coordinates(shapes) > 1).any():
        raise _not_points(repr(cells.name), shapes[others][0].geom_type)
    places = np.full((len(shapes), 3), np.nan)
    found, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    places[rows] = found
    return places


def _point(cell: object, where: str) -> tuple[list[float], int]:
    """x, y and z of WKT or WKB, and its SRID or 0. WKT is read here, so that a CSV file needs no extra."""
    text = cell.hex() if isinstance(cell, bytes) else "" if cell is None else str(cell).strip()
    match = SHAPE.match(text)
    if match and not match[2]:
        return _point(_as_wkt(text, where), where)
    if text.lower() in MISSING or (match and match[4].lower() == "empty"):
        return [np.nan] * 3, 0
    if match and (not match[2].lower().endswith("point") or ("," in text and match[2].lower() != "point")):
        raise _not_points(where, match[2].upper())
    words = match[4].strip("() ").split() if match and text.endswith(")") else []
    try:
        x, y, *others = map(float, words)
    except ValueError:
        raise KrigError(f"{where} is {text[:60]!r}, which is no point. Write it like POINT (7.1 45.2).") from None
    assert match
    return [x, y, others[0] if others and (match[3] or "").lower() != "m" else np.nan], int(match[1] or 0)


def _as_wkt(digits: str, where: str) -> str:
    with optional_import("Reading WKB needs shapely", "geo"):
        import shapely
    if (shape := shapely.from_wkb(digits, on_invalid="ignore")) is None:
        raise KrigError(f"{where} is no valid WKB. Correct it, or export the geometries as WKT.")
    return f"SRID={shapely.get_srid(shape)};{shapely.to_wkt(shape, rounding_precision=-1)}"
