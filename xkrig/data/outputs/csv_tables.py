"""Write CSV files, with a row for each place and step."""

import csv
import math
import re
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.data.cf.grid_mappings import is_mapping
from xkrig.data.cf.labels import bounds_names
from xkrig.data.outputs.fields import FIELDS
from xkrig.data.outputs.netcdf import stage_on_disk
from xkrig.errors import warn

_ROWS_PER_BATCH = 200_000
# Matches at the start of text that a spreadsheet would run as a formula.
_FORMULA = re.compile(r"^(?=\s*[=+\-@]|[\t\r])")


def write_csv(ds: xr.Dataset, path: Path, progress: bool) -> None:
    """Write the coordinates, and the variables that lie on the dimensions of the largest variable."""
    ds = ds.drop_vars(
        [name for name, variable in ds.variables.items() if is_mapping(variable) or name in bounds_names(ds)]
    )
    ds = with_level_columns(ds)
    # A covariance matrix has each dimension twice, and does not set the rows.
    tabular = [
        variable
        for variable in ds.data_vars.values()
        if not any(f"{dim}_other" in variable.dims for dim in variable.dims)
    ]
    dims = max(tabular, key=lambda variable: variable.size).dims if tabular else tuple(ds.dims)
    if left_out := [str(name) for name, variable in ds.data_vars.items() if set(variable.dims) - set(dims)]:
        warn(
            f"A table with a row for each of {dims} cannot hold {left_out}, which are left out. Write .nc to keep them."
        )
    ds = ds.drop_dims(set(ds.dims) - set(dims))
    names = [
        *(dim for dim in dims if dim in ds.coords),
        *(name for name in ds.coords if name not in dims),
        *ds.data_vars,
    ]
    with stage_on_disk(ds, path, progress) as computed:
        texts = [
            *map(str, names),
            *(
                str(text)
                for variable in computed.variables.values()
                if variable.dtype.kind in "UO"
                for text in variable.values.flat
            ),
        ]
        # Without a byte-order mark, spreadsheets take text for a local code page.
        with open(path, "w", encoding="utf-8" if all(map(str.isascii, texts)) else "utf-8-sig", newline="") as file:
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
            writer.writerow(_as_text(name) for name in names)
            for part in _row_batches(computed, dims):
                sizes = {dim: part.sizes[dim] for dim in dims}
                columns = [
                    _format_column(part.variables[name].to_base_variable().set_dims(sizes).values.ravel())
                    for name in names
                ]
                writer.writerows(zip(*columns, strict=True))


def with_level_columns(ds: xr.Dataset) -> xr.Dataset:
    """Split quantiles and exceedances into variables such as `rain_quantile_0.05`, so that a place has one row."""
    for suffix, kind in FIELDS.items():
        names = [name for name, variable in ds.data_vars.items() if kind.dimension in variable.dims]
        if kind.dimension in ds.indexes and any(str(name).endswith(f"_{suffix}") for name in names):
            columns = {
                f"{name}_{level:.15g}": ds[name].variable.isel({kind.dimension: position})
                for name in names
                for position, level in enumerate(ds[kind.dimension].values)
            }
            ds = ds.drop_dims([kind.dimension]).assign(columns)
    return ds


def _row_batches(ds: xr.Dataset, dims: tuple[Hashable, ...]) -> Iterator[xr.Dataset]:
    """Yield the Dataset in consecutive pieces, each of a bounded number of table rows."""
    if not dims:
        yield ds
        return
    inner = math.prod(ds.sizes[dim] for dim in dims[1:])
    step = max(_ROWS_PER_BATCH // max(inner, 1), 1)
    for start in range(0, ds.sizes[dims[0]], step):
        part = ds.isel({dims[0]: slice(start, start + step)})
        yield from _row_batches(part, dims[1:]) if inner > _ROWS_PER_BATCH else [part]


def _format_column(values: np.ndarray) -> list[object]:
    """Convert a column to CSV cells: dates in ISO 8601, numbers as they are, and "" for missing values."""
    if values.dtype.kind == "M":
        cells = np.datetime_as_string(
            values, "s" if (values == values.astype("M8[s]"))[~np.isnat(values)].all() else "us"
        ).astype(object)
    elif values.dtype.kind in "fiub":
        cells = (values.astype(str).astype(float) if values.dtype == np.float32 else values).astype(object)
    else:
        cells = np.array([_as_text(value) for value in values], object)
    cells[pd.isna(values)] = ""
    return cells.tolist()


def _as_text(value: object) -> str:
    """Format a value as text. A leading apostrophe keeps a spreadsheet from running it as a formula."""
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return _FORMULA.sub("'", value.decode() if isinstance(value, bytes) else str(value))
