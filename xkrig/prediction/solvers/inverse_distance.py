"""Inverse distance weighting."""

import dataclasses

import numpy as np

from xkrig.geometry.sites import Sites
from xkrig.kernels import flags
from xkrig.kernels.search import list_neighbors
from xkrig.kernels.system import SamplePoints, Solution, nan_solution
from xkrig.prediction.solvers import BATCH_SIZE, Solver
from xkrig.prediction.solvers.method import PointMethod, SolverFactory
from xkrig.prediction.solvers.neighborhoods import Ellipse, Neighborhood, make_search, uses_all
from xkrig.prediction.solvers.site_warnings import warn_of_unsuited_sites
from xkrig.prediction.solvers.system import PlacedPoints


@dataclasses.dataclass(frozen=True, kw_only=True)
class InverseDistance(PointMethod):
    """The method whose weights fall as `distance ** -power`. It has no model, and so no variance."""

    power: float

    uses_sparse_subsets = False

    def ellipse(self, sites: Sites) -> Ellipse:
        return Ellipse.for_search(self.neighbors, None, sites)

    def check_sites(self, sites: Sites) -> None:
        warn_of_unsuited_sites(None, self.neighbors, sites)

    def solver_factory(self, sites: Sites, covariates: int, squared_mean: float | None = None) -> SolverFactory:
        return _Factory(self, self.ellipse(sites), sites.tolerance)


@dataclasses.dataclass(frozen=True)
class _Factory(SolverFactory):
    method: InverseDistance
    ellipse: Ellipse
    tolerance: float  # A target that is this close to a sample takes its value.

    def solver(self, samples: SamplePoints, site_index: np.ndarray) -> "_InverseDistanceSolver":
        return _InverseDistanceSolver(self, samples, site_index)


class _InverseDistanceSolver(Solver[PlacedPoints]):
    def __init__(self, factory: _Factory, samples: SamplePoints, site_index: np.ndarray) -> None:
        self.ellipse, self.tolerance, self.power = factory.ellipse, factory.tolerance, factory.method.power
        self.values, self.places = samples.values, self.ellipse.scale_points(samples.points)
        self.search, neighbors = None, factory.method.neighbors
        if not uses_all(neighbors, np.array([site_index.size])):
            neighborhood = neighbors if isinstance(neighbors, Neighborhood) else Neighborhood()
            self.search = make_search(neighborhood, self.places, samples.variable_index, site_index)

    def solve(self, targets: PlacedPoints, covariates: np.ndarray) -> Solution:
        (sample_count, slice_count), search = self.values.shape, self.search
        solution = nan_solution(slice_count, targets.centers.shape[1], flags.OK)
        batch = max(int(BATCH_SIZE // (sample_count if search is None else search.groups[:, 1].sum() * slice_count)), 1)
        for start in range(0, targets.centers.shape[1], batch):
            part = slice(start, start + batch)
            points = np.ascontiguousarray(targets.centers[:, part])
            places = self.ellipse.scale_points(points)
            if search is None:
                weights = self._weights(places, np.arange(sample_count)[None])
                solution.estimates[:, part] = (weights @ self.values).T
            else:
                used = list_neighbors(
                    search, places, self.ellipse.sector_axes(points, search), np.empty((0, 2), np.int64)
                )
                estimates = np.einsum("tk,tks->st", self._weights(places, used), self.values[used])
                solution.estimates[:, part] = np.where((used >= 0).sum(axis=1) >= search.min_samples, estimates, np.nan)
        return solution

    def _weights(self, places: np.ndarray, used: np.ndarray) -> np.ndarray:
        """The weights (target, neighbour) of the samples that `used` lists, where -1 is no sample."""
        squares = sum((self.places[axis][used] - places[axis, :, None]) ** 2 for axis in range(len(places)))
        squares = np.where(used < 0, np.inf, np.maximum(squares, self.tolerance**2))
        nearest = squares.min(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            weights = np.where(nearest > self.tolerance**2, (nearest / squares) ** (self.power / 2), squares == nearest)
            return weights / weights.sum(axis=1, keepdims=True)
