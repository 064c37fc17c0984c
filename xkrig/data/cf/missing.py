"""Values as numbers, with NaN for everything that is not data."""

import contextlib
from collections.abc import Hashable
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xkrig.errors import KrigError, warn

_DEFAULT_FILL = float(netCDF4.default_fillvals["f8"])


def cleaned(variable: xr.Variable, name: Hashable) -> xr.Variable:
    """float64 values with fills and values outside the valid range as NaN. Lazy values stay lazy."""
    if variable.dtype.kind not in "fiub":
        raise KrigError(
            f"{name!r} has type {variable.dtype}, not real numbers. Convert it, or choose another variable."
        )
    attributes, encoding = variable.attrs, variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    # xarray moves the packing to `encoding` once it has unpacked the values.
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    fills = [float(fill) for key in ("_FillValue", "missing_value") for fill in _numbers(attributes.get(key, []))]
    if "dtype" in encoding and stored.kind in "iu" and stored.itemsize > 1 and not (fills or "_FillValue" in encoding):
        fills.append(float(netCDF4.default_fillvals[stored.str[1:]]) * scale + offset)

    given = attributes.get("valid_range", [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)])
    limits = _numbers(given) if _numbers(given).size == 2 else np.array([-np.inf, np.inf])
    kinds = {
        np.asarray(attributes[key]).dtype for key in ("valid_range", "valid_min", "valid_max") if key in attributes
    }
    packed = "scale_factor" in encoding or "add_offset" in encoding
    if packed and kinds == {stored}:
        limits = np.sort(limits * scale + offset)
    elif packed and all(kind.kind in "iu" for kind in kinds):  # It could be meant either way, so both pass.
        limits = np.sort(np.append(limits, limits * scale + offset))[[0, -1]]
    slack = abs(scale) / 2 if packed and stored.kind in "iu" else 0.0
    unpack = float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0))

    def clean(block: np.ndarray) -> np.ndarray:
        values = np.array(block, dtype=float)
        outside = (values < limits[0] - slack) | (values > limits[1] + slack) if kinds else np.False_
        outside = outside & (np.abs(values) < _DEFAULT_FILL / 2)
        for fill in fills:
            values[np.abs(values - fill) <= slack + 1e-7 * abs(fill) * (block.dtype.kind == "f")] = np.nan
        if np.count_nonzero(outside := outside & ~np.isnan(values)) > 0.2 * values.size:
            warn(
                f"Much of {name!r} lies outside its valid range, {limits[0]:g} to {limits[1]:g}, and is left out. "
                "If the values were converted, delete the attributes valid_range, valid_min and valid_max."
            )
        values[outside | (np.abs(np.abs(values) / _DEFAULT_FILL - 1) < 1e-3)] = np.nan
        return values if unpack == (1, 0) else values * unpack[0] + unpack[1]

    if variable.chunks is None:
        return xr.Variable(variable.dims, clean(variable.values))
    return xr.Variable(variable.dims, variable.data.map_blocks(clean, meta=np.empty((0,) * variable.ndim)))


def _numbers(value: Any) -> np.ndarray:
    with contextlib.suppress(ValueError, TypeError):
        return np.asarray(value, dtype=float).ravel()
    return np.empty(0)
