"""Inverse distance weighting."""

import functools

import numpy as np

from xkrig.kernels import flags
from xkrig.kernels.search import nearest_lists
from xkrig.kernels.system import SamplePoints, Solution, unsolved
from xkrig.prediction.solvers import BATCH, Solver
from xkrig.prediction.solvers.neighborhoods import Neighborhood, make_search
from xkrig.prediction.solvers.system import PlacedPoints, SystemSpec


class InverseDistance(Solver[PlacedPoints]):
    """Weights that fall with a power of the distance."""

    def __init__(
        self, spec: SystemSpec, known: SamplePoints, labels: np.ndarray, neighbors: Neighborhood | None, power: float
    ) -> None:
        self.spec, self.known, self.labels, self.power = spec, known, labels, power
        self.places = spec.ellipse.places(known.points)
        self.search = None if neighbors is None else make_search(neighbors, self.places, known.kinds, labels)

    @functools.cached_property
    def _batch(self) -> int:
        width = self.labels.size if self.search is None else self.search.groups[:, 1].sum() * self.known.values.shape[1]
        return max(int(BATCH // width), 1)

    def solve(self, targets: PlacedPoints, covariates: np.ndarray) -> Solution:
        wanted = self.spec.at(targets, covariates)
        solution = unsolved(self.known.values.shape[1], wanted.kinds.size, flags.OK)
        ellipse, values = self.spec.ellipse, self.known.values
        for start in range(0, wanted.kinds.size, self._batch):
            part = slice(start, start + self._batch)
            places, used = ellipse.places(wanted.points[:, part]), np.arange(self.labels.size)[None]
            if self.search is not None:
                used = nearest_lists(
                    self.search, places, ellipse.axes(wanted.points[:, part], self.search), np.empty((0, 2), np.int64)
                )
            squares = sum((self.places[axis][used] - places[axis, :, None]) ** 2 for axis in range(len(places)))
            squares = np.where(used < 0, np.inf, np.maximum(squares, self.spec.grain**2))
            least = squares.min(axis=1, keepdims=True)
            with np.errstate(invalid="ignore"):
                weights = np.where(least > self.spec.grain**2, (least / squares) ** (self.power / 2), squares == least)
                weights /= weights.sum(axis=1, keepdims=True)
            if self.search is None:
                solution.estimates[:, part] = (weights @ values).T
            else:
                enough = (used >= 0).sum(axis=1) >= self.search.least
                solution.estimates[:, part] = np.where(enough, np.einsum("tk,tks->st", weights, values[used]), np.nan)
        return solution
