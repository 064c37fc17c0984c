"""Reshape CF's discrete sampling geometries (appendix H) into arrays whose slices each have one time and one level.

Ragged and padded (in CF's words, incomplete) arrays are first flattened to rows. Rows at fixed stations are then
pivoted over their times, and over their levels if the stations share those. Any other rows stay scattered points.
"""

import functools
import math
import operator
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.labels import AXIS_MARK, cf_reference, times_and_levels_of, variables_of
from xkrig.data.cf.missing import decode_values
from xkrig.errors import KrigError

_MIN_LEVEL_FILL = 0.25  # Profiles share their levels if they fill this much of a (level, profile) array.
_MIN_TIME_FILL = 0.02  # Stations share their times if they fill this much of a (time, station) array.
_MAX_LAZY_LABELS = 5e7  # A dask-backed time or level with more values is not read to check for padding.
_ROW = "xkrig_row"  # The temporary dimension of the flattened rows.


def stations_to_slices(ds: xr.Dataset, x: Hashable) -> xr.Dataset:
    """Reshape ragged or padded station data so that all stations share their times and, if possible, their levels.

    `x` names the stations' x coordinate. Any other Dataset is returned as it is.
    """
    place_dims = ds.variables[x].dims
    if any(_ragged_dims(ds, variable) for variable in ds.variables.values()):
        return _from_ragged(ds, place_dims)
    if len(place_dims) != 1:
        return ds
    (station,) = place_dims
    labels = times_and_levels_of(ds)
    padded = [name for name in labels if _is_padded(ds, name, station, labels)]
    verticals = [name for name in padded if _is_marked_vertical(ds.variables[name])]
    shared = [
        name
        for name in padded
        if labels[name] == "time"
        or (name not in verticals and _stations_share_levels(*_station_level_pairs(ds, name, station)))
    ]
    return _from_padded(ds, station, shared + verticals) if shared else ds


def _is_padded(ds: xr.Dataset, name: Hashable, station: Hashable, labels: Collection[Hashable]) -> bool:
    """Whether a time or a level is a padded array: it varies by station, along a dimension that is only numbered."""
    variable = ds.variables[name]
    if station not in variable.dims or (variable.chunks is not None and variable.size > _MAX_LAZY_LABELS):
        return False
    step_dims = [dim for dim in variable.dims if dim != station and dim not in labels and str(dim).lower() != "time"]
    if "featureType" not in ds.attrs:  # Without it, an index of labels such as years defines the slices.
        step_dims = [dim for dim in step_dims if _only_numbered(ds.get_index(dim))]
    if not step_dims:
        return False
    values = _label_values(ds, name).compute()
    return bool(((values != values.isel(dict.fromkeys(step_dims, 0))) & values.notnull()).any()) or all(
        ds.sizes[dim] == 1 for dim in step_dims
    )


def _only_numbered(index: pd.Index) -> bool:
    """Whether an index merely counts from 0 or from 1."""
    return index.dtype.kind in "iuf" and any(np.array_equal(index, first + np.arange(len(index))) for first in (0, 1))


def _station_level_pairs(ds: xr.Dataset, name: Hashable, station: Hashable) -> tuple[np.ndarray, np.ndarray]:
    """The station index and the level of each non-missing entry of a padded array of levels."""
    levels = _label_values(ds, name).transpose(station, ...).values
    present = np.nonzero(~np.isnan(levels))
    return present[0], levels[present]


def _is_marked_vertical(variable: xr.Variable) -> bool:
    """Whether `locate` has marked a variable as the vertical axis."""
    return variable.attrs.get(AXIS_MARK) == "vertical"


def _ragged_dims(ds: xr.Dataset, variable: xr.Variable) -> tuple[Hashable, Hashable] | None:
    """For a count or index variable of a ragged array, return its parent and row dimensions; otherwise None.

    CF calls these the instance dimension and the sample dimension.
    """
    if variable.ndim == 1 and variable.attrs.get("sample_dimension") in ds.dims:
        return variable.dims[0], variable.attrs["sample_dimension"]
    if variable.ndim == 1 and variable.attrs.get("instance_dimension") in ds.dims:
        return variable.attrs["instance_dimension"], variable.dims[0]
    return None


