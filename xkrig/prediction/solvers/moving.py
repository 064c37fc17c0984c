"""Kriging in a moving neighbourhood."""

import numpy as np
from scipy.spatial import KDTree

from xkrig.kernels.moving import KrigingWeights, krige_moving
from xkrig.kernels.search import Search
from xkrig.kernels.system import SamplePoints, Solution, TargetPoints, nan_solution
from xkrig.prediction.solvers import Solver
from xkrig.prediction.solvers.neighborhoods import Neighborhood, make_search
from xkrig.prediction.solvers.system import PlacedPoints, SystemSpec
from xkrig.prediction.solvers.time_neighborhoods import TimeSearches


class MovingSolver(Solver[PlacedPoints]):
    """Kriging in a moving neighbourhood."""

    def __init__(
        self, spec: SystemSpec, known: SamplePoints, labels: np.ndarray, neighbors: str | Neighborhood
    ) -> None:
        self.spec, self.known, self.ellipse, self.in_time = spec, known, spec.ellipse, None
        if spec.ellipse.space.has_time and isinstance(neighbors, str):
            self.in_time = TimeSearches.of(spec.ellipse, known.points, labels)
            self.ellipse, self.search = self.in_time.ellipse, self.in_time.anywhere
        else:
            self.search = make_search(neighbors, spec.ellipse.places(known.points), known.variable_index, labels)
        self.fade_scales = self._fade_scales(spec.ellipse.places(known.points)) if self.search.smooth else np.empty(0)

    def _fade_scales(self, places: np.ndarray) -> np.ndarray:
        """The variogram across each sample's own neighbourhood: noise on this scale halves its weight."""
        scales, sills = np.empty(self.known.variable_index.size), self.spec.terms.sills
        for kind, quota in zip(np.unique(self.known.variable_index), self.search.groups[:, 1], strict=True):
            own = self.known.variable_index == kind
            reach = KDTree(places[:, own].T).query(places[:, own].T, [min(quota, own.sum())])[0][:, 0]
            reach = np.where(reach > 0, np.minimum(reach, self.search.radius), self.search.radius)
            scales[own] = sills[-1, kind, kind] + self.known.noise[own]
            for part, sill in zip(self.spec.terms.structures, sills, strict=False):
                scales[own] += sill[kind, kind] * part.unit_variogram(np.where(np.isinf(reach), 1, reach / part.range))
            for product in self.spec.terms.products:
                lag = np.where(np.isinf(reach), 1, reach) / 2**0.5
                scales[own] += product.variogram(lag, lag / self.ellipse.speed)
        return scales

    def solve(self, targets: PlacedPoints, covariates: np.ndarray) -> Solution:
        if self.in_time is None or len(targets.blocks):
            return self._solve(self.spec.at(targets, covariates), self.search)
        anchors = self.in_time.anchors(targets.centres)
        solution, deep = nan_solution(self.known.values.shape[1], anchors.size, 0), ~np.isnan(anchors)
        for own, search in ((deep, self.in_time.at_places), (~deep, self.search)):
            if own.any():
                part = self._solve(self.spec.at(targets.take(own), covariates[:, own]), search, anchors[own])
                for whole, found in zip(solution, part, strict=True):
                    whole[..., own] = found
        return solution

    def weighed(self, wanted: TargetPoints) -> tuple[Solution, KrigingWeights]:
        """The solution at targets that are at no sample's place, and its weights."""
        noted = KrigingWeights.zeros(wanted.variable_index.size, self.search)
        return self._solve(wanted, self.search, noted=noted), noted

    def _solve(
        self,
        wanted: TargetPoints,
        search: Search,
        anchors: np.ndarray | None = None,
        noted: KrigingWeights | None = None,
    ) -> Solution:
        spec, ellipse = self.spec, self.ellipse
        places, axes = ellipse.places(wanted.points), ellipse.axes(wanted.points, search)
        anchors = None if anchors is None else (anchors - ellipse.epoch) * ellipse.speed
        return krige_moving(
            spec.covariance(), spec.trend, self.known, search, self.fade_scales, wanted, places, axes, anchors, noted
        )

    def leave_out(self) -> Solution:
        labels, search = self.search.labels, self.search
        if self.in_time is not None and np.unique(labels).size == labels.size:  # Each place keeps its history.
            search = self.in_time.at_places
        return self._solve(self.spec.at_samples(self.known, labels), search)
