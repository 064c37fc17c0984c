"""The evaluate step for regions: krige their quadrature points, and add up the estimates and their errors."""

import dataclasses
import itertools
import math
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from xkrig.errors import warn
from xkrig.geometry.space import Space
from xkrig.kernels.blas import one_thread
from xkrig.models.change_of_support import HermiteExpansion, exceedance_probability, extension_variances, white_variance
from xkrig.models.marginal import GAUSSIAN
from xkrig.models.predictive import Predictive
from xkrig.models.terms import Terms
from xkrig.prediction.apply.distribution import guard_latent
from xkrig.prediction.apply.evaluate import with_equal_covariates
from xkrig.prediction.apply.plan import Plan
from xkrig.prediction.apply.prepare import SolverSet, WindowSolvers
from xkrig.prediction.apply.windows import window_at
from xkrig.prediction.solvers import warn_of_flags
from xkrig.prediction.solvers.groups import SliceGroup
from xkrig.prediction.solvers.joint_errors import JointErrors, solve_with_joint_errors
from xkrig.prediction.solvers.method import Method
from xkrig.prediction.solvers.system import PlacedPoints

_MAX_TILE_POINTS = 2048  # the most points whose error covariance is held at once


@dataclasses.dataclass(frozen=True)
class Averaging:
    """What the averaging tasks need beyond the plan.

    A task's result has layers: the mean, the variance, each quantile and each probability of exceedance.
    """

    space: Space
    terms: Terms  # the model of the field that is averaged
    variance: bool
    quantiles: np.ndarray
    thresholds: np.ndarray

    @property
    def layers(self) -> int:
        """The number of layers in a task's result."""
        return 2 + self.quantiles.size + self.thresholds.size


class _Points(NamedTuple):
    """The quadrature points of a chunk's regions, at one time."""

    places: PlacedPoints
    edges: np.ndarray  # the index of each region's first point, and then the number of points
    weights: np.ndarray  # (slice or 1, point): they add up to 1 in a region, or else are NaN
    means: np.ndarray  # (slice or 1, point): the known means, which were subtracted from the samples
    extension: np.ndarray  # (point,): the variance between a point and its cell, without the white part
    white: float  # the variance of the model's white part


def average(averaging: Averaging, solvers: SolverSet | WindowSolvers, *arrays: np.ndarray) -> np.ndarray:
    """The task that averages a chunk of regions. Returns (layer, carried..., steps..., region).

    The `arrays` are on the same axes, with points in place of regions. They are each point's region, cell size, area,
    mask, known mean, coordinates and covariates.
    """
    borders, sets = solvers.borders, solvers.sets
    method, carried = sets[0].plan.method, sets[0].shape
    axis_count = 2 + averaging.space.has_time
    *steps, point_count = np.broadcast_shapes(*(array.shape[len(carried) :] for array in arrays))
    region_index, cell_sizes = (array.ravel() for array in arrays[:2])
    edges = np.flatnonzero(np.diff(region_index, prepend=-1, append=-1))
    terms = averaging.terms
    extension = extension_variances(terms, np.where(cell_sizes > 0, cell_sizes, 1))
    out = np.full((averaging.layers, math.prod(carried), *steps, edges.size - 1), np.nan)
    for step in np.ndindex(*steps):
        areas, mask, means, *point_inputs = (
            _by_slice(array, carried, (*steps, point_count), step) for array in arrays[2:]
        )
        places = cast(PlacedPoints, method.place(averaging.space, [array[0] for array in point_inputs[:axis_count]]))
        covariates = point_inputs[axis_count:]
        with np.errstate(invalid="ignore"):
            weights = (
                areas * mask / np.add.reduceat(areas * mask, edges[:-1], axis=1)[:, region_index - region_index[0]]
            )
        points = _Points(places, edges, weights, means, extension, white_variance(terms))
        window_solvers = sets[int(window_at(borders, point_inputs[axis_count - 1][0, 0]))]
        for group in window_solvers.groups:
            for same, drift in with_equal_covariates(group, covariates, point_count):
                with one_thread():
                    layers = _average_group(averaging, window_solvers.plan, group, points, drift)
                out[:, :, *step][:, group.slices[same]] = layers[:, same]
    return out.reshape(averaging.layers, *carried, *steps, -1)


def _by_slice(array: np.ndarray, carried: tuple[int, ...], shape: tuple[int, ...], step: tuple[int, ...]) -> np.ndarray:
    """An input at one time `step` as (slice, point), or as (1, point) if it is the same in all slices."""
    leading = carried if math.prod(array.shape[: len(carried)]) > 1 else (1,) * len(carried)
    return np.broadcast_to(array, leading + shape)[(slice(None),) * len(carried) + step].reshape(-1, shape[-1])


