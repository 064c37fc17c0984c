"""Which maps a result has, and the colours of each."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.outputs.fields import FIELDS, field_name
from xkrig.errors import KrigError
from xkrig.plotting.labels import label
from xkrig.prediction.options import REALIZATION

# The suffix of the result field that lies along each dimension of levels, such as quantiles or thresholds.
LEVELS = {kind.dimension: suffix for suffix, kind in FIELDS.items() if kind.dimension}
_MAX_LEVELS = 12  # More quantiles or thresholds than this are refused.
_MAX_REALIZATIONS = 6  # Only the first so many realizations are drawn.


class Layer(NamedTuple):
    """One map of a picture: its values, and how to colour them."""

    field: xr.DataArray
    colormap: str = "viridis"
    limits: tuple[float, float] | None = None  # the range of the colour scale, where maps share one
    title: str = ""
    rough: bool = False  # The field is so rough that contours would hide it.


def first_realizations(obj: Labelled) -> Labelled:
    """Select the first few realizations, which are all that a picture has room for."""
    return obj.isel({REALIZATION: slice(_MAX_REALIZATIONS)}) if REALIZATION in obj.dims else obj


def drawn_variables(ds: xr.Dataset, name: Hashable) -> list[Hashable]:
    """Return a variable's name, and those of its variance, quantiles and probabilities that the Dataset has."""
    fields = (field_name(str(name), suffix) for suffix in ("variance", *LEVELS.values()))
    return [name, *(field for field in fields if field in ds)]


def layers_of(ds: xr.Dataset, name: Hashable) -> list[Layer]:
    """Return a variable's maps: its values, any standard deviation, and one for each quantile and threshold."""
    layers = []
    for field in drawn_variables(ds, name):
        if field == f"{name}_variance":
            attributes = {"long_name": "standard deviation"} | {
                key: ds[name].attrs[key] for key in {"units"} & set(ds[name].attrs)
            }
            layers.append(
                Layer(
                    ds[field].copy(data=np.sqrt(ds[field].values)).drop_attrs(deep=False).assign_attrs(attributes),
                    "magma",
                )
            )
        else:
            layers += _split_levels(ds[field])
    return layers


def _split_levels(field: xr.DataArray) -> list[Layer]:
    """Split a field into a layer for each of its realizations, quantiles or thresholds; or else return one layer."""
    shared_limits = (float(field.min()), float(field.max())) if field.notnull().any() else None
    if REALIZATION in field.dims or (REALIZATION in field.coords and "xkrig_seed" in field.attrs):
        parts = list(field.transpose(REALIZATION, ...)) if REALIZATION in field.dims else [field]
        numbers = np.ravel(field[REALIZATION])
        return [
            Layer(part, "viridis", shared_limits, f"realization {number}", True)
            for part, number in zip(parts, numbers, strict=True)
        ]
    dim = next(
        (dim for dim, suffix in LEVELS.items() if dim in field.coords and str(field.name).endswith(suffix)), None
    )
    if dim is None:
        return [Layer(field)]
    if field[dim].size > _MAX_LEVELS:
        raise KrigError(f"There are {field[dim].size} maps along {dim!r}, too many to draw. Select some with .sel().")
    parts = [field.isel({dim: position}) for position in range(field[dim].size)] if dim in field.dims else [field]
    if dim == "quantile":
        return [Layer(part, "viridis", shared_limits, f"{100 * float(part[dim]):g}% quantile") for part in parts]
    return [
        Layer(
            part.assign_attrs(long_name="probability"), "Blues", (0, 1), label(part[dim], f"above {float(part[dim]):g}")
        )
        for part in parts
    ]


def level_dims(ds: xr.Dataset) -> list[Hashable]:
    """Return the dimensions of a result's quantiles, thresholds or realizations."""
    dims: list[Hashable] = [
        dim for dim, suffix in LEVELS.items() if any(str(name).endswith(suffix) for name in ds.data_vars)
    ]
    # Kriged members of an ensemble each have a variance and levels, so they count as slices and not as levels.
    if dims or any(str(name).endswith("_variance") for name in ds.data_vars):
        return dims
    return [REALIZATION]
