"""Solve the kriging systems of a tile's targets together.

One symmetric matrix holds all the systems. Its rows are the shared samples, which every target uses; the optional
samples, which only some use; a blank row; the drift columns; and a random probe that measures conditioning. Each
target adds its right-hand side as a column. The shared rows are eliminated once (LDL', lanes along the row). Each
target then solves its reduced system, the small Schur complement of its optional rows and the drift (lanes across
targets). Back substitution through the shared rows gives its remaining weights.
"""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, step
from xkrig.kernels.flags import DRIFT_LIMIT
from xkrig.kernels.lanes import (
    WIDTH,
    add_product,
    aligned_zeros,
    broadcast,
    load,
    lowest_bit,
    minimum,
    round_up,
    store,
    subtract_product,
    to_bits,
    where,
)
from xkrig.kernels.selection import TILE

# Four vectors are worked on at once, and may run this far past the end of a row.
_OVERRUN = 3 * WIDTH

_ROUND_OFF = 1e-14  # The relative round-off in a pivot: some tens of times that of one operation.


class RowRanges(NamedTuple):
    """The index at which each part of a tile's matrix begins. The shared samples begin at 0."""

    optional: int  # the samples that only some targets use; also the number of shared samples
    blank: int  # the row that pads a target with fewer samples than others in its vector; also the number of samples
    drift: int
    probe: int
    targets: int  # the column of the first right-hand side, at the start of a vector


@inlined
def row_ranges(shared_count: int, sample_count: int, drift_count: int) -> RowRanges:
    """Return the parts of a matrix for so many samples, of which the first are shared, and so many drift columns."""
    probe = sample_count + 1 + drift_count
    return RowRanges(shared_count, sample_count, sample_count + 1, probe, probe + WIDTH - probe % WIDTH)


class SolveWorkspace(NamedTuple):
    """Work arrays for the linear algebra of one tile."""

    matrix: np.ndarray  # (row, column), the upper half
    inverse_pivots: np.ndarray  # (row,): the reciprocal of each shared pivot
    factors: np.ndarray  # (row,): the multipliers of one row operation
    weights: np.ndarray  # (row, TILE): the kriging weights and Lagrange multipliers
    variances: np.ndarray  # (TILE,): the prior variances, which elimination turns into kriging variances
    conditions: np.ndarray  # (TILE,): the probe's quadratic form, or infinity where a pivot failed
    target_rows: np.ndarray  # (reduced row, TILE): the matrix rows that make up each target's reduced system
    noise: np.ndarray  # (reduced row, TILE): what a smooth neighbourhood adds to the diagonal of those rows
    counts: np.ndarray  # (TILE,): how many optional rows each target uses
    reduced: np.ndarray  # (reduced row, reduced column, WIDTH): the reduced systems of one vector of targets
    scratch: np.ndarray  # (3, reduced row, WIDTH)


def allocate_workspace(max_samples: int, max_neighbors: int, drift_count: int) -> SolveWorkspace:
    """Allocate a `SolveWorkspace` for tiles of up to `max_samples` samples, of which a target uses `max_neighbors`."""
    rows = max_samples + drift_count + 2
    reduced_rows = max_neighbors + drift_count + 2
    return SolveWorkspace(
        matrix=aligned_zeros(rows, round_up(rows + TILE + _OVERRUN, 16) + 8),  # An odd stride spreads over the cache.
        inverse_pivots=aligned_zeros(rows),
        factors=aligned_zeros(rows),
        weights=aligned_zeros(rows, TILE + 8),
        variances=aligned_zeros(TILE),
        conditions=aligned_zeros(TILE),
        target_rows=np.zeros((reduced_rows, TILE), np.int64),
        noise=aligned_zeros(reduced_rows, TILE),
        counts=np.zeros(TILE, np.int64),
        reduced=aligned_zeros(reduced_rows, reduced_rows + 3 + reduced_rows % 2, WIDTH),
        scratch=aligned_zeros(3, reduced_rows, WIDTH),
    )


