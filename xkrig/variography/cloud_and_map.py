"""The variogram cloud and the variogram map."""

import functools
from typing import Any

import dask
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from xkrig import limits
from xkrig.aliases import DriftLike
from xkrig.data.inputs.samples import Samples, read_samples
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.subsample import Subsample
from xkrig.data.outputs.fields import variance_attributes
from xkrig.errors import KrigError, check_count
from xkrig.geometry.sites import Sites
from xkrig.kernels.grid_pairs import in_cones, shift_lags, shift_sums
from xkrig.kernels.pairs import DIFFERENCES
from xkrig.seeds import SEED
from xkrig.status import with_status
from xkrig.variography.bins import Binning, parse_edges, resolve_max_lag
from xkrig.variography.labels import length_attributes, result_attributes
from xkrig.variography.pair_sums import compute_tasks, lazy_residuals

_MAX_MAP_PAIRS = 4_000_000  # A map of scattered samples with more pairs uses a sample of them.
_MAX_MAP_DIFFERENCES = 400_000_000  # A map also samples its pairs if their number times that of the slices is more.
_MAX_MAP_BINS = 2001  # The greatest number of bins along each axis of a map.


def _read_one_variable(da: xr.DataArray, drift: DriftLike | None) -> Samples:
    if not isinstance(da, xr.DataArray):
        raise KrigError("The cloud and the map are of one variable. Select it from the Dataset first.")
    return read_samples(da, drift=drift)


