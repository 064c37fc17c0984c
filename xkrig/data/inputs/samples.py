"""Labelled samples, checked and laid out for the kernels."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Mapping
from typing import Any

import dask
import numpy as np
import xarray as xr

from xkrig.data.cf.coordinates import Layout, find_layout, with_coordinates
from xkrig.data.cf.grid_mappings import variables_of
from xkrig.data.cf.missing import cleaned
from xkrig.data.inputs.aligned import aligned_input
from xkrig.data.inputs.arrays import Arrays, as_arrays, check_numbers
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.rasters import grid_steps, raster_at
from xkrig.data.inputs.variables import field_names
from xkrig.errors import KrigError, warn
from xkrig.geometry import units
from xkrig.geometry.sites import Sites, make_sites
from xkrig.geometry.space import check_degrees

_VALUES_IN_A_BLOCK = 2**22


def even_chunks(size: int, most: int, multiple: int = 1) -> tuple[int, ...]:
    """Chunks of about equal size, at most about `most`, and all but the last a multiple of `multiple`."""
    step = math.ceil(size / math.ceil(size / max(most, 1))) if size else 1
    step += -step % multiple
    return (step,) * (size // step) + (size % step,) * bool(size % step)


@dataclasses.dataclass(frozen=True)
class Samples:
    """Variables on common places. Each input is a scalar, on the spatial dimensions, or on `dims`."""

    fields: tuple[xr.DataArray, ...]  # as given, for their names and metadata
    layout: Layout
    carried: tuple[Hashable, ...]
    values: tuple[xr.Variable, ...]
    noise: tuple[xr.Variable, ...]
    covariates: tuple[xr.Variable, ...]
    drift: Drift
    covariate_units: tuple[str | None, ...] = ()  # of those given by name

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
        """x, y and the vertical, as `Layout.coordinates` gives them."""
        pairs = zip(self.layout.coordinates(self.fields[0]), self.layout.names, strict=True)
        return [cleaned(variable, name) for variable, name in pairs]

    @property
    def steps(self) -> tuple[float, ...] | None:
        """The steps along the spatial dimensions, if the samples are an even planar grid."""
        return grid_steps(self.fields[0], self.layout)

    @property
    def lazy(self) -> bool:
        """Whether anything is dask-backed."""
        return any(v.chunks is not None for v in (*self.values, *self.noise, *self.covariates, *self.coordinates))

    @functools.cached_property
    def sites(self) -> Sites:
        """The places. This computes dask-backed coordinates."""
        coordinates = dask.compute(*(variable.data for variable in self.coordinates))
        if self.layout.space.geographic:
            x, y = coordinates[:2]
            if self.values[0].chunks is None and x.shape == y.shape:  # A masked sample's place does not matter.
                x, y = (axis[self.values[0].notnull().any(self.carried).values] for axis in (x, y))
            check_degrees(x, y, self.layout.names, "The samples")
        return make_sites(self.layout.space, *coordinates)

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
        for name, found, given in zip(self.names, usable, arrays.values, strict=True):
            lacking = np.count_nonzero(~np.isnan(given)) - np.count_nonzero(found)
            reason = "coordinates, an error variance or a covariate (is the drift raster large enough?)"
            if not found.any():
                raise KrigError(
                    f"{name!r} has no usable samples: " + (f"all lack {reason}." if lacking else "all are missing.")
                )
            if lacking:
                warn(f"{lacking:,} value(s) of {name!r} lack {reason}, and are left out.")
        return usable

    def occupied_sites(self) -> np.ndarray:
        """The sites that have a value in some slice or, for dask-backed samples, that have a place."""
        if self.lazy:
            return np.flatnonzero(self.sites.placed)
        return np.flatnonzero(self.check(self.load()).any(axis=(0, 1)))

    def slice_chunks(self, most: int = 512) -> dict[Hashable, tuple[int, ...]]:
        """Blocks of at most so many slices: the samples' own chunks, unless a block would be too large to hold."""
        own, chunks = self.values[0].chunksizes, {}
        room = max(min(most, _VALUES_IN_A_BLOCK // (self.size * len(self.values))), 1)
        for dim in reversed(self.carried):
            given = own.get(dim, (self.values[0].sizes[dim],))
            chunks[dim] = tuple(size for whole in given for size in even_chunks(whole, room))
            room = max(room // max(chunks[dim]), 1)
        return chunks

    def conform(self, variable: xr.Variable) -> xr.Variable:
        """An input on the spatial dimensions, and on all carried ones if it has any."""
        dims = self.dims if set(variable.dims) & set(self.carried) else self.layout.dims if variable.ndim else ()
        return variable.set_dims({dim: self.values[0].sizes[dim] for dim in dims})

    def only(self, position: int) -> "Samples":
        """One of the variables."""
        picked = {name: getattr(self, name)[position : position + 1] for name in ("fields", "values", "noise")}
        return dataclasses.replace(self, **picked)


def read_samples(
    obj: Any, variables: Any = None, *, drift: Any = None, error_variance: Any = None, layout: Layout | None = None
) -> Samples:
    """Samples of a DataArray, or of a Dataset's `variables`. `error_variance` may be a dict by variable."""
    obj, wanted = with_coordinates(obj, "The samples"), Drift.of(drift)
    layout = layout or find_layout(obj, "The samples")
    fields = [obj]
    if isinstance(obj, xr.Dataset):
        inputs = list(error_variance.values()) if isinstance(error_variance, Mapping) else [error_variance]
        fields = [obj[name] for name in field_names(obj, layout, variables, [*wanted.covariates, *inputs])]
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
    if isinstance(error_variance, Mapping) and (
        unknown := set(error_variance)
        - set(getattr(obj, "data_vars", [obj.name] if isinstance(obj, xr.DataArray) else []))
    ):
        raise KrigError(f"error_variance names {sorted(map(str, unknown))}, which are not variables of the samples.")
    carried = tuple(dim for dim in fields[0].dims if dim not in layout.dims)
    values = tuple(cleaned(field.variable, field.name).transpose(*carried, *layout.dims) for field in fields)
    samples = Samples(tuple(fields), layout, carried, values, (), (), wanted)

    def beside(value: Any, name: str, field: xr.DataArray) -> xr.Variable:
        held = obj[value] if isinstance(value, str) and value in getattr(obj, "data_vars", ()) else value
        return samples.conform(aligned_input(held, name, field, layout.dims))

    errors = [error_variance.get(f.name) if isinstance(error_variance, Mapping) else error_variance for f in fields]
    noise = tuple(beside(0.0 if e is None else e, "error_variance", f) for e, f in zip(errors, fields, strict=True))
    for variable in noise:
        if not variable.ndim and variable.chunks is None and not 0 <= float(variable) < np.inf:
            raise KrigError(f"error_variance must be finite and at least 0, but is {float(variable)}.")
    covariates = tuple(
        beside(part, "drift", fields[0])
        if isinstance(part, str)
        else samples.conform(raster_at(part, "drift", fields[0], layout, fields[0]))
        for part in wanted.covariates
    )
    held = variables_of(obj)
    own = [
        held[part].attrs.get("units") if isinstance(part, str) and part in held else None for part in wanted.covariates
    ]
    return dataclasses.replace(
        samples, noise=noise, covariates=covariates, covariate_units=tuple(map(units.canonical, own))
    )
