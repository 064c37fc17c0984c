"""Find where an object's values lie: its coordinates and their CRS."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, cast

import numpy as np
import pyproj
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf import grid_mappings as mappings
from xkrig.data.cf.containers import with_plain_numbers, with_point_coordinates
from xkrig.data.cf.labels import CHOSEN, variables_of
from xkrig.data.cf.missing import cleaned
from xkrig.data.cf.recognition import ANGULAR, RULES, axis_attributes, candidates_of, chosen, horizontal_names, kind_of
from xkrig.data.cf.spaces import space_of, vertical_attributes
from xkrig.data.cf.stations import as_slices, without_repeats_in_time
from xkrig.data.cf.times import Object, Times, marked_time, read_times
from xkrig.errors import KrigError, warn
from xkrig.geometry import units
from xkrig.geometry.projections import wgs84
from xkrig.geometry.space import Space

_VALUES = "xkrig_values"


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where an object's values lie."""

    names: tuple[Hashable, ...]  # x, then y and the vertical where they exist
    dims: tuple[Hashable, ...]  # that they span; for a grid, y before x
    space: Space
    mapping: Hashable | None  # the variable that holds the CRS
    rectilinear: bool
    scales: tuple[float, ...] = (1.0, 1.0, 1.0)  # Radians become degrees, and scan angles metres.
    time: Hashable | None = None  # where it joins the places
    steps: tuple[Hashable, ...] = ()  # those of `dims` that only the time spans; they come first

    def with_time(self, obj: Labelled, name: Hashable) -> "Layout":
        """The layout of places at their times."""
        steps = tuple(dim for dim in variables_of(obj)[name].dims if dim not in self.dims)
        space = dataclasses.replace(self.space, timed=True)
        return dataclasses.replace(self, dims=steps + self.dims, space=space, time=name, steps=steps)

    @property
    def places(self) -> "Layout":
        """The layout without any time."""
        if self.time is None:
            return self
        dims = self.dims[len(self.steps) :]
        return dataclasses.replace(self, dims=dims, space=self.space.timeless, time=None, steps=())

    def times(self, obj: Labelled) -> Times:
        """The time, on its own dimensions."""
        return read_times(self.time, variables_of(obj)[self.time])

    @property
    def horizontal(self) -> tuple[Hashable, ...]:
        """The names of x and any y."""
        return self.names[: self.space.level_axes]

    @property
    def vertical(self) -> Hashable | None:
        """The name of any vertical."""
        return self.names[-1] if self.space.has_vertical and self.names else None

    def axis(self, obj: Labelled, position: int) -> xr.Variable:
        """x, y or the vertical in the space's unit, with NaN where it is missing."""
        name = self.names[position]
        variable = variables_of(obj)[name]
        # A valid range outlives a shift of the longitudes, and CF allows no gaps in a dimension's own coordinate.
        longitudes = (-180.0, 360.0) if self.space.geographic and position == 0 else None
        values = cleaned(variable, name, always_valid=(-np.inf, np.inf) if variable.dims == (name,) else longitudes)
        return values if self.scales[position] == 1 else values * self.scales[position]

    def axes(self, obj: Labelled) -> list[xr.Variable]:
        """Each `axis`, and then any time in days."""
        places = [self.axis(obj, position) for position in range(len(self.names))]
        return places if self.time is None else [*places, self.times(obj).days]

    def coordinates(self, obj: Labelled) -> list[xr.Variable]:
        """The `axes` on all of `dims`, with length 1 where they do not vary."""
        return [axis.set_dims(self.dims) for axis in self.axes(obj)]

    def attributes(self, position: int, own: Mapping[Any, Any]) -> dict[str, Any]:
        """A coordinate's `own` attributes, with the CF marks of its axis."""
        if position == self.space.level_axes:
            return {**vertical_attributes(self.vertical, self.space), **own, "axis": "Z"}
        marks = axis_attributes(self.space, position)
        if self.scales[position] != 1:
            marks["units"] = own.get("units", f"{self.scales[position]:.10g} degree")
            marks["standard_name"] = own.get("standard_name", marks["standard_name"])
        return {**own, **marks}


