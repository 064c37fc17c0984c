"""Realizations of a random function as lazy arrays, at any places."""

import functools
import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import Chunks
from xkrig.data.cf.grid_mappings import is_mapping
from xkrig.data.cf.times import read_times
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.targets import Places
from xkrig.geometry.space import Space
from xkrig.kernels.blas import one_thread
from xkrig.models.random_functions import RandomFunction
from xkrig.prediction.apply.graph import map_chunks
from xkrig.prediction.options import REALIZATION
from xkrig.seeds import derive_keys, hash_key


def slice_keys(samples: Samples, *words: object) -> xr.Variable:
    """A key for each slice, from the `words` and its labels: so a day has its own draws, alone as in any stack."""
    field = samples.fields[0]
    labels = {name: own for name, own in field.coords.variables.items() if not (own.ndim or is_mapping(own))}
    for dim in samples.carried_dims:
        distinct = dim in field.indexes and field.indexes[dim].is_unique
        labels[dim] = field[dim].variable if distinct else xr.Variable(dim, np.arange(field.sizes[dim]))
    keys = (
        _keys_of(read_times(name, own).days) if _are_dates(own) else _keys_of(own, str(name))
        for name, own in labels.items()
    )
    with np.errstate(over="ignore"):  # A sum, so that the order of the dimensions does not count.
        total = sum(keys, xr.Variable((), hash_key(*words))).transpose(*samples.carried_dims)
    return total.copy(data=derive_keys(total.values, 0))


def _are_dates(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "M" or (variable.dtype == object and hasattr(variable.values.flat[0], "calendar"))


def _keys_of(labels: xr.Variable, *words: str) -> xr.Variable:
    own = [float(label) if pd.api.types.is_number(label) else str(label) for label in labels.values.ravel().tolist()]
    return xr.Variable(labels.dims, np.reshape([hash_key(*words, label) for label in own], labels.shape))


def lazy_realizations(
    function: RandomFunction,
    space: Space,
    places: Places,
    numbers: Sequence[int],
    keys: xr.Variable,
    chunks: Chunks,
    onto: Sequence[xr.Variable] = (),
) -> list[xr.Variable]:
    """Each variable (realization, slices..., places...). `function` is in `space`, and each slice has a key.

    They are added `onto` any given fields in the same task, so that neither waits in memory for the other.
    """
    dims: tuple[Hashable, ...] = (REALIZATION, *keys.dims, *places.layout.dims)
    task = functools.partial(_realizations, function, space, places.layout.space, 1 + keys.ndim, len(onto))
    inputs = [xr.Variable(REALIZATION, np.array(numbers)), keys, *onto, *places.coordinates]
    stacked = map_chunks(task, inputs, dims, chunks, function.variable_count, "xkrig-waves")
    return [xr.Variable(dims, stacked[position]) for position in range(function.variable_count)]


def _realizations(
    function: RandomFunction,
    space: Space,
    source: Space,
    leading: int,
    added: int,
    numbers: np.ndarray,
    keys: np.ndarray,
    *arrays: np.ndarray,
) -> np.ndarray:
    points = space.points(*(own[(0,) * leading] for own in arrays[added:]), source=source)
    slices = keys.shape[1:leading]
    out = np.empty((function.variable_count, numbers.size, math.prod(slices), *points.shape[1:]))
    with one_thread():
        for position, key in enumerate(keys.ravel()):
            function.fill(points, key, numbers.ravel(), out[:, :, position])
    out = out.reshape(*out.shape[:2], *slices, *points.shape[1:])
    for own, field in zip(out, arrays[:added], strict=False):
        own += field
    return out
