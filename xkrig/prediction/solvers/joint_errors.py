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
from xkrig.prediction.solvers import BATCH, Solver
from xkrig.prediction.solvers.dense import DenseSolver
from xkrig.prediction.solvers.moving import MovingSolver
from xkrig.prediction.solvers.system import PlacedPoints


class JointErrors(Protocol):
    """The errors of a solver's estimates at some targets, for each of its slices."""

    def of_sums(self, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The variances (slice or 1, run) of errors between each two `edges`, times `weights` (slice or 1, target)."""

    def matrices(self, run: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Slices, and the covariance (target, target) that their errors have."""


def solved_jointly(
    solver: Solver[PlacedPoints], targets: PlacedPoints, covariates: np.ndarray
) -> tuple[Solution, JointErrors | None]:
    """The solution of one variable, and its errors unless the solver has failed."""
    solver = solver.factorized()
    if isinstance(solver, MovingSolver):
        wanted = solver.spec.at(targets, covariates)
        solution, noted = solver.weighed(wanted)
        return solution, _MovingErrors(solver, solver.spec.covariance(), wanted, noted)
    solution = solver.solve(targets, covariates)
    if isinstance(solver, DenseSolver):
        return solution, _DenseErrors(solver, solver.spec.covariance(), solver.spec.at(targets, covariates))
    return solution, None


@dataclasses.dataclass(frozen=True)
class _DenseErrors:
    """The targets' own covariance, less what the samples explain, plus what the drift and each slice's gaps add."""

    solver: DenseSolver
    model: CovarianceArrays
    wanted: TargetPoints

    def _sides(self, run: slice) -> np.ndarray:
        return self.solver.sides(self.model, self.wanted, run)[0][:, : run.stop - run.start]

    def of_sums(self, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
        solver, system, step = self.solver, self.solver.system, max(BATCH // self.solver.system.size, 256)
        sums = np.zeros((system.drift_misfit.shape[1], len(weights), edges.size - 1))
        for run, (start, stop) in enumerate(itertools.pairwise(edges)):
            for first in range(start, stop, step):
                last = min(first + step, stop)
                sums[..., run] += self._sides(slice(first, last)) @ weights[:, first - edges[0] : last - edges[0]].T
        sides, none = sums.reshape(len(sums), -1), KrigingWeights(np.empty((0, 0), np.int64), np.empty((0, 0)))
        change = ((system.drift_misfit @ sides) ** 2).sum(axis=0) - ((system.whitener @ sides[: system.size]) ** 2).sum(
            0
        )
        total = variances_of_sums(self.model, solver.offsets, solver.known, self.wanted, none, edges, weights)
        total = np.tile(total + change.reshape(total.shape), (solver.known.values.shape[1] // len(total), 1))
        lost = (system.weights @ sides).reshape(-1, *sums.shape[1:]) if solver.gaps else sums
        for gaps in solver.gaps:
            own = lost[gaps.missing[:, None], gaps.slices if len(weights) > 1 else [0]]
            total[gaps.slices] += ((gaps.whiten @ own.reshape(len(own), -1)) ** 2).sum(axis=0).reshape(own.shape[1:])
        return total

    def matrices(self, run: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        solver, system, sides = self.solver, self.solver.system, self._sides(run)
        own = _among(
            self.model, self.wanted.points[:, run] - solver.origin, self.wanted.variable_index[run], solver.offsets
        )
        matrix = system.error_covariance(sides, own)
        whole, lost = np.ones(solver.known.values.shape[1], bool), system.weights @ sides if solver.gaps else sides
        for gaps in solver.gaps:
            whole[gaps.slices], added = False, gaps.whiten @ lost[gaps.missing]
            yield gaps.slices, matrix + added.T @ added
        if whole.any():
            yield np.flatnonzero(whole), matrix


@dataclasses.dataclass(frozen=True)
class _MovingErrors:
    """Each error is a target less its weighted samples, so the model gives the covariance of any two."""

    solver: MovingSolver
    model: CovarianceArrays
    wanted: TargetPoints
    noted: KrigingWeights

    def of_sums(self, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
        system = np.zeros((len(self.wanted.points), 1))  # The weights of an error add up to 0, so any constant does.
        return variances_of_sums(self.model, system, self.solver.known, self.wanted, self.noted, edges, weights)

    def matrices(self, run: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        known, size, weights = self.solver.known, run.stop - run.start, np.nan_to_num(self.noted.weights[run])
        used, columns = np.unique(self.noted.samples[run], return_inverse=True)
        starts = np.arange(size + 1) * weights.shape[1]
        shares = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (size, used.size))
        offsets = np.hstack([self.wanted.points[:, run], known.points[:, used]]) - self.wanted.points[:, [run.start]]
        whole = _among(
            self.model, offsets, np.append(self.wanted.variable_index[run], known.variable_index[used]), 0 * offsets
        )
        whole[size:, size:] += np.diag(known.noise[used])
        half = whole[:size] - shares @ whole[size:]
        yield np.arange(known.values.shape[1]), half[:, :size] - (shares @ half[:, size:].T).T


def _among(model: CovarianceArrays, offsets: np.ndarray, kinds: np.ndarray, system: np.ndarray) -> np.ndarray:
    return covariance_matrix(model, offsets, kinds, offsets, kinds, system_offsets=system)[0][:, : kinds.size]
