"""Dermanis's biased predictor: the mean is not estimated, but has a prior whose variance is the mean's square."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.errors import warn
from xkrig.kernels.system import Trend

# Gives each observation's variance without its white noise, and the share of the mean that it holds.
Prior: TypeAlias = Callable[[], tuple[np.ndarray | float, np.ndarray | float]]


class BiasedMean(NamedTuple):
    """Where the squared mean of the biased predictor comes from."""

    mean: float | None  # None estimates it for each slice.
    prior: Prior

    def squared_means(self, arrays: SampleArrays, usable: np.ndarray, *, warns: bool) -> np.ndarray:
        """Dermanis's mu^2 for each slice of one variable: from the given mean, or else by his equation (21)."""
        values, noise, usable = arrays.values[0], arrays.noise[0], usable[0]
        if self.mean is not None:
            return np.full(len(values), self.mean**2)
        variances, shares = self.prior()
        excess = np.where(usable, values**2 - noise - variances, 0).sum(axis=1)
        estimates = excess / np.maximum(np.where(usable, np.square(shares), 0).sum(axis=1), 1e-300)
        if warns and (estimates < 0).any():
            warn(
                "Biased kriging: the mean square of the values is below the model's sill, so the squared mean would be "
                "negative. It is taken as 0, which is simple kriging. Give mean= if you know it."
            )
        return np.maximum(estimates, 0)


def with_prior(trend: Trend, squared_mean: float) -> Trend:
    """The trend of the biased predictor, whose constant has the prior mean 0 and the variance `squared_mean`."""
    if squared_mean > 0:
        return trend._replace(precisions=np.array([1 / squared_mean]))
    return Trend(trend.axes, trend.factors[:0], trend.variable_weights[:0], trend.precisions[:0])
