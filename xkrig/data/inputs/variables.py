"""Which variables of a Dataset are data."""

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from xkrig.data.cf.coordinates import Layout
from xkrig.data.cf.grid_mappings import is_mapping, pointer
from xkrig.errors import KrigError, choice


def field_names(ds: xr.Dataset, layout: Layout, wanted: Any = None, without: Sequence[Any] = ()) -> list[Hashable]:
    """The variables asked for; by default the numeric ones on the spatial dimensions, or the MAF factors."""
    if wanted is not None:
        names = [wanted] if isinstance(wanted, str) else list(wanted)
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
    auxiliary |= {name for name in without if isinstance(name, str)}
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
