"""DataFrames of any column types as ones of plain numpy types."""

import numpy as np
import pandas as pd

from xkrig.data.cf.times import in_utc


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy with any named index as columns. A GeoDataFrame's geometry comes first, with its CRS in `attrs`."""
    table = pd.DataFrame(frame).reset_index(drop=not any(name and name not in frame for name in frame.index.names))
    shaped = [position for position, dtype in enumerate(table.dtypes) if dtype.name == "geometry"]
    active = [own for own in shaped if table.columns[own] == getattr(frame, "active_geometry_name", None)] or shaped[:1]
    kept = active + [position for position in range(table.shape[1]) if position not in shaped]
    plain = pd.DataFrame({position: _plain(table.iloc[:, position]) for position in kept})
    plain = plain.set_axis([table.columns[position] for position in kept], axis=1)
    plain.attrs = {"geometry": True, "crs": getattr(table.iloc[:, active[0]].array, "crs", None)} if active else {}
    return plain


def _plain(cells: pd.Series) -> pd.Series:
    """Numbers with NaN for gaps, times in UTC, or else objects."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.to_timestamp()
    if cells.dtype.kind == "M":
        return pd.Series(in_utc(cells.array if isinstance(cells.dtype, np.dtype) else list(cells)))
    if cells.dtype.kind in "fiub":
        return pd.Series(cells.to_numpy(float, na_value=np.nan) if cells.hasnans else cells.to_numpy())
    objects = pd.Series(cells.astype(object).to_numpy(), dtype=object).where(cells.notna().to_numpy(), None)
    if isinstance(cells.dtype, pd.CategoricalDtype) and (typed := objects.infer_objects()).dtype.kind in "fiubM":
        return _plain(typed)
    nested = objects.map(lambda cell: isinstance(cell, list | dict | np.ndarray)).astype(bool)
    return objects.mask(nested, objects[nested].map(str))
