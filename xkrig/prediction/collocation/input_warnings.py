"""Warnings about observations and targets that are probably not what the call says they are."""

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

_MAX_DEVIATIONS = 30.0  # A median residual of more standard deviations suggests a wrong unit or mean.
_HEIGHT_TOLERANCE = 1.0  # m. A smaller mean height counts as 0.
_MAX_ANOMALY = 1e5  # mGal. No anomaly comes near this, so larger values are absolute gravity.


def with_magnitude_warning(samples: Samples, functional: Functional, variance: float, bias: bool = False) -> Samples:
    """Warn if most values lie far outside the signal's `variance` and their noise, and return the samples.

    Lazy samples come back with the check attached, so that they warn when they are computed.
    """
    is_gravity = getattr(functional._point_functional, "unit", None) == "mGal"
    means = samples.means
    if samples.drift and not is_gravity:  # A trend may explain any spread.
        return samples
    check = functools.partial(_warn_of_magnitude, samples.names[0], variance, is_gravity, bias or not means)
    inputs = samples.values[0], means[0] if means else xr.Variable((), 0.0), samples.noise[0]
    if all(variable.chunks is None for variable in inputs):
        check(*(variable.set_dims(inputs[0].sizes).values for variable in inputs))
        return samples
    values = xr.apply_ufunc(check, *inputs, dask="parallelized", output_dtypes=[float])
    return dataclasses.replace(samples, values=(values.transpose(*samples.dims),))


def _warn_of_magnitude(
    name: str,
    variance: float,
    is_gravity: bool,
    has_unknown_offset: bool,
    values: np.ndarray,
    mean: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """Warn of values that look like absolute gravity, or are far too large for the model. Returns them unchanged."""
    residuals, variances = np.broadcast_arrays(values - mean, variance + noise)
    usable = np.isfinite(residuals) & (variances > 0)
    if not usable.any():
        return values
    median = float(np.median(residuals[usable]))
    if is_gravity and abs(median) > _MAX_ANOMALY:
        warn(f"{name!r} looks like absolute gravity, not an anomaly. Subtract normal gravity and any reference field.")
    elif (
        np.median(np.abs(residuals[usable] - median * has_unknown_offset) / np.sqrt(variances[usable]))
        > _MAX_DEVIATIONS
    ):
        warn(
            f"Most values of {name!r} lie over {_MAX_DEVIATIONS:g} times the model's standard deviation, "
            f"{variance**0.5:.3g}, from their mean, so the errors will be wrong. Check their units and the model; "
            "remove any reference field, or give mean= or drift=."
        )
    return values


def warn_of_default_height(functional: Functional, target: Places, sources: list[Places]) -> None:
    """Warn if a gravity target defaults to the height 0 while the observations have heights."""
    point = functional._point_functional
    lacks_height = (
        isinstance(point, functionals._Gravity) and point.height is None and not target.layout.space.has_vertical
    )
    if lacks_height and any(
        source.layout.space.has_vertical and np.any(np.abs(source.coordinates[-1]) > 0) for source in sources
    ):
        warn(
            "The observations have heights and the target has none, so the result is continued to the height 0. "
            f"If that is meant, say so with functional={type(point).__name__}(height=0); or give another height, "
            "or the target a vertical coordinate."
        )


def warn_of_unshared_drift(all_functionals: list[Functional], options: Options) -> None:
    """Warn if anomalies and disturbances are mixed under a drift.

    Both vary with the terrain, but only the quantity of the first observations has the drift.
    """
    first, *others = (functional._point_functional for functional in all_functionals)
    other_gravity = [
        other for other in others if getattr(other, "unit", None) == "mGal" and type(other) is not type(first)
    ]
    if other_gravity and getattr(first, "unit", None) == "mGal" and Drift.parse(options.drift):
        warn(
            f"The drift belongs to {type(first).__name__} alone, so {type(other_gravity[0]).__name__} is taken "
            "to be free of it. Subtract it from any such observations first, and add it to any such result."
        )


def warn_of_use_unlike_fit(model: object, observed: Functional, places: Places, options: Options) -> None:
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
    if (
        point.height is None
        and not places.layout.space.has_vertical
        and abs(model.report.get("height", 0)) > _HEIGHT_TOLERANCE
    ):
        warn(
            f"The model was fitted at a mean height of {model.report.height:.0f} m, and these observations have none, "
            "so they count as at 0. Mark their vertical, or give the functional a height."
        )
