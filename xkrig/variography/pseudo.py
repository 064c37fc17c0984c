"""Pseudo cross variograms, whose pairs have one variable at each end, so that no site needs both."""

import functools
import itertools

import numpy as np

from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.subsample import Subsample
from xkrig.kernels.pairs import PRODUCT
from xkrig.variography.bins import Binning
from xkrig.variography.pair_sums import Request, pair_sums, powers, residuals


def pseudo_sums(samples: Samples, binning: Binning, wanted: np.ndarray, pool: bool, occupied: np.ndarray) -> np.ndarray:
    """What `pair_sums` gives of differences, for the couples (first, second) that are `wanted`.

    Each variable is taken from its mean and divided by its standard deviation, and the sums get both of those back.
    Variables that go against each other are added instead, and the sum is negated, which is far less noisy.
    """
    overview = Subsample(samples)
    left = _centred(residuals(overview.sites, overview.arrays, samples.drift.degree, False))
    deviations = np.sqrt(np.nansum(left**2, axis=(1, 2)) / np.maximum(np.isfinite(left).sum(axis=(1, 2)), 1))
    deviations[deviations == 0] = 1
    ends = np.argwhere(wanted)
    couples = tuple((3 * a + p, 3 * b + q) for (p, q), (a, b) in itertools.product(((2, 0), (0, 2), (1, 1)), ends))
    request = Request(couples, PRODUCT, pool, functools.partial(_standardised_powers, deviations))
    tails, heads, sums = np.split(pair_sums(samples, binning, request, occupied)[0], 3)
    scales = deviations[ends].prod(axis=1).reshape(-1, 1, 1, 1)
    near, signs = sums[..., : -(-binning.upper.size // 4), 3].sum(axis=(1, 2, 3)), np.zeros(wanted.shape)
    signs[wanted] = near
    sign = np.where((signs + signs.T)[wanted] < 0, -1, 1).reshape(scales.shape)
    sums[..., 3] = np.maximum(tails[..., 3] + heads[..., 3] - 2 * sign * sums[..., 3], 0) * scales * sign
    return sums


def _centred(values: np.ndarray) -> np.ndarray:
    return values - np.nansum(values, axis=2, keepdims=True) / np.maximum(np.isfinite(values).sum(2, keepdims=True), 1)


def _standardised_powers(deviations: np.ndarray, values: np.ndarray) -> np.ndarray:
    return powers(np.zeros(deviations.size), _centred(values) / deviations[:, None, None])
