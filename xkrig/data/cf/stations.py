"""CF's discrete sampling geometries (appendix H) as arrays whose slices each have one time and one level.

Ragged and incomplete layouts first become rows. Rows at fixed places are then spread over their times, and over
their levels if the places share those. What is left are points.
"""

import functools
import math
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.labels import CHOSEN, pointer, slice_labels, variables_of
from xkrig.data.cf.missing import cleaned
from xkrig.errors import KrigError

_FILLED_LEVELS = 0.25  # Profiles share their levels if they fill this much of a (level, profile) array.
_FILLED_STEPS = 0.02
_MOST_LABELS_READ = 5e7  # of dask-backed ones
_ROW = "xkrig_row"


def as_slices(ds: xr.Dataset, x: Hashable) -> xr.Dataset:
    """The Dataset, whose places have the coordinate `x`, with no ragged array and no time that differs by place."""
    places = ds.variables[x].dims
    if any(_link(ds, own) for own in ds.variables.values()):
        return _from_ragged(ds, places)
    if len(places) != 1:
        return ds
    (station,), labels = places, slice_labels(ds)
    padded = [name for name in labels if _is_padded(ds, name, station, labels)]
    counted = [name for name in padded if _counts(ds.variables[name])]
    shared = [
        name
        for name in padded
        if labels[name] == "time" or (name not in counted and _shared_levels(*_pairs(ds, name, station)))
    ]
    return _from_incomplete(ds, station, shared + counted) if shared else ds


def _is_padded(ds: xr.Dataset, name: Hashable, station: Hashable, labels: Collection[Hashable]) -> bool:
    """Whether a time or a level runs along steps that are only numbered, with other values at each station."""
    variable = ds.variables[name]
    if station not in variable.dims or (variable.chunks is not None and variable.size > _MOST_LABELS_READ):
        return False
    steps = [dim for dim in variable.dims if dim != station and dim not in labels and str(dim).lower() != "time"]
    if "featureType" not in ds.attrs:  # Labels such as years then say what the slices are.
        steps = [dim for dim in steps if _only_numbered(ds.get_index(dim))]
    if not steps:
        return False
    values = _label_values(ds, name).compute()
    return bool(((values != values.isel(dict.fromkeys(steps, 0))) & values.notnull()).any()) or all(
        ds.sizes[dim] == 1 for dim in steps
    )


def _only_numbered(index: pd.Index) -> bool:
    return index.dtype.kind in "iuf" and any(np.array_equal(index, first + np.arange(len(index))) for first in (0, 1))


def _pairs(ds: xr.Dataset, name: Hashable, station: Hashable) -> tuple[np.ndarray, np.ndarray]:
    """The station and the level of each entry of a padded array."""
    levels = _label_values(ds, name).transpose(station, ...).values
    known = np.nonzero(~np.isnan(levels))
    return known[0], levels[known]


def _counts(variable: xr.Variable) -> bool:
    return variable.attrs.get(CHOSEN) == "vertical"


def _link(ds: xr.Dataset, variable: xr.Variable) -> tuple[Hashable, Hashable] | None:
    """Of a count or an index variable: the dimension of the owners, and that of their rows."""
    if variable.ndim == 1 and variable.attrs.get("sample_dimension") in ds.dims:
        return variable.dims[0], variable.attrs["sample_dimension"]
    if variable.ndim == 1 and variable.attrs.get("instance_dimension") in ds.dims:
        return variable.attrs["instance_dimension"], variable.dims[0]
    return None


def _from_ragged(ds: xr.Dataset, places: tuple[Hashable, ...]) -> xr.Dataset:
    links = {name: link for name, own in ds.variables.items() if (link := _link(ds, own))}
    leaves = {rows for _, rows in links.values()} - {owners for owners, _ in links.values()}
    if len(leaves) != 1:
        raise KrigError(
            f"The ragged arrays lie on several dimensions, {sorted(map(str, leaves))}. Keep one, with .drop_dims()."
        )
    (row,) = leaves
    picks, inner = {row: np.arange(ds.sizes[row])}, row  # Each row's position along each dimension above it.
    while name := next((name for name, (owner, rows) in links.items() if rows == inner and owner not in picks), None):
        owners = _owners(ds, name, *links[name])[picks[inner]]
        inner = links[name][0]
        picks = {dim: own[owners >= 0] for dim, own in (picks | {inner: owners}).items()}
    ds = ds.drop_vars(list(links)).isel({row: picks.pop(row)})
    station = places[0] if len(places) == 1 and places[0] in picks else None
    owners = picks.pop(station, np.empty(0, int))
    ds = ds.isel({dim: xr.Variable(row, own) for dim, own in picks.items()}, missing_dims="ignore")
    return ds if station is None else _spread(ds, row, station, owners)