def _from_ragged(ds: xr.Dataset, place_dims: tuple[Hashable, ...]) -> xr.Dataset:
    """Flatten ragged arrays, which may be nested, to rows. Rows that belong to stations are then pivoted."""
    links = {name: link for name, variable in ds.variables.items() if (link := _ragged_dims(ds, variable))}
    leaves = {child for _, child in links.values()} - {parent for parent, _ in links.values()}
    if len(leaves) != 1:
        raise KrigError(
            f"The ragged arrays lie on several dimensions, {sorted(map(str, leaves))}. Keep one, with .drop_dims()."
        )
    (row,) = leaves
    # Climb from the rows through their parents, and note each row's index along every dimension on the way.
    indices = {row: np.arange(ds.sizes[row])}
    inner = row
    while name := next(
        (key for key, (parent, child) in links.items() if child == inner and parent not in indices), None
    ):
        parents = _parent_indices(ds, name, *links[name])[indices[inner]]
        inner = links[name][0]
        indices = {dim: index[parents >= 0] for dim, index in (indices | {inner: parents}).items()}
    ds = ds.drop_vars(list(links)).isel({row: indices.pop(row)})
    station = place_dims[0] if len(place_dims) == 1 and place_dims[0] in indices else None
    station_index = indices.pop(station, np.empty(0, int))
    ds = ds.isel({dim: xr.Variable(row, index) for dim, index in indices.items()}, missing_dims="ignore")
    return ds if station is None else _pivot_rows(ds, row, station, station_index)


def _parent_indices(ds: xr.Dataset, name: Hashable, parent: Hashable, row: Hashable) -> np.ndarray:
    """Each row's index along the `parent` dimension, from the count or index variable `name`. Unused rows get -1."""
    indices = np.nan_to_num(decode_values(ds.variables[name], name).values, nan=-1).astype(int)
    if "sample_dimension" in ds[name].attrs:
        indices = np.repeat(np.arange(indices.size), indices.clip(0))
    if indices.size > ds.sizes[row] or indices.max(initial=0) >= ds.sizes[parent]:
        raise KrigError(
            f"The ragged index {name!r} does not match the dimensions {parent!r} and {row!r}. "
            "Call .krig.locate() on the whole file, before you select from it."
        )
    return np.pad(indices, (0, ds.sizes[row] - indices.size), constant_values=-1)


def _from_padded(ds: xr.Dataset, station: Hashable, labels: list[Hashable]) -> xr.Dataset:
    """Flatten padded arrays to a row for each entry at which all `labels` have a value, and pivot those rows."""
    present = functools.reduce(operator.and_, (_label_values(ds, name).notnull() for name in labels))
    present = present.transpose(station, ...)
    indexers = {
        dim: xr.Variable(_ROW, index) for dim, index in zip(present.dims, np.nonzero(present.values), strict=True)
    }
    step_dims = present.dims[1:]
    times_and_levels = times_and_levels_of(ds)
    rows = {
        name: variable.to_base_variable().isel(indexers, missing_dims="ignore")
        for name, variable in ds.variables.items()
        if set(variable.dims) & set(step_dims) and (name not in step_dims or name in times_and_levels)
    }
    flat = ds.drop_dims(step_dims).assign(rows).set_coords([name for name in rows if name in ds.coords])
    return _pivot_rows(flat, _ROW, station, indexers[station].values)


def _label_values(ds: xr.Dataset, name: Hashable) -> xr.Variable:
    """Read a time or a level. Numbers become floats with NaN where they are missing; dates stay as they are."""
    variable = ds.variables[name]
    if variable.dtype.kind not in "fiu":
        return variable
    return decode_values(variable, name).astype(variable.dtype if variable.dtype.kind == "f" else float)