def _rows_of_slices(table: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """The rows of these slices, or the only row if all slices share it."""
    return table if len(table) == 1 else table[slices]


def _average_group(
    averaging: Averaging, plan: Plan[Method], group: SliceGroup, points: _Points, covariates: np.ndarray
) -> np.ndarray:
    """Krige and average the regions for one group of slices. Returns (layer, slice, region)."""
    out = np.full((averaging.layers, group.slices.size, points.edges.size - 1), np.nan)
    weights, means = _rows_of_slices(points.weights, group.slices), _rows_of_slices(points.means, group.slices)
    solvable = points.places.has_coordinates & np.isfinite(covariates).all(axis=0)
    if not solvable.any():
        _warn_of_gaps(weights > 0)
        return out
    # A point that cannot be kriged is replaced by one that can, and its estimate is then set to NaN.
    stand_ins = np.where(solvable, np.arange(solvable.size), solvable.argmax())
    places = points.places.take(stand_ins)
    solution, errors = solve_with_joint_errors(group.solver, places, covariates[:, stand_ins])
    warn_of_flags(solution, warned=plan.warned)
    if errors is None:
        return out
    estimates = np.where(weights > 0, np.where(solvable, solution.estimates, np.nan) + means, 0)
    _warn_of_gaps(np.isnan(estimates))
    factors = group.scale_variances(solution._replace(variances=np.ones((1, solvable.size))), places).variances
    variances = np.where(weights > 0, solution.variances, 0)
    # The points' error exceeds the region's by the variation within their cells, which averages out over the region.
    # Samples between the points explain some of that variation, so it is capped by the kriging variance.
    within_cell = points.white + 2 * np.fmin(points.extension, (variances - points.white).clip(0)) - points.extension
    kriged = _KrigedPoints(errors, points.edges, weights, estimates, variances, factors, within_cell)
    if not plan.marginal:
        return _gaussian_layers(averaging, kriged)
    for position, (start, stop) in enumerate(itertools.pairwise(points.edges)):
        if np.isfinite(weights[:, start]).any():
            region = _KrigedPoints(errors, np.array([start, stop]), *(array[:, start:stop] for array in kriged[2:]))
            out[:, :, position] = _transformed_layers(averaging, plan, group, region)
    return out


def _warn_of_gaps(lacking: np.ndarray) -> None:
    """Warn if any point that counts towards a region's mean has no estimate."""
    if lacking.any():
        warn(
            "Some regions are NaN, since part of them lacks a covariate, a mean or neighbours. "
            "Is the raster, or the search radius, large enough? mask= gives the mean of the rest."
        )


class _KrigedPoints(NamedTuple):
    """The kriged points of some regions. The arrays after `edges` are (slice or 1, point)."""

    errors: JointErrors
    edges: np.ndarray
    weights: np.ndarray
    estimates: np.ndarray
    variances: np.ndarray  # the kriging variances under the model alone
    factors: np.ndarray  # the local variance's factors on the kriging variances
    within_cell: np.ndarray  # the part of each point's error variance that averages out within its cell

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum values (slice, point) over each region, to (slice, region)."""
        return np.add.reduceat(values, self.edges[:-1] - self.edges[0], axis=1)

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """The variance (slice, region) of the weighted sum of the model's errors over each region's cells."""
        weights = np.nan_to_num(weights)
        return (self.errors.variances_of_sums(self.edges, weights) - self.sums(weights**2 * self.within_cell)).clip(0)


def _gaussian_layers(averaging: Averaging, points: _KrigedPoints) -> np.ndarray:
    """The layers (layer, slice, region) where there is no transform, so that each mean's error is Gaussian."""
    mean = points.sums(points.weights * points.estimates)
    variance = mean * 0 + (points.variance(points.weights * np.sqrt(points.factors)) if averaging.variance else np.nan)
    predictive = Predictive(GAUSSIAN, mean, np.sqrt(variance))
    quantiles, thresholds = (levels[:, None, None] for levels in (averaging.quantiles, averaging.thresholds))
    return np.vstack([[mean, variance], predictive.quantile(quantiles), predictive.exceedance(thresholds)])


def _transformed_layers(
    averaging: Averaging, plan: Plan[Method], group: SliceGroup, region: _KrigedPoints
) -> np.ndarray:
    """The layers (layer, slice) of one region under a transform or limits, from a Hermite expansion at each point."""
    assert group.extremes is not None
    variances = np.broadcast_to(region.variances, region.estimates.shape)
    latent, latent_variance, _ = guard_latent(
        plan.marginal, region.estimates, variances * region.factors, *group.extremes
    )
    series = HermiteExpansion.from_points(Predictive(plan.marginal, latent, np.sqrt(latent_variance)), region.weights)
    out = np.full((averaging.layers, series.mean.size), np.nan)
    out[0] = series.mean
    if not averaging.variance:
        return out
    with np.errstate(divide="ignore", invalid="ignore"):
        scales = np.where(variances > 0, variances**-0.5, 0)
        terms = np.nan_to_num(series.coefficients)
    out[1] = series.mean * 0 + region.variance(terms[0] * scales)[:, 0]
    # Higher powers of a correlation reach only a short way, so those between the tiles of a vast region are left out.
    within_cell = np.broadcast_to(region.within_cell, scales.shape)
    size = scales.shape[1]
    first = region.edges[0]
    for start, stop in itertools.pairwise(np.linspace(0, size, math.ceil(size / _MAX_TILE_POINTS) + 1).astype(int)):
        for slices, matrix in region.errors.matrices(slice(first + start, first + stop)):
            tile = np.s_[slices, start:stop]
            out[1, slices] += _higher_order_variance(
                matrix, within_cell[tile], scales[tile], terms[1:, slices, start:stop]
            )
    if averaging.layers > 2:
        anamorphosis = series.anamorphosis(out[1])
        quantiles = anamorphosis(special.ndtri(averaging.quantiles)[None])
        out[2:] = np.hstack([quantiles, exceedance_probability(anamorphosis, averaging.thresholds)]).T
    return out


def _higher_order_variance(
    error_covariance: np.ndarray, within_cell: np.ndarray, scales: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """The variance (slice,) that the Hermite `terms` (order, slice, point) from the second order on contribute."""
    scale = scales.max(axis=0)  # Slices differ only in their masks.
    correlations = error_covariance.copy()
    correlations[np.diag_indices(scale.size)] -= within_cell[scales.argmax(axis=0), np.arange(scale.size)]
    correlations = (correlations * scale * scale[:, None]).clip(-1, 1)
    total = np.zeros(terms.shape[1])
    power = correlations.copy()
    for coefficients in terms:
        power *= correlations
        total += ((coefficients @ power) * coefficients).sum(axis=1)
    return total.clip(0)
