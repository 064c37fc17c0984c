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
from xkrig.prediction.solvers.neighborhoods import MAX_NEIGHBORS, Neighborhood, uses_all
from xkrig.prediction.solvers.site_warnings import even_spacing
from xkrig.variography.fits.fit_warnings import vertical_unit_entry

MAX_SYSTEM_SIZE = 30_000  # The most observations in one dense system.
_OTHER_SCALE = 50  # A model whose variance is off by this factor seems to describe other values.


def checked_terms(model: Model | Coregionalization, space: Space) -> Terms:
    """The model's terms in the data's units. Refuses a model that is not valid in their space."""
    terms = _in_vertical_unit(Terms.from_model(model, space.unit), model, space)
    terms.check_dimension(space)
    for structure in terms.spatial_structures:
        if (not space.has_vertical and (structure.dip or structure.rake)) or (space.axes == 1 and structure.ratio < 1):
            raise KrigError(
                f"{structure!r} is anisotropic in more dimensions than the {space.axes}-D data have. "
                "Drop that from the model, or mark the other axes with .krig.locate(...)."
            )
    return terms


def _in_vertical_unit(terms: Terms, model: Model | Coregionalization, space: Space) -> Terms:
    """Convert `vertical_ratio` to the unit of the samples' vertical.

    The ratio has a unit where the vertical is no length, such as pressure, and a fit notes that in its report.
    """
    fitted_unit, unit = getattr(model.report, "vertical_unit", None), space.vertical_unit
    if fitted_unit is None and vertical_unit_entry(unit) and isinstance(model, Model) and was_fitted(model):
        warn(
            f"The model was not fitted to a vertical in {unit!r}, so its vertical_ratio is taken to be in that for "
            "each unit of distance. Unless it is, fit it to these samples."
        )
    if not (isinstance(fitted_unit, str) and space.has_vertical and unit):
        return terms
    if (conversion := units.conversion(fitted_unit, unit)) is None:
        raise KrigError(
            f"The model was fitted to a vertical in {fitted_unit!r}, and this one is in {unit!r}. Fit it again."
        )
    factor = conversion[0] / units.conversion_factor(getattr(model, "unit", None), space.unit)
    return terms.map_spatial_structures(
        lambda structure: dataclasses.replace(structure, vertical_ratio=structure.vertical_ratio * factor)
    )


class CheckedSamples(NamedTuple):
    """What the call's checks saw of the samples."""

    arrays: SampleArrays | None  # None if any input is dask-backed.
    counts: np.ndarray  # Each variable's samples in its fullest slice. Dask-backed gaps count as samples.


def check_samples(
    samples: Samples, method: Method, duplicates: str | None, biased: BiasedMean | None
) -> CheckedSamples:
    """Check the values, their number, their sites and their duplicates, as far as those are in memory."""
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
    if duplicates is not None and can_check_duplicates(samples):
        check_duplicates(samples.sites, arrays, duplicates, method.keeps_duplicates)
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


def can_check_duplicates(samples: Samples) -> bool:
    """Whether the noise-free samples at one place can be found without reading anything dask-backed."""
    samples = samples.for_checks
    return not samples.is_lazy or not (samples.has_lazy_sites or samples.is_large_lazy_raster or samples.has_noise)


def _check_sill(terms: Terms, samples: Samples, arrays: SampleArrays) -> None:
    """Refuse the model of a constant for values that vary."""
    if not terms.is_constant or samples.has_noise or samples.drift:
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
    nearby_gamma = float(terms.sills[-1, 0, 0] + sum(product.variogram(lag, 0 * lag) for product in terms.as_products))
    # A drift, noise and the slices' own means all add to the values' variance, and not to the model's.
    sill_is_variance = terms.bounded and not (samples.drift or samples.has_noise) and samples.slice_count == 1
    if nearby_gamma > _OTHER_SCALE * variance:
        evidence = f"its variogram is already {nearby_gamma:.3g} between neighbours"
    elif sill_is_variance and _OTHER_SCALE**2 * terms.sills.sum() < variance:
        evidence = f"its sill is only {terms.sills.sum():.3g}"
    else:
        return
    subject, remedy = (
        ("transformed values", "with the same transform=") if transformed else ("values", "to this variable")
    )
    warn(
        f"The model must describe the {subject} of {samples.names[0]!r}, whose variance is {variance:.3g}, "
        f"but {evidence}. Fit it {remedy}."
    )


