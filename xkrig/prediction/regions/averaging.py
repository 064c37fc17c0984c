"""Stage 5 for regions: krige their points, and add up the estimates and their errors."""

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

_TILE = 2048  # The most points whose errors' covariance is held at once.


@dataclasses.dataclass(frozen=True)
class Averaging:
    """What tasks need beyond the plan. Their layers are the mean, the variance, quantiles and exceedances."""

    space: Space
    terms: Terms  # The model of the field that is averaged.
    variance: bool
    quantiles: np.ndarray
    thresholds: np.ndarray

    @property
    def layers(self) -> int:
        """How many there are."""
        return 2 + self.quantiles.size + self.thresholds.size


class _Points(NamedTuple):
    """Those of a chunk's regions at one time."""

    places: PlacedPoints
    edges: np.ndarray  # where each region's start, and the last one's stop
    weights: np.ndarray  # (slice or 1, point): they add up to 1 in a region, or else are NaN
    means: np.ndarray  # (slice or 1, point): known ones, which were taken from the samples
    extension: np.ndarray  # (point,): the variance between a point and its cell, without the white part
    white: float


def average(request: Averaging, solvers: SolverSet | WindowSolvers, *arrays: np.ndarray) -> np.ndarray:
    """The block (layer, carried..., steps..., region). The arrays are on the same axes, with points for regions."""
    borders, sets = solvers.borders, solvers.sets
    method, carried, axes = sets[0].plan.method, sets[0].shape, 2 + request.space.has_time
    *steps, size = np.broadcast_shapes(*(own.shape[len(carried) :] for own in arrays))
    owners, sides = (own.ravel() for own in arrays[:2])
    edges = np.flatnonzero(np.diff(owners, prepend=-1, append=-1))
    terms = request.terms
    extension = extension_variances(terms, np.where(sides > 0, sides, 1))
    out = np.full((request.layers, math.prod(carried), *steps, edges.size - 1), np.nan)
    for step in np.ndindex(*steps):
        areas, mask, means, *rest = (_by_slice(own, carried, (*steps, size), step) for own in arrays[2:])
        places = cast(PlacedPoints, method.place(request.space, [own[0] for own in rest[:axes]]))
        covariates = rest[axes:]
        with np.errstate(invalid="ignore"):
            weights = areas * mask / np.add.reduceat(areas * mask, edges[:-1], axis=1)[:, owners - owners[0]]
        points = _Points(places, edges, weights, means, extension, white_variance(terms))
        own = sets[int(window_at(borders, rest[axes - 1][0, 0]))]
        for group in own.groups:
            for same, drift in with_equal_covariates(group, covariates, size):
                with one_thread():
                    found = _of_group(request, own.plan, group, points, drift)
                out[:, :, *step][:, group.slices[same]] = found[:, same]
    return out.reshape(request.layers, *carried, *steps, -1)


def _by_slice(array: np.ndarray, carried: tuple[int, ...], shape: tuple[int, ...], step: tuple[int, ...]) -> np.ndarray:
    leading = carried if math.prod(array.shape[: len(carried)]) > 1 else (1,) * len(carried)
    return np.broadcast_to(array, leading + shape)[(slice(None),) * len(carried) + step].reshape(-1, shape[-1])


def _rows(table: np.ndarray, slices: np.ndarray) -> np.ndarray:
    return table if len(table) == 1 else table[slices]


def _of_group(
    request: Averaging, plan: Plan[Method], group: SliceGroup, points: _Points, covariates: np.ndarray
) -> np.ndarray:
    """The layers (layer, slice, region) of a group's slices."""
    out = np.full((request.layers, group.slices.size, points.edges.size - 1), np.nan)
    weights, means = _rows(points.weights, group.slices), _rows(points.means, group.slices)
    possible = points.places.has_coordinates & np.isfinite(covariates).all(axis=0)
    if not possible.any():
        _doubt_gaps(weights > 0)
        return out
    stand_ins = np.where(possible, np.arange(possible.size), possible.argmax())
    places = points.places.take(stand_ins)
    solution, errors = solve_with_joint_errors(group.solver, places, covariates[:, stand_ins])
    warn_of_flags(solution, warned=plan.warned)
    if errors is None:
        return out
    estimates = np.where(weights > 0, np.where(possible, solution.estimates, np.nan) + means, 0)
    _doubt_gaps(np.isnan(estimates))
    factors = group.scale_variances(solution._replace(variances=np.ones((1, possible.size))), places).variances
    variances = np.where(weights > 0, solution.variances, 0)
    # The points' error exceeds the region's by what they miss of their cells; unless samples between them tell that.
    missed = points.white + 2 * np.fmin(points.extension, (variances - points.white).clip(0)) - points.extension
    whole = _Kriged(errors, points.edges, weights, estimates, variances, factors, missed)
    if not plan.marginal:
        return _linear(request, whole)
    for position, (start, stop) in enumerate(itertools.pairwise(points.edges)):
        if np.isfinite(weights[:, start]).any():
            region = _Kriged(errors, np.array([start, stop]), *(own[:, start:stop] for own in whole[2:]))
            out[:, :, position] = _transformed(request, plan, group, region)
    return out


