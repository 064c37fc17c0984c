"""Cross-validation, and its scores."""

import dataclasses
import functools
import json
from collections.abc import Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import find_layout, with_coordinates
from xkrig.data.cf.grid_mappings import variables_of
from xkrig.data.inputs.aligned import check_order
from xkrig.data.inputs.arrays import Arrays, as_arrays
from xkrig.data.inputs.repeats import merged
from xkrig.data.inputs.samples import Samples
from xkrig.data.outputs.coordinates import at_samples
from xkrig.data.sources import keeps_sources
from xkrig.errors import KrigError, choice, count, warn
from xkrig.geometry.sites import Sites
from xkrig.kernels.blas import one_thread
from xkrig.multivariate.factors import maf
from xkrig.multivariate.transform import MafTransform
from xkrig.prediction.cokriging import plan_variables
from xkrig.prediction.kriging import check_keys, plan_variable, variables_alone
from xkrig.prediction.maf_kriging import factor_models, factor_options
from xkrig.prediction.scores import scored
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.stages.checks import make_recipe
from xkrig.prediction.stages.evaluate import fill_strip, report
from xkrig.prediction.stages.graph import over_slices
from xkrig.prediction.stages.options import Options
from xkrig.prediction.stages.plan import Plan
from xkrig.prediction.stages.prepare import prepare
from xkrig.seeds import SEED

_BLOCK_HALVINGS = 4


@keeps_sources
def cross_validate(
    obj: Labelled,
    model: Any = None,
    *,
    folds: Any = None,
    method: str = "kriging",
    variables: Sequence[Hashable] | None = None,
    mean: Any = None,
    drift: Any = None,
    biased: bool = False,
    neighbors: Neighbors = "auto",
    error_variance: Any = None,
    filter_nugget: bool = False,
    duplicates: str = "mean",
    **maf_options: Any,
) -> xr.Dataset:
    """Predict each sample from the others, and score the errors.

    The result has `observed`, `estimate`, `variance`, `residual` (observed - estimate) and `zscore` at the
    samples, and the scalars `rmse`, `mae`, `bias`, `relative_error`, `correlation`, `msse`, `coverage` (of
    95% intervals) and `crps`. Scores count the noise beside the variance. A Dataset adds the dimension
    `quantity`. The model and any MAF transform are fitted once, to all samples.

    Args:
        obj: The samples.
        model: As in `predict`, `cokrige` or `kmaf`.
        folds: None leaves out one site at a time. A number makes so many seeded random folds, and "blocks"
            16 compact ones. Otherwise, a label for each site: an array, or a coordinate's name.
        method: For a Dataset: "kriging", "cokriging" or "kmaf". All variables at a site are left out together.
        maf_options: For "kmaf": `lag`, and the other arguments of `maf`.

    The other arguments are those of `predict`.
    """
    choice("method", method, ("kriging", "cokriging", "kmaf"))
    if unknown := set(maf_options) - ({"lag", "lag_tolerance", "direction", "weights"} if method == "kmaf" else set()):
        raise KrigError(
            f"cross_validate with method={method!r} does not take {sorted(unknown)}. See help(xkrig.cross_validate)."
        )
    if method == "kmaf" and "lag" not in maf_options:
        raise KrigError('method="kmaf" needs lag=, as maf does.')
    options = Options(mean, drift, biased, neighbors, error_variance, filter_nugget, duplicates=duplicates)
    obj = with_coordinates(obj, "The samples")
    obj = obj.set_coords(folds) if isinstance(obj, xr.Dataset) and isinstance(folds, str) and folds in obj else obj
    layout, transform = find_layout(obj, "The samples"), None
    if method == "kmaf":
        factors = maf(obj, variables, **maf_options)
        transform = MafTransform.of(factors)
        given = variables_alone(obj, transform.names, options, layout)
        options = dataclasses.replace(options, mean=factor_options(transform, mean, error_variance))
        plans = [
            plan_variable(s, factor_models(transform, model), options)[:3]
            for s in variables_alone(factors, None, options, layout)
        ]
    elif method == "cokriging":
        samples, fitted = plan_variables(obj, layout, model, variables, options)
        given = variables_alone(obj, samples.names, options, layout)
        plans = [(samples, fitted, make_recipe(samples, fitted, options))]  # type: ignore[list-item]
    else:
        check_keys(obj, model=model, mean=mean)
        given = variables_alone(obj, variables, options, layout)
        plans = [plan_variable(samples, model, options)[:3] for samples in given]

    labels = _fold_labels(folds, given[0])
    residuals, variances, noise = (
        [own for plan in found for own in plan]
        for found in zip(*(_errors(s, r, labels) for s, _, r in plans), strict=True)
    )
    if transform is not None:
        residuals = [
            own - level for own, level in zip(transform.back(dict(enumerate(residuals))), transform.means, strict=True)
        ]
        variances, noise = (transform.back(dict(enumerate(own)), variances=True) for own in (variances, noise))
    columns = [[samples.values[0] for samples in given], residuals, variances, noise]
    several = isinstance(obj, xr.Dataset)
    if len({own.dims for own in residuals}) > 1:
        raise KrigError(
            f"The variables have different dimensions: { {own.names[0]: own.dims for own in given} }. "
            "Choose some that share theirs with variables=."
        )
    stacked = [xr.Variable.concat(own, "quantity") if several else own[0] for own in columns]
    result = at_samples(given[0], scored(stacked, given[0].dims, {} if several else given[0].fields[0].attrs))
    if several:
        result.coords["quantity"] = [samples.names[0] for samples in given]
    if labels is not None:
        result.coords["fold"] = layout.dims, labels.reshape([obj.sizes[dim] for dim in layout.dims])
    models = {samples.names[0]: json.loads(fitted.to_json()) for samples, fitted, _ in plans}
    text = plans[0][1].to_json() if len(plans) == 1 else json.dumps(models)
    result = result.assign_attrs(
        xkrig_kind="validation", variable=", ".join(s.names[0] for s in given), method=method, xkrig_model=text
    )
    return result if any(samples.lazy for samples in given) else result.compute()


