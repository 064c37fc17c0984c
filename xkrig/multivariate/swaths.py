"""Means of a result and of its samples in parallel strips, to show local bias."""

import dataclasses
from collections.abc import Hashable

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkrig.aliases import Labelled, PerPlace
from xkrig.data.cf.coordinates import Layout
from xkrig.data.inputs.samples import Samples, read_samples
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.targets import match_spaces
from xkrig.data.inputs.variables import data_variable_names
from xkrig.errors import KrigError, choice
from xkrig.geometry.longitudes import within_half_a_turn
from xkrig.status import with_status
from xkrig.variography.bins import read_edges


@with_status
@records_sources
def swath(
    result: Labelled,
    samples: Labelled,
    *,
    along: str = "x",
    bins: int | ArrayLike = 10,
    weights: PerPlace | None = None,
) -> xr.Dataset:
    """The mean `estimate` and mean `observed` value in strips, with their numbers of `cells` and `samples`.

    A map that follows the samples from strip to strip has no local bias. It is Zacché da Silva and Costa's check of
    KMAF.

    Args:
        result: A prediction.
        samples: What it came from. A Dataset adds the dimension `quantity`.
        along: "x", "y", "vertical", or that coordinate's name in the result. Strips lie across it.
        bins: A count, or edges. Strips are (lower, upper], and the first includes its lower edge.
        weights: Declustering weights of the samples. Slices of other dimensions are pooled.

    Examples:
        >>> import xarray as xr, xkrig
        >>> z = xr.DataArray([0.0, 1.0, 3.0, 6.0], {"x": [0.0, 1.0, 2.0, 3.0]}, name="z")
        >>> z.krig.idw(z).krig.swath(z, bins=2).estimate.values
        array([0.5, 4.5])
    """
    result, layout, theirs = match_spaces(result, samples)
    for dim in set(theirs.source.dims) - set(theirs.sizes):  # Only the slices that the result has.
        if dim in result.coords and dim in theirs.source.indexes:
            kept = theirs.source[dim].isin(result[dim].values).values
            theirs = dataclasses.replace(theirs, source=theirs.source.isel({dim: kept}))
        elif result.sizes.get(dim, 1) != theirs.source.sizes[dim] and not isinstance(samples, xr.Dataset):
            raise KrigError(
                f"The samples have {theirs.source.sizes[dim]} steps of {dim!r}, and the result has others. "
                "Select the same ones."
            )
    axes = dict(
        zip(
            ("x", "vertical") if layout.space.section else ("x", "y", "vertical"),
            range(len(layout.names)),
            strict=False,
        )
    ) | {str(n): i for i, n in enumerate(layout.names)}
    axis = axes[choice("along", along, axes)]
    several = isinstance(theirs.source, xr.Dataset)
    given = (
        list(theirs.source.data_vars) if several else ["estimate" if theirs.source.name is None else theirs.source.name]
    )
    names = (
        [name for name in data_variable_names(result, layout) if name in given]
        if isinstance(result, xr.Dataset)
        else [result.name if several else given[0]]
    )
    if not names or names[0] not in given:
        raise KrigError(f"The result has none of the samples' variables, {given}. Give both the same names.")

    def read(obj: Labelled, name: Hashable, own: Layout) -> Samples:
        return read_samples(obj, [name] if isinstance(obj, xr.Dataset) else None, layout=own)

    edges, rows = None, []
    for name in names:
        estimates, observed = read(result, name, layout), read(theirs.source, name, theirs.layout)
        here, own = estimates.coordinates[axis].values, [coordinate.values for coordinate in observed.coordinates]
        there = (*theirs.layout.space.convert(own[0], own[min(1, len(own) - 1)], layout.space), own[-1])[axis]
        if layout.space.geographic and axis == 0:
            there = within_half_a_turn(there, (np.nanmin(here) + np.nanmax(here)) / 2)
        if edges is None:
            edges = read_edges(bins, max(np.nanmax(here), np.nanmax(there)), min(np.nanmin(here), np.nanmin(there)))
        shares = observed.broadcast_input(observed.align_argument(1.0 if weights is None else weights, "weights"))
        rows.append([*_means(estimates, here, edges, 1.0), *_means(observed, there, edges, shares.data)])
    assert edges is not None
    estimate, cells, mean, counts = np.moveaxis(np.array(rows), 1, 0)
    about = {key: value for key, value in result[layout.names[axis]].attrs.items() if key == "units"}
    units = {} if several else {key: value for key, value in theirs.source.attrs.items() if key == "units"}
    dims = ("quantity", "swath")
    found = xr.Dataset(
        {
            "estimate": (dims, estimate, {"long_name": "mean estimate"} | units),
            "observed": (dims, mean, {"long_name": "mean of the samples"} | units),
            "cells": (dims, cells.astype(int), {"long_name": "number of estimates"}),
            "samples": (dims, counts.astype(int), {"long_name": "number of samples"}),
        },
        coords={
            "quantity": [str(name) for name in names],
            "swath": ("swath", (edges[1:] + edges[:-1]) / 2, {"long_name": str(layout.names[axis])} | about),
            "swath_lower": ("swath", edges[:-1], about),
            "swath_upper": ("swath", edges[1:], about),
        },
        attrs={"xkrig_kind": "swath"},
    )
    return found if several else found.isel(quantity=0)


def _means(
    samples: Samples, places: np.ndarray, edges: np.ndarray, weights: float | np.ndarray | da.Array
) -> tuple[np.ndarray, np.ndarray]:
    strips = np.where(places == edges[0], 1, np.searchsorted(edges, places))
    values = da.asarray(samples.values[0].data)
    strips, weights = (
        da.broadcast_to(da.asarray(array), values.shape).rechunk(values.chunks) for array in (strips, weights)
    )
    known = da.isfinite(values + weights)
    parts = (da.where(known, weights * values, 0), da.where(known, weights, 0), known * 1.0)
    total, weight, count = da.compute(
        *(da.histogram(strips, np.arange(edges.size) + 0.5, weights=part)[0] for part in parts)
    )
    with np.errstate(invalid="ignore"):
        return total / weight, count
