"""Stage 1: a call's arguments become samples and a target. No later stage reads a name or a raster."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping
from typing import TypeGuard

import numpy as np
import xarray as xr

from xkrig.aliases import BlockLike, Labelled, MeanLike, PerPlace
from xkrig.data.cf.coordinates import Layout
from xkrig.data.inputs.alignment import align_input, get_variable
from xkrig.data.inputs.input_warnings import warn_mean_of_other_step
from xkrig.data.inputs.rasters import interpolate_raster, needs_interpolation, raster_covers
from xkrig.data.inputs.samples import MAX_SLICES, Samples, read_samples
from xkrig.data.inputs.targets import LocatedInputs, Places, Target, match_spaces, samples_as_target
from xkrig.data.inputs.time_axes import add_time_axis, find_and_mark_time, varies_in_time, warn_unused_times
from xkrig.data.inputs.unit_conversion import UnitConversion, find_unit_conversion
from xkrig.data.inputs.variables import argument_for_variable, check_variable_names, data_variable_names
from xkrig.errors import KrigError, check_count, check_number, warn
from xkrig.models.base import has_time
from xkrig.prediction.options import BY_VARIABLE, REALIZATION, Options
from xkrig.prediction.read.chunking import plan_chunks, realization_chunks, step_chunks

_BLOCK_POINTS, _MOST_BLOCK_POINTS = 4, 4096
_REFITTED_SLICES = 8  # Fits are slow, so blocks are small enough to spread over workers.


@dataclasses.dataclass(frozen=True)
class Job:
    """Variables that are predicted together, where they are wanted, and their options."""

    samples: Samples
    target: Target
    options: Options

    @property
    def levels(self) -> dict[str, np.ndarray]:
        """Those of the options, with thresholds as coarse as the samples, so that 0.1 does not exceed 0.1."""
        levels = self.options.levels
        if "threshold" in levels and self.samples.fields[0].dtype == np.float32:
            levels["threshold"] = levels["threshold"].astype(np.float32).astype(float)
        return levels

    def with_variance(self) -> "Job":
        """The job with its variance computed, whether or not the result is to hold it."""
        return dataclasses.replace(self, options=dataclasses.replace(self.options, variance=True))

    def select_variable(self, position: int) -> "Job":
        """The job of one of the variables."""
        target = dataclasses.replace(self.target, means=self.target.means[position : position + 1])
        return Job(self.samples.select_variable(position), target, self.options)


def read_for_kriging(obj: Labelled, target: Labelled | None, options: Options) -> list[Job]:
    """`read_each`, with time joined to the places where that is asked for. With no target, samples are their own."""
    marked = with_needed_time(obj, options)
    located = samples_as_target(marked) if target is None else match_spaces(marked, marked if target is obj else target)
    return read_each(located, options, with_any_time)


def with_needed_time(obj: Labelled, options: Options) -> Labelled:
    """The samples, with their time marked if a model needs it."""
    models = options.model.values() if isinstance(options.model, Mapping) else [options.model]
    return find_and_mark_time(obj) if any(map(has_time, models)) else obj


def with_any_time(located: LocatedInputs, field: xr.DataArray, options: Options) -> LocatedInputs:
    """Both sides with their times, if those are to join the places for this variable."""
    automatic = options.chooses_model and not options.refit
    return (
        add_time_axis(located, field) if has_time(options.model) or (automatic and varies_in_time(field)) else located
    )


def read_each(
    located: LocatedInputs,
    options: Options,
    locate: Callable[[LocatedInputs, xr.DataArray, Options], LocatedInputs] = lambda located, *_: located,
) -> list[Job]:
    """A job for each variable. They may have different dimensions."""
    obj = located.obj
    check_variable_names(obj, **{key: getattr(options, key) for key in BY_VARIABLE})
    if isinstance(obj, xr.DataArray):
        if options.variables is not None:
            raise KrigError("variables= picks from a Dataset, but the samples are a DataArray. Leave it out.")
        each = [(obj, options.for_variable(obj.name))]
    else:
        names = data_variable_names(obj, located.layout, options.variables, options.named_inputs)
        each = [(obj[name], dataclasses.replace(options.for_variable(name), variables=[name])) for name in names]
    return [read_together(locate(located, field, own), own) for field, own in each]


def read_together(located: LocatedInputs, options: Options) -> Job:
    """One job for all the variables."""
    warn_unused_times(located)
    samples = read_values(located.obj, located.layout, options)
    return Job(samples, read_target(located.target, samples, options), options)


def read_values(obj: Labelled, layout: Layout, options: Options) -> Samples:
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
    for mean, field, values in zip(_given_means(samples, options), samples.fields, samples.values, strict=False):
        if _is_raster(mean, samples.without_time.carried_dims):
            found = interpolate_raster(mean, "mean", field, layout.without_time, field, samples.raster_chunks)
        else:
            found = samples.align_argument(mean, "mean")
        warn_mean_of_other_step(mean, field)
        means.append(_conversion(mean, obj, "mean", field).convert_and_check(found, values))
    return dataclasses.replace(samples, means=tuple(means))


def read_target(places: Places, samples: Samples, options: Options) -> Target:
    """The places with their support, chunks, mask, covariates and means."""
    members = realization_chunks(len(options.realization_numbers), places, samples)
    copies = max(members.get(REALIZATION, [1]))
    slices = members | samples.slice_chunks(_REFITTED_SLICES if options.refit else MAX_SLICES, copies)
    if both := set(places.layout.time_dims) & set(samples.carried_dims):
        raise KrigError(f"The target's time lies along {both.pop()!r}, which the samples carry through. Rename one.")
    slices |= step_chunks(places, samples, copies)
    if clash := {*options.levels, *members} & {*samples.fields[0].coords, *samples.dims, *places.sizes}:
        raise KrigError(f"The result needs the dimension {clash.pop()!r}, but the inputs use that name. Rename theirs.")
    layers = len(options.fields) + sum(levels.size for levels in options.levels.values())
    chunks = plan_chunks(options.chunks, slices, places.without_time, layers * len(samples.values))
    target = Target(places.source, places.layout, chunks=chunks, block=block_counts(options.block, places))
    return with_inputs(target, samples, options)


def with_inputs(target: Target, samples: Samples, options: Options) -> Target:
    """The target with its mask, covariates and means."""
    if target.source is samples.source and target.layout.dims == samples.layout.dims and not target.block:
        covariates, means = samples.covariates, samples.means
    else:
        covariates = tuple(_covariate_at(part, target, samples) for part in samples.drift.covariates)
        given = zip(_given_means(samples, options), samples.fields, strict=False)
        means = tuple(_mean_at(mean, field, target, samples) for mean, field in given)
    mask = None if options.mask is None else _wanted_cells(options.mask, target, samples)
    return dataclasses.replace(target, mask=mask, covariates=covariates, means=means)


def at_target(
    value: MeanLike, name: str, target: Target, samples: Samples, like: xr.DataArray | None = None
) -> xr.Variable:
    """A number, one for each slice, a name or a raster, at the targets and in the unit of `like`.

    A raster is averaged over each block.
    """
    layout, others = target.layout.without_time, _slices_at(target, samples)
    if _is_raster(value, samples.carried_dims + target.layout.time_dims):
        found = interpolate_raster(value, name, target.source, layout, others, target.chunks, target.block)
    else:
        found = align_input(value, name, target.source, layout.dims, others)
    return found if like is None else _conversion(value, target.source, name, like)(found)


def _slices_at(target: Target, samples: Samples) -> xr.DataArray:
    """An array with the slices and the times that an input at the targets may vary along."""
    field = samples.fields[0]
    if samples.layout.time is None or target.source is samples.source:
        return field
    holders = dict.fromkeys(samples.carried_dims, field) | dict.fromkeys(target.layout.time_dims, target.source)
    labels = {dim: own[dim].variable for dim, own in holders.items() if dim in own.indexes}
    return xr.DataArray(np.broadcast_to(0.0, [own.sizes[dim] for dim, own in holders.items()]), labels, tuple(holders))


def _conversion(value: MeanLike, owner: Labelled, name: str, like: xr.DataArray) -> UnitConversion:
    return find_unit_conversion(get_variable(value, name, owner) if isinstance(value, str) else value, name, like)


def _wanted_cells(mask: PerPlace, target: Target, samples: Samples) -> xr.Variable:
    """Where an estimate is wanted. NaN counts as false, and so does all beyond a mask on another grid."""
    field, layout = _slices_at(target, samples), target.layout.without_time
    if not (isinstance(mask, xr.DataArray) and needs_interpolation(mask, target.source, layout)):
        return abs(align_input(mask, "mask", target.source, layout.dims, field)) > 0
    if not raster_covers(mask, "mask", target.source, layout):
        warn("The mask does not reach all of the target, and the cells beyond it are masked. Is it large enough?")
    return abs(interpolate_raster(mask, "mask", target.source, layout, field, target.chunks, nearest=True)) > 0


def _is_raster(value: MeanLike, slices: tuple[Hashable, ...]) -> TypeGuard[xr.DataArray]:
    return isinstance(value, xr.DataArray) and any(size > 1 for dim, size in value.sizes.items() if dim not in slices)


def _given_means(samples: Samples, options: Options) -> list[MeanLike]:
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


def _mean_at(mean: MeanLike, field: xr.DataArray, target: Target, samples: Samples) -> xr.Variable:
    if not isinstance(mean, str):
        return at_target(mean, "mean", target, samples, like=field)
    # By way of the unit that it has at the samples, which the target's may leave unsaid.
    own = get_variable(mean, "mean", samples.source)
    return find_unit_conversion(own, "mean", field)(at_target(mean, "mean, in the target", target, samples, like=own))


def _covariate_at(part: str | xr.DataArray, target: Target, samples: Samples) -> xr.Variable:
    if not isinstance(part, str):
        return at_target(part, "drift", target, samples)
    if part == samples.layout.vertical == target.layout.vertical:
        return samples.layout.space.vertical_from(at_target(part, "drift", target, samples), target.layout.space)
    return at_target(
        part, f"drift {part!r}, in the target", target, samples, like=get_variable(part, "drift", samples.source)
    )


def block_counts(block: BlockLike | None, places: Places) -> tuple[int, ...]:
    """The points in a block along x, y and the vertical; none for point targets."""
    if block is None or block is False:
        return ()
    axes = places.layout.space.axes
    if not places.layout.rectilinear:
        raise KrigError(
            "block= averages over the cells of a grid with 1-D axes, and these targets have no such cells. "
            "Predict on xkrig.grid(...), with mask= if only some cells are wanted."
        )
    given = np.asarray(_BLOCK_POINTS if block is True else block, object)
    counts = [check_count("block", size) for size in (given[::-1] if given.ndim else given.repeat(axes))]
    if len(counts) != axes or math.prod(counts) > _MOST_BLOCK_POINTS:
        raise KrigError(
            f"block must be True or {axes} counts, y before x, of at most {_MOST_BLOCK_POINTS} points in all, but is "
            f"{block!r}."
        )
    return tuple(counts)
