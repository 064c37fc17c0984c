"""The refusals and warnings of `apply` that need no dask-backed value, so that they come from the call itself."""

import dataclasses
from typing import NamedTuple

import numpy as np

from xkrig import limits
from xkrig.data.inputs.arrays import SampleArrays
from xkrig.data.inputs.duplicates import check_duplicates
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.subsample import MIN_SAMPLES_TO_FIT
from xkrig.errors import KrigError, warn
from xkrig.geometry import units
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space
from xkrig.kernels import flags
from xkrig.kernels.blas import one_thread
from xkrig.kernels.covariance import covariance_matrix
from xkrig.kernels.dense import inverse_cholesky
from xkrig.models.base import Model, was_fitted
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.terms import Terms
from xkrig.prediction.predictor import Predictor
from xkrig.prediction.solvers.biased import BiasedMean
from xkrig.prediction.solvers.kriging import Kriging
from xkrig.prediction.solvers.method import Method
from xkrig.prediction.solvers.neighborhoods import MOST_NEIGHBORS, Neighborhood, uses_all
from xkrig.prediction.solvers.site_warnings import even_spacing
from xkrig.variography.fits.fit_warnings import vertical_entries

MOST_IN_ONE_SYSTEM = 30_000
_OTHER_SCALE = 50


def checked_terms(model: Model | Coregionalization, space: Space) -> Terms:
    """The model in the data's unit, if it is valid in their space."""
    terms = _in_vertical_unit(Terms.of(model, space.unit), model, space)
    terms.check_dimension(space)
    for part in terms.spatial:
        if (not space.has_vertical and (part.dip or part.rake)) or (space.axes == 1 and part.ratio < 1):
            raise KrigError(
                f"{part!r} is anisotropic in more dimensions than the {space.axes}-D data have. "
                "Drop that from the model, or mark the other axes with .krig.locate(...)."
            )
    return terms


def _in_vertical_unit(terms: Terms, model: Model | Coregionalization, space: Space) -> Terms:
    """A vertical that is no length gives `vertical_ratio` its unit, which a fit notes in its report."""
    fitted, own = getattr(model.report, "vertical_unit", None), space.vertical_unit
    if fitted is None and vertical_entries(own) and isinstance(model, Model) and was_fitted(model):
        warn(
            f"The model was not fitted to a vertical in {own!r}, so its vertical_ratio is taken to be in that for each "
            "unit of distance. Unless it is, fit it to these samples."
        )
    if not (isinstance(fitted, str) and space.has_vertical and own):
        return terms
    if (found := units.conversion(fitted, own)) is None:
        raise KrigError(f"The model was fitted to a vertical in {fitted!r}, and this one is in {own!r}. Fit it again.")
    factor = found[0] / units.conversion_factor(getattr(model, "unit", None), space.unit)
    return terms.with_spatial(lambda part: dataclasses.replace(part, vertical_ratio=part.vertical_ratio * factor))


class CheckedSamples(NamedTuple):
    """What a call saw of its samples."""

    arrays: SampleArrays | None  # None where any input is dask-backed
    counts: np.ndarray  # of each variable, in its fullest slice; dask-backed gaps count too


def check_samples(
    samples: Samples, method: Method, duplicates: str | None, biased: BiasedMean | None
) -> CheckedSamples:
    """Check the values, their number, their sites and their repeats, as far as those are in memory."""
    arrays, counts, slice_count = None, np.full(len(samples.values), samples.site_count), samples.slice_count
    if samples.is_time_stack:  # It is checked step by step, and a step alone says nothing of the squared mean.
        biased = None
    samples = samples.for_checks
    if not samples.is_lazy:
        arrays = samples.load()
        counts = samples.check(arrays).reshape(counts.size, slice_count, -1).sum(axis=2).max(axis=1)
    _check_size(method, counts)
    if not samples.has_lazy_sites:
        method.check_sites(samples.outline_sites)
    if duplicates is not None and shows_repeats(samples):
        check_duplicates(samples.sites, arrays, duplicates, method.keeps_repeats)
    if arrays is not None and biased is not None:
        biased.squared_means(arrays, arrays.usable(samples.sites), warns=True)
    return CheckedSamples(arrays, counts)


def check_model_fits_values(predictor: Predictor, terms: Terms, samples: Samples, arrays: SampleArrays | None) -> None:
    """Refuse or warn of a model that seems to describe other values. `arrays` is None for dask-backed samples."""
    model, transformed = predictor.model, bool(predictor.marginal.transform.name)
    if isinstance(model, Model):
        _warn_of_other_unit(model, samples)
    if arrays is None:
        return
    _check_sill(terms, samples, arrays)
    if isinstance(model, Model):
        # A calm day has little of its own variable's variance, and a hand-made sill may be 1 on purpose.
        of_other_variable = getattr(model.report, "variable", samples.names[0]) != samples.names[0]
        if of_other_variable if was_fitted(model) else transformed:
            _warn_of_other_scale(terms, samples, arrays, transformed)


def shows_repeats(samples: Samples) -> bool:
    """Whether the noise-free repeats are known without reading anything dask-backed."""
    samples = samples.for_checks
    return not samples.is_lazy or not (samples.has_lazy_sites or samples.is_large_lazy_raster or samples.has_noise)