def _sample_pairs(samples: Samples, max_lag: float, max_pairs: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The tail and head sites of the pairs within `max_lag`, and the share of all such pairs that these are.

    If there are more than about `max_pairs`, the pairs are those of a seeded random subset of the sites.
    """
    sites = np.random.default_rng(SEED).permutation(samples.occupied_sites())
    size = min(sites.size, max(int(np.sqrt(2 * max_pairs)), 2))
    while True:  # Grow the subset until it has about enough pairs, or holds all the sites.
        tree = KDTree(samples.sites.points[:, sites[:size]].T)
        pair_count = (tree.count_neighbors(tree, max_lag) - size) / 2
        next_size = min(int(size * min(np.sqrt(max_pairs / max(pair_count, 1)), 8)), sites.size)
        if next_size < 1.1 * size and (next_size < sites.size or size == sites.size):
            break
        size = next_size
    pairs = np.sort(sites[tree.query_pairs(max_lag, output_type="ndarray")], axis=1)
    tails, heads = pairs[np.lexsort(pairs.T[::-1])].T
    return tails, heads, (size / sites.size) ** 2


def _local_lags(sites: Sites, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """The lag vectors (3, pair) as east, north and up. On the globe, those are taken at each pair's midpoint."""
    tail_points, head_points = sites.points[:, tails], sites.points[:, heads]
    lags = head_points - tail_points
    if not sites.space.geographic:
        return lags
    local = np.einsum("ijn,jn->in", sites.space.local_frames(head_points + tail_points), lags[:3])
    return np.vstack([local[:2], lags[-1] * sites.space.has_vertical])


def _sampled_result_attributes(samples: Samples, kind: str, sampled_share: float) -> dict[str, Any]:
    """The attributes of a cloud or a map that was computed from this share of all pairs."""
    return result_attributes(samples) | {
        "xkrig_kind": kind,
        "sampled": int(sampled_share < 1),
        "sampled_share": sampled_share,
        "sampling_seed": SEED,
    }


def _differences(tails: np.ndarray, heads: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The differences (slice, pair) of head less tail, from the values (1, slice, site) of one variable."""
    return values[0][:, heads] - values[0][:, tails]


@with_status
@records_sources
def variogram_cloud(
    da: xr.DataArray,
    *,
    bins: int | ArrayLike | None = None,
    max_lag: float | None = None,
    directions: ArrayLike | None = None,
    tolerance: float = 22.5,
    bandwidth: float | None = None,
    drift: DriftLike | None = None,
    max_pairs: int = 100_000,
) -> xr.Dataset:
    """Every pair's `distance`, `azimuth`, `gamma` (half its squared difference) and `root_difference`.

    It is the variogram before binning, in which single outliers show. See Al-Abdalla.

    `tail` and `head` number the pair's samples, and `slice` its slice. By default all distances count.
    With `bins`, a count or edges, each pair also has the centre of its bin as `lag`: Al-Abdalla's binned cloud.
    Past `max_pairs` the pairs are a seeded sample, and the attribute `sampled` is 1. The other arguments
    are those of `variogram`; a pair in any of the directions counts.

    Examples:
        >>> import xarray as xr, xkrig
        >>> z = xr.DataArray([0.0, 1.0, 3.0, 6.0], {"x": [0.0, 1.0, 2.0, 3.0]}, name="z")
        >>> z.krig.variogram_cloud(max_lag=1).gamma.values
        array([0.5, 2. , 4.5])
    """
    samples = _read_one_variable(da, drift)
    max_pairs = check_count("max_pairs", max_pairs)
    sites = samples.sites
    limits.require_memory(
        200 * min(max_pairs, samples.site_count**2 * samples.slice_count / 2),
        f"A cloud of {max_pairs:,} pairs",
        "Lower max_pairs.",
    )
    if max_lag is None and sites.extent and not np.iterable(bins):
        max_lag = sites.extent
    binning = Binning.from_arguments(
        sites, 1 if bins is None else bins, max_lag, None, directions, tolerance, bandwidth
    )
    kernel_bins = binning.for_kernels(None, sites.tolerance)
    tails, heads, sampled_share = _sample_pairs(
        samples, kernel_bins.upper[-1], max(4 * max_pairs / samples.slice_count, 100)
    )
    lags = _local_lags(sites, tails, heads)
    distances = np.linalg.norm(sites.points[:, heads] - sites.points[:, tails], axis=0)
    in_bins = in_cones(lags, kernel_bins).any(axis=0) & (distances > kernel_bins.lower[0])
    tails, heads, lags, distances = tails[in_bins], heads[in_bins], lags[:, in_bins], distances[in_bins]
    blocks = lazy_residuals(samples, center=False)
    differences = np.empty((samples.slice_count, tails.size))
    tasks = [dask.delayed(_differences)(tails, heads, values) for _, values in blocks]
    for (slice_indices, _), block_differences in zip(blocks, compute_tasks(samples, tasks), strict=True):
        differences[slice_indices] = block_differences
    present = np.flatnonzero(~np.isnan(differences))
    if present.size > max_pairs:
        sampled_share = sampled_share * max_pairs / present.size
        present = np.sort(np.random.default_rng(SEED).choice(present, max_pairs, replace=False))
    slices, pairs = np.divmod(present, max(tails.size, 1))
    differences = differences.ravel()[present]
    distances = distances[pairs]
    azimuths = np.degrees(np.arctan2(lags[0], lags[1]))[pairs] % 180
    gamma_attributes = variance_attributes(samples.fields[0].attrs, "half the squared difference")
    root_attributes = {"long_name": "square root of the absolute difference"}
    coords: dict[str, Any] = {"tail": ("pair", tails[pairs]), "head": ("pair", heads[pairs]), "slice": ("pair", slices)}
    if bins is not None:
        centers = binning.centers[np.searchsorted(kernel_bins.upper[:-1], distances)]
        coords["lag"] = "pair", centers, length_attributes(samples, "centre of the bin")
    return xr.Dataset(
        {
            "gamma": ("pair", differences**2 / 2, gamma_attributes),
            "root_difference": ("pair", np.sqrt(np.abs(differences)), root_attributes),
            "distance": ("pair", distances, length_attributes(samples, "distance")),
            "azimuth": ("pair", azimuths, {"long_name": "azimuth", "units": "degrees"}),
        },
        coords=coords,
        attrs=_sampled_result_attributes(samples, "cloud", sampled_share),
    )


def _sums_by_pair(tails: np.ndarray, heads: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each pair of sites, the number of slices that have both values, and the sum of their squared differences."""
    sums = np.zeros((2, tails.size))
    for slice_values in values[0]:
        squares = (slice_values[heads] - slice_values[tails]) ** 2
        sums += ~np.isnan(squares), np.nan_to_num(squares)
    return sums


def _sums_by_shift(shape: tuple[int, ...], max_shifts: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    """For each shift of a grid, the number of pairs and the sum of their squared differences, over all slices.

    Only the first half of the shifts is returned, since the others are their opposites.
    """
    channel = np.array([0, 0, values.shape[1]])
    sums = np.reshape(shift_sums(values.reshape(-1, *shape), channel, DIFFERENCES, max_shifts), (2, -1))
    return sums[:, : sums.shape[1] // 2].clip(0)


def _shift_edges(step: float, size: int, max_lag: float) -> np.ndarray:
    """The edges of one bin for each shift by whole cells, along a grid's axis with this `step` and `size`."""
    max_shift = int(min(max_lag / abs(step) + 1e-9, size - 1))
    return abs(step) * (np.arange(-max_shift, max_shift + 2) - 0.5)


def _parse_map_edges(bins: Any, max_lag: float) -> np.ndarray:
    """The edges along both axes of a map: as listed, or of so many bins on each side of the central one."""
    if np.iterable(bins):
        edges = parse_edges(bins, max_lag)
    else:
        count = check_count("bins", bins)
        outer_edge = max_lag * (1 + 0.5 / count)
        edges = parse_edges(2 * count + 1, outer_edge, -outer_edge)
    if edges.size > _MAX_MAP_BINS + 1:
        raise KrigError(
            f"bins asks for {edges.size - 1:,} bins along each axis, and the limit is {_MAX_MAP_BINS:,}. Use fewer."
        )
    return edges


@with_status
@records_sources
def variogram_map(
    da: xr.DataArray,
    bins: int | ArrayLike | None = None,
    *,
    max_lag: float | None = None,
    drift: DriftLike | None = None,
) -> xr.Dataset:
    """The variogram by lag vector: `gamma` and `pairs` on (lag_y, lag_x), symmetric about the centre.

    Its low ridge shows the direction of the longest range, as Al-Abdalla's variogram surface does.

    Args:
        da: The samples, in 2-D. Slices are pooled.
        bins: The number of bins on each side of the central one, or edges for both axes. By default an
            even planar raster has one for each shift by whole cells, and other data have 10.
        max_lag: The centre of the outermost bin. By default, as in `variogram`.
        drift: As in `variogram`.

    Examples:
        >>> import numpy as np, xarray as xr, xkrig
        >>> z = xr.DataArray(np.tile(np.arange(4.0), (4, 1)), {"y": np.arange(4.0), "x": np.arange(4.0)})
        >>> gamma = z.krig.variogram_map(max_lag=1).gamma.round(3)
        >>> float(gamma.sel(lag_y=0, lag_x=1)), float(gamma.sel(lag_y=1, lag_x=0))
        (0.5, 0.0)
    """
    samples = Subsample(_read_one_variable(da, drift)).for_variograms
    sites = samples.sites
    steps = samples.grid_spacing
    if sites.space.axes != 2 or sites.space.section:
        description = "a section" if sites.space.section else f"{sites.space.axes}-D"
        raise KrigError(
            f"A variogram map needs 2-D data, and these are {description}. Use .krig.variogram(), or select one level."
        )
    max_lag = resolve_max_lag(sites, max_lag)
    shape = samples.values[0].shape[-2:]
    if bins is None and steps is not None:
        edges = [_shift_edges(step, size, max_lag) for step, size in zip(steps, shape, strict=True)]
    else:
        edges = [_parse_map_edges(10 if bins is None else bins, max_lag)] * 2
    farthest = [np.abs(axis).max() for axis in edges]
    if steps is not None:
        max_shifts = tuple(
            int(min(lag / abs(step), size - 1)) for lag, step, size in zip(farthest, steps, shape, strict=True)
        )
        sampled_share = 1.0
        lags = shift_lags(steps, max_shifts)
        lags = lags[:, : lags.shape[1] // 2]
        sum_block = dask.delayed(functools.partial(_sums_by_shift, shape, max_shifts))
        tasks = [sum_block(values) for _, values in lazy_residuals(samples, center=True)]
    else:
        max_pairs = min(_MAX_MAP_PAIRS, max(_MAX_MAP_DIFFERENCES / samples.slice_count, 1e5))
        tails, heads, sampled_share = _sample_pairs(samples, float(np.hypot(*farthest)), max_pairs)
        is_distinct = sites.duplicate_labels[tails] != sites.duplicate_labels[heads]
        tails, heads = tails[is_distinct], heads[is_distinct]
        lags = _local_lags(sites, tails, heads)
        lazy_pairs = dask.delayed((tails, heads), nout=2)
        tasks = [
            dask.delayed(_sums_by_pair)(*lazy_pairs, values) for _, values in lazy_residuals(samples, center=False)
        ]
    while len(tasks) > 1:  # The blocks are added in a tree, so that few of their sums are in memory at once.
        tasks = [dask.delayed(sum)(tasks[start : start + 4]) for start in range(0, len(tasks), 4)]
    (sums,) = compute_tasks(samples, tasks)

    sampled_share *= samples.sampled_fraction**2
    # A lag on an edge goes to the bin nearer the centre, so that a lag and its opposite mirror each other.
    inward_lags = lags[1::-1] * (1 - 1e-9)
    pairs, squares = (
        sum(np.histogramdd(sign * inward_lags.T, edges, weights=weights)[0] for sign in (1, -1)) for weights in sums
    )
    # The central bin holds each of its pairs twice, once for each sign.
    is_central = np.outer(*((axis[:-1] < 0) & (axis[1:] > 0) for axis in edges))
    with np.errstate(invalid="ignore"):
        gamma = squares / pairs / 2
    coords = {
        name: (name, (axis[1:] + axis[:-1]) / 2, length_attributes(samples, f"lag {heading}"))
        for name, heading, axis in zip(("lag_y", "lag_x"), ("northward", "eastward"), edges, strict=True)
    }
    return xr.Dataset(
        {
            "gamma": (tuple(coords), gamma, variance_attributes(samples.fields[0].attrs, "semivariance")),
            "pairs": (
                tuple(coords),
                np.rint(pairs / (1 + is_central)).astype(np.int64),
                {"long_name": "number of pairs", "units": "1"},
            ),
        },
        coords=coords,
        attrs=_sampled_result_attributes(samples, "map", sampled_share),
    )
