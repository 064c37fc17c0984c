"""Keep the attribute `cell_methods` (CF section 7.3) correct on a result."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

_ENTRY = re.compile(r"((?:\w+:\s*)+)((?:\([^)]*\)|(?!\w+:)\w+|\s)*)")


def _parse_methods(text: str) -> list[tuple[list[str], str]]:
    """Parse `cell_methods` into pairs: the names of some axes, and the method that applies to them."""
    return [(re.findall(r"\w+", names), method.strip()) for names, method in _ENTRY.findall(text)]


def _format_methods(entries: Iterable[tuple[list[str], str]]) -> str:
    """Format pairs of axis names and a method as `cell_methods`. Pairs with no names are left out."""
    return " ".join(f"{': '.join(dict.fromkeys(names))}: {method}" for names, method in entries if names)


def as_cell_means(
    attributes: Mapping[str, Any], axes: Sequence[Hashable], replaced: Iterable[Hashable] = ()
) -> dict[str, Any]:
    """Return attributes whose `cell_methods` say that the values are means along `axes`.

    Any earlier method over the area, along `axes` or along `replaced` is dropped.
    """
    dropped = {"area", *map(str, axes), *map(str, replaced)}
    kept = [
        ([name for name in names if name not in dropped], method)
        for names, method in _parse_methods(attributes.get("cell_methods", ""))
    ]
    return {**attributes, "cell_methods": _format_methods([*kept, (list(map(str, axes)), "mean")])}


def with_valid_cell_methods(
    attributes: Mapping[Any, Any], result: xr.Dataset, spatial: Collection[Hashable]
) -> dict[Any, Any]:
    """Return attributes whose `cell_methods` hold for `result`. If that changes them, the original is recorded.

    The samples' `spatial` axes become "area" where the result lacks them. Climatological methods are dropped unless
    the result has climatology bounds.
    """
    original = attributes.get("cell_methods")
    if not isinstance(original, str):
        return dict(attributes)
    result_names = {*map(str, result.dims), *map(str, result.coords)}
    climatological = any("climatology" in coordinate.attrs for coordinate in result.coords.values())
    entries = []
    for names, method in _parse_methods(original):
        if climatological or not re.search(r"\b(within|over) (years|days)", method):
            renamed = ["area" if name in spatial and name not in result_names else name for name in names]
            entries.append((renamed, method))
    other_attributes = {key: value for key, value in attributes.items() if key != "cell_methods"}
    if entries == _parse_methods(original) and entries:
        return dict(attributes)
    return (
        other_attributes
        | ({"cell_methods": _format_methods(entries)} if entries else {})
        | {"original_cell_methods": original}
    )
