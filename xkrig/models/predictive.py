"""The distribution of a value whose latent one is normal: what kriging says of a place."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import special

from xkrig.models.marginal import Marginal
from xkrig.models.transforms import FAR, Pair, density

_BATCH = 1024  # Cells whose quadrature fits in the cache.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_ROUND_OFF = 1e-9


@dataclasses.dataclass(frozen=True)
class Predictive:
    """The values `marginal.inverse(latent)`, for normal latent ones. A deviation of 0 is certainty."""

    marginal: Marginal
    mean: np.ndarray
    deviation: np.ndarray

    def deviates(self, latent: np.ndarray | float) -> np.ndarray:
        """Latent values in deviations from the mean. Where that is certain: infinite, or 0 at the mean itself."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            change = latent - self.mean
            same = (self.deviation == 0) & (abs(change) <= _ROUND_OFF * abs(self.mean))
            return np.where(same, 0, change / self.deviation)

    def quantile(self, probability: np.ndarray | float) -> np.ndarray:
        """The value that has this probability of not being exceeded."""
        return self.marginal.inverse(self.mean + self.deviation * special.ndtri(probability))

    def exceedance(self, threshold: np.ndarray) -> np.ndarray:
        """The probability of a value above the threshold."""
        return special.ndtr(-self.span(threshold)[1])

    def span(self, values: np.ndarray) -> Pair:
        """The normal deviates with the probability of a smaller value, and of one that is no greater."""
        least, greatest = (self.deviates(edge) for edge in self.marginal.span(values))
        certain = self.deviation == 0
        return np.where(certain & (least == 0), -np.inf, least), np.where(certain & (greatest == 0), np.inf, greatest)

    def moments(self) -> Pair:
        """The mean and the variance."""
        median = self.marginal.inverse(self.mean)
        mean, variance = self._where_uncertain(Predictive._moments, median, [median, self.deviation * 0])
        return np.clip(mean, *self.marginal.ends), variance

    def crps(self, observed: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score of values within the ends, in their unit."""
        miss = abs(self.marginal.inverse(self.mean) - observed)
        return self._where_uncertain(Predictive._crps, observed, [miss])[0]

    def _where_uncertain(
        self,
        function: Callable[["Predictive", np.ndarray], tuple[np.ndarray, ...]],
        values: np.ndarray,
        otherwise: list[np.ndarray],
    ) -> np.ndarray:
        mean, deviation, values, *otherwise = np.broadcast_arrays(self.mean, self.deviation, values, *otherwise)
        out = np.array(otherwise, float).reshape(len(otherwise), -1)
        cells = np.flatnonzero((deviation > 0) & ~np.isnan(mean + values))
        means, deviations, values = (array.ravel()[cells] for array in (mean, deviation, values))
        for start in range(0, cells.size, _BATCH):
            part = slice(start, start + _BATCH)
            out[:, cells[part]] = function(Predictive(self.marginal, means[part], deviations[part]), values[part])
        return out.reshape(-1, *mean.shape)

    def _moments(self, median: np.ndarray) -> Pair:
        """About the median, so that a small variance keeps its digits."""
        first, last = (self.deviates(edge) for edge in self.marginal.latent_ends)
        change, square = self.marginal.transform.moments(self.mean, self.deviation, (first, last), median)
        for end, deviate in zip(self.marginal.ends, (first, -last), strict=True):
            if np.isfinite(end):
                pull = (end - median) * special.ndtr(deviate)
                change, square = change + pull, square + pull * (end - median)
        return median + change, np.maximum(square - change**2, 0)

    def _crps(self, observed: np.ndarray) -> tuple[np.ndarray]:
        """Twice the mean loss of all quantiles: in closed form at the ends, and by quadrature on each side."""
        first, last = (self.deviates(edge) for edge in self.marginal.latent_ends)
        middle, total = np.clip(self.span(observed)[1], first, last), np.zeros(observed.size)
        for end, deviate in zip(self.marginal.ends, (first, -last), strict=True):
            if np.isfinite(end):
                total += abs(observed - end) * special.ndtr(deviate) ** 2
        for side, edges in ((1, (first, middle)), (-1, (middle, last))):
            start, stop = np.clip(edges, -FAR, FAR)
            deviates = start + (stop - start) / 2 * (1 + _NODES[:, None])
            miss = abs(self.marginal.transform.inverse(self.mean + self.deviation * deviates) - observed)
            total += (stop - start) * (
                _WEIGHTS[:, None] * miss * special.ndtr(side * deviates) * density(deviates)
            ).sum(0)
        return (total,)
