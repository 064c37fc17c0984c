"""Stage 2: changes of the values that are undone on the result."""

import dataclasses
from typing import Protocol

import xarray as xr

from xkrig.data.outputs.fields import FIELDS, Fields
from xkrig.errors import warn
from xkrig.prediction.stages.chunking import on_chunks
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
            if mean.chunks is None and own.chunks is None and (lost := int((mean.isnull() & own.notnull()).sum())):
                warn(
                    f"The mean is missing at {lost:,} sample(s) of {name!r}, which are left out. "
                    "Is the raster large enough?"
                )
            values.append((own - mean).transpose(*samples.dims))
        return dataclasses.replace(job, samples=dataclasses.replace(samples, values=tuple(values)))

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        target = job.target
        return [_with_mean(own, on_chunks(mean, target.chunks)) for own, mean in zip(fields, target.means, strict=True)]


def transforms_of(options: Options) -> list[Transform]:
    """The transforms that a call asks for, in the order of their way forward."""
    return [KnownMean()] if options.known_mean else []


def _with_mean(fields: Fields, mean: xr.Variable) -> Fields:
    restored = {suffix: field + mean if FIELDS[suffix].units == "value" else field for suffix, field in fields.items()}
    if mean.ndim and "variance" in fields:
        restored["variance"] = fields["variance"].where(mean.notnull())
    return restored
