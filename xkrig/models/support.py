"""From points to areas: what a point misses of its cell, and the distribution of a mean of transformed values."""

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
from xkrig.models.transforms import density

ORDERS = 7  # of Hermite polynomials. The last stands for all the higher ones too.
_DEVIATES = np.linspace(-7, 7, 41)
_FINE = np.linspace(-7, 7, 321)
_HERMITE = (
    np.transpose(
        [special.eval_hermitenorm(order, _DEVIATES) / math.sqrt(math.factorial(order)) for order in range(1, ORDERS)]
    )
    * (density(_DEVIATES) * np.diff(_DEVIATES)[0])[:, None]
)
_BATCH = 2**12  # Points whose values at all deviates fit in the cache.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def extension_variances(terms: Terms, sides: np.ndarray) -> np.ndarray:
    """The variance between the middle of a square and its mean, of all but the terms that are white in space."""
    steps = 4 * np.log2(sides)  # A table at fixed sides, so that the other cells change nothing.
    table = np.arange(np.floor(steps.min()), np.ceil(steps.max()) + 1)
    shares, weights = (_NODES + 1) / 2, _WEIGHTS / 2
    east, north = np.meshgrid(np.append(shares, -shares), shares)
    lengths, weights = np.hypot(east, north), np.outer(weights, np.tile(weights, 2)) / 2
    directions, lags = (
        np.stack([east, north, 0 * east], -1) / lengths[..., None],
        np.multiply.outer(2 ** (table / 4), lengths),
    )
    total = np.zeros(table.size)
    for own in terms.as_products:
        if own.space_structure:
            from_middle, between = (own.variogram(lag, 0 * lag, directions) for lag in (lags / 2, lags))
            total += (weights * (2 * from_middle - 4 * (1 - abs(east)) * (1 - north) * between)).sum(axis=(1, 2))
    return np.interp(steps, table, total.clip(0))


def white_variance(terms: Terms) -> float:
    """The part of a value's variance that any area averages out."""
    return float(terms.sills[-1, 0, 0]) + sum(
        product.psill for product in terms.products if Axes.SPACE in product.white_axes
    )


@dataclasses.dataclass(frozen=True)
class Expansion:
    """Weighted values (slice, point) as series of Hermite polynomials in their own standard normal deviates.

    Terms of one order at two points have the correlation of the deviates to that power. Those of two orders have none.
    """

    marginal: Marginal
    mean: np.ndarray  # (slice,): of the sum
    terms: np.ndarray  # (order, slice, point)
    together: np.ndarray  # (slice, deviate): the sum if all points had one deviate

    @classmethod
    def of(cls, points: Predictive, weights: np.ndarray) -> "Expansion":
        """That of the values of `points` times `weights`."""
        (means, variances), weights = points.moments(), np.broadcast_to(weights, points.mean.shape)
        terms, together = np.empty((ORDERS, *means.shape)), np.zeros((len(means), _DEVIATES.size))
        rows, columns = max(_BATCH // means.shape[1], 1), _BATCH
        for row in range(0, len(means), rows):
            for column in range(0, means.shape[1], columns):
                own = np.s_[row : row + rows, column : column + columns]
                values = points.marginal.inverse(
                    points.mean[own][..., None] + points.deviation[own][..., None] * _DEVIATES
                )
                terms[:-1, *own] = np.moveaxis((values - means[own][..., None]) @ _HERMITE, -1, 0)
                together[own[0]] += (weights[own][:, None] @ values)[:, 0]
        # The quadrature is coarse at a limit's kink, and the variance is exact.
        explained = (terms[:-1] ** 2).sum(axis=0)
        terms[:-1] *= np.sqrt(np.minimum(variances / np.maximum(explained, 1e-300), 1))
        terms[-1] = np.sqrt(np.maximum(variances - explained, 0))
        return cls(points.marginal, (means * weights).sum(axis=1), terms * weights, together)

    def curve(self, variance: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The sum (slice, level) at normal deviates (slice or 1, level), by the discrete Gaussian model.

        Each point's deviate is a share of the sum's own plus noise. The share is that which gives this `variance`.
        """
        squares, orders = self.terms.sum(axis=2).T ** 2, 2 * np.arange(1, ORDERS + 1)
        share = _last_where(lambda own: (squares * own**orders).sum(axis=1, keepdims=True) <= variance[:, None], 0, 1)
        known = np.isfinite(self.together).all(axis=1, keepdims=True)
        table = np.where(known, PchipInterpolator(_DEVIATES, np.where(known, self.together, 0), axis=1)(_FINE), np.nan)
        weights = density(_DEVIATES) / density(_DEVIATES).sum()

        def at(deviates: np.ndarray) -> np.ndarray:
            own = (share * deviates)[..., None] + np.sqrt(1 - share**2)[..., None] * _DEVIATES
            places = ((own - _FINE[0]) / np.diff(_FINE)[0]).clip(0, _FINE.size - 1.000001)
            low, high = (np.take_along_axis(table[:, None], places.astype(int) + step, 2) for step in (0, 1))
            changes = low + places % 1 * (high - low) - table[:, None, :1]
            return np.clip(table[:, :1] + changes @ weights, *self.marginal.ends)

        return at


def exceedance_of(curve: Callable[[np.ndarray], np.ndarray], thresholds: np.ndarray) -> np.ndarray:
    """The probability (slice, threshold) that a rising function of a normal deviate is above each threshold."""
    slack = 1e-13 * abs(thresholds)  # A sum of values at a limit is that limit, but for round-off.
    found = special.ndtr(-_last_where(lambda own: curve(own) <= thresholds + slack, -9, 9, thresholds.size))
    return np.where(np.isnan(curve(np.zeros((1, 1)))), np.nan, np.where(found < 1e-18, 0, found))


def _last_where(holds: Callable[[np.ndarray], np.ndarray], low: float, high: float, size: int = 1) -> np.ndarray:
    """The greatest values (slice, size) for which a test holds, by bisection."""
    found, step = np.full((1, size), float(low)), high - low
    for _ in range(40):
        step /= 2
        found = found + step * holds(found + step)
    return found
