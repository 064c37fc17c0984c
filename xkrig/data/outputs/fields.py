"""The fields that a result can have, such as the estimate and its variance, keyed by the suffix of their names."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from xkrig.geometry import units
from xkrig.kernels import flags

# The attributes that an estimate takes from its samples.
_INHERITED = ("standard_name", "long_name", "units", "units_metadata", "cell_methods")


Fields = dict[str, xr.Variable]  # The fields of one variable, by suffix. The estimate has the suffix "".


@dataclasses.dataclass(frozen=True)
class FieldKind:
    """Describes one kind of field: its type, its attributes, and how the steps of a prediction treat it."""

    long_name: str  # a template, in which {} stands for the long name of the kriged quantity
    units: Literal["value", "squared", "distance", "count"] | None  # how the unit follows from the quantity's
    _: dataclasses.KW_ONLY
    dtype: type = float
    blank: float | None = np.nan  # the value in a cell with no estimate; None if the field is not by cell
    at_sample: Literal["value", "noise"] | float | None = None  # what an observed cell gets when it is kept
    combine_factors: np.ufunc | None = None  # combines this field over the MAF factors of a variable, taking the worst
    ancillary_to: str | None = ""  # the suffix of the field that lists this one in `ancillary_variables`
    is_variance: bool = False  # whether variance=False leaves the field out
    dimension: str | None = None  # the name of an extra leading dimension, such as "quantile"
    internal: bool = False  # whether the field only passes between steps, and is no part of a result
    attributes: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # further fixed attributes

    def derive_attributes(self, quantity: Mapping[str, Any], distance_unit: str | None) -> dict[str, Any]:
        """Derive the field's attributes from the attributes of the kriged `quantity`."""
        long_name = self.long_name.format(quantity["long_name"])
        if self.units == "value":
            attributes = inherited_attributes(quantity, long_name) | {"long_name": long_name}
            # A quantile is not the quantity, which tools look up by its standard name.
            return {key: text for key, text in attributes.items() if not (self.dimension and key == "standard_name")}
        if self.units == "squared":
            return variance_attributes(quantity, long_name)
        unit = {"distance": distance_unit, "count": "1", None: None}[self.units]
        return {"long_name": long_name} | ({"units": unit} if unit else {}) | dict(self.attributes)


_FLAGS = {"flag_values": np.arange(len(flags.MEANINGS.split()), dtype=np.int8), "flag_meanings": flags.MEANINGS}
FIELDS = {
    "": FieldKind("{}", "value", at_sample="value", ancillary_to=None),
    "variance": FieldKind("error variance of {}", "squared", at_sample="noise", is_variance=True),
    "quantile": FieldKind("quantile of {}", "value", dimension="quantile"),
    "exceedance": FieldKind("probability that {} exceeds the threshold", "count", dimension="threshold"),
    "latent": FieldKind("latent estimate of {}", None, internal=True),
    "latent_variance": FieldKind("latent error variance of {}", None, internal=True),
    "error": FieldKind("simulated error of {}", None, blank=None, internal=True),
    "model_variance": FieldKind("error variance of {} before any local scaling", None, internal=True),
    "least": FieldKind("least latent value among the samples of {}", None, internal=True),
    "greatest": FieldKind("greatest latent value among the samples of {}", None, internal=True),
    "samples": FieldKind("number of samples used for {}", "count", dtype=np.int32, blank=0, combine_factors=np.minimum),
    "nearest": FieldKind("distance to the nearest sample of {}", "distance", at_sample=0.0, combine_factors=np.minimum),
    "flag": FieldKind(
        "status of {}",
        None,
        dtype=np.int8,
        blank=flags.MISSING_TARGET,
        at_sample=flags.OK,
        combine_factors=np.maximum,
        attributes=_FLAGS,
    ),
    "model": FieldKind("model of {}, as xkrig JSON", None, dtype=str, blank=None),
    "coefficient": FieldKind("coefficient of each term of the drift of {}", None, blank=None, ancillary_to=None),
    "coefficient_variance": FieldKind(
        "error variance of each coefficient of the drift of {}",
        None,
        blank=None,
        ancillary_to="coefficient",
        is_variance=True,
    ),
    "noise": FieldKind("variance of the measurement error of {}", "squared", is_variance=True),
    "covariance": FieldKind("error covariance of {}", "squared", blank=None),
    "matched": FieldKind("covariance-matched {}", "value", ancillary_to=None),
    "matched_variance": FieldKind(
        "error variance of covariance-matched {}", "squared", ancillary_to="matched", is_variance=True
    ),
    "matched_covariance": FieldKind(
        "error covariance of covariance-matched {}", "squared", blank=None, ancillary_to="matched"
    ),
}


def inherited_attributes(attributes: Mapping[Any, Any], name: str) -> dict[str, Any]:
    """The attributes that an estimate takes from those of its samples. `name` is the default long name."""
    kept = {key: attributes[key] for key in _INHERITED if isinstance(attributes.get(key), str) and attributes[key]}
    return {"long_name": name} | kept


def variance_attributes(attributes: Mapping[str, Any], long_name: str) -> dict[str, Any]:
    """The attributes of a variance. It has no standard name, and no units unless those of the values can be squared."""
    unit = units.squared(str(attributes["units"])) if attributes.get("units") else None
    result = {"long_name": long_name} | ({"units": unit} if unit else {})
    if unit and str(attributes.get("units_metadata")).startswith("temperature"):
        result["units_metadata"] = "temperature: difference"
    return result


def field_name(name: str, suffix: str) -> str:
    """The name in a result of one field of a variable, such as `rain_variance`."""
    return f"{name}_{suffix}" if suffix else name


def label_fields(
    name: str, fields: Fields, attributes: Mapping[str, Any], distance_unit: str | None
) -> dict[str, xr.Variable]:
    """Name a variable's fields and give them attributes, leaving out the internal ones.

    The estimate `<name>` gets `attributes`, and each `<name>_<suffix>` gets attributes derived from them.
    """
    variables = {}
    fields = {suffix: field for suffix, field in fields.items() if not FIELDS[suffix].internal}
    for suffix, field in fields.items():
        field_attributes = FIELDS[suffix].derive_attributes(attributes, distance_unit) if suffix else dict(attributes)
        if ancillaries := [field_name(name, other) for other in fields if FIELDS[other].ancillary_to == suffix]:
            field_attributes["ancillary_variables"] = " ".join(ancillaries)
        variables[field_name(name, suffix)] = xr.Variable(field.dims, field.data, field_attributes)
    return variables


def blank_unavailable(fields: Fields, available: xr.Variable) -> Fields:
    """Set each field to its blank value where `available` is false. A masked cell keeps its flag."""
    changed = {}
    for suffix, field in fields.items():
        if FIELDS[suffix].blank is not None:
            kept = available | (field == flags.MASKED) if suffix == "flag" else available
            changed[suffix] = field.where(kept, FIELDS[suffix].blank).astype(field.dtype)
    return fields | changed
