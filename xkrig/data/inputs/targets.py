"""Where estimates are wanted, and how those places relate to the samples'."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkrig.aliases import Chunks, Labelled
from xkrig.data.cf.coordinates import CHOSEN, Layout, degrees_of, find_layout, with_coordinates
from xkrig.data.cf.grid_mappings import variables_of
from xkrig.data.cf.missing import cleaned
from xkrig.data.inputs.rasters import cell_edges
from xkrig.errors import KrigError, warn
from xkrig.geometry.space import Space, check_degrees, looks_like_degrees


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
        """x, y and the vertical, each on its own dimensions."""
        return [cleaned(variables_of(self.source)[name], name) for name in self.layout.names]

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


def at_own_places(obj: Labelled) -> Located:
    """Samples that are their own target."""
    obj = with_coordinates(obj, "The samples")
    layout = find_layout(obj, "The samples")
    return Located(obj, layout, Places(obj, layout))


def outline(obj: Labelled, layout: Layout) -> tuple[np.ndarray, np.ndarray] | None:
    """Some thousands of an object's x and y; None where they are dask-backed, or are a profile's."""
    axes = layout.coordinates(obj)[:2]
    if len(axes) < 2 or any(axis.chunks is not None for axis in axes):
        return None
    count = int(4000 ** (1 / max(len(layout.dims), 1)))
    picks = [
        {dim: np.linspace(0, size - 1, min(size, count)).astype(int) for dim, size in axis.sizes.items()}
        for axis in axes
    ]
    x, y = np.broadcast_arrays(*(cleaned(axis.isel(pick), "").values for axis, pick in zip(axes, picks, strict=True)))
    known = np.isfinite(x) & np.isfinite(y)
    return (x[known], y[known]) if known.any() else None


def match_spaces(obj: Labelled, target: Labelled, *, any_axes: bool = False) -> Located:
    """The samples, their layout and the target, with a CRS that only one side has given to both."""
    same, obj = target is obj, with_coordinates(obj, "The samples")
    target = obj if same else with_coordinates(target, "The target")
    ours = find_layout(obj, "The samples")
    theirs = find_layout(_with_vertical(target, ours), "The target")
    # A side with bare x and y may also hold longitude and latitude, which do fit the other side.
    if ours.space.crs is None and theirs.space.geographic:
        ours = find_layout(obj, "The samples", prefer_degrees=True) if len(ours.names) > 1 else ours
    elif theirs.space.crs is None and ours.space.geographic:
        theirs = find_layout(_with_vertical(target, ours), "The target", prefer_degrees=True)
    if ours.space.axes != theirs.space.axes and not any_axes:
        raise KrigError(
            f"The samples are {ours.space.axes}-D, in {ours.names}, but the target is {theirs.space.axes}-D, in "
            f"{theirs.names}. Mark a vertical with .krig.locate(vertical=...) or xkrig.grid(levels=...)."
        )
    if any(target.sizes[dim] == 0 for dim in theirs.dims):
        raise KrigError(
            f"The target has no places: its sizes are {dict(target.sizes)}. Check the selection that made it."
        )
    here, there = outline(obj, ours), outline(target, theirs)
    if ours.space.crs is None and theirs.space.crs is not None:
        ours = _sharing(ours, here, theirs.space, there, "samples")
    elif theirs.space.crs is None and ours.space.crs is not None:
        theirs = _sharing(theirs, there, ours.space, here, "target")
    if ours.space.crs != theirs.space.crs:
        _check_mapping(obj, ours, here, "samples")
        _check_mapping(target, theirs, there, "target")
    if there is not None:
        if theirs.space.geographic:
            check_degrees(*there, theirs.names, "The target")
        moved = theirs.space.convert(*there, ours.space)
        if here is not None and ours.space.geographic:
            _check_swap(here, moved)
    return Located(obj, ours, Places(target, theirs))


def _with_vertical(target: Labelled, samples: Layout) -> Labelled:
    """The target, in which a coordinate named like the samples' vertical counts as one too."""
    variables = variables_of(target)
    if len(samples.names) < 3 or any(variable.attrs.get(CHOSEN) == "vertical" for variable in variables.values()):
        return target
    names = [name for name in variables if name == samples.names[2]]
    for name in names or [name for name, variable in variables.items() if variable.attrs.get("axis") == "Z"]:
        inherited = {"units": samples.space.vertical_unit, "positive": "down" if samples.space.downward else "up"}
        marks = (inherited if names else {}) | variables[name].attrs | {CHOSEN: "vertical"}
        target = target.assign_coords({name: target[name].assign_attrs(marks)})
    return target


def _sharing(bare: Layout, own: Any, space: Space, others: Any, side: str) -> Layout:
    plainly_not = bare.space.geographic and not space.rotated
    if own is not None and space.geographic:
        plainly_not |= not looks_like_degrees(*own) or bare.space.axis_unit in ("m", "km")
    elif own is not None and others is not None and bare.space.axis_unit is None:
        plainly_not |= 100 * np.abs(own).max() < np.hypot(*others).min()
    if plainly_not:
        raise KrigError(
            f"The coordinates {bare.names[:2]} of the {side} have no CRS, and plainly are not in the other side's, "
            f"{getattr(space.crs, 'name', None)!r}. Give theirs with .krig.locate(crs=...)."
        )
    unit = None if space.geographic else bare.space.axis_unit or space.axis_unit
    shared = dataclasses.replace(
        bare.space, crs=space.crs, geographic=space.geographic and bare.space.axes > 1, axis_unit=unit
    )
    return dataclasses.replace(bare, space=shared)


def _check_mapping(obj: Labelled, layout: Layout, own: Any, side: str) -> None:
    """Warn where a grid mapping puts the places far from the object's own longitude and latitude."""
    degrees = degrees_of(obj)
    if own is None or degrees is None or degrees.names == layout.names[:2] or degrees.dims != layout.dims[-2:]:
        return
    stated = outline(obj, degrees)
    if stated is None or stated[0].shape != own[0].shape or not looks_like_degrees(*stated):
        return
    points = degrees.space.points(*stated)
    gap = np.median(np.linalg.norm(degrees.space.points(*own, source=layout.space) - points, axis=0))
    if gap > max(0.02 * np.ptp(points, axis=1).max(), 1000):
        x, y = degrees.names
        warn(
            f"The grid mapping of the {side} puts them {gap / 1000:,.0f} km from their own {x!r} and {y!r}. "
            "The mapping "
            f"is used; to use those instead, call .krig.locate(x={x!r}, y={y!r}, crs=4326)."
        )


def _check_swap(samples: tuple[np.ndarray, np.ndarray], target: tuple[np.ndarray, np.ndarray]) -> None:
    def overlaps(x: np.ndarray, y: np.ndarray) -> bool:
        turn = 360 * np.round((np.nanmean(x) - samples[0].mean()) / 360)
        pairs = zip(samples, (x - turn, y), strict=True)
        return all(
            np.nanmax(b) >= a.min() - np.ptp(a) / 4 and np.nanmin(b) <= a.max() + np.ptp(a) / 4 for a, b in pairs
        )

    if np.isfinite(target[0]).any() and not overlaps(*target) and overlaps(*target[::-1]):
        warn(
            "The target lies away from the samples, but would cover them with longitude and latitude swapped. "
            "Check both, and name them with .krig.locate(x=..., y=...)."
        )
