"""Cross-validation: the pipeline at the samples' own places, with each site left out of its own estimate."""

import functools
from typing import Literal, Unpack

import numpy as np
import xarray as xr

from xkrig.aliases import ByVariable, DriftLike, Duplicates, Labelled, MeanLike, PerPlace, Variables
from xkrig.data.inputs.arrays import Arrays
from xkrig.data.inputs.repeats import merged
from xkrig.data.inputs.sources import keeps_sources
from xkrig.data.inputs.targets import at_own_places
from xkrig.data.outputs.fields import Fields
from xkrig.errors import KrigError, choice
from xkrig.geometry.sites import Sites
from xkrig.kernels.blas import one_thread
from xkrig.models.coregionalization import Coregionalization
from xkrig.prediction.cokriging import plan_cokriging, read_jointly
from xkrig.prediction.folds import FoldsLike, fold_labels
from xkrig.prediction.maf_kriging import FactorModels, FactorSettings, read_for_factors, run_factors
from xkrig.prediction.pipeline import Planner, run
from xkrig.prediction.scores import scored
from xkrig.prediction.solvers import report
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.solvers.system import PlacedPoints
from xkrig.prediction.stages.evaluate import fill_strip
from xkrig.prediction.stages.graph import over_blocks, over_slices, unstacked
from xkrig.prediction.stages.label import Estimate, assembled, models_by_name
from xkrig.prediction.stages.options import Options
from xkrig.prediction.stages.plan import Plan, plan_kriging
from xkrig.prediction.stages.prepare import SolverSet, faulty_slices, prepare
from xkrig.prediction.stages.read import Job, read_each

_SLICES_IN_A_BLOCK = 256


