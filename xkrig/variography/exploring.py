"""The variogram cloud and the variogram map."""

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
from xkrig.variography.bins import Binning, default_lag, read_edges
from xkrig.variography.labels import described, length_attributes
from xkrig.variography.pair_sums import lazy_values, run

_MAP_PAIRS, _MAP_VALUES = 4_000_000, 400_000_000  # pairs, and pairs times slices
_MOST_MAP_BINS = 2001


def _read(da: xr.DataArray, drift: DriftLike | None) -> Samples:
    if not isinstance(da, xr.DataArray):
        raise KrigError("The cloud and the map are of one variable. Select it from the Dataset first.")
    return read_samples(da, drift=drift)


def _some_pairs(samples: Samples, reach: float, most: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The two ends of the pairs within `reach`, of a seeded share of the sites if there are over `most`."""
    sites = np.random.default_rng(SEED).permutation(samples.occupied_sites())
    size = min(sites.size, max(int(np.sqrt(2 * most)), 2))
    while True:
        tree = KDTree(samples.sites.points[:, sites[:size]].T)
        found = (tree.count_neighbors(tree, reach) - size) / 2
        grown = min(int(size * min(np.sqrt(most / max(found, 1)), 8)), sites.size)
        if grown < 1.1 * size and (grown < sites.size or size == sites.size):
            break
        size = grown
    ends = np.sort(sites[tree.query_pairs(reach, output_type="ndarray")], axis=1)
    tails, heads = ends[np.lexsort(ends.T[::-1])].T
    return tails, heads, (size / sites.size) ** 2


def _level_lags(sites: Sites, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Lags (3, pair) as east, north and up; on the globe, at each pair's midpoint."""
    lags = sites.points[:, heads] - sites.points[:, tails]
    if not sites.space.geographic:
        return lags
    level = np.einsum("ijn,jn->in", sites.space.local_frames(sites.points[:, heads] + sites.points[:, tails]), lags[:3])
    return np.vstack([level[:2], lags[-1] * sites.space.has_vertical])


def _differences(tails: np.ndarray, heads: np.ndarray, values: np.ndarray) -> np.ndarray:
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
    With `bins`, a count or edges, each pair also has the centre of its bin as `lag`: his binned cloud.
    Past `max_pairs` the pairs are a seeded sample, and the attribute `sampled` is 1. The other arguments
    are those of `variogram`; a pair in any of the directions counts.

    Examples:
        >>> import xarray as xr, xkrig
        >>> z = xr.DataArray([0.0, 1.0, 3.0, 6.0], {"x": [0.0, 1.0, 2.0, 3.0]}, name="z")
        >>> z.krig.variogram_cloud(max_lag=1).gamma.values
        array([0.5, 2. , 4.5])
    """
    samples, most = _read(da, drift), check_count("max_pairs", max_pairs)
    sites = samples.sites
    limits.require_memory(
        200 * min(most, samples.site_count**2 * samples.slice_count / 2),
        f"A cloud of {most:,} pairs",
        "Lower max_pairs.",
    )
    reach = sites.extent if max_lag is None and sites.extent and not np.iterable(bins) else max_lag
    binning = Binning.of(sites, 1 if bins is None else bins, reach, None, directions, tolerance, bandwidth)
    edges = binning.for_kernels(None, sites.tolerance)
    tails, heads, share = _some_pairs(samples, edges.upper[-1], max(4 * most / samples.slice_count, 100))
    lags = _level_lags(sites, tails, heads)
    distances = np.linalg.norm(sites.points[:, heads] - sites.points[:, tails], axis=0)
    kept = in_cones(lags, edges).any(axis=0) & (distances > edges.lower[0])
    tails, heads, lags, distances = tails[kept], heads[kept], lags[:, kept], distances[kept]
    blocks = lazy_values(samples, centre=False)
    differences = np.empty((samples.slice_count, tails.size))
    for (numbers, _), found in zip(
        blocks, run(samples, [dask.delayed(_differences)(tails, heads, values) for _, values in blocks]), strict=True
    ):
        differences[numbers] = found
    known = np.flatnonzero(~np.isnan(differences))
    if known.size > most:
        share, known = (
            share * most / known.size,
            np.sort(np.random.default_rng(SEED).choice(known, most, replace=False)),
        )
    slices, pairs = np.divmod(known, max(tails.size, 1))
    change, source = differences.ravel()[known], samples.fields[0].attrs
    centres = ((binning.lower + binning.upper) / 2)[np.searchsorted(edges.upper[:-1], distances[pairs])]
    binned = {} if bins is None else {"lag": ("pair", centres, length_attributes(samples, "centre of the bin"))}
    return xr.Dataset(
        {
            "gamma": ("pair", change**2 / 2, variance_attributes(source, "half the squared difference")),
            "root_difference": (
                "pair",
                np.sqrt(np.abs(change)),
                {"long_name": "square root of the absolute difference"},
            ),
            "distance": ("pair", distances[pairs], length_attributes(samples, "distance")),
            "azimuth": (
                "pair",
                np.degrees(np.arctan2(lags[0], lags[1]))[pairs] % 180,
                {"long_name": "azimuth", "units": "degrees"},
            ),
        },
        coords={"tail": ("pair", tails[pairs]), "head": ("pair", heads[pairs]), "slice": ("pair", slices), **binned},
        attrs=described(samples)
        | {"xkrig_kind": "cloud", "sampled": int(share < 1), "sampled_share": share, "sampling_seed": SEED},
    )


def _sums_by_pair(tails: np.ndarray, heads: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.zeros((2, tails.size))
    for layer in values[0]:
        squares = (layer[heads] - layer[tails]) ** 2
        sums += ~np.isnan(squares), np.nan_to_num(squares)
    return sums


def _sums_by_shift(shape: tuple[int, ...], reach: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    channel = np.array([0, 0, values.shape[1]])
    sums = np.reshape(shift_sums(values.reshape(-1, *shape), channel, DIFFERENCES, reach), (2, -1))
    return sums[:, : sums.shape[1] // 2].clip(0)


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
    samples = Subsample(_read(da, drift)).for_variograms
    sites, steps = samples.sites, samples.grid_spacing
    if sites.space.axes != 2 or sites.space.section:
        found = "a section" if sites.space.section else f"{sites.space.axes}-D"
        raise KrigError(
            f"A variogram map needs 2-D data, and these are {found}. Use .krig.variogram(), or select one level."
        )
    lag, shape = default_lag(sites, max_lag), samples.values[0].shape[-2:]
    if bins is None and steps is not None:
        cells = [int(min(lag / abs(step) + 1e-9, size - 1)) for step, size in zip(steps, shape, strict=True)]
        edges = [abs(step) * (np.arange(-half, half + 2) - 0.5) for step, half in zip(steps, cells, strict=True)]
    else:
        half = 10 if bins is None else 1 if np.iterable(bins) else check_count("bins", bins)
        outer = lag * (1 + 0.5 / half)
        edges = [read_edges(bins if np.iterable(bins) else 2 * half + 1, outer, -outer)] * 2
        if edges[0].size > _MOST_MAP_BINS + 1:
            raise KrigError(
                f"bins asks for {edges[0].size - 1:,} bins along each axis, and the limit is {_MOST_MAP_BINS:,}. "
                "Use fewer."
            )
    farthest, share = [np.abs(axis).max() for axis in edges], 1.0
    if steps is not None:
        reach = tuple(
            int(min(far / abs(step), size - 1)) for far, step, size in zip(farthest, steps, shape, strict=True)
        )
        lags, reduce = (shift_lags(steps, reach), dask.delayed(lambda values: _sums_by_shift(shape, reach, values)))
        lags = lags[:, : lags.shape[1] // 2]
        tasks = [reduce(values) for _, values in lazy_values(samples, centre=True)]
    else:
        tails, heads, share = _some_pairs(
            samples, float(np.hypot(*farthest)), min(_MAP_PAIRS, max(_MAP_VALUES / samples.slice_count, 1e5))
        )
        apart = sites.duplicate_labels[tails] != sites.duplicate_labels[heads]
        lags, ends = (
            _level_lags(sites, tails[apart], heads[apart]),
            dask.delayed((tails[apart], heads[apart]), nout=2),
        )
        tasks = [dask.delayed(_sums_by_pair)(*ends, values) for _, values in lazy_values(samples, centre=False)]
    while len(tasks) > 1:
        tasks = [dask.delayed(sum)(tasks[start : start + 4]) for start in range(0, len(tasks), 4)]
    (sums,) = run(samples, tasks)

    share *= samples.sampled_fraction**2
    # A lag on an edge goes to the bin nearer the centre, so that a lag and its opposite mirror each other.
    inward = lags[1::-1] * (1 - 1e-9)
    pairs, squares = (
        sum(np.histogramdd(sign * inward.T, edges, weights=weights)[0] for sign in (1, -1)) for weights in sums
    )
    centre = np.outer(*((axis[:-1] < 0) & (axis[1:] > 0) for axis in edges))
    with np.errstate(invalid="ignore"):
        gamma = squares / pairs / 2
    axes = {
        name: (name, (axis[1:] + axis[:-1]) / 2, length_attributes(samples, f"lag {way}"))
        for name, way, axis in zip(("lag_y", "lag_x"), ("northward", "eastward"), edges, strict=True)
    }
    return xr.Dataset(
        {
            "gamma": (tuple(axes), gamma, variance_attributes(samples.fields[0].attrs, "semivariance")),
            "pairs": (
                tuple(axes),
                np.rint(pairs / (1 + centre)).astype(np.int64),
                {"long_name": "number of pairs", "units": "1"},
            ),
        },
        coords=axes,
        attrs=described(samples)
        | {"xkrig_kind": "map", "sampled": int(share < 1), "sampled_share": share, "sampling_seed": SEED},
    )
