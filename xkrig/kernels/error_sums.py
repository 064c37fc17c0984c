"""The variances of weighted sums of kriging errors, such as the error of a region's mean.

Each error is a target less its weighted samples, so a sum of errors is a linear combination of targets and samples.
"""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.compiling import kernel, step
from xkrig.kernels.covariance import (
    CovarianceArrays,
    ScaledPoints,
    allocate_points,
    fill_covariances,
    scale_points,
    set_pseudo_sills,
    squared_radii_of,
)
from xkrig.kernels.lanes import WIDTH, add_product, aligned_zeros, broadcast, lane, load, round_up
from xkrig.kernels.moving import KrigingWeights
from xkrig.kernels.system import SamplePoints, TargetPoints

_STRIP = 8  # Rows of the covariance matrix that are worked out at a time; a multiple of `WIDTH`.


class Combination(NamedTuple):
    """Work arrays for linear combinations of points: the targets of one run, and then their samples."""

    offsets: np.ndarray  # (axis, point)
    variable_index: np.ndarray  # (point,)
    weights: np.ndarray  # (sum, point)
    scaled: ScaledPoints

    @classmethod
    def zeros(cls, model: CovarianceArrays, size: int, sums: int) -> "Combination":
        """Allocate for `size` points, each with a weight in so many `sums`."""
        size = round_up(size, _STRIP)
        offsets = aligned_zeros(model.transforms.shape[1], size)
        return cls(offsets, np.zeros(size, np.int64), aligned_zeros(sums, size), allocate_points(model, size))


def variances_of_sums(
    model: CovarianceArrays,
    system_offsets: np.ndarray,
    samples: SamplePoints,
    targets: TargetPoints,
    kriging_weights: KrigingWeights,
    edges: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Return the variances (sum, run) of weighted sums of kriging errors over runs of consecutive targets.

    A run lies between two neighbouring `edges`. `weights` is (sum, target), and starts at the target `edges[0]`.
    The pseudo-sill of an unbounded model is chosen for `system_offsets` (axis, point).
    """
    longest = int(np.diff(edges).max())
    squared_radii = squared_radii_of(model, system_offsets)
    combination = Combination.zeros(
        model, longest + min(samples.variable_index.size, longest * kriging_weights.weights.shape[1]), len(weights)
    )
    slots = np.full(samples.variable_index.size, -1)  # Each sample's position in the combination, or -1.
    out = np.zeros((len(weights), edges.size - 1))
    strip = Combination.zeros(model, _STRIP, 1)
    rows = aligned_zeros(_STRIP, combination.variable_index.size)
    work = combination, strip, rows, slots, np.empty_like(squared_radii)
    _sum_runs(model, squared_radii, samples, targets, kriging_weights, edges, np.ascontiguousarray(weights), *work, out)
    return out


@kernel
def _sum_runs(
    model: CovarianceArrays,
    squared_radii: np.ndarray,
    samples: SamplePoints,
    targets: TargetPoints,
    kriging_weights: KrigingWeights,
    edges: np.ndarray,
    weights: np.ndarray,
    combination: Combination,
    strip: Combination,
    rows: np.ndarray,
    slots: np.ndarray,
    pseudo_sills: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to `out` (sum, run) the variance of each run's combination of targets and samples."""
    set_pseudo_sills(model, squared_radii, pseudo_sills)
    for run in range(edges.size - 1):
        start, stop = edges[run], edges[run + 1]
        size = stop - start
        for target in range(start, stop):
            _add_point(
                combination, target - start, targets.points, targets.variable_index, target, targets.points, start
            )
            for sum_index in range(weights.shape[0]):
                combination.weights[sum_index, target - start] = weights[sum_index, target - edges[0]]
            for neighbor in range(kriging_weights.weights.shape[1]):
                sample, weight = kriging_weights.samples[target, neighbor], kriging_weights.weights[target, neighbor]
                if abs(weight) > 0:
                    if slots[sample] < 0:
                        _add_point(
                            combination, size, samples.points, samples.variable_index, sample, targets.points, start
                        )
                        slots[sample], size = size, size + 1
                    for sum_index in range(weights.shape[0]):
                        combination.weights[sum_index, slots[sample]] -= weight * weights[sum_index, target - edges[0]]
        # Add each sample's measurement error once, and free its slot.
        for target in range(start, stop):
            for neighbor in range(kriging_weights.weights.shape[1]):
                sample = kriging_weights.samples[target, neighbor]
                if slots[sample] >= 0:
                    for sum_index in range(weights.shape[0]):
                        out[sum_index, run] += (
                            samples.noise[sample] * combination.weights[sum_index, slots[sample]] ** 2
                        )
                    slots[sample] = -1
        while size % _STRIP:  # Pad with points of weight 0.
            _add_point(combination, size, targets.points, targets.variable_index, start, targets.points, start)
            size += 1
        _add_quadratic_form(model, pseudo_sills, combination, size, strip, rows, out, run)


@step
def _add_point(
    combination: Combination,
    slot: int,
    points: np.ndarray,
    variable_index: np.ndarray,
    point: int,
    origins: np.ndarray,
    origin: int,
) -> None:
    """Copy one of `points` into a slot of the combination, as an offset from one of `origins`, with weights of 0."""
    for axis in range(points.shape[0]):
        combination.offsets[axis, slot] = points[axis, point] - origins[axis, origin]
    combination.variable_index[slot] = variable_index[point]
    for sum_index in range(combination.weights.shape[0]):
        combination.weights[sum_index, slot] = 0.0


@step
def _add_quadratic_form(
    model: CovarianceArrays,
    pseudo_sills: np.ndarray,
    combination: Combination,
    size: int,
    strip: Combination,
    rows: np.ndarray,
    out: np.ndarray,
    run: int,
) -> None:
    """Add w'Cw to `out[:, run]` for each sum's weights w, from the upper half of the covariances C, strip by strip."""
    scale_points(model, combination.offsets, combination.variable_index, size, combination.scaled)
    for first in range(0, size, _STRIP):
        for row in range(_STRIP):
            strip.variable_index[row] = combination.variable_index[first + row]
            for axis in range(combination.offsets.shape[0]):
                strip.offsets[axis, row] = combination.offsets[axis, first + row]
        scale_points(model, strip.offsets, strip.variable_index, _STRIP, strip.scaled)
        fill_covariances(
            model,
            pseudo_sills,
            strip.scaled,
            strip.variable_index,
            _STRIP,
            combination.scaled,
            (first, size, 0),
            False,
            0.0,
            True,
            rows,
        )
        for sum_index in range(combination.weights.shape[0]):
            total = broadcast(0.0)
            for column in range(first, size, WIDTH):
                column_sums = broadcast(0.0)
                for row in range(_STRIP):
                    column_sums = add_product(
                        column_sums, load(rows, (row, column - first)), combination.weights[sum_index, first + row]
                    )
                multiplicity = 1.0 if column < first + _STRIP else 2.0
                total = add_product(total, column_sums * multiplicity, load(combination.weights, (sum_index, column)))
            for position in range(WIDTH):
                out[sum_index, run] += lane(total, position)