def _owners(ds: xr.Dataset, name: Hashable, owner: Hashable, row: Hashable) -> np.ndarray:
    """The owner of each row; -1 for unused ones."""
    numbers = np.nan_to_num(cleaned(ds.variables[name], name).values, nan=-1).astype(int)
    if "sample_dimension" in ds[name].attrs:
        numbers = np.repeat(np.arange(numbers.size), numbers.clip(0))
    if numbers.size > ds.sizes[row] or numbers.max(initial=0) >= ds.sizes[owner]:
        raise KrigError(
            f"The ragged index {name!r} does not match the dimensions {owner!r} and {row!r}. "
            "Call .krig.locate() on the whole file, before you select from it."
        )
    return np.pad(numbers, (0, ds.sizes[row] - numbers.size), constant_values=-1)


def _from_incomplete(ds: xr.Dataset, station: Hashable, labels: list[Hashable]) -> xr.Dataset:
    known = functools.reduce(lambda a, b: a & b, (_label_values(ds, name).notnull() for name in labels))
    known = known.transpose(station, ...)
    picks = {dim: xr.Variable(_ROW, own) for dim, own in zip(known.dims, np.nonzero(known.values), strict=True)}
    steps, labelled = known.dims[1:], slice_labels(ds)
    rows = {
        name: own.to_base_variable().isel(picks, missing_dims="ignore")
        for name, own in ds.variables.items()
        if set(own.dims) & set(steps) and (name not in steps or name in labelled)
    }
    flat = ds.drop_dims(steps).assign(rows).set_coords([name for name in rows if name in ds.coords])
    return _spread(flat, _ROW, station, picks[station].values)


def _label_values(ds: xr.Dataset, name: Hashable) -> xr.Variable:
    own = ds.variables[name]
    return cleaned(own, name).astype(own.dtype if own.dtype.kind == "f" else float) if own.dtype.kind in "fiu" else own


def _shared_levels(owners: np.ndarray, levels: np.ndarray) -> bool:
    """Whether enough stations have each level for a map of it."""
    pairs = pd.DataFrame({"owner": owners, "level": levels}).drop_duplicates()
    stations = pairs["owner"].nunique()
    return len(pairs) >= pairs["level"].nunique() * max(min(1.5, stations), _FILLED_LEVELS * stations)


def _unshared(times: np.ndarray, owners: np.ndarray) -> bool:
    """Whether stations keep times of their own, so that a (time, station) array would be nearly empty."""
    return owners.size < _FILLED_STEPS * pd.unique(times).size * pd.unique(owners).size


def _spread(ds: xr.Dataset, row: Hashable, station: Hashable, owners: np.ndarray) -> xr.Dataset:
    """Rows of fixed places as ([time,] [level,] station), or as points where they have no slices in common."""
    labels = {name: word for name, word in slice_labels(ds).items() if ds[name].dims == (row,)}
    time, level = (next((name for name in labels if labels[name] == word), None) for word in ("time", "level"))
    level = next((name for name in labels if _counts(ds.variables[name])), level)
    feature = str(ds.attrs.get("featureType")).lower()
    if "profile" in feature and "timeseries" not in feature:
        time = None  # It only says when each level of a profile was reached.
    if time is not None and ds[time].attrs.get(CHOSEN) == "time" and _unshared(ds[time].values, owners):
        time = None
    gaps = [_label_values(ds, name).isnull().values for name in (time, level) if name is not None]
    if np.any(gaps):
        kept = np.flatnonzero(~np.any(gaps, axis=0))  # CF leaves unused rows so.
        ds, owners = ds.isel({row: kept}), owners[kept]

    def repeated(*keys: Hashable) -> bool:
        return pd.DataFrame({"owner": owners} | {str(key): ds[key].values for key in keys}).duplicated().any()

    if level is not None and not _counts(ds.variables[level]):
        keys = [level] if time is None else [time, level]
        if time is not None and not repeated(time):  # It is the height of a sensor, not a profile's.
            level = None
        elif _shared_levels(owners, ds[level].values) and not repeated(*keys):
            return _spread_over(ds, row, keys, station, owners)
    if time is None:
        return ds.isel({station: xr.Variable(row, owners)}).rename({_ROW: "point"} if row == _ROW else {})
    if level is not None:  # Each level of each station is a place of its own.
        _, first, places = np.unique(
            np.column_stack([owners, ds[level].values]), axis=0, return_index=True, return_inverse=True
        )
        levels = xr.Variable(station, ds[level].values[first], ds[level].attrs)
        ds = ds.drop_indexes([station], errors="ignore").isel({station: owners[first]}).assign_coords({level: levels})
        owners = places.ravel()
    return spread_over_time(ds, row, time, station, owners)


