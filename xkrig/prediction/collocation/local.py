"""Collocation tile by tile. The tiles follow from the observations alone, so no number depends on the target.

Each tile solves its own system, and a target blends the nearest few. The drift and biases are common to all.
"""

import dataclasses

import numpy as np
from scipy.spatial import KDTree

from xkrig.geometry.tiles import blend_weights, compact_groups
from xkrig.kernels import flags
from xkrig.kernels.dense import FactorizedSystem
from xkrig.kernels.system import Solution
from xkrig.prediction.collocation.drift import DriftColumns
from xkrig.prediction.collocation.fields import PlacedFunctionals
from xkrig.prediction.collocation.solver import Equations, FunctionalSolver, without_undetermined
from xkrig.prediction.solvers import Solver
from xkrig.prediction.solvers.neighborhoods import sparser_subsets
from xkrig.seeds import SEED

_TILE_SHARE = 0.1  # the share of a system's observations that lie in the tile itself
_SUBSET_DISTANCE_RATIO = 1.6  # Each sparser subset counts as so many times nearer than the one before.
_MAX_DRIFT_TILES = 128  # the most tiles of each set that the drift is estimated from


class NeighborSelector:
    """Picks the observations of a system: all that lie near, and ever fewer of those farther off."""

    def __init__(self, equations: Equations, count: int) -> None:
        self.points = np.hstack([observed.placed.centers for observed in equations.sets])
        self.count = count
        self.sets = [np.arange(rows.start, rows.stop) for _, rows in equations.spans()]
        self.scales = np.ones(self.points.shape[1])  # the factor on each observation's distance
        self.trees = []
        for members in self.sets:
            for level, subset in enumerate([members, *sparser_subsets(self.points, members)]):
                self.scales[subset] = _SUBSET_DISTANCE_RATIO**-level
                self.trees.append((subset, KDTree(self.points[:, subset].T, balanced_tree=False)))

    def candidates_near(self, center: np.ndarray) -> np.ndarray:
        """The indices of all observations that `choose` could pick for a tile with this centre."""
        nearest = [subset[np.ravel(tree.query(center, min(self.count, tree.n))[1])] for subset, tree in self.trees]
        return np.unique(np.concatenate(nearest))

    def choose(self, tile: np.ndarray, candidates: np.ndarray | None = None) -> np.ndarray:
        """The ascending indices of a tile's system: its observations, and the nearest others among `candidates`."""
        center = self.points[:, tile].mean(axis=1)
        others = np.setdiff1d(
            self.candidates_near(center) if candidates is None else candidates, tile, assume_unique=True
        )
        distances = np.linalg.norm(self.points[:, others] - center[:, None], axis=0) * self.scales[others]
        others = others[np.argsort(distances, kind="stable")]
        # A sparse set, such as levelled points among anomalies, tells what the dense one cannot.
        # So the nearest few of every set have places reserved.
        is_reserved = np.zeros(others.size, bool)
        set_indices = np.searchsorted([members[-1] for members in self.sets], others)
        for set_index in range(len(self.sets)):
            is_reserved[np.flatnonzero(set_indices == set_index)[: self.count // (4 * len(self.sets))]] = True
        return np.union1d(tile, others[np.argsort(~is_reserved, kind="stable")[: self.count - tile.size]])


class LocalSolver(Solver[PlacedFunctionals]):
    """Solves each tile with a system of `count` observations, which is built when targets need it and not kept."""

    def __init__(self, equations: Equations, columns: DriftColumns, variance: bool, count: int) -> None:
        self.columns = columns
        self.variance = variance
        self.slice_count = equations.values.shape[1]
        self.selector = NeighborSelector(equations, count)
        self.tile_size = max(round(count * _TILE_SHARE), 1)
        self.tiles = compact_groups(self.selector.points, self.tile_size)
        self.centers = KDTree([self.selector.points[:, tile].mean(axis=1) for tile in self.tiles])
        # Drift columns are predicted like further slices. What that misses of them is left to the coefficients.
        self.equations = dataclasses.replace(
            equations, drift=equations.drift[:0], values=np.hstack([equations.values, equations.drift.T])
        )
        whitened = self._whitened() if len(equations.drift) else np.zeros((1, self.slice_count))
        # The triangle of the drift's QR factorisation holds all that least squares needs.
        basis, triangle = np.linalg.qr(
            whitened[:, self.slice_count :], "reduced" if len(equations.drift) else "complete"
        )
        self.drift_values = basis.T @ whitened[:, : self.slice_count]
        self.drift_system = FactorizedSystem(np.eye(len(triangle)), triangle.T, columns.precisions, columns.droppable)

    def _whitened(self) -> np.ndarray:
        """Whiten the values and the drift by Vecchia's approximation, in which each tile is given earlier ones."""
        selector = self.selector
        random = np.random.default_rng(SEED)
        rows = []
        earlier = np.zeros(selector.scales.size, bool)
        for members in sorted(selector.sets, key=len, reverse=True):
            tiles = compact_groups(selector.points[:, members], self.tile_size)
            for position in random.permutation(len(tiles))[:_MAX_DRIFT_TILES]:
                tile = members[tiles[position]]
                chosen = selector.choose(tile, np.flatnonzero(earlier))
                order = np.argsort(np.isin(chosen, tile), kind="stable")  # The tile's observations come last.
                equations = self.equations.take(chosen)
                system = FactorizedSystem(
                    equations.matrix()[np.ix_(order, order)], equations.drift, np.empty(0), np.empty(0, bool)
                )
                rows.append(system.whitener[-tile.size :] @ equations.values[order])
                earlier[tile] = True
            earlier[members] = True
        return np.vstack(rows)

    def _tile_solver(self, chosen: np.ndarray) -> FunctionalSolver:
        return FunctionalSolver(self.equations.take(chosen), None, self.variance)

    def solve(self, targets: PlacedFunctionals, covariates: np.ndarray) -> Solution:
        nearest, weights = blend_weights(self.centers, targets.centers)
        solution = self._zero_solution(targets.size)
        pairs = np.flatnonzero(weights)  # Each is a target and a tile that it blends. They are solved tile by tile.
        pairs = pairs[np.argsort(nearest.flat[pairs], kind="stable")]
        for tile_pairs in np.split(pairs, np.flatnonzero(np.diff(nearest.flat[pairs])) + 1):
            cells = tile_pairs // nearest.shape[1]
            solver = self._tile_solver(self.selector.choose(self.tiles[nearest.flat[tile_pairs[0]]]))
            tile_solution = solver.solve(targets.take(cells), covariates[:, cells])
            solution.estimates[:, cells] += weights.flat[tile_pairs] * tile_solution.estimates
            solution.variances[cells] += weights.flat[tile_pairs] * tile_solution.variances
            solution.flags[cells] = np.maximum(solution.flags[cells], tile_solution.flags)
        return without_undetermined(self._with_drift(solution, self.columns.at(targets, covariates)))

    def leave_out(self) -> Solution:
        solution = self._zero_solution(self.equations.noise.size)
        for tile in self.tiles:
            chosen = self.selector.choose(tile)
            tile_solution = self._tile_solver(chosen).leave_out()
            rows = np.searchsorted(chosen, tile)
            solution.estimates[:, tile] = tile_solution.estimates[:, rows]
            solution.variances[tile], solution.flags[tile] = tile_solution.variances[rows], tile_solution.flags[rows]
        return without_undetermined(self._with_drift(solution, self.equations.values[:, self.slice_count :].T))

    def coefficients(self, combinations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimate `combinations` (column, combination) of the drift's coefficients in each slice, with variances."""
        return self.drift_system.drift_coefficients(self.drift_values, combinations)

    def _zero_solution(self, size: int) -> Solution:
        """A solution of zeros for `size` targets, with a row for each slice and each drift column."""
        layers, counts = self.equations.values.shape[1], np.full(size, self.selector.count)
        return Solution(np.zeros((layers, size)), np.zeros(size), counts, np.full(size, flags.OK, np.int8))

    def _with_drift(self, solution: Solution, drift: np.ndarray) -> Solution:
        """Add the fitted drift, and its variance, for what the tiles did not predict of the `drift` columns."""
        estimates, variances = self.coefficients(drift - solution.estimates[self.slice_count :])
        solution.flags[np.isnan(variances)] = flags.SINGULAR_DRIFT
        return solution._replace(
            estimates=solution.estimates[: self.slice_count] + estimates, variances=solution.variances + variances
        )
