"""Stage 6: lazy changes of the fields, cell by cell."""

from collections.abc import Sequence

import xarray as xr

from xkrig.data.outputs.fields import FIELDS, Fields
from xkrig.models.marginal import Marginal
from xkrig.prediction.stages.chunking import on_chunks
from xkrig.prediction.stages.distribution import level_fields
from xkrig.prediction.stages.read import Job, observed_cells
from xkrig.prediction.stages.transforms import Transform


def finish(fields: list[Fields], steps: Sequence[tuple[Transform, Job]], job: Job) -> list[Fields]:
    """The fields of each of the job's variables. `steps` are the transforms, each with the job that it changed."""
    for transform, before in reversed(steps):
        fields = transform.back(fields, before)
    if not job.options.variance:
        fields = [{suffix: own[suffix] for suffix in own if not FIELDS[suffix].is_variance} for own in fields]
    return [_with_observed(fields[0], job)] if job.target.keeps_samples else fields


def _with_observed(fields: Fields, job: Job) -> Fields:
    samples, chunks = job.samples, job.target.chunks
    gaps = ~on_chunks(observed_cells(samples), chunks)
    given: dict[object, xr.Variable] = {"value": on_chunks(samples.values[0], chunks), "noise": samples.noise[0]}
    kept = {}
    for suffix, field in fields.items():
        at_sample = FIELDS[suffix].at_sample
        if at_sample is not None:
            kept[suffix] = field.where(gaps, given.get(at_sample, at_sample)).astype(field.dtype)
    # An observed cell is its value, give or take its noise.
    observed = Marginal(limits=job.options.marginal.limits), given["value"], on_chunks(given["noise"], chunks)
    for suffix, field in level_fields(*observed, job.levels).items():
        kept[suffix] = fields[suffix].where(gaps, field)
    return fields | kept
