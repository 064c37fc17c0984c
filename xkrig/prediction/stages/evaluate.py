"""Compute one chunk of a result."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from xkrig.data.inputs.rasters import sub_cells
from xkrig.data.inputs.repeats import group_equal_rows
from xkrig.errors import warn
from xkrig.geometry.space import Space
from xkrig.kernels import flags
from xkrig.kernels.blas import one_thread
from xkrig.kernels.system import Solution, TargetPoints
from xkrig.prediction.stages.plan import Plan
from xkrig.prediction.stages.prepare import SliceGroup, SolverSet

_STRIP = 65_536  # Targets whose coordinates are worked out at a time.
ILL_CONDITIONED = (
    "The kriging system is ill-conditioned, and was regularised with the least added nugget that works. "
    "Add a Nugget or an error_variance, or use a less smooth model. In predict, diagnostics=True flags the cells."
)


@dataclasses.dataclass(frozen=True)
class ChunkInputs:
    """What the arguments of `evaluate` are. Each has all the result's axes, of length 1 where it is constant."""

    space: Space
    dimensions: int
    masked: bool = False
    covariates: int = 0
    block: tuple[int, ...] = ()  # points along x, y and the vertical; two edges for each follow the covariates


def _strips(shape: tuple[int, ...], size: int) -> Iterator[tuple[tuple[slice, ...], slice]]:
    """Runs of rows, as an index into the chunk and into its flattened cells."""
    row = int(np.prod(shape[1:]))
    rows = max(size // row, 1)
    for start in range(0, shape[0] if shape else 1, rows):
        yield (slice(start, start + rows),)[: len(shape)], slice(start * row, (start + rows) * row)


def evaluate(cells: ChunkInputs, prepared: SolverSet, *inputs: np.ndarray) -> np.ndarray:
    """The stacked block (field and output, carried..., target...), from x, y, the vertical and the rest."""
    recipe, carried, axes = prepared.recipe, len(prepared.shape), cells.space.axes
    inputs = tuple(np.reshape(a, (1,) * (carried + cells.dimensions - np.ndim(a)) + np.shape(a)) for a in inputs)
    shape = np.broadcast_shapes(*(array.shape[carried:] for array in inputs))
    slices, outputs = int(np.prod(prepared.shape)), len(recipe.outputs)
    out = np.empty((len(recipe.fields), outputs, slices, int(np.prod(shape))))

    def by_slice(array: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
        leading = prepared.shape if any(length > 1 for length in array.shape[:carried]) else (1,) * carried
        return np.broadcast_to(array, leading + size).reshape(int(np.prod(leading)), -1)

    for rows, run in _strips(shape, _STRIP // (outputs * int(np.prod(cells.block)))):
        strip = [a[(slice(None),) * carried + (rows if a.shape[carried:][:1] != (1,) else ())] for a in inputs]
        size = np.broadcast_shapes(*(array.shape[carried:] for array in strip))
        points = prepared.space.points(*strip[:axes], source=cells.space).reshape(3, -1)
        rest = strip[axes + cells.masked :]
        mask = by_slice(strip[axes], size) if cells.masked else np.ones((1, points.shape[1]), bool)
        covariates = [by_slice(array, size) for array in rest[: cells.covariates]]
        blocks = np.empty((0, *points.shape))
        if cells.block:
            centres = sub_cells(cells.block, rest[cells.covariates :])
            blocks = np.array([prepared.space.points(*own, source=cells.space).reshape(3, -1) for own in centres])
        with one_thread():
            fill_strip(prepared, points, blocks, mask, covariates, out[..., run])
    return out.reshape(-1, *prepared.shape, *shape)


def fill_strip(
    prepared: SolverSet,
    points: np.ndarray,
    blocks: np.ndarray,
    mask: np.ndarray,
    covariates: list[np.ndarray],
    out: np.ndarray,
) -> None:
    """Fill `out` (field, output, slice, target). The mask and each covariate are (slice or 1, target)."""
    placed = np.isfinite(points).all(axis=0) & np.isfinite(blocks).all(axis=(0, 1))
    varying = [array for array in covariates if len(array) > 1]
    for part in prepared.parts:
        for same in group_equal_rows([array[part.slices] for array in varying]) if varying else [slice(None)]:
            slices = part.slices[same]
            drift = np.reshape([array[min(slices[0], len(array) - 1)] for array in covariates], (-1, placed.size))
            asked, possible = mask if len(mask) == 1 else mask[slices], placed & np.isfinite(drift).all(axis=0)
            chosen = possible & asked.any(axis=0)
            # Slices and targets that run on without a break are written in place.
            where = slice(None) if chosen.all() else np.flatnonzero(chosen)
            in_place = (np.diff(slices) == 1).all()
            layers = out[:, :, slices[0] : slices[-1] + 1] if in_place else out[:, :, slices]
            if chosen.any():
                found = _solve(prepared.recipe, part, *(array[..., where] for array in (points, drift, blocks)))
                for layer, values in zip(layers, found, strict=True):
                    layer[:, :, where] = values[:, same]
            if not (kept := asked & possible).all():
                reasons = np.where(asked, flags.MISSING_TARGET, flags.MASKED)
                for layer, name in zip(layers, prepared.recipe.fields, strict=True):
                    np.copyto(layer, reasons if name == "flag" else 0 if name == "samples" else np.nan, where=~kept)
            if not in_place:
                out[:, :, slices] = layers


def _solve(recipe: Plan, part: SliceGroup, *inputs: np.ndarray) -> list[np.ndarray]:
    """Each field (output, slice, target), from points, covariates and blocks. Each output is a target of its own."""
    outputs, variables = recipe.outputs.shape
    points, drift, blocks = (np.ascontiguousarray(own.repeat(outputs, -1) if outputs > 1 else own) for own in inputs)
    kinds = np.broadcast_to(np.arange(variables, variables + outputs), (inputs[0].shape[1], outputs)).flatten()
    solution = part.solver.solve(TargetPoints(points, kinds, drift, blocks, np.empty(0, np.int64)))
    report(recipe, solution)
    variances = solution.variances * 0 if part.constant else solution.variances
    fields = {"": solution.estimates, "variance": variances, "samples": solution.counts, "flag": solution.flags}
    shape = (part.slices.size, kinds.size)
    if recipe.diagnostics:
        fields["nearest"] = np.full(shape, np.nan)
        for members, tree in part.trees:
            fields["nearest"][members] = tree.query(points.T)[0]
    return [
        np.broadcast_to(fields[name], shape).reshape(shape[0], -1, outputs).transpose(2, 0, 1) for name in recipe.fields
    ]


def report(recipe: Plan, solution: Solution) -> None:
    """Warn of regularised and unsolvable systems."""
    if not recipe.warned and (solution.flags == flags.REGULARISED).any():
        warn(ILL_CONDITIONED)
    if (solution.flags == flags.UNSOLVABLE).any():
        warn(
            "Some kriging systems cannot be solved even when regularised, and their cells are NaN. "
            "Add a Nugget to the model."
        )
