"""The fields that a result can have, by the suffix of their names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xkrig.kernels import flags

_INHERITED = ("standard_name", "long_name", "units", "cell_methods")


def inherited(attributes: Mapping[Any, Any], name: str) -> dict[str, Any]:
    """The attributes that an estimate takes from its samples."""
    kept = {key: attributes[key] for key in _INHERITED if isinstance(attributes.get(key), str) and attributes[key]}
    return {"long_name": name} | kept


def squared(attributes: Mapping[str, Any], long_name: str) -> dict[str, Any]:
    """The attributes of a variance. It has no standard name, and no units unless the values have."""
    return {"long_name": long_name} | ({"units": f"({attributes['units']})^2"} if attributes.get("units") else {})


def described_fields(
    name: str, fields: Mapping[str, xr.Variable], attributes: Mapping[str, Any], unit: str | None
) -> dict[str, xr.Variable]:
    """`<name>` with `attributes`, and each `<name>_<suffix>` with its own. `unit` is that of distance."""
    subject, codes = attributes["long_name"], np.arange(len(flags.MEANINGS.split()), dtype=np.int8)
    companions = [f"{name}_{suffix}" for suffix in fields if suffix and not suffix.startswith("matched")]
    matched = inherited(attributes, name) | {"long_name": f"covariance-matched {subject}"}
    about = {
        "": dict(attributes) | ({"ancillary_variables": " ".join(companions)} if companions else {}),
        "variance": squared(attributes, f"error variance of {subject}"),
        "covariance": squared(attributes, f"error covariance of {subject}"),
        "matched": matched
        | ({"ancillary_variables": f"{name}_matched_variance"} if "matched_variance" in fields else {}),
        "matched_variance": squared(attributes, f"error variance of {matched['long_name']}"),
        "samples": {"long_name": f"number of samples used for {subject}", "units": "1"},
        "nearest": {"long_name": f"distance to the nearest sample of {subject}"} | ({"units": unit} if unit else {}),
        "flag": {"long_name": f"status of {subject}", "flag_values": codes, "flag_meanings": flags.MEANINGS},
        "model": {"long_name": f"model of {subject}, as xkrig JSON"},
    }
    return {
        f"{name}_{suffix}" if suffix else name: xr.Variable(own.dims, own.data, about[suffix])
        for suffix, own in fields.items()
    }
