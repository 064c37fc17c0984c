"""The fields that a result can have, by the suffix of their names."""

import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from xkrig.kernels import flags

_INHERITED = ("standard_name", "long_name", "units", "cell_methods")


Fields = dict[str, xr.Variable]  # of one variable, by suffix


@dataclasses.dataclass(frozen=True)
class FieldKind:
    """What every stage needs to know of a field."""

    long_name: str  # around that of the quantity
    units: Literal["value", "squared", "distance", "count"] | None
    _: dataclasses.KW_ONLY
    dtype: type = float
    blank: float | None = np.nan  # in a cell with no estimate; None where the field is not by cell
    at_sample: Literal["value", "noise"] | float | None = None  # in an observed cell that is kept
    worst: np.ufunc | None = None  # picks among the factors that a variable is made of
    ancillary_to: str | None = ""
    is_variance: bool = False  # variance=False leaves it out.
    attributes: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def described(self, quantity: Mapping[str, Any], distance_unit: str | None) -> dict[str, Any]:
        """The field's attributes, from those of the quantity."""
        long_name = self.long_name.format(quantity["long_name"])
        if self.units == "value":
            return inherited(quantity, long_name) | {"long_name": long_name}
        if self.units == "squared":
            return squared(quantity, long_name)
        unit = {"distance": distance_unit, "count": "1", None: None}[self.units]
        return {"long_name": long_name} | ({"units": unit} if unit else {}) | dict(self.attributes)


_FLAGS = {"flag_values": np.arange(len(flags.MEANINGS.split()), dtype=np.int8), "flag_meanings": flags.MEANINGS}
FIELDS = {
    "": FieldKind("{}", "value", at_sample="value", ancillary_to=None),
    "variance": FieldKind("error variance of {}", "squared", at_sample="noise", is_variance=True),
    "samples": FieldKind("number of samples used for {}", "count", dtype=np.int32, blank=0, worst=np.minimum),
    "nearest": FieldKind("distance to the nearest sample of {}", "distance", at_sample=0.0, worst=np.minimum),
    "flag": FieldKind(
        "status of {}",
        None,
        dtype=np.int8,
        blank=flags.MISSING_TARGET,
        at_sample=flags.OK,
        worst=np.maximum,
        attributes=_FLAGS,
    ),
    "model": FieldKind("model of {}, as xkrig JSON", None, dtype=str, blank=None),
    "noise": FieldKind("variance of the measurement error of {}", "squared", is_variance=True),
    "covariance": FieldKind("error covariance of {}", "squared", blank=None),
    "matched": FieldKind("covariance-matched {}", "value", ancillary_to=None),
    "matched_variance": FieldKind(
        "error variance of covariance-matched {}", "squared", ancillary_to="matched", is_variance=True
    ),
}


def inherited(attributes: Mapping[Any, Any], name: str) -> dict[str, Any]:
    """The attributes that an estimate takes from its samples."""
    kept = {key: attributes[key] for key in _INHERITED if isinstance(attributes.get(key), str) and attributes[key]}
    return {"long_name": name} | kept


def squared(attributes: Mapping[str, Any], long_name: str) -> dict[str, Any]:
    """The attributes of a variance. It has no standard name, and no units unless the values have."""
    return {"long_name": long_name} | ({"units": f"({attributes['units']})^2"} if attributes.get("units") else {})


def as_cell_means(attributes: Mapping[str, Any], axes: Sequence[Hashable]) -> dict[str, Any]:
    """The attributes of a quantity's means along `axes`."""
    others = re.sub(r"area: \w+( where \w+)?", "", attributes.get("cell_methods", "")).split()
    return {**attributes, "cell_methods": " ".join([*others, *(f"{axis}:" for axis in axes), "mean"])}


def field_name(name: str, suffix: str) -> str:
    """What a result calls one field of a variable."""
    return f"{name}_{suffix}" if suffix else name


def described_fields(
    name: str, fields: Fields, attributes: Mapping[str, Any], distance_unit: str | None
) -> dict[str, xr.Variable]:
    """`<name>` with `attributes`, and each `<name>_<suffix>` with those that follow from them."""
    variables = {}
    for suffix, field in fields.items():
        about = FIELDS[suffix].described(attributes, distance_unit) if suffix else dict(attributes)
        if companions := [field_name(name, other) for other in fields if FIELDS[other].ancillary_to == suffix]:
            about["ancillary_variables"] = " ".join(companions)
        variables[field_name(name, suffix)] = xr.Variable(field.dims, field.data, about)
    return variables


def blanked(fields: Fields, known: xr.Variable) -> Fields:
    """The fields with no estimate where something that it needs is not `known`. A masked cell stays masked."""
    changed = {}
    for suffix, field in fields.items():
        if FIELDS[suffix].blank is not None:
            kept = known | (field == flags.MASKED) if suffix == "flag" else known
            changed[suffix] = field.where(kept, FIELDS[suffix].blank).astype(field.dtype)
    return fields | changed
