"""Realizations that honour the samples: of one variable at a time, jointly, or through MAF factors."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

from xkrig.aliases import (
    Automatic,
    ByVariable,
    ChunksLike,
    Direction,
    DriftLike,
    Duplicates,
    Labelled,
    MeanLike,
    PerPlace,
    Realizations,
    Variables,
)
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.targets import match_spaces
from xkrig.data.inputs.variables import check_variable_names
from xkrig.errors import KrigError, warn
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.marginal import LimitsLike
from xkrig.models.transforms import TransformLike
from xkrig.prediction.cokriging import plan_cokriging, read_jointly
from xkrig.prediction.maf_kriging import FactorModels, FactorSettings, read_for_factors, run_factors
from xkrig.prediction.pipeline import run
from xkrig.prediction.simulation.conditioning import conditioned
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.stages.draws import values_of
from xkrig.prediction.stages.label import Estimate, label
from xkrig.prediction.stages.options import Options, is_auto, read_seed
from xkrig.prediction.stages.read import Job, read_for_kriging
from xkrig.prediction.stages.settle import settled
from xkrig.status import with_status
from xkrig.variography.marginals import as_latent


@with_status
@records_sources
def simulate(
    obj: Labelled,
    target: Labelled,
    model: FactorModels | Coregionalization = None,
    *,
    realizations: Realizations,
    seed: int | None = None,
    variables: Variables | None = None,
    mean: ByVariable[MeanLike] | None = None,
    drift: DriftLike | None = None,
    neighbors: Neighbors = "auto",
    error_variance: ByVariable[PerPlace] | None = None,
    filter_nugget: bool = False,
    mask: PerPlace | None = None,
    duplicates: Duplicates = "mean",
    transform: ByVariable[TransformLike] = "auto",
    limits: ByVariable[LimitsLike | Automatic] = "auto",
    local_variance: ByVariable[bool | Automatic] = "auto",
    lag: float | None = None,
    lag_tolerance: float | None = None,
    direction: Direction | None = None,
    weights: PerPlace | None = None,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Draw fields that honour the samples and are as rough as the model. The result is lazy, with `realization` first.

    Each is the kriging estimate plus the error that kriging makes on a field drawn from the model. Over many, the mean
    and the variance are those of `predict`. A value follows from the seed, the realization's number and the place, so
    a window of the target, other chunks and more realizations all repeat it.

    Args:
        obj: The samples. A Dataset's variables are independent, unless `model` or `lag` joins them.
        target: As in `predict`.
        model: As in `predict`, and bounded; a `Coregionalization` for joint realizations; or with `lag`, as in `kmaf`.
        realizations: How many; or their numbers, such as `range(100, 200)` to add to the first hundred.
        seed: A whole number. None draws one, which `xkrig_options` and the attribute `xkrig_seed` record.
        transform: As in `predict`. Variables that are joined each take theirs first, and "auto" is then None.
        lag: Simulate the MAF factors at this lag, and turn them back. `lag_tolerance`, `direction` and `weights` are
            those of `maf`.

    The other arguments are those of `predict`.

    Examples:
        >>> import xarray as xr, xkrig
        >>> rain = xr.DataArray([1.0, 3.0], {"x": [0.0, 2.0]}, name="rain")
        >>> line = xr.Dataset(coords={"x": [0.0, 1.0, 2.0]})
        >>> members = rain.krig.simulate(line, xkrig.Exponential(1, 2), realizations=500, seed=1).rain
        >>> members.dims, members.std("realization").values.round(1)
        (('realization', 'x'), array([0. , 0.7, 0. ]))
    """
    options = Options(
        model=model,
        variables=variables,
        mean=mean,
        drift=drift,
        neighbors=neighbors,
        error_variance=error_variance,
        filter_nugget=filter_nugget,
        mask=mask,
        duplicates=duplicates,
        variance=False,
        transform=transform,
        limits=limits,
        local_variance=local_variance,
        realizations=realizations,
        seed=read_seed(seed),
        chunks=chunks,
    )
    more = {"lag_tolerance": lag_tolerance, "direction": direction, "weights": weights}
    if lag is not None:
        settings: FactorSettings = {"lag": lag, **more}  # type: ignore[typeddict-item]
        job = read_for_factors(match_spaces(obj, target), options, weights)
        _doubt_partial_sites(job.samples)
        estimates = _together(job, functools.partial(run_factors, settings=settings, evaluator=conditioned))
        return label(estimates, "Simulation through MAF factors", simulate, **settings, variables=variables)
    if given := [name for name, value in more.items() if value is not None]:
        raise KrigError(f"{given[0]}= belongs to simulation through MAF factors. Give lag= too, or leave it out.")
    if isinstance(model, Coregionalization):
        job = read_jointly(match_spaces(obj, target), options)
        estimates = _together(job, functools.partial(run, planner=plan_cokriging, evaluator=conditioned))
        return label(estimates, "Joint simulation", simulate, variables=variables)
    jobs = read_for_kriging(obj, target, options)
    return label([own for job in jobs for own in run(job, evaluator=conditioned)], "Simulation", simulate)


