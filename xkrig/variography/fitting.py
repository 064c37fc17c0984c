"""`fit` and `compare_models`: the ways in to every kind of fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.inputs.samples import Samples, read_samples
from xkrig.data.sources import keeps_sources
from xkrig.errors import KrigError, choice
from xkrig.kernels.blas import one_thread
from xkrig.models.base import FAMILIES, Model, family_named
from xkrig.models.coregionalization import Coregionalization
from xkrig.variography.bins import Binning
from xkrig.variography.empirical import variogram_of
from xkrig.variography.fits.binned import Fitter
from xkrig.variography.fits.coregional import fit_coregionalization
from xkrig.variography.fits.from_samples import fit_samples
from xkrig.variography.fits.least_squares import METHODS
from xkrig.variography.stored import is_variogram

_LIKELIHOODS = ("reml", "ml")


def fit(
    obj: Labelled,
    model: str | Sequence[str] | Model | Coregionalization = "auto",
    *,
    method: str | None = None,
    drift: Any = None,
    anisotropy: bool | None = None,
    fixed: Mapping[str, Any] | None = None,
    error_variance: Any = None,
    lag_error: Any = None,
) -> Any:
    """Fit a model to a variogram, or to the samples themselves. No starting values are needed.

    Args:
        obj: A variogram, or samples. Cross variograms, or a Dataset of samples, give a
            `Coregionalization`; anything else gives a `Model`.
        model: "auto", a family's name, a list of names to nest, or a model to start from. A nugget is
            fitted unless it is fixed.
        method: "ols", "wls", "wls-empirical", "gls", "tls" or "tls-svd"; for samples also "reml" or "ml".
            The default is "wls" for a variogram, and "reml" for samples.
        drift: For samples, as in `predict`.
        anisotropy: Whether to fit azimuth and ratio. By default they are fitted to a variogram of three
            or more directions, and to samples where the likelihood calls for them.
        fixed: Values to hold, such as `{"nugget": 0, "nu": 1.5}`. A list gives one for each structure,
            with None where it is free.
        error_variance: Known measurement error. It is left out of the fitted nugget.
        lag_error: For "tls", the standard deviation of each bin's lag. By default, the standard error of
            its mean distance.
    """
    if method is not None:
        choice("method", method, (*METHODS, *_LIKELIHOODS))
    _check_lag_error(lag_error, method)
    if getattr(obj, "attrs", {}).get("xkrig_kind", "variogram") != "variogram":
        raise KrigError(
            f"Models are fitted to a variogram or to samples, not to a {obj.attrs['xkrig_kind']}. "
            "Use .krig.variogram()."
        )
    if is_variogram(obj):
        if drift is not None or method in _LIKELIHOODS:
            raise KrigError(
                'drift=, "reml" and "ml" need the samples themselves: '
                "use da.krig.fit(...), or give the drift to .krig.variogram()."
            )
        vario: Any = obj
    elif isinstance(obj, xr.DataArray) and (method or "reml") in _LIKELIHOODS:
        return fit_samples(
            read_samples(obj, drift=drift, error_variance=error_variance), model, method or "reml", anisotropy, fixed
        )
    elif method in _LIKELIHOODS:
        raise KrigError(
            'A likelihood is fitted to one variable at a time: select one, or use method="wls" for a Coregionalization.'
        )
    else:
        samples = read_samples(obj, drift=drift, error_variance=error_variance)
        return fit_binned(
            samples, model, method or "wls", anisotropy, fixed, lag_error, several=isinstance(obj, xr.Dataset)
        )
    return _fit_variogram(vario, model, method or "wls", anisotropy, fixed, error_variance, lag_error)


def fit_binned(
    samples: Samples,
    model: Any,
    method: str = "wls",
    anisotropy: bool | None = None,
    fixed: Any = None,
    lag_error: Any = None,
    *,
    several: bool,
) -> Any:
    """Fit the samples' variogram with the default bins."""
    levels = [
        float(noise.where(values.notnull()).mean()) for noise, values in zip(samples.noise, samples.values, strict=True)
    ]
    errors = dict(zip(samples.names, levels, strict=True)) if several else levels[0]
    directions = [(0, 0), (45, 0), (90, 0), (135, 0), (0, 90)][: 2 + samples.layout.space.axes] if anisotropy else None
    binning = Binning.of(samples.sites, 15, None, None, directions, 22.5, None)
    return _fit_variogram(
        variogram_of(samples, binning, "matheron", several, True), model, method, anisotropy, fixed, errors, lag_error
    )


def _check_lag_error(lag_error: object, method: str | None) -> None:
    if lag_error is not None and method != "tls":
        raise KrigError('lag_error weighs the shifts of method="tls", and no other method has any. Leave it out.')


def _fit_variogram(
    vario: xr.Dataset, model: Any, method: str, anisotropy: bool | None, fixed: Any, error_variance: Any, lag_error: Any
) -> Any:
    with one_thread():
        if "first" in vario.dims and "second" in vario.dims:
            return fit_coregionalization(vario, model, method, anisotropy, fixed, error_variance)
        return Fitter(vario, method, anisotropy, fixed, error_variance, lag_error).fit(model)


@keeps_sources
def compare_models(
    vario: xr.Dataset,
    families: Sequence[str] | None = None,
    *,
    method: str = "wls",
    anisotropy: bool | None = None,
    fixed: Mapping[str, Any] | None = None,
    error_variance: Any = None,
    lag_error: Any = None,
) -> xr.Dataset:
    """Fit each family, or all of them, to a variogram, and rank them on the dimension `family`.

    The result has `nugget`, `psill`, `range`, `practical_range`, `objective`, `rms`, `valid` (in the
    data's dimension) and `model` (JSON). The other arguments are those of `fit`.
    """
    if not is_variogram(vario):
        raise KrigError("compare_models takes a variogram. Compute one with .krig.variogram().")
    _check_lag_error(lag_error, method)
    asked = FAMILIES if families is None else [families] if isinstance(families, str) else families
    names = list(dict.fromkeys(family_named(name).family for name in asked))
    with one_thread():
        return Fitter(vario, method, anisotropy, fixed, error_variance, lag_error).compare(names)