def _doubt_gaps(lacking: np.ndarray) -> None:
    if lacking.any():
        warn(
            "Some regions are NaN, since part of them lacks a covariate, a mean or neighbours. "
            "Is the raster, or the search radius, large enough? mask= gives the mean of the rest."
        )


class _Kriged(NamedTuple):
    """The points of some regions. The arrays after the edges are (slice or 1, point)."""

    errors: JointErrors
    edges: np.ndarray
    weights: np.ndarray
    estimates: np.ndarray
    variances: np.ndarray  # the model's own
    factors: np.ndarray  # of those
    missed: np.ndarray

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each region (slice, region)."""
        return np.add.reduceat(values, self.edges[:-1] - self.edges[0], axis=1)

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """Of the model's errors, added up over each region's cells with these weights."""
        weights = np.nan_to_num(weights)
        return (self.errors.variances_of_sums(self.edges, weights) - self.sums(weights**2 * self.missed)).clip(0)


def _linear(request: Averaging, points: _Kriged) -> np.ndarray:
    mean = points.sums(points.weights * points.estimates)
    variance = mean * 0 + (points.variance(points.weights * np.sqrt(points.factors)) if request.variance else np.nan)
    whole = Predictive(GAUSSIAN, mean, np.sqrt(variance))
    quantiles, thresholds = (own[:, None, None] for own in (request.quantiles, request.thresholds))
    return np.vstack([[mean, variance], whole.quantile(quantiles), whole.exceedance(thresholds)])


def _transformed(request: Averaging, plan: Plan[Method], group: SliceGroup, region: _Kriged) -> np.ndarray:
    """The layers (layer, slice) of one region."""
    assert group.extremes is not None
    variances = np.broadcast_to(region.variances, region.estimates.shape)
    latent, spread, _ = guard_latent(plan.marginal, region.estimates, variances * region.factors, *group.extremes)
    series = HermiteExpansion.from_points(Predictive(plan.marginal, latent, np.sqrt(spread)), region.weights)
    out = np.full((request.layers, series.mean.size), np.nan)
    out[0] = series.mean
    if not request.variance:
        return out
    with np.errstate(divide="ignore", invalid="ignore"):
        scales, terms = np.where(variances > 0, variances**-0.5, 0), np.nan_to_num(series.coefficients)
    out[1] = series.mean * 0 + region.variance(terms[0] * scales)[:, 0]
    # Higher powers of a correlation reach only a short way, so those between the tiles of a vast region are left out.
    missed, size, first = np.broadcast_to(region.missed, scales.shape), scales.shape[1], region.edges[0]
    for start, stop in itertools.pairwise(np.linspace(0, size, math.ceil(size / _TILE) + 1).astype(int)):
        for slices, matrix in region.errors.matrices(slice(first + start, first + stop)):
            own = np.s_[slices, start:stop]
            out[1, slices] += _higher_orders(matrix, missed[own], scales[own], terms[1:, slices, start:stop])
    if request.layers > 2:
        curve = series.anamorphosis(out[1])
        quantiles = curve(special.ndtri(request.quantiles)[None])
        out[2:] = np.hstack([quantiles, exceedance_probability(curve, request.thresholds)]).T
    return out


def _higher_orders(matrix: np.ndarray, missed: np.ndarray, scales: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """What the `terms` (order, slice, point) from the second order on add to the variance of their sum."""
    scale, correlations = scales.max(axis=0), matrix.copy()  # Slices differ only in their masks.
    correlations[np.diag_indices(scale.size)] -= missed[scales.argmax(axis=0), np.arange(scale.size)]
    correlations = (correlations * scale * scale[:, None]).clip(-1, 1)
    total, power = np.zeros(terms.shape[1]), correlations.copy()
    for own in terms:
        power *= correlations
        total += ((own @ power) * own).sum(axis=1)
    return total.clip(0)
