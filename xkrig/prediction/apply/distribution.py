"""The transform that makes one variable Gaussian, and turns kriging's mean and variance into its distribution."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import xarray as xr
from dask.graph_manipulation import clone

from xkrig.data.outputs.fields import FIELDS, Fields
from xkrig.errors import warn
from xkrig.kernels import flags
from xkrig.models.marginal import Marginal
from xkrig.models.predictive import Predictive
from xkrig.models.transforms import BoxCox
from xkrig.prediction.read.chunking import align_chunks
from xkrig.prediction.read.jobs import Job
from xkrig.variography.marginals import to_latent

_EXPLOSIVE_POWER = 0.2  # Below this Box-Cox power, the mean grows almost exponentially with the latent variance.
_MAX_DEVIATION = (2.5, 10.0)  # The cap on a latent standard deviation lies between these, in units of the logarithm.
_ROUND_OFF = 1e-7  # A latent standard deviation below this share of the latent values' range counts as 0.


@dataclasses.dataclass(frozen=True)
class Distribution:
    """Kriges the latent values of a marginal, and gives back the mean, variance, quantiles and exceedances of the data.

    With no transform or limits, the latent values are the data themselves.
    """

    marginal: Marginal

    def forward(self, job: Job) -> Job:
        return dataclasses.replace(job, samples=to_latent(job.samples, self.marginal)).with_variance()

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        (kriged,) = fields
        mean, variance, capped = _map_cells(
            functools.partial(guard_latent, self.marginal),
            [kriged[""], kriged["variance"], *self._latent_extremes(kriged, job)],
            [float, float, bool],
        )
        kriged = kriged | {"latent": mean, "latent_variance": variance}
        if self.marginal:
            kriged[""], kriged["variance"] = map_predictive(
                Predictive.moments, self.marginal, mean, variance, outputs=2
            )
        if "flag" in kriged:
            kriged["flag"] = (
                kriged["flag"].where(~capped | (kriged["flag"] != flags.OK), flags.EXTRAPOLATED).astype(np.int8)
            )
        return [kriged | level_fields(self.marginal, mean, variance, job.levels)]

    def _latent_extremes(self, fields: Fields, job: Job) -> list[xr.Variable]:
        """The least and the greatest latent value of each slice. With time, tasks have noted those of each window."""
        if "least" in fields:
            return [fields["least"], fields["greatest"]]
        values, spatial = job.samples.values[0], job.samples.layout.dims
        # The raster is read a second time for this, since shared chunks would all wait in memory for the extremes.
        if job.samples.is_large_lazy_raster and values.chunks:
            values = values.copy(data=clone(values.data, seed=0))
        ends = values.fillna(np.inf).min(spatial, skipna=False), values.fillna(-np.inf).max(spatial, skipna=False)
        latent = functools.partial(_to_latent, self.marginal)
        return [_map_cells(latent, [align_chunks(end, job.target.chunks)], [float])[0] for end in ends]


def level_fields(marginal: Marginal, mean: xr.Variable, variance: xr.Variable, levels: dict[str, np.ndarray]) -> Fields:
    """The quantiles and probabilities of exceedance that are asked for, from the latent mean and variance."""
    fields = {}
    for suffix, method in (("quantile", Predictive.quantile), ("exceedance", Predictive.exceedance)):
        if (dim := FIELDS[suffix].dimension) in levels:
            along = xr.Variable(dim, levels[dim]).chunk(1)
            fields[suffix] = map_predictive(method, marginal, mean, variance, along)[0].transpose(dim, ...)
    return fields


def map_predictive(
    function: Callable[..., object],
    marginal: Marginal,
    mean: xr.Variable,
    variance: xr.Variable,
    *arguments: xr.Variable,
    outputs: int = 1,
) -> tuple[xr.Variable, ...]:
    """Lazily call `function` with the `Predictive` of each cell's latent mean and variance, and further `arguments`."""
    return _map_cells(
        functools.partial(_call_with_predictive, function, marginal), [mean, variance, *arguments], [float] * outputs
    )


def _call_with_predictive(
    function: Callable[..., object], marginal: Marginal, mean: np.ndarray, variance: np.ndarray, *arguments: np.ndarray
) -> object:
    return function(Predictive(marginal, mean, np.sqrt(variance)), *arguments)


def _map_cells(
    function: Callable[..., object], inputs: list[xr.Variable], types: list[type]
) -> tuple[xr.Variable, ...]:
    """Lazily apply a function that works cell by cell, and has one output of each of these `types`."""
    results = xr.apply_ufunc(
        function, *inputs, output_core_dims=[()] * len(types), dask="parallelized", output_dtypes=types
    )
    return results if len(types) > 1 else (results,)


def _to_latent(marginal: Marginal, values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # An empty or faulty slice.
        return marginal.forward(values)


def guard_latent(
    marginal: Marginal, mean: np.ndarray, variance: np.ndarray, least: np.ndarray, greatest: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Clean a latent mean and variance of round-off at the samples, and cap them where the data's mean would explode.

    `least` and `greatest` are the extremes of the latent samples. Returns both, and a mask of the capped cells.
    """
    with np.errstate(invalid="ignore"):  # An empty or faulty slice.
        width = greatest - least
        variance = np.where(variance <= (_ROUND_OFF * width) ** 2, 0, variance)
        for value in (0.0, *filter(np.isfinite, marginal.latent_ends)):
            mean = np.where((variance == 0) & (abs(mean - value) <= 1e-9 * (width + abs(value))), value, mean)
        transform = marginal.transform
        power = transform.power if isinstance(transform, BoxCox) else None
        if power is None or power >= _EXPLOSIVE_POWER or marginal.limits[1] is not None:
            return mean, variance, np.zeros(mean.shape, bool)
        max_deviation = np.clip(width / 2, *(bound * np.maximum(1 + power * greatest, 1) for bound in _MAX_DEVIATION))
        capped = (variance > max_deviation**2) | (mean > greatest + 2 * max_deviation)
    if capped.any():
        warn(
            f"Some targets are so far from the samples that their mean would explode under {transform!r}. Their spread "
            'is held back, and diagnostics=True flags them. Mask them, give an upper limit, or use "normal_score".'
        )
    return np.minimum(mean, greatest + 2 * max_deviation), np.minimum(variance, max_deviation**2), capped
