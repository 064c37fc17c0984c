"""Align secondary inputs, such as error variances, means and covariates, with the places and slices of the data."""

import functools
from collections.abc import Hashable
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled, PerPlace
from xkrig.data.cf.containers import with_plain_numbers
from xkrig.data.cf.labels import variables_of
from xkrig.data.cf.missing import decode_values
from xkrig.errors import KrigError

_FLOAT32_TOLERANCE = 2 * float(
    np.finfo(np.float32).eps
)  # The relative tolerance for coordinates stored in single precision.


def align_input(
    value: PerPlace, name: str, obj: Labelled, dims: tuple[Hashable, ...], slice_source: Labelled | None = None
) -> xr.Variable:
    """Align an argument with the places of `obj`, and return it as floats with NaN where it is missing.

    Args:
        value: A number, the name of a variable of `obj`, an array or a DataArray.
        name: The argument's name, for messages.
        obj: The samples or the target.
        dims: The dimensions of the places of `obj`.
        slice_source: The object along whose other dimensions the value may also vary; by default `obj`.
            Any such dimension of length 1 is dropped.
    """
    slice_source = obj if slice_source is None else slice_source
    array = get_variable(value, name, obj) if isinstance(value, str) else _as_data_array(value, name, obj, dims)
    array = cast(xr.DataArray, with_plain_numbers(array))
    if name == "drift" and array.dtype.kind in "OUS":
        raise KrigError(
            f"The drift {array.name!r} is text. For classes, give a covariate for each but one, which is 1 in that "
            "class and 0 elsewhere."
        )
    array = array.isel({dim: 0 for dim, size in array.sizes.items() if size == 1 and dim not in dims})
    sizes = dict(slice_source.sizes) | {dim: obj.sizes[dim] for dim in dims}
    for dim, size in array.sizes.items():
        reference = obj if dim in dims else slice_source
        epochs = {str(side[dim].attrs.get("units")) for side in (array, reference) if dim in side.indexes}
        if len(epochs) > 1 and all(" since " in epoch for epoch in epochs):
            raise KrigError(
                f"{name} counts {dim!r} from another date, or in another unit. Decode both with xr.decode_cf."
            )
        if dim in array.indexes and dim in reference.indexes and not array.indexes[dim].equals(reference.indexes[dim]):
            if (positions := positions_of(reference.indexes[dim], array.indexes[dim])) is None:
                raise KrigError(
                    f"{name} lacks some labels of {dim!r}. It needs those of the samples, and any that the target has."
                )
            array = array.isel({dim: positions})
        elif dim not in sizes:
            raise KrigError(f"{name} has the dimension {dim!r}, which the samples lack. Select one layer of it.")
        elif sizes[dim] != size:
            raise KrigError(f"{name} has the dimension {dim!r} of length {size}, which does not fit {sizes}.")
    check_same_order(array, name, obj, dims)
    return decode_values(array.variable, name, warn_codes=True)


def get_variable(key: str, name: str, obj: Labelled) -> xr.DataArray:
    """Return the variable `key` of `obj`, or `obj` itself if it is a DataArray of that name.

    `name` is the argument that asked for the variable, for the error message.
    """
    if key in variables_of(obj):
        return obj[key]
    if isinstance(obj, xr.DataArray) and obj.name == key:
        return obj
    raise KrigError(
        f"{name}: {key!r} is not among {list(variables_of(obj))}. Add it with .assign_coords({key}=...), "
        "or use the Dataset accessor."
    )


def _as_data_array(value: PerPlace, name: str, obj: Labelled, dims: tuple[Hashable, ...]) -> xr.DataArray:
    """Wrap a number or a bare array in a DataArray, with the dimensions of `obj` that its shape fits."""
    if isinstance(value, xr.DataArray):
        return value
    array: Any = value
    if not hasattr(value, "dask"):
        if np.asarray(value).dtype.kind not in "fiub":
            raise KrigError(f"{name} must be a number, a name or an array of numbers, but is {value!r}.")
        array = np.ma.filled(np.ma.asanyarray(value).astype(float), np.nan)
    place_dims = tuple(dim for dim in obj.dims if dim in dims) if isinstance(obj, xr.DataArray) else dims
    for candidate_dims in ((), place_dims, tuple(obj.dims)):
        if array.shape == tuple(obj.sizes[dim] for dim in candidate_dims):
            return xr.DataArray(array, dims=candidate_dims)
    expected = tuple(obj.sizes[dim] for dim in place_dims)
    raise KrigError(f"{name} has the shape {array.shape}, but {expected} is needed. Or pass a DataArray.")


def positions_of(requested: pd.Index, labels: pd.Index) -> np.ndarray | None:
    """The position in `labels` of each requested label, or None if any is absent or `labels` has duplicates.

    Floating-point labels need to agree only in single precision.
    """
    if not labels.is_unique:
        return None
    positions = labels.get_indexer(requested)
    if positions.min(initial=0) < 0 and {labels.dtype.kind, requested.dtype.kind} in ({"f"}, {"f", "i"}):
        order = labels.argsort()
        sought, available = requested.to_numpy(float), labels.to_numpy(float)
        positions = order[pd.Index(available[order]).get_indexer(sought, method="nearest")]
        # Single precision is coarse for map coordinates in the millions, and must not hide a shift by a whole cell.
        close = np.abs(available[positions] - sought) <= np.diff(available[order]).min(initial=np.inf) / 4
        positions = np.where(close & nearly_equal(available[positions], sought), positions, -1)
    return positions if positions.min(initial=0) >= 0 else None


def nearly_equal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A mask of where two coordinate arrays agree to single precision, or are both missing."""
    tolerance = _FLOAT32_TOLERANCE * np.fmax.reduce(np.abs(first), axis=None, initial=0)
    return (np.abs(first - second) <= tolerance) | (np.isnan(first) & np.isnan(second))


def check_same_order(value: xr.DataArray, name: str, obj: Labelled, dims: tuple[Hashable, ...]) -> None:
    """Refuse an array whose coordinates show the same places in another order, with no index to align them by."""
    for key, actual in value.coords.variables.items():
        expected = obj.coords.variables.get(key)
        comparable = (
            expected is not None
            and expected.dims == actual.dims
            and actual.ndim == 1
            and set(expected.dims) <= set(dims)
        )
        if (
            expected is not None
            and comparable
            and expected.dtype.kind == "f"
            and expected.chunks is None
            and actual.chunks is None
        ):
            same = functools.partial(np.array_equal, equal_nan=True)
            if not same(expected.values, actual.values) and same(np.sort(expected.values), np.sort(actual.values)):
                raise KrigError(f"{name} has the same {key!r} as the data, but in another order. Sort both alike.")
