"""The types of public arguments."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias, TypeVar

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd
    from shapely import Geometry

_Value = TypeVar("_Value")

Labelled: TypeAlias = xr.DataArray | xr.Dataset
ByVariable: TypeAlias = _Value | Mapping[str, _Value]  # One value for all variables, or a dict by name.
Variables: TypeAlias = str | Sequence[Hashable]

# In the next three, a string names a coordinate, or a variable of the Dataset.
PerPlace: TypeAlias = float | str | ArrayLike | xr.DataArray
MeanLike: TypeAlias = float | str | xr.DataArray
DriftLike: TypeAlias = str | xr.DataArray | Sequence[str | xr.DataArray]

Automatic: TypeAlias = Literal["auto"]
BlockLike: TypeAlias = bool | int | Sequence[int] | np.ndarray
ChunksLike: TypeAlias = Literal["auto"] | int | Mapping[str, int | tuple[int, ...] | str | None] | None
CRSLike: TypeAlias = int | str | pyproj.CRS
Direction: TypeAlias = float | tuple[float, float]  # An azimuth, or (azimuth, dip).
Duplicates: TypeAlias = Literal["mean", "raise"]
Fixed: TypeAlias = Mapping[str, float | Sequence[float | None]]
Keep: TypeAlias = int | Sequence[str | int]
Levels: TypeAlias = float | Sequence[float] | np.ndarray | xr.DataArray
PathLike: TypeAlias = str | os.PathLike[str]
RegionsLike: TypeAlias = (
    "pd.DataFrame | pd.Series | xr.DataArray | Geometry | Sequence[Geometry] | Mapping[Hashable, Geometry] | np.ndarray"
)
Realizations: TypeAlias = int | Sequence[int] | np.ndarray  # A count, or the realizations' numbers.

Chunks: TypeAlias = dict[Hashable, tuple[int, ...]]
