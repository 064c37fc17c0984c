"""What a variable's attributes say of it: references to others, and whether it is a time or a vertical."""

import re
from collections.abc import Hashable, Mapping

import xarray as xr

from xkrig.aliases import Labelled


def variables_of(obj: Labelled) -> dict[Hashable, xr.Variable]:
    """The variables that an object holds by name, a DataArray's own values aside."""
    return dict(obj.variables) if isinstance(obj, xr.Dataset) else dict(obj.coords.variables)


def with_replaced(ds: xr.Dataset, variables: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """The Dataset with others in place of some of its variables, whether data or coordinates."""
    coordinates = {name: own for name, own in variables.items() if name in ds.coords}
    return ds.assign_coords(coordinates).assign({name: own for name, own in variables.items() if name in ds.data_vars})


def pointer(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """A CF reference to other variables. xarray keeps it in attrs or in encoding."""
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "")


# CF cannot say which of several valid coordinates was chosen, or that a vertical is to count.
CHOSEN = "xkrig_axis"
_DOWN_NAMES = r"(.*_)?(depth|dep|pres|pressure|plev)([_tuvw].*)?"
_UP_NAMES = r"(.*_)?(height|hgt|alt|altitude|elev|elevation)(_.*)?"


def bounds_names(obj: Labelled) -> set[str]:
    """The variables that hold the edges of another."""
    return {pointer(own, key) for own in variables_of(obj).values() for key in ("bounds", "climatology")}


def is_time(name: Hashable, variable: xr.Variable, *, coordinate: bool) -> bool:
    """Whether a variable says when the data were taken. Among data variables, dates alone are not enough."""
    attributes = variable.attrs
    if (
        "time" in (attributes.get("standard_name"), attributes.get(CHOSEN), str(name).lower())
        or attributes.get("axis") == "T"
    ):
        return True
    dated = variable.dtype.kind == "M" or "calendar" in variable.encoding or " since " in str(attributes.get("units"))
    if variable.dtype == object and variable.size and variable.chunks is None:
        dated = hasattr(variable.values.flat[0], "calendar")
    return coordinate and dated and "standard_name" not in attributes


def is_vertical(name: Hashable, variable: xr.Variable, *, coordinate: bool) -> bool:
    """Whether a variable says at what height, depth or pressure the data were taken."""
    if variable.dtype.kind not in "fiu":
        return False
    if variable.attrs.get("axis") == "Z" or variable.attrs.get(CHOSEN) == "vertical":
        return True
    named = str(name).lower() == "z" or downward_by_name(variable.attrs.get("standard_name", name)) is not None
    return coordinate and (named or "positive" in variable.attrs)


def downward_by_name(name: Hashable) -> bool | None:
    """The direction that a vertical's name suggests, if any."""
    if re.fullmatch(_DOWN_NAMES, str(name), re.IGNORECASE):
        return True
    return False if re.fullmatch(_UP_NAMES, str(name), re.IGNORECASE) else None


def slice_labels(obj: Labelled) -> dict[Hashable, str]:
    """The times and verticals that an object holds, each with the word for it. Times come first."""
    edges = bounds_names(obj)
    held = [(name, own) for name, own in variables_of(obj).items() if own.ndim and name not in edges]
    return {
        name: word
        for word, test in (("time", is_time), ("level", is_vertical))
        for name, own in held
        if test(name, own, coordinate=name in obj.coords)
    }
