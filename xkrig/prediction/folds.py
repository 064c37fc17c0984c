"""Which sites a validation leaves out together."""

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
_BLOCK_HALVINGS = 4


def fold_labels(folds: FoldsLike | None, samples: Samples) -> xr.Variable | None:
    """A fold for each place or site, numbered from 0; -1 for one that is never left out. None for one at a time."""
    numbered = {dim: xr.Variable(dim, np.arange(samples.values[0].sizes[dim])) for dim in samples.layout.dims}
    held, places = numbered | variables_of(samples.source), samples.without_time
    if folds is None or (isinstance(folds, str) and folds == "values" and folds not in held):
        return None
    if isinstance(folds, str) and folds not in held:
        check_choice("folds, unless a number or labels,", folds, ["blocks", "values", *held])
        labels = _compact(places.sites)
    elif not isinstance(folds, str) and np.ndim(folds) == 0:
        labels = _random(check_count("folds", folds, at_least=2), places.sites)
    else:
        given = held[folds] if isinstance(folds, str) else folds
        dims = getattr(given, "dims", samples.layout.time_dims if np.size(given) == samples.site_count else ())
        places = samples if set(dims) & set(samples.layout.time_dims) or not samples.layout.time_dims else places
        labels = _given(given, places)
    if np.unique(labels[labels >= 0]).size < 2:
        raise KrigError("All sites are in one fold, so none is left to predict it from. Give two or more labels.")
    return xr.Variable(places.layout.dims, labels.reshape([places.values[0].sizes[dim] for dim in places.layout.dims]))


def _compact(sites: Sites) -> np.ndarray:
    groups = [np.flatnonzero(sites.has_coordinates)]
    for _ in range(_BLOCK_HALVINGS):
        halves = []
        for group in groups:
            points = sites.local_axes @ sites.points[:, sites.duplicate_labels[group]]
            across = points[np.ptp(points, axis=1).argmax()]
            low = across < np.median(across) if (across < np.median(across)).any() else across <= np.median(across)
            halves += [half for half in (group[low], group[~low]) if half.size]
        groups = halves
    labels = np.full(sites.duplicate_labels.size, -1)
    for fold, group in enumerate(groups):
        labels[group] = fold
    return labels


def _random(folds: int, sites: Sites) -> np.ndarray:
    places, place = np.unique(sites.duplicate_labels, return_inverse=True)  # Repeats stay together.
    if folds > places.size:
        raise KrigError(
            f"There are {places.size} sites, too few for {folds} folds. Leave out folds= to take one at a time."
        )
    return (np.random.default_rng(SEED).permutation(places.size) % folds)[place]


def _given(given: ArrayLike | xr.DataArray | xr.Variable, samples: Samples) -> np.ndarray:
    field, dims = samples.fields[0], samples.layout.dims
    own = {dim: size for dim, size in field.sizes.items() if dim in dims}
    if isinstance(given, xr.DataArray):
        check_same_order(given, "folds", field, dims)
        given = given.reindex_like(field).variable
    elif not isinstance(given, xr.Variable) and np.size(given) == samples.site_count:
        given = xr.Variable(tuple(own), np.reshape(given, tuple(own.values())))
    if isinstance(given, xr.Variable) and set(given.dims) <= set(dims):
        given = given.to_base_variable().set_dims({dim: own[dim] for dim in dims})
    if np.size(given) != samples.site_count:
        raise KrigError(
            f"folds must have a label for each of the {samples.site_count} sites, but has {np.size(given)}. Labels "
            f"along one of {dims} must be a DataArray, or that dimension's name."
        )
    labels = pd.factorize(np.asarray(given).ravel(), sort=True)[0]
    if (labels != labels[samples.sites.duplicate_labels]).any():
        warn(
            "Some samples at one place are in different folds, so each is predicted from its twin. Give them one label."
        )
    return labels
