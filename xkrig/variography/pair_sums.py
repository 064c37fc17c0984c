"""Reduce samples to sums over pairs, block by block: by FFT on even grids, else by tree, sampled if need be."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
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
from xkrig.kernels.tree import build_forest
from xkrig.seeds import SEED
from xkrig.variography.bins import Binning

# All pairs are used up to this many, over all slices. Beyond it each group of lags gets a share.
MOST_PAIRS, _SAMPLED_PAIRS, _FEWEST_IN_A_SLICE = 2e9, 1e8, 2e6
_PAIRS_IN_A_TASK, _MOST_TASKS = 1e7, 16


@dataclasses.dataclass(frozen=True)
class Request:
    """What to sum. `derive` turns values (variable, slice, site) into those that the `couples` number."""

    couples: tuple[tuple[int, int], ...]
    statistic: int = DIFFERENCES
    pool: bool = True
    derive: Callable[[np.ndarray], np.ndarray] | None = None


def powers(levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each variable less its level, as three layers: to the powers 0, 1 and 2."""
    values = values - levels[:, None, None]
    return np.stack([values * 0 + 1, values, values**2], axis=1).reshape(-1, *values.shape[1:])


def residuals(sites: Sites, arrays: SampleArrays, degree: int, centre: bool) -> np.ndarray:
    """The usable values less each slice's least-squares drift. To `centre` them keeps sums of squares precise."""
    values = np.where(arrays.usable(sites), arrays.values, np.nan)
    if degree or len(arrays.covariates):
        for variable, layer in np.ndindex(values.shape[:2]):
            if (known := np.flatnonzero(~np.isnan(values[variable, layer]))).size:
                basis = orthonormal_drift(sites, degree, known, arrays.one_slice(layer).covariates[:, 0, known])
                own = values[variable, layer, known] - values[variable, layer, known[0]]
                left = own - basis @ (basis.T @ own)
                values[variable, layer, known] = left * (np.abs(left).max() > 1e-12 * np.abs(own).max())
    elif centre:
        values -= (np.fmin.reduce(values, axis=2, keepdims=True) + np.fmax.reduce(values, axis=2, keepdims=True)) / 2
    return values


def _blocks(samples: Samples) -> Iterator[tuple[np.ndarray, list[list[Any]]]]:
    """Blocks of slices: their numbers, and their values, noise and covariates, lazy or not."""
    numbers = np.arange(samples.slice_count).reshape(samples.values[0].shape[: len(samples.carried_dims)])
    chunks = samples.slice_chunks(samples.slice_count)
    spans = [
        [slice(*span) for span in itertools.pairwise(np.cumsum((0, *chunks[dim])))] for dim in samples.carried_dims
    ]
    for block in itertools.product(*spans):
        picks = dict(zip(samples.carried_dims, block, strict=True))
        groups = (samples.values, samples.noise, samples.covariates)
        yield (numbers[block].ravel(), [[v.isel(picks, missing_dims="ignore").data for v in group] for group in groups])


def _block_values(
    sites: Sites, names: list[str], degree: int, centre: bool, data: list[list[np.ndarray]]
) -> np.ndarray:
    arrays = to_sample_arrays(sites.points.shape[1], *data)
    check_numbers(arrays, names)
    with one_thread():
        return residuals(sites, arrays, degree, centre)


def lazy_values(samples: Samples, centre: bool) -> list[tuple[np.ndarray, Any]]:
    """For each block of slices, their numbers and their `residuals` as a task."""
    read = functools.partial(_block_values, names=samples.names, degree=samples.drift.degree, centre=centre)
    if not samples.is_lazy:
        sites = dask.delayed(samples.sites, traverse=False)
    else:
        sites = dask.delayed(make_sites)(
            dask.delayed(samples.layout.space, traverse=False), *(axis.data for axis in samples.coordinates)
        )
    return [(numbers, dask.delayed(read)(sites, data=data)) for numbers, data in _blocks(samples)]


def run(samples: Samples, tasks: list[Any], *, small: bool = False) -> tuple[Any, ...]:
    """Compute tasks. Samples in memory stay in this process: shipping them would cost more than it saves."""
    local = {} if samples.is_lazy else {"scheduler": "synchronous" if small else "threads"}
    return dask.compute(*tasks, **local)


