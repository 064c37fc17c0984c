"""Sums over pairs of samples by distance and time lag."""

import functools

import dask
import numpy as np

from xkrig.data.inputs.subsample import Subsample
from xkrig.geometry.sites import Sites
from xkrig.kernels.blas import one_thread
from xkrig.kernels.lanes import WIDTH
from xkrig.kernels.pairs import (
    ABSOLUTE_DIFFERENCE,
    DIFFERENCES,
    ROOT_DIFFERENCE,
    SQUARED_DIFFERENCE,
    Bins,
    PairValues,
    sum_pairs,
)
from xkrig.kernels.tree import Forest, build_forest
from xkrig.seeds import SEED
from xkrig.variography.bins import Binning
from xkrig.variography.pair_sums import residuals, thinning
from xkrig.variography.time_bins import TimeBins

_POWERS = {SQUARED_DIFFERENCE: 2.0, ROOT_DIFFERENCE: 0.5, ABSOLUTE_DIFFERENCE: 1.0}
_LAYERS_AT_A_TIME = 2**21  # values


def time_pair_sums(
    overview: Subsample, binning: Binning, time_bins: TimeBins, statistic: int
) -> tuple[np.ndarray, np.ndarray, Bins]:
    """As `pair_sums`: (slice, time lag, direction, lag, 5), the last being the time lags' sum.

    The first lag is that of pairs at one place, which have no direction and count in each.
    """
    sites, samples = overview.sites, overview.excerpt
    statistic = SQUARED_DIFFERENCE if statistic == DIFFERENCES else statistic
    with one_thread():
        values = residuals(sites, samples.load(), samples.drift.degree, False)[0]
    steps = samples.site_count // samples.without_time.site_count if samples.is_time_stack else 1
    values, times = values.reshape(len(values), steps, -1), sites.points[-1].reshape(steps, -1)
    places = Sites(sites.space.without_time, sites.points[:-1, : values.shape[2]])
    occupied = np.flatnonzero(~np.isnan(values).all(axis=(0, 1)))
    apart = binning.for_kernels(places.space, places.tolerance)
    together = apart._replace(lower=np.array([-1.0]), upper=np.array([places.tolerance]), headings=np.empty((0, 3)))
    shares = thinning(places.points[:, occupied], apart, 4 * len(values) * steps * time_bins.lags.size)[0]
    order = np.random.default_rng(SEED).permutation(occupied)
    sums = np.zeros((len(values), time_bins.lags.size, max(len(apart.headings), 1), 1 + shares.size, 5))

    groups = [(np.array([0]), together, 1.0)]
    for share in np.unique(shares):
        own = shares == share
        groups.append((1 + np.flatnonzero(own), apart._replace(lower=apart.lower[own], upper=apart.upper[own]), share))
    tasks = []
    for lags, bins, share in groups:
        forest = build_forest(places.points, [order[: max(round(share * order.size), 1)]])
        for layer, position in np.ndindex(*sums.shape[:2]):
            span = np.array([time_bins.lower[position], time_bins.upper[position]])
            summed = _of_steps if samples.is_time_stack else _of_points
            task = functools.partial(summed, forest, bins, statistic, span, values[layer], times)
            tasks.append((sums[layer, position], lags, dask.delayed(task)()))
    for (out, lags, _), found in zip(
        tasks, dask.compute(*(task[2] for task in tasks), scheduler="threads"), strict=True
    ):
        out[:, lags] = found
    sums[..., 0, 1:3] = 0
    return sums, np.append(1, shares**2), apart._replace(lower=np.append(0, apart.lower))


def _in_tree_order(forest: Forest, layers: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.pad(layers[:, forest.samples], [(0, 0), (0, WIDTH)]))


def _summed(forest: Forest, bins: Bins, layers: PairValues, clocks: np.ndarray) -> np.ndarray:
    """With the sums of the time lags, from `clocks`: the time of each of the layers' values."""
    leaves = np.flatnonzero(forest.nodes[:, 2] == 0)
    lags = sum_pairs(forest, leaves, bins, layers._replace(values=clocks, statistic=ABSOLUTE_DIFFERENCE))
    return np.concatenate([sum_pairs(forest, leaves, bins, layers), lags[..., 3:]], axis=-1).sum(axis=0)


def _of_points(
    forest: Forest, bins: Bins, statistic: int, span: np.ndarray, values: np.ndarray, times: np.ndarray
) -> np.ndarray:
    values, times = _in_tree_order(forest, values), _in_tree_order(forest, times)
    return _summed(
        forest, bins, PairValues(values, np.array([[0, 0, 1]]), statistic, times[0], span[None]), times + 0 * values
    )


def _of_steps(
    forest: Forest, bins: Bins, statistic: int, span: np.ndarray, values: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Two steps pair each place of one with each of the other, so two places count twice. One step's count once."""
    order = np.argsort(times[:, 0])
    days, sums = times[order, 0], np.zeros((max(len(bins.headings), 1), bins.lower.size, 5))
    starts, stops = (np.searchsorted(days, days + edge, "right") for edge in (max(span[0], 0), span[1]))
    later = np.concatenate([np.arange(*ends) for ends in zip(starts, stops, strict=True)])
    pairs = np.stack([order[np.repeat(np.arange(days.size), np.maximum(stops - starts, 0))], order[later]])
    size = max(_LAYERS_AT_A_TIME // forest.samples.size, 1)
    for steps, both_ways in ((pairs, True), (np.stack([order, order])[:, : order.size * (span[0] < 0)], False)):
        for start in range(0, steps.shape[1], size):
            own = steps[:, start : start + size]
            layers, count = _in_tree_order(forest, values[own.ravel()]), own.shape[1]
            clocks = times[own.ravel(), :1] + 0 * layers
            channels = np.array([[0, count, count], [count, 0, count]][: 1 + both_ways])
            sums += _summed(forest, bins, PairValues(layers, channels, statistic), clocks)
            if both_ways and bins.lower[0] < 0:  # The tree pairs no place with itself.
                changes, lags = (np.abs(array[:count] - array[count:])[:, :-WIDTH] for array in (layers, clocks))
                sums[0, 0, [0, 3, 4]] += (
                    np.isfinite(changes).sum(),
                    np.nansum(changes ** _POWERS[statistic]),
                    np.nansum(lags),
                )
    return sums
