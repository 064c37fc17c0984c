"""Unwrap values from other libraries: shapely's points, pint's quantities and pandas' nullable numbers."""

import sys
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.grid_mappings import DEFAULT_NAME, find_mapping, make_mapping_variable
from xkrig.data.cf.labels import replace_variables, variables_of
from xkrig.errors import KrigError
from xkrig.geometry.projections import parse_crs


def geometry_names(obj: Labelled) -> list[Hashable]:
    """The names of the coordinates that hold shapely geometries."""
    return [
        name
        for name, variable in obj.coords.variables.items()
        if variable.dtype == object
        and variable.size
        and variable.chunks is None
        and hasattr(variable.values.flat[0], "geom_type")
    ]


def with_point_coordinates(obj: Labelled) -> Labelled:
    """Add the coordinates x and y, and any CRS, to an object whose places are xvec's point geometries."""
    names = geometry_names(obj)
    if len(names) != 1 or "x" in obj.coords:
        return obj
    import shapely

    geometry = obj.coords[names[0]].variable
    if (shapely.get_type_id(geometry.values) > 0).any():
        raise KrigError(f"{names[0]!r} holds geometries other than points. Use their centroids.")
    mapping = find_mapping(obj)
    crs = mapping.crs or geometry.attrs.get("crs")
    point_xy = {
        "x": (geometry.dims, shapely.get_x(geometry.values)),
        "y": (geometry.dims, shapely.get_y(geometry.values)),
    }
    obj = obj.assign_coords(point_xy)
    if crs is None or mapping.name is not None:
        return obj
    return obj.assign_coords({DEFAULT_NAME: make_mapping_variable(parse_crs(crs))})


def with_plain_numbers(obj: Labelled) -> Labelled:
    """Convert pint's quantities and pandas' nullable numbers to numpy arrays. Units move to the attributes."""
    if "pint_xarray" in sys.modules:
        data_variable = [obj.variable] if isinstance(obj, xr.DataArray) else []
        quantities = (
            variable
            for variable in (*data_variable, *variables_of(obj).values())
            if hasattr(variable._data, "magnitude")
        )
        if next(quantities, None) is not None or any(hasattr(index, "units") for index in obj.xindexes.values()):
            obj = obj.pint.dequantify()
    converted = {
        name: _nullable_to_float(variable) for name, variable in variables_of(obj).items() if _is_nullable(variable)
    }
    if isinstance(obj, xr.Dataset):
        return replace_variables(obj, converted) if converted else obj
    obj = obj.assign_coords(converted) if converted else obj
    return obj.copy(data=_nullable_to_float(obj.variable).data) if _is_nullable(obj.variable) else obj


def _is_nullable(variable: xr.Variable) -> bool:
    return not isinstance(variable.dtype, np.dtype) and pd.api.types.is_numeric_dtype(variable.dtype)


def _nullable_to_float(variable: xr.Variable) -> xr.Variable:
    """Convert a variable of pandas' nullable numbers to floats, with NaN for missing values."""
    values = pd.array(variable.to_index() if variable.ndim == 1 else [variable.values.item()]).to_numpy(
        float, na_value=np.nan
    )
    return xr.Variable(variable.dims, values.reshape(variable.shape), variable.attrs, variable.encoding)
