"""Pool several sets of observations into the samples of one variable, which the pipeline treats like any others."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xkrig.data.inputs.samples import Samples
from xkrig.errors import KrigError, warn
from xkrig.geometry.sites import Sites

_DIMENSION = "xkrig_observation"


@dataclasses.dataclass(frozen=True)
class PooledSites(Sites):
    """The sites of several functionals. Two sites are duplicates only if they are in the same duplicate class."""

    duplicate_classes: np.ndarray  # for each site; -1 for an observation that is never a duplicate

    @functools.cached_property
    def duplicate_labels(self) -> np.ndarray:
        labels = np.arange(self.duplicate_classes.size)
        for duplicate_class in np.unique(self.duplicate_classes[self.duplicate_classes >= 0]):
            members = np.flatnonzero(self.duplicate_classes == duplicate_class)
            labels[members] = members[Sites(self.space, self.points[:, members]).duplicate_labels]
        return labels


@dataclasses.dataclass(frozen=True, kw_only=True)
class PooledSamples(Samples):
    """One set of observations, or several joined along one dimension.

    The sites are already in memory, so no coordinates are sent to the tasks.
    """

    pooled_sites: PooledSites

    @functools.cached_property
    def coordinates(self) -> list[xr.Variable]:
        return []

    @functools.cached_property
    def sites(self) -> Sites:
        return self.pooled_sites


def pool_samples(sets: Sequence[Samples], sites: PooledSites) -> PooledSamples:
    """Join the samples of all sets, which must have the same slices. The first set gives the name and the labels."""
    first = sets[0]
    if len(sets) == 1:
        arguments = {field.name: getattr(first, field.name) for field in dataclasses.fields(first)}
        arguments["noise"] = (first.broadcast_input(first.noise[0]),)
        return PooledSamples(**arguments, pooled_sites=sites)
    slice_sizes = {dim: first.values[0].sizes[dim] for dim in first.carried_dims}
    for samples in sets[1:]:
        _check_slices(slice_sizes, first, samples)

    def concatenate(variables: Sequence[xr.Variable]) -> xr.Variable:
        if all(
            not variable.ndim and variable.chunks is None and variable.equals(variables[0]) for variable in variables
        ):
            return variables[0]
        carried = slice_sizes if any(set(variable.dims) & set(slice_sizes) for variable in variables) else {}
        parts = [_flatten_sites(variable, carried, samples) for variable, samples in zip(variables, sets, strict=True)]
        return xr.Variable.concat(parts, _DIMENSION)

    def concatenate_inputs(name: str) -> tuple[xr.Variable, ...]:
        return tuple(map(concatenate, zip(*(getattr(samples, name) for samples in sets), strict=True)))

    layout = dataclasses.replace(first.layout, dims=(_DIMENSION,), rectilinear=False)
    return PooledSamples(
        first.source,
        first.fields,
        layout,
        first.carried_dims,
        concatenate_inputs("values"),
        concatenate_inputs("noise"),
        concatenate_inputs("covariates"),
        first.drift,
        concatenate_inputs("means"),
        pooled_sites=sites,
    )


def _check_slices(slice_sizes: dict[Hashable, int], first: Samples, other: Samples) -> None:
    """Refuse two sets whose slices differ in size or order, and warn if their labels have nothing in common."""
    if (other_sizes := {dim: other.values[0].sizes[dim] for dim in other.carried_dims}) != slice_sizes:
        raise KrigError(
            f"All observations must have the same slices, but some have {slice_sizes} and some {other_sizes}."
        )
    for dim in slice_sizes:
        labels, other_labels = first.fields[0].indexes.get(dim), other.fields[0].indexes.get(dim)
        if labels is not None and other_labels is not None and not labels.equals(other_labels):
            if labels.isin(other_labels).any():
                raise KrigError(f"The observations have the labels of {dim!r} in different places. Use xr.align first.")
            warn(f"The observations have different labels along {dim!r}, and are paired in order. Check them.")


def _flatten_sites(variable: xr.Variable, carried: dict[Hashable, int], samples: Samples) -> xr.Variable:
    """Broadcast a variable over a set's sites and the `carried` dimensions, and flatten the sites to one axis."""
    broadcast = variable.set_dims(carried | {dim: samples.values[0].sizes[dim] for dim in samples.layout.dims})
    if broadcast.chunks is not None:
        broadcast = broadcast.chunk(dict.fromkeys(samples.layout.dims, -1))
    return xr.Variable((*carried, _DIMENSION), broadcast.data.reshape(*carried.values(), samples.site_count))
