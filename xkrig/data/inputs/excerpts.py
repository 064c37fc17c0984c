"""A bounded part of a huge raster, or of a record in space and time, which still has neighbours at every scale."""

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

_FEWEST_STEPS, _MOST_RUNS, _CENTRES = 32, 6, 12
_PICKED = "xkrig_place"
_REGION, _REGIONS, _FROM_A_REGION = 512, 6, 4000  # cells along a side; regions along a side of the raster; cells
_LOADED = 2**22  # values


def excerpt(samples: Samples, most: int) -> Samples:
    """About `most` sites, in memory: some runs of steps, at some of the places. Samples with no time stay whole."""
    if samples.layout.time is None or samples.size <= most:
        return samples
    places = samples.apart.size
    if len(samples.layout.steps) == 1 and samples.coordinates[-1].size == samples.size // places:
        samples = _some_steps(samples, max(most // places, _FEWEST_STEPS))
    if samples.size > most:
        samples = _some_places(samples, max(most * places // samples.size, 1))
    return _loaded(samples)


def raster_excerpt(samples: Samples) -> Samples:
    """Of a huge raster, cells from a few regions, whatever its chunks. Other samples stay whole."""
    if not samples.is_raster or samples.size <= HUGE_RASTER:
        return samples
    shape, random = samples.values[0].shape[-2:], np.random.default_rng(SEED)
    strata = (np.array_split(np.arange(0, size, _REGION), min(_REGIONS, -(-size // _REGION))) for size in shape)
    corners = [(random.choice(rows), random.choice(columns)) for rows, columns in itertools.product(*strata)]
    some = _in_regions(samples, corners, [np.ones(_box(samples, own).shape[-2:], bool) for own in corners])
    if some.values[0].chunks is None and some.values[0].notnull().any(some.carried).mean() > 0.25:
        return some
    # Mostly empty, or too many slices to tell: look where the values are.
    filled = dataclasses.replace(samples, values=(samples.values[0].notnull().any(samples.carried),))
    counts = filled.values[0].coarsen(dict.fromkeys(samples.layout.dims, _REGION), "sum", boundary="pad").values
    if not (rich := np.argwhere(counts)).size:
        return some
    chosen = np.argsort(random.random(len(rich)) / counts[*rich.T])[: _REGIONS**2]
    corners = [(row, column) for row, column in _REGION * rich[np.sort(chosen)]]
    return _in_regions(samples, corners, dask.compute(*(_box(filled, own).data for own in corners)))


def _box(samples: Samples, corner: tuple[int, int]) -> xr.Variable:
    return samples.values[0][..., corner[0] : corner[0] + _REGION, corner[1] : corner[1] + _REGION]


def _in_regions(samples: Samples, corners: list[tuple[int, int]], usable: Sequence[np.ndarray]) -> Samples:
    """In each region, all cells near one, and ever fewer farther out, but some everywhere."""
    random, picked = np.random.default_rng(SEED), []
    for (top, left), own in zip(corners, usable, strict=True):
        rows, columns = np.nonzero(own)
        centre = random.integers(rows.size)
        chances = 1 / (1.0 + (rows - rows[centre]) ** 2 + (columns - columns[centre]) ** 2) + 20 / _REGION**2
        keys, count = random.random(rows.size) / chances, min(_FROM_A_REGION, rows.size)
        chosen = np.argpartition(keys, count - 1)[:count]
        picked.append((top + rows[chosen]) * samples.values[0].shape[-1] + left + columns[chosen])
    some = _at_places(samples, np.sort(np.concatenate(picked)))
    some = dataclasses.replace(some, share=some.size / samples.size)
    return _loaded(some) if some.values[0].size <= _LOADED else some


def _loaded(samples: Samples) -> Samples:
    values, noise, covariates = dask.compute(samples.values, samples.noise, samples.covariates)
    return dataclasses.replace(samples, values=values, noise=noise, covariates=covariates)


def _some_steps(samples: Samples, count: int) -> Samples:
    (dim,), values = samples.layout.steps, samples.values[0]
    order, others = (
        np.argsort(samples.coordinates[-1].values.ravel()),
        [own for own in values.dims if own != samples.layout.steps[0]],
    )
    steps = _runs(order, count)
    if (values.isel({dim: steps}).count(others).values > 0).mean() < 0.5:  # Mostly empty: look at all of it.
        filled = order[values.count(others).values[order] > 0]
        steps = _runs(filled, count) if filled.size else steps
    return _taken(samples, {dim: np.sort(steps)})


def _runs(steps: np.ndarray, count: int) -> np.ndarray:
    parts = np.array_split(steps, int(np.clip(min(count, steps.size) // _FEWEST_STEPS, 1, _MOST_RUNS)))
    length = math.ceil(count / len(parts))
    return np.concatenate([part[max(part.size - length, 0) // 2 :][:length] for part in parts])


def _some_places(samples: Samples, count: int) -> Samples:
    """All places near a few centres, and ever fewer farther out, so that each doubling of distance has as many."""
    apart, random = samples.apart, np.random.default_rng(SEED)
    filled = np.flatnonzero(np.ravel(apart.values[0].count(apart.carried).values > 0) & apart.sites.placed)
    points, chances = apart.sites.feet.points[:, filled], np.zeros(filled.size)
    for centre in random.choice(filled.size, min(_CENTRES, filled.size), replace=False):
        ranks = np.argsort(np.argsort(((points - points[:, [centre]]) ** 2).sum(axis=0), kind="stable"))
        chances += 1 / (ranks + 1.0)
    picked = np.sort(filled[np.argsort(random.random(filled.size) / chances)[:count]]) if filled.size else [0]
    return _at_places(samples, np.asarray(picked))


def _at_places(samples: Samples, picked: np.ndarray) -> Samples:
    dims = samples.layout.places.dims
    cells = np.unravel_index(picked, [samples.values[0].sizes[dim] for dim in dims])
    taken = _taken(samples, {dim: xr.Variable(_PICKED, own) for dim, own in zip(dims, cells, strict=True)})
    layout = dataclasses.replace(samples.layout, dims=(*samples.layout.steps, _PICKED), rectilinear=False)
    return dataclasses.replace(taken, layout=layout)


def _taken(samples: Samples, picks: Mapping[Hashable, np.ndarray | xr.Variable]) -> Samples:
    inputs: dict[str, Any] = {
        name: tuple(own.isel(picks, missing_dims="ignore") for own in getattr(samples, name))
        for name in ("fields", "values", "noise", "covariates", "means")
    }
    return dataclasses.replace(samples, source=inputs["fields"][0], **inputs)
