"""Covariances between points, for any model and any number of variables."""

from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel, step
from xkrig.kernels.lanes import WIDTH, add_product, aligned_zeros, broadcast, lane, load, round_up, store, where
from xkrig.kernels.shape_tables import evaluate_shape
from xkrig.kernels.tree import extra_coordinates


class CovarianceArrays(NamedTuple):
    """A variogram model as arrays that kernels can read. Its terms are the structures, and last the nugget."""

    transforms: np.ndarray  # (term, axis, axis): from a lag to a scaled lag; the nugget's is in units of round-off
    sills: np.ndarray  # (term, variable, variable)
    tables: np.ndarray  # (shape, row, coefficient): the shape of each structure, and then of each factor in time
    addresses: np.ndarray  # (shape,): of the compiled shape, for rows that its table lacks; 0 if there are none
    pseudo_sill_factors: np.ndarray  # (structure,): the pseudo-sill over the variogram across all samples; 0 if bounded
    time_tables: np.ndarray  # (structure,): the table of its factor in time, which is the last axis; 0 for none
    time_scales: np.ndarray  # (structure,): turns a squared time lag from the nugget's scale into that of the factor


class ScaledPoints(NamedTuple):
    """Points in each term's scaled coordinates, laid out so that a vector holds consecutive points."""

    coordinates: np.ndarray  # (term, axis, point)
    sills: np.ndarray  # (term, variable, point): the sill between any variable and the point's variable


def allocate_points(model: CovarianceArrays, size: int) -> ScaledPoints:
    """Allocate `ScaledPoints` for up to `size` points."""
    terms, variables, _ = model.sills.shape
    return ScaledPoints(
        aligned_zeros(terms, model.transforms.shape[1], round_up(size)), aligned_zeros(terms, variables, round_up(size))
    )


@step
def scale_points(
    model: CovarianceArrays, offsets: np.ndarray, variable_index: np.ndarray, size: int, points: ScaledPoints
) -> None:
    """Fill `points` from `size` offsets (axis, point) to a nearby origin, and from each point's variable."""
    for term in range(model.sills.shape[0]):
        for axis in range(model.transforms.shape[1]):
            along_x = model.transforms[term, axis, 0]
            along_y = model.transforms[term, axis, 1]
            along_z = model.transforms[term, axis, 2]
            for first in range(0, size, WIDTH):
                value = load(offsets, (0, first)) * along_x
                value = add_product(value, load(offsets, (1, first)), along_y)
                value = add_product(value, load(offsets, (2, first)), along_z)
                for other in range(3, offsets.shape[0]):
                    value = add_product(value, load(offsets, (other, first)), model.transforms[term, axis, other])
                store(points.coordinates, (term, axis, first), value)
        for variable in range(model.sills.shape[1]):
            for point in range(size):
                sill = model.sills[term, variable, variable_index[point]]
                points.sills[term, variable, point] = sill


@inlined
def squared_lags(scaled: np.ndarray, term: int, first: int, x: Any, y: Any, z: Any, u: Any, v: Any) -> Any:
    """Return the squared scaled distances from (x, y, z, u, v) to the vector of points that starts at `first`.

    `u` and `v` count only if the points have a fourth and a fifth axis.
    """
    dx = load(scaled, (term, 0, first)) - x
    dy = load(scaled, (term, 1, first)) - y
    dz = load(scaled, (term, 2, first)) - z
    total = add_product(add_product(dx * dx, dy, dy), dz, dz)
    if scaled.shape[1] > 3:
        lag = load(scaled, (term, 3, first)) - u
        total = add_product(total, lag, lag)
        if scaled.shape[1] > 4:
            lag = load(scaled, (term, 4, first)) - v
            total = add_product(total, lag, lag)
    return total


@inlined
def time_factor(model: CovarianceArrays, term: int, lag: Any) -> Any:
    """Return a separable structure's correlation in time, at time lags in the nugget's scale."""
    table = model.time_tables[term]
    return 1.0 - evaluate_shape(model.tables, table, model.addresses[table], lag * lag * model.time_scales[term])


