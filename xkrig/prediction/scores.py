"""The scores of a validation."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xkrig.data.outputs.fields import variance_attributes
from xkrig.models.predictive import Predictive
from xkrig.prediction.apply.distribution import map_predictive
from xkrig.prediction.apply.label import Estimate
from xkrig.prediction.read.chunking import flat_index_terms
from xkrig.seeds import hashed_uniform

_NORMAL_95 = 1.959963984540054
_SUREST = 38.0  # The normal deviate of the least probability that a float holds.


def scored(held_out: Estimate, source: Mapping[str, Any]) -> dict[str, xr.Variable]:
    """The errors of one variable's held-out predictions, and their scores. `source` has its values' attributes."""
    fields, job, marginal = held_out.fields, held_out.job, held_out.predictor.marginal
    samples, estimate = job.samples, fields[""]
    observed, spatial = samples.values[0], samples.layout.without_time.dims
    residual = observed - estimate
    if marginal:
        latent = fields["latent"], fields["latent_variance"] + fields["noise"]
        zscore, covered, crps = map_predictive(
            _by_distribution, marginal, *latent, observed, *flat_index_terms(observed.sizes), outputs=3
        )
    else:
        zscore, covered, crps = _by_normal(observed, residual, (fields["variance"] + fields["noise"]) ** 0.5)

    def mean(values: xr.Variable, dims: Sequence[Hashable] = samples.dims) -> xr.Variable:
        known = values.notnull().sum(dims)
        return values.sum(dims) / known.where(known > 0)

    seen, told = (values - mean(values) for values in (observed.where(residual.notnull()), estimate))
    spread = (mean(seen**2) * mean(told**2)) ** 0.5
    relative = -residual / observed.where(observed != 0)
    unit, none = {key: source[key] for key in ("units",) if key in source}, {"units": "1"}
    found = {
        "observed": (observed, "observed value", unit),
        "estimate": (estimate, "estimate from the other samples", unit),
        "variance": (fields["variance"], "error variance", variance_attributes(source, "")),
        "residual": (residual, "observed less estimate", unit),
        "zscore": (zscore, "standardised error, with the noise counted", none),
        "pit": (0.5 + special.erf(zscore / 2**0.5) / 2, "predicted probability of a value up to the observed", none),
        "rmse": (mean(residual**2) ** 0.5, "root mean square residual", unit),
        "mae": (mean(abs(residual)), "mean absolute residual", unit),
        "bias": (mean(residual), "mean residual", unit),
        "relative_error": (mean(relative), "mean of (estimate - observed) / observed", none),
        "correlation": (mean(seen * told) / spread.where(spread > 0), "correlation of observed and estimate", none),
        "msse": (mean(zscore**2), "mean squared standardised error", none),
        "coverage": (mean(covered), "share within the 95% interval", none),
        "crps": (mean(crps), "continuous ranked probability score", unit),
    }
    if samples.carried_dims or samples.layout.time_dims:
        by_slice = {"rmse": mean(residual**2, spatial) ** 0.5, "crps": mean(crps, spatial)}
        for name, values in (by_slice | {"coverage": mean(covered, spatial)}).items():
            found[f"slice_{name}"] = (values, f"{found[name][1]}, in each slice", found[name][2])
    if "quantile" in fields:
        found["estimate_quantile"] = (fields["quantile"], "quantile from the other samples", unit)
    if "exceedance" in fields:
        exceeds = (xr.Variable("threshold", job.levels["threshold"]) < observed) * 1.0
        found["estimate_exceedance"] = (fields["exceedance"], "probability of a value above the threshold", none)
        found["brier"] = (mean((fields["exceedance"] - exceeds) ** 2), "Brier score of the exceedance", none)
    return {
        name: xr.Variable(values.dims, values.data, about | {"long_name": text})
        for name, (values, text, about) in found.items()
    }


def _by_normal(observed: xr.Variable, residual: xr.Variable, deviation: xr.Variable) -> tuple[xr.Variable, ...]:
    """Each value's z-score, whether its interval holds it, and its CRPS, in closed form."""
    # Where the variance is 0, an exact estimate scores 0, and a wrong one without bound.
    exact = abs(residual) <= 1e-12 * abs(observed)
    zscore = (residual / deviation.where(deviation > 0, 1e-150)).where(~(exact & (deviation == 0)), 0)
    crps = residual * special.erf(zscore / 2**0.5) + deviation * (
        np.exp(-(zscore.clip(-40, 40) ** 2) / 2) * (2 / np.pi) ** 0.5 - np.pi**-0.5
    )
    return zscore, ((abs(zscore) <= _NORMAL_95) * 1.0).where(zscore.notnull()), crps


def _by_distribution(predictive: Predictive, observed: np.ndarray, *numbers: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same under a marginal. A value with a probability of its own, as on a dry day, falls at random in it."""
    observed = np.clip(observed, *predictive.marginal.ends)
    least, greatest = predictive.cdf_deviates(observed)
    draws = hashed_uniform(np.asarray(sum(numbers)))
    drawn = special.ndtri(special.ndtr(least) * (1 - draws) + special.ndtr(greatest) * draws)
    zscore = np.clip(np.clip(drawn, least, greatest), -_SUREST, _SUREST)
    covered = (least <= _NORMAL_95) & (greatest >= -_NORMAL_95)
    unknown = np.isnan(observed + predictive.mean)
    return tuple(np.where(unknown, np.nan, own) for own in (zscore, covered, predictive.crps(observed)))
