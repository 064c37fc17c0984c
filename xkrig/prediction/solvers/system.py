"""The pieces of a kriging system that follow from the model and the sites; and Dermanis's squared mean."""

import dataclasses
from collections.abc import Callable

import numpy as np

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.errors import warn
from xkrig.kernels.covariance import Covariance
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

    def covariance(self) -> Covariance:
        """The model for the kernels of this process."""
        return self.terms.covariance(self.local_axes, self.grain, self.ellipse.space.timed)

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
        return TargetPoints(known.points, known.kinds + self.variables, known.covariates, no_blocks, labels)


def squared_means(
    given: float,
    prior: Callable[[], tuple[np.ndarray | float, np.ndarray | float]],
    arrays: SampleArrays,
    usable: np.ndarray,
    *,
    tell: bool,
) -> np.ndarray:
    """Dermanis's mu^2 for each slice of one variable: as `given` or, if that is NaN, by his equation (21)."""
    values, noise, usable = arrays.values[0], arrays.noise[0], usable[0]
    if not np.isnan(given):
        return np.full(len(values), given)
    variances, shares = prior()
    excess = np.where(usable, values**2 - noise - variances, 0).sum(axis=1)
    estimates = excess / np.maximum(np.where(usable, np.square(shares), 0).sum(axis=1), 1e-300)
    if tell and (estimates < 0).any():
        warn(
            "Biased kriging: the mean square of the values is below the model's sill, so the squared mean would be "
            "negative. It is taken as 0, which is simple kriging. Give mean= if you know it."
        )
    return np.maximum(estimates, 0)


def with_prior(trend: Trend, squared_mean: float) -> Trend:
    """The biased predictor's trend: the constant's coefficient has mean 0 and this variance."""
    if squared_mean > 0:
        return trend._replace(precisions=np.array([1 / squared_mean]))
    return Trend(trend.axes, trend.factors[:0], trend.amounts[:0], trend.precisions[:0])