def _layered(request: Request, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = values if request.derive is None else request.derive(values)
    slices = values.shape[1]
    starts = [0] if request.pool else range(slices)
    channels = [
        (a * slices + s, b * slices + s, slices if request.pool else 1) for a, b in request.couples for s in starts
    ]
    return values.reshape(-1, values.shape[2]), np.array(channels, np.int64)


def _by_shifts(
    request: Request, shape: tuple[int, ...], steps: tuple[float, ...], bins: Bins, values: np.ndarray
) -> np.ndarray:
    layers, channels = _layered(request, values)
    return sum_grid_pairs(layers.reshape(-1, *shape), channels, request.statistic, steps, bins)


def _by_tree(request: Request, bins: Bins, part: slice, forest: Any, values: np.ndarray) -> np.ndarray:
    layers, channels = _layered(request, values[..., forest.samples])
    ordered = np.zeros((len(layers), layers.shape[1] + WIDTH))
    ordered[:, :-WIDTH] = layers
    leaves = np.flatnonzero(forest.nodes[:, 2] == 0)[part].copy()
    return sum_pairs(forest, leaves, bins, PairValues(ordered, channels, request.statistic))


def thinning(points: np.ndarray, bins: Bins, layers: int) -> tuple[np.ndarray, np.ndarray]:
    """The share of the sites that each bin uses, and the pairs that all sites have up to its edge.

    Thinning at random samples every pair alike. Short lags have few pairs, so they keep more sites.
    """
    size = points.shape[1]
    if size**2 / 2 * layers <= _PAIRS_IN_A_TASK:
        return np.ones(bins.upper.size), np.zeros(bins.upper.size)
    few = pdist(
        points[:, np.random.default_rng(SEED).choice(size, min(size, 500 if size < 50_000 else 3000), replace=False)].T
    )
    pairs = np.searchsorted(np.sort(few), bins.upper) / few.size * size**2 / 2
    if pairs[-1] <= max(MOST_PAIRS / layers, _FEWEST_IN_A_SLICE):
        return np.ones(pairs.size), pairs
    budget = max(_SAMPLED_PAIRS / layers, _FEWEST_IN_A_SLICE)
    return 0.5 ** np.round(np.log2(np.maximum(pairs / budget, 1)) / 2), pairs


def pair_sums(
    samples: Samples, binning: Binning, request: Request, occupied: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Bins]:
    """Sums (couple, slice or 1, direction, lag, 4), the share of each lag's pairs in them, and the bins used.

    `occupied` lists the sites that may have values.
    """
    sites, steps = samples.sites, samples.grid_spacing
    bins = binning.for_kernels(sites.space, sites.tolerance, request.statistic == PRODUCT)
    blocks = lazy_values(samples, centre=request.statistic != PRODUCT and steps is not None)
    jobs: list[tuple[np.ndarray, Callable[..., np.ndarray], tuple[Any, ...]]] = []  # lags, function, arguments
    shares, work = np.ones(bins.upper.size), float(samples.values[0].size)
    if steps is not None and request.statistic in (DIFFERENCES, PRODUCT):
        shape = samples.values[0].shape[len(samples.carried_dims) :]
        jobs.append((shares > 0, functools.partial(_by_shifts, request, shape, steps, bins), ()))
    else:
        layers = samples.slice_count * len(request.couples)
        shares, pairs = thinning(sites.points[:, occupied], bins, layers)
        order = np.random.default_rng(SEED).permutation(occupied) if shares.min() < 1 else occupied
        for share in np.unique(shares):
            lags = shares == share
            forest = dask.delayed(
                build_forest(sites.points, [order[: max(round(share * order.size), 1)]]), traverse=False
            )
            own = bins._replace(lower=bins.lower[lags], upper=bins.upper[lags])
            work += (load := pairs[lags][-1] * share**2 * layers)
            parts = 2 ** int(np.log2(np.clip(load / len(blocks) / _PAIRS_IN_A_TASK, 1, _MOST_TASKS)))
            jobs += [
                (lags, functools.partial(_by_tree, request, own, slice(part, None, parts)), (forest,))
                for part in range(parts)
            ]

    tasks = [
        (numbers, lags, dask.delayed(job)(*more, values)) for numbers, values in blocks for lags, job, more in jobs
    ]
    sums = np.zeros(
        (len(request.couples), 1 if request.pool else samples.slice_count, max(len(bins.headings), 1), shares.size, 4)
    )
    for (numbers, lags, _), found in zip(
        tasks, run(samples, [task[2] for task in tasks], small=work < 1e6), strict=True
    ):
        spread = np.zeros((len(sums), len(found) // len(sums), *sums.shape[2:]))
        spread[:, :, :, lags] = found.reshape(*spread.shape[:3], -1, 4)
        sums[:, [0] if request.pool else numbers] += spread
    return sums, shares**2, bins
