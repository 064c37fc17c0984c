"""Labelled samples, checked and laid out for the kernels."""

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
from xkrig.data.cf.coordinates import Layout, find_layout, with_coordinates
from xkrig.data.cf.missing import cleaned
from xkrig.data.inputs.aligned import aligned_input, named
from xkrig.data.inputs.arrays import Arrays, as_arrays, check_numbers, check_usable
from xkrig.data.inputs.cells import grid_steps
from xkrig.data.inputs.conversion import variance_factor
from xkrig.data.inputs.doubts import doubt_direction, doubt_repeats, doubt_slices
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.rasters import raster_at
from xkrig.data.inputs.variables import check_variable_names, field_names, of_variable
from xkrig.errors import KrigError
from xkrig.geometry.lattices import Lattice
from xkrig.geometry.sites import Sites, make_sites
from xkrig.geometry.space import check_degrees

_VALUES_IN_A_BLOCK, MOST_SLICES = 2**22, 512
# Past so many cells, a call lists no sites of a dask-backed raster; past the second, it works by tiles or a sample.
LARGE_RASTER, HUGE_RASTER = 2**18, 2**21


def even_chunks(size: int, most: int, multiple: int = 1) -> tuple[int, ...]:
    """Chunks of about equal size, at most about `most`, and all but the last a multiple of `multiple`."""
    step = math.ceil(size / math.ceil(size / max(most, 1))) if size else 1
    step += -step % multiple
    return (step,) * (size // step) + (size % step,) * bool(size % step)


def split_chunks(given: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Smaller chunks that are even, as Zarr needs; and that end where the given ones do, if some size allows both."""
    sizes = [size for size in range(most, most // 4, -1) if len(given) > 1 and given[0] % size == 0]
    if not sizes:
        return even_chunks(sum(given), most)
    whole, rest = divmod(sum(given), sizes[0])
    return (sizes[0],) * whole + ((rest,) if rest else ())


@dataclasses.dataclass(frozen=True)
class Samples:
    """Variables on common places. Each input is a scalar, or on the dimensions of the places, of the layout or of all.

    Where time joins the places, its dimension is among the layout's, and a slice holds all its steps.
    """

    source: Labelled  # what they were read from
    fields: tuple[xr.DataArray, ...]  # as given, for their names and metadata
    layout: Layout
    carried: tuple[Hashable, ...]
    values: tuple[xr.Variable, ...]
    noise: tuple[xr.Variable, ...]
    covariates: tuple[xr.Variable, ...]
    drift: Drift
    means: tuple[xr.Variable, ...] = ()  # of each variable, where they are given
    share: float = 1.0  # of a huge raster's cells, where these are a sample of it

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The carried dimensions, then the spatial ones."""
        return self.carried + self.layout.dims

    @property
    def names(self) -> list[str]:
        """What the results are called."""
        return ["estimate" if field.name is None else str(field.name) for field in self.fields]

    @property
    def size(self) -> int:
        """The number of sites."""
        return int(np.prod([self.values[0].sizes[dim] for dim in self.layout.dims]))

    @property
    def slices(self) -> int:
        """The number of slices."""
        return self.values[0].size // self.size

    @functools.cached_property
    def coordinates(self) -> list[xr.Variable]:
        """x, y, the vertical and the time, as `Layout.coordinates` gives them."""
        return self.layout.coordinates(self.fields[0])

    @functools.cached_property
    def apart(self) -> "Samples":
        """The same with their steps as slices, and no time."""
        if self.layout.time is None:
            return self
        source, carried = self.source.drop_vars([self.layout.time]), self.carried + self.layout.steps
        own = dataclasses.replace(self, source=source, layout=self.layout.places, carried=carried)
        return dataclasses.replace(
            own, noise=tuple(map(own.conform, own.noise)), covariates=tuple(map(own.conform, own.covariates))
        )

    @functools.cached_property
    def stacked(self) -> bool:
        """Whether time joins them as the distinct steps of a stack, so that `apart` shows all their repeats."""
        if self.layout.time is None:
            return False
        days = self.coordinates[-1]
        own = days.size == math.prod(days.sizes[dim] for dim in self.layout.steps)
        return bool(own and np.isfinite(days.values).all() and np.unique(days.values).size == days.size)

    @property
    def checkable(self) -> "Samples":
        """The smallest form that shows all their faults: a stack's places are far fewer than its sites."""
        return self.apart if self.stacked else self

    @property
    def steps(self) -> tuple[float, ...] | None:
        """The steps along the spatial dimensions, if the samples are an even planar grid."""
        return grid_steps(self.fields[0], self.layout)

    @property
    def lazy(self) -> bool:
        """Whether anything is dask-backed."""
        return any(v.chunks is not None for v in (*self.values, *self.noise, *self.covariates, *self.coordinates))

    @property
    def is_raster(self) -> bool:
        """Whether they are maps on 1-D axes that are in memory."""
        space, flat = self.layout.space, self.layout.rectilinear and len(self.layout.dims) == 2
        plain = flat and space.axes == 2 and not (space.section or space.timed)
        return plain and len(self.coordinates) == 2 and all(axis.chunks is None for axis in self.coordinates)

    @functools.cached_property
    def lattice(self) -> Lattice:
        """The cells of such maps."""
        x, y = (axis.values.ravel() for axis in self.coordinates)
        if self.layout.space.geographic:
            check_degrees(x, y, self.layout.names, "The samples")
        return Lattice(self.layout.space, x, y)

    @property
    def unlisted(self) -> bool:
        """Whether they are a dask-backed raster whose sites a call leaves to the tasks."""
        return self.size > LARGE_RASTER and self.lazy and self.is_raster

    @property
    def outline(self) -> Sites:
        """The sites, or enough of them to show their extent, spacing and directions."""
        return self.lattice.outline if self.unlisted else self.sites

    @property
    def wraps(self) -> bool:
        """Whether any repeats are those of a global grid: its pole rows, or both ends of its longitudes."""
        if not (self.layout.space.geographic and self.layout.rectilinear) or self.apart.lazy_sites:
            return False
        x, y = (axis.values.ravel() for axis in self.coordinates[:2])
        return (
            (self.stacked or not self.layout.time)
            and np.unique(x).size == x.size
            and np.unique(y).size == y.size
            and np.ptp(x) < 360.001
        )

    @property
    def lazy_sites(self) -> bool:
        """Whether the coordinates are dask-backed, or stand for a dask-backed record too long to list its sites."""
        long = self.layout.time is not None and self.values[0].chunks is not None and self.size > _VALUES_IN_A_BLOCK
        return long or any(variable.chunks is not None for variable in self.coordinates)

    @property
    def noisy(self) -> bool:
        """Whether any sample may have an error variance."""
        return any(variable.ndim or variable.chunks is not None or float(variable) for variable in self.noise)

    @functools.cached_property
    def sites(self) -> Sites:
        """The places. This computes dask-backed coordinates."""
        limits.require(100 * self.size, f"Holding all {self.size:,} samples at once", "Use a window, or thin them.")
        coordinates = dask.compute(*(variable.data for variable in self.coordinates))
        if self.layout.space.geographic:
            x, y = coordinates[:2]
            if self.values[0].chunks is None and x.shape == y.shape:  # A masked sample's place does not matter.
                known = self.values[0].notnull().any(self.carried).values
                x, y = (np.broadcast_to(axis, known.shape)[known] for axis in (x, y))
            check_degrees(x, y, self.layout.names, "The samples")
        sites = make_sites(self.layout.space, *coordinates)
        doubt_repeats(self.source, self.layout, sites)
        return sites

    def load(self, slices: np.ndarray | None = None) -> Arrays:
        """Compute the inputs, of all slices or of those numbered."""
        groups = [self.values, self.noise, self.covariates]
        if slices is not None and self.carried:
            places = np.unravel_index(slices, self.values[0].shape[: len(self.carried)])

            def pick(variable: xr.Variable) -> Any:
                if self.carried[0] not in variable.dims:
                    return variable.data
                return np.stack([variable.data[place] for place in zip(*places, strict=True)])

            data = [[pick(variable) for variable in group] for group in groups]
        else:
            data = [[variable.data for variable in group] for group in groups]
        return as_arrays(self.size, *(dask.compute(*data) if self.lazy else data))

    def check(self, arrays: Arrays) -> np.ndarray:
        """Return the usable values. Refuse faulty ones, and warn of those left out for want of something else."""
        check_numbers(arrays, self.names)
        usable = arrays.usable(self.sites)
        check_usable(arrays, usable, self.names)
        return usable

    def occupied_sites(self) -> np.ndarray:
        """The sites that have a value in some slice or, for dask-backed samples, that have a place."""
        if self.lazy:
            return np.flatnonzero(self.sites.placed)
        return np.flatnonzero(self.check(self.load()).any(axis=(0, 1)))

    @property
    def raster_chunks(self) -> Chunks | None:
        """Those in which other rasters are read onto a large dask-backed one."""
        own = self.values[0].chunksizes
        return {dim: own[dim] for dim in self.layout.dims} if own and self.unlisted else None

    @property
    def room(self) -> int:
        """How many slices a block can hold."""
        return _VALUES_IN_A_BLOCK // (self.size * len(self.values))

    def slice_chunks(self, most: int = MOST_SLICES, copies: int = 1) -> Chunks:
        """Blocks of at most so many slices and their `copies`: the samples' own chunks, unless those are too large."""
        own, chunks = self.values[0].chunksizes, {}
        room = max(min(most, self.room) // copies, 1)
        for dim in reversed(self.carried):
            given = own.get(dim, (self.values[0].sizes[dim],))
            chunks[dim] = given if max(given) <= room else split_chunks(given, room)
            room = max(room // max(chunks[dim]), 1)
        return chunks

    def conform(self, variable: xr.Variable) -> xr.Variable:
        """An input on the fewest dimensions that it can have."""
        spans = ((), self.layout.places.dims, self.layout.dims)
        dims = next((span for span in spans if set(variable.dims) <= set(span)), self.dims)
        return variable.set_dims({dim: self.values[0].sizes[dim] for dim in dims})

    def beside(self, value: PerPlace, name: str, position: int = 0) -> xr.Variable:
        """An argument with a value for each sample. A string may also name another variable of their Dataset."""
        if isinstance(value, str) and isinstance(self.source, xr.Dataset) and value in self.source.data_vars:
            value = self.source[value]
        return aligned_input(value, name, self.fields[position], self.layout.places.dims)

    def less_mean(self) -> "Samples":
        """The values of the one variable, less their given mean."""
        return dataclasses.replace(self, values=((self.values[0] - self.means[0]).transpose(*self.dims),))

    def only(self, position: int) -> "Samples":
        """One of the variables."""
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
    """Samples of a DataArray, or of a Dataset's `variables`: by default all but those that `inputs` name."""
    if layout is None:
        obj = with_coordinates(obj, "The samples")
        layout = find_layout(obj, "The samples")
    wanted = Drift.of(drift)
    if isinstance(obj, xr.Dataset):
        fields = [
            obj[name] for name in field_names(obj, layout, variables, [wanted.covariates, error_variance, inputs])
        ]
    else:
        fields = [obj]
    _check_dimensions(fields, layout)
    for field in fields:
        doubt_direction(field)
    doubt_slices(obj, fields[0], layout)
    check_variable_names(obj, error_variance=error_variance)
    carried = tuple(dim for dim in fields[0].dims if dim not in layout.dims)
    values = tuple(
        cleaned(field.variable, field.name, codes=True).transpose(*carried, *layout.dims) for field in fields
    )
    samples = Samples(obj, tuple(fields), layout, carried, values, (), (), wanted)

    noise = [read_noise(samples, of_variable(error_variance, field.name), at) for at, field in enumerate(fields)]
    covariates = [
        samples.beside(part, "drift")
        if isinstance(part, str) or (layout.steps and set(part.dims) <= {*carried, *layout.steps})
        else raster_at(part, "drift", fields[0], layout.places, fields[0], samples.raster_chunks)
        for part in wanted.covariates
    ]
    return dataclasses.replace(samples, noise=tuple(noise), covariates=tuple(map(samples.conform, covariates)))


def read_noise(samples: Samples, error_variance: PerPlace | None, position: int = 0) -> xr.Variable:
    """The error variance of one of the variables."""
    noise = samples.beside(0.0 if error_variance is None else error_variance, "error_variance", position)
    given = (
        named(error_variance, "error_variance", samples.source) if isinstance(error_variance, str) else error_variance
    )
    if (factor := variance_factor(given, samples.fields[position])) != 1:
        noise = noise * factor
    if not noise.ndim and noise.chunks is None and not 0 <= float(noise) < np.inf:
        raise KrigError(f"error_variance must be finite and at least 0, but is {float(noise)}.")
    return samples.conform(noise)


def _check_dimensions(fields: list[xr.DataArray], layout: Layout) -> None:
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
