"""Give results their coordinates and metadata, so that they are valid CF and open in the right place in GDAL."""

import itertools
import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf import grid_mappings as mappings
from xkrig.data.cf.coordinates import find_layout
from xkrig.data.cf.labels import AXIS_MARK, cf_reference, variables_of
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.targets import Places
from xkrig.errors import KrigError
from xkrig.geometry import units
from xkrig.version import __version__

FORMAT = 1  # The version of the result format, stored in the attribute xkrig_format.
# Attributes that would be wrong on a copy, or point to variables that results do not hold.
_STALE_ATTRIBUTES = {
    "bounds",
    "climatology",
    "actual_range",
    "valid_range",
    "valid_min",
    "valid_max",
    "missing_value",
    "formula_terms",
    "grid_mapping",
    "geometry",
    "coordinates",
}


def copy_coordinate(variable: xr.Variable) -> xr.Variable:
    """Copy a coordinate without its packing, fill value or references to others. Times keep units and calendar."""
    copy = variable.copy(deep=False)
    copy.attrs = {
        key: value
        for key, value in variable.attrs.items()
        if key not in _STALE_ATTRIBUTES and not key.startswith("_") and value is not None
    }
    is_encoded_time = variable.dtype.kind in "MmO" and "units" in variable.encoding
    copy.encoding = {
        key: variable.encoding[key]
        for key in ("units", "calendar", "dtype")
        if is_encoded_time and key in variable.encoding
    }
    copy.encoding["_FillValue"] = None
    return copy


def coordinates_on(obj: Labelled, dims: tuple[Hashable, ...], *, scalars: bool) -> xr.Coordinates:
    """Clean copies of the coordinates that lie on `dims`, with their indexes. `scalars` keeps scalar ones too."""
    source = obj.coords.to_dataset()
    unwanted = [
        name
        for name, variable in source.variables.items()
        if set(variable.dims) - set(dims) or mappings.is_mapping(variable) or not (variable.ndim or scalars)
    ]
    kept = source.drop_vars(unwanted).copy()
    for variable in kept.variables.values():
        clean = copy_coordinate(variable)
        variable.attrs, variable.encoding = clean.attrs, clean.encoding
    return kept.coords


def result_coordinates(
    target: Places, samples: xr.DataArray, carried: tuple[Hashable, ...], sample_axes: tuple[Hashable, ...]
) -> xr.Dataset:
    """Build a Dataset with the coordinates and CRS of a result, and no data yet.

    It has the target's coordinates, and those of the samples that are scalars or lie along the `carried` dimensions.
    `sample_axes` names the samples' spatial coordinates, which are left out.
    """
    layout, source = target.layout, target.source
    result = xr.Dataset(coords=coordinates_on(source, layout.dims, scalars=False))
    variables = variables_of(source)
    names = layout.names if layout.time is None else (*layout.names, layout.time)
    result = result.assign_coords(
        {name: copy_coordinate(variables[name]) for name in names if name not in result.coords}
    )
    carried_coordinates = coordinates_on(samples, carried, scalars=True).to_dataset()
    result = result.assign_coords(
        carried_coordinates.drop_vars([*result.coords, *result.dims, *sample_axes], errors="ignore").coords
    )
    for position, name in enumerate(layout.names):
        attributes = result.variables[name].attrs
        attributes.update(
            layout.attributes(position, attributes) | ({AXIS_MARK: "vertical"} if name == layout.vertical else {})
        )
        if layout.space.section and name != layout.vertical:
            attributes[AXIS_MARK] = "x"
        if result[name].ndim > 1:
            del attributes["axis"]  # Only a 1-D coordinate is an axis.
        if "standard_name" not in attributes:
            attributes.setdefault("long_name", str(name))
    for name, variable in result.variables.items():
        if variable.dtype.kind == "M" or "calendar" in variable.encoding:
            variable.attrs.setdefault("standard_name" if name == "time" else "long_name", str(name))
    result.attrs = {"Conventions": "CF-1.11", "xkrig_format": FORMAT}

    # If projected or rotated axes have lost their CRS, readers would wrongly apply that of longitude and latitude.
    has_other_axes = any(
        result[dim].attrs.get("standard_name", "").startswith(("projection_", "grid_")) and dim not in layout.names
        for dim in layout.dims
        if dim in result.coords
    )
    if layout.space.crs is not None and not has_other_axes:
        existing = mappings.matching_mapping(source, layout.grid_mapping, layout.space.crs)
        name = mappings.DEFAULT_NAME if existing is None else layout.grid_mapping
        axis_unit = units.canonical(result[layout.names[0]].attrs.get("units"))
        result = result.assign_coords({name: mappings.make_mapping_variable(layout.space.crs, existing, axis_unit)})
    return result