def _stations_share_levels(station_index: np.ndarray, levels: np.ndarray) -> bool:
    """Whether, on average, enough stations have each level to make a map of it."""
    pairs = pd.DataFrame({"owner": station_index, "level": levels}).drop_duplicates()
    stations = pairs["owner"].nunique()
    return len(pairs) >= pairs["level"].nunique() * max(min(1.5, stations), _MIN_LEVEL_FILL * stations)


def _times_too_sparse(times: np.ndarray, station_index: np.ndarray) -> bool:
    """Whether the stations share so few times that a (time, station) array would be nearly empty."""
    return station_index.size < _MIN_TIME_FILL * pd.unique(times).size * pd.unique(station_index).size


def _pivot_rows(ds: xr.Dataset, row: Hashable, station: Hashable, station_index: np.ndarray) -> xr.Dataset:
    """Pivot rows to ([time,] [level,] station), or keep them as points if the stations have no slices in common.

    `row` and `station` name dimensions, and `station_index` gives the station of each row.
    """
    labels = {name: kind for name, kind in times_and_levels_of(ds).items() if ds[name].dims == (row,)}
    time, level = (next((name for name in labels if labels[name] == kind), None) for kind in ("time", "level"))
    level = next((name for name in labels if _is_marked_vertical(ds.variables[name])), level)
    feature_type = str(ds.attrs.get("featureType")).lower()
    if "profile" in feature_type and "timeseries" not in feature_type:
        time = None  # The time only says when each level of a profile was reached.
    if (
        time is not None
        and ds[time].attrs.get(AXIS_MARK) == "time"
        and _times_too_sparse(ds[time].values, station_index)
    ):
        time = None
    gaps = [_label_values(ds, name).isnull().values for name in (time, level) if name is not None]
    if np.any(gaps):
        kept = np.flatnonzero(~np.any(gaps, axis=0))  # In CF, a row with a missing coordinate is unused.
        ds, station_index = ds.isel({row: kept}), station_index[kept]

    def has_duplicates(*keys: Hashable) -> bool:
        """Whether any station has two rows that agree in all the variables `keys`."""
        return pd.DataFrame({"owner": station_index} | {str(key): ds[key].values for key in keys}).duplicated().any()

    if level is not None and not _is_marked_vertical(ds.variables[level]):
        keys = [level] if time is None else [time, level]
        if time is not None and not has_duplicates(time):  # The level is a sensor's height, not part of a profile.
            level = None
        elif _stations_share_levels(station_index, ds[level].values) and not has_duplicates(*keys):
            return _pivot(ds, row, keys, station, station_index)
    if time is None:
        return ds.isel({station: xr.Variable(row, station_index)}).rename({_ROW: "point"} if row == _ROW else {})
    if level is not None:  # Each level of each station becomes a separate place.
        _, first_rows, place_index = np.unique(
            np.column_stack([station_index, ds[level].values]), axis=0, return_index=True, return_inverse=True
        )
        levels = xr.Variable(station, ds[level].values[first_rows], ds[level].attrs)
        ds = (
            ds.drop_indexes([station], errors="ignore")
            .isel({station: station_index[first_rows]})
            .assign_coords({level: levels})
        )
        station_index = place_index.ravel()
    return pivot_over_time(ds, row, time, station, station_index)


def pivot_over_time(
    ds: xr.Dataset, row: Hashable, time: Hashable, station: Hashable, station_index: np.ndarray
) -> xr.Dataset:
    """Pivot rows to (time, station), with NaN for gaps. `station_index` gives the station of each row."""
    return _pivot(ds, row, [time], station, station_index)


def too_sparse(rows: int, cells: int) -> bool:
    """Whether an array of `cells` entries would be too large for the number of `rows` that fill it."""
    return cells > max(100 * rows, 10**8)


