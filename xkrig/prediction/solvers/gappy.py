"""Kriging from the nearest samples, for a stack in which each slice lacks a few others."""

import math

import numpy as np

from xkrig.data.inputs.duplicates import group_equal_rows
from xkrig.kernels import flags
from xkrig.kernels.gaps import krige_with_gaps
from xkrig.kernels.search import list_neighbors
from xkrig.kernels.system import SamplePoints, Solution
from xkrig.prediction.solvers import Solver
from xkrig.prediction.solvers.moving import MovingSolver
from xkrig.prediction.solvers.neighborhoods import Neighborhood, NeighborhoodWithSubsets, make_search
from xkrig.prediction.solvers.system import PlacedPoints, SystemSpec

# The solver pays from so many patterns of gaps on, each of which lacks at most this share of the samples.
MIN_PATTERNS, MAX_MISSING_SHARE = 12, 0.15
_MAX_SAMPLES, _MAX_NEIGHBORS = 50_000, 100


def supports(neighbors: str | Neighborhood, sample_count: int) -> bool:
    """Whether a `GappySolver` can serve this neighbourhood: a plain count of the nearest of not too many samples."""
    if isinstance(neighbors, str | NeighborhoodWithSubsets):
        return False
    plain = neighbors.radius is None and neighbors.sectors == 1 and not neighbors.smooth
    return plain and neighbors.max_samples <= _MAX_NEIGHBORS and neighbors.max_samples < sample_count <= _MAX_SAMPLES


class GappySolver(Solver[PlacedPoints]):
    """Gives what a `MovingSolver` for each pattern of gaps would, but from one search and one system for each target.

    The samples' values are NaN in their gaps. Each slice swaps the neighbours that it lacks for the next nearest.
    """

    def __init__(self, spec: SystemSpec, samples: SamplePoints, labels: np.ndarray, neighbors: Neighborhood) -> None:
        self.spec, self.samples, self.labels, self.neighbors = spec, samples, labels, neighbors
        self.places, self.usable = spec.ellipse.scale_points(samples.points), ~np.isnan(samples.values.T)
        self.patterns = group_equal_rows(len(self.usable), [self.usable])
        # The search lists spare neighbours, enough for nearly every target of the slice with the most gaps.
        lacking = neighbors.max_samples * (1 / self.usable.mean(axis=1).min() - 1)
        listed = min(neighbors.max_samples + math.ceil(lacking + 4.5 * lacking**0.5 + 2), labels.size)
        self.search = make_search(Neighborhood(listed), self.places, samples.variable_index, labels)

    def _solver_of_pattern(self, slices: np.ndarray) -> MovingSolver:
        """The ordinary solver of slices that have the same gaps."""
        rows = np.flatnonzero(self.usable[slices[0]])
        return MovingSolver(self.spec, self.samples.take(rows, slices), self.labels[rows], self.neighbors)

    def solve(self, targets: PlacedPoints, covariates: np.ndarray) -> Solution:
        """Krige all slices at once. Targets that the kernel leaves go to the ordinary solver of their pattern."""
        points, count = self.spec.target_points(targets, covariates), self.neighbors.max_samples
        neighbors = self._neighbors_by_distance(self.spec.ellipse.scale_points(points.points))
        estimates, variances = krige_with_gaps(
            self.spec.covariance(), self.spec.trend, self.samples, points, neighbors, count
        )
        if not (unsolved := np.isnan(variances)).any():
            return Solution(estimates, variances, np.full(1, count), np.full(1, flags.OK, np.int8))
        solution = Solution(
            estimates, variances, np.full(unsolved.shape, count), np.full(unsolved.shape, flags.OK, np.int8)
        )
        for slices in self.patterns:
            if (members := np.flatnonzero(unsolved[slices[0]])).size:
                part = self._solver_of_pattern(slices).solve(targets.take(members), covariates[:, members])
                for result, values in zip(solution, part, strict=True):
                    result[np.ix_(slices, members)] = values
        return solution

    def _neighbors_by_distance(self, places: np.ndarray) -> np.ndarray:
        """Each target's listed samples, nearest first. Ties go to the earlier sample, as in the search itself."""
        lists = np.sort(list_neighbors(self.search, places, np.zeros((1, 6)), np.empty((0, 2), np.int64)), axis=1)
        squares = sum(
            (of_samples[lists] - of_targets[:, None]) ** 2
            for of_samples, of_targets in zip(self.places, places, strict=True)
        )
        return np.take_along_axis(lists, np.argsort(squares, axis=1, kind="stable"), axis=1)
