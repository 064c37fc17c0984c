"""Read the arguments that have a value at each place, at the samples and at the target: means, covariates and masks."""

import dataclasses
import math
from collections.abc import Hashable
from typing import TypeGuard

import numpy as np
import xarray as xr

from xkrig.aliases import BlockLike, Labelled, MeanLike, PerPlace
from xkrig.data.cf.coordinates import Layout
from xkrig.data.inputs.alignment import align_input, get_variable
from xkrig.data.inputs.input_warnings import warn_mean_of_other_step
from xkrig.data.inputs.rasters import interpolate_raster, needs_interpolation, raster_covers
from xkrig.data.inputs.samples import MAX_SLICES, Samples, read_samples
from xkrig.data.inputs.targets import Places, Target
from xkrig.data.inputs.unit_conversion import UnitConversion, find_unit_conversion
from xkrig.data.inputs.variables import argument_for_variable, check_variable_names
from xkrig.errors import KrigError, check_count, check_number, warn
from xkrig.prediction.options import REALIZATION, Options
from xkrig.prediction.read.chunking import plan_chunks, realization_chunks, time_chunks

_BLOCK_POINTS = 4  # The points along each axis of a cell, for block=True.
_MAX_BLOCK_POINTS = 4096  # The most points in one cell.
_REFITTED_SLICES = 8  # The slices in a block with refit=True. Fits are slow, so they are spread over many tasks.


def read_samples_with_means(obj: Labelled, layout: Layout, options: Options) -> Samples:
    """The samples, with their noise, covariates and any given means."""
    check_variable_names(obj, mean=options.mean)
    samples = read_samples(
        obj,
        options.variables,
        drift=options.drift,
        error_variance=options.error_variance,
        layout=layout,
        inputs=options.named_inputs,
    )
    means = []
    for mean, field, values in zip(_means_by_variable(samples, options), samples.fields, samples.values, strict=False):
        if _is_raster(mean, samples.without_time.carried_dims):
            at_samples = interpolate_raster(mean, "mean", field, layout.without_time, field, samples.raster_chunks)
        else:
            at_samples = samples.align_argument(mean, "mean")
        warn_mean_of_other_step(mean, field)
        means.append(_unit_conversion(mean, obj, "mean", field).convert_and_check(at_samples, values))
    return dataclasses.replace(samples, means=tuple(means))


def read_target(places: Places, samples: Samples, options: Options) -> Target:
    """The target: the places, with the result's chunks, any cells to average over, and the inputs there."""
    by_realization = realization_chunks(len(options.realization_numbers), places, samples)
    copies = max(by_realization.get(REALIZATION, [1]))
    slice_chunks = by_realization | samples.slice_chunks(_REFITTED_SLICES if options.refit else MAX_SLICES, copies)
    if shared := set(places.layout.time_dims) & set(samples.carried_dims):
        raise KrigError(f"The target's time lies along {shared.pop()!r}, which the samples carry through. Rename one.")
    slice_chunks |= time_chunks(places, samples, copies)
    if clash := {*options.levels, *by_realization} & {*samples.fields[0].coords, *samples.dims, *places.sizes}:
        raise KrigError(f"The result needs the dimension {clash.pop()!r}, but the inputs use that name. Rename theirs.")
    layers = len(options.fields) + sum(levels.size for levels in options.levels.values())
    chunks = plan_chunks(options.chunks, slice_chunks, places.without_time, layers * len(samples.values))
    target = Target(places.source, places.layout, chunks=chunks, block=block_counts(options.block, places))
    return read_target_inputs(target, samples, options)


def read_target_inputs(target: Target, samples: Samples, options: Options) -> Target:
    """The target with the mask, the covariates and the known means at its places."""
    if target.source is samples.source and target.layout.dims == samples.layout.dims and not target.block:
        covariates, means = samples.covariates, samples.means
    else:
        covariates = tuple(_covariate_at_target(covariate, target, samples) for covariate in samples.drift.covariates)
        pairs = zip(_means_by_variable(samples, options), samples.fields, strict=False)
        means = tuple(_mean_at_target(mean, field, target, samples) for mean, field in pairs)
    mask = None if options.mask is None else _read_mask(options.mask, target, samples)
    return dataclasses.replace(target, mask=mask, covariates=covariates, means=means)


def read_at_target(
    value: MeanLike, name: str, target: Target, samples: Samples, like: xr.DataArray | None = None
) -> xr.Variable:
    """An argument's values at the targets, in the unit of `like`.

    It is a number, one for each slice, a name or a raster. A raster is averaged over each cell of a block target.
    """
    layout, slices = target.layout.without_time, _slices_at_target(target, samples)
    if _is_raster(value, samples.carried_dims + target.layout.time_dims):
        values = interpolate_raster(value, name, target.source, layout, slices, target.chunks, target.block)
    else:
        values = align_input(value, name, target.source, layout.dims, slices)
    return values if like is None else _unit_conversion(value, target.source, name, like)(values)


