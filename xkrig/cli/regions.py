"""Open the regions of a command: polygons from a vector file, or a raster of labels."""

from pathlib import Path

import pandas as pd
import xarray as xr

import xkrig
from xkrig.cli.drift import add_paired_covariates
from xkrig.cli.files import CommandOptions, drift_terms, existing_path, name_or_raster, open_arrays
from xkrig.data.outputs.csv_tables import with_level_columns
from xkrig.data.tables.layers import read_layer
from xkrig.data.tables.names import match_name
from xkrig.errors import KrigError, check_choice
from xkrig.geometry.projections import parse_crs


def open_regions(options: CommandOptions, samples: xr.Dataset) -> pd.DataFrame | xr.DataArray:
    """Open --regions, with any covariates that --drift pairs with the samples' columns."""
    if (path := existing_path(options.regions)) is None:
        raise KrigError(f"Cannot read {options.regions}: there is no such file. Check the path.")
    if open_arrays(path) is None:
        return _read_polygons(options, path)
    if options.id is not None:
        raise KrigError("--id names a column of polygons. A raster's labels name its regions, so leave it out.")
    labels = name_or_raster(options.regions, options)
    labels = labels if options.regions_crs is None else xkrig.locate(labels, crs=options.regions_crs)
    paired = add_paired_covariates(labels.to_dataset(), samples, options)
    return paired.set_coords([name for name in paired.data_vars if name != labels.name])[labels.name]


def _read_polygons(options: CommandOptions, path: str) -> pd.DataFrame:
    """Read a vector file as a GeoDataFrame, applying --regions-crs, --id and the paired terms of --drift."""
    try:
        table = read_layer(Path(path).read_bytes(), path, None, options.regions[len(path) + 1 :] or None)
    except KrigError as error:
        remedy = str(error).replace("with sheet=", f"as in {path}:LAYER").replace("holds points", "holds polygons")
        raise KrigError(f"{path}: {remedy}") from None
    if table is None or not hasattr(table, "active_geometry_name"):
        raise KrigError(
            f"{path} holds neither polygons nor a raster. Give a GeoPackage, GeoJSON, GeoParquet, a shapefile, "
            "or labels in netCDF, Zarr or GeoTIFF."
        )
    if options.regions_crs is not None:
        table = table.set_crs(parse_crs(options.regions_crs), allow_override=True)
    for column, paired in drift_terms(options):
        if existing_path(paired):
            raise KrigError(
                f"With polygons, --drift pairs {column!r} with a column that holds its mean over each. "
                f"To read the raster at the samples too, give --drift {paired} alone."
            )
        if paired:
            table[column] = table[check_choice("The polygons' column", paired, table)]
    if options.id is None:
        return table
    return table.set_index(check_choice("--id", match_name(list(map(str, table)), options.id), table))


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """Convert regional means to a table with a row for each region and slice."""
    columns = with_level_columns(result).reset_coords(drop=True)
    return columns[[name for name, variable in columns.items() if "region" in variable.dims]].to_dataframe()
