"""The transforms of a simulation, which turn Gaussian draws into realizations in the data's units."""

import dataclasses

import numpy as np
import xarray as xr

from xkrig.data.outputs.fields import Fields
from xkrig.models.marginal import Marginal
from xkrig.prediction.read.jobs import Job
from xkrig.variography.marginals import to_latent


@dataclasses.dataclass(frozen=True)
class Anamorphosis:
    """Makes each of several variables Gaussian by its own marginal, and turns its realizations back."""

    marginals: tuple[Marginal, ...]

    def forward(self, job: Job) -> Job:
        return dataclasses.replace(job, samples=to_latent(job.samples, *self.marginals))

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        pairs = zip(self.marginals, fields, strict=True)
        return [{"": _in_data_units(marginal, latent[""])} for marginal, latent in pairs]


@dataclasses.dataclass(frozen=True)
class Realizations:
    """Draws one variable's realizations from each cell's predictive distribution.

    It adds the simulated kriging errors to the latent estimates, scaled to the variance that `predict` gives. That
    differs from the model's by any local variance, and by the guards of a transform.
    """

    marginal: Marginal

    def forward(self, job: Job) -> Job:
        return job.with_variance()

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        (kriged,) = fields
        mean, variance = kriged.get("latent", kriged[""]), kriged.get("latent_variance", kriged["variance"])
        inputs = mean, variance, kriged["error"], kriged["model_variance"]
        latent = xr.apply_ufunc(_add_scaled_errors, *inputs, dask="parallelized", output_dtypes=[float])
        return [{"": _in_data_units(self.marginal, latent.transpose(*kriged["error"].dims))}]


def _in_data_units(marginal: Marginal, latent: xr.Variable) -> xr.Variable:
    return xr.apply_ufunc(marginal.inverse, latent, dask="parallelized", output_dtypes=[float]) if marginal else latent


def _add_scaled_errors(
    mean: np.ndarray, variance: np.ndarray, errors: np.ndarray, model_variance: np.ndarray
) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        return mean + errors * np.where(model_variance > 0, np.sqrt(variance / model_variance), 0)