@inlined
def subtract_rows(
    out: np.ndarray, row: int, source: np.ndarray, factors: np.ndarray, first: int, stop: int, start: int, end: int
) -> None:
    """Subtract `factors[k] * source[k]`, for k from `first` to `stop`, from `out[row]` in columns `start` to `end`.

    Up to `_OVERRUN` columns past the last vector change too.
    """
    column = start
    while end - column > WIDTH:
        a, b = load(out, (row, column)), load(out, (row, column + WIDTH))
        c, d = load(out, (row, column + 2 * WIDTH)), load(out, (row, column + 3 * WIDTH))
        for k in range(first, stop):
            factor = factors[k]
            a = subtract_product(a, factor, load(source, (k, column)))
            b = subtract_product(b, factor, load(source, (k, column + WIDTH)))
            c = subtract_product(c, factor, load(source, (k, column + 2 * WIDTH)))
            d = subtract_product(d, factor, load(source, (k, column + 3 * WIDTH)))
        store(out, (row, column), a)
        store(out, (row, column + WIDTH), b)
        store(out, (row, column + 2 * WIDTH), c)
        store(out, (row, column + 3 * WIDTH), d)
        column += 4 * WIDTH
    if column < end:
        a = load(out, (row, column))
        for k in range(first, stop):
            a = subtract_product(a, factors[k], load(source, (k, column)))
        store(out, (row, column), a)


@step
def eliminate_shared(work: SolveWorkspace, rows: RowRanges, width: int) -> bool:
    """Eliminate the shared rows from the other rows and the variances. Returns whether all pivots were positive."""
    matrix, inverse_pivots, factors = work.matrix, work.inverse_pivots, work.factors
    for row in range(rows.probe + 1):
        if row == rows.blank:
            continue
        above = min(row, rows.optional)
        for k in range(above):
            factors[k] = matrix[k, row] * inverse_pivots[k]
        subtract_rows(matrix, row, matrix, factors, 0, above, row - row % WIDTH, rows.targets + width)
        if row < rows.optional:
            if not matrix[row, row] > 0:
                return False
            inverse_pivots[row] = 1 / matrix[row, row]
    for first in range(0, width, WIDTH):
        variance = load(work.variances, first)
        for row in range(rows.optional):
            value = load(matrix, (row, rows.targets + first))
            variance = subtract_product(variance, value * inverse_pivots[row], value)
        store(work.variances, first, variance)
    return True


@step
def list_target_rows(work: SolveWorkspace, rows: RowRanges, width: int, used_by: np.ndarray) -> None:
    """List the optional rows of each target in `work.target_rows`, from each row's bits in `used_by`."""
    for target in range(width):
        work.counts[target] = 0
    for row in range(rows.optional, rows.blank):
        remaining = used_by[row]
        while remaining:
            target = lowest_bit(remaining)
            taken = work.counts[target]
            work.target_rows[taken, target] = row
            work.counts[target] = taken + 1
            remaining &= remaining - 1


@inlined
def _gather_reduced(work: SolveWorkspace, rows: RowRanges, first: int, faded: bool) -> int:
    """Copy the reduced systems of the vector of targets at `first` into `work.reduced`, right-hand sides last.

    Returns the number of sample rows, to which the blank row pads every lane.
    """
    matrix, target_rows, reduced = work.matrix, work.target_rows, work.reduced
    optional_count = 0
    for target in range(first, first + WIDTH):
        optional_count = max(optional_count, work.counts[target])
    size = optional_count + rows.probe + 1 - rows.drift
    for target in range(first, first + WIDTH):
        for row in range(work.counts[target], optional_count):
            target_rows[row, target] = rows.blank
    for row in range(optional_count, size):
        for target in range(first, first + WIDTH):
            target_rows[row, target] = rows.drift + row - optional_count
    for row in range(size):
        for column in range(row, size):
            for position in range(WIDTH):
                value = matrix[target_rows[row, first + position], target_rows[column, first + position]]
                reduced[row, column, position] = value
        for position in range(WIDTH):
            matrix_row = target_rows[row, first + position]
            reduced[row, size, position] = matrix[matrix_row, rows.targets + first + position]
            if matrix_row == rows.blank:
                reduced[row, row, position] = 1.0
            elif faded and row < optional_count:
                reduced[row, row, position] += work.noise[row, first + position]
    return optional_count


