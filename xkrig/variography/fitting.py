"""`fit` and `compare_models`: the ways in to every kind of fit."""

from collections.abc import Sequence
from typing import Literal, TypeAlias, cast, overload

import xarray as xr
from numpy.typing import ArrayLike

from xkrig.aliases import ByVariable, DriftLike, Fixed, Labelled, PerPlace
from xkrig.data.inputs.samples import Samples, read_samples
from xkrig.data.inputs.sources import keeps_sources, whole_sources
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

Start: TypeAlias = str | Sequence[str] | Model | Coregionalization
BinnedMethod: TypeAlias = Literal["ols", "wls", "wls-empirical", "gls", "tls", "tls-svd"]
LagError: TypeAlias = float | ArrayLike | xr.DataArray
_LIKELIHOODS = ("reml", "ml")


@overload
def fit(
    obj: xr.DataArray,
    model: Start = ...,
    *,
    method: BinnedMethod | Literal["reml", "ml"] | None = ...,
    drift: DriftLike | None = ...,
    anisotropy: bool | None = ...,
    fixed: Fixed | None = ...,
    error_variance: ByVariable[PerPlace] | None = ...,
    lag_error: LagError | None = ...,
) -> Model: ...
@overload
def fit(
    obj: xr.Dataset,
    model: Start = ...,
    *,
    method: BinnedMethod | Literal["reml", "ml"] | None = ...,
    drift: DriftLike | None = ...,
    anisotropy: bool | None = ...,
    fixed: Fixed | None = ...,
    error_variance: ByVariable[PerPlace] | None = ...,
    lag_error: LagError | None = ...,
) -> Model | Coregionalization: ...
def fit(
    obj: Labelled,
    model: Start = "auto",
    *,
    method: BinnedMethod | Literal["reml", "ml"] | None = None,
    drift: DriftLike | None = None,
    anisotropy: bool | None = None,
    fixed: Fixed | None = None,
    error_variance: ByVariable[PerPlace] | None = None,
    lag_error: LagError | None = None,
) -> Model | Coregionalization:
    """Fit a model to a variogram, or to the samples themselves. No starting values are needed.

    A variogram is fitted by least squares, with the weights of Schaffrin and Uzun's section 3, up to their total least
    squares. Samples are fitted by restricted likelihood, which needs no bins.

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

    Examples:
        >>> import numpy as np, xarray as xr, xkrig
        >>> steps = np.random.default_rng(0).normal(size=2000)
        >>> walk = xr.DataArray(steps.cumsum(), {"x": np.arange(2000.0)})
        >>> model = walk.krig.variogram(max_lag=15).krig.fit("linear", fixed={"nugget": 0})
        >>> round(float(model(1)), 1)  # half the variance of a step
        0.5
    """
    if method is not None:
        choice("method", method, (*METHODS, *_LIKELIHOODS))
    _check_lag_error(lag_error, method)
    whole_sources([obj, drift, error_variance])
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
        vario = cast(xr.Dataset, obj)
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
    model: Start,
    method: str = "wls",
    anisotropy: bool | None = None,
    fixed: Fixed | None = None,
    lag_error: LagError | None = None,
    *,
    several: bool,
) -> Model | Coregionalization:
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
    vario: xr.Dataset,
    model: Start,
    method: str,
    anisotropy: bool | None,
    fixed: Fixed | None,
    error_variance: ByVariable[PerPlace] | None,
    lag_error: LagError | None,
) -> Model | Coregionalization:
    with one_thread():
        if "first" in vario.dims and "second" in vario.dims:
            return fit_coregionalization(vario, model, method, anisotropy, fixed, error_variance)
        return Fitter(vario, method, anisotropy, fixed, error_variance, lag_error).fit(model)


@keeps_sources
def compare_models(
    vario: xr.Dataset,
    families: Sequence[str] | None = None,
    *,
    method: BinnedMethod = "wls",
    anisotropy: bool | None = None,
    fixed: Fixed | None = None,
    error_variance: ByVariable[PerPlace] | None = None,
    lag_error: LagError | None = None,
) -> xr.Dataset:
    """Fit each family, or all of them, to a variogram, and rank them on the dimension `family`.

    The ranking is by the fit's objective, as in Al-Abdalla's Table 1.

    The result has `nugget`, `psill`, `range`, `practical_range`, `objective`, `rms`, `valid` (in the
    data's dimension) and `model` (JSON). The other arguments are those of `fit`.

    Examples:
        >>> import numpy as np, xarray as xr, xkrig
        >>> x = np.arange(400.0)
        >>> vario = xr.DataArray(np.sin(x / 20), {"x": x}).krig.variogram(max_lag=60)
        >>> str(vario.krig.compare_models(["spherical", "cubic"]).family.values[0])
        'cubic'
    """
    if not is_variogram(vario):
        raise KrigError("compare_models takes a variogram. Compute one with .krig.variogram().")
    _check_lag_error(lag_error, method)
    asked = FAMILIES if families is None else [families] if isinstance(families, str) else families
    names = list(dict.fromkeys(family_named(name).family for name in asked))
    with one_thread():
        return Fitter(vario, method, anisotropy, fixed, error_variance, lag_error).compare(names)
