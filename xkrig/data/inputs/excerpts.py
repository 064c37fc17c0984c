"""Take an excerpt of bounded size from a huge raster or a space-time record, keeping pairs at every distance."""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from xkrig.data.inputs.samples import HUGE_RASTER, Samples
from xkrig.seeds import SEED

_MIN_RUN_LENGTH = 32  # The shortest run of consecutive time steps in an excerpt.
_MAX_RUNS = 6  # The greatest number of such runs.
_CLUSTER_COUNT = 12  # The number of places around which an excerpt's places cluster.
_PLACE_DIM = "xkrig_place"  # The dimension of the selected places.
_BOX_SIDE = 512  # A raster's excerpt comes from square boxes with this many cells along a side.
_BOXES_PER_SIDE = 6  # The greatest number of boxes along a side of the raster.
_CELLS_PER_BOX = 4000  # The number of cells that are drawn from each box.
_MAX_LOADED_VALUES = 2**22  # A raster's excerpt with more values than this stays lazy.


def space_time_excerpt(samples: Samples, max_sites: int) -> Samples:
    """Load about `max_sites` sites of a space-time record: some runs of time steps, at some of the places.

    Samples that have no time axis, or are small enough, are returned as they are.
    """
    if samples.layout.time is None or samples.site_count <= max_sites:
        return samples
    place_count = samples.without_time.site_count
    if len(samples.layout.time_dims) == 1 and samples.coordinates[-1].size == samples.site_count // place_count:
        samples = _select_steps(samples, max(max_sites // place_count, _MIN_RUN_LENGTH))
    if samples.site_count > max_sites:
        samples = _draw_places(samples, max(max_sites * place_count // samples.site_count, 1))
    return _load(samples)


def raster_excerpt(samples: Samples) -> Samples:
    """Draw cells from a few boxes of a huge raster, independently of its chunks. Other samples stay as they are."""
    if not samples.is_raster or samples.site_count <= HUGE_RASTER:
        return samples
    shape = samples.values[0].shape[-2:]
    random = np.random.default_rng(SEED)
    strata = (
        np.array_split(np.arange(0, size, _BOX_SIDE), min(_BOXES_PER_SIDE, -(-size // _BOX_SIDE))) for size in shape
    )
    corners = [(random.choice(rows), random.choice(columns)) for rows, columns in itertools.product(*strata)]
    selection = _draw_from_boxes(
        samples, corners, [np.ones(_box(samples, corner).shape[-2:], bool) for corner in corners]
    )
    if selection.values[0].chunks is None and selection.values[0].notnull().any(selection.carried_dims).mean() > 0.25:
        return selection
    # The boxes are mostly empty, or have too many slices to tell, so draw new ones where the values are.
    has_value = dataclasses.replace(samples, values=(samples.values[0].notnull().any(samples.carried_dims),))
    counts = has_value.values[0].coarsen(dict.fromkeys(samples.layout.dims, _BOX_SIDE), "sum", boundary="pad").values
    if not (occupied_boxes := np.argwhere(counts)).size:
        return selection
    chosen = np.argsort(random.random(len(occupied_boxes)) / counts[*occupied_boxes.T])[: _BOXES_PER_SIDE**2]
    corners = [(row, column) for row, column in _BOX_SIDE * occupied_boxes[np.sort(chosen)]]
    return _draw_from_boxes(samples, corners, dask.compute(*(_box(has_value, corner).data for corner in corners)))


def _box(samples: Samples, corner: tuple[int, int]) -> xr.Variable:
    """The first variable's values in the box that starts at `corner`, a (row, column) pair."""
    return samples.values[0][..., corner[0] : corner[0] + _BOX_SIDE, corner[1] : corner[1] + _BOX_SIDE]


def _draw_from_boxes(samples: Samples, corners: list[tuple[int, int]], usable: Sequence[np.ndarray]) -> Samples:
    """Draw from the `usable` cells of each box: densely near a random centre, ever more thinly farther out.

    Every usable cell of a box has some chance to be drawn.
    """
    random = np.random.default_rng(SEED)
    picked = []
    for (top, left), box_mask in zip(corners, usable, strict=True):
        rows, columns = np.nonzero(box_mask)
        center = random.integers(rows.size)
        weights = 1 / (1.0 + (rows - rows[center]) ** 2 + (columns - columns[center]) ** 2) + 20 / _BOX_SIDE**2
        keys = random.random(rows.size) / weights
        count = min(_CELLS_PER_BOX, rows.size)
        chosen = np.argpartition(keys, count - 1)[:count]
        picked.append((top + rows[chosen]) * samples.values[0].shape[-1] + left + columns[chosen])
    selection = _select_places(samples, np.sort(np.concatenate(picked)))
    selection = dataclasses.replace(selection, sampled_fraction=selection.site_count / samples.site_count)
    return _load(selection) if selection.values[0].size <= _MAX_LOADED_VALUES else selection


def _load(samples: Samples) -> Samples:
    """Compute the samples' values, error variances and covariates."""
    values, noise, covariates = dask.compute(samples.values, samples.noise, samples.covariates)
    return dataclasses.replace(samples, values=values, noise=noise, covariates=covariates)


def _select_steps(samples: Samples, count: int) -> Samples:
    """Select about `count` time steps, in a few runs of consecutive ones."""
    (dim,) = samples.layout.time_dims
    values = samples.values[0]
    order = np.argsort(samples.coordinates[-1].values.ravel())
    other_dims = [other for other in values.dims if other != dim]
    steps = _central_runs(order, count)
    if (values.isel({dim: steps}).count(other_dims).values > 0).mean() < 0.5:
        # Most of these steps are empty, so read the whole record to find steps that have values.
        filled = order[values.count(other_dims).values[order] > 0]
        steps = _central_runs(filled, count) if filled.size else steps
    return _isel(samples, {dim: np.sort(steps)})


def _central_runs(steps: np.ndarray, count: int) -> np.ndarray:
    """Split `steps` into a few equal parts, and take a run from the middle of each: about `count` steps in all."""
    parts = np.array_split(steps, int(np.clip(min(count, steps.size) // _MIN_RUN_LENGTH, 1, _MAX_RUNS)))
    length = math.ceil(count / len(parts))
    return np.concatenate([part[max(part.size - length, 0) // 2 :][:length] for part in parts])


def _draw_places(samples: Samples, count: int) -> Samples:
    """Draw `count` places: all those near a few random centres, and ever fewer farther out.

    Each doubling of the distance from a centre then holds about as many places.
    """
    spatial = samples.without_time
    random = np.random.default_rng(SEED)
    filled = np.flatnonzero(
        np.ravel(spatial.values[0].count(spatial.carried_dims).values > 0) & spatial.sites.has_coordinates
    )
    points = spatial.sites.horizontal.points[:, filled]
    weights = np.zeros(filled.size)
    for center in random.choice(filled.size, min(_CLUSTER_COUNT, filled.size), replace=False):
        ranks = np.argsort(np.argsort(((points - points[:, [center]]) ** 2).sum(axis=0), kind="stable"))
        weights += 1 / (ranks + 1.0)
    picked = np.sort(filled[np.argsort(random.random(filled.size) / weights)[:count]]) if filled.size else [0]
    return _select_places(samples, np.asarray(picked))


def _select_places(samples: Samples, picked: np.ndarray) -> Samples:
    """Select places by their flat indices `picked`. The result has them along one dimension, as scattered points."""
    dims = samples.layout.without_time.dims
    cells = np.unravel_index(picked, [samples.values[0].sizes[dim] for dim in dims])
    selection = _isel(samples, {dim: xr.Variable(_PLACE_DIM, index) for dim, index in zip(dims, cells, strict=True)})
    layout = dataclasses.replace(samples.layout, dims=(*samples.layout.time_dims, _PLACE_DIM), rectilinear=False)
    return dataclasses.replace(selection, layout=layout)


def _isel(samples: Samples, indexers: Mapping[Hashable, np.ndarray | xr.Variable]) -> Samples:
    """Apply `isel` to all the variables of the samples."""
    inputs: dict[str, Any] = {
        name: tuple(variable.isel(indexers, missing_dims="ignore") for variable in getattr(samples, name))
        for name in ("fields", "values", "noise", "covariates", "means")
    }
    return dataclasses.replace(samples, source=inputs["fields"][0], **inputs)
