"""Cross-validation: predict at the samples' places, with each site or fold left out of the system that estimates it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, Unpack

import dask
import xarray as xr

from xkrig.aliases import Automatic, ByVariable, DriftLike, Duplicates, Labelled, Levels, MeanLike, PerPlace, Variables
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.targets import samples_as_target
from xkrig.errors import KrigError, check_choice
from xkrig.functionals import Functional
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.marginal import LimitsLike
from xkrig.models.transforms import TransformLike
from xkrig.prediction.apply import Planner, apply
from xkrig.prediction.apply.held_out import held_out_fields
from xkrig.prediction.apply.label import Estimate, assemble_dataset
from xkrig.prediction.apply.plan import plan_kriging
from xkrig.prediction.cokriging import read_jointly
from xkrig.prediction.collocation.inputs import read_as_target
from xkrig.prediction.folds import FoldsLike, fold_labels
from xkrig.prediction.maf_kriging import FactorModels, read_for_factors
from xkrig.prediction.options import Options, TrainingOptions
from xkrig.prediction.predictor import Predictor, join_models
from xkrig.prediction.read.jobs import read_for_kriging
from xkrig.prediction.scores import score_predictions
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.train import train
from xkrig.prediction.train.joint import FactorSettings, train_factors, train_jointly
from xkrig.refusals import given, refuse_combinations
from xkrig.status import with_status


@with_status
@records_sources
def cross_validate(
    obj: Labelled,
    model: FactorModels | Coregionalization | DegreeVariances = None,
    *,
    folds: FoldsLike | None = None,
    method: Literal["kriging", "cokriging", "kmaf"] = "kriging",
    variables: Variables | None = None,
    mean: ByVariable[MeanLike] | None = None,
    drift: DriftLike | None = None,
    biased: bool = False,
    neighbors: Neighbors = "auto",
    error_variance: ByVariable[PerPlace] | None = None,
    filter_nugget: bool = False,
    duplicates: Duplicates = "mean",
    refit: bool = False,
    transform: ByVariable[TransformLike] = "auto",
    limits: ByVariable[LimitsLike | Automatic] = "auto",
    local_variance: ByVariable[bool | Automatic] = "auto",
    quantiles: Levels | None = None,
    thresholds: Levels | None = None,
    functional: Functional | str | None = None,
    **maf_options: Unpack[FactorSettings],
) -> xr.Dataset:
    """Predict each sample from the others, and score the errors.

    The result has `observed`, `estimate`, `variance`, `residual` (observed - estimate), `zscore` and `pit` at
    the samples, and the scalars `rmse`, `mae`, `bias`, `relative_error`, `correlation`, `msse`, `coverage` (of
    95% intervals) and `crps`. They score the distribution that `predict` gives, with the noise. A stack adds
    `slice_rmse`, `slice_crps` and `slice_coverage`, and a Dataset the dimension `quantity`. `quantiles` adds
    `estimate_quantile`; `thresholds` adds `estimate_exceedance` and its `brier` score.

    The model and any transform are fitted once, to all samples, as Zacché da Silva and Costa do.

    Args:
        obj: The samples.
        model: As in `predict`, `cokrige` or `kmaf`; or `DegreeVariances`, whose mean is 0 unless there is a drift.
        folds: None leaves out one site at a time, with all its times, and "values" one value. A number makes so
            many seeded random folds of sites, and "blocks" 16 compact ones. Otherwise, a label for each site or,
            where time joins, for each value: an array, or the name of a coordinate or a dimension.
        method: For a Dataset: "kriging", "cokriging" or "kmaf". All variables at a site are left out together.
        functional: What the samples are, as in `collocate`. With `DegreeVariances`, by default `GravityAnomaly()`.
        maf_options: For "kmaf": `lag`, and the other arguments of `maf`.

    The other arguments are those of `predict`.

    Examples:
        >>> import xarray as xr, xkrig
        >>> rain = xr.DataArray([1.0, 2.0, 5.0], {"x": [0.0, 1.0, 2.0]}, name="rain")
        >>> scores = rain.krig.cross_validate(xkrig.Linear(1))
        >>> scores.estimate.values.round(3), round(float(scores.mae), 3)
        (array([2., 3., 2.]), 1.667)
    """
    options = Options.bind(locals(), chunks=-1)
    is_collocation = functional is not None or isinstance(model, DegreeVariances)
    _check_method(method, is_collocation, options, maf_options)
    if isinstance(obj, xr.Dataset) and isinstance(folds, str) and folds in obj:
        obj = obj.set_coords(folds)

    trainer: Callable[[Samples, TrainingOptions], Predictor]
    planner: Planner = functools.partial(plan_kriging, by_place=folds is None)
    if is_collocation:
        inputs = read_as_target(obj, model, functional, options)
        jobs, trainer, planner = [inputs.job], lambda *_: inputs.predictor, inputs.plan
    elif method == "kmaf":
        jobs = [read_for_factors(samples_as_target(obj), options, maf_options.get("weights"))]
        trainer = functools.partial(train_factors, settings=maf_options)
    elif method == "cokriging":
        jobs, trainer = [read_jointly(samples_as_target(obj), options)], train_jointly
    else:
        jobs, trainer = read_for_kriging(obj, None, options), train
    if len({job.samples.dims for job in jobs}) > 1:
        raise KrigError(
            f"The variables have different dimensions: { {job.samples.names[0]: job.samples.dims for job in jobs} }. "
            "Choose some that share theirs with variables=."
        )

    labels = fold_labels(folds, jobs[0].samples)
    estimates = []
    for job in jobs:
        estimates += apply(trainer(job.samples, job.options), job, planner, functools.partial(held_out_fields, labels))
    recorded = {**_choices(estimates), "folds": folds, "method": method, "variables": variables, **maf_options}
    if is_collocation:
        estimates = [dataclasses.replace(estimates[0], attributes=inputs.result_attributes(estimates[0].name))]
        recorded["functional"] = repr(inputs.method.target_functional)
    models = {estimate.name: estimate.predictor.model_json for estimate in estimates}
    return _score_dataset(estimates, labels).assign_attrs(
        method=method,
        xkrig_model=models[estimates[0].name] if len(jobs) == 1 else join_models(models),
        xkrig_options=options.recorded(cross_validate, **recorded),
    )


def _check_method(method: str, is_collocation: bool, options: Options, maf_options: FactorSettings) -> None:
    """Refuse the arguments that a method lacks. All methods but plain kriging are linear."""
    check_choice("method", method, ("kriging", "cokriging", "kmaf"))
    if unknown := maf_options.keys() - (FactorSettings.__annotations__.keys() if method == "kmaf" else set()):
        raise KrigError(
            f"cross_validate with method={method!r} does not take {sorted(unknown)}. See help(xkrig.cross_validate)."
        )
    if method == "kmaf" and "lag" not in maf_options:
        raise KrigError('method="kmaf" needs lag=, as maf does.')
    if is_collocation or method != "kriging":
        features = options.features - ({"refit"} if method == "kmaf" else set())  # Each factor can be refitted.
        features |= given(functional=is_collocation, method=method != "kriging", levels=bool(options.levels))
        name = "Collocation" if is_collocation else f"method={method!r}"
        refuse_combinations({"linear validation", *features}, method=name)


def _choices(estimates: list[Estimate]) -> dict[str, object]:
    """The choice made for each option that may be "auto": one value if all variables agree, or else a dict by name."""
    choices: dict[str, object] = {}
    for option, first in estimates[0].predictor.choices.items():
        by_name = {estimate.name: estimate.predictor.choices[option] for estimate in estimates}
        choices[option] = by_name if len(set(by_name.values())) > 1 else first
    return choices


def _score_dataset(estimates: list[Estimate], labels: xr.Variable | None) -> xr.Dataset:
    """The Dataset of the errors and scores of held-out predictions. It is lazy only if the samples are."""
    jobs = [estimate.job for estimate in estimates]
    names = [estimate.name for estimate in estimates]
    is_lazy = any(job.samples.is_lazy for job in jobs)
    is_dataset = isinstance(jobs[0].samples.source, xr.Dataset)
    if not is_lazy:  # The graph of all scores would take longer to build than they take to compute.
        (computed,) = dask.compute([estimate.fields for estimate in estimates])
        pairs = zip(estimates, computed, strict=True)
        estimates = [dataclasses.replace(estimate, fields=fields) for estimate, fields in pairs]
    by_variable = [score_predictions(estimate, {} if is_dataset else estimate.attributes) for estimate in estimates]
    scores = by_variable[0]
    if is_dataset:
        scores = {name: xr.Variable.concat([variable[name] for variable in by_variable], "quantity") for name in scores}
    result = assemble_dataset(scores, jobs, f"At the samples of {names[0]}")
    if is_dataset:
        result.coords["quantity"] = names
    if labels is not None:
        result.coords["fold"] = labels
    result = result.assign_attrs(xkrig_kind="validation", variable=", ".join(names))
    return result if is_lazy else result.compute()
