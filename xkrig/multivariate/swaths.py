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
from xkrig.errors import KrigError, check_choice
from xkrig.geometry.longitudes import wrap_longitudes
from xkrig.status import with_status
from xkrig.variography.bins import parse_edges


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
    result, layout, sample_side = match_spaces(result, samples)
    for dim in set(sample_side.source.dims) - set(sample_side.sizes):  # Only the slices that the result has.
        if dim in result.coords and dim in sample_side.source.indexes:
            kept = sample_side.source[dim].isin(result[dim].values).values
            sample_side = dataclasses.replace(sample_side, source=sample_side.source.isel({dim: kept}))
        elif result.sizes.get(dim, 1) != sample_side.source.sizes[dim] and not isinstance(samples, xr.Dataset):
            raise KrigError(
                f"The samples have {sample_side.source.sizes[dim]} steps of {dim!r}, and the result has others. "
                "Select the same ones."
            )
    roles = ("x", "vertical") if layout.space.section else ("x", "y", "vertical")
    axes = dict(zip(roles, range(len(layout.names)), strict=False))
    axes |= {str(name): position for position, name in enumerate(layout.names)}
    axis = axes[check_choice("along", along, axes)]
    is_dataset = isinstance(sample_side.source, xr.Dataset)
    sample_names = (
        list(sample_side.source.data_vars)
        if is_dataset
        else ["estimate" if sample_side.source.name is None else sample_side.source.name]
    )
    names = (
        [name for name in data_variable_names(result, layout) if name in sample_names]
        if isinstance(result, xr.Dataset)
        else [result.name if is_dataset else sample_names[0]]
    )
    if not names or names[0] not in sample_names:
        raise KrigError(f"The result has none of the samples' variables, {sample_names}. Give both the same names.")

    def read(obj: Labelled, name: Hashable, obj_layout: Layout) -> Samples:
        return read_samples(obj, [name] if isinstance(obj, xr.Dataset) else None, layout=obj_layout)

    edges, rows = None, []
    for name in names:
        estimates, observed = read(result, name, layout), read(sample_side.source, name, sample_side.layout)
        result_coordinate = estimates.coordinates[axis].values
        raw = [coordinate.values for coordinate in observed.coordinates]
        sample_coordinate = (
            *sample_side.layout.space.convert(raw[0], raw[min(1, len(raw) - 1)], layout.space),
            raw[-1],
        )[axis]
        if layout.space.geographic and axis == 0:
            sample_coordinate = wrap_longitudes(
                sample_coordinate, (np.nanmin(result_coordinate) + np.nanmax(result_coordinate)) / 2
            )
        if edges is None:
            edges = parse_edges(
                bins,
                max(np.nanmax(result_coordinate), np.nanmax(sample_coordinate)),
                min(np.nanmin(result_coordinate), np.nanmin(sample_coordinate)),
            )
        sample_weights = observed.broadcast_input(
            observed.align_argument(1.0 if weights is None else weights, "weights")
        )
        rows.append(
            [
                *_strip_means(estimates, result_coordinate, edges, 1.0),
                *_strip_means(observed, sample_coordinate, edges, sample_weights.data),
            ]
        )
    assert edges is not None
    estimate, cells, mean, counts = np.moveaxis(np.array(rows), 1, 0)
    coordinate_units = {key: value for key, value in result[layout.names[axis]].attrs.items() if key == "units"}
    units = {} if is_dataset else {key: value for key, value in sample_side.source.attrs.items() if key == "units"}
    dims = ("quantity", "swath")
    swaths = xr.Dataset(
        {
            "estimate": (dims, estimate, {"long_name": "mean estimate"} | units),
            "observed": (dims, mean, {"long_name": "mean of the samples"} | units),
            "cells": (dims, cells.astype(int), {"long_name": "number of estimates"}),
            "samples": (dims, counts.astype(int), {"long_name": "number of samples"}),
        },
        coords={
            "quantity": [str(name) for name in names],
            "swath": ("swath", (edges[1:] + edges[:-1]) / 2, {"long_name": str(layout.names[axis])} | coordinate_units),
            "swath_lower": ("swath", edges[:-1], coordinate_units),
            "swath_upper": ("swath", edges[1:], coordinate_units),
        },
        attrs={"xkrig_kind": "swath"},
    )
    return swaths if is_dataset else swaths.isel(quantity=0)


def _strip_means(
    samples: Samples, coordinate: np.ndarray, edges: np.ndarray, weights: float | np.ndarray | da.Array
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and the number of values in each strip between `edges` of a coordinate."""
    strips = np.where(coordinate == edges[0], 1, np.searchsorted(edges, coordinate))
    values = da.asarray(samples.values[0].data)
    strips, weights = (
        da.broadcast_to(da.asarray(array), values.shape).rechunk(values.chunks) for array in (strips, weights)
    )
    valid = da.isfinite(values + weights)
    parts = (da.where(valid, weights * values, 0), da.where(valid, weights, 0), valid * 1.0)
    total, weight, count = da.compute(
        *(da.histogram(strips, np.arange(edges.size) + 0.5, weights=part)[0] for part in parts)
    )
    with np.errstate(invalid="ignore"):
        return total / weight, count