def find_layout(obj: Labelled, subject: str = "The data", *, prefer_degrees: bool = False) -> Layout:
    """Find x, y, the vertical and the CRS. `subject` names the object in messages."""
    mapping, variables = mappings.find_mapping(obj), variables_of(obj)
    axes = [*horizontal_names(obj, mapping, prefer_degrees), chosen(obj, "vertical")]
    for axis, candidates in zip(("x", "y", "the vertical"), axes, strict=True):
        if len(candidates) > 1:
            raise KrigError(f"{subject}: {axis} could be any of {candidates}. Choose with .krig.locate(x=..., y=...).")
    kind = kind_of(axes[0][0], variables[axes[0][0]]) if axes[0] else None
    if not axes[0] and "lag" in variables:
        raise KrigError(
            "This is one variable of a variogram. Use the whole Dataset, which holds its bins and settings."
        )
    if not axes[0] or (not axes[1] and kind in ANGULAR and not chosen(obj, "x")):
        raise KrigError(
            f"{subject}: found no {'y' if axes[0] else 'x'} coordinate among {list(variables)}. "
            "Name the coordinates with .krig.locate(x=..., y=...). If they are variables of a Dataset, "
            "call .krig.locate() on it before you select from it."
        )
    names = tuple(candidates[0] for candidates in axes if candidates)
    for name in names:
        if variables[name].dtype.kind not in "fiu":
            raise KrigError(
                f"{subject}: the coordinate {name!r} has type {variables[name].dtype}. Convert it to numbers."
            )
    if kind == "geographic" and mapping.crs is not None:
        mapping = mappings.find_mapping(obj, names[0])
    held = {name: variables[name] for name in names}
    space, scales = space_of(held, kind if axes[1] else None, mapping.crs, subject, bool(axes[2]))
    if space.crs is None and mapping.lost:
        warn(
            f"{subject} points to the grid mapping {mapping.lost!r}, which it does not hold, so its CRS is unknown. "
            'Open the file with decode_coords="all", or use the Dataset accessor (ds.krig).'
        )
    spans = [variables[name].dims for name in names]
    rectilinear = all(len(span) == 1 for span in spans) and len(set(spans)) == len(spans)
    dims = tuple(dict.fromkeys(dim for span in spans[::-1] for dim in span))
    for dim in dims if len(dims) > 1 and marked_time(obj) is None else ():
        if str(dim).lower() == "time" or (dim in variables and variables[dim].dtype.kind == "M"):
            warn(
                f"{subject}: x and y vary along {dim!r}, so all its steps count as places of one map. To carry it "
                "through, give them one position each, as with "
                f".assign_coords({names[0]}=obj.{names[0]}.isel({dim}=0, drop=True)). "
                "For places that move, use .krig.locate(time=...)."
            )
    return Layout(names, dims, space, mapping.name, rectilinear, scales)


def degrees_of(obj: Labelled) -> Layout | None:
    """An object's longitude and latitude, whether or not they are its x and y."""
    found = candidates_of(obj, "geographic")
    if any(len(names) != 1 for names in found):
        return None
    names, variables = (found[0][0], found[1][0]), variables_of(obj)
    dims = tuple(dict.fromkeys(dim for name in names[::-1] for dim in variables[name].dims))
    scales = tuple(units.degrees(units.canonical(variables[name].attrs.get("units"))) or 1.0 for name in names)
    return Layout(names, dims, Space(wgs84(), True, None, 2), None, False, scales)


def check_labelled(obj: object, subject: str = "The data") -> None:
    """Refuse anything but a Dataset or a DataArray."""
    if not isinstance(obj, xr.DataArray | xr.Dataset):
        raise KrigError(
            f"{subject} must be an xarray Dataset or DataArray, but is a {type(obj).__name__}. "
            "Make one with xkrig.read_points(table) or xkrig.grid(...)."
        )


def with_coordinates(obj: Object, subject: str = "The data") -> Object:
    """The object in plain numbers and slices, with its coordinates and grid mapping among its coords."""
    check_labelled(obj, subject)
    try:
        return _laid_out(obj)
    except OverflowError as error:
        raise KrigError(
            f"{subject} has times that xarray cannot decode, as where unused ones hold netCDF's default fill. Open the "
            "file with decode_times=False, or give the times a _FillValue."
        ) from error


def _laid_out(obj: Object) -> Object:
    plain = with_point_coordinates(with_plain_numbers(obj))
    found = {kind: candidates_of(plain, kind) for kind in RULES}
    pairs = [[chosen(plain, "x"), chosen(plain, "y")], *found.values()]
    if isinstance(plain, xr.Dataset):
        plain = mappings.with_scalar_mappings(plain)
        names = [name for pair in pairs for own in pair for name in own]
        held = [name for name, v in plain.variables.items() if _belongs_in_coords(v)]
        plain = plain.set_coords(names + held)
    for xs, ys in pairs:
        plain = without_repeats_in_time(plain, [*xs, *ys])
    # Longitudes say where stations are, even beside an x that only numbers something.
    x = next((xs[0] for xs, _ in pairs if xs), None)
    if x is None:
        return cast(Object, plain)
    if isinstance(plain, xr.Dataset):
        return cast(Object, as_slices(plain, x))
    if not any(own.ndim > 1 for own in plain.coords.variables.values()):
        return cast(Object, plain)
    return cast(Object, as_slices(plain.to_dataset(name=_VALUES), x)[_VALUES].rename(plain.name))


def _belongs_in_coords(variable: xr.Variable) -> bool:
    return (mappings.is_mapping(variable) and not variable.ndim) or CHOSEN in variable.attrs


def crs_of(obj: Labelled) -> pyproj.CRS | None:
    """The CRS of an object's x and y, or None."""
    obj = with_coordinates(obj)
    mapping = mappings.find_mapping(obj)
    if all(horizontal_names(obj, mapping, False)):
        return find_layout(obj).space.crs
    return mapping.crs
