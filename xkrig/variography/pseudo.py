"""Pseudo cross variograms, whose pairs have one variable at each end, so that no site needs both."""

import functools
import math

import numpy as np

from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.subsample import Subsample
from xkrig.kernels.pairs import PRODUCT
from xkrig.variography.bins import Binning
from xkrig.variography.pair_sums import PairRequest, drift_residuals, power_couples, power_layers, sum_sample_pairs


def pseudo_cross_sums(
    samples: Samples, binning: Binning, is_pseudo: np.ndarray, pool: bool, occupied: np.ndarray
) -> np.ndarray:
    """The sums over pairs, as from `sum_sample_pairs`, for the couples in the mask `is_pseudo` (first, second).

    The statistic is the squared difference of the two standardised variables, times both standard deviations.
    Variables that are negatively correlated are added instead, and the statistic is negated, which is far less noisy.
    """
    subsample = Subsample(samples)
    residuals = _subtract_means(drift_residuals(subsample.sites, subsample.arrays, samples.drift.degree, center=False))
    counts = np.isfinite(residuals).sum(axis=(1, 2))
    deviations = np.sqrt(np.nansum(residuals**2, axis=(1, 2)) / np.maximum(counts, 1))
    deviations[deviations == 0] = 1
    variable_couples = np.argwhere(is_pseudo)
    couples = power_couples(((2, 0), (0, 2), (1, 1)), variable_couples)
    request = PairRequest(couples, PRODUCT, pool, functools.partial(_standardized_power_layers, deviations))
    tail_squares, head_squares, sums = np.split(sum_sample_pairs(samples, binning, request, occupied)[0], 3)
    scales = deviations[variable_couples].prod(axis=1).reshape(-1, 1, 1, 1)
    # The sign of each correlation is that of the products in the shortest quarter of the lags, taken both ways.
    short_products = np.zeros(is_pseudo.shape)
    short_products[is_pseudo] = sums[..., : math.ceil(binning.upper.size / 4), 3].sum(axis=(1, 2, 3))
    signs = np.where((short_products + short_products.T)[is_pseudo] < 0, -1, 1).reshape(scales.shape)
    squared_differences = tail_squares[..., 3] + head_squares[..., 3] - 2 * signs * sums[..., 3]
    sums[..., 3] = np.maximum(squared_differences, 0) * scales * signs
    return sums


def _subtract_means(values: np.ndarray) -> np.ndarray:
    """Values (variable, slice, site) less the mean of each slice, which may be empty."""
    return values - np.nansum(values, axis=2, keepdims=True) / np.maximum(np.isfinite(values).sum(2, keepdims=True), 1)


def _standardized_power_layers(deviations: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The `power_layers` of the values less their means, over each variable's standard deviation."""
    return power_layers(np.zeros(deviations.size), _subtract_means(values) / deviations[:, None, None])
