"""A bounded part of a record in space and time, which still has neighbours at every scale of both."""

import dataclasses
import math
from collections.abc import Hashable, Mapping
from typing import Any

import dask
import numpy as np
import xarray as xr

from xkrig.data.inputs.samples import Samples
from xkrig.seeds import SEED

_FEWEST_STEPS, _MOST_RUNS, _CENTRES = 32, 6, 12
_PICKED = "xkrig_place"


def excerpt(samples: Samples, most: int) -> Samples:
    """About `most` sites, in memory: some runs of steps, at some of the places. Samples with no time stay whole."""
    if samples.layout.time is None or samples.size <= most:
        return samples
    places = samples.apart.size
    if len(samples.layout.steps) == 1 and samples.coordinates[-1].size == samples.size // places:
        samples = _some_steps(samples, max(most // places, _FEWEST_STEPS))
    if samples.size > most:
        samples = _some_places(samples, max(most * places // samples.size, 1))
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
    dims = apart.layout.dims
    cells = np.unravel_index(picked, [apart.values[0].sizes[dim] for dim in dims])
    taken = _taken(samples, {dim: xr.Variable(_PICKED, own) for dim, own in zip(dims, cells, strict=True)})
    layout = dataclasses.replace(samples.layout, dims=(*samples.layout.steps, _PICKED), rectilinear=False)
    return dataclasses.replace(taken, layout=layout)


def _taken(samples: Samples, picks: Mapping[Hashable, np.ndarray | xr.Variable]) -> Samples:
    inputs: dict[str, Any] = {
        name: tuple(own.isel(picks, missing_dims="ignore") for own in getattr(samples, name))
        for name in ("fields", "values", "noise", "covariates", "means")
    }
    return dataclasses.replace(samples, source=inputs["fields"][0], **inputs)
