"""The transform and the limits of one variable: from the arguments, from its model, or from the samples."""

from xkrig.data.inputs.subsample import Subsample
from xkrig.errors import KrigError, warn
from xkrig.models.base import Model, marginal_of, was_fitted
from xkrig.models.marginal import Limits, Marginal, parse_limits
from xkrig.models.transforms import IDENTITY, BoxCox, ValueTransform, parse_transform
from xkrig.prediction.options import TrainingOptions, is_auto
from xkrig.variography.marginals import check_transformable, check_values, detect_limits, fit_transform


def resolve_marginal(subsample: Subsample, options: TrainingOptions, automatic: bool = False) -> Marginal:
    """The transform and limits of a prediction. "auto" is the model's own, but an `automatic` call finds the limits."""
    limits: Limits | None
    if is_auto(options.limits):
        limits = None if automatic else marginal_of(options.model).limits
    else:
        limits = parse_limits(options.limits)
    marginal = fit_marginal(subsample, _transform_with_model(options), limits, options.features)
    _check_mean_exists(marginal)
    # A call that fits nothing reads no dask-backed values. Its tasks check them instead.
    if automatic or subsample.samples.values[0].chunks is None:
        check_marginal(subsample, marginal)
    return marginal


def fit_marginal(
    subsample: Subsample, transform: ValueTransform, limits: Limits | None, features: set[str]
) -> Marginal:
    """Fit what a transform lacks, its power or its table of scores. For `limits` of None, find where values pile up."""
    check_transformable(transform, features)
    return Marginal(fit_transform(transform, subsample), detect_limits(subsample) if limits is None else limits)


def check_marginal(subsample: Subsample, marginal: Marginal) -> None:
    """Refuse samples that lie beyond the limits, or that the transform cannot take."""
    if marginal:
        check_values(subsample.samples, marginal, subsample.extremes)


def _transform_with_model(options: TrainingOptions) -> ValueTransform:
    """The requested transform, with the model's parameters if it has one. A conflict is refused or warned of."""
    model, of_model = options.model, marginal_of(options.model).transform
    requested = of_model if is_auto(options.transform) else parse_transform(options.transform)
    if of_model == IDENTITY:
        if requested != IDENTITY and isinstance(model, Model) and was_fitted(model) and not options.refit:
            warn(
                f"The model was fitted with no transform, and is taken to describe the values under {requested!r}. "
                "Unless you fitted it to those, fit it again with the same transform=."
            )
        return requested
    if requested == IDENTITY:
        warn(
            f"The model describes values under the transform {of_model!r}, and transform=None takes the samples to be "
            "those. Unless you transformed them yourself, leave it out."
        )
        return requested
    if not of_model.answers(requested):
        raise KrigError(
            f"The model describes values under the transform {of_model!r}, so it does not hold under {requested!r}. "
            "Leave out transform=, or fit a model with that one."
        )
    return of_model


def _check_mean_exists(marginal: Marginal) -> None:
    transform = marginal.transform
    if isinstance(transform, BoxCox) and (transform.power or 0) < 0 and marginal.limits[1] is None:
        raise KrigError(
            f"Under a negative power, as in {transform!r}, every prediction has an infinite mean. "
            'Give an upper limit with limits=, or use transform="log".'
        )
