"""Changes of the samples' values that are undone on the result. They compose: each wraps those that follow it."""

import dataclasses
import functools
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from xkrig.data.inputs.samples import Samples
from xkrig.data.outputs.fields import FIELDS, Fields, blank_unavailable
from xkrig.errors import format_count, warn
from xkrig.models.marginal import Limits, Marginal
from xkrig.multivariate.transform import MafTransform
from xkrig.prediction.apply.distribution import Distribution, level_fields
from xkrig.prediction.apply.realizations import Anamorphosis, Realizations
from xkrig.prediction.predictor import MafModel, Predictor
from xkrig.prediction.read.chunking import align_chunks
from xkrig.prediction.read.jobs import Job


class Transform(Protocol):
    """A change of the values before they are predicted, with its way back."""

    def forward(self, job: Job) -> Job:
        """The job of the changed values."""

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        """The fields of each variable of the unchanged `job`, from those of the changed one; lazily, cell by cell."""


class TransformedJob(NamedTuple):
    """A job after all its transforms."""

    job: Job
    steps: list[tuple[Transform, Job]]  # Each transform, with the job that it changed.

    def back(self, fields: list[Fields]) -> list[Fields]:
        """Undo every transform on the fields of each variable, the last one first."""
        for transform, job in reversed(self.steps):
            fields = transform.back(fields, job)
        return fields


def transform_job(predictor: Predictor, job: Job) -> TransformedJob:
    """Put a job through the transforms that its predictor and its output need."""
    options, marginal = job.options, predictor.marginal
    transforms: list[Transform] = []
    if options.keep_observed:
        transforms.append(KeepObserved(marginal.limits))
    if any(predictor.joint_marginals):
        transforms.append(Anamorphosis(predictor.joint_marginals))
    if isinstance(predictor.model, MafModel):
        transforms.append(Factors(predictor.model))
    if options.realization_numbers and (marginal or predictor.local_variance):
        transforms.append(Realizations(marginal))
    if marginal or options.levels:
        transforms.append(Distribution(marginal))
    if predictor.known_mean:
        transforms.append(KnownMean())
    steps = []
    for transform in transforms:
        steps.append((transform, job))
        job = transform.forward(job)
    return TransformedJob(job, steps)


@dataclasses.dataclass(frozen=True)
class KeepObserved:
    """For samples that are their own target: predicts only the gaps, and puts the observed cells back as they were."""

    limits: Limits

    def forward(self, job: Job) -> Job:
        gaps, mask = _gaps(job.samples), job.target.mask
        target = dataclasses.replace(job.target, mask=gaps if mask is None else gaps & mask)
        return dataclasses.replace(job, target=target)

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        (predicted,), samples, chunks = fields, job.samples, job.target.chunks
        gaps, values = align_chunks(_gaps(samples), chunks), align_chunks(samples.values[0], chunks)
        observed: dict[object, xr.Variable] = {"value": values, "noise": samples.noise[0]}
        merged = dict(predicted)
        for suffix, field in predicted.items():
            if (at_sample := FIELDS[suffix].at_sample) is not None:
                merged[suffix] = field.where(gaps, observed.get(at_sample, at_sample)).astype(field.dtype)
        # An observed cell is its value, give or take its noise.
        noise = align_chunks(samples.noise[0], chunks)
        for suffix, field in level_fields(Marginal(limits=self.limits), values, noise, job.levels).items():
            merged[suffix] = predicted[suffix].where(gaps, field)
        return [merged]


def _gaps(samples: Samples) -> xr.Variable:
    """Where one variable has no sound value. A faulty one, in dask-backed samples, gets its slice's flag."""
    values, noise = samples.values[0], samples.noise[0]
    return ~(abs(values) < np.inf) | (noise < 0) | (noise == np.inf)


@dataclasses.dataclass(frozen=True)
class Factors:
    """Turns several variables into their MAF factors, and the kept factors back into the variables."""

    model: MafModel

    def forward(self, job: Job) -> Job:
        transform, target = self.model.transform, job.target
        if target.means:
            target = dataclasses.replace(target, means=tuple(transform.forward(target.means)))
        return Job(factor_samples(transform, job.samples), target, job.options)

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        by_factor = dict(zip(self.model.transform.factors, fields, strict=True))
        return self.model.transform.inverse({name: by_factor[name] for name in self.model.kept})


def factor_samples(transform: MafTransform, samples: Samples) -> Samples:
    """The samples of the MAF factors, with any known means turned into theirs."""
    fields = tuple(samples.fields[0].rename(name) for name in transform.factors)
    means = tuple(transform.forward(samples.means)) if samples.means else ()
    return dataclasses.replace(samples, fields=fields, values=tuple(transform.forward(samples.values)), means=means)


class KnownMean:
    """Takes the known means from the values, which leaves simple kriging about 0, and adds them at the targets."""

    def forward(self, job: Job) -> Job:
        samples, residuals = job.samples, []
        for name, values, mean in zip(samples.names, samples.values, samples.means, strict=True):
            subtract = functools.partial(_subtract_mean, name, values.chunks is not None or mean.chunks is not None)
            residual = xr.apply_ufunc(subtract, values, mean, dask="parallelized", output_dtypes=[float])
            residuals.append(residual.transpose(*samples.dims))
        return dataclasses.replace(job, samples=dataclasses.replace(samples, values=tuple(residuals)))

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        means = (align_chunks(mean, job.target.chunks) for mean in job.target.means)
        return [_add_mean(residual, mean) for residual, mean in zip(fields, means, strict=True)]


def _subtract_mean(name: str, in_task: bool, values: np.ndarray, mean: np.ndarray) -> np.ndarray:
    if lost := np.count_nonzero(np.isnan(mean) & ~np.isnan(values)):
        warn(
            f"The mean is missing at {format_count(lost, in_task)} sample(s) of {name!r}, which are left out. "
            "Is the raster large enough?"
        )
    return values - mean


def _add_mean(fields: Fields, mean: xr.Variable) -> Fields:
    """The fields with the mean added to those in the values' unit, and blank where the mean is missing."""
    restored = {suffix: field + mean if FIELDS[suffix].units == "value" else field for suffix, field in fields.items()}
    return blank_unavailable(restored, mean.notnull()) if mean.ndim else restored
