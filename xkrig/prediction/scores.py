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

_NORMAL_95 = 1.959963984540054  # the half-width of the standard normal's 95% interval
_MAX_ZSCORE = 38.0  # the normal deviate of the least probability that a float holds


def score_predictions(held_out: Estimate, value_attributes: Mapping[str, Any]) -> dict[str, xr.Variable]:
    """The errors of one variable's held-out predictions, and their scores, as labelled variables by name."""
    fields, job, marginal = held_out.fields, held_out.job, held_out.predictor.marginal
    samples, estimate = job.samples, fields[""]
    observed, spatial = samples.values[0], samples.layout.without_time.dims
    residual = observed - estimate
    if marginal:
        latent = fields["latent"], fields["latent_variance"] + fields["noise"]
        zscore, covered, crps = map_predictive(
            _marginal_scores, marginal, *latent, observed, *flat_index_terms(observed.sizes), outputs=3
        )
    else:
        zscore, covered, crps = _gaussian_scores(observed, residual, (fields["variance"] + fields["noise"]) ** 0.5)

    def mean(values: xr.Variable, dims: Sequence[Hashable] = samples.dims) -> xr.Variable:
        count = values.notnull().sum(dims)
        return values.sum(dims) / count.where(count > 0)

    observed_anomaly, estimate_anomaly = (
        values - mean(values) for values in (observed.where(residual.notnull()), estimate)
    )
    spread = (mean(observed_anomaly**2) * mean(estimate_anomaly**2)) ** 0.5
    relative = -residual / observed.where(observed != 0)
    unit = {key: value_attributes[key] for key in ("units",) if key in value_attributes}
    dimensionless = {"units": "1"}
    scores = {
        "observed": (observed, "observed value", unit),
        "estimate": (estimate, "estimate from the other samples", unit),
        "variance": (fields["variance"], "error variance", variance_attributes(value_attributes, "")),
        "residual": (residual, "observed less estimate", unit),
        "zscore": (zscore, "standardised error, with the noise counted", dimensionless),
        "pit": (
            0.5 + special.erf(zscore / 2**0.5) / 2,
            "predicted probability of a value up to the observed",
            dimensionless,
        ),
        "rmse": (mean(residual**2) ** 0.5, "root mean square residual", unit),
        "mae": (mean(abs(residual)), "mean absolute residual", unit),
        "bias": (mean(residual), "mean residual", unit),
        "relative_error": (mean(relative), "mean of (estimate - observed) / observed", dimensionless),
        "correlation": (
            mean(observed_anomaly * estimate_anomaly) / spread.where(spread > 0),
            "correlation of observed and estimate",
            dimensionless,
        ),
        "msse": (mean(zscore**2), "mean squared standardised error", dimensionless),
        "coverage": (mean(covered), "share within the 95% interval", dimensionless),
        "crps": (mean(crps), "continuous ranked probability score", unit),
    }
    if samples.carried_dims or samples.layout.time_dims:
        by_slice = {
            "rmse": mean(residual**2, spatial) ** 0.5,
            "crps": mean(crps, spatial),
            "coverage": mean(covered, spatial),
        }
        for name, values in by_slice.items():
            _, long_name, attributes = scores[name]
            scores[f"slice_{name}"] = (values, f"{long_name}, in each slice", attributes)
    if "quantile" in fields:
        scores["estimate_quantile"] = (fields["quantile"], "quantile from the other samples", unit)
    if "exceedance" in fields:
        exceeds = (xr.Variable("threshold", job.levels["threshold"]) < observed) * 1.0
        scores["estimate_exceedance"] = (
            fields["exceedance"],
            "probability of a value above the threshold",
            dimensionless,
        )
        scores["brier"] = (mean((fields["exceedance"] - exceeds) ** 2), "Brier score of the exceedance", dimensionless)
    return {
        name: xr.Variable(values.dims, values.data, attributes | {"long_name": long_name})
        for name, (values, long_name, attributes) in scores.items()
    }


def _gaussian_scores(observed: xr.Variable, residual: xr.Variable, deviation: xr.Variable) -> tuple[xr.Variable, ...]:
    """Each value's z-score, whether its 95% interval holds it, and its CRPS, in closed form for Gaussian errors."""
    # Where the variance is 0, an exact estimate scores 0, and a wrong one without bound.
    exact = abs(residual) <= 1e-12 * abs(observed)
    zscore = (residual / deviation.where(deviation > 0, 1e-150)).where(~(exact & (deviation == 0)), 0)
    crps = residual * special.erf(zscore / 2**0.5) + deviation * (
        np.exp(-(zscore.clip(-40, 40) ** 2) / 2) * (2 / np.pi) ** 0.5 - np.pi**-0.5
    )
    return zscore, ((abs(zscore) <= _NORMAL_95) * 1.0).where(zscore.notnull()), crps


def _marginal_scores(predictive: Predictive, observed: np.ndarray, *index_terms: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each value's z-score, whether its 95% interval holds it, and its CRPS, under a transform or limits.

    A value on a point mass, such as a dry day, gets a z-score drawn within that mass, keyed by the value's index.
    """
    observed = np.clip(observed, *predictive.marginal.ends)
    least, greatest = predictive.cdf_deviates(observed)
    draws = hashed_uniform(np.asarray(sum(index_terms)))
    drawn = special.ndtri(special.ndtr(least) * (1 - draws) + special.ndtr(greatest) * draws)
    zscore = np.clip(np.clip(drawn, least, greatest), -_MAX_ZSCORE, _MAX_ZSCORE)
    covered = (least <= _NORMAL_95) & (greatest >= -_NORMAL_95)
    is_missing = np.isnan(observed + predictive.mean)
    return tuple(np.where(is_missing, np.nan, score) for score in (zscore, covered, predictive.crps(observed)))
