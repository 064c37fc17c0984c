"""Choose a model for a collocation that was given none."""

import dataclasses
from typing import cast

from xkrig import functionals
from xkrig.data.inputs.targets import samples_as_target
from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.models.base import Model
from xkrig.prediction.collocation.observations import Observations
from xkrig.prediction.options import Options
from xkrig.prediction.read.inputs import read_samples_with_means
from xkrig.prediction.train import train


def automatic_model(observation_sets: list[Observations], target_functional: Functional, options: Options) -> Model:
    """Fit a model to the first set of plain values. It is differentiable if any functional is a derivative."""
    all_functionals = [*(observations._functional for observations in observation_sets), target_functional]
    if any(isinstance(functional._point_functional, functionals._Gravity) for functional in all_functionals):
        raise KrigError(
            "Gravity needs a model that starts at the right degree. "
            "Fit one with anomalies.krig.fit(xkrig.DegreeVariances.tscherning_rapp(first_degree))."
        )
    value_set = next(
        (observations for observations in observation_sets if observations._functional == functionals.Value()), None
    )
    if value_set is None or value_set.error_covariance is not None:
        raise KrigError("A model can be chosen only from values of the field that have white noise. Give a model.")
    options = dataclasses.replace(options, error_variance=value_set.error_variance)
    samples = read_samples_with_means(*samples_as_target(value_set.da)[:2], options)
    if value_set.bias:  # An unknown offset hides the known mean.
        options = dataclasses.replace(options, mean=None)
    needs_slopes = any(isinstance(functional, functionals.Derivative) for functional in all_functionals)
    return cast(Model, train(samples, options, differentiable=needs_slopes).model)
