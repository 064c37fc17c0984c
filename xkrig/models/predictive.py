"""The predictive distribution at a place: kriging's normal distribution of the latent value, transformed back."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import special

from xkrig.models.marginal import Marginal
from xkrig.models.transforms import MAX_DEVIATE, ArrayPair, normal_density

_BATCH_CELLS = 1024  # The cells that are integrated at a time, so that their quadrature fits in the cache.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_ROUND_OFF = 1e-9  # The relative difference below which a latent value equals a mean that has no uncertainty.


@dataclasses.dataclass(frozen=True)
class Predictive:
    """The distribution of `marginal.inverse(latent)` in each cell, where the latent value is normal."""

    marginal: Marginal
    mean: np.ndarray  # the mean of the latent value
    deviation: np.ndarray  # the standard deviation of the latent value; 0 where the value is certain

    def standardize(self, latent: np.ndarray | float) -> np.ndarray:
        """Latent values as standard normal deviates. In a certain cell these are infinite, or 0 at the mean itself."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            offset = latent - self.mean
            at_certain_mean = (self.deviation == 0) & (abs(offset) <= _ROUND_OFF * abs(self.mean))
            return np.where(at_certain_mean, 0, offset / self.deviation)

    def quantile(self, probability: np.ndarray | float) -> np.ndarray:
        """The value that has this probability of not being exceeded."""
        return self.marginal.inverse(self.mean + self.deviation * special.ndtri(probability))

    def exceedance(self, threshold: np.ndarray) -> np.ndarray:
        """The probability of a value above the threshold."""
        return special.ndtr(-self.cdf_deviates(threshold)[1])

    def cdf_deviates(self, values: np.ndarray) -> ArrayPair:
        """The probabilities P(Z < value) and P(Z <= value) of each value, both as standard normal deviates."""
        least, greatest = map(self.standardize, self.marginal.span(values))
        certain = self.deviation == 0
        return np.where(certain & (least == 0), -np.inf, least), np.where(certain & (greatest == 0), np.inf, greatest)

    def moments(self) -> ArrayPair:
        """The mean and the variance of the value in each cell."""
        median = self.marginal.inverse(self.mean)
        mean, variance = self._map_uncertain_cells(Predictive._integrate_moments, median, [median, self.deviation * 0])
        return np.clip(mean, *self.marginal.ends), variance

    def crps(self, observed: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score of observed values within the marginal's ends, in their unit."""
        absolute_error = abs(self.marginal.inverse(self.mean) - observed)
        return self._map_uncertain_cells(Predictive._integrate_crps, observed, [absolute_error])[0]

    def _map_uncertain_cells(
        self,
        function: Callable[["Predictive", np.ndarray], tuple[np.ndarray, ...]],
        values: np.ndarray,
        defaults: list[np.ndarray],
    ) -> np.ndarray:
        """Stack the outputs of `function(cells, values)`, which is applied in batches to the uncertain cells.

        Certain and missing cells keep the `defaults`, of which there is one for each output.
        """
        mean, deviation, values, *defaults = np.broadcast_arrays(self.mean, self.deviation, values, *defaults)
        out = np.array(defaults, float).reshape(len(defaults), -1)
        cells = np.flatnonzero((deviation > 0) & ~np.isnan(mean + values))
        means, deviations, values = (array.ravel()[cells] for array in (mean, deviation, values))
        for start in range(0, cells.size, _BATCH_CELLS):
            batch = slice(start, start + _BATCH_CELLS)
            out[:, cells[batch]] = function(Predictive(self.marginal, means[batch], deviations[batch]), values[batch])
        return out.reshape(-1, *mean.shape)

    def _end_probabilities(self, low: np.ndarray, high: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """Each finite end of the marginal, with the probability of that value. `low` and `high` are their deviates."""
        ends = zip(self.marginal.ends, (low, -high), strict=True)
        return [(end, special.ndtr(deviate)) for end, deviate in ends if np.isfinite(end)]

    def _integrate_moments(self, median: np.ndarray) -> ArrayPair:
        """The mean and the variance. The moments are taken about the median, so that a small variance stays precise."""
        low, high = map(self.standardize, self.marginal.latent_ends)
        first, second = self.marginal.transform.moments(self.mean, self.deviation, (low, high), median)
        for end, probability in self._end_probabilities(low, high):
            weighted_offset = (end - median) * probability
            first = first + weighted_offset
            second = second + weighted_offset * (end - median)
        return median + first, np.maximum(second - first**2, 0)

    def _integrate_crps(self, observed: np.ndarray) -> tuple[np.ndarray]:
        """The CRPS, as twice the mean pinball loss of all quantiles.

        The loss has a closed form at the ends. Between them it is integrated on each side of the observed value.
        """
        low, high = map(self.standardize, self.marginal.latent_ends)
        observed_deviate = np.clip(self.cdf_deviates(observed)[1], low, high)
        total = np.zeros(observed.size)
        for end, probability in self._end_probabilities(low, high):
            total += abs(observed - end) * probability**2
        for sign, edges in ((1, (low, observed_deviate)), (-1, (observed_deviate, high))):
            start, stop = np.clip(edges, -MAX_DEVIATE, MAX_DEVIATE)
            deviates = start + (stop - start) / 2 * (1 + _NODES[:, None])
            errors = abs(self.marginal.transform.inverse(self.mean + self.deviation * deviates) - observed)
            losses = _WEIGHTS[:, None] * errors * special.ndtr(sign * deviates) * normal_density(deviates)
            total += (stop - start) * losses.sum(axis=0)
        return (total,)
