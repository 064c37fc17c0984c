"""The pair sums of `pairs` on a regular grid, for every shift at once, by FFTs of the masked values.

A shift is a lag in whole cells.
"""

import functools

import numpy as np
from scipy import fft

from xkrig.kernels.pairs import PRODUCT, Bins


def shift_sums(
    layers: np.ndarray, channel: np.ndarray, statistic: int, max_shifts: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return one channel's pair counts and summed statistics, for each shift within `max_shifts` cells either way.

    `layers` is (layer, grid axes...), with NaN where a value is missing.
    """
    size = [
        fft.next_fast_len(length + cells, real=True) for length, cells in zip(layers.shape[1:], max_shifts, strict=True)
    ]
    spectrum = functools.partial(fft.rfftn, s=size)
    counts = terms = np.zeros(())
    for layer in range(channel[2]):
        a, b = layers[channel[0] + layer], layers[channel[1] + layer]
        if statistic == PRODUCT:
            counts = counts + spectrum(1.0 - np.isnan(a)).conj() * spectrum(1.0 - np.isnan(b))
            terms = terms + spectrum(np.nan_to_num(a)).conj() * spectrum(np.nan_to_num(b))
            continue
        complete = ~np.isnan(a + b)
        a, b, present = np.where(complete, a, 0), np.where(complete, b, 0), spectrum(complete.astype(float))
        first = spectrum(a)
        second = first if channel[0] == channel[1] else spectrum(b)
        counts = counts + np.abs(present) ** 2
        terms = terms + 2 * (spectrum(a * b).conj() * present - first.conj() * second).real
    window = np.ix_(*(np.arange(-cells, cells + 1) for cells in max_shifts))
    counts = np.rint(fft.irfftn(counts, size)[window])
    return counts, np.where(counts > 0, fft.irfftn(terms, size)[window], 0)


def shift_lags(steps: tuple[float, ...], max_shifts: tuple[int, ...]) -> np.ndarray:
    """Return the lag (3, shift) east, north and up of each shift. Grid axes come in the order vertical, y, x."""
    axes = np.meshgrid(
        *(step * np.arange(-cells, cells + 1) for step, cells in zip(steps, max_shifts, strict=True)), indexing="ij"
    )
    return np.array([axis.ravel() for axis in axes[::-1]] + [np.zeros(axes[0].size)] * (3 - len(axes)))


def in_cones(lags: np.ndarray, bins: Bins) -> np.ndarray:
    """Return which lags (3, lag), given as east, north and up, lie in each direction's cone: (direction or 1, lag)."""
    if not len(bins.headings):
        return np.ones((1, lags.shape[1]), bool)
    along, squares = np.einsum("di,in->dn", bins.headings, lags), np.einsum("in,in->n", lags, lags)
    return (
        (along**2 >= squares * bins.cosine**2)
        & (squares - along**2 <= bins.squared_bandwidth)
        & ((along >= 0) | (not bins.one_sided))
    )


def sum_grid_pairs(
    layers: np.ndarray, channels: np.ndarray, statistic: int, steps: tuple[float, ...], bins: Bins
) -> np.ndarray:
    """Return the sums (channel, direction, lag, 4) that `sum_pairs` would give for a grid with spacings `steps`."""
    max_shifts = tuple(
        int(min(bins.upper[-1] / abs(step), length - 1)) for step, length in zip(steps, layers.shape[1:], strict=True)
    )
    lags = shift_lags(steps, max_shifts)
    if not bins.one_sided:  # A shift and its opposite hold the same pairs.
        lags = lags[:, : lags.shape[1] // 2]
    distances = np.sqrt(np.einsum("in,in->n", lags, lags))
    order = np.argsort(distances)
    members = [order[cone[order]] for cone in in_cones(lags, bins)]
    sums = np.zeros((len(channels), len(members), bins.lower.size, 4))
    for channel, channel_sums in zip(channels, sums, strict=True):
        counts, terms = (array.ravel() for array in shift_sums(layers, channel, statistic, max_shifts))
        for shifts, row in zip(members, channel_sums, strict=True):
            edges = np.searchsorted(distances[shifts], [bins.lower, bins.upper], side="right").T
            for lag, (start, stop) in enumerate(edges):
                inside = shifts[start:stop]
                pairs, offsets = counts[inside], distances[inside] - bins.lower[lag]
                row[lag] = pairs.sum(), (pairs * offsets).sum(), (pairs * offsets**2).sum(), terms[inside].sum()
    return sums
