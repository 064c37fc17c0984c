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

_TILE_SHARE = 0.1  # of a system's observations, that lie in the tile itself
_NEARER = 1.6  # Each sparser subset counts as so many times nearer than the one before.
_DRIFT_TILES = 128  # of each set


class Selector:
    """Picks the observations of a system: all that lie near, and ever fewer of those farther off."""

    def __init__(self, equations: Equations, count: int) -> None:
        self.points, self.count = np.hstack([own.placed.centers for own in equations.sets]), count
        self.sets = [np.arange(rows.start, rows.stop) for _, rows in equations.spans()]
        self.scales, self.trees = np.ones(self.points.shape[1]), []
        for members in self.sets:
            for level, subset in enumerate([members, *sparser_subsets(self.points, members)]):
                self.scales[subset] = _NEARER**-level
                self.trees.append((subset, KDTree(self.points[:, subset].T, balanced_tree=False)))

    def near(self, centre: np.ndarray) -> np.ndarray:
        """All that `choose` could pick for a place."""
        found = [subset[np.ravel(tree.query(centre, min(self.count, tree.n))[1])] for subset, tree in self.trees]
        return np.unique(np.concatenate(found))

    def choose(self, tile: np.ndarray, candidates: np.ndarray | None = None) -> np.ndarray:
        """The rising numbers of a tile's own observations, and of those that best serve it."""
        centre = self.points[:, tile].mean(axis=1)
        others = np.setdiff1d(self.near(centre) if candidates is None else candidates, tile, assume_unique=True)
        distances = np.linalg.norm(self.points[:, others] - centre[:, None], axis=0) * self.scales[others]
        others = others[np.argsort(distances, kind="stable")]
        # A sparse set, such as levelled points among anomalies, tells what the dense one cannot.
        sure, kinds = np.zeros(others.size, bool), np.searchsorted([own[-1] for own in self.sets], others)
        for kind in range(len(self.sets)):
            sure[np.flatnonzero(kinds == kind)[: self.count // (4 * len(self.sets))]] = True
        return np.union1d(tile, others[np.argsort(~sure, kind="stable")[: self.count - tile.size]])


class LocalSolver(Solver[PlacedFunctionals]):
    """Systems of `count` observations. Each is made when targets need it, and is not kept."""

    def __init__(self, equations: Equations, columns: DriftColumns, variance: bool, count: int) -> None:
        self.columns, self.variance, self.slices = columns, variance, equations.values.shape[1]
        self.selector, self.tile_size = Selector(equations, count), max(round(count * _TILE_SHARE), 1)
        self.tiles = compact_groups(self.selector.points, self.tile_size)
        self.centres = KDTree([self.selector.points[:, tile].mean(axis=1) for tile in self.tiles])
        # Drift columns are predicted like further slices. What that misses of them is left to the coefficients.
        self.equations = dataclasses.replace(
            equations, drift=equations.drift[:0], values=np.hstack([equations.values, equations.drift.T])
        )
        whitened = self._whitened() if len(equations.drift) else np.zeros((1, self.slices))
        # The columns' own triangle holds all that least squares needs of them.
        basis, triangle = np.linalg.qr(whitened[:, self.slices :], "reduced" if len(equations.drift) else "complete")
        self.drift_values = basis.T @ whitened[:, : self.slices]
        self.drift_system = FactorizedSystem(np.eye(len(triangle)), triangle.T, columns.precisions, columns.droppable)

    def _whitened(self) -> np.ndarray:
        """Values and drift with independent errors, by Vecchia's approximation: each tile given earlier ones."""
        selector, random, rows = self.selector, np.random.default_rng(SEED), []
        earlier = np.zeros(selector.scales.size, bool)
        for members in sorted(selector.sets, key=len, reverse=True):
            tiles = compact_groups(selector.points[:, members], self.tile_size)
            for position in random.permutation(len(tiles))[:_DRIFT_TILES]:
                chosen = selector.choose(tile := members[tiles[position]], np.flatnonzero(earlier))
                order, some = np.argsort(np.isin(chosen, tile), kind="stable"), self.equations.take(chosen)
                system = FactorizedSystem(
                    some.matrix()[np.ix_(order, order)], some.drift, np.empty(0), np.empty(0, bool)
                )
                rows.append(system.whitener[-tile.size :] @ some.values[order])
                earlier[tile] = True
            earlier[members] = True
        return np.vstack(rows)

    def _tile_solver(self, chosen: np.ndarray) -> FunctionalSolver:
        return FunctionalSolver(self.equations.take(chosen), None, self.variance)

    def solve(self, targets: PlacedFunctionals, covariates: np.ndarray) -> Solution:
        nearest, weights = blend_weights(self.centres, targets.centers)
        solution, pairs = self._empty(targets.size), np.flatnonzero(weights)
        pairs = pairs[np.argsort(nearest.flat[pairs], kind="stable")]
        for own in np.split(pairs, np.flatnonzero(np.diff(nearest.flat[pairs])) + 1):
            cells, solver = (
                own // nearest.shape[1],
                self._tile_solver(self.selector.choose(self.tiles[nearest.flat[own[0]]])),
            )
            found = solver.solve(targets.take(cells), covariates[:, cells])
            solution.estimates[:, cells] += weights.flat[own] * found.estimates
            solution.variances[cells] += weights.flat[own] * found.variances
            solution.flags[cells] = np.maximum(solution.flags[cells], found.flags)
        return without_undetermined(self._with_drift(solution, self.columns.at(targets, covariates)))

    def leave_out(self) -> Solution:
        solution = self._empty(self.equations.noise.size)
        for tile in self.tiles:
            chosen = self.selector.choose(tile)
            found, own = self._tile_solver(chosen).leave_out(), np.searchsorted(chosen, tile)
            solution.estimates[:, tile] = found.estimates[:, own]
            solution.variances[tile], solution.flags[tile] = found.variances[own], found.flags[own]
        return without_undetermined(self._with_drift(solution, self.equations.values[:, self.slices :].T))

    def coefficients(self, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mixes (column, mix) of the drift's coefficients, for each slice; and their variances."""
        return self.drift_system.drift_coefficients(self.drift_values, parts)

    def _empty(self, size: int) -> Solution:
        layers, counts = self.equations.values.shape[1], np.full(size, self.selector.count)
        return Solution(np.zeros((layers, size)), np.zeros(size), counts, np.full(size, flags.OK, np.int8))

    def _with_drift(self, solution: Solution, drift: np.ndarray) -> Solution:
        estimates, variances = self.coefficients(drift - solution.estimates[self.slices :])
        solution.flags[np.isnan(variances)] = flags.SINGULAR_DRIFT
        return solution._replace(
            estimates=solution.estimates[: self.slices] + estimates, variances=solution.variances + variances
        )
