"""The places of sets of observations and of the target, brought into one space and one order."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout, find_layout
from xkrig.data.inputs.targets import LocatedInputs, Places, match_spaces
from xkrig.functionals import Functional
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space, check_degrees
from xkrig.prediction.collocation.observations import Observations


def in_one_space(given: list[Observations], target: Labelled | None, any_axes: bool) -> tuple[list[Places], Places]:
    """The places of each group, and the target's. Those without a CRS share the first's, or else the target's."""
    match: Callable[..., LocatedInputs] = functools.partial(match_spaces, any_axes=any_axes)
    objects = [own._kind._site_source(own.da) for own in given]
    base, layout, places = match(objects[0], target)
    anchor = base if find_layout(base).space.crs is not None else places.source
    return [Places(base, layout), *(match(anchor, own).target for own in objects[1:])], places


def in_site_order(functional: Functional, places: Places) -> Functional:
    """A combination with its columns in the order of the places."""
    if functional._row_count is None:
        return functional
    return functional._reorder_sites(
        own_order(places), all_located=not any(axis.isnull().any() for axis in places.coordinates)
    )


def row_labels(rows: int, target: Labelled | None, sites: Places, observed: Places) -> Places:
    """What predicted combinations lie on: the target if it has a place for each, or else a bare dimension."""
    if target is not None:
        labels = match_spaces(observed.source, target).target
        if math.prod(labels.sizes.values()) == rows:
            return labels
    return Places(xr.DataArray(np.zeros(rows), dims="combination"), bare("combination", sites.layout.space))


def bare(dim: Hashable, space: Space) -> Layout:
    """The layout of rows that have no places."""
    return Layout((), (dim,), dataclasses.replace(space, crs=None), None, False)


def same_axes(ours: Places, theirs: Places) -> bool:
    """Whether both are one grid."""
    if not theirs.layout.rectilinear or len(ours.coordinates) != len(theirs.coordinates):
        return False
    return all(np.array_equal(a, b) for a, b in zip(axes_of(ours), axes_of(theirs), strict=True))


def own_order(places: Places) -> np.ndarray:
    """For each place in xkrig's order, y before x, its number in the order of a DataArray's own dimensions."""
    dims = places.layout.dims
    own = [dim for dim in places.source.dims if dim in dims] if isinstance(places.source, xr.DataArray) else dims
    numbers = np.arange(math.prod(places.sizes.values())).reshape([places.sizes[dim] for dim in own])
    return xr.Variable(own, numbers).transpose(*dims).values.ravel()


def axes_of(places: Places) -> tuple[np.ndarray, ...]:
    """The coordinates, which broadcast together."""
    return tuple(axis.set_dims(places.layout.dims).values for axis in places.coordinates)


def all_sites(sources: list[Places], space: Space) -> Sites:
    """The places of all sets, one after the other."""
    points = []
    for source in sources:
        axes = axes_of(source)
        if source.layout.space.geographic:
            check_degrees(axes[0], axes[1], source.layout.names, "The observations")
        points.append(space.points(*axes, source=source.layout.space).reshape(space.point_axes, -1))
    return Sites(space, np.hstack(points))
