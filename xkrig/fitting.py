"""The public function `fit`, which checks its arguments and passes them to the right kind of fit."""

from collections.abc import Hashable
from typing import Literal, cast, overload

import xarray as xr

from xkrig.aliases import Automatic, ByVariable, DriftLike, Fixed, Labelled, PerPlace
from xkrig.data.inputs.samples import Samples, read_samples
from xkrig.data.inputs.sources import find_intact_sources
from xkrig.data.inputs.subsample import Subsample
from xkrig.data.inputs.time_axes import find_space_time_layout, varies_in_time
from xkrig.errors import KrigError, check_choice
from xkrig.functionals import Functional
from xkrig.geometry import units
from xkrig.models.base import Model, check_linear, has_time, marginal_of, with_marginal, with_report
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.marginal import Limits, LimitsLike, Marginal, parse_limits
from xkrig.models.report import Report
from xkrig.models.transforms import IDENTITY, TransformLike, ValueTransform, parse_transform
from xkrig.prediction.collocation.gravity_fit import fit_gravity
from xkrig.prediction.collocation.inputs import read_as_target
from xkrig.prediction.options import Options, is_auto
from xkrig.prediction.train.marginal import check_marginal, fit_marginal
from xkrig.prediction.train.selection import ModelSelection
from xkrig.refusals import given, refuse_combinations
from xkrig.status import with_status
from xkrig.variography.fits.free_parameters import ModelRequest
from xkrig.variography.fits.from_samples import FitSettings, fit_samples
from xkrig.variography.fits.least_squares import METHODS
from xkrig.variography.fitting import (
    BinnedMethod,
    LagError,
    ModelStart,
    check_lag_error,
    fit_default_variogram,
    fit_variogram,
)
from xkrig.variography.marginals import check_one_variable, check_transformable
from xkrig.variography.stored_variograms import is_cross_variogram, is_variogram, recorded_transform

_LIKELIHOOD_METHODS = ("reml", "ml")


