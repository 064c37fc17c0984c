"""Write GeoTIFF files, north up, with a band for each variable and step."""

from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from xkrig.data.cf.coordinates import Layout, find_layout, normalize_coordinates
from xkrig.data.cf.labels import bounds_names
from xkrig.data.cf.missing import decode_values
from xkrig.data.inputs.cells import cell_edges
from xkrig.data.outputs.netcdf import stage_on_disk
from xkrig.errors import KrigError, optional_import, warn
from xkrig.geometry import units

_ROWS_PER_WRITE = 256  # The number of rows that are read and written at a time, which is the height of a TIFF tile.
_SPACING_TOLERANCE = 0.01  # An axis may stray from even steps by this share of a cell, as rounded coordinates do.
_GEOID_NAMES = ("geoid height", "geoid_height_above_reference_ellipsoid", "geoid", "geoid_height", "geoid_undulation")


def write_geotiff(ds: xr.Dataset, path: Path, progress: bool) -> None:
    """Write the numeric variables that lie on the grid, and warn of the others."""
    with optional_import("GeoTIFF files need rasterio", "geotiff"):
        import rasterio
    ds = normalize_coordinates(ds)
    layout = find_layout(ds)
    if not layout.rectilinear or len(layout.horizontal) < 2:
        raise KrigError(
            "A GeoTIFF holds a grid with 1-D x and y axes. Predict on xkrig.grid(...), or write .nc or .csv."
        )
    (west, dx), (south, dy) = (_start_and_step(ds, layout, position) for position in range(2))
    rows, columns = layout.dims[-2:]
    fields = [name for name, variable in ds.data_vars.items() if _is_map(variable, rows, columns)]
    if not fields:
        raise KrigError("No numeric variable lies on the grid, so the GeoTIFF would have no band.")
    if left_out := [str(name) for name in ds.data_vars if name not in (*fields, *bounds_names(ds))]:
        warn(f"A GeoTIFF cannot hold {left_out}, which are left out. Write .nc or .zarr to keep them.")
    height, width = ds.sizes[rows], ds.sizes[columns]
    crs = layout.space.crs
    corner = min(west, west + width * dx), max(south, south + height * dy)
    profile = {
        "width": width,
        "height": height,
        "count": sum(ds[name].size for name in fields) // (width * height),
        "dtype": "float32" if all(ds[name].dtype == np.float32 for name in fields) else "float64",
        "crs": None if crs is None else crs.to_wkt(),
        "transform": rasterio.Affine(abs(dx), 0, corner[0], 0, -abs(dy), corner[1]),
    }
    if profile["count"] > 65535:
        raise KrigError(f"A GeoTIFF holds at most 65,535 bands, not {profile['count']:,}. Select fewer, or write .nc.")
    if layout.space.rotated:
        raise KrigError("A GeoTIFF cannot describe a rotated pole. Predict on a grid in another CRS, or write .nc.")
    options = {"tiled": True, "compress": "deflate", "predictor": 3, "interleave": "band", "bigtiff": "if_safer"}
    with (
        stage_on_disk(ds[fields], path, progress) as computed,
        rasterio.open(path, "w", "GTiff", nodata=np.nan, **profile, **options) as file,
    ):
        north_up = computed.isel(
            {rows: slice(None, None, -1 if dy > 0 else 1), columns: slice(None, None, 1 if dx > 0 else -1)}
        )
        bands = [band for name in fields for band in _bands(north_up[name], (rows, columns))]
        file.update_tags(**{str(key): str(value) for key, value in ds.attrs.items()})
        for number, (description, band) in enumerate(bands, 1):
            file.update_tags(
                number, **{str(key): str(value) for key, value in band.attrs.items()} | {"variable": str(band.name)}
            )
            if number == 1 and description == band.name and layout.space.geographic and _is_geoid(band):
                description = "geoid_undulation"  # PROJ's vgridshift takes no band of another name.
                file.update_tags(TYPE="VERTICAL_OFFSET_GEOGRAPHIC_TO_VERTICAL")
            file.set_band_description(number, description)
            file.set_band_unit(
                number, "metre" if description == "geoid_undulation" else str(band.attrs.get("units", ""))
            )
            for top in range(0, height, _ROWS_PER_WRITE):
                values = (
                    decode_values(band.variable.isel({rows: slice(top, top + _ROWS_PER_WRITE)}), band.name)
                    .transpose(rows, columns)
                    .values
                )
                file.write(values, number, window=((top, top + len(values)), (0, width)))


def _start_and_step(ds: xr.Dataset, layout: Layout, position: int) -> tuple[float, float]:
    """The first cell's outer edge and the signed step along an axis, in the CRS's unit."""
    centers = layout.axis(ds, position).values
    if layout.space.geographic and position == 0:
        centers = np.unwrap(centers, period=360)
    if centers.size == 1:
        step = float(np.diff(cell_edges(ds, layout, position))[0, 0])
    else:
        step = (centers[-1] - centers[0]) / (centers.size - 1)
    if not np.abs(centers - centers[0] - step * np.arange(centers.size)).max() < _SPACING_TOLERANCE * abs(step):
        raise KrigError(
            f"A GeoTIFF has even cells, and those along {layout.names[position]!r} are not. "
            "Predict on xkrig.grid(...), or write .nc."
        )
    return (centers[0] - step / 2) * layout.space.to_crs_unit, step * layout.space.to_crs_unit


def _is_map(variable: xr.DataArray, rows: Hashable, columns: Hashable) -> bool:
    """Whether a variable is numeric, lies on the grid's rows and columns, and is not a covariance matrix."""
    return (
        {rows, columns} <= set(variable.dims) and f"{rows}_other" not in variable.dims and variable.dtype.kind in "fiub"
    )


def _bands(variable: xr.DataArray, dims: tuple[Hashable, Hashable]) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield each 2-D map of a variable with its band description: the name, and the labels of the other dimensions."""
    other_dims = [dim for dim in variable.dims if dim not in dims]
    for index in np.ndindex(*(variable.sizes[dim] for dim in other_dims)):
        steps = dict(zip(other_dims, index, strict=True))
        labels = [f"{dim}={_format_label(variable.get_index(dim)[step])}" for dim, step in steps.items()]
        yield " ".join([str(variable.name), *labels]), variable.isel(steps)


def _format_label(label: object) -> str:
    """Format a coordinate label. A date at midnight is written without its time."""
    return label.isoformat().removesuffix("T00:00:00") if hasattr(label, "isoformat") else str(label)


def _is_geoid(band: xr.DataArray) -> bool:
    """Whether a band holds geoid heights in metres, judged by its names and unit."""
    names = (band.name, band.attrs.get("standard_name"), str(band.attrs.get("long_name")).split(" at a height")[0])
    return any(name in _GEOID_NAMES for name in names) and units.canonical(band.attrs.get("units")) in ("m", None)