def _warn_of_other_unit(model: Model, samples: Samples) -> None:
    """Warn of a model that was fitted to values in another unit. A model of logarithms holds in any unit."""
    fitted_unit = getattr(model.report, "units", None)
    unit = units.canonical(samples.fields[0].attrs.get("units"))
    if not (isinstance(fitted_unit, str) and unit) or model.transform == "log":
        return
    if (conversion := units.conversion(fitted_unit, unit)) is None or conversion[0] != 1:
        warn(
            f"The model was fitted to values in {fitted_unit!r}, and {samples.names[0]!r} is in {unit!r}. Its sills "
            "are not converted, so the variances will be wrong. Fit it to these values, or mend their units."
        )


def _check_size(method: Method, counts: np.ndarray) -> None:
    """Refuse a dense system, or a moving neighbourhood, that would hold too many of these `counts` of samples."""
    neighbors = method.neighbors
    if uses_all(neighbors, counts):
        if method.size_remedy is not None:
            check_system_size(int(counts.sum()), method.size_remedy)
    elif isinstance(neighbors, Neighborhood) and np.minimum(counts, neighbors.max_samples).sum() > MAX_NEIGHBORS:
        other = ', or use neighbors="all"' if counts.sum() <= MAX_SYSTEM_SIZE else ""
        raise KrigError(
            f"A moving neighbourhood holds at most {MAX_NEIGHBORS:,} samples of all variables together. "
            f"Lower max_samples{other}."
        )


def check_system_size(size: int, remedy: str) -> None:
    """Refuse a system of all `size` observations that would not fit, or would take hours."""
    request = f"One system of all {size:,} samples"
    if size > MAX_SYSTEM_SIZE:
        raise KrigError(
            f"{request} needs about {24e-9 * size**2:,.0f} GB of memory, and the limit is {MAX_SYSTEM_SIZE:,} "
            f"samples. {remedy}"
        )
    limits.require_memory(24 * size**2, request, remedy, in_task=True)


def is_surely_ill_conditioned(method: Kriging, sites: Sites, arrays: SampleArrays, counts: np.ndarray) -> bool:
    """Whether one small neighbourhood of the fullest slice is already ill-conditioned.

    Trying that now lets the warning come from the call, and not from a far-off task.
    """
    sills = method.terms.sills
    white_variance = sills[-1, 0, 0] + np.nanmax(arrays.noise[0], initial=0)
    if white_variance * flags.CONDITION_LIMIT >= sills[:, 0, 0].sum():
        return False
    usable = arrays.usable(sites)[0]
    first_at_place = sites.duplicate_labels == np.arange(sites.duplicate_labels.size)
    points = sites.points[:, usable[usable.sum(axis=1).argmax()] & first_at_place]
    if not points.size:
        return False
    offsets = points - points[:, [points.shape[1] // 2]]
    neighbor_count = (
        int(counts.sum()) if uses_all(method.neighbors, counts) else getattr(method.neighbors, "max_samples", 24)
    )
    squared_lags = np.einsum("in,in->n", offsets, offsets)
    near = np.argpartition(squared_lags, min(neighbor_count, 64, squared_lags.size) - 1)[: min(neighbor_count, 64)]
    near = near[squared_lags[near] <= (getattr(method.neighbors, "radius", None) or np.inf) ** 2]
    variable_index = np.zeros(near.size, np.int64)
    matrix = covariance_matrix(
        method.terms.covariance_arrays(sites.local_axes, sites.tolerance),
        offsets[:, near],
        variable_index,
        offsets[:, near],
        variable_index,
    )[0]
    with one_thread():
        return inverse_cholesky(matrix[:, : near.size])[1] * near.size > 100 * flags.CONDITION_LIMIT * neighbor_count
