"""Where estimates are wanted, and how those places relate to the samples'."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkrig.aliases import Chunks, Labelled
from xkrig.data.cf.coordinates import Layout, find_layout, with_coordinates
from xkrig.data.cf.labels import CHOSEN, variables_of
from xkrig.data.cf.recognition import chosen
from xkrig.data.inputs.cells import cell_edges
from xkrig.data.inputs.sharing import check_mapping, check_swap, doubt_sign, outline, sharing, with_shared_vertical
from xkrig.errors import KrigError
from xkrig.geometry.space import check_degrees


@dataclasses.dataclass(frozen=True)
class Places:
    """An object's places."""

    source: Labelled
    layout: Layout

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The length of each spatial dimension."""
        return {dim: self.source.sizes[dim] for dim in self.layout.dims}

    @functools.cached_property
    def coordinates(self) -> list[xr.Variable]:
        """x, y, the vertical and the time, each on its own dimensions."""
        return self.layout.axes(self.source)

    @property
    def apart(self) -> "Places":
        """The places without any time."""
        return Places(self.source, self.layout.places)

    @property
    def own_chunks(self) -> Chunks:
        """The chunks of the first variables that have any."""
        held = [self.source.variable] if isinstance(self.source, xr.DataArray) else []
        chunks: Chunks = {}
        for variable in [*held, *variables_of(self.source).values()]:
            chunks = {dim: sizes for dim, sizes in variable.chunksizes.items() if dim in self.sizes} | chunks
        return chunks


@dataclasses.dataclass(frozen=True, kw_only=True)
class Target(Places):
    """Places, with all that a prediction needs to know at them."""

    chunks: Chunks  # of the result: the carried dimensions too
    block: tuple[int, ...] = ()  # the points in a cell along x, y and the vertical; none for point targets
    mask: xr.Variable | None = None
    covariates: tuple[xr.Variable, ...] = ()
    means: tuple[xr.Variable, ...] = ()  # of each variable, where they are given
    keeps_samples: bool = False  # These are the samples' own places, and observed cells stay as they are.

    @property
    def edges(self) -> list[np.ndarray]:
        """Of blocks: the two edges (cell, 2) of the cells along x, y and the vertical."""
        return [cell_edges(self.source, self.layout, position) for position in range(len(self.block))]


class Located(NamedTuple):
    """Samples whose coordinates have been found, and the places to predict at."""

    obj: Labelled
    layout: Layout
    places: Places


def at_own_places(obj: Labelled, subject: str = "The samples") -> Located:
    """Samples that are their own target."""
    obj = with_coordinates(obj, subject)
    layout = find_layout(obj, subject)
    return Located(obj, layout, Places(obj, layout))


def match_spaces(obj: Labelled, target: Labelled, *, any_axes: bool = False, side: str = "target") -> Located:
    """The samples, their layout and the target, with a CRS that only one side has given to both."""
    same, obj = target is obj, with_coordinates(obj, "The samples")
    target = obj if same else with_coordinates(target, "The target")
    ours = find_layout(obj, "The samples")
    theirs = find_layout(_with_vertical(target, ours), "The target")
    # A side with bare x and y may also hold longitude and latitude, which do fit the other side.
    if ours.space.crs is None and theirs.space.geographic:
        ours = find_layout(obj, "The samples", prefer_degrees=True) if len(ours.horizontal) > 1 else ours
    elif theirs.space.crs is None and ours.space.geographic:
        theirs = find_layout(_with_vertical(target, ours), "The target", prefer_degrees=True)
    if (ours.space.axes, ours.space.section) != (theirs.space.axes, theirs.space.section) and not any_axes:
        raise KrigError(
            f"The samples are {ours.space.axes}-D, in {ours.names}, but the target is {theirs.space.axes}-D, in "
            f"{theirs.names}. Mark a vertical with .krig.locate(vertical=...) or xkrig.grid(levels=...)."
        )
    if any(target.sizes[dim] == 0 for dim in theirs.dims):
        raise KrigError(
            f"The target has no places: its sizes are {dict(target.sizes)}. Check the selection that made it."
        )
    if ours.space.has_vertical and theirs.space.has_vertical:
        theirs = with_shared_vertical(ours, theirs)
        doubt_sign(obj, ours, target, theirs)
    here, there = outline(obj, ours), outline(target, theirs)
    if ours.space.crs is None and theirs.space.crs is not None:
        ours = sharing(ours, here, theirs.space, there, "samples")
    elif theirs.space.crs is None and ours.space.crs is not None:
        theirs = sharing(theirs, there, ours.space, here, side)
    if ours.space.crs != theirs.space.crs:
        check_mapping(obj, ours, here, "samples")
        check_mapping(target, theirs, there, "target")
    if there is not None:
        if theirs.space.geographic:
            check_degrees(*there, theirs.names, "The target")
        moved = theirs.space.convert(*there, ours.space)
        if here is not None and ours.space.geographic:
            check_swap(here, moved)
    return Located(obj, ours, Places(target, theirs))


def _with_vertical(target: Labelled, samples: Layout) -> Labelled:
    """The target, in which a coordinate named like the samples' vertical counts as one too."""
    if samples.space.section and not chosen(target, "x") and (x := samples.names[0]) in variables_of(target):
        target = target.assign_coords({x: target[x].assign_attrs({CHOSEN: "x"})})
    variables = variables_of(target)
    if samples.vertical is None or any(variable.attrs.get(CHOSEN) == "vertical" for variable in variables.values()):
        return target
    names = [name for name in variables if name == samples.vertical]
    for name in names or [name for name, variable in variables.items() if variable.attrs.get("axis") == "Z"]:
        marks = {"units": samples.space.vertical_unit} if names and samples.space.vertical_unit else {}
        marks = marks | variables[name].attrs | {CHOSEN: "vertical"}
        target = target.assign_coords({name: target[name].assign_attrs(marks)})
    return target
