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
    """Kriging in which each target uses its own nearest samples. The kernel `krige_moving` does the work.

    Samples that have the same entry in `labels` are left out together in a validation.
    """

    def __init__(
        self, spec: SystemSpec, samples: SamplePoints, labels: np.ndarray, neighbors: str | Neighborhood
    ) -> None:
        self.spec, self.samples, self.ellipse, self.time_searches = spec, samples, spec.ellipse, None
        if spec.ellipse.space.has_time and isinstance(neighbors, str):
            self.time_searches = TimeSearches.from_points(spec.ellipse, samples.points, labels)
            self.ellipse, self.search = self.time_searches.ellipse, self.time_searches.anywhere
        else:
            self.search = make_search(
                neighbors, spec.ellipse.scale_points(samples.points), samples.variable_index, labels
            )
        self.fade_scales = (
            self._fade_scales(spec.ellipse.scale_points(samples.points)) if self.search.smooth else np.empty(0)
        )

    def _fade_scales(self, places: np.ndarray) -> np.ndarray:
        """For a smooth neighbourhood: the variogram across each sample's own neighbourhood.

        Samples fade out by added noise, and noise of this size halves a sample's weight.
        """
        scales, sills = np.empty(self.samples.variable_index.size), self.spec.terms.sills
        for variable, quota in zip(np.unique(self.samples.variable_index), self.search.groups[:, 1], strict=True):
            members = self.samples.variable_index == variable
            reach = KDTree(places[:, members].T).query(places[:, members].T, [min(quota, members.sum())])[0][:, 0]
            reach = np.where(reach > 0, np.minimum(reach, self.search.radius), self.search.radius)
            scales[members] = sills[-1, variable, variable] + self.samples.noise[members]
            for structure, sill in zip(self.spec.terms.structures, sills, strict=False):
                scales[members] += sill[variable, variable] * structure.unit_variogram(
                    np.where(np.isinf(reach), 1, reach / structure.range)
                )
            for product in self.spec.terms.products:
                lag = np.where(np.isinf(reach), 1, reach) / 2**0.5
                scales[members] += product.variogram(lag, lag / self.ellipse.speed)
        return scales

    def solve(self, targets: PlacedPoints, covariates: np.ndarray) -> Solution:
        """Krige the targets. With time, those at a sample's place get the deeper search into its history."""
        if self.time_searches is None or len(targets.blocks):
            return self._solve(self.spec.target_points(targets, covariates), self.search)
        anchors = self.time_searches.anchors(targets.centers)
        solution, at_a_place = nan_solution(self.samples.values.shape[1], anchors.size, 0), ~np.isnan(anchors)
        for members, search in ((at_a_place, self.time_searches.at_places), (~at_a_place, self.search)):
            if members.any():
                part = self._solve(
                    self.spec.target_points(targets.take(members), covariates[:, members]), search, anchors[members]
                )
                for result, values in zip(solution, part, strict=True):
                    result[..., members] = values
        return solution

    def solve_with_weights(self, points: TargetPoints) -> tuple[Solution, KrigingWeights]:
        """The solution at targets that are at no sample's place, and the kriging weights behind it."""
        weights = KrigingWeights.zeros(points.variable_index.size, self.search)
        return self._solve(points, self.search, weights=weights), weights

    def _solve(
        self,
        points: TargetPoints,
        search: Search,
        anchors: np.ndarray | None = None,
        weights: KrigingWeights | None = None,
    ) -> Solution:
        """Run the kernel with one search. `anchors` are the times about which each target's history is taken.

        If `weights` is given, the kernel writes the kriging weights into it.
        """
        spec, ellipse = self.spec, self.ellipse
        scaled_points, sector_axes = ellipse.scale_points(points.points), ellipse.sector_axes(points.points, search)
        anchors = None if anchors is None else (anchors - ellipse.epoch) * ellipse.speed
        return krige_moving(
            spec.covariance(),
            spec.trend,
            self.samples,
            search,
            self.fade_scales,
            points,
            scaled_points,
            sector_axes,
            anchors,
            weights,
        )

    def leave_out(self) -> Solution:
        labels, search = self.search.labels, self.search
        if self.time_searches is not None and np.unique(labels).size == labels.size:  # Each place keeps its history.
            search = self.time_searches.at_places
        return self._solve(self.spec.samples_as_targets(self.samples, labels), search)
