"""Fit a transform and limits to samples, and turn the samples into latent values."""

import dataclasses
import functools

import dask
import numpy as np
import xarray as xr
from scipy import special
from scipy.spatial import KDTree

from xkrig.data.inputs.duplicates import average_duplicates
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.subsample import Subsample
from xkrig.errors import KrigError
from xkrig.geometry.cadence import Cadence
from xkrig.models.marginal import Limits, Marginal
from xkrig.models.transforms import BoxCox, NormalScores, ValueTransform, density
from xkrig.refusals import refuse_combinations
from xkrig.seeds import SEED

_KNOTS, _LAST_SCORE = 64, 20.0
_POWER_VALUES, _POWER_SLICES = 20_000, 50
_RINGS = ((1, 2), (2, 4), (4, 9))  # Of the nearest samples; the first is the sample itself.


def fitted_transform(request: ValueTransform, overview: Subsample) -> ValueTransform:
    """The transform with its power or its table."""
    if request.fitted:
        return request
    if isinstance(request, BoxCox):
        check_values(overview.samples, Marginal(BoxCox(0.5, request.shift)), overview.extremes)
        return BoxCox(_power(overview, request.shift), request.shift)
    values, (least, greatest) = (
        overview.sorted_values,
        overview.extremes,
    )  # The table must reach the slices not looked at.
    return score_table(np.hstack([[least] * int(least < values[0]), values, [greatest] * int(greatest > values[-1])]))


def score_table(values: np.ndarray) -> NormalScores:
    """The normal scores of sorted values, at knots that are evenly spread over the scores."""
    size = max(values.size, 2)
    values = np.resize(values, size)
    reach = special.ndtri(1 - 0.5 / size)
    ranks = np.round(special.ndtr(np.linspace(-reach, reach, _KNOTS)) * size - 0.5).astype(int)
    knots = np.unique(values[ranks])
    runs = np.stack([np.searchsorted(values, knots), np.searchsorted(values, knots, "right") - 1], axis=1)
    ranks = np.unique(runs)
    scores, knots = special.ndtri((ranks + 0.5) / size), values[ranks]
    for end in piled_limits(values):
        if end is None:
            scores, knots = _with_tail(scores, knots)
        scores, knots = -scores[::-1], -knots[::-1]
    return NormalScores(tuple(scores.tolist()), tuple(knots.tolist()))


