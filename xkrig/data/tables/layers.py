"""Files whose columns have types: Parquet, GeoJSON, GeoPackage and shapefiles."""

import io
import os
import re
import tempfile
import zipfile
from pathlib import Path

import pandas as pd

from xkrig.data.tables.contents import ZIP, decoded, members
from xkrig.errors import KrigError, optional_import

_KINDS = {b"PAR1": "Parquet", b"SQLite format 3": "GeoPackage", b"\x00\x00\x27\x0a": "shapefile"}
_JSON = re.compile(r'\W*\{\s*"')


def read_layer(
    content: str | bytes, source: object, encoding: str | None, layer: str | int | None
) -> pd.DataFrame | None:
    """The table in a file of one of these kinds; None for any other."""
    kind = _kind(content)
    if kind is None:
        return None
    if kind == "GeoJSON":
        content = content if isinstance(content, str) else decoded(content, encoding)
    data = content.lstrip("\ufeff").encode() if isinstance(content, str) else content
    try:
        if kind == "Parquet":
            return _parquet(data)
        if kind == "shapefile" and not data.startswith(ZIP):
            if not isinstance(source, str | os.PathLike):
                raise KrigError(
                    "A shapefile is several files. Give the path of the .shp, or a zip archive of them all."
                )
            return _features(Path(source).expanduser(), layer, encoding)
        with tempfile.TemporaryDirectory() as folder:
            return _features(_laid_out(data, kind, Path(folder)), layer, encoding if kind == "shapefile" else None)
    except KrigError:
        raise
    except (OSError, RuntimeError, ValueError, zipfile.BadZipFile) as error:
        raise KrigError(
            f"Cannot read this as {kind}: {error} Check that the file is whole and holds points."
        ) from error


def _kind(content: str | bytes) -> str | None:
    if isinstance(content, str):
        return "GeoJSON" if _JSON.match(content[:200]) else None
    if content.startswith(ZIP):
        return None if "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(content)).namelist() else "shapefile"
    known = (kind for magic, kind in _KINDS.items() if content.startswith(magic))
    return next(known, None) or _kind(content[:200].decode("ascii", "ignore").replace("\x00", ""))


def _laid_out(data: bytes, kind: str, folder: Path) -> Path:
    """The data as files in `folder`, since GDAL tells formats by their suffix."""
    if kind != "shapefile":
        path = folder / ("points.gpkg" if kind == "GeoPackage" else "points.geojson")
        path.write_bytes(data)
        return path
    archive = zipfile.ZipFile(io.BytesIO(data))
    for name in members(archive):
        path = folder / Path(name).name
        if path.exists() and path.suffix.lower() == ".shp":
            raise KrigError(f"The zip archive holds {path.name!r} twice. Unpack it, and read the one you want.")
        path.write_bytes(archive.read(name))
    return folder


def _parquet(data: bytes) -> pd.DataFrame:
    with optional_import("Reading Parquet needs pyarrow", "geo"):
        import pyarrow.parquet

    if b"geo" not in (pyarrow.parquet.read_schema(io.BytesIO(data)).metadata or {}):
        return pd.read_parquet(io.BytesIO(data))
    with optional_import("Reading GeoParquet needs geopandas", "geo"):
        import geopandas

    return geopandas.read_parquet(io.BytesIO(data))


def _features(path: Path, layer: str | int | None, encoding: str | None) -> pd.DataFrame:
    with optional_import("Reading GeoJSON, GeoPackage or a shapefile needs geopandas", "geo"):
        import geopandas

        layers = geopandas.list_layers(path)
    names = layers["name"].tolist()
    located = layers["name"][layers["geometry_type"].notna()].tolist() or names
    name = names[layer] if isinstance(layer, int) and 0 <= layer < len(names) else layer
    if name not in names and (name is not None or len(located) != 1):
        raise KrigError(f"The file has the layers {names}. Choose one with sheet=.")
    return geopandas.read_file(path, layer=name or located[0], encoding=encoding)
