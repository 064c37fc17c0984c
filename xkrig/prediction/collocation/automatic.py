"""The model of a collocation that was given none."""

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


def automatic_model(groups: list[Observations], wanted: Functional, options: Options) -> Model:
    """The one fitted to the first set of the field's own values."""
    kinds = [*(group._kind for group in groups), wanted]
    if any(isinstance(kind._point_functional, functionals._Gravity) for kind in kinds):
        raise KrigError(
            "Gravity needs a model that starts at the right degree. "
            "Fit one with anomalies.krig.fit(xkrig.DegreeVariances.tscherning_rapp(first_degree))."
        )
    values = next((group for group in groups if group._kind == functionals.Value()), None)
    if values is None or values.error_covariance is not None:
        raise KrigError("A model can be chosen only from values of the field that have white noise. Give a model.")
    options = dataclasses.replace(options, error_variance=values.error_variance)
    samples = read_samples_with_means(*samples_as_target(values.da)[:2], options)
    if values.bias:  # An unknown offset hides the known mean.
        options = dataclasses.replace(options, mean=None)
    needs_slopes = any(isinstance(kind, functionals.Derivative) for kind in kinds)
    return cast(Model, train(samples, options, differentiable=needs_slopes).model)