@step
def set_pseudo_sills(model: CovarianceArrays, squared_radii: np.ndarray, pseudo_sills: np.ndarray) -> None:
    """Set each structure's pseudo-sill: the constant from which its variogram is subtracted to give a covariance.

    It is 1 for a bounded structure. For an unbounded one any constant gives the same ordinary kriging, and this
    one keeps the matrix positive definite for points within the structure's squared scaled radius.
    """
    for structure in range(pseudo_sills.size):
        pseudo_sills[structure] = 1.0
        if model.pseudo_sill_factors[structure] > 0 and squared_radii[structure] > 0:
            across_diameter = evaluate_shape(
                model.tables, structure, model.addresses[structure], broadcast(4 * squared_radii[structure])
            )
            pseudo_sills[structure] = model.pseudo_sill_factors[structure] * lane(across_diameter, 0)


@step
def fill_covariances(
    model: CovarianceArrays,
    pseudo_sills: np.ndarray,
    rows: ScaledPoints,
    variable_index: np.ndarray,
    size: int,
    columns: ScaledPoints,
    span: tuple[int, int, int],
    upper: bool,
    block_weight: float,
    overwrite: bool,
    out: np.ndarray,
) -> None:
    """Write into `out` the covariances between the first `size` of the points `rows` and a span of `columns`.

    `span` is the first point, the stop, and the first column in `out`. `upper` skips most of what lies below the
    diagonal. `block_weight` is 0 for point support; above 0, the columns are points of blocks, with that weight and
    no nugget. Unless `overwrite`, the values add to those in `out`.
    """
    first, stop, shift = span[0], span[1], span[2] - span[0]
    nugget = pseudo_sills.size
    for row in range(size):
        variable = variable_index[row]
        start = row - row % WIDTH if upper else first
        x, y, z = rows.coordinates[nugget, 0, row], rows.coordinates[nugget, 1, row], rows.coordinates[nugget, 2, row]
        u, v = extra_coordinates(rows.coordinates[nugget], row)
        if overwrite:
            limit = 1.0 if block_weight == 0 else -1.0
            for column in range(start, stop, WIDTH):
                coincide = squared_lags(columns.coordinates, nugget, column, x, y, z, u, v) <= limit
                store(out, (row, column + shift), where(coincide, load(columns.sills, (nugget, variable, column)), 0.0))
        for term in range(nugget):
            x, y, z = rows.coordinates[term, 0, row], rows.coordinates[term, 1, row], rows.coordinates[term, 2, row]
            u, v = extra_coordinates(rows.coordinates[term], row)
            pseudo_sill, address, time_axis = pseudo_sills[term], model.addresses[term], rows.coordinates.shape[1] - 1
            for column in range(start, stop, WIDTH):
                gamma = evaluate_shape(
                    model.tables, term, address, squared_lags(columns.coordinates, term, column, x, y, z, u, v)
                )
                sill = load(columns.sills, (term, variable, column)) * (block_weight if block_weight > 0 else 1.0)
                if model.time_tables[term]:
                    lag = (
                        load(columns.coordinates, (nugget, time_axis, column))
                        - rows.coordinates[nugget, time_axis, row]
                    )
                    sill = sill * time_factor(model, term, lag)
                store(
                    out, (row, column + shift), add_product(load(out, (row, column + shift)), sill, pseudo_sill - gamma)
                )


@step
def fill_right_hand_sides(
    model: CovarianceArrays,
    pseudo_sills: np.ndarray,
    samples: ScaledPoints,
    variable_index: np.ndarray,
    size: int,
    targets: ScaledPoints,
    target_variable_index: np.ndarray,
    width: int,
    block_points: int,
    out: np.ndarray,
    column: int,
    variances: np.ndarray,
) -> None:
    """Write the covariances (sample, target) into `out` from `column` on, and the targets' prior `variances`.

    `block_points` is 0 for point targets. For blocks it counts the points of each, and `targets` then holds one run
    of `width` targets for each of those points.
    """
    runs = max(block_points, 1)
    block_weight = 1 / block_points if block_points else 0.0
    for run in range(runs):
        span = (run * width, (run + 1) * width, column)
        fill_covariances(
            model, pseudo_sills, samples, variable_index, size, targets, span, False, block_weight, run == 0, out
        )

    nugget = pseudo_sills.size
    for target in range(width):
        variable = target_variable_index[target]
        total = 0.0 if block_points else model.sills[nugget, variable, variable]
        for term in range(nugget):
            total += pseudo_sills[term] * model.sills[term, variable, variable]
        variances[target] = total
    # A block's variance is less than a point's by the mean variogram within the block.
    for term in range(nugget if block_points > 1 else 0):
        for first in range(0, width, WIDTH):
            within = broadcast(0.0)
            for one_point in range(first, block_points * width, width):
                x = load(targets.coordinates, (term, 0, one_point))
                y = load(targets.coordinates, (term, 1, one_point))
                z = load(targets.coordinates, (term, 2, one_point))
                last = targets.coordinates.shape[1] - 1
                u = load(targets.coordinates, (term, min(3, last), one_point))
                v = load(targets.coordinates, (term, last, one_point))
                for other_point in range(first, one_point, width):
                    squared = squared_lags(targets.coordinates, term, other_point, x, y, z, u, v)
                    within += evaluate_shape(model.tables, term, model.addresses[term], squared)
            for position in range(WIDTH):
                variable = target_variable_index[first + position]
                variances[first + position] -= (
                    2 * block_weight * block_weight * model.sills[term, variable, variable] * lane(within, position)
                )


