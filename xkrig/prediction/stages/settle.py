"""Before stage 2: the options `transform`, `limits` and `local_variance` get their values, and "auto" its model."""

import dataclasses
import functools

import numpy as np

from xkrig.data.inputs.samples import HUGE_RASTER
from xkrig.data.inputs.subsample import Subsample
from xkrig.errors import KrigError, warn
from xkrig.models.base import Model, marginal_of, was_fitted
from xkrig.models.marginal import NO_LIMITS, Limits, Marginal, read_limits
from xkrig.models.transforms import UNCHANGED, BoxCox, ValueTransform, read_transform
from xkrig.multivariate.transform import is_factor
from xkrig.prediction.stages.automatic import Chooser
from xkrig.prediction.stages.options import is_auto
from xkrig.prediction.stages.read import Job
from xkrig.variography.fits.from_samples import FitSettings, fit_samples
from xkrig.variography.marginals import check_transformable, check_values, fitted_transform, found_limits

_LONG_PROFILE = 5  # samples, on average


def settled(job: Job) -> Job:
    """The job with options that say exactly what is done, so that they repeat the call."""
    options, samples = job.options, job.samples
    left_open = any(map(is_auto, (options.transform, options.limits, options.local_variance)))
    # Factors go back to their variables linearly, so nothing else is chosen for them.
    automatic = left_open and (options.model is None or is_auto(options.model)) and not is_factor(samples)
    linear = {name: getattr(options, name) for name in ("mean", "biased", "error_variance", "block")}
    own, overview, local = marginal_of(options.model), Subsample(samples), _read_local(options.local_variance)
    request = own.transform if is_auto(options.transform) else read_transform(options.transform)
    if is_auto(options.limits):
        limits = found_limits(overview) if automatic else own.limits
    else:
        limits = read_limits(options.limits)
    check_transformable(Marginal(request), **linear)
    if request != UNCHANGED == own.transform and not options.refit:
        _doubt_untransformed(options.model, request)
    marginal = Marginal(_transform(request, own.transform, overview), limits)
    _check_mean_exists(marginal)
    if marginal and (automatic or samples.values[0].chunks is None):
        check_values(samples, marginal, overview.extremes)
    if not automatic:
        return _with(job, options.model, marginal, bool(local))
    stays_linear = options.filter_nugget or any(given is not None and given is not False for given in linear.values())
    transform = None if is_auto(options.transform) and not stays_linear else marginal.transform
    if local is None and _rules_out_local(overview):
        local = False
    model, local = _chooser(job, overview, limits, local).choose(transform)
    return _with(job, model, marginal_of(model), local)


def _with(job: Job, model: object, marginal: Marginal, local: bool) -> Job:
    options = dataclasses.replace(
        job.options,
        model=model,
        transform=marginal.transform,
        limits=None if marginal.limits == NO_LIMITS else marginal.limits,
        local_variance=local,
    )
    return dataclasses.replace(job, options=options)


def _chooser(job: Job, overview: Subsample, limits: Limits, local: bool | None) -> Chooser:
    known_mean = job.options.known_mean
    if known_mean:
        overview = Subsample(job.samples.subtract_mean())
    fit = functools.partial(fit_samples, settings=FitSettings(known_mean=known_mean))
    return Chooser(overview, limits, local, known_mean, fit)


def _rules_out_local(overview: Subsample) -> bool:
    """It needs all cells of a huge raster at once; and errors within a profile say little of those between two."""
    samples = overview.samples
    if samples.is_raster:
        return samples.site_count > HUGE_RASTER
    if not samples.layout.space.has_vertical:
        return False
    places = overview.sites.places
    return np.unique(places.labels).size >= _LONG_PROFILE * np.unique(places.feet.labels).size


def _read_local(given: object) -> bool | None:
    if not (is_auto(given) or isinstance(given, bool | np.bool_ | None)):
        raise KrigError(f'local_variance must be True, False or "auto", but is {given!r}.')
    return None if is_auto(given) else bool(given)


def _transform(request: ValueTransform, own: ValueTransform, overview: Subsample) -> ValueTransform:
    """The requested transform, with the parameters of the model's `own` if it has one."""
    if own == UNCHANGED:
        return fitted_transform(request, overview)
    if request == UNCHANGED:
        warn(
            f"The model describes values under the transform {own!r}, and transform=None takes the samples to be "
            "those. Unless you transformed them yourself, leave it out."
        )
        return request
    if not own.answers(request):
        raise KrigError(
            f"The model describes values under the transform {own!r}, so it does not hold under {request!r}. "
            "Leave out transform=, or fit a model with that one."
        )
    return own


def _doubt_untransformed(model: object, request: ValueTransform) -> None:
    if isinstance(model, Model) and was_fitted(model):
        warn(
            f"The model was fitted with no transform, and is taken to describe the values under {request!r}. "
            "Unless you fitted it to those, fit it again with the same transform=."
        )


def _check_mean_exists(marginal: Marginal) -> None:
    transform = marginal.transform
    if isinstance(transform, BoxCox) and (transform.power or 0) < 0 and marginal.limits[1] is None:
        raise KrigError(
            f"Under a negative power, as in {transform!r}, every prediction has an infinite mean. "
            'Give an upper limit with limits=, or use transform="log".'
        )