@keeps_sources
def cross_validate(
    obj: Labelled,
    model: FactorModels | Coregionalization = None,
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
    **maf_options: Unpack[FactorSettings],
) -> xr.Dataset:
    """Predict each sample from the others, and score the errors.

    The result has `observed`, `estimate`, `variance`, `residual` (observed - estimate) and `zscore` at the
    samples, and the scalars `rmse`, `mae`, `bias`, `relative_error`, `correlation`, `msse`, `coverage` (of
    95% intervals) and `crps`. Scores count the noise beside the variance. A Dataset adds the dimension
    `quantity`. The model and any MAF transform are fitted once, to all samples, as Zacché da Silva and Costa do.

    Args:
        obj: The samples.
        model: As in `predict`, `cokrige` or `kmaf`.
        folds: None leaves out one site at a time. A number makes so many seeded random folds, and "blocks"
            16 compact ones. Otherwise, a label for each site: an array, or a coordinate's name.
        method: For a Dataset: "kriging", "cokriging" or "kmaf". All variables at a site are left out together.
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
        chunks=-1,
    )
    if isinstance(obj, xr.Dataset) and isinstance(folds, str) and folds in obj:
        obj = obj.set_coords(folds)
    located = at_own_places(obj)
    if method == "kmaf":
        jobs = [read_for_factors(located, options, maf_options.get("weights"))]
    else:
        jobs = [read_jointly(located, options)] if method == "cokriging" else read_each(located, options)
    if len({job.samples.dims for job in jobs}) > 1:
        raise KrigError(
            f"The variables have different dimensions: { {job.samples.names[0]: job.samples.dims for job in jobs} }. "
            "Choose some that share theirs with variables=."
        )

    labels = None if folds is None else fold_labels(folds, jobs[0].samples)
    evaluator = functools.partial(_held_out_fields, labels)
    if method == "kmaf":
        estimates = run_factors(jobs[0], maf_options, evaluator=evaluator)
    else:
        planner: Planner = plan_cokriging if method == "cokriging" else plan_kriging
        estimates = [estimate for job in jobs for estimate in run(job, planner, evaluator)]

    result = _scores(estimates, labels).assign_attrs(
        method=method,
        xkrig_model=estimates[0].model if len(jobs) == 1 else models_by_name(estimates),
        xkrig_options=options.recorded(cross_validate, folds=folds, method=method, variables=variables, **maf_options),
    )
    return result if any(job.samples.lazy for job in jobs) else result.compute()


def _scores(estimates: list[Estimate], labels: np.ndarray | None) -> xr.Dataset:
    job, names = estimates[0].job, [estimate.name for estimate in estimates]
    several = isinstance(job.samples.source, xr.Dataset)
    rows = [
        (own.job.samples.values[0], own.fields[""], own.fields["variance"], own.fields["noise"]) for own in estimates
    ]
    columns = [xr.Variable.concat(column, "quantity") if several else column[0] for column in zip(*rows, strict=True)]
    scores = scored(columns, job.samples.dims, {} if several else estimates[0].attributes)
    result = assembled(scores, [job], f"At the samples of {names[0]}")
    if several:
        result.coords["quantity"] = names
    if labels is not None:
        result.coords["fold"] = tuple(job.target.sizes), labels.reshape(tuple(job.target.sizes.values()))
    return result.assign_attrs(xkrig_kind="validation", variable=", ".join(names))


def _held_out_fields(labels: np.ndarray | None, plan: Plan, job: Job) -> list[Fields]:
    """Stages 4 and 5, with each sample predicted from those of other folds, or else of other sites."""
    samples, shape = job.samples, tuple(job.target.sizes.values())
    function = functools.partial(_validate_block, plan, shape, labels)
    blocks = over_slices(function, plan, samples, samples.slice_chunks(_SLICES_IN_A_BLOCK))
    outputs = unstacked(plan, samples.dims, over_blocks(np.asarray, blocks, 2 * plan.outputs, shape))
    assert plan.method.terms is not None
    filtered = np.diag(plan.method.terms.sills[-1]) if job.options.filter_nugget else np.zeros(plan.outputs)
    return [
        fields | {"noise": (noise + nugget).set_dims(samples.values[0].sizes)}
        for fields, noise, nugget in zip(outputs, samples.noise, filtered, strict=True)
    ]


def _validate_block(
    plan: Plan,
    spatial: tuple[int, ...],
    labels: np.ndarray | None,
    sites: Sites | None,
    arrays: Arrays,
    shape: tuple[int, ...],
) -> np.ndarray:
    """Estimates and variances (field and variable, carried..., spatial...)."""
    out = np.full((2, *arrays.values.shape), np.nan)
    if sites is not None and labels is None:
        _leave_one_out(prepare(plan, sites, arrays, shape, share=False), sites, arrays, out)
    elif sites is not None and labels is not None:
        if not plan.checked:  # Or the fold that leaves out the faulty value would be scored against it.
            arrays = arrays._replace(
                values=np.where(faulty_slices(plan, sites, arrays)[:, None], np.nan, arrays.values)
            )
        for fold in np.unique(labels[labels >= 0]):
            rest = arrays._replace(values=np.where(labels == fold, np.nan, arrays.values))
            _predict_held(prepare(plan, sites, rest, shape), sites, arrays, np.flatnonzero(labels == fold), out)
    return np.where(np.isnan(arrays.values - out[0]), np.nan, out).reshape(-1, *shape, *spatial)


def _leave_one_out(solvers: SolverSet, sites: Sites, arrays: Arrays, out: np.ndarray) -> None:
    for group in solvers.groups:
        with one_thread():
            solution = group.solver.leave_out()
        report(solution, warned=solvers.plan.warned)
        kinds, site = np.divmod(group.rows, sites.labels.size)
        out[0][kinds, group.slices[:, None], site] = solution.estimates
        out[1][kinds, group.slices[:, None], site] = solution.variances * 0 if group.constant else solution.variances
    leaders = merged(sites, arrays, solvers.plan.method.all_noisy)[1]  # Averaged repeats were left out as one.
    out[..., sites.repeats] = np.take_along_axis(
        out, np.broadcast_to(leaders, (*out.shape[:-1], sites.repeats.size)), axis=-1
    )


def _predict_held(solvers: SolverSet, sites: Sites, arrays: Arrays, held: np.ndarray, out: np.ndarray) -> None:
    found, wanted = np.empty((*out.shape[:-1], held.size)), (~np.isnan(arrays.values[..., held])).any(axis=0)
    targets = PlacedPoints(sites.points[:, held], np.empty((0, 3, held.size)))
    fill_strip(solvers, targets, wanted, list(arrays.covariates[..., held]), found)
    out[..., held] = found
