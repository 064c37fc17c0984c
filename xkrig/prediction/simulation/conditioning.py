"""Stage 5 of a simulation: a field drawn from the model, plus the kriging of what the samples differ from it.

All the realizations of a slice share one set of weights.
"""

import dataclasses
import functools

import numpy as np
import xarray as xr

from xkrig.data.inputs.samples import Samples, even_chunks
from xkrig.data.inputs.targets import Places
from xkrig.data.outputs.fields import Fields
from xkrig.models.random_functions import RandomFunction, standard_normal
from xkrig.prediction.apply.graph import lazy_fields
from xkrig.prediction.apply.plan import Plan
from xkrig.prediction.options import REALIZATION
from xkrig.prediction.read.chunking import align_chunks, flat_index_terms
from xkrig.prediction.read.jobs import Job
from xkrig.prediction.simulation.fields import lazy_realizations, slice_keys
from xkrig.prediction.solvers.kriging import Kriging
from xkrig.seeds import derive_keys

_SITES_IN_A_CHUNK = 2**16
_ROUND_OFF = 1e-13  # of a variance at a sample, over the sill


def conditioned(plan: Plan[Kriging], job: Job) -> list[Fields]:
    """The evaluator of a simulation: the realizations of each variable.

    Under a transform, limits or a local variance, it gives the kriged fields and the simulated errors instead, of
    which the transform `Realizations` makes them.
    """
    method, samples, numbers = plan.method, job.samples, job.options.realization_numbers
    space, terms = samples.layout.space, method.terms
    # Reading the sites would compute dask-backed coordinates, and only anisotropy on the globe needs them.
    frame = samples.without_time.outline_sites.local_axes if terms.needs_north(space) else space.default_frame
    signal = method.signal_terms
    keys = slice_keys(samples, job.options.seed, *samples.names)

    # A filtered nugget of one variable is noise, of which each repeat has its own.
    observed, more_noise = (signal, terms.sills[-1, 0, 0]) if method.keeps_duplicates else (terms, 0.0)
    residuals = _residuals(RandomFunction.from_terms(observed, space, frame), more_noise, keys, job)
    plain = dataclasses.replace(
        plan, method=dataclasses.replace(method, variance=False), fields=("",), certain_at=(), local_variance=False
    )
    kriged = [own[""] for own in lazy_fields(plain, dataclasses.replace(job, samples=residuals))]
    function = RandomFunction.from_terms(signal, space, frame)
    draws = lazy_realizations(function, space, job.target, numbers, keys, job.target.chunks, kriged)
    if not (plan.marginal or plan.local_variance):
        return [{"": own} for own in draws]
    (fields,) = lazy_fields(dataclasses.replace(plan, fields=(*plan.fields, "model_variance")), job)
    variance = fields["model_variance"].where(fields["model_variance"] > _ROUND_OFF * terms.sills.sum(), 0)
    return [fields | {"error": draws[0] - fields[""], "model_variance": variance}]


def _residuals(function: RandomFunction, more_noise: float, keys: xr.Variable, job: Job) -> Samples:
    """The job's samples, less realizations of `function` with their noise."""
    samples, numbers = job.samples, job.options.realization_numbers
    sizes = {dim: samples.values[0].sizes[dim] for dim in samples.layout.dims}
    chunks = job.target.chunks | {dim: (size,) for dim, size in sizes.items()}
    for dim, size in list(sizes.items())[:1]:
        chunks[dim] = even_chunks(size, _SITES_IN_A_CHUNK * size // samples.site_count)
    places = Places(samples.fields[0], samples.layout)
    truths = lazy_realizations(function, samples.layout.space, places, numbers, keys, chunks)
    values = []
    for position, (truth, given, noise) in enumerate(zip(truths, samples.values, samples.noise, strict=True)):
        if samples.has_noise or more_noise:
            inputs = (noise + more_noise, xr.Variable(REALIZATION, np.array(numbers)), keys, *flat_index_terms(sizes))
            task = functools.partial(_with_noise, position)
            truth = xr.apply_ufunc(
                task, truth, *(align_chunks(own, chunks) for own in inputs), dask="parallelized", output_dtypes=[float]
            )
        # A sample with no place keeps its value, so that stage 4 tells of it.
        values.append((align_chunks(given, chunks) - truth.fillna(0)).transpose(*truth.dims))
    drawn = dataclasses.replace(samples, carried_dims=(REALIZATION, *samples.carried_dims), values=tuple(values))

    def spread(variable: xr.Variable) -> xr.Variable:
        by_slice = set(variable.dims) & set(samples.carried_dims)
        return drawn.broadcast_input(align_chunks(variable, chunks)) if by_slice else variable

    return dataclasses.replace(
        drawn, noise=tuple(map(spread, samples.noise)), covariates=tuple(map(spread, samples.covariates))
    )


def _with_noise(
    position: int, truth: np.ndarray, noise: np.ndarray, numbers: np.ndarray, keys: np.ndarray, *indices: np.ndarray
) -> np.ndarray:
    """Keyed by the sample and not by its place, since repeats have errors of their own."""
    streams = derive_keys(derive_keys(keys, -1 - position), numbers)
    deviations = np.sqrt(np.where((noise > 0) & (noise < np.inf), noise, 0))  # Stage 4 tells of the faulty ones.
    return truth + deviations * standard_normal(derive_keys(streams, sum(indices)))
