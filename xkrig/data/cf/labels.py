"""Read what CF attributes say of a variable: which others it refers to, and whether it is a time or a vertical."""

import re
from collections.abc import Hashable, Mapping

import xarray as xr

from xkrig.aliases import Labelled


def variables_of(obj: Labelled) -> dict[Hashable, xr.Variable]:
    """All variables of a Dataset, or the coordinates of a DataArray, by name."""
    return dict(obj.variables) if isinstance(obj, xr.Dataset) else dict(obj.coords.variables)


def replace_variables(ds: xr.Dataset, variables: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """Replace some variables of a Dataset. Coordinates stay coordinates, and data variables stay data."""
    coordinates = {name: variable for name, variable in variables.items() if name in ds.coords}
    return ds.assign_coords(coordinates).assign(
        {name: variable for name, variable in variables.items() if name in ds.data_vars}
    )


def cf_reference(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """The text of a CF attribute that names other variables, such as `bounds`, or "" if there is none.

    xarray keeps such an attribute either in `attrs` or in `encoding`.
    """
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "")


# The attribute by which `locate` marks a variable as "x", "y", "vertical" or "time". CF has no way to say which of
# several valid coordinates was chosen, or that a vertical is to be an axis of the kriging space.
AXIS_MARK = "xkrig_axis"
_DOWNWARD_NAMES = r"(.*_)?(depth|dep|pres|pressure|plev)([_tuvw].*)?"
_UPWARD_NAMES = r"(.*_)?(height|hgt|alt|altitude|elev|elevation)(_.*)?"


def bounds_names(obj: Labelled) -> set[str]:
    """The names of the variables that hold the cell bounds of another variable."""
    return {cf_reference(variable, key) for variable in variables_of(obj).values() for key in ("bounds", "climatology")}


def is_time(name: Hashable, variable: xr.Variable, *, coordinate: bool) -> bool:
    """Whether a variable says when the data were taken.

    Holding dates is enough only for a `coordinate`. A data variable must be named or marked as the time.
    """
    attributes = variable.attrs
    if (
        "time" in (attributes.get("standard_name"), attributes.get(AXIS_MARK), str(name).lower())
        or attributes.get("axis") == "T"
    ):
        return True
    holds_dates = (
        variable.dtype.kind == "M" or "calendar" in variable.encoding or " since " in str(attributes.get("units"))
    )
    if variable.dtype == object and variable.size and variable.chunks is None:
        holds_dates = hasattr(variable.values.flat[0], "calendar")
    return coordinate and holds_dates and "standard_name" not in attributes


def is_vertical(name: Hashable, variable: xr.Variable, *, coordinate: bool) -> bool:
    """Whether a variable says at what height, depth or pressure the data were taken."""
    if variable.dtype.kind not in "fiu":
        return False
    if variable.attrs.get("axis") == "Z" or variable.attrs.get(AXIS_MARK) == "vertical":
        return True
    has_vertical_name = (
        str(name).lower() == "z" or downward_by_name(variable.attrs.get("standard_name", name)) is not None
    )
    return coordinate and (has_vertical_name or "positive" in variable.attrs)


def downward_by_name(name: Hashable) -> bool | None:
    """True if a name suggests a depth or a pressure, False if it suggests a height, and otherwise None."""
    if re.fullmatch(_DOWNWARD_NAMES, str(name), re.IGNORECASE):
        return True
    return False if re.fullmatch(_UPWARD_NAMES, str(name), re.IGNORECASE) else None


def times_and_levels_of(obj: Labelled) -> dict[Hashable, str]:
    """Map the name of each non-scalar time or vertical variable to "time" or "level". Times come first."""
    bounds = bounds_names(obj)
    candidates = [
        (name, variable) for name, variable in variables_of(obj).items() if variable.ndim and name not in bounds
    ]
    return {
        name: kind
        for kind, is_kind in (("time", is_time), ("level", is_vertical))
        for name, variable in candidates
        if is_kind(name, variable, coordinate=name in obj.coords)
    }
