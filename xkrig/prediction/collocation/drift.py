"""The unknowns of a collocation beside its signal: a mean or trend, and the biases of sets of observations."""

import dataclasses

import numpy as np

from xkrig.functionals import Functional
from xkrig.kernels.system import Trend
from xkrig.prediction.collocation.fields import PlacedFunctionals


@dataclasses.dataclass(frozen=True, kw_only=True)
class DriftColumns:
    """The drift of a collocation: the trend's columns, measured from an origin, and then a column for each bias."""

    trend: Trend
    origin: np.ndarray
    step: float  # a length of the data's size, for the differences that give the trend's slopes
    biases: int = 0  # the number of sets that have an unknown offset
    # In the gravity field, the one quantity that the trend belongs to. It says nothing of the others.
    trend_quantity: type[Functional] | None = None

    @property
    def precisions(self) -> np.ndarray:
        """The precision of the prior on each coefficient, or 0 where there is no prior."""
        return np.append(self.trend.precisions, np.zeros(self.biases))

    @property
    def droppable(self) -> np.ndarray:
        """Whether each column may be left undetermined, for a target that does not depend on it."""
        return np.append(self.trend.droppable, np.ones(self.biases, bool))

    def at(self, placed: PlacedFunctionals, covariates: np.ndarray, bias: int | None = None) -> np.ndarray:
        """The drift columns (column, functional). For observations with an unknown offset, `bias` is its index."""
        offsets = np.repeat(np.arange(self.biases)[:, None] == bias, placed.size, axis=1)
        return np.vstack([self._trend_columns(placed, covariates), offsets])

    def _trend_columns(self, placed: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """The functionals applied to each term of the trend, as (column, functional)."""
        if not has_trend(placed.functional, self.trend_quantity):
            return np.zeros((len(self.trend.factors), placed.size))
        variable_index = np.zeros(placed.points.shape[2], int)
        covariates = covariates if len(covariates) else np.empty((0, variable_index.size))

        def columns_at(shift: float | np.ndarray) -> np.ndarray:
            by_term = [
                self.trend.columns(points - self.origin + shift, variable_index, covariates) for points in placed.points
            ]
            return np.tensordot(placed.weights, by_term, 1)

        if placed.slopes is None or self.trend_quantity is not None:
            return placed.combine(columns_at(0))
        step = self.step * placed.slopes  # A central difference is exact for these polynomials.
        return placed.combine((columns_at(step) - columns_at(-step)) / (2 * self.step))


def has_trend(functional: Functional, trend_quantity: type[Functional] | None) -> bool:
    """Whether the mean or the trend is part of a functional."""
    return trend_quantity is None or isinstance(functional._point_functional, trend_quantity)
