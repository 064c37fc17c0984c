"""A model's curve over an empirical variogram or covariogram, in the same unit and for the same estimator."""

from typing import Any

import numpy as np
import xarray as xr

from xkrig import functionals
from xkrig.errors import KrigError, check_choice
from xkrig.geometry import units
from xkrig.models.base import Model, spatial_structures
from xkrig.models.degree_variances import DegreeVariances


def model_curve(model: Any, vario: xr.Dataset, name: str, lags: np.ndarray, heading: dict[str, Any]) -> np.ndarray:
    """Return the model's values of `name` ("gamma", "covariance" or "correlation") at lags in the variogram's unit.

    `heading` holds any azimuth, dip and time lag.
    """
    if isinstance(model, DegreeVariances):
        return _gravity_curve(model, vario, name, lags)
    parts = spatial_structures(model) if isinstance(model, Model) else [part for part, _ in model.structures]
    lags = lags / units.conversion_factor(
        next((part.unit for part in parts if getattr(part, "unit", None)), None),
        vario.attrs.get("distance_unit") or None,
    )
    values = model(lags, **heading) if name == "gamma" else model.covariance(lags, **heading)
    if isinstance(model, Model):
        if name == "gamma" and model.report:  # The bins hold the measurement error that the fit left out.
            values = values + model.report.get("error_variance", 0)
        if vario.attrs.get("estimator") == "madogram":
            return np.sqrt(values / np.pi)
        return values / model.sill if name == "correlation" else values
    if "first" not in vario.coords:
        raise KrigError("A Coregionalization goes over cross variograms. For one variable, pass model[name].")
    a, b = (
        model.variables.index(check_choice("To draw this model, each variable", vario[dim].item(), model.variables))
        for dim in ("first", "second")
    )
    return values[:, a, b] / (
        np.sqrt(model.covariance(0)[a, a] * model.covariance(0)[b, b]) if name == "correlation" else 1
    )


def _gravity_curve(model: DegreeVariances, vario: xr.Dataset, name: str, lags: np.ndarray) -> np.ndarray:
    """Return a gravity model's curve: of anomalies or of geoid heights, as the units say, at the height of any fit."""
    stored_unit = str(vario["gamma" if name == "gamma" else "covariance"].attrs.get("units", ""))
    default_unit = model.noise_unit if model.report or model.quantity != "geoid" else "m"
    unit = units.unsquared(stored_unit) or stored_unit or default_unit  # A madogram's unit is not squared.
    functional = (
        functionals.GeoidHeight() if units.meters_per_unit(units.canonical(unit)) else functionals.GravityAnomaly()
    )
    factor = functional._unit_factor(unit, None, None)
    length = units.conversion_factor("m", vario.attrs.get("distance_unit") or None)
    height = getattr(model.report, "height", 0.0)
    quantity = "geoid" if functional.unit == "m" else "anomaly"
    covariances = model._covariance_of(np.append(0, lags / length), height, quantity)
    sill = covariances[0] + model.noise * (functional.unit == model.noise_unit)
    if name == "correlation":
        return covariances[1:] / sill
    values = (sill - covariances[1:] if name == "gamma" else covariances[1:]) / factor**2
    return np.sqrt(values / np.pi) if vario.attrs.get("estimator") == "madogram" else values
