"""Which variables of a Dataset are data."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import xarray as xr

from xkrig.aliases import ByVariable, Labelled, Variables
from xkrig.data.cf.coordinates import Layout
from xkrig.data.cf.grid_mappings import is_mapping
from xkrig.data.cf.labels import pointer
from xkrig.errors import KrigError, choice

Value = TypeVar("Value")


def field_names(
    ds: xr.Dataset, layout: Layout, wanted: Variables | None = None, inputs: Sequence[object] = ()
) -> list[Hashable]:
    """The variables asked for; by default the numeric ones on the spatial dimensions, or the MAF factors.

    `inputs` are a call's other arguments. A variable that one of them names is not data.
    """
    if wanted is not None:
        names: list[Hashable] = [wanted] if isinstance(wanted, str) else list(wanted)
        for name in names:
            if name not in ds.data_vars:
                choice("A variable", name, ds.data_vars)
        if not names or len(set(names)) < len(names):
            raise KrigError(f"variables must be a list of different names, but is {wanted!r}.")
        return names
    if "maf_factor" in ds.coords and (factors := [name for name in ds["maf_factor"].values.tolist() if name in ds]):
        return factors
    keys = ("ancillary_variables", "bounds", "cell_measures", "node_count")
    auxiliary = {word for v in ds.variables.values() for key in keys for word in pointer(v, key).split()}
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
    if isinstance(argument, str):
        return {argument}
    parts = (
        argument.values() if isinstance(argument, Mapping) else argument if isinstance(argument, list | tuple) else ()
    )
    return {name for part in parts for name in _names_in(part)}


def of_variable(argument: ByVariable[Value], name: Hashable) -> Value | None:
    """An argument that may be a dict by variable, for one of them."""
    return argument.get(name) if isinstance(argument, Mapping) else argument  # type: ignore[call-overload]


def check_variable_names(obj: Labelled, **arguments: object) -> None:
    """Refuse a dict by variable that names something else, since a misspelt name would be ignored."""
    known = set(obj.data_vars) if isinstance(obj, xr.Dataset) else {obj.name}
    for name, value in arguments.items():
        if isinstance(value, Mapping) and (unknown := set(value) - known):
            raise KrigError(
                f"{name} names {sorted(map(str, unknown))}, which are not variables of the samples: "
                f"those are {sorted(map(str, known))}."
            )
