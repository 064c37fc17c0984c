"""Kriging of MAF factors."""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.outputs.coordinates import options_json
from xkrig.data.sources import keeps_sources
from xkrig.errors import KrigError
from xkrig.multivariate.factors import maf
from xkrig.multivariate.transform import MafTransform, inverse_maf
from xkrig.prediction.kriging import ModelRequest, predict


def factor_options(transform: MafTransform, mean: Any, error_variance: Any = None) -> Any:
    """The factors' known means, from the variables'."""
    if error_variance is not None:
        raise KrigError(
            "The factors mix the variables' errors, so KMAF takes no error_variance. "
            "Use filter_nugget=True, or cokriging."
        )
    if mean is None:
        return None
    if isinstance(mean, Mapping) and set(mean) != set(transform.names):
        raise KrigError(f"mean must have an entry for each of {transform.names}, but has {list(mean)}.")
    means = [mean[name] if isinstance(mean, Mapping) else mean for name in transform.names]
    return dict(zip(transform.factors, transform.forward(means), strict=True))


def factor_models(transform: MafTransform, model: Any) -> Any:
    """A list of models, one for each factor, as a dict."""
    if isinstance(model, Mapping) and set(model) - set(transform.factors):
        raise KrigError(f"KMAF takes models of the factors, {transform.factors}, but model names {list(model)}.")
    if isinstance(model, list | tuple) and not all(isinstance(part, str) for part in model):
        if len(model) != len(transform.factors):
            raise KrigError(
                f"There are {len(transform.factors)} factors, but {len(model)} models. "
                "Give one for each, or a dict by factor."
            )
        return dict(zip(transform.factors, model, strict=True))
    return model


@keeps_sources
def kmaf(
    ds: xr.Dataset,
    target: Labelled,
    variables: Sequence[Hashable] | None = None,
    *,
    lag: float,
    model: ModelRequest | Sequence[Any] = None,
    lag_tolerance: float | None = None,
    direction: float | tuple[float, float] | None = None,
    weights: Any = None,
    keep: int | Sequence[str | int] | None = None,
    mean: Any = None,
    **options: Any,
) -> xr.Dataset:
    """`maf`, `predict` and `inverse_maf` in one lazy call, with their arguments.

    `model` is one for all factors, a list or a dict (`{"maf_1": ...}`), or None to choose each. Only sites
    that have all the variables are used. Each result's `xkrig_model` holds the factors' models by name.
    """
    factors = maf(ds, variables, lag=lag, lag_tolerance=lag_tolerance, direction=direction, weights=weights)
    transform = MafTransform.of(factors)
    means = factor_options(transform, mean, options.get("error_variance"))
    kriged = predict(factors, target, factor_models(transform, model), mean=means, **options)
    models = json.dumps({name: json.loads(kriged[name].attrs["xkrig_model"]) for name in transform.factors})
    own = {
        "lag": lag,
        "lag_tolerance": lag_tolerance,
        "direction": direction,
        "weights": weights,
        "keep": keep,
        "mean": mean,
    }
    recorded = options_json(json.loads(kriged["maf_1"].attrs["xkrig_options"]) | own)
    result = inverse_maf(kriged, keep=keep).assign_attrs(title=f"MAF kriging of {', '.join(transform.names)}")
    for name in transform.names:
        result.variables[name].attrs.update(xkrig_model=models, xkrig_options=recorded)
    return result
