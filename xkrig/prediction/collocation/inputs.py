"""The read step of a collocation: bring observations of any functionals, and the target, into one space."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkrig import functionals
from xkrig.aliases import Labelled
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.targets import Places, Target
from xkrig.data.outputs.cell_methods import as_cell_means
from xkrig.data.outputs.fields import inherited_attributes
from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.geometry import units
from xkrig.geometry.trends import make_trend
from xkrig.models.base import Model, check_linear
from xkrig.models.degree_variances import DegreeVariances
from xkrig.prediction.apply.plan import Plan, make_plan
from xkrig.prediction.collocation.drift import has_trend
from xkrig.prediction.collocation.field_setup import collocation_space, make_drift_columns, make_field
from xkrig.prediction.collocation.fields import PlacedFunctionals
from xkrig.prediction.collocation.input_warnings import (
    warn_of_default_height,
    warn_of_unshared_drift,
    warn_of_use_unlike_fit,
)
from xkrig.prediction.collocation.method import Collocation, read_neighbor_count
from xkrig.prediction.collocation.observations import Observations, leading_set, read_functional, with_model_default
from xkrig.prediction.collocation.places import (
    concatenate_sites,
    coordinate_arrays,
    in_site_order,
    is_same_grid,
    match_all_spaces,
    row_labels,
)
from xkrig.prediction.collocation.pooling import PooledSites, pool_samples
from xkrig.prediction.collocation.set_reader import SetReader, response_to_constant, without_trend
from xkrig.prediction.collocation.solver import ObservedFunctionals
from xkrig.prediction.options import Options
from xkrig.prediction.predictor import Predictor
from xkrig.prediction.read.inputs import read_target
from xkrig.prediction.read.jobs import Job


@dataclasses.dataclass(frozen=True)
class CollocationInputs:
    """The checked arguments of a collocation, with its method set up."""

    job: Job
    method: Collocation
    places: Places  # where the target functional is; for a combination, its sites and not the result's rows
    onto_itself: bool  # whether the targets are the observed functional on the observed grid, with white noise
    unit_factors: tuple[float, ...]  # for each set, the factor from its given unit to its functional's unit
    leading_set: Observations  # the set that gives the field its unit
    predictor: Predictor

    def plan(self, predictor: Predictor, job: Job) -> Plan[Collocation]:
        """The `Planner` of a collocation. Its method was already set up when the observations were read."""
        return make_plan(predictor, job, self.method, self.method.prior)[0]

    def result_attributes(self, name: str) -> dict[str, Any]:
        """The attributes of the predicted quantity, with the units that follow from the observations."""
        predicted = self.method.target_functional
        observed, observed_attributes = self.leading_set._functional, self.leading_set.da.attrs
        if not self.places.layout.space.has_vertical:
            predicted = predicted._with_default_height
        if predicted._has_field_unit and observed._has_field_unit:
            attributes = inherited_attributes(observed_attributes, name)
        else:
            attributes = dict(
                predicted._result_attributes(
                    name, observed, observed_attributes.get("units"), self.job.samples.layout.space.unit
                )
            )
        if self.job.samples.drift and not has_trend(predicted, self.method.columns.trend_quantity):
            attributes["comment"] = "The drift of the first observations was removed, and its effect is not restored."
        return as_cell_means(attributes, ["area"]) if predicted._is_mean else attributes

    @property
    def target_count(self) -> int:
        """The number of targets."""
        return math.prod(self.job.target.sizes.values())

    def whole_target(self) -> tuple[PlacedFunctionals, np.ndarray]:
        """Place all targets at once. Returns them with their covariates (covariate, target), given one slice."""
        target = self.job.target
        placed = self.method.place(self.places.layout.space, coordinate_arrays(self.places))
        covariates = [covariate.set_dims(target.sizes).values for covariate in target.covariates]
        return placed, np.reshape(covariates, (-1, placed.size))


def read_collocation(
    observation_sets: list[Observations],
    target: Labelled | None,
    model: Model | DegreeVariances,
    target_functional: Functional,
    options: Options,
    global_feature: str | None = None,
) -> CollocationInputs:
    """Read and check the arguments of a collocation.

    `global_feature` names any requested feature that needs all observations in one system, for use in messages.
    """
    first = observation_sets[0]
    observed_functionals = [observations._functional for observations in observation_sets]
    all_functionals = [*observed_functionals, target_functional]
    is_gravity = isinstance(model, DegreeVariances)
    trend_quantity = type(first._functional._point_functional) if is_gravity else None
    _check_mean([functional for functional in all_functionals if has_trend(functional, trend_quantity)], options)

    # The places, and the random field at them.
    sources, places = match_all_spaces(observation_sets, target_functional._site_source(target), is_gravity)
    source_space = sources[0].layout.space
    map_sites = concatenate_sites(sources, collocation_space(first._functional, source_space))
    sites = concatenate_sites(sources, dataclasses.replace(map_sites.space, solid=True)) if is_gravity else map_sites
    field, nugget = make_field(model, all_functionals, sites, source_space.unit)
    observed_functionals = list(map(in_site_order, observed_functionals, sources))
    result_places = places
    if target_functional._row_count is not None:
        # A combination's sites do not label its rows, even if they are given as the target too.
        labels = None if target is target_functional._site_source(None) else target
        result_places = row_labels(target_functional._row_count, labels, places, sources[0])
    target_functional = in_site_order(target_functional, places)
    all_functionals = [*observed_functionals, target_functional]
    if is_gravity and all(axis.chunks is None for axis in places.coordinates):
        # Placing the lowest corner refuses a missing CRS or too low a height now, and not inside a task.
        lowest = (np.nanmin(axis.values, keepdims=True) for axis in places.coordinates)
        field.place(target_functional, places.layout.space, *lowest)

    # The values and their noise.
    reader = SetReader(field, map_sites, options, trend_quantity, _value_unit(observation_sets), nugget, first)
    bias_counts = np.cumsum([observations.bias for observations in observation_sets]).tolist()
    read_sets = [
        reader.read(observations, functional, source, bias_count - 1 if observations.bias else None)
        for observations, functional, source, bias_count in zip(
            observation_sets, observed_functionals, sources, bias_counts, strict=True
        )
    ]
    set_samples, observed, unit_factors = zip(*read_sets, strict=True)
    warn_of_default_height(target_functional, places, sources)
    warn_of_unshared_drift(all_functionals, options)
    warn_of_use_unlike_fit(model, observed_functionals[0], sources[0], options)
    centers = np.hstack([observed_set.placed.centers for observed_set in observed])
    samples = pool_samples(set_samples, PooledSites(sites.space, centers, _duplicate_classes(observed)))
    job_target = _read_target(
        result_places, samples, options, target_functional, has_trend(target_functional, trend_quantity)
    )
    job_target = dataclasses.replace(job_target, means=tuple(mean * reader.mean_factor for mean in job_target.means))

    # The drift and the method.
    constant = not options.known_mean and _can_estimate_constant(observation_sets, trend_quantity, options)
    trend = make_trend(sites, samples.drift.degree, len(samples.covariates), constant=constant)
    if any(functional._row_count is not None for functional in all_functionals):
        global_feature = "A Combination"
    method = Collocation(
        field=field,
        columns=dataclasses.replace(
            make_drift_columns(field, sites, trend), biases=bias_counts[-1], trend_quantity=trend_quantity
        ),
        observed=observed,
        target_functional=target_functional,
        variance=options.variance,
        neighbors=read_neighbor_count(options.neighbors, samples.site_count, global_feature),
        remedy="Thin or average the observations." if global_feature else "Work locally, with neighbors=500.",
    )
    is_one_plain_set = len(observation_sets) == 1 and first.error_covariance is None and not first.bias
    return CollocationInputs(
        job=Job(samples, job_target, options),
        method=method,
        places=places,
        onto_itself=is_one_plain_set
        and observed_functionals[0] == target_functional
        and is_same_grid(sources[0], places),
        unit_factors=unit_factors,
        leading_set=leading_set(observation_sets),
        predictor=Predictor.of(model, options),
    )


def read_as_target(
    da: Labelled, model: object, functional: Functional | str | None, options: Options
) -> CollocationInputs:
    """Read observations of one functional as their own target, to fit or validate a model.

    The functional is by default the gravity anomaly, and the gravity field's mean is by default 0.
    """
    if not isinstance(model, Model | DegreeVariances):
        raise KrigError("functional= needs a model. Give one, such as xkrig.DegreeVariances.tscherning_rapp(361).")
    check_linear(model, "Collocation")
    observed_functional = (
        functionals.GravityAnomaly() if functional is None else with_model_default(model, read_functional(functional))
    )
    if observed_functional._row_count is not None:
        raise KrigError("Combinations have no places to fit or validate at. Use observations of another functional.")
    if (
        isinstance(model, DegreeVariances)
        and options.mean is None
        and not (options.biased or Drift.parse(options.drift))
    ):
        options = dataclasses.replace(options, mean=0.0)
    observations = Observations(da, observed_functional, options.error_variance)  # type: ignore[arg-type]
    return read_collocation([observations], da, model, observed_functional, options)


def _check_mean(trended_functionals: list[Functional], options: Options) -> None:
    """Refuse a mean or covariate, given as a raster or a name, whose slopes, sums or cell means would be needed."""
    trend_inputs = [*Drift.parse(options.drift).covariates, options.mean]
    has_names = any(isinstance(value, str) for value in trend_inputs)
    has_rasters = any(getattr(value, "ndim", 0) for value in trend_inputs)
    for functional in trended_functionals:
        if (has_names or has_rasters) and isinstance(functional, functionals.Derivative | functionals.Combination):
            raise KrigError(
                f"A raster or a name as the mean or the drift does not give its {functional!r}. "
                'Subtract its effect from each kind of observation first, or use drift="linear".'
            )
        if functional._is_mean and has_rasters:
            raise KrigError(
                f"A raster as the mean or the drift does not give its {functional!r}. "
                "Give the cells a coordinate with its means over them, and name that instead."
            )


def _can_estimate_constant(
    observation_sets: list[Observations], trend_quantity: type[Functional] | None, options: Options
) -> bool:
    """Whether the drift gets an unknown constant. If every set that holds the mean has a bias, none can be estimated.

    The gravity field then does without the constant, and any other field is refused.
    """
    sets_with_mean = [
        observations
        for observations in observation_sets
        if has_trend(observations._functional, trend_quantity)
        and np.any(observations._functional._response_to_constant)
    ]
    if options.biased or not sets_with_mean or not all(observations.bias for observations in sets_with_mean):
        return True
    if trend_quantity is None:
        raise KrigError(
            "Every set of values has a bias, so nothing tells the field's own mean. "
            "Leave bias=False on the set that is the datum, or give mean=."
        )
    return False


def _value_unit(observation_sets: list[Observations]) -> str | None:
    """The unit of the field's values: that of the observed values, or else the one that the first slopes imply."""
    first = leading_set(observation_sets)
    unit = units.canonical(first.da.attrs.get("units"))
    if unit is None or not isinstance(first._functional, functionals.Derivative):
        return unit
    numerator, denominator = units.split_gradient(unit)
    return None if denominator is None else numerator


