"""The evaluate step of a simulation: draw a field from the model, and add the kriged residuals of the samples from it.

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

_MAX_CHUNK_SITES = 2**16
_ROUND_OFF = 1e-13  # A kriging variance below this share of the sill counts as 0, as at a sample.


def conditional_realizations(plan: Plan[Kriging], job: Job) -> list[Fields]:
    """The evaluator of a simulation: the realizations of each variable.

    Under a transform, limits or a local variance, it gives the kriged fields and the simulated errors instead.
    The transform `Realizations` then makes the realizations from those.
    """
    method, terms = plan.method, plan.method.terms
    samples, space = job.samples, job.samples.layout.space
    numbers = job.options.realization_numbers
    # Reading the sites would compute dask-backed coordinates, and only anisotropy on the globe needs them.
    frame = samples.without_time.outline_sites.local_axes if terms.needs_north(space) else space.default_frame
    signal = method.signal_terms
    keys = slice_keys(samples, job.options.seed, *samples.names)

    # A filtered nugget of one variable is noise, which is drawn afresh for each duplicate sample.
    sampled_terms, nugget_noise = (signal, terms.sills[-1, 0, 0]) if method.keeps_duplicates else (terms, 0.0)
    residuals = _residuals(RandomFunction.from_terms(sampled_terms, space, frame), nugget_noise, keys, job)
    estimate_plan = dataclasses.replace(
        plan, method=dataclasses.replace(method, variance=False), fields=("",), certain_at=(), local_variance=False
    )
    kriged = [output[""] for output in lazy_fields(estimate_plan, dataclasses.replace(job, samples=residuals))]
    function = RandomFunction.from_terms(signal, space, frame)
    draws = lazy_realizations(function, space, job.target, numbers, keys, job.target.chunks, kriged)
    if not (plan.marginal or plan.local_variance):
        return [{"": draw} for draw in draws]
    (fields,) = lazy_fields(dataclasses.replace(plan, fields=(*plan.fields, "model_variance")), job)
    variance = fields["model_variance"].where(fields["model_variance"] > _ROUND_OFF * terms.sills.sum(), 0)
    return [fields | {"error": draws[0] - fields[""], "model_variance": variance}]


def _residuals(function: RandomFunction, nugget_noise: float, keys: xr.Variable, job: Job) -> Samples:
    """The job's samples less noisy realizations of `function` at their sites, with realizations as further slices."""
    samples, numbers = job.samples, job.options.realization_numbers
    sizes = {dim: samples.values[0].sizes[dim] for dim in samples.layout.dims}
    chunks = job.target.chunks | {dim: (size,) for dim, size in sizes.items()}
    for dim, size in list(sizes.items())[:1]:
        chunks[dim] = even_chunks(size, _MAX_CHUNK_SITES * size // samples.site_count)
    places = Places(samples.fields[0], samples.layout)
    draws = lazy_realizations(function, samples.layout.space, places, numbers, keys, chunks)
    values = []
    for position, (draw, observed, noise) in enumerate(zip(draws, samples.values, samples.noise, strict=True)):
        if samples.has_noise or nugget_noise:
            inputs = (noise + nugget_noise, xr.Variable(REALIZATION, np.array(numbers)), keys, *flat_index_terms(sizes))
            task = functools.partial(_with_noise, position)
            draw = xr.apply_ufunc(
                task,
                draw,
                *(align_chunks(variable, chunks) for variable in inputs),
                dask="parallelized",
                output_dtypes=[float],
            )
        # A sample with no place keeps its value, so that the prepare step reports it.
        values.append((align_chunks(observed, chunks) - draw.fillna(0)).transpose(*draw.dims))
    residuals = dataclasses.replace(samples, carried_dims=(REALIZATION, *samples.carried_dims), values=tuple(values))

    def broadcast(variable: xr.Variable) -> xr.Variable:
        varies_by_slice = set(variable.dims) & set(samples.carried_dims)
        return residuals.broadcast_input(align_chunks(variable, chunks)) if varies_by_slice else variable

    return dataclasses.replace(
        residuals, noise=tuple(map(broadcast, samples.noise)), covariates=tuple(map(broadcast, samples.covariates))
    )


def _with_noise(
    variable_index: int,
    draw: np.ndarray,
    noise: np.ndarray,
    numbers: np.ndarray,
    keys: np.ndarray,
    *indices: np.ndarray,
) -> np.ndarray:
    """Add measurement noise to a draw. It is keyed by the sample's index, since duplicates have independent errors."""
    streams = derive_keys(derive_keys(keys, -1 - variable_index), numbers)
    deviations = np.sqrt(np.where((noise > 0) & (noise < np.inf), noise, 0))  # The prepare step reports faulty ones.
    return draw + deviations * standard_normal(derive_keys(streams, sum(indices)))
