"""Stage 5: compute one chunk of a result. It places its own targets."""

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
from xkrig.prediction.solvers import Placed, report
from xkrig.prediction.solvers.dense import DenseSolver
from xkrig.prediction.solvers.groups import SliceGroup
from xkrig.prediction.solvers.method import Method

_STRIP = 65_536  # Targets whose coordinates are worked out at a time.
Fill = Callable[[Placed, np.ndarray | None, list[np.ndarray], np.ndarray], None]  # as `fill_strip`


@dataclasses.dataclass(frozen=True)
class ChunkInputs:
    """What the arrays that `evaluate` takes are: the coordinates, then the mask, covariates and edges."""

    space: Space
    dimensions: int
    masked: bool
    covariates: int
    block: tuple[int, ...]  # points along x, y and the vertical, each of which has two edges


def _strips(shape: tuple[int, ...], size: int) -> Iterator[tuple[tuple[slice, ...], slice]]:
    """Runs of rows, as an index into the chunk and into its flattened cells."""
    row = int(np.prod(shape[1:]))
    rows = max(size // row, 1)
    for start in range(0, shape[0] if shape else 1, rows):
        yield (slice(start, start + rows),)[: len(shape)], slice(start * row, (start + rows) * row)


def evaluate(inputs: ChunkInputs, solvers: SolverSet | WindowSolvers, *arrays: np.ndarray) -> np.ndarray:
    """The stacked block (field and output, carried..., target...). An array has length 1 where it is constant."""
    sets = solvers.sets if isinstance(solvers, WindowSolvers) else [solvers]
    fill = functools.partial(fill_strip, sets[0])
    if isinstance(solvers, WindowSolvers) and len(sets) > 1:
        fill = functools.partial(_fill_by_window, solvers)
    return over_strips(inputs, sets[0].plan, sets[0].shape, fill, arrays, _STRIP)


def over_strips(
    inputs: ChunkInputs,
    plan: Plan[Method],
    slices: tuple[int, ...],
    fill: Fill,
    arrays: tuple[np.ndarray, ...],
    most: int,
) -> np.ndarray:
    """That block, for `slices` of this shape, filled in strips of at most about so many targets."""
    axes, carried = inputs.space.axes + inputs.space.has_time, len(slices)
    arrays = tuple(np.reshape(a, (1,) * (carried + inputs.dimensions - np.ndim(a)) + np.shape(a)) for a in arrays)
    shape = np.broadcast_shapes(*(array.shape[carried:] for array in arrays))
    out = np.empty((len(plan.fields), plan.outputs, math.prod(slices), math.prod(shape)))

    def by_slice(array: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
        leading = slices if any(length > 1 for length in array.shape[:carried]) else (1,) * carried
        return np.broadcast_to(array, leading + size).reshape(math.prod(leading), -1)

    for rows, run in _strips(shape, most // (plan.outputs * math.prod(inputs.block))):
        strip = [a[(slice(None),) * carried + (rows if a.shape[carried:][:1] != (1,) else ())] for a in arrays]
        size = np.broadcast_shapes(*(array.shape[carried:] for array in strip))
        coordinates, rest = strip[:axes], strip[axes:]
        mask = by_slice(rest.pop(0), size) if inputs.masked else None
        covariates = [by_slice(array, size) for array in rest[: inputs.covariates]]
        cells = sub_cells(inputs.block, rest[inputs.covariates :]) if inputs.block else ()
        time = coordinates[inputs.space.axes :]
        targets = plan.method.place(inputs.space, coordinates, ([*cell, *time] for cell in cells))
        fill(targets, mask, covariates, out[..., run])
    return out.reshape(-1, *slices, *shape)


def _fill_by_window(
    solvers: WindowSolvers, targets: Placed, mask: np.ndarray | None, covariates: list[np.ndarray], out: np.ndarray
) -> None:
    windows = window_at(solvers.borders, targets.centres[-1])
    for window in np.unique(windows):
        own = np.flatnonzero(windows == window)
        part, wanted = np.empty((*out.shape[:-1], own.size)), None if mask is None else mask[:, own]
        fill_strip(solvers.sets[window], targets.take(own), wanted, [array[:, own] for array in covariates], part)
        out[..., own] = part


def fill_strip(
    solvers: SolverSet, targets: Placed, mask: np.ndarray | None, covariates: list[np.ndarray], out: np.ndarray
) -> None:
    """Fill `out` (field, output, slice, target). The mask and each covariate are (slice or 1, target)."""
    plan, placed = solvers.plan, targets.known
    mask = np.ones((1, placed.size), bool) if mask is None else mask
    varying = [array for array in covariates if len(array) > 1]
    for group in solvers.groups:
        tables = [array[group.slices] for array in varying]
        for same in group_equal_rows(group.slices.size, tables) if varying else [slice(None)]:
            slices = group.slices[same]
            drift = np.reshape([array[min(slices[0], len(array) - 1)] for array in covariates], (-1, placed.size))
            asked, possible = mask if len(mask) == 1 else mask[slices], placed & np.isfinite(drift).all(axis=0)
            chosen = possible & asked.any(axis=0)
            # Slices and targets that run on without a break are written in place.
            where = slice(None) if chosen.all() else np.flatnonzero(chosen)
            in_place = (np.diff(slices) == 1).all()
            layers = out[:, :, slices[0] : slices[-1] + 1] if in_place else out[:, :, slices]
            if chosen.any():
                for layer, values in zip(
                    layers, _solve(plan, group, targets.take(where), drift[:, where]), strict=True
                ):
                    layer[:, :, where] = values[:, same]
            if not (kept := asked & possible).all():
                for layer, suffix in zip(layers, plan.fields, strict=True):
                    blank = (
                        np.where(asked, flags.MISSING_TARGET, flags.MASKED)
                        if suffix == "flag"
                        else FIELDS[suffix].blank
                    )
                    np.copyto(layer, blank, where=~kept)  # type: ignore[arg-type]
            if not in_place:
                out[:, :, slices] = layers


def _solve(plan: Plan[Method], group: SliceGroup, targets: Placed, covariates: np.ndarray) -> list[np.ndarray]:
    """Each field (output, slice, target)."""
    with one_thread():
        plain = group.solver.solve(targets, covariates)
        solution = group.scaled(plain, targets)
    report(solution, warned=plan.warned)
    fields = {
        "": solution.estimates,
        "variance": solution.variances,
        "model_variance": plain.variances,
        "samples": solution.counts,
        "flag": solution.flags,
    }
    slices, size = group.slices.size, covariates.shape[1]
    fields["least"], fields["greatest"] = np.full(2, np.nan) if group.extremes is None else group.extremes
    if "flag" in plan.fields:
        far = group.extrapolates(covariates).repeat(plan.outputs)
        fields["flag"] = np.where(far & (solution.flags == flags.OK), flags.EXTRAPOLATED, solution.flags)
    if "nearest" in plan.fields:
        fields["nearest"] = np.full((slices, size * plan.outputs), np.nan)
        for members, tree in group.trees:
            fields["nearest"][members] = tree.query(targets.centres[: tree.m].T)[0].repeat(plan.outputs)
    spread = (np.broadcast_to(fields[suffix], (slices, size * plan.outputs)) for suffix in plan.fields)
    return [field.reshape(slices, size, plan.outputs).transpose(2, 0, 1) for field in spread]


def coefficients(solvers: SolverSet) -> np.ndarray:
    """The drift's coefficients and their variances (field and variable, carried..., term). NaN for a failed slice."""
    variables, terms = len(solvers.plan.names), len(solvers.plan.drift_terms)
    out = np.full((2, math.prod(solvers.shape), variables * terms), np.nan)
    for group in solvers.groups:
        with one_thread():
            solver = group.solver.made()
            if isinstance(solver, DenseSolver):
                estimates, variances = solver.coefficients()
                out[:, group.slices] = estimates, variances * np.logical_not(group.certain)
    return out.reshape(2, -1, variables, terms).transpose(0, 2, 1, 3).reshape(-1, *solvers.shape, terms)