@overload
def fit(
    obj: xr.DataArray,
    model: DegreeVariances,
    *,
    method: Literal["reml", "ml"] | None = ...,
    drift: DriftLike | None = ...,
    fixed: Fixed | None = ...,
    error_variance: PerPlace | None = ...,
    functional: Functional | str | None = ...,
) -> DegreeVariances: ...
@overload
def fit(
    obj: xr.DataArray,
    model: ModelStart = ...,
    *,
    method: BinnedMethod | Literal["reml", "ml"] | None = ...,
    drift: DriftLike | None = ...,
    anisotropy: bool | None = ...,
    fixed: Fixed | None = ...,
    error_variance: ByVariable[PerPlace] | None = ...,
    lag_error: LagError | None = ...,
    transform: TransformLike = ...,
    limits: LimitsLike | Automatic = ...,
) -> Model: ...
@overload
def fit(
    obj: xr.Dataset,
    model: ModelStart = ...,
    *,
    method: BinnedMethod | Literal["reml", "ml"] | None = ...,
    drift: DriftLike | None = ...,
    anisotropy: bool | None = ...,
    fixed: Fixed | None = ...,
    error_variance: ByVariable[PerPlace] | None = ...,
    lag_error: LagError | None = ...,
    transform: TransformLike = ...,
    limits: LimitsLike | Automatic = ...,
) -> Model | Coregionalization: ...
@with_status
def fit(
    obj: Labelled,
    model: ModelStart | DegreeVariances = "auto",
    *,
    method: BinnedMethod | Literal["reml", "ml"] | None = None,
    drift: DriftLike | None = None,
    anisotropy: bool | None = None,
    fixed: Fixed | None = None,
    error_variance: ByVariable[PerPlace] | None = None,
    lag_error: LagError | None = None,
    transform: TransformLike = None,
    limits: LimitsLike | Automatic = None,
    functional: Functional | str | None = None,
) -> Model | Coregionalization | DegreeVariances:
    """Fit a model to a variogram, or to the samples themselves. No starting values are needed.

    A variogram is fitted by least squares, with the weights of Schaffrin and Uzun's section 3, up to their total least
    squares. Samples are fitted by restricted likelihood, which needs no bins.

    Args:
        obj: A variogram, or samples. Cross variograms, or a Dataset of samples, give a
            `Coregionalization`; anything else gives a `Model`.
        model: "auto", a family's name, a list of names to nest, or a model to start from. A nugget is
            fitted unless it is fixed. The result has time parts if that model has, or else if the variogram has time
            lags or `locate` has marked the samples' time. For `DegreeVariances`, the `amplitude`, `depth`,
            `reference_error` and `noise` are fitted, about a mean of 0 unless there is a drift.
        method: "ols", "wls", "wls-empirical", "gls", "tls" or "tls-svd"; for samples also "reml" or "ml".
            The default is "wls" for a variogram, and "reml" for samples.
        drift: For samples, as in `predict`.
        anisotropy: Whether to fit azimuth and ratio. By default they are fitted to a variogram of three
            or more directions, and to samples where the likelihood calls for them.
        fixed: Values to hold, such as `{"nugget": 0, "nu": 1.5}`. A list gives one for each structure,
            with None where it is free. With time, names are those of `report.standard_errors`, such as "speed_1".
        error_variance: Known measurement error. It is left out of the fitted nugget.
        lag_error: For "tls", the standard deviation of each bin's lag. By default, the standard error of
            its mean distance.
        transform: As in `predict`. The model then describes the transformed values, and keeps the transform.
            By default, that of the variogram or of the starting model.
        limits: As in `predict`. The model keeps them.
        functional: With `DegreeVariances`, what the samples are. By default `GravityAnomaly()`.

    Examples:
        >>> import numpy as np, xarray as xr, xkrig
        >>> steps = np.random.default_rng(0).normal(size=2000)
        >>> walk = xr.DataArray(steps.cumsum(), {"x": np.arange(2000.0)})
        >>> model = walk.krig.variogram(max_lag=15).krig.fit("linear", fixed={"nugget": 0})
        >>> round(float(model(1)), 1)  # half the variance of a step
        0.5
    """
    if method is not None:
        check_choice("method", method, (*METHODS, *_LIKELIHOOD_METHODS))
    check_lag_error(lag_error, method)
    find_intact_sources([obj, drift, error_variance])
    if isinstance(model, DegreeVariances):
        refuse_combinations({"gravity fit", *given(anisotropy=anisotropy or None, transform=transform, limits=limits)})
        return _fit_gravity(obj, model, method or "reml", drift, fixed, error_variance, functional)
    if functional is not None:
        raise KrigError("functional= is for a gravity model. Give xkrig.DegreeVariances, or leave it out.")
    if getattr(obj, "attrs", {}).get("xkrig_kind", "variogram") != "variogram":
        raise KrigError(
            f"Models are fitted to a variogram or to samples, not to a {obj.attrs['xkrig_kind']}. "
            "Use .krig.variogram()."
        )
    start_marginal = marginal_of(model)
    if is_variogram(obj):
        if drift is not None or method in _LIKELIHOOD_METHODS or is_auto(limits):
            raise KrigError(
                'drift=, limits="auto", "reml" and "ml" need the samples themselves: '
                "use da.krig.fit(...), or give the drift to .krig.variogram()."
            )
        marginal = _variogram_marginal(obj, start_marginal, transform, limits)
        check_transformable(marginal.transform, given(error_variance=error_variance))
        fitted = fit_variogram(obj, model, method or "wls", anisotropy, fixed, error_variance, lag_error)
        if not isinstance(fitted, Model):
            return fitted
        unit = units.unsquared(obj["gamma"].attrs.get("units"))
        return _record_variable(with_marginal(fitted, marginal), obj.attrs.get("variable"), unit)
    if isinstance(obj, xr.Dataset) and method in _LIKELIHOOD_METHODS:
        raise KrigError(
            'A likelihood is fitted to one variable at a time: select one, or use method="wls" for a Coregionalization.'
        )
    layout = None
    if isinstance(obj, xr.DataArray) and (has_time(model) or (not isinstance(model, Model) and varies_in_time(obj))):
        obj, layout = find_space_time_layout(obj)
    samples = read_samples(obj, drift=drift, error_variance=error_variance, layout=layout)
    if isinstance(obj, xr.Dataset):
        if transform is not None or limits is not None:
            check_one_variable(obj)
        check_linear(model, "A Coregionalization")
        return fit_default_variogram(
            samples, model, method or "wls", anisotropy, fixed, lag_error, is_multivariate=True
        )

    def fit_latent(latent: Samples) -> Model:
        if method is None or method in _LIKELIHOOD_METHODS:
            settings = FitSettings(cast(ModelRequest, model), method != "ml", anisotropy, fixed, is_thorough=True)
            return fit_samples(latent, settings)
        return cast(
            Model, fit_default_variogram(latent, model, method, anisotropy, fixed, lag_error, is_multivariate=False)
        )

    subsample = Subsample(samples)
    requested = _requested_transform(transform, start_marginal)
    known_limits = None if is_auto(limits) else _requested_limits(limits, start_marginal)
    marginal = fit_marginal(subsample, requested, known_limits, given(error_variance=error_variance))
    check_marginal(subsample, marginal)
    try_transforms = is_auto(transform) and error_variance is None and requested == IDENTITY
    fitted, _ = ModelSelection(subsample, fit_latent).choose(marginal, try_transforms)
    return _record_variable(fitted, obj.name, obj.attrs.get("units"))


