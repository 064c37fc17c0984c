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
from xkrig.models.transforms import BoxCox, NormalScores, ValueTransform, normal_density
from xkrig.refusals import refuse_combinations
from xkrig.seeds import SEED

_TABLE_KNOTS = 64  # The quantiles in a table of normal scores.
_MAX_SCORE = 20.0  # The normal score to which a table's open tails are extended.
_MAX_POWER_VALUES = 20_000  # The values from which a Box-Cox power is fitted.
_MAX_POWER_SLICES = 50  # The slices from which those values are drawn.
# That fit predicts each value from the means of these ranges of its nearest samples. Number 0 is the sample itself.
_RINGS = ((1, 2), (2, 4), (4, 9))
_NEIGHBORHOOD_SIZE = _RINGS[-1][1]


def fit_transform(request: ValueTransform, subsample: Subsample) -> ValueTransform:
    """The requested transform, with any open Box-Cox power or table of normal scores fitted to the samples."""
    if request.fitted:
        return request
    if isinstance(request, BoxCox):
        check_values(subsample.samples, Marginal(BoxCox(0.5, request.shift)), subsample.extremes)
        return BoxCox(_fit_box_cox_power(subsample, request.shift), request.shift)
    # The table must also span the slices that the subsample left out, so it gets the extremes of all the samples.
    values, extremes = subsample.sorted_values, subsample.extremes
    return normal_score_table(np.hstack([extremes[extremes < values[0]], values, extremes[extremes > values[-1]]]))


def normal_score_table(values: np.ndarray) -> NormalScores:
    """The normal-score transform of sorted values, as a table whose knots are evenly spread over the scores."""
    size = max(values.size, 2)
    values = np.resize(values, size)
    max_score = special.ndtri(1 - 0.5 / size)
    ranks = np.round(special.ndtr(np.linspace(-max_score, max_score, _TABLE_KNOTS)) * size - 0.5).astype(int)
    knots = np.unique(values[ranks])
    # A value that is tied gets two knots: one at its first rank, and one at its last.
    tied_runs = np.stack([np.searchsorted(values, knots), np.searchsorted(values, knots, "right") - 1], axis=1)
    ranks = np.unique(tied_runs)
    scores, knots = special.ndtri((ranks + 0.5) / size), values[ranks]
    for limit in piled_limits(values):  # Mirroring the table lets the upper tail be handled as a lower one.
        if limit is None:
            scores, knots = _extend_lower_tail(scores, knots)
        scores, knots = -scores[::-1], -knots[::-1]
    return NormalScores(tuple(scores.tolist()), tuple(knots.tolist()))


