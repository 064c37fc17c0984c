"""The pieces of a kriging system that follow from the model and the sites."""

import dataclasses

import numpy as np

from xkrig.kernels.covariance import CovarianceArrays
from xkrig.kernels.system import SamplePoints, TargetPoints, Trend
from xkrig.models.terms import Terms
from xkrig.prediction.solvers.neighborhoods import Ellipse


@dataclasses.dataclass(frozen=True)
class PlacedPoints:
    """Targets that are points, or means over cells that equally weighted points stand for."""

    centers: np.ndarray  # (axis, target)
    blocks: np.ndarray  # (point, axis, target): the points in each cell. Point targets have none.

    @property
    def has_coordinates(self) -> np.ndarray:
        return np.isfinite(self.centers).all(axis=0) & np.isfinite(self.blocks).all(axis=(0, 1))

    def take(self, which: slice | np.ndarray) -> "PlacedPoints":
        return PlacedPoints(self.centers[:, which], self.blocks[..., which])


@dataclasses.dataclass(frozen=True, kw_only=True)
class SystemSpec:
    """All that a kriging system is made of, apart from the observations and the targets."""

    terms: Terms  # Their sills have a row for each variable, and then for each output.
    variables: int  # The number of variables that have samples.
    extra_noise: float  # A filtered nugget, which adds to the noise of every sample.
    trend: Trend
    ellipse: Ellipse
    local_axes: np.ndarray  # East, north and up at the sites, from which anisotropy counts.
    tolerance: float  # Points that are this close coincide.
    origin: np.ndarray  # The point from which the reported coefficients of the drift are measured.

    def covariance(self) -> CovarianceArrays:
        """The model as the arrays that this process's kernels read."""
        return self.terms.covariance_arrays(self.local_axes, self.tolerance, self.ellipse.space.has_time)

    def target_points(self, targets: PlacedPoints, covariates: np.ndarray) -> TargetPoints:
        """The targets as kernels take them. Each output is a target of its own."""
        outputs = np.arange(self.variables, self.terms.sills.shape[1])
        points, drift, blocks = (
            np.ascontiguousarray(array.repeat(outputs.size, -1) if outputs.size > 1 else array)
            for array in (targets.centers, covariates, targets.blocks)
        )
        return TargetPoints(points, np.tile(outputs, targets.centers.shape[1]), drift, blocks, np.empty(0, np.int64))

    def samples_as_targets(self, samples: SamplePoints, labels: np.ndarray) -> TargetPoints:
        """The observations as targets for cross-validation. None may use a sample that has its own label."""
        no_blocks = np.empty((0, *samples.points.shape))
        return TargetPoints(
            samples.points, samples.variable_index + self.variables, samples.covariates, no_blocks, labels
        )
