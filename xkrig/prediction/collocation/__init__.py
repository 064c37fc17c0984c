"""Least-squares collocation: any functionals in, any functional out."""

import dataclasses
from collections.abc import Sequence

import xarray as xr

from xkrig import functionals
from xkrig.aliases import ChunksLike, DriftLike, Labelled, MeanLike, PerPlace
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.targets import match_spaces
from xkrig.data.outputs.fields import Fields, inherited_attributes, label_fields
from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.models.base import Model, check_linear
from xkrig.models.degree_variances import DegreeVariances
from xkrig.prediction.apply import apply
from xkrig.prediction.apply.label import label
from xkrig.prediction.collocation.automatic import automatic_model
from xkrig.prediction.collocation.evaluate import evaluate_collocation
from xkrig.prediction.collocation.input_warnings import with_magnitude_warning
from xkrig.prediction.collocation.inputs import read_collocation
from xkrig.prediction.collocation.observations import (
    NoiseLike,
    Observations,
    read_functional,
    read_observation_sets,
    recorded_noise,
    with_model_default,
)
from xkrig.prediction.options import Options, as_json
from xkrig.prediction.predictor import Predictor
from xkrig.prediction.read.jobs import read_jobs
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.status import with_status


class _Unset(float):
    """The type of the default mean, which tells it from a 0 that the user gave."""


_ZERO = _Unset(0.0)


