"""Kriging in a moving neighbourhood."""

import numpy as np

from xkrig.kernels.moving import krige_nearby
from xkrig.kernels.system import SamplePoints, Solution, TargetPoints
from xkrig.prediction.solvers.neighborhoods import Neighborhood, make_search
from xkrig.prediction.solvers.system import SystemSpec, own_places, variable_count


class MovingSolver:
    """Kriging in a moving neighbourhood."""

    def __init__(
        self, setting: SystemSpec, known: SamplePoints, labels: np.ndarray, neighbors: str | Neighborhood
    ) -> None:
        self.setting, self.known = setting, known
        places = setting.ellipse.places(known.points)
        self.search = make_search(neighbors, places, known.kinds, labels)
        self.fade_scales = self._fade_scales(places) if self.search.smooth else np.empty(0)

    def _fade_scales(self, places: np.ndarray) -> np.ndarray:
        """The variogram across each sample's own neighbourhood: noise on this scale halves its weight."""
        from scipy.spatial import KDTree

        scales, sills = np.empty(self.known.kinds.size), self.setting.terms.sills
        for kind, quota in zip(np.unique(self.known.kinds), self.search.groups[:, 1], strict=True):
            own = self.known.kinds == kind
            reach = KDTree(places[:, own].T).query(places[:, own].T, [min(quota, own.sum())])[0][:, 0]
            reach = np.where(reach > 0, np.minimum(reach, self.search.radius), self.search.radius)
            scales[own] = sills[-1, kind, kind] + self.known.noise[own]
            for part, sill in zip(self.setting.terms.structures, sills, strict=False):
                scales[own] += sill[kind, kind] * part.unit_variogram(np.where(np.isinf(reach), 1, reach / part.range))
        return scales

    def solve(self, wanted: TargetPoints) -> Solution:
        ellipse = self.setting.ellipse
        places, axes = ellipse.places(wanted.points), ellipse.axes(wanted.points, self.search)
        return krige_nearby(
            self.setting.covariance(),
            self.setting.trend,
            self.known,
            self.search,
            self.fade_scales,
            wanted,
            places,
            axes,
        )

    def leave_out(self) -> Solution:
        return self.solve(own_places(self.known, self.search.labels, variable_count(self.setting)))