def _read_target(
    places: Places, samples: Samples, options: Options, functional: Functional, is_trended: bool
) -> Target:
    """Read the target with its mean and covariates, which are 0 for a functional that the trend is no part of."""
    if not is_trended:
        target = read_target(places, dataclasses.replace(samples, drift=Drift(), covariates=()), without_trend(options))
        return dataclasses.replace(target, covariates=(xr.Variable((), 0.0),) * len(samples.covariates))
    target = read_target(places, samples, options)
    if options.known_mean:
        return dataclasses.replace(target, means=(target.means[0] * response_to_constant(functional, target.sizes),))
    return target


def _duplicate_classes(observed: Sequence[ObservedFunctionals]) -> np.ndarray:
    """A class for each observation, or -1 for none. Without white noise, two of one class at one place are the same.

    Sets of one functional share a class, unless they have a bias or a noise model.
    """
    keys: list[object] = []
    classes = []
    for position, observed_set in enumerate(observed):
        placed, noise_matrix = observed_set.placed, observed_set.matrix
        keys.append((placed.functional, None if observed_set.model is None and observed_set.bias is None else position))
        set_classes = np.full(placed.size, -1 if placed.matrix is not None else keys.index(keys[-1]))
        classes.append(set_classes if noise_matrix is None else np.where(np.diag(noise_matrix) == 0, set_classes, -1))
    return np.concatenate(classes)
