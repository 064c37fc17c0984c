"""Fits to a variogram by least squares: of one model, of several variables, and of all families side by side."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import xarray as xr
from numpy.typing import ArrayLike

from xkrig.aliases import ByVariable, Fixed, PerPlace
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.subsample import Subsample
from xkrig.errors import KrigError, check_choice
from xkrig.geometry.space import Space
from xkrig.kernels.blas import one_thread
from xkrig.models.base import Model
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.marginal import Marginal
from xkrig.models.structure import FAMILIES, family_named
from xkrig.refusals import given
from xkrig.status import with_status
from xkrig.variography.bins import Binning
from xkrig.variography.empirical import variogram_of
from xkrig.variography.fits.binned import BinnedFit
from xkrig.variography.fits.coregional import fit_coregionalization
from xkrig.variography.marginals import check_transformable
from xkrig.variography.stored import is_variogram, transform_of

Start: TypeAlias = str | Sequence[str] | Model | Coregionalization
BinnedMethod: TypeAlias = Literal["ols", "wls", "wls-empirical", "gls", "tls", "tls-svd"]
LagError: TypeAlias = float | ArrayLike | xr.DataArray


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
    samples = Subsample(samples).for_variograms
    levels = [
        float(noise.where(values.notnull()).mean()) for noise, values in zip(samples.noise, samples.values, strict=True)
    ]
    errors = dict(zip(samples.names, levels, strict=True)) if several else levels[0]
    directions = _directions(samples.layout.space) if anisotropy else None
    binning = Binning.of(
        samples.without_time.sites, 15, None, None, directions, 22.5, None, samples.layout.time is not None
    )
    return fit_variogram(
        variogram_of(samples, binning, "matheron", several, True), model, method, anisotropy, fixed, errors, lag_error
    )


def _directions(space: Space) -> list[tuple[int, int]]:
    """Enough to fix any anisotropy."""
    if space.section:
        return [(90, dip) for dip in (0, 45, 90, -45)]
    tilted = [(0, 90), *((azimuth, 45) for azimuth in range(0, 360, 90))]
    return [(azimuth, 0) for azimuth in range(0, 180, 45)] + tilted * space.has_vertical


def check_lag_error(lag_error: object, method: str | None) -> None:
    """Refuse lag errors for a method that has none."""
    if lag_error is not None and method != "tls":
        raise KrigError('lag_error weighs the shifts of method="tls", and no other method has any. Leave it out.')


def fit_variogram(
    vario: xr.Dataset,
    model: Start,
    method: str,
    anisotropy: bool | None,
    fixed: Fixed | None,
    error_variance: ByVariable[PerPlace] | None,
    lag_error: LagError | None,
) -> Model | Coregionalization:
    """Fit a direct variogram, or cross variograms."""
    with one_thread():
        if "first" in vario.dims and "second" in vario.dims:
            return fit_coregionalization(vario, model, method, anisotropy, fixed, error_variance)
        if isinstance(model, Coregionalization):
            raise KrigError("A Coregionalization is fitted to cross variograms. Select one variable, as model[name].")
        return BinnedFit(vario, method, anisotropy, fixed, error_variance, lag_error).fit(model)


@with_status
@records_sources
def compare_models(
    vario: xr.Dataset,
    families: Sequence[str] | None = None,
    *,
    method: BinnedMethod = "wls",
    anisotropy: bool | None = None,
    fixed: Fixed | None = None,
    error_variance: ByVariable[PerPlace] | None = None,
    lag_error: LagError | None = None,
    rank_by: Literal["objective", "rms"] = "objective",
) -> xr.Dataset:
    """Fit each family, or all of them, to a variogram, and rank them on the dimension `family`.

    The ranking is by the fit's objective or, with `rank_by="rms"`, by the RMS misfit as in Al-Abdalla's Table 1.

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
    if "time_lag" in vario.dims:
        raise KrigError("compare_models ranks families in space. Select the time lag 0, with .sel(time_lag=0).")
    check_lag_error(lag_error, method)
    check_choice("rank_by", rank_by, ("objective", "rms"))
    asked = FAMILIES if families is None else [families] if isinstance(families, str) else families
    names = list(dict.fromkeys(family_named(name).family for name in asked))
    marginal = Marginal(transform_of(vario))
    check_transformable(marginal.transform, given(error_variance=error_variance))
    with one_thread():
        table = BinnedFit(vario, method, anisotropy, fixed, error_variance, lag_error).compare(names, marginal)
    return table if rank_by == "objective" else table.sortby("rms").assign_attrs(rank_by=rank_by)
