"""The transform of stage 2 that makes the values Gaussian, and gives back their whole predictive distribution."""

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
from xkrig.prediction.read.chunking import on_chunks
from xkrig.prediction.read.jobs import Job
from xkrig.variography.marginals import as_latent

_EXPLOSIVE_POWER = 0.2  # Below it, the mean grows almost exponentially with the latent variance.
_WIDEST = (2.5, 10.0)  # The bounds of the greatest latent deviation, in units of the logarithm.
_ROUND_OFF = 1e-7  # of a latent deviation at a sample, over the range of the latent values


@dataclasses.dataclass(frozen=True)
class Distribution:
    """The `Transform` to the latent values of the marginal, which may be the values themselves."""

    marginal: Marginal

    def forward(self, job: Job) -> Job:
        return dataclasses.replace(job, samples=as_latent(job.samples, self.marginal)).with_variance()

    def back(self, fields: list[Fields], job: Job) -> list[Fields]:
        (own,) = fields
        mean, variance, held = _by_cell(
            functools.partial(guarded, self.marginal),
            [own[""], own["variance"], *self._extremes(own, job)],
            [float, float, bool],
        )
        own = own | {"latent": mean, "latent_variance": variance}
        if self.marginal:
            own[""], own["variance"] = of_distribution(Predictive.moments, self.marginal, mean, variance, outputs=2)
        if "flag" in own:
            own["flag"] = own["flag"].where(~held | (own["flag"] != flags.OK), flags.EXTRAPOLATED).astype(np.int8)
        return [own | level_fields(self.marginal, mean, variance, job.levels)]

    def _extremes(self, fields: Fields, job: Job) -> list[xr.Variable]:
        """The latent extremes of each slice. With time they are those of each window, which stage 5 has noted."""
        if "least" in fields:
            return [fields["least"], fields["greatest"]]
        values, spatial = job.samples.values[0], job.samples.layout.dims
        if (
            job.samples.is_large_lazy_raster and values.chunks
        ):  # Shared chunks would all wait in memory for the extremes.
            values = values.copy(data=clone(values.data, seed=0))
        ends = values.fillna(np.inf).min(spatial, skipna=False), values.fillna(-np.inf).max(spatial, skipna=False)
        latent = functools.partial(_latent, self.marginal)
        return [_by_cell(latent, [on_chunks(end, job.target.chunks)], [float])[0] for end in ends]


def level_fields(marginal: Marginal, mean: xr.Variable, variance: xr.Variable, levels: dict[str, np.ndarray]) -> Fields:
    """The quantiles and probabilities of exceedance that are asked for, from the latent mean and variance."""
    fields = {}
    for suffix, method in (("quantile", Predictive.quantile), ("exceedance", Predictive.exceedance)):
        if (dim := FIELDS[suffix].dimension) in levels:
            along = xr.Variable(dim, levels[dim]).chunk(1)
            fields[suffix] = of_distribution(method, marginal, mean, variance, along)[0].transpose(dim, ...)
    return fields


def of_distribution(
    function: Callable[..., object],
    marginal: Marginal,
    mean: xr.Variable,
    variance: xr.Variable,
    *more: xr.Variable,
    outputs: int = 1,
) -> tuple[xr.Variable, ...]:
    """A function of each cell's `Predictive`, and of `more` values, lazily."""
    return _by_cell(functools.partial(_applied, function, marginal), [mean, variance, *more], [float] * outputs)


def _applied(
    function: Callable[..., object], marginal: Marginal, mean: np.ndarray, variance: np.ndarray, *more: np.ndarray
) -> object:
    return function(Predictive(marginal, mean, np.sqrt(variance)), *more)


def _by_cell(function: Callable[..., object], inputs: list[xr.Variable], types: list[type]) -> tuple[xr.Variable, ...]:
    found = xr.apply_ufunc(
        function, *inputs, output_core_dims=[()] * len(types), dask="parallelized", output_dtypes=types
    )
    return found if len(types) > 1 else (found,)


def _latent(marginal: Marginal, values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # An empty or faulty slice.
        return marginal.forward(values)


def guarded(
    marginal: Marginal, mean: np.ndarray, variance: np.ndarray, least: np.ndarray, top: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The latent mean and variance without round-off at the samples, held where they explode; and where that is.

    `least` and `top` are the extremes of the latent values.
    """
    with np.errstate(invalid="ignore"):  # An empty or faulty slice.
        width = top - least
        variance = np.where(variance <= (_ROUND_OFF * width) ** 2, 0, variance)
        for value in (0.0, *filter(np.isfinite, marginal.latent_ends)):
            mean = np.where((variance == 0) & (abs(mean - value) <= 1e-9 * (width + abs(value))), value, mean)
        transform = marginal.transform
        power = transform.power if isinstance(transform, BoxCox) else None
        if power is None or power >= _EXPLOSIVE_POWER or marginal.limits[1] is not None:
            return mean, variance, np.zeros(mean.shape, bool)
        room = np.clip(width / 2, *(bound * np.maximum(1 + power * top, 1) for bound in _WIDEST))
        held = (variance > room**2) | (mean > top + 2 * room)
    if held.any():
        warn(
            f"Some targets are so far from the samples that their mean would explode under {transform!r}. Their spread "
            'is held back, and diagnostics=True flags them. Mask them, give an upper limit, or use "normal_score".'
        )
    return np.minimum(mean, top + 2 * room), np.minimum(variance, room**2), held
