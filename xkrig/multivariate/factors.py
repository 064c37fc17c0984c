"""Minimum/maximum autocorrelation factors (MAF), from one generalised eigenproblem."""

import dataclasses
import functools
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import linalg

from xkrig.aliases import Direction, Labelled, PerPlace, Variables
from xkrig.data.cf.coordinates import normalize_coordinates
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.samples import Samples, read_samples
from xkrig.data.inputs.sources import records_sources
from xkrig.data.outputs.coordinates import set_grid_mapping
from xkrig.data.outputs.fields import inherited_attributes
from xkrig.errors import KrigError, check_number, warn
from xkrig.kernels.grid_pairs import in_cones, shift_lags
from xkrig.multivariate.transform import MafTransform, without_factors
from xkrig.status import with_status
from xkrig.variography.bins import Binning, parse_directions
from xkrig.variography.pair_sums import PairRequest, compute_tasks, sum_sample_pairs

_FEW_PAIRS = 30  # Fewer pairs than this at the lag bring a warning.
_COLLINEAR = 1e-10  # Variables are collinear if their correlation matrix has an eigenvalue below this.


@with_status
@records_sources
def maf(
    ds: xr.Dataset,
    variables: Variables | None = None,
    *,
    lag: float,
    lag_tolerance: float | None = None,
    direction: Direction | None = None,
    weights: PerPlace | None = None,
) -> xr.Dataset:
    """Add the factors `maf_1` to `maf_n`, most continuous first, and the transform that made them.

    The factors have variance 1, and are uncorrelated at lag 0 and at `lag`. Zacché da Silva and Costa's five steps
    are solved as one eigenproblem, `Gamma(lag) a = lambda Cov a`. Each factor has the sign that makes its strongest
    correlation with a variable positive. They are NaN wherever a variable is missing.

    Args:
        ds: Points or a raster. The slices of other dimensions are pooled.
        variables: By default, all that are numeric and spatial.
        lag: The distance at which autocorrelation is measured; in metres for longitude and latitude.
        lag_tolerance: Its half-width. By default a quarter of the lag, or half a raster's cell.
        direction: An azimuth, or (azimuth, dip), to use pairs within 22.5 degrees of.
        weights: Declustering weights for the means and the covariance: an array or a name.

    Examples:
        >>> import numpy as np, xarray as xr, xkrig
        >>> x = np.arange(100.0)
        >>> smooth, rough = np.sin(x / 9), np.cos(2 * x)
        >>> ds = xr.Dataset({"a": ("x", smooth + rough), "b": ("x", smooth - rough)}, {"x": x})
        >>> ds.krig.maf(lag=1).maf_autocorrelation.values.round(1)
        array([ 1. , -0.4])
    """
    ds = check_maf_input(normalize_coordinates(ds))
    samples = read_samples(ds, variables, inputs=[weights])
    transform, stored = fit_factors(samples, lag=lag, lag_tolerance=lag_tolerance, direction=direction, weights=weights)
    factors = {}
    for position, values in enumerate(transform.forward(_complete_cases(samples).values), 1):
        attributes = {"long_name": f"MAF factor {position}", "units": "1"}
        factors[f"maf_{position}"] = xr.Variable(samples.dims, values.data, attributes).transpose(
            *samples.fields[0].dims
        )
    result = ds.assign(factors).assign(stored.variables)
    set_grid_mapping(result, transform.factors)
    return result


def check_maf_input(ds: Labelled) -> xr.Dataset:
    """Check that the input of MAF is a Dataset, and return it without any earlier factors and their transform."""
    if not isinstance(ds, xr.Dataset):
        raise KrigError("MAF needs a Dataset with a variable for each band. Use da.to_dataset('band') first.")
    return without_factors(ds)


