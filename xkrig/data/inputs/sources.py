"""Track the files that a result was computed from, so that no writer overwrites them."""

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

from xkrig.data.cf.truncation import check_not_truncated

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=xr.DataArray | xr.Dataset)
# The types that cannot refer to a file, at which the search through an object stops.
_LEAF_TYPES = (
    str,
    bytes,
    int,
    float,
    slice,
    type,
    types.FunctionType,
    types.ModuleType,
    np.ndarray,
    np.generic,
    pd.Index,
)


class FileSeries(NamedTuple):
    """Several files that were joined and loaded into memory.

    xarray then remembers only the first, so the others are recognised by having the same variables.
    """

    first: str  # the path of the first file


Source = str | FileSeries


def records_sources(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a public function so that each variable of its result records the files behind all its arguments."""

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        # Collect the sources before the call, since an array that gets loaded forgets its file.
        sources = tuple(sorted(find_intact_sources([arguments, keywords]), key=str))
        result = function(*arguments, **keywords)
        if not sources:
            return result
        marked = result.copy(deep=False)
        data_variables = (
            [marked.variable] if isinstance(marked, xr.DataArray) else [marked.variables[name] for name in marked]
        )
        # Coordinates are marked too, since arithmetic keeps only their encoding. xarray never writes this key out.
        for variable in [*data_variables, *marked.coords.variables.values()]:
            variable.encoding["source"] = sources[0] if len(sources) == 1 else sources
            # A note in the dask graph survives arithmetic, which keeps the graphs of both operands.
            if variable.chunks is not None and isinstance(variable.data, da.Array):
                variable.data = _with_source_note(variable.data, sources)
        return marked  # type: ignore[return-value]

    return wrapper


@dataclasses.dataclass(frozen=True)
class _SourceNote:
    """An entry in a dask graph that lists source files."""

    sources: tuple[Source, ...]


def _with_source_note(array: da.Array, sources: tuple[Source, ...]) -> da.Array:
    """Return the same array with a note of `sources` in its graph. No task depends on the note."""
    graph = cast(HighLevelGraph, array.dask)
    key = f"xkrig-sources-{tokenize(sources)}"
    layers: Any = {key: {key: _SourceNote(sources)}, **graph.layers}
    return da.Array(
        HighLevelGraph(layers, {key: set(), **graph.dependencies}), array.name, array.chunks, dtype=array.dtype
    )


def find_sources(obj: object) -> set[Source]:
    """Find the files behind any object that holds xarray objects: named in an encoding, or read by a lazy array."""
    sources: set[Source] = set()
    for part in _reachable_objects(obj):
        if isinstance(part, xr.Variable | xr.Dataset):
            sources |= _sources_in_encoding(part)
        elif isinstance(part, _SourceNote):
            sources |= set(part.sources)
        elif isinstance(part, FileManager):
            opened = (path for value in vars(part).values() if isinstance(value, tuple) for path in value)
            sources |= {os.path.abspath(path) for path in opened if isinstance(path, str | os.PathLike)}
        elif isinstance(part, os.PathLike):  # The root of a Zarr store, or a file given as an argument.
            sources.add(os.path.abspath(part))
    return sources


def find_intact_sources(obj: object) -> set[Source]:
    """Find the files behind an object, as `find_sources` does, and refuse any netCDF file that is truncated."""
    sources = find_sources(obj)
    for source in sources:
        if isinstance(source, str):
            check_not_truncated(source)
    return sources


def is_source(path: Path, sources: set[Source]) -> bool:
    """Whether writing to `path` would replace, remove or write into one of the `sources`."""
    existing = [source for source in sources if isinstance(source, str) and os.path.exists(source)]
    if any(
        ancestor.exists() and ancestor.samefile(source) for ancestor in (path, *path.parents) for source in existing
    ):
        return True
    if path.is_dir() and any(path in Path(source).resolve().parents for source in existing):
        return True
    series_starts = [source.first for source in sources if isinstance(source, FileSeries)]
    return (
        bool(series_starts)
        and (signature := _file_signature(path)) is not None
        and signature in map(_file_signature, series_starts)
    )


def _sources_in_encoding(holder: xr.Variable | xr.Dataset) -> set[Source]:
    """The sources in an object's encoding. A loaded variable that is larger than in its file came from a series."""
    source = holder.encoding.get("source")
    if isinstance(source, tuple):
        return {source} if isinstance(source, FileSeries) else set(source)
    if not isinstance(source, str | os.PathLike):
        return set()
    path = os.path.abspath(source)
    in_memory = isinstance(holder, xr.Variable) and holder.chunks is None
    if in_memory and holder.size > math.prod(holder.encoding.get("original_shape") or [math.inf]):
        return {path, FileSeries(path)}
    return {path}


def _reachable_objects(root: object) -> Iterator[object]:
    """Yield every object that pickling `root` would reach, which includes the tasks of a dask graph."""
    seen: dict[int, object] = {}  # The objects are kept alive here, so that no id is used again.
    pending = [root]
    while pending:
        part = pending.pop()
        if part is None or isinstance(part, _LEAF_TYPES) or id(part) in seen:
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


def _file_signature(path: Path | str) -> set[tuple[object, ...]] | None:
    """Each variable of a netCDF file, with its dimensions and whether xkrig made it. None for any other file."""
    try:
        with netCDF4.Dataset(path) as file:
            return {
                (name, variable.dimensions, "xkrig_options" in variable.ncattrs())
                for name, variable in file.variables.items()
            }
    except OSError:
        return None