def _pivot(
    ds: xr.Dataset, row: Hashable, keys: list[Hashable], station: Hashable, station_index: np.ndarray
) -> xr.Dataset:
    """Pivot rows to (*keys, station), with NaN for gaps. The distinct values of each key become a dimension."""
    key_indices = []
    axes = {}
    for key in keys:
        key_index, distinct = pd.factorize(ds[key].values, sort=not isinstance(ds[key].values[0], str))
        if (key_index < 0).any():
            raise KrigError(f"{key!r} is missing in {(key_index < 0).sum()} row(s). Fill it in, or drop those rows.")
        key_indices.append(key_index)
        axes[key] = xr.Variable(key, distinct, ds[key].attrs, ds[key].encoding)
        for bounds in {cf_reference(ds[key], "bounds"), cf_reference(ds[key], "climatology")} & ds.variables.keys():
            first_rows = xr.Variable(key, np.unique(key_index, return_index=True)[1])
            axes[bounds] = ds.variables[bounds].isel({row: first_rows}, missing_dims="ignore")
    shape = (*(axes[key].size for key in keys), ds.sizes[station])
    if too_sparse(station_index.size, math.prod(shape)):
        raise KrigError(
            f"The {shape[-1]:,} stations have {shape[0]:,} different times in {station_index.size:,} rows, "
            f"too sparse for a (time, station) array. Round {keys[0]!r} to common steps first."
        )
    rows = np.full(shape, -1)
    rows[*key_indices, station_index] = np.arange(station_index.size)
    if (duplicates := np.flatnonzero(rows[*key_indices, station_index] != np.arange(station_index.size))).size:
        raise KrigError(
            f"Station {ds[station].values[station_index[duplicates[0]]]} has several rows at "
            f"{ds[keys[0]].values[duplicates[0]]}. Keep one, or name their depths with vertical=."
        )
    row_indexer = xr.Variable((*keys, station), rows)
    pivoted = {
        name: variable.isel({row: row_indexer.clip(0)}).where(row_indexer >= 0)
        for name, variable in ds.variables.items()
        if row in variable.dims and name != row and name not in axes
    }
    for name, variable in pivoted.items():
        variable.attrs, variable.encoding = ds[name].attrs, ds[name].encoding
    return (
        ds.drop_dims([row])
        .assign_coords(axes)
        .assign(pivoted)
        .set_coords([name for name in pivoted if name in ds.coords])
    )


def drop_time_from_fixed_xy(obj: Labelled, names: Sequence[Hashable]) -> Labelled:
    """Drop the time dimension from the x and y coordinates `names`, if they are the same at every time step."""
    variables = variables_of(obj)
    multidimensional = [name for name in names if variables[name].ndim > 1]
    if not multidimensional:
        return obj
    time_dims = {variables[name].dims for name, kind in times_and_levels_of(obj).items() if kind == "time"}
    dims = [dim for name in multidimensional for dim in variables[name].dims]
    for dim in {dim for dim in dims if str(dim).lower() == "time" or (dim,) in time_dims}:
        fixed = {
            name: _collapse_if_constant(variables[name], dim)
            for name in multidimensional
            if dim in variables[name].dims
        }
        if all(coordinate is not None for coordinate in fixed.values()):
            obj = obj.assign_coords(fixed)
    return obj


def _collapse_if_constant(variable: xr.Variable, dim: Hashable) -> xr.Variable | None:
    """Return a variable without `dim` if it is constant along `dim`, ignoring NaN; otherwise None."""
    steps = variable
    if variable.chunks is not None:  # Three steps stand for all, so that a long record is not read.
        steps = variable.isel({dim: sorted({0, variable.sizes[dim] // 2, variable.sizes[dim] - 1})}).compute()
        steps = variable.compute() if steps.isnull().any() else steps
    axis = steps.get_axis_num(dim)
    low, high = np.fmin.reduce(steps.values, axis), np.fmax.reduce(steps.values, axis)
    return variable.isel({dim: 0}).copy(data=low) if np.array_equal(low, high, equal_nan=True) else None
