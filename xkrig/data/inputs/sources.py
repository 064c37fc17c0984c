"""The files that fed a result, which no writer may replace."""

import contextlib
import dataclasses
import functools
import math
import os
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from xarray.backends import FileManager

from xkrig.data.cf.truncation import check_whole

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=xr.DataArray | xr.Dataset)
_PLAIN = (str, bytes, int, float, slice, type, types.FunctionType, types.ModuleType, np.ndarray, np.generic, pd.Index)


class Series(NamedTuple):
    """Files that were joined and loaded. xarray then names only the first, so the rest are known by their layout."""

    first: str


Source = str | Series


def keeps_sources(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a public function note the files behind all its arguments on each variable of its result."""

    @functools.wraps(function)
    def noting(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        sources = tuple(sorted(whole_sources([arguments, keywords]), key=str))  # First: loading forgets a file.
        result = function(*arguments, **keywords)
        if not sources:
            return result
        noted = result.copy(deep=False)
        own = [noted.variable] if isinstance(noted, xr.DataArray) else [noted.variables[name] for name in noted]
        # On coordinates too, since arithmetic keeps only their encoding. Every writer of xarray drops this key.
        for variable in [*own, *noted.coords.variables.values()]:
            variable.encoding["source"] = sources[0] if len(sources) == 1 else sources
            if variable.chunks is not None and isinstance(
                variable.data, da.Array
            ):  # Arithmetic keeps the graphs of both sides.
                variable.data = _noted(variable.data, sources)
        return noted  # type: ignore[return-value]

    return noting


@dataclasses.dataclass(frozen=True)
class _Note:
    sources: tuple[Source, ...]


def _noted(array: da.Array, sources: tuple[Source, ...]) -> da.Array:
    """The same array, whose graph has a note that no task depends on."""
    graph, key = cast(HighLevelGraph, array.dask), f"xkrig-sources-{tokenize(sources)}"
    layers: Any = {key: {key: _Note(sources)}, **graph.layers}
    return da.Array(
        HighLevelGraph(layers, {key: set(), **graph.dependencies}), array.name, array.chunks, dtype=array.dtype
    )


def sources_of(obj: object) -> set[Source]:
    """The files behind anything that holds xarray objects: named in an encoding, or read by a lazy array."""
    found: set[Source] = set()
    for part in _parts(obj):
        if isinstance(part, xr.Variable | xr.Dataset):
            found |= _named(part)
        elif isinstance(part, _Note):
            found |= set(part.sources)
        elif isinstance(part, FileManager):
            opened = (path for value in vars(part).values() if isinstance(value, tuple) for path in value)
            found |= {os.path.abspath(path) for path in opened if isinstance(path, str | os.PathLike)}
        elif isinstance(part, os.PathLike):  # The root of a Zarr store, or a file given as an argument.
            found.add(os.path.abspath(part))
    return found


def whole_sources(obj: object) -> set[Source]:
    """`sources_of`, if none of them was cut short."""
    sources = sources_of(obj)
    for source in sources:
        if isinstance(source, str):
            check_whole(source)
    return sources


def is_source(path: Path, sources: set[Source]) -> bool:
    """Whether writing to `path` would replace, remove or write into one of the `sources`."""
    named = [source for source in sources if isinstance(source, str) and os.path.exists(source)]
    if any(own.exists() and own.samefile(source) for own in (path, *path.parents) for source in named):
        return True
    if path.is_dir() and any(path in Path(source).resolve().parents for source in named):
        return True
    firsts = [source.first for source in sources if isinstance(source, Series)]
    return bool(firsts) and (layout := _layout(path)) is not None and layout in map(_layout, firsts)


def _named(holder: xr.Variable | xr.Dataset) -> set[Source]:
    source = holder.encoding.get("source")
    if isinstance(source, tuple):
        return {source} if isinstance(source, Series) else set(source)
    if not isinstance(source, str | os.PathLike):
        return set()
    path = os.path.abspath(source)
    in_memory = isinstance(holder, xr.Variable) and holder.chunks is None
    if in_memory and holder.size > math.prod(holder.encoding.get("original_shape") or [math.inf]):
        return {path, Series(path)}
    return {path}


def _parts(root: object) -> Iterator[object]:
    """Everything that pickling `root` would reach, which includes the tasks of a dask graph."""
    seen: dict[int, object] = {}  # Holds the objects too, so that no id is used again.
    pending = [root]
    while pending:
        part = pending.pop()
        if part is None or isinstance(part, _PLAIN) or id(part) in seen:
            continue
        seen[id(part)] = part
        yield part
        if isinstance(part, dict):
            pending += part.values()
        elif isinstance(part, list | tuple | set | frozenset):
            pending += part
        elif not isinstance(part, FileManager | os.PathLike | pd.DataFrame):
            with contextlib.suppress(Exception):  # What cannot be pickled, such as a lock, names no file.
                pending += part.__reduce_ex__(4)[1:3]


def _layout(path: Path | str) -> set[tuple[object, ...]] | None:
    """The variables of a netCDF file, with their dimensions and whether xkrig made them."""
    try:
        with netCDF4.Dataset(path) as file:
            return {(name, own.dimensions, "xkrig_options" in own.ncattrs()) for name, own in file.variables.items()}
    except OSError:
        return None
