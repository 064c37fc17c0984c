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


def match_all_spaces(
    observation_sets: list[Observations], target: Labelled | None, any_axes: bool
) -> tuple[list[Places], Places]:
    """The places of each set, and those of the target. Any without a CRS take the first set's, or else the target's."""
    match: Callable[..., LocatedInputs] = functools.partial(match_spaces, any_axes=any_axes)
    objects = [observations._functional._site_source(observations.da) for observations in observation_sets]
    first_source, layout, places = match(objects[0], target)
    anchor = first_source if find_layout(first_source).space.crs is not None else places.source
    return [Places(first_source, layout), *(match(anchor, source).target for source in objects[1:])], places


def in_site_order(functional: Functional, places: Places) -> Functional:
    """Reorder a `Combination`'s columns to xkrig's order of the places. Any other functional is returned unchanged."""
    if functional._row_count is None:
        return functional
    return functional._reorder_sites(
        source_order(places), all_located=not any(axis.isnull().any() for axis in places.coordinates)
    )


def row_labels(rows: int, target: Labelled | None, sites: Places, observed: Places) -> Places:
    """The places that label predicted combinations: the target if it has one for each row, or else a bare dimension."""
    if target is not None:
        labels = match_spaces(observed.source, target).target
        if math.prod(labels.sizes.values()) == rows:
            return labels
    return Places(
        xr.DataArray(np.zeros(rows), dims="combination"), layout_without_coordinates("combination", sites.layout.space)
    )


def layout_without_coordinates(dim: Hashable, space: Space) -> Layout:
    """The layout of a dimension whose rows have no coordinates."""
    return Layout((), (dim,), dataclasses.replace(space, crs=None), None, False)


def is_same_grid(observed: Places, target: Places) -> bool:
    """Whether the observed places and the target are the same rectilinear grid."""
    if not target.layout.rectilinear or len(observed.coordinates) != len(target.coordinates):
        return False
    return all(map(np.array_equal, coordinate_arrays(observed), coordinate_arrays(target)))


def source_order(places: Places) -> np.ndarray:
    """For each place in xkrig's order (y before x), its flat index in the order of the source's dimensions."""
    dims = places.layout.dims
    source_dims = (
        [dim for dim in places.source.dims if dim in dims] if isinstance(places.source, xr.DataArray) else dims
    )
    indices = np.arange(math.prod(places.sizes.values())).reshape([places.sizes[dim] for dim in source_dims])
    return xr.Variable(source_dims, indices).transpose(*dims).values.ravel()


def coordinate_arrays(places: Places) -> tuple[np.ndarray, ...]:
    """The coordinates of the places, as arrays that broadcast together."""
    return tuple(axis.set_dims(places.layout.dims).values for axis in places.coordinates)


def concatenate_sites(sources: list[Places], space: Space) -> Sites:
    """The sites of all sets in `space`, one set after the other."""
    points = []
    for source in sources:
        axes = coordinate_arrays(source)
        if source.layout.space.geographic:
            check_degrees(axes[0], axes[1], source.layout.names, "The observations")
        points.append(space.points(*axes, source=source.layout.space).reshape(space.point_axes, -1))
    return Sites(space, np.hstack(points))
