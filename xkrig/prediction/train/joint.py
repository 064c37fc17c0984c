"""Training for several variables together: with a coregionalization, or through their MAF factors."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypedDict, cast

import numpy as np
import xarray as xr

from xkrig.aliases import Direction, Keep, PerPlace
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.subsample import Subsample
from xkrig.data.inputs.variables import argument_for_variable, check_variable_names
from xkrig.errors import KrigError, warn
from xkrig.models.base import Model, check_linear, is_model_json
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.marginal import Marginal
from xkrig.multivariate.factors import fit_factors
from xkrig.prediction.apply.transforms import factor_samples
from xkrig.prediction.options import TrainingOptions
from xkrig.prediction.predictor import MafModel, Predictor, split_models
from xkrig.prediction.train import train
from xkrig.prediction.train.marginal import resolve_marginal
from xkrig.refusals import refuse_combinations
from xkrig.variography.fitting import ModelStart, fit_default_variogram
from xkrig.variography.marginals import to_latent


class FactorSettings(TypedDict, total=False):
    """The arguments of `maf`."""

    lag: float
    lag_tolerance: float | None
    direction: Direction | None
    weights: PerPlace | None


def train_jointly(samples: Samples, options: TrainingOptions) -> Predictor:
    """The predictor with the given or a fitted coregionalization, whose rows follow the samples' variables."""
    marginals = _marginals(samples, options)
    latent, model = to_latent(samples, *marginals), options.model
    if not isinstance(model, Coregionalization):
        residuals = latent.subtract_mean() if options.known_mean else latent
        model = cast(
            Coregionalization, fit_default_variogram(residuals, cast(ModelStart, model or "auto"), is_multivariate=True)
        )
    if unknown := set(samples.names) - set(model.variables):
        raise KrigError(
            f"The model has the variables {list(model.variables)}, and lacks {sorted(unknown)}. Fit it to all of them."
        )
    if any(marginals) and not samples.is_lazy:
        for name, values, latent_values in zip(samples.names, samples.values, latent.values, strict=True):
            _warn_of_untransformed_sill(name, model[name].sill, values, latent_values)
    rows = [model.variables.index(name) for name in samples.names]
    structures = [(structure, sills[np.ix_(rows, rows)]) for structure, sills in model.structures]
    ordered = Coregionalization(samples.names, structures, report=model.report)
    return Predictor.of(ordered, options, joint_marginals=marginals)


def train_factors(
    samples: Samples, options: TrainingOptions, settings: FactorSettings, keep: Keep | None = None
) -> Predictor:
    """The predictor with the MAF transform of the variables, and a given or fitted model for each factor."""
    marginals = _marginals(samples, options)
    latent = to_latent(samples, *marginals)
    transform = fit_factors(latent, **settings)[0]
    kept, factors, models = tuple(transform.kept_factors(keep)), factor_samples(transform, latent), []
    for position, request in enumerate(_request_for_each(transform.factors, options.model)):
        check_linear(request, "MAF kriging")
        linear = dataclasses.replace(options, model=request, transform=None, limits=None, local_variance=False)
        models.append(cast(Model, train(factors.select_variable(position), linear).model))
    return Predictor.of(MafModel(transform, tuple(models), kept), options, joint_marginals=marginals)


def _marginals(samples: Samples, options: TrainingOptions) -> tuple[Marginal, ...]:
    """The transform and limits that the options give each variable. With a joint model, "auto" chooses none."""
    check_variable_names(samples.source, transform=options.transform, limits=options.limits)
    marginals = []
    for position, name in enumerate(samples.names):
        of_variable = dataclasses.replace(options.for_variable(name), model=None)
        refuse_combinations({"joint model", *of_variable.features})
        marginals.append(resolve_marginal(Subsample(samples.select_variable(position)), of_variable))
    return tuple(marginals)


def _request_for_each(factors: list[str], model: object) -> Sequence[object]:
    """The argument `model` for each factor. It is one for all, a list, a dict, or the JSON of an earlier result."""
    if isinstance(model, str) and is_model_json(model):
        model = split_models(model)
    if isinstance(model, Mapping) and set(model) - set(factors):
        raise KrigError(f"KMAF takes models of the factors, {factors}, but model names {list(model)}.")
    if not isinstance(model, list | tuple) or all(isinstance(family, str) for family in model):
        return [argument_for_variable(model, name) for name in factors]
    if len(model) != len(factors):
        raise KrigError(
            f"There are {len(factors)} factors, but {len(model)} models. Give one for each, or a dict by factor."
        )
    return model


def _warn_of_untransformed_sill(name: str, sill: float, values: xr.Variable, latent: xr.Variable) -> None:
    """Warn of a sill that suits a variable's own values far better than the transformed ones that it must describe."""
    variances = np.array([float(values.var()), float(latent.var())])
    if sill > 0 and variances.all() and (misses := abs(np.log(sill / variances)))[1] > misses[0] + 1:
        warn(
            f"The model describes the transformed values of {name!r}, whose variance is {variances[1]:.3g}, but its "
            f"sill is {sill:.3g}. Fit it to transformed values, or use lag= and no model."
        )
