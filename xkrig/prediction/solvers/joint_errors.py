"""How the kriging errors at several targets vary together: what the mean over a region needs beyond a map."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import sparse

from xkrig.kernels.covariance import CovarianceArrays, covariance_matrix
from xkrig.kernels.error_sums import variances_of_sums
from xkrig.kernels.moving import KrigingWeights
from xkrig.kernels.system import Solution, TargetPoints
from xkrig.prediction.solvers import BATCH_SIZE, Solver
from xkrig.prediction.solvers.dense import DenseSolver
from xkrig.prediction.solvers.moving import MovingSolver
from xkrig.prediction.solvers.system import PlacedPoints


class JointErrors(Protocol):
    """The covariances between a solver's kriging errors at some targets, in each of its slices."""

    def variances_of_sums(self, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The variance (slice or 1, sum) of each weighted sum of errors.

        A sum runs over the targets between two neighbouring `edges`, and `weights` are (slice or 1, target).
        """

    def matrices(self, run: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield groups of slices, each with the covariance matrix of its errors at a `run` of the targets."""


def solve_with_joint_errors(
    solver: Solver[PlacedPoints], targets: PlacedPoints, covariates: np.ndarray
) -> tuple[Solution, JointErrors | None]:
    """The solution of one variable at the targets, and its joint errors. Those are None if the solver has failed."""
    solver = solver.factorized()
    if isinstance(solver, MovingSolver):
        points = solver.spec.target_points(targets, covariates)
        solution, weights_of_samples = solver.solve_with_weights(points)
        return solution, _MovingErrors(solver, solver.spec.covariance(), points, weights_of_samples)
    solution = solver.solve(targets, covariates)
    if isinstance(solver, DenseSolver):
        return solution, _DenseErrors(solver, solver.spec.covariance(), solver.spec.target_points(targets, covariates))
    return solution, None


@dataclasses.dataclass(frozen=True)
class _DenseErrors:
    """The joint errors of a dense solver, from its factorisation and the corrections for each slice's gaps."""

    solver: DenseSolver
    model: CovarianceArrays
    targets: TargetPoints

    def _right_hand_sides(self, run: slice) -> np.ndarray:
        return self.solver.right_hand_sides(self.model, self.targets, run)[0][:, : run.stop - run.start]

    def variances_of_sums(self, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
        solver, system, batch = self.solver, self.solver.system, max(BATCH_SIZE // self.solver.system.size, 256)
        sums = np.zeros((system.drift_misfit.shape[1], len(weights), edges.size - 1))
        for run, (start, stop) in enumerate(itertools.pairwise(edges)):
            for first in range(start, stop, batch):
                last = min(first + batch, stop)
                sums[..., run] += (
                    self._right_hand_sides(slice(first, last)) @ weights[:, first - edges[0] : last - edges[0]].T
                )
        right_hand_sides, no_weights = (
            sums.reshape(len(sums), -1),
            KrigingWeights(np.empty((0, 0), np.int64), np.empty((0, 0))),
        )
        change = ((system.drift_misfit @ right_hand_sides) ** 2).sum(axis=0) - (
            (system.whitener @ right_hand_sides[: system.size]) ** 2
        ).sum(0)
        total = variances_of_sums(self.model, solver.offsets, solver.samples, self.targets, no_weights, edges, weights)
        total = np.tile(total + change.reshape(total.shape), (solver.samples.values.shape[1] // len(total), 1))
        lost = (system.weights @ right_hand_sides).reshape(-1, *sums.shape[1:]) if solver.gaps else sums
        for gaps in solver.gaps:
            lost_by_slices = lost[gaps.missing[:, None], gaps.slices if len(weights) > 1 else [0]]
            total[gaps.slices] += (
                ((gaps.whitener @ lost_by_slices.reshape(len(lost_by_slices), -1)) ** 2)
                .sum(axis=0)
                .reshape(lost_by_slices.shape[1:])
            )
        return total

    def matrices(self, run: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        solver, system, right_hand_sides = self.solver, self.solver.system, self._right_hand_sides(run)
        prior = _covariances_among(
            self.model, self.targets.points[:, run] - solver.origin, self.targets.variable_index[run], solver.offsets
        )
        matrix = system.error_covariance(right_hand_sides, prior)
        without_gaps, lost = (
            np.ones(solver.samples.values.shape[1], bool),
            system.weights @ right_hand_sides if solver.gaps else right_hand_sides,
        )
        for gaps in solver.gaps:
            without_gaps[gaps.slices], added = False, gaps.whitener @ lost[gaps.missing]
            yield gaps.slices, matrix + added.T @ added
        if without_gaps.any():
            yield np.flatnonzero(without_gaps), matrix


@dataclasses.dataclass(frozen=True)
class _MovingErrors:
    """The joint errors of a moving solver. Each is a target less its weighted samples, so the model gives them."""

    solver: MovingSolver
    model: CovarianceArrays
    targets: TargetPoints
    weights_of_samples: KrigingWeights

    def variances_of_sums(self, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
        system = np.zeros((len(self.targets.points), 1))  # The weights of an error add up to 0, so any constant does.
        return variances_of_sums(
            self.model, system, self.solver.samples, self.targets, self.weights_of_samples, edges, weights
        )

    def matrices(self, run: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        samples, size, weights = (
            self.solver.samples,
            run.stop - run.start,
            np.nan_to_num(self.weights_of_samples.weights[run]),
        )
        used, columns = np.unique(self.weights_of_samples.samples[run], return_inverse=True)
        starts = np.arange(size + 1) * weights.shape[1]
        sparse_weights = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (size, used.size))
        offsets = (
            np.hstack([self.targets.points[:, run], samples.points[:, used]]) - self.targets.points[:, [run.start]]
        )
        prior = _covariances_among(
            self.model, offsets, np.append(self.targets.variable_index[run], samples.variable_index[used]), 0 * offsets
        )
        prior[size:, size:] += np.diag(samples.noise[used])
        errors_with_points = prior[:size] - sparse_weights @ prior[size:]
        yield (
            np.arange(samples.values.shape[1]),
            errors_with_points[:, :size] - (sparse_weights @ errors_with_points[:, size:].T).T,
        )


def _covariances_among(
    model: CovarianceArrays, offsets: np.ndarray, variable_index: np.ndarray, system: np.ndarray
) -> np.ndarray:
    """The covariance matrix of some points. An unbounded model takes its constant from the extent of `system`."""
    return covariance_matrix(model, offsets, variable_index, offsets, variable_index, system_offsets=system)[0][
        :, : variable_index.size
    ]
