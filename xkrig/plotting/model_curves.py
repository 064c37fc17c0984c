"""What a model expects of a variogram or a covariogram, in its unit and by its estimator."""

from typing import Any

import numpy as np
import xarray as xr

from xkrig import functionals
from xkrig.errors import KrigError, choice
from xkrig.geometry import units
from xkrig.models.base import Model, spatial_structures
from xkrig.models.degree_variances import DegreeVariances


def modelled(model: Any, vario: xr.Dataset, name: str, lags: np.ndarray, heading: dict[str, Any]) -> np.ndarray:
    """The curve of the variable `name` at some lags. `heading` has any direction and time lag."""
    if isinstance(model, DegreeVariances):
        return _of_gravity(model, vario, name, lags)
    parts = spatial_structures(model) if isinstance(model, Model) else [part for part, _ in model.structures]
    lags = lags / units.factor(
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
        model.variables.index(choice("To draw this model, each variable", vario[dim].item(), model.variables))
        for dim in ("first", "second")
    )
    return values[:, a, b] / (
        np.sqrt(model.covariance(0)[a, a] * model.covariance(0)[b, b]) if name == "correlation" else 1
    )


def _of_gravity(model: DegreeVariances, vario: xr.Dataset, name: str, lags: np.ndarray) -> np.ndarray:
    """The curve of anomalies or of geoid heights, as the units say, at the height of any fit."""
    own = str(vario["gamma" if name == "gamma" else "covariance"].attrs.get("units", ""))
    usual = model.noise_unit if model.report or model.quantity != "geoid" else "m"
    unit = units.unsquared(own) or own or usual  # A madogram has the values' own unit.
    kind = functionals.GeoidHeight() if units.metres(units.canonical(unit)) else functionals.GravityAnomaly()
    factor, length = kind._unit_factor(unit, None, None), units.factor("m", vario.attrs.get("distance_unit") or None)
    height, quantity = getattr(model.report, "height", 0.0), "geoid" if kind.unit == "m" else "anomaly"
    covariances = model._covariance(np.append(0, lags / length), height, quantity)
    sill = covariances[0] + model.noise * (kind.unit == model.noise_unit)
    if name == "correlation":
        return covariances[1:] / sill
    values = (sill - covariances[1:] if name == "gamma" else covariances[1:]) / factor**2
    return np.sqrt(values / np.pi) if vario.attrs.get("estimator") == "madogram" else values