def _together(job: Job, run_linear: Callable[[Job], list[Estimate]]) -> list[Estimate]:
    """Realizations of variables that are joined linearly, once each has been through its own transform."""
    options, each = job.options, []
    check_variable_names(job.samples.source, transform=options.transform, limits=options.limits)
    for position, name in enumerate(job.samples.names):
        own = options.for_variable(name)
        if own.local_variance and not is_auto(own.local_variance):
            raise KrigError("local_variance is for one variable at a time. Leave it out.")
        # "auto" is a choice between models of one variable, and these have a joint one.
        own = dataclasses.replace(
            own,
            model=None,
            transform=None if is_auto(own.transform) else own.transform,
            limits=None if is_auto(own.limits) else own.limits,
            local_variance=False,
        )
        each.append(settled(dataclasses.replace(job.only(position), options=own)))
    values = tuple(as_latent(own.samples, own.options.marginal).values[0] for own in each)
    if isinstance(options.model, Coregionalization) and not job.samples.is_lazy:
        for name, given, latent in zip(job.samples.names, job.samples.values, values, strict=True):
            _doubt_sill(options.model, name, given, latent)
    linear = dataclasses.replace(options, transform=None, limits=None, local_variance=False)
    estimates = run_linear(Job(dataclasses.replace(job.samples, values=values), job.target, linear))
    by_name = list(zip(job.samples.names, (own.options.marginal for own in each), strict=True))
    recorded = dataclasses.replace(
        linear,
        transform={name: own.transform for name, own in by_name},
        limits={name: own.limits for name, own in by_name},
    )
    return [
        dataclasses.replace(
            estimate,
            fields={"": values_of(own.options.marginal, estimate.fields[""])},
            job=dataclasses.replace(own, options=recorded),
        )
        for estimate, own in zip(estimates, each, strict=True)
    ]


def _doubt_sill(model: Coregionalization, name: str, given: xr.Variable, latent: xr.Variable) -> None:
    """Warn of a sill that suits the values themselves far better than the transformed ones."""
    if name not in model.variables:
        return
    sill, variances = model[name].sill, np.array([float(own.var()) for own in (given, latent)])
    if sill > 0 and variances.all() and (misses := abs(np.log(sill / variances)))[1] > misses[0] + 1:
        warn(
            f"The model describes the transformed values of {name!r}, whose variance is {variances[1]:.3g}, but its "
            f"sill is {sill:.3g}. Fit it to transformed values, or use lag= and no model."
        )


def _doubt_partial_sites(samples: Samples) -> None:
    known = np.array([] if samples.is_lazy else [own.notnull().values for own in samples.values], bool)
    if lost := np.count_nonzero(known & ~known.all(axis=0)):
        warn(
            f"{lost:,} value(s) are at sites that lack another variable. MAF leaves them out, so realizations do not "
            "honour them. A Coregionalization as the model uses them all."
        )