@with_status
@records_sources
def collocate(
    obj: xr.DataArray | Observations | Sequence[Observations],
    target: Labelled | None,
    model: Model | DegreeVariances | None = None,
    *,
    error_variance: PerPlace | None = None,
    error_covariance: NoiseLike | None = None,
    mean: MeanLike | None = _ZERO,
    drift: DriftLike | None = None,
    biased: bool = False,
    functional: Functional | str | None = None,
    match_covariance: bool = False,
    full_covariance: bool = False,
    neighbors: Neighbors = "all",
    name: str | None = None,
    variance: bool = True,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Least-squares collocation. The result has `<name>` and `<name>_variance`, and is lazy unless matched.

    The estimate is `Cus (Cs + Cv)^-1 y`, where the covariances of the observed and the wanted functionals all
    follow from the model. See Kotsakis's equations (1) to (11), and his filter (31) for matching.

    Args:
        obj: Values of the field, or a list of `Observations` of any functionals of it.
        target: The places to predict at. For a `Combination` it only labels the rows, and may be None.
        model: The signal's covariance: a `Model` with a sill, or `DegreeVariances`. With None, one is fitted to the
            field's values, about a mean that is then unknown by default. It has slopes if any functional needs them.
        error_variance: White noise: a number, an array or a name.
        error_covariance: Correlated noise: a full matrix, or a `Model`.
        mean: The known mean, a number or a raster; None to fit a constant.
        drift: A trend to fit instead, as in `predict`. In the gravity field, the mean and the drift are those of the
            first observations' quantity, and are no part of any other.
        biased: Dermanis's biased predictor, with mu from `mean` or, if that is not given, from the data.
        functional: What to predict, from `xkrig.functionals`. By default the field's value or, of the
            gravity field, what the first observations are.
        match_covariance: Add `<name>_matched` and `<name>_matched_variance`: Kotsakis's de-smoothed field.
            Its attribute `variance_reached` is the share of the model's variance that it has.
        full_covariance: Add `<name>_covariance`, the errors' covariance between all targets. With matching,
            also `<name>_matched_covariance`, his equation (24).
        neighbors: As in `predict`, for values with white noise. Otherwise a count makes blended tiles, each with
            so many observations; 500 to 1,000 suit a geoid.
        name: The result's name. By default, that of the first observations.
        variance: False skips the variance.
        chunks: As in `predict`.

    Examples:
        >>> import xarray as xr, xkrig
        >>> height = xr.DataArray([2.0], {"x": [0.0]}, name="height")
        >>> result = height.krig.collocate(height, xkrig.Hirvonen(3, 10), error_variance=1)
        >>> result.height.values.round(3), result.height_variance.values.round(3)
        (array([1.5]), array([0.75]))
    """
    observation_sets = read_observation_sets(obj, error_variance, error_covariance, model)
    if not isinstance(model, Model | DegreeVariances | None):
        raise KrigError(
            f"collocate needs a Model or DegreeVariances, not a {type(model).__name__}. Fit one with da.krig.fit()."
        )
    check_linear(model, "Collocation")
    first = observation_sets[0]
    is_gravity = isinstance(model, DegreeVariances)
    target_functional = (
        first._functional
        if is_gravity and functional is None
        else with_model_default(model, read_functional(functional))
    )
    options = Options.bind(
        locals(),
        mean=_known_mean(None if model is None and mean is _ZERO else mean, drift, biased),
        error_variance=first.error_variance,
        chunks=None if match_covariance else chunks,
    )
    model = automatic_model(observation_sets, target_functional, options) if model is None else model
    biases = Fields()
    global_feature = "Matching" if match_covariance else "The full covariance" if full_covariance else None
    is_value_to_value = (
        first._functional == target_functional == functionals.Value()
        and first.error_covariance is None
        and not first.bias
    )
    # One set of plain values with white noise is simple or universal kriging, which has faster solvers.
    if (
        is_value_to_value
        and len(observation_sets) == 1
        and isinstance(model, Model)
        and target is not None
        and global_feature is None
    ):
        (job,) = read_jobs(match_spaces(first.da, target), options)
        job = dataclasses.replace(job, samples=with_magnitude_warning(job.samples, target_functional, model.sill))
        (estimate,) = apply(Predictor.of(model, options), job)
        attributes = inherited_attributes(first.da.attrs, name := name or estimate.name)
    else:
        inputs = read_collocation(observation_sets, target, model, target_functional, options, global_feature)
        estimate, biases = evaluate_collocation(inputs, match_covariance, full_covariance)
        attributes = inputs.result_attributes(name := name or estimate.name)

    if not isinstance(obj, xr.DataArray):
        attributes["xkrig_observations"] = as_json([_record_of(observations) for observations in observation_sets])
    result = label(
        [
            dataclasses.replace(
                estimate, name=name, attributes=attributes, companions=_label_biases(biases, observation_sets)
            )
        ],
        "Collocation",
        collocate,
        error_variance=error_variance,
        error_covariance=recorded_noise(first.error_covariance if isinstance(obj, xr.DataArray) else None),
        functional=repr(target_functional),
        match_covariance=match_covariance,
        full_covariance=full_covariance,
        name=name,
    )
    coordinate_attributes = {"long_name": "number of the set of observations"}
    return (
        result.assign_coords(observations=("observations", range(len(observation_sets)), coordinate_attributes))
        if biases
        else result
    )


def _known_mean(mean: MeanLike | None, drift: DriftLike | None, biased: bool) -> MeanLike | None:
    """The known mean, or None if it is to be estimated.

    A mean of 0 gives way to a drift. The default mean also gives way to the biased predictor's estimate.
    """
    if Drift.parse(drift) and not biased and getattr(mean, "ndim", 0) == 0 and not mean:
        return None
    if mean is _ZERO:
        return None if biased else 0.0
    return mean


def _label_biases(biases: Fields, observation_sets: list[Observations]) -> dict[str, xr.Variable]:
    """The variables `bias` and `bias_variance`. They have units only if all the biased sets share one unit."""
    units = {
        observations.da.attrs.get("units") or getattr(observations._functional._point_functional, "unit", None)
        for observations in observation_sets
        if observations.bias
    }
    unit = {"units": units.pop()} if len(units) == 1 and None not in units else {}
    return label_fields("bias", biases, {"long_name": "bias of each set of observations, in its unit"} | unit, None)


def _record_of(observations: Observations) -> dict[str, object]:
    """The functional, noise and bias of a set of observations, as the attribute `xkrig_observations` records them."""
    noise = {
        "error_variance": observations.error_variance,
        "error_covariance": recorded_noise(observations.error_covariance),
    }
    return {"functional": repr(observations.functional), **noise} | ({"bias": True} if observations.bias else {})