def _check_sill(terms: Terms, samples: Samples, arrays: SampleArrays) -> None:
    """Refuse the model of a constant for values that vary."""
    if terms.sills.any() or samples.has_noise or samples.drift:
        return
    if (np.fmax.reduce(arrays.values, 2) > np.fmin.reduce(arrays.values, 2)).any():
        raise KrigError(
            "The model's sill is 0, which describes a constant, but the values vary. Give it a psill above 0."
        )


def _warn_of_other_scale(terms: Terms, samples: Samples, arrays: SampleArrays, transformed: bool) -> None:
    """Warn of a model on another scale than the values, as that of another variable or transform would be."""
    values, sites = arrays.values[np.isfinite(arrays.values)], samples.without_time.outline_sites.horizontal
    if values.size < MIN_SAMPLES_TO_FIT or not np.ptp(values):
        return
    variance, lag = float(values.var()), np.array(even_spacing(sites))
    nearby = float(terms.sills[-1, 0, 0] + sum(own.variogram(lag, 0 * lag) for own in terms.as_products))
    # A drift, noise and the slices' own means all add to the values' variance, and not to the model's.
    whole = terms.bounded and not (samples.drift or samples.has_noise) and samples.slice_count == 1
    if nearby > _OTHER_SCALE * variance:
        found = f"its variogram is already {nearby:.3g} between neighbours"
    elif whole and _OTHER_SCALE**2 * terms.sills.sum() < variance:
        found = f"its sill is only {terms.sills.sum():.3g}"
    else:
        return
    warn(
        f"The model must describe the {'transformed ' * transformed}values of {samples.names[0]!r}, whose variance is "
        f"{variance:.3g}, but {found}. Fit it {'with the same transform=' if transformed else 'to this variable'}."
    )


def _warn_of_other_unit(model: Model, samples: Samples) -> None:
    """Warn of a model that was fitted to values in another unit. That of logarithms holds in any."""
    fitted, own = getattr(model.report, "units", None), units.canonical(samples.fields[0].attrs.get("units"))
    if isinstance(fitted, str) and own and model.transform != "log" and (units.conversion(fitted, own) or [0])[0] != 1:
        warn(
            f"The model was fitted to values in {fitted!r}, and {samples.names[0]!r} is in {own!r}. Its sills are not "
            "converted, so the variances will be wrong. Fit it to these values, or mend their units."
        )


def _check_size(method: Method, counts: np.ndarray) -> None:
    neighbors = method.neighbors
    if uses_all(neighbors, counts):
        if method.size_remedy is not None:
            require_dense(int(counts.sum()), method.size_remedy)
    elif isinstance(neighbors, Neighborhood) and np.minimum(counts, neighbors.max_samples).sum() > MOST_NEIGHBORS:
        other = ', or use neighbors="all"' * bool(counts.sum() <= MOST_IN_ONE_SYSTEM)
        raise KrigError(
            f"A moving neighbourhood holds at most {MOST_NEIGHBORS:,} samples of all variables together. "
            f"Lower max_samples{other}."
        )


def require_dense(size: int, remedy: str) -> None:
    """Refuse a system of all `size` observations that would not fit, or would take hours."""
    request = f"One system of all {size:,} samples"
    if size > MOST_IN_ONE_SYSTEM:
        raise KrigError(
            f"{request} needs about {24e-9 * size**2:,.0f} GB of memory, and the limit is {MOST_IN_ONE_SYSTEM:,} "
            f"samples. {remedy}"
        )
    limits.require_memory(24 * size**2, request, remedy, in_task=True)


def is_surely_ill_conditioned(method: Kriging, sites: Sites, arrays: SampleArrays, counts: np.ndarray) -> bool:
    """Try one small neighbourhood now, so that the warning comes from the call, not from a far-off task."""
    sills = method.terms.sills
    floor = sills[-1, 0, 0] + np.nanmax(arrays.noise[0], initial=0)
    if floor * flags.CONDITION_LIMIT >= sills[:, 0, 0].sum():
        return False
    usable = arrays.usable(sites)[0]
    points = sites.points[
        :, usable[usable.sum(axis=1).argmax()] & (sites.duplicate_labels == np.arange(sites.duplicate_labels.size))
    ]
    if not points.size:
        return False
    offsets = points - points[:, [points.shape[1] // 2]]
    used = int(counts.sum()) if uses_all(method.neighbors, counts) else getattr(method.neighbors, "max_samples", 24)
    lags = np.einsum("in,in->n", offsets, offsets)
    near = np.argpartition(lags, min(used, 64, lags.size) - 1)[: min(used, 64)]
    near = near[lags[near] <= (getattr(method.neighbors, "radius", None) or np.inf) ** 2]
    kinds = np.zeros(near.size, np.int64)
    matrix = covariance_matrix(
        method.terms.covariance(sites.local_axes, sites.tolerance), offsets[:, near], kinds, offsets[:, near], kinds
    )[0]
    with one_thread():
        return inverse_cholesky(matrix[:, : near.size])[1] * near.size > 100 * flags.CONDITION_LIMIT * used