def _fold_labels(folds: Any, samples: Samples) -> np.ndarray | None:
    """A fold for each site, numbered from 0; -1 for one that is never left out."""
    held = variables_of(samples.fields[0])
    if folds is None:
        return None
    if isinstance(folds, str) and folds not in held:
        choice("folds, unless a number or labels,", folds, ["blocks", *held])
        sites, groups = samples.sites, [np.flatnonzero(samples.sites.placed)]
        for _ in range(_BLOCK_HALVINGS):
            halves = []
            for group in groups:
                points = sites.local_axes @ sites.points[:, sites.labels[group]]
                across = points[np.ptp(points, axis=1).argmax()]
                low = across < np.median(across) if (across < np.median(across)).any() else across <= np.median(across)
                halves += [half for half in (group[low], group[~low]) if half.size]
            groups = halves
        labels = np.full(samples.size, -1)
        for fold, group in enumerate(groups):
            labels[group] = fold
    elif not isinstance(folds, str) and np.ndim(folds) == 0:
        places, place = np.unique(samples.sites.labels, return_inverse=True)  # Repeats stay together.
        if count("folds", folds, at_least=2) > places.size:
            raise KrigError(
                f"There are {places.size} sites, too few for {folds} folds. Leave out folds= to take one at a time."
            )
        labels = (np.random.default_rng(SEED).permutation(places.size) % folds)[place]
    else:
        given, field, dims = held[folds] if isinstance(folds, str) else folds, samples.fields[0], samples.layout.dims
        own = {dim: size for dim, size in field.sizes.items() if dim in dims}
        if isinstance(given, xr.DataArray):
            check_order(given, "folds", field, dims)
            given = given.reindex_like(field).variable
        elif not isinstance(given, xr.Variable) and np.size(given) == samples.size:
            given = xr.Variable(tuple(own), np.reshape(given, tuple(own.values())))
        if isinstance(given, xr.Variable) and set(given.dims) <= set(dims):
            given = given.to_base_variable().set_dims({dim: own[dim] for dim in dims})
        if np.size(given) != samples.size:
            raise KrigError(f"folds must have a label for each of the {samples.size} sites, but has {np.size(given)}.")
        labels = pd.factorize(np.asarray(given).ravel(), sort=True)[0]
        if (labels != labels[samples.sites.labels]).any():
            warn(
                "Some samples at one place are in different folds, so each is predicted from its twin. "
                "Give them one label."
            )
    if np.unique(labels[labels >= 0]).size < 2:
        raise KrigError("All sites are in one fold, so none is left to predict it from. Give two or more labels.")
    return labels


