"""Values as numbers, with NaN for everything that is not data; and inputs that go with them."""

import contextlib
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xkrig.data.coordinates import Layout
from xkrig.data.crs import Labelled, is_mapping, pointer, variables_of
from xkrig.errors import KrigError, choice, warn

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


def field_names(ds: xr.Dataset, layout: Layout, wanted: Any = None, without: Sequence[Any] = ()) -> list[Hashable]:
    """The variables asked for; by default the numeric ones on the spatial dimensions, or the MAF factors."""
    if wanted is not None:
        names = [wanted] if isinstance(wanted, str) else list(wanted)
        for name in names:
            if name not in ds.data_vars:
                choice("A variable", name, ds.data_vars)
        if not names or len(set(names)) < len(names):
            raise KrigError(f"variables must be a list of different names, but is {wanted!r}.")
        return names
    if "maf_factor" in ds.coords and (factors := [name for name in ds["maf_factor"].values.tolist() if name in ds]):
        return factors
    keys = ("ancillary_variables", "bounds", "cell_measures", "node_count")
    auxiliary = {word for v in ds.variables.values() for key in keys for word in pointer(v, key).split()}
    auxiliary |= {name for name in without if isinstance(name, str)}
    names = [
        name
        for name, variable in ds.data_vars.items()
        if variable.dtype.kind in "fiu"
        and set(layout.dims) <= set(variable.dims)
        and name not in auxiliary
        and not is_mapping(variable.variable)
        and not {"cf_role", "flag_meanings"} & variable.attrs.keys()
    ]
    if not names:
        raise KrigError(
            f"No numeric variable lies on the dimensions {layout.dims}. The variables are {list(ds.data_vars)}."
        )
    return names


def companion(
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
