"""Cross-validation: the pipeline at the samples' own places, with each site left out of its own estimate."""

import dataclasses
import functools
from typing import Literal, Unpack

import dask
import numpy as np
import xarray as xr

from xkrig.aliases import Automatic, ByVariable, DriftLike, Duplicates, Labelled, Levels, MeanLike, PerPlace, Variables
from xkrig.data.inputs.arrays import SampleArrays
from xkrig.data.inputs.duplicates import average_duplicates
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.targets import samples_as_target
from xkrig.data.outputs.fields import Fields
from xkrig.errors import KrigError, choice
from xkrig.functionals import Functional
from xkrig.geometry.sites import Sites
from xkrig.kernels.blas import one_thread
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.marginal import LimitsLike
from xkrig.models.transforms import TransformLike
from xkrig.prediction.cokriging import plan_cokriging, read_jointly
from xkrig.prediction.collocation.inputs import read_at_own_places
from xkrig.prediction.folds import FoldsLike, fold_labels
from xkrig.prediction.maf_kriging import FactorModels, FactorSettings, read_for_factors, run_factors
from xkrig.prediction.pipeline import Planner, run
from xkrig.prediction.scores import scored
from xkrig.prediction.solvers import report
from xkrig.prediction.solvers.factory import Kriging
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.stages.evaluate import at_sites
from xkrig.prediction.stages.graph import Block, over_blocks, over_slices, unstacked
from xkrig.prediction.stages.label import Estimate, assembled, models_by_name
from xkrig.prediction.stages.options import Options, is_auto
from xkrig.prediction.stages.plan import Plan, plan_kriging, windows_of
from xkrig.prediction.stages.prepare import SolverSet, faulty_slices, prepare
from xkrig.prediction.stages.read import Job, read_for_kriging
from xkrig.status import with_status

_SLICES_IN_A_BLOCK = 256
_CHOSEN = ("transform", "limits", "local_variance")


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
    choice("method", method, ("kriging", "cokriging", "kmaf"))
    if unknown := maf_options.keys() - (FactorSettings.__annotations__.keys() if method == "kmaf" else set()):
        raise KrigError(
            f"cross_validate with method={method!r} does not take {sorted(unknown)}. See help(xkrig.cross_validate)."
        )
    if method == "kmaf" and "lag" not in maf_options:
        raise KrigError('method="kmaf" needs lag=, as maf does.')
    options = Options(
        model=model,
        variables=variables,
        mean=mean,
        drift=drift,
        biased=biased,
        neighbors=neighbors,
        error_variance=error_variance,
        filter_nugget=filter_nugget,
        duplicates=duplicates,
        refit=refit,
        transform=transform,
        limits=limits,
        local_variance=local_variance,
        quantiles=quantiles,
        thresholds=thresholds,
        chunks=-1,
    )
    functionals = functional is not None or isinstance(model, DegreeVariances)
    if functionals and (method != "kriging" or filter_nugget):
        raise KrigError("Functionals and gravity models take no method= or filter_nugget=. Leave those out.")
    if method != "kriging" or functionals:
        options = _linear(options, "Collocation" if functionals else f"method={method!r}", refits=method == "kmaf")
    planner: Planner = plan_cokriging if method == "cokriging" else plan_kriging
    if isinstance(obj, xr.Dataset) and isinstance(folds, str) and folds in obj:
        obj = obj.set_coords(folds)
    if functionals:
        inputs = read_at_own_places(obj, model, functional, options)
        jobs, planner = [inputs.job], inputs.plan
    elif method == "kriging":
        jobs = read_for_kriging(obj, None, options)
    elif method == "kmaf":
        jobs = [read_for_factors(samples_as_target(obj), options, maf_options.get("weights"))]
    else:
        jobs = [read_jointly(samples_as_target(obj), options)]
    if len({job.samples.dims for job in jobs}) > 1:
        raise KrigError(
            f"The variables have different dimensions: { {job.samples.names[0]: job.samples.dims for job in jobs} }. "
            "Choose some that share theirs with variables=."
        )

    labels = fold_labels(folds, jobs[0].samples)
    evaluator = functools.partial(_held_out_fields, labels, folds is None)
    if method == "kmaf":
        estimates = run_factors(jobs[0], maf_options, evaluator=evaluator)
    else:
        estimates = [estimate for job in jobs for estimate in run(job, planner, evaluator)]
    if functionals:
        estimates = [dataclasses.replace(estimates[0], attributes=inputs.described(estimates[0].name))]

    lazy = any(job.samples.is_lazy for job in jobs)
    if not lazy:  # The graph of all scores would take longer to build than they take to compute.
        (fields,) = dask.compute([own.fields for own in estimates])
        estimates = [dataclasses.replace(own, fields=found) for own, found in zip(estimates, fields, strict=True)]
    result = _scores(estimates, labels).assign_attrs(
        method=method,
        xkrig_model=estimates[0].model if len(jobs) == 1 else models_by_name(estimates),
        xkrig_options=options.recorded(
            cross_validate,
            **_chosen(estimates),
            folds=folds,
            method=method,
            variables=variables,
            **maf_options,
            **({"functional": repr(inputs.method.wanted)} if functionals else {}),
        ),
    )
    return result if lazy else result.compute()


