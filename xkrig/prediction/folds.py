"""The folds of a cross-validation: which sites are left out together."""

from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xkrig.data.cf.labels import variables_of
from xkrig.data.inputs.alignment import check_same_order
from xkrig.data.inputs.samples import Samples
from xkrig.errors import KrigError, check_choice, check_count, warn
from xkrig.geometry.sites import Sites
from xkrig.seeds import SEED

FoldsLike: TypeAlias = int | str | ArrayLike | xr.DataArray
_BLOCK_HALVINGS = 4  # folds="blocks" halves the sites so many times, into 16 blocks.


def fold_labels(folds: FoldsLike | None, samples: Samples) -> xr.Variable | None:
    """Number the folds from 0, for each place or site. A site that is never left out gets -1.

    Returns None for leave-one-out validation.
    """
    dimension_indices = {dim: xr.Variable(dim, np.arange(samples.values[0].sizes[dim])) for dim in samples.layout.dims}
    variables = dimension_indices | variables_of(samples.source)
    labeled_samples = samples.without_time
    if folds is None or (isinstance(folds, str) and folds == "values" and folds not in variables):
        return None
    if isinstance(folds, str) and folds not in variables:
        check_choice("folds, unless a number or labels,", folds, ["blocks", "values", *variables])
        labels = _block_folds(labeled_samples.sites)
    elif not isinstance(folds, str) and np.ndim(folds) == 0:
        labels = _random_folds(check_count("folds", folds, at_least=2), labeled_samples.sites)
    else:
        user_labels = variables[folds] if isinstance(folds, str) else folds
        dims = getattr(
            user_labels, "dims", samples.layout.time_dims if np.size(user_labels) == samples.site_count else ()
        )
        labeled_samples = (
            samples if set(dims) & set(samples.layout.time_dims) or not samples.layout.time_dims else labeled_samples
        )
        labels = _folds_from_labels(user_labels, labeled_samples)
    if np.unique(labels[labels >= 0]).size < 2:
        raise KrigError("All sites are in one fold, so none is left to predict it from. Give two or more labels.")
    return xr.Variable(
        labeled_samples.layout.dims,
        labels.reshape([labeled_samples.values[0].sizes[dim] for dim in labeled_samples.layout.dims]),
    )


def _block_folds(sites: Sites) -> np.ndarray:
    """Label compact blocks of sites, by halving each block along its widest axis. Duplicates stay together."""
    groups = [np.flatnonzero(sites.has_coordinates)]
    for _ in range(_BLOCK_HALVINGS):
        halves = []
        for group in groups:
            points = sites.local_axes @ sites.points[:, sites.duplicate_labels[group]]
            along_widest = points[np.ptp(points, axis=1).argmax()]
            median = np.median(along_widest)
            is_low = along_widest < median
            if not is_low.any():
                is_low = along_widest <= median
            halves += [half for half in (group[is_low], group[~is_low]) if half.size]
        groups = halves
    labels = np.full(sites.duplicate_labels.size, -1)
    for fold, group in enumerate(groups):
        labels[group] = fold
    return labels


def _random_folds(fold_count: int, sites: Sites) -> np.ndarray:
    """Deal the distinct places into seeded random folds of even size, and return each site's fold."""
    places, place_index = np.unique(sites.duplicate_labels, return_inverse=True)  # Duplicates stay together.
    if fold_count > places.size:
        raise KrigError(
            f"There are {places.size} sites, too few for {fold_count} folds. Leave out folds= to take one at a time."
        )
    return (np.random.default_rng(SEED).permutation(places.size) % fold_count)[place_index]


def _folds_from_labels(folds: ArrayLike | xr.DataArray | xr.Variable, samples: Samples) -> np.ndarray:
    """Turn the user's labels into a fold number for each site, and warn if they separate duplicates."""
    field, dims = samples.fields[0], samples.layout.dims
    sizes = {dim: size for dim, size in field.sizes.items() if dim in dims}
    if isinstance(folds, xr.DataArray):
        check_same_order(folds, "folds", field, dims)
        folds = folds.reindex_like(field).variable
    elif not isinstance(folds, xr.Variable) and np.size(folds) == samples.site_count:
        folds = xr.Variable(tuple(sizes), np.reshape(folds, tuple(sizes.values())))
    if isinstance(folds, xr.Variable) and set(folds.dims) <= set(dims):
        folds = folds.to_base_variable().set_dims({dim: sizes[dim] for dim in dims})
    if np.size(folds) != samples.site_count:
        raise KrigError(
            f"folds must have a label for each of the {samples.site_count} sites, but has {np.size(folds)}. Labels "
            f"along one of {dims} must be a DataArray, or that dimension's name."
        )
    labels = pd.factorize(np.asarray(folds).ravel(), sort=True)[0]
    if (labels != labels[samples.sites.duplicate_labels]).any():
        warn(
            "Some samples at one place are in different folds, so each is predicted from its twin. Give them one label."
        )
    return labels
