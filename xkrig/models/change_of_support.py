"""Change of support, from points to areas: extension variances, and the distribution of a mean under a transform."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from xkrig.models.marginal import Marginal
from xkrig.models.predictive import Predictive
from xkrig.models.products import Axes
from xkrig.models.terms import Terms
from xkrig.models.transforms import normal_density

_ORDERS = 7  # The orders of Hermite polynomials, from 1. The last stands for all the higher ones too.
_DEVIATES = np.linspace(-7, 7, 41)  # The nodes of the quadrature over a standard normal deviate.
_FINE_DEVIATES = np.linspace(-7, 7, 321)  # The deviates of a table that is fine enough for linear interpolation.
# (deviate, order): the weights that turn a function's values at `_DEVIATES` into its normalised Hermite coefficients.
_HERMITE_WEIGHTS = (
    np.transpose(
        [special.eval_hermitenorm(order, _DEVIATES) / math.sqrt(math.factorial(order)) for order in range(1, _ORDERS)]
    )
    * (normal_density(_DEVIATES) * np.diff(_DEVIATES)[0])[:, None]
)
_BATCH_POINTS = 2**12  # The points that are expanded at a time, so that their values at all deviates fit in the cache.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def extension_variances(terms: Terms, sides: np.ndarray) -> np.ndarray:
    """The variance of a square's mean less the value at its centre, for squares with these `sides`.

    It leaves out the terms that are white in space, which `white_variance` gives.
    """
    # The variances are interpolated from four fixed sides in each octave, so that no cell depends on the other cells.
    log_sides = 4 * np.log2(sides)
    table_log_sides = np.arange(np.floor(log_sides.min()), np.ceil(log_sides.max()) + 1)
    # The quadrature runs over the lags in the northern half plane, in units of the side.
    nodes, weights = (_NODES + 1) / 2, _WEIGHTS / 2
    east, north = np.meshgrid(np.append(nodes, -nodes), nodes)
    weights = np.outer(weights, np.tile(weights, 2)) / 2
    lengths = np.hypot(east, north)
    directions = np.stack([east, north, 0 * east], -1) / lengths[..., None]
    lags = np.multiply.outer(2 ** (table_log_sides / 4), lengths)
    time_lags = np.zeros_like(lags)
    variances = np.zeros(table_log_sides.size)
    for product in terms.as_products:
        if product.space_structure:
            from_center = product.variogram(lags / 2, time_lags, directions)
            within = product.variogram(lags, time_lags, directions)
            variances += (weights * (2 * from_center - 4 * (1 - abs(east)) * (1 - north) * within)).sum(axis=(1, 2))
    return np.interp(log_sides, table_log_sides, variances.clip(0))


def white_variance(terms: Terms) -> float:
    """The variance that a mean over any area averages out: the nugget, and the terms that are white in space."""
    white_sills = sum(product.psill for product in terms.products if Axes.SPACE in product.white_axes)
    return float(terms.sills[-1, 0, 0]) + white_sills


@dataclasses.dataclass(frozen=True)
class HermiteExpansion:
    """The weighted values of a region's points, each as a series of Hermite polynomials in its standard normal deviate.

    At two points, terms of the same order have the correlation of the deviates to that power. Terms of different
    orders are uncorrelated.
    """

    marginal: Marginal
    mean: np.ndarray  # (slice,): the mean of the weighted sum
    coefficients: np.ndarray  # (order, slice, point): the coefficients, times the points' weights
    comonotonic_sum: np.ndarray  # (slice, deviate): the weighted sum if all points had the same one of `_DEVIATES`

    @classmethod
    def from_points(cls, points: Predictive, weights: np.ndarray) -> "HermiteExpansion":
        """Expand the predictive distributions of `points` (slice, point), times their `weights`."""
        means, variances = points.moments()
        weights = np.broadcast_to(weights, points.mean.shape)
        slice_count, point_count = means.shape
        coefficients = np.empty((_ORDERS, slice_count, point_count))
        comonotonic_sum = np.zeros((slice_count, _DEVIATES.size))
        batch_slices = max(_BATCH_POINTS // point_count, 1)
        for first_slice in range(0, slice_count, batch_slices):
            slices = slice(first_slice, first_slice + batch_slices)
            for first_point in range(0, point_count, _BATCH_POINTS):
                batch = slices, slice(first_point, first_point + _BATCH_POINTS)
                latent = points.mean[*batch, None] + points.deviation[*batch, None] * _DEVIATES
                values = points.marginal.inverse(latent)
                coefficients[:-1, *batch] = np.moveaxis((values - means[*batch, None]) @ _HERMITE_WEIGHTS, -1, 0)
                comonotonic_sum[slices] += (weights[batch][:, None] @ values)[:, 0]
        # The quadrature is coarse at a limit's kink, so the coefficients are made to add up to the exact variance.
        explained = (coefficients[:-1] ** 2).sum(axis=0)
        coefficients[:-1] *= np.sqrt(np.minimum(variances / np.maximum(explained, 1e-300), 1))
        coefficients[-1] = np.sqrt(np.maximum(variances - explained, 0))
        return cls(points.marginal, (means * weights).sum(axis=1), coefficients * weights, comonotonic_sum)

    def anamorphosis(self, variance: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The function from normal deviates (slice or 1, level) to quantiles (slice, level) of the weighted sum.

        It follows the discrete Gaussian model: each point's deviate is a multiple of the sum's deviate, plus noise.
        That multiple, the support coefficient, is chosen so that the sum has this `variance` (slice,).
        """
        order_variances = self.coefficients.sum(axis=2).T ** 2
        exponents = 2 * np.arange(1, _ORDERS + 1)

        def is_within_variance(coefficient: np.ndarray) -> np.ndarray:
            return (order_variances * coefficient**exponents).sum(axis=1, keepdims=True) <= variance[:, None]

        support_coefficient = _bisect(is_within_variance, 0, 1)
        is_finite = np.isfinite(self.comonotonic_sum).all(axis=1, keepdims=True)
        interpolator = PchipInterpolator(_DEVIATES, np.where(is_finite, self.comonotonic_sum, 0), axis=1)
        table = np.where(is_finite, interpolator(_FINE_DEVIATES), np.nan)
        densities = normal_density(_DEVIATES)
        weights = densities / densities.sum()

        def quantiles(deviates: np.ndarray) -> np.ndarray:
            noise = np.sqrt(1 - support_coefficient**2)[..., None] * _DEVIATES
            point_deviates = (support_coefficient * deviates)[..., None] + noise
            positions = (point_deviates - _FINE_DEVIATES[0]) / np.diff(_FINE_DEVIATES)[0]
            positions = positions.clip(0, _FINE_DEVIATES.size - 1.000001)
            low, high = (np.take_along_axis(table[:, None], positions.astype(int) + step, 2) for step in (0, 1))
            above_first = low + positions % 1 * (high - low) - table[:, None, :1]
            return np.clip(table[:, :1] + above_first @ weights, *self.marginal.ends)

        return quantiles


def exceedance_probability(anamorphosis: Callable[[np.ndarray], np.ndarray], thresholds: np.ndarray) -> np.ndarray:
    """The probability (slice, threshold) that an increasing function of a normal deviate is above each threshold."""
    slack = 1e-13 * abs(thresholds)  # A mean of values at a limit is that limit, but for round-off.
    deviates = _bisect(lambda trial: anamorphosis(trial) <= thresholds + slack, -9, 9, thresholds.size)
    probabilities = special.ndtr(-deviates)
    is_missing = np.isnan(anamorphosis(np.zeros((1, 1))))
    return np.where(is_missing, np.nan, np.where(probabilities < 1e-18, 0, probabilities))


def _bisect(holds: Callable[[np.ndarray], np.ndarray], low: float, high: float, size: int = 1) -> np.ndarray:
    """The greatest values (slice, size) between `low` and `high` for which the test `holds`."""
    greatest = np.full((1, size), float(low))
    step = high - low
    for _ in range(40):
        step /= 2
        greatest = greatest + step * holds(greatest + step)
    return greatest