def _linear(options: Options, method: str, refits: bool) -> Options:
    """The options of a method that has no transform, limits or local variance."""
    given = {name: getattr(options, name) for name in _CHOSEN}
    refused = [name for name, own in given.items() if not (own is None or own is False or is_auto(own))]
    if refused := refused + ["refit"] * (options.refit and not refits):
        raise KrigError(f"{method} takes no {refused[0]}=. Leave it out, or use plain kriging.")
    if options.levels:
        raise KrigError(f"{method} takes no quantiles= or thresholds=. Leave them out, or use plain kriging.")
    return dataclasses.replace(options, transform=None, limits=None, local_variance=False)


def _chosen(estimates: list[Estimate]) -> dict[str, object]:
    """The options that were settled for each variable: by name, unless all agree."""
    found = {key: {own.name: getattr(own.job.options, key) for own in estimates} for key in _CHOSEN}
    return {key: own if len(set(own.values())) > 1 else own[estimates[0].name] for key, own in found.items()}


def _scores(estimates: list[Estimate], labels: xr.Variable | None) -> xr.Dataset:
    job, names = estimates[0].job, [estimate.name for estimate in estimates]
    several = isinstance(job.samples.source, xr.Dataset)
    each = [scored(own.fields, own.job, {} if several else own.attributes) for own in estimates]
    scores = (
        {name: xr.Variable.concat([own[name] for own in each], "quantity") for name in each[0]} if several else each[0]
    )
    result = assembled(scores, [own.job for own in estimates], f"At the samples of {names[0]}")
    if several:
        result.coords["quantity"] = names
    if labels is not None:
        result.coords["fold"] = labels
    return result.assign_attrs(xkrig_kind="validation", variable=", ".join(names))


def _held_out_fields(labels: xr.Variable | None, by_place: bool, plan: Plan, job: Job) -> list[Fields]:
    """Stages 4 and 5, with each sample predicted from those of other folds; or else of other places, or all others."""
    samples, filtered = job.samples, np.zeros(plan.outputs)
    if isinstance(method := plan.method, Kriging):
        plan = dataclasses.replace(plan, method=dataclasses.replace(method, by_place=by_place and plan.timed))
        filtered = np.diag(method.terms.sills[-1]) if job.options.filter_nugget else filtered
    chunks = samples.slice_chunks(_SLICES_IN_A_BLOCK) if plan.refit is None else job.target.chunks
    more = [] if labels is None else [samples.broadcast_input(labels)]
    blocks, windows = (
        over_slices(functools.partial(_validate_block, plan), plan, samples, chunks, *more),
        windows_of(plan, samples),
    )
    shape = [windows.cores if dim == windows.dim else size for dim, size in job.target.sizes.items()]
    stacked = over_blocks(np.asarray, blocks, len(plan.fields) * plan.outputs, shape, timed=plan.timed)
    return [
        {suffix: windows.unsorted(field) for suffix, field in fields.items()}
        | {"noise": (noise + nugget).set_dims(samples.values[0].sizes)}
        for fields, noise, nugget in zip(unstacked(plan, samples.dims, stacked), samples.noise, filtered, strict=True)
    ]


def _validate_block(plan: Plan, block: Block) -> np.ndarray:
    """The fields (field and variable, carried..., the sites' own dimensions...)."""
    sites, arrays, shape = block[:3]
    out = np.full((len(plan.fields), *arrays.values.shape), np.nan)
    if sites is not None and not block.more:
        _leave_one_out(prepare(plan, sites, arrays, shape, share=False), sites, arrays, out)
    elif sites is not None:
        if not plan.checked:  # Or the fold that leaves out the faulty value would be scored against it.
            arrays = arrays._replace(
                values=np.where(faulty_slices(plan, sites, arrays)[:, None], np.nan, arrays.values)
            )
        labels, served = block.more[0][0], np.zeros(block.site_shape, bool)
        served[block.core] = labels.reshape(served.shape)[block.core] >= 0
        for fold in np.unique(labels[served.ravel()]):
            rest = arrays._replace(values=np.where(labels == fold, np.nan, arrays.values))
            held = np.flatnonzero((labels == fold) & served.ravel())
            wanted = (~np.isnan(arrays.values[..., held])).any(axis=0)
            out[..., held] = at_sites(prepare(plan, sites, rest, shape), sites, arrays, held, wanted)
    out = np.where(np.isnan(arrays.values - out[0]), np.nan, out)
    return out.reshape(-1, *shape, *block.site_shape)[(slice(None),) * (1 + len(shape)) + block.core]


def _leave_one_out(solvers: SolverSet, sites: Sites, arrays: SampleArrays, out: np.ndarray) -> None:
    for group in solvers.groups:
        with one_thread():
            solution = group.leave_out()
        report(solution, warned=solvers.plan.warned)
        kinds, site = np.divmod(group.rows, sites.labels.size)
        out[0][kinds, group.slices[:, None], site] = solution.estimates
        out[1][kinds, group.slices[:, None], site] = solution.variances
        if len(out) > 2 and group.extremes is not None:
            out[2:, :, group.slices] = group.extremes[:, None]
    leaders = average_duplicates(sites, arrays, solvers.plan.method.all_noisy)[
        1
    ]  # Averaged repeats were left out as one.
    out[..., sites.repeats] = np.take_along_axis(
        out, np.broadcast_to(leaders, (*out.shape[:-1], sites.repeats.size)), axis=-1
    )
