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
from xkrig.prediction.solvers.neighborhoods import Layered, Neighborhood, make_search
from xkrig.prediction.solvers.system import PlacedPoints, SystemSpec

# It pays for so many patterns of gaps, each of which lacks at most this share of the samples.
FEWEST_PATTERNS, MOST_LACKING = 12, 0.15
_MOST_SAMPLES, _MOST_NEIGHBORS = 50_000, 100


def suits(neighbors: str | Neighborhood, samples: int) -> bool:
    """Whether the neighbourhood is a plain count of the nearest among so many samples."""
    if isinstance(neighbors, str | Layered):
        return False
    plain = neighbors.radius is None and neighbors.sectors == 1 and not neighbors.smooth
    return plain and neighbors.max_samples <= _MOST_NEIGHBORS and neighbors.max_samples < samples <= _MOST_SAMPLES


class GappySolver(Solver[PlacedPoints]):
    """What a `MovingSolver` for each pattern would give. The values are NaN in their gaps."""

    def __init__(self, spec: SystemSpec, known: SamplePoints, labels: np.ndarray, neighbors: Neighborhood) -> None:
        self.spec, self.known, self.labels, self.neighbors = spec, known, labels, neighbors
        self.places, self.usable = spec.ellipse.places(known.points), ~np.isnan(known.values.T)
        self.patterns = group_equal_rows(len(self.usable), [self.usable])
        lacking = neighbors.max_samples * (1 / self.usable.mean(axis=1).min() - 1)
        listed = min(neighbors.max_samples + math.ceil(lacking + 4.5 * lacking**0.5 + 2), labels.size)
        self.search = make_search(Neighborhood(listed), self.places, known.variable_index, labels)

    def _alone(self, slices: np.ndarray) -> MovingSolver:
        """The solver of slices with the same gaps."""
        rows = np.flatnonzero(self.usable[slices[0]])
        return MovingSolver(self.spec, self.known.take(rows, slices), self.labels[rows], self.neighbors)

    def solve(self, targets: PlacedPoints, covariates: np.ndarray) -> Solution:
        wanted, usual = self.spec.at(targets, covariates), self.neighbors.max_samples
        lists = self._by_distance(self.spec.ellipse.places(wanted.points))
        estimates, variances = krige_with_gaps(
            self.spec.covariance(), self.spec.trend, self.known, wanted, lists, usual
        )
        if not (left := np.isnan(variances)).any():
            return Solution(estimates, variances, np.full(1, usual), np.full(1, flags.OK, np.int8))
        solution = Solution(estimates, variances, np.full(left.shape, usual), np.full(left.shape, flags.OK, np.int8))
        for slices in self.patterns:
            if (own := np.flatnonzero(left[slices[0]])).size:
                part = self._alone(slices).solve(targets.take(own), covariates[:, own])
                for whole, found in zip(solution, part, strict=True):
                    whole[np.ix_(slices, own)] = found
        return solution

    def _by_distance(self, places: np.ndarray) -> np.ndarray:
        """Each target's list, nearest first. Ties go to the earlier sample, as in the search itself."""
        lists = np.sort(list_neighbors(self.search, places, np.zeros((1, 6)), np.empty((0, 2), np.int64)), axis=1)
        squares = sum((own[lists] - row[:, None]) ** 2 for own, row in zip(self.places, places, strict=True))
        return np.take_along_axis(lists, np.argsort(squares, axis=1, kind="stable"), axis=1)