def with_data(result: xr.Dataset, variables: Mapping[str, xr.Variable], title: str) -> xr.Dataset:
    """Add data variables, a title and a history to a Dataset of coordinates. Each variable refers to the CRS."""
    essential = {
        *result.dims,
        *(name for name, variable in result.variables.items() if {"axis", AXIS_MARK} & variable.attrs.keys()),
    }
    if clash := (essential | {dim for variable in variables.values() for dim in variable.dims}) & set(variables):
        raise KrigError(
            f"{sorted(map(str, clash))} would name both a result and one of its coordinates. Rename the samples."
        )
    result = result.drop_vars(list(variables), errors="ignore").assign(variables)
    set_grid_mapping(result, list(variables))
    return result.assign_attrs(title=title, history=f"Made by xkrig {__version__}")


def merge_results(variables: Mapping[Any, Any], more: Mapping[Any, Any]) -> dict[Any, Any]:
    """Merge two dicts of result variables. A name that occurs in both is refused."""
    if clash := variables.keys() & more.keys():
        raise KrigError(
            f"Two results would both be named {sorted(map(str, clash))}. Rename a variable, or choose with variables=."
        )
    return {**variables, **more}


def with_bounds(result: xr.Dataset, source: Labelled, dims: Collection[Hashable]) -> xr.Dataset:
    """Add to a result the CF bounds that `source` has for its coordinates on `dims`."""
    variables = variables_of(source)
    for (name, variable), key in itertools.product(variables.items(), ("bounds", "climatology")):
        bounds = cf_reference(variable, key)
        fits = name in result.coords and result[name].dims == variable.dims and set(variable.dims) <= set(dims)
        if not (fits and bounds in variables) or bounds in result.variables or key in result[name].attrs:
            continue
        extra_dims = [dim for dim in variables[bounds].dims if dim not in variable.dims]
        if not extra_dims:
            continue
        # open_mfdataset repeats a grid's bounds along time. And two files may give one name to 2 and to 4 vertices.
        *repeated, vertex = extra_dims
        edges = copy_coordinate(variables[bounds].isel(dict.fromkeys(repeated, 0)).to_base_variable())
        if result.sizes.get(vertex, edges.sizes[vertex]) != edges.sizes[vertex]:
            edges.dims = tuple(f"{dim}_{edges.sizes[dim]}" if dim == vertex else dim for dim in edges.dims)
        result = result.assign_coords({bounds: edges})
        result.variables[name].attrs[key] = bounds
    return result


def with_cell_measures(result: xr.Dataset, target: Places, names: list[Hashable]) -> xr.Dataset:
    """Add the target's cell areas or volumes to a result, and set `cell_measures` on the variables `names`."""
    source = target.source
    variables = variables_of(target.source)
    data_variables = source.data_vars.values() if isinstance(source, xr.Dataset) else [source]
    measures = {
        kind: name
        for variable in data_variables
        for kind, name in re.findall(r"(\w+):\s*(\S+)", cf_reference(variable, "cell_measures"))
    }
    external = str(source.attrs.get("external_variables", "")).split()
    kept = {}
    for kind, name in measures.items():
        if name in variables and name not in names and set(target.layout.dims) >= set(variables[name].dims):
            kept[kind] = name
            result = result.assign_coords({name: copy_coordinate(variables[name])})
        elif name in external and name not in variables:
            external_names = [*str(result.attrs.get("external_variables", "")).split(), name]
            kept[kind] = name
            result = result.assign_attrs(external_variables=" ".join(external_names))
    for name in names if kept else ():
        if set(target.layout.dims) <= set(result.variables[name].dims):
            result.variables[name].attrs["cell_measures"] = " ".join(
                f"{kind}: {measure}" for kind, measure in kept.items()
            )
    return result


def set_grid_mapping(result: xr.Dataset, names: list[Any]) -> None:
    """Set `grid_mapping`, in place, on those of the variables `names` that span the spatial dimensions.

    It goes in `attrs` only: in `encoding` it is easily lost, and xarray cannot write a variable that has it in both.
    """
    mapping = mappings.find_mapping(result).name
    spatial = set(find_layout(result).dims) if mapping is not None else set()
    for name in names:
        if mapping is not None and spatial <= set(result.variables[name].dims):
            result.variables[name].encoding.pop("grid_mapping", None)
            result.variables[name].attrs["grid_mapping"] = mapping


def result_at_samples(samples: Samples, variables: Mapping[str, xr.Variable], *, carried: bool = True) -> xr.Dataset:
    """Build a result from variables that lie at the samples' places. `carried` keeps the slices' coordinates."""
    field = samples.fields[0]
    result = result_coordinates(
        Places(field, samples.layout), field, samples.carried_dims if carried else (), samples.layout.names
    )
    return with_data(result, variables, f"At the samples of {', '.join(samples.names)}")