def _extend_lower_tail(scores: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The table with a straight lower tail, as steep as its lowest unit of score. Positive values stay positive."""
    inner = max(np.searchsorted(scores, scores[0] + 1), np.searchsorted(values, values[0], "right"))
    inner = min(inner, scores.size - 1)
    slope = (values[inner] - values[0]) / (scores[inner] - scores[0])
    if not slope:
        return scores, values
    score = -_MAX_SCORE
    value = values[0] - slope * (scores[0] + _MAX_SCORE)
    if value < 0 <= values[0]:
        score, value = scores[0] - values[0] / slope, 0.0
    return (np.append(score, scores), np.append(value, values)) if score < scores[0] else (scores, values)


def piled_limits(values: np.ndarray) -> Limits:
    """The (low, high) ends of sorted values, with None for an end at which the samples do not pile up.

    A pile has clearly more samples than the distinct values next to it. Repeats alone are no sign of one, since
    rounded data repeat all their values; but those thin out towards their ends.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if distinct.size < 2:
        return None, None

    def limit_if_piled(end: float, count: int, nearby_counts: np.ndarray) -> float | None:
        usual_count = nearby_counts.mean() if nearby_counts.size else 1
        # 0 is the commonest limit, so it needs less evidence.
        min_count = max(usual_count, 2) if end == 0 else 1.5 * usual_count + 2 * np.sqrt(usual_count)
        return float(end) + 0.0 if count >= min_count else None  # Adding 0 turns -0.0 into 0.0.

    inner_counts = counts[1:-1]
    low = limit_if_piled(distinct[0], counts[0], inner_counts[:3])
    high = limit_if_piled(distinct[-1], counts[-1], inner_counts[-3:])
    return low, high


def detect_limits(subsample: Subsample) -> Limits:
    """The limits for `limits="auto"`: the extremes of all the samples, where values pile up at them; or else None."""
    low, high = piled_limits(subsample.sorted_values)
    return (
        low if low is not None and low == subsample.extremes[0] else None,
        high if high is not None and high == subsample.extremes[1] else None,
    )


def _fit_box_cox_power(subsample: Subsample, shift: float) -> float:
    """The power under which each value is likeliest as a linear function of its neighbours, with normal errors.

    A histogram alone would mistake a trend for skewness.
    """
    from scipy.optimize import minimize_scalar

    values = _values_with_neighbors(subsample) + shift
    if len(values) < 2 * len(_RINGS) or np.unique(values[:, 0]).size < 3:
        raise KrigError(
            f"A power is fitted to {_NEIGHBORHOOD_SIZE} or more places in a slice, with 3 or more different values. "
            "Give one, as in xkrig.BoxCox(0.5)."
        )
    values /= np.exp(np.log(values[values[:, 0] > 0, 0]).mean())  # A geometric mean of 1 makes the Jacobian 1.
    min_power = 0.0 if subsample.extremes[0] + shift > 0 else 0.1
    optimum = minimize_scalar(
        functools.partial(_negative_log_likelihood, values), bounds=(min_power, 2), options={"xatol": 2e-3}
    )
    return round(float(optimum.x), 2)


def _values_with_neighbors(subsample: Subsample) -> np.ndarray:
    """Rows (value, neighbour) of seeded random samples: each sample's value, and then those of its nearest ones."""
    sites = subsample.sites
    random = np.random.default_rng(SEED)
    rows = [np.empty((0, _NEIGHBORHOOD_SIZE))]
    arrays = average_duplicates(sites, subsample.arrays, False)[0]
    places = sites.points.copy()
    if sites.space.has_time:  # Time is scaled so that samples of the same time are the nearest.
        cadence = Cadence.from_points(places[:, sites.has_coordinates])
        places[-1] *= cadence.finite_speed(np.inf) if cadence.revisited else cadence.default_speed
    slices = random.permutation(arrays.values.shape[1])[:_MAX_POWER_SLICES]
    for values, usable in zip(arrays.values[0, slices], arrays.usable(sites)[0, slices], strict=True):
        if usable.sum() >= _NEIGHBORHOOD_SIZE:
            points = places[:, usable].T
            chosen = random.permutation(len(points))[: _MAX_POWER_VALUES // slices.size]
            _, neighbors = KDTree(points).query(points[chosen], _NEIGHBORHOOD_SIZE)
            rows.append(values[usable][neighbors])
    return np.concatenate(rows)


def _negative_log_likelihood(values: np.ndarray, power: float) -> float:
    """The misfit of a Box-Cox power, when the first column of `values` is regressed on the rings of its neighbours.

    A value of 0 is censored: it stands for any latent value up to the transform of 0. Those are imputed by the EM
    algorithm.
    """
    latent = special.boxcox(values, power)
    censored = values[:, 0] == 0
    design = np.column_stack([np.ones(len(latent)), *(latent[:, slice(*ring)].mean(axis=1) for ring in _RINGS)])
    pseudo_inverse = np.linalg.pinv(design)
    imputed = latent[:, 0].copy()
    imputation_variance = 0.0
    for _ in range(40 if censored.any() else 1):
        expected = design @ (pseudo_inverse @ imputed)
        deviation = max(np.sqrt(np.mean((imputed - expected) ** 2) + imputation_variance), 1e-100)
        scores = (latent[:, 0] - expected) / deviation
        censored_scores = np.maximum(scores[censored], -30)
        inverse_mills = normal_density(censored_scores) / special.ndtr(censored_scores)
        imputed[censored] = expected[censored] - deviation * inverse_mills
        imputation_variance = deviation**2 * (1 - inverse_mills * (censored_scores + inverse_mills)).sum() / len(latent)
    return float((np.log(deviation) + scores[~censored] ** 2 / 2).sum() - special.log_ndtr(censored_scores).sum())


def check_values(samples: Samples, marginal: Marginal, extremes: np.ndarray) -> None:
    """Refuse values that the marginal rules out. Dask-backed values are read only if their `extremes` are ruled out."""
    if not marginal.rules_out(extremes).any():
        return _check_precision(samples.names[0], marginal, extremes)
    values = samples.values[0]
    ruled_out = xr.apply_ufunc(marginal.rules_out, values, dask="parallelized", output_dtypes=[bool])
    if (wrong := dask.compute(values.data[ruled_out.data])[0]).size:
        raise KrigError(marginal.refusal_message(samples.names[0], wrong))


def _check_precision(name: str, marginal: Marginal, extremes: np.ndarray) -> None:
    """Refuse values so small that their Box-Cox power is lost to round-off when the transform subtracts 1."""
    if isinstance(marginal.transform, BoxCox) and np.isfinite(extremes).all():
        relative_spans = [
            np.ptp(ends) / max(abs(ends).max(), 1e-300) for ends in (extremes, marginal.forward(extremes))
        ]
        if relative_spans[1] < 1e-9 * relative_spans[0]:
            raise KrigError(
                f"{name!r} runs from {extremes[0]:g} to {extremes[1]:g}, and under {marginal.transform!r} such values "
                "differ by little more than round-off. Convert them to a unit in which they are nearer to 1."
            )


def to_latent(samples: Samples, *marginals: Marginal) -> Samples:
    """The samples with their values transformed to latent ones, by one marginal for each variable.

    A value that its marginal rules out becomes infinite, which fails its slice.
    """
    if not any(marginals):
        return samples
    latent = [
        xr.apply_ufunc(functools.partial(_latent_values, marginal), values, dask="parallelized", output_dtypes=[float])
        if marginal
        else values
        for marginal, values in zip(marginals, samples.values, strict=True)
    ]
    return dataclasses.replace(samples, values=tuple(latent))


def _latent_values(marginal: Marginal, values: np.ndarray) -> np.ndarray:
    return np.where(marginal.rules_out(values) | np.isinf(values), np.inf, marginal.forward(values))


def check_transformable(transform: ValueTransform, features: set[str]) -> None:
    """Refuse a transform together with those `features` of a call that are in the data's unit, or average values."""
    if transform.name:
        refuse_combinations({"transformed values", *features}, transform=transform)


def check_one_variable(obj: xr.DataArray | xr.Dataset) -> None:
    """Refuse a transform or limits for the joint variography of a Dataset."""
    if isinstance(obj, xr.Dataset):
        raise KrigError(
            "transform= and limits= are for one variable, since cokriging is linear. "
            "Select one, or transform the Dataset first, as with np.log(ds)."
        )
