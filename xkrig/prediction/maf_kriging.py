"""Kriging of MAF factors: a transform of all variables, around the kriging of each factor."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypedDict

import xarray as xr

from xkrig.aliases import (
    BlockLike,
    ByVariable,
    ChunksLike,
    Direction,
    DriftLike,
    Duplicates,
    Keep,
    Labelled,
    MeanLike,
    PerPlace,
    Variables,
)
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.targets import LocatedInputs, match_spaces
from xkrig.data.inputs.variables import argument_for_variable, data_variable_names
from xkrig.data.outputs.fields import Fields
from xkrig.errors import KrigError
from xkrig.models.base import check_linear
from xkrig.multivariate.factors import fit_factors, for_factors
from xkrig.multivariate.transform import MafTransform
from xkrig.prediction.pipeline import Evaluator, estimates_of, run
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.stages.graph import lazy_fields
from xkrig.prediction.stages.label import Estimate, label, models_by_name, models_in
from xkrig.prediction.stages.options import ModelLike, Options
from xkrig.prediction.stages.read import Job, read_together
from xkrig.status import with_status

FactorModels: TypeAlias = ByVariable[ModelLike] | Sequence[ModelLike]


@with_status
@records_sources
def kmaf(
    ds: xr.Dataset,
    target: Labelled,
    variables: Variables | None = None,
    *,
    lag: float,
    model: FactorModels = None,
    lag_tolerance: float | None = None,
    direction: Direction | None = None,
    weights: PerPlace | None = None,
    keep: Keep | None = None,
    mean: ByVariable[MeanLike] | None = None,
    drift: DriftLike | None = None,
    biased: bool = False,
    neighbors: Neighbors = "auto",
    error_variance: None = None,
    filter_nugget: bool = False,
    block: BlockLike | None = None,
    mask: PerPlace | None = None,
    duplicates: Duplicates = "mean",
    refit: bool = False,
    variance: bool = True,
    diagnostics: bool = False,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """`maf`, `predict` and `inverse_maf` in one lazy call, with their arguments.

    The factors are nearly uncorrelated, so kriging each alone comes close to cokriging, with no joint model to fit.
    This is Zacché da Silva and Costa's KMAF. Only sites that have all the variables are used.

    `model` is one for all factors, a list or a dict (`{"maf_1": ...}`), or None to choose each. Each result's
    `xkrig_model` holds the factors' models by name, and can be passed as it is.
    With `refit`, those of each slice are in `maf_1_model` and so on.

    Examples:
        >>> import numpy as np, xarray as xr, xkrig
        >>> x = np.arange(100.0)
        >>> ds = xr.Dataset({"a": ("x", np.sin(x / 9)), "b": ("x", np.cos(x / 4))}, {"x": x})
        >>> result = ds.krig.kmaf(xr.Dataset(coords={"x": [4.5]}), lag=1, model=xkrig.Linear(1))
        >>> result.a.values.round(2), result.b.values.round(2)
        (array([0.48]), array([0.43]))
    """
    options = Options(
        model=model,
        variables=variables,
        mean=mean,
        drift=drift,
        biased=biased,
        neighbors=neighbors,
        error_variance=error_variance,
        filter_nugget=filter_nugget,
        block=block,
        mask=mask,
        duplicates=duplicates,
        refit=refit,
        variance=variance,
        diagnostics=diagnostics,
        chunks=chunks,
    )
    settings: FactorSettings = {"lag": lag, "lag_tolerance": lag_tolerance, "direction": direction, "weights": weights}
    estimates = run_factors(read_for_factors(match_spaces(ds, target), options, weights), settings, keep)
    return label(estimates, "MAF kriging", kmaf, **settings, keep=keep, variables=variables)


class FactorSettings(TypedDict, total=False):
    """The arguments of `maf`."""

    lag: float
    lag_tolerance: float | None
    direction: Direction | None
    weights: PerPlace | None


def read_for_factors(located: LocatedInputs, options: Options, weights: PerPlace | None) -> Job:
    """The job of the variables that are to be mixed."""
    if options.error_variance is not None:
        raise KrigError(
            "The factors mix the variables' errors, so KMAF takes no error_variance. "
            "Use filter_nugget=True, or cokriging."
        )
    ds = for_factors(located.obj)
    names = data_variable_names(ds, located.layout, options.variables, [options.inputs, weights])
    return read_together(located._replace(obj=ds), dataclasses.replace(options, variables=names))


def run_factors(
    job: Job, settings: FactorSettings, keep: Keep | None = None, evaluator: Evaluator = lazy_fields
) -> list[Estimate]:
    """The estimate of each variable, from those of its factors."""
    transform = fit_factors(job.samples, **settings)[0]
    step = Factors(transform, transform.kept(keep))
    mixed, factors = step.forward(job), []
    for position, model in enumerate(_models(transform.factors, job.options.model)):
        check_linear(model, "MAF kriging")
        alone = dataclasses.replace(mixed.only(position), options=dataclasses.replace(job.options, model=model))
        factors += run(alone, evaluator=evaluator)
    estimates = estimates_of(job, step.back([factor.fields for factor in factors], job), models_by_name(factors))
    refitted = [factor for factor in factors if "model" in factor.fields]
    return estimates + [
        dataclasses.replace(own, fields={"model": own.fields["model"]}, attributes={"long_name": own.name})
        for own in refitted
    ]


@dataclasses.dataclass(frozen=True)
class Factors:
    """The `Transform` from variables to their factors. Only those that are `kept` go back."""

    transform: MafTransform
    kept: list[str]

    def forward(self, job: Job) -> Job:
        samples, target, mix = job.samples, job.target, self.transform.forward
        fields = tuple(samples.fields[0].rename(name) for name in self.transform.factors)
        samples = dataclasses.replace(samples, fields=fields, values=tuple(mix(samples.values)))
        if samples.means:
            samples = dataclasses.replace(samples, means=tuple(mix(samples.means)))
            target = dataclasses.replace(target, means=tuple(mix(target.means)))
        return Job(samples, target, job.options)

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        return self.transform.back({name: fields[self.transform.factors.index(name)] for name in self.kept})


def _models(factors: list[str], model: object) -> Sequence[object]:
    """The argument `model`, for each factor."""
    if isinstance(model, str) and model.lstrip().startswith("{"):
        model = models_in(model)
    if isinstance(model, Mapping) and set(model) - set(factors):
        raise KrigError(f"KMAF takes models of the factors, {factors}, but model names {list(model)}.")
    if not isinstance(model, list | tuple) or all(isinstance(part, str) for part in model):
        return [argument_for_variable(model, name) for name in factors]
    if len(model) != len(factors):
        raise KrigError(
            f"There are {len(factors)} factors, but {len(model)} models. Give one for each, or a dict by factor."
        )
    return model
