"""Turn a call's arguments into samples and a recipe, and refuse what can be known to fail."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xkrig import limits
from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout
from xkrig.data.inputs.aligned import aligned_input
from xkrig.data.inputs.arrays import Arrays
from xkrig.data.inputs.rasters import raster_at
from xkrig.data.inputs.repeats import check_repeats
from xkrig.data.inputs.samples import Samples
from xkrig.errors import KrigError, number, warn
from xkrig.kernels import flags
from xkrig.kernels.blas import one_thread
from xkrig.kernels.covariance import covariances
from xkrig.kernels.dense import whitener
from xkrig.models.base import Model
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.terms import Terms
from xkrig.prediction.solvers.neighborhoods import MOST_NEIGHBORS, Neighborhood, read_neighbors, uses_all
from xkrig.prediction.solvers.system import squared_means
from xkrig.prediction.stages.evaluate import ILL_CONDITIONED
from xkrig.prediction.stages.options import Options, of_variable
from xkrig.prediction.stages.plan import Plan, check_against_sites, check_against_space

MOST_IN_ONE_SYSTEM = 30_000


def mean_at(
    mean: Any, obj: Labelled, layout: Layout, samples: Samples, chunks: Any = None, block: tuple[int, ...] = ()
) -> xr.Variable:
    """A known mean at the places of `obj`: a number, one for each slice, a name, or a raster."""
    if isinstance(mean, xr.DataArray) and set(mean.dims) - set(samples.carried):
        return raster_at(mean, "mean", obj, layout, samples.fields[0], chunks, block)
    value = mean if isinstance(mean, xr.DataArray | str) else number("mean", mean)
    return aligned_input(value, "mean", obj, layout.dims, samples.fields[0])


def without_means(samples: Samples, options: Options) -> Samples:
    """The samples less their known means."""
    if options.mean is None or options.biased:
        return samples
    values = []
    for field, own in zip(samples.fields, samples.values, strict=True):
        if (mean := of_variable(options.mean, field.name)) is None:
            raise KrigError(f"mean has no entry for {field.name!r}. Simple cokriging needs the mean of every variable.")
        level = mean_at(mean, field, samples.layout, samples)
        if level.chunks is None and own.chunks is None and (lost := int((level.isnull() & own.notnull()).sum())):
            warn(
                f"The mean is missing at {lost:,} sample(s) of {field.name!r}, which are left out. "
                "Is the raster large enough?"
            )
        values.append((own - level).transpose(*samples.dims))
    return dataclasses.replace(samples, values=tuple(values))


def make_recipe(samples: Samples, model: Model | Coregionalization, options: Options, **more: Any) -> Plan:
    """The recipe, after every check that needs no dask-backed values."""
    space = samples.layout.space
    terms = Terms.of(model, space.unit)
    terms.check_dimension(space.dimension, space.description)
    check_against_space(terms, space.axes)
    if not terms.bounded and (options.mean is not None or options.biased):
        raise KrigError(
            "Simple and biased kriging need a covariance, which an unbounded model lacks. "
            "Leave out mean= and biased=, or use a model with a sill."
        )
    recipe = Plan(
        names=tuple(samples.names),
        terms=terms,
        neighbors=read_neighbors(options.neighbors),
        outputs=more.pop("outputs", np.eye(len(samples.values))),
        degree=samples.drift.degree,
        known_mean=options.mean is not None and not options.biased,
        biased=bool(options.biased),
        biased_mean=number("mean", options.mean) if options.biased and options.mean is not None else None,
        filter_nugget=bool(options.filter_nugget),
        duplicates=options.duplicates,
        variance=bool(options.variance),
        diagnostics=bool(options.diagnostics),
        checked=not samples.lazy,
        **more,
    )
    counts, arrays = np.full(len(samples.values), samples.size), None
    if not samples.lazy:
        arrays = samples.load()
        counts = samples.check(arrays).sum(axis=2).max(axis=1)
    _check_size(recipe, counts)
    if any(variable.chunks is not None for variable in samples.coordinates):
        return recipe
    check_against_sites(terms, recipe.neighbors, samples.sites)
    noisy = any(variable.ndim or variable.chunks is not None or float(variable) for variable in samples.noise)
    if arrays is not None or not noisy:
        check_repeats(samples.sites, arrays, recipe.duplicates, recipe.all_noisy)
    if arrays is None or recipe.refit is not None or recipe.power is not None:
        return recipe
    if recipe.biased:
        squared_means(recipe, terms, arrays.values[0], arrays.noise[0], arrays.usable(samples.sites)[0], tell=True)
    if (
        not terms.sills.any()
        and not noisy
        and not samples.drift
        and (np.fmax.reduce(arrays.values, 2) > np.fmin.reduce(arrays.values, 2)).any()
    ):
        raise KrigError(
            "The model's sill is 0, which describes a constant, but the values vary. Give it a psill above 0."
        )
    if _surely_ill_conditioned(recipe, samples, arrays, counts):
        warn(ILL_CONDITIONED)
        return dataclasses.replace(recipe, warned=True)
    return recipe


def _check_size(recipe: Plan, counts: np.ndarray) -> None:
    if recipe.power is not None and recipe.neighbors == "all":
        return
    if uses_all(recipe.neighbors, counts):
        require_dense(int(counts.sum()), 'Use neighbors="auto", or a count such as neighbors=32.')
    elif (
        isinstance(recipe.neighbors, Neighborhood)
        and np.minimum(counts, recipe.neighbors.max_samples).sum() > MOST_NEIGHBORS
    ):
        raise KrigError(
            f"A moving neighbourhood holds at most {MOST_NEIGHBORS:,} samples of all variables together. "
            'Lower max_samples, or use neighbors="all".'
        )


def require_dense(size: int, remedy: str) -> None:
    """Refuse a system of all `size` observations that would not fit, or would take hours."""
    request = f"One system of all {size:,} samples"
    limits.require(24 * size**2, request, remedy)
    if size > MOST_IN_ONE_SYSTEM:
        raise KrigError(
            f"{request} needs {24e-9 * size**2:,.0f} GB of memory, and the limit is {MOST_IN_ONE_SYSTEM:,} samples. "
            f"{remedy}"
        )


def _surely_ill_conditioned(recipe: Plan, samples: Samples, arrays: Arrays, counts: np.ndarray) -> bool:
    """Try one small neighbourhood now, so that the warning comes from the call, not from a far-off task."""
    sills, sites = recipe.terms.sills, samples.sites
    floor = sills[-1, 0, 0] + np.nanmax(arrays.noise[0], initial=0)
    if floor * flags.CONDITION_LIMIT >= sills[:, 0, 0].sum():
        return False
    usable = arrays.usable(sites)[0]
    points = sites.points[:, usable[usable.sum(axis=1).argmax()] & (sites.labels == np.arange(sites.labels.size))]
    if not points.size:
        return False
    offsets = points - points[:, [points.shape[1] // 2]]
    used = int(counts.sum()) if uses_all(recipe.neighbors, counts) else getattr(recipe.neighbors, "max_samples", 24)
    lags = np.einsum("in,in->n", offsets, offsets)
    near = np.argpartition(lags, min(used, 64, lags.size) - 1)[: min(used, 64)]
    near = near[lags[near] <= (getattr(recipe.neighbors, "radius", None) or np.inf) ** 2]
    kinds = np.zeros(near.size, np.int64)
    matrix = covariances(
        recipe.terms.covariance(sites.local_axes, sites.grain), offsets[:, near], kinds, offsets[:, near], kinds
    )[0]
    with one_thread():
        return whitener(matrix[:, : near.size])[1] * near.size > 100 * flags.CONDITION_LIMIT * used