def _errors(samples: Samples, recipe: Plan, labels: np.ndarray | None) -> tuple[list[xr.Variable], ...]:
    """Each variable's residuals, their variances and its noise, lazily."""
    chunks, spatial = samples.slice_chunks(256), samples.values[0].shape[len(samples.carried) :]
    variables = len(samples.values)
    found = over_slices(functools.partial(_validate_block, recipe, variables, spatial, labels), recipe, samples, chunks)
    axes = tuple(range(2 + len(samples.dims)))
    sizes = dict(zip(axes[:2] + axes[2 + found.ndim :], (2, variables, *spatial), strict=True))
    both = da.blockwise(
        np.asarray, axes, found, axes[2 : 2 + found.ndim], new_axes=sizes, meta=np.empty((0,) * len(axes))
    )
    filtered = np.diag(recipe.terms.sills[-1]) * recipe.filter_nugget
    residuals, variances = (
        [xr.Variable(samples.dims, both[part, own]) for own in range(variables)] for part in range(2)
    )
    return (
        residuals,
        variances,
        [
            (noise + extra).set_dims(samples.values[0].sizes)
            for noise, extra in zip(samples.noise, filtered, strict=True)
        ],
    )


def _validate_block(
    recipe: Plan,
    variables: int,
    spatial: tuple[int, ...],
    labels: np.ndarray | None,
    sites: Sites | None,
    *blocks: np.ndarray,
) -> np.ndarray:
    shape = (2, variables, *blocks[0].shape)
    if sites is None:
        return np.full(shape, np.nan)
    arrays = as_arrays(
        int(np.prod(spatial)), blocks[:variables], blocks[variables : 2 * variables], blocks[2 * variables :]
    )
    with one_thread():
        out = _leave_one_out(recipe, sites, arrays) if labels is None else _by_folds(recipe, sites, arrays, labels)
    out[0] = arrays.values - out[0]
    return np.where(np.isnan(out[0]), np.nan, out).reshape(shape)


def _leave_one_out(recipe: Plan, sites: Sites, arrays: Arrays) -> np.ndarray:
    out = np.full((2, *arrays.values.shape), np.nan)
    for part in prepare(recipe, sites, arrays, share=False).parts:
        solution, (kinds, site) = part.solver.leave_out(), np.divmod(part.rows, sites.labels.size)
        report(recipe, solution)
        out[0][kinds, part.slices[:, None], site] = solution.estimates
        out[1][kinds, part.slices[:, None], site] = solution.variances * (not part.constant)
    leaders = merged(sites, arrays, recipe.all_noisy)[1]  # Averaged repeats were left out as one.
    out[..., sites.repeats] = np.take_along_axis(
        out, np.broadcast_to(leaders, (*out.shape[:-1], sites.repeats.size)), axis=-1
    )
    return out


def _by_folds(recipe: Plan, sites: Sites, arrays: Arrays, labels: np.ndarray) -> np.ndarray:
    out = np.full((2, *arrays.values.shape), np.nan)
    for fold in np.unique(labels[labels >= 0]):
        held = np.flatnonzero(labels == fold)
        rest = prepare(recipe, sites, arrays._replace(values=np.where(labels == fold, np.nan, arrays.values)))
        found, wanted = (np.empty((*out.shape[:-1], held.size)), (~np.isnan(arrays.values[..., held])).any(axis=0))
        fill_strip(
            rest, sites.points[:, held], np.empty((0, 3, held.size)), wanted, list(arrays.covariates[..., held]), found
        )
        out[..., held] = found
    return out
