"""The task that computes one chunk of a result: it places its targets, and has the solvers fill their fields."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from xkrig.data.inputs.cells import sub_cells
from xkrig.data.inputs.duplicates import group_equal_rows
from xkrig.data.outputs.fields import FIELDS
from xkrig.geometry.space import Space
from xkrig.kernels import flags
from xkrig.kernels.blas import one_thread
from xkrig.prediction.apply.plan import Plan
from xkrig.prediction.apply.prepare import SolverSet, WindowSolvers
from xkrig.prediction.apply.windows import window_at
from xkrig.prediction.solvers import PlacedTargets, warn_of_flags
from xkrig.prediction.solvers.dense import DenseSolver
from xkrig.prediction.solvers.groups import SliceGroup
from xkrig.prediction.solvers.method import Method

_STRIP_SIZE = 65_536  # The number of targets whose points are worked out at a time.

# A function like `fill_strip` with its solvers bound. It takes the targets, their mask and covariates, and the output.
FillStrip = Callable[[PlacedTargets, np.ndarray | None, list[np.ndarray], np.ndarray], None]


@dataclasses.dataclass(frozen=True)
class ChunkInputs:
    """Describes the arrays that a chunk's task gets: the coordinates, any mask, the covariates and any cell edges."""

    space: Space  # The space that the coordinates are in.
    dimensions: int  # The number of the target's dimensions.
    has_mask: bool
    covariate_count: int
    block: tuple[int, ...]  # The points in a cell along x, y and the vertical. Each axis has two arrays of edges.


def evaluate_chunk(inputs: ChunkInputs, solvers: SolverSet | WindowSolvers, *arrays: np.ndarray) -> np.ndarray:
    """Compute one chunk, shaped (field and output, carried..., target...), from the arrays that `inputs` describes."""
    first, *others = solvers.sets
    fill = functools.partial(_fill_by_window, solvers) if others else functools.partial(fill_strip, first)
    return evaluate_in_strips(inputs, first.plan, first.shape, fill, arrays, _STRIP_SIZE)


