"""Solve the kriging systems of a tile's targets together.

One symmetric matrix holds them all. Its rows are the samples that every target uses, then those
that only some use, a blank row, the drift columns, and a random probe that measures conditioning.
Each target adds a column. The shared rows are eliminated once (LDL', lanes along the row). Each
target then solves the small remainder of its own rows (lanes across targets), and substitution
back through the shared rows gives its weights.
"""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, step
from xkrig.kernels.flags import DRIFT_LIMIT
from xkrig.kernels.lanes import (
    WIDTH,
    add_product,
    aligned,
    bits,
    load,
    lowest_bit,
    padded,
    smaller,
    spread,
    store,
    subtract_product,
    where,
)
from xkrig.kernels.selection import TILE

# Four vectors are worked on at once, and may run this far past the end of a row.
_OVERRUN = 3 * WIDTH

_ROUND_OFF = 1e-14  # Some tens of times that of one operation.


class Rows(NamedTuple):
    """Where the parts of a tile's matrix begin."""

    optional: int  # the samples that only some targets use
    blank: int  # stands in where a target has fewer samples than its neighbours in the lanes
    drift: int
    probe: int
    targets: int  # a column, past the padding


class Algebra(NamedTuple):
    """Room for a tile's linear algebra."""

    matrix: np.ndarray  # (row, column)
    inverses: np.ndarray  # (row,): of the shared pivots
    factors: np.ndarray  # (row,)
    weights: np.ndarray  # (row, TILE)
    variances: np.ndarray  # (TILE,)
    conditions: np.ndarray  # (TILE,): the probe's quadratic form, or infinity where a pivot failed
    picks: np.ndarray  # (own row, TILE): the rows that each target uses
    noise: np.ndarray  # (own row, TILE): what that target adds to their diagonal
    counts: np.ndarray  # (TILE,): how many optional rows each target uses
    small: np.ndarray  # (own row, own column, WIDTH)
    scratch: np.ndarray  # (3, own row, WIDTH)


def room_to_solve(slots: int, quota: int, drifts: int) -> Algebra:
    """An empty `Algebra` for tiles of up to `slots` samples, and `quota` for one target."""
    rows, own = slots + drifts + 2, quota + drifts + 2
    return Algebra(
        matrix=aligned(rows, padded(rows + TILE + _OVERRUN, 16) + 8),  # An odd stride spreads over the cache.
        inverses=aligned(rows),
        factors=aligned(rows),
        weights=aligned(rows, TILE + 8),
        variances=aligned(TILE),
        conditions=aligned(TILE),
        picks=np.zeros((own, TILE), np.int64),
        noise=aligned(own, TILE),
        counts=np.zeros(TILE, np.int64),
        small=aligned(own, own + 3 + own % 2, WIDTH),
        scratch=aligned(3, own, WIDTH),
    )


@inlined
def subtract_rows(
    out: np.ndarray, row: int, source: np.ndarray, factors: np.ndarray, first: int, stop: int, start: int, end: int
) -> None:
    """Take `factors[k]` times row k of `source`, for k from `first` to `stop`, from columns of a row."""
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
def eliminate_shared(algebra: Algebra, rows: Rows, width: int) -> bool:
    """Eliminate the shared rows from all others. Returns whether every pivot was positive."""
    matrix, inverses, factors = algebra.matrix, algebra.inverses, algebra.factors
    for row in range(rows.probe + 1):
        if row == rows.blank:
            continue
        above = min(row, rows.optional)
        for k in range(above):
            factors[k] = matrix[k, row] * inverses[k]
        subtract_rows(matrix, row, matrix, factors, 0, above, row - row % WIDTH, rows.targets + width)
        if row < rows.optional:
            if not matrix[row, row] > 0:
                return False
            inverses[row] = 1 / matrix[row, row]
    for first in range(0, width, WIDTH):
        variance = load(algebra.variances, first)
        for row in range(rows.optional):
            value = load(matrix, (row, rows.targets + first))
            variance = subtract_product(variance, value * inverses[row], value)
        store(algebra.variances, first, variance)
    return True


@step
def pick_rows(algebra: Algebra, rows: Rows, width: int, users: np.ndarray) -> None:
    """List the optional rows of each target, from the `users` of each row."""
    for target in range(width):
        algebra.counts[target] = 0
    for row in range(rows.optional, rows.blank):
        remaining = users[row]
        while remaining:
            target = lowest_bit(remaining)
            taken = algebra.counts[target]
            algebra.picks[taken, target] = row
            algebra.counts[target] = taken + 1
            remaining &= remaining - 1


