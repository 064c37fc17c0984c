"""Read samples from xarray objects, check them, and arrange them as slices of sites."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from xkrig import limits
from xkrig.aliases import ByVariable, Chunks, DriftLike, Labelled, PerPlace, Variables
from xkrig.data.cf.coordinates import Layout, find_layout, normalize_coordinates
from xkrig.data.cf.missing import decode_values
from xkrig.data.inputs.alignment import align_input, get_variable
from xkrig.data.inputs.arrays import SampleArrays, check_numbers, check_usable, to_sample_arrays
from xkrig.data.inputs.cells import grid_steps
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.input_warnings import warn_compass_direction, warn_mixed_duplicates, warn_mixed_slices
from xkrig.data.inputs.rasters import interpolate_raster
from xkrig.data.inputs.unit_conversion import variance_unit_factor
from xkrig.data.inputs.variables import argument_for_variable, check_variable_names, data_variable_names
from xkrig.errors import KrigError
from xkrig.geometry.lattices import Lattice
from xkrig.geometry.sites import Sites, make_sites
from xkrig.geometry.space import check_degrees

_MAX_BLOCK_VALUES = 2**22  # The greatest number of sample values in the block of slices that one task handles.
MAX_SLICES = 512  # The greatest number of slices in such a block.
LARGE_RASTER = 2**18  # A dask-backed raster with more cells has its sites built only inside the tasks.
HUGE_RASTER = 2**21  # A raster with more cells is kriged by tiles where possible, and fitted on an excerpt.


def even_chunks(size: int, max_size: int, multiple: int = 1) -> tuple[int, ...]:
    """Split `size` into nearly equal chunks of at most about `max_size`.

    All chunks but the last are a multiple of `multiple`.
    """
    step = math.ceil(size / math.ceil(size / max(max_size, 1))) if size else 1
    step += -step % multiple
    full_chunks, rest = divmod(size, step)
    return (step,) * full_chunks + ((rest,) if rest else ())


def split_chunks(chunks: tuple[int, ...], max_size: int) -> tuple[int, ...]:
    """Split `chunks` into equal ones of at most `max_size`, as Zarr needs. The old borders are kept if possible."""
    sizes = [size for size in range(max_size, max_size // 4, -1) if len(chunks) > 1 and chunks[0] % size == 0]
    if not sizes:
        return even_chunks(sum(chunks), max_size)
    full_chunks, rest = divmod(sum(chunks), sizes[0])
    return (sizes[0],) * full_chunks + ((rest,) if rest else ())


@dataclasses.dataclass(frozen=True)
class Samples:
    """One or more variables at common sites, with their error variances, covariates and known means.

    The sites span the layout's dimensions. The values' other dimensions are carried through to the result, and each
    position along them is a slice. Where time is a kriging axis, its dimension belongs to the layout: a site is then
    a place at one time, and a slice holds all the time steps.

    An error variance, covariate or mean is a scalar, or spans the dimensions of the places, of the layout or of all.
    """

    source: Labelled  # the Dataset or DataArray that the samples were read from
    fields: tuple[xr.DataArray, ...]  # the variables as they were given, for their names and metadata
    layout: Layout
    carried_dims: tuple[Hashable, ...]  # the dimensions along which the slices lie
    values: tuple[xr.Variable, ...]  # each variable as floats on `dims`, with NaN where it is missing
    noise: tuple[xr.Variable, ...]  # the measurement error variance of each variable
    covariates: tuple[xr.Variable, ...]  # the values of each covariate of the drift
    drift: Drift
    means: tuple[xr.Variable, ...] = ()  # the known mean of each variable, if means are given
    sampled_fraction: float = 1.0  # the fraction of a huge raster's cells that an excerpt holds

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The carried dimensions, then the spatial ones."""
        return self.carried_dims + self.layout.dims

    @property
    def names(self) -> list[str]:
        """The name of each variable in the result. An unnamed one is called "estimate"."""
        return ["estimate" if field.name is None else str(field.name) for field in self.fields]

    @property
    def site_count(self) -> int:
        """The number of sites."""
        return int(np.prod([self.values[0].sizes[dim] for dim in self.layout.dims]))

    @property
    def slice_count(self) -> int:
        """The number of slices."""
        return self.values[0].size // self.site_count

    @functools.cached_property
    def coordinates(self) -> list[xr.Variable]:
        """The values of x, y, any vertical and any time, each on all the layout's dimensions."""
        return self.layout.coordinates(self.fields[0])

    @functools.cached_property
    def without_time(self) -> "Samples":
        """The samples with no time axis: their time steps become slices, and their sites are the places alone."""
        if self.layout.time is None:
            return self
        source = self.source.drop_vars([self.layout.time])
        carried = self.carried_dims + self.layout.time_dims
        spatial = dataclasses.replace(self, source=source, layout=self.layout.without_time, carried_dims=carried)
        return dataclasses.replace(
            spatial,
            noise=tuple(map(spatial.broadcast_input, spatial.noise)),
            covariates=tuple(map(spatial.broadcast_input, spatial.covariates)),
        )

    @functools.cached_property
    def is_time_stack(self) -> bool:
        """Whether time is an axis with distinct steps that all places share, so that only places can be duplicates."""
        if self.layout.time is None:
            return False
        days = self.coordinates[-1]
        shared_by_places = days.size == math.prod(days.sizes[dim] for dim in self.layout.time_dims)
        return bool(shared_by_places and np.isfinite(days.values).all() and np.unique(days.values).size == days.size)

    @property
    def for_checks(self) -> "Samples":
        """The smallest form of the samples that shows all their faults: a time stack is checked by its places alone."""
        return self.without_time if self.is_time_stack else self

    @property
    def grid_spacing(self) -> tuple[float, ...] | None:
        """The cell size along each spatial dimension, if the samples are an even planar grid; otherwise None."""
        return grid_steps(self.fields[0], self.layout)

    @property
    def is_lazy(self) -> bool:
        """Whether any values, error variances, covariates or coordinates are dask-backed."""
        return any(
            variable.chunks is not None for variable in (*self.values, *self.noise, *self.covariates, *self.coordinates)
        )

    @property
    def is_raster(self) -> bool:
        """Whether the samples are 2-D maps on 1-D x and y axes. The axes must be in memory, though not the values."""
        space = self.layout.space
        is_2d_grid = self.layout.rectilinear and len(self.layout.dims) == 2
        is_map = is_2d_grid and space.axes == 2 and not (space.section or space.has_time)
        return is_map and len(self.coordinates) == 2 and all(axis.chunks is None for axis in self.coordinates)

    @functools.cached_property
    def lattice(self) -> Lattice:
        """The cells of samples that are a raster, described by its two axes."""
        x, y = (axis.values.ravel() for axis in self.coordinates)
        if self.layout.space.geographic:
            check_degrees(x, y, self.layout.names, "The samples")
        return Lattice(self.layout.space, x, y)

    @property
    def is_large_lazy_raster(self) -> bool:
        """Whether the samples are a dask-backed raster so large that its sites are built only inside the tasks."""
        return self.site_count > LARGE_RASTER and self.is_lazy and self.is_raster

    @property
    def outline_sites(self) -> Sites:
        """The sites or, of a large dask-backed raster, enough of them to show its extent, spacing and directions."""
        return self.lattice.outline if self.is_large_lazy_raster else self.sites

    @property
    def is_lon_lat_grid(self) -> bool:
        """Whether the samples are a longitude-latitude grid whose only possible duplicates come from the globe.

        Such duplicates are the cells of a row at a pole, and the columns at both ends of a full turn of longitude.
        """
        if not (self.layout.space.geographic and self.layout.rectilinear) or self.without_time.has_lazy_sites:
            return False
        x, y = (axis.values.ravel() for axis in self.coordinates[:2])
        return (
            (self.is_time_stack or not self.layout.time)
            and np.unique(x).size == x.size
            and np.unique(y).size == y.size
            and np.ptp(x) < 360.001
        )

    @property
    def has_lazy_sites(self) -> bool:
        """Whether the coordinates are dask-backed, or the samples are a dask-backed record with too many sites."""
        is_long_record = (
            self.layout.time is not None and self.values[0].chunks is not None and self.site_count > _MAX_BLOCK_VALUES
        )
        return is_long_record or any(variable.chunks is not None for variable in self.coordinates)

    @property
    def has_noise(self) -> bool:
        """Whether any sample may have an error variance."""
        return any(variable.ndim or variable.chunks is not None or float(variable) for variable in self.noise)

    @functools.cached_property
    def sites(self) -> Sites:
        """The sites as points in the kriging space. This computes dask-backed coordinates."""
        limits.require_memory(
            100 * self.site_count, f"Holding all {self.site_count:,} samples at once", "Use a window, or thin them."
        )
        coordinates = dask.compute(*(variable.data for variable in self.coordinates))
        if self.layout.space.geographic:
            x, y = coordinates[:2]
            if self.values[0].chunks is None and x.shape == y.shape:  # A masked sample's place does not matter.
                has_value = self.values[0].notnull().any(self.carried_dims).values
                x, y = (np.broadcast_to(axis, has_value.shape)[has_value] for axis in (x, y))
            check_degrees(x, y, self.layout.names, "The samples")
        sites = make_sites(self.layout.space, *coordinates)
        warn_mixed_duplicates(self.source, self.layout, sites)
        return sites

    def load(self, slices: np.ndarray | None = None) -> SampleArrays:
        """Compute the values, error variances and covariates, of all slices or of those with the flat indices given."""
        groups = [self.values, self.noise, self.covariates]
        if slices is not None and self.carried_dims:
            slice_indices = np.unravel_index(slices, self.values[0].shape[: len(self.carried_dims)])

            def pick(variable: xr.Variable) -> Any:
                if self.carried_dims[0] not in variable.dims:
                    return variable.data
                return np.stack([variable.data[index] for index in zip(*slice_indices, strict=True)])

            data = [[pick(variable) for variable in group] for group in groups]
        else:
            data = [[variable.data for variable in group] for group in groups]
        return to_sample_arrays(self.site_count, *(dask.compute(*data) if self.is_lazy else data))

    def check(self, arrays: SampleArrays) -> np.ndarray:
        """Return the mask of usable values. Refuses faulty values, and warns of those that lack another input."""
        check_numbers(arrays, self.names)
        usable = arrays.usable(self.sites)
        check_usable(arrays, usable, self.names)
        return usable

    def occupied_sites(self) -> np.ndarray:
        """The indices of the sites with a usable value in some slice or, for dask-backed samples, with coordinates."""
        if self.is_lazy:
            return np.flatnonzero(self.sites.has_coordinates)
        return np.flatnonzero(self.check(self.load()).any(axis=(0, 1)))

    @property
    def raster_chunks(self) -> Chunks | None:
        """The spatial chunks of a large dask-backed raster, in which other rasters are read onto it; otherwise None."""
        chunks = self.values[0].chunksizes
        return {dim: chunks[dim] for dim in self.layout.dims} if chunks and self.is_large_lazy_raster else None

    @property
    def max_block_slices(self) -> int:
        """How many slices, of all the variables, fit in one block."""
        return _MAX_BLOCK_VALUES // (self.site_count * len(self.values))

    def slice_chunks(self, max_slices: int = MAX_SLICES, copies: int = 1) -> Chunks:
        """Chunks along the carried dimensions: those of the samples, split where they would make a block too large.

        A block holds at most `max_slices` slices, where each slice counts `copies` times.
        """
        sample_chunks = self.values[0].chunksizes
        chunks = {}
        capacity = max(min(max_slices, self.max_block_slices) // copies, 1)
        for dim in reversed(self.carried_dims):
            sizes = sample_chunks.get(dim, (self.values[0].sizes[dim],))
            chunks[dim] = sizes if max(sizes) <= capacity else split_chunks(sizes, capacity)
            capacity = max(capacity // max(chunks[dim]), 1)
        return chunks

    def broadcast_input(self, variable: xr.Variable) -> xr.Variable:
        """Broadcast an input to the fewest dimensions that hold it: none, the places', the layout's, or all."""
        candidates = ((), self.layout.without_time.dims, self.layout.dims)
        dims = next((candidate for candidate in candidates if set(variable.dims) <= set(candidate)), self.dims)
        return variable.set_dims({dim: self.values[0].sizes[dim] for dim in dims})

    def align_argument(self, value: PerPlace, name: str, position: int = 0) -> xr.Variable:
        """Align the argument `name`, which has a value for each sample, with the variable at `position`.

        A string may name a coordinate, or another variable of the samples' Dataset.
        """
        if isinstance(value, str) and isinstance(self.source, xr.Dataset) and value in self.source.data_vars:
            value = self.source[value]
        return align_input(value, name, self.fields[position], self.layout.without_time.dims)

    def subtract_mean(self) -> "Samples":
        """The samples with each variable's known mean taken from its values."""
        pairs = zip(self.values, self.means, strict=True)
        return dataclasses.replace(self, values=tuple((values - mean).transpose(*self.dims) for values, mean in pairs))

    def select_variable(self, position: int) -> "Samples":
        """The samples of the variable at `position` alone."""
        picked = {name: getattr(self, name)[position : position + 1] for name in ("fields", "values", "noise", "means")}
        return dataclasses.replace(self, **picked)


def read_samples(
    obj: Labelled,
    variables: Variables | None = None,
    *,
    drift: DriftLike | None = None,
    error_variance: ByVariable[PerPlace] | None = None,
    layout: Layout | None = None,
    inputs: Sequence[object] = (),
) -> Samples:
    """Read a DataArray, or a Dataset's `variables`, as `Samples` with their error variances and covariates.

    By default, a Dataset's variables are all those that `drift`, `error_variance` and the call's other arguments,
    `inputs`, do not name. The `layout` is found from the object unless it is given.
    """
    if layout is None:
        obj = normalize_coordinates(obj, "The samples")
        layout = find_layout(obj, "The samples")
    parsed_drift = Drift.parse(drift)
    if isinstance(obj, xr.Dataset):
        names = data_variable_names(obj, layout, variables, [parsed_drift.covariates, error_variance, inputs])
        fields = [obj[name] for name in names]
    else:
        fields = [obj]
    _check_dimensions(fields, layout)
    for field in fields:
        warn_compass_direction(field)
    warn_mixed_slices(obj, fields[0], layout)
    check_variable_names(obj, error_variance=error_variance)
    carried = tuple(dim for dim in fields[0].dims if dim not in layout.dims)
    values = tuple(
        decode_values(field.variable, field.name, warn_codes=True).transpose(*carried, *layout.dims) for field in fields
    )
    samples = Samples(obj, tuple(fields), layout, carried, values, (), (), parsed_drift)

    noise = [
        read_noise(samples, argument_for_variable(error_variance, field.name), position)
        for position, field in enumerate(fields)
    ]
    # A covariate that is named, or that varies only by slice and time, is aligned. Any other is a raster.
    covariates = [
        samples.align_argument(covariate, "drift")
        if isinstance(covariate, str) or (layout.time_dims and set(covariate.dims) <= {*carried, *layout.time_dims})
        else interpolate_raster(covariate, "drift", fields[0], layout.without_time, fields[0], samples.raster_chunks)
        for covariate in parsed_drift.covariates
    ]
    return dataclasses.replace(samples, noise=tuple(noise), covariates=tuple(map(samples.broadcast_input, covariates)))


def read_noise(samples: Samples, error_variance: PerPlace | None, position: int = 0) -> xr.Variable:
    """Read the error variance of the variable at `position`, in the square of its unit. None means 0."""
    noise = samples.align_argument(0.0 if error_variance is None else error_variance, "error_variance", position)
    variance = (
        get_variable(error_variance, "error_variance", samples.source)
        if isinstance(error_variance, str)
        else error_variance
    )
    if (factor := variance_unit_factor(variance, samples.fields[position])) != 1:
        noise = noise * factor
    if not noise.ndim and noise.chunks is None and not 0 <= float(noise) < np.inf:
        raise KrigError(f"error_variance must be finite and at least 0, but is {float(noise)}.")
    return samples.broadcast_input(noise)


def _check_dimensions(fields: list[xr.DataArray], layout: Layout) -> None:
    """Refuse variables that are empty, lack a dimension of the places, or differ in their other dimensions."""
    for field in fields:
        if set(layout.dims) - set(field.dims) or set(field.dims) != set(fields[0].dims):
            raise KrigError(
                f"{field.name!r} has the dimensions {field.dims}, but needs {layout.dims} for its places, "
                "and the same others as the variables that go with it."
            )
        if field.size == 0:
            raise KrigError(
                f"There are no samples: the sizes are {dict(field.sizes)}. Check the selection that made them."
            )
