"""A subsample of bounded size, for the choices that a call makes before it builds its dask graph."""

import dataclasses
import functools

import dask
import numpy as np

from xkrig.data.inputs.arrays import SampleArrays, check_numbers
from xkrig.data.inputs.excerpts import raster_excerpt, space_time_excerpt
from xkrig.data.inputs.samples import Samples
from xkrig.geometry.sites import Sites

MIN_SAMPLES_TO_FIT = 10  # The fewest samples that a model can be fitted to.
_MAX_SLICES = 400  # The greatest number of slices in a subsample.
_MAX_VARIOGRAM_CELLS = 2**23  # A dask-backed raster with more cells is not read whole for a variogram.


def _load_spread_slices(samples: Samples, max_values: float) -> SampleArrays:
    """Load and check slices that are evenly spread over the stack: about `max_values` values, but 3 slices or more."""
    count = int(min(samples.slice_count, _MAX_SLICES, max(max_values // samples.site_count, 3)))

    def load_evenly(slices: np.ndarray) -> SampleArrays:
        picked = slices[np.linspace(0, slices.size - 1, min(count, slices.size)).round().astype(int)]
        return samples.load(None if picked.size == samples.slice_count else picked)

    arrays = load_evenly(np.arange(samples.slice_count))
    if count < samples.slice_count and (arrays.usable(samples.sites).sum(axis=2) >= MIN_SAMPLES_TO_FIT).mean() < 0.25:
        # Most of these slices are nearly empty, so read the whole stack to find slices with enough values.
        value_counts = np.ravel(samples.values[0].count(samples.layout.dims).values)
        arrays = load_evenly(np.flatnonzero(value_counts >= min(value_counts.max(), MIN_SAMPLES_TO_FIT)))
    check_numbers(arrays, samples.names)
    if not arrays.usable(samples.sites).any():
        samples.check(arrays)
    return arrays


@dataclasses.dataclass(frozen=True)
class Subsample:
    """Views of bounded size on one variable's samples. Each view is read only when it is first used."""

    samples: Samples
    max_values: int = 200_000  # roughly how many values `excerpt` and `arrays` may hold

    @functools.cached_property
    def spatial_excerpt(self) -> Samples:
        """All the samples or, if they are a huge raster, cells from a few boxes of it."""
        return raster_excerpt(self.samples)

    @property
    def for_variograms(self) -> Samples:
        """All the samples, or the `spatial_excerpt` of a dask-backed raster that is too large to read whole."""
        return (
            self.spatial_excerpt
            if self.samples.is_lazy and self.samples.site_count > _MAX_VARIOGRAM_CELLS
            else self.samples
        )

    @functools.cached_property
    def excerpt(self) -> Samples:
        """The `spatial_excerpt`, cut down to some steps and places if it is a long space-time record."""
        return space_time_excerpt(self.spatial_excerpt, self.max_values)

    @property
    def sites(self) -> Sites:
        """The sites of the `excerpt`."""
        return self.excerpt.sites

    @functools.cached_property
    def arrays(self) -> SampleArrays:
        """Evenly spread slices of the `excerpt`, in memory."""
        return _load_spread_slices(self.excerpt, self.max_values)

    @functools.cached_property
    def sorted_values(self) -> np.ndarray:
        """The usable values in `arrays`, in ascending order."""
        return np.sort(self.arrays.values[self.arrays.usable(self.sites)])

    @functools.cached_property
    def extremes(self) -> np.ndarray:
        """The least and the greatest value of all the samples. This reads a dask-backed stack once."""
        values = self.samples.values[0].data
        finite = np.isfinite(values)
        return np.array(dask.compute(np.where(finite, values, np.inf).min(), np.where(finite, values, -np.inf).max()))