def _requested_transform(transform: TransformLike, start: Marginal) -> ValueTransform:
    """The transform that the argument names. For None and "auto", it is that of the starting model."""
    return start.transform if transform is None or is_auto(transform) else parse_transform(transform)


def _requested_limits(limits: object, start: Marginal) -> Limits:
    """The limits that the argument gives. For None, they are those of the starting model."""
    return start.limits if limits is None else parse_limits(limits)


def _record_variable(model: Model, name: Hashable, unit: object) -> Model:
    """The model with the name and the unit of its variable in its report, so that its use on another is noticed."""
    variable = None if name is None or ", " in str(name) else str(name)  # A list of names is no one variable's.
    entries = {"variable": variable, "units": units.canonical(unit)}
    entries = {key: value for key, value in entries.items() if value}
    return with_report(model, Report({**(model.report or {}), **entries}))


def _fit_gravity(
    obj: Labelled,
    model: DegreeVariances,
    method: str,
    drift: DriftLike | None,
    fixed: Fixed | None,
    error_variance: ByVariable[PerPlace] | None,
    functional: Functional | str | None,
) -> DegreeVariances:
    """Fit degree variances to the samples of one gravity functional, by likelihood."""
    if not isinstance(obj, xr.DataArray) or method not in _LIKELIHOOD_METHODS:
        raise KrigError(
            "A gravity model is fitted by likelihood to the samples of one variable, not to a variogram or a Dataset. "
            'Use anomalies.krig.fit(model), with method="reml" or "ml".'
        )
    options = Options(drift=drift, error_variance=error_variance, neighbors="all")
    return fit_gravity(
        read_as_target(obj, model._with_report(None, noise=0.0), functional, options), model, method, fixed
    )


def _variogram_marginal(vario: xr.Dataset, start: Marginal, transform: TransformLike, limits: object) -> Marginal:
    """The transform and limits of a fit to a variogram. Refuses any transform but the one the variogram has."""
    recorded = recorded_transform(vario)
    requested = _requested_transform(transform, start)
    # A starting model's table of normal scores need not be the variogram's, so it has to match only by name.
    matches = recorded.answers(requested) or (transform is None and recorded.name == requested.name)
    if requested != IDENTITY and not matches:
        raise KrigError(
            f"The variogram was computed with transform={recorded!r}, so no model under {requested!r} can be fitted "
            "to it. Give that transform to .krig.variogram()."
        )
    marginal = Marginal(recorded, _requested_limits(limits, start))
    if marginal and is_cross_variogram(vario):
        check_one_variable(vario)
    return marginal
