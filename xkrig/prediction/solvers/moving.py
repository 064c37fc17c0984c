"""Kriging in a moving neighbourhood."""

import numpy as np
from scipy.spatial import KDTree

from xkrig.kernels.moving import krige_nearby
from xkrig.kernels.system import SamplePoints, Solution, TargetPoints
from xkrig.prediction.solvers import Solver
from xkrig.prediction.solvers.neighborhoods import Neighborhood, make_search
from xkrig.prediction.solvers.system import PlacedPoints, SystemSpec


class MovingSolver(Solver[PlacedPoints]):
    """Kriging in a moving neighbourhood."""

    def __init__(
        self, spec: SystemSpec, known: SamplePoints, labels: np.ndarray, neighbors: str | Neighborhood
    ) -> None:
        self.spec, self.known = spec, known
        places = spec.ellipse.places(known.points)
        self.search = make_search(neighbors, places, known.kinds, labels)
        self.fade_scales = self._fade_scales(places) if self.search.smooth else np.empty(0)

    def _fade_scales(self, places: np.ndarray) -> np.ndarray:
        """The variogram across each sample's own neighbourhood: noise on this scale halves its weight."""
        scales, sills = np.empty(self.known.kinds.size), self.spec.terms.sills
        for kind, quota in zip(np.unique(self.known.kinds), self.search.groups[:, 1], strict=True):
            own = self.known.kinds == kind
            reach = KDTree(places[:, own].T).query(places[:, own].T, [min(quota, own.sum())])[0][:, 0]
            reach = np.where(reach > 0, np.minimum(reach, self.search.radius), self.search.radius)
            scales[own] = sills[-1, kind, kind] + self.known.noise[own]
            for part, sill in zip(self.spec.terms.structures, sills, strict=False):
                scales[own] += sill[kind, kind] * part.unit_variogram(np.where(np.isinf(reach), 1, reach / part.range))
        return scales

    def solve(self, targets: PlacedPoints, covariates: np.ndarray) -> Solution:
        return self._solve(self.spec.at(targets, covariates))

    def _solve(self, wanted: TargetPoints) -> Solution:
        ellipse = self.spec.ellipse
        places, axes = ellipse.places(wanted.points), ellipse.axes(wanted.points, self.search)
        return krige_nearby(
            self.spec.covariance(), self.spec.trend, self.known, self.search, self.fade_scales, wanted, places, axes
        )

    def leave_out(self) -> Solution:
        return self._solve(self.spec.at_samples(self.known, self.search.labels))
