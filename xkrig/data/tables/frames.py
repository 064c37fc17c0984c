"""Convert a DataFrame with columns of any type to one with plain numpy types."""

import numpy as np
import pandas as pd

from xkrig.data.cf.times import to_utc


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a DataFrame with plain numpy types, and with any named index as columns.

    A GeoDataFrame's active geometry becomes the first column, and its CRS goes into `attrs`.
    """
    table = pd.DataFrame(frame).reset_index(drop=not any(name and name not in frame for name in frame.index.names))
    geometries = [position for position, dtype in enumerate(table.dtypes) if dtype.name == "geometry"]
    active = [
        position for position in geometries if table.columns[position] == getattr(frame, "active_geometry_name", None)
    ] or geometries[:1]
    kept = active + [position for position in range(table.shape[1]) if position not in geometries]
    converted = pd.DataFrame({position: _plain_column(table.iloc[:, position]) for position in kept})
    converted = converted.set_axis([table.columns[position] for position in kept], axis=1)
    converted.attrs = {"geometry": True, "crs": getattr(table.iloc[:, active[0]].array, "crs", None)} if active else {}
    return converted


def _plain_column(cells: pd.Series) -> pd.Series:
    """Convert a column to numbers with NaN for gaps, to dates in UTC, or else to objects."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.to_timestamp()
    if cells.dtype.kind == "M":
        return pd.Series(to_utc(cells.array if isinstance(cells.dtype, np.dtype) else list(cells)))
    if cells.dtype.kind in "fiub":
        return pd.Series(cells.to_numpy(float, na_value=np.nan) if cells.hasnans else cells.to_numpy())
    objects = pd.Series(cells.astype(object).to_numpy(), dtype=object).where(cells.notna().to_numpy(), None)
    if isinstance(cells.dtype, pd.CategoricalDtype) and (typed := objects.infer_objects()).dtype.kind in "fiubM":
        return _plain_column(typed)
    nested = objects.map(lambda cell: isinstance(cell, list | dict | np.ndarray)).astype(bool)
    return objects.mask(nested, objects[nested].map(str))
