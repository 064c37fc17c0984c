"""The first half of a prediction. It makes every decision, once, from the samples alone, and never sees a target."""

import functools

import numpy as np

from xkrig.data.inputs.samples import HUGE_RASTER, Samples
from xkrig.data.inputs.subsample import Subsample
from xkrig.errors import KrigError
from xkrig.models.base import Model, is_model_json, marginal_of
from xkrig.models.families import Matern
from xkrig.models.marginal import Marginal
from xkrig.multivariate.transform import is_factor
from xkrig.prediction.options import TrainingOptions, is_auto
from xkrig.prediction.predictor import Predictor
from xkrig.prediction.train.marginal import resolve_marginal
from xkrig.prediction.train.selection import ModelSelection
from xkrig.variography.fits.from_samples import FitSettings, fit_samples
from xkrig.variography.marginals import to_latent

_LONG_PROFILE = 5  # With so many samples in a profile, on average, the automatic call tries no local variance.
# These need the values in their own units, so the automatic call tries no transform beside them.
_LINEAR_FEATURES = {"mean", "biased", "error_variance", "block", "filter_nugget"}


def train(samples: Samples, options: TrainingOptions, *, differentiable: bool = False) -> Predictor:
    """Decide the limits, the transform, the model and the local variance of one variable.

    What the options give is kept. With `differentiable`, a model that is chosen here is smooth enough for derivatives.
    """
    subsample = Subsample(samples)
    automatic = _is_automatic(samples, options)
    local_variance = _parse_local_variance(options.local_variance)
    marginal = resolve_marginal(subsample, options, automatic)
    if isinstance(options.model, Model):
        return Predictor.of(options.model, options, marginal=marginal, local_variance=bool(local_variance))

    if local_variance is None and not (automatic and _suits_local_variance(subsample)):
        local_variance = False
    try_transforms = automatic and is_auto(options.transform) and not options.features & _LINEAR_FEATURES
    if options.known_mean:
        subsample = Subsample(to_latent(samples, Marginal(limits=marginal.limits)).subtract_mean())
    settings = FitSettings(_families(options.model), known_mean=options.known_mean, differentiable=differentiable)
    selection = ModelSelection(subsample, functools.partial(_fit_model, settings), local_variance, options.known_mean)
    model, local_variance = selection.choose(marginal, try_transforms)
    return Predictor.of(model, options, marginal=marginal_of(model), local_variance=local_variance)


def _is_automatic(samples: Samples, options: TrainingOptions) -> bool:
    """Whether the call leaves the model open, and with it the transform, the limits or the local variance."""
    leaves_choices = any(map(is_auto, (options.transform, options.limits, options.local_variance)))
    # MAF factors go back to their variables linearly, so only a model is chosen for them.
    return options.chooses_model and leaves_choices and not is_factor(samples)


def _parse_local_variance(argument: object) -> bool | None:
    """The argument `local_variance`, with None for "auto"."""
    if not (is_auto(argument) or isinstance(argument, bool | np.bool_ | None)):
        raise KrigError(f'local_variance must be True, False or "auto", but is {argument!r}.')
    return None if is_auto(argument) else bool(argument)


def _suits_local_variance(subsample: Subsample) -> bool:
    """False for a huge raster, whose cells it would need all at once, and for long profiles.

    Errors within a profile say little of those between two profiles.
    """
    samples = subsample.samples
    if samples.is_raster:
        return samples.site_count <= HUGE_RASTER
    if not samples.layout.space.has_vertical:
        return True
    places = subsample.sites.without_time
    return np.unique(places.duplicate_labels).size < _LONG_PROFILE * np.unique(places.horizontal.duplicate_labels).size


def _families(model: object) -> str | list[str] | tuple[str, ...]:
    """The families that the argument `model` names, where it is no model."""
    if not isinstance(model, str | list | tuple | None) or (isinstance(model, str) and is_model_json(model)):
        raise KrigError(
            f"model must be a Model, a family's name or None, but is a {type(model).__name__}. Fit a variogram with "
            ".krig.fit(), or read JSON with xkrig.Model.from_json. A Coregionalization is for .krig.cokrige, and "
            "DegreeVariances are for xkrig.collocate."
        )
    return model or "auto"


def _fit_model(settings: FitSettings, samples: Samples) -> Model:
    """Fit by likelihood. Where the drift explains all, a differentiable model gets next to no variance."""
    model = fit_samples(samples, settings)
    if model.structures or not settings.differentiable:
        return model
    size = float(abs(samples.values[0]).max()) or 1.0
    return Matern((1e-12 * size) ** 2, samples.sites.extent / 10 or 1.0, nu=1.5, unit=samples.sites.space.unit)
