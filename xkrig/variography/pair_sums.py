"""Sum over the pairs of samples in each lag bin, one block of slices at a time.

An even grid is summed by FFT. Other sites are summed with a k-d tree, and are thinned if they have too many pairs.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import dask
import numpy as np
from scipy.spatial.distance import pdist

from xkrig.data.inputs.arrays import SampleArrays, check_numbers, to_sample_arrays
from xkrig.data.inputs.samples import Samples
from xkrig.geometry.sites import Sites, make_sites
from xkrig.geometry.trends import orthonormal_drift
from xkrig.kernels.blas import one_thread
from xkrig.kernels.grid_pairs import sum_grid_pairs
from xkrig.kernels.lanes import WIDTH
from xkrig.kernels.pairs import DIFFERENCES, PRODUCT, Bins, PairValues, sum_pairs
from xkrig.kernels.tree import Forest, build_forest
from xkrig.seeds import SEED
from xkrig.variography.bins import Binning

MAX_PAIRS = 2e9  # Up to so many pairs, over all slices, every pair is used. Beyond it, the sites are thinned.
_SAMPLED_PAIRS = 1e8  # The pairs that each group of lags then uses, over all slices.
_MIN_PAIRS_PER_SLICE = 2e6  # However many slices there are, each may use so many pairs.
_PAIRS_PER_TASK = 1e7  # More pairs than this are split among several tasks.
_MAX_TASKS = 16  # The greatest number of such tasks, for one block of slices and one group of lags.


@dataclasses.dataclass(frozen=True)
class PairRequest:
    """Which sums over pairs to compute."""

    couples: tuple[tuple[int, int], ...]  # the indices of the two variables in each sum
    statistic: int = DIFFERENCES  # one of the statistics of `kernels/pairs.py`
    pool: bool = True  # whether all slices are added together
    # Any function from the values (variable, slice, site) to the derived variables that `couples` indexes.
    derive: Callable[[np.ndarray], np.ndarray] | None = None


def power_layers(levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Three derived variables for each of `values` (variable, slice, site): less its level, to the powers 0, 1, 2."""
    values = values - levels[:, None, None]
    return np.stack([values * 0 + 1, values, values**2], axis=1).reshape(-1, *values.shape[1:])


def power_couples(powers: Iterable[tuple[int, int]], couples: Iterable[Any]) -> tuple[tuple[int, int], ...]:
    """The indices among the `power_layers` for each (tail, head) pair of `powers`, and each couple of variables."""
    return tuple(
        (3 * first + tail_power, 3 * second + head_power)
        for (tail_power, head_power), (first, second) in itertools.product(powers, couples)
    )


def drift_residuals(sites: Sites, arrays: SampleArrays, degree: int, *, center: bool) -> np.ndarray:
    """The values (variable, slice, site) less each slice's least-squares drift, with NaN where they are unusable.

    Without a drift, `center` subtracts each slice's midrange, which keeps sums of squares precise.
    """
    values = np.where(arrays.usable(sites), arrays.values, np.nan)
    if degree or len(arrays.covariates):
        for variable, slice_index in np.ndindex(values.shape[:2]):
            row = values[variable, slice_index]
            if (present := np.flatnonzero(~np.isnan(row))).size:
                covariates = arrays.one_slice(slice_index).covariates[:, 0, present]
                basis = orthonormal_drift(sites, degree, present, covariates)
                shifted = row[present] - row[present[0]]
                residuals = shifted - basis @ (basis.T @ shifted)
                exceeds_round_off = np.abs(residuals).max() > 1e-12 * np.abs(shifted).max()
                row[present] = residuals * exceeds_round_off
    elif center:
        values -= (np.fmin.reduce(values, axis=2, keepdims=True) + np.fmax.reduce(values, axis=2, keepdims=True)) / 2
    return values


def _slice_blocks(samples: Samples) -> Iterator[tuple[np.ndarray, list[list[Any]]]]:
    """For each block of slices: their flat indices, and the arrays of their values, noise and covariates."""
    slice_indices = np.arange(samples.slice_count).reshape(samples.values[0].shape[: len(samples.carried_dims)])
    chunks = samples.slice_chunks(samples.slice_count)
    spans = [
        [slice(*span) for span in itertools.pairwise(np.cumsum((0, *chunks[dim])))] for dim in samples.carried_dims
    ]
    groups = (samples.values, samples.noise, samples.covariates)
    for block in itertools.product(*spans):
        indexers = dict(zip(samples.carried_dims, block, strict=True))
        data = [[variable.isel(indexers, missing_dims="ignore").data for variable in group] for group in groups]
        yield slice_indices[block].ravel(), data


