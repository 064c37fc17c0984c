"""Read files whose columns have types: Parquet, GeoJSON, GeoPackage and shapefiles."""

import io
import os
import re
import tempfile
import zipfile
from pathlib import Path

import pandas as pd

from xkrig.data.tables.contents import ZIP_MAGIC, archive_members, decode_text
from xkrig.errors import KrigError, optional_import

_FORMAT_BY_MAGIC = {b"PAR1": "Parquet", b"SQLite format 3": "GeoPackage", b"\x00\x00\x27\x0a": "shapefile"}
_JSON = re.compile(r'\W*\{\s*"')


def read_layer(
    content: str | bytes, source: object, encoding: str | None, layer: str | int | None
) -> pd.DataFrame | None:
    """Read the table in a Parquet, GeoJSON, GeoPackage or shapefile `content`; None for any other format.

    `source` is where the content came from. An unzipped shapefile needs its path, to find its other files.
    """
    file_format = _detect_format(content)
    if file_format is None:
        return None
    if file_format == "GeoJSON":
        content = content if isinstance(content, str) else decode_text(content, encoding)
    data = content.lstrip("\ufeff").encode() if isinstance(content, str) else content
    try:
        if file_format == "Parquet":
            return _read_parquet(data)
        if file_format == "shapefile" and not data.startswith(ZIP_MAGIC):
            if not isinstance(source, str | os.PathLike):
                raise KrigError(
                    "A shapefile is several files. Give the path of the .shp, or a zip archive of them all."
                )
            return _read_features(Path(source).expanduser(), layer, encoding)
        with tempfile.TemporaryDirectory() as folder:
            return _read_features(
                _write_temporary(data, file_format, Path(folder)),
                layer,
                encoding if file_format == "shapefile" else None,
            )
    except KrigError:
        raise
    except (OSError, RuntimeError, ValueError, zipfile.BadZipFile) as error:
        raise KrigError(
            f"Cannot read this as {file_format}: {error} Check that the file is whole and holds points."
        ) from error


def _detect_format(content: str | bytes) -> str | None:
    """The name of a file's format, judged by its first bytes; None if this module does not read it."""
    if isinstance(content, str):
        return "GeoJSON" if _JSON.match(content[:200]) else None
    if content.startswith(ZIP_MAGIC):
        return None if "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(content)).namelist() else "shapefile"
    matching_formats = (file_format for magic, file_format in _FORMAT_BY_MAGIC.items() if content.startswith(magic))
    return next(matching_formats, None) or _detect_format(content[:200].decode("ascii", "ignore").replace("\x00", ""))


def _write_temporary(data: bytes, file_format: str, folder: Path) -> Path:
    """Write the data as files in `folder`, since GDAL tells formats by their suffix. Returns the path to open."""
    if file_format != "shapefile":
        path = folder / ("points.gpkg" if file_format == "GeoPackage" else "points.geojson")
        path.write_bytes(data)
        return path
    archive = zipfile.ZipFile(io.BytesIO(data))
    for name in archive_members(archive):
        path = folder / Path(name).name
        if path.exists() and path.suffix.lower() == ".shp":
            raise KrigError(f"The zip archive holds {path.name!r} twice. Unpack it, and read the one you want.")
        path.write_bytes(archive.read(name))
    return folder


def _read_parquet(data: bytes) -> pd.DataFrame:
    """Read Parquet as a DataFrame, or GeoParquet as a GeoDataFrame."""
    with optional_import("Reading Parquet needs pyarrow", "geo"):
        import pyarrow.parquet

    if b"geo" not in (pyarrow.parquet.read_schema(io.BytesIO(data)).metadata or {}):
        return pd.read_parquet(io.BytesIO(data))
    with optional_import("Reading GeoParquet needs geopandas", "geo"):
        import geopandas

    return geopandas.read_parquet(io.BytesIO(data))


def _read_features(path: Path, layer: str | int | None, encoding: str | None) -> pd.DataFrame:
    """Read one layer with geopandas. `layer` may be None if the file has only one layer with geometries."""
    with optional_import("Reading GeoJSON, GeoPackage or a shapefile needs geopandas", "geo"):
        import geopandas

        layers = geopandas.list_layers(path)
    names = layers["name"].tolist()
    spatial_layers = layers["name"][layers["geometry_type"].notna()].tolist() or names
    name = names[layer] if isinstance(layer, int) and 0 <= layer < len(names) else layer
    if name not in names and (name is not None or len(spatial_layers) != 1):
        raise KrigError(f"The file has the layers {names}. Choose one with sheet=.")
    return geopandas.read_file(path, layer=name or spatial_layers[0], encoding=encoding)
