"""Choose which variables of a Dataset are the data, and handle arguments that are given by variable."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import xarray as xr

from xkrig.aliases import ByVariable, Labelled, Variables
from xkrig.data.cf.coordinates import Layout
from xkrig.data.cf.grid_mappings import is_mapping
from xkrig.data.cf.labels import cf_reference
from xkrig.errors import KrigError, check_choice

Value = TypeVar("Value")


def data_variable_names(
    ds: xr.Dataset, layout: Layout, requested: Variables | None = None, inputs: Sequence[object] = ()
) -> list[Hashable]:
    """The names of the `requested` variables; by default any MAF factors, or the numeric variables on the places.

    `inputs` are a call's other arguments. A variable that one of them names does not count as data.
    """
    if requested is not None:
        names: list[Hashable] = [requested] if isinstance(requested, str) else list(requested)
        for name in names:
            if name not in ds.data_vars:
                check_choice("A variable", name, ds.data_vars)
        if not names or len(set(names)) < len(names):
            raise KrigError(f"variables must be a list of different names, but is {requested!r}.")
        return names
    if "maf_factor" in ds.coords and (factors := [name for name in ds["maf_factor"].values.tolist() if name in ds]):
        return factors
    keys = ("ancillary_variables", "bounds", "cell_measures", "node_count")
    auxiliary = {
        word for variable in ds.variables.values() for key in keys for word in cf_reference(variable, key).split()
    }
    auxiliary |= _names_in(inputs)
    names = [
        name
        for name, variable in ds.data_vars.items()
        if variable.dtype.kind in "fiu"
        and set(layout.dims) <= set(variable.dims)
        and name not in auxiliary
        and not is_mapping(variable.variable)
        and not {"cf_role", "flag_meanings"} & variable.attrs.keys()
    ]
    if not names:
        raise KrigError(
            f"No numeric variable lies on the dimensions {layout.dims}. The variables are {list(ds.data_vars)}."
        )
    return names


def _names_in(argument: object) -> set[str]:
    """All the strings in an argument, which may be nested in lists, tuples and the values of dicts."""
    if isinstance(argument, str):
        return {argument}
    if isinstance(argument, Mapping):
        argument = list(argument.values())
    parts = argument if isinstance(argument, list | tuple) else ()
    return {name for part in parts for name in _names_in(part)}


def argument_for_variable(argument: ByVariable[Value], name: Hashable) -> Value | None:
    """The value of an argument for the variable `name`: its entry, or None, if it is a dict; otherwise the argument."""
    return argument.get(name) if isinstance(argument, Mapping) else argument  # type: ignore[call-overload]


def check_variable_names(obj: Labelled, **arguments: object) -> None:
    """Refuse any argument that is a dict with a key that is not a variable, since a misspelt name would be ignored."""
    variable_names = set(obj.data_vars) if isinstance(obj, xr.Dataset) else {obj.name}
    for name, value in arguments.items():
        if isinstance(value, Mapping) and (unknown := set(value) - variable_names):
            raise KrigError(
                f"{name} names {sorted(map(str, unknown))}, which are not variables of the samples: "
                f"those are {sorted(map(str, variable_names))}."
            )