def evaluate_in_strips(
    inputs: ChunkInputs,
    plan: Plan[Method],
    slice_shape: tuple[int, ...],
    fill: FillStrip,
    arrays: tuple[np.ndarray, ...],
    strip_size: int,
) -> np.ndarray:
    """Compute a chunk by calling `fill` on strips of whole rows, each of about `strip_size` targets.

    Each array has the carried dimensions and then the target's, with a length of 1 along those where it is constant.
    """
    axes, carried = inputs.space.axes + inputs.space.has_time, len(slice_shape)
    arrays = tuple(np.array(array, copy=None, ndmin=carried + inputs.dimensions) for array in arrays)
    chunk_shape = np.broadcast_shapes(*(array.shape[carried:] for array in arrays))
    out = np.empty((len(plan.fields), plan.outputs, math.prod(slice_shape), math.prod(chunk_shape)))
    row_size = math.prod(chunk_shape[1:])
    row_count = max(strip_size // (plan.outputs * math.prod(inputs.block)) // row_size, 1)
    for first_row in range(0, chunk_shape[0] if chunk_shape else 1, row_count):
        rows = (slice(None),) * carried + (slice(first_row, first_row + row_count),)
        strip = [array if array.shape[carried:][:1] in ((), (1,)) else array[rows] for array in arrays]
        strip_shape = np.broadcast_shapes(*(array.shape[carried:] for array in strip))
        coordinates, others = strip[:axes], strip[axes:]
        mask = as_table(others.pop(0), slice_shape, strip_shape) if inputs.has_mask else None
        covariates = [as_table(array, slice_shape, strip_shape) for array in others[: inputs.covariate_count]]
        cells = sub_cells(inputs.block, others[inputs.covariate_count :]) if inputs.block else ()
        times = coordinates[inputs.space.axes :]
        targets = plan.method.place(inputs.space, coordinates, ([*cell, *times] for cell in cells))
        fill(targets, mask, covariates, out[..., first_row * row_size : (first_row + row_count) * row_size])
    return out.reshape(-1, *slice_shape, *chunk_shape)


def as_table(array: np.ndarray, slice_shape: tuple[int, ...], target_shape: tuple[int, ...]) -> np.ndarray:
    """Flatten an input at the targets to (slice, target). It gets a single row if all slices share it."""
    varies = math.prod(array.shape[: len(slice_shape)]) > 1
    leading = slice_shape if varies else (1,) * len(slice_shape)
    return np.broadcast_to(array, leading + target_shape).reshape(math.prod(leading), -1)


def _fill_by_window(
    solvers: SolverSet | WindowSolvers,
    targets: PlacedTargets,
    mask: np.ndarray | None,
    covariates: list[np.ndarray],
    out: np.ndarray,
) -> None:
    """Like `fill_strip`, but each target takes the solvers of the window that its time falls in."""
    windows = window_at(solvers.borders, targets.centers[-1])
    for window in np.unique(windows):
        members = np.flatnonzero(windows == window)
        part = np.empty((*out.shape[:-1], members.size))
        window_mask = None if mask is None else mask[:, members]
        window_covariates = [table[:, members] for table in covariates]
        fill_strip(solvers.sets[window], targets.take(members), window_mask, window_covariates, part)
        out[..., members] = part


def fill_strip(
    solvers: SolverSet, targets: PlacedTargets, mask: np.ndarray | None, covariates: list[np.ndarray], out: np.ndarray
) -> None:
    """Predict some targets in every slice of a block, into `out` (field, output, slice, target).

    The mask and each covariate are (slice or 1, target). A target that is masked, or that lacks a coordinate or a
    covariate, is not solved, and gets each field's blank value.
    """
    plan, has_coordinates = solvers.plan, targets.has_coordinates
    mask = np.ones((1, has_coordinates.size), bool) if mask is None else mask
    for group in solvers.groups:
        for members, drift in with_equal_covariates(group, covariates, has_coordinates.size):
            slices = group.slices[members]
            wanted = mask if len(mask) == 1 else mask[slices]
            possible = has_coordinates & np.isfinite(drift).all(axis=0)
            solved = possible & wanted.any(axis=0)
            # Slices and targets that run on without a break are written in place, which saves copies.
            where = slice(None) if solved.all() else np.flatnonzero(solved)
            in_place = (np.diff(slices) == 1).all()
            fields = out[:, :, slices[0] : slices[-1] + 1] if in_place else out[:, :, slices]
            if solved.any():
                solution = _solve_group(plan, group, targets.take(where), drift[:, where])
                for field, values in zip(fields, solution, strict=True):
                    field[:, :, where] = values[:, members]
            if not (kept := wanted & possible).all():
                reasons = np.where(wanted, flags.MISSING_TARGET, flags.MASKED)
                for field, suffix in zip(fields, plan.fields, strict=True):
                    np.copyto(field, reasons if suffix == "flag" else FIELDS[suffix].blank, where=~kept)  # type: ignore[arg-type]
            if not in_place:
                out[:, :, slices] = fields


def with_equal_covariates(
    group: SliceGroup, covariates: list[np.ndarray], target_count: int
) -> Iterator[tuple[slice | np.ndarray, np.ndarray]]:
    """Yield the positions of a group's slices that have the same covariates, with those (covariate, target)."""
    varying = [table[group.slices] for table in covariates if len(table) > 1]
    for members in group_equal_rows(group.slices.size, varying) if varying else [slice(None)]:
        first = group.slices[members][0]
        yield members, np.reshape([table[min(first, len(table) - 1)] for table in covariates], (-1, target_count))


def _solve_group(
    plan: Plan[Method], group: SliceGroup, targets: PlacedTargets, covariates: np.ndarray
) -> list[np.ndarray]:
    """Run a group's solver at some targets, and return each of the plan's fields as (output, slice, target)."""
    with one_thread():
        by_model = group.solver.solve(targets, covariates)
        solution = group.scale_variances(by_model, targets)
    warn_of_flags(solution, warned=plan.warned)
    fields = {
        "": solution.estimates,
        "variance": solution.variances,
        "model_variance": by_model.variances,
        "samples": solution.counts,
        "flag": solution.flags,
    }
    fields["least"], fields["greatest"] = np.full(2, np.nan) if group.extremes is None else group.extremes
    # A solution has the outputs of each target side by side.
    shape = group.slices.size, covariates.shape[1] * plan.outputs
    if "flag" in plan.fields:
        extrapolated = group.extrapolates(covariates).repeat(plan.outputs)
        fields["flag"] = np.where(extrapolated & (solution.flags == flags.OK), flags.EXTRAPOLATED, solution.flags)
    if "nearest" in plan.fields:
        fields["nearest"] = np.full(shape, np.nan)
        for members, tree in group.trees:
            fields["nearest"][members] = tree.query(targets.centers[: tree.m].T)[0].repeat(plan.outputs)
    full_fields = (np.broadcast_to(fields[suffix], shape) for suffix in plan.fields)
    return [field.reshape(shape[0], -1, plan.outputs).transpose(2, 0, 1) for field in full_fields]


def drift_coefficients(solvers: SolverSet) -> np.ndarray:
    """The drift's coefficients and their variances (field and variable, carried..., term). NaN for a failed slice."""
    variables, terms = len(solvers.plan.names), len(solvers.plan.drift_terms)
    out = np.full((2, math.prod(solvers.shape), variables * terms), np.nan)
    for group in solvers.groups:
        with one_thread():
            solver = group.solver.factorized()
            if isinstance(solver, DenseSolver):
                estimates, variances = solver.coefficients()
                out[:, group.slices] = estimates, variances * np.logical_not(group.certain)
    return out.reshape(2, -1, variables, terms).transpose(0, 2, 1, 3).reshape(-1, *solvers.shape, terms)