def spread_over_time(
    ds: xr.Dataset, row: Hashable, time: Hashable, station: Hashable, owners: np.ndarray
) -> xr.Dataset:
    """Turn rows, each of one of the `owners` at one time, into (time, station) with NaN for gaps."""
    return _spread_over(ds, row, [time], station, owners)


def too_sparse(rows: int, cells: int) -> bool:
    """Whether an array of so many cells would be too large for the rows that fill it."""
    return cells > max(100 * rows, 10**8)


def _spread_over(
    ds: xr.Dataset, row: Hashable, keys: list[Hashable], station: Hashable, owners: np.ndarray
) -> xr.Dataset:
    steps, axes = [], {}
    for key in keys:
        step, distinct = pd.factorize(ds[key].values, sort=not isinstance(ds[key].values[0], str))
        if (step < 0).any():
            raise KrigError(f"{key!r} is missing in {(step < 0).sum()} row(s). Fill it in, or drop those rows.")
        steps.append(step)
        axes[key] = xr.Variable(key, distinct, ds[key].attrs, ds[key].encoding)
        for edges in {pointer(ds[key], "bounds"), pointer(ds[key], "climatology")} & ds.variables.keys():
            first = xr.Variable(key, np.unique(step, return_index=True)[1])
            axes[edges] = ds.variables[edges].isel({row: first}, missing_dims="ignore")
    shape = (*(axes[key].size for key in keys), ds.sizes[station])
    if too_sparse(owners.size, math.prod(shape)):
        raise KrigError(
            f"The {shape[-1]:,} stations have {shape[0]:,} different times in {owners.size:,} rows, too sparse for a "
            f"(time, station) array. Round {keys[0]!r} to common steps first."
        )
    rows = np.full(shape, -1)
    rows[*steps, owners] = np.arange(owners.size)
    if (lost := np.flatnonzero(rows[*steps, owners] != np.arange(owners.size))).size:
        raise KrigError(
            f"Station {ds[station].values[owners[lost[0]]]} has several rows at {ds[keys[0]].values[lost[0]]}. "
            "Keep one, or name their depths with vertical=."
        )
    picks = xr.Variable((*keys, station), rows)
    spread = {
        name: variable.isel({row: picks.clip(0)}).where(picks >= 0)
        for name, variable in ds.variables.items()
        if row in variable.dims and name != row and name not in axes
    }
    for name, variable in spread.items():
        variable.attrs, variable.encoding = ds[name].attrs, ds[name].encoding
    return (
        ds.drop_dims([row])
        .assign_coords(axes)
        .assign(spread)
        .set_coords([name for name in spread if name in ds.coords])
    )


def without_repeats_in_time(obj: Labelled, names: Sequence[Hashable]) -> Labelled:
    """The object whose x and y, `names`, no longer lie along a time at all of whose steps they are the same."""
    held = variables_of(obj)
    wide = [name for name in names if held[name].ndim > 1]
    if not wide:
        return obj
    times = {held[name].dims for name, word in slice_labels(obj).items() if word == "time"}
    for dim in {dim for name in wide for dim in held[name].dims if str(dim).lower() == "time" or (dim,) in times}:
        fixed = {name: _if_fixed(held[name], dim) for name in wide if dim in held[name].dims}
        if all(own is not None for own in fixed.values()):
            obj = obj.assign_coords(fixed)
    return obj


def _if_fixed(variable: xr.Variable, dim: Hashable) -> xr.Variable | None:
    steps = variable
    if variable.chunks is not None:  # Three steps stand for all, so that a long record is not read.
        steps = variable.isel({dim: sorted({0, variable.sizes[dim] // 2, variable.sizes[dim] - 1})}).compute()
        steps = variable.compute() if steps.isnull().any() else steps
    axis = steps.get_axis_num(dim)
    low, high = np.fmin.reduce(steps.values, axis), np.fmax.reduce(steps.values, axis)
    return variable.isel({dim: 0}).copy(data=low) if np.array_equal(low, high, equal_nan=True) else None
