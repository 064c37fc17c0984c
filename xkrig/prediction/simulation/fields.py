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
    """A random key for each slice, hashed from the `words` and the slice's labels.

    So a day gets the same draws whether it is simulated alone or in any stack.
    """
    field = samples.fields[0]
    labels = {
        name: coordinate
        for name, coordinate in field.coords.variables.items()
        if not (coordinate.ndim or is_mapping(coordinate))
    }
    for dim in samples.carried_dims:
        has_unique_labels = dim in field.indexes and field.indexes[dim].is_unique
        labels[dim] = field[dim].variable if has_unique_labels else xr.Variable(dim, np.arange(field.sizes[dim]))
    keys = (
        _hash_labels(read_times(name, label).days) if _are_dates(label) else _hash_labels(label, str(name))
        for name, label in labels.items()
    )
    with np.errstate(over="ignore"):  # A sum, so that the order of the dimensions does not count.
        total = sum(keys, xr.Variable((), hash_key(*words))).transpose(*samples.carried_dims)
    return total.copy(data=derive_keys(total.values, 0))


def _are_dates(variable: xr.Variable) -> bool:
    """Whether a variable holds numpy or cftime dates."""
    return variable.dtype.kind == "M" or (variable.dtype == object and hasattr(variable.values.flat[0], "calendar"))


def _hash_labels(labels: xr.Variable, *words: str) -> xr.Variable:
    """Hash each label with the `words`. Numbers hash as floats, so that their dtype does not matter."""
    values = [float(label) if pd.api.types.is_number(label) else str(label) for label in labels.values.ravel().tolist()]
    return xr.Variable(labels.dims, np.reshape([hash_key(*words, label) for label in values], labels.shape))


def lazy_realizations(
    function: RandomFunction,
    space: Space,
    places: Places,
    numbers: Sequence[int],
    keys: xr.Variable,
    chunks: Chunks,
    onto: Sequence[xr.Variable] = (),
) -> list[xr.Variable]:
    """Lazy draws (realization, slices..., places...) of each variable of `function`, which is defined in `space`.

    `keys` has a key for each slice.
    The draws are added `onto` any given fields in the same task, so that neither waits in memory for the other.
    """
    dims: tuple[Hashable, ...] = (REALIZATION, *keys.dims, *places.layout.dims)
    task = functools.partial(_draw_chunk, function, space, places.layout.space, 1 + keys.ndim, len(onto))
    inputs = [xr.Variable(REALIZATION, np.array(numbers)), keys, *onto, *places.coordinates]
    stacked = map_chunks(task, inputs, dims, chunks, function.variable_count, "xkrig-waves")
    return [xr.Variable(dims, stacked[position]) for position in range(function.variable_count)]


def _draw_chunk(
    function: RandomFunction,
    space: Space,
    source: Space,
    leading_ndim: int,
    field_count: int,
    numbers: np.ndarray,
    keys: np.ndarray,
    *arrays: np.ndarray,
) -> np.ndarray:
    """The task that draws one chunk, as (variable, realization, slices..., places...).

    The first `field_count` of the `arrays` are added to the draws. The others are the coordinates, in `source`.
    """
    points = space.points(*(draws[(0,) * leading_ndim] for draws in arrays[field_count:]), source=source)
    slices = keys.shape[1:leading_ndim]
    out = np.empty((function.variable_count, numbers.size, math.prod(slices), *points.shape[1:]))
    with one_thread():
        for position, key in enumerate(keys.ravel()):
            function.fill(points, key, numbers.ravel(), out[:, :, position])
    out = out.reshape(*out.shape[:2], *slices, *points.shape[1:])
    for axis, field in zip(out, arrays[:field_count], strict=False):
        axis += field
    return out