def _block_residuals(
    sites: Sites, names: list[str], degree: int, center: bool, data: list[list[np.ndarray]]
) -> np.ndarray:
    """Check the `data` of one of the `_slice_blocks`, and return its `drift_residuals`."""
    arrays = to_sample_arrays(sites.points.shape[1], *data)
    check_numbers(arrays, names)
    with one_thread():
        return drift_residuals(sites, arrays, degree, center=center)


def lazy_residuals(samples: Samples, *, center: bool) -> list[tuple[np.ndarray, Any]]:
    """For each block of slices: their flat indices, and a dask task that gives their `drift_residuals`."""
    residuals = functools.partial(_block_residuals, names=samples.names, degree=samples.drift.degree, center=center)
    if samples.is_lazy:
        space = dask.delayed(samples.layout.space, traverse=False)
        sites = dask.delayed(make_sites)(space, *(axis.data for axis in samples.coordinates))
    else:
        sites = dask.delayed(samples.sites, traverse=False)
    return [(indices, dask.delayed(residuals)(sites, data=data)) for indices, data in _slice_blocks(samples)]


def compute_tasks(samples: Samples, tasks: list[Any], *, is_small: bool = False) -> tuple[Any, ...]:
    """Compute dask tasks on the samples. If `is_small`, the work is too little to be worth threads.

    Samples in memory stay in this process, since sending them to workers would cost more than it saves.
    """
    options = {} if samples.is_lazy else {"scheduler": "synchronous" if is_small else "threads"}
    return dask.compute(*tasks, **options)


