"""Run a recipe over a target, and label what comes out."""

import functools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xkrig.data.cf.grid_mappings import variables_of
from xkrig.data.inputs.aligned import aligned_input
from xkrig.data.inputs.rasters import cell_edges, raster_at
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.targets import Target
from xkrig.data.outputs.coordinates import added, result_coordinates, with_data
from xkrig.data.outputs.fields import described_fields, inherited
from xkrig.errors import KrigError, count, warn
from xkrig.geometry import units
from xkrig.prediction.stages.checks import mean_at
from xkrig.prediction.stages.evaluate import ChunkInputs, evaluate
from xkrig.prediction.stages.graph import Chunks, over_chunks, over_slices
from xkrig.prediction.stages.options import Options, of_variable
from xkrig.prediction.stages.plan import Plan
from xkrig.prediction.stages.prepare import SolverSet, prepare_blocks

Fields = dict[str, xr.Variable]  # by suffix: "", "variance" and so on
_TYPES = {"samples": np.int32, "flag": np.int8}
_BLOCK_POINTS, _MOST_BLOCK_POINTS = 4, 4096


def block_counts(block: Any, target: Target) -> tuple[int, ...]:
    """The points in a block along x, y and the vertical; empty for point targets."""
    if block is None or block is False:
        return ()
    axes = target.layout.space.axes
    if not target.layout.rectilinear:
        raise KrigError(
            "block= averages over the cells of a grid with 1-D axes, and these targets have no such cells. "
            "Predict on xkrig.grid(...), with mask= if only some cells are wanted."
        )
    counts = [_BLOCK_POINTS] * axes if block is True else [block] * axes if np.ndim(block) == 0 else list(block)[::-1]
    if len(counts) != axes or np.prod([count("block", size) for size in counts], dtype=float) > _MOST_BLOCK_POINTS:
        raise KrigError(
            f"block must be True or {axes} counts, y before x, of at most {_MOST_BLOCK_POINTS} points in all, but is "
            f"{block!r}."
        )
    return tuple(map(int, counts))


def edges_of(target: Target) -> list[xr.Variable]:
    """The lower and the upper edges of the cells along x, y and the vertical."""
    return [
        xr.Variable(axis.dims, side)
        for position, axis in enumerate(target.coordinates)
        for side in cell_edges(target.source, target.layout, position).T
    ]


def covariates_at(
    samples: Samples, target: Target, chunks: Chunks | None, block: tuple[int, ...] = ()
) -> list[xr.Variable]:
    """The drift's covariates at the targets, or their means over each block."""
    source, layout, field, found = target.source, target.layout, samples.fields[0], []
    for part, unit in zip(samples.drift.covariates, samples.covariate_units, strict=True):
        if not isinstance(part, str):
            found.append(raster_at(part, "drift", source, layout, field, chunks, block))
            continue
        found.append(aligned_input(part, "drift, in the target", source, layout.dims, field))
        own = units.canonical((source[part] if part in variables_of(source) else source).attrs.get("units"))
        if unit and own and unit != own:
            warn(f"The covariate {part!r} is in {unit!r} at the samples, but in {own!r} at the target. Convert one.")
    return found


def wanted_cells(mask: Any, samples: Samples, target: Target) -> xr.Variable:
    """Where an estimate is wanted. NaN counts as false."""
    if isinstance(mask, xr.Variable):
        return mask
    return abs(aligned_input(mask, "mask", target.source, target.layout.dims, samples.fields[0])) > 0


def compute_fields(samples: Samples, target: Target, recipe: Plan, options: Options, chunks: Chunks) -> list[Fields]:
    """The lazy fields of each output, with any known mean still taken out."""
    block, dims = block_counts(options.block, target), (*samples.carried, *target.layout.dims)
    masks = [] if options.mask is None else [wanted_cells(options.mask, samples, target)]
    covariates = covariates_at(samples, target, chunks, block)
    inputs = [*target.coordinates, *masks, *covariates, *(edges_of(target) if block else [])]
    for variable in inputs:
        if extra := set(variable.dims) - set(dims):
            raise KrigError(
                f"The mask or a covariate has the dimensions {sorted(map(str, extra))}, which the result lacks: "
                f"it has {dims}."
            )
    counts = (len(samples.values), len(samples.noise))
    function = functools.partial(prepare_blocks, recipe, samples.layout.space, len(samples.layout.dims), counts)
    prepared = over_slices(function, recipe, samples, chunks)
    cells = ChunkInputs(target.layout.space, len(target.layout.dims), bool(masks), len(covariates), block)
    outputs = len(recipe.outputs)
    stacked = over_chunks(
        functools.partial(evaluate, cells),
        prepared,
        samples.carried,
        target.layout.dims,
        inputs,
        chunks,
        len(recipe.fields) * outputs,
    )
    fields = [
        {
            name: xr.Variable(dims, stacked[position * outputs + output].astype(_TYPES.get(name, float)))
            for position, name in enumerate(recipe.fields)
        }
        for output in range(outputs)
    ]
    if recipe.refit is not None:
        text = np.dtype(f"U{400 * len(recipe.terms.structures) + 800}")
        models = da.map_blocks(functools.partial(_models, text), prepared, meta=np.empty((0,) * prepared.ndim, text))
        fields[0]["model"] = xr.Variable(samples.carried, models)
    return fields


def _models(text: np.dtype, prepared: SolverSet) -> np.ndarray:
    return np.array(prepared.models, text).reshape(prepared.shape)


def restore_means(fields: Sequence[Fields], samples: Samples, target: Target, options: Options, chunks: Chunks) -> None:
    """Add each variable's known mean to its estimate. Where the mean is missing, so is the variance."""
    if options.mean is None or options.biased:
        return
    for own, field in zip(fields, samples.fields, strict=True):
        level = mean_at(
            of_variable(options.mean, field.name),
            target.source,
            target.layout,
            samples,
            chunks,
            block_counts(options.block, target),
        )
        level = level.chunk({dim: chunks[dim] for dim in level.dims}) if level.ndim else level
        own[""] = own[""] + level
        if level.ndim and "variance" in own:
            own["variance"] = own["variance"].where(level.notnull())


def label(
    fields: Mapping[str, Fields],
    sources: Sequence[Mapping[Hashable, Any]],
    samples: Samples,
    target: Target,
    records: Mapping[str, str],
    block: bool = False,
    title: str = "Kriging",
) -> xr.Dataset:
    """The Dataset of the named fields, whose samples had the attributes `sources`."""
    frame = result_coordinates(target, samples.fields[0], samples.carried, samples.layout.names)
    variables: Fields = {}
    for (name, own), source in zip(fields.items(), sources, strict=True):
        attributes = inherited(source, name)
        if block:
            axes = ["area"] if target.layout.space.axes == 2 else target.layout.names
            others = re.sub(r"area: \w+( where \w+)?", "", attributes.get("cell_methods", "")).split()
            attributes["cell_methods"] = " ".join([*others, *(f"{axis}:" for axis in axes), "mean"])
        variables = added(variables, described_fields(name, own, attributes | dict(records), samples.layout.space.unit))
    for position, axis in enumerate(target.layout.names if block else ()):
        bounds = xr.Variable(
            (*frame[axis].dims, "bounds"),
            cell_edges(target.source, target.layout, position),
            encoding={"_FillValue": None},
        )
        frame = frame.assign_coords({f"{axis}_bounds": bounds})
        frame.variables[axis].attrs["bounds"] = f"{axis}_bounds"
    return with_data(frame, variables, f"{title} of {', '.join(fields)}")
