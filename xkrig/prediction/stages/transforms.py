"""Stage 2: changes of the values that are undone on the result."""

import dataclasses
import functools
from typing import Protocol

import numpy as np
import xarray as xr

from xkrig.data.outputs.fields import FIELDS, Fields, blank_unavailable
from xkrig.errors import how_many, warn
from xkrig.prediction.stages.chunking import on_chunks
from xkrig.prediction.stages.distribution import Distribution
from xkrig.prediction.stages.draws import Draws, rescales
from xkrig.prediction.stages.options import Options
from xkrig.prediction.stages.read import Job


class Transform(Protocol):
    """A change of the values before they are predicted."""

    def forward(self, job: Job) -> Job:
        """The job of the changed values."""

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        """The fields of each variable of `job`, from those of the changed values. Lazy, and cell by cell."""


class KnownMean:
    """Takes the given means from the values, which leaves simple kriging with a mean of 0."""

    def forward(self, job: Job) -> Job:
        samples, values = job.samples, []
        for name, own, mean in zip(samples.names, samples.values, samples.means, strict=True):
            subtract = functools.partial(_less_mean, name, own.chunks is not None or mean.chunks is not None)
            residual = xr.apply_ufunc(subtract, own, mean, dask="parallelized", output_dtypes=[float])
            values.append(residual.transpose(*samples.dims))
        return dataclasses.replace(job, samples=dataclasses.replace(samples, values=tuple(values)))

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        target = job.target
        return [_with_mean(own, on_chunks(mean, target.chunks)) for own, mean in zip(fields, target.means, strict=True)]


def transforms_of(options: Options) -> list[Transform]:
    """The transforms that a call asks for, in the order of their way forward."""
    distribution: list[Transform] = [Distribution(options.marginal)] if options.marginal or options.levels else []
    return [Draws()] * rescales(options) + distribution + [KnownMean()] * options.known_mean


def _less_mean(name: str, lazy: bool, values: np.ndarray, mean: np.ndarray) -> np.ndarray:
    if lost := np.count_nonzero(np.isnan(mean) & ~np.isnan(values)):
        warn(
            f"The mean is missing at {how_many(lost, lazy)} sample(s) of {name!r}, which are left out. "
            "Is the raster large enough?"
        )
    return values - mean


def _with_mean(fields: Fields, mean: xr.Variable) -> Fields:
    restored = {suffix: field + mean if FIELDS[suffix].units == "value" else field for suffix, field in fields.items()}
    return blank_unavailable(restored, mean.notnull()) if mean.ndim else restored
