"""Warnings of observations and targets that are likely not what they are said to be."""

import dataclasses
import functools

import numpy as np
import xarray as xr

from xkrig import functionals
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.targets import Places
from xkrig.errors import warn
from xkrig.functionals import Functional
from xkrig.models.degree_variances import DegreeVariances
from xkrig.prediction.options import Options

_FAR = 30.0  # standard deviations
_LEVEL = 1.0  # m
_ABSOLUTE = 1e5  # mGal. No anomaly comes near it.


def with_doubt(samples: Samples, functional: Functional, variance: float, bias: bool = False) -> Samples:
    """Samples that warn, once they are read, if most are far outside the signal's `variance` and their noise."""
    gravity, means = getattr(functional._point_functional, "unit", None) == "mGal", samples.means
    if samples.drift and not gravity:  # A trend may explain any spread.
        return samples
    check = functools.partial(_doubt_size, samples.names[0], variance, gravity, bias or not means)
    inputs = samples.values[0], means[0] if means else xr.Variable((), 0.0), samples.noise[0]
    if all(own.chunks is None for own in inputs):
        check(*(own.set_dims(inputs[0].sizes).values for own in inputs))
        return samples
    values = xr.apply_ufunc(check, *inputs, dask="parallelized", output_dtypes=[float])
    return dataclasses.replace(samples, values=(values.transpose(*samples.dims),))


def _doubt_size(
    name: str, variance: float, gravity: bool, offset: bool, values: np.ndarray, mean: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    residuals, variances = np.broadcast_arrays(values - mean, variance + noise)
    known = np.isfinite(residuals) & (variances > 0)
    if not known.any():
        return values
    middle = float(np.median(residuals[known]))
    if gravity and abs(middle) > _ABSOLUTE:
        warn(f"{name!r} looks like absolute gravity, not an anomaly. Subtract normal gravity and any reference field.")
    elif np.median(np.abs(residuals[known] - middle * offset) / np.sqrt(variances[known])) > _FAR:
        warn(
            f"Most values of {name!r} lie over {_FAR:g} times the model's standard deviation, "
            f"{variance**0.5:.3g}, from their mean, so the errors will be wrong. Check their units and the model; "
            "remove any reference field, or give mean= or drift=."
        )
    return values


def doubt_heights(wanted: Functional, target: Places, sources: list[Places]) -> None:
    """Warn of a gravity target that falls to the height 0 under observations that have heights."""
    point = wanted._point_functional
    unsaid = isinstance(point, functionals._Gravity) and point.height is None and not target.layout.space.has_vertical
    if unsaid and any(own.layout.space.has_vertical and np.any(np.abs(own.coordinates[-1]) > 0) for own in sources):
        warn(
            "The observations have heights and the target has none, so the result is continued to the height 0. "
            f"If that is meant, say so with functional={type(point).__name__}(height=0); or give another height, "
            "or the target a vertical coordinate."
        )


def doubt_shared_drift(kinds: list[Functional], options: Options) -> None:
    """Warn of anomalies beside disturbances: both vary with the terrain, but only the first has the drift."""
    first, *others = (kind._point_functional for kind in kinds)
    alike = [own for own in others if getattr(own, "unit", None) == "mGal" and type(own) is not type(first)]
    if alike and getattr(first, "unit", None) == "mGal" and Drift.parse(options.drift):
        warn(
            f"The drift belongs to {type(first).__name__} alone, so {type(alike[0]).__name__} is taken to be free of "
            "it. Subtract it from any such observations first, and add it to any such result."
        )


def doubt_use(model: object, observed: Functional, places: Places, options: Options) -> None:
    """Warn of a gravity model that is used without the drift or the heights that it was fitted with."""
    if not isinstance(model, DegreeVariances) or model.report is None:
        return
    point, drift = observed._point_functional, model.report.get("drift")
    if not isinstance(point, functionals._Gravity) or point.unit != model.noise_unit:
        return
    if drift and not Drift.parse(options.drift):
        warn(
            f"The model was fitted with the drift {list(drift)}, and describes only what that leaves. Give the same "
            "drift here, unless it was subtracted from the values."
        )
    if point.height is None and not places.layout.space.has_vertical and abs(model.report.get("height", 0)) > _LEVEL:
        warn(
            f"The model was fitted at a mean height of {model.report.height:.0f} m, and these observations have none, "
            "so they count as at 0. Mark their vertical, or give the functional a height."
        )