def _with_tail(scores: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The table with a straight lower tail, as steep as its last unit of score. Positive values stay so."""
    inner = max(np.searchsorted(scores, scores[0] + 1), np.searchsorted(values, values[0], "right"))
    inner = min(inner, scores.size - 1)
    slope = (values[inner] - values[0]) / (scores[inner] - scores[0])
    if not slope:
        return scores, values
    score, value = -_LAST_SCORE, values[0] - slope * (scores[0] + _LAST_SCORE)
    if value < 0 <= values[0]:
        score, value = scores[0] - values[0] / slope, 0.0
    return (np.append(score, scores), np.append(value, values)) if score < scores[0] else (scores, values)


def piled_limits(values: np.ndarray) -> Limits:
    """The ends of sorted values that hold clearly more samples than the values next to them.

    Rounded data repeat all their values, and thin out towards their ends.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if distinct.size < 2:
        return None, None

    def piled(end: float, count: int, beside: np.ndarray) -> float | None:
        usual = beside.mean() if beside.size else 1
        enough = max(usual, 2) if end == 0 else 1.5 * usual + 2 * np.sqrt(usual)  # 0 is the usual limit.
        return float(end) + 0.0 if count >= enough else None

    return piled(distinct[0], counts[0], counts[1:-1][:3]), piled(distinct[-1], counts[-1], counts[1:-1][-3:])


def found_limits(overview: Subsample) -> Limits:
    """The ends of all the values at which they pile up."""
    low, high = piled_limits(overview.sorted_values)
    return (
        low if low is not None and low == overview.extremes[0] else None,
        high if high is not None and high == overview.extremes[1] else None,
    )


def _power(overview: Subsample, shift: float) -> float:
    """The power under which each value is likeliest as a linear function of its neighbours, with normal errors.

    A histogram alone would mistake a trend for skewness.
    """
    from scipy.optimize import minimize_scalar

    values = _with_neighbours(overview) + shift
    if len(values) < 2 * len(_RINGS) or np.unique(values[:, 0]).size < 3:
        raise KrigError(
            f"A power is fitted to {_RINGS[-1][1]} or more places in a slice, with 3 or more different values. "
            "Give one, as in xkrig.BoxCox(0.5)."
        )
    values /= np.exp(np.log(values[values[:, 0] > 0, 0]).mean())  # So that the transform's Jacobian is 1.
    lowest = 0.0 if overview.extremes[0] + shift > 0 else 0.1
    best = minimize_scalar(functools.partial(_misfit, values), bounds=(lowest, 2), options={"xatol": 2e-3})
    return round(float(best.x), 2)


def _with_neighbours(overview: Subsample) -> np.ndarray:
    """Some values, each followed by those of its nearest samples."""
    sites, random, rows = overview.sites, np.random.default_rng(SEED), [np.empty((0, _RINGS[-1][1]))]
    arrays = average_duplicates(sites, overview.arrays, False)[0]
    places = sites.points.copy()
    if sites.space.has_time:  # Each time's own samples come first.
        cadence = Cadence.from_points(places[:, sites.has_coordinates])
        places[-1] *= cadence.finite_speed(np.inf) if cadence.revisited else cadence.default_speed
    slices = random.permutation(arrays.values.shape[1])[:_POWER_SLICES]
    for values, usable in zip(arrays.values[0, slices], arrays.usable(sites)[0, slices], strict=True):
        if usable.sum() >= _RINGS[-1][1]:
            points = places[:, usable].T
            chosen = random.permutation(len(points))[: _POWER_VALUES // slices.size]
            rows.append(values[usable][KDTree(points).query(points[chosen], _RINGS[-1][1])[1]])
    return np.concatenate(rows)


def _misfit(values: np.ndarray, power: float) -> float:
    """The negative log-likelihood. A 0 stands for any latent value up to its own, so those are filled in by turns."""
    latent, censored = special.boxcox(values, power), values[:, 0] == 0
    columns = np.column_stack([np.ones(len(latent)), *(latent[:, slice(*ring)].mean(axis=1) for ring in _RINGS)])
    solve, filled, spread = np.linalg.pinv(columns), latent[:, 0].copy(), 0.0
    for _ in range(40 if censored.any() else 1):
        expected = columns @ (solve @ filled)
        deviation = max(np.sqrt(np.mean((filled - expected) ** 2) + spread), 1e-100)
        scores = (latent[:, 0] - expected) / deviation
        edge = np.maximum(scores[censored], -30)
        pull = density(edge) / special.ndtr(edge)
        filled[censored] = expected[censored] - deviation * pull
        spread = deviation**2 * (1 - pull * (edge + pull)).sum() / len(latent)
    return float((np.log(deviation) + scores[~censored] ** 2 / 2).sum() - special.log_ndtr(edge).sum())


def check_values(samples: Samples, marginal: Marginal, extremes: np.ndarray) -> None:
    """Refuse values that the marginal rules out. This reads dask-backed ones, unless their `extremes` are sound."""
    if not marginal.outside(extremes).any():
        return _check_digits(samples.names[0], marginal, extremes)
    values = samples.values[0]
    outside = xr.apply_ufunc(marginal.outside, values, dask="parallelized", output_dtypes=[bool])
    if (wrong := dask.compute(values.data[outside.data])[0]).size:
        raise KrigError(marginal.complaint(samples.names[0], wrong))


def _check_digits(name: str, marginal: Marginal, extremes: np.ndarray) -> None:
    """A power of very small values is lost beside the 1 that Box and Cox take from it."""
    if isinstance(marginal.transform, BoxCox) and np.isfinite(extremes).all():
        spans = [np.ptp(ends) / max(abs(ends).max(), 1e-300) for ends in (extremes, marginal.forward(extremes))]
        if spans[1] < 1e-9 * spans[0]:
            raise KrigError(
                f"{name!r} runs from {extremes[0]:g} to {extremes[1]:g}, and under {marginal.transform!r} such values "
                "differ by little more than round-off. Convert them to a unit in which they are nearer to 1."
            )


def as_latent(samples: Samples, *marginals: Marginal) -> Samples:
    """The samples of the latent fields, given a marginal for each variable.

    A value that its marginal rules out becomes infinite, which fails its slice.
    """
    if not any(marginals):
        return samples
    latent = [
        xr.apply_ufunc(functools.partial(_latent, marginal), values, dask="parallelized", output_dtypes=[float])
        if marginal
        else values
        for marginal, values in zip(marginals, samples.values, strict=True)
    ]
    return dataclasses.replace(samples, values=tuple(latent))


def _latent(marginal: Marginal, values: np.ndarray) -> np.ndarray:
    return np.where(marginal.outside(values) | np.isinf(values), np.inf, marginal.forward(values))


def check_transformable(transform: ValueTransform, features: set[str]) -> None:
    """Refuse a transform beside the `features` of a call that are in the data's units, or that average them."""
    if transform.name:
        refuse_combinations({"transformed values", *features}, transform=transform)


def check_one_variable(obj: xr.DataArray | xr.Dataset) -> None:
    """Refuse a transform or limits for the joint variography of a Dataset."""
    if isinstance(obj, xr.Dataset):
        raise KrigError(
            "transform= and limits= are for one variable, since cokriging is linear. "
            "Select one, or transform the Dataset first, as with np.log(ds)."
        )
