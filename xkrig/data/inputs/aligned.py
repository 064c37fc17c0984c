"""Inputs that go with the values, aligned with their places and slices."""

import functools
from collections.abc import Hashable
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled, PerPlace
from xkrig.data.cf.containers import with_plain_numbers
from xkrig.data.cf.labels import variables_of
from xkrig.data.cf.missing import cleaned
from xkrig.errors import KrigError

_SINGLE = 2 * float(np.finfo(np.float32).eps)


def aligned_input(
    value: PerPlace, name: str, owner: Labelled, dims: tuple[Hashable, ...], others: Labelled | None = None
) -> xr.Variable:
    """An input that has a value for each place of `owner`: a number, a name, an array or a DataArray.

    It may also vary along the other dimensions of `others`, which defaults to `owner`. Any such of length 1 is dropped.
    """
    others = owner if others is None else others
    array = named(value, name, owner) if isinstance(value, str) else _labelled(value, name, owner, dims)
    array = cast(xr.DataArray, with_plain_numbers(array))
    if name == "drift" and array.dtype.kind in "OUS":
        raise KrigError(
            f"The drift {array.name!r} is text. For classes, give a covariate for each but one, which is 1 in that "
            "class and 0 elsewhere."
        )
    array = array.isel({dim: 0 for dim, size in array.sizes.items() if size == 1 and dim not in dims})
    sizes = dict(others.sizes) | {dim: owner.sizes[dim] for dim in dims}
    for dim, size in array.sizes.items():
        holder = owner if dim in dims else others
        epochs = {str(own[dim].attrs.get("units")) for own in (array, holder) if dim in own.indexes}
        if len(epochs) > 1 and all(" since " in epoch for epoch in epochs):
            raise KrigError(
                f"{name} counts {dim!r} from another date, or in another unit. Decode both with xr.decode_cf."
            )
        if dim in array.indexes and dim in holder.indexes and not array.indexes[dim].equals(holder.indexes[dim]):
            if (places := positions_of(holder.indexes[dim], array.indexes[dim])) is None:
                raise KrigError(
                    f"{name} lacks some labels of {dim!r}. It needs those of the samples, and any that the target has."
                )
            array = array.isel({dim: places})
        elif dim not in sizes:
            raise KrigError(f"{name} has the dimension {dim!r}, which the samples lack. Select one layer of it.")
        elif sizes[dim] != size:
            raise KrigError(f"{name} has the dimension {dim!r} of length {size}, which does not fit {sizes}.")
    check_order(array, name, owner, dims)
    return cleaned(array.variable, name, codes=True)


def named(key: str, name: str, owner: Labelled) -> xr.DataArray:
    """The variable `key` of an object, which may be that object itself. `name` is the argument that asks for it."""
    if key in variables_of(owner):
        return owner[key]
    if isinstance(owner, xr.DataArray) and owner.name == key:
        return owner
    raise KrigError(
        f"{name}: {key!r} is not among {list(variables_of(owner))}. Add it with .assign_coords({key}=...), "
        "or use the Dataset accessor."
    )


def _labelled(value: PerPlace, name: str, owner: Labelled, dims: tuple[Hashable, ...]) -> xr.DataArray:
    if isinstance(value, xr.DataArray):
        return value
    array: Any = value
    if not hasattr(value, "dask"):
        if np.asarray(value).dtype.kind not in "fiub":
            raise KrigError(f"{name} must be a number, a name or an array of numbers, but is {value!r}.")
        array = np.ma.filled(np.ma.asanyarray(value).astype(float), np.nan)
    own_order = tuple(dim for dim in owner.dims if dim in dims) if isinstance(owner, xr.DataArray) else dims
    for span in ((), own_order, tuple(owner.dims)):
        if array.shape == tuple(owner.sizes[dim] for dim in span):
            return xr.DataArray(array, dims=span)
    expected = tuple(owner.sizes[dim] for dim in own_order)
    raise KrigError(f"{name} has the shape {array.shape}, but {expected} is needed. Or pass a DataArray.")


def positions_of(wanted: pd.Index, labels: pd.Index) -> np.ndarray | None:
    """Where each wanted label is among `labels`, if all are. Numbers need agree only in single precision."""
    if not labels.is_unique:
        return None
    places = labels.get_indexer(wanted)
    if places.min(initial=0) < 0 and {labels.dtype.kind, wanted.dtype.kind} in ({"f"}, {"f", "i"}):
        order, ours, theirs = labels.argsort(), wanted.to_numpy(float), labels.to_numpy(float)
        places = order[pd.Index(theirs[order]).get_indexer(ours, method="nearest")]
        # Map coordinates in the millions have a coarse grain, which must not pass for a shift by a cell.
        close = np.abs(theirs[places] - ours) <= np.diff(theirs[order]).min(initial=np.inf) / 4
        places = np.where(close & nearly_equal(theirs[places], ours), places, -1)
    return places if places.min(initial=0) >= 0 else None


def nearly_equal(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Where two coordinates agree to single precision, or are both missing."""
    grain = _SINGLE * np.fmax.reduce(np.abs(ours), axis=None, initial=0)
    return (np.abs(ours - theirs) <= grain) | (np.isnan(ours) & np.isnan(theirs))


def check_order(value: xr.DataArray, name: str, owner: Labelled, dims: tuple[Hashable, ...]) -> None:
    """Refuse an array whose coordinates show the same places in another order, with no index to align them by."""
    for key, theirs in value.coords.variables.items():
        ours = owner.coords.variables.get(key)
        comparable = ours is not None and ours.dims == theirs.dims and theirs.ndim == 1 and set(ours.dims) <= set(dims)
        if ours is not None and comparable and ours.dtype.kind == "f" and ours.chunks is None and theirs.chunks is None:
            same = functools.partial(np.array_equal, equal_nan=True)
            if not same(ours.values, theirs.values) and same(np.sort(ours.values), np.sort(theirs.values)):
                raise KrigError(f"{name} has the same {key!r} as the data, but in another order. Sort both alike.")