def _slices_at_target(target: Target, samples: Samples) -> xr.DataArray:
    """An array that has the slices and the times, with their labels, along which an input at the targets may vary."""
    field = samples.fields[0]
    if samples.layout.time is None or target.source is samples.source:
        return field
    holders = dict.fromkeys(samples.carried_dims, field) | dict.fromkeys(target.layout.time_dims, target.source)
    labels = {dim: holder[dim].variable for dim, holder in holders.items() if dim in holder.indexes}
    return xr.DataArray(
        np.broadcast_to(0.0, [holder.sizes[dim] for dim, holder in holders.items()]), labels, tuple(holders)
    )


def _unit_conversion(value: MeanLike, owner: Labelled, name: str, like: xr.DataArray) -> UnitConversion:
    """The conversion of an argument to the unit of `like`. A name is looked up in `owner`."""
    return find_unit_conversion(get_variable(value, name, owner) if isinstance(value, str) else value, name, like)


def _read_mask(mask: PerPlace, target: Target, samples: Samples) -> xr.Variable:
    """The mask at the targets. NaN counts as false, and so does all beyond a mask on another grid."""
    field, layout = _slices_at_target(target, samples), target.layout.without_time
    if not (isinstance(mask, xr.DataArray) and needs_interpolation(mask, target.source, layout)):
        return abs(align_input(mask, "mask", target.source, layout.dims, field)) > 0
    if not raster_covers(mask, "mask", target.source, layout):
        warn("The mask does not reach all of the target, and the cells beyond it are masked. Is it large enough?")
    return abs(interpolate_raster(mask, "mask", target.source, layout, field, target.chunks, nearest=True)) > 0


def _is_raster(value: MeanLike, slices: tuple[Hashable, ...]) -> TypeGuard[xr.DataArray]:
    """Whether an argument varies along any dimension but those of the `slices`."""
    return isinstance(value, xr.DataArray) and any(size > 1 for dim, size in value.sizes.items() if dim not in slices)


def _means_by_variable(samples: Samples, options: Options) -> list[MeanLike]:
    """The argument `mean` for each variable, or an empty list without it."""
    if options.mean is None:
        return []
    means: list[MeanLike] = []
    for field in samples.fields:
        mean = argument_for_variable(options.mean, field.name)
        if mean is None:
            raise KrigError(f"mean has no entry for {field.name!r}. Variables that are kriged together each need one.")
        means.append(
            mean if options.known_mean and isinstance(mean, xr.DataArray | str) else check_number("mean", mean)
        )
    return means


def _mean_at_target(mean: MeanLike, field: xr.DataArray, target: Target, samples: Samples) -> xr.Variable:
    if not isinstance(mean, str):
        return read_at_target(mean, "mean", target, samples, like=field)
    # The target's variable may state no unit, so it is converted by way of the one that the samples' has.
    at_samples = get_variable(mean, "mean", samples.source)
    return find_unit_conversion(at_samples, "mean", field)(
        read_at_target(mean, "mean, in the target", target, samples, like=at_samples)
    )


def _covariate_at_target(covariate: str | xr.DataArray, target: Target, samples: Samples) -> xr.Variable:
    """A covariate at the targets, in the unit that it has at the samples. A vertical also counts their way."""
    if not isinstance(covariate, str):
        return read_at_target(covariate, "drift", target, samples)
    if covariate == samples.layout.vertical == target.layout.vertical:
        return samples.layout.space.vertical_from(
            read_at_target(covariate, "drift", target, samples), target.layout.space
        )
    return read_at_target(
        covariate,
        f"drift {covariate!r}, in the target",
        target,
        samples,
        like=get_variable(covariate, "drift", samples.source),
    )


def block_counts(block: BlockLike | None, places: Places) -> tuple[int, ...]:
    """The argument `block` as a cell's points along x, y and the vertical. It is empty for point targets."""
    if block is None or block is False:
        return ()
    axes = places.layout.space.axes
    if not places.layout.rectilinear:
        raise KrigError(
            "block= averages over the cells of a grid with 1-D axes, and these targets have no such cells. "
            "Predict on xkrig.grid(...), with mask= if only some cells are wanted."
        )
    sizes = np.asarray(_BLOCK_POINTS if block is True else block, object)
    counts = [check_count("block", size) for size in (sizes[::-1] if sizes.ndim else sizes.repeat(axes))]
    if len(counts) != axes or math.prod(counts) > _MAX_BLOCK_POINTS:
        raise KrigError(
            f"block must be True or {axes} counts, y before x, of at most {_MAX_BLOCK_POINTS} points in all, but is "
            f"{block!r}."
        )
    return tuple(counts)
