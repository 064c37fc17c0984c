"""A bounded look at samples, for the choices that a call makes before it builds its graph."""

import dataclasses
import functools

import dask
import numpy as np

from xkrig.data.inputs.arrays import Arrays, check_numbers
from xkrig.data.inputs.excerpts import excerpt, raster_excerpt
from xkrig.data.inputs.samples import Samples
from xkrig.geometry.sites import Sites

FEWEST_SAMPLES = 10  # to fit a model to
_MOST_SLICES = 400
_WHOLE_VARIOGRAM = 2**23  # cells


def _spread_slices(samples: Samples, most_values: float) -> Arrays:
    """Slices evenly spread over the stack, as many as a fit can use."""
    count = int(min(samples.slices, _MOST_SLICES, max(most_values // samples.size, 3)))

    def spread_over(slices: np.ndarray) -> Arrays:
        picked = slices[np.linspace(0, slices.size - 1, min(count, slices.size)).round().astype(int)]
        return samples.load(None if picked.size == samples.slices else picked)

    arrays = spread_over(np.arange(samples.slices))
    if count < samples.slices and (arrays.usable(samples.sites).sum(axis=2) >= FEWEST_SAMPLES).mean() < 0.25:
        filled = np.ravel(samples.values[0].count(samples.layout.dims).values)  # Mostly empty: look at all of it.
        arrays = spread_over(np.flatnonzero(filled >= min(filled.max(), FEWEST_SAMPLES)))
    check_numbers(arrays, samples.names)
    if not arrays.usable(samples.sites).any():
        samples.check(arrays)
    return arrays


@dataclasses.dataclass(frozen=True)
class Overview:
    """One variable's values, of which only what is asked for is read."""

    samples: Samples
    most: int = 200_000  # values, about

    @functools.cached_property
    def bounded(self) -> Samples:
        """All samples or, of a huge raster, some."""
        return raster_excerpt(self.samples)

    @property
    def for_variograms(self) -> Samples:
        """All samples, unless they are a dask-backed raster that is too large to read whole."""
        return self.bounded if self.samples.lazy and self.samples.size > _WHOLE_VARIOGRAM else self.samples

    @functools.cached_property
    def excerpt(self) -> Samples:
        """Those or, of a long record in time, some."""
        return excerpt(self.bounded, self.most)

    @property
    def sites(self) -> Sites:
        """Their sites."""
        return self.excerpt.sites

    @functools.cached_property
    def arrays(self) -> Arrays:
        """Some of the slices, at those sites."""
        return _spread_slices(self.excerpt, self.most)

    @functools.cached_property
    def values(self) -> np.ndarray:
        """Their usable values, in order of size."""
        return np.sort(self.arrays.values[self.arrays.usable(self.sites)])

    @functools.cached_property
    def extremes(self) -> np.ndarray:
        """The least and the greatest value of all slices. This reads a dask-backed stack once."""
        values = self.samples.values[0].data
        finite = np.isfinite(values)
        return np.array(dask.compute(np.where(finite, values, np.inf).min(), np.where(finite, values, -np.inf).max()))
