"""Open a GeoTIFF as a Dataset, for the command line. In Python, rioxarray does this."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xkrig.data.inputs.locating import locate
from xkrig.errors import KrigError, optional_import


def open_geotiff(path: str) -> xr.Dataset:
    """Read a GeoTIFF into a Dataset with a variable for each band, and NaN where there is no data."""
    with optional_import("GeoTIFF files need rasterio", "geotiff"):
        import rasterio
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        file = rasterio.open(path)
    with file:
        if file.transform.is_identity:
            raise KrigError(f"{path} does not say where its cells lie. Give it a geotransform, as with gdalwarp.")
        try:
            values = file.read(masked=True).astype(float).filled(np.nan)
        except OSError:
            raise KrigError(f"{path} is cut short or damaged. Fetch it again.") from None
        variables = {}
        file_tags = file.tags()  # rioxarray puts a variable's attributes on the whole file.
        for band, name in enumerate(_band_names(Path(path).stem, file.descriptions)):
            attributes = {
                key: value
                for key, value in (file_tags | file.tags(band + 1)).items()
                if key in ("long_name", "standard_name", "units")
            }
            attributes |= {"units": file.units[band]} if file.units[band] else {}
            variables[name] = (("y", "x"), values[band] * file.scales[band] + file.offsets[band], attributes)
        # The affine transform is x = a * column + b * row + c, and y = d * column + e * row + f.
        a, b, c, d, e, f = file.transform[:6]
        column, row = xr.Variable("x", np.arange(file.width) + 0.5), xr.Variable("y", np.arange(file.height) + 0.5)
        crs = file.crs.to_wkt() if file.crs else None
    if b == d == 0:
        ds = xr.Dataset(variables, {"x": a * column + c, "y": e * row + f})
        return locate(ds, crs=crs) if crs else ds
    rotated = {"x": b * row + a * column + c, "y": e * row + d * column + f}
    ds = xr.Dataset(variables).rename(x="column", y="row")
    return locate(ds.assign_coords({name: (("row", "column"), axis.data) for name, axis in rotated.items()}), crs=crs)


def _band_names(stem: str, descriptions: Sequence[str | None]) -> list[str]:
    """Name the bands by their descriptions if those are distinct; otherwise by the file's `stem`, or by number."""
    names = [re.sub(r"\W+", "_", description or "").strip("_") for description in descriptions]
    if all(names) and len(set(names)) == len(names):
        return names
    return [re.sub(r"\W+", "_", stem)] if len(names) == 1 else [f"band_{number}" for number in range(1, len(names) + 1)]