def fit_factors(
    samples: Samples,
    *,
    lag: float,
    lag_tolerance: float | None = None,
    direction: Direction | None = None,
    weights: PerPlace | None = None,
) -> tuple[MafTransform, xr.Dataset]:
    """Fit the MAF transform of the samples' variables, ignoring any drift.

    Returns the transform, and a Dataset of the variables that store it.
    """
    samples = dataclasses.replace(samples, covariates=(), drift=Drift())
    size = len(samples.values)
    lag = check_number("lag", lag, above=0)
    half_width = (
        _default_tolerance(samples, lag)
        if lag_tolerance is None
        else check_number("lag_tolerance", lag_tolerance, above=0)
    )
    if not samples.is_lazy:
        samples.check(samples.load())
    samples = _complete_cases(samples)
    complete = samples.values[0].notnull()
    sample_weights = complete * 1.0
    if weights is not None:
        sample_weights = (sample_weights * samples.align_argument(weights, "weights")).where(complete, 0)
    means, covariance = _moments(samples, sample_weights)

    directions = np.empty((0, 2)) if direction is None else parse_directions([direction], samples.layout.space)
    gamma, pairs = _variogram_matrix(
        samples, Binning(np.array([lag - half_width]), np.array([lag + half_width]), directions)
    )
    unit = samples.layout.space.unit
    span = f"{max(lag - half_width, 0):g} to {lag + half_width:g} {unit or ''}".strip()
    pair_report = f"{pairs:,} pair(s) of complete samples lie {span} apart"
    if pairs <= size:
        raise KrigError(f"Only {pair_report}, too few for {size} variables. Change lag, or raise lag_tolerance.")
    if pairs < _FEW_PAIRS:
        warn(f"Only {pair_report}, so the factors are uncertain. Raise lag_tolerance.")

    deviations = np.sqrt(np.diag(covariance))
    scale = np.outer(deviations, deviations)
    factor_gamma, loadings = linalg.eigh(gamma / scale, covariance / scale)
    correlations = (covariance / scale) @ loadings
    # Rounded, so that round-off cannot decide between two equally strong correlations.
    loadings *= np.sign(correlations[np.abs(correlations).round(9).argmax(axis=0), np.arange(size)])
    attributes = [
        inherited_attributes(field.attrs, name) for field, name in zip(samples.fields, samples.names, strict=True)
    ]
    transform = MafTransform(samples.names, means, loadings / deviations[:, None], attributes)
    settings = {"lag": lag, "lag_tolerance": half_width, "pairs": pairs}
    return transform, transform.to_dataset(
        1 - factor_gamma, settings | ({} if direction is None else {"direction": directions[0]})
    )


def _complete_cases(samples: Samples) -> Samples:
    """Return the samples with every variable set to NaN wherever any one is missing."""
    complete = functools.reduce(np.logical_and, (np.isfinite(values) for values in samples.values))
    return dataclasses.replace(samples, values=tuple(values.where(complete) for values in samples.values))


def _default_tolerance(samples: Samples, lag: float) -> float:
    """Return the default half-width of the lag: half a cell for a raster, and otherwise a quarter of the lag."""
    layout = samples.layout
    axes = (
        [np.ravel(axis.values).astype(float) for axis in layout.coordinates(samples.fields[0])[:2]]
        if layout.rectilinear
        else []
    )
    if len(axes) < 2 or min(axis.size for axis in axes) < 2:
        return lag / 4
    steps = [float(np.median(np.abs(np.diff(axis)))) for axis in axes]
    return float(np.radians(steps[1]) * 6_371_000 if layout.space.geographic else min(steps)) / 2