@inlined
def _gather(algebra: Algebra, rows: Rows, first: int, faded: bool) -> int:
    """Copy each lane's remainder into `small`, with its target as the last column. Returns its samples."""
    matrix, picks, small = algebra.matrix, algebra.picks, algebra.small
    own = 0
    for target in range(first, first + WIDTH):
        own = max(own, algebra.counts[target])
    size = own + rows.probe + 1 - rows.drift
    for target in range(first, first + WIDTH):
        for row in range(algebra.counts[target], own):
            picks[row, target] = rows.blank
    for row in range(own, size):
        for target in range(first, first + WIDTH):
            picks[row, target] = rows.drift + row - own
    for row in range(size):
        for column in range(row, size):
            for position in range(WIDTH):
                value = matrix[picks[row, first + position], picks[column, first + position]]
                small[row, column, position] = value
        for position in range(WIDTH):
            pick = picks[row, first + position]
            small[row, size, position] = matrix[pick, rows.targets + first + position]
            if pick == rows.blank:
                small[row, row, position] = 1.0
            elif faded and row < own:
                small[row, row, position] += algebra.noise[row, first + position]
    return own


@step
def solve_own(algebra: Algebra, rows: Rows, first: int, faded: bool, droppable: np.ndarray) -> int:
    """Solve the remainders of the targets from `first` on. Returns a bit for each whose drift is singular."""
    small, scratch = algebra.small, algebra.scratch
    inverse, factor, solution = 0, 1, 2  # the layers of scratch
    spoilt = solution  # Until the substitution: the scale of the round-off in each drift column's pivot.
    own = _gather(algebra, rows, first, faded)
    probe = own + rows.probe - rows.drift
    last = probe + 1
    variance, condition, singular = load(algebra.variances, first), spread(0.0), 0
    for row in range(probe + 1):
        above = min(row, own) if row == probe else row
        whole = load(small, (row, row, 0))
        for k in range(above):
            value = load(small, (k, row, 0))
            store(scratch, (factor, k, 0), value * load(scratch, (inverse, k, 0)))
            if k < own:
                whole = subtract_product(whole, value, load(scratch, (factor, k, 0)))
        if row == probe:
            condition -= whole
            break
        for column in range(row, last + 1, 4):
            a, b = load(small, (row, column, 0)), load(small, (row, column + 1, 0))
            c, d = load(small, (row, column + 2, 0)), load(small, (row, column + 3, 0))
            for k in range(above):
                share = load(scratch, (factor, k, 0))
                a = subtract_product(a, share, load(small, (k, column, 0)))
                b = subtract_product(b, share, load(small, (k, column + 1, 0)))
                c = subtract_product(c, share, load(small, (k, column + 2, 0)))
                d = subtract_product(d, share, load(small, (k, column + 3, 0)))
            store(small, (row, column, 0), a)
            store(small, (row, column + 1, 0), b)
            store(small, (row, column + 2, 0), c)
            store(small, (row, column + 3, 0), d)
        pivot, value = load(small, (row, row, 0)), load(small, (row, last, 0))
        if row < own:
            condition = where(pivot > 0.0, condition, np.inf)
            reciprocal = 1.0 / pivot
        else:
            # Earlier columns that are nearly dependent magnify the round-off, which must not pass for a remainder.
            noise = whole
            for k in range(own, row):
                share = load(scratch, (factor, k, 0))
                noise = add_product(noise, share * share, load(scratch, (spoilt, k, 0)))
            store(scratch, (spoilt, row, 0), noise)
            # A covariate that is constant here, or a variable with no sample here, may be left out
            # where the target does not depend on it.
            independent = pivot < smaller(whole * DRIFT_LIMIT, noise * _ROUND_OFF)
            harmless = bits(value * value + whole * load(algebra.variances, first) * DRIFT_LIMIT <= 0.0)
            singular |= ~(bits(independent) | (harmless if droppable[row - own] else 0))
            reciprocal = where(independent, 1.0 / pivot, 0.0)
        store(scratch, (inverse, row, 0), reciprocal)
        variance = subtract_product(variance, value * reciprocal, value)
    store(algebra.variances, first, variance)
    store(algebra.conditions, first, condition)

    for row in range(rows.optional, rows.probe):
        store(algebra.weights, (row, first), spread(0.0))
    for row in range(probe - 1, -1, -1):
        value = load(small, (row, last, 0))
        for column in range(probe - 1, row, -1):
            value = subtract_product(value, load(small, (row, column, 0)), load(scratch, (solution, column, 0)))
        store(scratch, (solution, row, 0), value * load(scratch, (inverse, row, 0)))
    for row in range(probe):
        for position in range(WIDTH):
            pick = algebra.picks[row, first + position]
            algebra.weights[pick, first + position] = scratch[solution, row, position]
    return singular & ((1 << WIDTH) - 1)


@step
def substitute_shared(algebra: Algebra, rows: Rows, width: int) -> None:
    """Find the weights of the shared samples from those of the rest."""
    matrix, weights = algebra.matrix, algebra.weights
    for row in range(rows.optional - 1, -1, -1):
        for first in range(0, width, WIDTH):
            store(weights, (row, first), load(matrix, (row, rows.targets + first)))
        subtract_rows(weights, row, weights, matrix[row], row + 1, rows.probe, 0, width)
        for first in range(0, width, WIDTH):
            store(weights, (row, first), load(weights, (row, first)) * algebra.inverses[row])