@kernel
def _fill_matrix(
    model: CovarianceArrays,
    squared_radii: np.ndarray,
    pseudo_sills: np.ndarray,
    offsets: np.ndarray,
    variable_index: np.ndarray,
    samples: ScaledPoints,
    target_offsets: np.ndarray,
    target_variable_index: np.ndarray,
    targets: ScaledPoints,
    block_points: int,
    out: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Fill one whole covariance matrix (sample, target), and the targets' prior `variances`."""
    size = out.shape[0]
    set_pseudo_sills(model, squared_radii, pseudo_sills)
    scale_points(model, offsets, variable_index, size, samples)
    scale_points(model, target_offsets, target_variable_index, target_variable_index.size, targets)
    fill_right_hand_sides(
        model,
        pseudo_sills,
        samples,
        variable_index,
        size,
        targets,
        target_variable_index,
        variances.size,
        block_points,
        out,
        0,
        variances,
    )


def squared_radii_of(model: CovarianceArrays, offsets: np.ndarray) -> np.ndarray:
    """Return each structure's greatest squared scaled length among offsets (axis, point); 0 if it is bounded."""
    squared_radii = np.zeros(model.pseudo_sill_factors.size)
    for structure in np.flatnonzero(model.pseudo_sill_factors):
        squared_radii[structure] = (np.einsum("ij,jn->in", model.transforms[structure], offsets) ** 2).sum(axis=0).max()
    return squared_radii


def covariance_matrix(
    model: CovarianceArrays,
    offsets: np.ndarray,
    variable_index: np.ndarray,
    targets: np.ndarray,
    target_variable_index: np.ndarray,
    *,
    spare_rows: int = 0,
    multiple: int = WIDTH,
    system_offsets: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariances (sample, target) and the targets' prior variances, padded to a `multiple` of targets.

    The samples are `offsets` (axis, sample) from a nearby origin. `targets` is (axis, target) for points, or
    (point, axis, target) for blocks. The matrix has `spare_rows` more rows for the caller to fill. The pseudo-sill
    of an unbounded model is chosen for the offsets of the whole system, which by default are these samples.
    """
    size = variable_index.size
    width = round_up(target_variable_index.size, multiple)
    block_points = len(targets) if targets.ndim == 3 else 0
    rows = np.zeros((len(offsets), round_up(size)))
    rows[:, :size] = offsets
    columns = np.zeros((len(offsets), max(block_points, 1), width))
    columns[..., : target_variable_index.size] = targets.swapaxes(0, 1) if block_points else targets[:, None]
    column_variable_index = np.zeros(columns.shape[1:], np.int64)
    column_variable_index[:, : target_variable_index.size] = target_variable_index
    squared_radii = squared_radii_of(model, offsets if system_offsets is None else system_offsets)
    out, variances = np.empty((size + spare_rows, width)), np.empty(width)
    _fill_matrix(
        model,
        squared_radii,
        np.empty_like(squared_radii),
        rows,
        np.ascontiguousarray(variable_index, np.int64),
        allocate_points(model, size),
        columns.reshape(len(offsets), -1),
        column_variable_index.ravel(),
        allocate_points(model, column_variable_index.size),
        block_points,
        out[:size],
        variances,
    )
    return out, variances
