"""Inputs that go with the values, aligned with their places."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.grid_mappings import variables_of
from xkrig.data.cf.missing import cleaned
from xkrig.errors import KrigError


def aligned_input(
    value: Any, name: str, owner: Labelled, dims: tuple[Hashable, ...], others: Labelled | None = None
) -> xr.Variable:
    """An input that has a value for each place of `owner`: a number, a name, an array or a DataArray.

    It may also vary along the other dimensions of `others`, which defaults to `owner`.
    """
    others = owner if others is None else others
    sizes = dict(others.sizes) | {dim: owner.sizes[dim] for dim in dims}
    if isinstance(value, str):
        held = variables_of(owner) | ({owner.name: owner.variable} if isinstance(owner, xr.DataArray) else {})
        if value not in held:
            raise KrigError(
                f"{name}: {value!r} is not among {list(held)}. Add it with .assign_coords({value}=...), "
                "or use the Dataset accessor."
            )
        value = owner if value not in variables_of(owner) else owner[value]
    if not isinstance(value, xr.DataArray):
        array = (
            value
            if hasattr(value, "dask")
            else np.ma.filled(np.ma.asanyarray(value).astype(_kind_of(value, name)), np.nan)
        )
        own_order = tuple(dim for dim in owner.dims if dim in dims) if isinstance(owner, xr.DataArray) else dims
        options = [
            span for span in ((), own_order, tuple(owner.dims)) if array.shape == tuple(owner.sizes[d] for d in span)
        ]
        if not options:
            expected = tuple(owner.sizes[dim] for dim in own_order)
            raise KrigError(f"{name} has the shape {array.shape}, but {expected} is needed. Or pass a DataArray.")
        value = xr.DataArray(array, dims=options[0])
    for dim, size in value.sizes.items():
        holder = owner if dim in dims else others
        if dim in value.indexes and dim in holder.indexes and not value.indexes[dim].equals(holder.indexes[dim]):
            theirs, ours = value.indexes[dim], holder.indexes[dim]
            if not theirs.is_unique or (places := theirs.get_indexer(ours)).min(initial=0) < 0:
                raise KrigError(f"{name} lacks some labels of {dim!r}. Put it on the same coordinates first.")
            value = value.isel({dim: places})
        elif sizes.get(dim) != size:
            raise KrigError(f"{name} has the dimension {dim!r} of length {size}, which does not fit {sizes}.")
    check_order(value, name, owner, dims)
    return cleaned(value.variable, name)


def check_order(value: xr.DataArray, name: str, owner: Labelled, dims: tuple[Hashable, ...]) -> None:
    """Refuse an array whose coordinates show the same places in another order, with no index to align them by."""
    for key, theirs in value.coords.variables.items():
        ours = owner.coords.variables.get(key)
        comparable = ours is not None and ours.dims == theirs.dims and theirs.ndim == 1 and set(ours.dims) <= set(dims)
        if ours is not None and comparable and ours.dtype.kind == "f" and ours.chunks is None and theirs.chunks is None:
            same = functools.partial(np.array_equal, equal_nan=True)
            if not same(ours.values, theirs.values) and same(np.sort(ours.values), np.sort(theirs.values)):
                raise KrigError(f"{name} has the same {key!r} as the data, but in another order. Sort both alike.")


def _kind_of(value: Any, name: str) -> type:
    if np.asarray(value).dtype.kind not in "fiub":
        raise KrigError(f"{name} must be a number, a name or an array of numbers, but is {value!r}.")
    return float
