"""The outermost transform of a simulation: it turns each cell's distribution into realizations."""

import dataclasses

import numpy as np
import xarray as xr

from xkrig.data.outputs.fields import Fields
from xkrig.models.marginal import Marginal
from xkrig.prediction.stages.options import Options
from xkrig.prediction.stages.read import Job


class Draws:
    """The `Transform` that adds simulated kriging errors to the latent estimates, at the size of their variance."""

    def forward(self, job: Job) -> Job:
        return dataclasses.replace(job, options=dataclasses.replace(job.options, variance=True))

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        return [{"": values_of(job.options.marginal, _latent_draws(own))} for own in fields]


def rescales(options: Options) -> bool:
    """Whether this is a simulation whose errors have another size or shape than the model's."""
    return bool(options.numbers and (options.marginal or options.local_variance))


def values_of(marginal: Marginal, latent: xr.Variable) -> xr.Variable:
    """Realizations in the data's units."""
    return xr.apply_ufunc(marginal.inverse, latent, dask="parallelized", output_dtypes=[float]) if marginal else latent


def _latent_draws(fields: Fields) -> xr.Variable:
    mean, variance = fields.get("latent", fields[""]), fields.get("latent_variance", fields["variance"])
    inputs = fields["error"], fields["error_variance"], mean, variance
    return xr.apply_ufunc(_drawn, *inputs, dask="parallelized", output_dtypes=[float])


def _drawn(errors: np.ndarray, own_variance: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The two variances differ by the local variance, and by the guards of a transform."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return mean + errors * np.where(own_variance > 0, np.sqrt(variance / own_variance), 0)
