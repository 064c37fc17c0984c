"""Sum over pairs of samples by distance and by time lag."""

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
from xkrig.kernels.tree import Forest
from xkrig.seeds import SEED
from xkrig.variography.bins import Binning
from xkrig.variography.pair_sums import (
    drift_residuals,
    pad_layers,
    plan_thinning,
    select_lags,
    thinned_forest,
    tree_leaves,
)
from xkrig.variography.time_bins import TimeBins

# The power to which each statistic raises a pair's absolute difference.
_POWERS = {SQUARED_DIFFERENCE: 2.0, ROOT_DIFFERENCE: 0.5, ABSOLUTE_DIFFERENCE: 1.0}
_BATCH_VALUES = 2**21  # The pairs of time steps are summed in batches that have about so many values at each end.


def sum_time_pairs(
    subsample: Subsample, binning: Binning, time_bins: TimeBins, statistic: int
) -> tuple[np.ndarray, np.ndarray, Bins]:
    """Sum over the pairs of one variable's samples in each bin of distance and time lag.

    Returns the sums (slice, time lag, direction, lag, 5), the share of each lag's pairs that they cover, and the
    kernel's bins. The sums are the four of `sum_sample_pairs`, and last that of the time lags. An extra first lag has
    the pairs at one place, which have no direction and count in each.
    """
    sites, samples = subsample.sites, subsample.excerpt
    statistic = SQUARED_DIFFERENCE if statistic == DIFFERENCES else statistic
    with one_thread():
        values = drift_residuals(sites, samples.load(), samples.drift.degree, center=False)[0]
    if samples.is_time_stack:
        step_count = samples.site_count // samples.without_time.site_count
        sum_time_bin = _sum_time_stack
    else:  # Each sample counts as a separate place, with one time.
        step_count = 1
        sum_time_bin = _sum_scattered_times
    values = values.reshape(len(values), step_count, -1)  # (slice, step, place)
    times = sites.points[-1].reshape(step_count, -1)
    places = Sites(sites.space.without_time, sites.points[:-1, : values.shape[2]])
    occupied = np.flatnonzero(~np.isnan(values).all(axis=(0, 1)))
    bins = binning.for_kernels(places.space, places.tolerance)
    same_place = bins._replace(lower=np.array([-1.0]), upper=np.array([places.tolerance]), headings=np.empty((0, 3)))
    layer_count = 4 * len(values) * step_count * time_bins.lags.size
    site_shares, _ = plan_thinning(places.points[:, occupied], bins, layer_count)
    site_order = np.random.default_rng(SEED).permutation(occupied)
    sums = np.zeros((len(values), time_bins.lags.size, max(len(bins.headings), 1), 1 + site_shares.size, 5))

    # Each group of lags has its indices in `sums`, its bins, and the share of the places that it uses.
    lag_groups = [(np.array([0]), same_place, 1.0)]
    for share in np.unique(site_shares):
        in_group = site_shares == share
        lag_groups.append((1 + np.flatnonzero(in_group), select_lags(bins, in_group), share))
    tasks, destinations = [], []
    for lags, group_bins, share in lag_groups:
        forest = thinned_forest(places.points, site_order, share)
        for slice_index, time_bin in np.ndindex(*sums.shape[:2]):
            lag_range = np.array([time_bins.lower[time_bin], time_bins.upper[time_bin]])
            task = functools.partial(sum_time_bin, forest, group_bins, statistic, lag_range, values[slice_index], times)
            tasks.append(dask.delayed(task)())
            destinations.append((sums[slice_index, time_bin], lags))
    for (out, lags), task_sums in zip(destinations, dask.compute(*tasks, scheduler="threads"), strict=True):
        out[:, lags] = task_sums
    sums[..., 0, 1:3] = 0  # The pairs at one place have a distance of exactly 0.
    return sums, np.append(1, site_shares**2), bins._replace(lower=np.append(0, bins.lower))


def _sum_with_time_lags(forest: Forest, bins: Bins, layers: PairValues, times: np.ndarray) -> np.ndarray:
    """The five sums (direction, lag, 5) over all channels. `times` has the time of each value, or NaN if missing."""
    leaves = tree_leaves(forest)
    time_sums = sum_pairs(forest, leaves, bins, layers._replace(values=times, statistic=ABSOLUTE_DIFFERENCE))
    return np.concatenate([sum_pairs(forest, leaves, bins, layers), time_sums[..., 3:]], axis=-1).sum(axis=0)


def _sum_scattered_times(
    forest: Forest, bins: Bins, statistic: int, lag_range: np.ndarray, values: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The sums (direction, lag, 5) for time lags in (lower, upper], of values (1, sample) at any times."""
    values = pad_layers(values[:, forest.samples])
    times = pad_layers(times[:, forest.samples])
    layers = PairValues(values, np.array([[0, 0, 1]]), statistic, times[0], lag_range[None])
    return _sum_with_time_lags(forest, bins, layers, times + 0 * values)


def _sum_time_stack(
    forest: Forest, bins: Bins, statistic: int, lag_range: np.ndarray, values: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The sums (direction, lag, 5) for time lags in (lower, upper], of values (step, place) with shared time steps.

    Two different steps pair each place of one with each place of the other, so every two places count both ways.
    Within a single step they count once.
    """
    order = np.argsort(times[:, 0])
    days = times[order, 0]
    starts = np.searchsorted(days, days + max(lag_range[0], 0), "right")
    stops = np.searchsorted(days, days + lag_range[1], "right")
    earlier = np.repeat(order, np.maximum(stops - starts, 0))
    later = np.concatenate([order[start:stop] for start, stop in zip(starts, stops, strict=True)])
    step_pair_sets = [(np.stack([earlier, later]), True)]  # Each has its steps (2, pair), and whether they differ.
    if lag_range[0] < 0:
        step_pair_sets.append((np.stack([order, order]), False))
    batch_size = max(_BATCH_VALUES // forest.samples.size, 1)
    sums = np.zeros((max(len(bins.headings), 1), bins.lower.size, 5))
    for step_pairs, both_ways in step_pair_sets:
        for start in range(0, step_pairs.shape[1], batch_size):
            steps = step_pairs[:, start : start + batch_size].ravel()
            count = steps.size // 2
            layers = pad_layers(values[steps][:, forest.samples])
            layer_times = times[steps, :1] + 0 * layers
            channels = np.array([[0, count, count], [count, 0, count]][: 1 + both_ways])
            sums += _sum_with_time_lags(forest, bins, PairValues(layers, channels, statistic), layer_times)
            if both_ways and bins.lower[0] < 0:  # The tree pairs no place with itself, so those pairs are added here.
                differences, time_lags = (
                    np.abs(array[:count] - array[count:])[:, :-WIDTH] for array in (layers, layer_times)
                )
                sums[0, 0, 0] += np.isfinite(differences).sum()
                sums[0, 0, 3] += np.nansum(differences ** _POWERS[statistic])
                sums[0, 0, 4] += np.nansum(time_lags)
    return sums
