"""Several sets of observations as the samples of one variable, so that every stage treats them like any others."""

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
    """The sites of several functionals. Only those of one kind can repeat each other."""

    kinds: np.ndarray  # -1 for one that is an observation of its own wherever it lies

    @functools.cached_property
    def duplicate_labels(self) -> np.ndarray:
        labels = np.arange(self.kinds.size)
        for kind in np.unique(self.kinds[self.kinds >= 0]):
            own = np.flatnonzero(self.kinds == kind)
            labels[own] = own[Sites(self.space, self.points[:, own]).duplicate_labels]
        return labels


@dataclasses.dataclass(frozen=True, kw_only=True)
class PooledSamples(Samples):
    """One set, or several side by side along one dimension. Their sites are in memory, so no coordinates are sent."""

    pooled_sites: PooledSites

    @functools.cached_property
    def coordinates(self) -> list[xr.Variable]:
        return []

    @functools.cached_property
    def sites(self) -> Sites:
        return self.pooled_sites


def pooled(groups: Sequence[Samples], sites: PooledSites) -> PooledSamples:
    """The samples of all groups, which must have the same slices. The first gives the name and the labels."""
    first = groups[0]
    if len(groups) == 1:
        given = {field.name: getattr(first, field.name) for field in dataclasses.fields(first)}
        given["noise"] = (first.broadcast_input(first.noise[0]),)
        return PooledSamples(**given, pooled_sites=sites)
    slices = {dim: first.values[0].sizes[dim] for dim in first.carried_dims}
    for group in groups[1:]:
        _check_slices(slices, first, group)

    def joined(variables: Sequence[xr.Variable]) -> xr.Variable:
        if all(not own.ndim and own.chunks is None and own.equals(variables[0]) for own in variables):
            return variables[0]
        carried = slices if any(set(variable.dims) & set(slices) for variable in variables) else {}
        parts = [_flat(variable, carried, group) for variable, group in zip(variables, groups, strict=True)]
        return xr.Variable.concat(parts, _DIMENSION)

    def each(name: str) -> tuple[xr.Variable, ...]:
        return tuple(map(joined, zip(*(getattr(group, name) for group in groups), strict=True)))

    layout = dataclasses.replace(first.layout, dims=(_DIMENSION,), rectilinear=False)
    return PooledSamples(
        first.source,
        first.fields,
        layout,
        first.carried_dims,
        each("values"),
        each("noise"),
        each("covariates"),
        first.drift,
        each("means"),
        pooled_sites=sites,
    )


def _check_slices(slices: dict[Hashable, int], first: Samples, other: Samples) -> None:
    if (own := {dim: other.values[0].sizes[dim] for dim in other.carried_dims}) != slices:
        raise KrigError(f"All observations must have the same slices, but some have {slices} and some {own}.")
    for dim in slices:
        ours, theirs = first.fields[0].indexes.get(dim), other.fields[0].indexes.get(dim)
        if ours is not None and theirs is not None and not ours.equals(theirs):
            if ours.isin(theirs).any():
                raise KrigError(f"The observations have the labels of {dim!r} in different places. Use xr.align first.")
            warn(f"The observations have different labels along {dim!r}, and are paired in order. Check them.")


def _flat(variable: xr.Variable, carried: dict[Hashable, int], group: Samples) -> xr.Variable:
    spread = variable.set_dims(carried | {dim: group.values[0].sizes[dim] for dim in group.layout.dims})
    if spread.chunks is not None:
        spread = spread.chunk(dict.fromkeys(group.layout.dims, -1))
    return xr.Variable((*carried, _DIMENSION), spread.data.reshape(*carried.values(), group.site_count))
