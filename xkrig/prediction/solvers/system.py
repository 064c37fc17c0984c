"""The pieces of a kriging system that follow from the model and the sites."""

import dataclasses

import numpy as np

from xkrig.kernels.covariance import CovarianceArrays
from xkrig.kernels.system import SamplePoints, TargetPoints, Trend
from xkrig.models.terms import Terms
from xkrig.prediction.solvers.neighborhoods import Ellipse


@dataclasses.dataclass(frozen=True)
class PlacedPoints:
    """Targets that are points, or equal means over points."""

    centres: np.ndarray  # (row, target)
    blocks: np.ndarray  # (point, row, target); no points for point targets

    @property
    def known(self) -> np.ndarray:
        return np.isfinite(self.centres).all(axis=0) & np.isfinite(self.blocks).all(axis=(0, 1))

    def take(self, which: slice | np.ndarray) -> "PlacedPoints":
        return PlacedPoints(self.centres[:, which], self.blocks[..., which])


@dataclasses.dataclass(frozen=True, kw_only=True)
class SystemSpec:
    """A model among particular sites."""

    terms: Terms  # of the variables, then of the outputs
    variables: int
    extra_noise: float  # a filtered nugget
    trend: Trend
    ellipse: Ellipse
    local_axes: np.ndarray
    grain: float
    origin: np.ndarray  # from which the drift's coefficients are reported

    def covariance(self) -> CovarianceArrays:
        """The model for the kernels of this process."""
        return self.terms.covariance(self.local_axes, self.grain, self.ellipse.space.has_time)

    def at(self, targets: PlacedPoints, covariates: np.ndarray) -> TargetPoints:
        """The targets as kernels take them. Each output is a target of its own."""
        kinds = np.arange(self.variables, self.terms.sills.shape[1])
        points, drift, blocks = (
            np.ascontiguousarray(own.repeat(kinds.size, -1) if kinds.size > 1 else own)
            for own in (targets.centres, covariates, targets.blocks)
        )
        return TargetPoints(points, np.tile(kinds, targets.centres.shape[1]), drift, blocks, np.empty(0, np.int64))

    def at_samples(self, known: SamplePoints, labels: np.ndarray) -> TargetPoints:
        """The observations as targets, each of which may not use those of its label."""
        no_blocks = np.empty((0, *known.points.shape))
        return TargetPoints(known.points, known.variable_index + self.variables, known.covariates, no_blocks, labels)