@step
def solve_reduced(work: SolveWorkspace, rows: RowRanges, first: int, faded: bool, droppable: np.ndarray) -> int:
    """Solve the reduced systems of the vector of targets at `first`, for their weights, variances and conditions.

    Returns a bit for each target whose drift is singular.
    """
    reduced, scratch = work.reduced, work.scratch
    inverse, factor, solution = 0, 1, 2  # The layers of `scratch`.
    round_off = solution  # Until back substitution, this layer holds the scale of each drift pivot's round-off.
    optional_count = _gather_reduced(work, rows, first, faded)
    probe = optional_count + rows.probe - rows.drift
    right_hand_side = probe + 1
    variance, condition, singular = load(work.variances, first), broadcast(0.0), 0
    # Forward elimination. `diagonal` is a row's diagonal once the samples, but no drift columns, are eliminated.
    for row in range(probe + 1):
        above = min(row, optional_count) if row == probe else row
        diagonal = load(reduced, (row, row, 0))
        for k in range(above):
            value = load(reduced, (k, row, 0))
            store(scratch, (factor, k, 0), value * load(scratch, (inverse, k, 0)))
            if k < optional_count:
                diagonal = subtract_product(diagonal, value, load(scratch, (factor, k, 0)))
        if row == probe:
            condition -= diagonal
            break
        for column in range(row, right_hand_side + 1, 4):
            a, b = load(reduced, (row, column, 0)), load(reduced, (row, column + 1, 0))
            c, d = load(reduced, (row, column + 2, 0)), load(reduced, (row, column + 3, 0))
            for k in range(above):
                multiplier = load(scratch, (factor, k, 0))
                a = subtract_product(a, multiplier, load(reduced, (k, column, 0)))
                b = subtract_product(b, multiplier, load(reduced, (k, column + 1, 0)))
                c = subtract_product(c, multiplier, load(reduced, (k, column + 2, 0)))
                d = subtract_product(d, multiplier, load(reduced, (k, column + 3, 0)))
            store(reduced, (row, column, 0), a)
            store(reduced, (row, column + 1, 0), b)
            store(reduced, (row, column + 2, 0), c)
            store(reduced, (row, column + 3, 0), d)
        pivot, value = load(reduced, (row, row, 0)), load(reduced, (row, right_hand_side, 0))
        if row < optional_count:
            condition = where(pivot > 0.0, condition, np.inf)
            reciprocal = 1.0 / pivot
        else:
            # Earlier columns that are nearly dependent magnify the round-off, which must not pass for a true pivot.
            error_scale = diagonal
            for k in range(optional_count, row):
                multiplier = load(scratch, (factor, k, 0))
                error_scale = add_product(error_scale, multiplier * multiplier, load(scratch, (round_off, k, 0)))
            store(scratch, (round_off, row, 0), error_scale)
            # A covariate that is constant here, or a variable with no sample here, may be left out
            # where the target does not depend on it.
            independent = pivot < minimum(diagonal * DRIFT_LIMIT, error_scale * _ROUND_OFF)
            harmless = to_bits(value * value + diagonal * load(work.variances, first) * DRIFT_LIMIT <= 0.0)
            singular |= ~(to_bits(independent) | (harmless if droppable[row - optional_count] else 0))
            reciprocal = where(independent, 1.0 / pivot, 0.0)
        store(scratch, (inverse, row, 0), reciprocal)
        variance = subtract_product(variance, value * reciprocal, value)
    store(work.variances, first, variance)
    store(work.conditions, first, condition)

    # Back substitution. A target has a weight of 0 in the optional rows that it does not use.
    for row in range(rows.optional, rows.probe):
        store(work.weights, (row, first), broadcast(0.0))
    for row in range(probe - 1, -1, -1):
        value = load(reduced, (row, right_hand_side, 0))
        for column in range(probe - 1, row, -1):
            value = subtract_product(value, load(reduced, (row, column, 0)), load(scratch, (solution, column, 0)))
        store(scratch, (solution, row, 0), value * load(scratch, (inverse, row, 0)))
    for row in range(probe):
        for position in range(WIDTH):
            pick = work.target_rows[row, first + position]
            work.weights[pick, first + position] = scratch[solution, row, position]
    return singular & ((1 << WIDTH) - 1)


@step
def substitute_shared(work: SolveWorkspace, rows: RowRanges, width: int) -> None:
    """Find the weights of the shared samples by back substitution from those of the other rows."""
    matrix, weights = work.matrix, work.weights
    for row in range(rows.optional - 1, -1, -1):
        for first in range(0, width, WIDTH):
            store(weights, (row, first), load(matrix, (row, rows.targets + first)))
        subtract_rows(weights, row, weights, matrix[row], row + 1, rows.probe, 0, width)
        for first in range(0, width, WIDTH):
            store(weights, (row, first), load(weights, (row, first)) * work.inverse_pivots[row])
