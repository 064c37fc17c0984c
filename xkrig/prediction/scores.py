"""The scores of a validation."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xkrig.data.outputs.fields import squared

_NORMAL_95 = 1.959963984540054


def scored(columns: list[xr.Variable], dims: tuple[Hashable, ...], source: Mapping[str, Any]) -> dict[str, xr.Variable]:
    """The errors and their scores over `dims`, from the values, the estimates, their variances and the noise."""
    observed, estimate, variance, noise = columns
    residual, deviation = observed - estimate, (variance + noise) ** 0.5
    # Where the variance is 0, an exact estimate scores 0, and a wrong one without bound.
    exact = abs(residual) <= 1e-12 * abs(observed)
    zscore = (residual / deviation.where(deviation > 0, 1e-150)).where(~(exact & (deviation == 0)), 0)

    def mean(values: Any) -> xr.Variable:
        known = values.notnull().sum(dims)
        return values.sum(dims) / known.where(known > 0)

    seen, told = (values - mean(values) for values in (observed.where(residual.notnull()), estimate))
    spread = (mean(seen**2) * mean(told**2)) ** 0.5
    crps = residual * special.erf(zscore / 2**0.5) + deviation * (
        np.exp(-(zscore.clip(-40, 40) ** 2) / 2) * (2 / np.pi) ** 0.5 - np.pi**-0.5
    )
    unit, none = {key: source[key] for key in ("units",) if key in source}, {"units": "1"}
    found = {
        "observed": (observed, "observed value", unit),
        "estimate": (estimate, "estimate from the other samples", unit),
        "variance": (variance, "error variance", squared(source, "")),
        "residual": (residual, "observed less estimate", unit),
        "zscore": (zscore, "residual over the standard deviation of error and noise", none),
        "rmse": (np.sqrt(mean(residual**2)), "root mean square residual", unit),
        "mae": (mean(abs(residual)), "mean absolute residual", unit),
        "bias": (mean(residual), "mean residual", unit),
        "relative_error": (
            mean(-residual / observed.where(observed != 0)),
            "mean of (estimate - observed) / observed",
            none,
        ),
        "correlation": (mean(seen * told) / spread.where(spread > 0), "correlation of observed and estimate", none),
        "msse": (mean(zscore**2), "mean squared standardised error", none),
        "coverage": (
            mean(((abs(zscore) <= _NORMAL_95) * 1.0).where(zscore.notnull())),
            "share within the 95% interval",
            none,
        ),
        "crps": (mean(crps), "continuous ranked probability score", unit),
    }
    return {
        name: xr.Variable(values.dims, values.data, about | {"long_name": text})
        for name, (values, text, about) in found.items()
    }
