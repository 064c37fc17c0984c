"""The places at which estimates are wanted, and how their space is matched with the samples'."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkrig.aliases import Chunks, Labelled
from xkrig.data.cf.coordinates import Layout, find_layout, normalize_coordinates
from xkrig.data.cf.labels import AXIS_MARK, variables_of
from xkrig.data.cf.recognition import marked_as
from xkrig.data.inputs.cells import cell_edges
from xkrig.data.inputs.space_matching import (
    borrow_crs,
    match_verticals,
    thinned_xy,
    warn_mapping_mismatch,
    warn_negative_depths,
    warn_swapped_lon_lat,
)
from xkrig.errors import KrigError
from xkrig.geometry.space import check_degrees


@dataclasses.dataclass(frozen=True)
class Places:
    """An xarray object and the layout of its coordinates, which together give a set of places."""

    source: Labelled
    layout: Layout

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The length of each spatial dimension."""
        return {dim: self.source.sizes[dim] for dim in self.layout.dims}

    @functools.cached_property
    def coordinates(self) -> list[xr.Variable]:
        """The values of x, y, any vertical and any time, each on its original dimensions."""
        return self.layout.axes(self.source)

    @property
    def without_time(self) -> "Places":
        """The places with any time axis removed."""
        return Places(self.source, self.layout.without_time)

    @property
    def source_chunks(self) -> Chunks:
        """The source object's chunks along each spatial dimension, from the first variable that is chunked along it."""
        data_variable = [self.source.variable] if isinstance(self.source, xr.DataArray) else []
        chunks: Chunks = {}
        for variable in [*data_variable, *variables_of(self.source).values()]:
            chunks = {dim: sizes for dim, sizes in variable.chunksizes.items() if dim in self.sizes} | chunks
        return chunks


@dataclasses.dataclass(frozen=True, kw_only=True)
class Target(Places):
    """The places to predict at, with the chunks, block support, mask, covariates and means that apply there."""

    chunks: Chunks  # the result's chunks, along the carried dimensions too
    block: tuple[int, ...] = ()  # the number of points in a cell along x, y and the vertical; () for point kriging
    mask: xr.Variable | None = None  # true where an estimate is wanted
    covariates: tuple[xr.Variable, ...] = ()  # the values of each covariate of the drift
    means: tuple[xr.Variable, ...] = ()  # the known mean of each variable, if means are given

    @property
    def edges(self) -> list[np.ndarray]:
        """For block kriging, the edges (cell, 2) of the cells along x, y and any vertical."""
        return [cell_edges(self.source, self.layout, position) for position in range(len(self.block))]


class LocatedInputs(NamedTuple):
    """The samples with their layout, and the places to predict at."""

    obj: Labelled  # the Dataset or DataArray of the samples
    layout: Layout  # the samples' layout
    target: Places  # the places to predict at


def samples_as_target(obj: Labelled, subject: str = "The samples") -> LocatedInputs:
    """Find the coordinates of the samples, and use the samples' places as the target."""
    obj = normalize_coordinates(obj, subject)
    layout = find_layout(obj, subject)
    return LocatedInputs(obj, layout, Places(obj, layout))


def match_spaces(obj: Labelled, target: Labelled, *, any_axes: bool = False, side: str = "target") -> LocatedInputs:
    """Find the coordinates of the samples `obj` and of the target, and check that their spaces fit together.

    A side with no CRS borrows the other's. With `any_axes`, the two may differ in their number of axes.
    `side` names the target in messages about a borrowed CRS.
    """
    target_is_samples = target is obj
    obj = normalize_coordinates(obj, "The samples")
    target = obj if target_is_samples else normalize_coordinates(target, "The target")
    sample_layout = find_layout(obj, "The samples")
    target_layout = find_layout(_mark_vertical(target, sample_layout), "The target")
    # A side with bare x and y may also hold longitude and latitude, which do fit the other side.
    if sample_layout.space.crs is None and target_layout.space.geographic:
        if len(sample_layout.horizontal) > 1:
            sample_layout = find_layout(obj, "The samples", prefer_degrees=True)
    elif target_layout.space.crs is None and sample_layout.space.geographic:
        target_layout = find_layout(_mark_vertical(target, sample_layout), "The target", prefer_degrees=True)
    sample_axes = (sample_layout.space.axes, sample_layout.space.section)
    target_axes = (target_layout.space.axes, target_layout.space.section)
    if sample_axes != target_axes and not any_axes:
        raise KrigError(
            f"The samples are {sample_layout.space.axes}-D, in {sample_layout.names}, "
            f"but the target is {target_layout.space.axes}-D, in {target_layout.names}. "
            "Mark a vertical with .krig.locate(vertical=...) or xkrig.grid(levels=...)."
        )
    if any(target.sizes[dim] == 0 for dim in target_layout.dims):
        raise KrigError(
            f"The target has no places: its sizes are {dict(target.sizes)}. Check the selection that made it."
        )
    if sample_layout.space.has_vertical and target_layout.space.has_vertical:
        target_layout = match_verticals(sample_layout, target_layout)
        warn_negative_depths(obj, sample_layout, target, target_layout)
    sample_xy = thinned_xy(obj, sample_layout)
    target_xy = thinned_xy(target, target_layout)
    if sample_layout.space.crs is None and target_layout.space.crs is not None:
        sample_layout = borrow_crs(sample_layout, sample_xy, target_layout.space, target_xy, "samples")
    elif target_layout.space.crs is None and sample_layout.space.crs is not None:
        target_layout = borrow_crs(target_layout, target_xy, sample_layout.space, sample_xy, side)
    if sample_layout.space.crs != target_layout.space.crs:
        warn_mapping_mismatch(obj, sample_layout, sample_xy, "samples")
        warn_mapping_mismatch(target, target_layout, target_xy, "target")
    if target_xy is not None:
        if target_layout.space.geographic:
            check_degrees(*target_xy, target_layout.names, "The target")
        converted_xy = target_layout.space.convert(*target_xy, sample_layout.space)
        if sample_xy is not None and sample_layout.space.geographic:
            warn_swapped_lon_lat(sample_xy, converted_xy)
    return LocatedInputs(obj, sample_layout, Places(target, target_layout))


def _mark_vertical(target: Labelled, sample_layout: Layout) -> Labelled:
    """Mark the target's vertical, if the samples have one: the coordinate of the same name, or else a Z axis.

    For a section, the target's x is also marked by its name.
    """
    if (
        sample_layout.space.section
        and not marked_as(target, "x")
        and (x := sample_layout.names[0]) in variables_of(target)
    ):
        target = target.assign_coords({x: target[x].assign_attrs({AXIS_MARK: "x"})})
    variables = variables_of(target)
    if sample_layout.vertical is None or any(
        variable.attrs.get(AXIS_MARK) == "vertical" for variable in variables.values()
    ):
        return target
    names = [name for name in variables if name == sample_layout.vertical]
    for name in names or [name for name, variable in variables.items() if variable.attrs.get("axis") == "Z"]:
        marks = {"units": sample_layout.space.vertical_unit} if names and sample_layout.space.vertical_unit else {}
        marks = marks | variables[name].attrs | {AXIS_MARK: "vertical"}
        target = target.assign_coords({name: target[name].assign_attrs(marks)})
    return target
