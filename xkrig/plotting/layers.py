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

LEVELS = {kind.dimension: suffix for suffix, kind in FIELDS.items() if kind.dimension}
_MOST_LEVELS, _MOST_REALIZATIONS = 12, 6


class Layer(NamedTuple):
    """One map."""

    field: xr.DataArray
    colours: str = "viridis"
    limits: tuple[float, float] | None = None  # of the colours, where maps share them
    title: str = ""
    rough: bool = False  # Contours would hide it.


def first_realizations(obj: Labelled) -> Labelled:
    """The few that a picture has room for."""
    return obj.isel({REALIZATION: slice(_MOST_REALIZATIONS)}) if REALIZATION in obj.dims else obj


def companions(ds: xr.Dataset, name: Hashable) -> list[Hashable]:
    """A variable, and those of its fields that are drawn with it."""
    return [name, *(own for suffix in ("variance", *LEVELS.values()) if (own := field_name(str(name), suffix)) in ds)]


def layers_of(ds: xr.Dataset, name: Hashable) -> list[Layer]:
    """The values and their standard deviation, then a map for each quantile and each threshold."""
    layers = []
    for own in companions(ds, name):
        if own == f"{name}_variance":
            about = {"long_name": "standard deviation"} | {
                key: ds[name].attrs[key] for key in {"units"} & set(ds[name].attrs)
            }
            layers.append(
                Layer(ds[own].copy(data=np.sqrt(ds[own].values)).drop_attrs(deep=False).assign_attrs(about), "magma")
            )
        else:
            layers += _by_level(ds[own])
    return layers


def _by_level(field: xr.DataArray) -> list[Layer]:
    shared = (float(field.min()), float(field.max())) if field.notnull().any() else None
    if REALIZATION in field.dims or (REALIZATION in field.coords and "xkrig_seed" in field.attrs):
        parts = list(field.transpose(REALIZATION, ...)) if REALIZATION in field.dims else [field]
        numbers = np.ravel(field[REALIZATION])
        return [
            Layer(part, "viridis", shared, f"realization {own}", True) for part, own in zip(parts, numbers, strict=True)
        ]
    dim = next(
        (dim for dim, suffix in LEVELS.items() if dim in field.coords and str(field.name).endswith(suffix)), None
    )
    if dim is None:
        return [Layer(field)]
    if field[dim].size > _MOST_LEVELS:
        raise KrigError(f"There are {field[dim].size} maps along {dim!r}, too many to draw. Select some with .sel().")
    parts = [field.isel({dim: position}) for position in range(field[dim].size)] if dim in field.dims else [field]
    if dim == "quantile":
        return [Layer(part, "viridis", shared, f"{100 * float(part[dim]):g}% quantile") for part in parts]
    return [
        Layer(
            part.assign_attrs(long_name="probability"), "Blues", (0, 1), label(part[dim], f"above {float(part[dim]):g}")
        )
        for part in parts
    ]


def level_dims(ds: xr.Dataset) -> list[Hashable]:
    """The dimensions of a result's quantiles, thresholds or realizations."""
    found: list[Hashable] = [
        dim for dim, suffix in LEVELS.items() if any(str(name).endswith(suffix) for name in ds.data_vars)
    ]
    # Kriged members of an ensemble each have a variance and levels of their own, and so are slices.
    return found or [REALIZATION] * (not any(str(name).endswith("_variance") for name in ds.data_vars))
