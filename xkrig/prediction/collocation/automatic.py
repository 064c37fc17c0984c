"""The model of a collocation that was given none."""

import dataclasses

from xkrig import functionals
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.targets import samples_as_target
from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.models.base import Model
from xkrig.models.families import Matern
from xkrig.prediction.collocation.observations import Observations
from xkrig.prediction.stages.options import Options
from xkrig.prediction.stages.read import read_values
from xkrig.variography.fits.from_samples import FitSettings, fit_samples


def automatic_model(groups: list[Observations], wanted: Functional, options: Options) -> Model:
    """The one fitted to the first set of the field's own values."""
    kinds = [*(group._kind for group in groups), wanted]
    if any(isinstance(kind._point, functionals._Gravity) for kind in kinds):
        raise KrigError(
            "Gravity needs a model that starts at the right degree. "
            "Fit one with anomalies.krig.fit(xkrig.DegreeVariances.tscherning_rapp(first_degree))."
        )
    values = next((group for group in groups if group._kind == functionals.Value()), None)
    if values is None or values.error_covariance is not None:
        raise KrigError("A model can be chosen only from values of the field that have white noise. Give a model.")
    known_mean = options.known_mean and not values.bias
    options = dataclasses.replace(options, error_variance=values.error_variance)
    samples = read_values(*samples_as_target(values.da)[:2], options)
    if known_mean:
        samples = samples.subtract_mean()
    if any(isinstance(kind, functionals.Derivative) for kind in kinds):
        return smooth_model(samples, known_mean)
    return fit_samples(samples, FitSettings(known_mean=known_mean))


def smooth_model(samples: Samples, known_mean: bool) -> Model:
    """A model that has slopes. Where the drift explains the values wholly, one with next to no variance."""
    model = fit_samples(samples, FitSettings(known_mean=known_mean, differentiable=True))
    if model.structures:
        return model
    size = float(abs(samples.values[0]).max()) or 1.0
    return Matern((1e-12 * size) ** 2, samples.sites.extent / 10 or 1.0, nu=1.5, unit=samples.sites.space.unit)