def _layers_and_channels(request: PairRequest, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A block's values (variable, slice, site) as the layers (layer, site) and the channels of `PairValues`."""
    values = values if request.derive is None else request.derive(values)
    slice_count = values.shape[1]
    pooled = slice_count if request.pool else 1
    channels = [
        (first * slice_count + start, second * slice_count + start, pooled)
        for first, second in request.couples
        for start in range(0, slice_count, pooled)
    ]
    return values.reshape(-1, values.shape[2]), np.array(channels, np.int64)


def _sum_by_fft(
    request: PairRequest, shape: tuple[int, ...], steps: tuple[float, ...], bins: Bins, values: np.ndarray
) -> np.ndarray:
    """The sums (channel, direction, lag, 4) of one block of slices, on an even grid with this shape and these steps."""
    layers, channels = _layers_and_channels(request, values)
    return sum_grid_pairs(layers.reshape(-1, *shape), channels, request.statistic, steps, bins)


def _sum_by_tree(request: PairRequest, bins: Bins, leaf_share: slice, forest: Forest, values: np.ndarray) -> np.ndarray:
    """The sums (channel, direction, lag, 4) of one block of slices, over the pairs whose tails are in some leaves."""
    layers, channels = _layers_and_channels(request, values[..., forest.samples])
    leaves = tree_leaves(forest)[leaf_share].copy()
    return sum_pairs(forest, leaves, bins, PairValues(pad_layers(layers), channels, request.statistic))


def tree_leaves(forest: Forest) -> np.ndarray:
    """The indices of the nodes that have no children."""
    return np.flatnonzero(forest.nodes[:, 2] == 0)


def pad_layers(layers: np.ndarray) -> np.ndarray:
    """Layers (layer, entry) as the kernel needs them: contiguous, and each followed by one SIMD vector of zeros."""
    padded = np.zeros((len(layers), layers.shape[1] + WIDTH))
    padded[:, :-WIDTH] = layers
    return padded


def plan_thinning(points: np.ndarray, bins: Bins, layer_count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each lag bin: the share of the sites to use, and about how many pairs all sites have up to its upper edge.

    Thinning at random samples every pair alike. Short lags have few pairs, so they keep more sites.
    """
    site_count = points.shape[1]
    if site_count**2 / 2 * layer_count <= _PAIRS_PER_TASK:
        return np.ones(bins.upper.size), np.zeros(bins.upper.size)
    pilot_size = min(site_count, 500 if site_count < 50_000 else 3000)
    distances = pdist(points[:, np.random.default_rng(SEED).choice(site_count, pilot_size, replace=False)].T)
    pair_counts = np.searchsorted(np.sort(distances), bins.upper) / distances.size * site_count**2 / 2
    if pair_counts[-1] <= max(MAX_PAIRS / layer_count, _MIN_PAIRS_PER_SLICE):
        return np.ones(pair_counts.size), pair_counts
    budget = max(_SAMPLED_PAIRS / layer_count, _MIN_PAIRS_PER_SLICE)
    return 0.5 ** np.round(np.log2(np.maximum(pair_counts / budget, 1)) / 2), pair_counts


def thinned_forest(points: np.ndarray, site_order: np.ndarray, share: float) -> Forest:
    """A k-d tree of the first `share` of the sites in `site_order`."""
    return build_forest(points, [site_order[: max(round(share * site_order.size), 1)]])


def select_lags(bins: Bins, lags: np.ndarray) -> Bins:
    """The bins with only those `lags` for which a mask is true."""
    return bins._replace(lower=bins.lower[lags], upper=bins.upper[lags])


def sum_sample_pairs(
    samples: Samples, binning: Binning, request: PairRequest, occupied: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Bins]:
    """Sum over the pairs of samples in each bin. `occupied` lists the sites that may have values.

    Returns the sums (couple, slice or 1, direction, lag, 4), the share of each lag's pairs that they cover, and the
    kernel's bins. The four sums are of 1, of the distance past the bin's lower edge, of its square, and of the
    statistic.
    """
    sites = samples.sites
    steps = samples.grid_spacing
    bins = binning.for_kernels(sites.space, sites.tolerance, one_sided=request.statistic == PRODUCT)
    blocks = lazy_residuals(samples, center=request.statistic != PRODUCT and steps is not None)
    # Each job runs on every block: a mask of the lags that it sums, its function, and that function's lazy arguments.
    jobs: list[tuple[np.ndarray, Callable[..., np.ndarray], tuple[Any, ...]]] = []
    work = float(samples.values[0].size)
    if steps is not None and request.statistic in (DIFFERENCES, PRODUCT):
        site_shares = np.ones(bins.upper.size)
        shape = samples.values[0].shape[len(samples.carried_dims) :]
        jobs.append((site_shares > 0, functools.partial(_sum_by_fft, request, shape, steps, bins), ()))
    else:
        layer_count = samples.slice_count * len(request.couples)
        site_shares, pair_counts = plan_thinning(sites.points[:, occupied], bins, layer_count)
        site_order = np.random.default_rng(SEED).permutation(occupied) if site_shares.min() < 1 else occupied
        for share in np.unique(site_shares):
            lags = site_shares == share
            forest = dask.delayed(thinned_forest(sites.points, site_order, share), traverse=False)
            group_bins = select_lags(bins, lags)
            group_work = pair_counts[lags][-1] * share**2 * layer_count
            work += group_work
            task_count = 2 ** int(np.log2(np.clip(group_work / len(blocks) / _PAIRS_PER_TASK, 1, _MAX_TASKS)))
            jobs += [
                (lags, functools.partial(_sum_by_tree, request, group_bins, slice(first, None, task_count)), (forest,))
                for first in range(task_count)
            ]

    tasks, destinations = [], []
    for (slice_indices, values), (lags, function, arguments) in itertools.product(blocks, jobs):
        tasks.append(dask.delayed(function)(*arguments, values))
        destinations.append(([0] if request.pool else slice_indices, lags))
    slice_count = 1 if request.pool else samples.slice_count
    sums = np.zeros((len(request.couples), slice_count, max(len(bins.headings), 1), site_shares.size, 4))
    for (slices, lags), task_sums in zip(destinations, compute_tasks(samples, tasks, is_small=work < 1e6), strict=True):
        on_all_lags = np.zeros((len(sums), len(slices), *sums.shape[2:]))
        on_all_lags[:, :, :, lags] = task_sums.reshape(*on_all_lags.shape[:3], -1, 4)
        sums[:, slices] += on_all_lags
    return sums, site_shares**2, bins
