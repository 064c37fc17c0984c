"""The attribute `cell_methods` (CF section 7.3), kept true of a result."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

_ENTRY = re.compile(r"((?:\w+:\s*)+)((?:\([^)]*\)|(?!\w+:)\w+|\s)*)")


def _entries(text: str) -> list[tuple[list[str], str]]:
    """Each method, after the names that it applies to."""
    return [(re.findall(r"\w+", names), method.strip()) for names, method in _ENTRY.findall(text)]


def _text(entries: Iterable[tuple[list[str], str]]) -> str:
    return " ".join(f"{': '.join(dict.fromkeys(names))}: {method}" for names, method in entries if names)


def as_cell_means(
    attributes: Mapping[str, Any], axes: Sequence[Hashable], replaced: Iterable[Hashable] = ()
) -> dict[str, Any]:
    """The attributes of a quantity's means along `axes`, in place of any over an area or along `replaced`."""
    gone = {"area", *map(str, axes), *map(str, replaced)}
    others = [
        ([name for name in names if name not in gone], method)
        for names, method in _entries(attributes.get("cell_methods", ""))
    ]
    return {**attributes, "cell_methods": _text([*others, (list(map(str, axes)), "mean")])}


def with_valid_methods(
    attributes: Mapping[Any, Any], result: xr.Dataset, spatial: Collection[Hashable]
) -> dict[Any, Any]:
    """The attributes, less methods that name what the result lacks. The samples' `spatial` axes become "area"."""
    given = attributes.get("cell_methods")
    if not isinstance(given, str):
        return dict(attributes)
    held = {*map(str, result.dims), *map(str, result.coords)}
    climatological = any("climatology" in own.attrs for own in result.coords.values())
    entries = []
    for names, method in _entries(given):
        if climatological or not re.search(r"\b(within|over) (years|days)", method):
            renamed = ["area" if name in spatial and name not in held else name for name in names]
            entries.append((renamed, method))
    others = {key: value for key, value in attributes.items() if key != "cell_methods"}
    if entries == _entries(given) and entries:
        return dict(attributes)
    return others | ({"cell_methods": _text(entries)} if entries else {}) | {"original_cell_methods": given}