def _moments(samples: Samples, sample_weights: xr.Variable) -> tuple[np.ndarray, np.ndarray]:
    """Return the variables' weighted means and covariance matrix. With equal weights the divisor is n - 1.

    Variables that are too sparse, constant or collinear are refused.
    """
    names, weights = samples.names, sample_weights.transpose(*samples.dims).data
    sums = [(weights * values.fillna(0).data).sum() for values in samples.values]
    total, squares, min_weight, used, *sums = dask.compute(
        weights.sum(), (weights**2).sum(), weights.min(), (weights > 0).sum(), *sums
    )
    if not (np.isfinite(total) and min_weight >= 0):
        raise KrigError(
            "weights must be finite and at least 0 wherever all variables are known. Use .krig.decluster()."
        )
    if used <= len(names):
        raise KrigError(
            f"Only {used} sample(s) have all of {names}, too few for MAF. "
            "Leave out the sparse variables, or use .krig.cokrige()."
        )
    means = np.array(sums) / total
    centered = [(values - mean).fillna(0).data for values, mean in zip(samples.values, means, strict=True)]
    (products,) = dask.compute(
        [
            [(weights * a * b).sum() for b in centered[: row + 1]] + [0.0] * (len(names) - row - 1)
            for row, a in enumerate(centered)
        ]
    )
    covariance = (np.array(products) + np.tril(products, -1).T) / (total - squares / total)
    deviations = np.sqrt(np.diag(covariance))
    if constant := [
        name for name, is_constant in zip(names, deviations <= 1e-13 * np.abs(means), strict=True) if is_constant
    ]:
        raise KrigError(f"{constant} are constant, so they have no factor. Leave them out of variables=.")
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    if eigenvalues[0] < _COLLINEAR:
        collinear = [name for name, part in zip(names, eigenvectors[:, 0], strict=True) if abs(part) > 1e-4]
        raise KrigError(f"{collinear} are collinear: one is a linear mix of the others. Leave one out of variables=.")
    return means, covariance


def _variogram_matrix(samples: Samples, binning: Binning) -> tuple[np.ndarray, int]:
    """Return the matrix of direct and cross semivariances in the one lag bin, and the number of pairs."""
    size, steps = len(samples.values), samples.grid_spacing
    if steps is None:
        couples = tuple((a, b) for a in range(size) for b in range(a + 1))
        sums = sum_sample_pairs(samples, binning, PairRequest(couples), np.flatnonzero(samples.sites.has_coordinates))[
            0
        ][:, 0, 0, 0]
        products, pairs = np.zeros((size, size)), sums[0, 0]
        products[np.tril_indices(size)] = sums[:, 3]
        products += np.tril(products, -1).T
    else:  # On a regular grid, the bin holds a few shifts, and each pairs the grid with a shifted copy.
        shape = samples.values[0].shape[len(samples.carried_dims) :]
        bins = binning.for_kernels(None, 1e-9 * min(np.abs(steps)))
        max_shifts = tuple(
            int(min(bins.upper[0] / abs(step), length - 1)) for step, length in zip(steps, shape, strict=True)
        )
        lags = shift_lags(steps, max_shifts)
        lags = lags[:, : lags.shape[1] // 2]
        distances = np.linalg.norm(lags, axis=0)
        chosen = np.flatnonzero(in_cones(lags, bins)[0] & (distances > bins.lower[0]) & (distances <= bins.upper[0]))
        starts = np.transpose(np.unravel_index(chosen, [2 * cells + 1 for cells in max_shifts]))
        stack = da.stack(
            [values.data if values.chunks else da.from_array(values.data, 512, name=False) for values in samples.values]
        ).rechunk({0: -1})
        margins = dict(enumerate((0,) * (stack.ndim - len(max_shifts)) + max_shifts))
        blocks = da.overlap.overlap(stack, margins, boundary=np.nan).to_delayed().ravel()
        block_sums = compute_tasks(
            samples, [dask.delayed(_shifted_products)(block, max_shifts, starts) for block in blocks]
        )
        products, pairs = (np.sum(parts, axis=0) for parts in zip(*block_sums, strict=True))
    return products / (2 * max(pairs, 1)), int(pairs)


def _shifted_products(block: np.ndarray, max_shifts: tuple[int, ...], starts: np.ndarray) -> tuple[np.ndarray, int]:
    """Sum the products (variable, variable) of differences over the pairs whose tails are in a block; count those.

    The block has margins of `max_shifts` cells. Each of `starts` is the corner of the heads' window for one shift.
    """
    lengths = np.subtract(block.shape[-len(max_shifts) :], 2 * np.array(max_shifts))

    def window(start: Any) -> np.ndarray:
        index: Any = (..., *(slice(first, first + length) for first, length in zip(start, lengths, strict=True)))
        return block[index]

    products, pairs = np.zeros((len(block),) * 2), 0
    for start in starts:
        differences = (window(start) - window(max_shifts)).reshape(len(block), -1)
        differences = differences[:, ~np.isnan(differences[0])]
        products, pairs = products + np.einsum("an,bn->ab", differences, differences), pairs + differences.shape[1]
    return products, pairs
