"""The unknowns of a collocation beside its signal: a mean or trend, and the biases of sets of observations."""

import dataclasses

import numpy as np

from xkrig.functionals import Functional
from xkrig.kernels.system import Trend
from xkrig.prediction.collocation.fields import PlacedFunctionals


@dataclasses.dataclass(frozen=True, kw_only=True)
class DriftColumns:
    """The trend's columns, measured from an origin, and then one for each bias."""

    trend: Trend
    origin: np.ndarray
    step: float
    biases: int = 0
    # In the gravity field a trend is that of one quantity, and says nothing of the others.
    owner: type[Functional] | None = None

    @property
    def precisions(self) -> np.ndarray:
        """Of the prior on each coefficient; 0 for none."""
        return np.append(self.trend.precisions, np.zeros(self.biases))

    @property
    def droppable(self) -> np.ndarray:
        """The columns that a target can do without, if it does not depend on them."""
        return np.append(self.trend.droppable, np.ones(self.biases, bool))

    def at(self, placed: PlacedFunctionals, covariates: np.ndarray, bias: int | None = None) -> np.ndarray:
        """The columns (column, functional) of targets, or of observations that hold the bias of this number."""
        offsets = np.repeat(np.arange(self.biases)[:, None] == bias, placed.size, axis=1)
        return np.vstack([self._of_trend(placed, covariates), offsets])

    def _of_trend(self, placed: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        if not has_trend(placed.functional, self.owner):
            return np.zeros((len(self.trend.factors), placed.size))
        kinds = np.zeros(placed.points.shape[2], int)
        covariates = covariates if len(covariates) else np.empty((0, kinds.size))

        def shifted(shift: float | np.ndarray) -> np.ndarray:
            each = [self.trend.columns(points - self.origin + shift, kinds, covariates) for points in placed.points]
            return np.tensordot(placed.weights, each, 1)

        if placed.slopes is None or self.owner is not None:
            return placed.mixed(shifted(0))
        ahead = self.step * placed.slopes  # A central difference is exact for these polynomials.
        return placed.mixed((shifted(ahead) - shifted(-ahead)) / (2 * self.step))


def has_trend(functional: Functional, owner: type[Functional] | None) -> bool:
    """Whether the mean or the trend is part of a functional."""
    return owner is None or isinstance(functional._point_functional, owner)
