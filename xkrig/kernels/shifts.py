"""The sums of `pairs` on an even grid, for every shift at once, by FFTs of the masked values."""

import functools

import numpy as np
from scipy import fft

from xkrig.kernels.pairs import PRODUCT, Bins


def shift_sums(
    layers: np.ndarray, channel: np.ndarray, statistic: int, reach: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """One channel's counts and sums for each shift from -reach to reach cells, of layers (layer, grid...)."""
    size = [fft.next_fast_len(length + cells, real=True) for length, cells in zip(layers.shape[1:], reach, strict=True)]
    spectrum = functools.partial(fft.rfftn, s=size)
    counts = terms = np.zeros(())
    for layer in range(channel[2]):
        a, b = layers[channel[0] + layer], layers[channel[1] + layer]
        if statistic == PRODUCT:
            counts = counts + spectrum(1.0 - np.isnan(a)).conj() * spectrum(1.0 - np.isnan(b))
            terms = terms + spectrum(np.nan_to_num(a)).conj() * spectrum(np.nan_to_num(b))
            continue
        both = ~np.isnan(a + b)
        a, b, present = np.where(both, a, 0), np.where(both, b, 0), spectrum(both.astype(float))
        first = spectrum(a)
        second = first if channel[0] == channel[1] else spectrum(b)
        counts = counts + np.abs(present) ** 2
        terms = terms + 2 * (spectrum(a * b).conj() * present - first.conj() * second).real
    window = np.ix_(*(np.arange(-cells, cells + 1) for cells in reach))
    counts = np.rint(fft.irfftn(counts, size)[window])
    return counts, np.where(counts > 0, fft.irfftn(terms, size)[window], 0)


def shift_lags(steps: tuple[float, ...], reach: tuple[int, ...]) -> np.ndarray:
    """The lag (3, shift) east, north and up of each shift. Grid axes come in the order vertical, y, x."""
    axes = np.meshgrid(
        *(step * np.arange(-cells, cells + 1) for step, cells in zip(steps, reach, strict=True)), indexing="ij"
    )
    return np.array([axis.ravel() for axis in axes[::-1]] + [np.zeros(axes[0].size)] * (3 - len(axes)))


def in_cones(lags: np.ndarray, bins: Bins) -> np.ndarray:
    """Which lags (3, lag), as east, north and up, lie in each cone: (direction or 1, lag)."""
    if not len(bins.headings):
        return np.ones((1, lags.shape[1]), bool)
    along, squares = np.einsum("di,in->dn", bins.headings, lags), np.einsum("in,in->n", lags, lags)
    return (
        (along**2 >= squares * bins.cosine**2)
        & (squares - along**2 <= bins.band)
        & ((along >= 0) | (not bins.one_sided))
    )


def sum_shifts(
    layers: np.ndarray, channels: np.ndarray, statistic: int, steps: tuple[float, ...], bins: Bins
) -> np.ndarray:
    """What `sum_pairs` gives for the cells of a grid."""
    reach = tuple(
        int(min(bins.upper[-1] / abs(step), length - 1)) for step, length in zip(steps, layers.shape[1:], strict=True)
    )
    lags = shift_lags(steps, reach)
    if not bins.one_sided:  # A shift and its opposite hold the same pairs.
        lags = lags[:, : lags.shape[1] // 2]
    distances = np.sqrt(np.einsum("in,in->n", lags, lags))
    order = np.argsort(distances)
    members = [order[cone[order]] for cone in in_cones(lags, bins)]
    sums = np.zeros((len(channels), len(members), bins.lower.size, 4))
    for channel, into in zip(channels, sums, strict=True):
        counts, terms = (array.ravel() for array in shift_sums(layers, channel, statistic, reach))
        for shifts, row in zip(members, into, strict=True):
            edges = np.searchsorted(distances[shifts], [bins.lower, bins.upper], side="right").T
            for lag, (start, stop) in enumerate(edges):
                inside = shifts[start:stop]
                pairs, past = counts[inside], distances[inside] - bins.lower[lag]
                row[lag] = pairs.sum(), (pairs * past).sum(), (pairs * past**2).sum(), terms[inside].sum()
    return sums
